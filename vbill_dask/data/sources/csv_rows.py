"""Cutting a text file into blocks of whole rows, and those into fields, in bounded memory."""

import codecs
import csv
import io
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ...core.errors import InputError
from .csv_bytes import TextFile, decode
from .csv_dialect import Dialect
from .csv_ending import TAIL_BYTES, Ending
from .csv_options import CSV
from .csv_quoting import swallowed_rows

BLOCK_BYTES = 16 << 20
_END = "\x1eend"


def _fields(block: bytes, dialect: Dialect, positions: Sequence[int]) -> pa.Table | None:
    """Return the fields at these positions, or None if the block is not regular."""
    wanted, syntax, width = list(map(str, positions)), dialect.syntax, len(dialect.names)
    # If this row is not read back, the block ended inside quotes.
    end_row = ("" if block[-1:] in b"\r\n" else "\n") + syntax.delimiter.join([_END] * width) + "\n"
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block + end_row.encode()),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(block) + (1 << 20), column_names=list(map(str, range(width)))
            ),
            pyarrow.csv.ParseOptions(
                delimiter=syntax.delimiter,
                quote_char=syntax.quote or False,
                newlines_in_values=True,
                ignore_empty_lines=width > 1,  # in a single column, a blank line is a missing value
            ),
            pyarrow.csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pa.binary())),
        )
    except pa.ArrowInvalid:
        return None
    return table.slice(0, len(table) - 1) if len(table) and table[0][-1].as_py() == _END.encode() else None


def _plain(block: bytes, dialect: Dialect) -> bytes | None:
    """Return the block as Arrow can read it, or None if that takes the slow way."""
    syntax = dialect.syntax
    if syntax.padded or (syntax.escape and b"\\" in block) or syntax.may_escape_quotes(block):
        return None
    if not syntax.aligned:
        return block
    if syntax.quote and syntax.quote.encode() in block:
        return None
    return b"\n".join(b" ".join(line.split()) for line in block.splitlines())


def _tidy(block: bytes, last: bool, dialect: Dialect, file: TextFile, lines_before: int) -> tuple[bytes, int]:
    """The slow way, which can name a fault: the whole rows as ordinary CSV, and the bytes that they took."""
    lines = list(io.StringIO(block.decode("latin-1"), newline=""))
    output, syntax, width, taken = io.StringIO(), dialect.syntax, len(dialect.names), 0
    reader = syntax.reader([*lines, _END], syntax.uses_backslashes(lines, width))
    writer = csv.writer(output, delimiter=syntax.delimiter)
    try:
        for row in reader:
            if reader.line_num > len(lines):
                break
            if len(row) >= width and not "".join(row[width:]).strip():
                writer.writerow(row[:width])
            elif len(row) == width - 1 and (width == 1 or not dialect.names[-1]):
                writer.writerow([*row, ""])
            elif "".join(row).strip(" \t\x1a"):
                quotes = " A quote in it runs on to a later line." if reader.line_num > taken + 1 else ""
                raise InputError(
                    f"Line {lines_before + taken + 1:,} of {file} has {len(row)} fields, and the header has {width}: "
                    f"{decode(lines[taken].strip()[:100].encode('latin-1'))!r}.{quotes} Mend or remove it. If the file "
                    "was misread, use vbill_dask.CSV(path, delimiter=..., quote=..., skip_rows=..., skip_footer=...)."
                )
            taken = reader.line_num
    except csv.Error:
        last = True  # a field of absurd length
    if last and taken < len(lines):
        raise InputError(
            f"A quote opens on line {lines_before + taken + 1:,} of {file} and does not close. Mend it or, if quotes "
            "are ordinary characters in this file, use vbill_dask.CSV(path, quote='')."
        )
    return output.getvalue().encode("latin-1"), sum(map(len, lines[:taken]))


def _cut(data: bytes) -> int:
    """The end of the last line, or of an earlier one if that leaves the quotes paired."""
    end = data.rfind(b"\n") + 1 or data.rfind(b"\r") + 1
    cut, quotes = end, data.count(b'"', 0, end) if b'"' in data else 0
    for _ in range(100):
        if quotes % 2 == 0:
            return cut or end
        earlier = data.rfind(b"\n", 0, max(cut - 1, 0)) + 1
        cut, quotes = earlier, quotes - data.count(b'"', earlier, cut)
    return end


def _marking_last(blocks: Iterator[bytes], skip: int) -> Iterator[tuple[bytes, bool]]:
    """Yield the bytes after `skip`, each block with whether it is the last, which is never just a few lines."""
    held: list[bytes] = []
    for block in blocks:
        held.append(block[skip:])
        skip = max(skip - len(block), 0)
        if len(held) > 2 or (len(held) == 2 and len(block) >= TAIL_BYTES):
            yield held.pop(0), False
    yield b"".join(held), True


def _header_cells(dialect: Dialect) -> pa.Array:
    names = [name.encode() for name in dialect.names]
    marked = [codecs.BOM_UTF8 + form % name for name in names for form in (b"%s", b'"%s"')]
    return pa.array([*names, *marked], pa.binary())


def _without_headers(table: pa.Table, block: bytes, dialect: Dialect, file: TextFile, options: CSV) -> pa.Table:
    """Deal with a header among the rows, as joining files leaves: skip it if `names` was given, or else refuse it."""
    names, known = [name.encode() for name in dialect.names], _header_cells(dialect)
    suspects = pc.is_in(table[0], known).combine_chunks()
    if not suspects.true_count or not dialect.distinct_header:
        return table
    whole = _fields(block, dialect, range(len(names)))
    assert whole is not None
    repeats = np.flatnonzero(np.logical_and.reduce([pc.is_in(each, known).to_numpy() for each in whole.columns]))
    keep = np.ones(len(table), bool)
    for index in repeats.tolist():
        row = [each[index].as_py().removeprefix(codecs.BOM_UTF8).strip(b'"') for each in whole.columns]
        if row == names and options.names is not None:
            keep[index] = False
        elif sorted(row) == sorted(names):
            cure = f", or skip such lines with vbill_dask.CSV(path, names={dialect.names})" if row == names else ""
            raise InputError(
                f"{file} has its header at the top and also among its rows, as when files are joined. Give the files "
                f"separately{cure}."
            )
    return table.filter(keep)


def read_fields(
    file: TextFile, options: CSV, dialect: Dialect, positions: Sequence[int], size: int, ending: Ending, notes: set[str]
) -> Iterator[pa.Table]:
    """Yield the fields at these positions, as bytes, a block at a time.

    Closing rows that may be totals are left with `ending`, and warnings for the user are added to `notes`.
    """
    data, lines, inspect_quotes = b"", dialect.lines, options.quote is None
    for more, last in _marking_last(file.blocks(size, options.encoding), 0 if file.first else dialect.start):
        data = ending.trim(data + more) if last and file.last is None else data + more
        if file.last is not None and data.endswith((b"\\\n", b"\\\r\n")):
            raise InputError(f"A span of {file} may end inside a value.")
        cut = len(data) if last else _cut(data)
        block, form = _plain(data[:cut], dialect), dialect
        # A backslash before the last line break may escape it.
        open_ended = not last and data.endswith(b"\\\n", 0, cut)
        table = None if block is None or open_ended else _fields(block, form, positions)
        if block is None or table is None:
            block, cut = _tidy(data[:cut], last, dialect, file, lines)
            form = dialect.tidied()
            table = _fields(block, form, positions)
        if table is None or len(data) - cut > 4 * BLOCK_BYTES:
            raise InputError(f"{file} cannot be read as a table after line {lines:,}.")
        count = data.count(b"\n", 0, cut) or data.count(b"\r", 0, cut)
        if inspect_quotes and count > len(table) and data.find(b'"', 0, cut) >= 0:
            start = swallowed_rows(_fields(block, form, range(len(form.names))), form.syntax.delimiter)
            if start is not None:
                inspect_quotes = False
                notes.add(
                    f"In {file}, the quote before {decode(start[:60].encode('latin-1'))!r} closes on a later line, so "
                    "the rows between were read as one value and are lost. If quotes are ordinary characters in this "
                    "file, use vbill_dask.CSV(path, quote=''). If the value is meant, use quote='\"'."
                )
        lines, data = lines + count, data[cut:]
        table = _without_headers(table, block, form, file, options)
        if len(table):
            yield table


def joined_fields(
    bodies: Sequence[bytes], dialect: Dialect, positions: Sequence[int]
) -> tuple[pa.Table, list[int]] | None:
    """Return the fields of several files' rows and how many each has, or None unless every line is a regular row."""
    bodies = [body if body.endswith(b"\n") else body + b"\n" for body in bodies]
    rows, block = [body.count(b"\n") for body in bodies], b"".join(bodies)
    table = _fields(block, dialect, positions) if _plain(block, dialect) is block else None
    lone_returns = b"\r" in block and block.count(b"\r") != block.count(b"\r\n")
    if table is None or len(table) != sum(rows) or lone_returns:
        return None
    return None if pc.is_in(table[0], _header_cells(dialect)).combine_chunks().true_count else (table, rows)
