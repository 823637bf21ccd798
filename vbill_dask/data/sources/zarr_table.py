"""Zarr groups of one-dimensional arrays, and the stores that `convert` writes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr
from zarr.storage import FsspecStore

from ...core.errors import InputError
from ..arrays import even_edges
from ..columns import Labels
from ..zarr_arrays import as_xarray_meant, read_rows, time_unit
from ..zarr_checks import STORE_KEY, checked, replaced, taking_turns
from .locations import without_credentials
from .table import Chunk, Pieces, Table

STORE_VERSION = 1


@dataclass(frozen=True)
class _Column:
    values: Any
    missing: Any = None
    labels: Labels | None = None  # with no rows; `values` then holds the codes
    time: str | None = None
    by_xarray: bool = False

    def read(self, first: int, last: int) -> Any:
        values = read_rows(self.values, first, last)
        if self.by_xarray:
            return as_xarray_meant(self.values, values)
        if self.labels is not None:
            return Labels(values, self.labels.levels, self.labels.declared, self.labels.ordered)
        values = values if self.time is None else values.view(self.time)
        return values if self.missing is None else np.ma.MaskedArray(values, read_rows(self.missing, first, last))


@dataclass(frozen=True)
class _RowRange:
    columns: dict[str, _Column]
    first: int
    last: int

    def __call__(self, columns: Sequence[str]) -> Chunk:
        return {name: self.columns[name].read(self.first, self.last) for name in columns}


class ZarrTable(Table):
    def __init__(self, group: Any) -> None:
        self.group, self.entries = group, None
        about = group.attrs.get(STORE_KEY)
        if about is None:
            self.names = sorted(group.array_keys())
            return
        if about.get("version") != STORE_VERSION:
            raise InputError(
                f"The store {group.store_path} has format version {about.get('version')}, and this release reads "
                f"up to {STORE_VERSION}. Upgrade vbill_dask."
            )
        if not about["complete"]:
            raise InputError(f"The conversion that wrote {group.store_path} did not finish. Convert the data again.")
        self.entries = {entry["name"]: entry for entry in about["columns"]}
        self.names, self.rows, self.id = list(self.entries), about["rows"], about.get("id")
        self.index_names = about.get("index_names", [])

    def zone(self, name: str) -> str | None:
        return self.group.attrs.get(STORE_KEY, {}).get("zones", {}).get(name)

    def _array(self, key: str) -> Any:
        """Open one of the group's arrays, with checked reads.

        `convert` writes every chunk, so in its stores the task that reads one can tell that it was lost.
        """
        where = self.group.store_path
        try:
            array = self.group[key]
        except (KeyError, OSError, ValueError):
            raise InputError(f"The store {where} has moved, or has lost part of {key!r}. Restore it.") from None
        array = checked(array, every_chunk=self.entries is not None)
        if self.entries is not None and (array.attrs.get(STORE_KEY), array.shape) != (self.id, (self.rows,)):
            raise replaced(array.store.name)
        return array

    def _column(self, name: str) -> _Column:
        if self.entries is None:
            array = self._array(name)
            named = "_ARRAY_DIMENSIONS" in array.attrs or getattr(array.metadata, "dimension_names", None)
            return _Column(array, by_xarray=bool(named))
        entry, labels = self.entries[name], None
        if "levels" in entry:
            labels = Labels(np.zeros(0), pd.Index(entry["levels"]), entry["declared"], entry["ordered"])
        missing = self._array(entry["mask"]) if "mask" in entry else None
        return _Column(self._array(entry["array"]), missing, labels, entry.get("time"))

    def pieces(self, columns: Sequence[str], text: Sequence[str] = (), codes: Sequence[str] = ()) -> Pieces:
        by_name = {name: self._column(name) for name in columns}
        shapes = {name: column.values.shape for name, column in by_name.items()}
        if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
            shown = ", ".join(f"{name!r} has shape {shape}" for name, shape in shapes.items())
            raise InputError(f"A Zarr group's columns must be one-dimensional and of equal length, but {shown}.")
        step = max(column.values.chunks[0] for column in by_name.values())
        spans = list(pairwise(even_edges(shapes[columns[0]][0], 8 * len(columns), step)))
        numeric = {name for name, each in by_name.items() if each.labels is None and each.values.dtype.kind in "biuf"}
        numeric -= {name for name, each in by_name.items() if each.time or (each.by_xarray and time_unit(each.values))}
        return Pieces([_RowRange(by_name, *span) for span in spans], [last - first for first, last in spans], numeric)


def open_store(path_or_url: str | Path, storage_options: Mapping[str, Any] | None = None) -> ZarrTable:
    """The Zarr group in a local folder, or at a URL that fsspec opens with `storage_options`."""
    url = str(path_or_url)
    try:
        if "://" in url:
            store = FsspecStore.from_url(url, dict(storage_options or {}) or None, read_only=True)
            return ZarrTable(zarr.open_group(taking_turns(store), mode="r"))
        return ZarrTable(zarr.open_group(Path(url).expanduser().absolute(), mode="r"))
    except InputError:
        raise
    except (ImportError, OSError, ValueError) as error:
        name = without_credentials(url) if "://" in url else url
        fault = (
            "needs a package that is not installed" if isinstance(error, ImportError) else "is not a whole Zarr group"
        )
        raise InputError(f"{name!r} {fault}: {str(error).replace(url, name)}") from None
