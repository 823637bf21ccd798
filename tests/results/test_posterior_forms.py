"""A posterior that is held as draws, against plain sums over all of them; and what both forms share."""

from dataclasses import dataclass, replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from oracles import panel_table
from routing import forced
from scipy import special, stats

import vbill_dask as vb
from vbill_dask.families.continuous import Gaussian
from vbill_dask.families.table import FAMILIES
from vbill_dask.fitting import pipeline
from vbill_dask.results.origin import Origin
from vbill_dask.results.posterior.forms import DrawsPosterior, GaussianPosterior

FRAME = panel_table(12, 6, "gaussian", "identity", [[0.8]])
NEW = pd.DataFrame({"x": [-1.0, 0.3, 2.0], "g": [1, 2, 999]})
SKEWED = (np.random.default_rng(0).gamma(4, size=(4, 1000, 4)) - 4) / 2
DRAWS = [0.2, 0.5, 0, -0.5] + SKEWED @ [[0.3, 0.1, 0, 0], [0, 0.2, 0, 0], [0, 0, 0.1, 0], [0.1, 0, 0, -0.8]]
ALL = DRAWS.reshape(-1, 4)

pytestmark = pytest.mark.filterwarnings("ignore::vbill_dask.ConvergenceWarning")


@pytest.fixture(scope="module")
def fit():
    make_fit = pipeline.make_fit
    with forced("integrated"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(pipeline, "make_fit", lambda run, *rest: make_fit(replace(run, draws=DRAWS), *rest))
        return vb.fit("y ~ x + (1 | g)", FRAME, family="gaussian", seed=0)


def described(values, level=0.95):
    return np.column_stack([values.mean(axis=0), *np.quantile(values, [0.5 - level / 2, 0.5 + level / 2], axis=0)])


def assert_near(found, values, sds, level=0.95):
    np.testing.assert_array_less(np.abs(found.to_numpy() - described(values, level)) / values.std(axis=0)[:, None], sds)


def test_the_summary_is_that_of_all_the_draws(fit):
    values = np.column_stack([ALL, np.exp(ALL[:, 2]), np.exp(ALL[:, 3] / 2)])
    np.testing.assert_allclose(fit.summary(0.9)[["mean", "lower", "upper"]], described(values, 0.9))
    np.testing.assert_allclose(fit.summary()["sd"], values.std(axis=0))
    np.testing.assert_allclose(fit.mean, ALL.mean(axis=0))
    np.testing.assert_allclose(fit.cov, np.cov(ALL.T, bias=True))


def test_no_draw_is_repeated_until_all_are_used(fit):
    found = fit.sample(9000, seed=0)["x"].to_numpy()
    for part in (found[:4000], found[4000:8000]):
        np.testing.assert_array_equal(np.sort(part), np.sort(ALL[:, 1]))
    assert (found[:4000] != found[4000:8000]).any()
    assert len(set(found[8000:])) == 1000
    assert fit.sample(0).shape == (0, 4)


@pytest.mark.parametrize("conditional", [False, True])
def test_predictions_follow_the_skew(fit, conditional):
    rng, draws = np.random.default_rng(1), np.tile(ALL, (50, 1))
    effects = pd.DataFrame({"mean": [0.5, -1], "sd": [0.3, 0.1]}, [1, 2]) if conditional else False
    known = np.array([True, True, False]) & conditional
    eta = (
        draws[:, :1] + draws[:, 1:2] * NEW.x.to_numpy() + known * rng.normal([0.5, -1, 0], [0.3, 0.1, 0], (200_000, 3))
    )
    spread = ~known * np.exp(draws[:, 3:] / 2)
    assert_near(fit.predict(NEW, kind="linear", group_effects=effects), eta, 0.08)
    outcomes = rng.normal(eta, np.hypot(spread, np.exp(draws[:, 2:3])))
    assert_near(fit.predict(NEW, kind="outcome", level=0.9, group_effects=effects), outcomes, 0.08, 0.9)

    # The same draws serve a model of counts, whose link is not linear.
    origin = replace(fit._origin, family="negative_binomial", link="log")
    names = ["Intercept", "x", *origin.distribution().others, "log_var(Intercept|g)"]
    counts = replace(fit, _origin=origin, _posterior=DrawsPosterior(origin.layout(names), DRAWS))
    assert_near(counts.predict(NEW, level=0.9, group_effects=effects), np.exp(eta + spread**2 / 2), 0.08, 0.9)


@pytest.mark.parametrize("kind", ["linear", "response", "outcome"])
def test_a_row_depends_on_no_other(fit, kind):
    keywords = {"kind": kind, "group_effects": fit.group_effects(FRAME)}
    alone = pd.concat([fit.predict(NEW[i : i + 1], **keywords) for i in range(3)])
    pd.testing.assert_frame_equal(alone, fit.predict(dd.from_pandas(NEW, 2), **keywords).compute(), rtol=1e-10)


def test_group_effects_match_the_mixture_over_all_the_draws(fit):
    groups = FRAME.groupby("g").agg(n=("y", "size"), x=("x", "sum"), y=("y", "sum"))
    n, x, y = groups.to_numpy().T[:, :, None]
    noise = np.exp(2 * ALL[:, 2])
    variances = 1 / (n / noise + np.exp(-ALL[:, 3]))
    means = variances * (y - n * ALL[:, 0] - x * ALL[:, 1]) / noise
    sd, found = np.sqrt(variances.mean(axis=1) + means.var(axis=1)), fit.group_effects(FRAME)
    np.testing.assert_array_less(np.abs(found["mean"] - means.mean(axis=1)) / sd, 0.03)
    np.testing.assert_allclose(found["sd"], sd, rtol=0.03)


@pytest.mark.parametrize("count", [3, 300, 1000])
def test_the_points_have_the_posteriors_moments(fit, count):
    posterior = DrawsPosterior(fit._posterior.layout, DRAWS[:1, :count])
    points = replace(fit, _posterior=posterior)._joint.points(np.arange(4), len(FRAME))
    np.testing.assert_allclose(points.mean(axis=0), ALL[:count].mean(axis=0))
    np.testing.assert_allclose(np.cov(points.T, bias=True), np.cov(ALL[:count].T, bias=True))


def test_plots_arviz_and_the_file_have_the_real_draws(fit, tmp_path):
    fit.save(tmp_path / "f")
    loaded = vb.load(tmp_path / "f")
    np.testing.assert_array_equal(loaded.to_arviz().posterior["x"], DRAWS[:, :, 1])
    pd.testing.assert_frame_equal(*(each.predict(NEW, group_effects=True) for each in (loaded, fit)), check_exact=True)
    assert repr(loaded) == repr(fit)
    figure = fit.plot("log_sigma")
    x, height = figure.axes[0].lines[0].get_data()
    pyplot.close(figure)
    assert x[np.argmax(height)] == pytest.approx(-0.05, abs=0.02)  # the mode, half an sd below the mean


@dataclass(frozen=True)
class TwoScales(Gaussian):
    others = ("log_a", "log_b")

    def outcomes(self, uniforms, mean, trials, others):
        return mean + np.exp(others[0] - others[1]) * special.ndtri(uniforms[0])


@pytest.mark.parametrize("form", ["gaussian", "draws"])
def test_outcomes_use_every_predictor_and_their_correlation(fit, form, monkeypatch):
    monkeypatch.setitem(FAMILIES, "two", (TwoScales, FAMILIES["gaussian"][1]))
    origin = Origin("two", "identity", ["x0"])
    layout, root = origin.layout(["x0", "log_a", "log_b"]), np.array([[1e-3, 0, 0], [0, 1, 0], [0, 1, 1e-3]])
    posterior = GaussianPosterior(layout, np.array([5.0, 1.0, 0.0]), root)
    if form == "draws":
        posterior = DrawsPosterior(layout, posterior.chains(2, 500, np.random.default_rng(0)))
    found = replace(fit, _origin=origin, _posterior=posterior).predict(np.ones((1, 1)), kind="outcome")
    np.testing.assert_allclose(found.iloc[0], [5, *stats.norm(5, np.e).interval(0.95)], atol=0.05)


@pytest.mark.slow
def test_lazy_group_effects_avoid_the_shuffle_that_hangs_on_a_full_disk(fit, processes):
    with processes.as_current():
        lazy = fit.group_effects(dd.from_pandas(FRAME.sample(frac=1, random_state=0), 3, sort=False))
        keys = " ".join(map(str, lazy.optimize().dask)).lower()
        assert "p2p" not in keys
        assert "barrier" not in keys
        found = processes.compute(lazy).result()
    pd.testing.assert_frame_equal(found.sort_index(), fit.group_effects(FRAME))
