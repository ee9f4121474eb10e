from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adaptree

RUN = "run trips.csv --target minutes --time start --label-time end"
ROWS = 400


@pytest.fixture
def trips(cli):
    random = np.random.default_rng(0)
    start = pd.Timestamp("2024-05-01") + pd.to_timedelta(
        random.integers(4, size=ROWS).cumsum(), "m"
    )
    km = random.uniform(0, 10, ROWS).round(2)
    minutes = (3 * km + random.exponential(4, ROWS)).round()
    rows = pd.DataFrame({"start": start, "km": km, "van": random.choice(["a", "b"], ROWS)})
    rows = rows.assign(minutes=minutes, end=start + pd.to_timedelta(minutes, "m"))
    rows.loc[::17, "end"] = pd.NaT
    rows.to_csv("trips.csv", index=False)
    return rows


def by_hand(rows):
    """The model at the end, each row's prediction, the last label before it, and the delays."""
    model, waiting, found, delays, last = adaptree.Forest(), [], [], [], np.nan
    for row in [*rows.itertuples(), None]:
        due = sorted(entry for entry in waiting if row is None or entry[0] <= row.start)
        for entry in due:
            waiting.remove(entry)
            _, _, km, last, learned_before = entry
            delays.append(model.rows_seen - learned_before)
            model.learn_one({"km": km}, last)
        if row is not None:
            mean = pd.Series(delays[:200]).mean() if delays else 0
            for delay in delays[200:]:
                mean += (delay - mean) / 200
            found.append((model.predict_one({"km": row.km}, delay=round(mean)), last))
            if not pd.isna(row.end):
                waiting.append((row.end, row.Index, row.km, row.minutes, model.rows_seen))
    return model, *np.array(found).T


def test_each_label_is_learned_when_it_came(cli, trips):
    result = cli(
        RUN, *["--ignore", "start,van", "--predictions", "out.csv", "--save", "model", "--json"]
    )
    model, predictions, last = by_hand(trips)
    assert_allclose(pd.read_csv("out.csv")["prediction"], predictions, rtol=1e-12)
    assert_array_equal(adaptree.load("model").predict(trips[["km"]]), model.predict(trips[["km"]]))
    assert result.json()["features"] == ["km"]
    assert 5 < result.json()["mean_delay"] < 20
    errors = np.where(np.isnan(last), predictions, last) - trips["minutes"]
    assert result.json()["baselines"]["last_target"]["mae"] == pytest.approx(errors.abs().mean())
    assert "in 24 rows the label had no time" in result.err


def test_each_key_counts_its_own_labels_and_has_its_own_order(cli, trips):
    trips.sort_values("van", kind="stable").to_csv("trips.csv", index=False)
    out = cli(RUN, *["--ignore", "start", "--key", "van", "--predictions", "-"]).csv()
    assert_allclose(out.filter(key="b")["prediction"], by_hand(trips[trips["van"] == "b"])[1])


def test_labels_that_come_at_once_give_the_usual_run(cli, trips):
    trips.assign(start=range(ROWS), end=range(ROWS)).to_csv("trips.csv", index=False)
    usual = cli("run trips.csv --target minutes --ignore end --interval 0.9 --predictions -")
    assert cli(RUN, *["--interval", "0.9", "--predictions", "-"]).out == usual.out


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_clock_that_goes_back_is_in_order_if_the_file_tells_its_zone(cli, trips, suffix):
    options = "--ignore", "start", "--predictions", "-"
    expected = cli(RUN, *options).out
    for name in "start", "end":
        moved = trips[name] + (pd.Timestamp("2024-10-26 21:00") - pd.Timestamp("2024-05-01"))
        trips[name] = moved.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")
    getattr(trips, f"to_{suffix}")("trips.csv", index=False)
    assert cli(RUN, *options).out == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run trips.csv --target minutes --time start", "need each other"),
        (f"{RUN} --lags 2", "cannot be used with --lags"),
        (f"{RUN} --holdout 0.2", "cannot be used with --holdout"),
        (f"{RUN} --features km,end", "both --label-time and --features"),
        (f"{RUN} --time km", "both be dates, or both numbers"),
        (f"{RUN} --label-time van", "'van' must hold dates or numbers"),
        (f"{RUN} --bounds 0,1", "line 2: the target is"),
        ("run back.csv --target y --time t --label-time u", "line 3: its time is before"),
        ("run back.csv --target y --time u --label-time t", "line 3: the time is missing"),
    ],
)
def test_mistakes_are_named(cli, trips, line, message):
    Path("back.csv").write_text("t,u,y\n5,6,1\n4,,2\n")
    assert message in cli(line).refusal()
