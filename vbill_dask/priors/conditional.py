"""The posterior that a working likelihood gives: x is Gaussian given θ, and θ has a marginal density in closed form.

Let the coefficients that are not effects have a prior whose Taylor polynomial at x₀ has the gradient g₀ and the
curvature P₀. In the notation of `likelihood.working`, and with Q(ψ) the terms' precision, δ = x − x₀ given θ has

    the precision P = sH + P₀ + Q = LDL',    and the mean P⁻¹b, where b = s(g + Bε) + g₀ − Qx₀.

So x = x₀ + L⁻ᵀ(D⁻¹y + D^(−1/2) z) for a standard normal z, where y = L⁻¹b. Integrating x out leaves

    log p(θ) + T(x₀, θ) + log p(x₀ | θ) + y'D⁻¹y / 2 − log |D| / 2 + n log(2π) / 2.

P, b and the middle terms are all linear in a short vector κ(θ), which has 1, s, sε and the terms' weights. Gradients
are taken back through the factorisation to κ, and then to θ.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..cholesky.factors import Factors, Linear, Tiling, unsigned
from ..cholesky.ordering import analyse
from ..core.expansion import Estimate, Expansion
from ..core.newton import Mode, maximize
from ..core.units import Array, Matrix
from ..likelihood.working import WorkingLikelihood
from .independent import LogPrior
from .terms import TermPrior

_BATCH_CELLS = 500_000  # entries of the factors that are held at once, so that they stay in the cache
_DIFFERENCE = 1e-4  # in θ, for a Hessian from gradients. Every hyperparameter is on a scale of logs.
_WITHIN, _MAX_STEPS = 0.1, 30  # posterior sds, to which the mode of θ is found; and Newton steps, where ten are usual
_WIDEST = 4.0  # above a log variance's mode; even with three levels, the posterior has little beyond
_MAX_CANCELLED = 1e13  # in the terms of a log density, which leaves an error of 0.001
_PINNED = 1e100  # a precision that holds a coefficient at x₀
# The time of a multiplication in the factorisation, and that spent on an entry and on a coefficient, in GLM rows.
_FLOP_WORK, _ENTRY_WORK, _COEFFICIENT_WORK = 0.012, 0.03, 0.3


def factor_work(flops: float, entries: float, size: float) -> float:
    """Return the work of one value of θ, in GLM rows. A gradient takes about three times as much."""
    return _FLOP_WORK * flops + _ENTRY_WORK * entries + _COEFFICIENT_WORK * size


@dataclass(frozen=True, eq=False)
class LatentPrior:
    """The prior of (x, θ), and where those lie among the likelihood's parameters. θ has the `scales`, and then ψ."""

    latent: Array  # the positions of x among those
    scales: Array
    fixed: Array  # the positions in x of the coefficients that have priors of their own
    log_fixed: LogPrior
    terms: Sequence[TermPrior]
    log_hyper: LogPrior
    longest_step: Array  # of θ
    log_variances: Array  # their positions in θ
    predictors: Array  # the linear predictor that each entry of x belongs to

    def widened(self, theta: Array) -> Array:
        """Return θ with variances as large as the posterior could have them."""
        return theta + _WIDEST * np.isin(np.arange(len(theta)), self.log_variances)

    def places(self, term: TermPrior) -> Array:
        """Return the positions of a term's coefficients in x."""
        return np.searchsorted(self.latent, term.positions)

    def spread(self, matrix: Matrix, places: Array) -> Matrix:
        """Return a square matrix of these positions as one of all x."""
        matrix, places = sparse.coo_array(matrix), places.ravel()
        return sparse.coo_array((matrix.data, (places[matrix.row], places[matrix.col])), (len(self.latent),) * 2)

    @cached_property
    def matrices(self) -> list[list[Matrix]]:
        """Each term's Q_k, as matrices of all x."""
        return [[self.spread(each, self.places(term)) for each in term.matrices()] for term in self.terms]

    @cached_property
    def penalties(self) -> tuple[Array, ...]:
        """The terms' matrices for `ldl.penalize`, with an empty matrix in the place of each term's log |Q|."""
        parts = [each for own in self.matrices for each in (*own, sparse.coo_array((1, 1)))]
        rows, columns, entries = (
            np.concatenate([[], *(getattr(part, name) for part in parts)]) for name in ("row", "col", "data")
        )
        return unsigned(np.cumsum([0, *(part.nnz for part in parts)])), unsigned(rows), unsigned(columns), entries

    @cached_property
    def determinant_shares(self) -> Array:
        """What multiplies each of the terms' weights in the log prior at x = 0: a half for each log |Q|."""
        return np.array([share for own in self.matrices for share in (*[0.0] * len(own), 0.5)])

    def tiling(self, information: Matrix, most_flops: float = np.inf) -> Tiling:
        """Analyse the pattern of P, where H has entries wherever this matrix stores them."""
        basis, information = abs(self.log_fixed.basis), sparse.coo_array(information)
        parts = [
            information,
            self.spread(basis.T @ basis, self.fixed),
            *(each for own in self.matrices for each in own),
        ]
        rows, columns = (np.concatenate([getattr(part, axis) for part in parts]) for axis in ("row", "col"))
        advised = next(
            (np.searchsorted(self.latent, term.order) for term in self.terms if term.order is not None), None
        )
        links = sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), parts[0].shape)
        return Tiling(analyse(links, most_flops, advised))


def _by_columns(columns: Sequence[tuple[Array, Array]], rows: int) -> Matrix:
    """Return the sparse matrix whose columns have these positions and values."""
    places, values = (np.concatenate(each) for each in zip(*columns, strict=True))
    return sparse.csc_array((values, places, np.cumsum([0, *(len(each) for each, _ in columns)])), (rows, len(columns)))


class WorkingPosterior:
    """The closed forms above. Any `pinned` positions of x are held at x₀."""

    def __init__(
        self, prior: LatentPrior, likelihood: WorkingLikelihood, tiling: Tiling, pinned: Array | None = None
    ) -> None:
        self.prior, self.likelihood, self.tiling = prior, likelihood, tiling
        # Calibration sets these two. D = B'P⁻¹B adds (1 − s) ε'Dε / 2 to the log density, so that s scales the whole
        # of the square in which x follows θ. Otherwise the marginal would rise as s does.
        self.damping = np.zeros(likelihood.curvature.shape)
        self.region: Array | None = None  # A. If it is set, θ is confined to |Aε| ≤ 1.
        pattern, center, size = tiling.pattern, likelihood.x, len(likelihood.x)
        self.fixed_prior = fixed = prior.log_fixed(center[None, prior.fixed]).about(center[prior.fixed])
        own = prior.spread(-fixed.hessian, prior.fixed)
        own = own if pinned is None else own + prior.spread(_PINNED * sparse.eye_array(len(pinned)), pinned)

        # For each entry of κ, what it multiplies in P, in b, and in the log density.
        nothing, everywhere = (np.zeros(0, int), np.zeros(0)), pattern.ranks
        entries = [pattern.entries(own), pattern.entries(likelihood.information), *[nothing] * len(likelihood.theta)]
        pulls = [(everywhere[prior.fixed], fixed.gradient), (everywhere, likelihood.gradient)]
        pulls += [(everywhere, column) if column.any() else nothing for column in likelihood.cross.T]
        constant = likelihood.value + fixed.value + len(prior.fixed) * np.log(2 * np.pi) / 2
        heights = [constant, -likelihood.squares / 2, *np.zeros(len(likelihood.theta))]
        for matrices in prior.matrices:
            for matrix in matrices:
                products = matrix.data * center[matrix.col]
                entries.append(pattern.entries(matrix))
                pulls.append((everywhere[matrix.row], -products))
                heights.append(-products @ center[matrix.row] / 2)
            entries, pulls, heights = [*entries, nothing], [*pulls, nothing], [*heights, 0.5]  # for log |Q|
        self.precision = Linear(_by_columns(entries, len(pattern.rows)), tiling)
        self.pull, self.heights = Linear(_by_columns(pulls, size), tiling), np.array(heights)

    @property
    def work(self) -> float:
        pattern = self.tiling.pattern
        return factor_work(pattern.flops, len(pattern.rows), len(pattern))

    def batches(self, count: int) -> list[slice]:
        """Return the spans in which to take so many values of θ."""
        lanes = self.tiling.lanes
        size = lanes * max(_BATCH_CELLS // (lanes * len(self.tiling.pattern.rows)), 1)
        return [slice(first, first + size) for first in range(0, count, size)]

    def weights(self, theta: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return κ for each row of θ, and the function that takes gradients in κ to gradients in θ."""
        rate, (moves, stretches), first = self.likelihood.rate, self.likelihood.moves(theta), len(self.prior.scales)
        scale = np.exp(moves @ rate)[:, None]
        terms = [term.weights(theta[:, first:][:, term.parameters]) for term in self.prior.terms]
        kappa = np.concatenate([np.ones(scale.shape), scale, scale * moves, *(each.values for each in terms)], axis=1)

        def chain_rule(slopes: Array) -> Array:
            end = 2 + len(rate)
            gradients = stretches * (
                scale * slopes[:, 2:end] + np.einsum("sk,sk->s", slopes[:, 1:end], kappa[:, 1:end])[:, None] * rate
            )
            for term, (values, own) in zip(self.prior.terms, terms, strict=True):
                start, end = end, end + values.shape[1]
                gradients[:, first:][:, term.parameters] += np.einsum("sm,smj->sj", slopes[:, start:end], own)
            return gradients

        return kappa, chain_rule

    def given(self, theta: Array) -> "Conditional":
        """Return the Gaussian of x for each row of θ."""
        kappa, chain_rule = self.weights(theta)
        tiles = self.tiling.tiled(kappa)
        factors = Factors.of(self.tiling, self.precision(tiles))
        return Conditional(self, theta, kappa, chain_rule, factors, factors.forward(self.pull(tiles)))

    def marginal(self, theta: Array) -> Estimate:
        """Return the log density of θ and the data, with its gradient."""
        parts = [self.given(theta[span]).marginal() for span in self.batches(len(theta))]
        return Estimate(*(np.concatenate([getattr(part, name) for part in parts]) for name in ("values", "gradients")))

    def expansion(self, theta: Array) -> Expansion:
        """Return the marginal's Taylor polynomial."""
        marginal = self.marginal(theta + _DIFFERENCE * np.eye(len(theta) + 1, len(theta), -1))
        hessian = (marginal.gradients[1:] - marginal.gradients[0]) / _DIFFERENCE
        return Expansion(theta, marginal.values[0], marginal.gradients[0], (hessian + hessian.T) / 2)

    def mode(self, start: Array, free: bool = True) -> Mode:
        """Return the mode of θ with x integrated out. The joint mode would lie at a variance of 0.

        A Taylor polynomial in the scales holds only near its centre. Unless `free`, they stay about a step from there.
        """
        stiffness = np.where(
            np.arange(len(start)) < (0 if free else len(self.prior.scales)), self.prior.longest_step**-2, 0
        )
        tether = Expansion(self.likelihood.theta, 0.0, np.zeros(len(start)), -np.diag(stiffness))
        return maximize(
            lambda theta: self.expansion(theta) + tether.about(theta),
            start,
            self.prior.longest_step,
            _WITHIN,
            _MAX_STEPS,
        )

    def concave(self, theta: Array) -> "WorkingPosterior":
        """Return a copy whose P is positive definite at this θ. A family that is not concave may need more in H."""
        raised = self.given(theta[None]).factors.raised[0, :, 0]
        if not (raised > 0).any():
            return self
        own, added = self.likelihood, np.nan_to_num(raised[self.tiling.pattern.ranks], posinf=0.0)
        added = sparse.diags_array(added / np.exp((theta - own.theta) @ own.rate))
        return WorkingPosterior(
            self.prior, replace(own, information=sparse.csr_array(own.information + added)), self.tiling
        )


@dataclass(frozen=True, eq=False)
class Conditional:
    """x given each of several values of θ. Arguments and results have a row for each. z is in the factor's order."""

    posterior: WorkingPosterior
    theta: Array
    kappa: Array
    chain_rule: Callable[[Array], Array]
    factors: Factors
    whitened: Array  # y, in tiles

    def __len__(self) -> int:
        return len(self.theta)

    @cached_property
    def ratios(self) -> Array:
        """D⁻¹y, in tiles."""
        return self.whitened / self.factors.pivots

    @cached_property
    def decrements(self) -> Array:
        """y'D⁻¹y, the squared distance in sds from x₀ to the mean."""
        return np.einsum("tnl,tnl->tl", self.whitened, self.ratios).ravel()[: len(self)]

    @property
    def log_determinants(self) -> Array:
        return self.factors.totals[:, 1].ravel()[: len(self)]

    @cached_property
    def direct(self) -> Estimate:
        """The marginal's values, and the part of its gradient that does not go through κ."""
        likelihood, hyper = self.posterior.likelihood, self.posterior.prior.log_hyper.gradients(self.theta)
        moves, stretches = likelihood.moves(self.theta)
        bent = moves @ likelihood.curvature
        values = hyper.values + self.kappa @ self.posterior.heights + (self.decrements - self.log_determinants) / 2
        values += np.einsum("sk,sk->s", moves, likelihood.score - bent / 2)
        scale, damped = self.kappa[:, 1:2], moves @ self.posterior.damping
        squares = np.einsum("sk,sk->s", moves, damped)[:, None] / 2
        values += ((1 - scale) * squares)[:, 0]
        gradients = likelihood.score - bent + (1 - scale) * damped - scale * squares * likelihood.rate
        gradients = hyper.gradients + stretches * gradients
        return Estimate(np.where(np.isnan(values), -np.inf, values), gradients)

    @property
    def computable(self) -> Array:
        """Whether each density has any digits left. Rounding can make false peaks where a precision is huge."""
        return np.abs(self.kappa) @ np.abs(self.posterior.heights) < _MAX_CANCELLED

    @cached_property
    def log_density(self) -> Array:
        """The joint log density of θ and the data. It is −∞ where x has no Gaussian."""
        proper = (self.factors.totals[:, 0].ravel()[: len(self)] == 0) & self.computable
        if (region := self.posterior.region) is not None:
            proper &= np.linalg.norm((self.theta - self.posterior.likelihood.theta) @ region.T, axis=1) <= 1
        return np.where(proper, self.direct.values, -np.inf)

    def tiled(self, vectors: Array) -> Array:
        tiling = self.posterior.tiling
        return tiling.tiled(vectors).take(tiling.pattern.order, axis=1)

    def untiled(self, tiles: Array) -> Array:
        tiling = self.posterior.tiling
        return tiling.untiled(tiles.take(tiling.pattern.ranks, axis=1), len(self))

    def steps(self, noise: Array | None = None) -> Array:
        """Return δ in tiles, from z in tiles. A short z has the last positions. With none, it is the mean."""
        if noise is None:
            return self.factors.backward(self.ratios.copy())
        last = slice(self.whitened.shape[1] - noise.shape[1], None)
        sds = 1 / np.sqrt(self.factors.values.take(self.posterior.tiling.pattern.starts[:-1][last], axis=1))
        return self.factors.backward((self.whitened[:, last] * sds + noise) * sds)

    def draw(self, z: Array | None = None) -> Array:
        """Return x, or with no z its mean."""
        return self.posterior.likelihood.x + self.untiled(
            self.steps(z if z is None else self.posterior.tiling.tiled(z))
        )

    def solve(self, vectors: Array) -> Array:
        """Return P⁻¹v."""
        return self.untiled(self.factors.solve(self.tiled(vectors)))

    def in_kappa(self, pivots: Array, pulls: Array, *outer: Array) -> Array:
        """Return a gradient in κ, from those in D and in b, and from two vectors that give the rest of that in L."""
        posterior = self.posterior
        entries = self.factors.pull_back(pivots, pulls, self.whitened, *outer)
        slopes = posterior.precision.transposed(entries) + posterior.pull.transposed(pulls)
        return posterior.tiling.untiled(slopes, len(self))

    def marginal(self) -> Estimate:
        pivots, zeros = -(self.ratios**2 + 1 / self.factors.pivots) / 2, np.zeros(self.ratios.shape)
        slopes = self.in_kappa(pivots, self.steps(), zeros, zeros) + self.posterior.heights
        return Estimate(self.log_density, self.direct.gradients + self.chain_rule(slopes))

    def covariances(self, rows: Array, columns: Array) -> Array:
        """Return these entries of P⁻¹, or 0 for any that the pattern lacks."""
        places = self.posterior.tiling.pattern.find(rows, columns)
        return self.posterior.tiling.untiled(self.factors.selected_inverse().take(places, axis=1), len(self)) * (
            places >= 0
        )
