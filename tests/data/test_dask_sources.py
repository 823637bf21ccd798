"""Dask sources that are computed more than once: shuffled ones, and ones that change."""

import itertools
import re

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import vbill_dask as vb
from vbill_dask.data import dask_graphs
from vbill_dask.data.arrays import align, as_arrays
from vbill_dask.data.checksums import array_sums
from vbill_dask.data.frames import array_frames, table_frames
from vbill_dask.data.sources.opening import open_table
from vbill_dask.engine.session import open_session

ROWS = 1200
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"id": np.arange(ROWS), "g": RNG.integers(30, size=ROWS), "one": 1.0, "x": RNG.normal(size=ROWS)})
DATA["copy"], DATA["y"] = DATA.id, 1 + 2 * DATA.x + RNG.normal(size=ROWS)
RATES = pd.DataFrame({"g": range(30), "z": np.sin(range(30))})
SHUFFLES = {
    "merge": lambda frame: frame.merge(dd.from_pandas(RATES, npartitions=2), on="g", broadcast=False),
    "set_index": lambda frame: frame.set_index("g"),
    "sort_values": lambda frame: frame.sort_values("g"),
    "shuffle": lambda frame: frame.shuffle("g").repartition(npartitions=7),
}


def partitioned():
    return dd.from_pandas(DATA, npartitions=5)


def in_any_order():
    """A source like a query with no ORDER BY."""
    return dd.from_map(permuted, [DATA[:600], DATA[600:]], meta=DATA[:0])


READS = itertools.count()


def permuted(part):
    return part.sample(frac=1, random_state=next(READS))


def require_paired(X, y, client=None):
    with open_session(client) as session:
        chunks = session.compute("read", align(session, as_arrays({"X": X, "y": y}))(["X", "y"]))
    X, y = (np.concatenate([chunk[name] for chunk in chunks]) for name in "Xy")
    np.testing.assert_array_equal(X[:, 0], y)
    np.testing.assert_array_equal(np.sort(y), DATA.id)


@pytest.mark.parametrize("method", ["disk", "p2p"])
@pytest.mark.parametrize("shuffle", SHUFFLES)
def test_columns_of_a_shuffled_frame_stay_paired(shuffle, method):
    with dask.config.set({"dataframe.shuffle.method": method}):
        frame = SHUFFLES[shuffle](partitioned())
        require_paired(frame[["id", "x"]], frame["copy"])
        require_paired(frame[["id", "x"]].values, frame["copy"].to_dask_array())


def test_a_fit_to_a_merged_frame_is_least_squares():
    frame, columns = SHUFFLES["merge"](partitioned()), ["one", "x", "z"]
    fit = vb.fit_arrays(frame[columns], frame.y, offset=frame.x, family="gaussian", seed=0)
    whole = DATA.merge(RATES)
    np.testing.assert_allclose(fit.mean[:3], np.linalg.lstsq(whole[columns], whole.y - whole.x)[0], atol=0.005)


def test_a_source_with_no_fixed_order_is_read_once_for_all_its_columns():
    frame = in_any_order()
    require_paired(frame[["id", "x"]], frame["copy"])
    require_paired(frame[["id", "x"]].values, frame["copy"].values)


def test_columns_that_dask_would_partition_differently(tmp_path):
    """Dask joins more Parquet files into a partition when it reads fewer of their columns."""
    partitioned().to_parquet(tmp_path)
    frame, columns = SHUFFLES["merge"](dd.read_parquet(tmp_path)), ["id", "x", "one", "y"]
    require_paired(frame[columns], frame["copy"])
    with pytest.warns(vb.DataWarning, match="different orders"), open_session(None) as session:
        align(session, as_arrays({"X": frame[columns].values, "y": frame["copy"].values}))


def test_an_array_from_another_computation_is_warned_of():
    frame = SHUFFLES["shuffle"](partitioned())
    with pytest.warns(vb.DataWarning, match="`X` comes from a Dask merge.*`y` does not"), open_session(None) as session:
        align(session, as_arrays({"X": frame[["x"]], "y": frame.y.compute()}))


def test_without_dasks_private_names_frames_stay_paired_and_arrays_are_warned_of(monkeypatch):
    monkeypatch.setattr(dask_graphs, "_BARRIER", re.compile("renamed"))
    frame = SHUFFLES["merge"](partitioned())
    require_paired(frame[["id", "x"]], frame["copy"])
    with pytest.warns(vb.DataWarning, match="different orders"), open_session(None) as session:
        align(session, as_arrays({"X": frame[["x"]].values, "y": frame.y.values}))
    monkeypatch.undo()
    monkeypatch.setattr(dask_graphs, "dask", None)
    require_paired(frame[["id", "x"]], frame["copy"])


def test_an_optimised_array_keeps_its_values():
    (array,) = dask.optimize((da.arange(12, chunks=3) + 1) * da.ones(12, chunks=3))
    np.testing.assert_array_equal(as_arrays({"y": array})["y"].compute(), np.arange(1, 13))


def test_chunks_of_a_shuffled_frame_can_be_computed_one_by_one():
    frame = SHUFFLES["shuffle"](partitioned())
    with open_session(None) as session:
        blocks = open_table(frame).select(session, ["id"]).read(["id"])
        fitted = [session.compute("read", blocks.select([i]))[0]["id"] for i in range(len(blocks))]
    drawn = [chunk.compute()["id"] for chunk in table_frames(frame, ["id"], []).chunks()[0]]
    np.testing.assert_array_equal(np.sort(np.concatenate(fitted)), DATA.id)
    np.testing.assert_array_equal(np.concatenate(drawn), np.concatenate(fitted))


@pytest.mark.parametrize("source", [lambda: SHUFFLES["merge"](partitioned()), in_any_order])
def test_arrays_for_prediction_stay_paired(source):
    frame = source()
    chunks, _ = array_frames(as_arrays({"X": frame[["id"]], "offset": frame["copy"]}), None).chunks()
    for chunk in dask.compute(*chunks):
        np.testing.assert_array_equal(chunk["X"][:, 0], chunk["offset"])


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_lazy_results_under_delayed_pure(ending, tmp_path):
    for i in range(3):
        getattr(DATA[400 * i : 400 * (i + 1)], f"to_{ending}")(tmp_path / f"{i}.{ending}", index=False)
    fit = vb.fit("y ~ x", DATA, family="gaussian", seed=0)
    with dask.config.set(delayed_pure=True):
        predicted, draws = dask.compute(fit.predict(tmp_path))[0], fit.predict_draws(tmp_path, 5, seed=1).compute()
    np.testing.assert_allclose(predicted["mean"], fit.mean["Intercept"] + fit.mean["x"] * DATA.x, atol=1e-6)
    np.testing.assert_allclose(draws, fit.predict_draws(DATA, 5, seed=1))


def rewritten(path, change):
    """Read a file, which another job then rewrites."""
    part = pd.read_parquet(path)
    change(part).to_parquet(path)
    return part


def live_frame(folder, change):
    data = DATA.assign(kind=np.where(DATA.g < 9, "a", "b"))
    data.to_parquet(folder / "live.parquet")
    return dd.from_map(rewritten, [folder / "live.parquet"], change=change, meta=data[:0])


CHANGES = {
    "shifted": lambda part: part.assign(x=part.x + 5),
    "scaled about its mean": lambda part: part.assign(x=2 * part.x - part.x.mean()),
    "a row fewer": lambda part: part[1:],
    "a gap": lambda part: part.assign(x=part.x.mask(part.id == part.x.idxmax())),
    "a new level": lambda part: part.assign(kind=part.kind + "!"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_frame_that_changes_between_reads_is_refused(change, tmp_path):
    with pytest.raises(vb.InputError, match="changed between two reads"):
        vb.fit("y ~ center(x) + kind", live_frame(tmp_path, CHANGES[change]), family="gaussian", seed=0)


def test_an_array_that_changes_between_reads_is_refused(tmp_path):
    y = live_frame(tmp_path, lambda part: part.assign(g=part.g + 1)).g.values % 4
    with pytest.raises(vb.InputError, match="changed between two reads: a chunk of `y`"):
        vb.fit_arrays(DATA[["x"]], y, family="cumulative", seed=0)


def test_a_frame_whose_rows_only_move_is_fitted(tmp_path):
    fit = vb.fit("y ~ center(x) + kind", live_frame(tmp_path, permuted), family="gaussian", seed=0)
    X = np.column_stack([DATA.one, DATA.x - DATA.x.mean(), DATA.g >= 9])
    np.testing.assert_allclose(fit.mean[:3], np.linalg.lstsq(X, DATA.y)[0], atol=0.005)


@pytest.mark.parametrize(
    "values",
    [
        np.array([7.0, -3.0, np.nan, np.inf, 2.0]),
        np.array(["2020", "NaT", "2021", "1999", "2005"], "M8[s]"),
        np.ma.MaskedArray([1, 2, 3, 4, 5], [0, 1, 0, 0, 0]),
        pd.Series(["a", None, "b", "a", "c"]),
        pd.Series([1, None, 3, 4, 5], dtype="Int64"),
    ],
)
def test_sums_ignore_order_and_nothing_else(values):
    first, reordered, other = (
        array_sums("a", values[i])["a"] for i in ([0, 1, 2, 3, 4], [4, 2, 0, 1, 3], [0, 1, 2, 3, 1])
    )
    assert first.matches(reordered) and not first.matches(other)


@pytest.mark.slow
def test_on_worker_processes(processes, tmp_path):
    with dask.config.set({"dataframe.shuffle.method": "p2p"}):
        frame = SHUFFLES["merge"](partitioned())
        require_paired(frame[["id", "x"]].values, frame["copy"].values, processes)
    frame = dd.from_map(lambda rows: DATA.assign(x=np.random.default_rng().normal(size=rows)), [ROWS], meta=DATA[:0])
    with pytest.raises(vb.InputError, match="changed between two reads"):
        vb.fit("y ~ center(x)", frame, family="gaussian", client=processes)
