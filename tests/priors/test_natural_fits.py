"""Whole fits with priors on the natural scale, against grids and importance sampling."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import special, stats

import vbill_dask as vb

pytestmark = pytest.mark.slow
ALWAYS = vb.Options(refine="always")


def assert_matches(row, values, log_weights):
    order = np.argsort(values)
    values, weights = values[order], special.softmax(log_weights[order])
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    ends = np.interp([0.025, 0.975], np.cumsum(weights) - weights / 2, values)
    assert row["mean"] == pytest.approx(mean, abs=0.04 * sd)
    assert row["sd"] == pytest.approx(sd, rel=0.05)
    np.testing.assert_allclose(row[["lower", "upper"]], ends, atol=0.15 * sd)


@pytest.mark.parametrize(
    ("prior", "logpdf"),
    [
        (vb.HalfNormal(0.7), stats.halfnorm(0, 0.7).logpdf),
        (vb.HalfStudentT(3, 0.4), lambda s: np.log(2) + stats.t(3, 0, 0.4).logpdf(s)),
        (vb.Exponential(2.5), stats.expon(0, 0.4).logpdf),
    ],
)
def test_sigma_matches_a_grid(prior, logpdf):
    y = np.random.default_rng(0).normal(1, 2, 10)
    priors = {"Intercept": vb.Normal(0, 3), "sigma": prior}
    fit = vb.fit("y ~ 1", pd.DataFrame({"y": y}), family="gaussian", prior=priors, options=ALWAYS, seed=0)
    grid = np.linspace(0.3, 10, 1000)
    joint = logpdf(grid) + [stats.multivariate_normal(cov=s**2 * np.eye(10) + 9).logpdf(y) for s in grid]
    assert_matches(fit.summary().loc["sigma"], grid, joint)
    evidence = np.log(np.trapezoid(np.exp(joint), grid))
    assert evidence - 0.2 < fit.elbo < evidence + 3 * fit.elbo_mcse


def test_a_groups_sd_matches_a_grid_and_its_plot_reaches_zero():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(6), 5)
    y = rng.normal(0, 0.3, 6)[g] + rng.normal(size=30)
    priors = {"Intercept": vb.Normal(0, 2), "sigma": vb.Exponential(1), "sd(Intercept | g)": vb.HalfNormal(0.5)}
    fit = vb.fit("y ~ 1 + (1 | g)", pd.DataFrame({"y": y, "g": g}), family="gaussian", prior=priors, seed=0)

    sigma, tau = np.meshgrid(np.linspace(0.4, 2.5, 400), np.arange(0.0025, 2.5, 0.005))
    means, between = y.reshape(6, 5).mean(axis=1), tau**2 + sigma**2 / 5
    joint = -24 * np.log(sigma) - np.sum((y - means[g]) ** 2) / (2 * sigma**2)
    joint += -2.5 * np.log(between) - 6 * means.var() / (2 * between)
    joint += stats.norm.logpdf(means.mean(), 0, np.sqrt(4 + between / 6)) - sigma - 2 * tau**2
    marginal = special.logsumexp(joint, axis=1)
    assert_matches(fit.summary().loc["sd(Intercept|g)"], tau[:, 0], marginal)
    assert_matches(fit.summary().loc["sigma"], sigma[0], special.logsumexp(joint, axis=0))

    figure = fit.plot()
    pyplot.close(figure)
    assert [axes.get_title() for axes in figure.axes] == ["Intercept", "sigma", "sd(Intercept|g)"]
    x, height = figure.axes[2].lines[0].get_data()
    exact = np.interp(x, tau[:, 0], special.softmax(marginal) / 0.005)
    assert 0 < x[0] < 0.01
    np.testing.assert_allclose(height, exact, atol=0.12 * exact.max())


def test_lkj_matches_importance_sampling_and_survives_a_file_and_a_refit(tmp_path):
    rng, g, x = np.random.default_rng(2), np.repeat(np.arange(8), 5), np.linspace(-1, 1, 5)
    Z = np.column_stack([np.ones(5), x])
    y = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 8) @ Z.T + rng.normal(0, 0.5, (8, 5))
    frame = pd.DataFrame({"y": y.ravel(), "x": np.tile(x, 8), "g": g})
    priors = dict.fromkeys(["sigma", "sd(Intercept|g)", "sd(x|g)"], vb.HalfNormal(1))
    priors |= {"Intercept": vb.Normal(0, 1e-3), "cor(g)": vb.LKJ(2)}
    formula = "y ~ 1 + (1 + x | g)"
    fit = vb.fit(formula, frame, family="gaussian", prior=priors, options=ALWAYS, seed=0)

    uniforms = stats.qmc.Sobol(4, seed=0).random(2**17).T  # the proposal is the prior, which holds the intercept at 0
    (sigma, a, b), r = stats.halfnorm.ppf(uniforms[:3]), 2 * stats.beta(2, 2).ppf(uniforms[3]) - 1
    cov = Z @ np.array([[a * a, a * b * r], [a * b * r, b * b]]).T @ Z.T + sigma[:, None, None] ** 2 * np.eye(5)
    log_weights = -4 * np.linalg.slogdet(cov)[1] - np.einsum("sij,ij->s", np.linalg.inv(cov), y.T @ y) / 2
    assert_matches(fit.summary().loc["cor(Intercept,x|g)"], r, log_weights)
    assert_matches(fit.summary().loc["sd(x|g)"], b, log_weights)

    assert fit.prior["log_sigma"] == vb.HalfNormal(1)
    rows = {line.split()[0]: line for line in repr(fit).splitlines() if line}
    assert rows["sigma"].endswith("HalfNormal(1)")
    assert rows["cor(Intercept,x|g)"].endswith("LKJ(2)")
    assert not re.search("Half|LKJ|khat", rows["log_sigma"] + rows["atanh_cor(Intercept,x|g)"] + rows["Lower"])
    chains = fit.to_arviz().posterior
    assert f"{chains.sizes['chain'] * chains.sizes['draw']:,} draws, by numerical integration" in rows["Posterior"]
    np.testing.assert_allclose(chains["sd(x|g)"], np.exp(chains["log_var(x|g)"] / 2))
    draws = fit.sample(5, natural=True)
    assert list(draws) == list(fit.summary().index) == list(fit.sample(0, natural=True))
    np.testing.assert_allclose(draws["cor(Intercept,x|g)"], np.tanh(draws["atanh_cor(Intercept,x|g)"]))

    fit.save(tmp_path / "f")
    again = vb.fit(formula, frame, family="gaussian", prior=vb.load(tmp_path / "f").prior, options=ALWAYS, seed=0)
    assert again.prior == fit.prior
    pd.testing.assert_series_equal(again.mean, fit.mean)


def test_a_terms_prior_covers_its_columns_and_the_forest_shows_the_summarys_intervals():
    level = np.repeat(list("abcdefghijklm"), 3)
    frame = pd.DataFrame({"y": np.random.default_rng(0).normal(size=39), "level": level})
    fit = vb.fit("y ~ level", frame, family="gaussian", prior={"level": vb.Normal(0, 1e-3)}, options=ALWAYS, seed=0)
    np.testing.assert_allclose(fit.sd.iloc[1:-1], 1e-3, rtol=0.05)
    figure = fit.plot()
    pyplot.close(figure)
    ends = np.array(figure.axes[0].collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, fit.summary().drop("log_sigma")[["lower", "upper"]])
