"""Finding a text file's delimiter and header from its start."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from ...errors import InputError
from .csv_bytes import TextFile, decode
from .csv_options import CSV

_SAMPLE_BYTES = 1 << 20
_SAMPLE_ROWS = 200
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: list[str]
    start: int  # bytes before the first row of data
    lines: int  # and lines
    padded: bool  # with spaces between a delimiter and a quote
    decimal_commas: bool  # seen in the first rows


def _records(lines: list[str], delimiter: str, first: int) -> list[tuple[list[str], int]]:
    """The rows that are not blank, each with the number of lines up to its end."""
    reader = csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True)
    found = []
    try:
        for row in islice((row for row in reader if "".join(row).strip()), _SAMPLE_ROWS):
            found.append(([cell.strip(" \t") for cell in row], first + reader.line_num))
    except csv.Error:
        pass  # what came before is enough to go on, and the parser will name the fault
    return found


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


def find_dialect(file: TextFile, options: CSV) -> Dialect | None:
    """None for a file with nothing in it."""
    blocks = file.blocks(_SAMPLE_BYTES, options.encoding)
    # Latin-1 keeps a character for each byte, so positions here are positions in the stream.
    sample = next(blocks, b"").decode("latin-1")
    lines = list(islice(io.StringIO(sample, newline=""), 50 * _SAMPLE_ROWS + (options.skip_rows or 0)))
    if len(lines) > 2 and next(blocks, None) is not None:
        lines.pop()  # cut short
    if sample[:2000].count("\0") > 20:
        raise InputError(f"{file} is neither text, Parquet nor Zarr.")
    first, delimiters = options.skip_rows or 0, options.delimiter or "\t;,|"
    if lines and (hint := re.fullmatch(r"sep=(.)\s*", lines[0])):  # Excel's
        first, delimiters = max(first, 1), options.delimiter or hint[1]
    while options.skip_rows is None and first + 1 < len(lines) and re.match(r"#[^,;\t|]*$|# \w", lines[first]):
        if not any(
            _numbers(re.split(r"[,;\t|]", line.strip())) for line in lines[first + 1 : first + 2] if line[0] != "#"
        ):
            first += 1
        else:
            break  # data follow, so this is the header
    best = None
    for delimiter in delimiters:
        records = _records(lines, delimiter, first)
        if not records:
            continue
        rows = [row for row, _ in records]
        position, names = _header(rows, options.skip_rows is not None)
        data = rows[position + 1 :]
        regular = sum(len(row) == len(names) for row in data) / max(len(data), 1)
        numeric = _numbers(names) > 0 or any(re.search(r"\d[;\t|]-?\d", name) for name in names)
        score = (
            len(names) > 1 and (regular > 0.5 or not data) and not (numeric and position),
            not numeric,
            round(regular, 1),
            -position,
        )
        if best is None or score > best[0]:
            best = (score, delimiter, names, records[position][1], data)
    if best is None:
        return None
    _, delimiter, names, end, data = best
    return Dialect(
        delimiter,
        [decode(name.encode("latin-1")).strip() for name in names],
        sum(map(len, lines[:end])),
        end,
        re.search(re.escape(delimiter) + ' +"', sample) is not None,
        any(re.fullmatch(r"-?[\d.]+,\d+", cell) for row in data for cell in row),
    )
