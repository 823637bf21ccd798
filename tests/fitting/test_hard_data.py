import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracles import PRIOR_SD, assert_close, exact_posterior, log_prior, logistic_data, table
from scipy import special

import vbill_dask as vb

# NIST's certified estimates and standard errors, for the data that statsmodels ships.
LONGLEY = np.array(
    [
        (-3482258.63459582, 890420.383607373),
        (15.0618722713733, 84.9149257747669),
        (-0.358191792925910e-01, 0.334910077722432e-01),
        (-2.02022980381683, 0.488399681651699),
        (-1.03322686717359, 0.214274163161675),
        (-0.511041056535807e-01, 0.226073200069370),
        (1829.15146461355, 455.478499142212),
    ]
)


def test_longley():
    data = sm.datasets.longley.load_pandas().data
    fit = vb.fit("TOTEMP ~ .", data, family="gaussian", prior=vb.Normal(0, 1e12), seed=0)
    np.testing.assert_array_less(np.abs(fit.mean[:7] - LONGLEY[:, 0]) / LONGLEY[:, 1], 0.1)


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e7, 1e9), (60, 1.7e9), (1e12, 1.7e18)])
def test_units_change_no_conclusion(family, unit, origin):
    frame = table(3000)
    frame["y"] = frame.y > 1 if family == "bernoulli" else frame.y
    plain, moved = (
        vb.fit("y ~ x + town", frame.assign(x=x), family=family, seed=0) for x in (frame.x, unit * frame.x + origin)
    )
    scale = np.where(plain.mean.index == "x", unit, 1)
    np.testing.assert_array_less((np.abs(moved.mean * scale - plain.mean) / plain.sd)[1:], 0.03)
    np.testing.assert_allclose((moved.sd * scale)[1:], plain.sd[1:], rtol=0.01)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_responses_units_change_no_conclusion(unit):
    frame = table()
    plain, moved = (vb.fit("y ~ x", frame.assign(y=y), family="gaussian", seed=0) for y in (frame.y, unit * frame.y))
    np.testing.assert_allclose(moved.mean[:2] / unit, plain.mean[:2], atol=0.02 * plain.sd.min())


def test_dates_count_in_seconds():
    frame = table().assign(when=lambda f: pd.Timestamp("2024-03-01") + pd.to_timedelta(f.x, "D"))
    dated, plain = (vb.fit(f"y ~ {name}", frame, family="gaussian", seed=0) for name in ("when", "x"))
    assert dated.mean["when"] * 86_400 == pytest.approx(plain.mean["x"], abs=0.02 * plain.sd["x"])


@pytest.mark.parametrize("rows", [500, 300_000])
@pytest.mark.parametrize(
    ("term", "named"),
    [("I(2 * x - n)", r"'x', 'n', 'I\(2"), ("I(0 * x + 3)", "'Intercept', 'I"), ("I(0 * x)", "always 0")],
)
def test_collinear_and_constant_columns_warn_and_predict_as_without_them(rows, term, named):
    frame = table(rows)
    with pytest.warns(vb.DataWarning, match=named):
        fit = vb.fit(f"I(y > 1) ~ x + n + {term}", frame, family="bernoulli", seed=0)
    expected = vb.fit("I(y > 1) ~ x + n", frame, family="bernoulli", seed=0).predict(frame[:20])
    assert np.isfinite(fit.summary()).all(axis=None)
    assert (fit.predict(frame[:20]) - expected).abs().max(axis=None) < 0.02 * (expected.upper - expected.lower).max()


@pytest.mark.parametrize("rows", [200, 200_000])
@pytest.mark.parametrize(
    ("response", "family", "named"),
    [
        ("I(x > 2)", "bernoulli", "'x'"),
        ("I(flag | (town == 'Bern'))", "bernoulli", "Bern"),
        ("I(n * (town != 'Bern'))", "poisson", "Bern"),
    ],
)
@pytest.mark.filterwarnings("ignore::vbill_dask.ConvergenceWarning")
def test_separation_is_finite_and_names_the_terms(rows, response, family, named):
    with pytest.warns(vb.DataWarning, match=f"separation.*{named}"):
        fit = vb.fit(f"{response} ~ x + town", table(rows), family=family, seed=0)
    assert np.isfinite(fit.summary()).all(axis=None)


def test_events_at_one_in_100_000():
    rng, levels = np.random.default_rng(0), np.linspace(-2, 2, 21)
    codes = rng.integers(21, size=4_000_000)
    y = rng.random(len(codes)) < special.expit(-11.7 + 0.5 * levels[codes])
    rows, events = np.bincount(codes), np.bincount(codes, y)

    def log_posterior(point):
        eta = point[0] + point[1] * levels
        return events @ eta - rows @ np.logaddexp(0, eta) + log_prior(point)

    X = np.column_stack([np.ones(len(y)), levels[codes]])
    fit = vb.fit_arrays(X, y, family="bernoulli", prior=vb.Normal(0, PRIOR_SD), seed=0)
    assert_close(fit, *exact_posterior(log_posterior, np.array([-11.0, 0]))[:2], 0.05, 0.03)


@pytest.mark.slow
def test_two_thousand_parameters():
    rng, codes = np.random.default_rng(0), np.arange(60_000) % 2000
    frame = pd.DataFrame({"level": codes, "y": rng.poisson(np.exp(rng.normal(3, 0.3, 2000))[codes])})
    fit = vb.fit("y ~ 0 + C(level)", frame, family="poisson", prior=vb.Normal(0, 100), seed=0)
    totals = frame.groupby("level").y.sum()  # with a flat prior, each rate is gamma
    assert_close(fit, special.digamma(totals) - np.log(30), np.sqrt(special.polygamma(1, totals)))


def test_an_id_used_as_a_factor_is_refused():
    frame = pd.DataFrame({"id": [f"p{i}" for i in range(200_000)], "y": 1})
    with pytest.raises(vb.InputError, match=r"limit of 50,000.*\(1 \| id\)"):
        vb.fit("y ~ id", frame, family="poisson")
    with pytest.raises(vb.InputError, match="limit of 5,000"):
        vb.fit_arrays(*logistic_data(3, 5001), family="bernoulli")
