"""Ordinal fits whose end levels are rare, against importance sampling of the model as it is documented."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from oracles import derivative
from outcome_oracles import chances
from routing import forced
from scipy import optimize, special, stats

import vbill_dask as vb
from vbill_dask.core.structure import Structure
from vbill_dask.core.units import Units
from vbill_dask.families.table import find_family
from vbill_dask.fitting.anchoring import as_fitted
from vbill_dask.likelihood.building import regression
from vbill_dask.priors.defaults import Priors
from vbill_dask.results.posterior.forms import GaussianPosterior


def counts(low, high=(), total=1_200_000, groups=1, seed=0):
    """Counts of three common levels, by group and x. `low` and `high` have the rows of each further level."""
    rng, cells = np.random.default_rng(seed), []
    for g, effect in enumerate(rng.normal(0, 0.4, groups)):
        for x in (0, 1):
            shares = np.diff([0, *special.expit(np.array([-1.0, 0.8]) - 0.3 * x - effect), 1])
            common = rng.multinomial(total // 2 // groups, shares)
            cells += [(g, x, len(low) + k, n) for k, n in enumerate(common)]
    for y, rows in [*enumerate(low), *enumerate(high, len(low) + 3)]:
        cells += [(rng.integers(groups), rng.integers(2), y, 1) for _ in range(rows)]
    return pd.DataFrame(cells, columns=["g", "x", "y", "n"]).groupby(["g", "x", "y"], as_index=False).sum()


def exact(frame, priors):
    """Return a table of means and sds, with a row for each cut point and effect too, and the log evidence.

    The proposal is a t in the slope, the highest common cut point, the log gaps, and any log variance and levels.
    """
    top, groups, (g, x, y, n) = frame.y.max(), frame.g.max() + 1, frame[["g", "x", "y", "n"]].to_numpy().T
    pivot = frame.y[frame.n > 100].max() - 1

    def unpacked(z):
        cuts = np.cumsum(np.column_stack([0 * z[:, 0], np.exp(z[:, 2 : top + 1])]), axis=1)
        effects = z[:, top + 2 :] + z[:, [1]] if groups > 1 else 0 * z[:, :1]
        cuts += z[:, [1]] - cuts[:, [pivot]]
        return np.column_stack([z[:, 0], cuts[:, 0], z[:, 2 : top + 1 + (groups > 1)]]), cuts, effects

    def log_density(z):
        parameters, cuts, effects = unpacked(z)
        eta, ends = z[:, :1] * x + effects[:, g], np.pad(cuts, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        upper, lower = ends[:, y + 1] - eta, ends[:, y] - eta
        value = (special.log_expit(upper) + special.log_expit(-lower) + np.log(-np.expm1(lower - upper))) @ n
        for own, prior in zip(parameters.T, priors.values(), strict=True):
            value += stats.t.logpdf(own, getattr(prior, "df", np.inf), prior.mean, prior.sd)
        return value + (groups > 1) * stats.norm.logpdf(effects, 0, np.exp(parameters[:, -1:] / 2)).sum(axis=1)

    def gradient(z, step=1e-5):
        return (
            np.subtract(*np.split(log_density(z + step * np.vstack([np.eye(len(z)), -np.eye(len(z))])), 2)) / 2 / step
        )

    start = np.r_[np.zeros(top + 1), np.linspace(-1, 0, groups + 1)[: (groups + 1) * (groups > 1)]]
    mean = optimize.minimize(lambda z: -log_density(z[None])[0], start, jac=lambda z: -gradient(z)).x
    hessian = np.array([gradient(mean + step) - gradient(mean - step) for step in 1e-3 * np.eye(len(mean))]) / 2e-3
    cov = np.linalg.inv(-(hessian + hessian.T) / 2)
    for size in (20_000, 100_000):
        proposal = stats.multivariate_t(mean, cov, df=8, seed=size)
        z = proposal.rvs(size)
        with np.errstate(all="ignore"):
            log_ratios = np.nan_to_num(log_density(z), nan=-np.inf) - proposal.logpdf(z)
        shares = special.softmax(log_ratios)
        mean, cov = shares @ z, np.cov(z.T, aweights=shares)
    assert 1 / (shares @ shares) > 15_000
    parameters, cuts, effects = unpacked(z[shares > 0])
    values, shares = np.hstack([parameters, cuts[:, 1:], effects]), shares[shares > 0]
    names = [*priors, *(f"cut[{k}]" for k in range(2, top + 1)), *range(groups)]
    table = pd.DataFrame({"mean": shares @ values, "sd": np.sqrt(shares @ (values - shares @ values) ** 2)}, names)
    return table, special.logsumexp(log_ratios) - np.log(size)


def fitted(frame, formula="y ~ x", **keywords):
    return vb.fit(formula, frame, **{"family": "cumulative", "weights": "n", "seed": 0} | keywords)


def assert_matches(found, table, sds=0.06, proportion=0.05):
    table = table.loc[found.index]
    np.testing.assert_array_less(np.abs(found["mean"] - table["mean"]) / table["sd"], sds)
    np.testing.assert_array_less(np.abs(found["sd"] / table["sd"] - 1), proportion)


@pytest.mark.parametrize("anchor", [1, 2, 3, 4])
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_the_anchored_density_is_the_reported_one(anchor, link):
    family = replace(find_family("cumulative", link, range(5)), anchor=anchor)
    model = regression(family, ["x", "cut[1]"], "y", Structure(), vb.Options(), 0)
    x, y, point = np.linspace(-1, 1, 10), np.arange(10) % 5, np.array([0.4, 0.2, -0.5, -0.2, -0.9])
    units = Units({"X": np.column_stack([x, -np.ones(10)]), "y": 1.0 * y})
    prior = Priors(dict.fromkeys(model.layout.names, vb.StudentT(4, 0.5, 2))).density(model, None)

    def expansion(z):
        return model.expand(units, z) + prior(z[None]).about(z)

    reported = point - np.eye(5)[1] * np.exp(point[2 : anchor + 1]).sum()
    expected = chances("cumulative", link, 0.4 * x - reported[1], point[2:])
    np.testing.assert_allclose(family.expectation(0.4 * x - point[1], point[2:]), expected)
    found = expansion(point)
    assert found.value == pytest.approx(
        np.log(expected[y, range(10)]).sum() + stats.t.logpdf(reported, 4, 0.5, 2).sum()
    )
    np.testing.assert_allclose(found.gradient, derivative(lambda z: expansion(z).value, point), atol=1e-5)
    np.testing.assert_allclose(found.hessian, derivative(lambda z: expansion(z).gradient, point), atol=1e-5)


@pytest.mark.parametrize(
    ("low", "high", "prior"),
    [
        pytest.param([9], [], None, marks=pytest.mark.slow),
        ([9], [], {"cut[1]": vb.Normal(-10, 0.3)}),
        pytest.param([5], [4], None, marks=pytest.mark.slow),
        pytest.param([3, 6], [], {"cut[1]": vb.StudentT(3, 0, 2.5)}, marks=pytest.mark.slow),
        pytest.param([1], [], None, marks=pytest.mark.slow),
        ([300], [], None),
    ],
)
def test_counts_with_rare_levels(low, high, prior):
    frame = counts(low, high)
    fit = fitted(frame, prior=prior)
    table, evidence = exact(frame, fit.prior)
    assert_matches(fit.summary(), table)
    assert evidence - 0.3 < fit.elbo < evidence + 0.05
    shares = fit.predict(pd.DataFrame({"x": [0]})).to_numpy()[0]
    below = special.expit(table.loc[f"cut[{len(low) + 1}]", "mean"])
    assert shares[: len(low) + 1].sum() == pytest.approx(below, abs=2e-4)


def test_a_ridge_that_proves_straight_stays_a_gaussian(monkeypatch):
    monkeypatch.setattr("vbill_dask.fitting.anchoring.choose_anchor", lambda *_: 3)
    frame = counts([20_000])
    fit = fitted(frame)
    assert isinstance(fit._posterior, GaussianPosterior)
    assert_matches(fit.summary(), exact(frame, fit.prior)[0])
    both = pd.concat([frame, new := counts([20_000], seed=0)])
    assert_matches(fit.update(new).summary(), exact(both, fit.prior)[0])


@pytest.mark.slow
@pytest.mark.parametrize("order", ["shuffled", "sorted"])
def test_a_million_rows(order, tmp_path):
    frame = counts([9])
    rows = frame.loc[frame.index.repeat(frame.n), ["x", "y"]]
    rows = rows.sample(frac=1, random_state=0) if order == "shuffled" else rows.sort_values("y")
    rows.to_parquet(tmp_path / "rows.parquet", index=False, row_group_size=50_000)
    fit = fitted(tmp_path / "rows.parquet", weights=None)
    assert_matches(fit.summary(), exact(frame, fit.prior)[0])


@pytest.mark.slow
@pytest.mark.parametrize("route", ["held", "pooled", "integrated"])
def test_group_terms_and_an_update(route, tmp_path):
    frame, prior = counts([12], total=240_000, groups=8), {"cut[1]": vb.Normal(-9, 0.5)}
    with forced(route):
        fitted(frame, "y ~ x + (1 | g)", prior=prior).save(tmp_path / "fit")
    fit = vb.load(tmp_path / "fit")
    table = exact(frame, fit.prior)[0]
    assert_matches(fit.summary().drop("sd(Intercept|g)"), table, 0.08, 0.08)
    assert_matches(fit.group_effects(), table, 0.1, 0.1)
    if route != "integrated":  # which keeps only a Gaussian of its skewed variance
        updated, table = fit.update(frame), exact(frame.assign(n=2 * frame.n), fit.prior)[0]
        assert_matches(updated.summary().drop("sd(Intercept|g)"), table, 0.15, 0.1)


def test_an_update_works_from_the_same_cut_point(tmp_path):
    frame = counts([40])
    fitted(frame).save(tmp_path / "fit")
    fit = vb.load(tmp_path / "fit")
    assert as_fitted(fit).mean["cut[1]"] == pytest.approx(fit.summary().loc[f"cut[{fit._anchor}]", "mean"])
    assert_matches(fit.update(frame).summary(), exact(frame.assign(n=2 * frame.n), fit.prior)[0], 0.15, 0.05)
