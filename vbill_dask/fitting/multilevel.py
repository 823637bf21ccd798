"""From a likelihood whose effects or smooths are columns to a `Run`, whatever stands for the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from ..cholesky.factors import Tiling
from ..core.expansion import Density, Expansion, Quadratic
from ..core.options import SAMPLER_TOLERANCE, Options
from ..core.seeds import Stream, generator
from ..core.units import Array, Matrix
from ..diagnostics.budget import Budget, Fault, sampler_verdict
from ..diagnostics.pareto import pareto_k, ratio_spread
from ..diagnostics.shape import Shape
from ..engine.progress import Progress
from ..inference.mixture import Mixture
from ..inference.multilevel.laplace import laplace
from ..inference.multilevel.outputs import Outputs
from ..inference.multilevel.solving import EFFECT_TOLERANCES, MultilevelProblem, Solution, solve
from ..inference.multilevel.target import Data
from ..likelihood.latent import SplitLikelihood, parameters
from ..likelihood.regression import Regression
from ..likelihood.working import WorkingLikelihood
from ..priors.conditional import LatentPrior
from ..priors.hierarchical import HierarchicalPrior
from .finishing import Run
from .refining import SAMPLER_SHARE

_USABLE_EFFECTS = 0.25  # posterior sd, as a root mean square over the effects
_AVERAGED = 256  # draws, over which a quadratic for later updates is fitted


@dataclass(frozen=True)
class Multilevel:
    """A model's parameters as inference splits them, into x and θ."""

    regression: Regression
    prior: HierarchicalPrior
    effects: Array | None = None  # the `Structure.columns` whose draws are kept, unless that is all of them

    @cached_property
    def split(self) -> LatentPrior:
        return self.prior.split()

    @property
    def gaussian(self) -> bool:
        """Whether a working likelihood can be exact."""
        regression = self.regression
        latent = regression.structure.latent and not regression.structure.absorbed
        return regression.family.quadratic and not (regression.designs or latent or self.prior.past)

    @cached_property
    def outputs(self) -> Outputs:
        effects = self.regression.effect_positions[slice(None) if self.effects is None else self.effects]
        effects = np.searchsorted(self.split.latent, effects)
        return Outputs(np.r_[self.split.fixed, effects], self.split.log_fixed.basis)

    @cached_property
    def names(self) -> list[str]:
        """The names of the outputs, up to the effects."""
        return [*self.split.log_hyper.priors, *self.split.log_fixed.priors]

    @cached_property
    def order(self) -> Array:
        """The position among the outputs of each reported parameter."""
        positions = {name: j for j, name in enumerate(self.names)}
        return np.array([positions[name] for name in self.regression.reported.names])

    def reported(self, own: Array) -> Array:
        """Return a value for each reported parameter, from one for each of the likelihood's. Those of ψ are 0."""
        positions = self.regression.plain
        return np.array([own[positions[name]] if name in positions else 0.0 for name in self.regression.reported.names])

    def parts(self, point: Array) -> tuple[Array, Array]:
        """Return x and θ at a value of the likelihood's parameters."""
        return point[self.split.latent], np.r_[point[self.split.scales], self.prior.psi]

    def parameters(self, x: Array, theta: Array) -> Array:
        """Return the inverse, for several draws."""
        return parameters(x, theta, self.split.latent, self.split.scales)

    def likelihood(
        self,
        density: Density,
        information: Callable[[Array], Matrix],
        work: float,
        past: WorkingLikelihood | None = None,
    ) -> SplitLikelihood:
        """Return the likelihood of (x, θ), times the prior's `coupling` unless the `past` already has that."""
        positions, coupling = (self.split.latent, self.split.scales), self.prior.coupling
        if coupling is None or past is not None:
            return SplitLikelihood(density, information, work, *positions, past)
        return SplitLikelihood(
            lambda draws: density(draws) + coupling(draws),
            lambda draws: sparse.csr_array(information(draws)) - coupling.hessian(draws),
            work,
            *positions,
        )

    def polynomial(self, own: Expansion) -> WorkingLikelihood:
        """Return a quadratic log-likelihood as a working one. A `gaussian` response's is then exact."""
        data, (x, theta) = self.likelihood(own.at, lambda _: -own.hessian, 0.0), self.parts(own.point)
        working = WorkingLikelihood.taylor(x, theta, data(x[None], theta[None]), data.second(x[None], theta[None]))
        return working.as_gaussian() if self.gaussian else working

    def located(self, data: Data, tiling: Tiling, start: Array, seed: int) -> tuple["Multilevel", Array]:
        """Return the model with ψ at the mode that Laplace's method gives, and the likelihood's parameters there."""
        rng = generator(seed, Stream.CHAINS)
        posterior, mode = laplace(self.split, data, *self.parts(start), False, tiling, rng, lambda *_: None)
        point = self.parameters(posterior.given(mode.point[None]).draw(), mode.point[None])[0]
        return replace(self, prior=replace(self.prior, psi=mode.point[len(self.split.scales) :])), point

    def solved(
        self,
        data: Data,
        tiling: Tiling,
        start: Array,
        options: Options,
        seed: int,
        progress: Progress,
        patience: float = np.inf,
    ) -> Solution:
        regression, tolerance = self.regression, options.tolerance or SAMPLER_TOLERANCE
        known_scale = regression.family.quadratic and len(regression.layout) == regression.layout.mean.stop
        quadratic = isinstance(data, WorkingLikelihood) or (known_scale and not self.prior.past)
        problem = MultilevelProblem(
            self.split,
            data,
            tiling,
            self.outputs,
            *self.parts(start),
            self.gaussian,
            quadratic,
            progress.show,
            patience,
        )
        return solve(problem, SAMPLER_SHARE * tolerance, options.refine, generator(seed, Stream.CHAINS))

    def draws(self, solution: Solution, count: int) -> tuple[Array, Array]:
        """Return mirrored pairs of draws of x, and their θ, from the working posterior."""
        theta, x = self.theta_points(solution, count // 2).repeat(2, axis=0), []
        for span in solution.posterior.batches(len(theta)):
            rng = np.random.default_rng(span.start // 2)  # so that a pair is mirrored even in batches of one
            z = rng.standard_normal((-(-len(theta[span]) // 2), len(self.split.latent))).repeat(2, axis=0)
            signs = (-1.0) ** np.arange(len(theta))[span, None]
            x.append(solution.posterior.given(theta[span]).draw(signs * z[: len(signs)]))
        return np.concatenate(x), theta

    def theta_points(self, solution: Solution, count: int) -> Array:
        """Return equally weighted points of θ, which have the posterior's mean."""
        size = len(self.split.longest_step)
        theta = solution.chains.draws[..., :size].reshape(-1, size)
        points = theta[np.argsort(theta[:, -1])[((np.arange(count) + 0.5) * len(theta) / count).astype(int)]]
        return points - points.mean(axis=0) + solution.chains.mean[:size]

    def levelled(self, solution: Solution) -> WorkingLikelihood:
        """Return the working likelihood at the height that gives the evidence, which calibration does not fit."""
        posterior, own = solution.posterior, solution.calibration
        if own is None:
            return posterior.likelihood
        proposal = Mixture.around(own.center, own.root)
        theta = proposal.sobol(np.random.default_rng(0))(_AVERAGED)
        log_densities = np.concatenate(
            [posterior.given(theta[span]).log_density for span in posterior.batches(len(theta))]
        )
        working = special.logsumexp(log_densities - proposal.log_density(theta), b=1 / len(theta))
        return replace(posterior.likelihood, value=posterior.likelihood.value + solution.evidence - working)

    def quadratic(self, solution: Solution) -> Quadratic:
        """Return the log-likelihood plus the plain parameters' prior, as its mean polynomial over the posterior."""
        (x, theta), working, count = (self.draws(solution, _AVERAGED), self.levelled(solution), len(self.split.scales))
        first, second, draws = working(x, theta), working.second(x, theta), self.parameters(x, theta)
        back = np.argsort(np.r_[self.split.latent, self.split.scales])
        edge = second.cross[:, :count]
        hessian = -np.block([[sparse.csr_array(second.x).toarray(), edge], [edge.T, second.theta[:count, :count]]])
        own = Expansion(
            draws.mean(axis=0), 0.0, self.parameters(first.x, first.theta).mean(axis=0), hessian[back][:, back]
        )
        own = replace(own, value=float(np.mean(first.values - own.at(draws).values)))
        if self.prior.coupling is not None:  # which the working likelihood and `log_plain` both have
            own -= self.prior.coupling.whole(own.point[None]).about(own.point)
        own += self.prior.log_plain(own.point[None]).about(own.point)
        own.gradient[self.split.scales] = 0  # exactly, since a posterior's mean gradient is 0
        return Quadratic(own, self.regression.basis.toarray())

    def run(self, solution: Solution, options: Options, sds: Array | float = 0.0, **sources: Array) -> Run:
        """Turn a solution into a `Run`, with its error budget and verdict.

        `sources` has further errors in the reported means, and `sds` the subsample's, in posterior sds.
        """
        chains, count, own = solution.chains, len(self.order), solution.calibration
        chains = chains.of(np.r_[self.order, len(self.names) : chains.means.shape[1]])
        sd, errors, tolerance = chains.sd[:count], chains.error[:count], options.tolerance or SAMPLER_TOLERANCE
        if own is not None and not solution.sampled:
            errors = np.hypot(errors, sd * own.errors[self.order])
        budget = Budget({"draws": errors, "subsample": sd * sds, "pool": 0 * sd, "integration": 0 * sd} | sources, sd)
        verdict, draws = sampler_verdict(chains, budget, self.regression.reported, tolerance), chains.centered_draws
        if own is not None and not solution.sampled and not own.effect_error <= EFFECT_TOLERANCES * tolerance:
            text = f"the group effects or smooths have an error of {own.effect_error:.2g} posterior sd"
            verdict = verdict.also(Fault(text, own.effect_error <= _USABLE_EFFECTS))
        spread = 0.0 if own is None else ratio_spread(solution.log_ratios)
        return Run(
            history=solution.history,
            mean=chains.mean[:count],
            root=sparse.diags_array(sd),
            elbo=solution.evidence,
            elbo_error=solution.evidence_error,
            budget=budget,
            verdict=verdict,
            shape=Shape(
                pareto_k(solution.log_ratios),
                spread,
                (solution.distorted | np.zeros(len(self.names), bool))[self.order],
            ),
            refined=options.refine != "never",
            markov=solution.sampled,
            draws=draws[..., :count],
            effects=draws[..., count:] if draws.shape[2] > count else None,
        )
