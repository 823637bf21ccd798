"""The prior of coefficients that include group effects and smooths, at given values of their variances."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from ..core.expansion import Estimate, Expansion, cholesky, positive_factor
from ..core.layout import Layout
from ..core.newton import Mode, maximize
from ..core.units import Array
from .collapsed import Collapsed, Effects
from .independent import LogPrior, Prior

_STEP = 0.02  # of a log variance, for central differences: their error is then 1e-4 of the curvature
_WITHIN = 0.05  # posterior sd, to which the variances' mode is found
_WIDEST = 8.0  # above a log variance's mode; even with two levels, the posterior has little beyond
_UNMOVED = 1.0  # sd. The variances only centre the pass, so they are not changed by less.


@dataclass(frozen=True, eq=False)
class HierarchicalPrior:
    """log p(x | ψ). The coefficients x are the `visible` parameters, with their own priors, and the effects."""

    priors: dict[str, Prior]  # of every reported parameter
    visible: Array  # the positions in x of those that are not in ψ
    log_visible: LogPrior
    terms: Sequence[Effects]
    hyperlayout: Layout  # of ψ
    log_hyperprior: LogPrior
    psi: Array
    past: Expansion | None = None  # of earlier rows' log-likelihood plus `log_visible`, whose place it then takes

    @cached_property
    def _size(self) -> int:
        return len(self.visible) + sum(term.positions.size for term in self.terms)

    def without_effects(self, draws: Array, hessian: bool = False) -> Estimate:
        """Return the log prior of the visible parameters, as a function of x."""
        if self.past is not None:
            found = self.past.at(draws)
            return replace(found, hessian=self.past.hessian.copy() if hessian else None)
        own = (self.log_visible if hessian else self.log_visible.gradients)(draws[:, self.visible])
        gradients, second = np.zeros(draws.shape), np.zeros((self._size,) * 2) if hessian else None
        gradients[:, self.visible] = own.gradients
        if second is not None:
            second[np.ix_(self.visible, self.visible)] = own.hessian
        return Estimate(own.values, gradients, second)

    def __call__(self, draws: Array) -> Estimate:
        found = self.without_effects(draws, hessian=True)
        values, gradients, hessian = found.values.copy(), found.gradients, found.hessian
        assert hessian is not None
        for term in self.terms:
            ((precision,), (log_determinant,)), own = term.precision(self.psi[None]), term.positions
            gradients[:, own] -= (pulls := draws[:, own] @ precision)
            values -= np.sum(draws[:, own] * pulls, axis=(1, 2)) / 2
            values += (len(own) * log_determinant - own.size * np.log(2 * np.pi)) / 2
            hessian[own[:, :, None], own[:, None]] -= precision
        return Estimate(values, gradients, hessian)

    def collapsed(self, polynomial: Expansion) -> Collapsed:
        """Return the closed forms for this Taylor polynomial of the log-likelihood."""
        visible = self.without_effects(polynomial.point[None], hessian=True).about(polynomial.point)
        return self.concave(polynomial + visible)

    def concave(self, quadratic: Expansion) -> Collapsed:
        """Return the closed forms for a quadratic that includes the visible parameters' prior.

        Where it curves upwards, x has no Gaussian once the variances are large. Such directions are turned over.
        """
        wide = self.psi.copy()
        wide[self.hyperlayout.log_variances] += _WIDEST
        effects = replace(self, psi=wide, past=None)(quadratic.point[None]).about(quadratic.point).hessian
        effects[np.ix_(self.visible, self.visible)] = 0
        if quadratic.finite and cholesky(precision := -quadratic.hessian - effects) is None:
            factor = positive_factor(precision)
            quadratic = replace(quadratic, hessian=-factor @ factor.T - effects)
        return Collapsed(quadratic, self.terms, self.log_hyperprior.gradients)

    def variance_mode(self, collapsed: Collapsed) -> Mode:
        """Return the mode of ψ with x integrated out. The joint mode would lie at a variance of 0."""
        size = len(self.psi)
        moves = _STEP * np.eye(size)
        corners = np.array([a * moves[:, None] + b * moves for a, b in product((1, -1), repeat=2)])
        steps, back = np.unique(corners.reshape(-1, size) + 0.0, axis=0, return_inverse=True)

        def objective(psi: Array) -> Expansion:
            up_up, up_down, down_up, down_down = collapsed.log_density(psi + steps)[back].reshape(4, size, size)
            hessian = (up_up - up_down - down_up + down_down) / (2 * _STEP) ** 2
            return Expansion(psi, up_down[0, 0], (up_up - down_down).diagonal() / (4 * _STEP), hessian)

        return maximize(objective, self.psi, self.hyperlayout.longest_step, _WITHIN)

    def adapted(self, polynomial: Expansion) -> "HierarchicalPrior":
        """Return the prior at the variances that this log-likelihood favours, or itself if it is near enough."""
        mode = self.variance_mode(self.collapsed(polynomial))
        move = mode.point - self.psi
        if not mode.expansion.finite or (mode.found and -move @ mode.expansion.hessian @ move < _UNMOVED**2):
            return self
        return replace(self, psi=mode.point)
