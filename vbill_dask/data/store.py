"""Writing a table once as a Zarr store. docs/formats.md describes the result."""

import os
import re
import uuid
from collections.abc import Sequence
from functools import reduce
from operator import add
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr

from ..core.errors import InputError, no_rows
from ..core.units import Array, Units
from ..engine.blocks import Blocks, call
from ..engine.scratch import remove_folder
from ..engine.session import Session
from .columns import Labels, normalize
from .formulas.design import positions
from .grouping import group_keys
from .shuffle import shuffled
from .sources.table import Chunk, Table
from .sources.zarr_table import STORE_VERSION
from .store_chunks import create_array, target_errors, verify_chunks, write_chunk
from .store_facts import Facts
from .zarr_checks import STORE_KEY

_CHUNK_CELLS = 16_000_000
_CHUNK_ROWS = 500_000


def _describe(chunk: Chunk) -> tuple[list[int], list[Facts]]:
    return [len(next(iter(chunk.values())))], [Facts.of(name, values) for name, values in chunk.items()]


def _merge(*parts: tuple[list[int], list[Facts]]) -> tuple[list[int], list[Facts]]:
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


def _write(
    path: Path, keys: Sequence[str], number: int, step: int, spans: Sequence[tuple[int, int]], *parts: Units
) -> list[int]:
    """Write one chunk of each array, and return the files' sizes."""
    rows = Units.concatenate([part.between(*span) for part, span in zip(parts, spans, strict=True)])
    return [write_chunk(path, key, number, step, rows["stored " + key]) for key in keys]


def _array_keys(names: Sequence[str]) -> list[str]:
    """A column's own name, where that is safe as a folder's on every system."""
    folded = pd.Index([name.lower() for name in names]).duplicated(keep=False)
    return [
        name if re.fullmatch(r"[A-Za-z]\w{0,60}", name, re.ASCII) and not folded[i] else f"_column{i}"
        for i, name in enumerate(names)
    ]


def _fill(session: Session, chunks: Blocks, path: Path, group_by: str | None, notes: dict[str, Any]) -> None:
    about = notes | {"version": STORE_VERSION, "complete": False, "id": uuid.uuid4().hex}
    with target_errors(path):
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
    with target_errors(path):
        for key, dtype in types.items():
            create_array(group, path, key, dtype, rows, step, {STORE_KEY: about["id"]})
    parts, writes = session.name("encode", parts), []
    for first in range(0, rows, step):
        inside = np.flatnonzero((edges[1:] > first) & (edges[:-1] < first + step)).tolist()
        spans = [(max(first - edges[i], 0), min(first + step, edges[i + 1]) - edges[i]) for i in inside]
        writes.append(call(_write, path, tuple(types), first // step, step, spans, *(parts.nodes[i] for i in inside)))
    verify_chunks(path, list(types), session.compute("write", Blocks(writes, parts.graph)))
    with target_errors(path):
        group.attrs[STORE_KEY] = about | {"complete": True, "rows": rows, "group_by": group_by, "columns": entries}


def target_path(store: str | os.PathLike) -> Path:
    """Where to write, as a path that means the same on every worker."""
    name = os.fspath(store).removeprefix("file://")
    if "://" in name:
        raise InputError(
            f"A store cannot be written to the URL {name!r}, where it could not be renamed into place when whole. "
            "Convert to a folder, and copy that. It can then be read from the URL."
        )
    return Path(name).expanduser().absolute()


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
    """Write the table as a store. It is built under another name, and takes its own only when it is whole."""
    path = path.resolve()  # a link keeps pointing at the store
    partial, old = (path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.{kind}") for kind in ("partial", "old"))
    session.cleanup.callback(remove_folder, partial)
    chunks = table.select(session, columns, codes=[group_by] if group_by else []).read(columns)
    if not len(chunks):
        raise no_rows(0)
    notes: dict[str, Any] = {"index_names": [name for name in table.index_names if name in columns]}
    if zones := {name: zone for name in columns if (zone := table.zone(name))}:
        notes["zones"] = zones
    _fill(session, chunks, partial, group_by, notes)
    check_target(path, overwrite)
    with target_errors(partial):
        try:
            if path.exists():
                path.rename(old)
            partial.rename(path)
        finally:
            if old.exists() and not path.exists():
                old.rename(path)
    remove_folder(old)
