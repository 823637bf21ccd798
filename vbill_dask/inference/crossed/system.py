"""The Newton system in the coefficients and all the effects, solved by conjugate gradients. It is never formed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ...core.expansion import positive_factor
from ...core.units import TINY, Array
from ...likelihood.crossed.model import CrossedModel, times

_MOST_STEPS = 200  # well-connected factors take about ten


@dataclass(frozen=True)
class System:
    """Vectors are (coefficients and effects, count)."""

    model: CrossedModel
    rows: Callable[[Array], Array]  # multiplies by the rows' part, in one pass
    gram: Array  # [X Z]' W [X Z]
    prior: Array  # the coefficients' prior precision
    precisions: list[Array]  # each factor's prior precision
    covariances: list[Array]  # each level's, which nearly inverts its own block

    def product(self, vectors: Array) -> Array:
        first, total = self.model.coefficients, self.rows(vectors).copy()
        total[:first] += self.prior @ vectors[:first]
        for factor, precision in zip(self.model.factors, self.precisions, strict=True):
            factor.own(total[first:])[:] += times(precision, factor.own(vectors[first:]))
        return total

    def _preconditioner(self, held: bool) -> Callable[[Array], Array]:
        """Solve for each level alone, and add the exact solution among the coefficients and shifts of whole factors.

        A shift of all a factor's effects can be undone by the intercept or by another factor, so that only the prior
        resists it. Level by level, it would take very many steps.
        """
        first, factors = self.model.coefficients, self.model.factors
        coarse = self.gram.copy()
        coarse[:first, :first] += self.prior
        for factor, precision in zip(factors, self.precisions, strict=True):
            coarse[np.ix_(first + factor.columns, first + factor.columns)] += factor.levels * precision
        free = slice(first if held else 0, None)
        root = positive_factor(coarse[free, free])

        def apply(residuals: Array) -> Array:
            sums, shifts = np.zeros((2, len(coarse), residuals.shape[1]))
            sums[:first] = residuals[:first]
            for factor in factors:
                sums[first + factor.columns] = factor.own(residuals[first:]).sum(axis=0)
            shifts[free] = linalg.cho_solve((root, True), sums[free], check_finite=False)
            steps = np.empty(residuals.shape)
            steps[:first] = shifts[:first]
            for factor, covariances in zip(factors, self.covariances, strict=True):
                local = times(covariances, factor.own(residuals[first:]))
                factor.own(steps[first:])[:] = local + shifts[first + factor.columns]
            return steps

        return apply

    def solve(self, right: Array, allowed: Callable[[Array], Array | float], held: bool = False) -> tuple[Array, bool]:
        """Return the solutions x of Ax = b, and whether they were reached. If `held`, the coefficients stay at 0.

        The steps end when each squared error, in the norm of A, seems to be within what is `allowed` given b'x so far.
        """
        precondition, residual = self._preconditioner(held), right.copy()
        solution, gained = np.zeros(right.shape), np.zeros(right.shape[1])
        direction = precondition(residual)
        size = np.einsum("ij,ij->j", residual, direction)
        for _ in range(_MOST_STEPS):
            if not (active := size > allowed(gained)).any():
                return solution, bool(np.isfinite(size).all())
            change = np.zeros(right.shape)
            change[:, active] = self.product(np.ascontiguousarray(direction[:, active]))
            length = active * size / np.maximum(np.einsum("ij,ij->j", direction, change), TINY)
            solution += length * direction
            residual -= length * change
            gained += length * size
            step, before = precondition(residual), size
            size = np.einsum("ij,ij->j", residual, step)
            direction = step + active * size / np.maximum(before, TINY) * direction
        return solution, False
