"""Cutting a text file into blocks of whole rows, and those into fields, in bounded memory."""

import csv
import io
from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.csv

from ...errors import InputError
from .csv_bytes import TextFile, decode
from .csv_dialect import Dialect

BLOCK_BYTES = 16 << 20
_END = "\x1eend"


def _end_row(dialect: Dialect) -> bytes:
    """Appended to each block. If it is not read back as a row, the block ended inside quotes."""
    return ("\n" + dialect.delimiter.join([_END] * len(dialect.names)) + "\n").encode()


def _fields(block: bytes, dialect: Dialect, positions: Sequence[int]) -> pa.Table | None:
    """None if the block is not regular."""
    wanted = list(map(str, positions))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block + _end_row(dialect)),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=len(block) + (1 << 20),
                column_names=list(map(str, range(len(dialect.names)))),
            ),
            pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pa.binary())),
        )
    except pa.ArrowInvalid:
        return None
    return table.slice(0, len(table) - 1) if len(table) and table[0][-1].as_py() == _END.encode() else None


def _tidy(block: bytes, last: bool, dialect: Dialect, file: TextFile, lines_before: int) -> tuple[bytes, int]:
    """The slow way, which can name a fault: the whole rows without blank ones, and the bytes that they took."""
    lines = list(io.StringIO(block.decode("latin-1"), newline=""))
    reader = csv.reader([*lines, _END], delimiter=dialect.delimiter, skipinitialspace=dialect.padded)
    output, width, taken = io.StringIO(), len(dialect.names), 0
    writer = csv.writer(output, delimiter=dialect.delimiter)
    try:
        for row in reader:
            if reader.line_num > len(lines):
                break
            if len(row) >= width and not "".join(row[width:]).strip():
                writer.writerow(row[:width])
            elif len(row) == width - 1 and not dialect.names[-1]:
                writer.writerow([*row, ""])
            elif "".join(row).strip(" \t\x1a"):
                raise InputError(
                    f"Line {lines_before + taken + 1:,} of {file} has {len(row)} fields, and the header has {width}: "
                    f"{decode(lines[taken].strip()[:100].encode('latin-1'))!r}. Mend or remove it. If the file was "
                    "misread, use vbill_dask.CSV(path, delimiter=..., skip_rows=...)."
                )
            taken = reader.line_num
    except csv.Error:
        last = True  # a field of absurd length
    if last and taken < len(lines):
        raise InputError(f"A quote opens on line {lines_before + taken + 1:,} of {file} and does not close. Mend it.")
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


def read_fields(
    file: TextFile, encoding: str | None, dialect: Dialect, positions: Sequence[int], size: int
) -> Iterator[pa.Table]:
    """The fields at these positions, as bytes, a block at a time."""
    blocks, skip, data, lines = file.blocks(size, encoding), dialect.start, b"", dialect.lines
    while True:
        more = next(blocks, None)
        last = more is None
        if more is not None:
            data, skip = data + more[skip:], max(skip - len(more), 0)
        cut = len(data) if last else _cut(data)
        table = None if dialect.padded else _fields(data[:cut], dialect, positions)
        if table is None:
            tidy, cut = _tidy(data[:cut], last, dialect, file, lines)
            table = _fields(tidy, dialect, positions)
        if table is None or len(data) - cut > 4 * BLOCK_BYTES:
            raise InputError(f"{file} cannot be read as a table after line {lines:,}.")
        lines += data.count(b"\n", 0, cut) or data.count(b"\r", 0, cut)
        data = data[cut:]
        if len(table):
            yield table
        if last:
            return
