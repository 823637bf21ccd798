import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from oracles import (
    CASES,
    FAMILY_CASES,
    PRIOR_SD,
    assert_close,
    assert_same,
    derivative,
    exact_posterior,
    has_extra,
    log_density,
    log_prior,
    panel_table,
)
from routing import forced
from scipy import sparse, special, stats

import vbill_dask as vb
from vbill_dask.core.structure import Structure
from vbill_dask.core.units import Units
from vbill_dask.data import grouping
from vbill_dask.data.grouping import into_panels
from vbill_dask.families.table import find_family
from vbill_dask.likelihood.building import regression
from vbill_dask.results.posterior.forms import DrawsPosterior

PRIOR, SLOPES = vb.Normal(0, PRIOR_SD), [[0.8, 0.2], [0.2, 0.4]]


def fit(data, formula="y ~ x + (1 | g)", **keywords):
    return vb.fit(formula, data, **{"family": "bernoulli", "prior": PRIOR, "seed": 0} | keywords)


@pytest.fixture(params=["chosen", "integrated"])
def route(request):
    """For data so small that quadrature may not be the route that they choose."""
    with forced(request.param):
        yield request.param


def effect_root(parameters):
    sds = np.exp(parameters[:2] / 2)
    if len(parameters) == 1:
        return sds[None]
    return np.array([[sds[0], 0], [sds[1] * np.tanh(parameters[2]), sds[1] / np.cosh(parameters[2])]])


def grid(size, step):
    """A plain trapezoid rule for a standard normal, the same for every panel."""
    points = np.array(np.meshgrid(*[np.arange(-6, 6.01, step)] * size)).reshape(size, -1)
    points = points[:, np.sum(points**2, axis=0) < 37]
    return points, stats.norm.logpdf(points).sum(axis=0) + size * np.log(step)


def brute_force(frame, family, link, size, point, step=0.1):
    """The log of each panel's integrand on the grid, and the effects there."""
    (points, log_weights), X = grid(size, step), np.column_stack([np.ones(len(frame)), frame.x])
    effects = effect_root(point[2 + has_extra(family) :]) @ points
    eta = (X @ point[:2] + frame.get("o", 0 * frame.x).to_numpy())[:, None] + X[:, :size] @ effects
    y, trials, weights = (frame.get(name, 1 + 0 * frame.x).to_numpy()[:, None] for name in ("y", "trials", "w"))
    by_row = weights * np.maximum(log_density(family, link, y, eta, point[2], trials), -1e4)
    return np.add.reduceat(by_row, np.flatnonzero(np.diff(frame.g, prepend=-1))) + log_weights, effects


def model_and_units(frame, family, link, size, options, as_matrix=np.asarray):
    X = np.column_stack([np.ones(len(frame)), frame.x])
    columns = {"X": as_matrix(X), "Z": X[:, :size], "y": frame.y.to_numpy(float), "group": frame.g.to_numpy()}
    roles = {"offset": "o", "weights": "w"} | ({"trials": "trials"} if family == "binomial" else {})
    columns |= {role: frame[name].to_numpy(float) for role, name in roles.items() if name in frame}
    model = regression(find_family(family, link), ["a", "x"], "y", Structure.panels("g", ["a", "x"][:size]), options, 0)
    return model, into_panels(Units(columns))


@pytest.mark.parametrize(("family", "link"), CASES)
@pytest.mark.parametrize("size", [1, 2])
def test_likelihood_is_brute_forces_and_derivatives_are_numerical_ones(family, link, size):
    frame = panel_table(12, np.arange(12) % 5 + 1, family, link, SLOPES)
    frame = frame.assign(o=np.cos(frame.x) / 4, w=np.arange(len(frame)) % 3 / 2)
    point = np.r_[0.2, 0.4, [0.3] * has_extra(family), [-0.4] if size == 1 else [-0.4, -1.0, 0.3]]
    exact = special.logsumexp(brute_force(frame, family, link, size, point, 0.15)[0], axis=1).sum()
    options = vb.Options(integration_points=31)
    model, units = model_and_units(frame, family, link, size, options)
    found, scale = model.expand(units, point), np.linspace(1, 3, 12)
    assert found.value == pytest.approx(exact, abs=1e-4)
    batch, alone = (
        model.bound(units, scale)(np.array([point, point / 2])),
        model.evaluate(units, np.array([point, point / 2]), scale),
    )
    np.testing.assert_allclose(np.c_[batch.values, batch.gradients], np.c_[alone.values, alone.gradients], atol=1e-8)
    np.testing.assert_allclose(model.scan(units, point, np.eye(len(point))).expansion.hessian, found.hessian, atol=1e-8)
    found = model.expand(units, point, scale)
    np.testing.assert_allclose(
        found.gradient, derivative(lambda p: model.expand(units, p, scale).value, point), atol=2e-4
    )
    np.testing.assert_allclose(
        found.hessian, derivative(lambda p: model.expand(units, p, scale).gradient, point), atol=2e-3
    )
    units = model_and_units(frame, family, link, size, options, sparse.csr_array)[1]
    np.testing.assert_allclose(model.expand(units, point, scale).hessian, found.hessian, atol=1e-6)


@pytest.mark.parametrize("sampler", ["rqmc", "mc"])
def test_importance_sampling_is_close_and_depends_on_the_panel_alone(sampler):
    frame, point = panel_table(400, 5, cov=SLOPES), np.array([0.2, 0.4, -0.4, -1.0, 0.3])
    options = vb.Options(integration="importance", sampler=sampler, integration_points=256)
    model, units = model_and_units(frame, "bernoulli", "logit", 2, options)
    exact = model_and_units(frame, "bernoulli", "logit", 2, vb.Options(integration_points=15))[0].expand(units, point)
    found = model.expand(units, point)
    np.testing.assert_array_less(
        np.abs(found.gradient - exact.gradient) / np.sqrt(-exact.hessian.diagonal()), {"rqmc": 0.2, "mc": 0.5}[sampler]
    )
    halves = [model.expand(units.take(np.arange(i, 400, 2)), point) for i in range(2)]
    np.testing.assert_allclose((halves[0] + halves[1]).gradient, found.gradient, atol=1e-9)


@pytest.mark.parametrize("family", ["bernoulli", pytest.param("poisson", marks=pytest.mark.slow)])
def test_random_slopes_match_a_brute_force_posterior(family, route):
    # Panels share a few designs and outcomes, so brute force need integrate only the distinct ones.
    rng, x = np.random.default_rng(0), np.array([-1.5, -0.5, 0.5, 1.5])
    x, binary = (np.tile(x, 2), True) if family == "bernoulli" else (x[1:] - 0.5, False)
    effects = rng.multivariate_normal([0, 0], np.array(SLOPES) / (1 if binary else 2), 1500)
    eta = -0.3 + 0.3 * x + effects[:, :1] + effects[:, 1:] * x
    y = rng.binomial(1, special.expit(eta)) if binary else rng.poisson(np.exp(eta))
    patterns, counts = np.unique(y @ np.column_stack([x**0, 2 * x]), axis=0, return_counts=True)
    (points, log_weights), X = grid(2, 0.2), np.column_stack([x**0, x])

    def log_posterior(point):
        beta = point[:2, None] + effect_root(point[2:]) @ points
        normalizer = (np.logaddexp(0, X @ beta) if binary else np.exp(X @ beta)).sum(axis=0)
        terms = patterns * [1, 0.5] @ beta - normalizer + log_weights
        top = terms.max(axis=1)
        return counts @ (top + np.log(np.exp(terms - top[:, None]).sum(axis=1))) + log_prior(point)

    mean, sd, evidence = exact_posterior(log_posterior, np.zeros(5), 1024)
    frame = pd.DataFrame({"y": y.ravel(), "x": np.tile(x, 1500), "g": np.arange(1500).repeat(len(x))})
    found = fit(frame, "y ~ x + (1 + x | g)", family=family)
    assert list(found.mean.index[2:]) == ["log_var(Intercept|g)", "log_var(x|g)", "atanh_cor(Intercept,x|g)"]
    assert_close(found, mean, sd, 0.05, 0.03)
    allowed = 0.1 if route == "integrated" else max(0.1, 3 * found.elbo_mcse)  # sampling thousands of effects is noisy
    assert found.elbo == pytest.approx(evidence - special.gammaln(y + 1).sum(), abs=allowed)


def test_gaussian_panels_match_statsmodels():
    frame = panel_table(600, 8, "gaussian", "identity", [[3.0, 0.5], [0.5, 2.0]])
    peer = smf.mixedlm("y ~ x", frame, groups="g", re_formula="~x").fit(reml=False)
    found = fit(frame, "y ~ x + (x | g)", family="gaussian")
    cov, table = peer.cov_re.to_numpy(), found.summary()
    expected = [*peer.fe_params, peer.scale**0.5, *cov.diagonal() ** 0.5, cov[0, 1] / np.prod(cov.diagonal()) ** 0.5]
    table = table.loc[["Intercept", "x", "sigma", "sd(Intercept|g)", "sd(x|g)", "cor(Intercept,x|g)"]]
    np.testing.assert_array_less(np.abs(table["mean"] - expected) / table["sd"], 0.15)
    np.testing.assert_allclose(found.sd[:2], peer.bse_fe, rtol=0.02)


@pytest.mark.slow
def test_four_effects_take_importance_sampling_and_agree_with_the_closed_form(route):
    cov = 2 * (np.eye(4) + 0.5)
    frame, formula = panel_table(200, 12, "gaussian", "identity", cov), "y ~ x + (1 + x + z0 + z1 | g)"
    closed = fit(frame, formula, family="gaussian")
    model = regression(find_family("poisson", None), ["a"], "y", Structure.panels("g", list("abcd")), vb.Options(), 0)
    assert "importance" in str(model.integration)
    options = vb.Options(integration="importance", integration_points=64)
    assert_same(fit(frame, formula, family="gaussian", options=options), closed, 0.15, 0.03)
    table = closed.summary().filter(regex="^cor", axis=0)
    np.testing.assert_array_less(np.abs(table["mean"] - 1 / 3), 3 * table["sd"])


@pytest.fixture(scope="module")
def paper_design():
    """100,000 panels, with their posterior from all of them and 31 nodes."""
    rng, beta = np.random.default_rng(0), np.array([-1.5, 1.5, 0.5, 0.25, 0.3, 0.8, 0.45, 0.85, 0.75, 0.67, 1.5])
    X, groups = np.column_stack([np.ones(500_000), rng.random((500_000, 10))]), np.arange(100_000).repeat(5)
    y = rng.binomial(1, special.expit(X @ beta + rng.normal(0, np.exp(0.205), 100_000)[groups]))
    model = regression(
        find_family("bernoulli", None),
        list("abcdefghijk"),
        "y",
        Structure.panels("g", ["1"]),
        vb.Options(integration_points=31),
        0,
    )
    units, point = into_panels(Units({"X": X, "y": y, "group": groups})), np.append(beta, 0.41)
    for _ in range(3):
        found = model.expand(units, point)
        cov = np.linalg.inv(np.eye(12) / 50 - found.hessian)
        point = point + cov @ (found.gradient - point / 50)
    return X, y, groups, point, np.sqrt(cov.diagonal())


@pytest.mark.slow
@pytest.mark.parametrize("case", ["in order", "shuffled", "importance"])
def test_a_hundred_thousand_panels(paper_design, case):
    X, y, groups, mean, sd = paper_design
    index = np.random.default_rng(1).permutation(len(y)) if case == "shuffled" else np.arange(len(y))
    options = vb.Options(integration="importance" if case == "importance" else "auto")
    X = da.from_array(X[index], (70_001, 11), name=False)
    found = vb.fit_arrays(X, y[index], groups=groups[index], family="bernoulli", prior=PRIOR, seed=0, options=options)
    assert_close(found, mean, sd, *((0.15, 0.03) if case == "importance" else (0.05, 0.02)))
    assert found.mean.index[-1] == "log_var(Intercept|group)"


@pytest.mark.parametrize(("family", "link"), FAMILY_CASES[1:])
def test_every_family_recovers_the_truth(family, link):
    frame = panel_table(1200, 5, family, link, [[0.5]])
    found = fit(frame, family=family, prior=None, trials="trials" if family == "binomial" else None)
    truth = [0.3, 0.5, *[0.5] * has_extra(family), np.log(0.5)]
    np.testing.assert_array_less(np.abs(found.mean - truth), 3.5 * found.sd)


@pytest.fixture(scope="module")
def uneven():
    frame = panel_table(1500, np.r_[1, 2500, np.arange(1498) % 7 + 1], "gaussian", "identity")
    return frame, fit(frame, family="gaussian")


LAYOUTS = {
    "straddling": lambda f: f,
    "together but unsorted": lambda f: f.assign(g=f.g * 7919 % 1500),
    "text": lambda f: f.assign(g="id " + f.g.astype(str)),
    "categories": lambda f: f.assign(g=("id " + f.g.astype(str)).astype("category")),
    "large integers": lambda f: f.assign(g=f.g + 2**62),
    "scattered": lambda f: f.sample(frac=1, random_state=0),
    "scattered text": lambda f: f.assign(g=f.g.astype(str)).sample(frac=1, random_state=0),
    "one stray row": lambda f: f.iloc[np.r_[:5000, 5001 : len(f), 5000]],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_panels_are_found_wherever_their_rows_are(uneven, layout, monkeypatch):
    frame, expected = uneven
    if "scattered" not in layout and "stray" not in layout:
        monkeypatch.setattr(grouping, "shuffled", None)  # these need no shuffle
    found = fit(dd.from_pandas(LAYOUTS[layout](frame).reset_index(drop=True), 9), family="gaussian")
    assert "1,500 of g" in repr(found)
    assert_same(found, expected)


def test_missing_ids_and_values_are_dropped_and_counted(uneven):
    frame, expected = uneven
    gaps = pd.concat([frame[:30].assign(g=np.nan), frame[-20:].assign(x=np.nan)])
    found = fit(
        dd.from_pandas(pd.concat([gaps, frame]).sample(frac=1, random_state=0, ignore_index=True), 5), family="gaussian"
    )
    assert found.diagnostics.rows_dropped == 50
    assert_same(found, expected)


@pytest.mark.slow
def test_very_long_panels_among_short_and_constant_ones(route):
    frame = panel_table(1002, np.r_[100_000, 100_000, np.arange(1000) % 8 + 1])
    assert {0, 1} <= set(frame.groupby("g").y.mean())
    found = fit(frame)
    np.testing.assert_array_less(np.abs(found.mean - [0.3, 0.5, 0]), 3.5 * found.sd)
    assert found.sd["x"] < 0.006


def test_a_variance_of_15_gets_enough_nodes():
    frame = panel_table(1000, 5, cov=[[15.0]])
    assert_same(fit(frame), fit(frame, options=vb.Options(integration_points=101)), 0.04, 0.02)


def test_too_few_nodes_by_choice_warn():
    with pytest.warns(vb.ConvergenceWarning, match="integration_points"):
        fit(panel_table(1000, 5, cov=[[15.0]]), options=vb.Options(integration_points=3))


@pytest.mark.parametrize(("groups", "variance"), [pytest.param(300, 0.0, marks=pytest.mark.slow), (8, 1.0)])
@pytest.mark.parametrize("family", [("bernoulli", "logit"), ("gaussian", "identity")])
def test_little_information_on_the_variance_is_sampled(groups, variance, family, route):
    found = fit(panel_table(groups, 10, *family, [[variance]]), family=family[0], prior=None)
    assert isinstance(found._posterior, DrawsPosterior)
    assert found.diagnostics.refined or route == "chosen"  # which may integrate over the variance instead
    assert np.isfinite(found.summary()).all(axis=None)
    assert abs(found.mean["x"] - 0.5) < 3 * found.sd["x"]


@pytest.fixture(scope="module")
def counts():
    frame = panel_table(300, 6, "poisson", "log", SLOPES)
    return frame, fit(frame, "y ~ x + (1 + x | g)", family="poisson")


def test_group_effects_match_brute_force(counts):
    frame, found = counts
    frame, moments = frame[frame.g < 6].drop(columns="trials"), []
    root = np.linalg.cholesky(found.cov) * 5**0.5
    for draw in found.mean.to_numpy() + np.concatenate([root.T, -root.T]):
        terms, effects = brute_force(frame, "poisson", "log", 2, draw)
        moments.append(special.softmax(terms, axis=1) @ np.vstack([effects, effects**2, effects[0] * effects[1]]).T)
    moments = np.mean(moments, axis=0)
    mean, sd, table = moments[:, :2], np.sqrt(moments[:, 2:4] - moments[:, :2] ** 2), found.group_effects(frame)
    assert list(table.index) == list(np.arange(6).repeat(2))
    assert list(table["effect"][:2]) == ["Intercept", "x"]
    np.testing.assert_allclose(table[["mean", "sd"]].T, [mean.ravel(), sd.ravel()], atol=2e-3)
    np.testing.assert_allclose(table["cor(x)"][::2], (moments[:, 4] - mean.prod(axis=1)) / sd.prod(axis=1), atol=0.01)


@pytest.mark.parametrize("source", ["dask", "csv", "parquet"])
@pytest.mark.parametrize("text", [False, True])
def test_group_effects_are_lazy_for_lazy_input(counts, source, text, tmp_path):
    frame, found = counts
    frame = frame[:120].assign(g=lambda f: "id" + f.g.astype(str) if text else f.g).sample(frac=1, random_state=0)
    lazy = dd.from_pandas(frame.reset_index(drop=True), 3)
    if source != "dask":
        lazy.to_csv(tmp_path / "*.csv") if source == "csv" else lazy.to_parquet(tmp_path)
    result = found.group_effects(lazy if source == "dask" else tmp_path)
    assert isinstance(result, dd.DataFrame)
    pd.testing.assert_frame_equal(
        result.compute().sort_index(kind="stable"), found.group_effects(frame), check_index_type=False
    )


def test_group_effects_after_fit_arrays(route):
    frame = panel_table(200, 5, "gaussian", "identity", [[4.0]])
    X = np.column_stack([np.ones(1000), frame.x])
    found = vb.fit_arrays(X, frame.y, groups=frame.g, family="gaussian", seed=0)
    table = found.group_effects(X, y=frame.y, groups=frame.g)
    shrinkage = 1 / (1 + np.exp(2 * found.mean.iloc[2] - found.mean.iloc[3]) / 5)
    np.testing.assert_allclose(
        table["mean"], shrinkage * (frame.y - X @ found.mean[:2]).groupby(frame.g).mean(), atol=0.01
    )
    lazy = found.group_effects(da.from_array(X, (333, 2)), y=frame.y, groups=frame.g)
    pd.testing.assert_frame_equal(lazy.compute().sort_index(), table)
    with pytest.raises(vb.InputError, match="'y', 'groups'"):
        found.group_effects(X)


def test_derivatives_hold_at_a_correlation_of_1():
    frame, options = panel_table(30, 5, cov=SLOPES), vb.Options(integration_points=15)
    model, units = model_and_units(frame, "bernoulli", "logit", 2, options)
    point = np.array([0.2, 0.4, -0.4, -1.0, 30.0])
    found = model.expand(units, point)
    assert found.value == pytest.approx(
        special.logsumexp(brute_force(frame, "bernoulli", "logit", 2, point)[0], axis=1).sum(), abs=1e-4
    )
    np.testing.assert_allclose(found.hessian, derivative(lambda p: model.expand(units, p).gradient, point), atol=2e-3)


@pytest.mark.parametrize("level", [12, 19])
def test_counts_in_the_millions(level):
    rng, frame = np.random.default_rng(5), panel_table(300, 5)
    effects = rng.normal(0, 1.5, 300)
    found = fit(
        frame.assign(y=rng.poisson(np.exp(level + frame.x / 2 + effects[frame.g]))), family="poisson", prior=None
    )
    assert found.mean["Intercept"] == pytest.approx(level + effects.mean(), abs=0.002)
    np.testing.assert_allclose(found.sd.iloc[[0, 2]], [effects.std() / 300**0.5, (2 / 300) ** 0.5], rtol=0.02)


def test_a_random_slope_on_the_year_warns_and_finds_the_slopes_variance(route):
    frame = panel_table(200, 8, "gaussian", "identity", np.diag([3.0, 1.5]))
    expected = fit(frame, "y ~ x + (x | g)", family="gaussian", prior=None)
    with pytest.warns((vb.DataWarning, vb.ConvergenceWarning)) as caught:
        found = fit(frame.assign(x=frame.x + 2010), "y ~ x + (x | g)", family="gaussian", prior=None)
    assert any("'x' is 0" in str(each.message) for each in caught)
    assert found.mean["log_var(x|g)"] == pytest.approx(expected.mean["log_var(x|g)"], abs=0.05)
