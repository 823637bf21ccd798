"""Terms: sets of coefficients u whose prior is N(0, Q(ψ)⁻¹).

Every precision is written Q(ψ) = Σ_k κ_k(ψ) Q_k, for a few fixed sparse matrices Q_k. That is all that inference needs
to know of a term, so a new kind is one subclass of `TermPrior`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..cholesky.factors import Tiling
from ..cholesky.inverse import SparseInverse
from ..cholesky.ordering import analyse
from ..core.covariance import row_changes
from ..core.relations import Graph, KnownPrecision, Series
from ..core.structure import Structure, Varying
from ..core.units import Array, Matrix
from .intrinsic import map_precision, walk_precision

_LARGEST_LOG_VARIANCE = 300.0  # so that a precision stays finite
_MAX_ATANH, _MAX_LOGIT = 9.0, 18.0  # a correlation or a share within 3e-8 of 1, where rounding error takes over


class Weights(NamedTuple):
    """The κ_k and then log |Q|, at several values of ψ."""

    values: Array  # (draws, matrices + 1)
    slopes: Array  # (draws, matrices + 1, the term's parameters)


@dataclass(frozen=True, eq=False)
class TermPrior(ABC):
    positions: Array  # of its coefficients, among the likelihood's parameters
    parameters: slice  # of ψ

    @abstractmethod
    def matrices(self) -> list[Matrix]:
        """Return the symmetric Q_k, whose rows follow `positions.ravel()`."""

    @abstractmethod
    def weights(self, own: Array) -> Weights:
        """Return the κ_k and log |Q|, with their slopes. `own` has the term's parameters, as (draws, parameters)."""

    @property
    def order(self) -> Array | None:
        """The term's positions in a good order of elimination, or None to leave that to the general method."""
        return None

    @cached_property
    def _stacked(self) -> tuple[Matrix, Array]:
        """The entries of all the Q_k, and the k of each."""
        parts = list(map(sparse.coo_array, self.matrices()))
        values, rows, columns = (
            np.concatenate([getattr(each, key) for each in parts]) for key in ("data", "row", "col")
        )
        return sparse.coo_array((values, (rows, columns)), parts[0].shape), np.repeat(
            np.r_[: len(parts)], [each.nnz for each in parts]
        )

    def precision(self, psi: Array) -> tuple[Matrix, float]:
        """Return Q and log |Q| at one value of the whole ψ."""
        weights, (cells, which) = self.weights(psi[None, self.parameters]).values[0], self._stacked
        return sparse.csr_array((cells.data * weights[which], (cells.row, cells.col)), cells.shape), weights[-1]


def _lower_inverse(root: Array) -> Array:
    """Invert a stack of triangular matrices by forward substitution, which one that is not finite cannot stop."""
    inverse, identity = np.zeros(root.shape), np.eye(root.shape[1])
    for i, unit in enumerate(identity):
        inverse[:, i] = (unit - np.einsum("sk,skj->sj", root[:, i, :i], inverse[:, :i])) / root[:, i, i, None]
    return inverse


class Exchangeable(TermPrior):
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


@dataclass(frozen=True, eq=False)
class Related(Exchangeable):
    """Levels with a known precision R among them, so that Q = R ⊗ Σ⁻¹: a pedigree, a phylogeny or a random walk."""

    among: Matrix
    log_determinant: float  # of R

    def matrices(self) -> list[Matrix]:
        one_level = Exchangeable(self.positions[:1], self.parameters)
        return [sparse.kron(self.among, each, "coo") for each in one_level.matrices()]

    def weights(self, own: Array) -> Weights:
        weights = super().weights(own)
        weights.values[:, -1] += self.positions.shape[1] * self.log_determinant
        return weights


@dataclass(frozen=True, eq=False)
class Autoregressive(TermPrior):
    """Stationary series with the variance σ², in which levels d steps apart have the correlation r = ρᵈ.

    σ²Q is the identity plus, for each pair that follow each other, r² / (1 − r²) on both their diagonals and
    −r / (1 − r²) between them. So each distinct gap has two matrices.
    """

    series: Series

    @cached_property
    def _gaps(self) -> tuple[Array, Array]:
        return np.unique(self.series.links[2], return_counts=True)

    def matrices(self) -> list[Matrix]:
        (earlier, later, gaps), shape = self.series.links, (len(self.positions),) * 2
        groups = np.split(np.argsort(gaps, kind="stable"), np.cumsum(self._gaps[1])[:-1])
        ends = [(np.r_[earlier[each], later[each]], np.r_[later[each], earlier[each]]) for each in groups]
        diagonals = [sparse.coo_array((np.ones(len(one)), (one, one)), shape) for one, _ in ends]
        between = [sparse.coo_array((np.ones(len(one)), (one, other)), shape) for one, other in ends]
        return [sparse.eye_array(shape[0]), *diagonals, *between]

    def weights(self, own: Array) -> Weights:
        (gaps, counts), log_variance = self._gaps, np.clip(own[:, :1], -_LARGEST_LOG_VARIANCE, _LARGEST_LOG_VARIANCE)
        rho, precision = np.tanh(np.clip(own[:, 1:], -_MAX_ATANH, _MAX_ATANH)), np.exp(-log_variance)
        r, change = rho**gaps, gaps * rho ** (gaps - 1) * (1 - rho**2) * (np.abs(own[:, 1:]) < _MAX_ATANH)
        rest, count = 1 - r**2, np.full(precision.shape, len(self.positions))
        kappa = precision * np.hstack([np.ones(rho.shape), r**2 / rest, -r / rest])
        rate = precision * change / rest**2
        in_rho = [0 * rho, 2 * r * rate, -(1 + r**2) * rate, (2 * r * change / rest) @ counts[:, None]]
        values = np.hstack([kappa, -count * log_variance - np.log(rest) @ counts[:, None]])
        return Weights(values, np.stack([-np.hstack([kappa, count]), np.hstack(in_rho)], axis=2))


@dataclass(frozen=True, eq=False)
class BYM2(TermPrior):
    """An area's effect is b = σ (√(1 − φ) v + √φ u), for independent v and a scaled intrinsic u (Riebler et al., 2016).

    The coefficients are b, and then u with its partial sums. b given u is N(σ√φ u, σ² (1 − φ)), which keeps Q sparse.
    """

    areas: int
    spatial: Matrix  # the precision of u
    log_determinant: float  # of that
    spatial_order: Array

    @property
    def order(self) -> Array | None:
        return self.positions[np.r_[: self.areas, self.areas + self.spatial_order]]

    def matrices(self) -> list[Matrix]:
        b, shape, ones = np.arange(self.areas), (len(self.positions),) * 2, np.ones(self.areas)
        u, spatial = b + self.areas, sparse.block_diag([sparse.coo_array((self.areas,) * 2), self.spatial], "coo")
        of_b, between, of_u = (sparse.coo_array((ones, places), shape) for places in ((b, b), (b, u), (u, u)))
        return [of_b, between + between.T, of_u, spatial]

    def weights(self, own: Array) -> Weights:
        log_variance = np.clip(own[:, 0], -_LARGEST_LOG_VARIANCE, _LARGEST_LOG_VARIANCE)
        odds, free = np.exp(logit := np.clip(own[:, 1], -_MAX_LOGIT, _MAX_LOGIT)), np.abs(own[:, 1]) < _MAX_LOGIT
        share, first, zero = special.expit(logit), np.exp(-log_variance) * (1 + odds), np.zeros(len(own))
        between = -np.sqrt(first * odds)
        values = [first, between, odds, zero + 1, self.areas * np.log(first) + self.log_determinant]
        in_variance = [-first, -between / 2, zero, zero, zero - self.areas]
        in_share = free * np.array([first * share, between * (1 + share) / 2, odds, zero, self.areas * share])
        return Weights(np.transpose(values), np.transpose([in_variance, in_share]))


@dataclass(frozen=True, eq=False)
class TensorProduct(TermPrior):
    """A smooth surface. Q is diagonal, and adds each direction's roughness over that direction's variance."""

    roughness: Array  # (directions, columns)

    def matrices(self) -> list[Matrix]:
        return [sparse.diags_array(each) for each in self.roughness]

    def weights(self, own: Array) -> Weights:
        kappa = np.exp(-np.clip(own, -_LARGEST_LOG_VARIANCE, _LARGEST_LOG_VARIANCE))
        diagonal = kappa @ self.roughness
        slopes = np.hstack([np.eye(own.shape[1]) + 0 * kappa[:, None], ((1 / diagonal) @ self.roughness.T)[:, None]])
        return Weights(np.column_stack([kappa, np.log(diagonal).sum(axis=1)]), -slopes * kappa[:, None])


def term_prior(structure: Structure, term: Varying, positions: Array, parameters: slice) -> TermPrior:
    """Return the prior of a term whose coefficients, with any auxiliary ones, have these positions."""
    if term.roughness:
        return TensorProduct(positions, parameters, np.array(term.roughness))
    relation, by_level = (
        None if term.basis else structure.factors[term.variances.group].relation,
        positions.reshape(-1, term.size),
    )
    match relation:
        case KnownPrecision():
            return Related(by_level, parameters, relation.precision, relation.log_determinant)
        case Series() if term.kind == "ar1":
            return Autoregressive(positions, parameters, relation)
        case Series():
            walk = walk_precision(relation)
            return Related(by_level, parameters, walk, SparseInverse(walk).log_determinant)
        case Graph():
            spatial, order = map_precision(relation)
            log_determinant = SparseInverse(spatial, Tiling(analyse(spatial, advised=order))).log_determinant
            return BYM2(positions, parameters, len(relation.components), spatial, log_determinant, order)
    return Exchangeable(by_level, parameters)
