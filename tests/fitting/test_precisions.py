"""`precision` under the t, lognormal and Tweedie families, and weights that cannot be counts of rows."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracles import PRIOR_SD, assert_close, assert_same, exact_posterior, log_prior, table
from outcome_oracles import log_density, simulate
from scipy import special

import vbill_dask as vb
from vbill_dask.cli import main
from vbill_dask.families.support import count_fractional
from vbill_dask.families.table import FAMILIES

# Each one's link, its own parameters, and the power of the variance that the first of those is the log of.
CASES = {"t": ("identity", [-0.5, 0.9], 0.5), "lognormal": ("identity", [-0.5], 0.5), "tweedie": ("log", [0.0, 0.0], 1)}
NEW = pd.DataFrame({"x": 0.5, "w": [0.5, 4.0]})


def predictors(family, point, frame):
    first, *rest = point[2:]
    return point[0] + point[1] * frame.x.to_numpy(), [first - CASES[family][2] * np.log(frame.w.to_numpy()), *rest]


def densities(family, point, frame):
    return log_density(family, CASES[family][0], frame.y.to_numpy(), *predictors(family, point, frame), terms=40)


@cache
def fitted(family, rows=2000):
    rng, (link, others, _) = np.random.default_rng(0), CASES[family]
    frame = pd.DataFrame({"x": rng.normal(size=rows), "w": rng.choice([0.3, 1, 3], rows)})
    frame["y"] = simulate(family, link, *predictors(family, [0.2, 0.3, *others], frame), rng)
    return frame, vb.fit("y ~ x", frame, family=family, precision="w", prior=vb.Normal(0, PRIOR_SD), seed=0)


@pytest.mark.parametrize("family", ["t", "lognormal", pytest.param("tweedie", marks=pytest.mark.slow)])
def test_the_posterior_and_loo_are_those_of_the_densities(family):
    frame, fit = fitted(family)

    def log_posterior(point):
        return densities(family, point, frame).sum() + log_prior(point)

    mean, sd, evidence = exact_posterior(log_posterior, fit.mean.to_numpy(), 256)
    assert_close(fit, mean, sd, 0.1, 0.05)
    assert fit.elbo == pytest.approx(evidence, abs=0.1)
    # With many rows, leaving each out costs about one unit of log density for each parameter.
    assert fit.loo(frame)["elpd"] == pytest.approx(densities(family, mean, frame).sum() - len(mean), abs=1)


@pytest.mark.parametrize("family", CASES)
def test_a_saved_fits_outcomes_have_each_rows_spread(family, tmp_path):
    fitted(family)[1].save(tmp_path / "f.vbill")
    fit, many = vb.load(tmp_path / "f.vbill"), NEW.loc[NEW.index.repeat(100_000)]
    eta, others = predictors(family, fit.mean.to_numpy(), many)
    expected = simulate(family, CASES[family][0], eta, others, np.random.default_rng(0)).reshape(2, -1)
    ends = np.quantile(expected, [0.1, 0.9], axis=1).T
    found, draws = fit.predict(NEW, kind="outcome", level=0.8), fit.predict_draws(NEW, 20_000, kind="outcome", seed=0)
    np.testing.assert_allclose(found[["lower", "upper"]], ends, rtol=0.05, atol=0.03)
    np.testing.assert_allclose(np.quantile(draws, [0.1, 0.9], axis=0).T, ends, rtol=0.05, atol=0.03)
    np.testing.assert_allclose(found["mean"], expected.mean(axis=1), rtol=0.02, atol=0.01)


def test_a_lognormals_mean_depends_on_the_rows_precision():
    fit = fitted("lognormal")[1]
    eta, (log_sigma,) = predictors("lognormal", fit.mean.to_numpy(), NEW)
    expected = np.exp(eta + np.exp(2 * log_sigma) / 2)
    np.testing.assert_allclose(fit.predict(NEW)["mean"], expected, rtol=0.01)
    np.testing.assert_allclose(np.mean(fit.predict_draws(NEW, seed=0), axis=0), expected, rtol=0.01)
    np.testing.assert_allclose(fit.average(NEW, by="w")["mean"], expected, rtol=0.01)
    np.testing.assert_allclose(fit.effect(NEW, "x", by="w")["mean"], expected * fit.mean["x"], rtol=0.01)
    np.testing.assert_allclose(fit.predict(NEW[["x"]], kind="linear")["mean"], eta)
    with pytest.raises(vb.InputError, match="no column 'w'"):
        fit.predict(NEW[["x"]])


@pytest.mark.slow
@pytest.mark.parametrize("family", CASES)
def test_precisions_in_panels_are_an_offset_of_the_dispersion(family):
    frame = fitted(family)[0].assign(g=lambda f: f.index // 5)
    shift = np.random.default_rng(0).normal(0, 0.7, 400)[frame.g]
    frame["y"] = frame.y + shift if family == "t" else frame.y * np.exp(shift)
    keywords = {"family": family, "seed": 0, "prior": vb.Normal(0, PRIOR_SD)}
    offset = f"~ 1 + offset(-{CASES[family][2]} * np.log(w))"
    expected = vb.fit("y ~ x + (1 | g)", frame, dispersion=offset, **keywords)
    assert_close(vb.fit("y ~ x + (1 | g)", frame, precision="w", **keywords), expected.mean, expected.sd)


def test_the_command_line_takes_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame, expected = fitted("tweedie")
    frame.to_parquet("a.parquet")
    assert (
        main(["fit", "y ~ x", "a.parquet", "--family", "tweedie", "--precision", "w", "--seed", "0", "--out", "f"]) == 0
    )
    assert_same(vb.load("f"), expected, 0.05, 0.02)


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "cox"])  # which needs a formula
def test_every_family_warns_of_weights_that_are_no_counts(family):
    rng, (kind, links) = np.random.default_rng(0), FAMILIES[family]
    X, weights = np.ones((3000, 1)), rng.uniform(0.5, 3, 3000)
    if kind.leveled or family in ("bernoulli", "binomial", "beta_binomial"):
        X, y = rng.normal(size=X.shape), rng.integers(2, size=len(X))
    else:
        like = "weibull" if family in ("loglogistic", "exponential") else family
        y = simulate(like, next(iter(links)), X[:, 0], [0.0, 1.0, 1.0][: 2 + ("one" in family)], rng)
    trials = np.full(len(y), 2) if family == "beta_binomial" else None
    y = y if trials is None else rng.integers(3, size=len(y))
    cure = "precision" if kind.precision_power else "dispersion=" if family in ("beta", "hurdle_gamma") else ""
    with pytest.warns(vb.DataWarning, match=f"weights are not whole.*{cure}.*sampling weights"):
        vb.fit_arrays(X, y, weights=weights, trials=trials, family=family, seed=0)


def test_rounding_error_is_no_fraction_but_a_tiny_share_is():
    assert count_fractional(np.arange(50) * np.float32(0.1) * 10) == 0
    assert count_fractional(np.array([0, 1e-8, 0.5, 2, 1000.25])) == 3


def test_the_cure_for_sampling_weights_gives_their_sandwich():
    frame = table(2000).assign(w=lambda f: f.n / f.n.mean(), row=lambda f: f.index)
    with pytest.warns(vb.DataWarning, match="sampling_weights"):
        fit = vb.fit("flag ~ x", frame, family="bernoulli", weights="w", seed=0)
    X, w = sm.add_constant(frame.x).to_numpy(), frame.w.to_numpy()
    p = special.expit(X @ fit.mean.to_numpy())
    scores = X.T * w * (frame.flag.to_numpy() - p)
    expected = np.linalg.norm(np.linalg.solve(X.T * w * p * (1 - p) @ X, scores), axis=1)
    np.testing.assert_allclose(fit.robust(frame, cluster="row").sd, expected, rtol=0.01)
    cured = vb.fit("flag ~ x", frame, family="bernoulli", sampling_weights="w", seed=0)
    np.testing.assert_allclose(cured.sd, expected, rtol=0.01)
