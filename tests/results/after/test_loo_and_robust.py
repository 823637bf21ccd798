"""Cross-validation and the sandwich, against closed forms, ArviZ and statsmodels."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from oracles import panel_table, table
from scipy import special, stats

import vbill_dask as vb
from vbill_dask.results.validation import cluster_sums

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:arviz")


def linear_loo(formula, frame):
    """Under flat priors, each row's prediction from the others is a t."""
    peer = smf.ols(formula, frame).fit()
    own = peer.get_influence()
    scale = np.sqrt(own.sigma2_not_obsi if len(frame) < 1000 else peer.scale) / np.sqrt(1 - own.hat_matrix_diag)
    return stats.t(peer.df_resid - 1, scale=scale).logpdf(own.resid_press)


@pytest.mark.parametrize("rows", [150, 800, 50_000])
def test_loo_is_a_linear_models_closed_form(rows):
    frame, formulas = table(rows), {"small": "y ~ x", "large": "y ~ x + n + town"}
    fits = {name: vb.fit(formula, frame, family="gaussian", seed=0) for name, formula in formulas.items()}
    small, large = (linear_loo(formula, frame) for formula in formulas.values())
    found, slack = fits["large"].loo(frame), 0.1 if rows < 1000 else 1.1  # the reference then holds σ fixed
    assert (list(found.index), found.name) == (["elpd", "se", "p"], "leave-one-row-out")
    assert found["elpd"] == pytest.approx(large.sum(), abs=slack)
    assert found["se"] == pytest.approx(large.std(ddof=1) * np.sqrt(rows), rel=0.01)
    assert found["p"] == pytest.approx(6, abs=1)
    ranked = vb.compare(fits, data=dd.from_pandas(frame, 3))
    assert list(ranked.index) == ["large", "small"]
    assert ranked.loc["small", "difference"] == pytest.approx((small - large).sum(), abs=0.15)
    assert ranked.loc["small", "difference_se"] == pytest.approx((small - large).std(ddof=1) * np.sqrt(rows), rel=0.01)


@pytest.mark.parametrize(
    ("formula", "family", "unit"),
    [
        ("n ~ x + town", "poisson", "row"),
        pytest.param("n ~ x + town", "cumulative", "row", marks=pytest.mark.slow),
        pytest.param("y ~ s(x) + (1 | town)", "gaussian", "row", marks=pytest.mark.slow),
        pytest.param("flag ~ x + (1 | g)", "bernoulli", "group", marks=pytest.mark.slow),
    ],
)
def test_loo_is_arvizs(formula, family, unit):
    import arviz

    frame = table(900).assign(g=lambda f: (f.index // 3) * 2 + f.flag * (f.n > 3))
    fit = vb.fit(formula, frame, family=family, seed=0)
    exported, ours = fit.to_arviz(data=frame, seed=0), fit.loo(frame)
    theirs = arviz.loo(exported)
    assert ours.name.startswith(f"leave-one-{unit}-out")
    assert ours["elpd"] == pytest.approx(theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo, abs=0.35)
    assert ours["se"] == pytest.approx(theirs.se, rel=0.01)
    response = formula.split()[0]
    np.testing.assert_array_equal(exported.observed_data[response], frame[response])
    assert float(exported.posterior_predictive[response].mean()) == pytest.approx(frame[response].mean(), rel=0.01)
    if hasattr(arviz, "plot_ppc"):
        arviz.plot_ppc(exported, num_pp_samples=3)


def test_groups_are_left_out_of_both_fits():
    frame = panel_table(3000, 4, "gaussian", "identity").sample(frac=1, random_state=0)
    fits = {terms: vb.fit(f"y ~ {terms}", frame, family="gaussian", seed=0) for terms in ("x + (1 | g)", "x")}
    found = vb.compare(fits, data=dd.from_pandas(frame.reset_index(), 5))
    assert found.index.name == "leave-one-group-out (g)"
    panels = frame.sort_values("g")
    for name, fit in fits.items():
        b, variance = fit.mean, np.exp(fit.mean.get("log_var(Intercept|g)", -np.inf))
        residuals = (panels.y - b["Intercept"] - b["x"] * panels.x).to_numpy().reshape(-1, 4)
        peak = stats.multivariate_normal(cov=np.exp(2 * b["log_sigma"]) * np.eye(4) + variance).logpdf(residuals).sum()
        assert found.loc[name, "elpd"] == pytest.approx(peak - (found.loc[name, "p"] + len(b)) / 2, abs=0.1)


@pytest.mark.slow
def test_crossed_rows_match_the_gaussian_closed_form():
    rng, rows, sizes = np.random.default_rng(0), 12_000, (1700, 1600)
    frame = pd.DataFrame({name: rng.integers(size, size=rows) for name, size in zip("ab", sizes, strict=True)})
    frame["y"] = rng.normal(size=1700)[frame.a] + rng.normal(size=1600)[frame.b] + rng.normal(size=rows)
    fit = vb.fit("y ~ 1 + (1 | a) + (1 | b)", frame, family="gaussian", seed=0)
    assert "message passing" in repr(fit)
    codes, noise = frame[["a", "b"]].to_numpy() + np.array([0, 1700]), np.exp(2 * fit.mean["log_sigma"])
    precision = np.diag(np.exp(-fit.mean.to_numpy()[2:]).repeat(sizes))
    np.add.at(precision, (codes[:, :, None], codes[:, None]), 1 / noise)
    covariance, y = np.linalg.inv(precision), frame.y.to_numpy() - fit.mean["Intercept"]
    fitted = (covariance @ np.bincount(codes.ravel(), y.repeat(2), 3300) / noise)[codes].sum(axis=1)
    rest = 1 - covariance[codes[:, :, None], codes[:, None]].sum(axis=(1, 2)) / noise
    exact = stats.norm(0, np.sqrt(noise / rest)).logpdf((y - fitted) / rest).sum()
    found = fit.loo(frame)
    assert found["elpd"] == pytest.approx(exact, abs=0.1 * found["se"])
    assert fit.average(frame)["sd"].item() == pytest.approx(np.sqrt(noise / rows), rel=0.05)
    assert fit.check(frame).table["dispersion"].item() == pytest.approx(1, abs=0.05)
    for cluster in (None, "a"):  # the model is right, so the sandwich changes little
        assert fit.robust(frame, cluster).sd["Intercept"] == pytest.approx(fit.sd["Intercept"], rel=0.05)


def test_weights_are_repeats_and_other_rows_are_refused():
    frame = table(3000)
    repeated = frame.loc[frame.index.repeat(frame.n)]
    one, other = (
        vb.fit("flag ~ x", frame, family="bernoulli", weights="n", seed=0),
        vb.fit("flag ~ x", repeated, family="bernoulli", seed=0),
    )
    np.testing.assert_allclose(one.loo(frame), other.loo(repeated), atol=0.01)
    for cluster in (None, "x"):
        np.testing.assert_allclose(one.robust(frame, cluster).sd, other.robust(repeated, cluster).sd, rtol=1e-3)
    for call in (one.loo, one.robust):
        with pytest.raises(vb.InputError, match="There were 3,000, and these data have 100"):
            call(frame[:100])


def test_a_row_that_decides_a_coefficient_is_named():
    frame = table(300).assign(alone=lambda f: f.index == 0)
    frame.loc[0, "y"] = 30
    with pytest.warns(vb.ConvergenceWarning, match="too much to estimate without a refit"):
        vb.fit("y ~ x + alone", frame, family="gaussian", seed=0).loo(frame)


def clustered(rows=40_000, clusters=2000):
    rng = np.random.default_rng(0)
    g = rng.integers(clusters, size=rows)
    frame = pd.DataFrame({"g": g, "year": 2000 + rng.normal(size=clusters)[g], "x": rng.normal(size=rows)})
    eta = 0.3 * frame.x + rng.normal(size=clusters)[g]
    return frame.assign(y=eta + rng.normal(0, np.exp(frame.x / 2)), hit=1 * (rng.random(rows) < special.expit(eta)))


@pytest.mark.parametrize(("response", "family", "peer"), [("y", "gaussian", smf.ols), ("hit", "bernoulli", smf.logit)])
@pytest.mark.parametrize("route", ["plain", "gathered", "shuffled"])
def test_the_sandwich_is_statsmodels(response, family, peer, route, monkeypatch, tmp_path):
    frame, formula = clustered(), f"{response} ~ x + year"
    monkeypatch.setattr(cluster_sums, "_MAX_GATHERED", 0 if route == "shuffled" else np.inf)
    settings = {"cov_type": "HC0"} if route == "plain" else {"cov_type": "cluster", "cov_kwds": {"groups": frame.g}}
    theirs, fit = peer(formula, frame).fit(disp=False, **settings), vb.fit(formula, frame, family=family, seed=0)
    data = dd.from_pandas(frame.assign(g="firm " + frame.g.astype(str)), 6)
    fit.robust(data, None if route == "plain" else "g").save(tmp_path / "fit")
    ours = vb.load(tmp_path / "fit")
    assert ours.mean.equals(fit.mean)
    np.testing.assert_allclose(ours.sd[:3], theirs.bse, rtol=2e-3)
    assert f"sandwich, over {'40,000 rows' if route == 'plain' else '2,000 clusters of g'}" in repr(ours)


@pytest.mark.filterwarnings("ignore:The Gaussian is a poor fit")
@pytest.mark.slow
def test_the_sandwich_of_multilevel_fits():
    frame = clustered(60_000, 40).assign(side=lambda f: f.g % 2)
    columns = vb.fit("y ~ x + (1 | g)", frame, family="gaussian", seed=0)
    panels = vb.fit(
        "y ~ x + (1 | g)",
        frame,
        family="gaussian",
        seed=0,
        options=vb.Options(integration="quadrature", refine="never"),
    )
    assert "fitted as columns" in repr(columns)
    plain = smf.ols("y ~ x + C(g)", frame).fit(cov_type="HC0")
    by_rows = columns.robust(frame)
    assert by_rows.sd["x"] == pytest.approx(plain.bse["x"], rel=0.03)
    assert by_rows.sd["Intercept"] == pytest.approx(columns.sd["Intercept"], rel=0.03)
    np.testing.assert_allclose(columns.robust(frame, "g").sd[:3], panels.robust(frame, "g").sd[:3], rtol=0.1)
    np.testing.assert_allclose(panels.robust(frame).sd[:2], by_rows.sd[:2], rtol=0.05)
    with pytest.warns(vb.DataWarning, match="rests on 2 clusters"):
        panels.robust(frame, "side")


@pytest.fixture(scope="module")
def with_every_role():
    rng = np.random.default_rng(0)
    frame = panel_table(400, 5, "gaussian", "identity")
    frame = frame.assign(w=rng.integers(1, 3, 2000), o=rng.normal(0, 0.1, 2000), z=rng.normal(size=2000))
    return frame, vb.fit("y ~ x + offset(o) + (1 | g)", frame, family="gaussian", weights="w", dispersion="~ z", seed=0)


def test_the_fitted_rows_are_known_in_any_order_and_in_float32(with_every_role):
    frame, fit = with_every_role
    stored = frame.astype(dict.fromkeys("xyoz", "float32")).sample(frac=1, random_state=0)
    assert fit.loo(stored)["elpd"] == pytest.approx(fit.loo(frame)["elpd"], abs=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": lambda f: f.y[::-1].to_numpy()}, "the response"),
        ({"y": lambda f: f.y + 0.01}, "the response differs"),
        ({"x": lambda f: 1.01 * f.x}, "'x' differs"),
        ({"o": lambda f: f.o[::-1].to_numpy()}, "the offsets differ"),
        ({"g": lambda f: np.roll(f.g, 1)}, "the ids of 'g' differ"),
        ({"z": lambda f: f.z[::-1].to_numpy()}, "the columns of `log_sigma` differ"),
        ({"w": lambda f: f.w + 1}, "the weights or trials differ"),
    ],
)
def test_other_rows_of_the_same_number_are_refused(change, message, with_every_role):
    frame, fit = with_every_role
    for call in (fit.loo, fit.robust):
        with pytest.raises(vb.InputError, match=f"rows that were fitted, and in these data .*{message}"):
            call(frame.assign(**change))


@pytest.mark.parametrize(("terms", "cluster"), [("site", "g"), ("row", None), ("site + (1 | g)", None)])
def test_a_coefficient_that_rests_on_one_cluster_is_named(terms, cluster):
    frame = clustered(6000, 600).assign(site=lambda f: 1 * (f.g == 7), row=lambda f: 1 * (f.index == 5))
    fit = vb.fit(f"y ~ x + {terms}", frame, family="gaussian", seed=0)
    with pytest.warns(vb.DataWarning, match=f"^'{terms.split()[0]}' rest mostly on one or two"):
        fit.robust(dd.from_pandas(frame, 4), cluster)


def exact_left_out(fit, frame, unit):
    """Return the sum of each unit's Gaussian log density given the others, at the posterior means of the variances."""
    X, covariance = (
        np.column_stack([np.ones(len(frame)), frame.x]),
        np.exp(2 * fit.mean["log_sigma"]) * np.eye(len(frame)),
    )
    for name in (each[len("log_var(Intercept|") : -1] for each in fit.mean.index[3:]):
        ids = frame.groupby(name.split(":")).ngroup().to_numpy()
        covariance += np.exp(fit.mean[f"log_var(Intercept|{name})"]) * (ids == ids[:, None])
    precision = np.linalg.inv(covariance + 100 * X @ X.T)
    pulls, total = precision @ frame.y.to_numpy(), 0.0
    for own in frame.groupby(frame.index if unit == "row" else unit.split(":")).indices.values():
        block = precision[np.ix_(own, own)]
        total += (np.linalg.slogdet(block / (2 * np.pi))[1] - pulls[own] @ np.linalg.solve(block, pulls[own])) / 2
    return total


@pytest.mark.slow
def test_any_factor_of_a_nested_model_can_be_left_out():
    rng, rows = np.random.default_rng(0), 1800
    frame = pd.DataFrame({"school": rng.integers(60, size=rows), "room": rng.integers(5, size=rows)})
    frame["x"], rooms = rng.normal(size=rows), rng.normal(0, 0.7, (60, 5))[frame.school, frame.room]
    frame["y"] = frame.x + rng.normal(size=60)[frame.school] + rooms + rng.normal(size=rows)
    fit = vb.fit("y ~ x + (1 | school/room)", frame, family="gaussian", seed=0)
    for unit in ("row", "school", "school:room"):
        # Learning each of three variances costs about one nat, which holding them at their means leaves out.
        found = fit.loo(dd.from_pandas(frame, 3), unit=unit)
        assert found["elpd"] == pytest.approx(exact_left_out(fit, frame, unit) - 2.5, abs=1.5)
    with pytest.raises(vb.InputError, match="Choose from 'row', 'school', 'school:room'"):
        fit.loo(frame, unit="room")


def test_an_ordinal_fit_is_compared_with_a_count():
    frame = table(1500).assign(rank=lambda f: np.minimum(f.n, 4) + 1)
    fits = {family: vb.fit("rank ~ x", frame, family=family, seed=0) for family in ("cumulative", "poisson")}
    ranked = vb.compare(fits, data=frame)
    np.testing.assert_allclose(ranked["elpd"][list(fits)], [each.loo(frame)["elpd"] for each in fits.values()])
    fits["poisson"] = vb.fit("rank ~ x", frame.assign(rank=frame["rank"] + 1), family="poisson", seed=0)
    with pytest.raises(vb.InputError, match="different responses"):
        vb.compare(fits)
