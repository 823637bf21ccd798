"""Series, maps and known covariances, against exact posteriors."""

import json

import numpy as np
import pandas as pd
import pytest
from related_oracles import ar1_covariance, exact_gaussian, lattice, scaled_intrinsic
from routing import forced
from scipy import sparse

import vbill_dask as vb
from vbill_dask.cli import main


def simulated(covariance, levels, rng, **ids):
    effects = rng.multivariate_normal(np.zeros(len(covariance)), covariance, method="eigh")
    x = rng.normal(size=len(levels))
    every = pd.DataFrame(ids).assign(x=0.0)
    return every.iloc[levels].assign(x=x, y=1 + 0.5 * x + effects[levels] + 0.5 * rng.normal(size=len(x))), every


def series_case(count, rng):
    """Three series with gaps, and a fourth with no rows. The last times of each are forecasts."""
    series, times = np.repeat(list("abcd"), count), np.tile(np.arange(count), 4)
    seen = np.flatnonzero((series != "d") & (times < count - 6) & (rng.random(4 * count) < 0.85))

    def covariance(psi):
        return np.exp(psi[0]) * ar1_covariance(series, times, np.tanh(psi[1]))

    levels = np.r_[seen, seen[::2]]
    return "ar1(t, by=g)", {}, covariance, levels, *simulated(covariance([0, 1.2]), levels, rng, g=series, t=times)


def walk_case(count, rng):
    times = np.arange(3 * count)
    seen = np.flatnonzero((times > 2) & (times < 3 * count - 6) & (rng.random(len(times)) < 0.85))
    centring = np.eye(len(times)) - np.isin(times, seen) / len(seen)
    walk = centring @ np.minimum.outer(times, times) @ centring.T
    walk /= np.exp(np.log(walk.diagonal()[seen]).mean())
    levels, dates = np.r_[seen, seen[::2]], pd.date_range("2001-01-31", periods=len(times), freq="ME")
    return "rw1(t)", {}, lambda psi: np.exp(psi[0]) * walk, levels, *simulated(walk, levels, rng, t=dates)


def map_case(count, rng):
    links = sparse.block_diag([lattice(count // 2, 5), lattice(2, 2), np.zeros((2, 2))]).toarray()
    names, spatial = np.array([f"area {j}" for j in range(len(links))]), scaled_intrinsic(links)

    def covariance(psi):
        return np.exp(psi[0]) * (spatial + np.exp(-psi[1]) * np.eye(len(links))) / (1 + np.exp(-psi[1]))

    graph, levels = (
        {name: list(names[row > 0]) for name, row in zip(names, links, strict=True)},
        np.repeat(np.arange(6, len(links) - 1), 2),
    )
    return (
        "bym2(area, graph=W)",
        {"W": graph},
        covariance,
        levels,
        *simulated(covariance([0, 2]), levels, rng, area=names),
    )


def known_case(count, rng):
    places = np.sort(rng.random(3 * count))
    A, ids = (
        3 * np.exp(-8 * np.abs(np.subtract.outer(places, places))) + 0.3 * np.eye(len(places)),
        rng.permutation(len(places)),
    )
    levels, context = np.repeat(np.arange(6, len(A)), 2), {"W": pd.DataFrame(A, ids, ids.astype(str))}
    return (
        "(1 | gr(id, cov=W))",
        context,
        lambda psi: np.exp(psi[0]) * A,
        levels,
        *simulated(A / 3, levels, rng, id=ids),
    )


def fitted(term, context, data, **keywords):
    W = context.get("W")  # noqa: F841
    return vb.fit(f"y ~ x + {term}", data, **{"family": "gaussian", "seed": 1} | keywords)


# With 16, the effects are kept as draws. With 50, they are summarised unless the route is pooled.
@pytest.mark.parametrize(("count", "route"), [(16, "held"), (50, "held"), (16, "pooled")])
@pytest.mark.parametrize("case", [series_case, walk_case, map_case, known_case])
def test_a_gaussian_response_has_the_exact_posterior_and_predictions(case, count, route, tmp_path):
    term, context, covariance, levels, data, every = case(count, np.random.default_rng(count))
    with forced(route):
        fitted(term, context, data).save(tmp_path / "fit.vbill")
    fit = vb.load(tmp_path / "fit.vbill")
    X = np.column_stack([np.ones(len(data)), data["x"]])
    middle, spread, mean, joint = exact_gaussian(fit, X, data["y"].to_numpy(), levels, covariance, 9)
    sd = np.r_[np.sqrt(joint.diagonal()[:2]), spread]
    assert np.abs((fit.mean - np.r_[mean[:2], middle]) / sd).max() < 0.1
    assert np.abs(fit.sd / sd - 1).max() < 0.08

    rows = np.column_stack([np.ones(len(every)), np.zeros(len(every)), np.eye(len(every))])
    found, sd = fit.predict(every, group_effects=True), np.sqrt(np.einsum("ni,ij,nj->n", rows, joint, rows))
    assert np.abs((found["mean"] - rows @ mean) / sd).max() < 0.12
    assert np.abs((found["upper"] - found["lower"]) / (3.92 * sd) - 1).max() < 0.12

    # Neighbours' errors are correlated, whether or not they have rows.
    blocks = np.arange(len(every)) // 6
    sums = np.array([rows[blocks == each].mean(axis=0) for each in np.unique(blocks)])
    found, sd = (
        fit.average(every.assign(block=blocks), by="block"),
        np.sqrt(np.einsum("ni,ij,nj->n", sums, joint, sums)),
    )
    assert np.abs((found["mean"] - sums @ mean) / sd).max() < 0.12
    assert np.abs(found["sd"] / sd - 1).max() < 0.1
    draws = fit.predict_draws(every, 2000, seed=0)
    assert draws[:, blocks == blocks[-1]].mean(axis=1).std() == pytest.approx(sd[-1], rel=0.12)


@pytest.mark.parametrize("count", [16, 50])
@pytest.mark.parametrize("case", [series_case, walk_case, map_case, known_case])
def test_an_update_gives_the_fit_to_all_the_rows(case, count):
    term, context, _, levels, data, _ = case(count, np.random.default_rng(3))
    whole, old = fitted(term, context, data), levels < np.median(levels)
    updated = fitted(term, context, data[old], prior=whole.prior).update(data[~old])
    assert np.abs((updated.mean - whole.mean) / whole.sd).max() < 0.12
    one, other = updated.group_effects(), whole.group_effects()
    assert np.abs((one["mean"] - other["mean"]) / other["sd"]).max() < 0.15


@pytest.mark.parametrize("count", [16, 50])
@pytest.mark.parametrize("case", [series_case, walk_case, map_case, known_case])
def test_leaving_rows_out_matches_the_closed_form_and_the_sandwich_keeps_a_right_model(case, count):
    term, context, covariance, levels, data, _ = case(count, np.random.default_rng(4))
    fit = fitted(term, context, data)
    X, y, logs = np.column_stack([np.ones(len(data)), data["x"]]), data["y"].to_numpy(), []
    for theta in fit.sample(300, seed=0).to_numpy()[:, 2:]:
        total = 100 * X @ X.T + covariance(theta[1:])[np.ix_(levels, levels)] + np.exp(2 * theta[0]) * np.eye(len(y))
        precision = np.linalg.inv(total)
        logs.append(np.log(precision.diagonal() / (2 * np.pi)) / 2 - (precision @ y) ** 2 / precision.diagonal() / 2)
    elpd = -np.log(np.mean(np.exp(-np.array(logs)), axis=0)).sum()
    found = fit.loo(data)
    assert found.name == "leave-one-row-out" and found["elpd"] == pytest.approx(elpd, abs=2)
    assert np.abs(fit.robust(data).sd / fit.sd - 1)[:2].max() < 0.3
    assert fit.check(data).table["observed"].iloc[0] == pytest.approx(y.mean())
    assert 0.5 < fit.r2(data).loc["conditional", "mean"] < 1 and 0.3 < fit.icc()["mean"].iloc[0] < 1
    with pytest.raises(vb.InputError, match="Only rows can be left out"):
        fit.loo(data, unit=fit.icc().index[0])


def test_forecasts_widen_and_need_no_keyword():
    term, context, _, _, data, every = walk_case(16, np.random.default_rng(0))
    fit = fitted(term, context, data)
    found = fit.predict(every.tail(6))
    assert (np.diff(found["upper"] - found["lower"]) > 0).all() and "a step of 1 month" in repr(fit)
    assert fit.group_effects(group="t")["mean"].sum() == pytest.approx(0, abs=0.02)
    line = fit.plot_effect(data, "t").axes[0].lines[0]
    assert len(line.get_xdata()) == data["t"].nunique()
    with pytest.raises(vb.InputError, match=r"not on a grid: the fitted ones go from .* in steps of 1 month"):
        fit.predict(every.assign(t=pd.Timestamp("2030-01-15")))


@pytest.mark.parametrize(
    "times",
    [
        lambda t: 2000 + 5 * t,
        lambda t: pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * t, "D"),
        lambda t: t.astype(float),
    ],
)
def test_the_unit_of_time_changes_nothing(times):
    term, context, _, _, data, _ = series_case(16, np.random.default_rng(0))
    one, other = fitted(term, context, data), fitted(term, context, data.assign(t=times(data["t"])))
    assert np.abs((one.mean - other.mean) / one.sd).max() < 0.08
    assert list(one.summary().index[-2:]) == ["sd(ar1(t, by=g))", "rho(ar1(t, by=g))"]


def test_every_form_of_a_graph_gives_the_same_fit(tmp_path, capsys):
    links, rng = lattice(4, 4), np.random.default_rng(0)
    data = pd.DataFrame({"area": np.tile(np.arange(16), 4), "x": rng.normal(size=64), "y": rng.poisson(3, 64)})
    once, neighbours = pd.DataFrame(np.argwhere(np.triu(links))), dict(enumerate(map(np.flatnonzero, links)))
    gal = "".join(f"{area} {len(own)}\n{' '.join(map(str, own))}\n" for area, own in neighbours.items())
    (tmp_path / "map.gal").write_text(f"0 16 map id\n{gal}")
    forms = [
        np.argwhere(links),
        neighbours,
        pd.DataFrame(links),
        type("W", (), {"neighbors": neighbours})(),
        tmp_path / "map.gal",
    ]
    first = fitted("bym2(area, graph=W)", {"W": once}, data, family="poisson")
    for each in forms:
        pd.testing.assert_series_equal(
            fitted("bym2(area, graph=W)", {"W": each}, data, family="poisson").mean, first.mean
        )
    data.to_csv(tmp_path / "rows.csv", index=False)
    formula = f"y ~ x + bym2(area, graph='{tmp_path / 'map.gal'}')"
    assert main(["fit", formula, str(tmp_path / "rows.csv"), "--family", "poisson", "--seed", "1", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["parameters"]
    assert found["share(bym2(area))"]["mean"] == pytest.approx(
        first.summary().loc["share(bym2(area))", "mean"], abs=0.02
    )


def test_a_precision_gives_what_its_covariance_does_and_takes_a_natural_prior():
    _, context, _, _, data, _ = known_case(16, np.random.default_rng(0))
    prior, A = {"sd(Intercept|id)": vb.HalfNormal(0.5)}, context["W"]
    one = fitted("(1 | gr(id, cov=W))", context, data, prior=prior)
    other = fitted("(1 | gr(id, precision=W))", {"W": (sparse.csr_array(np.linalg.inv(A)), A.index)}, data, prior=prior)
    assert np.abs((one.mean - other.mean) / one.sd).max() < 0.05 and one.elbo == pytest.approx(other.elbo, abs=0.05)


SQUARE = pd.DataFrame(np.eye(4) + 0.5)


@pytest.mark.parametrize(
    ("term", "W", "message"),
    [
        ("bym2(id, graph=W)", [(0, 1), (1, 2)], r"graph of bym2\(id\) lacks 1 of the data's ids: 3"),
        ("bym2(id, graph=W)", {"a": ["b"]}, "numbers in the data, and text"),
        ("bym2(id, graph=W)", 3, "`graph` must be a table"),
        ("bym2(id, graph=nothing)", 3, "`graph` cannot be found"),
        ("bym2(id)", 3, r"bym2\(area, graph=W\)"),
        ("(1 | gr(id, cov=W))", SQUARE.iloc[:3, :3], "matrix of id lacks 1"),
        ("(1 | gr(id, cov=W))", SQUARE + np.eye(4, k=1), "not symmetric: its two entries for 0, 1"),
        ("(1 | gr(id, cov=W))", SQUARE * 0 + 1, "not positive definite"),
        ("(1 | gr(id, precision=W))", 2 - SQUARE, "not positive definite"),
        ("(1 | gr(id, cov=W))", np.eye(4), "square DataFrame labelled by id"),
        ("(1 | gr(id, cov=W)) + (1 | id)", SQUARE, "a copy of the column"),
        ("ar1(x)", None, "not on a grid: they must be whole numbers or dates"),
        ("ar1(stamp)", None, "not on a grid: their only common step"),
        ("ar1(id, by=id)", None, "needs two times or more"),
        ("ar1(id + 0 | x)", None, "must be the name of a column"),
        ("x:ar1(id)", None, "cannot be part of an interaction"),
        ("s(id, bs='re')", None, r"Write \(1 \| id\)"),
        ("s(x, bs='cc')", None, r"Write s\(x, period=...\)"),
        ("s(stamp, period=7)", None, "its period needs a unit"),
    ],
)
def test_bad_terms_are_refused_with_their_cause(term, W, message):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(40) % 4, "x": rng.normal(size=40), "y": rng.normal(size=40)})
    with pytest.raises(vb.InputError, match=message):
        fitted(term, {"W": W}, data.assign(stamp=pd.to_datetime(rng.integers(10**9, size=40), unit="s")))


def test_a_callers_own_function_wins():
    def ar1(x):
        return x**2

    data = pd.DataFrame({"x": np.arange(20.0), "y": np.arange(20.0) ** 2 + np.arange(20) % 3})
    assert vb.fit("y ~ ar1(x)", data, family="gaussian", seed=0).mean["ar1(x)"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("route", ["held", "pooled", "integrated"])
def test_known_standard_errors_give_the_exact_meta_analysis(route):
    rng = np.random.default_rng(0)
    se = rng.uniform(0.2, 1, 40)
    data = pd.DataFrame({"study": np.arange(40), "se": se, "y": 1 + rng.normal(size=40) * np.hypot(se, 0.7)})
    prior = {"Intercept": vb.Normal(0, 100), "log_var(Intercept|study)": vb.Normal(0, 2)}
    with forced(route):
        fit = vb.fit("y ~ 1 + (1 | study)", data, family="gaussian", se="se", prior=prior, seed=0)
    grid = np.linspace(-6, 3, 500)
    w = 1 / (se**2 + np.exp(grid)[:, None])
    centers = w @ data["y"] / w.sum(1)
    logs = (
        np.log(w).sum(1)
        - np.log(w.sum(1))
        - np.sum(w * (data["y"].to_numpy() - centers[:, None]) ** 2, 1)
        - grid**2 / 4
    )
    shares = np.exp(logs / 2) / np.exp(logs / 2).sum()
    assert np.abs((fit.mean - [shares @ centers, shares @ grid]) / fit.sd).max() < 0.1
    assert list(fit.summary().index) == [*prior, "sd(Intercept|study)"] and not fit.diagnostics.warnings
    new = fit.predict(pd.DataFrame({"se": [30.0]}), kind="outcome")
    assert (new["upper"] - new["lower"]).item() == pytest.approx(3.92 * 30, rel=0.02)
    assert np.isfinite(fit.loo(data)["elpd"]) and fit.predict(pd.DataFrame({"other": [0]}))["mean"].notna().all()
    with pytest.raises(vb.InputError, match="`se` must be above 0"):
        vb.fit("y ~ 1", data.assign(se=-se), family="t", se="se")
