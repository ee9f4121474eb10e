import copy
import datetime as dt
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import adaptree
from adaptree import DAT, DFT, Forest, Lagged
from adaptree.storage import files
from adaptree.wrappers import lagged as lagged_module
from tests.models import fingerprint

STEPS = 100
seeds = st.integers(0, 2**16)


def plant(steps=STEPS, seed=0, noise=0.05):
    """The input and the output of a stable linear system."""
    random = np.random.default_rng(seed)
    u, y = random.normal(size=steps), noise * random.normal(size=steps)
    for t in range(2, steps):
        y[t] += 1.2 * y[t - 1] - 0.4 * y[t - 2] + 0.5 * u[t] + 0.3 * u[t - 1]
    return u, y


def untidy(seed):
    """Rows with a date, a category and a late column; gaps everywhere; weights with zeros."""
    u, y = plant(seed=seed)
    random = np.random.default_rng(seed)
    start = dt.datetime(2024, 1, 1)
    rows = [
        {"u": value, "valve": "ab"[value > 0], "when": start + dt.timedelta(hours=t), "late": t % 3}
        for t, value in enumerate(u.tolist())
    ]
    for name in "late", "valve":
        for row in rows[: random.integers(STEPS // 2)]:
            del row[name]
    for row in random.choice(rows, 10):
        row["u"] = None
    y[random.random(STEPS) < 0.2] = np.nan
    return rows, y, random.choice([0, 0.5, 1, 1, 2], STEPS)


def lagged(make):
    return Lagged(make(), target_lags=3, input_lags=2)


def linear(**options):
    return Lagged(DFT(depth=0, **options), target_lags=2, input_lags=1)


def by_hand(model, u, y, w):
    """The slow, obvious version of 3 lags of the target and 2 of one input."""
    past, predictions = [None] * 3, []
    u = [None, None, *u.tolist()]
    for t, target in enumerate(y):
        x = {"x0": u[t + 2], "x0[t-1]": u[t + 1], "x0[t-2]": u[t]}
        x |= {f"target[t-{lag}]": past[-lag] for lag in (1, 2, 3)}
        predictions.append(model.predict_one(x))
        past.append(predictions[-1] if np.isnan(target) and model.rows_seen else target)
        model.learn([x], [target], [w[t]])
    return predictions


@settings(max_examples=4)
@given(seed=seeds)
def test_it_equals_a_delay_line_kept_by_hand(make, seed):
    u, y = plant(seed=seed)
    random = np.random.default_rng(seed)
    y[random.random(STEPS) < 0.2] = np.nan
    w = random.choice([0, 1, 1, 2], STEPS)
    signal, plain = lagged(make), make()
    found = signal.run(u, y, w)
    plain.widen(signal.model._engine.columns)
    assert_array_equal(found, by_hand(plain, u, y, w))
    assert fingerprint(signal.model) == fingerprint(plain)


@given(seed=seeds, cuts=st.lists(st.integers(0, STEPS), max_size=6))
def test_any_cutting_into_calls_gives_the_same_bits(seed, cuts):
    rows, y, w = untidy(seed)
    whole, pieces = lagged(Forest), lagged(Forest)
    expected = whole.run_interval(rows, y, w)
    edges = [0, *sorted(cuts), STEPS]
    found = [pieces.run_interval(rows[p], y[p], w[p]) for p in map(slice, edges, edges[1:])]
    assert_array_equal(np.hstack(found), expected)
    assert fingerprint(pieces) == fingerprint(whole)


def test_the_size_of_the_blocks_changes_nothing(monkeypatch):
    rows, y, w = untidy(1)
    whole, blocks = lagged(DAT), lagged(DAT)
    expected = whole.run(rows, y, w), whole.forecast(X=rows)
    monkeypatch.setattr(lagged_module, "CELLS_PER_CALL", 40)
    assert_array_equal((blocks.run(rows, y, w), blocks.forecast(X=rows)), expected)


def test_one_step_at_a_time_gives_the_same_bits(make):
    rows, y, w = untidy(3)
    y = np.nan_to_num(y)
    signal, found = lagged(make), []
    for x, target, weight in zip(rows, y, w, strict=True):
        found.append(signal.predict_one(x))
        signal.learn_one(x, target, weight)
    assert_array_equal(found, lagged(make).run(rows, y, w))


def test_a_free_run_feeds_its_own_predictions_back(make):
    u, y = plant(400)
    signal = lagged(make)
    signal.learn(u[:350], y[:350])
    twin, expected = copy.deepcopy(signal), []
    for x in u[350:]:
        expected.append(twin.predict_one(x))
        twin.learn_one(x, expected[-1], w=0)
    assert_array_equal(signal.forecast(X=u[350:]), expected)
    assert_array_equal(signal.predict(u[350:]), expected)
    assert_array_equal(signal.run(u[350:], [None] * 50), expected)
    assert (signal.rows_seen, signal.rows_skipped) == (350, 50)


def test_predicting_changes_nothing():
    rows, y, w = untidy(2)
    signal = lagged(Forest)
    for part in slice(10), slice(10, None):
        before = fingerprint(signal)
        signal.forecast(X=rows)
        signal.predict_one({"never seen": "text"})
        signal.predict_interval(rows)
        signal.local_model(rows[-1])
        signal.importance()
        one_step = signal.predict(rows, y)
        assert fingerprint(signal) == before
        if part.start:
            known = [{name: row.get(name) for name in signal.columns} for row in rows]
            assert_array_equal(copy.deepcopy(signal).run(known, y, w=0), one_step)
        signal.learn(rows[part], y[part], w[part])


def test_it_identifies_and_simulates_a_system():
    u, y = plant(11_000, noise=0)
    signal = linear()
    signal.learn(u[:10_000], y[:10_000])
    assert_allclose(signal.forecast(X=u[10_000:]), y[10_000:], atol=0.01)
    slopes = {"target[t-1]": 1.2, "target[t-2]": -0.4, "x0": 0.5, "x0[t-1]": 0.3}
    assert signal.local_model(0.5).slopes == pytest.approx(slopes, abs=0.01)
    assert signal.local_model(0.5).prediction == signal.predict_one(0.5)
    assert next(iter(signal.importance())) == "target[t-1]"
    assert signal.recent_error < 0.1


def test_a_gap_does_not_shift_the_lags():
    wave = np.sin(np.arange(3000) / 2)
    signal = Lagged(DFT(depth=0), target_lags=2)
    found = signal.run(None, np.where(np.arange(3000) % 100 >= 97, np.nan, wave))
    assert_allclose(found[2000:], wave[2000:], atol=0.01)


@pytest.mark.parametrize("options", [{}, {"scale": False}])
def test_the_free_run_of_an_unstable_model_stays_finite(options):
    signal = Lagged(DFT(depth=0, **options), target_lags=1)
    for _ in range(300):
        signal.learn(None, 1.5 ** np.arange(6), [0, 1, 1, 1, 1, 1])
    forecast = signal.forecast(steps=5000)
    assert forecast[0] < forecast[1] < forecast[-1] < 1000


def test_intervals_widen_along_a_free_run_and_keep_their_coverage():
    u, y = plant(12_000, noise=0.1)
    signal, hits = linear(), []
    signal.learn(u[:4000], y[:4000])
    for start in range(4000, 12_000, 10):
        ahead = slice(start, start + 10)
        lower, upper = signal.predict_interval(u[ahead], 0.9)
        hits.append((lower <= y[ahead]) & (y[ahead] <= upper))
        one_step = np.ptp(signal.predict_interval(u[ahead], 0.9, y=y[ahead]), axis=0)
        assert_allclose(one_step[0], upper[0] - lower[0])
        assert upper[-1] - lower[-1] > 1.5 * one_step[0]
        signal.learn(u[ahead], y[ahead])
    assert_allclose(np.mean(hits, axis=0), 0.9, atol=0.05)


@pytest.mark.parametrize(
    "form",
    [list, tuple, pd.Series, pl.Series, pa.array, lambda u: u[:, None], lambda u: pd.DataFrame(u)],
)
def test_one_input_may_come_in_any_form(form):
    u, y = plant()
    assert_array_equal(linear().run(form(u), list(y)), linear().run(u, y))


def test_numbers_and_text_are_lagged_and_dates_are_not():
    signal = Lagged(DAT(), target_lags=1, input_lags=1)
    signal.learn(pl.DataFrame({"when": [dt.date(2024, 1, 1)], "target": [1], "v": ["open"]}), [2])
    assert signal.columns == {"target": "number", "v": "category", "when": "datetime"}
    lags = ["target[t-1]", "input target", "input target[t-1]", "v", "v[t-1]", "when"]
    assert list(signal.model.columns) == lags


def test_with_no_lags_it_is_the_model_itself(make):
    u, y = plant()
    signal = Lagged(make(), target_lags=0)
    assert_array_equal(signal.run(u, y), make().run(u[:, None], y))


@pytest.mark.parametrize("how", ["file", "pickle", "deepcopy"])
@pytest.mark.parametrize("stop", [0, 1, 30, 90])
def test_a_copy_goes_on_bit_for_bit(how, stop, tmp_path):
    rows, y, w = untidy(0)
    signal = lagged(Forest)
    signal.learn(rows[:stop], y[:stop], w[:stop])
    if how == "file":
        signal.save(tmp_path / "model")
        twin = adaptree.load(tmp_path / "model")
    else:
        twin = pickle.loads(pickle.dumps(signal)) if how == "pickle" else copy.deepcopy(signal)
    assert_array_equal(*(m.run(rows[stop:], y[stop:], w[stop:]) for m in (signal, twin)))
    assert fingerprint(twin) == fingerprint(signal)


def test_a_file_whose_parts_do_not_fit_is_refused(tmp_path, monkeypatch):
    signal = linear()
    signal.learn(*plant())
    snapshot = signal.snapshot()
    snapshot.arrays["line.targets"] = np.zeros(5)
    monkeypatch.setattr(signal, "snapshot", lambda: snapshot)
    (tmp_path / "model").write_bytes(files.to_bytes(signal))
    with pytest.raises(ValueError, match="delay line"):
        adaptree.load(tmp_path / "model")


def test_a_clone_starts_afresh_and_the_given_model_is_left_alone():
    model = DAT(depth=3)
    signal = Lagged(model, target_lags=2)
    signal.learn(*plant())
    assert model.columns == {}
    assert fingerprint(signal.clone()) == fingerprint(Lagged(model, target_lags=2))
    assert repr(signal.clone(input_lags=5)) == f"Lagged({model!r}, target_lags=2, input_lags=5)"


def test_a_refused_batch_names_its_row_and_changes_nothing():
    u, y = plant()
    signal = linear(learning_rate=0.01, scale=False)
    signal.learn({"u": u}, y)
    before = fingerprint(signal)
    with pytest.raises(ValueError, match="row 2, column 'u'"):
        signal.learn({"u": [None, None, "text"]}, [1, 2, 3])
    with pytest.raises(ValueError, match=r"row 1.*target"):
        signal.learn(None, [1, np.inf])
    with pytest.raises(ValueError, match="'u\\[t-1\\]'"):
        signal.learn({"u": [1, 2], "u[t-1]": [None, 1]}, [1, 2])
    with pytest.raises(adaptree.DivergenceError, match=r"row 5\d"):
        signal.learn({"u": u * np.repeat([1, 1e4], 50), "new": u}, y)
    with pytest.raises(ValueError, match="target is missing"):
        signal.learn_one({"u": 1}, None)
    assert fingerprint(signal) == before


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda s: Lagged(DAT), "model must be"),
        (lambda s: Lagged(s), "model must be"),
        (lambda s: Lagged(s.model), "already learned"),
        (lambda s: Lagged(DAT(), target_lags=-1), "target_lags"),
        (lambda s: Lagged(DAT(), input_lags=1.5), "input_lags"),
        (lambda s: s.forecast(), "either steps"),
        (lambda s: s.forecast(steps=3, X=[1]), "either steps"),
        (lambda s: s.forecast(steps=3), "has inputs"),
        (lambda s: s.clone().forecast(steps=-1), "steps"),
        (lambda s: s.predict(None), "forecast"),
        (lambda s: s.run([1, 2], [1]), "2 rows but 1 target"),
        (lambda s: s.run(None, None), "one target for each row"),
        (lambda s: s.predict_one([1, 2]), "expected 1 inputs"),
        (lambda s: s.clone(input_lags=10_000).learn([1], [1]), "at most"),
        (lambda s: (s.model.learn_one({"a": 1}, 1), s.predict_one(1)), "not these lags"),
    ],
)
def test_mistakes_are_explained(mistake, message):
    signal = linear()
    signal.learn(*plant())
    with pytest.raises(ValueError, match=message):
        mistake(signal)
