import json
import shutil
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from oracles import assert_same, panel_table, table
from routing import forced

import vbill_dask as vb
from vbill_dask.data import grouping, store
from vbill_dask.data.columns import normalize
from vbill_dask.data.sources.zarr_table import open_store

FIXTURES = Path(__file__).parents[1] / "fixtures"


def fit(data, formula="y ~ x"):
    with forced("integrated"):  # the route that needs each group's rows together
        return vb.fit(formula, data, family="gaussian", seed=0)


def test_a_store_of_version_1_opens_whole():
    formula = "y ~ x + n + flag + town + size + when + `a b`"
    expected = pd.read_csv(FIXTURES / "rows.csv", parse_dates=["when"])
    expected["size"] = pd.Categorical(expected["size"], ["small", "large"])
    found = fit(FIXTURES / "store-1.zarr", formula)
    assert_same(found, fit(expected, formula))
    assert found.diagnostics.rows_dropped == 3


def test_levels_and_moments_are_stored(tmp_path):
    frame = table()
    group = zarr.open_group(vb.convert(dd.from_pandas(frame, 3), tmp_path / "s.zarr", columns=["x", "town"]))
    x, town = group.attrs["vbill_dask"]["columns"]
    assert (x["mean"], x["sd"]) == pytest.approx((frame.x.mean(), frame.x.std(ddof=0)))
    np.testing.assert_array_equal(np.array(town["levels"])[group["town"][:]], frame.town)
    np.testing.assert_array_equal(group["x"][:], frame.x)


@pytest.mark.parametrize("groups", [300, 6000])
def test_a_grouped_store_needs_no_shuffle(groups, tmp_path, monkeypatch):
    frame = panel_table(groups, 18_000 // groups, "gaussian", "identity").sample(frac=1, random_state=0)
    frame = frame.assign(g="id" + frame.g.astype(str)).reset_index(drop=True)
    expected = fit(frame, "y ~ x + (1 | g)")
    monkeypatch.setattr(store, "_CHUNK_ROWS", 1001)
    path = vb.convert(dd.from_pandas(frame, 4), tmp_path / "s.zarr", group_by="g")
    monkeypatch.setattr(grouping, "shuffled", None)
    assert_same(fit(path, "y ~ x + (1 | g)"), expected)


def test_nothing_is_overwritten_unless_asked(tmp_path):
    path = vb.convert(table(500), tmp_path / "s.zarr")
    with pytest.raises(vb.InputError, match="already exists"):
        vb.convert(table(700), path)
    with pytest.raises(vb.InputError, match="not a Zarr store"):
        vb.convert(table(700), tmp_path, overwrite=True)
    assert fit(path).diagnostics.rows_used == 500
    vb.convert(table(700), path, overwrite=True)
    assert fit(vb.convert(path, path, overwrite=True)).diagnostics.rows_used == 700


def test_a_failed_conversion_keeps_the_old_store_and_is_not_taken_for_whole(tmp_path, monkeypatch):
    path = vb.convert(table(500), tmp_path / "s.zarr")
    fill = store._fill

    def killed(session, chunks, partial, *others):
        with pytest.raises(vb.InputError):
            fill(session, chunks, partial, *others)
        shutil.copytree(partial, tmp_path / "left.zarr")  # what a killed process would leave
        raise KeyboardInterrupt

    monkeypatch.setattr(store, "_fill", killed)
    with pytest.raises(KeyboardInterrupt):
        vb.convert(table(0), path, overwrite=True)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["left.zarr", "s.zarr"]
    assert fit(path).diagnostics.rows_used == 500
    with pytest.raises(vb.InputError, match="did not finish"):
        fit(tmp_path / "left.zarr")


def test_a_lost_chunk_or_a_newer_version_is_an_error(tmp_path):
    path = vb.convert(table(500), tmp_path / "s.zarr")
    (path / "x/c/0").unlink()
    with pytest.raises(vb.InputError, match="lost part of 'x'"):
        fit(path)
    document = json.loads((path / "zarr.json").read_text())
    document["attributes"]["vbill_dask"]["version"] = 99
    (path / "zarr.json").write_text(json.dumps(document))
    with pytest.raises(vb.InputError, match="version 99.*Upgrade"):
        fit(path)


def converted(parts, path):
    """Each column of a store that was written from these chunks, and its missing values, chunk by chunk."""
    frame = dd.from_map(lambda i: parts[i], range(len(parts)), meta=parts[0][:0], enforce_metadata=False)
    stored = open_store(vb.convert(frame, path))
    chunks = [piece(stored.names) for piece in stored.pieces(stored.names).pieces]
    return {name: [normalize(name, chunk[name]) for chunk in chunks] for name in stored.names}


def test_integers_are_not_rounded_when_chunks_differ_in_type(tmp_path):
    first = pd.DataFrame({"gap": [2**62 + 1, 2**62 + 2], "wide": [2**62 + 1, 5]})
    second = pd.DataFrame({"gap": [3, np.nan], "wide": np.array([2**64 - 1, 6], np.uint64)})
    found = converted([first, second], tmp_path / "s.zarr")
    ((gap, missing),), ((wide, _),) = found["gap"], found["wide"]
    assert gap[~missing].tolist() == [2**62 + 1, 2**62 + 2, 3]
    assert wide.tolist() == [2**62 + 1, 5, 2**64 - 1, 6]


@pytest.mark.parametrize("count", [4, 40_000])
def test_declared_levels_keep_their_order_however_many(count, tmp_path):
    order = [f"{i:05}" for i in range(count)][::-1]
    frame = pd.DataFrame({"dose": pd.Categorical(order[1:], order, ordered=True)})
    ((labels, _),) = converted([frame[:2], frame[2:]], tmp_path / "s.zarr")["dose"]
    assert labels.ordered
    assert labels.levels.tolist() == order
    assert labels.series().tolist() == order[1:]


def test_zarr_itself_reads_what_is_written(tmp_path, monkeypatch):
    row = np.arange(6001)
    frame = pd.DataFrame({"id": [f"é{i:05}" for i in row], "f": row.astype("f4"), "b": row % 2 == 0, "i": row % 9})
    frame["when"] = pd.date_range("2021-10-30", periods=len(row), freq="h", tz="Europe/Paris")
    monkeypatch.setattr(store, "_CHUNK_ROWS", 2500)
    group = zarr.open_group(vb.convert(frame, tmp_path / "s.zarr"), mode="r")
    assert group["id"][:].tolist() == frame["id"].tolist()
    for name in "fbi":
        np.testing.assert_array_equal(group[name][:], frame[name].to_numpy(), strict=True)
    unit = group.attrs["vbill_dask"]["columns"][-1]["time"]
    np.testing.assert_array_equal(group["when"][:].view(unit), frame["when"].dt.tz_localize(None))


@pytest.mark.parametrize("fault", ["lost", "short"])
def test_a_chunk_that_did_not_arrive_keeps_the_old_store(fault, tmp_path, monkeypatch):
    path, verify = vb.convert(table(500), tmp_path / "s.zarr"), store.verify_chunks

    def damage_first(partial, *arguments):
        chunk = partial / "x/c/0"
        chunk.unlink() if fault == "lost" else chunk.write_bytes(chunk.read_bytes()[:-1])
        verify(partial, *arguments)

    monkeypatch.setattr(store, "verify_chunks", damage_first)
    with pytest.raises(vb.InputError, match="Nothing was replaced"):
        vb.convert(table(700), path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_array_equal(zarr.open_array(path / "x")[:], table(500).x)


def test_a_url_is_refused_as_a_target():
    with pytest.raises(vb.InputError, match="cannot be written to the URL"):
        store.target_path("memory://bucket/s.zarr")
