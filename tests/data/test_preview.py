"""Levels are taken from a few chunks. Whatever the others hold, the fit must be that of a full survey."""

import numpy as np
import pandas as pd
import pytest
from routing import forced

import vbill_dask as vb
from vbill_dask.data import preview

FILES, ROWS = 16, 6000
UNSEEN = 7  # a file that the preview does not read


def files(folder, change=lambda frame: frame):
    rng = np.random.default_rng(0)
    for i in range(FILES):
        codes, x = rng.integers(30, size=ROWS), rng.normal(size=ROWS)
        town = pd.Categorical.from_codes(codes, [f"t{k}" for k in range(30)][::-1])
        frame = pd.DataFrame({"x": x, "town": town, "code": codes, "y": x + np.sin(codes) + rng.normal(size=ROWS)})
        frame["name"] = frame.town.astype(str)
        (change(frame) if i == UNSEEN else frame).to_parquet(folder / f"{i:02}.parquet")
    return folder


def both_ways(formula, path, monkeypatch):
    with forced("pooled" if "|" in formula else "chosen"):
        found = vb.fit(formula, path, family="gaussian", seed=0)
        monkeypatch.setattr(preview, "_MIN_CHUNKS", np.inf)
        surveyed = vb.fit(formula, path, family="gaussian", seed=0)
    assert list(found.mean.index) == list(surveyed.mean.index)
    np.testing.assert_allclose((found.mean - surveyed.mean) / surveyed.sd, 0, atol=0.05)
    return found, surveyed


@pytest.mark.parametrize("term", ["town", "name", "C(code)", "(1 | name)"])
def test_common_levels_cost_no_read_of_their_own(term, tmp_path, monkeypatch):
    found, _ = both_ways(f"y ~ x + {term}", files(tmp_path), monkeypatch)
    assert found.diagnostics.passes == 1


@pytest.mark.parametrize("term", ["town", "name", "C(code)", "(1 | name)", "(1 | code)", "x:name"])
def test_a_level_that_only_another_chunk_has_is_found(term, tmp_path, monkeypatch):
    def renamed(frame):
        town = frame.town.cat.rename_categories({"t3": "a new one"})
        return frame.assign(town=town, name=town.astype(str), code=frame.code.replace(3, -5))

    found, _ = both_ways(f"y ~ x + {term}", files(tmp_path, renamed), monkeypatch)
    names = found.group_effects().index if "|" in term else found.mean.index
    assert len(names) == (31 if "|" in term else 33)


def test_an_order_that_another_chunk_contradicts_is_not_kept(tmp_path, monkeypatch):
    def reordered(frame):
        return frame.assign(town=frame.town.cat.reorder_categories(frame.town.cat.categories[::-1]))

    found, _ = both_ways("y ~ x + town", files(tmp_path, reordered), monkeypatch)
    assert "town[T.t0]" not in found.mean.index  # sorted, it is the reference


def test_bad_input_keeps_its_own_error(tmp_path):
    path = files(tmp_path, lambda frame: frame.assign(x=frame.x.mask(frame.index == 9, np.inf)))
    with pytest.raises(vb.InputError, match="infinite"):
        vb.fit("y ~ x + town", path, family="gaussian")
