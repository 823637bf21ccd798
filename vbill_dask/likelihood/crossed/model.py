"""Where the crossed factors' effects lie, in a chunk's columns and in one long vector."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...core.covariance import Covariance
from ...core.layout import Variances
from ...core.matrices import as_block
from ...core.structure import Method
from ...core.units import Array, Matrix, Units
from ..regression import Regression


@dataclass(frozen=True, eq=False)
class CrossedFactor:
    name: str
    levels: int
    sizes: tuple[int, ...]  # of its terms, which are independent of each other
    columns: Array  # of Z
    parameters: Array  # the positions of its variances in the layout
    span: slice  # of the vector of all effects: level by level, with a level's effects adjacent

    @property
    def size(self) -> int:
        """The number q of effects that each level has."""
        return len(self.columns)

    def own(self, effects: Array) -> Array:
        """Return a view of its part of the effects, with the first axis split into (levels, q)."""
        return effects[self.span].reshape(self.levels, self.size, *effects.shape[1:])

    def covariance(self, point: Array) -> Covariance:
        return Covariance.of(point[self.parameters], self.sizes)

    def precision(self, point: Array) -> Array:
        """Return the prior precision of a level's effects."""
        inverse = np.linalg.inv(self.covariance(point).root)
        return inverse.T @ inverse


@dataclass(frozen=True, eq=False)
class CrossedModel:
    """A regression whose latent terms all belong to crossed factors."""

    regression: Regression

    @cached_property
    def factors(self) -> list[CrossedFactor]:
        structure, layout = self.regression.structure, self.regression.layout
        owners = np.array([term.variances.group for term in structure.latent for _ in range(term.size)])
        factors, first = [], 0
        for name in structure.named(Method.CROSSED):
            blocks = [(block, span) for block, span in layout.of(Variances) if block.group == name]
            sizes, levels = tuple(len(block.effects) for block, _ in blocks), structure.factors[name].levels
            parameters = np.concatenate([np.arange(span.start, span.stop) for _, span in blocks])
            own = slice(first, first + levels * sum(sizes))
            factors.append(CrossedFactor(name, levels, sizes, np.flatnonzero(owners == name), parameters, own))
            first = own.stop
        return factors

    @property
    def effects(self) -> int:
        """The number of effects, over all the crossed factors."""
        return self.factors[-1].span.stop

    @property
    def coefficients(self) -> int:
        """How many columns X has. Their coefficients come first in the layout."""
        return self.regression.layout.mean.stop

    @cached_property
    def places(self) -> Array:
        """For each column of Z: its factor's number, the step between levels' effects, and the first level's effect."""
        places = np.empty((3, sum(factor.size for factor in self.factors)), np.int64)
        for f, factor in enumerate(self.factors):
            for j, column in enumerate(factor.columns):
                places[:, column] = f, factor.size, factor.span.start + j
        return places

    def Z(self, units: Units) -> Array:
        """Return the effects' columns, which a chunk may leave out if they are all intercepts."""
        width = sum(factor.size for factor in self.factors)
        if "Z" not in units.columns:
            return np.ones((units.rows, width))
        return np.asarray(units["Z"], float).reshape(units.rows, width)

    def compact(self, units: Units) -> Units:
        """Return a chunk, checked, in the form that is kept between sweeps."""
        units = self.regression.checked(units)
        columns = units.columns | {"X": as_block(units["X"]), "codes": np.ascontiguousarray(units["codes"], np.int32)}
        if "Z" in columns and (columns["Z"] == 1).all():
            columns["Z"] = columns["Z"].astype(np.int8)
        return Units(columns, None, units.dropped)

    def design(self, units: Units) -> Matrix:
        """Return the sparse matrix that takes the vector of all effects to the rows' linear predictors."""
        Z, (owners, strides, firsts) = self.Z(units), self.places
        positions, starts = units["codes"][:, owners] * strides + firsts, np.arange(0, Z.size + 1, Z.shape[1])
        return sparse.csr_array((Z.ravel(), positions.ravel(), starts), (units.rows, self.effects))


def inverses(blocks: Array) -> Array:
    """Invert a stack of small matrices."""
    return 1 / blocks if blocks.shape[-1] == 1 else np.linalg.inv(blocks)


def roots(blocks: Array) -> Array:
    """Return the lower Cholesky factors of a stack of small matrices."""
    return np.sqrt(blocks) if blocks.shape[-1] == 1 else np.linalg.cholesky(blocks)


def times(blocks: Array, vectors: Array) -> Array:
    """Multiply (levels, q, q) by (levels, q, columns)."""
    return blocks * vectors if blocks.shape[-1] == 1 else blocks @ vectors
