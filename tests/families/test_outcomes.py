"""The families with several predictors, against SciPy's densities and numerical derivatives."""

import numpy as np
import pytest
from oracles import derivative
from outcome_oracles import CASES, LEVELS, chances, log_density, simulate
from scipy import sparse, special, stats

from vbill_dask.core.options import Options
from vbill_dask.core.structure import Structure
from vbill_dask.core.units import Units
from vbill_dask.families.gammas import trigamma
from vbill_dask.families.table import find_family
from vbill_dask.likelihood.building import regression

ROWS = 48
every_case = pytest.mark.parametrize(("family", "link"), CASES)


def example(family, link, designed, as_matrix=np.asarray):
    """Return a distribution, its further designs, some rows, a point, and the predictors as a function of points."""
    rng, found, others = np.random.default_rng(1), find_family(family, link, LEVELS), CASES[family, link]
    X, W = (np.column_stack([np.ones(ROWS), rng.uniform(-1, 1, ROWS)]) for _ in range(2))
    designs = {name: ["c", "d"] for name in found.others if designed and name in ("zero", found.dispersion)}
    offset, own = rng.uniform(-0.2, 0.2, (2, ROWS))
    columns = {"X": as_matrix(X), "offset": offset, "weights": rng.integers(1, 3, ROWS) / 2}
    columns |= {f"X:{name}": as_matrix(W) for name in designs} | {f"offset:{name}": own for name in designs}
    parts = [(X, offset)] + [
        (X, offset) if family == "categorical" else (W, own) if name in designs else (np.ones((ROWS, 1)), 0)
        for name in found.others
    ]
    start = 2.5 if link == "inverse" else 0.6
    point = np.concatenate([[first, 0.3][: A.shape[1]] for first, (A, _) in zip([start, *others], parts, strict=True)])

    def predictors(theta):
        pieces = np.split(theta, np.cumsum([A.shape[1] for A, _ in parts]))
        return [A @ piece + shift for (A, shift), piece in zip(parts, pieces, strict=False)]

    y = simulate(family, link, predictors(point)[0], others, rng)
    return found, designs, Units(columns | {"y": y}), point, predictors


def assert_expansions(model, units, point, reference, tolerance):
    for found in (model.expand(units, point), model.scan(units, point, np.eye(len(point))).expansion):
        assert found.value == pytest.approx(reference(point), abs=tolerance)
        np.testing.assert_allclose(found.gradient, derivative(reference, point), atol=1e-6 + 10 * tolerance)
    hessian = derivative(lambda p: model.expand(units, p).gradient, point)
    np.testing.assert_allclose(found.hessian, hessian, atol=1e-5 + 100 * tolerance)
    for batch in (model.bound(units, np.ones(len(units))), lambda draws: model.evaluate(units, draws)):
        both = batch(np.array([point, point * 0.9]))
        assert both.values == pytest.approx([reference(point), reference(point * 0.9)], abs=tolerance)
        np.testing.assert_allclose(both.gradients[0], found.gradient, atol=1e-7)


@every_case
@pytest.mark.parametrize(("designed", "as_matrix"), [(False, np.asarray), (True, np.asarray), (True, sparse.csr_array)])
def test_rows_have_scipys_density_and_numerical_derivatives(family, link, designed, as_matrix):
    found, designs, units, point, predictors = example(family, link, designed, as_matrix)

    def reference(theta):
        eta, *others = predictors(theta)
        return units["weights"] @ log_density(family, link, units["y"], eta, others)

    assert_expansions(
        regression(found, ["a", "b"], "y", Structure(), Options(), 0, designs), units, point, reference, 1e-7
    )


@pytest.mark.parametrize(("family", "link"), [case for case in CASES if case[0] != "categorical"])
@pytest.mark.parametrize("designed", [False, True])
def test_panels_match_a_fine_grid(family, link, designed):
    found, designs, units, point, predictors = example(family, link, designed)
    units = Units(units.columns | {"group": np.arange(ROWS) // 4}, np.arange(0, ROWS + 1, 4))
    grid = np.linspace(-6.5, 6.5, 53)[:, None]

    def reference(theta):
        eta, *others = predictors(theta[:-1])
        rows = log_density(family, link, units["y"], eta + np.exp(theta[-1] / 2) * grid, others, terms=30)
        panels = (units["weights"] * rows).reshape(len(grid), -1, 4).sum(axis=2)
        return special.logsumexp(panels + stats.norm.logpdf(grid) + np.log(0.25), axis=0).sum()

    structure, options = Structure.panels("g", ["Intercept"]), Options(integration_points=31)
    model = regression(found, ["a", "b"], "y", structure, options, 0, designs)
    assert_expansions(model, units, np.append(point, -3.0), reference, 1e-5)


@every_case
def test_extreme_predictors_stay_finite(family, link):
    found, ends = find_family(family, link, LEVELS), np.array([-800, -120, -40, 0, 40, 120, 800.0])
    ys = {"beta": [1e-9, 0.5], "gamma": [0.1, 9], "lognormal": [0.1, 9]}.get(family, [0.0, 1.0, 3.0])
    for y in (np.full(len(ends), each) for each in ys):
        for shift in (-12.0, 0.0, 12.0):
            others = [np.array([[each + shift]]) for each in CASES[family, link]]
            if family == "tweedie":
                others[1] = others[1] / 3
            terms = found.kernel(y, None, ends[None], others) + found.normalizer(y, None, others)
            assert all(np.isfinite(each).all() for each in terms)


@every_case
def test_outcomes_and_moments_follow_the_distribution(family, link):
    found, others, count = find_family(family, link, LEVELS), CASES[family, link], 8192
    eta, arrays = np.full(count, 0.7), [np.array([each]) for each in others]
    ours = found.draw(stats.qmc.Sobol(2, rng=0).random(count).T, eta, None, arrays)
    theirs = simulate(family, link, np.full(400_000, 0.7), others, np.random.default_rng(0))
    grid = np.quantile(theirs, [0.03, 0.3, 0.5, 0.8, 0.97])
    np.testing.assert_allclose((ours[:, None] <= grid).mean(axis=0), (theirs[:, None] <= grid).mean(axis=0), atol=0.006)
    if found.leveled:
        np.testing.assert_allclose(found.expectation(eta[:1], arrays), chances(family, link, eta[:1], others))
    else:
        assert found.expectation(eta[:1], arrays) == pytest.approx(theirs.mean(), rel=0.01)
        assert found.variance(eta[:1], arrays) == pytest.approx(theirs.var(), rel=0.03)


@pytest.mark.parametrize("logit_power", [-3.5, -1.0, 0.0, 2.5])
@pytest.mark.parametrize("log_dispersion", [-3.0, 0.0, 3.0])
def test_tweedie_interpolates_its_series_for_many_rows(logit_power, log_dispersion):
    found, y = find_family("tweedie", None), np.exp(np.linspace(-3, 3, 20_001))
    others, eta, few = [np.array([[log_dispersion]]), np.array([[logit_power]])], np.log(y)[None], slice(0, None, 500)
    value = (found.kernel(y, None, eta, others) + found.normalizer(y, None, others)).value[0]
    exact = log_density("tweedie", "log", y[few], eta[0, few], [log_dispersion, logit_power], terms=2000)
    np.testing.assert_allclose(value[few], exact, atol=1e-6, rtol=1e-8)


def test_trigamma_is_scipys():
    x = np.logspace(-6, 9, 200)
    np.testing.assert_allclose(trigamma(x), special.polygamma(1, x), rtol=1e-10)
