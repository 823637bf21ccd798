"""Grouping factors in a chunk: their keys and labels, and the columns that their effects own."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..core.errors import InputError
from ..core.indexed import Indexed, Slot, plain
from ..core.layout import MEAN
from ..core.matrices import writable
from ..core.structure import Method, Structure
from ..core.units import Array, Matrix
from .columns import Column, Labels
from .formulas.matching import plain_levels
from .grouping import group_keys, joint_keys

KEY = "key:"  # before a factor's name, the column of its keys
_LEVEL = "level:"  # and that of the rows' positions among its levels
_LONGEST_TABLE = 1 << 16  # keys that span less than this are looked up in a table, which stays in the cache


def plain_ids(column: Column) -> list[Any]:
    """Return each row's id as the user has it."""
    values = column.levels.take(column.codes) if isinstance(column, Labels) else pd.Index(column)
    if values.dtype.kind == "f":  # a gap turns a chunk's integers into floats
        return [int(each) if each.is_integer() else each for each in values.tolist()]
    return plain_levels(values)


def _quoted(part: str) -> str:
    return json.dumps(part, ensure_ascii=False) if ":" in part or '"' in part else part


def joined_labels(columns: Sequence[list[Any]]) -> list[Any]:
    """Return the labels of these `plain_ids`: a lone column's own ids, or else each row's, joined by colons.

    Where different rows would get one label, their ids that hold a colon are quoted, as in `"a:b":c` and `a:"b:c"`.
    So a label depends on the other rows. Give all the levels at once, and match levels by their keys.
    """
    if len(columns) == 1:
        return columns[0]
    rows = list(zip(*(map(str, column) for column in columns), strict=True))
    labels = {row: ":".join(row) for row in rows}
    while len(counts := Counter(labels.values())) < len(labels):  # again, if some ids had such quotes to begin with
        labels |= {row: ":".join(map(_quoted, row)) for row, label in labels.items() if counts[label] > 1}
    return [labels[row] for row in rows]


def factor_labels(ids: Sequence[Column]) -> list[Any]:
    """Return the `joined_labels` of the rows of these columns."""
    return joined_labels([plain_ids(column) for column in ids])


def key_positions(known: Array | None, keys: Array) -> Array:
    """Return the position of each key among the sorted `known` ones, or -1."""
    assert known is not None
    if len(keys) and len(known):
        low, high = min(int(known[0]), int(keys.min())), max(int(known[-1]), int(keys.max()))
        if high - low < max(_LONGEST_TABLE, len(keys)):
            table = np.full(high - low + 1, -1, np.int32)
            table[known - low] = np.arange(len(known))
            return table.take(keys - low if low else keys)
    codes, distinct = pd.factorize(keys)
    places = np.minimum(np.searchsorted(known, distinct), len(known) - 1)
    return np.where(known[places] == distinct, places, -1).astype(np.int32).take(codes)


def placed(structure: Structure, ids: Mapping[str, Sequence[Column]]) -> dict[str, Array]:
    """Return what `fitted_columns` needs to know of the groups of the rows that are being fitted."""
    columns = {}
    for name, factor in structure.factors.items():
        first, *others = ids[name]
        if factor.method is Method.INTEGRATED:
            columns["group"] = joint_keys(ids[name])
            continue
        if isinstance(first, Labels) and not others:  # each level is looked up once
            levels = group_keys(Labels(np.arange(len(first.levels)), first.levels))
            positions = key_positions(factor.keys, levels).take(first.codes)
        else:
            positions = key_positions(factor.keys, joint_keys(ids[name]))
        if positions.min() < 0:
            raise InputError(f"The levels of {name!r} changed between two reads. Give data that stay the same.")
        columns[_LEVEL + name] = positions
    return columns


def fitted_columns(
    columns: Mapping[str, Array], X: Matrix, terms: Sequence[Array], structure: Structure
) -> dict[str, Matrix]:
    """Return a chunk's columns as `Structure` describes them. Those given include `placed`'s, or else the keys."""
    positions = _positions(columns, X.shape[0], structure)
    fitted = {name: values for name, values in columns.items() if not name.startswith(_LEVEL)}
    fitted["X"] = _widened(X, terms, positions, structure)
    for name in structure.further:
        fitted[f"X:{name}"] = plain(_widened(fitted[f"X:{name}"], terms, positions, structure, name))
    latent = [each for term, each in zip(structure.terms, terms, strict=True) if term in structure.latent]
    if latent and not structure.absorbed:
        fitted["Z"] = writable(latent[0]) if len(latent) == 1 else np.hstack(latent)
    if crossed := structure.named(Method.CROSSED):
        fitted["codes"] = np.column_stack([positions[name] for name in crossed])
    return fitted


def _positions(columns: Mapping[str, Array], rows: int, structure: Structure) -> dict[str, Array]:
    """Return the rows' positions among the levels of each factor that lists them, with -1 for an unknown level."""
    positions = {}
    for name, factor in structure.factors.items():
        if _LEVEL + name in columns:
            positions[name] = columns[_LEVEL + name]
        elif factor.method is not Method.INTEGRATED:
            keys = columns.get(KEY + name)
            positions[name] = np.full(rows, -1, np.int32) if keys is None else key_positions(factor.keys, keys)
    return positions


def _widened(
    X: Matrix, terms: Sequence[Array], positions: Mapping[str, Array], structure: Structure, predictor: str = MEAN
) -> Matrix:
    """Return X and then this predictor's `Structure.columns`. The result is `Indexed` unless X is sparse."""
    if not (width := structure.width_of(predictor)):
        return X
    dense, places, slots = [np.empty((0, X.shape[0]))], list[int](), list[Slot]()
    for term, span, *_ in (each for each in structure.columns if each.term.predictor == predictor):
        own, first = terms[structure.terms.index(term)].T, span.start - structure.span(predictor).start
        if term.basis:
            dense, places = [*dense, own], [*places, *range(first, first + term.basis)]
            continue
        levels = positions[term.variances.group].astype(np.int32, copy=False)
        columns = levels if term.size == 1 else np.maximum(levels * term.size, -1)
        for j, (effect, values) in enumerate(zip(term.variances.effects, own, strict=True)):
            ones = effect == "Intercept" and ((values if values.strides[0] else values[:1]) == 1).all()
            slots.append(Slot(first + j, columns, None if ones else values))
    effects = Indexed(np.vstack(dense).T, np.array(places, np.intp), tuple(slots), width)
    return sparse.hstack([X, effects.tocsr()], format="csr") if sparse.issparse(X) else Indexed.of(X).beside(effects)


def without_labels(structure: Structure) -> Structure:
    """Return the structure without its levels' labels, which may be millions of objects that workers do not need."""
    return replace(structure, factors={name: replace(each, labels=None) for name, each in structure.factors.items()})


def without_relations(structure: Structure) -> Structure:
    """Return the structure without labels, maps or matrices, which building a chunk's columns does not need."""
    factors = {name: replace(each, labels=None, relation=None) for name, each in structure.factors.items()}
    return replace(structure, factors=factors)
