"""Predictions keep to what the targets allow: their range, their bounds, their sign, their sum."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adaptree import DAT, Forest, Lagged, LinearFilter, PerKey
from tests.models import curved, fingerprint


def test_a_step_after_a_quiet_start_is_predicted_at_its_level(make):
    model, noise = make(), np.random.default_rng(0).uniform(-0.04, 0.04, 16)
    model.learn(np.arange(16.0)[:, None], np.repeat([0, 10], 8) + noise)
    assert model.predict_one([16]) == pytest.approx(
        10, abs=6 if model.options.get("learning_rate") else 1
    )


def test_a_target_that_sticks_at_a_far_value_early_on_is_followed():
    y = np.r_[np.random.default_rng(0).normal(size=8), np.full(40, 1e4)]
    assert Forest().run([{}] * len(y), y)[-1] == pytest.approx(1e4, rel=0.05)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**16),
    quiet=st.integers(2, 150),
    period=st.integers(3, 50),
    shape=st.sampled_from(["step", "cycle", "stairs", "noise"]),
    inputs=st.sampled_from(["time", "phase", "noise", "lag"]),
)
def test_no_prediction_is_two_ranges_outside_a_bounded_stream(
    make, seed, quiet, period, shape, inputs
):
    random, t = np.random.default_rng(seed), np.arange(300)
    y = (t >= quiet) * {
        "step": 10,
        "cycle": np.sin((t - quiet) * 2 * np.pi / period).clip(0),
        "stairs": random.normal(size=300)[t // period],
        "noise": random.random(300),
    }[shape] + 10 ** random.uniform(-5, -1) * random.uniform(-1, 1, 300)
    x = {"time": t, "phase": t % period, "noise": random.normal(size=300), "lag": np.r_[0, y[:-1]]}
    if not (model := make()).options.get("learning_rate"):
        found = model.run(x[inputs][:, None], y)[1:]
        least, greatest = np.minimum.accumulate(y)[:-1], np.maximum.accumulate(y)[:-1]
        assert (np.maximum(least - found, found - greatest) <= 2 * (greatest - least)).all()


def test_a_clean_plane_extrapolates_far_past_two_ranges():
    X = np.random.default_rng(0).uniform(-1, 1, (3000, 6))
    model = Forest()
    model.learn(X, X.sum(axis=1))
    assert model.predict_one([4.5] * 6) == pytest.approx(27, rel=0.02)


DRAWS = {
    "events": lambda random, x: random.random(len(x)) < 0.01,
    "losses": lambda random, x: -1.0 * (random.random(len(x)) < 0.01),
    "claims": lambda random, x: (
        (random.random(len(x)) < 0.05 * np.exp(x / 2)) * random.lognormal(7, 1, len(x))
    ),
    "amounts": lambda random, x: random.lognormal(x / 3, 1.5),
    "spikes": lambda random, x: x + 50 * (random.random(len(x)) < 0.01),
    "bursts": lambda random, x: x / 3 + 100 * np.repeat(random.random(len(x) // 2) < 0.01, 2),
    "far spikes": lambda random, x: x / 50 + 500 * (random.random(len(x)) < 0.01),
}


@pytest.mark.parametrize("kind", [Forest, LinearFilter, DAT])
@pytest.mark.parametrize("draw", DRAWS)
def test_predictions_add_up_to_the_targets(kind, draw):
    ratios = []
    for seed in range(3):
        X, _ = curved(80_000, seed=seed)
        y = DRAWS[draw](np.random.default_rng(seed + 10), X[:, 0])
        ratios.append(kind().run(X, y)[20_000:].mean() / y[20_000:].mean())
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("rows", [100, 600, 3000])
def test_the_recent_error_is_that_of_the_recent_rows(make, rows):
    random = np.random.default_rng(0)
    x = np.r_[1 + 0.01 * random.normal(size=20), random.uniform(0, 5, rows - 20)]
    model, y = make(), 2 * x + 0.001 * random.normal(size=rows)
    errors = (model.run(x[:, None], y) - y)[-min(1000, rows // 2) :]
    assert model.recent_error == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.4)


def test_predictions_and_quantiles_keep_to_the_bounds(make):
    X, y = curved(600)
    model = make().clone(bounds=(0, 1))
    predictions, quantiles = model.run_quantiles(X, y.clip(0, 1), levels=[0.01, 0.99])
    for found in predictions, quantiles, model.predict(9 * X), model.predict_interval(X, delay=5):
        assert 0 <= np.min(found) <= np.max(found) <= 1
    assert quantiles[0].tolist() == [0, 1]


def test_a_free_run_feeds_back_what_is_within_the_bounds():
    u, signal = np.random.default_rng(0).random(500), Lagged(LinearFilter(bounds=(None, 2)))
    signal.learn(u, np.convolve(u, 0.5 ** np.arange(30))[:500])
    ahead = signal.forecast(X=[3, 3, 0])
    assert ahead == pytest.approx([2, 2, 1], abs=0.01)
    assert np.max(signal.predict_interval([3, 3, 0])) == 2


def test_a_target_outside_the_bounds_is_refused_by_its_row():
    model, fleet = Forest(bounds=(0, None)), PerKey(DAT(bounds=(0, None)))
    model.learn_one([1.0], 1.0)
    fleet.learn(["a", "b"], [[1.0]] * 2, [1, 1])
    before = fingerprint(model), fingerprint(fleet)
    with pytest.raises(ValueError, match=r"row 1: the target is -2\.0, below its bound of 0"):
        model.learn([[1.0]] * 2, [1, -2])
    with pytest.raises(ValueError, match="below its bound"):
        model.learn_one([1.0], -2.0)
    with pytest.raises(ValueError, match="row 1: for the key 'b'"):
        fleet.learn(["a", "b"], [[1.0]] * 2, [1, -2])
    assert (fingerprint(model), fingerprint(fleet)) == before


@pytest.mark.parametrize("bounds", [0, (1, 0), (1, 1), (0, "a"), (0, np.nan), (0, 1, 2), "ab"])
def test_bad_bounds_are_named(bounds):
    with pytest.raises(ValueError, match="bounds must"):
        Forest(bounds=bounds)


def test_a_forest_gives_nothing_negative_until_a_target_is():
    x = np.random.default_rng(0).uniform(0, 1, (500, 1))
    model = Forest()
    model.learn(x, x[:, 0])
    assert model.predict_one([-0.5]) == 0
    model.learn_one([-0.1], -0.1)
    assert model.predict_one([-0.5]) == pytest.approx(-0.5, abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_marker_that_comes_often_is_still_no_event(seed):
    X, y = curved(20_000, seed=seed)
    marked = np.where(np.random.default_rng(seed).random(len(y)) < 0.005, 9999, y)
    assert np.mean((Forest().run(X, marked) - y)[10_000:] ** 2) < 0.1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sign", [1, -1])
def test_a_ceiling_is_found_and_a_line_still_goes_on(seed, sign):
    random = np.random.default_rng(seed)
    x, noise = random.normal(size=(2, 5000))
    capped, line = LinearFilter(), LinearFilter()
    capped.learn(x[:, None], sign * np.minimum(x + 0.1 * noise, 1.0))
    line.learn(x[:, None], sign * (x + 0.1 * noise))
    assert capped.predict_one([6.0]) == pytest.approx(sign, abs=0.2)
    assert line.predict_one([6.0]) == pytest.approx(6 * sign, abs=0.3)


def test_a_ceiling_that_is_lifted_is_let_go():
    x = np.random.default_rng(0).normal(size=8000)
    model = LinearFilter()
    model.learn(x[:, None], np.where(np.arange(8000) < 3000, np.minimum(x, 1.0), x))
    assert model.predict_one([6.0]) == pytest.approx(6, abs=0.3)


@pytest.mark.parametrize(
    ("model", "fades"), [(Forest(), True), (Forest(delays=False), False), (DAT(), False)]
)
def test_only_a_model_that_measures_delays_lets_go_of_the_level_after_a_jump(model, fades):
    random, model = np.random.default_rng(0), model.clone()
    X = random.normal(size=(3020, 3))
    model.learn(X, np.r_[X[:3000, 0], np.full(20, 50)] + 0.1 * random.normal(size=3020))
    history = model._engine.loop.history[0]
    history["model_weight"] = 0
    assert history["validation_rows"]
    assert model.predict(X[:50]) == pytest.approx(history["level"])
    assert (np.ptp(model.predict(X[:50], delay=np.inf)) > 0.01) == fades
