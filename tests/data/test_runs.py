"""Joining small chunks and files, and splitting large ones, must change no value and lose no warning."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr

import vbill_dask as vb
from vbill_dask.data.arrays import align, as_array
from vbill_dask.data.columns import Labels, normalize
from vbill_dask.data.formulas.levels import Levels
from vbill_dask.data.runs import joined_column, runs
from vbill_dask.data.sources import csv_rows
from vbill_dask.data.sources.opening import open_table
from vbill_dask.engine.session import open_session

FILES, ROWS = 96, 20


def read(data, columns):
    """The table as a fit would see it, and the number of its chunks."""
    with open_session(None) as session:
        chunks = session.compute("read", open_table(data).select(session, columns).read(columns))

    def values(name, raw):
        column, missing = normalize(name, raw)
        series = column.series() if isinstance(column, Labels) and len(column.levels) else pd.Series(column)
        return series if missing is None else series.mask(missing)

    frames = [pd.DataFrame({name: values(name, raw) for name, raw in chunk.items()}) for chunk in chunks]
    return pd.concat(frames, ignore_index=True), len(chunks)


def rows(count):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.integers(2, size=count), "x": rng.normal(size=count).round(3)})
    return frame.assign(g=rng.choice([*"abcdefghijklmnopqrstuvw"], count), x=frame.x.mask(rng.random(count) < 0.1))


def small_files(folder, frame, write=lambda part, path: part.to_csv(f"{path}.csv", index=False)):
    for i in range(FILES):
        write(frame[i * ROWS : (i + 1) * ROWS], folder / str(i))
    return folder


def assert_equal(found, frame):
    pd.testing.assert_frame_equal(found, frame.reset_index(drop=True), check_dtype=False)


@pytest.mark.parametrize("seed", range(5))
def test_runs_cover_every_chunk_once_within_their_size_and_kind(seed):
    rng = np.random.default_rng(seed)
    sizes, kinds = rng.integers(0, 30, 200), rng.integers(2, size=20).repeat(10)
    found = runs(sizes, 25, kinds)
    assert [i for run in found for i in run] == list(range(200))
    assert all(len(run) == 1 or (sizes[run].sum() <= 25 and len(set(kinds[run])) == 1) for run in found)


@pytest.mark.parametrize("orders", [("cab", "cb"), ("cb", "cab"), ("cab", "bc"), ("ca", "cb")])
def test_joined_categories_have_the_order_that_separate_chunks_give(orders):
    parts = [Labels(np.arange(len(each)), pd.Index([*each]), True) for each in orders]
    joined = joined_column(*parts)
    assert "".join(joined.series()) == "".join(orders)
    assert Levels.of(joined).final.equals((Levels.of(parts[0]) + Levels.of(parts[1])).final)


@pytest.mark.parametrize("route", ["stored", "computed"])
def test_small_dask_chunks_are_read_in_runs(route, tmp_path):
    X = np.arange(2000.0).reshape(-1, 2)
    stored = da.from_zarr(zarr.create_array(tmp_path / "X", data=X, chunks=(10, 2)))
    arrays = {"X": as_array("X", stored if route == "stored" else stored + 0), "y": X[:, 0]}
    with open_session(None) as session:
        blocks = align(session, arrays)(["X", "y"])
        chunks = session.compute("read", blocks)
    assert blocks.rows == [len(chunk["y"]) for chunk in chunks] == [40] * 25
    assert bool(blocks.graph) == (route == "computed")
    np.testing.assert_array_equal(np.vstack([chunk["X"] for chunk in chunks]), X)


@pytest.mark.parametrize("kind", ["csv", "parquet", "categories", "folders"])
def test_small_files_are_read_in_runs(kind, tmp_path):
    frame = rows(FILES * ROWS).assign(key=np.arange(FILES).repeat(ROWS) // 2)
    frame.loc[: ROWS - 1, "x"] = np.nan

    def write(part, path):
        if kind in ("csv", "folders"):
            folder = tmp_path / (f"key={part.key.iloc[0]}" if kind == "folders" else "")
            folder.mkdir(exist_ok=True)
            part.drop(columns=["key"] * (kind == "folders")).to_csv(folder / f"{path.name}.csv", index=False)
        else:
            part.astype({"g": "category"} if kind == "categories" else {}).to_parquet(f"{path}.parquet")

    found, chunks = read(small_files(tmp_path, frame, write), list(frame))
    assert_equal(found, frame)
    assert chunks <= FILES / 3


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("y,x,g\n" + "1,2,a\n" * 12 + "12,24,a\n", vb.DataWarning, "last row of .*41.csv.* looks like a total"),
        ("y,x,g\n" + "1,2,a\n" * 12 + "12,24,Total\n", vb.DataWarning, "'Total' of .*41.csv.* was left out"),
        ("y,x,g\n1,2,a\n1,2\n0,2,a\n", vb.InputError, "Line 3 of .*41.csv"),
        ("y,x,g\n1,2,a\ny,x,g\n0,2,a\n", vb.InputError, "41.csv.* also among its rows"),
        ('y,x,g\n1,2,a\n1,"2,500",a\n', vb.InputError, "41.csv.* like 1,234"),
        ('y,x,g\n1,2,a\n1,2,"a\n', vb.InputError, "line 3 of .*41.csv"),
    ],
)
def test_a_fault_in_one_of_many_small_files_is_found_and_named(text, kind, message, tmp_path):
    small_files(tmp_path, rows(FILES * ROWS))
    (tmp_path / "41.csv").write_text(text)
    with pytest.raises(kind, match=message):
        read(tmp_path, ["y", "x", "g"])


@pytest.mark.parametrize("note", ["plain", "two\nlines", "one\n1,2,a,b"])
def test_a_large_file_is_read_in_spans_whatever_its_quotes_hold(note, tmp_path, monkeypatch):
    monkeypatch.setattr(csv_rows, "BLOCK_BYTES", 1 << 18)
    frame = rows(60_000).assign(note=note)
    frame.to_csv(tmp_path / "rows.csv", index=False, encoding="utf-8-sig")
    assert len(open_table(tmp_path / "rows.csv").files[0][0].spans(1 << 17)) > 5
    assert_equal(read(vb.CSV(tmp_path / "rows.csv", quote='"'), list(frame))[0], frame)


def test_a_total_and_a_bad_line_are_judged_by_the_whole_of_a_large_file(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_rows, "BLOCK_BYTES", 1 << 18)
    frame, path = rows(60_000), tmp_path / "rows.csv"
    text = frame.to_csv(index=False)
    path.write_text(f"{text}{frame.y.sum()},{frame.x.sum():.3f},Total\n")
    with pytest.warns(vb.DataWarning, match="was left out"):
        assert_equal(read(path, list(frame))[0], frame)
    path.write_text(f"{text}1,2\n0,1,a\n")
    with pytest.raises(vb.InputError, match="Line 60,002 of"):
        read(path, list(frame))
