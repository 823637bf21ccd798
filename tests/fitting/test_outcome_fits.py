"""Whole fits of ordinal, categorical, zero-heavy, heavy-tailed and bounded responses."""

import warnings
from itertools import product

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracles import assert_close, assert_same, derivative, exact_posterior
from outcome_oracles import CASES, chances, log_density, simulate
from scipy import special, stats
from statsmodels.discrete.truncated_model import TruncatedLFPoisson
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.miscmodels.tmodel import TLinearModel
from statsmodels.othermod.betareg import BetaModel

import vbill_dask as vb
from vbill_dask.cli import main
from vbill_dask.core.expansion import Expansion
from vbill_dask.core.newton import maximize

FAMILIES = list({family: (family, link) for family, link in reversed(CASES)}.values())
QUICK = vb.Options(refine="never")
GRADES = ["poor", "fair", "good", "best"]


def rows(family, link, count, seed=0, effects=0.0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.uniform(-1, 1, count), "z": rng.uniform(-1, 1, count)})
    eta = (2.5 if link == "inverse" else 0.6) + 0.4 * frame.x + effects
    return frame.assign(y=simulate(family, link, eta, CASES[family, link], rng))


def predictors(family, theta, x):
    """From the reported parameters of `y ~ x`, on the last axis."""
    theta = np.moveaxis(theta, -1, 0)[..., None]
    if family == "categorical":
        return theta[0] + theta[1] * x, [theta[k] + theta[k + 1] * x for k in (2, 4)]
    return theta[0] * x - theta[1] if family == "cumulative" else theta[0] + theta[1] * x, list(theta[2:])


@pytest.mark.parametrize(("family", "link"), FAMILIES)
def test_the_posterior_predictions_and_file_are_right(family, link, tmp_path):
    frame = rows(family, link, 4000).round(1 if family in ("t", "tweedie") else 9)
    frame = frame.assign(x=frame.x.round()).groupby(["x", "y"]).size().rename("w").reset_index()
    fit = vb.fit("y ~ x", frame, family=family, link=link, weights="w", seed=0)
    center, scale = np.array([(each.mean, each.sd) for each in fit.prior.values()]).T

    def log_posterior(theta):
        own = log_density(family, link, frame.y.to_numpy(), *predictors(family, theta, frame.x.to_numpy()), terms=30)
        return own @ frame.w + stats.norm.logpdf(theta, center, scale).sum()

    mean, sd, evidence = exact_posterior(log_posterior, fit.mean.to_numpy(), 1024)
    assert_close(fit, mean, sd, 0.06, 0.04)
    assert fit.elbo == pytest.approx(evidence, abs=0.1)

    new, draws = pd.DataFrame({"x": [0.5, np.nan]}), fit.sample(4000, seed=0).to_numpy()
    fit.save(tmp_path / "fit.vbill")
    loaded, (eta, others) = vb.load(tmp_path / "fit.vbill"), predictors(family, draws, 0.5)
    assert repr(loaded) == repr(fit)
    found = loaded.predict(new)
    assert found.iloc[1].isna().all()
    if family in ("cumulative", "categorical"):
        assert list(found) == [0, 1, 2, 3]
        np.testing.assert_allclose(found.iloc[0], chances(family, link, eta, others).mean(axis=(1, 2)), atol=1e-3)
        return
    outcomes = simulate(family, link, np.full(200_000, eta.mean()), np.mean(others, (1, 2)), np.random.default_rng(0))
    assert found["mean"][0] == pytest.approx(outcomes.mean(), rel=0.015)
    assert found["lower"][0] < found["mean"][0] < found["upper"][0] < 1.15 * found["mean"][0]
    ends = loaded.predict(new, kind="outcome", level=0.8).iloc[0]
    for end, chance in ((ends["lower"], 0.1), (ends["upper"], 0.9)):
        assert np.mean(outcomes < end) - 0.015 < chance < np.mean(outcomes <= end) + 0.015


def _by_statsmodels(family, link, frame, start):
    """Return statsmodels' model, our point in its parameters, and a map from those to ours."""
    X, ones, same = sm.add_constant(frame[["x"]]).to_numpy(), np.ones((len(frame), 1)), np.array
    if family == "cumulative":
        return OrderedModel(frame.y.astype(int), frame[["x"]], distr=link), start, same
    if family == "categorical":
        return sm.MNLogit(frame.y.to_numpy(), X), start, same
    if family == "zero_inflated_poisson":
        return sm.ZeroInflatedPoisson(frame.y, X, ones), np.roll(start, 1), lambda p: np.roll(p, -1)
    if family == "zero_inflated_negative_binomial":
        model, theirs = sm.ZeroInflatedNegativeBinomialP(frame.y, X, ones), [start[2], *start[:2], np.exp(-start[3])]
        return model, theirs, lambda p: np.r_[p[1:3], p[0], -np.log(p[3])]
    if family == "hurdle_poisson":
        zeros = special.logit(np.mean(frame.y == 0))
        return TruncatedLFPoisson(frame.y, X), start[:2], lambda p: np.append(p, zeros)
    if family == "t":
        return (
            TLinearModel(frame.y, X),
            np.r_[start[:2], np.exp(start[:1:-1])],
            lambda p: np.r_[p[:2], np.log(p[:1:-1])],
        )
    return BetaModel(frame.y, X), start, same


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("family", "link"),
    [
        *[("cumulative", link) for link in ("logit", "probit")],
        *[(family, "logit") for family in ("categorical", "beta")],
        *[(family, "log") for family in ("zero_inflated_poisson", "zero_inflated_negative_binomial", "hurdle_poisson")],
        ("t", "identity"),
    ],
)
def test_a_million_rows_match_statsmodels(family, link):
    frame = rows(family, link, 1_000_000)
    fit = vb.fit("y ~ x", frame, family=family, link=link, seed=0)
    model, theirs, ours = _by_statsmodels(family, link, frame, (fit.mean + 2 * fit.sd).to_numpy())
    theirs = np.array(theirs)
    hessian = derivative(lambda p: derivative(model.loglike, p, 1e-4), theirs, 1e-4)
    for _ in range(3):  # its own optimisers stop further than 0.1 sd from the maximum
        theirs = theirs - np.linalg.solve(hessian, derivative(model.loglike, theirs))
    assert fit.diagnostics.passes == 1
    np.testing.assert_array_less(np.abs(fit.mean - ours(theirs)) / fit.sd, 0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The InversePower")
@pytest.mark.parametrize(("family", "link"), [("tweedie", "log"), ("gaussian", "log"), ("gamma", "inverse")])
def test_a_million_rows_match_statsmodels_glm(family, link):
    frame, links = rows(family, link, 1_000_000), sm.families.links
    fit = vb.fit("y ~ x", frame, family=family, link=link, seed=0)
    theirs = {
        "tweedie": lambda: sm.families.Tweedie(var_power=fit.summary().loc["power", "mean"]),
        "gaussian": lambda: sm.families.Gaussian(links.Log()),
        "gamma": lambda: sm.families.Gamma(links.InversePower()),
    }[family]()
    found = sm.GLM(frame.y, sm.add_constant(frame.x), theirs).fit(np.array([fit.mean.iloc[0], 0.0]))
    np.testing.assert_array_less(np.abs(fit.mean[:2] - found.params.to_numpy()) / fit.sd[:2], 0.1)


def test_zero_and_dispersion_formulas_have_factors_offsets_and_priors(tmp_path):
    rng, count = np.random.default_rng(0), 40_000
    frame = pd.DataFrame({"x": rng.normal(size=count), "z": rng.normal(size=count), "f": rng.choice([*"ab"], count)})
    others = [-0.5 + 0.7 * (frame.f == "b") + frame.z / 4, 0.5 - 0.3 * frame.z]
    frame["y"] = simulate("zero_inflated_negative_binomial", "log", 1.5 + 0.3 * frame.x, others, rng)
    frame.loc[0, "z"] = np.nan
    keywords = {"family": "zero_inflated_negative_binomial", "zero": "~ f + offset(z / 4)", "dispersion": "center(z)"}
    fit = vb.fit("y ~ x", frame, **keywords, prior={"zero~f": vb.Normal(0, 3)}, seed=0)
    truth = {"Intercept": 1.5, "x": 0.3, "zero~Intercept": -0.5, "zero~f[T.b]": 0.7, "log_shape~Intercept": 0.5}
    truth = pd.Series(truth | {"log_shape~center(z)": -0.3})
    assert list(fit.mean.index) == list(truth.index)
    assert (np.abs(fit.mean - truth) < 3 * fit.sd).all()
    assert (fit.diagnostics.rows_dropped, fit.prior["zero~f[T.b]"]) == (1, vb.Normal(0, 3))
    fit.save(tmp_path / "fit.vbill")
    new, b = pd.DataFrame({"x": [1.0], "z": [2.0], "f": ["b"]}), fit.mean.to_numpy()
    expected = np.exp(b[0] + b[1]) * special.expit(-b[2] - b[3] - 0.5)
    assert vb.load(tmp_path / "fit.vbill").predict(new)["mean"][0] == pytest.approx(expected, rel=2e-3)
    assert "~ f + offset(z / 4)" in repr(fit)


def test_a_dispersion_formula_goes_with_precisions():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=20_000), "p": rng.uniform(1, 9, 20_000)})
    frame["y"] = rng.normal(frame.x, np.exp(0.5 * frame.x) / np.sqrt(frame.p))
    given = vb.fit("y ~ x", frame, family="gaussian", dispersion="~ x", precision="p", seed=0)
    assert_same(given, vb.fit("y ~ x", frame, family="gaussian", dispersion="~ x + offset(-np.log(p) / 2)", seed=0))
    assert given.mean["log_sigma~x"] == pytest.approx(0.5, abs=0.015)


def test_ordinal_levels_come_from_an_order_from_numbers_or_from_a_list():
    frame = rows("cumulative", "logit", 3000)
    frame["text"] = np.array(GRADES)[frame.y.astype(int)]
    frame["ranked"] = pd.Categorical(frame.text, GRADES, ordered=True)
    fit = vb.fit("ranked ~ x", frame, family="cumulative", seed=0)
    assert list(fit.summary().index) == ["x", "cut[1]", "log_gap[2]", "log_gap[3]", "cut[2]", "cut[3]"]
    assert fit.summary().loc["cut[2]", "mean"] == pytest.approx(-0.6 + np.exp(-0.2), abs=0.1)
    assert "'poor' < 'fair' < 'good' < 'best'" in repr(fit)
    assert list(fit.predict(frame)) == GRADES
    assert fit.predict(frame, kind="linear")["mean"].to_numpy() == pytest.approx(fit.mean["x"] * frame.x)
    for response in ("I(10 * y - 3)", f"C(text, levels={GRADES})", "C(y)"):
        assert_same(vb.fit(f"{response} ~ 0 + x", frame, family="cumulative", seed=0), fit)
    X = da.from_array(frame[["x"]].to_numpy(), 1000)
    arrays = vb.fit_arrays(X, 2 * frame.y.to_numpy() + 1, family="cumulative", names=["x"], seed=0)
    assert_same(arrays, fit)
    np.testing.assert_allclose(arrays.predict(X).compute()[[1, 3, 5, 7]], fit.predict(frame), atol=1e-3)
    for unranked in (frame, frame.astype({"text": "category"})):
        with pytest.raises(vb.InputError, match=r"what order.*C\(text, levels="):
            vb.fit("text ~ x", unranked, family="cumulative")


def test_two_ordered_levels_are_a_logistic_regression():
    frame = rows("cumulative", "logit", 3000).eval("y = y > 1")
    ordinal, binary = (vb.fit("y ~ x", frame, family=family, seed=0) for family in ("cumulative", "bernoulli"))
    assert_close(ordinal, binary.mean[::-1] * [1, -1], binary.sd[::-1])
    assert abs(vb.compare({"a": ordinal, "b": binary})["difference"]).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("family", ["cumulative", "categorical"])
def test_an_empty_level_is_named(family):
    frame = rows(family, "logit", 3000)
    with pytest.warns(vb.DataWarning, match="No row of the response.* is 1.5"):
        fit = vb.fit("C(y, levels=[0, 1, 1.5, 2, 3]) ~ x", frame, family=family, seed=0)
    assert fit.mean.to_numpy() == pytest.approx(vb.fit("y ~ x", frame, family=family, seed=0).mean, abs=0.002)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        vb.fit("y ~ x", frame.assign(x=frame.x.mask(frame.y == 2))[:300], family=family, seed=0)
    assert any("Every row whose response is 2" in str(each.message) for each in seen)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["cumulative", "categorical"])
@pytest.mark.parametrize("rare", [1, 2])
def test_a_level_with_30_of_2_million_sorted_rows(family, rare):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.integers(3, size=2_000_000) - 1.0})
    frame["y"] = (3 - rare) * (rng.random(len(frame)) < special.expit(frame.x))
    frame.loc[:29, "y"] = rare
    counts = frame.groupby(["x", "y"]).size().rename("w").reset_index()
    exact = vb.fit("y ~ x", counts, weights="w", family=family, seed=0, options=vb.Options(refine="always"))
    fit = vb.fit("y ~ x", dd.from_pandas(frame.sort_values("y", ignore_index=True), 20), family=family, seed=0)
    assert_close(fit, exact.mean, exact.sd, 0.1, 0.06)


@pytest.mark.parametrize(
    ("family", "link"), [("zero_inflated_poisson", "log"), ("hurdle_gamma", "log"), ("t", "identity")]
)
def test_rows_sorted_by_the_response(family, link):
    frame = rows(family, link, 300_000)
    ordered = dd.from_pandas(frame.sort_values("y", ignore_index=True), 30)
    assert_same(*(vb.fit("y ~ x", each, family=family, seed=0) for each in (ordered, frame)), sds=0.05)


def needless(response, family, simpler, count):
    """The data, and the fit of a family that they do not need, which must say so and leave the slope alone."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=count)})
    frame = frame.assign(n=rng.poisson(np.exp(1 + frame.x / 3)), y=rng.normal(frame.x))
    with pytest.warns(vb.DataWarning, match=f"Use family='{simpler}'"):
        fit = vb.fit(f"{response} ~ x", frame, family=family, seed=0)
    plain = vb.fit(f"{response} ~ x", frame, family=simpler, seed=0)
    assert fit.diagnostics.converged
    assert abs(fit.mean["x"] - plain.mean["x"]) < 0.3 * plain.sd["x"]
    return frame, fit


@pytest.mark.slow
@pytest.mark.parametrize("count", [3000, 500_000])
def test_normal_tails_are_named(count):
    assert needless("y", "t", "gaussian", count)[1].mean["log_df"] > np.log(30)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3000, 500_000])
def test_no_excess_zeros_are_named_and_their_chance_has_its_exact_posterior(count):
    frame, fit = needless("n", "zero_inflated_poisson", "poisson", count)
    X, n, logits = sm.add_constant(frame.x.to_numpy()), frame.n.to_numpy(), np.linspace(-30, -2, 113)
    peer = sm.Poisson(n, X).fit(disp=False)
    nodes, weights = special.roots_hermitenorm(7)
    density, prior = np.zeros(len(logits)), fit.prior["zero~Intercept"]
    # Against Poisson's likelihood, a row gains 1 - p, and a zero a further 1 + exp(logit + mean).
    for standard, weight in zip(product(nodes, nodes), np.outer(weights, weights).ravel(), strict=True):
        means = np.exp(X[n == 0] @ (peer.params + np.linalg.cholesky(peer.cov_params()) @ standard))
        gains = np.log1p(np.exp(logits[:, None] + means)).sum(axis=1) - count * np.log1p(np.exp(logits))
        density += weight * np.exp(gains - ((logits - prior.mean) / prior.sd) ** 2 / 2)
    mean = np.average(logits, weights=density)
    sd = np.sqrt(np.average((logits - mean) ** 2, weights=density))
    assert fit.mean["zero~Intercept"] == pytest.approx(mean, abs=0.06 * sd)
    assert fit.sd["zero~Intercept"] == pytest.approx(sd, rel=0.05)


def test_newtons_method_leaves_a_saddle():
    def objective(point):
        x, y = point
        hessian = np.diag([-1, 1 - 3 * y**2])
        return Expansion(point, -(x**2) / 2 + y**2 / 2 - y**4 / 4, np.array([-x, y - y**3]), hessian)

    mode = maximize(objective, np.array([0.5, 0.0]), np.full(2, np.inf), 1e-4)
    assert np.abs(mode.point) == pytest.approx([0, 1], abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("I(x > 0) ~ z", {"family": "beta"}, "above 0 and below 1"),
        ("x ~ z", {"family": "tweedie"}, "0 or more"),
        pytest.param("y ~ x", {"family": "tweedie"}, "power goes to 1", marks=pytest.mark.slow),
        ("x ~ z", {"family": "categorical"}, "over 50 levels"),
        ("I(0 * y) ~ z", {"family": "cumulative"}, "two levels or more"),
        ("y ~ x", {"family": "poisson", "zero": "~ x"}, "`zero` is for the families"),
        ("y ~ x", {"family": "poisson", "dispersion": "~ x"}, "no dispersion parameter"),
        ("y ~ x", {"family": "cumulative", "dispersion": "~ x"}, "no dispersion parameter"),
        ("y ~ x", {"family": "t", "dispersion": "sigma ~ x"}, "no response"),
        ("y ~ x", {"family": "t", "dispersion": "~ 0"}, "no terms"),
        ("y ~ x", {"family": "t", "dispersion": "~ w"}, "no column 'w'"),
    ],
)
def test_refusals_name_the_cause(formula, keywords, message):
    with pytest.raises(vb.InputError, match=message):
        vb.fit(formula, rows("cumulative", "logit", 200), **keywords)


GROUPED = [case for case in FAMILIES if case[0] not in ("categorical", "negative_binomial")]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The Gaussian is a poor fit")
@pytest.mark.parametrize(("family", "link"), GROUPED)
@pytest.mark.parametrize(
    ("terms", "levels"), [("(1 | g)", (1500, 1)), ("s(z) + (1 | g)", (12, 1)), ("(1 | g) + (1 | h)", (2000, 1600))]
)
def test_group_terms_recover_the_truth(family, link, terms, levels):
    rng, count = np.random.default_rng(0), 9000 if levels == (1500, 1) else 40_000
    g, h = (rng.integers(each, size=count) for each in levels)
    u, v = (rng.normal(0, 0.3, each) for each in levels)
    frame = rows(family, link, count, 1, u[g] - u.mean() + (v - v.mean())[h]).assign(g=g, h=h)
    fit = vb.fit(f"y ~ x + {terms}", frame, family=family, link=link, seed=0, options=QUICK)
    own = [name for name in fit.mean.index if name.startswith(("zero", "one", "log")) and "log_var" not in name]
    truth = pd.Series([0.4, np.log(u.var()), *CASES[family, link]], ["x", "log_var(Intercept|g)", *own])
    assert fit.diagnostics.converged
    np.testing.assert_array_less(np.abs(fit.mean - truth).dropna() / fit.sd[truth.index].sort_index(), 3.5)
    effects = fit.group_effects(frame, group="g")
    assert np.std((effects["mean"] - (u - u.mean())[effects.index]) / effects["sd"]) < 1.2
    predicted = fit.predict(frame[:300].drop(columns="h"), group_effects=effects)
    assert predicted.notna().all(axis=None)
    if family == "cumulative":
        assert predicted.sum(axis=1).to_numpy() == pytest.approx(1)


def test_the_command_line(tmp_path, capsys):
    frame = rows("categorical", "logit", 2000).assign(text=lambda f: np.array(GRADES)[f.y.astype(int)])
    frame.to_csv(data := str(tmp_path / "rows.csv"), index=False)
    saved, out = str(tmp_path / "fit.vbill"), str(tmp_path / "out.csv")
    assert main(["fit", "y ~ x", data, "--family", "hurdle_gamma", "--zero", "~ z", "--dispersion", "~ x"]) == 0
    assert {"zero~z", "log_shape~x"} <= set(capsys.readouterr().out.split())
    assert main(["fit", "text ~ x", data, "--family", "categorical", "--out", saved]) == 0
    assert "fair~x" in capsys.readouterr().out
    assert main(["predict", saved, data, "--out", out]) == 0
    pd.testing.assert_series_equal(
        pd.read_csv(out).mean(), frame.text.value_counts(normalize=True).sort_index(), check_names=False, atol=2e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "link", "others"), [("t", "identity", [-0.3, 1.0]), ("zero_inflated_poisson", "log", [-0.5])]
)
def test_message_passing_matches_quadrature_where_rows_are_not_concave(family, link, others):
    rng, count = np.random.default_rng(0), 20_000
    frame = pd.DataFrame(
        {"g": rng.integers(3000, size=count), "h": rng.integers(520, size=count), "x": rng.normal(size=count)}
    )
    eta = 1 + 0.3 * frame.x + rng.normal(0, 0.6, 3000)[frame.g] + rng.normal(0, 0.4, 520)[frame.h]
    frame["y"] = simulate(family, link, eta, others, rng)
    formula, exactly = "y ~ x + (1 | g) + (1 | h)", vb.Options(integration="quadrature", refine="never")
    fit, exact = (vb.fit(formula, frame, family=family, seed=0, options=each) for each in (None, exactly))
    assert "message passing" in repr(fit)
    assert_close(fit, exact.mean, exact.sd, 0.08, 0.04)
