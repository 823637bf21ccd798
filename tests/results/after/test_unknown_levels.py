"""Questions about levels that the fit does not have, or has under another spelling."""

import numpy as np
import pandas as pd
import pytest

import vbill_dask as vb


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    region = rng.integers(5, 15, size=2000)
    return pd.DataFrame({"region": region, "y": rng.normal(size=15)[region] + rng.normal(size=2000)})


def padded(frame, width):
    return frame.assign(region=frame.region.astype(str).str.zfill(width))


@pytest.mark.parametrize("width", [2, 5])
@pytest.mark.parametrize("padded_in_fit", [False, True])
def test_codes_match_whether_or_not_they_have_leading_zeros(survey, width, padded_in_fit):
    cells = pd.DataFrame({"region": range(5, 15), "people": range(1, 11)})
    same, other = (padded(cells, width), cells) if padded_in_fit else (cells, padded(cells, width))
    fit = vb.fit("y ~ (1 | region)", padded(survey, width) if padded_in_fit else survey, family="gaussian", seed=0)
    table = fit.average(other, weights="people")
    pd.testing.assert_frame_equal(table, fit.average(same, weights="people"))
    assert table["mean"].item() == pytest.approx(
        np.average(survey.groupby("region").y.mean(), weights=cells.people), abs=0.01
    )
    pd.testing.assert_frame_equal(fit.predict(other, group_effects=True), fit.predict(same, group_effects=True))


def test_poststratifying_names_what_it_could_not_match(survey):
    fit = vb.fit("y ~ (1 | region)", survey, family="gaussian", seed=0)
    cells = pd.DataFrame({"region": [5, 98, 99], "people": [1, 0, 1]})
    with pytest.warns(vb.DataWarning, match="no level 99 of 'region'"):
        fit.average(cells, weights="people")
    with pytest.warns(vb.DataWarning, match="have 'Region' and not 'region'"):
        fit.average(cells.rename(columns={"region": "Region"}), weights="people")
    with pytest.raises(vb.InputError, match="'people' holds text"):
        fit.average(cells.astype({"people": str}), weights="people")


@pytest.mark.parametrize("seed", range(3))
def test_a_new_group_among_few_has_the_interval_of_its_draws_and_a_warning(seed):
    """Four groups leave the sd a long tail, so the posterior mean of exp(σ² / 2) is infinite."""
    rows = pd.DataFrame({"g": np.repeat(range(4), 5), "y": np.repeat([2, 9, 5, 20], 5)})
    fit, new = vb.fit("y ~ (1 | g)", rows, family="poisson", seed=seed), pd.DataFrame({"g": [9]})
    draws = fit.sample(100_000, natural=True, seed=0)
    noise = np.random.default_rng(0).normal(size=len(draws))
    ends = np.quantile(draws["Intercept"] + draws["sd(Intercept|g)"] * noise, [0.1, 0.9])
    with pytest.warns(vb.DataWarning, match="too few to rule out"):
        table = fit.average(new, level=0.8)
    assert np.log(table[["lower", "upper"]].to_numpy()[0]) == pytest.approx(ends, abs=0.2)
    with pytest.warns(vb.DataWarning, match="too few to rule out"):
        fit.predict(new, group_effects=True)

    fit.average(rows)  # known levels get no warning, and nor does the cure that it names
    fit = vb.fit("y ~ (1 | g)", rows, family="poisson", prior={"sd(Intercept|g)": vb.HalfNormal(0.5)}, seed=seed)
    draws = fit.sample(100_000, natural=True, seed=0)
    expected = np.exp(draws["Intercept"] + draws["sd(Intercept|g)"] ** 2 / 2).mean()
    assert fit.average(new)["mean"].item() == pytest.approx(expected, rel=0.03)
