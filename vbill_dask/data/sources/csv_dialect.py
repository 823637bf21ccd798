"""Finding a text file's delimiter and header from its start."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import islice, pairwise

from ...core.errors import InputError
from .csv_bytes import TextFile, decode
from .csv_options import CSV, MISSING
from .csv_quoting import Syntax

_SAMPLE_BYTES = 1 << 20
_SAMPLE_ROWS = 200
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")

_YEAR = re.compile(r"(19|20)\d\d")
_RULE = re.compile(r"[-=+|: \t]*(---|===)[-=+|: \t]*\s*")  # under the header of a printed table


@dataclass(frozen=True)
class Dialect:
    syntax: Syntax
    names: list[str]
    start: int  # bytes before the first row of data
    lines: int  # and lines
    decimal_commas: bool  # seen in the first rows, between other delimiters
    headless: bool  # the names look like a row of data
    distinct_header: bool  # no row of data could be mistaken for the header
    header: str = ""  # the first line, if that is plainly the names alone
    size: int | None = None  # the file's bytes, if they are few

    def tidied(self) -> "Dialect":
        """Return the dialect of the rows once they have been rewritten as ordinary CSV."""
        return replace(self, syntax=Syntax(self.syntax.delimiter))


@dataclass(frozen=True)
class _Reading:
    """The start of a file, as one syntax divides it."""

    syntax: Syntax
    names: list[str]
    data: list[list[str]]
    position: int  # of the header among the rows
    end: int  # lines before the data

    @property
    def regular(self) -> float:
        return sum(len(row) == len(self.names) for row in self.data) / max(len(self.data), 1)

    @property
    def score(self) -> tuple[bool, bool, float, int]:
        """A key that is greater for a likelier reading.

        Its first entry says whether the reading makes a table at all.
        """
        numeric = _numbers(self.names) > 0 or any(re.search(r"\d[;\t|]-?\d", name) for name in self.names)
        table = len(self.names) > 1 and (self.regular > 0.5 or not self.data) and not (numeric and self.position)
        return table, not numeric, round(self.regular, 1), -self.position

    @property
    def has_numbers(self) -> bool:
        return any(map(_numbers, self.data))

    @property
    def headless(self) -> bool:
        """Whether the names have numbers just where the data do, other than a series such as 0, 1, 2 or years."""
        numbers = [name for name in self.names if _NUMBER.fullmatch(name)]
        if not numbers or (len(numbers) > 1 and all(map(str.isdecimal, numbers)) and _is_series(numbers)):
            return False
        first_row = self.data[0] if self.data else []
        columns = zip(self.names, first_row, strict=False)
        if all(map(_YEAR.fullmatch, numbers)) and not any(_YEAR.fullmatch(b) for a, b in columns if a in numbers):
            return False
        above_numbers = [name for name, cell in zip(self.names, first_row, strict=False) if _NUMBER.fullmatch(cell)]
        return all(name in numbers or name in MISSING for name in above_numbers)


def _is_series(numbers: list[str]) -> bool:
    steps = {int(b) - int(a) for a, b in pairwise(numbers)}
    return steps == {1} or (len(numbers) > 2 and len(steps) == 1 and 0 not in steps)


def _records(lines: list[str], syntax: Syntax, first: int) -> list[tuple[list[str], int]]:
    """The rows that are not blank, each with the number of lines up to its end."""
    syntax = syntax.for_sample()
    start = lines[first : first + _SAMPLE_ROWS]
    width = start[0].count(syntax.delimiter) + 1 if start else None  # if the first line is a whole header
    reader = syntax.reader(lines[first:], syntax.uses_backslashes(start) or syntax.uses_backslashes(start, width))
    records = []
    try:
        for row in islice((row for row in reader if "".join(row).strip()), _SAMPLE_ROWS):
            records.append(([cell.strip(" \t") for cell in row], first + reader.line_num))
    except csv.Error:
        pass  # what came before is enough to go on, and the parser will name the fault
    return records


def _numbers(row: list[str]) -> int:
    return sum(_NUMBER.fullmatch(cell) is not None for cell in row)


def _header(rows: list[list[str]], given: bool) -> tuple[int, list[str]]:
    """Which row is the header, and a name for each field of the data."""
    widths = Counter(len(row) for row in reversed(rows))
    width, position = widths.most_common(1)[0][0], 0
    if not given:
        # A title has fewer fields than the table, or a spreadsheet has padded it with empty ones.
        full = (i for i, row in enumerate(rows) if len(row) >= width and (width == 1 or any(row[1:])))
        position = next(full, 0)
        if position and _numbers(rows[position]) and not _numbers(above := rows[position - 1]):
            position -= len(above) == width - 1 and all(above)
        elif position + 1 < len(rows) and 2 * sum(map(bool, rows[position])) <= width:  # "Exported:,today,,"
            following = rows[position + 1]
            position += all(following) and not _numbers(following) and any(map(_numbers, rows[position + 2 :]))
    names, data = rows[position], rows[position + 1 :]
    if data and len(names) == width - 1:
        if not any(row[-1] for row in data if len(row) == width):  # each row ends with a delimiter
            names = [*names, ""]
        elif all(len(row) == width for row in data) and len({row[0] for row in data}) == len(data):  # R's row names
            names = ["", *names]
    return position, names


def _read(lines: list[str], syntax: Syntax, first: int, options: CSV) -> _Reading | None:
    records = _records(lines, syntax, first)
    if not records:
        return None
    rows = [row for row, _ in records]
    if options.names is not None:
        names = [name.encode().decode("latin-1") for name in options.names]
        if rows[0] == names:
            return _Reading(syntax, names, rows[1:], 0, records[0][1])
        return _Reading(syntax, names, rows, 0, first)
    if syntax.delimiter == " " and rows[0][0] == "#":  # NumPy's header
        del rows[0][0]
    if len(records) > 2 and _RULE.fullmatch(lines[records[1][1] - 1]):
        del rows[1], records[0]
    position, names = _header(rows, options.skip_rows is not None)
    return _Reading(syntax, names, rows[position + 1 :], position, records[position][1])


def _best_reading(lines: list[str], delimiters: str, first: int, options: CSV) -> _Reading | None:
    def read(delimiter: str, aligned: bool = False) -> _Reading | None:
        quote = '"' if options.quote is None else options.quote
        return _read(lines, Syntax(delimiter, quote, aligned=aligned, escape=options.escape), first, options)

    marked = [reading for delimiter in delimiters if delimiter != " " and (reading := read(delimiter))]
    best = max(marked, key=lambda reading: reading.score, default=None)
    if " " not in delimiters or (best and all(best.score[:2]) and best.has_numbers):
        return best
    # Single spaces are quicker to read and allow empty fields, but a header with gaps shows that columns are aligned.
    single, aligned = read(" "), read(" ", aligned=True)
    if single is None or aligned is None:
        return best
    gaps = not all(single.names[1:]) or single.regular < 1 or single.position > aligned.position
    spaced = aligned if gaps or len(aligned.names) > len(single.names) else single
    if best is None:
        return spaced
    # Words have spaces between them too, so a table needs numbers or quotes as well.
    quoted = lines[max(spaced.end - 1, 0)].count('"') >= 2 * sum(map(bool, spaced.names))
    plausible = quoted or (spaced.has_numbers and sum(map(bool, spaced.names)) > 1)
    return spaced if plausible and spaced.score[0] and spaced.score > best.score else best


def _is_comment(line: str, following: str) -> bool:
    """Whether a line is a comment. If data follow it, it is the header."""
    if not re.match(r"#[^,;\t|]*$|# \w", line):
        return False
    words = following.split()
    data = _numbers(re.split(r"[,;\t|]", following.strip())) or 0 < len(words) == _numbers(words)
    return following[0] == "#" or not data


def _is_padded(sample: str, syntax: Syntax) -> bool:
    delimiter, quote = syntax.delimiter, syntax.quote
    possible = delimiter != " " and bool(quote) and " " in sample
    return possible and re.search(f"{re.escape(delimiter)} +{quote}", sample) is not None


def _continues(sample: str, like: Dialect) -> bool:
    """Whether the text has the same header as another file, and then a row that fits it."""
    if not like.header or not sample.startswith(like.header):
        return False
    row = sample[like.start : max(sample.find("\n", like.start), 0)]
    return row.count(like.syntax.delimiter) == len(like.names) - 1 and "\0" not in row


def _has_decimal_commas(sample: str, delimiter: str) -> bool:
    start, edge = "\n".join(sample.split("\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS]), rf"[{re.escape(delimiter)}\r\n]"
    return "," in start and re.search(rf'{edge}[ "]*-?[\d.]+,\d+[ "]*({edge}|$)', start) is not None


def find_dialect(file: TextFile, options: CSV, like: Dialect | None = None) -> Dialect | None:
    """Return the file's dialect, or None if it is empty.

    A file that begins `like` another is spared the search, which takes some ms.
    """
    blocks = file.blocks(_SAMPLE_BYTES, options.encoding)
    # Latin-1 keeps a character for each byte, so positions here are positions in the stream.
    sample = next(blocks, b"").decode("latin-1")
    size = len(sample) if next(blocks, None) is None else None
    if like is not None and _continues(sample, like):
        syntax = replace(like.syntax, padded=_is_padded(sample, like.syntax))
        commas = syntax.delimiter != "," and _has_decimal_commas(sample, syntax.delimiter)
        return replace(like, syntax=syntax, decimal_commas=commas, size=size)
    lines = list(islice(io.StringIO(sample, newline=""), 50 * _SAMPLE_ROWS + (options.skip_rows or 0)))
    if len(lines) > 2 and size is None:
        lines.pop()  # cut short
    if sample[:2000].count("\0") > 20:
        raise InputError(f"{file} is neither text, Parquet nor Zarr.")
    first, delimiters = options.skip_rows or 0, options.delimiter or "\t;,| "
    if lines and (hint := re.fullmatch(r"sep=(.)\s*", lines[0])):  # Excel's
        first, delimiters = max(first, 1), options.delimiter or hint[1]
    while options.skip_rows is None and first + 1 < len(lines):
        if not (_is_comment(lines[first], lines[first + 1]) or (options.names and lines[first].startswith("# "))):
            break
        first += 1
    best = _best_reading(lines, delimiters, first, options)
    if best is None:
        return None
    plain = best.end == 1 and best.syntax.delimiter != " " and len(best.names) > 1 and all(best.names)
    plain = plain and lines[0].endswith("\n") and not _numbers(best.names) and best.has_numbers and best.regular == 1
    return Dialect(
        replace(best.syntax, padded=_is_padded(sample, best.syntax)),
        [decode(name.encode("latin-1")).strip() for name in best.names],
        sum(map(len, lines[: best.end])),
        best.end,
        best.syntax.delimiter != "," and any(re.fullmatch(r"-?[\d.]+,\d+", cell) for row in best.data for cell in row),
        options.names is None and options.skip_rows is None and best.headless,
        any(name and not _NUMBER.fullmatch(name) for name in best.names)
        and (best.has_numbers or max(map(len, best.names)) > 1),
        lines[0] if plain else "",
        size,
    )
