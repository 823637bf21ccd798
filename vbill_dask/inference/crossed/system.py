"""The Newton system Ax = b in the coefficients and all the effects, solved by conjugate gradients. A is never formed.

A is the posterior precision, so an error e with e'Ae = r'A⁻¹r = δ² moves nothing by more than δ posterior sds. The
usual estimate of δ² is r'Mr, for the preconditioner M. It is blind to any direction in which effects trade off, against
a coefficient or each other, and only their prior Q resists. With large counts it is then too small by a factor of
thousands. But A is at least Q, so adding r'Q⁻¹r covers those directions, whichever they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...core.expansion import covariance_root, positive_factor
from ...core.units import TINY, Array
from ...likelihood.crossed.model import CrossedModel, times

_BATCH = 16  # right-hand sides that share a pass
_BATCH_CELLS = 2_000_000  # or as many as have this many entries in all, since a solve holds a dozen copies
_MAX_STEPS = 500  # well-connected factors take about ten, and counts that differ a thousandfold about two hundred
_SCHUR_ERROR = 1e-6  # of a column's information. Nearly collinear columns need it far smaller than their sds do.
_ROUNDING = 1e-13  # of the information that it would have with the effects known


def batches(model: CrossedModel, count: int) -> list[slice]:
    """Split so many vectors of effects into those that are worked on together."""
    size = int(np.clip(_BATCH_CELLS // model.effects, 1, _BATCH))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


class SystemSolution(NamedTuple):
    x: Array
    error: float  # δ, for the worst right-hand side
    reached: bool  # whether every error is within what was allowed
    steps: int


class Elimination(NamedTuple):
    """The coefficients with the effects eliminated. Along T = [I; −R], the effects follow the coefficients."""

    information: Array  # T'AT, less the coefficients' prior
    root: Array  # a square root of (T'AT)⁻¹
    slopes: Array  # R: (effects, coefficients)
    solved: bool


@dataclass(frozen=True)
class System:
    """The Newton system at one state. Vectors are (coefficients and effects, count)."""

    model: CrossedModel
    rows: Callable[[Array], Array]  # multiplies by the rows' part, in one pass
    gram: Array  # [X Z]' W [X Z]
    prior: Array  # the coefficients' prior precision
    precisions: list[Array]  # each factor's prior precision
    covariances: list[Array]  # each level's, which nearly inverts its own block
    earlier: Elimination | None = None  # of a similar system

    def product(self, vectors: Array) -> Array:
        first, total = self.model.coefficients, np.require(self.rows(vectors), requirements=("C", "W"))
        total[:first] += self.prior @ vectors[:first]
        for factor, precision in zip(self.model.factors, self.precisions, strict=True):
            factor.own(total[first:])[:] += times(precision, factor.own(vectors[first:]))
        return total

    def _preconditioner(self, held: bool) -> Callable[[Array], Array]:
        """Solve for each level alone, and add the exact solutions in two small spaces that would take many steps.

        One has the coefficients and the shifts of whole factors, which the intercept or another factor can undo. The
        other is T, in which a column that is constant within levels is undone by their effects.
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
            if not held and (earlier := self.earlier) is not None:
                pull = residuals[:first] - earlier.slopes.T @ residuals[first:].astype(np.float32)
                move = earlier.root @ (earlier.root.T @ pull)
                steps[:first] += move
                steps[first:] -= earlier.slopes @ move.astype(np.float32)
            return steps

        return apply

    def _under_prior(self, residuals: Array) -> Array:
        """Return r'Q⁻¹r, for the effects' part of each residual."""
        total = np.zeros(residuals.shape[1])
        for factor, precision in zip(self.model.factors, self.precisions, strict=True):
            own = factor.own(residuals[self.model.coefficients :])
            total += np.einsum("lak,lak->k", own, times(np.linalg.inv(precision), own))
        return total

    def solve(
        self,
        right: Array,
        allowed: Array | float,
        share: float = 0.0,
        held: bool = False,
        rounding: Array | float = 0.0,
    ) -> SystemSolution:
        """Step until each δ² is within what is `allowed`, plus a `share` of b'x. If `held`, the coefficients stay 0."""
        precondition, residual = self._preconditioner(held), right.copy()
        solution, gained = np.zeros(right.shape), np.zeros(right.shape[1])
        direction = precondition(residual)
        size, active = np.einsum("ij,ij->j", residual, direction), np.ones(right.shape[1], bool)
        for steps in range(_MAX_STEPS + 1):
            errors = size + self._under_prior(residual)
            active &= errors > np.maximum(allowed + share * gained, rounding)
            if steps == _MAX_STEPS or not active.any():
                break
            if active.all():
                change = self.product(direction)
            else:
                change = np.zeros(right.shape)
                change[:, active] = self.product(np.ascontiguousarray(direction[:, active]))
            length = active * size / np.maximum(np.einsum("ij,ij->j", direction, change), TINY)
            solution += length * direction
            residual -= length * change
            gained += length * size
            step, before = precondition(residual), size
            size = np.einsum("ij,ij->j", residual, step)
            direction *= active * size / np.maximum(before, TINY)
            direction += step
            del change, step  # before the next pass makes its sums
        error = float(np.sqrt(errors.max(initial=0)))
        return SystemSolution(solution, error, bool(np.isfinite(error) and not active.any()), steps)

    def eliminated(self) -> Elimination:
        """Return the Schur complement as T'AT, whose error is of second order in that of R."""
        first = self.model.coefficients
        slopes, solved = np.zeros((self.model.effects, first), np.float32), True
        information = np.zeros((first, first))
        for batch in batches(self.model, first):
            own = np.r_[batch]
            vectors = np.zeros((first + len(slopes), len(own)))
            vectors[own, np.arange(len(own))] = 1
            if self.earlier is not None:
                vectors[first:] = -self.earlier.slopes[:, own]
            right = self.product(vectors)
            before, rounding = np.einsum("ij,ij->j", vectors, right), _ROUNDING * self.gram[own, own]
            # What is left of a column's information is `before` less b'x.
            solution = self.solve(right, _SCHUR_ERROR * before + rounding, -_SCHUR_ERROR, True, rounding)
            slopes[:, own], solved = solution.x[first:] - vectors[first:], solved and solution.reached
            vectors[first:] = -slopes[:, own]
            product = self.product(vectors)
            for some in batches(self.model, batch.stop):
                information[some, own] = product[some] - self.prior[some, own] - slopes[:, some].T @ product[first:]
        information = np.triu(information) + np.triu(information, 1).T
        return Elimination(
            information, covariance_root(information + self.prior) if first else information, slopes, solved
        )
