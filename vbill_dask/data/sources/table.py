"""What the rest of the library asks of a table, and the tables that are already Python objects."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import pandas as pd
import pyarrow as pa

from ...core.errors import InputError
from ...engine.blocks import Blocks, Recipe, inlined
from ...engine.session import Session
from ..arrays import even_edges
from ..checksums import column_sums
from ..dask_graphs import with_stable_shuffles
from ..decimals import as_ids
from ..runs import joined_column, run_rows, runs
from ..zarr_graphs import guarded_frame

Chunk = dict[str, Any]  # columns by name, in any form that `columns.normalize` takes
Piece = Callable[[Sequence[str]], Chunk]  # reads some columns of one chunk, on any worker


@dataclass(frozen=True)
class Selection:
    """Some columns of a table."""

    read: Callable[[Sequence[str]], Blocks]  # any of those columns, always cut at the same rows
    numeric: set[str]  # those whose type shows that they hold numbers
    pieces: "Pieces | None" = None  # what is read, if the table is in files


@dataclass(frozen=True)
class Pieces:
    pieces: Sequence[Piece]
    rows: Sequence[int]
    numeric: set[str]
    files: Sequence[int] | None = None  # for each piece, the position of its file among those of the table
    kinds: Sequence[Hashable] | None = None  # pieces may be joined where these are equal; without them, none are

    def in_runs(self, width: int) -> "Pieces":
        """Return the same rows with small pieces joined, for reading so many columns."""
        if self.kinds is None:
            return self
        spans = [slice(run.start, run.stop) for run in runs(self.rows, run_rows(sum(self.rows), 8 * width), self.kinds)]
        return Pieces(
            [_Run(self.pieces[span]) for span in spans], [sum(self.rows[span]) for span in spans], self.numeric
        )

    def selection(self, width: int) -> Selection:
        runs = self.in_runs(width)

        def read(columns: Sequence[str]) -> Blocks:
            return Blocks(Recipe(runs.pieces, ((_read, tuple(columns)),)), rows=runs.rows)

        return Selection(read, self.numeric, self)


@dataclass(frozen=True)
class _Run:
    pieces: Sequence[Piece]

    def __call__(self, columns: Sequence[str]) -> Chunk:
        chunks = [piece(columns) for piece in self.pieces]
        return {name: joined_column(*(chunk[name] for chunk in chunks)) for name in chunks[0]}


def _read(piece: Piece, columns: Sequence[str]) -> Chunk:
    return piece(columns)


class Table:
    """A source of named columns.

    A table in files implements `pieces`, which workers read for themselves. Any other implements `select`.
    """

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

    def select(
        self, session: Session, columns: Sequence[str], codes: Sequence[str] = (), text: Sequence[str] = ()
    ) -> Selection:
        return self.pieces(columns, text, codes).selection(len(columns))

    def zone(self, name: str) -> str | None:
        """The time zone of a column of dates, if it has one. Chunks hold only the times on that zone's clock."""
        return None


UTC = ("UTC", "Etc/UTC", "+00:00", "Z")  # the ways in which libraries spell that zone


def with_ids(chunk: Chunk, codes: Sequence[str]) -> Chunk:
    """Return the chunk with every digit kept in the columns that serve only as factors or ids."""
    return {name: as_ids(values) if name in codes else values for name, values in chunk.items()}


def zone_of(dtype: Any) -> str | None:
    """Return the time zone of a pandas or Arrow type, or of one time."""
    dtype = getattr(dtype, "pyarrow_dtype", dtype)
    zone = getattr(dtype, "tz", None) or getattr(dtype, "tzinfo", None)
    return None if zone is None else str(zone)


def position_of(name: str, names: Sequence[str], where: str) -> int:
    if names.count(name) > 1:
        raise InputError(f"More than one column of {where} is called {name!r}. Rename them.")
    return names.index(name)


def is_numeric(dtype: Any) -> bool:
    if isinstance(dtype, pa.DataType):
        tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_null, pa.types.is_decimal)
        return any(test(dtype) for test in tests)
    return pd.api.types.is_numeric_dtype(dtype)


def _index_names(frame: pd.DataFrame) -> list[str]:
    """Return the names of the index's levels, except those that a column has too."""
    taken = set(map(str, frame.columns))
    return [str(name) for name in frame.index.names if name is not None and str(name) not in taken]


def frame_columns(frame: pd.DataFrame, columns: Sequence[str]) -> Chunk:
    """Return some columns of a frame. The named levels of its index count as columns."""
    names, levels = list(map(str, frame.columns)), list(map(str, frame.index.names))
    chunk = {}
    for name in columns:
        if name in names:
            chunk[name] = frame.iloc[:, position_of(name, names, "the table")]
        else:
            level = frame.index.names[position_of(name, levels, "the index")]
            chunk[name] = pd.Series(frame.index.get_level_values(level), copy=False)
    return chunk


def _subset(chunk: Chunk, columns: Sequence[str]) -> Chunk:
    return {name: chunk[name] for name in columns}


class MemoryTable(Table):
    """A pandas, polars or Arrow table."""

    def __init__(self, data: Any) -> None:
        self.data = data
        self.names = list(map(str, data.column_names if isinstance(data, pa.Table) else data.columns))
        if isinstance(data, pd.DataFrame):
            self.index_names = _index_names(data)
            self.names += self.index_names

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

    def zone(self, name: str) -> str | None:
        values = self.columns([name])[name]
        if not isinstance(values, pd.Series):
            return zone_of(values.type)
        return zone_of(next(iter(values.dropna()), None) if values.dtype == object else values.dtype)

    def select(
        self, session: Session, columns: Sequence[str], codes: Sequence[str] = (), text: Sequence[str] = ()
    ) -> Selection:
        whole = with_ids(self.columns(columns), codes)
        spans = list(pairwise(even_edges(len(self.data), 16 * len(columns))))
        nodes = session.share([{name: slice_rows(values, *span) for name, values in whole.items()} for span in spans])
        blocks = Blocks(nodes, rows=[last - first for first, last in spans])
        types = {name: values.dtype if isinstance(values, pd.Series) else values.type for name, values in whole.items()}
        return Selection(
            lambda names: blocks.map(_subset, tuple(names)), {name for name in types if is_numeric(types[name])}
        )


def slice_rows(values: Any, first: int, last: int) -> Any:
    return (values.iloc if isinstance(values, pd.Series) else values)[first:last]


def _with_its_objects(frame: Any) -> Any:
    """Undo `from_pandas`' conversion of Python objects to text, if they were numbers, booleans or dates.

    That needs the frame's expression, which is not public. Failing that, the frame is taken as Dask shows it.
    """
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        source = frame.expr
        if type(source).__name__ == "FromPandas" and source.operand("pyarrow_strings_enabled"):
            original = source.operand("frame")._data
            objects = [values for _, values in original.items() if values.dtype == object]
            if any(pd.api.types.infer_dtype(values) != "string" for values in objects):
                return type(frame)(source.substitute_parameters({"pyarrow_strings_enabled": False}))
    return frame


class DaskTable(Table):
    def __init__(self, frame: Any) -> None:
        self.frame = _with_its_objects(frame)
        self.index_names = _index_names(frame._meta)
        self.names = [*map(str, frame.columns), *self.index_names]

    def only(self, columns: Sequence[str]) -> Any:
        """Return the frame with just these columns, or with its first if the index holds them all."""
        positions = [position_of(name, self.names, "the table") for name in columns if name not in self.index_names]
        return guarded_frame(self.frame[list(self.frame.columns[positions] if positions else self.frame.columns[:1])])

    def zone(self, name: str) -> str | None:
        return zone_of(self.dtypes([name])[name])

    def dtypes(self, columns: Sequence[str]) -> dict[str, Any]:
        return {name: values.dtype for name, values in frame_columns(self.frame._meta, columns).items()}

    def select(
        self, session: Session, columns: Sequence[str], codes: Sequence[str] = (), text: Sequence[str] = ()
    ) -> Selection:
        frame = self.only(columns).optimize()
        graph, keys = session.adopt(with_stable_shuffles(dict(frame.__dask_graph__()))), frame.__dask_keys__()
        blocks = Blocks(inlined(graph, keys), graph)
        numeric = {name for name, dtype in self.dtypes(columns).items() if is_numeric(dtype)}

        def read(names: Sequence[str]) -> Blocks:
            chunks = blocks.map(frame_columns, tuple(names)).map(with_ids, tuple(codes))
            return Blocks(session.watch(chunks.nodes, keys, column_sums), graph)

        return Selection(read, numeric)
