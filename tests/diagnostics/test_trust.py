import numpy as np
import pytest
from oracles import logistic_data, panel_table, table
from scipy import special, stats

import vbill_dask as vb


def rows(count):
    X, y = logistic_data(count, 4)
    return lambda seed: vb.fit_arrays(X, y, family="bernoulli", seed=seed)


def panels(count, **options):
    frame = panel_table(count, 4)
    return lambda seed: vb.fit("y ~ x + (1 | g)", frame, family="bernoulli", seed=seed, options=vb.Options(**options))


CASES = {
    "few rows": lambda: rows(300),
    "subsampled rows": lambda: rows(20_000),
    "pooled rows": lambda: rows(400_000),
    "few panels": lambda: panels(300),
    "pooled panels": lambda: panels(40_000),
    "sampled effects": lambda: panels(400, integration="importance", integration_points=16),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit did not converge.*integration_points")  # 16 draws are too few, and say so
@pytest.mark.parametrize("case", CASES)
def test_mcse_is_the_spread_over_thirty_seeds(case):
    fits = list(map(CASES[case](), range(30)))
    reported = np.sqrt(np.mean([fit.mcse**2 for fit in fits], axis=0))
    np.testing.assert_allclose(np.std([fit.mean for fit in fits], axis=0, ddof=1) / reported, 1, atol=0.5)


class Cauchy:
    """Two observations leave a posterior with heavy tails."""

    names, start = ("location",), (0,)

    def log_likelihood(self, theta, y):
        return -np.log1p((y - theta[0]) ** 2)


class Product:
    """Only a product is identified, so the posterior follows a hyperbola."""

    names, start = ("a", "b"), (1, 1)

    def log_likelihood(self, theta, y):
        return -((y - theta[0] * theta[1]) ** 2) / 2


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize(
    ("model", "y"), [(Cauchy, np.zeros(1)), (Product, np.random.default_rng(0).normal(30, 1, 100_000))]
)
@pytest.mark.slow
def test_khat_fires_on_a_posterior_far_from_gaussian(model, y):
    with pytest.warns(vb.ConvergenceWarning, match="khat.*MCMC"):
        fit = vb.fit_model(
            model(), y, prior=vb.Normal(0, 20), seed=0, options=vb.Options(max_iterations=40, refine="never")
        )
    assert fit.diagnostics.khat > 0.7


def test_khat_fires_when_one_factor_is_too_few():
    X, y = logistic_data(100_000, 5)
    X[:, 1:3] += 3 * X[:, 3:]
    with pytest.warns(vb.ConvergenceWarning, match="covariance='full'"):
        vb.fit_arrays(X, y, family="bernoulli", seed=0, options=vb.Options(covariance="factor"))


def fit(formula, data, **keywords):
    return vb.fit(formula, data, **{"family": "gaussian", "seed": 0} | keywords)


def test_compare_gives_the_difference_in_exact_evidence():
    frame, prior = table(150), {"log_sigma": vb.Normal(0, 1e-4)}
    designs = {"1": np.ones((150, 1)), "x": np.column_stack([np.ones(150), frame.x])}
    fits = {
        terms: fit(f"y ~ {terms}", frame, prior=prior | dict.fromkeys(["Intercept", "x"][: X.shape[1]], vb.Normal()))
        for terms, X in designs.items()
    }
    exact = [stats.multivariate_normal(None, np.eye(150) + X @ X.T).logpdf(frame.y) for X in designs.values()]
    found = vb.compare(fits)
    assert list(found.index) == ["x", "1"]
    np.testing.assert_allclose(found["elbo"], exact[::-1], atol=0.01)
    assert found.loc["1", "difference"] == pytest.approx(exact[0] - exact[1], abs=0.01)
    assert 0 < found.loc["1", "difference_mcse"] < 0.01


def test_compare_refuses_other_rows_or_responses_but_not_another_order():
    frame = table().assign(gap=lambda f: f.x.mask(f.index == 0))
    base = fit("y ~ x", frame)
    assert len(vb.compare({"a": base, "b": fit("y ~ n + town", frame[::-1])})) == 2
    others = [
        fit("y ~ gap", frame),
        fit("I(2 * y) ~ x", frame),
        fit("y ~ n", table(seed=1)),
        fit("y ~ x", frame, weights="n"),
        fit("y ~ x", frame.assign(y=frame.y.to_numpy()[::-1])),
    ]
    for other in others:
        with pytest.raises(vb.InputError, match="'a' and 'b' cannot be compared"):
            vb.compare({"a": base, "b": other})


def test_compare_refuses_a_density_beside_a_probability():
    frame = table()
    with pytest.raises(vb.InputError, match="density"):
        vb.compare({"a": fit("flag ~ x", frame), "b": fit("flag ~ x", frame, family="bernoulli")})


@pytest.mark.slow
def test_a_posterior_that_an_outlier_walls_off_is_sampled():
    X, y = logistic_data(1000, 2)
    X[0, 1], y[0] = -9999, 1
    slope, level = np.linspace(-0.06, 0.003, 1000), np.linspace(-1.3, -0.4, 30)
    log_density = np.array(
        [-np.logaddexp(0, (1 - 2 * y) * (level[:, None] + each * X[:, 1])).sum(axis=1) for each in slope]
    )
    shares = special.softmax(log_density).sum(axis=1)
    fit, mean = vb.fit_arrays(X, y, family="bernoulli", prior=vb.Normal(0, 50), seed=0), shares @ slope
    assert fit.mean["x1"] == pytest.approx(mean, abs=0.06 * fit.sd["x1"])
    assert fit.sd["x1"] == pytest.approx(np.sqrt(shares @ (slope - mean) ** 2), rel=0.06)


@pytest.mark.slow
def test_chains_that_cannot_explore_a_ridge_warn_and_name_its_parameters():
    with pytest.warns(vb.ConvergenceWarning, match="chains disagree on 'a', 'b'"):
        fit = vb.fit_model(Product(), np.random.default_rng(0).normal(30, 1, 1000), prior=vb.Normal(0, 20), seed=0)
    assert not fit.diagnostics.converged


def test_a_factor_that_halves_an_sd_warns():
    with pytest.warns(vb.ConvergenceWarning, match="covariance='full'"):
        fit("y ~ x + (1 | g)", panel_table(300, 5, "gaussian", "identity"), options=vb.Options(covariance="factor"))
