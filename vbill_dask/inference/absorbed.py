"""Eliminating absorbed effects from Newton's system, by conjugate gradients. A = D'WD is never formed.

For columns B of the information between the effects and the parameters, AU = B gives the slopes −U of the effects, and
the parameters' own information loses B'U. With the residuals R, B'U + U'R has an error of second order in that of U.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..core.units import TINY, Array

_MAX_STEPS = 5000  # a panel takes about five, workers and firms fifty, and a long chain of levels as many as it has
_BATCH_CELLS = 6_000_000  # levels times columns that are solved together, since a solve holds five copies
_ROUNDING = 1e-15  # of a column's whole information


class Eliminated(NamedTuple):
    solutions: Array  # U
    taken: Array  # B'A⁻¹B
    solved: bool


def _least_eigenvalue(lengths: list[float], ratios: list[float]) -> float:
    """Estimate the preconditioned matrix's least eigenvalue, from Lanczos' tridiagonal matrix of the steps so far."""
    if not lengths:
        return 0.0
    a, b = np.array(lengths), np.array(ratios[:-1])
    diagonal = 1 / a + np.r_[0.0, b / a[:-1]]
    return float(linalg.eigvalsh_tridiagonal(diagonal, np.sqrt(b) / a[:-1], "i", (0, 0))[0]) if len(b) else diagonal[0]


def _solve(
    product: Callable[[Array], Array], diagonal: Array, right: Array, solution: Array, allowed: Callable[[Array], Array]
) -> tuple[Array, bool]:
    """Improve the solution in place, and return its residuals. `allowed` gives each column's r'A⁻¹r from its b'A⁻¹b."""
    residual = right - product(solution) if solution.any() else right.copy()
    gained, inverse = np.einsum("lk,lk->k", solution, right + residual), 1 / np.maximum(diagonal, TINY)[:, None]
    direction = residual * inverse
    size, steps = np.einsum("lk,lk->k", residual, direction), [([], []) for _ in gained]  # type: ignore[var-annotated]
    active = size > 0
    for _ in range(_MAX_STEPS):
        limits = allowed(gained)
        for k in np.flatnonzero(active & (size < limits)):  # slow directions hide from r'Mr, by the least eigenvalue
            active[k] = size[k] > limits[k] * max(_least_eigenvalue(*steps[k]), 1e-6)
        if not active.any():
            break
        own = slice(None) if active.all() else np.flatnonzero(active)
        change = product(moving := direction[:, own])
        length = size[own] / np.maximum(np.einsum("lk,lk->k", moving, change), TINY)
        change *= length
        residual[:, own] -= change
        solution[:, own] += np.multiply(moving, length, out=change)
        gained[own] += length * size[own]
        np.multiply(residual[:, own], inverse, out=change)
        ratio = np.einsum("lk,lk->k", residual[:, own], change) / size[own]
        moving *= ratio
        moving += change
        direction[:, own], size[own] = moving, size[own] * ratio
        for k, *both in zip(np.flatnonzero(active), length, ratio, strict=True):
            for listed, value in zip(steps[k], both, strict=True):
                listed.append(value)
        active &= size > 0
    return residual, not active.any()


def eliminate(
    product: Callable[[Array], Array],
    diagonal: Array,
    right: Array,
    start: Array,
    whole: Array,
    relative: Array,
    absolute: Array,
) -> Eliminated:
    """Solve from `start`, which is overwritten. Each column has the information `whole` if the effects are known.

    Its squared error may be the share `relative` of the information that the effects leave it, plus `absolute`.
    """
    count, solved = right.shape[1], True
    taken, size = np.zeros((count, count)), max(_BATCH_CELLS // len(right), 1)
    for batch in (slice(first, first + size) for first in range(0, count, size)):

        def allowed(gained: Array, own: slice = batch) -> Array:
            return (
                relative[own] * np.abs(whole[own] - gained) + absolute[own] + _ROUNDING * np.maximum(whole[own], gained)
            )

        solution = np.ascontiguousarray(start[:, batch])
        residual, reached = _solve(product, diagonal, right[:, batch], solution, allowed)
        start[:, batch], solved = solution, solved and reached
        taken[: batch.stop, batch] = right[:, : batch.stop].T @ solution + start[:, : batch.stop].T @ residual
    return Eliminated(start, np.triu(taken) + np.triu(taken, 1).T, solved)
