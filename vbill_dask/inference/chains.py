"""Many short Markov chains in step, run until the spread between them is small.

The chains are independent, so that spread gives the Monte Carlo error with no model of their autocorrelation.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from ..core.draws import power_of_two
from ..core.units import Array
from .hamiltonian import Hamiltonian, Target

MAX_RHAT = 1.05  # of split chains; the usual limit where each chain is short
WARM_UP = (10, 14, 24)  # iterations between tunings. The chains start from the Gaussian, and pool what they learn.
_ROUND = 48  # iterations, after which the error is judged
# As many chains as make a batch worth its overhead, in GLM rows. More would each have to warm up.
_CHAIN_RANGE, _BATCH_WORK = (16, 128), 60_000
_SD_SHARE = 0.75  # of the tolerance, for an sd's relative error: the tails' quantiles are about three times as noisy
_SD_WORK = 2.5e8  # GLM rows, or five seconds, after which that aim eases for heavy tails
# Work is counted in GLM rows, of which a core does about 5e7 a second. Half the tolerance is the aim while the work
# is small, and a run that is on course to need more than the most is given up.
_SMALL_WORK, MAX_WORK, _MAX_ITERATIONS = 1e7, 6e9, 6000
_MIN_ROUNDS_TO_JUDGE = 4
_FORECAST_SLACK = 4.0  # times too long that a forecast of the iterations may be, when a tail is heavy
_PATIENT_ROUNDS = 24  # before a cheap run is given up, since one chain's early visit to a tail overstates the noise
# A kernel that learns from its draws starts again after so many rounds, if it would need so many times as long.
_TRIALS, _WORTH_RETUNING = (4, 6), 4.0
_DRAW_RANGE, _MAX_CELLS = (4096, 32_768), 8_000_000  # that are kept; the rest are thinned out, but count in the means
_WIDE_CELLS, _FEWEST_DRAWS = 25_000_000, 1024  # 200 MB, above which fewer are kept; these give an sd to 2%


def sd_share(work: float, kurtosis: Array | float) -> Array:
    """Return the relative error that each sd may have, in tolerances, after this much work.

    A heavy tail needs (kurtosis − 1) / 2 times the draws that a Gaussian does. A long run takes at most twice as many.
    """
    return _SD_SHARE * np.maximum(np.minimum(work / _SD_WORK, np.sqrt(np.abs(kurtosis - 1) / 4)), 1)


def most_draws(outputs: int) -> int:
    """Return how many draws of so many outputs are kept."""
    affordable = max(_WIDE_CELLS // outputs, _FEWEST_DRAWS)
    return int(min(np.clip(_MAX_CELLS // outputs, *_DRAW_RANGE), affordable))


def chain_count(work: float) -> int:
    """Return how many chains to run, if one position costs this work."""
    return int(np.clip(power_of_two(int(_BATCH_WORK / max(work, 1))), *_CHAIN_RANGE))


@dataclass(frozen=True)
class Chains:
    draws: Array  # (chains, kept, parameters)
    means: Array  # (chains, parameters), from every iteration
    squares: Array  # likewise: the mean squared deviation from the first round's mean
    iterations: int
    divergences: int

    @cached_property
    def sd(self) -> Array:
        return self.draws.std(axis=(0, 1))

    @property
    def mean(self) -> Array:
        return self.means.mean(axis=0)

    @cached_property
    def error(self) -> Array:
        """The standard error of `mean`."""
        return self.means.std(axis=0, ddof=1) / np.sqrt(len(self.means))

    @cached_property
    def sd_error(self) -> Array:
        """The standard error of `sd`, as a proportion."""
        return self.squares.std(axis=0, ddof=1) / self.squares.mean(axis=0) / np.sqrt(len(self.squares)) / 2

    @cached_property
    def rhat(self) -> Array:
        """Gelman and Rubin's ratio of the whole sd to that within half a chain."""
        chains, kept, size = self.draws.shape
        halves = self.draws[:, kept % 2 :].reshape(2 * chains, -1, size)
        return self.sd / np.sqrt(halves.var(axis=1, ddof=1).mean(axis=0))

    @property
    def centered_draws(self) -> Array:
        """The draws, moved by less than their own noise so that they have the better estimate of the mean."""
        return self.draws + (self.mean - self.draws.mean(axis=(0, 1)))

    def of(self, chosen: Any) -> "Chains":
        """Return the chains of some parameters."""
        return replace(
            self, draws=self.draws[..., chosen], means=self.means[:, chosen], squares=self.squares[:, chosen]
        )

    def noise(self, work: float, slack: float = 1.0) -> float:
        """Return the largest error, on the scale of the tolerance, after this much work. sds get `slack`."""
        kurtosis = (
            np.mean(np.square(np.square((self.draws - self.mean) / self.sd)), axis=(0, 1)) if work > _SD_WORK else 3.0
        )
        errors = np.maximum(self.error / self.sd, self.sd_error / slack / sd_share(work, kurtosis))
        return float(np.nan_to_num(errors.max(), nan=np.inf))


def run_chains(
    kernel: Hamiltonian,
    target: Target,
    rng: np.random.Generator,
    tolerance: float,
    report: Callable[[float], None],
    judged: Any = slice(None),
    warm_up: Sequence[int] = WARM_UP,
    slack: float = 1.0,
) -> tuple[Chains, Hamiltonian]:
    """Warm up, and then sample until the `judged` outputs are within the tolerance, or cannot be brought there.

    The other outputs need only agree between the chains. Draws from before a tuning are dropped, since a chain that
    steers by its own past is biased against the tails.
    """
    for iterations in warm_up:
        kernel, _ = kernel.advanced(target, iterations, True, rng)
    work = 0.0
    for trial in (*_TRIALS, None):
        for chains, spent, state in _rounds(kernel, target, rng):
            work, rounds = work + spent, chains.iterations // _ROUND
            noise = chains.of(judged).noise(work, slack) / (tolerance / 2 if work < _SMALL_WORK else tolerance)
            if noise <= 1 and chains.rhat.max() <= MAX_RHAT:
                return chains, state
            report(min(noise**-2, 1.0))
            more = max(noise**2, 1.0) if rounds >= _MIN_ROUNDS_TO_JUDGE and work >= _SMALL_WORK else 1.0
            if rounds == trial and more > _WORTH_RETUNING and state.learns:
                break
            final = trial is None or not state.learns or rounds > trial
            needed = more if final and (rounds >= _PATIENT_ROUNDS or work > MAX_WORK / 10) else 1.0
            longest = max(needed / _FORECAST_SLACK, 1) * chains.iterations
            if work + (needed - 1) * rounds * spent > MAX_WORK or longest > _MAX_ITERATIONS:
                return chains, state
        kernel, _ = state.advanced(target, WARM_UP[-1], True, rng)
    return chains, state


def _rounds(
    kernel: Hamiltonian, target: Target, rng: np.random.Generator
) -> Iterator[tuple[Chains, float, Hamiltonian]]:
    """Yield all the draws so far, the last round's work, and the state, after each round."""
    kept: list[Array] = []
    means, squares, divergences, stride = 0.0, 0.0, 0, 1
    for rounds in count(1):
        kernel, trace = kernel.advanced(target, _ROUND, False, rng)
        means, divergences = means + trace.means, divergences + trace.divergences
        if rounds == 1:
            center = trace.means.mean(axis=0)
        squares = squares + np.mean((trace.draws - center) ** 2, axis=1)
        kept.append(trace.draws[:, -((rounds - 1) * _ROUND) % stride :: stride])
        draws = np.concatenate(kept, axis=1)
        if draws[..., 0].size > most_draws(draws.shape[2]):
            draws, stride = draws[:, ::2], 2 * stride
            kept = [draws]
        chains = Chains(draws, np.asarray(means / rounds), np.asarray(squares / rounds), rounds * _ROUND, divergences)
        yield chains, trace.work, kernel
