"""Table formats whose log says which Parquet files are current. Delta is read, and the others are refused."""

import re
import tempfile
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from ...core.errors import DataWarning, InputError, warn
from .locations import Location, Remote, children, locate

# For each format, a subfolder and a pattern for a name in it that together give it away, and the line that loads it.
_FORMATS = {
    "Delta": ("_delta_log", r".*", ""),
    "Iceberg": ("metadata", r".*\.metadata\.json(\.gz)?", "polars.scan_iceberg(metadata_file).collect()"),
    "Hudi": (".hoodie", r".*", "daft.read_hudi(path).to_arrow()"),
    "Paimon": ("snapshot", r"snapshot-\d+", "pypaimon"),
    "Lance": ("_versions", r".*\.manifest", "lance.dataset(path).to_table()"),
}
# Reader features of the Delta protocol that leave the files' rows and names as they seem, or are checked below.
_HARMLESS = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening", "variantType"}
_CHECKED = {"columnMapping", "deletionVectors"}


@dataclass(frozen=True)
class DeltaFile:
    """What the log adds to a file."""

    values: dict[str, Any]  # of the partition columns, as Arrow scalars
    names: list[str]  # the table's columns; a file that is older than a column lacks it


def _format_of(folder: Location, subfolders: Container[str]) -> str | None:
    """Return the name of the table format whose root this folder is, or None.

    `subfolders` are those that the folder's listing showed. It may hide some, so the others are asked for.
    """
    complaints = []
    for name, (inside, pattern, _) in _FORMATS.items():
        present = inside in subfolders
        try:
            present = present or (folder / inside).is_dir()
            if present and any(re.fullmatch(pattern, path.name) for path, _ in children(folder / inside)):
                return name
        except OSError as error:
            if present and pattern == ".*":  # a log that cannot be read still shows that this is a table
                return name
            if present or not isinstance(error, PermissionError):  # the folders above the data need not be ours
                complaints.append(
                    f"{str(folder / inside)!r} could not be looked at: {error}. If {str(folder)!r} is a table in "
                    f"{name} format, its deleted rows are being read too. Try again once it answers."
                )
    if complaints:
        warn(complaints[0], DataWarning)
    return None


@contextmanager
def _local_log(root: Location) -> Iterator[str]:
    """Give a local table with the same log. So a URL needs only fsspec's options, and not deltalake's too."""
    if isinstance(root, Path) and not re.search(r"[%\\]", root.as_posix()):  # deltalake reads a path as a URL
        yield str(root)
        return
    files = [path for path, is_folder in children(root / "_delta_log") if not is_folder]
    checkpoints = [path.name[:20] for path in files if re.fullmatch(r"\d{20}\.checkpoint\.parquet", path.name)]
    oldest = max(checkpoints, default="")
    files = [path for path in files if not path.name[0].isdigit() or path.name >= oldest]
    if (sidecars := root / "_delta_log" / "_sidecars").is_dir():
        files += [path for path, _ in children(sidecars)]
    with tempfile.TemporaryDirectory() as folder:
        for path in files:
            copy = Path(folder, *path.parts[len(root.parts) :])
            copy.parent.mkdir(parents=True, exist_ok=True)
            with path.open("rb") as file:
                copy.write_bytes(file.read())
        yield folder


def _unsupported(table: Any) -> list[str]:
    features = set(table.protocol().reader_features or ())
    unsupported = sorted(features - _HARMLESS - _CHECKED)
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        unsupported.append("column mapping")
    if "deletionVectors" in features:
        try:
            deleted = any(batch.num_rows for batch in table.deletion_vectors())
        except Exception:  # an older deltalake cannot tell, nor can any from a copy of the log alone
            deleted = True
        unsupported += ["deletion vectors"] * deleted
    return unsupported


def _current_files(root: Location) -> dict[Location, DeltaFile]:
    shown = repr(str(root))
    try:
        import deltalake
    except ImportError:
        raise InputError(
            f"{shown} is a Delta table, whose log says which files are current. To read it, run "
            "pip install 'vbill_dask[delta]'."
        ) from None
    try:
        with _local_log(root) as folder:
            table = deltalake.DeltaTable(folder)
            unsupported = _unsupported(table)
            names, keys = [field.name for field in table.schema().fields], table.metadata().partition_columns
            added = None if unsupported else pa.table(table.get_add_actions(flatten=True))
    except Exception as error:  # deltalake's errors have no common base
        raise InputError(f"The log of the Delta table {shown} cannot be read: {str(error).splitlines()[0]}") from None
    if added is None:
        raise InputError(
            f"The Delta table {shown} uses {' and '.join(unsupported)}, so its files alone do not give its rows. "
            f"Load it with polars.scan_delta({shown}).collect(), or copy it to Parquet with sink_parquet(path)."
        )
    if not len(added):
        raise InputError(f"There are no rows to fit: the Delta table {shown} is empty.")
    files = {}
    for row, name in enumerate(map(unquote, added["path"].to_pylist())):
        path = locate(name, root.options if isinstance(root, Remote) else None) if "://" in name else root / name
        files[path.resolve()] = DeltaFile({key: added[f"partition.{key}"][row] for key in keys}, names)
    return files


class Lakes:
    """Finds the table that a folder lies in, looking at each folder and each log only once."""

    def __init__(self, subfolders: Mapping[Location, Container[str]]) -> None:
        self.subfolders = subfolders  # of the folders that have been listed
        self.tables: dict[Location, dict[Location, DeltaFile] | None] = {}

    def around(self, folder: Location) -> dict[Location, DeltaFile] | None:
        """Return the current files of the Delta table at or above a resolved folder, or None if there is none."""
        if folder not in self.tables:
            lake_format = _format_of(folder, self.subfolders.get(folder, ()))
            if lake_format is None:
                self.tables[folder] = self.around(folder.parents[0]) if folder.parents else None
            elif lake_format == "Delta":
                self.tables[folder] = _current_files(folder)
            else:
                raise InputError(
                    f"{str(folder)!r} is a table in {lake_format} format, whose files may include deleted and replaced "
                    f"rows. Load it with {_FORMATS[lake_format][2]}, and pass the result or a Parquet copy."
                )
        return self.tables[folder]
