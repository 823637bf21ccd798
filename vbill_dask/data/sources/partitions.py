"""Columns whose values are in the names of `key=value` folders."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from ...core.errors import DataWarning, InputError, warn
from ...engine.session import Session
from ..columns import Labels, as_labels, normalize
from .locations import Location
from .table import Chunk, Piece, Pieces, Selection, Table

_NULL = "__HIVE_DEFAULT_PARTITION__"
_GAPS = {"nan", "NaN", "<NA>", "NaT", "None", "NA", "null", "NULL", ""}  # missing, except among text
_WHOLE = re.compile(r"[-+]?[0-9]+")
_NUMBER = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|inf)")


def folder_values(path: Location) -> dict[str, str | None]:
    """Return the keys and values of the folders above a file. A missing value is None."""
    pairs = (part.split("=", 1) for part in path.parts[:-1] if "=" in part[1:])
    return {unquote(key): None if value == _NULL else unquote(value) for key, value in pairs}


def _meanings(texts: list[str], recorded: str) -> list[Any] | None:
    """Return what some distinct spellings stand for, or None if they are to stay text."""
    values: list[Any]
    if recorded in ("date", "datetime", "datetimetz"):
        try:
            return [pd.Timestamp(text).tz_localize(None) for text in texts]
        except ValueError:
            return None
    if recorded == "categorical" and any(re.match(r"0[0-9]", text) for text in texts):
        return None  # no number is written so
    if {text.lower() for text in texts} <= {"true", "false"}:
        values = [text.lower() == "true" for text in texts]
    elif all(map(_WHOLE.fullmatch, texts)) and not recorded.startswith("float"):
        values = list(map(int, texts))
    elif all(map(_NUMBER.fullmatch, texts)):
        values = list(map(float, texts))
    else:
        return None
    return values if len(set(values)) == len(texts) or recorded.startswith("float") else None


def warn_of_lost_order(where: str, name: str) -> None:
    warn(
        f"The order of the levels of {name!r} is not recorded in {where}, so it is alphabetical here. "
        f"Give the order with C({name}, levels=[...]), and do not compare the column with < or >.",
        DataWarning,
    )


def typed(name: str, texts: Sequence[str | None], recorded: Mapping[str, Any], as_text: bool, as_code: bool) -> Any:
    """Return a column with one row for each file. `recorded` is what pandas noted of its type, if anything."""
    kind = str(recorded.get("pandas_type", ""))
    spellings = {text for text in texts if text is not None}
    gaps = _GAPS - {"NA"} if as_code and not kind else _GAPS
    present = sorted(spellings - gaps)
    stays_text = as_text or kind in ("unicode", "string", "object", "bytes") or (spellings and not present)
    values = None if stays_text else _meanings(present, kind)
    if values is None:
        if (recorded.get("metadata") or {}).get("ordered"):
            warn_of_lost_order("the names of its folders", name)
        codes, levels = pd.factorize(np.array(texts, object))
        return Labels(codes, pd.Index(levels))
    meaning: dict[str | None, Any] = dict(zip(present, values, strict=True))
    column = with_gaps(name, np.array([meaning.get(text) for text in texts], object))
    return as_categories(name, column) if kind == "categorical" else column


def with_gaps(name: str, values: Any) -> Any:
    """Return a column that can be indexed by position, and that itself knows which entries are missing."""
    column, missing = normalize(name, values)
    if isinstance(column, Labels) or missing is None or not missing.any():
        return column
    return np.ma.MaskedArray(column, missing)


def as_categories(name: str, values: Any) -> Labels:
    """Return categories that were stored as plain numbers or dates as a factor again."""
    column, missing = normalize(name, values)
    if missing is None:
        return as_labels(column)
    labels, codes = as_labels(column[~missing]), np.full(len(column), -1)
    codes[~missing] = labels.codes
    return replace(labels, codes=codes)


def one_row(column: Any, row: int) -> Any:
    """Return one file's value. It takes only its own level along, since there may be thousands."""
    value = column[row : row + 1]
    if isinstance(value, Labels) and value.codes[0] >= 0:
        return Labels(np.zeros(1, np.int8), value.levels.take(value.codes))
    return value


def holds_numbers(column: Any) -> bool:
    return not isinstance(column, Labels) and column.dtype.kind in "biuf"


@dataclass(frozen=True)
class WithConstants:
    """A piece of a file, and the columns that are the same throughout that file."""

    piece: Piece
    rows: int
    constants: dict[str, Any]  # each has one row

    def __call__(self, columns: Sequence[str]) -> Chunk:
        stored = [name for name in columns if name not in self.constants]
        chunk = self.piece(stored) if stored else {}
        return {
            name: chunk[name] if name in chunk else self.constants[name][np.zeros(self.rows, np.intp)]
            for name in columns
        }


class PartitionedTable(Table):
    """Files that record no types, with the folders above them as further columns."""

    def __init__(self, table: Table, paths: Sequence[Location], text: Sequence[str] = ()) -> None:
        self.table, self.paths, self.text = table, paths, text
        self.values = [folder_values(path) for path in paths]
        self.keys = [key for key in dict.fromkeys(k for each in self.values for k in each) if key not in table.names]
        self.names, self.remark = [*table.names, *self.keys], table.remark
        # A key with one value is more likely a folder such as run=3, which happens to lie above the data.
        constant = [key for key in self.keys if len({each.get(key) for each in self.values}) == 1]
        self.index_names = [*table.index_names, *constant]

    def _stored(self, columns: Sequence[str]) -> list[str]:
        """Return the columns to read from the files. One at least is needed, to count the rows."""
        return [name for name in columns if name not in self.keys] or self.table.names[:1]

    def _joined(self, own_pieces: Pieces, columns: Sequence[str], text: Sequence[str], codes: Sequence[str]) -> Pieces:
        assert own_pieces.files is not None
        constants = {}
        for key in (name for name in columns if name in self.keys):
            for file in own_pieces.files:
                if key not in self.values[file]:
                    raise InputError(f"{str(self.paths[file])!r} is in no folder {key}=..., although other files are.")
            texts = [each.get(key) for each in self.values]
            constants[key] = typed(key, texts, {}, key in text or key in self.text, key in codes)
        pieces = [
            WithConstants(piece, rows, {key: one_row(column, file) for key, column in constants.items()})
            for piece, rows, file in zip(own_pieces.pieces, own_pieces.rows, own_pieces.files, strict=True)
        ]
        numeric = own_pieces.numeric | {key for key, column in constants.items() if holds_numbers(column)}
        return replace(own_pieces, pieces=pieces, numeric=numeric & set(columns))

    def pieces(self, columns: Sequence[str], text: Sequence[str] = (), codes: Sequence[str] = ()) -> Pieces:
        stored = self._stored(columns)
        own_pieces = self.table.pieces(stored, _among(text, stored), _among(codes, stored))
        return self._joined(own_pieces, columns, text, codes) if set(columns) & set(self.keys) else own_pieces

    def select(
        self, session: Session, columns: Sequence[str], codes: Sequence[str] = (), text: Sequence[str] = ()
    ) -> Selection:
        stored = self._stored(columns)
        selection = self.table.select(session, stored, _among(codes, stored))
        if not set(columns) & set(self.keys):
            return selection
        assert selection.pieces is not None
        return self._joined(selection.pieces, columns, (), codes).selection(len(columns))


def _among(names: Sequence[str], columns: Sequence[str]) -> list[str]:
    return [name for name in names if name in columns]
