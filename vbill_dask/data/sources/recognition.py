"""What kind of file this is, by its first bytes or else by its ending."""

import bz2
import io
import lzma
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa

from ...core.errors import InputError
from .locations import Location, unreadable

PARQUET, ARROW, TEXT, ZARR = "Parquet", "Arrow", "text", "Zarr"
COMPRESSION = r"(\.(gz|gzip|bz2|xz|zip|zst|zstd|lz4))?"
_ENDINGS = {
    PARQUET: r".*\.(parquet|parq|pq)",
    ARROW: r".*\.(feather|ftr|arrows?|ipc)",
    TEXT: rf"(.*\.(csv|tsv|tab)|\d+\.part){COMPRESSION}",
}
_HEAD_BYTES = 4096  # enough for every signature, and for most headers
_BZIP2_BLOCK = 1_000_000  # bzip2 gives nothing until it has a whole block, of up to 900 kB


@dataclass(frozen=True)
class Foreign:
    """A format that is not read here, with the line that loads it."""

    name: str
    signature: bytes  # a pattern for the first bytes, after any compression is undone
    endings: str
    loader: str  # {} stands for the path


_FOREIGN = (
    Foreign("a Stata", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00", "dta", "pandas.read_stata({})"),
    Foreign("a SAS transport", rb"HEADER RECORD\*{7}LIB", "xpt", "pandas.read_sas({}, format='xport')"),
    Foreign("a SAS", rb"\x00{12}\xc2\xea\x81\x60", "sas7bdat", "pandas.read_sas({}, format='sas7bdat')"),
    Foreign("an SPSS", rb"\$FL[23]@", "sav|zsav", "pandas.read_spss({})"),
    Foreign(
        "an Excel or other spreadsheet",
        rb"\xd0\xcf\x11\xe0|PK\x03\x04.{26}(\[Content_Types\]|_rels/|docProps/|xl/|mimetype)",
        "xlsx|xlsm|xlsb|xls|ods",
        "pandas.read_excel({})",
    ),
    Foreign("an HDF5", rb"\x89HDF\r\n", "h5|hdf5?", "pandas.read_hdf({})"),
    Foreign("a netCDF", rb"CDF[\x01\x02\x05]", "nc", "xarray.open_dataset({}).to_dataframe()"),
    Foreign(
        "an SQLite",
        rb"SQLite format 3\x00",
        "sqlite3?|db",
        "pandas.read_sql('SELECT * FROM my_table', sqlite3.connect({}))",
    ),
    Foreign("a DuckDB", rb".{8}DUCK[^ -~]", "duckdb", "duckdb.connect({}).sql('FROM my_table').df()"),
    Foreign(
        "a JSON Lines",
        rb'(\xef\xbb\xbf)?\{\s*"[^\n]*\}\s*\n\s*\{',
        "jsonl|ndjson",
        "dask.dataframe.read_json({}, lines=True)",
    ),
    Foreign("a JSON", rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', "json", "pandas.read_json({})"),
    Foreign("an R data", rb"RD[XA][23]\n|X\n\x00\x00\x00", "rds|rda|rdata", "pyreadr.read_r({}).popitem()[1]"),
    Foreign("a pickle", rb"\x80[\x02-\x05][\x95c}\]]", "pkl|pickle", "pandas.read_pickle({})"),
    Foreign("an ORC", rb"ORC[\x00-\x08\x0b-\x1f]", "orc", "dask.dataframe.read_orc({})"),
    Foreign("an Avro", rb"Obj\x01", "avro", "polars.read_avro({})"),
    Foreign("a NumPy", rb"\x93NUMPY", "npy|npz", "pandas.DataFrame(numpy.load({}))"),
)


def kind_by_ending(name: str) -> str | None:
    return next((kind for kind, pattern in _ENDINGS.items() if re.fullmatch(pattern, name, re.IGNORECASE)), None)


def _head(path: Location) -> tuple[bytes, bool]:
    """Return the first bytes, and whether they had to be decompressed."""
    try:
        with path.open("rb") as file:
            start = file.read(_HEAD_BYTES)
            if start.startswith((b"BZh", b"\x28\xb5\x2f\xfd")):
                start += file.read(_BZIP2_BLOCK)
    except OSError as error:
        raise unreadable(path, error) from None
    with suppress(OSError, zlib.error, lzma.LZMAError, pa.ArrowException):  # the reader reports damage
        if start.startswith(b"\x1f\x8b"):
            return zlib.decompressobj(wbits=31).decompress(start, _HEAD_BYTES), True
        if start.startswith(b"BZh"):
            return bz2.BZ2Decompressor().decompress(start, _HEAD_BYTES), True
        if start.startswith(b"\xfd7zXZ"):
            return lzma.LZMADecompressor().decompress(start, _HEAD_BYTES), True
        if start.startswith(b"\x28\xb5\x2f\xfd"):
            return pa.CompressedInputStream(io.BytesIO(start), "zstd").read(_HEAD_BYTES), True
    return start, False


def first_line(path: Location) -> bytes:
    return re.split(rb"[\r\n]", _head(path)[0].removeprefix(b"\xef\xbb\xbf"))[0]


def looks_binary(path: Location) -> bool:
    """Tell whether the file has control characters that no text has. UTF-16 has only zeros."""
    start = _head(path)[0]
    return not start.startswith((b"PK", b"\xff\xfe", b"\xfe\xff")) and bool(re.search(rb"[\x02-\x08\x0e-\x19]", start))


def recognize(path: Location) -> str | Foreign:
    """Return the file's format. Whatever is not recognised is taken for text."""
    ending = kind_by_ending(path.name)
    if ending == PARQUET:  # its reader checks the content, and a folder may hold thousands
        return PARQUET
    start, compressed = _head(path)
    for kind, signature in ((PARQUET, rb"PAR[1E][\x00-\x08\x15]"), (ARROW, rb"ARROW1\x00|FEA1\x00|\xff{4}")):
        if re.match(signature, start):
            if compressed:
                raise InputError(f"{str(path)!r} is a compressed copy of a file in {kind} format. Decompress it first.")
            return kind
    for each in _FOREIGN:
        if re.match(each.signature, start, re.DOTALL):
            return each
    for each in _FOREIGN:
        named = re.fullmatch(rf".*\.({each.endings}){COMPRESSION}", path.name, re.IGNORECASE)
        if named and ("JSON" in each.name or looks_binary(path) or start.startswith(b"PK") or b"\n" not in start):
            return each
    return ending or TEXT


def refusal(path: Location, foreign: Foreign) -> InputError:
    shown = repr(str(path))
    return InputError(
        f"{shown} is {foreign.name} file, which is not read directly. Load it with {foreign.loader.format(shown)}, "
        "and pass the result."
    )
