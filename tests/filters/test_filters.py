import numpy as np
import pytest
from numpy.testing import assert_allclose

import adaptree
from adaptree import (
    DivergenceError,
    EvenMirrorFourierFilter,
    FourierFilter,
    GaussianKernelRegressor,
    LinearFilter,
    SplineFilter,
    VolterraFilter,
)
from adaptree.filters.basis import FAMILIES, count_terms, evaluate, new_basis
from tests.models import curved, fingerprint
from tests.naive import filters as naive

BY_FAMILY = {
    "volterra": VolterraFilter,
    "fourier": FourierFilter,
    "even-mirror-fourier": EvenMirrorFourierFilter,
}
every_filter = pytest.mark.parametrize(
    "kind", [LinearFilter, *BY_FAMILY.values(), SplineFilter, GaussianKernelRegressor]
)


def weighted(inputs):
    X, y = curved(300, inputs)
    return X / 2, y, np.random.default_rng(1).uniform(0.5, 1.5, len(y))


def expanded(family, order, x):
    basis = new_basis(FAMILIES[family], order, len(x), standardised=False)
    evaluate(basis, np.array([1, *x]))
    return basis.terms[: len(basis.parents)]


def test_the_linear_filter_equals_the_naive_one():
    X, y, w = weighted(5)
    expected = naive.least_mean_squares(np.column_stack([X, np.ones(len(X))]), y, w, 0.05)
    assert_allclose(LinearFilter(learning_rate=0.05, scale=False).run(X, y, w), expected, atol=1e-9)


@pytest.mark.parametrize("family", BY_FAMILY)
@pytest.mark.parametrize(("inputs", "order"), [(1, 7), (2, 3), (3, 1), (4, 2), (3, 4)])
def test_a_basis_filter_equals_the_naive_one(family, inputs, order):
    X, y, w = weighted(inputs)
    X = X.clip(-1.2, 1.2)
    rows = [naive.terms(family, order, x) for x in X]
    assert count_terms(FAMILIES[family], order, inputs) == len(rows[0])
    model = BY_FAMILY[family](order=order, learning_rate=0.01, scale=False)
    assert_allclose(model.run(X, y, w), naive.least_mean_squares(rows, y, w, 0.01), atol=1e-9)


@pytest.mark.parametrize("family", BY_FAMILY)
def test_terms_keep_their_places_when_an_input_joins(family):
    fewer = expanded(family, 3, [0.3, -0.7])
    assert_allclose(expanded(family, 3, [0.3, -0.7, 0.5])[: len(fewer)], fewer)


@pytest.mark.parametrize("family", ["fourier", "even-mirror-fourier"])
def test_the_fourier_bases_are_orthogonal_on_the_square(family):
    grid = np.linspace(-1, 1, 33)[1::2]
    rows = np.array([expanded(family, 3, [a, b]) for a in grid for b in grid])
    gram = rows.T @ rows / len(rows)
    assert_allclose(gram, np.diag(np.diag(gram)), atol=1e-12)
    assert np.diag(gram).min() == pytest.approx(0.25)


@pytest.mark.parametrize("basis", ["b-spline", "catmull-rom"])
@pytest.mark.parametrize(("knots", "spacing"), [(21, 0.5), (8, 0.4), (4, 2.0)])
def test_the_spline_filter_equals_the_naive_one_also_past_its_ends(basis, knots, spacing):
    X, y, w = weighted(3)
    model = SplineFilter(basis=basis, knots=knots, spacing=spacing, learning_rate=0.02, scale=False)
    expected = naive.spline_filter(X, y, w, 0.02, basis, knots, spacing)
    assert_allclose(model.run(X, y, w), expected, atol=1e-9)


@pytest.mark.parametrize("basis", ["b-spline", "catmull-rom"])
def test_the_spline_filter_stays_on_its_knots_on_a_long_noisy_stream(basis):
    X, y = curved(100_000)
    models = SplineFilter(basis=basis), LinearFilter()
    spline, linear = (np.mean((model.run(X, y) - y)[-20_000:] ** 2) for model in models)
    assert spline < 1.1 * linear


@pytest.mark.parametrize("fault", [np.nan, np.inf, 1e308, -1e300])
def test_no_saved_coefficient_steers_the_spline_out_of_its_knots(fault):
    model = SplineFilter()
    model.learn(*curved())
    model._engine.state.coefficients[0, :2] = fault
    try:
        assert np.isfinite(model.predict(curved()[0])).all()
    except DivergenceError:
        assert fault != -1e300
    assert 0 <= model._engine.state.first[0] <= model.knots - 4


@pytest.mark.parametrize("inputs", [2, 3])
def test_the_gaussian_kernel_regressor_equals_the_naive_one(inputs):
    X, y, w = weighted(inputs)
    centres = np.random.default_rng(2).normal(size=(5, inputs))
    expected = naive.least_mean_squares([naive.gaussian_terms(centres, 1.2, x) for x in X], y, w, 1)
    model = GaussianKernelRegressor(centres=centres, variance=1.2, learning_rate=1, scale=False)
    assert_allclose(model.run(X, y, w), expected, atol=1e-9)


def test_four_centres_are_the_papers():
    X, y, _ = weighted(2)
    model = GaussianKernelRegressor(centres=4, variance=1.2, learning_rate=1, scale=False)
    papers = [[1.2 * (-1) ** ((i - 1) // 2), 1.2 * (-1) ** i] for i in range(1, 5)]
    assert_allclose(model.run(X, y), model.clone(centres=papers).run(X, y), atol=1e-12)


def test_a_users_centres_are_in_raw_units_and_are_saved(tmp_path):
    X = 1e9 + 10 * np.random.default_rng(0).normal(size=(4000, 1))
    y = abs(X[:, 0] - 1e9)
    model = GaussianKernelRegressor(centres=[[1e9 - 10], [1e9 + 10]], variance=10)
    assert np.mean((model.run(X, y) - y)[-500:] ** 2) < 0.01 * y.var()
    model.save(tmp_path / "model")
    assert fingerprint(adaptree.load(tmp_path / "model")) == fingerprint(model)
    with pytest.raises(ValueError, match="centres is for 1 inputs, but the data has 3"):
        model.clone().learn(*curved())


def test_a_basis_too_large_is_refused_at_once_with_its_size():
    model = VolterraFilter(order=5)
    with pytest.raises(ValueError, match="order 5 on 100 inputs would hold 96,560,646 numbers"):
        model.learn(*curved(3, inputs=100))
    assert model.columns == {}


@every_filter
@pytest.mark.parametrize("inputs", [1, 60])
def test_the_default_step_is_stable_on_raw_data(kind, inputs):
    X, y = curved(8000, inputs)
    errors = kind().run(X * 1e4 + 1e6, y * 300, np.exp(3 * X[::-1, 0])) / 300 - y
    assert np.mean(errors[-2000:] ** 2) < y.var()


@every_filter
def test_divergence_names_the_row_and_is_undone(kind):
    model = kind(learning_rate=1e4)
    before = fingerprint(model)
    with pytest.raises(DivergenceError, match=r"row \d+: .*smaller learning_rate"):
        model.run(*curved(2000))
    assert fingerprint(model) == before


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (LinearFilter, {"learning_rate": -1}),
        (VolterraFilter, {"order": 0}),
        (FourierFilter, {"order": 1.5}),
        (SplineFilter, {"basis": "bezier"}),
        (SplineFilter, {"knots": 3}),
        (SplineFilter, {"spacing": 0}),
        (GaussianKernelRegressor, {"centres": 0}),
        (GaussianKernelRegressor, {"centres": [1, 2]}),
        (GaussianKernelRegressor, {"centres": [[np.nan]]}),
        (GaussianKernelRegressor, {"variance": 0}),
    ],
)
def test_a_bad_option_is_named(kind, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        kind(**options)


@every_filter
def test_it_beats_the_running_mean_on_every_public_stream(kind, streams):
    for name, (X, y) in streams.items():
        running_mean = np.r_[0, np.cumsum(y)[:-1] / np.arange(1, len(y))]
        assert np.mean((kind().run(X, y) - y) ** 2) < np.mean((running_mean - y) ** 2), name
