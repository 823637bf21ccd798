"""Posteriors that are far from Gaussian, against closed forms and grids."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from oracles import logistic_data, panel_table
from scipy import special, stats

import vbill_dask as vb

FLAT = vb.Normal(0, 1e3)


def assert_matches(row, mean, sd, ends):
    assert abs(row["mean"] - mean) < max(4 * row["mcse"], 0.01 * sd) < 0.08 * sd
    assert row["sd"] == pytest.approx(sd, rel=0.05)
    np.testing.assert_allclose(row[["lower", "upper"]], ends, atol=0.2 * sd)


def assert_follows(row, distribution):
    assert_matches(row, distribution.mean(), distribution.std(), distribution.interval(0.95))


def assert_on_grid(row, grid, log_density):
    """The first axis of the density runs over the grid, and any others are summed out."""
    shares = special.softmax(log_density).reshape(len(grid), -1).sum(axis=1)
    mean, ends = shares @ grid, np.interp([0.025, 0.975], np.cumsum(shares) - shares / 2, grid)
    assert_matches(row, mean, np.sqrt(shares @ (grid - mean) ** 2), ends)


def test_a_small_linear_model_has_a_t_posterior():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(16), rng.normal(size=(16, 4))])
    y = X.sum(axis=1) + rng.normal(size=16)
    beta, (squares,), *_ = np.linalg.lstsq(X, y)
    fit = vb.fit_arrays(X, y, family="gaussian", prior=FLAT, seed=0)
    table, scales = fit.summary(), np.sqrt(squares / 11 * np.linalg.inv(X.T @ X).diagonal())
    assert fit.diagnostics.refined
    for j in range(5):
        assert_follows(table.iloc[j], stats.t(11, beta[j], scales[j]))
    assert_follows(table.loc["log_sigma"], _affine(stats.loggamma(5.5), np.log(squares / 2) / 2, -0.5))
    new = fit.predict(X[:1], kind="outcome").iloc[0]
    spread = np.sqrt(squares / 11 * (1 + X[0] @ np.linalg.solve(X.T @ X, X[0])))
    np.testing.assert_allclose(
        new[["lower", "upper"]], stats.t(11, X[0] @ beta, spread).interval(0.95), atol=0.15 * spread
    )


def _affine(distribution, shift, factor):
    class Moved:
        def mean(self):
            return shift + factor * distribution.mean()

        def std(self):
            return abs(factor) * distribution.std()

        def interval(self, level):
            return np.sort(shift + factor * np.array(distribution.interval(level)))

    return Moved()


@pytest.mark.parametrize("rows", [60, 20_000])
def test_a_level_with_three_events_in_two_million_rows(rows):
    rng, rare = np.random.default_rng(0), np.zeros(2_000_000)
    level, y = rng.choice(len(rare), rows, replace=False), rng.random(len(rare)) < 0.1
    rare[level], y[level] = 1, np.arange(rows) < 3
    fit = vb.fit_arrays(np.column_stack([1 - rare, rare]), y, family="bernoulli", prior=vb.Normal(0, 10), seed=0)
    grid, events = np.linspace(-20, 2, 4000), y.sum() - 3
    assert_on_grid(fit.summary().loc["x1"], grid, 3 * grid - rows * np.logaddexp(0, grid) - grid**2 / 200)
    grid = np.linspace(-2.22, -2.17, 4000)
    assert_on_grid(fit.summary().loc["x0"], grid, events * grid - (len(y) - rows) * np.logaddexp(0, grid))


def test_complete_separation():
    x = np.linspace(-1, 1, 20)
    with pytest.warns(vb.DataWarning, match="separation"):
        fit = vb.fit("I(x > 0) ~ x", pd.DataFrame({"x": x}), family="bernoulli", prior=vb.Normal(0, 10), seed=0)
    slope, level = np.linspace(-2, 60, 500), np.linspace(-15, 15, 201)
    eta = level[:, None] + slope[:, None, None] * x
    log_density = -np.logaddexp(0, -np.sign(x) * eta).sum(axis=2) - (slope[:, None] ** 2 + level**2) / 200
    assert_on_grid(fit.summary().loc["x"], slope, log_density)


@pytest.mark.slow
@pytest.mark.parametrize(("groups", "variance"), [(6, 1.0), (200, 0.0)])
def test_few_groups_or_a_variance_near_0(groups, variance):
    rng = np.random.default_rng(1)
    y = rng.normal(0, np.sqrt(variance), (groups, 1)) + rng.normal(size=(groups, 5))
    frame = pd.DataFrame({"y": y.ravel(), "g": np.arange(groups).repeat(5)})
    prior = {"Intercept": FLAT, "log_sigma": FLAT, "log_var(Intercept|g)": vb.Normal(-1, 2.5)}
    table = vb.fit("y ~ (1 | g)", frame, family="gaussian", prior=prior, seed=0).summary()
    log_var, log_sigma = np.linspace(-14, 7, 600), np.linspace(-1, 1, 600)
    between = np.exp(log_var)[:, None] + np.exp(2 * log_sigma) / 5
    log_density = -(groups - 1) / 2 * np.log(between) - groups * y.mean(axis=1).var() / 2 / between
    log_density -= 4 * groups * log_sigma + 5 * y.var(axis=1).sum() / 2 * np.exp(-2 * log_sigma)
    log_density -= (log_var[:, None] + 1) ** 2 / 12.5
    assert_on_grid(table.loc["log_var(Intercept|g)"], log_var, log_density)
    assert_on_grid(table.loc["log_sigma"], log_sigma, log_density.T)


class Exponential:
    names, start = ("log_rate",), (0,)

    def log_likelihood(self, theta, time):
        return theta[0] - np.exp(theta[0]) * time


@pytest.mark.slow
def test_a_users_model():
    fit = vb.fit_model(Exponential(), np.array([0.5, 1, 2.5]), prior=FLAT, seed=0)
    assert_follows(fit.summary().iloc[0], stats.loggamma(3, -np.log(4)))


def test_the_option_decides_and_the_bound_stays_the_gaussians():
    def fit(time, refine):
        return vb.fit_model(Exponential(), time, prior=FLAT, seed=0, options=vb.Options(refine=refine))

    many = np.linspace(0, 1, 2000)
    auto, never, always = (fit(many, refine) for refine in ("auto", "never", "always"))
    assert [each.diagnostics.refined for each in (auto, never, always)] == [False, False, True]
    assert auto.mean.equals(never.mean)
    assert always.elbo == never.elbo
    assert_follows(always.summary().iloc[0], stats.loggamma(2000, -np.log(1000)))
    with pytest.warns(vb.ConvergenceWarning, match="poor fit for 'log_rate'.*refine='auto'"):
        assert not fit(many[1:4], "never").diagnostics.refined


@pytest.mark.filterwarnings("ignore:The Gaussian is a poor fit")  # since the sampler is only counted, and not run
@pytest.mark.parametrize(("events", "refined"), [(15, True), (80, False)])
def test_the_choice_does_not_depend_on_the_seed(events, refined, monkeypatch):
    chosen = []
    monkeypatch.setattr("vbill_dask.fitting.stages.refined", lambda run, *_: chosen.append(True) or run)
    for seed in range(8):
        vb.fit_arrays(np.ones((100, 1)), np.arange(100) < events, family="poisson", seed=seed)
    assert len(chosen) == 8 * refined


def test_the_same_seed_gives_the_same_draws_on_any_workers(processes):
    X, y = logistic_data(30)
    here, there = (
        vb.fit_arrays(da.from_array(X, (10, 3)), y, family="bernoulli", seed=0, client=client)
        for client in (None, processes)
    )
    assert here.diagnostics.refined
    pd.testing.assert_frame_equal(here.sample(100, seed=0), there.sample(100, seed=0), check_exact=True)


@pytest.mark.slow
def test_mcse_is_the_spread_of_refined_means_over_thirty_seeds():
    frame = panel_table(8, 10)
    fits = [vb.fit("y ~ x + (1 | g)", frame, family="bernoulli", seed=seed) for seed in range(30)]
    reported = np.sqrt(np.mean([fit.mcse**2 for fit in fits], axis=0))
    np.testing.assert_allclose(np.std([fit.mean for fit in fits], axis=0, ddof=1) / reported, 1, atol=0.5)
