"""From whatever the user calls `data` to a `Table`."""

import glob
import os
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from dask.base import is_dask_collection

from ...errors import InputError, listing
from .csv_options import CSV
from .table import DaskTable, MemoryTable, Table

_PARQUET = re.compile(r".*\.(parquet|parq|pq)|[^.]*", re.IGNORECASE)
_TEXT = re.compile(r".*\.(csv|tsv|tab)(\.(gz|bz2|xz|zip))?", re.IGNORECASE)


def _is(data: Any, module: str, name: str) -> bool:
    """Without importing a library that the user has not."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))


def open_table(data: Any, storage_options: Mapping[str, Any] | None = None) -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, pa.RecordBatch):
        data = pa.Table.from_batches([data])
    if isinstance(data, pd.DataFrame | pa.Table) or _is(data, "polars", "DataFrame"):
        return MemoryTable(data)
    if _is(data, "polars", "LazyFrame"):
        raise InputError("A polars LazyFrame cannot be read in chunks. Use its collect(), or its sink_parquet(path).")
    if _is(data, "zarr", "Group"):
        from .zarr_table import ZarrTable

        return ZarrTable(data)
    if isinstance(data, Mapping) and not is_dask_collection(data):
        try:
            return MemoryTable(pd.DataFrame(dict(data), copy=False))
        except ValueError as error:
            raise InputError(f"The columns do not make a table: {error}.") from None
    if is_dask_collection(data) and hasattr(data, "columns"):
        return DaskTable(data)
    given = data.path if isinstance(data, CSV) else data
    given = list(given) if isinstance(given, list | tuple) else [given]
    if not given or not all(isinstance(each, str | os.PathLike) for each in given):
        found = type(data).__name__ if given else "an empty list"
        raise InputError(
            "`data` must be a pandas, Dask, polars or Arrow table, a Zarr group, or the path, glob or list of CSV "
            f"or Parquet files, not {found}. For arrays, use fit_arrays."
        )
    return _open_paths(expand_paths(given), data if isinstance(data, CSV) else None)


def expand_paths(given: Sequence[str | os.PathLike]) -> list[Path]:
    return [path for each in given for path in _expand(os.fspath(each))]


def _is_zarr(path: Path) -> bool:
    return path.is_dir() and (
        path.suffix == ".zarr" or any((path / name).exists() for name in ("zarr.json", ".zgroup"))
    )


def _in_order(paths: Any) -> list[Path]:
    """part.2 before part.10"""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda match: match[0].zfill(20), str(path)))


def _expand(pattern: str) -> list[Path]:
    if "://" in pattern:
        raise InputError(f"{pattern!r} is not a local path. Open it with dask.dataframe or zarr, and pass the result.")
    pattern = os.path.expanduser(pattern)
    found = [Path(pattern)]
    if not found[0].exists():
        found = _in_order(Path(each) for each in glob.glob(pattern, recursive=True))
        found = [path for path in found if path.name not in ("_SUCCESS", "_metadata", "_common_metadata")]
    if not found:
        raise InputError(f"There is no file {pattern!r}. The working directory is {os.getcwd()!r}.")
    files = [file for path in found for file in (_contents(path) if path.is_dir() and not _is_zarr(path) else [path])]
    return list(dict.fromkeys(file.absolute() for file in files))


def _contents(folder: Path) -> list[Path]:
    visible = [
        path
        for path in folder.rglob("*")
        if path.is_file() and not any(part[0] in "._" and "=" not in part for part in path.relative_to(folder).parts)
    ]
    files = [
        path for path in visible if _TEXT.fullmatch(path.name) or (_PARQUET.fullmatch(path.name) and _is_parquet(path))
    ]
    if not files:
        raise InputError(f"The folder {str(folder)!r} has no CSV or Parquet files, and is not a Zarr store.")
    return _in_order(files)


def _is_parquet(path: Path) -> bool:
    if path.suffix.lower() in (".parquet", ".parq", ".pq"):
        return True
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PAR1"
    except OSError as error:
        raise InputError(f"{str(path)!r} cannot be read: {error.strerror}.") from None


def _open_paths(paths: list[Path], options: CSV | None) -> Table:
    kinds = ["Zarr" if _is_zarr(path) else "Parquet" if _is_parquet(path) else "text" for path in paths]
    if len(set(kinds)) > 1 or (kinds[0] == "Zarr" and len(paths) > 1):
        examples = paths[:2] if len(set(kinds)) == 1 else dict(zip(kinds, paths, strict=True)).values()
        raise InputError(
            f"{listing(map(str, examples))} cannot be read together. Give files of one format, or one store."
        )
    if kinds[0] == "Zarr":
        from .zarr_table import open_store

        return open_store(paths[0])
    if kinds[0] == "Parquet":
        from .parquet import ParquetTable

        return ParquetTable(paths)
    from .csv_table import TextTable

    return TextTable(paths, options or CSV(paths))
