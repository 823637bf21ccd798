"""The posterior of one grouping factor's effects, in the form that every method of fitting gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .matrices import widened
from .units import Array, Matrix

# A fit leaves out a factor that has more effects, or more slopes, than these. Either takes about a gigabyte.
MAX_EFFECTS, MAX_SLOPES = 5_000_000, 250_000_000
_SINGULAR = 1e-6  # of a variance: a smaller pivot is the rounding error of float32
_BLOCK_CELLS = 2_000_000  # of the dense products that are held at once


@dataclass(frozen=True, eq=False)
class GroupEffects:
    """Level l has the q effects u_l = m_l + A_l (c − E[c]) + R_l ε_l, where c is the vector that all levels share.

    The *noise* R_l ε_l is what c leaves unexplained. The ε_l are standard normal and independent, but for `balance`
    and `precision`.
    """

    keys: Array  # sorted
    means: Array  # m: (levels, q)
    noise: Array  # RR': (levels, q, q)
    slopes: Matrix  # A: (levels × q, the leading entries of c), dense or sparse
    skew: Array | None = None  # the skewness vector of Móri, Rohatgi and Székely, R E[ε |ε|²]: (levels, q)
    balance: Array | None = None  # (levels, q, r), orthonormal columns. These r sums of the ε are 0, since c has them.
    labeller: Callable[[Array], list[Any]] | None = (
        None  # from keys to ids as the user has them; None if they are equal
    )

    # Where the prior ties the levels together, the noises are correlated as the first entries of N(0, precision⁻¹).
    precision: Matrix | None = None

    def __len__(self) -> int:
        return len(self.keys)

    def __sizeof__(self) -> int:
        return self.keys.nbytes + self.means.nbytes + self.noise.nbytes + self.slopes.dtype.itemsize * self.slopes.size

    @property
    def size(self) -> int:
        """The number q of effects that each level has."""
        return self.means.shape[1]

    @cached_property
    def labels(self) -> list[Any]:
        """The levels' ids, as the user has them."""
        return self.keys.tolist() if self.labeller is None else self.labeller(self.keys)

    @cached_property
    def noisy(self) -> bool:
        return bool(self.noise.any())

    @property
    def correlated(self) -> bool:
        """Whether the levels' noises must be drawn together."""
        return self.precision is not None

    @cached_property
    def roots(self) -> Array:
        """The R_l."""
        return lower_roots(self.noise)

    def take(self, levels: Array) -> "GroupEffects":
        """Return the levels at these positions."""
        rows = (levels[:, None] * self.size + np.arange(self.size)).ravel()
        skew, balance = (None if each is None else each[levels] for each in (self.skew, self.balance))
        own = self.keys[levels], self.means[levels], self.noise[levels], self.slopes[rows]
        return GroupEffects(*own, skew, balance, self.labeller)

    def compact(self, exact_slopes: bool = False) -> "GroupEffects":
        """Return a copy in float32, apart from the means. Nearly collinear columns need `exact_slopes`."""
        noise, skew, balance = (
            None if each is None else each.astype(np.float32) for each in (self.noise, self.skew, self.balance)
        )
        slopes = self.slopes if exact_slopes else self.slopes.astype(np.float32)
        return replace(self, noise=noise, slopes=slopes, skew=skew, balance=balance)  # type: ignore[arg-type]

    @staticmethod
    def joined(parts: Sequence["GroupEffects"]) -> "GroupEffects":
        """Return the levels of all the parts, in the order of their keys."""
        width = max(part.slopes.shape[1] for part in parts)
        slopes = [widened(part.slopes, width) for part in parts]

        def stacked(name: str) -> Any:
            arrays = [getattr(part, name) for part in parts]
            if (like := next((each for each in arrays if each is not None), None)) is None:
                return None
            zeros = (np.zeros((len(part), *like.shape[1:]), like.dtype) for part in parts)
            return np.concatenate([zero if each is None else each for each, zero in zip(arrays, zeros, strict=True)])

        stack = sparse.vstack(list(map(sparse.csr_array, slopes)), "csr") if any(map(sparse.issparse, slopes)) else None
        arrays = {name: stacked(name) for name in ("keys", "means", "noise", "skew", "balance")}
        whole = GroupEffects(slopes=np.concatenate(slopes) if stack is None else stack, **arrays)
        return whole if (whole.keys[1:] > whole.keys[:-1]).all() else whole.take(np.argsort(whole.keys, kind="stable"))

    def explained(self, root: Array) -> Array:
        """Return each level's covariance A Σ A', as (levels, q, q), where c has the covariance Σ = root @ root.T."""
        size, width = self.size, self.slopes.shape[1]
        step, parts = size * max(_BLOCK_CELLS // (size * max(root.shape[1], 1)), 1), [np.zeros((0, size, size))]
        for first in range(0, self.slopes.shape[0], step):
            loadings = self.slopes[first : first + step] @ root[:width]
            loadings = loadings.reshape(len(loadings) // size, size, root.shape[1])
            parts.append(np.einsum("lik,ljk->lij", loadings, loadings))
        return np.concatenate(parts)

    def covariances(self, root: Array) -> Array:
        """Return each level's whole covariance, likewise."""
        total = self.explained(root) + self.noise
        if self.balance is not None:
            removed = self.roots @ self.balance
            total -= removed @ removed.swapaxes(1, 2)
        return total


def lower_roots(covariances: Array) -> Array:
    """Return the Cholesky factors of a stack of small matrices, with a column of zeros where one is singular."""
    roots = np.zeros(covariances.shape)
    for j in range(covariances.shape[1]):
        column = covariances[:, j:, j] - np.einsum("lik,lk->li", roots[:, j:, :j], roots[:, j, :j])
        regular = column[:, :1] > _SINGULAR * covariances[:, j, j, None]
        roots[:, j:, j] = regular * column / np.sqrt(np.where(regular, column[:, :1], 1.0))
    return roots


def without_negative_variances(covariances: Array) -> Array:
    """Return the nearest positive semidefinite matrices."""
    if covariances.shape[1] == 1:
        return np.maximum(covariances, 0)
    values, vectors = np.linalg.eigh(np.nan_to_num(covariances))
    return (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2) + 0 * covariances


def few_enough(effects: float, slopes: float) -> bool:
    """Return whether a fit holds a factor that has so many effects and slopes."""
    return effects <= MAX_EFFECTS and slopes <= MAX_SLOPES
