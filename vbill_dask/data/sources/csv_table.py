"""Text files as a table. They are parsed once, into Arrow files that every later read uses."""

import atexit
import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add
from pathlib import Path
from typing import Any

import dask

from ...core.errors import DataWarning, InputError, listing, suggestion, warn
from ...engine.blocks import Blocks, lazily
from ...engine.scratch import new_folder
from ...engine.session import Session, current_client
from . import csv_rows
from .csv_bytes import Location, TextFile, text_files
from .csv_dialect import Dialect, find_dialect
from .csv_options import CSV
from .csv_parsing import ParsedFile, Parser
from .csv_values import Evidence
from .table import Pieces, Selection, Table, position_of

_MAX_WARNINGS = 5  # a folder may have the same fault in each of thousands of files


def _must_be_text(evidence: Evidence, code: bool) -> bool:
    """Whether the blocks disagree on a column's type, or its numbers would not keep its codes apart."""
    if len(evidence.marks & {"number", "truth", "text"}) > 1:
        return True
    if not code or evidence.spellings is None:
        return False
    return {"long", "float"} <= evidence.marks or not evidence.spellings.keep_identity()


def _require_clear(name: str, seen: frozenset[str], file: TextFile, dialect: Dialect) -> None:
    where = f"Column {name!r} of {file}"
    if "bad bytes" in seen:
        raise InputError(f"{where} has bytes that are not text. Name the encoding: vbill_dask.CSV(path, encoding=...).")
    cure = "Name the decimal mark: vbill_dask.CSV(path, decimal='.') or decimal=','."
    if "text" in seen:
        return
    if {",", "."} <= seen:
        raise InputError(f"{where} has numbers with commas and numbers with points. {cure}")
    for mark in ",.":
        if mark in seen and f"{mark}!" not in seen and not (mark == "," and dialect.syntax.delimiter == ";"):
            raise InputError(
                f"{where} has numbers like 1{mark}234, which could be over a thousand or under two. {cure}"
            )


def _no_header(file: TextFile, dialect: Dialect) -> str:
    return (
        f"{file} seems to have no header, for it begins with {listing(dialect.names, 4)}. Name the columns with "
        "vbill_dask.CSV(path, names=[...]). If that line is the header, use skip_rows to say how many are above it."
    )


class TextTable(Table):
    def __init__(self, paths: Sequence[Location], options: CSV) -> None:
        self.options = replace(options, path=None)
        self.files: list[tuple[TextFile, Dialect]] = []
        self.origins: list[int] = []
        for i, file in ((i, file) for i, path in enumerate(paths) for file in text_files(path)):
            if own_dialect := find_dialect(file, options, self.files[-1][1] if self.files else None):
                self.files.append((file, own_dialect))
                self.origins.append(i)
        if not self.files:
            raise InputError(f"There are no rows to fit: {listing(map(str, paths))} is empty.")
        self.names = [name for name in dict.fromkeys(name for _, each in self.files for name in each.names) if name]
        file, dialect = self.files[0]
        self.remark = (
            f" {file} was read with the delimiter {dialect.syntax.delimiter!r} and its header on line {dialect.lines}. "
            "If that is wrong, use vbill_dask.CSV(path, delimiter=..., skip_rows=..., encoding=...)."
        )
        if dialect.headless:
            self.remark += f" {_no_header(file, dialect)}"
        for name in set(options.text) - set(self.names):
            raise InputError(f"`text` names {name!r}, which is not a column. {suggestion(name, self.names)}")

    def _require_columns(self, columns: Sequence[str]) -> None:
        for file, dialect in self.files:
            for name in columns:
                if name not in dialect.names:
                    for other, each in self.files:
                        if each.headless:
                            raise InputError(_no_header(other, each))
                    hint = suggestion(name, dialect.names)
                    if not set(dialect.names) & set(self.files[0][1].names):
                        hint += " If it has no header, name the columns with vbill_dask.CSV(path, names=[...])."
                    raise InputError(f"{file} has no column {name!r}, although other files do. {hint}")
                position_of(name, dialect.names, str(file))

    def _parse(
        self,
        columns: Sequence[str],
        text: Sequence[str],
        codes: Sequence[str],
        folder: Path,
        compute: Callable[[Blocks], Any],
    ) -> Pieces:
        """Settle each column's type over all the files. One that only later proves to be text costs a second parse."""
        self._require_columns(columns)
        options = replace(self.options, text=[*self.options.text, *text])
        codes = tuple(name for name in codes if name in columns and name not in self.options.text)
        while True:
            parser = Parser(options, tuple(columns), codes, folder, csv_rows.BLOCK_BYTES)
            outcomes = parser.outcomes(self.files, compute)
            evidence = {name: reduce(add, (each.evidence[name] for each in outcomes)) for name in columns}
            mixed = [name for name in columns if _must_be_text(evidence[name], name in codes)]
            if not mixed:
                break
            options = replace(options, text=[*options.text, *mixed])
        for (file, dialect), outcome in zip(self.files, outcomes, strict=True):
            for name in columns:
                _require_clear(name, outcome.evidence[name].marks, file, dialect)
        self._warn(outcomes, evidence)
        floats = frozenset(name for name in columns if "float" in evidence[name].marks)
        wholes = frozenset(name for name in codes if {"7", "7.0"} <= evidence[name].marks)
        pieces = [replace(block, floats=floats, wholes=wholes) for each in outcomes for block in each.blocks]
        files = [origin for origin, each in zip(self.origins, outcomes, strict=True) for _ in each.blocks]
        numeric = {name for name in columns if "text" not in evidence[name].marks}
        return Pieces(pieces, [piece.rows for piece in pieces], numeric, files, [None] * len(pieces))

    def _warn(self, outcomes: Sequence[ParsedFile], evidence: dict[str, Evidence]) -> None:
        notes = [_no_header(file, dialect) for file, dialect in self.files if dialect.headless]
        notes += [note for each in outcomes for note in sorted(each.notes)]
        if len(notes) > _MAX_WARNINGS:
            rest = f"{notes[_MAX_WARNINGS - 1]} There are {len(notes) - _MAX_WARNINGS:,} more warnings about files."
            notes[_MAX_WARNINGS - 1 :] = [rest]
        merges = (each.spellings.warning(name) for name, each in evidence.items() if each.spellings is not None)
        for note in (*notes, *filter(None, merges)):
            warn(note, DataWarning)

    def select(
        self, session: Session, columns: Sequence[str], codes: Sequence[str] = (), text: Sequence[str] = ()
    ) -> Selection:
        return self._parse(columns, text, codes, session.scratch(), partial(session.compute, "parse")).selection(
            len(columns)
        )

    def pieces(self, columns: Sequence[str], text: Sequence[str] = (), codes: Sequence[str] = ()) -> Pieces:
        """Parse the columns for a lazy result.

        That may be computed at any time, so they are kept until Python exits.
        """
        folder = new_folder(current_client())
        atexit.register(shutil.rmtree, folder, ignore_errors=True)

        def compute(tasks: Blocks) -> Any:
            return dask.compute(*(lazily(each) for each in tasks.nodes))

        return self._parse(columns, text, codes, folder, compute)
