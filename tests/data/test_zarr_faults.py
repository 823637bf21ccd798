"""Absent, replaced, damaged and packed Zarr arrays, by every way in."""

import shutil

import dask.array as da
import numcodecs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, BytesCodec, GzipCodec, ShardingCodec
from zarr.storage import WrapperStore

import vbill_dask as vb
from vbill_dask.data import zarr_arrays
from vbill_dask.data.arrays import align, as_array
from vbill_dask.data.sources.zarr_table import ZarrTable, open_store
from vbill_dask.data.zarr_arrays import is_zarr, read_rows
from vbill_dask.data.zarr_checks import checked
from vbill_dask.data.zarr_graphs import guarded_frame
from vbill_dask.engine.session import open_session

VALUES = np.random.default_rng(0).normal(size=400)


def write(path, values=VALUES, **keywords):
    group = zarr.create_group(path, overwrite=True)
    return group.create_array("x", data=values, chunks=(100,), dimension_names=["row"], **keywords)


def read(array):
    return read_rows(array, 0, array.shape[0]) if is_zarr(array) else array.compute(scheduler="sync")


WAYS = {
    "array": lambda path: zarr.open_array(f"{path}/x"),
    "dask of a path": lambda path: da.from_zarr(f"{path}/x"),
    "dask of an array": lambda path: da.from_zarr(zarr.open_group(path)["x"]),
    "inlined": lambda path: da.from_zarr(f"{path}/x", inline_array=True),
    "transformed": lambda path: (2 * da.from_zarr(f"{path}/x")[::-1]).rechunk(70)[::-1] / 2,
    "xarray": lambda path: xr.open_zarr(path, consolidated=False).x,
    "xarray inlined": lambda path: (
        xr.open_dataset(path, engine="zarr", consolidated=False, chunks={}, inline_array=True).x.data
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_store_that_moves_or_is_replaced_is_not_read_as_zeros(way, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("a.zarr")
    opened = WAYS[way]("a.zarr")
    array = as_array("y", opened)
    monkeypatch.chdir(tmp_path.parent)
    np.testing.assert_array_equal(read(array), VALUES)

    monkeypatch.chdir(tmp_path)
    shutil.move("a.zarr", "b.zarr")
    for job in (lambda: read(array), lambda: as_array("y", opened)):
        with pytest.raises(vb.InputError, match="a.zarr/x' cannot be found"):
            job()
    assert not (tmp_path / "a.zarr").exists()
    write("a.zarr", VALUES[:200])
    for job in (lambda: read(array), lambda: as_array("y", opened)):
        with pytest.raises(vb.InputError, match="a.zarr/x' is not the one"):
            job()


@pytest.mark.parametrize("way", WAYS)
def test_an_absent_chunk_is_the_fill_value_and_a_short_one_is_an_error(way, tmp_path):
    values = np.where(np.arange(400) < 100, 7, VALUES)
    write(tmp_path / "a.zarr", values, fill_value=7)
    assert not (tmp_path / "a.zarr/x/c/0").exists()
    array = as_array("y", WAYS[way](tmp_path / "a.zarr"))
    np.testing.assert_array_equal(read(array), values)
    chunk = tmp_path / "a.zarr/x/c/2"
    chunk.write_bytes(chunk.read_bytes()[:-1])
    with pytest.raises(vb.InputError, match="a.zarr.*cannot be read"):
        read(array)


def shards(**keywords):
    serializer = ShardingCodec(chunk_shape=(50,), codecs=[BytesCodec(), BloscCodec()], **keywords)
    return {"serializer": serializer, "compressors": None}


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"compressors": BloscCodec()},
        {"compressors": GzipCodec()},
        {"compressors": None},
        {"zarr_format": 2, "compressors": {"id": "blosc"}},
        {"zarr_format": 2, "compressors": {"id": "blosc"}, "filters": [numcodecs.Shuffle(8)]},
        shards(),
        shards(index_location="start"),
        shards(index_codecs=[BytesCodec()]),
    ],
)
def test_a_chunk_cut_short_is_named_whatever_its_codec(keywords, tmp_path):
    array = zarr.create_array(tmp_path / "a.zarr", data=VALUES, chunks=(100,), **keywords)
    np.testing.assert_array_equal(read_rows(array, 0, 400), VALUES)
    np.testing.assert_array_equal(read_rows(array, 160, 170), VALUES[160:170])
    (chunk,) = (tmp_path / "a.zarr").rglob("1")
    whole = chunk.read_bytes()
    for lost in (1, 8, 16, 100, len(whole) - 3, len(whole)):
        chunk.write_bytes(whole[:-lost])
        for span in ((0, 400), (160, 170)):
            with pytest.raises(vb.InputError, match="a.zarr.*cannot be read"):
                read_rows(array, *span)


def test_lazy_xarray_and_frames_of_arrays_are_checked_too(tmp_path):
    import dask.dataframe as dd

    write(tmp_path / "a.zarr")
    lazy = xr.open_zarr(tmp_path / "a.zarr", consolidated=False, chunks=None).x
    frame = dd.from_dask_array(da.from_zarr(tmp_path / "a.zarr/x"), columns="x").optimize()
    guarded, series = guarded_frame(frame), as_array("y", frame)
    np.testing.assert_array_equal(as_array("y", lazy), VALUES)
    np.testing.assert_array_equal(guarded.compute(), VALUES)
    shutil.rmtree(tmp_path / "a.zarr")
    for job in (lambda: as_array("y", lazy), guarded.compute, lambda: read(series)):
        with pytest.raises(vb.InputError, match="cannot be found"):
            job()


def test_a_store_at_a_url_is_read_and_checked(tmp_path):
    import fsspec

    memory, url = fsspec.filesystem("memory"), f"memory://{tmp_path.name}/a.zarr"
    memory.put(str(vb.convert(pd.DataFrame({"x": VALUES}), tmp_path / "a.zarr")), url, recursive=True)
    (piece,) = open_store(url).pieces(["x"]).pieces
    np.testing.assert_array_equal(piece(["x"])["x"], VALUES)
    memory.rm(f"{url}/x/c/0")
    with pytest.raises(vb.InputError, match="lost part of 'x'"):
        piece(["x"])
    memory.rm(url, recursive=True)
    with pytest.raises(vb.InputError, match="cannot be found"):
        piece(["x"])


def test_a_converted_store_that_is_converted_again_is_not_read_with_its_old_levels(tmp_path):
    path = vb.convert(pd.DataFrame({"g": ["a", "b"]}), tmp_path / "s.zarr")
    group = zarr.open_group(path, mode="r")
    (piece,) = ZarrTable(group).pieces(["g"]).pieces
    vb.convert(pd.DataFrame({"g": ["c", "b"]}), path, overwrite=True)
    for job in (lambda: piece(["g"]), lambda: ZarrTable(group).pieces(["g"])):
        with pytest.raises(vb.InputError, match="is not the one"):
            job()
    (path / "g/c/0").unlink()
    with pytest.raises(vb.InputError, match="lost part"):
        read(as_array("y", da.from_zarr(path / "g")))


def test_packed_values_are_unpacked_once_or_named(tmp_path):
    values = np.array([1.5, np.nan, 2.25, 4.0])
    encoding = {"x": {"dtype": "i2", "scale_factor": 0.25, "add_offset": 1.0, "_FillValue": -99}}
    xr.Dataset({"x": ("row", values)}).to_zarr(tmp_path / "a.zarr", encoding=encoding, consolidated=False)
    for way in set(WAYS) - {"transformed"}:
        np.testing.assert_array_equal(read(as_array("y", WAYS[way](tmp_path / "a.zarr"))), values)
    stored = da.from_zarr(tmp_path / "a.zarr/x")
    np.testing.assert_array_equal(read(as_array("y", stored[1:].rechunk(2))), values[1:])
    with pytest.warns(vb.DataWarning, match="scale_factor"):
        np.testing.assert_array_equal(read(as_array("y", stored[2:] / 4 + 1)), values[2:])
    with pytest.warns(vb.DataWarning, match="scale_factor"):
        as_array("y", xr.open_zarr(tmp_path / "a.zarr", consolidated=False, mask_and_scale=False).x)


@pytest.mark.parametrize("way", ["array", "dask of a path", "dask of an array", "inlined"])
def test_plain_chunks_are_decoded_directly(way, tmp_path, monkeypatch):
    write(tmp_path / "a.zarr")
    array = as_array("y", WAYS[way](tmp_path / "a.zarr"))
    monkeypatch.setattr(zarr.Array, "__getitem__", None)
    np.testing.assert_array_equal(read(array), VALUES)


def test_zarr_reads_a_layout_that_we_do_not_know(tmp_path, monkeypatch):
    array = as_array("y", write(tmp_path / "a.zarr"))
    monkeypatch.setattr(zarr_arrays, "json", None)
    np.testing.assert_array_equal(read(array), VALUES)


def test_a_lazy_prediction_from_a_store_that_has_gone_is_an_error(tmp_path):
    X = zarr.create_array(tmp_path / "X", data=VALUES[:, None], chunks=(100, 1))
    fit = vb.fit_arrays(X, 2 * VALUES + VALUES[::-1], family="gaussian", seed=0)
    predictions = [fit.predict(each) for each in (X, da.from_zarr(X))]
    for each in predictions:
        np.testing.assert_allclose(each.compute(scheduler="sync")["mean"], VALUES * fit.mean["x0"], atol=1e-6)
    shutil.rmtree(tmp_path / "X")
    for each in predictions:
        with pytest.raises(vb.InputError, match="cannot be found"):
            each.compute(scheduler="sync")


def test_every_way_of_reading_a_store_goes_through_its_checks(tmp_path):
    """Newer versions of zarr read parts of shards by `get_ranges`, and may read without `await`."""
    array = zarr.create_array(tmp_path / "a.zarr", data=VALUES, chunks=(10,), shards=(100,))
    array = checked(array, every_chunk=True)
    assert not isinstance(array.store, WrapperStore) and not hasattr(array.store, "get_sync")
    np.testing.assert_array_equal(read_rows(array, 115, 135), VALUES[115:135])
    (tmp_path / "a.zarr/c/1").unlink()
    for span in ((115, 135), (0, 400)):
        with pytest.raises(vb.InputError, match="lost part"):
            read_rows(array, *span)


def test_groups_that_are_rewritten_between_reads_are_noticed(tmp_path):
    groups = zarr.create_array(tmp_path / "g.zarr", data=np.arange(400) // 4, chunks=(100,))
    with pytest.raises(vb.InputError, match="a chunk of `groups`"), open_session(None) as session:
        blocks = align(session, {"y": VALUES, "groups": as_array("groups", da.from_zarr(groups))})
        session.compute("ids", blocks(["groups"]))
        groups[:4] = 99
        session.compute("pass", blocks(["y", "groups"]))
