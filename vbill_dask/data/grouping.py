"""Bringing the rows of each panel into one chunk, next to each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..core.units import Array, Units
from ..engine.blocks import Blocks, call
from ..engine.session import Session
from .columns import Column, Labels, complete
from .factor_rules import FEW_COLUMNS
from .shuffle import shuffled

_KEYS_IN_TASK = 8_000_000
_MAX_REMEMBERED = 1000  # levels. So few are much the same in every chunk, and pandas' overhead is all their cost.


def _text_keys(text: pd.Index) -> Array:
    keys = pd.util.hash_array(np.asarray(text, object), categorize=False).view(np.int64)
    whole = np.asarray(text.str.fullmatch("0|-?[1-9][0-9]{0,17}"), bool)  # "7" and 7 are one id, but not "007"
    keys[whole] = text[whole].astype(np.int64)
    for i in np.flatnonzero(text.str.fullmatch("-?[1-9][0-9]{18,19}")):  # these may or may not fit in 64 bits
        if -(2**63) <= (number := int(text[i])) < 2**64:
            keys[i] = number - 2**64 if number >= 2**63 else number
    return keys


@lru_cache(maxsize=32)
def _remembered_keys(text: tuple[str, ...]) -> Array:
    return _text_keys(pd.Index(text, dtype=str))


def group_keys(ids: Column) -> Array:
    """An int64 for each id, the same in every chunk. Text is hashed."""
    if isinstance(ids, Labels):
        levels = ids.levels
        if pd.api.types.is_numeric_dtype(levels.dtype):
            return group_keys(levels.to_numpy())[ids.codes]
        text = levels.astype(str)
        keys = _remembered_keys(tuple(text.tolist())) if len(text) <= _MAX_REMEMBERED else _text_keys(text)
        return keys[ids.codes]
    if ids.dtype.kind == "f":  # 7.0 and 7 are one id, since a gap turns a chunk's integers into floats
        ids = ids.astype(np.float64, copy=False)
        whole = ids.astype(np.int64)
        return np.where(whole == ids, whole, ids.view(np.int64))
    if ids.dtype.kind in "mM":
        coarse = ids.astype(f"{ids.dtype.kind}8[us]")  # one time is one id in any unit
        keys, finer = coarse.astype(np.int64), coarse != ids
        keys[finer] = pd.util.hash_array(ids[finer].astype(np.int64)).view(np.int64)
        return keys
    return ids.astype(np.int64, copy=False)


def joint_keys(ids: Sequence[Column]) -> Array:
    """Return an int64 for each row's combination of ids. A lone column keeps its own keys."""
    keys = group_keys(ids[0])
    for column in ids[1:]:
        keys = pd.util.hash_array(pd.util.hash_array(keys).view(np.int64) + group_keys(column)).view(np.int64)
    return keys


def _run_starts(keys: Array) -> Array:
    return np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]])) if len(keys) else np.zeros(0, np.intp)


def _distinct(keys: Array) -> Array:
    keys = keys[_run_starts(keys)]
    few = len(pd.unique(keys[: 4 * FEW_COLUMNS])) <= FEW_COLUMNS  # hashing then beats sorting
    keys = np.sort(pd.unique(keys) if few else keys)
    return keys[_run_starts(keys)]


def _keys(chunk: dict[str, Any]) -> Array:
    rows = complete(chunk)
    return joint_keys(list(rows.columns.values())) if len(rows) else np.zeros(0, np.int64)


@dataclass(frozen=True)
class Outline:
    """The keys of one chunk."""

    first: int
    last: int
    count: int
    others: Array  # the smallest few and the largest, but for the first
    rows: int
    few: Array | None  # all of them, if they are few enough to be columns


def outline(keys: Array) -> Outline | None:
    if not len(keys):
        return None
    distinct = _distinct(keys)
    others = distinct[distinct != keys[0]]
    few = distinct if len(distinct) <= FEW_COLUMNS else None
    return Outline(int(keys[0]), int(keys[-1]), len(distinct), np.union1d(others[:32], others[-1:]), len(keys), few)


def outline_ids(session: Session, ids: Blocks) -> dict[int, Outline]:
    """Return the outline of each chunk that has any ids, by its position."""
    return by_position(session.compute("ids", ids.map(_keys).map(outline)))


def by_position(outlines: Sequence[Outline | None]) -> dict[int, Outline]:
    return {i: each for i, each in enumerate(outlines) if each is not None}


def _owned(keys: Array, continued: int | None) -> Array:
    distinct = _distinct(keys)
    return distinct if continued is None else distinct[distinct != continued]


def _bucket(keys: Array, bucket: int, buckets: int) -> Array:
    return keys if buckets == 1 else keys[pd.util.hash_array(keys) % buckets == bucket]


def _all_different(*parts: Array) -> bool:
    keys = np.sort(np.concatenate(parts))
    return bool((keys[1:] != keys[:-1]).all())


def _together(session: Session, keys: Blocks, outlines: dict[int, Outline], continued: dict[int, int]) -> bool:
    """Whether each panel lies in one chunk, apart from those that run on into the next."""
    parts = [each.others for each in outlines.values() if len(each.others)]
    parts += [np.array([each.first]) for i, each in outlines.items() if i not in continued]
    if not _all_different(*parts):
        return False
    ranges = np.array(sorted((part[0], part[-1]) for part in parts))
    if (ranges[1:, 0] > ranges[:-1, 1]).all():
        return True
    owned = session.hold("ids", replace(keys, nodes=[call(_owned, keys.nodes[i], continued.get(i)) for i in outlines]))
    buckets = -(-sum(each.count for each in outlines.values()) // _KEYS_IN_TASK)
    checks = [call(_all_different, *owned.map(_bucket, b, buckets).nodes) for b in range(buckets)]
    return all(session.compute("ids", Blocks(checks)))


def _head(units: Units, key: int) -> Units:
    return units.take(np.flatnonzero(units["group"] == key)) if units.rows else replace(units, dropped=0)


def _join(units: Units, given_away: int | None, *heads: Units) -> Units:
    if given_away is not None and units.rows:
        kept = np.flatnonzero(units["group"] != given_away)
        tail = len(kept) and kept[0] + len(kept) == units.rows
        units = replace(units.between(kept[0], units.rows) if tail else units.take(kept), dropped=units.dropped)
    return Units.concatenate([units, *heads])


def into_panels(units: Units) -> Units:
    """Mark where each panel starts, sorting the rows if they are not adjacent."""
    if not units.rows:
        return replace(units, starts=np.zeros(1, np.intp))
    keys = units["group"]
    starts = _run_starts(keys)
    if not (keys[starts[1:]] > keys[starts[:-1]]).all() and not _all_different(keys[starts]):
        units = replace(units.take(np.argsort(keys, kind="stable")), dropped=units.dropped)
        starts = _run_starts(units["group"])
    return replace(units, starts=np.append(starts, units.rows))


def regroup(session: Session, chunks: Blocks, ids: Blocks, outlines: dict[int, Outline] | None = None) -> Blocks:
    """Chunks of whole panels. `ids` has the factor's columns alone, in order, cut at the same rows as `chunks`."""
    if len(chunks) == 1:
        return chunks.map(into_panels)
    keys = ids.map(_keys)
    outlines = outline_ids(session, ids) if outlines is None else outlines
    continued: dict[int, int] = {}  # the chunks that begin with the previous one's last panel, and its key
    heads: dict[int, list[int]] = {}  # for each chunk, the later ones that its last panel runs into
    owner = last = None
    for i, each in outlines.items():
        if owner is not None and each.first == last:
            continued[i] = each.first
            heads.setdefault(owner, []).append(i)
        if each.last != last or i not in continued:
            owner, last = i, each.last
    if outlines and not _together(session, keys, outlines, continued):
        return shuffled(session, chunks).map(into_panels)
    if not continued:
        return chunks.map(into_panels)
    chunks = session.name("read", chunks)
    tasks = [call(_head, chunks.nodes[i], key) for i, key in continued.items()]
    named = session.name("head", Blocks(tasks, chunks.graph))
    head = dict(zip(continued, named.nodes, strict=True))
    joined = [
        call(_join, node, continued.get(i), *(head[j] for j in heads.get(i, ()))) for i, node in enumerate(chunks.nodes)
    ]
    return Blocks(joined, named.graph, chunks.rows).map(into_panels)
