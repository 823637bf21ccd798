"""The last lines of a text file, which may be a footer or totals rather than data."""

import csv
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ...core.units import Array
from .csv_bytes import TextFile, decode
from .csv_dialect import Dialect

TAIL_BYTES = 1 << 16  # of the end of a file, in which a label must be new to mark a total
_MAX_CLOSING_ROWS = 8  # as many as a table of summary statistics has
_MIN_ROWS = 10  # with fewer, an ordinary row may equal the sum of the others by chance
_MIN_AGREEING = 3  # rows that are enough when several columns, and all of them, end in their sums
_SUM_TOLERANCE = 1e-3  # relative: a total is often taken before its terms are rounded

_TOTALS = (
    "totals?|totale[ns]?|totaux|totaal|totalt|totais|totali|sums?|summe|summa|suma|somme|somma|soma|som|gesamt"
    "|gesamtsumme|gesamtergebnis|insgesamt|razem|ogółem|celkem|yhteensä|i alt|összesen|toplam|jumlah|итого|всего"
    "|сумма|σύνολο|合计|合計|总计|總計|総計|합계|المجموع|means?|averages?|avg|mittelwert|durchschnitt|moyenne|promedio"
    "|média|gemiddelde|среднее|平均"
)
_OTHERS = r"all|overall|media|median|min|max|minimum|maximum|count|sd|std|stdev|std\.? dev"
_CLEAR_LABEL = re.compile(rf"\W*(grand |sub-?)?({_TOTALS})( général| general| geral)?\W*(\(.*\))?", re.IGNORECASE)
_POSSIBLE_LABEL = re.compile(rf"\W*(\w+ |sub-?)?({_TOTALS})\b.{{0,30}}|({_OTHERS})\W*", re.IGNORECASE)
_ENDS_IN_NUMBERS = re.compile(rb"\n[-+.,;|\t]*\d[-+.,;|\t\deE]*\r?\n?\Z")  # a line that needs no closer look
_PLAIN_LINE = 200  # bytes in which to seek one


@dataclass
class _Tally:
    """The numbers of one column so far."""

    total: float = 0.0
    count: int = 0
    low: float = math.inf
    high: float = -math.inf

    def add(self, numbers: Any) -> None:
        if len(numbers):
            with np.errstate(all="ignore"):  # infinities are refused later, by name
                self.total += float(numbers.sum(dtype=np.float64))
            self.count += len(numbers)
            self.low, self.high = min(self.low, float(numbers.min())), max(self.high, float(numbers.max()))


def _is_number(values: Any) -> bool:
    return pa.types.is_integer(values.type) or pa.types.is_floating(values.type)


def _rounding(value: float) -> float:
    """Return half a unit in the last decimal place that the value shows."""
    return 0.5 * 10.0 ** -len(f"{value:.10f}".rstrip("0").partition(".")[2])


def _is_sum(value: float, tally: _Tally) -> bool:
    return abs(value - tally.total) <= _SUM_TOLERANCE * abs(value)


def _is_summary(value: float, tally: _Tally) -> bool:
    mean = tally.total / tally.count
    return _is_sum(value, tally) or min(abs(value - mean), abs(value - tally.total)) <= _rounding(value)


def may_end_in_sums(values: Mapping[str, Any], rows: Sequence[int]) -> Array:
    """Return, for files of so many rows each, whether any column's last number may be the sum of those above it."""
    edges, suspect = np.cumsum([0, *rows]), np.zeros(len(rows), bool)
    for column in filter(_is_number, values.values()):
        numbers = column.fill_null(0).to_numpy().astype(np.float64, copy=False)
        present = np.flatnonzero(column.is_valid().to_numpy(zero_copy_only=False)) if column.null_count else None
        last = numbers[edges[1:] - 1 if present is None else present[np.searchsorted(present, edges[1:]) - 1]]
        suspect |= ~(np.abs(2 * last - np.add.reduceat(numbers, edges[:-1])) > 2 * _SUM_TOLERANCE * np.abs(last))
    return suspect


class Ending:
    """Holds back the closing rows that are labelled as totals, and judges them by the rows above."""

    def __init__(self, file: TextFile, dialect: Dialect, skip_footer: int | None) -> None:
        self.file, self.dialect, self.skip_footer = file, dialect, skip_footer
        self.rows: list[list[bytes]] = []  # those held back
        self._labels: list[str] = []
        self._tallies: dict[str, _Tally] = {}  # without the latest number
        self._latest: dict[str, float] = {}

    def _cells(self, line: bytes) -> list[bytes]:
        try:
            row: list[str] = next(self.dialect.syntax.reader([line.decode("latin-1")], False, strict=True), [])
        except csv.Error:
            return []
        return [cell.encode("latin-1") for cell in row]

    def trim(self, data: bytes) -> bytes:
        """Return the last block without its closing blank lines, its footer and the rows that are held back."""
        tail = data if self.skip_footer else data[-TAIL_BYTES:]
        if not self.skip_footer and _ENDS_IN_NUMBERS.search(tail, max(len(tail) - _PLAIN_LINE, 0)):
            return data
        lines = tail.splitlines(keepends=True)

        def drop_blank() -> None:
            while lines and not lines[-1].strip(b" \t\r\n\x1a"):
                # A row of missing values between tabs is still a row.
                if lines[-1].count(self.dialect.syntax.delimiter.encode()) == len(self.dialect.names) - 1 > 0:
                    return
                lines.pop()

        drop_blank()
        for _ in range(self.skip_footer or 0):
            del lines[-1:]
            drop_blank()
        while self.skip_footer is None and len(self.rows) < _MAX_CLOSING_ROWS:
            end = len(lines)
            while end and not lines[end - 1].strip(b" \t\r\n,;|"):  # a spreadsheet's empty rows
                end -= 1
            cells = self._cells(lines[end - 1]) if end > 1 else []
            label = self._label(cells, lines[:end])
            if label is None:
                break
            self.rows.insert(0, cells)
            self._labels.insert(0, label)
            del lines[end - 1 :]
        return data[: len(data) - len(tail) + sum(map(len, lines))]

    def _label(self, cells: list[bytes], lines: list[bytes]) -> str | None:
        """Return the cell that marks the last line as a total. One that is also higher in its column is a level."""
        if len(cells) != len(self.dialect.names) or len(cells) == 1:
            return None
        for position, cell in enumerate(cells):
            if _POSSIBLE_LABEL.fullmatch(label := decode(cell).strip()):
                above = (self._cells(line)[position : position + 1] for line in lines[:-1] if cell in line)
                if [cell] not in above:
                    return label
        return None

    def add(self, values: Mapping[str, Any]) -> None:
        """Count a block of rows."""
        for name, column in values.items():
            if _is_number(column) and column.null_count < len(column):
                numbers = (column.drop_null() if column.null_count else column).to_numpy()
                tally = self._tallies.setdefault(name, _Tally())
                if name in self._latest:
                    tally.add(np.array([self._latest[name]]))
                tally.add(numbers[:-1])
                self._latest[name] = float(numbers[-1])

    def follow(self, earlier: "Ending") -> None:
        """Count the rows of the span before this one, too."""
        for name, tally in earlier._tallies.items():
            ours = self._tallies.setdefault(name, _Tally())
            ours.total, ours.count = ours.total + tally.total, ours.count + tally.count
            ours.low, ours.high = min(ours.low, tally.low), max(ours.high, tally.high)
            if name in self._latest:
                ours.add(np.array([earlier._latest[name]]))
            else:
                self._latest[name] = earlier._latest[name]

    def judge(self, closing: Sequence[Mapping[str, Any]]) -> tuple[int, str | None]:
        """Return how many of the rows held back are data, and a warning if one is due. `closing` has their values."""
        keep = "If it is data, use skip_footer=0."
        if not closing:
            if self.skip_footer != 0 and (name := self._summed_column()):  # a total often stands above a footer
                cure = f"vbill_dask.CSV(path, skip_footer={(self.skip_footer or 0) + 1})"
                return 0, (
                    f"The last row of {self.file} looks like a total, for its {name!r} is the sum of the rows above. "
                    f"It was read as data. Remove it, or use {cure}. "
                    + ("If it is data, remove the footer and use skip_footer=0." if self.skip_footer else keep)
                )
            return 0, None
        for name, value in self._latest.items():
            self._tallies[name].add(np.array([value]))
        for index, (label, row) in enumerate(zip(self._labels, closing, strict=True)):
            if self._summarises(row, label):
                after = " and those after it" if index + 1 < len(closing) else ""
                return index, (
                    f"The closing row {label!r} of {self.file}{after} was left out, as a total or mean of the rows "
                    f"above. To leave it out quietly, use vbill_dask.CSV(path, skip_footer={len(closing) - index}). "
                    f"{keep}"
                )
            if _CLEAR_LABEL.fullmatch(label):
                return len(closing), (
                    f"The closing row {label!r} of {self.file} looks like a total or mean, but was read as data. "
                    f"Remove it, or use vbill_dask.CSV(path, skip_footer={len(closing) - index}). {keep}"
                )
        return len(closing), None

    def _summarises(self, row: Mapping[str, Any], label: str) -> bool:
        """Whether each number in the row is the sum or the mean of its column."""
        tallies = {name: tally for name, tally in self._tallies.items() if tally.count > 1 and _is_number(row[name])}
        pairs = [(row[name][0].as_py(), tally) for name, tally in tallies.items()]
        # A small whole number is often the rounded mean by chance, which a doubtful label does not make up for.
        telling = any(value % 1 or not tally.low <= value <= tally.high for value, tally in pairs)
        agree = bool(pairs) and all(_is_summary(*pair) for pair in pairs)
        return agree and (telling or _CLEAR_LABEL.fullmatch(label) is not None)

    def _summed_column(self) -> str | None:
        """Return a column whose last value is the sum of the others, where that cannot be chance."""
        agreeing = [_is_sum(value, self._tallies[name]) for name, value in self._latest.items()]
        least = _MIN_AGREEING if len(agreeing) > 1 and all(agreeing) else _MIN_ROWS
        tallies = {name: self._tallies[name] for name in self._latest if self._tallies[name].count >= least}
        sums = {name: self._latest[name] for name in tallies if _is_sum(self._latest[name], tallies[name])}
        for name, value in sums.items():
            outside = not 2 * min(tallies[name].low, 0) <= value <= 2 * max(tallies[name].high, 0)
            if math.isfinite(value) and (outside or (value % 1 and len(sums) == len(tallies) > 1)):
                return name
        return None
