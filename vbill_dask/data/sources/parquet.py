"""Parquet files, with any `key=value` folders above them as columns."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ...errors import InputError
from ..columns import Labels, arrow_labels
from .table import Chunk, Pieces, Table, is_numeric, position_of

_LEAST_ROWS = 250_000


@contextmanager
def _opened(path: Path, dictionaries: Sequence[str] = ()) -> Iterator[Any]:
    try:
        with pq.ParquetFile(path, read_dictionary=list(dictionaries)) as file:
            yield file
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{str(path)!r} cannot be read as Parquet: {error}") from None


@dataclass(frozen=True)
class _RowGroups:
    path: Path
    groups: Sequence[int]
    rows: int
    text: Sequence[str]
    constants: dict[str, Any]

    def __call__(self, columns: Sequence[str]) -> Chunk:
        with _opened(self.path, self.text) as file:
            stored = [name for name in columns if name not in self.constants]
            table = file.read_row_groups(self.groups, stored, use_threads=False)
        chunk: Chunk = {}
        for name in columns:
            if name not in self.constants:
                chunk[name] = arrow_labels(table[name], False) if name in self.text else table[name]
            elif isinstance(value := self.constants[name], str):
                chunk[name] = Labels(np.zeros(self.rows, np.int8), pd.Index([value]))
            else:
                chunk[name] = np.full(self.rows, np.nan if value is None else value)
        return chunk


def _folder_values(paths: Sequence[Path]) -> list[dict[str, Any]]:
    """A key's values are numbers if all of them read as numbers."""
    found: list[dict[str, Any]] = [
        dict(map(unquote, part.split("=", 1)) for part in path.parts[:-1] if "=" in part)  # type: ignore[misc]
        for path in paths
    ]
    for key in {key for each in found for key in each}:
        texts = sorted({each[key] for each in found if key in each} - {"__HIVE_DEFAULT_PARTITION__", "nan"})
        values: list[Any] = texts
        if {text.lower() for text in texts} <= {"true", "false"}:
            values = [text.lower() == "true" for text in texts]
        elif not pd.isna(numbers := pd.to_numeric(texts, errors="coerce")).any():
            values = numbers.tolist()
        meaning = dict(zip(texts, values, strict=True))
        for each in found:
            if key in each:
                each[key] = meaning.get(each[key])
    return found


class ParquetTable(Table):
    def __init__(self, paths: Sequence[Path]) -> None:
        self.files = []
        for path, constants in zip(paths, _folder_values(paths), strict=True):
            with _opened(path) as file:
                sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
                schema = file.schema_arrow
            self.files.append(
                (path, schema, sizes, {key: constants[key] for key in constants if key not in schema.names})
            )
        names = (name for _, schema, _, constants in self.files for name in (*schema.names, *constants))
        self.names = [name for name in dict.fromkeys(names) if not name.startswith(("__index_level_", "__null_dask"))]

    def pieces(self, columns: Sequence[str], text: Sequence[str] = (), codes: Sequence[str] = ()) -> Pieces:
        pieces, numeric = [], set(columns)
        for path, schema, sizes, constants in self.files:
            strings = []
            for name in columns if sum(sizes) else ():
                if name in constants:
                    numeric -= {name} if isinstance(constants[name], str) else set()
                    continue
                if name not in schema.names:
                    raise InputError(f"{str(path)!r} has no column {name!r}, although other files do.")
                kind = schema.field(position_of(name, schema.names, repr(str(path)))).type
                numeric -= set() if is_numeric(kind) else {name}
                strings += [name] * (kind in (pa.string(), pa.large_string()))
            groups: list[int] = []
            for group in np.flatnonzero(sizes).tolist():
                groups.append(group)
                rows = sum(sizes[each] for each in groups)
                if rows >= _LEAST_ROWS or not any(sizes[group + 1 :]):
                    pieces.append(_RowGroups(path, groups, rows, strings, constants))
                    groups = []
        return Pieces(pieces, [piece.rows for piece in pieces], numeric)
