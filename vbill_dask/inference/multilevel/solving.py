"""The steps from a likelihood and a prior to draws, from the cheapest to the dearest.

Laplace's start ┬ the working likelihood is exact ──────────────────────→ integrate over θ
                └ calibrate it on short chains ┬ what it misses is small → integrate over θ
                                               └ otherwise ─────────────→ run the chains on
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse, special

from ...cholesky.factors import Tiling
from ...core.expansion import covariance_root
from ...core.newton import Mode
from ...core.units import Array
from ...priors.conditional import LatentPrior, WorkingPosterior
from ..chains import MAX_WORK, WARM_UP, Chains, chain_count, run_chains
from ..hamiltonian import MAX_JUMPING, Hamiltonian
from ..mixture import Mixture
from .calibration import MAX_END_ERROR, SURE, Calibrated, Visits, calibrated, skew_moves
from .integration import integrate, with_effects
from .laplace import laplace
from .outputs import Outputs
from .target import Data, Evaluation, Exact

EFFECT_TOLERANCES = 2.5  # the error that effects may have, as a root mean square. They are many, and each says little.
RUN_LENGTH = 60_000  # evaluations, in a usual run of the chains to the default tolerance
_BURN_IN = 2  # iterations in each of the first two calibrations, which are not judged
_NEAR = 1.0  # sds from the draws of θ to the working mode, within which the calibration holds there
_MAX_DRAWS = 4096  # in a calibration. With more, the draws are nearly a sample themselves.
_MAX_CELLS = 4e6  # draws times coefficients. A round holds about ten such arrays.
_MIN_TO_JUDGE, _LAST_DRAWS = 128, 512  # that give up on calibration; and that give summarised effects to 0.05 sd
_MARGIN, _MAX_GROWTH = 1.3, 6  # in the draws from round to round, since a forecast from 16 chains is a third out
# The likelihood departs from a quadratic in the tails of a scale with this sd. It takes so many draws to see that.
_WIDE_SCALE, _MIN_IF_WIDE = 0.1, 384
_MAX_ROUNDS = 64  # enough for half that many draws at the fewest in a round


class Slow(Exception):
    """Raised when a fit is forecast to need more work than its route is allowed. It carries that work."""

    def __init__(self, work: float) -> None:
        self.work = work


@dataclass(frozen=True)
class MultilevelProblem:
    prior: LatentPrior
    data: Data
    tiling: Tiling
    outputs: Outputs
    x: Array  # where the search starts
    theta: Array
    gaussian: bool  # whether the data are a Gaussian response's, with log σ first in θ
    quadratic: bool = False  # whether they are a quadratic in (x, θ)
    show: Callable[[str, float | None], None] = lambda stage, share: None
    patience: float = np.inf  # in GLM rows

    def sampling(self, share: float) -> None:
        self.show("Sampling", share)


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
    distorted: Array | bool = False  # whether the draws misplace the interval of each hyperparameter and coefficient


def _visit(kernel: Hamiltonian, exact: Exact, iterations: int, rng: np.random.Generator) -> tuple[Hamiltonian, Visits]:
    """Run the chains for a few iterations, and keep all that was found at each position."""
    target = exact.target(lambda theta, there: np.concatenate([there.x, there.slopes], axis=1))
    (kernel, here), records = kernel.started(target), []
    for t in range(iterations):
        kernel, here, *_ = kernel.moved(target, here, rng, 1 / np.sqrt(1 + t))
        records.append((kernel.positions, *here))
    positions, values, gradients, both = (
        np.stack(each, axis=1).reshape(-1, *each[0].shape[1:]) for each in zip(*records, strict=True)
    )
    return kernel, Visits(len(here.values), positions, Evaluation(values, gradients, *np.hsplit(both, 2)))


def _bridge(exact: Exact, visits: Visits, proposal: Mixture, rng: np.random.Generator) -> tuple[float, float, Array]:
    """Return the log evidence, its standard error, and the log ratios at draws from `proposal` × N(z; 0, I).

    This is Bennett's bridge between those draws and the visits. Where the ratios vary much, they are tempered, which
    leaves the estimate unbiased if their logs are Gaussian.
    """
    some = slice(None, None, max(len(visits.positions) // (8 * visits.chains), 1))
    after = visits.evaluation.values[some] - proposal.log_density(visits.theta[some])
    count = 1 << (len(after).bit_length() - 1)
    log_proposal = proposal.log_density(theta := proposal.sobol(rng)(count))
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


def _shortfall(own: Calibrated, tolerance: float, ends: bool) -> float:
    """Return how many times as many draws would settle the means and, if asked, the question of the ends."""
    margins = np.maximum(MAX_END_ERROR - own.ends, own.end_errors / 2) / SURE
    shares = [*own.errors, own.effect_error / EFFECT_TOLERANCES, *ends * tolerance * own.end_errors / margins]
    return float(np.max(np.nan_to_num(shares, nan=np.inf)) / tolerance) ** 2


def _first_chains(exact: Exact, mode: Mode, rng: np.random.Generator) -> Hamiltonian:
    root, count = covariance_root(-mode.expansion.hessian), chain_count(exact.work)
    root *= min(1.0, *(exact.posterior.prior.longest_step / np.linalg.norm(root, axis=1)))
    starts = rng.standard_normal((count, len(root) + len(exact.posterior.likelihood.x)))
    starts[:, : len(root)] = mode.point + starts[:, : len(root)] @ root.T
    return Hamiltonian(starts, root, exact.work)


class _Stage(NamedTuple):
    """Some visits of the chains, and the calibration that they gave."""

    kernel: Hamiltonian
    exact: Exact  # in whose coordinates the visits were made
    visits: Visits
    calibration: Calibrated

    @staticmethod
    def of(kernel: Hamiltonian, exact: Exact, iterations: int, outputs: Outputs, rng: np.random.Generator) -> "_Stage":
        kernel, visits = _visit(kernel, exact, iterations, rng)
        own = calibrated(exact, visits, kernel.root, outputs)
        return _Stage(replace(kernel, root=own.root), exact, visits, own)

    @property
    def improved(self) -> Exact:
        return replace(self.exact, posterior=self.calibration.posterior)


def _may_sample(stage: _Stage, refine: str) -> bool:
    return refine == "always" or (refine == "auto" and RUN_LENGTH * stage.exact.work < MAX_WORK)


def _calibrate(
    problem: MultilevelProblem,
    stage: _Stage,
    tolerance: float,
    refine: str,
    rng: np.random.Generator,
    record: Callable[..., None],
) -> tuple[_Stage, bool]:
    """Calibrate on ever more draws. Return the last stage, and whether the chains are to run on.

    Where more draws would not fit in memory, rounds are averaged.
    """
    chains, may_sample = len(stage.kernel.positions), _may_sample(stage, refine)
    budget, longest, iterations = (
        _MAX_DRAWS * (1 if may_sample else 2),
        _longest(problem, chains, _MAX_DRAWS),
        _BURN_IN,
    )
    for number in range(_MAX_ROUNDS):
        last, stage = stage, _Stage.of(stage.kernel, stage.improved, iterations, problem.outputs, rng)
        own, count = stage.calibration, len(stage.visits.positions)
        record(stage.visits.evaluation.values.mean(), own.distance, count)
        if not own.distance <= _NEAR:
            continue
        if number and count == len(last.visits.positions) == longest * chains and last.calibration.distance <= _NEAR:
            stage = stage._replace(calibration=(own := own.pooled(last.calibration)))
        shortfall, count = _shortfall(own, tolerance, may_sample), count * own.rounds
        if np.linalg.norm(own.root, axis=1)[: len(problem.prior.scales)].max(initial=0) > _WIDE_SCALE:
            shortfall = max(shortfall, _MIN_IF_WIDE / count)
        if number:
            if shortfall <= 1 and refine != "always":
                return stage, False
            hopeless = refine == "always" or shortfall * count > 2 * budget or own.distorted.any()
            if count + chains > budget or (may_sample and hopeless and count >= _MIN_TO_JUDGE):
                break
            if (
                forecast := min(shortfall * count, 2 * budget) * stage.kernel.steps * stage.exact.work
            ) > problem.patience:
                raise Slow(forecast)
        iterations = int(min(np.ceil(iterations * np.clip(_MARGIN * shortfall, 1, _MAX_GROWTH)), longest))
    return stage, may_sample


def _longest(problem: MultilevelProblem, chains: int, draws: int) -> int:
    """Return how many iterations give so many draws, or as many as fit in memory."""
    return max(int(min(draws, _MAX_CELLS / len(problem.x))) // chains, _BURN_IN)


def _decoupled(exact: Exact) -> Exact:
    """Return the target without the blocks of H between predictors.

    Those links fade in the tails, as where a zero probability vanishes, and z would have to undo them there. The chains
    learn the coefficients' own correlations.
    """
    prior, working = exact.posterior.prior, exact.posterior.likelihood
    information = sparse.coo_array(working.information)
    information.data = information.data * (prior.predictors[information.row] == prior.predictors[information.col])
    working = replace(working, information=sparse.csr_array(information))
    return replace(exact, posterior=WorkingPosterior(prior, working, exact.posterior.tiling))


def _sample(
    problem: MultilevelProblem, stage: _Stage, tolerance: float, rng: np.random.Generator
) -> tuple[Chains, _Stage]:
    """Run the chains on. Return their draws, and a last calibration, from which the many effects are summarised."""
    outputs, exact, kernel, size = problem.outputs, stage.improved, stage.kernel, len(stage.kernel.root)
    lifted = int(np.clip(MAX_JUMPING - size, 0, outputs.fixed))
    exact = _decoupled(exact) if lifted == outputs.fixed else exact
    target = exact.target(lambda theta, there: outputs(theta, there.x[:, outputs.kept]), lifted)
    kernel = replace(kernel, root=linalg.block_diag(kernel.root, np.eye(lifted)))
    chains, kernel = run_chains(
        kernel, target, rng, tolerance, problem.sampling, slice(size + outputs.fixed), WARM_UP[1:]
    )
    iterations = _longest(problem, len(kernel.positions), _LAST_DRAWS)
    return chains, _Stage.of(replace(kernel, root=kernel.root[:size, :size]), exact, iterations, outputs, rng)


def _integrate_calibrated(
    problem: MultilevelProblem, own: Calibrated, tolerance: float, rng: np.random.Generator
) -> Chains:
    """Return draws of the working posterior, with the spread and the skewness that it was measured to lack."""
    outputs, tolerances = problem.outputs, (tolerance / 2, tolerance)  # the means also have the calibration's error
    chains = integrate(own.posterior, own.center, own.root, outputs, tolerances, rng, problem.sampling).chains
    shifts = (own.shifts - own.shifts.mean(axis=0))[:, outputs.kept]
    further = outputs(np.zeros((len(shifts), len(own.root))), shifts)[
        rng.integers(len(shifts), size=chains.draws.shape[:2])
    ]
    draws = chains.draws + further - further.mean(axis=(0, 1))
    moves = with_effects(skew_moves(draws, own.skews) + own.offset, draws)
    return replace(chains, draws=draws + moves, means=chains.means + moves.mean(axis=(0, 1)))


def solve(problem: MultilevelProblem, tolerance: float, refine: str, rng: np.random.Generator) -> Solution:
    """Return draws whose means are within the tolerance, in posterior sds. `refine` is as in `Options`."""
    prior, outputs, history = problem.prior, problem.outputs, list[dict[str, float]]()

    def record(value: float, move: float, draws: int = 0) -> None:
        history.append({"elbo": value, "move": move, "rate": 1.0, "draws": draws})
        problem.show("Iterating", None)

    start = problem.x, problem.theta
    posterior, mode = laplace(prior, problem.data, *start, problem.gaussian, problem.tiling, rng, record)
    if (problem.gaussian or problem.quadratic) and prior.log_fixed.gaussian:
        guess, tolerances = (mode.point, covariance_root(-mode.expansion.hessian)), (tolerance, tolerance)
        chains, evidence, error = integrate(posterior, *guess, outputs, tolerances, rng, problem.sampling)
        return Solution(chains, posterior, evidence, error, history)

    exact = Exact(posterior, posterior.likelihood if problem.gaussian else problem.data)
    stage = _Stage.of(_first_chains(exact, mode, rng), exact, _BURN_IN, outputs, rng)
    stage, sampled = _calibrate(problem, stage, tolerance, refine, rng, record)
    distorted = stage.calibration.distorted
    if not sampled:
        chains, size = _integrate_calibrated(problem, stage.calibration, tolerance, rng), len(problem.theta)
        distorted[:size] |= ~stage.calibration.agrees(chains.mean[:size], chains.sd[:size])
        sampled = bool(distorted.any()) and _may_sample(stage, refine)
    if sampled:
        if refine != "always" and RUN_LENGTH * exact.work > problem.patience:
            raise Slow(RUN_LENGTH * exact.work)
        (chains, stage), distorted = _sample(problem, stage, tolerance, rng), np.zeros(len(distorted), bool)
    own = stage.calibration
    evidence, error, log_ratios = _bridge(stage.exact, stage.visits, Mixture.around(own.center, own.root), rng)
    return Solution(chains, own.posterior, evidence, error, history, own, sampled, log_ratios, distorted)
