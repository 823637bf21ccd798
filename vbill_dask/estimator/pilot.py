"""A small sample from a few chunks, and the penalised fit to it that gives the first centre."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..core.errors import InputError, no_rows
from ..core.expansion import covariance_root
from ..core.seeds import Stream, generator
from ..core.units import Array, Units
from ..engine.blocks import Blocks, call
from ..engine.session import Session
from ..likelihood.base import Likelihood
from ..priors.defaults import AnyPrior, Priors
from .integration import differences, refined, thinned
from .posterior_mode import find_mode
from .sampling import Sample
from .sizes import MIN_ROWS, sizes

_HELD_BYTES = 160e6  # of whole chunks, kept so that the pass need not read them again
_CHUNKS, _CHUNK_RANGE = 4, (2, 8)  # read for the pilot: where their sizes are unknown, and where they are known
_MAX_AHEAD = 4  # chunks read while the pilot is fitted
_MIN_SHARE = 1 / 3  # of the wanted size; a smaller pilot reads _CHUNKS times as many chunks
_NEARLY_ALL = 1.5  # a chunk within this factor of its quota is taken whole
_ROUGH_STRIDE, _ROUGH_PER_PARAMETER = 7, 400  # the first Newton steps take every 7th unit, if there are so many
_MEASURED_UNITS = 256  # that show how much memory a sample of rows takes
_MAX_TUNINGS = 4  # rounds of finding the mode and adjusting the numerical settings to it


@dataclass(frozen=True)
class Pilot:
    units: Units
    count: float  # an estimate of the number of units in the data
    chunks: list[int]  # the positions of those that it came from


def _sample_chunk(
    units: Units, likelihood: Likelihood, chunks: int, chosen: int, seed: int, position: int
) -> tuple[Units, int]:
    few = units.take(np.arange(min(len(units), _MEASURED_UNITS)))  # in the form that a sample has
    size = -(-sizes(len(units) * chunks, likelihood, few if units.starts is None else units).sample // chosen)
    index = np.arange(len(units))
    if len(units) > _NEARLY_ALL * size:
        index = np.sort(generator(seed, Stream.PILOT, position).choice(len(units), size, replace=False, shuffle=False))
    sample = replace(units.take(index), dropped=units.dropped)
    return likelihood.checked(sample), len(units)


def draw_pilot(session: Session, chunks: Blocks, likelihood: Likelihood, seed: int) -> tuple[Pilot, Blocks]:
    """Return the pilot, and the chunks again, with those that it read held on the workers."""
    total, chosen = len(chunks), _CHUNKS
    if chunks.rows is not None:
        rows = max(float(np.mean(chunks.rows)), 1.0)
        fitting = _HELD_BYTES / (8 * rows * (likelihood.entries + 1))
        chosen = int(max(np.clip(fitting, *_CHUNK_RANGE), MIN_ROWS / rows))
    held, samples = dict[int, Any](), dict[int, tuple[Units, int]]()
    while True:
        chosen = min(chosen, total)
        fresh = [i for i in chunks.spaced(chosen) if i not in samples]
        held |= zip(fresh, session.submit("read", chunks.select(fresh)), strict=True)
        tasks = [call(_sample_chunk, held[i], likelihood, total, chosen, seed, i) for i in fresh]
        samples |= zip(fresh, session.compute("pilot", Blocks(tasks)), strict=True)
        units = Units.concatenate([samples[i][0] for i in sorted(samples)])
        count = total * np.mean([size for _, size in samples.values()])
        if chunks.rows is not None and count:
            count *= np.mean(chunks.rows) / np.mean([chunks.rows[i] for i in samples])
        if chosen == total or len(units) >= sizes(count, likelihood, units).sample * _MIN_SHARE:
            break
        chosen *= _CHUNKS
    if not len(units):
        raise no_rows(units.dropped)
    # The workers read on while the pilot is fitted.
    if ahead := [i for i in range(min(total, 2 * chosen)) if i not in samples][: min(chosen // 2, _MAX_AHEAD)]:
        held |= zip(ahead, session.submit("read", chunks.select(ahead)), strict=True)
    return Pilot(units, max(float(count), len(units)), sorted(samples)), chunks.holding(held)


def fit_pilot(
    pilot: Pilot, likelihood: Likelihood, priors: Priors, seed: int, allowed: float
) -> tuple[Likelihood, Array, Array, AnyPrior]:
    """Return the likelihood as tuned to the pilot, the centre, a guess at the whole data's posterior precision, and
    the prior that was used.

    `allowed` is the error that integration may leave, in posterior sds.
    """
    units = pilot.units
    likelihood = likelihood.conditioned(units, pilot.count)
    summary = likelihood.summarize(units)
    log_prior = priors.density(likelihood, summary)

    center = priors.start(likelihood, summary)
    if len(units) > _ROUGH_PER_PARAMETER * len(center):
        rough = partial(likelihood.expand, units.take(np.arange(0, len(units), _ROUGH_STRIDE)))
        center = find_mode(rough, log_prior, center, likelihood.layout, 1.0).mode.point
    for _ in range(_MAX_TUNINGS):
        expand = partial(likelihood.expand, units)
        mode, log_prior, polynomial = find_mode(expand, log_prior, center, likelihood.layout, np.sqrt(len(center)))
        if not polynomial.finite:
            raise InputError("The log-likelihood is not finite at the start. Look for extreme values in the data.")
        center, precision = mode.point, -mode.expansion.hessian - polynomial.hessian * (pilot.count / len(units) - 1)
        before, likelihood = likelihood, likelihood.tuned(units, center)
        if likelihood.integration is not None:
            weights = np.full(len(units), pilot.count / len(units))
            sample = thinned(Sample(units, weights, np.ones(len(units))), 1.0, generator(seed, Stream.INTEGRATION))
            likelihood = refined(likelihood, partial(differences, sample), center, covariance_root(precision), allowed)
        if likelihood is before:
            break
    return likelihood, center, precision, log_prior
