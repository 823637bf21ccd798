"""Sums for each value of `by`, which add up over chunks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.units import Array
from ...data.columns import Labels, as_labels, normalize

EVERY_ROW = "all"  # the label of the one cell that there is without `by`


def by_roles(by: Any) -> dict[str, Any]:
    """Return each column of `by` under a role of its own."""
    several = isinstance(by, list | tuple) and all(isinstance(each, str) or np.ndim(each) for each in by)
    return {f"by {j}": each for j, each in enumerate(by if several else [] if by is None else [by])}


def by_names(extras: Mapping[str, str]) -> list[str]:
    return [name for role, name in extras.items() if role.startswith("by ")]


def cells_of(chunk: Mapping[str, Any], names: Sequence[str], rows: int) -> tuple[Array, pd.Index]:
    """Return each row's cell, which is −1 where a value is missing, and the cells' labels."""
    if not names:
        return np.zeros(rows, np.intp), pd.Index([EVERY_ROW])
    columns, joint, absent = [], np.zeros(rows, np.int64), np.zeros(rows, bool)
    for name in names:
        column, missing = normalize(name, chunk[name])
        columns.append(labels := as_labels(column))
        absent |= False if missing is None else missing
        joint = pd.factorize(joint * (len(labels.levels) + 1) + labels.codes + 1)[0]
    codes, distinct = np.full(rows, -1), pd.factorize(joint[~absent])
    codes[~absent], examples = distinct[0], np.empty(len(distinct[1]), np.intp)
    examples[distinct[0]] = np.flatnonzero(~absent)
    shown = [name.removeprefix("groups extra ") for name in names]
    values = [_values(each[examples]) for each in columns]
    return codes, pd.Index(values[0], name=shown[0]) if len(names) == 1 else pd.MultiIndex.from_arrays(
        values, names=shown
    )


def _values(labels: Labels) -> Any:
    return (
        pd.Categorical.from_codes(labels.codes, labels.levels) if labels.declared else labels.levels.take(labels.codes)
    )


@dataclass(frozen=True)
class Cells:
    index: pd.Index
    weights: Array
    sums: Array  # (cells, ...)
    dropped: int
    most: int  # cells that may be held
    warnings: Mapping[str, str | None] = field(default_factory=dict)  # by subject. A chunk's None cancels the others'.

    def __post_init__(self) -> None:
        require_few(len(self.index), self.most)

    def __sizeof__(self) -> int:
        return self.sums.nbytes

    @staticmethod
    def merged(*parts: "Cells") -> "Cells":
        first, filled = parts[0], [part for part in parts if len(part.index)] or [parts[0]]
        codes, index = filled[0].index.append([part.index for part in filled[1:]]).factorize()
        require_few(len(index), first.most)
        weights, sums = np.zeros(len(index)), np.zeros((len(index), *filled[0].sums.shape[1:]))
        for part, own in zip(filled, np.split(codes, np.cumsum([len(each.index) for each in filled])), strict=False):
            weights[own] += part.weights
            sums[own] += part.sums
        dropped = sum(each.dropped for each in parts)
        warnings: dict[str, str | None] = {}
        for subject, message in (each for part in parts for each in part.warnings.items()):
            warnings[subject] = message and warnings.get(subject, message)
        return Cells(index.set_names(first.index.names), weights, sums, dropped, first.most, warnings)

    def means(self) -> tuple[pd.Index, Array, Array]:
        """Return the labels, weights and weighted means of the cells that have any weight, in order."""
        order = pd.Series(np.arange(len(self.index)), self.index)[self.weights > 0].sort_index().to_numpy()
        if not len(order):
            raise InputError(f"No row can be used: {self.dropped:,} lack a value, and any others have no weight.")
        weights = self.weights[order]
        return self.index[order], weights, (self.sums[order].T / weights).T


def require_few(cells: int, most: int) -> None:
    if cells > most:
        raise InputError(f"`by` has over {most:,} values. Bin it, or ask about fewer rows at a time.")


def crossed_index(cells: pd.Index, inner: Sequence[pd.Index]) -> pd.Index:
    """Return the labels of each cell with each of the inner labels. The lone cell of all rows is left unsaid."""
    frames = [each.to_frame(index=False) for each in (*[cells] * (cells.names != [None] or not inner), *inner)]
    whole = frames[0]
    for frame in frames[1:]:
        whole = whole.merge(frame, how="cross")
    return pd.MultiIndex.from_frame(whole) if whole.shape[1] > 1 else inner[0] if inner else cells
