"""Text files as a table. They are parsed once, into Arrow files that every later read uses."""

import atexit
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import dask
import pyarrow as pa

from ...engine.blocks import Blocks, call
from ...engine.scratch import new_folder
from ...engine.session import Session, current_client
from ...errors import InputError, listing, suggestion
from ..columns import arrow_labels
from . import csv_rows
from .csv_bytes import Location, TextFile, text_files
from .csv_dialect import Dialect, find_dialect
from .csv_options import CSV
from .csv_values import read_values
from .table import Chunk, Pieces, Selection, Table, position_of


@dataclass(frozen=True)
class _Parsed:
    """One block of a file."""

    path: Path
    rows: int
    floats: frozenset[str]  # columns in which whole numbers are to be read as floats

    def __call__(self, columns: Sequence[str]) -> Chunk:
        with pa.memory_map(str(self.path)) as source:
            table = pa.ipc.open_file(source).read_all()
        chunk = {}
        for name in columns:
            values = table[name].cast(pa.float64(), safe=False) if name in self.floats else table[name]
            chunk[name] = arrow_labels(values, False) if pa.types.is_dictionary(values.type) else values
        return chunk


def _parse(
    file: TextFile, dialect: Dialect, options: CSV, columns: Sequence[str], stem: Path, size: int
) -> tuple[list[_Parsed], dict[str, set[str]]]:
    positions = [dialect.names.index(name) for name in columns] or [0]
    blocks, evidence = [], {name: set[str]() for name in columns}
    doubt_points = dialect.decimal_commas and dialect.delimiter != ","
    for number, fields in enumerate(csv_rows.read_fields(file, options.encoding, dialect, positions, size)):
        values = {}
        for name, raw in zip(columns, fields.columns, strict=False):
            values[name], seen = read_values(raw.combine_chunks(), options, name in options.text, doubt_points)
            evidence[name] |= seen
        table, path = pa.table(values), Path(f"{stem}-{number}.arrow")
        with pa.ipc.new_file(str(path), table.schema) as writer:
            writer.write_table(table)
        blocks.append(
            _Parsed(path, len(fields), frozenset(name for name in columns if values[name].type == pa.float64()))
        )
    return blocks, evidence


def _require_clear(name: str, seen: set[str], file: TextFile, dialect: Dialect) -> None:
    where = f"Column {name!r} of {file}"
    if "bad bytes" in seen:
        raise InputError(f"{where} has bytes that are not text. Name the encoding: vbill_dask.CSV(path, encoding=...).")
    cure = "Name the decimal mark: vbill_dask.CSV(path, decimal='.') or decimal=','."
    if "text" in seen:
        return
    if {",", "."} <= seen:
        raise InputError(f"{where} has numbers with commas and numbers with points. {cure}")
    for mark in ",.":
        if mark in seen and f"{mark}!" not in seen and not (mark == "," and dialect.delimiter == ";"):
            raise InputError(
                f"{where} has numbers like 1{mark}234, which could be over a thousand or under two. {cure}"
            )


class TextTable(Table):
    def __init__(self, paths: Sequence[Location], options: CSV) -> None:
        self.options = replace(options, path=None)
        found = [(i, file, find_dialect(file, options)) for i, path in enumerate(paths) for file in text_files(path)]
        self.files = [(file, dialect) for _, file, dialect in found if dialect is not None]
        self.origins = [i for i, _, dialect in found if dialect is not None]
        if not self.files:
            raise InputError(f"There are no rows to fit: {listing(map(str, paths))} is empty.")
        self.names = [name for name in dict.fromkeys(name for _, each in self.files for name in each.names) if name]
        file, dialect = self.files[0]
        self.remark = (
            f" {file} was read with the delimiter {dialect.delimiter!r} and its header on line {dialect.lines}. "
            "If that is wrong, use vbill_dask.CSV(path, delimiter=..., skip_rows=..., encoding=...)."
        )
        for name in set(options.text) - set(self.names):
            raise InputError(f"`text` names {name!r}, which is not a column. {suggestion(name, self.names)}")

    def _parse(
        self, columns: Sequence[str], text: Sequence[str], folder: Path, compute: Callable[[Blocks], Any]
    ) -> Pieces:
        """Settle each column's type over all the files. One that only later proves to be text costs a second parse."""
        for file, dialect in self.files:
            for name in columns:
                if name not in dialect.names:
                    raise InputError(
                        f"{file} has no column {name!r}, although other files do. {suggestion(name, dialect.names)}"
                    )
                position_of(name, dialect.names, str(file))
        options = replace(self.options, text=[*self.options.text, *text])
        while True:
            tasks = [
                call(_parse, file, dialect, options, tuple(columns), folder / str(i), csv_rows.BLOCK_BYTES)
                for i, (file, dialect) in enumerate(self.files)
            ]
            results = compute(Blocks(tasks))
            kinds = {
                name: set.union(*(seen[name] for _, seen in results)) & {"number", "truth", "text"} for name in columns
            }
            mixed = [name for name in columns if len(kinds[name]) > 1]
            if not mixed:
                break
            options = replace(options, text=[*options.text, *mixed])
        for (file, dialect), (_, evidence) in zip(self.files, results, strict=True):
            for name in columns:
                _require_clear(name, evidence[name], file, dialect)
        blocks = [block for parsed, _ in results for block in parsed]
        floats = frozenset().union(*(block.floats for block in blocks))
        numeric = {name for name in columns if "text" not in kinds[name]}
        files = [origin for origin, (parsed, _) in zip(self.origins, results, strict=True) for _ in parsed]
        pieces = [replace(block, floats=floats) for block in blocks]
        return Pieces(pieces, [block.rows for block in blocks], numeric, files=files)

    def select(self, session: Session, columns: Sequence[str], codes: Sequence[str] = ()) -> Selection:
        return self._parse(columns, (), session.scratch(), lambda tasks: session.compute("parse", tasks)).selection()

    def pieces(self, columns: Sequence[str], text: Sequence[str] = (), codes: Sequence[str] = ()) -> Pieces:
        """For a lazy result, which may be computed at any time: the parsed columns stay until Python exits."""
        folder = new_folder(current_client())
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        return self._parse(
            columns, text, folder, lambda tasks: dask.compute(*(dask.delayed(partial(each))() for each in tasks.nodes))
        )
