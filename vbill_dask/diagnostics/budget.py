"""The error budget: every source of Monte Carlo error in the means, and the verdict that their total gives."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.errors import listing
from ..core.layout import Coefficients, Layout
from ..core.options import DEFAULT_TOLERANCE, Options
from ..core.units import Array
from ..estimator.centering import Allowance
from ..estimator.judging import Centered
from ..inference.ascent import Outcome, Stop
from ..inference.chains import MOST_RHAT, Chains

# The paper's rules do not aim at an error, so they are held only to what would mislead, in posterior sds.
_PAPER_TOTAL, _PAPER_INTEGRATION = 0.5, 0.15
_PAPER_AIM = 0.05  # for its integration, a third of that limit
_LEAST_LOOP_SHARE = 0.3  # of the tolerance: what the largest allowances leave
_MARGIN = 0.95  # since the loop judges its error by its last iterate's sds, and the verdict by the average's
_MOST_DIVERGENT = 0.01  # of the trajectories. Step sizes vary, so a few of the longest fail where shorter ones pass.
_USABLE = 0.1  # posterior sd: an error that changes no conclusion
_COARSE = "the integration is too coarse"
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
    return replace(options, tolerance=max(math.sqrt(left), _LEAST_LOOP_SHARE * tolerance) if left > 0 else tolerance)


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
    """`loop` is the spread between iterations. What the subsamples do not explain of it is due to the draws."""
    subsample, zeros = np.fmin(subsample, loop), np.zeros(len(sd))
    draws = np.sqrt(loop**2 - subsample**2)
    return Budget(
        {"draws": draws, "subsample": subsample, "pool": pool + zeros, "integration": integration + zeros}, sd
    )


class Verdict(NamedTuple):
    converged: bool
    reason: str


def rounded_up(value: float, digits: int = 2) -> str:
    """Return the value as text, rounded away from 0 so that "at most" is true."""
    if not 0 < value < math.inf:
        return f"{value:g}"
    unit = 10.0 ** (math.floor(math.log10(value)) - digits + 1)
    return f"{math.ceil(value / unit) * unit:.{digits}g}"


def verdict(outcome: Outcome, budget: Budget, options: Options, trouble: str | None = None) -> Verdict:
    """Decide whether the fit converged, and say why. `trouble` is what the passes left wrong, if anything."""
    if trouble or outcome.stop is Stop.NOT_FINITE:
        return Verdict(False, trouble or outcome.stop.value)
    errors, tolerance = budget.worst, options.tolerance or DEFAULT_TOLERANCE
    total = errors.pop("total")
    about = f"the error is about {max(total, outcome.unsettled) if options.stop == 'auto' else total:.2g} posterior sd"
    if outcome.stop is Stop.EXHAUSTED:
        return Verdict(False, f"max_iterations={options.max_iterations} is too few, and {about}")
    if outcome.stop is Stop.ABANDONED:
        reason = f"the run was abandoned at iteration {len(outcome.history)}, too noisy to reach {tolerance:g} sd"
        return Verdict(False, f"{reason}, and {about}")
    source = budget.largest
    excess = (
        f"the Monte Carlo error is {rounded_up(total)} posterior sd, most of it from the {source}; {_CURES[source]}"
    )
    if outcome.stop is Stop.SETTLED:
        settled = f"the average of the {'lower bound' if options.stop == 'elbo' else 'parameters'} stopped changing"
        near = total < _PAPER_TOTAL and np.max(budget.sources["integration"] / budget.sd) <= _PAPER_INTEGRATION
        return Verdict(True, settled) if near else Verdict(False, f"{settled}, but {excess}")
    if total <= tolerance:
        return Verdict(True, f"the Monte Carlo error is at most {rounded_up(total, 1)} posterior sd")
    return Verdict(False, excess)


def sampler_verdict(chains: Chains, budget: Budget, layout: Layout, tolerance: float) -> Verdict:
    """Decide whether a refined posterior can be trusted. If not, name the parameters, and judge the coefficients."""
    names, size = np.array(layout.names), len(layout)
    errors, disagree = budget.total / budget.sd, ~(chains.rhat[:size] <= MOST_RHAT)
    noisy, divergent = ~(errors <= tolerance), chains.divergences / (chains.iterations * len(chains.means))
    faults = []
    if disagree.any():
        faults.append(f"the chains disagree on {listing(names[disagree])} (R-hat {chains.rhat[:size].max():.2f})")
    if divergent > _MOST_DIVERGENT:
        heaviest = names[np.argmax(chains.sd_error[:size])]
        faults.append(
            f"{divergent:.0%} of the trajectories diverged, so the tails of {listing([heaviest])} may be too short"
        )
    if (noisy & ~disagree).any():
        worst, source = budget.worst, budget.largest
        cause = {"draws": "the chains mix slowly", "integration": _COARSE}.get(
            source, "the sample that stands in for the data is too thin in the tails"
        )
        faults.append(f"{cause}, leaving {rounded_up(worst['total'])} posterior sd of error in {listing(names[noisy])}")
    if not faults:
        return Verdict(True, f"the Monte Carlo error is at most {rounded_up(errors.max(), 1)} posterior sd")
    advice, coefficients = "Give more informative priors, or simplify the model", layout.mask(Coefficients)
    if len(faults) == 1 and faults[0].startswith(_COARSE):
        advice = _CURES["integration"].capitalize()
    if coefficients.any():
        usable = not (disagree | ~(errors <= _USABLE))[coefficients].any()
        advice = f"The coefficients {'can' if usable else 'should not'} be used. {advice}"
    return Verdict(False, f"{'; '.join(faults)}. {advice}")
