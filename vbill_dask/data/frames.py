"""Mapping a function over the chunks of any input, into a pandas frame or, for lazy input, a Dask one."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.base import is_dask_collection
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from ..core.errors import InputError
from ..engine.blocks import lazily
from .arrays import chunk_edges, dask_arrays, even_edges, require_equal
from .dask_graphs import with_stable_shuffles
from .formulas.expressions import missing_column
from .sources.opening import open_table
from .sources.table import Chunk, DaskTable, MemoryTable, Table, frame_columns, is_numeric, slice_rows, with_ids
from .zarr_arrays import is_zarr, read_rows
from .zarr_graphs import guarded_frame

ChunkFunction = Callable[[Chunk, pd.Index], pd.DataFrame]


@dataclass(frozen=True)
class Frames:
    map: Callable[[ChunkFunction, pd.DataFrame], Any]  # from a function, and an empty frame like those it returns
    numeric: set[str]
    chunks: Callable[[], tuple[Sequence[Any], Sequence[int]]]  # gives the chunks, which may be delayed, and their rows
    lazy: bool = True

    @staticmethod
    def in_memory(columns: Chunk, index: pd.Index, numeric: set[str]) -> "Frames":
        return Frames(partial(_in_memory, columns, index), numeric, lambda: ([columns], [len(index)]), False)

    @staticmethod
    def delayed(chunks: Sequence[Any], rows: Sequence[int], numeric: set[str]) -> "Frames":
        return Frames(partial(_delayed, chunks, rows), numeric, lambda: (chunks, rows))

    @staticmethod
    def partitioned(frame: Any, read: Callable[[pd.DataFrame], Chunk], numeric: set[str]) -> "Frames":
        def chunks() -> tuple[Sequence[Any], Sequence[int]]:
            optimized = frame.optimize()
            graph = with_stable_shuffles(dict(optimized.__dask_graph__()))
            graph = HighLevelGraph.from_collections(layer := f"vbill-rows-{uuid.uuid4().hex}", graph)
            parts = [Delayed(key, graph, layer=layer) for key in optimized.__dask_keys__()]
            rows = dask.compute(*(lazily(len, part) for part in parts))
            return [lazily(read, lazily(_of_length, *each)) for each in zip(parts, rows, strict=True)], rows

        return Frames(partial(_partitioned, frame, read), numeric, chunks)


def _of_length(part: Any, rows: int) -> Any:
    if part.shape[0] != rows:
        raise InputError(
            f"The Dask data changed between two reads: a chunk of {rows:,} rows now has {part.shape[0]:,}. Call "
            "persist() on the data first, or write them to files."
        )
    return part


def _in_memory(columns: Chunk, index: pd.Index, function: ChunkFunction, meta: pd.DataFrame) -> pd.DataFrame:
    spans = pairwise(even_edges(len(index), 16 * len(columns)))
    parts = [
        function({name: slice_rows(a, *span) for name, a in columns.items()}, index[slice(*span)]) for span in spans
    ]
    return pd.concat([part for part in parts if len(part)] or parts)


def _partitioned(frame: Any, read: Callable[[pd.DataFrame], Chunk], function: ChunkFunction, meta: pd.DataFrame) -> Any:
    meta = meta.set_axis(frame._meta.index)
    return frame.map_partitions(lambda part: function(read(part), part.index), meta=meta, enforce_metadata=False)


def _delayed(chunks: Sequence[Any], rows: Sequence[int], function: ChunkFunction, meta: pd.DataFrame) -> Any:
    import dask.dataframe as dd

    edges = np.cumsum([0, *rows]).tolist()
    shared = dask.delayed(function, name=f"vbill-predict-{uuid.uuid4().hex}", traverse=False)
    used = [(chunk, *span) for chunk, span in zip(chunks, pairwise(edges), strict=True) if span[1] > span[0]]
    if not used:
        return dd.from_pandas(meta)
    parts = [lazily(_apply, shared, *each) for each in used]
    return dd.from_delayed(parts, meta, [*(first for _, first, _ in used), edges[-1] - 1], verify_meta=False)


def _apply(function: ChunkFunction, chunk: Chunk, first: int, last: int) -> pd.DataFrame:
    return function(chunk, pd.RangeIndex(first, last))


def require_columns(table: Table, columns: Sequence[str]) -> None:
    for name in columns:
        if name not in table.names:
            raise InputError(f"{missing_column(name, table.names)}{table.remark}")


def table_frames(data: Any, columns: Sequence[str], text: Sequence[str], codes: Sequence[str] = ()) -> Frames:
    """Return a table's columns as `Frames`.

    `text` has the columns to keep as text however they look in a CSV file, and `codes` the factors and ids.
    """
    table = open_table(data)
    require_columns(table, columns)
    if isinstance(table, MemoryTable):
        index = table.data.index if isinstance(table.data, pd.DataFrame) else pd.RangeIndex(len(table.data))
        return Frames.in_memory(with_ids(table.columns(columns), [*text, *codes]), index, set())
    if isinstance(table, DaskTable):
        frame = table.only(columns or table.names[:1])
        numeric = {
            name
            for name, dtype in table.dtypes(columns).items()
            if is_numeric(dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype)
        }
        return Frames.partitioned(frame, lambda part: with_ids(frame_columns(part, columns), [*text, *codes]), numeric)
    pieces = table.pieces(columns or table.names[:1], text, codes).in_runs(len(columns))
    return Frames.delayed([lazily(partial(piece, columns)) for piece in pieces.pieces], pieces.rows, pieces.numeric)


def array_frames(arrays: dict[str, Any], like: Any) -> Frames:
    """The result takes its index from `like`, if that is a frame."""
    numeric = {name for name, array in arrays.items() if array.dtype.kind in "biuf"}
    if is_dask_collection(like) and hasattr(like, "columns") and len(arrays) == 1:
        return Frames.partitioned(
            guarded_frame(like), lambda part: {"X": part.to_numpy(float, na_value=np.nan)}, numeric
        )
    lazy = dask_arrays(arrays)
    lazy = {name: a.copy().compute_chunk_sizes() if np.isnan(a.shape[0]) else a for name, a in lazy.items()}
    arrays = arrays | lazy
    require_equal({name: a.shape[0] for name, a in arrays.items()}, InputError)
    rows = arrays["X"].shape[0]
    if not lazy and not any(map(is_zarr, arrays.values())):
        index = like.index if isinstance(like, pd.DataFrame | pd.Series) else pd.RangeIndex(rows)
        return Frames.in_memory(arrays, index, numeric)
    edges = chunk_edges(arrays, lazy, rows)
    sizes = np.diff(edges).tolist()

    def blocks(name: str, array: Any) -> Sequence[Any]:
        if name in lazy:  # optimised alone, each array would get its own read of a source that they share
            parts = array.rechunk({0: tuple(sizes)}).to_delayed(optimize_graph=len(lazy) == 1).ravel()
            return [lazily(_of_length, *each) for each in zip(parts, sizes, strict=True)]
        return [lazily(read_rows, array, *span) if is_zarr(array) else array[slice(*span)] for span in pairwise(edges)]

    columns = zip(*(blocks(name, array) for name, array in arrays.items()), strict=True)
    return Frames.delayed([dict(zip(arrays, each, strict=True)) for each in columns], sizes, numeric)
