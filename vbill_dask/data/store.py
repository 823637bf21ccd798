"""Writing a table once as a Zarr store. docs/formats.md describes the result."""

import re
import shutil
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr

from ..engine.blocks import Blocks, call
from ..engine.session import Session
from ..errors import MOST_PARAMETERS, InputError, no_rows
from ..moments import Moments
from ..units import Array, Units
from .columns import Labels, normalize
from .formulas.design import plain_levels, positions
from .formulas.levels import Levels
from .grouping import group_keys
from .shuffle import shuffled
from .sources.table import Chunk, Table
from .sources.zarr_table import STORE_KEY, STORE_VERSION

_CHUNK_CELLS = 16_000_000
_CHUNK_ROWS = 500_000


@dataclass(frozen=True)
class _Facts:
    """What the chunks so far show of one column."""

    name: str
    missing: int
    dtype: np.dtype | None = None
    moments: Moments | None = None
    levels: Levels | None = None
    ordered: bool = False

    @staticmethod
    def of(name: str, values: Any) -> "_Facts":
        column, missing = normalize(name, values)
        present = column if missing is None else column[~missing]
        count = len(column) - len(present)
        if not len(present):
            return _Facts(name, count)
        if isinstance(present, Labels):
            return _Facts(name, count, levels=Levels.of(present), ordered=present.ordered)
        moments = None if present.dtype.kind in "mM" else Moments.of(present.astype(np.float64)[:, None])
        return _Facts(name, count, present.dtype, moments)

    def __add__(self, other: "_Facts") -> "_Facts":
        def both(a: Any, b: Any, join: Any = add) -> Any:
            return b if a is None else a if b is None else join(a, b)

        dtype, levels = both(self.dtype, other.dtype, np.promote_types), both(self.levels, other.levels)
        if dtype is not None and levels is not None:
            raise InputError(f"Column {self.name!r} holds numbers in some chunks and text in others. Give it one type.")
        moments = both(self.moments, other.moments)
        return _Facts(self.name, self.missing + other.missing, dtype, moments, levels, self.ordered or other.ordered)

    def entry(self, key: str) -> dict[str, Any]:
        entry: dict[str, Any] = {"name": self.name, "array": key, "missing": self.missing}
        if self.levels is None:
            dtype = np.dtype(np.float64) if self.dtype is None else self.dtype
            entry |= {"dtype": "int64", "time": dtype.name} if dtype.kind in "mM" else {"dtype": dtype.name}
        elif len(self.levels.seen) > MOST_PARAMETERS:  # ids, which no model uses as levels
            entry["dtype"] = "int64" if self.levels.seen.dtype.kind == "i" else "str"
        else:
            declared = self.levels.order is not None
            levels = plain_levels(self.levels.final)
            entry |= {"dtype": "int16", "levels": levels, "declared": declared, "ordered": declared and self.ordered}
        if self.missing and "levels" not in entry and not entry["dtype"].startswith("float"):
            entry["mask"] = f"_missing_{key}"
        if self.moments is not None and np.isfinite(self.moments.sd[0]):
            entry |= {"mean": float(self.moments.mean[0]), "sd": float(self.moments.sd[0])}
        return entry


def _describe(chunk: Chunk) -> tuple[list[int], list[_Facts]]:
    return [len(next(iter(chunk.values())))], [_Facts.of(name, values) for name, values in chunk.items()]


def _merge(*parts: tuple[list[int], list[_Facts]]) -> tuple[list[int], list[_Facts]]:
    columns = zip(*(facts for _, facts in parts), strict=True)
    return [rows for sizes, _ in parts for rows in sizes], [reduce(add, column) for column in columns]


def _stored(column: Any, missing: Array, entry: dict[str, Any]) -> Array:
    dtype = np.dtype(object if entry["dtype"] == "str" else entry["dtype"])
    values = np.full(len(column), -1 if "levels" in entry else {"f": np.nan, "O": ""}.get(dtype.kind, 0), dtype)
    present = column[~missing]
    if isinstance(present, Labels):
        table = present.levels.astype(str) if dtype.kind == "O" else present.levels
        present = (positions(entry["levels"], present.levels) if "levels" in entry else np.asarray(table))[
            present.codes
        ]
    if len(present):
        values[~missing] = present.astype(entry["time"]).view(np.int64) if "time" in entry else present
    return values


def _encode(chunk: Chunk, entries: list[dict[str, Any]], group_by: str | None) -> Units:
    arrays = {}
    for entry in entries:
        column, missing = normalize(entry["name"], chunk[entry["name"]])
        missing = np.zeros(len(column), bool) if missing is None else missing
        arrays["stored " + entry["array"]] = _stored(column, missing, entry)
        if "mask" in entry:
            arrays["stored " + entry["mask"]] = missing
        if entry["name"] == group_by:
            arrays["group"] = np.full(len(column), np.iinfo(np.int64).min)
            if not missing.all():
                arrays["group"][~missing] = group_keys(column[~missing])
    return Units(arrays)


def _write(arrays: dict[str, Any], first: int, spans: Sequence[tuple[int, int]], *parts: Units) -> None:
    rows = Units.concatenate([part.between(*span) for part, span in zip(parts, spans, strict=True)])
    for key, array in arrays.items():
        array.with_config({"write_empty_chunks": True})[first : first + rows.rows] = rows["stored " + key]


def _array_keys(names: Sequence[str]) -> list[str]:
    """A column's own name, where that is safe as a folder's on every system."""
    folded = pd.Index([name.lower() for name in names]).duplicated(keep=False)
    return [
        name if re.fullmatch(r"[A-Za-z]\w{0,60}", name, re.ASCII) and not folded[i] else f"_column{i}"
        for i, name in enumerate(names)
    ]


def _fill(session: Session, chunks: Blocks, path: Path, group_by: str | None) -> None:
    about = {"version": STORE_VERSION, "complete": False}
    group = zarr.create_group(path, attributes={STORE_KEY: about})
    ((sizes, facts),) = session.compute("describe", session.merge("describe", chunks.map(_describe), _merge))
    if not sum(sizes):
        raise no_rows(0)
    entries = [each.entry(key) for each, key in zip(facts, _array_keys([each.name for each in facts]), strict=True)]
    parts = chunks.map(_encode, entries, group_by)
    if group_by is not None:
        parts = shuffled(session, parts)
        sizes = session.compute("measure", parts.map(len))
    edges = np.cumsum([0, *sizes])
    rows, step = int(edges[-1]), int(min(_CHUNK_ROWS, max(_CHUNK_CELLS // len(entries), 4096), edges[-1]))
    types = {entry["array"]: entry["dtype"] for entry in entries} | {e["mask"]: "bool" for e in entries if "mask" in e}
    fast = zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle")  # it decodes three times as fast as zstd
    arrays = {
        key: group.create_array(
            key, shape=(rows,), chunks=(step,), dtype=str if dtype == "str" else dtype, compressors=fast
        )
        for key, dtype in types.items()
    }
    parts, writes = session.name("encode", parts), []
    for first in range(0, rows, step):
        inside = np.flatnonzero((edges[1:] > first) & (edges[:-1] < first + step)).tolist()
        spans = [(max(first - edges[i], 0), min(first + step, edges[i + 1]) - edges[i]) for i in inside]
        writes.append(call(_write, arrays, first, spans, *(parts.nodes[i] for i in inside)))
    session.compute("write", Blocks(writes, parts.graph))
    group.attrs[STORE_KEY] = about | {"complete": True, "rows": rows, "group_by": group_by, "columns": entries}


def check_target(path: Path, overwrite: bool) -> None:
    if not path.parent.is_dir():
        raise InputError(f"The folder {str(path.parent)!r} does not exist. Make it first.")
    if path.exists() and not overwrite:
        raise InputError(f"{str(path)!r} already exists. Choose another name, or ask to overwrite it.")
    if path.exists() and not any((path / name).is_file() for name in ("zarr.json", ".zgroup")):
        raise InputError(f"{str(path)!r} is not a Zarr store, so it will not be overwritten. Choose another name.")


def write_store(
    session: Session, table: Table, columns: Sequence[str], path: Path, group_by: str | None, overwrite: bool
) -> None:
    """The store is built under another name, and takes this one only when it is whole."""
    partial, old = (path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.{kind}") for kind in ("partial", "old"))
    session.cleanup.callback(shutil.rmtree, partial, ignore_errors=True)
    chunks = table.select(session, columns).read(columns)
    if not len(chunks):
        raise no_rows(0)
    _fill(session, chunks, partial, group_by)
    check_target(path, overwrite)
    if path.exists():
        path.rename(old)
    partial.rename(path)
    shutil.rmtree(old, ignore_errors=True)
