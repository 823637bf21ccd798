"""Quotes and backslashes: splitting lines that have them, and noticing when they have been misread."""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

_CONTROLS = {"n": "\n", "r": "\r", "t": "\t", "b": "\b", "f": "\f", "v": "\v"}
_MAX_INSPECTED = 1000  # values of several lines, in each column of a block
_ENOUGH_LINES = 3  # of words alone that split as rows do; fewer could be an address


@dataclass(frozen=True)
class Syntax:
    """How lines divide into fields."""

    delimiter: str
    quote: str = '"'  # empty if nothing is quoted
    padded: bool = False  # with spaces between a delimiter and a quote
    aligned: bool = False  # any run of spaces and tabs is one delimiter
    escape: bool | None = None  # whether a backslash escapes what follows; None leaves that to the evidence

    def reader(self, lines: Iterable[str], backslashes: bool, strict: bool = False) -> Any:
        """Return a `csv.reader` of the lines, which reads a backslash as an escape if `backslashes` is true."""
        if self.aligned:
            lines = (line.replace("\t", " ").strip(" \r\n") + "\n" for line in lines)
        if backslashes:
            lines = (re.sub(r"(?s)\\(.)", self._escaped, line) if "\\" in line else line for line in lines)
        return csv.reader(
            lines,
            delimiter=self.delimiter,
            quotechar=self.quote or None,
            quoting=csv.QUOTE_MINIMAL if self.quote else csv.QUOTE_NONE,
            escapechar="\\" if backslashes else None,
            skipinitialspace=self.padded or self.aligned,
            strict=strict,
        )

    def _escaped(self, match: re.Match[str]) -> str:
        """Rewrite a backslash and the character after it as Python's reader must see them.

        Unasked, only the escapes that decide where a field ends are undone. A value then reads the same in every
        block and file, whether or not its neighbours show that backslashes are escapes.
        """
        after = match[1]
        if after in (self.quote, self.delimiter, "\r", "\n"):
            return match[0]
        if self.escape and after != "N":  # \N means missing
            return "\\" + _CONTROLS.get(after, after)
        return match[0].replace("\\", "\\\\")

    def may_escape_quotes(self, data: bytes) -> bool:
        """Whether a quote follows a backslash other than at the end of a field, as it does after a Windows folder."""
        if self.escape is not None or not self.quote or b"\\" not in data:
            return False
        return re.search(rf"\\{self.quote}[^{re.escape(self.delimiter)}\r\n]".encode(), data) is not None

    def uses_backslashes(self, lines: Sequence[str], width: int | None = None) -> bool:
        """Whether more of the lines make sound rows, of `width` fields if given, with backslashes as escapes."""
        if self.escape is not None:
            return self.escape
        if not any("\\" in line for line in lines):
            return False
        return self._sound_lines(lines, width, True) > self._sound_lines(lines, width, False)

    def _sound_lines(self, lines: Sequence[str], width: int | None, backslashes: bool) -> int:
        reader, sound, before = self.reader(lines, backslashes, strict=True), 0, 0
        while True:
            try:
                row = next(reader)
            except StopIteration:
                return sound
            except csv.Error:
                pass
            else:
                sound += reader.line_num - before if width in (None, len(row)) else 0
            before = reader.line_num

    def for_sample(self) -> "Syntax":
        """Return the syntax for a first look, which allows spaces before a quote."""
        return replace(self, padded=self.delimiter != " ")


def swallowed_rows(fields: pa.Table, delimiter: str) -> str | None:
    """Return the first line of a quoted value whose further lines are rows of the table, if there is one."""
    width = fields.num_columns
    for position, column in enumerate(fields.columns):
        several = column.filter(pc.match_substring_regex(column, "[\r\n]"))
        several = several.filter(pc.greater_equal(pc.count_substring(several, delimiter), width - 1))
        for value in several[:_MAX_INSPECTED].to_pylist():
            first, *middle, last = (line.split(delimiter) for line in re.split("[\r\n]+", value.decode("latin-1")))
            ends_fit = len(first) >= width - position and len(last) > position
            whole = sum(len(row) == width for row in middle)
            cells = [*first[1:], *(cell for row in middle for cell in row), *last[: position or None]]
            numbers = any(re.fullmatch(r"[-+]?\d+([.,]\d+)?", cell) for cell in cells)
            if ends_fit and (2 * whole > len(middle) or not middle) and (numbers or whole >= _ENOUGH_LINES):
                return delimiter.join(first)
    return None
