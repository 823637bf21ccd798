"""Powers and products of columns that are far from 0, against least squares in a centred basis."""

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import Legendre, Polynomial
from oracles import table

import vbill_dask as vb


def curve(low, high, degree, rows, noise):
    rng = np.random.default_rng(0)
    x = rng.uniform(low, high, rows)
    shape = Legendre([1, *rng.normal(0, 0.2, degree - 1), 0.5], [low, high])
    return pd.DataFrame({"x": x, "y": shape(x) + rng.normal(0, noise, rows)})


@pytest.mark.parametrize(
    ("low", "high", "degree", "rows", "noise"),
    [
        (-9, -3, 10, 400, 0.003),  # as in NIST's Filip
        (-9, -3, 10, 200_000, 1),
        (1990, 2020, 2, 300, 3),
        (1990, 2020, 5, 500, 0.1),
        (2015, 2020, 3, 500, 1),
        (1.7e9, 1.7e9 + 86_400, 2, 500, 0.1),
    ],
)
def test_the_default_prior_gives_least_squares(low, high, degree, rows, noise):
    frame = curve(low, high, degree, rows, noise)
    expected = Polynomial.fit(frame.x, frame.y, degree)
    fit = vb.fit(f"y ~ poly(x, {degree}, raw=True)", frame, family="gaussian", seed=0)
    assert np.max(np.abs(fit.mean[:-1] - expected.convert().coef) / fit.sd[:-1]) < 0.03
    np.testing.assert_allclose(fit.predict(frame[:50])["mean"], expected(frame.x[:50]), atol=0.02 * noise)


def test_so_it_does_for_arrays_and_a_true_alias_among_the_powers_is_still_named():
    frame = curve(-9, -3, 10, 400, 0.003)
    X, expected = np.vander(frame.x, 11, True), Polynomial.fit(frame.x, frame.y, 10).convert().coef
    np.testing.assert_allclose(vb.fit_arrays(X, frame.y, family="gaussian", seed=0).mean[:-1], expected, rtol=1e-3)
    with pytest.warns(vb.DataWarning, match="collinear"):
        vb.fit_arrays(np.c_[X, (frame.x - 1) ** 10], frame.y, family="gaussian", seed=0)


@pytest.mark.parametrize(("other", "origins"), [("n", (1e7, 100)), ("n", (5e6, 5e5)), ("flag", (1e8, 0))])
def test_a_products_coefficient_does_not_depend_on_the_origins(other, origins):
    frame = table().assign(z=lambda f: 1.0 * f[other], y=lambda f: f.y + f.x * f.z)
    expected = np.linalg.lstsq(np.c_[np.ones(len(frame)), frame.x, frame.z, frame.x * frame.z], frame.y)[0][-1]
    fit = vb.fit("y ~ x * z", frame.assign(x=frame.x + origins[0], z=frame.z + origins[1]), family="gaussian", seed=0)
    assert fit.mean["x:z"] == pytest.approx(expected, abs=0.03 * fit.sd["x:z"])


@pytest.mark.parametrize(("family", "keyword"), [("gaussian", "dispersion"), ("hurdle_gamma", "zero")])
def test_powers_of_a_year_in_a_further_formula(family, keyword):
    rng, u = np.random.default_rng(0), np.linspace(-1, 1, 3000)
    frame = pd.DataFrame(
        {"u": u, "year": 2005 + 15 * u, "y": rng.gamma(2, size=3000) * (rng.random(3000) > u**4 / 2 + 0.2)}
    )
    centred, raw = (
        vb.fit("y ~ 1", frame, family=family, seed=0, **{keyword: f"~ {x} + I({x}**2) + I({x}**3)"})
        for x in ("u", "year")
    )
    assert raw.mean.iloc[4] * 15**3 == pytest.approx(centred.mean.iloc[4], abs=0.03 * centred.sd.iloc[4])
    assert raw.sd.iloc[4] * 15**3 == pytest.approx(centred.sd.iloc[4], rel=0.01)


@pytest.mark.parametrize("stored", [np.float32, lambda total: total.round(8), lambda total: total.round(12)])
def test_a_rounded_total_is_still_collinear_with_its_parts(stored):
    frame = table().assign(x=lambda f: f.x / 3, year=lambda f: 2000 + f.index % 20, total=lambda f: stored(f.x + f.n))
    with pytest.warns(vb.DataWarning, match="collinear.*'x', 'n', 'total'"):
        assert vb.fit("y ~ year + x + n + total", frame, family="gaussian", seed=0).sd["total"] < 10
