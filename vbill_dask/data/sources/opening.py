"""From whatever the user calls `data` to a `Table`."""

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from dask.base import is_dask_collection

from ...core.errors import InputError
from .csv_options import CSV
from .finding import find, local_files
from .locations import Location, is_url, locate
from .partitions import PartitionedTable, folder_values
from .recognition import PARQUET, TEXT, ZARR
from .table import DaskTable, MemoryTable, Table


def _is(data: Any, module: str, name: str) -> bool:
    """Return whether `data` is a `module.name`, without importing a library that the user has not imported."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))


def open_table(data: Any, storage_options: Mapping[str, Any] | None = None) -> Table:
    """Return the table that `data` stands for. `storage_options` go to fsspec, for URLs."""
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
        return _from_columns(data)
    if isinstance(data, pd.Series) and data.index.is_unique and data.index.inferred_type == "string":
        return _from_columns(dict(data.items()), data.name)
    if is_dask_collection(data) and hasattr(data, "columns"):
        return DaskTable(data)
    given = data.path if isinstance(data, CSV) else data
    given = list(given) if isinstance(given, list | tuple) else [given]
    if not given or not all(isinstance(each, str | os.PathLike) for each in given):
        described = type(data).__name__ if given else "an empty list"
        raise InputError(
            "`data` must be a pandas, Dask, polars or Arrow table, a Zarr group, or the path, URL, glob or list of "
            f"CSV, Parquet or Feather files, not {described}. For arrays, use fit_arrays."
        )
    return _open_paths([os.fspath(each) for each in given], data if isinstance(data, CSV) else None, storage_options)


def _from_columns(data: Mapping[Any, Any], label: Any = None) -> Table:
    """Return the table of some columns by name. Scalars alone make one row."""
    if data and all(map(pd.api.types.is_scalar, data.values())):
        row = {name: [value] for name, value in data.items()}
        return MemoryTable(pd.DataFrame(row, index=[0 if label is None else label]))
    try:
        return MemoryTable(pd.DataFrame(dict(data), copy=False))
    except ValueError as error:
        raise InputError(f"The columns do not make a table: {error}.") from None


def expand_paths(given: Sequence[str | os.PathLike]) -> list[Path]:
    """Return the local files and stores that some paths lead to. URLs lead to none."""
    return local_files([os.fspath(each) for each in given if not is_url(os.fspath(each))])


def _open_paths(given: list[str], options: CSV | None, storage_options: Mapping[str, Any] | None) -> Table:
    located = find(given, storage_options)
    if located.kind == ZARR:
        from .zarr_table import open_store

        # A URL as it was given may hold credentials, or a chain of file systems, that its printed form lacks.
        store = located.paths[0]
        as_given = [text for text in given if is_url(text) and locate(text, storage_options) == store]
        return open_store(as_given[0] if as_given else str(store), storage_options)
    table: Table
    if located.kind == TEXT:
        table = _open_text(located.paths, options or CSV(None))
    else:
        from .feather import inspect_arrow
        from .parquet import inspect_parquet
        from .typed_files import TypedFiles

        inspect = inspect_parquet if located.kind == PARQUET else inspect_arrow
        table = TypedFiles(located.paths, located.kind, inspect, located.delta)
    table.file_count = len(located.paths)
    return table


def _open_text(paths: list[Location], options: CSV) -> Table:
    from .csv_table import TextTable

    keys = {key for path in paths for key in folder_values(path)}
    if not keys:
        return TextTable(paths, options)
    table = TextTable(paths, replace(options, text=[name for name in options.text if name not in keys]))
    if keys & set(options.text) & set(table.names):  # the files hold that column too
        table = TextTable(paths, replace(options, text=[name for name in options.text if name in table.names]))
    return PartitionedTable(table, paths, options.text)
