"""Several group terms, long groups and smooths, against exact marginal likelihoods and mgcv."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracles import assert_close, exact_posterior, panel_table
from scipy import linalg, special, stats

import vbill_dask as vb
from examples.flights import load_flights

PRIOR = vb.Normal(0, 2)
ONE_BY_ONE = vb.Options(integration="quadrature", refine="always")


def crossed_table(seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.integers(20, size=120), "b": rng.integers(8, size=120), "x": rng.normal(size=120)})
    eta = rng.normal(size=20)[frame.a] + rng.normal(size=8)[frame.b] + rng.normal(0, 0.7, 20)[frame.a] * frame.x
    return frame.assign(y=eta + frame.x / 2 + rng.normal(0, 0.7, 120))


@pytest.mark.parametrize(
    ("terms", "parts"),
    [
        ("(1 | a) + (1 | b)", ["a", "b"]),
        ("(1 | b/a)", ["b", "ab"]),
        ("(1 + x || a)", ["a", "ax"]),
        ("(1 | b) + (1 + x || a)", ["b", "a", "ax"]),
    ],
)
def test_gaussian_models_match_their_exact_marginal_likelihood(terms, parts):
    frame = crossed_table()
    a, b, slope = *(frame[name].to_numpy() == frame[[name]].to_numpy() for name in "ab"), np.outer(frame.x, frame.x)
    pieces, y = (
        np.array([{"a": a, "b": b, "ab": a & b, "ax": a * slope}[name] for name in parts], float),
        frame.y.to_numpy(),
    )

    def log_posterior(point):
        covariance = np.exp(2 * point[0]) * np.eye(120) + np.tensordot(np.exp(point[1:]), pieces, 1) + 4 + 4 * slope
        factor = linalg.cho_factor(covariance)
        likelihood = -y @ linalg.cho_solve(factor, y) / 2 - np.log(factor[0].diagonal()).sum() - 60 * np.log(2 * np.pi)
        return likelihood - point @ point / 8 - len(point) * np.log(8 * np.pi) / 2

    mean, sd, evidence = exact_posterior(log_posterior, np.zeros(1 + len(parts)), 4096)
    fit = vb.fit(f"y ~ x + {terms}", frame, family="gaussian", prior=PRIOR, seed=0)
    np.testing.assert_array_less(np.abs(fit.mean.iloc[2:] - mean) / sd, 0.07)
    np.testing.assert_allclose(fit.sd.iloc[2:], sd, rtol=0.06)
    assert evidence - 0.6 < fit.elbo < evidence + 0.1


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["1", "1 + x"])
def test_long_groups_as_columns_agree_with_quadrature(terms):
    frame = panel_table(12, 40, "binomial", cov=[[0.8, 0.2], [0.2, 0.4]])
    rows = frame.loc[frame.index.repeat(20)]
    keywords = {"family": "binomial", "trials": "trials", "prior": PRIOR, "seed": 0}
    columns = vb.fit(f"y ~ x + ({terms} | g)", rows, **keywords)
    integrated = vb.fit(f"y ~ x + ({terms} | g)", frame.assign(w=20), weights="w", options=ONE_BY_ONE, **keywords)
    assert "quadrature" in repr(integrated)
    assert "quadrature" not in repr(columns)
    assert_close(columns, integrated.mean, integrated.sd, 0.07, 0.06)
    assert columns.elbo == pytest.approx(integrated.elbo, abs=0.6)


@pytest.mark.slow
def test_a_small_state_with_no_events_among_a_million_rows():
    """Its effect is skewed, and a grid over the intercept and the variance is exact."""
    rng, sizes = np.random.default_rng(0), np.array([30, *[125_000] * 8])
    events = np.r_[0, rng.binomial(sizes[1:], special.expit(rng.normal(-1, 1, 8)))]
    frame = pd.DataFrame(
        {
            "state": np.arange(9).repeat(sizes),
            "y": np.concatenate([np.arange(n) < k for n, k in zip(sizes, events, strict=True)]),
        }
    )
    fit = vb.fit("y ~ (1 | state)", frame.sample(frac=1, random_state=0), family="bernoulli", prior=PRIOR, seed=0)
    level, log_var, eta = (
        np.linspace(-5, 3, 161)[:, None, None],
        np.linspace(-3, 5, 161)[:, None],
        np.linspace(-20, 3, 200),
    )
    log_density = stats.norm.logpdf(special.logit(events[1:] / sizes[1:]), level, np.exp(log_var / 2)).sum(
        axis=2, keepdims=True
    )
    log_density = log_density + stats.norm.logpdf(eta, level, np.exp(log_var / 2)) - 30 * np.logaddexp(0, eta)
    shares, grids = special.softmax(log_density - (level**2 + log_var**2) / 8), [level, log_var, eta - level]
    mean = np.array([np.sum(shares * each) for each in grids])
    sd = np.sqrt([np.sum(shares * each**2) for each in grids] - mean**2)
    assert_close(fit, mean[:2], sd[:2], 0.06, 0.05)
    np.testing.assert_allclose(
        fit.group_effects().loc[0, ["mean", "sd"]].astype(float), [mean[2], sd[2]], atol=0.08 * sd[2]
    )


# From mgcv 1.8-41, with method="REML" and predict(..., se.fit=TRUE, unconditional=TRUE).
NILE = [1121.6, 1062.6, 991.7, 911.1, 855.6, 834.9, 837.4, 851.2, 868.5, 870.9]
NILE_ERRORS = [38.1, 30.6, 29.7, 28.3, 32.4, 28.9, 26.7, 27.5, 30.2, 35.9]
LATE = [-2.211, -1.823, -1.592, -1.43, -1.135, -0.866, -0.702, -0.617, -0.584]
LATE_ERRORS = [0.0699, 0.0386, 0.0371, 0.0431, 0.0319, 0.0278, 0.0278, 0.0308, 0.0528]


def assert_curve(found, curve, errors):
    np.testing.assert_array_less(np.abs(found["mean"] - curve) / errors, 0.5)
    np.testing.assert_allclose((found.upper - found.lower) / 3.92, errors, rtol=0.2)


def test_a_smooth_of_the_niles_flow_is_mgcvs():
    fit = vb.fit("volume ~ s(year)", sm.datasets.nile.load_pandas().data, family="gaussian", seed=0)
    assert fit.mean.index[-1] == "log_var(s(year))"
    assert_curve(fit.predict({"year": np.arange(1875, 1966, 10)}), NILE, NILE_ERRORS)


def test_a_smooth_of_lateness_by_the_hour_is_mgcvs():
    fit = vb.fit("I(delay > 15) ~ s(hour)", load_flights().dropna(subset="delay")[::10], family="bernoulli", seed=0)
    assert_curve(fit.predict({"hour": np.arange(6, 23, 2)}, kind="linear"), LATE, LATE_ERRORS)


@pytest.mark.filterwarnings("ignore::vbill_dask.ConvergenceWarning")
@pytest.mark.parametrize(
    ("ids", "message"), [(0, "one level"), pytest.param(np.arange(120), "every row.*residual", marks=pytest.mark.slow)]
)
def test_an_unidentified_variance_is_named(ids, message):
    options = vb.Options(refine="never", max_iterations=20)
    with pytest.warns(vb.DataWarning, match=rf"\(Intercept \| c\).*{message}"):
        vb.fit("y ~ x + (1 | b) + (1 | c)", crossed_table().assign(c=ids), family="gaussian", seed=0, options=options)
