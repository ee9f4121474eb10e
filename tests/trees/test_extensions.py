"""The options that go beyond the paper's listings."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import adaptree
from adaptree import DAT, DFT
from adaptree.paper.theorems import trace
from adaptree.trees.dat import algebraic, probit
from tests.models import curved
from tests.naive import filters
from tests.naive.trees import (
    NaiveAlgebraicTree,
    NaiveLeastSquaresTree,
    NaiveTree,
    vovk_azoury_warmuth,
)

both = pytest.mark.parametrize("kind", [DFT, DAT])
RATE = 0.005
X, Y = curved(300)
W = np.random.default_rng(1).uniform(0.5, 1.5, len(Y))


def assert_agree(naive, kind, tolerance=1e-9, **options):
    expected = [naive.step(*row) for row in zip(X, Y, W, strict=True)]
    model = kind(**{"learning_rate": RATE, "scale": False} | options)
    assert_allclose(model.run(X, Y, W), expected, rtol=0, atol=tolerance)


def logistic(z):
    return 1 / (1 + math.exp(z))


@pytest.mark.parametrize(("floor", "cap"), [(0.01, None), (0.01, 3), (0.2, None)])
def test_either_remedy_for_large_steps_equals_the_naive_tree(floor, cap):
    naive = NaiveTree(2, 3, RATE, 0.1, soft=True, floor=floor, cap=cap or math.inf)
    assert_agree(naive, DAT, gate_floor=floor, step_cap=cap)


@both
def test_the_schedule_equals_the_naive_tree(kind):
    class Scheduled(NaiveTree):
        t = 0

        def step(self, *row):
            self.t += 1
            self.rate = 2 / (15 * self.t)
            return super().step(*row)

    naive = Scheduled(2, 3, None, 0.1, soft=kind is DAT)
    assert_agree(naive, kind, learning_rate="inverse-time", convexity=15)


@both
def test_rls_at_the_nodes_equals_ridge_regression_solved_anew(kind):
    assert_agree(NaiveLeastSquaresTree(2, 3, RATE, 0.1, soft=kind is DAT), kind, regressor="rls")


@both
@pytest.mark.parametrize("basis", filters.FACTORS)
def test_a_basis_at_the_nodes_equals_the_naive_tree(kind, basis):
    naive = NaiveTree(2, 3, RATE, 0.1, soft=kind is DAT)
    naive.terms = lambda x: filters.terms(basis, 2, x[:-1])
    naive.models = np.zeros((7, len(naive.terms(np.ones(4)))))
    assert_agree(naive, kind, basis=basis, order=2)


def test_another_separator_equals_the_naive_tree_with_its_exact_slope():
    assert_agree(NaiveAlgebraicTree(2, 3, RATE, 0.1, soft=True), DAT, 1e-8, separator="algebraic")


def test_the_users_own_logistic_function_gives_the_papers_algorithm():
    assert_agree(NaiveTree(2, 3, RATE, 0.1, soft=True), DAT, 1e-8, separator=logistic)


@pytest.mark.parametrize("separator", [algebraic, probit])
def test_the_named_separators_start_as_sharp_as_the_logistic_one(separator):
    assert separator(0.001) == pytest.approx(logistic(0.001), abs=1e-9)


def test_a_users_separator_is_saved_by_name(tmp_path):
    model = DAT(separator=logistic)
    model.learn(X, Y)
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match=r"functions=\[logistic\]"):
        adaptree.load(tmp_path / "model")
    twin = adaptree.load(tmp_path / "model", functions=[logistic])
    assert_array_equal(twin.run(X, Y), model.run(X, Y))


@both
@pytest.mark.parametrize("rate", [None, RATE])
def test_the_vaw_mixer_equals_the_forecaster_solved_anew(kind, rate):
    model = kind(mixer="vaw", learning_rate=rate, scale=False)
    predictions, estimates = trace(model, X, Y)
    assert_allclose(predictions, vovk_azoury_warmuth(estimates, Y, np.ones(len(Y))), atol=1e-9)
    ridge = np.linalg.solve(np.eye(7) + estimates.T @ estimates, estimates.T @ Y)
    assert_allclose(model.node_weights(), ridge, atol=1e-9)


@both
@given(
    seed=st.integers(0, 2**16),
    depth=st.integers(0, 3),
    foe=st.sampled_from(["contrary", "turncoat", "coin"]),
    bound=st.sampled_from([0.1, 1.0, 1e4]),
)
def test_vaw_keeps_its_regret_bound_on_hostile_sequences(kind, seed, depth, foe, bound):
    """The inputs span six orders of size, and each target is chosen after the prediction."""
    random = np.random.default_rng(seed)
    rows = random.normal(size=(200, 2)) * 10 ** random.uniform(-3, 3, (200, 1))
    model, y, traces = kind(depth=depth, mixer="vaw", scale=False), np.zeros(200), []
    for t, x in enumerate(rows):
        side = {
            "contrary": -model.predict_one(x),
            "turncoat": x[0] * (-1) ** t.bit_length(),
            "coin": random.normal(),
        }[foe]
        y[t] = math.copysign(bound, side)
        traces.append(trace(model, x[None], y[t : t + 1]))
    predictions, estimates = map(np.concatenate, zip(*traces, strict=True))
    for n in 1, 10, 50, 200:
        # The u for which the bound is tightest is that of ridge regression.
        stacked = np.vstack([estimates[:n], np.eye(estimates.shape[1])])
        best = np.linalg.lstsq(stacked, np.append(y[:n], np.zeros(estimates.shape[1])))[1][0]
        log_determinant = 2 * np.log(np.linalg.svd(stacked, compute_uv=False)).sum()
        assert np.sum((predictions - y)[:n] ** 2) <= (best + bound**2 * log_determinant) * (
            1 + 1e-9
        )


@pytest.mark.parametrize(
    "options",
    [
        {"mixer": "best"},
        {"mixer": "vaw", "depth": 11},
        {"initial_weight": 0.1, "mixer": "vaw"},
        {"regressor": "qr"},
        {"basis": "spline"},
        {"order": 0},
        {"learning_rate": "slow"},
        {"convexity": 0},
        {"gate_floor": 0.5},
        {"step_cap": 0},
        {"separator": "step"},
        {"separator": math.tanh},
        {"separator": lambda z: 1 / (1 + math.exp(-z))},
        {"separator": lambda z: -z},
        {"separator": lambda z: object()},
        {"separator": lambda z, other: 0.5},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        DAT(**options)


@pytest.mark.parametrize("options", [{"regressor": "rls"}, {"basis": "volterra"}])
def test_nodes_too_large_for_memory_are_refused_with_their_size(options):
    with pytest.raises(ValueError, match=r"8,191 nodes would hold [\d,]{10,} numbers"):
        DFT(depth=12, **options).learn(*curved(2, inputs=100))


def test_read_outs_that_have_no_meaning_say_what_to_use():
    with pytest.raises(ValueError, match="node_weights"):
        DFT(mixer="vaw").partition_weights()
    with pytest.raises(ValueError, match="local_model"):
        DFT(basis="volterra").region_models()
