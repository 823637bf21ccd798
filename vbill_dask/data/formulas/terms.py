"""The terms of a formula, each of which owns its columns, and the linear predictors that they make up."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from ...core.errors import InputError, listing
from ...core.structure import Varying
from ...core.units import Array, Matrix
from ..columns import Rows, as_labels
from .expressions import Coded, Expression
from .matching import positions

INTERCEPT = "Intercept"  # the label of the constant term, which is also its column's name


@dataclass(frozen=True)
class Variable:
    expression: Expression
    levels: list[Any] | None = None  # unless it is numeric

    def values(self, rows: Rows, state: Mapping[str, Any]) -> Array:
        """Return the variable in these rows: numbers, or positions in `levels`."""
        values, text = self.expression.values(rows, state), self.expression.text
        if self.levels is None:
            if isinstance(values, Coded):
                shown = listing(values.labels.series().unique(), 5)
                raise InputError(f"`{text}` must be numeric, but it has the values {shown}.")
            return values
        labels = values.labels if isinstance(values, Coded) else as_labels(values)
        places = positions(self.levels, labels.levels)
        codes = labels.codes if np.array_equal(places, np.arange(len(places))) else places.take(labels.codes)
        unseen = labels[codes < 0].series().unique() if places.min() < 0 and codes.min() < 0 else []
        if len(unseen):
            raise InputError(f"`{text}` has no level {listing(unseen)}. Its levels are {listing(self.levels, 20)}.")
        return codes


@dataclass(frozen=True)
class Part:
    """One variable's share of a product of columns."""

    variable: int
    width: int
    coding: Matrix | None = None  # sparse, from levels (or the variable's own columns) to columns

    @cached_property
    def slots(self) -> list[tuple[Array, Array | None]]:
        """For each entry that a row can have, each level's column or −1, and its value unless all are 1."""
        assert self.coding is not None
        table = sparse.csr_array(self.coding).sorted_indices()
        counts = np.diff(table.indptr)
        filled = np.arange(counts.max(initial=1)) < counts[:, None]
        columns, values = np.full(filled.shape, -1, np.int32), np.ones(filled.shape)
        columns[filled], values[filled] = table.indices, table.data
        return [
            (own.copy(), None if (each == 1).all() else each.copy())
            for own, each in zip(columns.T, values.T, strict=True)
        ]


@dataclass(frozen=True)
class Product:
    """The columns of an interaction.

    Each multiplies one column of every part, with the first part's varying fastest.
    """

    scale: float
    parts: list[Part]

    @property
    def width(self) -> int:
        return prod(part.width for part in self.parts)


@dataclass(frozen=True)
class Term:
    """One term of a formula, such as `carrier`, `a:b` or `bs(x, df=4)`, with its columns."""

    label: str
    columns: list[str]
    products: list[Product]  # these build the columns, in order; an interaction without its margins has several


def column_names(terms: list[Term]) -> list[str]:
    """Return the names of the terms' columns, in the order of their matrix."""
    return [name for term in terms for name in term.columns]


def products_of(terms: list[Term]) -> list[Product]:
    """Return what builds the terms' columns, in the order of their matrix."""
    return [product for term in terms for product in term.products]


@dataclass(frozen=True)
class GroupTerm:
    """A penalised term, whose coefficients have a Gaussian prior with a variance that is learnt.

    It is `(effects | factor)`, with coefficients for each level, or the curved part of a smooth.
    """

    factor: str  # or the smooth's name
    effects: list[Term]
    smooth: bool = False
    kind: str = ""  # as in `Varying`
    directions: dict[str, list[float]] = field(default_factory=dict)  # of a `te`: each one's penalty on each column

    def varying(self, predictor: str) -> Varying:
        """Return the term as the model sees it."""
        names = column_names(self.effects)
        effects, basis = (list(self.directions) or [""], len(names)) if self.smooth else (names, 0)
        return Varying.of(self.factor, effects, basis, self.kind, predictor, self.directions.values())


@dataclass(frozen=True)
class Predictor:
    """One linear predictor: the sum of its terms, its group terms and its offsets."""

    terms: list[Term]
    groups: list[GroupTerm] = field(default_factory=list)
    offsets: list[Variable] = field(default_factory=list)
    formula: str | None = None  # of a further predictor, as it was given

    @property
    def products(self) -> list[Product]:
        """What builds every column, those of the group terms included."""
        return products_of([*self.terms, *(term for group in self.groups for term in group.effects)])

    @property
    def term_columns(self) -> dict[str, list[str]]:
        """The names of each term's columns, by the term's label."""
        columns: dict[str, list[str]] = {}
        for term in self.terms:
            columns.setdefault(term.label, []).extend(term.columns)
        return columns
