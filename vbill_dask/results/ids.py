"""The ids of a factor's levels, in new rows and in tables of effects, as keys that match each other."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.units import Array
from ..data.columns import Column, Labels, kind_of, normalize
from ..data.factors import factor_labels
from ..data.grouping import group_keys, joint_keys
from .origin import Origin


def id_names(origin: Origin, factor: str) -> tuple[str, ...]:
    """Return the entries of a chunk that hold a factor's ids."""
    if origin.design is not None:
        return origin.design.ids.get(factor, (factor,))
    return ("groups",) if list(origin.multilevel.factors) == ["group"] else (f"groups:{factor}",)


def table_keys(origin: Origin, factor: str, ids: Column) -> Array:
    """Return the keys of these labels: the fit's own for a level that it holds, since a label such as "a:b" is text."""
    keys, held = group_keys(ids), origin.multilevel.factors[factor]
    if held.labels is None or held.keys is None:
        return keys
    own = group_keys(normalize(factor, pd.Index(held.labels))[0])
    order = np.argsort(own)
    places = order[np.minimum(np.searchsorted(own[order], keys), len(own) - 1)]
    return np.where(own[places] == keys, held.keys[places], keys)


@dataclass(frozen=True)
class Ids:
    """Of some rows."""

    keys: Array
    present: Array  # false where an id is missing
    kind: str

    @staticmethod
    def of(origin: Origin, factor: str, chunk: dict[str, Any]) -> "Ids":
        columns, masks = zip(*(normalize(name, chunk[name]) for name in id_names(origin, factor)), strict=True)
        present, keys = np.ones(len(columns[0]), bool), np.zeros(len(columns[0]), np.int64)
        for mask in masks:
            present &= True if mask is None else ~mask
        given = [column[present] for column in columns]
        if present.any() and len(given) == 1:
            keys[present] = group_keys(given[0])
        elif present.any():
            _, first, levels = np.unique(joint_keys(given), return_index=True, return_inverse=True)
            labels = Labels(np.arange(len(first)), pd.Index(factor_labels([column[first] for column in given])))
            keys[present] = table_keys(origin, factor, labels)[levels]
        return Ids(keys, present, kind_of(columns[0]) if len(columns) == 1 else "text")


def row_labels(origin: Origin, factor: str, chunk: dict[str, Any], rows: Array, keys: Array) -> Any:
    """Return the ids of these complete rows, which have these keys, as a table's index shows them."""
    columns = [normalize(name, chunk[name])[0][rows] for name in id_names(origin, factor)]
    if len(columns) > 1:
        _, first, levels = np.unique(keys, return_index=True, return_inverse=True)
        return pd.Index(factor_labels([column[first] for column in columns])).take(levels)
    labels = columns[0].levels.take(columns[0].codes) if isinstance(columns[0], Labels) else columns[0]
    return keys if labels.dtype.kind == "f" and (labels == keys).all() else labels
