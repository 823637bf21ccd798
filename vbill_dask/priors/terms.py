"""Terms: sets of coefficients u whose prior is N(0, Q(ψ)⁻¹).

Every precision is written Q(ψ) = Σ_k κ_k(ψ) Q_k, for a few fixed sparse matrices Q_k. That is all that inference needs
to know of a term, so a new kind is one subclass of `Term`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..core.covariance import row_changes
from ..core.units import Array, Matrix

_LARGEST_LOG_VARIANCE = 300.0  # so that a precision stays finite


class Weights(NamedTuple):
    """The κ_k and then log |Q|, at several values of ψ."""

    values: Array  # (draws, matrices + 1)
    slopes: Array  # (draws, matrices + 1, the term's parameters)


@dataclass(frozen=True, eq=False)
class Term(ABC):
    positions: Array  # of its coefficients, among the likelihood's parameters
    parameters: slice  # of ψ

    @abstractmethod
    def matrices(self) -> list[Matrix]:
        """Return the symmetric Q_k, whose rows follow `positions.ravel()`."""

    @abstractmethod
    def weights(self, own: Array) -> Weights:
        """`own` has the term's parameters, as (draws, parameters)."""

    def precision(self, psi: Array) -> tuple[Matrix, float]:
        """Return Q and log |Q| at one value of the whole ψ."""
        *weights, log_determinant = self.weights(psi[None, self.parameters]).values[0]
        return sum(weight * matrix for weight, matrix in zip(weights, self.matrices(), strict=True)), log_determinant


def _lower_inverse(root: Array) -> Array:
    """Invert a stack of triangular matrices by forward substitution, which one that is not finite cannot stop."""
    inverse, identity = np.zeros(root.shape), np.eye(root.shape[1])
    for i, unit in enumerate(identity):
        inverse[:, i] = (unit - np.einsum("sk,skj->sj", root[:, i, :i], inverse[:, :i])) / root[:, i, i, None]
    return inverse


class Exchangeable(Term):
    """Independent levels, each with q effects of the covariance Σ = LL'. The κ_k are the lower triangle of Σ⁻¹.

    `positions` has the shape (levels, q). A smooth is such a term, with a level for each coefficient.
    """

    def matrices(self) -> list[Matrix]:
        places = np.arange(self.positions.size).reshape(self.positions.shape).T

        def ones(a: np.integer, b: np.integer) -> Matrix:
            rows, columns = (places[a], places[a]) if a == b else (places[[a, b]].ravel(), places[[b, a]].ravel())
            return sparse.coo_array((np.ones(len(rows)), (rows, columns)), (places.size,) * 2)

        return [ones(a, b) for a, b in zip(*np.tril_indices(len(places)), strict=True)]

    def weights(self, own: Array) -> Weights:
        """A parameter moves one row i of L, by v. With w' = v'L⁻¹, ∂Σ⁻¹ = −(Σ⁻¹eᵢw' + its transpose), and
        ∂ log |Σ⁻¹| = −2wᵢ."""
        (levels, size), own = self.positions.shape, np.clip(own, -_LARGEST_LOG_VARIANCE, _LARGEST_LOG_VARIANCE)
        values, slopes = np.empty((len(own), own.shape[1] + 1)), np.empty((len(own), own.shape[1] + 1, own.shape[1]))
        if size == 1:
            values[:, :1], values[:, 1:] = np.exp(-own), -levels * own
            slopes[:, 0, 0], slopes[:, 1, 0] = -values[:, 0], -levels
            return Weights(values, slopes)
        (root, rows, changes), (a, b) = row_changes(own, size), np.tril_indices(size)
        inverse = _lower_inverse(root)
        precision, w = inverse.swapaxes(1, 2) @ inverse, (changes @ inverse).swapaxes(1, 2)
        values[:, :-1], values[:, -1] = precision[:, a, b], -2 * levels * np.log(np.einsum("sii->si", root)).sum(axis=1)
        pulled = precision[:, :, rows]
        slopes[:, :-1] = -(pulled[:, a] * w[:, b] + pulled[:, b] * w[:, a])
        slopes[:, -1] = -2 * levels * w[:, rows, np.arange(len(rows))]
        return Weights(values, slopes)
