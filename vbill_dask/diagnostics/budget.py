"""The error budget: every source of Monte Carlo error in the means, and the verdict that their total gives."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.errors import listing
from ..core.layout import Coefficients, Layout
from ..core.options import DEFAULT_TOLERANCE, Options
from ..core.units import Array
from ..estimator.auditing import Centered
from ..estimator.centering import Allowance
from ..inference.ascent import Outcome, Stop
from ..inference.chains import MAX_RHAT, Chains

# The paper's rules do not aim at an error, so they are held only to what would mislead, in posterior sds.
_PAPER_TOTAL, _PAPER_INTEGRATION = 0.5, 0.15
_PAPER_AIM = 0.05  # for its integration, a third of that limit
_MIN_LOOP_SHARE = 0.3  # of the tolerance: what the largest allowances leave
_MARGIN = 0.95  # since the loop judges its error by its last iterate's sds, and the verdict by the average's
_MAX_DIVERGENT = 0.01  # of the trajectories. Step sizes vary, so a few of the longest fail where shorter ones pass.
USABLE = 0.1  # posterior sd: an error that changes no conclusion
_USABLE_RHAT, _USABLE_DIVERGENT = 1.1, 0.05  # Gelman and Rubin's own limit; and a share that an interval leaves out
NEAR_MISS = "it is a near miss, and its results can be used"
_CAUSES = {"draws": "the chains mix slowly", "integration": "the integration is too coarse"}
_THIN = "the sample that stands in for the data is too thin in the tails"
_CURES = {
    "draws": "raise max_iterations or draws",
    "subsample": "raise max_iterations or subsample",
    "pool": "convert the data in shuffled order, or raise the tolerance",
    "integration": "raise integration_points",
}


def allowance(options: Options) -> Allowance:
    """Return the shares of the tolerance that the passes must keep within."""
    if options.stop == "auto":
        return Allowance.of(options.tolerance or DEFAULT_TOLERANCE)
    return Allowance(DEFAULT_TOLERANCE, _PAPER_AIM)


def loop_options(options: Options, centered: Centered) -> Options:
    """Return the options with what the pool and the integration have left of the tolerance."""
    if options.stop != "auto":
        return options
    tolerance = options.tolerance or DEFAULT_TOLERANCE
    spent = centered.worst_error**2 + (centered.integration.worst_error**2 if centered.integration else 0)
    left = (_MARGIN * tolerance) ** 2 - spent
    # With nothing left, no effort can bring the total within the tolerance.
    return replace(options, tolerance=max(math.sqrt(left), _MIN_LOOP_SHARE * tolerance) if left > 0 else tolerance)


@dataclass(frozen=True)
class Budget:
    """Standard errors of the reported means. The sources are independent, so their squares add."""

    sources: dict[str, Array]
    sd: Array  # of the posterior

    @property
    def total(self) -> Array:
        return np.linalg.norm(list(self.sources.values()), axis=0)

    @property
    def worst(self) -> dict[str, float]:
        """Each source's error and their total, in posterior sds, for the parameter whose total is largest."""
        j = np.argmax(self.total / self.sd)
        return {name: float(errors[j] / self.sd[j]) for name, errors in (self.sources | {"total": self.total}).items()}

    @property
    def largest(self) -> str:
        """The source of most of that parameter's error."""
        return max(self.sources, key=self.worst.__getitem__)


def error_budget(
    sd: Array, loop: Array, subsample: Array | float = 0.0, pool: Array | float = 0.0, integration: Array | float = 0.0
) -> Budget:
    """Return the budget of these errors in the means.

    `loop` is the spread between iterations. What the subsamples do not explain of it is due to the draws.
    """
    subsample, zeros = np.fmin(subsample, loop), np.zeros(len(sd))
    draws = np.sqrt(loop**2 - subsample**2)
    return Budget(
        {"draws": draws, "subsample": subsample, "pool": pool + zeros, "integration": integration + zeros}, sd
    )


class Fault(NamedTuple):
    """A reason why a fit did not converge."""

    text: str
    slight: bool = False  # whether it changes no conclusion


class Verdict(NamedTuple):
    success: str  # what is said if there are no faults
    faults: tuple[Fault, ...] = ()
    advice: str = ""

    @property
    def converged(self) -> bool:
        return not self.faults

    @property
    def near(self) -> bool:
        """Whether the results can be used."""
        return all(fault.slight for fault in self.faults)

    @property
    def reason(self) -> str:
        if self.converged:
            return self.success
        first = NEAR_MISS if self.near else "it failed, so its results should not be used"
        return f"{first}: {'; '.join(fault.text for fault in self.faults)}{'. ' * bool(self.advice)}{self.advice}"

    def also(self, *faults: Fault) -> "Verdict":
        return self._replace(faults=(*self.faults, *faults))


def rounded_up(value: float, digits: int = 2) -> str:
    """Return the value as text, rounded away from 0 so that "at most" is true."""
    if not 0 < value < math.inf:
        return f"{value:g}"
    unit = 10.0 ** (math.floor(math.log10(value)) - digits + 1)
    return f"{math.ceil(value / unit) * unit:.{digits}g}"


def _within(total: float) -> Verdict:
    return Verdict(f"the Monte Carlo error is at most {rounded_up(total, 1)} posterior sd")


def loop_verdict(outcome: Outcome, budget: Budget, options: Options, trouble: str | None = None) -> Verdict:
    """Judge a Gaussian. `trouble` is what the passes left wrong, if anything."""
    total, tolerance, source = budget.worst["total"], options.tolerance or DEFAULT_TOLERANCE, budget.largest
    verdict, error = _within(total), max(total, outcome.unsettled) if options.stop == "auto" else total
    about, slight = f"the error is about {error:.2g} posterior sd", error <= USABLE
    if trouble or outcome.stop is Stop.NOT_FINITE:
        return verdict.also(Fault(trouble or outcome.stop.value, slight and outcome.stop is not Stop.NOT_FINITE))
    if outcome.stop is Stop.EXHAUSTED:
        return verdict.also(Fault(f"max_iterations={options.max_iterations} is too few, and {about}", slight))
    if outcome.stop is Stop.ABANDONED:
        reason = f"the run was abandoned at iteration {len(outcome.history)}, too noisy to reach {tolerance:g} sd"
        return verdict.also(Fault(f"{reason}, and {about}", slight))
    excess = (
        f"the Monte Carlo error is {rounded_up(total)} posterior sd, most of it from the {source}; {_CURES[source]}"
    )
    if outcome.stop is Stop.SETTLED:
        settled = f"the average of the {'lower bound' if options.stop == 'elbo' else 'parameters'} stopped changing"
        near = total < _PAPER_TOTAL and np.max(budget.sources["integration"] / budget.sd) <= _PAPER_INTEGRATION
        return Verdict(settled) if near else Verdict(settled).also(Fault(f"{settled}, but {excess}"))
    return verdict if total <= tolerance else verdict.also(Fault(excess, total <= USABLE))


def sampler_verdict(chains: Chains, budget: Budget, layout: Layout, tolerance: float) -> Verdict:
    """Judge draws of the layout's parameters, and of any effects after them. Name the parameters that are at fault."""
    names, size, rhat = np.array(layout.names), len(layout), np.nan_to_num(chains.rhat, nan=np.inf)
    errors, disagree = budget.total / budget.sd, rhat[:size] > MAX_RHAT
    noisy, divergent = ~(errors <= tolerance), chains.divergences / (chains.iterations * len(chains.means))
    faults, advice = [], "Give more informative priors, or simplify the model"
    if rhat.max() > MAX_RHAT:
        shown = listing(names[disagree]) if disagree.any() else "some group effects or smooths"
        faults.append(Fault(f"the chains disagree on {shown} (R-hat {rhat.max():.2f})", rhat.max() <= _USABLE_RHAT))
    if divergent > _MAX_DIVERGENT:
        heaviest = listing([names[np.argmax(chains.sd_error[:size])]])
        text = f"{divergent:.0%} of the trajectories diverged, so the tails of {heaviest} may be too short"
        faults.append(Fault(text, divergent <= _USABLE_DIVERGENT))
    if (noisy & ~disagree).any():
        worst, cause = budget.worst["total"], _CAUSES.get(budget.largest, _THIN)
        advice = _CURES["integration"].capitalize() if budget.largest == "integration" and not faults else advice
        text = f"{cause}, leaving {rounded_up(worst)} posterior sd of error in {listing(names[noisy])}"
        faults.append(Fault(text, worst <= USABLE))
    verdict, coefficients = _within(errors.max()).also(*faults), layout.mask(Coefficients)
    if not verdict.near and coefficients.any() and not (disagree | ~(errors <= USABLE))[coefficients].any():
        advice = f"The coefficients alone can be used. {advice}"
    return verdict._replace(advice=advice)
