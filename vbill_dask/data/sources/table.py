"""What the rest of the library asks of a table, and the tables that are already Python objects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import pandas as pd
import pyarrow as pa

from ...engine.blocks import Blocks, call, inlined
from ...engine.session import Session
from ...errors import InputError
from ..arrays import even_edges

Chunk = dict[str, Any]  # columns by name, in any form that `columns.normalize` takes
Piece = Callable[[Sequence[str]], Chunk]  # reads some columns of one chunk, on any worker


@dataclass(frozen=True)
class Selection:
    """Some columns of a table."""

    read: Callable[[Sequence[str]], Blocks]  # any of those columns, always cut at the same rows
    numeric: set[str]  # those whose type shows that they hold numbers


@dataclass(frozen=True)
class Pieces:
    pieces: Sequence[Piece]
    rows: Sequence[int]
    numeric: set[str]
    files: Sequence[int] | None = None  # for each piece, the position of its file among those of the table

    def selection(self) -> Selection:
        def read(columns: Sequence[str]) -> Blocks:
            return Blocks([call(_read, piece, tuple(columns)) for piece in self.pieces], rows=self.rows)

        return Selection(read, self.numeric)


def _read(piece: Piece, columns: Sequence[str]) -> Chunk:
    return piece(columns)


class Table:
    """One in files gives `pieces`, which workers read for themselves. Others give `select`."""

    names: list[str]
    index_names: Sequence[str] = ()  # those of `names` that label the rows, which `.` in a formula leaves out
    file_count: int = 0  # for the summary; 0 unless the table is in files
    remark: str = ""  # how the table was understood, for when a column is not found

    def pieces(self, columns: Sequence[str], text: Sequence[str] = (), codes: Sequence[str] = ()) -> Pieces:
        """Readers of the table's chunks. `text` and `codes` matter only to a format that does not record types.

        `text` has columns that are known to be text. `codes` has those that the model uses only as factors or ids,
        which are read as numbers only if that merges no distinct spellings, such as '1.1' and '1.10'.
        """
        raise NotImplementedError

    def select(self, session: Session, columns: Sequence[str], codes: Sequence[str] = ()) -> Selection:
        return self.pieces(columns, codes=codes).selection()


def position_of(name: str, names: Sequence[str], where: str) -> int:
    if names.count(name) > 1:
        raise InputError(f"More than one column of {where} is called {name!r}. Rename them.")
    return names.index(name)


def is_numeric(dtype: Any) -> bool:
    if isinstance(dtype, pa.DataType):
        tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_null, pa.types.is_decimal)
        return any(test(dtype) for test in tests)
    return pd.api.types.is_numeric_dtype(dtype)


def frame_columns(frame: pd.DataFrame, columns: Sequence[str]) -> Chunk:
    names = list(map(str, frame.columns))
    return {name: frame.iloc[:, position_of(name, names, "the table")] for name in columns}


def _subset(chunk: Chunk, columns: Sequence[str]) -> Chunk:
    return {name: chunk[name] for name in columns}


class MemoryTable(Table):
    """A pandas, polars or Arrow table."""

    def __init__(self, data: Any) -> None:
        self.data = data
        self.names = list(map(str, data.column_names if isinstance(data, pa.Table) else data.columns))

    def columns(self, columns: Sequence[str]) -> Chunk:
        data = self.data
        if isinstance(data, pd.DataFrame):
            return frame_columns(data, columns)
        if isinstance(data, pa.Table):
            return {name: data.column(position_of(name, self.names, "the table")) for name in columns}
        import polars

        def plain(values: Any) -> Any:
            if str(values.dtype).endswith("Int128"):  # which Arrow lacks
                narrow = values.cast(polars.Int64, strict=False)
                return narrow if narrow.null_count() == values.null_count() else values.cast(polars.String)
            # The order of a Categorical is an accident of reading. An Enum's is meant.
            return values.cast(polars.String) if values.dtype == polars.Categorical else values

        return {name: plain(data.get_column(name)).to_arrow() for name in columns}

    def select(self, session: Session, columns: Sequence[str], codes: Sequence[str] = ()) -> Selection:
        whole = self.columns(columns)
        spans = list(pairwise(even_edges(len(self.data), 16 * len(columns))))
        nodes = session.share([{name: slice_rows(values, *span) for name, values in whole.items()} for span in spans])
        blocks = Blocks(nodes, rows=[last - first for first, last in spans])
        types = {name: values.dtype if isinstance(values, pd.Series) else values.type for name, values in whole.items()}
        return Selection(
            lambda names: blocks.map(_subset, tuple(names)), {name for name in types if is_numeric(types[name])}
        )


def slice_rows(values: Any, first: int, last: int) -> Any:
    return (values.iloc if isinstance(values, pd.Series) else values)[first:last]


class DaskTable(Table):
    def __init__(self, frame: Any) -> None:
        self.frame = frame
        self.names = list(map(str, frame.columns))

    def only(self, columns: Sequence[str]) -> Any:
        return self.frame[[self.frame.columns[position_of(name, self.names, "the table")] for name in columns]]

    def select(self, session: Session, columns: Sequence[str], codes: Sequence[str] = ()) -> Selection:
        frame = self.only(columns).optimize()
        graph = session.adopt(dict(frame.__dask_graph__()))
        blocks = Blocks(inlined(graph, frame.__dask_keys__()), graph)
        numeric = {name for name, dtype in zip(columns, frame.dtypes, strict=True) if is_numeric(dtype)}
        return Selection(lambda names: blocks.map(frame_columns, tuple(names)), numeric)
