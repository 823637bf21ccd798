"""Predictive checks, the warning of overdispersion, and the pictures."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from oracles import panel_table, table
from outcome_oracles import CASES, simulate

import vbill_dask as vb

NASTY = "_$\\frac{<b>" + "very long " * 9 + "$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("rows", [2000, 400_000])
def test_overdispersed_counts_are_named_and_measured(rows):
    frame = table(rows)
    frame["count"] = simulate("negative_binomial", "log", 0.5 * frame.x, [0.5], np.random.default_rng(0))
    with pytest.warns(vb.DataWarning, match="overdispersed.*negative_binomial.*robust"):
        fit = vb.fit("count ~ x", frame, family="poisson", seed=0)
    peer = smf.poisson("count ~ x", frame).fit(disp=False)
    means = peer.predict()
    wanted = pd.DataFrame({"observed": frame["count"], "predicted": means, "dispersion": peer.resid**2 / means})
    wanted = wanted.assign(observed_zeros=frame["count"] == 0, predicted_zeros=np.exp(-means))
    check = fit.check(dd.from_pandas(frame, 7), by="town")
    np.testing.assert_allclose(check.table[wanted.columns], wanted.groupby(frame.town).mean(), rtol=2e-3)
    np.testing.assert_allclose(check.overall[wanted.columns].iloc[0], wanted.mean(), rtol=2e-3)
    assert check.table["rows"].to_dict() == frame.town.value_counts().to_dict()
    bins = wanted.groupby(pd.qcut(wanted.predicted.rank(method="first"), 20), observed=True).predicted.mean()
    np.testing.assert_allclose(check.calibration["predicted"], bins, rtol=0.03)


@pytest.mark.parametrize(("family", "link"), list({case[0]: case for case in CASES}.values()))
def test_a_model_that_is_right_passes(family, link):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.uniform(-1, 1, 30_000)})
    frame["y"] = simulate(family, link, (2.5 if link == "inverse" else 0.6) + 0.4 * frame.x, CASES[family, link], rng)
    check = vb.fit("y ~ x", frame, family=family, link=link, seed=0).check(frame, level=0.9999)
    assert check.table["dispersion"].to_numpy() == pytest.approx(1, abs=0.06)
    assert check.calibration.eval("lower < observed < upper").all()
    if "observed_zeros" in check.table:
        assert check.table["observed_zeros"].item() == pytest.approx(check.table["predicted_zeros"].item(), abs=0.01)
    check.plot().canvas.draw()


def test_integrated_effects_are_averaged_over():
    frame = panel_table(20_000, 3, "poisson", "log", [[0.4]])
    found = vb.fit("y ~ x + (1 | g)", frame, family="poisson", seed=0).check(frame).table.iloc[0]
    assert found["dispersion"] == pytest.approx(1, abs=0.05)
    assert found["predicted"] == pytest.approx(found["observed"], rel=0.01)
    assert found["predicted_zeros"] == pytest.approx(found["observed_zeros"], abs=0.005)


def test_a_missing_curve_shows_in_the_calibration():
    frame = table(20_000).assign(y=lambda f: f.y + (f.x - 2) ** 2 / 2)
    calibration = vb.fit("y ~ x", frame, family="gaussian", seed=0).check(frame).calibration
    assert (calibration.observed > calibration.upper).iloc[[0, -1]].all()
    assert (calibration.observed < calibration.lower).iloc[8:12].all()


def test_pictures_take_any_names_and_many_levels():
    frame = panel_table(2000, 5, "gaussian", "identity", [[1, 0], [0, 0.5]])
    frame = frame.assign(g=NASTY + frame.g.astype(str), town=np.where(frame.trials > 2, NASTY, "Bern"))
    fit = vb.fit("y ~ x + town + (1 + x | g)", frame, family="gaussian", seed=0)
    effects = fit.group_effects(frame)
    curve = fit.plot_effect(frame, "x", by="town", group_effects=False)
    x, y = curve.axes[0].lines[0].get_data()
    assert (x[0], x[-1]) == (frame.x.min(), frame.x.max())
    assert np.polyfit(x, y, 1)[0] == pytest.approx(fit.mean["x"])
    many, few = fit.plot_groups(frame), fit.plot_groups(frame[:100])
    assert max(many.axes[1].lines[1].get_xdata()) == pytest.approx(effects.query("effect == 'x'")["mean"].max())
    assert len(few.axes[0].get_yticklabels()) == 20
    check = fit.check(frame, by="g")
    assert "<b>" not in check._repr_html_()
    for figure in (curve, many, few, check.plot(), fit.plot_effect(frame, "town", group_effects=effects)):
        figure.canvas.draw()
