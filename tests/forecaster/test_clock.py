"""Steps, seasons, gaps and the ways in which times may be given."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adaptree
from adaptree.errors import InputError
from tests.models import fingerprint

pytestmark = pytest.mark.filterwarnings("ignore:the rows of one step are averaged")


def noise(count):
    return 100 + np.random.default_rng(0).normal(size=count)


def daily_wave(times):
    return 10 + np.sin(2 * np.pi * np.asarray(times.hour + times.minute / 60) / 24)


@pytest.mark.parametrize(
    ("frequency", "step", "seasons"),
    [
        ("100ms", "100 milliseconds", (600,)),
        ("s", "1 second", (60, 3600)),
        ("min", "1 minute", (1440, 10080)),
        ("15min", "15 minutes", (96, 672)),
        ("h", "1 hour", (24, 168)),
        ("6h", "6 hours", (4, 28)),
        ("D", "1 day", (7, 364, 365.25)),
        ("B", "1 day", (5, 260, 5 * 365.25 / 7)),
        ("bh", "1 hour", (8, 40)),
        ("W", "1 week", (365.25 / 7,)),
        ("4W", "4 weeks", (365.25 / 28,)),
        ("30D", "30 days", (365.25 / 30,)),
        ("MS", "1 month", (12,)),
        ("ME", "1 month", (12,)),
        ("QE", "1 quarter", (4,)),
        ("YS", "1 year", ()),
    ],
)
def test_the_step_and_the_seasons_follow_from_the_times(new, frequency, step, seasons):
    times = pd.date_range("1931-01-05", periods=212, freq=frequency)
    forecaster = new(12)
    forecaster.learn(None, noise(200), time=times[:200])
    found = forecaster.summary()
    assert (found.step, found.gaps) == (step, 0)
    assert found.seasons == pytest.approx(seasons)
    assert_array_equal(forecaster.forecast().time, times[200:])


@pytest.mark.parametrize("frequency", ["h", "D", "W", "MS", "ME", "QS", "YE"])
@pytest.mark.parametrize("rows", [2, 3, 5])
def test_a_few_rows_are_enough_to_find_the_step(new, frequency, rows):
    times = pd.date_range("2021-02-01", periods=rows + 3, freq=frequency)
    forecaster = new(3)
    forecaster.learn(None, noise(rows), time=times[:rows])
    assert_array_equal(forecaster.forecast().time, times[rows:])


def test_every_way_of_giving_times_gives_the_same_forecast(new):
    times, y = pd.date_range("2024-01-01", periods=100, freq="h"), noise(100)
    ways = [
        (None, y, times),
        (None, y, times.to_numpy().astype("M8[s]")),
        (None, y, pd.Series(times)),
        (None, y, pl.Series(times.to_numpy())),
        (None, y, list(times.to_pydatetime())),
        (None, y, times.tz_localize("Asia/Tokyo")),
        (None, y, times.to_period("h")),
        (None, y, pd.Series(times.to_period("h"))),
        (None, y, list(times.to_period("h"))),
        (None, y, times.to_numpy().astype("M8[s]").astype(int)),
        (None, y, list(times.astype(str))),
        ({"when": times}, y, "when"),
        ({"when": times.to_numpy().astype("M8[s]").astype(int)}, y, "when"),
        (None, pd.Series(y, times), None),
        (None, pd.Series(y, times.to_period("h")), None),
        (pd.DataFrame(index=times), y, None),
        (pd.DataFrame({"when": times}), y, None),
        (pl.DataFrame({"when": times.to_numpy()}), y, None),
    ]
    results = []
    for X, targets, time in ways:
        forecaster = new(4)
        forecaster.learn(X, targets, time=time)
        results.append(forecaster.forecast())
        for found, expected in zip(results[-1], results[0], strict=True):
            assert_array_equal(found, expected)
    assert results[0].time[0] == np.datetime64("2024-01-05T04:00")


def test_plain_numbers_stay_numbers(new):
    for time, expected in (None, [30, 31]), (range(1990, 2020), [2020, 2021]):
        forecaster = new(2)
        forecaster.learn(None, noise(30), time=time)
        assert forecaster.forecast().time.tolist() == expected


def test_an_absent_step_is_a_missing_target(new):
    times = pd.date_range("2024-01-01", periods=900, freq="h")
    y, present = daily_wave(times), np.random.default_rng(0).random(900) > 0.3
    present[400:500], present[-1] = False, True
    absent, blank = new(24), new(24)
    absent.learn(None, y[present], time=times[present])
    blank.learn(None, np.where(present, y, np.nan), time=times)
    result = absent.forecast()
    assert_array_equal(result[1:], blank.forecast()[1:])
    assert_allclose(result.prediction, daily_wave(pd.DatetimeIndex(result.time)), atol=0.15)
    assert absent.summary().gaps == (~present[present.argmax() :]).sum()
    assert absent.summary().opening is None


def test_the_phase_survives_a_gap_of_years(new):
    times = pd.date_range("2004-01-01", periods=500, freq="h")
    times = times.append(pd.date_range("2024-01-01 07:00", periods=3, freq="h"))
    forecaster = new(24)
    forecaster.learn(None, daily_wave(times), time=times)
    result = forecaster.forecast()
    assert_allclose(result.prediction, daily_wave(pd.DatetimeIndex(result.time)), atol=0.1)


def test_rows_of_one_step_are_averaged(new):
    times, y = pd.date_range("2024-01-01", periods=90), np.round(noise(90))
    once, twice = new(7), new(7)
    once.learn(None, y, time=times)
    twice.learn(None, np.column_stack([y - 8, y + 8]).ravel(), time=times.repeat(2))
    assert_array_equal(once.forecast()[1:], twice.forecast()[1:])


@pytest.mark.parametrize("step", ["1h", "60min", "H", 3600, dt.timedelta(hours=1)])
def test_a_longer_step_averages_the_rows_within_it(new, step):
    times = pd.date_range("2024-01-01", periods=1200, freq="10min")
    forecaster = new(3, step=step)
    forecaster.learn(None, times.hour + times.minute, time=times)
    result = forecaster.forecast()
    assert result.time[0] == np.datetime64("2024-01-09T08:00")
    assert_allclose(result.prediction, [33, 34, 35], atol=0.01)


def test_rows_that_come_a_little_early_or_late_find_their_steps(new):
    times = pd.date_range("2024-01-01", periods=1000, freq="15min")
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-60, 60, 1000), "s")
    forecaster = new(2)
    forecaster.learn(None, daily_wave(times), time=times + jitter)
    assert (forecaster.summary().step, forecaster.summary().gaps) == ("15 minutes", 0)
    assert forecaster.forecast().time[0] == times[-1] + pd.Timedelta("15min")


@pytest.mark.parametrize(("frequency", "an_hour"), [("h", 1), ("15min", 4)])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago", "Australia/Sydney"])
def test_daylight_saving_keeps_to_the_local_clock(new, frequency, an_hour, zone):
    times = pd.date_range("2023-03-01", "2023-11-08", freq=frequency, tz=zone)
    forecaster = new(24)
    forecaster.learn(None, daily_wave(times), time=times)
    result = forecaster.forecast()
    assert_allclose(result.prediction, daily_wave(pd.DatetimeIndex(result.time)), atol=0.02)
    assert (forecaster.summary().gaps, forecaster.rows_skipped) == (an_hour, an_hour - 1)


def test_closed_hours_and_days_are_no_steps(new):
    times = pd.date_range("2024-01-01", "2024-03-09", freq="30min")
    times = times[(times.day_of_week < 5) & (times.hour >= 9) & (times.hour < 17)]
    times = times[times.normalize() != "2024-02-19"].union([pd.Timestamp("2024-02-03 10:00")])
    forecaster = new(17)
    forecaster.learn(None, times.hour, time=times)
    result, found = forecaster.forecast(), forecaster.summary()
    assert found.opening == "Monday to Friday, 09:00 to 16:30"
    assert (found.seasons, found.gaps, forecaster.rows_skipped) == ((16, 80), 16, 1)
    assert result.time[[0, -1]].tolist() == [dt.datetime(2024, 3, day, 9) for day in (11, 12)]
    assert_allclose(result.prediction, pd.DatetimeIndex(result.time).hour, atol=0.05)


def test_three_days_a_week(new):
    times = pd.date_range("2024-01-01", periods=140)
    times = times[times.day_of_week.isin([0, 2, 4])]
    forecaster = new(3)
    forecaster.learn(None, times.day_of_week[:-3], time=times[:-3])
    assert_array_equal(forecaster.forecast().time, times[-3:])
    assert_allclose(forecaster.forecast().prediction, [0, 2, 4], atol=0.01)


def test_a_clock_that_stops_fitting_is_replaced(new):
    times = pd.date_range("2020-01-01", periods=5000, freq="h")
    times = times.append(pd.date_range(times[-1], periods=4000, freq="15min")[1:])
    forecaster = new(4)
    forecaster.learn(None, daily_wave(times), time=times)
    assert forecaster.summary().step == "15 minutes"


@pytest.mark.parametrize("lengths", [(7,), (12,), (24,), (24, 168), (50,), ()])
def test_without_times_the_seasons_follow_from_the_values(new, lengths):
    random, t = np.random.default_rng(0), np.arange(1500)
    y = 0.05 * t + random.normal(size=1500) + 0.2 * random.normal(size=1500).cumsum()
    if lengths:
        y += 5 * np.sin(2 * np.pi * t / lengths[0])
    if lengths[1:]:
        y += 5 * (t % lengths[1] < 48)
    forecaster = new(4)
    forecaster.learn(None, y)
    assert forecaster.summary().seasons == lengths


def test_only_seasons_that_help_are_said_to(new):
    times = pd.date_range("2024-01-01", periods=2000, freq="h")
    for y, helpful in (noise(2000), ()), (noise(2000) + 3 * daily_wave(times), (24,)):
        forecaster = new(4)
        forecaster.learn(None, y, time=times)
        assert forecaster.summary().helpful_seasons == helpful


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (["2024-02-01", "2024-01-20"], "row 1: its time, 2024-01-20, is before 2024-02-01"),
        (["2024-01-09", "2024-02-01"], "row 0: its time, 2024-01-09, is before 2024-01-10"),
        (["2024-02-01", "NaT"], "row 1: the time is missing"),
        (["2024-02-01"], "2 rows but 1 times"),
        ([1.7e12, 1.8e12], "row 0: .* too large for seconds"),
        (("Monday", "Tuesday"), "parse it first"),
        ("date", "a column's name, not 'date'"),
    ],
)
def test_a_bad_time_is_refused_and_changes_nothing(new, time, message):
    forecaster = new(2)
    forecaster.learn(None, noise(10), time=pd.date_range("2024-01-01", periods=10))
    before = fingerprint(forecaster)
    with pytest.raises(ValueError, match=message):
        forecaster.learn(None, [1, 2], time=np.array(time, "M8[D]") if "-" in str(time) else time)
    assert fingerprint(forecaster) == before


def test_rows_without_times_follow_on_but_not_the_other_way(new):
    times, timed, untimed = pd.date_range("2024-01-01", periods=32, freq="B"), new(1), new(1)
    timed.learn(None, noise(28), time=times[:28])
    timed.learn(None, [1, 2, None])
    assert timed.forecast().time == times[31]
    untimed.learn(None, noise(5))
    with pytest.raises(ValueError, match="came without times"):
        untimed.learn_one(None, 1.0, time=times[0])


def test_two_columns_of_dates_need_a_choice(new):
    frame = pd.DataFrame(dict.fromkeys("ab", pd.date_range("2024-01-01", periods=5)))
    with pytest.raises(ValueError, match="'a' and 'b' both hold dates"):
        new(1).learn(frame, noise(5))
    new(1).learn(frame, noise(5), time=frame["a"])


def by_month(months):
    return 100 + 50 * np.cos(2 * np.pi * np.asarray(months.month) / 12)


@pytest.mark.parametrize("frequency", ["MS", "QS"])
@pytest.mark.parametrize("zone", ["Europe/London", "Europe/Berlin", "America/New_York"])
def test_local_month_starts_stored_in_utc_keep_their_months(new, zone, frequency):
    months, forecaster = pd.date_range("2000", periods=102, freq=frequency, tz=zone), new(6)
    forecaster.learn(None, by_month(months[:96]), time=months[:96].tz_convert("UTC"))
    result = forecaster.forecast()
    assert_allclose(result.prediction, by_month(months[96:]), atol=0.5)
    assert abs(result.time - months[96:].tz_convert(None)).max() <= pd.Timedelta("1h")
    assert forecaster.summary().gaps == 0


LAST_FRIDAY = pd.offsets.LastWeekOfMonth(weekday=4)


@pytest.mark.parametrize(
    "frequency", ["SMS", "SME", "SMS-16", "BME", "BMS", "BQE", "BYE", "WOM-3WED", LAST_FRIDAY, "2W"]
)
def test_steps_that_keep_to_days_of_the_month(new, frequency):
    times, forecaster = pd.date_range("1990", periods=72, freq=frequency), new(12)
    forecaster.learn(None, noise(60), time=times[:60])
    assert_array_equal(forecaster.forecast().time, times[60:])
    assert forecaster.summary().gaps == 0


@pytest.mark.parametrize("days", [700, 1580, 6000])
def test_a_shop_that_begins_to_open_on_sundays_is_open(new, days):
    times, forecaster = pd.date_range("2001-01-01", periods=days), new(7)
    times = times[(times.day_of_week != 6) | (np.arange(days) >= days - 70)]
    forecaster.learn(None, noise(len(times)), time=times)
    assert forecaster.summary().opening is None


def test_a_shop_that_has_stopped_opening_on_sundays_is_closed(new):
    times, forecaster = pd.date_range("2001-01-01", periods=800), new(7)
    times = times[(times.day_of_week != 6) | (np.arange(800) < 550)]
    forecaster.learn(None, noise(len(times)), time=times)
    assert forecaster.summary().opening == "Monday to Saturday"


@pytest.mark.parametrize("how", ["index", "list", "polars", "naive"])
def test_the_clock_goes_back_when_its_zone_does(new, how):
    times, forecaster = (
        pd.date_range("2024-10-26", periods=960, freq="15min", tz="Africa/Cairo"),
        new(4),
    )
    ways = {"index": times, "list": list(times), "naive": times.tz_localize(None)}
    forecaster.learn(None, daily_wave(times), time=ways.get(how, pl.from_pandas(times.to_series())))
    assert forecaster.rows_skipped == 3


@pytest.mark.parametrize(
    ("day", "zone"), [("2024-06-09", None), ("2024-10-27", "UTC"), ("2024-10-27", "Asia/Tokyo")]
)
def test_the_clock_goes_back_at_no_other_time(new, day, zone):
    times = pd.DatetimeIndex([f"{day} 02:{minute}" for minute in (15, 45, 30)], tz=zone)
    with pytest.raises(ValueError, match=r"row 2: .* in order of time"):
        new(1).learn(None, noise(3), time=times)
    with pytest.raises(ValueError, match=r"row 2: .* in order of time"):
        adaptree.PerKey(new(1)).learn(["a"] * 3, None, pd.Series(noise(3), times))


@pytest.mark.parametrize("frequency", ["h", "D", "MS"])
@pytest.mark.parametrize(("row", "year"), [(59, 2205), (59, 2052), (30, 2205), (0, 1970)])
def test_a_lone_far_off_time_is_refused_by_its_row(new, frequency, row, year):
    times, forecaster = list(pd.date_range("2025", periods=60, freq=frequency)), new(2)
    times[row] = times[row].replace(year=year)
    with pytest.raises(InputError, match="far from all the others") as caught:
        forecaster.learn(None, noise(60), time=times)
    assert (caught.value.row, forecaster.rows_seen) == (row, 0)


def test_a_stream_goes_on_after_a_mistyped_time_and_after_a_long_pause(new):
    forecaster = new(1)
    forecaster.learn(None, noise(30), time=pd.date_range("2025-01-01", periods=30))
    before = fingerprint(forecaster)
    for time in dt.date(2205, 1, 31), dt.date(2205, 1, 31), dt.date(2028, 5, 1):
        with pytest.raises(ValueError, match="far from all the others"):
            forecaster.learn_one(None, 100, time=time)
    assert fingerprint(forecaster) == before
    forecaster.learn_one(None, 100, time=dt.date(2028, 5, 2))
    assert forecaster.forecast().time == np.datetime64("2028-05-03")


@pytest.mark.parametrize(
    ("frequency", "spell"),
    [("MS", form) for form in ("%B %Y", "%b-%Y", "%Y %b", "%YM%m", "%Y-%m", "%Y/%m")]
    + [("W-MON", "%G-W%V"), ("W-MON", "%GW%V"), ("YS", "%Y"), ("D", "%Y%m%d")]
    + [("QS", lambda t: f"{t.year}Q{t.quarter}"), ("QS", lambda t: f"Q{t.quarter} {t.year}")]
    + [("QS", lambda t: 10 * t.year + t.quarter)]
    + [(frequency, lambda t: t.toordinal() - 693_594) for frequency in ("MS", "ME", "QS", "B")]
    + [("h", lambda t: round(t.toordinal() - 693_594 + t.hour / 24, 4))]
    + [("W-MON", lambda t: int(f"{t:%G%V}"))]
    + [("MS", lambda t: int(f"{t:%Y%m}")), ("D", lambda t: int(f"{t:%Y%m%d}"))]
    + [("h", lambda t: int(f"{t:%Y%m%d%H}")), ("h", lambda t: int(f"{t:%Y%m%d%H%M}"))],
)
def test_dates_as_text_and_as_numbers(new, frequency, spell):
    times, forecaster = pd.date_range("2019-12-01", periods=63, freq=frequency), new(3)
    given = [spell(time) if callable(spell) else time.strftime(spell) for time in times]
    forecaster.learn(None, noise(59), time=given[:59])
    forecaster.learn_one(None, 100, time=given[59])
    assert_array_equal(forecaster.forecast().time, times[60:])


def test_an_impossible_day_among_numbers_is_refused(new):
    numbers = pd.date_range("2024-01-01", periods=60).strftime("%Y%m%d").astype(int).tolist()
    with pytest.raises(ValueError, match=r"row 60: .* 20240230.* YYYYMMDD"):
        new(1).learn(None, noise(61), time=[*numbers, 20240230])
    for numbers in range(20230201, 20230232), range(20240228, 20240231), range(202301, 202314):
        with pytest.raises(ValueError, match="no such date"):
            new(1).learn(None, noise(len(numbers)), time=numbers)


@pytest.mark.parametrize(("name", "step"), [("Date", None), ("t", "1d")])
def test_evenly_spaced_serial_numbers_are_dates_if_the_name_or_the_step_says_so(new, name, step):
    rows = pd.DataFrame({name: range(45_000, 45_030)})
    for X, time in (rows, name), (None, rows[name]):
        forecaster = new(1, step=step)
        forecaster.learn(X, noise(30), time=time)
        assert forecaster.forecast().time[0] == np.datetime64("2023-04-14")


@pytest.mark.parametrize(
    ("first", "step"),
    [(0, 1), (200_000, 1), (200_101, 1), (0, 600), (40_000, 60), (40_000, 1), (40_000, 30)],
)
def test_a_count_that_passes_through_numbers_like_dates_stays_a_count(new, first, step):
    forecaster, counts = new(1, seasons=[]), first + step * np.arange(201)
    for part in np.split(counts[:200], 2):
        forecaster.learn(None, noise(100), time=part)
    time = forecaster.forecast().time[0]
    assert (time.astype("M8[s]").astype(int) if step >= 60 else time) == counts[200]
