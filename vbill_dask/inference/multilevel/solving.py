"""The steps from a likelihood and a prior to draws, from the cheapest to the dearest.

Laplace's start ┬ the working likelihood is exact ──────────────────────→ integrate over θ
                └ calibrate it on short chains ┬ what it misses is small → integrate over θ
                                               └ otherwise ─────────────→ run the chains on
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg, optimize, special

from ...cholesky.factors import Tiling
from ...core.expansion import covariance_root
from ...core.newton import Mode
from ...core.units import Array
from ...priors.conditional import LatentPrior, WorkingPosterior
from ..chains import MOST_WORK, WARM_UP, Chains, chain_count, run_chains
from ..hamiltonian import MOST_JUMPING, Hamiltonian
from .calibration import Calibrated, Visits, calibrated
from .integration import Proposal, integrate
from .laplace import laplace
from .outputs import Outputs
from .target import Data, Evaluation, Exact

MOST_END_ERROR = 0.1  # posterior sd, in an interval's end: about what 1,000 draws of MCMC would give
EFFECT_TOLERANCES = 2.5  # the error that effects may have, as a root mean square. They are many, and each says little.
_SURE = 2.0  # standard errors
_BURN_IN = (2, 2)  # iterations before the first calibrations, which are not judged
_NEAR = 1.0  # sds from the draws of θ to the working mode, within which the calibration holds there
_MOST_DRAWS, _MOST_CELLS = 1024, 3e7  # in one calibration. With more, the draws are nearly a sample themselves.
_MOST_ROUNDS = 12
RUN_LENGTH = 25_000  # evaluations, in a usual run of the chains to the default tolerance
_CHEAP_RUN = 1e7  # GLM rows, or a fifth of a second, under which such a run is not worth avoiding


@dataclass(frozen=True)
class Problem:
    prior: LatentPrior
    data: Data
    tiling: Tiling
    outputs: Outputs
    x: Array  # where the search starts
    theta: Array
    gaussian: bool  # whether the data are a Gaussian response's, with log σ first in θ
    quadratic: bool = False  # whether they are a quadratic in (x, θ)
    show: Callable[[str, float | None], None] = lambda stage, share: None


@dataclass(frozen=True)
class Solution:
    chains: Chains  # of the outputs
    posterior: WorkingPosterior
    evidence: float
    evidence_error: float
    history: list[dict[str, float]]
    calibration: Calibrated | None = None  # None if the working posterior is exact
    sampled: bool = False  # whether the draws are the exact chains' own
    log_ratios: Array = field(default_factory=lambda: np.zeros(0))  # of the posterior to an approximation, at its draws

    @property
    def distorted(self) -> Array | bool:
        """Whether the draws misplace the interval of each hyperparameter and coefficient."""
        own = self.calibration
        return False if own is None or self.sampled else ~(own.ends - _SURE * own.end_errors <= MOST_END_ERROR)


def _visit(
    kernel: Hamiltonian, exact: Exact, iterations: int, gain: float, rng: np.random.Generator
) -> tuple[Hamiltonian, Visits]:
    """Run the chains for a few iterations, and keep all that was found at each position."""
    target = exact.target(lambda theta, there: np.concatenate([there.x, there.slopes], axis=1))
    (kernel, here), records = kernel.started(target), []
    for t in range(iterations):
        kernel, here, _ = kernel.moved(target, here, rng, gain / np.sqrt(1 + t))
        records.append((kernel.positions, *here))
    positions, values, gradients, both = (
        np.stack(each, axis=1).reshape(-1, *each[0].shape[1:]) for each in zip(*records, strict=True)
    )
    return kernel, Visits(len(here.values), positions, Evaluation(values, gradients, *np.hsplit(both, 2)))


def _bridge(exact: Exact, visits: Visits, proposal: Proposal, rng: np.random.Generator) -> tuple[float, float, Array]:
    """Return the log evidence, its standard error, and the log ratios at draws from `proposal` × N(z; 0, I).

    This is Bennett's bridge between those draws and the visits. Where the ratios vary much, they are tempered, which
    leaves the estimate unbiased if their logs are Gaussian.
    """
    some = slice(None, None, max(len(visits.positions) // (8 * visits.chains), 1))
    after = visits.evaluation.values[some] - proposal.log_density(visits.theta[some])
    count = 1 << (len(after).bit_length() - 1)
    theta, log_proposal = proposal.points(rng)(count)
    before = exact(np.hstack([theta, rng.standard_normal((count, visits.evaluation.x.shape[1]))])).values - log_proposal
    before, width = np.where(np.isfinite(before), before, -np.inf), max(after.std(), 1.0)

    def terms(evidence: float) -> tuple[Array, Array]:
        return special.expit((before - evidence) / width), special.expit((evidence - after) / width)

    low, high = after.min() - 50 * width**2, after.max() + 50 * width**2
    if not np.isfinite(before).any() or terms(high)[0].mean() > 0.5:
        return float(after.mean()), np.inf, before
    evidence = optimize.brentq(lambda each: terms(each)[0].mean() - terms(each)[1].mean(), low, high)
    error = width * np.sqrt(sum(each.var() / each.mean() ** 2 / len(each) for each in terms(evidence)))
    return evidence, float(error), before


def solve(problem: Problem, tolerance: float, refine: str, rng: np.random.Generator) -> Solution:
    """Return draws whose means are within the tolerance, in posterior sds. `refine` is as in `Options`."""
    prior, outputs, history = problem.prior, problem.outputs, list[dict[str, float]]()

    def record(value: float, move: float, draws: int = 0) -> None:
        history.append({"elbo": value, "move": move, "rate": 1.0, "draws": draws})
        problem.show("Iterating", None)

    def sampling(share: float) -> None:
        problem.show("Sampling", share)

    posterior, mode = laplace(
        prior, problem.data, problem.x, problem.theta, problem.gaussian, problem.tiling, rng, record
    )
    if (problem.gaussian or problem.quadratic) and prior.log_fixed.gaussian:
        chains, evidence, error = integrate(posterior, mode, outputs, tolerance, rng, sampling)
        return Solution(chains, posterior, evidence, error, history)

    exact = Exact(posterior, posterior.likelihood if problem.gaussian else problem.data)
    run_work = RUN_LENGTH * exact.work
    must_sample = refine == "always" or (refine == "auto" and run_work < _CHEAP_RUN)
    may_sample = must_sample or (refine == "auto" and run_work < MOST_WORK)
    root, count, size = covariance_root(-mode.expansion.hessian), chain_count(exact.work), len(problem.x)
    root *= min(1.0, *(prior.longest_step / np.linalg.norm(root, axis=1)))
    starts = np.hstack(
        [mode.point + rng.standard_normal((count, len(root))) @ root.T, rng.standard_normal((count, size))]
    )
    kernel, most = Hamiltonian(starts, root, exact.work), max(int(min(_MOST_DRAWS, _MOST_CELLS / size)) // count, 2)
    if refine == "never" or not may_sample:
        most = max(int(min(_MOST_DRAWS * 8, _MOST_CELLS / size)) // count, 2)

    iterations, enough = _BURN_IN[0], False
    for number in range(_MOST_ROUNDS):
        kernel, visits = _visit(kernel, exact, iterations, 1.0, rng)
        before, own = exact, calibrated(exact, visits, kernel.root, outputs, retake=True)
        exact, kernel = replace(exact, posterior=own.posterior), replace(kernel, root=own.root)
        record(visits.evaluation.values.mean(), own.distance, len(visits.positions))
        if number + 1 < len(_BURN_IN) or not own.distance <= _NEAR:
            continue
        # How many times as many draws would settle both the means and the question of the ends.
        margins = np.maximum(MOST_END_ERROR - own.ends, own.end_errors / 2) / _SURE
        shares = np.r_[
            own.errors / tolerance, own.effect_error / EFFECT_TOLERANCES / tolerance, own.end_errors / margins
        ]
        needed = np.max(np.nan_to_num(shares[: None if may_sample else len(own.errors) + 1], nan=np.inf)) ** 2
        if enough := bool(needed <= 1 and number >= len(_BURN_IN) and not must_sample):
            break
        hopeless = (
            must_sample or needed * iterations > 4 * most or (own.ends - _SURE * own.end_errors > MOST_END_ERROR).any()
        )
        if number >= len(_BURN_IN) and (iterations == most or (may_sample and hopeless and iterations >= 8)):
            break
        iterations = int(min(np.ceil(iterations * np.clip(1.3 * needed, 1, 4)), most))

    if may_sample and not enough:
        lifted = int(np.clip(MOST_JUMPING - len(root), 0, outputs.fixed))
        target = exact.target(lambda theta, there: outputs(theta, there.x[:, outputs.kept]), lifted)
        kernel = replace(kernel, root=linalg.block_diag(kernel.root, np.eye(lifted)))
        judged = slice(len(root) + outputs.fixed)
        chains, kernel = run_chains(kernel, target, rng, tolerance, sampling, judged, WARM_UP[1:])
        kernel = replace(kernel, root=kernel.root[: len(root), : len(root)])
        kernel, visits = _visit(kernel, exact, min(most, -(-_MOST_DRAWS // 2 // count)), 0.0, rng)
        before, own = exact, calibrated(exact, visits, kernel.root, outputs, retake=True)
    else:
        local = own.posterior.expansion(own.center)
        start = Mode(replace(local, hessian=-np.linalg.inv(own.root @ own.root.T)), own.center, True)
        chains = integrate(own.posterior, start, outputs, tolerance / 2, rng, sampling).chains
        chosen = rng.integers(len(own.shifts), size=chains.draws[..., 0].size)
        shifts = (own.shifts - own.shifts.mean(axis=0))[:, outputs.kept]
        further = outputs(np.zeros((len(shifts), len(root))), shifts)[chosen]
        chains = replace(chains, draws=chains.draws + further.reshape(chains.draws.shape))
    evidence, error, log_ratios = _bridge(before, visits, Proposal(own.center, own.root), rng)
    return Solution(chains, own.posterior, evidence, error, history, own, may_sample and not enough, log_ratios)
