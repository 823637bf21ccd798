"""Priors on an ordinal model's reported parameters, as densities of anchored ones: see `core.anchoring`."""

import numpy as np
from scipy import sparse

from ..core.anchoring import Anchoring
from ..core.expansion import Estimate
from ..core.layout import FIRST_CUT, Layout
from ..core.units import Array, Matrix
from .independent import LogPrior, Normal, Prior

_STAND_IN = Normal(0, 100)  # for the anchor. The `Coupling` divides it out again, so it need only be wide.


def separable(priors: dict[str, Prior], cut: int) -> dict[str, Prior]:
    """Return the independent priors whose product with the `Coupling` is the whole prior."""
    return priors | {list(priors)[cut]: _STAND_IN}


class Coupling:
    """The log prior of cut[1], which depends on the anchor and the gaps below it, less the anchor's stand-in."""

    def __init__(self, prior: Prior, anchoring: Anchoring) -> None:
        self.anchoring, identity = anchoring, sparse.eye_array(1, format="csr")
        self._first, self._stand_in = (LogPrior({FIRST_CUT: each}, identity) for each in (prior, _STAND_IN))

    def _parts(self, draws: Array) -> tuple[Array, Estimate, Estimate]:
        widths, anchor = self.anchoring.widths(draws), draws[:, [self.anchoring.cut]]
        return widths, self._first(anchor - widths.sum(axis=1, keepdims=True)), self._stand_in(anchor)

    def __call__(self, draws: Array) -> Estimate:
        """Return the coupling's values and gradients at the draws."""
        (widths, first, stand_in), gradients = self._parts(draws), np.zeros(draws.shape)
        gradients[:, [self.anchoring.cut]] = first.gradients - stand_in.gradients
        gradients[:, self.anchoring.gaps] = -widths * first.gradients
        return Estimate(first.values - stand_in.values, gradients)

    def hessian(self, draws: Array) -> Matrix:
        """Return the coupling's Hessian, averaged over the draws, as a sparse matrix."""
        widths, first, stand_in = self._parts(draws)
        assert first.hessian is not None and stand_in.hessian is not None
        slopes, own = np.column_stack([np.ones(len(draws)), -widths]), np.r_[self.anchoring.cut, self.anchoring.gaps]
        block = first.hessian.item() * slopes.T @ slopes / len(draws)
        block -= np.diag(np.r_[stand_in.hessian.item(), np.mean(widths * first.gradients, axis=0)])
        return sparse.csr_array((block.ravel(), (own.repeat(len(own)), np.tile(own, len(own)))), (draws.shape[1],) * 2)

    def whole(self, draws: Array) -> Estimate:
        """Return all three, with a dense Hessian."""
        own = self(draws)
        return Estimate(own.values, own.gradients, self.hessian(draws).toarray())


class AnchoredLogPrior(LogPrior):
    """The log prior of anchored parameters.

    The cut point is the last fixed column, so the triangular basis leaves it and the gaps as they are.
    """

    def __init__(self, priors: dict[str, Prior], basis: Matrix, layout: Layout, anchoring: Anchoring) -> None:
        super().__init__(separable(priors, anchoring.cut), basis, layout)
        self.priors, self._coupling = priors, Coupling(list(priors.values())[anchoring.cut], anchoring)

    @property
    def gaussian(self) -> bool:
        return False

    def __call__(self, draws: Array, hessian: bool = True) -> Estimate:
        return super().__call__(draws, hessian) + (self._coupling.whole(draws) if hessian else self._coupling(draws))
