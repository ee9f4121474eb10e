import numpy as np
import pytest
from numpy.testing import assert_array_equal

from adaptree import DAT, Forest
from tests.models import curved


def hits(model, X, y, coverage=0.9):
    _, lower, upper = model.run_interval(X, y, coverage=coverage)
    return (lower <= y) & (y <= upper)


@pytest.mark.parametrize("noise", [0.01, 100])
def test_every_model_covers_nine_in_ten(make, noise):
    assert 0.88 <= hits(make(), *curved(5000, noise=noise)).mean() <= 0.92


@pytest.mark.parametrize("coverage", [0.05, 0.5, 0.75, 0.93, 0.99])
@pytest.mark.parametrize("noise", ["normal", "uniform", "standard_cauchy"])
def test_any_coverage_is_met_whatever_the_noise(coverage, noise):
    X, y = curved(20_000, noise=0)
    y += getattr(np.random.default_rng(1), noise)(size=len(y))
    found = hits(DAT(), X, y, coverage)[2000:].mean()
    assert found == pytest.approx(coverage, abs=min(0.02, (1 - coverage) / 2))


@pytest.mark.parametrize(("before", "after"), [(0.01, 100), (100, 0.01), (0.3, 3), (3, 0.3)])
def test_it_covers_again_soon_after_the_noise_changes(before, after):
    X, y = curved(7000, noise=np.repeat([before, after], [4000, 3000]))
    assert 0.88 <= hits(Forest(), X, y)[4500:].mean() <= 0.92


def test_too_few_errors_give_no_bounds():
    X, y = curved(50)
    model = DAT()
    _, lower, upper = model.run_interval(X, y)
    assert np.isposinf(upper[:9]).all()
    assert np.isfinite(upper - lower)[12:].all()
    assert_array_equal(model.predict_interval(X[:1], 0.99), [[-np.inf], [np.inf]])


def test_a_run_gives_each_row_the_interval_from_before_it():
    X, y = curved(100)
    model = DAT()
    _, *bounds = DAT().run_interval(X, y, coverage=0.8)
    model.learn(X[:-1], y[:-1])
    assert_array_equal(model.predict_interval(X[-1:], 0.8), np.array(bounds)[:, -1:])


def test_more_coverage_is_never_narrower():
    X, y = curved(300)
    model = DAT()
    model.learn(X, y)
    uppers = [model.predict_interval(X[:1], c)[1][0] for c in np.linspace(0.01, 0.99, 99)]
    assert uppers == sorted(uppers)


def test_it_covers_nine_in_ten_on_every_public_stream(streams):
    for name, (X, y) in streams.items():
        assert 0.88 <= hits(Forest(), X, y).mean() <= 0.92, name
