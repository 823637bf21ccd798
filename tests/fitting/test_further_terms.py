"""Group terms and smooths in every predictor, and surfaces and cycles."""

import numpy as np
import pandas as pd
import pytest
from routing import forced
from scipy import special

import vbill_dask as vb


@pytest.fixture(scope="module")
def hurdle():
    """A hurdle's zero part is a logistic regression of its own, which is the independent answer."""
    rng = np.random.default_rng(0)
    g, x = rng.integers(20, size=3000), rng.uniform(-2, 2, 3000)
    zero = rng.random(3000) < special.expit(np.sin(2 * x) + 1.2 * rng.normal(size=20)[g])
    data = pd.DataFrame({"g": g, "x": x, "y": ~zero * rng.gamma(4, np.exp(0.3 * x + 0.4 * rng.normal(size=20)[g]) / 4)})
    return data, vb.fit("I(y == 0) ~ s(x) + (1 | g)", data, family="bernoulli", seed=0)


@pytest.fixture(scope="module", params=["held", "pooled"])
def whole(request, hurdle, tmp_path_factory):
    with forced(request.param):
        fit = vb.fit("y ~ x + (1 | g)", hurdle[0], family="hurdle_gamma", zero="~ s(x) + (1 | g)", seed=0)
    fit.save(path := tmp_path_factory.mktemp("fit") / "fit.vbill")
    return vb.load(path)


def test_a_hurdles_zero_part_is_the_logistic_fit(hurdle, whole):
    names = ["zero~Intercept", "zero~s(x)[linear]", "log_var(zero~s(x))", "log_var(zero~Intercept|g)"]
    assert list(whole.mean.index) == ["Intercept", "x", *names[:2], "log_shape", "log_var(Intercept|g)", *names[2:]]
    alone = hurdle[1]
    assert np.abs((whole.mean[names].to_numpy() - alone.mean) / alone.sd).max() < 0.12
    assert np.abs(whole.sd[names].to_numpy() / alone.sd - 1).max() < 0.08
    effects, expected = whole.group_effects().query("effect == 'zero~Intercept'"), alone.group_effects()
    assert np.abs((effects["mean"] - expected["mean"]) / expected["sd"]).max() < 0.12


@pytest.mark.parametrize("effects", [True, False])
def test_its_predictions_use_or_average_over_those_effects(hurdle, whole, effects):
    new = pd.DataFrame({"x": [-1.0, 0.5, 1.0], "g": [3, 4, 99]})
    found, expected = (
        whole.predict(new, kind="zero", group_effects=effects),
        hurdle[1].predict(new, group_effects=effects),
    )
    assert (found - expected).abs().max(axis=None) < 0.015
    found, expected = (
        each.std(axis=0)
        for each in (whole.predict_draws(new, 3000, "zero", 0), hurdle[1].predict_draws(new, 3000, seed=0))
    )
    np.testing.assert_allclose(found, expected, rtol=0.1)
    average, draws = (
        whole.average(new, by="g", group_effects=effects),
        whole.predict_draws(new, 4000, seed=0, group_effects=effects),
    )
    np.testing.assert_allclose(average["mean"], draws.mean(axis=0), rtol=0.04)
    np.testing.assert_allclose(average["sd"], draws.std(axis=0), rtol=0.12)
    assert whole.predict(new, kind="outcome", group_effects=effects)["lower"].eq(0).all()


@pytest.mark.slow
def test_its_validation_adds_up_over_the_parts(hurdle, whole):
    (data, zeros), positive = hurdle, hurdle[0].query("y > 0")
    amounts = vb.fit("y ~ x + (1 | g)", positive, family="gamma", seed=0)
    expected = zeros.loo(data, unit="row") + amounts.loo(positive, unit="row")
    assert whole.loo(data)["elpd"] == pytest.approx(expected["elpd"], abs=1.5)
    for rows in (data[:300], data[:300].assign(g=99)):
        parts = zeros.score(rows)["elpd"] + amounts.score(rows.query("y > 0"))["elpd"]
        assert whole.score(rows)["elpd"] == pytest.approx(parts, abs=3)
    table = whole.check(data).table.iloc[0]
    assert table["predicted_zeros"] == pytest.approx(table["observed_zeros"], abs=0.005)
    assert np.abs(whole.robust(data).sd / whole.sd - 1).max() < 0.25
    assert whole.r2(data)["mean"].is_monotonic_increasing


@pytest.mark.parametrize("route", ["held", "pooled"])
def test_it_can_be_updated_with_new_levels(hurdle, route):
    data, keywords = hurdle[0], {"family": "hurdle_gamma", "zero": "~ (1 | g)", "seed": 0}
    old = (data["g"] < 16) & (data.index < 2200)
    with forced(route):
        whole = vb.fit("y ~ x + (1 | g)", data, **keywords)
        updated = vb.fit("y ~ x + (1 | g)", data[old], prior=whole.prior, **keywords).update(data[~old])
    assert np.abs((updated.mean - whole.mean) / whole.sd).max() < 0.25


def test_each_category_has_its_own_effects(tmp_path):
    rng = np.random.default_rng(0)
    g, x, effects = rng.integers(12, size=4000), rng.normal(size=4000), rng.normal(size=(12, 3)) * [0, 1.0, 0.3]
    chances = special.softmax(effects[g] + np.outer(x, [0, 0.5, -0.5]), axis=1)
    data = pd.DataFrame(
        {"g": g, "x": x, "y": np.array(list("abc"))[(chances.cumsum(1) < rng.random((4000, 1))).sum(1)]}
    )
    vb.fit("y ~ x + (1 | g)", data, family="categorical", seed=0).save(tmp_path / "fit.vbill")
    fit = vb.load(tmp_path / "fit.vbill")
    assert list(fit.mean.index[-2:]) == ["log_var(b~Intercept|g)", "log_var(c~Intercept|g)"]
    assert np.abs(fit.predict(data[:200], group_effects=True).to_numpy() - chances[:200]).mean() < 0.025
    linear = fit.predict(data[:200], kind="linear", group_effects=True).to_numpy()
    assert np.abs(special.softmax(linear, axis=1) - chances[:200]).mean() < 0.025
    draws = fit.sample(20_000, seed=0).to_numpy()
    etas = draws[:, [0, 2]] + np.exp(draws[:, 4:] / 2) * rng.normal(size=(20_000, 2))
    expected = special.softmax(np.column_stack([np.zeros(20_000), etas]), axis=1).mean(axis=0)
    np.testing.assert_allclose(fit.predict(pd.DataFrame({"x": [0.0]})).iloc[0], expected, atol=0.01)
    assert fit.loo(data)["p"] == pytest.approx(23, abs=4)
    assert (
        np.abs(fit.average(data)["mean"].to_numpy() - data["y"].value_counts(normalize=True).sort_index()).max() < 0.003
    )


def test_a_surface_is_recovered_and_drawn():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 1, 3000), "z": rng.uniform(0, 500, 3000)})
    truth = np.sin(4 * data["x"]) * (data["z"] / 250 - 1) + data["x"] ** 2
    data["y"] = truth + 0.3 * rng.normal(size=3000)
    fit = vb.fit("y ~ te(x, z)", data, family="gaussian", seed=0)
    found = fit.predict(data)
    assert (
        np.sqrt(np.mean((found["mean"] - truth) ** 2)) < 0.035
        and truth.between(found["lower"], found["upper"]).mean() > 0.85
    )
    assert fit.mean["log_var(x|te(x, z))"] > fit.mean["log_var(z|te(x, z))"] + 2  # it is straight along z
    pd.testing.assert_series_equal(vb.fit("y ~ s(x, z)", data, family="gaussian", seed=0).mean, fit.mean)
    assert [axes.get_xlabel() for axes in fit.plot_effect(data, ["x", "z"]).axes[:2]] == ["x", "x"]


def test_a_cycles_ends_meet():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"hour": rng.uniform(0, 24, 2000)})
    truth = np.exp(np.cos((data["hour"] - 2) * np.pi / 12))
    data = data.assign(
        y=rng.poisson(5 * truth),
        time=pd.Timestamp("2024-03-01") + pd.to_timedelta(data["hour"] + 24 * (data.index % 9), "h"),
    )
    fit = vb.fit("y ~ s(hour, period=24, bs='cc')", data, family="poisson", seed=0)
    assert list(fit.mean.index) == ["Intercept", "log_var(s(hour))"]
    assert np.abs(fit.predict(data)["mean"] / (5 * truth) - 1).max() < 0.1
    assert np.ptp(fit.predict(pd.DataFrame({"hour": [0, 24, -48]}))["mean"]) < 1e-9
    timed = vb.fit("y ~ s(time, period='1D')", data, family="poisson", seed=0)
    np.testing.assert_allclose(timed.predict(data)["mean"], fit.predict(data)["mean"], rtol=0.005)
