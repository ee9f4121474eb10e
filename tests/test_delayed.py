import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from adaptree import DAT, Delayed, Forecaster, Forest, Lagged, PerKey
from adaptree.storage.files import from_bytes
from tests.models import curved, fingerprint
from tests.test_every_model import ROWS, seeds, untidy

INNER = [Forest, DAT, lambda: Lagged(DAT(), target_lags=2)]


@pytest.mark.parametrize("delay", [0, 1, 7, 500])
def test_it_equals_holding_the_labels_back_by_hand(make, delay):
    X, y = curved(150)
    model, expected = make(), []
    for t in range(len(y)):
        expected.append(model.predict_one(X[t], delay=min(t, delay)))
        if t >= delay:
            model.learn_one(X[t - delay], y[t - delay])
    late = Delayed(make(), delay=delay)
    assert_array_equal(late.run(X, y), expected)
    assert fingerprint(late.model) == fingerprint(model)


def test_a_signal_runs_freely_up_to_each_row():
    X, y = curved(80)
    signal, expected = Lagged(DAT(), target_lags=2, input_lags=1), []
    late = Delayed(signal, delay=5)
    for t in range(len(y)):
        expected.append(signal.predict(X[max(t - 5, 0) : t + 1])[-1])
        if t >= 5:
            signal.learn_one(X[t - 5], y[t - 5])
    assert_array_equal(late.run(X[:-1], y[:-1]), expected[:-1])
    assert late.predict_one(X[-1]) == expected[-1]


@pytest.mark.parametrize("inner", INNER)
@given(seed=seeds, cuts=st.lists(st.integers(0, ROWS), max_size=4))
def test_cutting_and_saving_change_no_bit(inner, seed, cuts):
    rows, y, w = untidy(seed)
    whole, pieces = Delayed(inner(), delay=9), Delayed(inner(), delay=9)
    expected, found, edges = whole.run_interval(rows, y, w), [], [0, *sorted(cuts), ROWS]
    for part in map(slice, edges, edges[1:]):
        found.append(pieces.run_interval(rows[part], y[part], w[part]))
        pieces = pickle.loads(pickle.dumps(from_bytes(fingerprint(pieces))[0]))
    assert_array_equal(np.hstack(found), expected)
    assert fingerprint(pieces) == fingerprint(whole)


@pytest.mark.parametrize("wrap", [lambda model: model, Lagged])
def test_a_bad_row_is_refused_when_it_comes_and_not_when_it_is_due(wrap):
    late = Delayed(wrap(DAT(bounds=(0, 9))), delay=5)
    late.learn([{"a": 1.0}] * 3, [1, 2, 3])
    before = fingerprint(late)
    with pytest.raises(ValueError, match=r"row 4: the target is 10\.0"):
        late.learn([{"a": 1.0}] * 5, [1, 2, 3, 4, 10])
    with pytest.raises(ValueError, match="row 1, column 'a'"):
        late.learn([{}, {"a": "text"}], [1, 2])
    assert fingerprint(late) == before


def test_each_key_has_its_own_queue():
    X, y = curved(100)
    keys, fleet = np.minimum(np.arange(100) % 40, 2), PerKey(Delayed(DAT(), delay=4))
    found, twin = fleet.run(keys, X, y), copy.deepcopy(fleet)
    for key in range(3):
        alone = Delayed(DAT(), delay=4)
        assert_array_equal(found[keys == key], alone.run(X[keys == key], y[keys == key]))
        assert fingerprint(twin[key]) == fingerprint(alone)


@pytest.mark.parametrize("delay", [-1, 1.5, "a", None, np.inf])
def test_a_bad_delay_is_named(delay):
    with pytest.raises(ValueError, match="delay must be"):
        Delayed(delay=delay)


@pytest.mark.parametrize("inner", [DAT(), Forest(delays=False), Lagged(DAT())], ids=repr)
def test_any_model_gets_true_intervals_from_its_late_errors(inner):
    covered = []
    for seed in range(3):
        X, y = curved(3000, seed=seed)
        y += np.convolve(np.random.default_rng(seed).normal(size=3000), 0.9 ** np.arange(60))[:3000]
        _, lower, upper = Delayed(inner, delay=12).run_interval(X, y)
        assert np.isfinite(upper[100:]).all()
        covered.append(np.mean(((lower <= y) & (y <= upper))[500:]))
    assert 0.87 < np.mean(covered) < 0.93


def test_the_windows_quantiles_are_those_of_the_errors_known_by_then():
    X, y = curved(2000)
    late, levels = Delayed(DAT(bounds=(-9, 9)), delay=5), [0.1, 0.5, 0.9]
    predictions, found = late.run_quantiles(X, y, levels=levels)
    known = 6 + 32 * 60  # The first 6 errors are blind guesses, and the rest count in blocks.
    errors = np.quantile((y - predictions)[known // 2 : known], levels, method="weibull")
    assert found[known + 5] == pytest.approx(predictions[known + 5] + errors)
    assert found[3, [0, 2]].tolist() == [-9, 9]
    ahead = late.predict_quantiles(X[:2], levels, delay=[0, 1])
    assert_array_equal(ahead[0], late.run_quantiles(X[:1], y[:1], levels=levels)[1][0])
    assert ahead[1, [0, 2]].tolist() == [-9, 9]


def test_a_model_that_is_delayed_already_is_refused():
    with pytest.raises(ValueError, match="add the two delays"):
        Delayed(Delayed(delay=1), delay=2)


def late_forecaster(days, delay):
    """It is given each day on its own, and saved and loaded in between. Also the refused days."""
    late, refused = Delayed(Forecaster(horizon=1, model=DAT()), delay=delay), []
    for day in days:
        time = [np.datetime64("2024-01-01") + day]
        try:
            late.learn(None, [day % 7], time=time)
        except ValueError:
            refused.append(day)
        late = from_bytes(fingerprint(late))[0]
        late.predict(None, time=[np.datetime64("2024-01-01") + max(days) + 1])
    return late, refused


@pytest.mark.parametrize("delay", [0, 1, 2, 5])
def test_a_row_out_of_order_is_refused_when_it_comes_and_leaves_no_trace(delay):
    late, refused = late_forecaster([*range(6), 4, *range(7, 15)], delay)
    assert refused == [4]
    assert fingerprint(late) == fingerprint(late_forecaster([*range(6), *range(7, 15)], delay)[0])


@pytest.mark.parametrize("delay", [1, 4])
def test_a_far_off_time_is_dropped_with_a_warning_and_holds_up_nothing(delay):
    with pytest.warns(UserWarning, match="dropped: its time, 2048-08-22, is far") as caught:
        late, refused = late_forecaster([*range(20), 9000, *range(21, 30)], delay)
    assert (refused, len(caught), late.rows_seen) == ([], 1, 29 - delay)


@pytest.mark.parametrize("delay", [1, 4])
def test_a_series_may_go_on_after_years(delay):
    late, refused = late_forecaster([*range(20), *range(9000, 9010)], delay)
    assert (refused, late.rows_seen, late.rows_skipped) == ([], 30 - delay, 0)


@pytest.mark.parametrize("months", [False, True])
def test_numbers_that_stand_for_dates_still_do_after_they_have_waited(months):
    dates = np.datetime64("2024-01" if months else "2024-01-01") + np.arange(70)
    numbers, y = [int(str(date).replace("-", "")) for date in dates], np.arange(70) % 7
    late = Delayed(Forecaster(horizon=3, model=DAT()), delay=2)
    assert_array_equal(late.run(None, y, time=numbers), late.clone().run(None, y, time=dates))


def test_a_row_with_too_many_columns_is_refused_when_it_comes():
    late = Delayed(delay=2)
    with pytest.raises(ValueError, match="takes at most"):
        late.learn_one({f"x{n}": 1.0 for n in range(5000)}, 1.0)
    late.learn([{"x0": 1.0}] * 5, [1.0] * 5)
    assert late.rows_seen == 3
