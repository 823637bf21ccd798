"""Weights, precisions, trials and exposures."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracles import PRIOR_SD, assert_close, assert_same, exact_posterior, log_prior, panel_table, table
from scipy import stats

import vbill_dask as vb

PRIOR = vb.Normal(0, PRIOR_SD)


def fit(formula, data, family="gaussian", **keywords):
    return vb.fit(formula, data, family=family, seed=0, **keywords)


@pytest.mark.parametrize("unit", [1.0, 1e-14])
def test_precisions_are_the_weights_of_least_squares(unit):
    frame = table(4000).assign(w=lambda f: unit * f.n / 3, y=lambda f: f.x + (f.y - f.y.mean()) / np.sqrt(f.n))
    peer = sm.WLS(frame.y, sm.add_constant(frame.x), frame.w).fit()
    found = fit("y ~ x", pd.concat([frame, frame[:50].assign(w=0.0, y=1e6)]), precision="w")
    assert_close(found, [*peer.params, np.log(peer.scale) / 2], [*peer.bse, 8000**-0.5])


def test_a_precision_multiplies_the_gammas_shape():
    frame = table(300)
    frame["y"] = np.random.default_rng(0).gamma(2 * frame.n, np.exp(frame.x / 4) / (2 * frame.n))
    x, y, n = frame[["x", "y", "n"]].to_numpy().T

    def log_posterior(point):
        shape, mean = np.exp(point[2]) * n, np.exp(point[0] + point[1] * x)
        return stats.gamma.logpdf(y, shape, scale=mean / shape).sum() + log_prior(point)

    mean, sd, evidence = exact_posterior(log_posterior, np.zeros(3))
    found = fit("y ~ x", frame, "gamma", precision="n", prior=PRIOR)
    assert_close(found, mean, sd)
    assert found.elbo == pytest.approx(evidence, abs=0.05)


def test_precisions_in_panels_give_the_multivariate_normals_posterior():
    frame = panel_table(250, 4, "gaussian", "identity", [[3.0]])
    x, y, w = (frame[name].to_numpy().reshape(-1, 4) for name in ("x", "y", "trials"))

    def log_posterior(point):
        cov = np.exp(point[3]) + np.exp(2 * point[2]) * np.eye(4) / w[:, None]
        gaps = (y - point[0] - point[1] * x)[..., None]
        return -(np.sum(gaps * np.linalg.solve(cov, gaps)) + np.linalg.slogdet(cov)[1].sum()) / 2 + log_prior(point)

    found = fit("y ~ x + (1 | g)", frame, precision="trials", prior=PRIOR)
    assert_close(found, *exact_posterior(log_posterior, np.ones(4), 512)[:2])


def test_fractional_gaussian_weights_warn_and_other_families_refuse_precisions():
    frame = table().assign(w=lambda f: f.n / 3)
    with pytest.warns(vb.DataWarning, match="weights.*precision"):
        fit("y ~ x", frame, weights="w")
    assert not fit("flag ~ x", frame.assign(w=frame.n * 0.1 * 10), "bernoulli", weights="w").diagnostics.warnings
    with pytest.raises(vb.InputError, match="'gamma', 'gaussian'"):
        fit("n ~ x", frame, "poisson", precision="w")


def test_default_priors_respect_weights():
    frame = table().assign(w=lambda f: f.n % 3, dose=lambda f: np.where(f.n % 3, f.flag, 50))
    weighted, repeated = (
        fit("y ~ x + dose", frame, weights="w"),
        fit("y ~ x + dose", frame.loc[frame.index.repeat(frame.w)]),
    )
    for name, prior in repeated.prior.items():
        assert vars(weighted.prior[name]) == pytest.approx(vars(prior))


def test_counts_may_carry_rounding_error_but_no_fraction():
    frame = table().assign(m=lambda f: f.n + 41)
    expected = fit("n ~ x", frame, "binomial", trials="m")
    noisy = frame.assign(n=(frame.n / frame.m).astype("f4") * frame.m, m=frame.m * 0.1 * 10)
    assert (noisy.n % 1).any()
    assert_same(fit("n ~ x", noisy, "binomial", trials="m"), expected, 1e-6, 1e-6)
    with pytest.raises(vb.InputError, match="whole number"):
        fit("I(n + 1e7 + 0.5) ~ x", frame, "poisson")


def test_a_binomial_with_no_trials_has_one():
    frame = table().assign(answer=lambda f: np.where(f.flag, "yes", "no"))
    assert_same(fit("answer ~ x", frame, "binomial"), fit("flag ~ x", frame, "bernoulli"), 1e-6, 1e-6)


@pytest.mark.parametrize("terms", ["x", "x + (1 | g)"])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.filterwarnings("ignore:The data are overdispersed")  # for the Poisson
def test_rows_with_no_exposure_and_no_events_contribute_nothing(terms, family):
    frame, formula = panel_table(300, 5, "negative_binomial", "log"), f"y ~ {terms} + offset(np.log(trials))"
    expected = fit(formula, frame, family)
    found = fit(formula, pd.concat([frame, frame[::7].assign(trials=0, y=0)]), family)
    assert_close(found, expected.mean, expected.sd, 0.02, 0.005)
    assert found.elbo == pytest.approx(expected.elbo, abs=0.02)
    with pytest.raises(vb.InputError, match="no exposure.*3"):
        fit(formula, pd.concat([frame, frame[:1].assign(trials=0, y=3)]), family)


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("nbinom2", "Use family='negative_binomial'"),
        ("Normal", "Use family='gaussian'"),
        ("probit", "link='probit'"),
        (sm.families.Poisson(), "Did you mean 'poisson'"),
        ("inverse.gaussian", "fit_model"),
    ],
)
def test_other_packages_family_names_get_the_right_hint(name, hint):
    with pytest.raises(vb.InputError, match=hint):
        fit("y ~ x", table(), name)
