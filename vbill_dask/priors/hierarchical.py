"""The prior of a likelihood's parameters when they include group effects or smooths."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..core.anchoring import Anchoring
from ..core.expansion import Estimate, Expansion
from ..core.layout import Coefficients, Layout
from ..core.units import Array, Matrix
from ..likelihood.working import WorkingLikelihood
from .anchored import AnchoredLogPrior, Coupling, separable
from .conditional import LatentPrior, WorkingPosterior
from .independent import LogPrior, Normal, Prior
from .terms import TermPrior

_UNMOVED = 1.0  # sd. The variances only centre the pass, so they are not changed by less.


@dataclass(frozen=True, eq=False)
class HierarchicalPrior:
    """Called on draws of the likelihood's parameters, it gives their log prior at one value `psi` of the variances."""

    priors: dict[str, Prior]  # of every reported parameter
    reported: Layout
    layout: Layout  # of the likelihood's parameters
    names: dict[int, str]  # of those that are in no term, by position
    basis: Matrix  # from working coordinates to those
    terms: Sequence[TermPrior]
    hyperlayout: Layout  # of ψ. Any entry that is not reported is standard normal.
    psi: Array
    past: Expansion | None = None  # of earlier rows' log-likelihood plus `log_plain`, whose place it then takes
    anchoring: Anchoring | None = None  # in the likelihood's parameters

    @staticmethod
    def without_terms(prior: LogPrior, layout: Layout) -> "HierarchicalPrior":
        """Return the same prior, for a likelihood that has integrated all its effects out."""
        names = dict(enumerate(layout.names))
        return HierarchicalPrior(prior.priors, layout, layout, names, prior.basis, (), Layout(()), np.zeros(0))

    @cached_property
    def plain(self) -> Array:
        """The positions of the likelihood's parameters that are in no term."""
        return np.array(list(self.names), int)

    def _density(self, positions: Array, further: Sequence[str] = ()) -> LogPrior:
        names = [*(self.names[j] for j in positions.tolist()), *further]
        basis = sparse.block_diag([self.basis[positions][:, positions], sparse.eye_array(len(further))], "csr")
        priors, own = {name: self.priors.get(name, Normal()) for name in names}, self.anchoring
        if own is None or own.cut not in positions:
            return LogPrior(priors, sparse.csr_array(basis), self.reported)
        if own.gaps[0] not in positions:
            return LogPrior(separable(priors, own.cut), sparse.csr_array(basis), self.reported)
        own = Anchoring(own.cut, np.searchsorted(positions, own.gaps))
        return AnchoredLogPrior(priors, sparse.csr_array(basis), self.reported, own)

    @cached_property
    def coupling(self) -> Coupling | None:
        """The part of `log_plain` that ties x to θ. `split` leaves it out, so it must be added to the likelihood."""
        return self.anchoring and Coupling(self.priors[self.names[self.anchoring.cut]], self.anchoring)

    @cached_property
    def _log_plain(self) -> LogPrior:
        return self._density(self.plain)

    def log_plain(self, draws: Array) -> Estimate:
        """Return the log prior of the `plain` parameters, as a function of them all."""
        own = self._log_plain(draws[:, self.plain])
        gradients, hessian = np.zeros(draws.shape), np.zeros((draws.shape[1],) * 2)
        gradients[:, self.plain], hessian[np.ix_(self.plain, self.plain)] = own.gradients, own.hessian
        return Estimate(own.values, gradients, hessian)

    def earlier_rows(self, point: Array) -> Expansion:
        """Return the log-likelihood of the rows that `past` stands for."""
        if self.past is None:
            return Expansion.zero(point)
        return self.past.about(point) - self.log_plain(point[None]).about(point)

    def __call__(self, draws: Array) -> Estimate:
        plain = self.log_plain(draws) if self.past is None else self.past.at(draws)
        values, gradients, hessian = plain.values.copy(), plain.gradients, np.array(plain.hessian)
        for term in self.terms:
            (precision, log_determinant), own = term.precision(self.psi), term.positions.ravel()
            precision = sparse.coo_array(precision)
            gradients[:, own] -= (pulls := (precision @ draws[:, own].T).T)
            values += (log_determinant - len(own) * np.log(2 * np.pi) - np.sum(draws[:, own] * pulls, axis=1)) / 2
            hessian[own[precision.row], own[precision.col]] -= precision.data
        return Estimate(values, gradients, hessian)

    def split(self, scales: bool = True) -> LatentPrior:
        """Return the prior of (x, θ). With `scales`, θ has every parameter that is not a coefficient."""
        in_x = self.layout.mask(Coefficients) | (not scales)
        latent, others = np.flatnonzero(in_x), np.flatnonzero(~in_x)
        fixed = self.plain[in_x[self.plain]]
        return LatentPrior(
            latent=latent,
            scales=others,
            fixed=np.searchsorted(latent, fixed),
            log_fixed=self._density(fixed),
            terms=self.terms,
            log_hyper=self._density(others, self.hyperlayout.names),
            longest_step=np.r_[self.layout.longest_step[others], self.hyperlayout.longest_step],
            log_variances=len(others) + self.hyperlayout.log_variances,
            predictors=np.searchsorted([span.stop for span in self.layout.spans], latent, "right"),
        )

    def adapted(self, polynomial: Expansion) -> "HierarchicalPrior":
        """Return the prior at the variances that this log-likelihood favours, or itself if it is near enough."""
        own, prior, zeros = polynomial + self.earlier_rows(polynomial.point), self.split(False), 0 * self.psi
        cross, information = np.zeros((len(own.point), len(zeros))), sparse.csr_array(-own.hessian)
        likelihood = WorkingLikelihood(
            own.point, self.psi, own.value, zeros, np.diag(zeros), zeros, 0.0, own.gradient, cross, information
        )
        posterior = WorkingPosterior(prior, likelihood, prior.tiling(information))
        mode = posterior.concave(prior.widened(self.psi)).mode(self.psi)
        move = mode.point - self.psi
        if not mode.expansion.finite or (mode.found and -move @ mode.expansion.hessian @ move < _UNMOVED**2):
            return self
        return replace(self, psi=mode.point)
