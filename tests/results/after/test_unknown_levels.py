"""Questions about levels that the fit does not have."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import vbill_dask as vb


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    region = rng.integers(5, 15, size=2000)
    return pd.DataFrame({"region": region, "y": rng.normal(size=15)[region] + rng.normal(size=2000)})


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


def test_a_slope_among_few_groups_is_named_in_that_warning():
    x, g = np.tile([-1.0, 0.0, 1.0], 8), np.repeat(range(4), 6)
    rows = pd.DataFrame({"g": g, "x": x, "y": np.round(8 * np.exp(np.array([-1, 0, 0.3, 1])[g] * x))})
    fit = vb.fit("y ~ x + (x || g)", rows, family="poisson", prior={"sd(Intercept|g)": vb.HalfNormal(0.1)}, seed=0)
    fit.average(pd.DataFrame({"g": [9], "x": [0.0]}))
    with pytest.warns(vb.DataWarning, match=r"too few to rule out.*sd\(x\|g\)"):
        fit.average(pd.DataFrame({"g": [9], "x": [1.0]}))


def test_a_warning_on_a_worker_process_reaches_the_user(survey, processes):
    fit = vb.fit("y ~ x | region", survey.assign(x=survey.index % 3), family="gaussian", seed=0)
    rows = dd.from_pandas(pd.DataFrame({"region": [5, 6, 99], "x": 1}), npartitions=2)
    with pytest.warns(vb.DataWarning, match="level of 'region' that was not fitted"):
        fit.average(rows, client=processes)
    with pytest.warns(vb.DataWarning, match="level of 'region' that was not fitted"):
        processes.compute(fit.predict(rows)).result()
