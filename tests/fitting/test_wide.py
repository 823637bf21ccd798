"""Models whose factors give them too many columns for a dense matrix."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats
from scipy.sparse.linalg import splu

import vbill_dask as vb
from vbill_dask.core.moments import Moments
from vbill_dask.likelihood import conditioning
from vbill_dask.priors import wide

LEVELS = 5100


def simulated(levels=LEVELS, rows=4, seed=0):
    rng, g = np.random.default_rng(seed), np.arange(levels).repeat(rows)
    x, h = rng.normal(size=len(g)), rng.integers(20, size=len(g))
    eta = 1 + 0.5 * x + np.random.default_rng(1).normal(0, 0.5, levels)[g]
    return pd.DataFrame({"y": eta + rng.normal(size=len(g)), "x": x, "g": g, "h": h, "eta": eta})


def indicators(codes):
    return sparse.csc_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def design(frame):
    """The columns of y ~ x + C(g)."""
    return sparse.hstack([np.column_stack([np.ones(len(frame)), frame.x]), indicators(frame.g)[:, 1:]], "csc")


def closed_form(fit, frame, contrasts, group=None):
    """Return the means and sds of contrasts of the coefficients and of the log scales, and every coefficient's mean.

    Given the scales the posterior is Gaussian, and they are integrated on a grid.
    """
    X, y = design(frame), frame.y.to_numpy()
    priors, levels = list(fit.prior.values()), 0 if group is None else frame[group].nunique()
    mean, sd = np.array([(each.mean, each.sd) for each in priors[: X.shape[1]]]).T
    X = X if group is None else sparse.hstack([X, indicators(frame[group])], "csc")
    mean, contrasts = np.r_[mean, np.zeros(levels)], np.pad(contrasts, ((0, 0), (0, levels)))
    scales = fit.summary().iloc[len(sd) : len(priors)]
    axes = [center + spread * np.linspace(-4.8, 4.8, 9) for center, spread in scales[["mean", "sd"]].to_numpy()]
    heights, firsts, seconds, means = [], [], [], []
    for point in np.reshape(np.meshgrid(*axes), (len(axes), -1)).T:
        prior, noise = np.r_[sd**-2, np.full(levels, np.exp(-point[-1]))], np.exp(-2 * point[0])
        factor = splu(sparse.csc_array(noise * X.T @ X + sparse.diags_array(prior)), diag_pivot_thresh=0)
        center = factor.solve(noise * X.T @ y + prior * mean)
        squares = noise * np.sum((y - X @ center) ** 2) + prior @ (center - mean) ** 2
        logs = len(y) * np.log(noise) + np.log(prior).sum() - np.log(np.abs(factor.U.diagonal())).sum()
        own = (
            stats.norm.logpdf(value, each.mean, each.sd) for value, each in zip(point, priors[len(sd) :], strict=True)
        )
        heights.append((logs - squares) / 2 + sum(own))
        firsts.append(np.r_[contrasts @ center, point])
        seconds.append(firsts[-1] ** 2 + np.r_[np.diag(contrasts @ factor.solve(contrasts.T)), 0 * point])
        means.append(center[: len(sd)])
    shares = special.softmax(heights)
    return shares @ firsts, np.sqrt(shares @ seconds - (shares @ firsts) ** 2), shares @ means


def assert_exact(fit, frame, group=None):
    width = frame.g.nunique() + 1
    chosen = np.r_[:12, width - 4 : width]
    mean, sd, every = closed_form(fit, frame, sparse.eye_array(width, format="csr")[chosen].toarray(), group)
    table = fit.summary().iloc[np.r_[chosen, width : len(fit.mean)]]
    np.testing.assert_array_less(np.abs(table["mean"] - mean) / sd, 0.03)
    levels = table.index.str.startswith("C(g)")  # whose draws are stratified; the others' sds have the draws' noise
    np.testing.assert_allclose(table["sd"][levels], sd[levels], rtol=0.02)
    np.testing.assert_allclose(table["sd"], sd, rtol=3.5 / np.sqrt(2 * len(fit._posterior.pooled)))
    np.testing.assert_array_less(np.abs(fit.mean[:width] - every) / fit.sd[:width], 0.02)


@pytest.fixture(scope="module")
def gaussian():
    frame = simulated()
    return frame, vb.fit("y ~ x + C(g)", frame, family="gaussian", seed=0)


def test_a_gaussian_response_matches_the_closed_form(gaussian):
    assert_exact(gaussian[1], gaussian[0])


def test_predictions_match_it_too(gaussian):
    frame, fit = gaussian
    rows = frame[::2000]
    mean, sd = (each[:-1] for each in closed_form(fit, frame, design(frame).tocsr()[::2000].toarray())[:2])
    expected = np.column_stack([mean, mean - 1.96 * sd, mean + 1.96 * sd])
    np.testing.assert_array_less(np.abs(fit.predict(rows) - expected).to_numpy() / sd[:, None], 0.2)


@pytest.mark.slow
def test_a_saved_fit_is_the_same_and_can_be_updated(gaussian, tmp_path):
    (frame, fit), new = gaussian, simulated(rows=1, seed=2)
    fit.save(tmp_path / "fit")
    loaded = vb.load(tmp_path / "fit")
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(loaded.predict(new[:50]), fit.predict(new[:50]))
    assert_exact(loaded.update(new), pd.concat([frame, new]))


def test_the_sandwich_is_refused(gaussian):
    with pytest.raises(vb.InputError, match="up to 5,000 parameters"):
        gaussian[1].robust(gaussian[0])


@pytest.mark.slow
def test_with_a_group_term():
    frame = simulated()
    frame["y"] += np.random.default_rng(3).normal(0, 0.5, 20)[frame.h]
    assert_exact(vb.fit("y ~ x + C(g) + (1 | h)", frame, family="gaussian", seed=0), frame, "h")


@pytest.mark.slow
def test_twenty_thousand_levels_need_no_square_matrix():
    frame = simulated(20_000, 3)
    tracemalloc.start()
    try:
        fit = vb.fit("y ~ x + C(g)", frame, family="gaussian", seed=0)
        fit.summary(), fit.predict(frame[:100])
        assert tracemalloc.get_traced_memory()[1] < 8 * 20_000**2 / 2
    finally:
        tracemalloc.stop()
    assert_exact(fit, frame)


@pytest.mark.slow
def test_counts_match_each_levels_own_integral():
    """With no other column, each level's posterior is one-dimensional. Some have so few events that it is skewed."""
    frame = simulated(rows=2)
    frame["y"] = np.random.default_rng(4).poisson(np.exp(frame.eta - 0.5 * frame.x + 1))
    grid, totals, options = np.linspace(-4, 6, 1001), frame.groupby("g").y.sum().to_numpy(), vb.Options(tolerance=0.04)
    with pytest.warns(vb.DataWarning, match=rf"separation: 'C\(g\)\[{np.flatnonzero(totals == 0).item()}\]' can"):
        fit = vb.fit("y ~ 0 + C(g)", frame, family="poisson", prior=vb.Normal(2, 1), seed=0, options=options)
    shares = special.softmax(totals[:, None] * grid - 2 * np.exp(grid) - (grid - 2) ** 2 / 2, axis=1)
    mean, table = shares @ grid, fit.summary()
    sd, lower = np.sqrt(shares @ grid**2 - mean**2), [np.interp(0.025, np.cumsum(own), grid + 0.005) for own in shares]
    np.testing.assert_array_less(np.abs(table["mean"] - mean) / sd, 0.08)
    np.testing.assert_allclose(table["sd"], sd, rtol=0.08)
    assert abs(np.mean((table["lower"] - lower) / sd)) < 0.03


@pytest.mark.slow
def test_a_column_that_the_factor_reproduces_is_named():
    frame = simulated().assign(z=lambda frame: np.cos(frame.g))
    with pytest.warns(vb.DataWarning, match="collinear or constant.*'z'"):
        vb.fit("y ~ x + z + C(g)", frame, family="gaussian", seed=0)


@pytest.mark.slow
def test_a_column_far_from_zero_keeps_its_slope(gaussian, tmp_path):
    frame, expected = gaussian
    vb.fit("y ~ x + C(g)", frame.assign(x=frame.x + 1e8), family="gaussian", seed=0).save(tmp_path / "fit")
    fit = vb.load(tmp_path / "fit")
    assert fit.mean["x"] == pytest.approx(expected.mean["x"], abs=0.05 * expected.sd["x"])
    assert fit.sd["x"] == pytest.approx(expected.sd["x"], rel=0.05)


@pytest.mark.parametrize("shift", [0, 1e7])
def test_sparse_inflation_is_the_dense_one(shift):
    frame = simulated(60)
    X = sparse.csr_array(
        sparse.hstack([design(frame.assign(x=frame.x + shift)), frame[["eta"]] + frame[["y"]].values / 50])
    )
    moments, basis, gram = Moments.of(X), None, X.T @ X
    while (better := conditioning.improved(basis, sparse.csr_array(gram), moments)) is not None:
        basis, gram = better, (X @ better).T @ (X @ better)
    expected = conditioning.inflation(basis, gram.toarray(), moments)
    assert expected.max() > 10
    np.testing.assert_allclose(wide.inflation(basis, gram, moments), expected, rtol=1e-3)
    assert not wide.aliased(basis, gram).any()


@pytest.mark.parametrize(
    ("terms", "keywords", "message"),
    [
        ("C(g):C(h)", {}, "limit of 50,000 parameters"),
        ("C(g, contr.sum)", {}, "limit of 5,000 parameters.*treatment coding"),
        ("x", {"dispersion": "~ C(g)"}, "limit of 5,000 parameters.*main formula"),
        ("C(g)", {"options": vb.Options(covariance="factor")}, "default `covariance`"),
        pytest.param("C(g) + C(k)", {}, "cross so much", marks=pytest.mark.slow),
    ],
)
def test_what_cannot_be_sparse_is_refused(terms, keywords, message):
    frame = simulated(rows=20)
    frame["k"] = np.random.default_rng(0).permutation(frame.g)
    with pytest.raises(vb.InputError, match=message):
        vb.fit(f"y ~ {terms}", frame, family="gaussian", **keywords)
