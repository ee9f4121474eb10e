"""The forecaster's promises as a model: the same bits, constant memory, and clear refusals."""

import copy
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import adaptree
from adaptree.forecaster import state
from adaptree.storage.snapshots import revive
from tests.models import fingerprint

ROWS = 400
pytestmark = pytest.mark.filterwarnings("ignore:the rows of one step are averaged")


def untidy(seed, rows=ROWS):
    """Gaps, repeated times, a category, late columns, missing values and weights of 0."""
    random = np.random.default_rng(seed)
    hours = random.choice([0, 1, 1, 1, 1, 1, 1, 2, 9], rows).cumsum()
    price = np.where(random.random(rows) < 0.1, np.nan, random.normal(size=rows))
    price[: random.integers(ROWS // 2)] = np.nan
    offer = random.choice(np.array([None, "a", "b"]), rows)
    offer[: random.integers(ROWS // 2)] = None
    X = pd.DataFrame({"time": pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h")})
    y = 5 + np.sin(hours * np.pi / 12) + np.nan_to_num(price) + 0.1 * random.normal(size=rows)
    y[random.random(rows) < 0.1] = np.nan
    return X.assign(price=price, offer=offer), y, random.choice([0, 0.5, 1, 1, 1, 2], rows)


FUTURE = pd.DataFrame({"price": [0.0, 1.0, np.nan], "offer": ["a", None, "new"]})


@settings(max_examples=8)
@given(seed=st.integers(0, 999), cuts=st.lists(st.integers(0, ROWS), max_size=6))
def test_any_cutting_with_saving_and_forecasting_between_gives_the_same_bits(seed, cuts):
    X, y, w = untidy(seed)
    whole, pieces, found = adaptree.Forecaster(6), adaptree.Forecaster(6), []
    expected = whole.run_interval(X, y, w)
    edges = [0, *sorted(cuts), ROWS]
    for part in map(slice, edges, edges[1:]):
        found.append(pieces.run_interval(X[part], y[part], w[part]))
        pieces.predict_interval(FUTURE)
        pieces = pickle.loads(pickle.dumps(pieces))
    assert_array_equal(np.hstack(found), expected)
    assert fingerprint(pieces) == fingerprint(whole)


@pytest.mark.parametrize("timed", [False, True])
def test_one_row_at_a_time_gives_the_same_bits(timed):
    X, y, _ = untidy(0)
    rows = X.drop(columns=[] if timed else "time").to_dict("records")
    y, forecaster, found = np.nan_to_num(y, nan=5), adaptree.Forecaster(6), []
    for row, target in zip(rows, y, strict=True):
        found.append(forecaster.predict_one(row))
        forecaster.learn_one(row, target)
    assert_array_equal(found, adaptree.Forecaster(6).run(rows, y))


def test_long_calls_give_the_same_bits_and_the_state_does_not_grow(new, tmp_path):
    X, y, _ = untidy(1, 12_000)
    whole, pieces, sizes = new(3), new(3), set()
    whole.learn(X, y)
    for start in range(0, 12_000, 1500):
        pieces.learn(X[start : start + 1500], y[start : start + 1500])
        pieces.save(tmp_path / "model")
        pieces = adaptree.load(tmp_path / "model")
        sizes.add(sum(array.nbytes for array in pieces.snapshot().arrays.values()))
    assert fingerprint(pieces) == fingerprint(whole)
    assert len(sizes) == 1


def test_forecasting_changes_nothing_and_agrees_with_predict(new):
    X, y, _ = untidy(2)
    forecaster = new(6)
    forecaster.learn(X, y)
    before, result = fingerprint(forecaster), forecaster.forecast(FUTURE, 0.8)
    assert_array_equal(forecaster.predict(FUTURE), result.prediction)
    assert_array_equal(forecaster.predict_interval(FUTURE, 0.8, time=result.time), result[2:])
    assert forecaster.predict_one(FUTURE.iloc[2], delay=2) == result.prediction[2]
    quantiles = forecaster.predict_quantiles(FUTURE, [0.001, 0.1, 0.5, 0.9, 0.999])
    assert (np.diff(quantiles) > 0).all()
    forecaster.summary(), forecaster.importance(), forecaster.predict(FUTURE, [1.0, 2.0, 3.0])
    assert fingerprint(forecaster) == before


def test_no_prediction_depends_on_its_own_target_or_a_later_one():
    X, y, _ = untidy(3)
    changed = np.where(np.arange(ROWS) >= 300, 99.0, y)
    first, second = (np.array(adaptree.Forecaster(6).run_interval(X, v)) for v in (y, changed))
    assert_array_equal(first[:, :301], second[:, :301])


def test_each_key_of_a_fleet_is_a_separate_forecaster(new):
    streams = {key: untidy(seed) for seed, key in enumerate("ab")}
    table = pd.concat(X.assign(key=key, y=y) for key, (X, y, _) in streams.items())
    table = table.sort_values("time", kind="stable")
    fleet = adaptree.PerKey(new(6))
    for part in table[:300], table[300:]:
        fleet.learn(part["key"], part.drop(columns=["key", "y"]), part["y"])
        fleet = copy.deepcopy(fleet)
    for key, (X, y, _) in streams.items():
        alone = new(6)
        alone.learn(X, y)
        assert fingerprint(fleet[key]) == fingerprint(alone)
        assert_array_equal(fleet.predict([key] * 3, FUTURE), alone.forecast(FUTURE).prediction)


def test_a_model_that_diverges_loses_nothing():
    forecaster = adaptree.Forecaster(3, model=adaptree.LinearFilter(learning_rate=50.0))
    X, y, _ = untidy(0)
    before = fingerprint(forecaster)
    with pytest.raises(adaptree.DivergenceError, match=r"row \d"):
        forecaster.learn(X, y)
    assert fingerprint(forecaster) == before


def test_a_row_that_diverges_by_itself_loses_nothing():
    forecaster = adaptree.Forecaster(3, model=adaptree.LinearFilter(learning_rate=50.0))
    for target in np.nan_to_num(untidy(0)[1]):
        before = fingerprint(forecaster)
        try:
            forecaster.learn_one(None, target)
        except adaptree.DivergenceError:
            break
    assert fingerprint(forecaster) == before


def test_ctrl_c_between_the_kernels_loses_nothing(new, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    forecaster, (X, y, _) = new(3), untidy(0)
    forecaster.learn(X[:300], y[:300])
    before = fingerprint(forecaster)
    monkeypatch.setattr(state, "mix", interrupt)
    with pytest.raises(KeyboardInterrupt):
        forecaster.learn(X[300:], y[300:])
    assert fingerprint(forecaster) == before


def test_too_many_known_columns_are_refused(new):
    with pytest.raises(ValueError, match="at most 100 columns"):
        new(1).learn(np.ones((2, 101)), [1, 2])


@pytest.mark.parametrize("where", ["option", "model"])
def test_bounds_hold(where):
    bounds, y = {"bounds": (None, 100)}, np.linspace(0, 99, 60)
    forecaster = adaptree.Forecaster(
        9, **bounds if where == "option" else {"model": adaptree.LinearFilter(**bounds)}
    ).clone()
    forecaster.learn(None, y)
    assert np.max(forecaster.forecast()[1:]) == 100
    with pytest.raises(ValueError, match="row 1: the target is 101"):
        forecaster.learn(None, [1, 101])


@pytest.mark.parametrize("value", [0.0, -3.5, 1e-200, 1e90])
def test_a_constant_is_forecast_exactly(new, value):
    forecaster = new(5, seasons=[4])
    forecaster.learn(None, [value] * 50)
    assert_allclose(forecaster.forecast()[1:], value, rtol=1e-12)


@pytest.mark.parametrize("unit", [2.0**-100, 2.0**100])
def test_the_unit_does_not_matter(new, unit):
    X, y, _ = untidy(4)
    plain, scaled = new(3), new(3)
    assert_allclose(scaled.run(X, unit * y) / unit, plain.run(X, y), rtol=1e-5)


def test_wild_values_leave_it_finite():
    X, y, _ = untidy(5)
    y[[100, 200]], X.loc[[150, 250], "price"] = [1e300, -1e300], [1e300, 1e-300]
    assert np.isfinite(adaptree.Forecaster(3).run(X, y)).all()


def test_the_future_must_fit(new):
    forecaster = new(2)
    with pytest.raises(ValueError, match="learned nothing yet"):
        forecaster.forecast()
    forecaster.learn(*untidy(0))
    for X, message in [
        (None, "known columns .*pass their future values"),
        (FUTURE[["price"]][:2], r"\('offer'\): X must have them too"),
        (FUTURE, "3 future rows, which is more than horizon=2"),
        (FUTURE[:2].assign(price="high"), "column 'price'"),
        (FUTURE[:2].assign(time=pd.Timestamp("2020-01-01")), "2020-01-01, is before"),
    ]:
        with pytest.raises(ValueError, match=message):
            forecaster.forecast(X)


@pytest.mark.parametrize(
    "options",
    [{"horizon": 0}, {"horizon": 2.5}, {"step": "soon"}, {"step": -1}, {"step": "0h"}]
    + [{"seasons": seasons} for seasons in ([1], [2, 3, 4, 5, 6], "daily", [None])]
    + [{"model": adaptree.Lagged()}, {"aggregate": "total"}],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        adaptree.Forecaster(**{"horizon": 3} | options)


@pytest.mark.parametrize("name", ["heads", "ahead", "origins"])
def test_saved_places_that_would_steer_the_kernel_are_refused(new, name):
    forecaster = new(3)
    forecaster.learn(*untidy(0))
    snapshot = forecaster.snapshot()
    next(array for key, array in snapshot.arrays.items() if key.endswith(name))[...] = 10**6
    with pytest.raises(ValueError, match="out of range"):
        revive(snapshot)


def test_a_fleet_takes_times_as_a_forecaster_does(new):
    days, y = pd.date_range("2024-01-01", periods=20).repeat(2), np.arange(40.0)
    ways = (None, y, days), (None, pd.Series(y, days), None), (pd.DataFrame(index=days), y, None)
    for X, targets, time in ways:
        fleet = adaptree.PerKey(new(1))
        fleet.learn(["a", "b"] * 20, X, targets, time=time)
        assert fleet["b"].forecast().time == np.datetime64("2024-01-21")
    with pytest.raises(ValueError, match="only a Forecaster"):
        adaptree.Lagged().learn(None, y, time=days)


@pytest.mark.parametrize("frequency", ["h", "B", None])
def test_the_fast_path_for_one_row_gives_the_same_bits(frequency):
    times = pd.date_range("2024-01-01", periods=ROWS + 1, freq=frequency or "D").delete(300)
    y, whole, by_rows = (
        np.nan_to_num(untidy(0)[1], nan=5),
        adaptree.Forecaster(6),
        adaptree.Forecaster(6),
    )
    expected, found = whole.run(None, y, time=times if frequency else None), []
    for time, target in zip(times, y, strict=True):
        by_rows.learn_one(None, target, time=time if frequency else None)
        found.append(by_rows.forecast().prediction[0])
    assert fingerprint(by_rows) == fingerprint(whole)
    assert_array_equal(found[300:-1], expected[301:])


@pytest.mark.parametrize("horizon", [14, 28])
def test_a_short_series_is_small(horizon, tmp_path):
    days, y = pd.date_range("2024-01-01", periods=200), untidy(0)[1][:200]
    for keys in 1, 40:  # The first loads the kernels.
        tracemalloc.start()
        fleet = adaptree.PerKey(adaptree.Forecaster(horizon))
        fleet.learn(np.arange(keys).repeat(200), None, np.tile(y, keys), time=np.tile(days, keys))
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    fleet[0].save(tmp_path / "model")
    assert max(held / 40, (tmp_path / "model").stat().st_size) < 250_000
