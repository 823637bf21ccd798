"""Censored densities against SciPy's distributions, and their derivatives against differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, special, stats

from vbill_dask.core.censoring import Baseline, Censoring
from vbill_dask.core.units import Units
from vbill_dask.data.formulas.events import _Times
from vbill_dask.data.formulas.surv import encoded
from vbill_dask.families.base import pairs
from vbill_dask.families.table import find_family
from vbill_dask.likelihood.hazards import Hazards

FROZEN = {
    "weibull": lambda eta, s: stats.weibull_min(np.exp(-s), scale=np.exp(eta)),
    "loglogistic": lambda eta, s: stats.fisk(np.exp(-s), scale=np.exp(eta)),
    "lognormal": lambda eta, s: stats.lognorm(np.exp(s), scale=np.exp(eta)),
    "exponential": lambda eta: stats.expon(scale=np.exp(eta)),
    "gaussian": lambda eta, s: stats.norm(eta, np.exp(s)),
    "t": lambda eta, s, df: stats.t(np.exp(df), eta, np.exp(s)),
}
KINDS = ["right", "left", "interval2", "counting"]
BASELINE = Baseline((0.2, 0.5, 1.0, 1.6, 3.0), 0.7, 0.0, 1.0)


def whole(family, y, beside, etas):
    found = family.kernel(y, beside, etas[0], etas[1:]) + family.normalizer(y, beside, etas[1:])
    return found.map(lambda values: np.broadcast_to(values, etas[0].shape))


def assert_derivatives(family, y, beside, etas, step=1e-5):
    found = whole(family, y, beside, etas)
    moved = [
        [whole(family, y, beside, [each + sign * step * (j == k) for j, each in enumerate(etas)]) for sign in (1, -1)]
        for k in range(len(etas))
    ]
    for k, (up, down) in enumerate(moved):
        np.testing.assert_allclose(found.slopes[k], (up.value - down.value) / (2 * step), rtol=1e-4, atol=1e-5)
    for (j, k), curvature in zip(pairs(len(etas)), found.curvatures, strict=True):
        expected = (moved[j][1].slopes[k] - moved[j][0].slopes[k]) / (2 * step)
        np.testing.assert_allclose(curvature, expected, rtol=1e-3, atol=1e-4)


def censored_rows(kind, rng, rows=60):
    low, event = rng.uniform(0.05, 2.5, rows), 1.0 * (rng.random(rows) < 0.5)
    high = low + rng.uniform(0.01, 2, rows)
    if kind == "interval2":
        form = np.arange(rows) % 4
        return np.column_stack([np.where(form == 0, -np.inf, low), np.choose(form, [high, low, high, np.inf + low])])
    return np.column_stack([low * (np.arange(rows) % 3 > 0), high, event] if kind == "counting" else [low, event])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", FROZEN)
@pytest.mark.parametrize("varied", [False, True])
def test_a_censored_density_and_its_derivatives(name, kind, varied):
    rng, known = np.random.default_rng(0), Censoring(kind, name not in ("gaussian", "t"))
    family, values = find_family(name, None, censoring=known), censored_rows(kind, rng)
    etas = [rng.normal(0.3, 0.5, (2, 60))]
    etas += [rng.normal(center, 0.2, (2, 60 if varied else 1)) for center in (-0.2, 1.5)[: len(family.others)]]
    y, beside = encoded(values, known, "")
    frozen, (first, second) = FROZEN[name](*etas), values.T[:2]
    if kind == "interval2":
        expected = np.where(
            first == second, frozen.logpdf(first), np.log(frozen.sf(first) - frozen.sf(second) + 1e-300)
        )
    elif kind == "counting":
        expected = np.where(values[:, 2], frozen.logpdf(second), frozen.logsf(second)) - (first > 0) * frozen.logsf(
            first
        )
    else:
        expected = np.where(second, frozen.logpdf(first), (frozen.logsf if kind == "right" else frozen.logcdf)(first))
    np.testing.assert_allclose(whole(family, y, beside, etas).value, expected, rtol=1e-7, atol=1e-9)
    assert_derivatives(family, y, beside, etas)


@pytest.mark.parametrize("side", [-1, 1])
def test_an_interval_far_in_a_tail_keeps_its_digits(side):
    known = Censoring("interval2", False)
    ends = np.sort(side * np.array([[60.0, 60.01]]))
    found = whole(find_family("gaussian", None, censoring=known), *encoded(ends, known, ""), [np.zeros(1)] * 2)
    scaled = integrate.quad(lambda x: np.exp((60**2 - x**2) / 2), 60, 60.01)[0]
    np.testing.assert_allclose(found.value, np.log(scaled) + stats.norm.logpdf(60), rtol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", FROZEN)
def test_wild_predictors_give_finite_derivatives(name, kind):
    rng, known = np.random.default_rng(1), Censoring(kind, name not in ("gaussian", "t"))
    family = find_family(name, None, censoring=known)
    etas = [rng.normal(0, sd, (50, 60)) for sd in (100, 4, 4)[: 1 + len(family.others)]]
    with np.errstate(all="ignore"):
        found = whole(family, *encoded(censored_rows(kind, rng), known, ""), etas)
    assert all(np.isfinite(each).all() for each in found)


@pytest.mark.parametrize("kind", ["right", "counting"])
@pytest.mark.parametrize(("linear", "count"), [(False, 1), (False, 4), (False, 5), (True, 4), (True, 5)])
def test_the_cox_density_is_that_of_its_hazard(kind, linear, count):
    knots = BASELINE.knots[:count]
    rng, known = np.random.default_rng(2), Censoring(kind, True, baseline=replace(BASELINE, knots=knots, linear=linear))
    family, values = find_family("cox", None, censoring=known), censored_rows(kind, rng, 12)
    etas = [rng.normal(0, 0.5, 12), *rng.normal(0, 0.5, (count - 1, 1))]
    heights = np.exp(np.insert(np.ravel(etas[1:]), count // 2, 0)) * knots[count // 2] ** 0.3

    def hazard(t):
        if not linear:
            return t**-0.3 * heights[np.searchsorted(knots[:-1], t)]
        return t**-0.3 * np.interp(t**0.7, np.power(knots, 0.7), heights)

    starts = values[:, 0] * (kind == "counting")
    y, beside = encoded(values, known, "")
    areas = [integrate.quad(hazard, *ends, points=knots)[0] for ends in zip(starts, y, strict=True)]
    expected = values[:, -1] * (etas[0] + np.log(hazard(y))) - np.exp(etas[0]) * areas
    np.testing.assert_allclose(whole(family, y, beside, etas).value, expected, rtol=1e-6)
    assert_derivatives(family, y, beside, etas)
    uniforms = np.linspace(0.01, 0.999, 12)
    drawn = family.draw(uniforms[None], etas[0], None, etas[1:])
    np.testing.assert_allclose(family.survival(drawn, etas[0], etas[1:]), 1 - uniforms, rtol=1e-8)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("log_precision", [-1.0, 2.0, 8.0])
def test_the_beta_binomial(link, log_precision):
    rng, family = np.random.default_rng(3), find_family("beta_binomial", link)
    trials = rng.integers(0, 40, 50).astype(float)
    y, etas = 1.0 * rng.integers(0, trials + 1), [rng.normal(-0.5, 0.5, 50), np.array([log_precision])]
    mean, precision = family.link.mean(etas[0]), np.exp(log_precision)
    frozen = stats.betabinom(trials.astype(int), mean * precision, (1 - mean) * precision)
    np.testing.assert_allclose(whole(family, y, trials, etas).value, frozen.logpmf(y), rtol=1e-7, atol=1e-9)
    variance = trials * family.variance(etas[0], etas[1:]) * family.design_effect(trials, etas[1:])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(variance, frozen.var())
    assert_derivatives(family, y, trials, etas, 1e-4)


def test_a_beta_binomial_with_a_huge_precision_is_binomial():
    y, trials, eta = np.array([0.0, 3, 10]), np.full(3, 10.0), np.array([-1.0, 0, 1])
    found = whole(find_family("beta_binomial", None), y, trials, [eta, np.array([40.0])])
    np.testing.assert_allclose(found.value, stats.binom.logpmf(y, 10, special.expit(eta)), rtol=1e-10)


def test_the_counts_of_event_times_do_not_depend_on_the_chunks():
    times = np.random.default_rng(4).lognormal(size=30_000)
    parts = [_Times.of(each, np.ones(len(each))) for each in np.split(times, [10, 3000, 20_000])]
    one, other = _Times.of(times, np.ones(len(times))), (parts[3] + parts[0]) + (parts[2] + parts[1])
    np.testing.assert_array_equal([one.values, one.weights], [other.values, other.weights])
    np.testing.assert_allclose(one.quantiles([0.1, 0.5, 0.9]), np.quantile(times, [0.1, 0.5, 0.9]), rtol=0.005)


@pytest.mark.parametrize(("strata", "count"), [(1, 5), (3, 4), (10, 5)])
def test_the_cox_density_at_many_draws_is_the_sum_of_its_rows(strata, count):
    rng, known = (
        np.random.default_rng(5),
        Censoring("counting", True, baseline=replace(BASELINE, knots=BASELINE.knots[:count], linear=True)),
    )
    family, (y, beside) = find_family("cox", None, censoring=known), encoded(censored_rows("counting", rng), known, "")
    columns = np.column_stack([np.ones(60), np.eye(strata)[np.arange(60) % strata, 1:]])
    designs = dict.fromkeys(family.others, list("abcdefghij")[:strata]) if strata > 1 else {}
    rows = {"X": rng.normal(size=(60, 2)), "y": y, "censoring": beside, "weights": rng.random(60), "offset": y / 9}
    units, scale = Units(rows | {f"X:{name}": columns for name in designs}), rng.random(60)
    model, draws = Hazards(family, ["x", "z"], "y", designs), rng.normal(0, 0.5, (3, 2 + (count - 1) * strata))
    found, expected = model.bound(units, scale)(draws), model.evaluate(units, draws, scale)
    np.testing.assert_allclose(np.c_[found.values, found.gradients], np.c_[expected.values, expected.gradients])
