"""Averages, effects and draws, against statsmodels' margins and against sums over draws."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from oracles import panel_table, table
from outcome_oracles import CASES, simulate
from scipy import sparse, special

import vbill_dask as vb

FORMULA = "late ~ x + n + town + flag"


def assert_table(found, draws, sds=0.08, proportion=0.05):
    """`draws` has a column for each row of the table."""
    draws = np.reshape(draws, (len(draws), -1))
    sd = draws.std(axis=0)
    np.testing.assert_array_less(np.abs(found["mean"] - draws.mean(axis=0)) / sd, sds)
    np.testing.assert_allclose(found["sd"], sd, rtol=proportion)
    np.testing.assert_array_less(np.abs(found[["lower", "upper"]].T - np.quantile(draws, [0.025, 0.975], 0)) / sd, 0.3)


@pytest.fixture(scope="module")
def frame():
    return table(60_000).assign(late=lambda f: 1 * (f.y > 1.2))


@pytest.fixture(scope="module")
def fit(frame, tmp_path_factory):
    path = tmp_path_factory.mktemp("after") / "fit.vbill"
    vb.fit(FORMULA, frame, family="bernoulli", seed=0).save(path)
    return vb.load(path)


def test_slopes_and_contrasts_are_statsmodels_margins(fit, frame):
    peer = smf.logit(FORMULA, frame).fit(disp=False)
    slopes, steps = (peer.get_margeff(dummy=dummy).summary_frame().iloc[:, :2] for dummy in (False, True))
    for name, theirs in (("x", slopes.loc["x"]), ("n", slopes.loc["n"]), ("flag", steps.loc["flag[T.True]"])):
        ours = fit.effect(frame, name)
        assert list(ours) == ["mean", "sd", "lower", "upper"]
        assert ours["mean"].item() == pytest.approx(theirs.iloc[0], abs=0.05 * theirs.iloc[1])
        assert ours["sd"].item() == pytest.approx(theirs.iloc[1], rel=0.01)
    towns = fit.effect(frame, "town")
    assert (list(towns.index), towns.index.name) == (["Bern", "Zürich"], "town")
    change = peer.predict(frame.assign(town="Bern")).mean() - peer.predict(frame.assign(town="Aarau")).mean()
    assert towns.loc["Bern", "mean"] == pytest.approx(change, abs=1e-4)
    assert fit.effect(frame, "town", ["Aarau", "Bern"])["mean"].item() == pytest.approx(towns.loc["Bern", "mean"])


def test_every_source_gives_the_same_table(fit, frame, tmp_path, processes):
    frame.to_parquet(parquet := tmp_path / "rows.parquet", row_group_size=7000)
    frame.to_csv(csv := tmp_path / "rows.csv", index=False)
    wanted = fit.average(frame, ["town", "flag"], "n")
    assert wanted.index.names == ["town", "flag"]
    for data in (parquet, csv, dd.from_pandas(frame.sort_values("town", ignore_index=True), 9)):
        pd.testing.assert_frame_equal(
            fit.average(data, ["town", "flag"], "n"), wanted, atol=1e-5, check_index_type=False
        )
    pd.testing.assert_frame_equal(fit.average(parquet, client=processes), fit.average(parquet))


def test_an_effect_follows_transforms_and_interactions():
    frame = table(3000).assign(x=lambda f: f.x.abs() + 0.01)
    fit = vb.fit("n ~ np.log(x) * town + I(x**2) + offset(flag / 9)", frame, family="poisson", seed=0)

    def draws(rows):
        return fit.predict_draws(rows, 4000, seed=0)

    def by_town(values):
        return pd.DataFrame(values.T).groupby(frame.town).mean().T.to_numpy()

    assert_table(
        fit.effect(frame, "x", [1, 3], by="town"), by_town(draws(frame.assign(x=3)) - draws(frame.assign(x=1)))
    )
    assert_table(
        fit.effect(frame, "x", by="town"), by_town(draws(frame.assign(x=frame.x + 1e-6)) - draws(frame)) / 1e-6
    )


def test_draws_are_those_of_the_parameters(fit, frame):
    rows = frame[:50].assign(x=lambda f: f.x.mask(f.index == 3))
    linear, draws = fit.predict_draws(rows, 3000, "linear", seed=1), fit.predict_draws(rows, 3000, seed=1)
    np.testing.assert_allclose(draws, special.expit(linear))
    assert draws.shape == (3000, 50)
    assert np.isnan(draws[:, 3]).all()
    X = np.array(
        [[1, row.x, row.n, row.town == "Bern", row.town == "Zürich", row.flag] for row in rows[:3].itertuples()]
    )
    np.testing.assert_allclose(np.cov(linear[:, :3].T), X @ fit.cov.to_numpy() @ X.T, rtol=0.1, atol=1e-5)
    outcomes = fit.predict_draws(rows, 3000, "outcome", seed=1)
    np.testing.assert_allclose(outcomes.mean(axis=0), draws.mean(axis=0), atol=0.035)
    lazy = fit.predict_draws(dd.from_pandas(rows, 4), 3000, "outcome", seed=1)
    assert (isinstance(lazy, da.Array), lazy.shape) == (True, (3000, 50))
    np.testing.assert_array_equal(lazy.compute(), outcomes)


@pytest.mark.parametrize(
    ("family", "link"),
    [("zero_inflated_poisson", "log"), ("cumulative", "probit"), ("categorical", "logit"), ("lognormal", "identity")],
)
def test_other_families(family, link):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.uniform(-1, 1, 20_000)})
    frame["y"] = simulate(family, link, 0.6 + 0.4 * frame.x, CASES[family, link], rng)
    zero = "~ x" if family.startswith("zero") else None
    fit = vb.fit("y ~ x", frame, family=family, link=link, zero=zero, seed=0)
    rows = frame.assign(x=frame.x.round())
    high, middle, low = fit.predict_draws(pd.DataFrame({"x": [1, 0, -1]}), 8000, seed=0).swapaxes(0, 1)
    shares = rows.x.value_counts(normalize=True)
    assert_table(fit.average(rows), shares[1] * high + shares[0] * middle + shares[-1] * low)
    assert_table(fit.effect(rows, "x", [-1, 1]), high - low)


def test_poststratification_carries_the_effects_of_columns():
    frame = panel_table(12, 600, cov=[[0.3]]).assign(g=lambda f: "state " + f.g.astype(str))
    fit = vb.fit("y ~ x + (1 | g)", frame, family="bernoulli", seed=0)
    observed = frame.groupby("g").y.agg(["mean", "sem"])
    found = fit.average(frame, by="g")
    np.testing.assert_allclose(found["mean"], observed["mean"], atol=0.008)
    np.testing.assert_allclose(found["sd"], observed["sem"], rtol=0.1)
    cells = pd.DataFrame({"g": ["state 1", "state 2", "new", "state 2"], "x": [0, 1, 1, -1], "people": [5, 1, 2, 2]})
    draws = fit.predict_draws(cells, 6000, seed=0)
    with pytest.warns(vb.DataWarning, match="no level 'new'"):
        assert_table(fit.average(cells, weights="people"), draws @ cells.people.to_numpy() / 10)
    assert fit.average(cells.drop(columns="g")).equals(fit.average(cells, group_effects=False))
    assert fit.effect(frame[:100], "g").shape == (11, 4)
    with pytest.warns(vb.DataWarning, match="1 rows lack a value"):
        fit.average(cells.assign(x=[np.nan, 1, 1, 1], g="state 1"), weights="people")


@pytest.mark.parametrize(("groups", "length"), [(200, 10), (3000, 12)])
def test_an_integrated_factor_counts_too(groups, length):
    frame = panel_table(groups, length, "gaussian", "identity")
    fit = vb.fit("y ~ x + (1 | g)", frame, family="gaussian", seed=0)
    sigma = np.exp(fit.mean["log_sigma"])
    overall = fit.average(frame).iloc[0]  # the rows fix it as they would a plain mean, whatever the effects are
    assert overall["mean"] == pytest.approx(frame.y.mean(), abs=0.1 * overall["sd"])
    assert overall["sd"] == pytest.approx(sigma / np.sqrt(len(frame)), rel=0.08)
    some, effects = frame[frame.g < 5], fit.group_effects(frame)
    draws = fit.predict_draws(some, 4000, seed=0).reshape(4000, 5, length)
    assert_table(fit.average(some, by="g"), draws.mean(axis=2), proportion=0.06)
    predicted = fit.predict(some, group_effects=effects)
    np.testing.assert_allclose(draws.std(axis=0).ravel(), (predicted.upper - predicted.lower) / 3.92, rtol=0.06)
    np.testing.assert_array_equal(fit.predict_draws(some.drop(columns="y"), 4000, seed=0).ravel(), draws.ravel())
    new = fit.predict_draws(some.assign(g=some.g - 100), 4000, "outcome", seed=0)
    variance = np.exp(fit.mean["log_var(Intercept|g)"])
    np.testing.assert_allclose(np.cov(new[:, [0, 1, -1]].T)[0], [variance + sigma**2, variance, 0], atol=0.25)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, lambda X: da.from_array(X, (700, 3))])
def test_arrays(form):
    frame = table(3000)
    X = np.column_stack([np.ones(3000), frame.x, frame.flag])
    fit = vb.fit_arrays(X, frame.n, family="poisson", offset=frame.x / 9, names=["one", "x", "flag"], seed=0)
    same = vb.fit("n ~ x + flag + offset(z)", frame.assign(z=frame.x / 9), family="poisson", seed=0)
    ours = fit.effect(form(X), "x", by=frame.town, weights=frame.n, offset=frame.x / 9)
    np.testing.assert_allclose(ours, same.effect(frame.assign(z=frame.x / 9), "x", by="town", weights="n"), atol=2e-3)


def test_frequency_weights_count_as_rows():
    frame = table(500)
    weighted = vb.fit("y ~ x", frame, family="gaussian", weights="n", seed=0)
    np.testing.assert_allclose(weighted.average(frame), weighted.average(frame.loc[frame.index.repeat(frame.n), ["x"]]))


def test_ratios(fit):
    ratios, draws = fit.summary(exp=True), np.exp(fit.sample(40_000, seed=0))
    assert_table(ratios, draws.to_numpy(), 0.02, 0.02)
    with pytest.raises(vb.InputError, match="log, logit or cloglog"):
        vb.fit("y ~ x", table(), family="gaussian").summary(exp=True)


def test_refusals(fit, frame):
    stepped = vb.fit("y ~ I(n > 4) + bs(x, df=4)", frame[:2000], family="gaussian", seed=0)
    assert stepped.effect(frame[:2000], "x")["mean"].item() == pytest.approx(0.5, abs=0.08)
    for call, message in (
        (lambda: stepped.effect(frame, "n"), "moves in steps"),
        (lambda: fit.effect(frame, "y"), "use no column 'y'"),
        (lambda: fit.effect(frame, "x", [1]), "2 or more"),
        (lambda: fit.effect(frame, "town", ["Bern", "Oslo"]), "no level 'Oslo'"),
        (lambda: fit.average(frame, by="towns"), "no column 'towns'"),
        (lambda: fit.average(frame, weights="y"), "0 or more"),
        (lambda: fit.average(frame.assign(row=frame.index), by="row"), "over 20,000 values"),
        (lambda: fit.average(frame.assign(x=np.nan)), "No row can be used"),
        (lambda: fit.average(frame[:0]), "No row|no rows"),
        (lambda: fit.predict_draws(frame, 0), "1 or more"),
    ):
        with pytest.raises(vb.InputError, match=message):
            call()
    with pytest.raises(TypeError, match="no keyword 'weight'"):
        fit.average(frame, weight="n")
