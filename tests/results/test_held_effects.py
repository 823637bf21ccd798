"""The effects that a fit holds, against those that are found from its rows; and what new rows do to them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from oracles import panel_table
from routing import forced

import vbill_dask as vb
from vbill_dask.core import effects

SLOPES = [[0.6, 0.1], [0.1, 0.3]]


def assert_same_effects(found, expected, sds=0.05, share=0.03):
    assert list(found.index) == list(expected.index)
    np.testing.assert_array_less(np.abs(found["mean"] - expected["mean"]).to_numpy() / expected["sd"].to_numpy(), sds)
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=share)


@pytest.mark.parametrize(
    ("family", "link", "groups", "terms"),
    [
        ("gaussian", "identity", 40_000, "1"),
        ("bernoulli", "logit", 40_000, "1"),
        ("poisson", "log", 25, "1"),
        pytest.param("gaussian", "identity", 30_000, "1 + x", marks=pytest.mark.slow),
        pytest.param("poisson", "log", 30_000, "1 + x", marks=pytest.mark.slow),
        pytest.param("negative_binomial", "log", 30_000, "1", marks=pytest.mark.slow),
    ],
)
def test_the_pass_finds_the_effects_that_the_rows_give(family, link, groups, terms, tmp_path):
    frame = panel_table(groups, 6, family, link, *[SLOPES] * ("x" in terms))
    frame["g"] = "no. " + frame.g.astype(str)
    fit = vb.fit(f"y ~ x + ({terms} | g)", dd.from_pandas(frame, 4), family=family, seed=0)
    assert fit.diagnostics.passes <= 2
    fit.save(tmp_path / "fit")
    assert_same_effects(vb.load(tmp_path / "fit").group_effects(), fit.group_effects(frame), 0.1, 0.05)


@pytest.mark.parametrize(
    "ids",
    [
        np.arange(300) / 2,
        pd.date_range("2020-01-01", periods=300),
        np.arange(300, dtype=np.uint64) + 2**63,
        pd.Categorical([f"c{each}" for each in range(300)]),
    ],
)
def test_ids_of_any_type_label_the_levels(ids):
    frame = panel_table(300, 4, "gaussian", "identity")
    numbered = vb.fit("y ~ x + (1 | g)", frame, family="gaussian", seed=0)
    named = frame.assign(g=ids[frame.g.to_numpy()])
    fit = vb.fit("y ~ x + (1 | g)", named, family="gaussian", seed=0)
    table, expected = fit.group_effects(), numbered.predict(frame, group_effects=True)
    assert {str(each)[:10] for each in table.index[:3]} <= {str(each)[:10].removesuffix(".0") for each in ids} | set(
        map(str, ids)
    )
    for given in (True, table):
        np.testing.assert_allclose(fit.predict(named, group_effects=given), expected, atol=0.02)


def test_combinations_that_are_spelt_alike_keep_their_own_effects():
    frame = panel_table(200, 6, "gaussian", "identity")
    frame["a"], frame["b"] = frame.g.astype(str), "z"
    frame.loc[frame.g == 0, ["a", "b", "y"]], frame.loc[frame.g == 1, ["a", "b", "y"]] = (
        ("p:q", "r", 3.0),
        ("p", "q:r", -3.0),
    )
    fit = vb.fit("y ~ 1 + (1 | a:b)", frame, family="gaussian", seed=0)
    for table in (fit.group_effects(), fit.group_effects(frame)):
        assert table.loc['"p:q":r', "mean"] > 1 > -1 > table.loc['p:"q:r"', "mean"]
        assert fit.predict(frame[6:7], group_effects=table)["mean"].item() < -1
    old = vb.fit("y ~ 1 + (1 | a:b)", frame[frame.g != 1], family="gaussian", seed=0)
    pd.testing.assert_frame_equal(*(old.predict(frame[6:7], group_effects=each) for each in (True, False)))


@pytest.mark.filterwarnings("ignore::vbill_dask.ConvergenceWarning")
def test_text_ids_in_rotation_are_brought_together():
    """Their keys are hashes, whose differences can wrap round and look like a rising order."""
    frame = pd.DataFrame({"y": np.random.default_rng(0).normal(size=90)})
    for first in range(8):
        frame["g"] = [f"id{first + each % 3}" for each in range(90)]
        fit = vb.fit("y ~ 1 + (1 | g)", frame, family="gaussian", seed=0, options=vb.Options(refine="never"))
        assert len(fit.group_effects()) == 3


@pytest.mark.parametrize("route", ["integrated", "held"])
def test_too_many_effects_are_left_out_and_the_fit_says_so(route, monkeypatch):
    monkeypatch.setattr(effects, "MAX_EFFECTS", 500)
    frame = panel_table(600, 4, "gaussian", "identity")
    with forced(route):
        fit = vb.fit("y ~ x + (1 | g)", frame, family="gaussian", seed=0)
    assert "does not hold the effects of 'g'" in repr(fit)
    assert len(fit.group_effects(frame)) == 600
    if route == "held":  # its working likelihood still has every level
        assert fit.update(frame[:8]).diagnostics.rows_used == len(frame) + 8
        return
    with pytest.raises(vb.InputError, match="must be of new groups"):
        fit.update(frame[:8])


@pytest.mark.parametrize(
    ("family", "link", "terms"),
    [
        ("gaussian", "identity", "1"),
        ("poisson", "log", "1"),
        pytest.param("gaussian", "identity", "1 + x", marks=pytest.mark.slow),
        pytest.param("bernoulli", "logit", "1", marks=pytest.mark.slow),
        pytest.param("gamma", "log", "1", marks=pytest.mark.slow),
    ],
)
def test_old_groups_gain_rows_and_new_ones_join(family, link, terms):
    frame = panel_table(1200, 30, family, link, *[SLOPES] * ("x" in terms))
    new = ((frame.index % 30 >= 22) & (frame.g >= 300)) | (frame.g >= 1100)
    frame["g"], formula = "no. " + frame.g.astype(str), f"y ~ x + ({terms} | g)"
    whole = vb.fit(formula, frame, family=family, seed=0)
    updated = vb.fit(formula, frame[~new], family=family, seed=0).update(dd.from_pandas(frame[new], 3))
    np.testing.assert_array_less(np.abs(updated.mean - whole.mean) / whole.sd, 0.2)
    np.testing.assert_allclose(updated.sd, whole.sd, rtol=0.06)
    assert_same_effects(updated.group_effects(), whole.group_effects(), 0.4, 0.2)
    assert (updated.diagnostics.rows_used, "1,200 of g" in repr(updated)) == (len(frame), True)
    assert updated.loo(frame)["elpd"] == pytest.approx(whole.loo(frame)["elpd"], abs=1)


def test_levels_that_gaussians_cannot_summarise_are_named():
    frame = panel_table(2000, 4, "bernoulli", "logit", [[2.0]])
    fit = vb.fit("y ~ x + (1 | g)", frame[::2], family="bernoulli", seed=0)
    with pytest.warns(vb.DataWarning, match="so little of each level of 'g'"):
        fit.update(frame[1::2])


@pytest.mark.parametrize("terms", ["(1 | a)", pytest.param("(1 | a) + (1 | b)", marks=pytest.mark.slow)])
def test_a_fit_with_many_groups_checks_its_dispersion(terms):
    rng, rows = np.random.default_rng(0), 30_000
    frame = pd.DataFrame({"a": rng.integers(1700, size=rows), "b": rng.integers(1600, size=rows)})
    mean = np.exp(1.5 + rng.normal(0, 0.5, 1700)[frame.a] + rng.normal(0, 0.5, 1600)[frame.b] * ("b" in terms))
    vb.fit(f"y ~ {terms}", frame.assign(y=rng.poisson(mean)), family="poisson", seed=0)
    with pytest.warns(vb.DataWarning, match="overdispersed"):
        vb.fit(f"y ~ {terms}", frame.assign(y=rng.poisson(rng.gamma(3, mean / 3))), family="poisson", seed=0)
