"""Ids that have leading zeros in the fit or in new data, and are numbers in the other."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import vbill_dask as vb
from vbill_dask.core import effects
from vbill_dask.data.padding import NUMBERS, UNEVEN, padding_of, respelled

either_way = pytest.mark.parametrize("padded_in_fit", [False, True])


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    state, county, x = rng.integers(5, 15, 2000), rng.integers(1, 5, 2000), rng.normal(size=2000)
    y = rng.normal(size=15)[state] + rng.normal(size=(15, 5))[state, county] + x + rng.normal(size=2000)
    return pd.DataFrame({"state": state, "county": county, "t": rng.integers(0, 6, 2000), "x": x, "y": y})


def padded(frame):
    return frame.assign(state=frame.state.astype(str).str.zfill(2), county=frame.county.astype(str).str.zfill(3))


def spellings(frame, padded_in_fit):
    """Return the rows as the fit has them, and the other way."""
    return (padded(frame), frame) if padded_in_fit else (frame, padded(frame))


def fitted(formula, rows):
    return vb.fit(formula, rows, family="gaussian", seed=0)


@either_way
def test_poststratifying_gives_the_weighted_mean_of_the_groups(survey, padded_in_fit):
    fit = fitted("y ~ (1 | state/county)", spellings(survey, padded_in_fit)[0])
    cells = survey.groupby(["state", "county"], as_index=False).y.mean().assign(people=lambda f: f.county**3)
    table = fit.average(spellings(cells, padded_in_fit)[1], weights="people")
    assert table["mean"].item() == pytest.approx(np.average(cells.y, weights=cells.people), abs=0.01)


@pytest.mark.slow
@either_way
@pytest.mark.parametrize("terms", ["+ (1 | state)", "+ (1 | state/county)", "+ (1 | state) + (1 | county)", "| state"])
def test_no_answer_depends_on_the_spelling(survey, terms, padded_in_fit):
    same, other = spellings(survey, padded_in_fit)
    fit = fitted(f"y ~ x {terms}", same)
    for question in (lambda rows: fit.predict(rows, group_effects=True), fit.score, fit.r2, fit.loo):
        assert np.asarray(question(other)) == pytest.approx(np.asarray(question(same)), nan_ok=True)
    for rows in (other, dd.from_pandas(other, npartitions=2)):
        table = fit.group_effects(rows, group="state")
        table = table if rows is other else table.compute().sort_index()
        assert table.index.tolist() == sorted(set(other.state))
        assert table["mean"].to_numpy() == pytest.approx(fit.group_effects(same, group="state")["mean"].to_numpy())


@either_way
@pytest.mark.parametrize("terms", ["(1 | state/county)", "ar1(t, by=state)"])
def test_an_update_adds_to_the_levels_that_the_fit_has(survey, terms, padded_in_fit):
    old = (survey.index < 1000) & (survey.state != 7) & (survey.t < 5)
    fit = fitted(f"y ~ x + {terms}", spellings(survey[old], padded_in_fit)[0])
    same, other = spellings(survey[~old], padded_in_fit)
    pd.testing.assert_frame_equal(*(fit.predict(rows, group_effects=True) for rows in (other, same)))
    pd.testing.assert_frame_equal(*(fit.update(rows, seed=0).group_effects() for rows in (other, same)))


def test_an_update_can_add_words_to_ids_that_were_numbers(survey):
    updated = fitted("y ~ x + (1 | state)", survey).update(survey[:50].assign(state="abroad"), seed=0)
    assert set(updated.group_effects().index) == {*map(str, range(5, 15)), "abroad"}


@pytest.mark.parametrize("held", [True, False])
def test_a_table_that_lost_its_zeros_in_a_csv_file_still_matches(survey, held, monkeypatch):
    if not held:
        monkeypatch.setattr(effects, "MAX_EFFECTS", 10)
    rows = survey.assign(person=(survey.index // 4).astype(str).str.zfill(3))
    fit = fitted("y ~ x + (1 | person)", rows.assign(y=rows.y + rows.index // 4 % 7))
    table = fit.group_effects(rows)
    assert bool(fit._joint.effects) == held
    read = pd.read_csv(io.StringIO(table.to_csv()), index_col=0)
    pd.testing.assert_frame_equal(*(fit.predict(rows, group_effects=each) for each in (read, table)))


def test_numbers_against_uneven_padding_get_a_warning(survey):
    fit = fitted("y ~ (1 | state)", survey.assign(state="0" + survey.state.astype(str)))
    with pytest.warns(vb.DataWarning, match="several lengths"), pytest.raises(vb.InputError, match="none match"):
        fit.predict(survey, group_effects=True)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [([5, 12], NUMBERS), (["05", "12", "123", "DC"], 2), (["0", "12", "a01"], None), (["7", "007"], UNEVEN)],
)
def test_the_padding_is_read_from_the_labels(labels, expected):
    assert padding_of(labels, ["g"]).get("g") == expected


def test_whole_floats_are_padded_and_a_negative_code_is_not():
    assert respelled("g", np.array([-1.0, 7.0]), {"g": 3}).series().tolist() == ["-1", "007"]
