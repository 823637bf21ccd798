"""The calls that a report needs, against closed forms and against draws worked by hand."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from oracles import panel_table, table
from scipy import special, stats

import vbill_dask as vb
from vbill_dask.cli import main


def described(draws):
    return [np.mean(draws), np.std(draws), *np.quantile(draws, [0.025, 0.975])]


def assert_described(row, draws, sds=0.1):
    np.testing.assert_allclose(row[["mean", "sd", "lower", "upper"]], described(draws), atol=sds * np.std(draws))


@pytest.fixture(scope="module")
def plain():
    frame = table(3000)
    return frame, vb.fit("y ~ x + n + town", frame, family="gaussian", seed=0)


@pytest.fixture(scope="module")
def counts():
    frame = panel_table(1500, 4, "poisson", "log")
    return frame, vb.fit("y ~ x + (1 | g)", frame, family="poisson", seed=0)


def test_a_linear_contrast_is_exact(plain):
    fit, weights = plain[1], pd.Series({"x": 1.0, "n": -2.0})
    exact = stats.norm(
        weights @ fit.mean[weights.index], np.sqrt(weights @ fit.cov.loc[weights.index, weights.index] @ weights)
    )
    found = fit.contrast(f"x - 2 * n - {exact.mean() - exact.std()}", level=0.9)
    assert list(found.columns) == ["mean", "sd", "lower", "upper", "positive"]
    np.testing.assert_allclose(found.iloc[0, :4] / exact.std(), [1, 1, *stats.norm(1).interval(0.9)], rtol=1e-6)
    assert found["positive"].item() == pytest.approx(stats.norm.cdf(1))


def test_any_arithmetic_follows_the_draws(plain):
    fit, odd = plain[1], plain[1].mean.index[3]
    draws, texts = fit.sample(200_000, seed=0, natural=True), [f"exp(`{odd}`) / sigma ** 2", odd, "-x"]
    found = fit.contrast(texts)
    assert list(found.index) == texts
    for text, values in zip(texts, (np.exp(draws[odd]) / draws.sigma**2, draws[odd], -draws.x), strict=True):
        assert_described(found.loc[text], values, 0.03)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x - xx", "no row 'xx'. Did you mean 'x'"),
        ("__import__('os').getcwd()", "not arithmetic"),
        ("town[T.b] - x", "backticks"),
        ("x > 0", "not arithmetic"),
        ("2 + 2", "names no parameter"),
        ("log(-sigma)", "not finite"),
        (3, "as text"),
    ],
)
def test_a_bad_contrast_is_named(plain, text, message):
    with pytest.raises(vb.InputError, match=message):
        plain[1].contrast(text)


def test_calls_with_one_seed_share_their_draws(counts):
    frame, fit = counts
    frame = frame[:2000].assign(half=frame.g % 2)
    low, high = (fit.average(frame.assign(x=value), by="half", draws=2000, seed=3) for value in (0, 1))
    change = fit.effect(frame, "x", [0, 1], by="half", draws=2000, seed=3)
    assert (change.shape, list(change.columns)) == ((2000, 2), [0, 1])
    pd.testing.assert_frame_equal(high - low, change, atol=1e-6)
    by_hand = fit.predict_draws(frame[frame.half == 1].assign(x=1), 2000, seed=3).mean(axis=1)
    np.testing.assert_allclose(high[1], by_hand, atol=0.01 * by_hand.std())
    assert_described(fit.average(frame.assign(x=1), by="half").loc[1], by_hand, 0.25)
    assert not fit.average(frame, draws=5, seed=4).equals(fit.average(frame, draws=5, seed=5))


def test_the_average_of_the_fitted_rows_is_their_mean(counts):
    """Short groups' effects are skewed, all one way. Taken as Gaussian, they put this over 1 sd too high."""
    frame, fit = counts
    found = fit.average(dd.from_pandas(frame, 3)).iloc[0]
    assert found["mean"] == pytest.approx(frame.y.mean(), abs=0.2 * found["sd"])
    assert found["sd"] == pytest.approx(np.sqrt(frame.y.sum()) / len(frame), rel=0.1)
    assert fit.predict(frame, group_effects=True)["mean"].mean() == pytest.approx(found["mean"], rel=1e-3)


def test_edited_rows_keep_the_fitted_effects(counts):
    frame, fit = counts
    ratio = fit.average(frame.assign(x=1), draws=1000, seed=0) / fit.average(frame.assign(x=0), draws=1000, seed=0)
    assert_described(fit.contrast("exp(x)").iloc[0], ratio["all"], 0.3)


@pytest.mark.parametrize("rows", [50, 40_000])
def test_an_unseen_level_has_one_unknown_effect(counts, rows):
    fit, cells = counts[1], pd.DataFrame({"x": np.zeros(rows), "g": -1})
    draws, rng = fit.sample(100_000, seed=0, natural=True), np.random.default_rng(0)
    by_hand = np.exp(draws.Intercept + rng.normal(0, draws["sd(Intercept|g)"]))
    found = fit.average(cells).iloc[0]
    assert found["mean"] == pytest.approx(fit.average(cells, group_effects=False)["mean"].item(), rel=1e-3)
    np.testing.assert_allclose(found, described(by_hand), rtol=0.2)
    assert fit.average(cells.assign(g=np.nan))["sd"].item() < by_hand.std() / 10


def test_ids_that_go_unused_are_named(counts, tmp_path, capsys):
    frame, fit = counts
    with pytest.warns(vb.DataWarning, match="'g' are ignored.*group_effects=True.*group_effects=False"):
        pd.testing.assert_frame_equal(fit.predict(frame[:9]), fit.predict(frame[:9], group_effects=False))
    with pytest.warns(vb.DataWarning, match="no ids of 'g'"):
        fit.predict(frame[["x"]][:9], group_effects=True)
    fit.save(tmp_path / "fit")
    frame[:9].to_csv(tmp_path / "rows.csv", index=False)
    paths = [str(tmp_path / name) for name in ("fit", "rows.csv", "out.csv")]
    assert main(["predict", *paths[:2], "--out", paths[2], "--group-effects"]) == 0
    np.testing.assert_allclose(pd.read_csv(paths[2]), fit.predict(frame[:9], group_effects=True))


def test_r2_of_a_linear_model_follows_its_draws(plain):
    frame, fit = plain
    explained = fit.predict_draws(frame, 3000, seed=0).var(axis=1)
    by_hand = explained / (explained + fit.sample(3000, seed=0, natural=True).sigma ** 2)
    found = fit.r2(dd.from_pandas(frame, 2))
    assert list(found.index) == ["marginal", "conditional"]
    assert_described(found.loc["conditional"], by_hand, 0.2)
    far = frame.assign(y=frame.y + 1e8)
    assert_described(vb.fit("y ~ x + n + town", far, family="gaussian", seed=0).r2(far).iloc[0], by_hand, 0.2)


def test_r2_with_and_without_group_effects(counts):
    frame, fit = counts
    found, variance = fit.r2(frame), np.exp(fit.sample(2000, seed=0)["log_var(Intercept|g)"].to_numpy())
    means = fit.predict_draws(frame, 2000, seed=0)
    assert_described(found.loc["conditional"], means.var(axis=1) / (means.var(axis=1) + means.mean(axis=1)), 0.3)
    means = fit.predict_draws(frame, 2000, seed=0, group_effects=False)
    rest = means.mean(axis=1) + np.mean(means**2, axis=1) * np.expm1(variance)
    assert_described(found.loc["marginal"], means.var(axis=1) / (means.var(axis=1) + rest), 0.2)


@pytest.mark.parametrize(
    ("family", "link", "within"),
    [
        ("gaussian", "identity", lambda draws, frame: draws.sigma**2),
        ("bernoulli", "logit", lambda draws, frame: np.pi**2 / 3),
        ("bernoulli", "probit", lambda draws, frame: 1),
        ("gamma", "log", lambda draws, frame: np.log1p(1 / draws["shape"])),
    ],
)
def test_icc_is_the_latent_share(family, link, within):
    frame = panel_table(1000, 8, family, link)
    fit = vb.fit("y ~ x + (1 | g)", frame, family=family, link=link, seed=0)
    draws = fit.sample(50_000, seed=0, natural=True)
    between = draws["sd(Intercept|g)"] ** 2
    assert_described(fit.icc().loc["g"], between / (between + within(draws, frame)))


def test_icc_averages_a_slope_over_the_rows():
    frame = panel_table(600, 8, "gaussian", "identity", [[1, 0.2], [0.2, 0.5]]).assign(x=lambda f: f.x + 1)
    fit = vb.fit("y ~ x + (1 + x | g)", frame, family="gaussian", seed=0)
    draws = fit.sample(50_000, seed=0, natural=True)
    a, b, r = (draws[name] for name in ("sd(Intercept|g)", "sd(x|g)", "cor(Intercept,x|g)"))
    between = a**2 + 2 * r * a * b * frame.x.mean() + b**2 * np.mean(frame.x**2)
    assert_described(fit.icc().loc["g"], between / (between + draws.sigma**2))


@pytest.mark.parametrize("rows", [40, 2000])
def test_the_score_of_a_linear_model_is_a_t(rows):
    import statsmodels.formula.api as smf

    frame = table(rows + 500)
    old, new = frame[:rows], frame[rows:]
    peer, found = (
        smf.ols("y ~ x", old).fit(),
        vb.fit("y ~ x", old, family="gaussian", seed=0).score(dd.from_pandas(new, 2)),
    )
    predicted = peer.get_prediction(new)
    exact = stats.t(peer.df_resid, predicted.predicted_mean, predicted.se_obs).logpdf(new.y)
    np.testing.assert_allclose(
        found[["elpd", "se", "rows"]], [exact.sum(), exact.std(ddof=1) * np.sqrt(500), 500], rtol=0.003 + 0.4 / rows
    )


def test_the_score_uses_seen_levels_and_averages_over_others(counts):
    frame, fit = counts
    new = frame[:400].assign(g=lambda f: np.where(f.index < 300, f.g, -f.g), y=lambda f: np.roll(f.y, 1))
    draws, z = fit.predict_draws(new, 20_000, "linear", seed=0), np.linspace(-8, 8, 801)[:, None]
    densities = stats.poisson.pmf(new.y.to_numpy(), np.exp(draws.mean(axis=0) + z * draws.std(axis=0)))
    by_hand = np.log(np.sum(densities * stats.norm.pdf(z), axis=0) / 50)
    assert fit.score(new)["elpd"] == pytest.approx(by_hand.sum(), rel=0.005)


@pytest.mark.parametrize("family", ["zero_inflated_poisson", "hurdle_poisson"])
def test_the_two_parts_multiply_to_the_response(family, plain):
    rng, new = np.random.default_rng(0), pd.DataFrame({"x": [-1.0, 0.0, 1.5]})
    frame = pd.DataFrame({"x": rng.normal(size=5000)})
    frame["y"] = rng.poisson(np.exp(0.5 + 0.4 * frame.x)) * (rng.random(5000) > special.expit(frame.x - 1))
    fit = vb.fit("y ~ x", frame, family=family, zero="~ x", seed=0)
    draws, X = fit.sample(50_000, seed=0).to_numpy(), np.column_stack([np.ones(3), new.x]).T
    rate = np.exp(draws[:, :2] @ X)
    parts = {
        "zero": special.expit(draws[:, 2:] @ X),
        "conditional": rate / -np.expm1(-rate) if "hurdle" in family else rate,
    }
    for kind, values in parts.items():
        expected = np.column_stack([values.mean(axis=0), *np.quantile(values, [0.025, 0.975], axis=0)])
        np.testing.assert_array_less(np.abs(fit.predict(new, kind=kind) - expected) / values.std(axis=0)[:, None], 0.15)
    zero, conditional, whole = (fit.predict_draws(new, 9, kind, 0) for kind in ("zero", "conditional", "response"))
    np.testing.assert_allclose((1 - zero) * conditional, whole)
    with pytest.raises(vb.InputError, match="two parts"):
        plain[1].predict(plain[0], kind="zero")
