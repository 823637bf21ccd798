import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from oracles import CASES, INVERSE_LINKS, distribution, has_extra, panel_table, table
from routing import forced

import vbill_dask as vb

FORMULA = "y ~ bs(x, df=4) + scale(n) + town + offset(flag / 2)"


@pytest.fixture(scope="module")
def fit():
    return vb.fit(FORMULA, table(), family="gaussian", seed=0)


@pytest.fixture
def new():
    frame = table()[:40].drop(columns="y").set_axis([f"row {i % 30}" for i in range(40)][::-1])
    frame.iloc[[3, 20], 0] = np.nan
    return frame


def test_intervals_match_statsmodels():
    frame = table(5000)
    fit = vb.fit("y ~ x + town", frame, family="gaussian", seed=0)
    peer = smf.ols("y ~ x + town", frame).fit().get_prediction(frame[:9]).summary_frame(0.1)
    np.testing.assert_allclose(fit.predict(frame[:9], level=0.9), peer.iloc[:, [0, 2, 3]], atol=1e-3)
    np.testing.assert_allclose(fit.predict(frame[:9], level=0.9, kind="outcome"), peer.iloc[:, [0, 4, 5]], atol=0.02)


@pytest.mark.parametrize(("family", "link"), CASES)
def test_panel_predictions_match_simulation(family, link):
    frame, rng = panel_table(300, 6, family, link, [[0.8]]), np.random.default_rng(0)
    trials = "trials" if family == "binomial" else None
    fit = vb.fit("y ~ x + (1 | g)", frame, family=family, link=link, trials=trials, seed=0)
    new, count = pd.DataFrame({"x": [0.7], "trials": 30}), 30 if trials else 1
    draws = fit.sample(20_000, seed=0).to_numpy()
    eta, sd = draws[:, :2] @ [1, 0.7], np.exp(draws[:, -1] / 2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    expected = count * INVERSE_LINKS[link](eta[:, None] + sd[:, None] * nodes) @ weights / weights.sum()
    np.testing.assert_allclose(
        fit.predict(new).iloc[0], [expected.mean(), *np.quantile(expected, [0.025, 0.975])], atol=0.08 * expected.std()
    )
    np.testing.assert_allclose(fit.predict(new, kind="linear").iloc[0, 1:], np.quantile(eta, [0.025, 0.975]), atol=0.01)
    extra = draws[:, 2] * has_extra(family)
    outcomes = distribution(family, link, eta + sd * rng.normal(size=20_000), extra, 30).rvs(random_state=rng)
    _, lower, upper = fit.predict(new, kind="outcome", level=0.8).iloc[0]
    assert max(np.mean(outcomes < lower), np.mean(outcomes > upper)) < 0.11
    assert min(np.mean(outcomes <= lower), np.mean(outcomes >= upper)) > 0.09


@pytest.mark.parametrize("route", ["integrated", "held"])
def test_known_groups_are_conditioned_on_and_new_ones_averaged_over(route):
    frame = panel_table(200, 8, "poisson", "log")
    with forced(route):
        fit = vb.fit("y ~ x + (1 | g)", frame, family="poisson", seed=0)
    effects, new = fit.group_effects(frame), pd.DataFrame({"x": 0.0, "g": [5, 999]})
    found = fit.predict(new, group_effects=effects[["mean", "sd"]])  # which says nothing of the coefficients
    variance = effects.loc[5, "sd"] ** 2 + fit.sd["Intercept"] ** 2
    expected = np.exp(fit.mean["Intercept"] + effects.loc[5, "mean"] + variance / 2)
    assert found["mean"][0] == pytest.approx(expected, rel=1e-6 if route == "integrated" else 1e-3)  # of draws
    np.testing.assert_allclose(found.iloc[1], fit.predict(new, group_effects=False).iloc[1])


def test_order_and_index_are_kept_and_a_row_depends_on_no_other(fit, new):
    found = fit.predict(new)
    assert found.index.equals(new.index)
    assert list(np.flatnonzero(found.isna().all(axis=1))) == [3, 20]
    pd.testing.assert_frame_equal(pd.concat([fit.predict(new[i : i + 1]) for i in range(5)]), found[:5])
    assert fit.predict(new[:0]).shape == (0, 3)


@pytest.mark.parametrize("source", ["dask", "csv", "parquet", "store"])
def test_lazy_input_gives_a_lazy_result(fit, new, source, tmp_path):
    lazy = dd.from_pandas(new, 3, sort=False)
    if source in ("csv", "parquet"):
        lazy.to_csv(tmp_path / "*.csv") if source == "csv" else lazy.to_parquet(tmp_path)
    data = {"dask": lambda: lazy, "store": lambda: vb.convert(lazy, tmp_path / "s.zarr")}.get(source, lambda: tmp_path)
    found = fit.predict(data())
    assert isinstance(found, dd.DataFrame)
    np.testing.assert_allclose(found.compute(), fit.predict(new))
    assert list(found.compute().index) == list(new.index if source == "dask" else range(40))


def test_nothing_is_read_until_it_is_asked_for(fit, new):
    found = fit.predict(dd.from_pandas(new, 2).map_partitions(lambda part: 1 / 0, meta=new))
    with pytest.raises(ZeroDivisionError):
        found.compute()


def test_arrays_predict_as_the_formula_does():
    frame = table()
    X = np.column_stack([np.ones(600), frame.x])
    fit = vb.fit_arrays(X, frame.n, family="poisson", offset=frame.y / 9, seed=0)
    expected = vb.fit("n ~ x + offset(y / 9)", frame, family="poisson", seed=0).predict(frame)
    pd.testing.assert_frame_equal(fit.predict(X, offset=frame.y / 9), expected, rtol=1e-3)
    pd.testing.assert_frame_equal(fit.predict(da.from_array(X, 70), offset=frame.y / 9).compute(), expected, rtol=1e-3)
    with pytest.raises(vb.InputError, match="'offset'"):
        fit.predict(X)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda f: f.assign(town="Basel"), {}, "`town` has no level 'Basel'"),
        (lambda f: f.drop(columns="n"), {}, "no column 'n'"),
        (lambda f: f, {"kind": "link"}, "kind"),
        (lambda f: f, {"level": 95}, "level"),
    ],
)
def test_bad_new_data_are_named(fit, new, change, keywords, message):
    with pytest.raises(vb.InputError, match=message):
        fit.predict(change(new), **keywords)


def test_a_column_must_hold_what_it_held_in_the_fit(tmp_path):
    frame = table().assign(day=lambda f: pd.Timestamp("2020-01-01") + pd.to_timedelta(f.n, "D"), code=lambda f: f.town)
    frame["share"] = (frame.n % 3 / 10).astype(np.float32)
    fit = vb.fit("y ~ x + day + C(share) + I(code == 'Bern')", frame, family="gaussian", seed=0)
    frame.to_csv(tmp_path / "new.csv")
    for same in (tmp_path / "new.csv", dd.from_pandas(frame.assign(day=frame.day.dt.to_period("D")))):
        np.testing.assert_allclose(fit.predict(same).compute(), fit.predict(frame))
    for name, values in (("day", 20200105), ("day", pd.Timedelta(days=1)), ("x", frame.day), ("code", 2)):
        with pytest.raises(vb.InputError, match=f"'{name}' holds .* where the model has"):
            fit.predict(frame.assign(**{name: values}))


@pytest.mark.parametrize("route", ["integrated", "held"])
def test_ids_as_text_find_their_effects_or_say_that_they_cannot(route):
    frame = panel_table(100, 8, "poisson", "log")
    with forced(route):
        fit = vb.fit("y ~ x + (1 | g)", frame, family="poisson", seed=0)
    effects = fit.group_effects(frame)
    expected = fit.predict(frame, group_effects=effects)
    pd.testing.assert_frame_equal(fit.predict(frame.astype({"g": str}), group_effects=effects), expected)
    padded = frame.assign(g=frame.g.map("{:03}".format))
    pd.testing.assert_frame_equal(fit.predict(padded, group_effects=effects), expected)
    with pytest.raises(vb.InputError, match="none match"):
        fit.predict(frame.assign(g=frame.g.map("g{}".format)), group_effects=effects)


def test_rows_outside_a_spline_get_nan_and_a_warning(fit, new):
    with pytest.warns(vb.DataWarning, match=r"bs\(x"):
        found = fit.predict(new.assign(x=np.where(np.arange(40) == 5, 99, new.x)))
    expected = fit.predict(new)
    expected.iloc[5] = np.nan
    pd.testing.assert_frame_equal(found, expected)


def test_one_row_of_arrays_and_no_exposure():
    frame = table()
    X = np.column_stack([np.ones(600), frame.x])
    fit = vb.fit_arrays(X, frame.n, family="poisson", offset=frame.y / 9, seed=0)
    pd.testing.assert_frame_equal(fit.predict(X[0], offset=0.5), fit.predict(X[:1], offset=[0.5]))
    for kind in ("response", "outcome"):
        assert fit.predict(X[0], offset=-np.inf, kind=kind).iloc[0].tolist() == [0, 0, 0]


def test_cbind_predicts_counts_of_the_trials():
    fit = vb.fit("cbind(hits, n - hits) ~ x", table().assign(hits=lambda f: f.n // 2), family="binomial", seed=0)
    chance = 1 / (1 + np.exp(-fit.mean["Intercept"]))
    assert fit.predict({"x": 0, "n": 0.1 * 3 * 100})["mean"].item() == pytest.approx(30 * chance, rel=0.01)
    with pytest.raises(vb.InputError, match="out of `n` trials"):
        fit.predict({"x": 0})


def test_an_outcomes_interval_follows_its_precision():
    fit = vb.fit("y ~ x", table(), family="gaussian", precision="n", seed=0)
    found = fit.predict(pd.DataFrame({"x": 1.0, "n": [1, 4]}), kind="outcome")
    np.testing.assert_allclose(found.upper - found["mean"], 1.96 * np.exp(fit.mean["log_sigma"]) / [1, 2], rtol=0.03)


@pytest.mark.parametrize("route", ["integrated", "held"])
def test_where_picks_the_rows_of_group_effects_and_not_of_predictions(route, tmp_path):
    frame = panel_table(60, 8, "poisson", "log").assign(late=lambda f: f.index % 4 == 0, z=lambda f: f.x.mask(f.x > 1))
    with forced(route):
        vb.fit("y ~ z.fillna(0) + (1 | g)", frame, family="poisson", where="~late", seed=0).save(tmp_path / "a.vbill")
    fit = vb.load(tmp_path / "a.vbill")
    pd.testing.assert_frame_equal(fit.group_effects(frame), fit.group_effects(frame[~frame.late].fillna(0)))
    found = fit.predict(frame[["z"]], kind="linear")["mean"]
    np.testing.assert_allclose(found, fit.mean.iloc[0] + fit.mean.iloc[1] * frame.z.fillna(0))
