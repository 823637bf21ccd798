import numpy as np
import pytest
from oracles import CASES, derivative, distribution, has_extra, log_density
from scipy import integrate, sparse, stats

from vbill_dask.core.units import Units
from vbill_dask.families.table import find_family
from vbill_dask.likelihood.rows import GLM


def example(family, link, rows=40):
    rng = np.random.default_rng(1)
    X, trials = rng.standard_normal((rows, 2)), rng.integers(1, 7, rows).astype(float)
    columns = {"X": X, "offset": rng.normal(0, 0.3, rows), "weights": rng.uniform(0, 3, rows)}
    columns["y"] = (
        distribution(family, link, X[:, 0] / 2, trials=trials.astype(int)).rvs(random_state=rng).astype(float)
    )
    return Units(columns | ({"trials": trials} if family == "binomial" else {}))


@pytest.mark.parametrize(("family", "link"), CASES)
@pytest.mark.parametrize("as_matrix", [np.asarray, sparse.csr_array])
def test_value_is_scipys_and_derivatives_are_numerical_ones(family, link, as_matrix):
    units, model = example(family, link), GLM(find_family(family, link), ["a", "b"], "y")
    point = np.array([0.4, -0.3, 0.2][: 2 + has_extra(family)])

    def reference(theta):
        eta = units["X"] @ theta[:2] + units["offset"]
        return units["weights"] @ log_density(family, link, units["y"], eta, theta[-1], units.get("trials"))

    given = Units(units.columns | {"X": as_matrix(units["X"])})
    for found in (model.expand(given, point), model.scan(given, point, np.eye(len(point))).expansion):
        assert found.value == pytest.approx(reference(point), rel=1e-11)
        np.testing.assert_allclose(found.gradient, derivative(reference, point), rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(
            found.hessian, derivative(lambda p: model.expand(given, p).gradient, point), atol=1e-5
        )
    batch = model.bound(given, np.ones(40))(np.array([point, point / 2]))
    assert batch.values == pytest.approx([reference(point), reference(point / 2)])
    np.testing.assert_allclose(batch.gradients[0], found.gradient, atol=1e-9)


@pytest.mark.parametrize(("family", "link"), CASES)
def test_extreme_predictors_stay_finite_and_concave(family, link):
    eta = np.array([-1e6, -800, -120, -40, 0, 40, 120, 800, 1e6])
    for y in (1.0, 2.0) if family == "gamma" else (0.0, 1.0):
        trials = np.full(len(eta), 3.0) if family == "binomial" else None
        terms = find_family(family, link).kernel(np.full(len(eta), y), trials, eta, [np.array([0.5])])
        assert all(np.isfinite(each).all() for each in terms)
        assert (terms.curvature >= 0).all()
        assert (np.diff(terms.slope) <= 1e-9).all()


@pytest.mark.parametrize("log_shape", [-3.0, 2.0, 12.0, 30.0])
def test_negative_binomial_tends_to_poisson_and_takes_large_counts(log_shape):
    y, eta, extra = np.array([0.0, 3, 2000, 1e6]), np.log([2.0, 2, 1900, 1.001e6]), [np.array([log_shape])]
    family = find_family("negative_binomial", None)
    value = family.kernel(y, None, eta, extra).value + family.normalizer(y, None, extra).value
    name = "poisson" if log_shape > 20 else "negative_binomial"
    np.testing.assert_allclose(value, log_density(name, "log", y, eta, log_shape), atol=1e-4)


@pytest.mark.parametrize(("family", "link"), CASES)
@pytest.mark.parametrize("eta", [-1.0, 0.7, 4.5])
def test_outcomes_follow_the_distribution(family, link, eta):
    uniforms, model = stats.qmc.Sobol(2, rng=0).random(4096).T, find_family(family, link)
    trials = np.array(150) if family == "binomial" else None
    found = model.outcomes(uniforms, model.link.mean(np.full(4096, eta)), trials, [np.array(0.5)])
    exact = distribution(family, link, eta, trials=trials)
    grid = exact.ppf([0.03, 0.3, 0.5, 0.8, 0.97])
    np.testing.assert_allclose((found[:, None] <= grid).mean(axis=0), exact.cdf(grid), atol=0.004)


@pytest.mark.parametrize(("family", "link"), CASES[3:8])
def test_link_averages_match_integrals(family, link):
    link = find_family(family, link).link
    for sd in (0.0, 0.19, 0.9, 2.4, 4.0):
        exact = integrate.quad(lambda z, sd=sd: link.mean(np.array([sd * z - 1]))[0] * stats.norm.pdf(z), -12, 12)[0]
        assert link.average(np.array([-1.0]), np.array([sd])) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_the_second_predictor_can_have_columns(family):
    units, link = example(family, "log" if family == "gamma" else "identity"), {"gamma": "log"}.get(family, "identity")
    W, distribution = np.column_stack([np.ones(40), np.cos(np.arange(40))]), find_family(family, link)
    (name,), point = distribution.others, np.array([0.4, -0.3, 0.2, 0.5])
    model, given = GLM(distribution, ["a", "b"], "y", {name: ["c", "d"]}), Units(units.columns | {f"X:{name}": W})

    def reference(theta):
        eta = units["X"] @ theta[:2] + units["offset"]
        return units["weights"] @ log_density(family, link, units["y"], eta, W @ theta[2:])

    assert model.layout.names == ["a", "b", f"{name}~c", f"{name}~d"]
    found = model.scan(given, point, np.eye(4)).expansion
    assert found.value == pytest.approx(reference(point), rel=1e-11)
    np.testing.assert_allclose(found.gradient, derivative(reference, point), atol=1e-6)
    np.testing.assert_allclose(found.hessian, derivative(lambda p: model.expand(given, p).gradient, point), atol=1e-5)
