"""A small sample from a few chunks, and the penalised fit to it that gives the first centre."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core.errors import InputError, no_rows
from ..core.expansion import covariance_root
from ..core.seeds import Stream, generator
from ..core.units import Array, Units
from ..engine.blocks import Blocks, call
from ..engine.session import Session
from ..likelihood.base import Likelihood
from ..priors.defaults import Priors
from .climbing import climb
from .integration import differences, refined, thinned
from .sampling import Sample

_AIMED_ERROR = 0.004  # posterior sd: well inside the default tolerance
_MARGIN = 2.5  # times the units, for a quarter of the error: an unlucky pilot leaves three times the aim, or more
_CHEAP_SHARE = 1 / 500  # of the data; a sampled unit costs tens of times a passed one, so this is little beside a pass
_MANY = 50  # parameters; the worst of more is further above the typical one, by about the root of their ratio
_HELD_BYTES = 160e6  # of whole chunks, kept so that the pass need not read them again
_SAMPLE_BYTES = 100e6  # the pilot and the pool each stay this small, so that memory does not grow with the data
_LEAST_ROWS = 40_000  # fewer would save no time worth having
_LEAST_UNITS, _LEAST_PER_PARAMETER = 200, 10  # whatever their size; ten is the usual rule for a stable fit
_CHUNKS, _CHUNK_RANGE = 4, (2, 8)  # read for the pilot: where their sizes are unknown, and where they are known
_MOST_AHEAD = 4  # chunks read while the pilot is fitted
_LEAST_SHARE = 1 / 3  # of the wanted size; a smaller pilot reads _CHUNKS times as many chunks
_NEARLY_ALL = 1.5  # a chunk within this factor of its quota is taken whole
_ROUGH_STRIDE, _ROUGH_PER_PARAMETER = 7, 400  # the first Newton steps take every 7th unit, if there are so many
_MOST_TUNINGS = 4  # rounds of finding the mode and adjusting the numerical settings to it


@dataclass(frozen=True)
class Pilot:
    units: Units
    count: float  # an estimate of the number of units in the data


def sample_size(count: float, parameters: float, like: Units) -> int:
    """Return the units for the pilot, and again for the pool, that leave about _AIMED_ERROR.

    A pilot of k units is off by sqrt(d / k) in the linear predictor. The residual is of second order in
    that, and a pool of k units estimates it to about sqrt(n / k) * d / k sd. That varies like a chi-square from
    seed to seed, so there is a margin against a second pass wherever it is cheap.
    """
    units = max(len(like), 1)
    aimed = _AIMED_ERROR / np.sqrt(max(parameters / _MANY, 1))
    needed = (parameters * np.sqrt(count) / aimed) ** (2 / 3)
    wanted = max(needed, min(_MARGIN * needed, _CHEAP_SHARE * count), _LEAST_ROWS * units / max(like.rows, 1))
    affordable = _SAMPLE_BYTES * units / max(like.nbytes, 1)
    return int(max(min(wanted, affordable), _LEAST_PER_PARAMETER * parameters, _LEAST_UNITS))


def _sample_chunk(
    units: Units, likelihood: Likelihood, chunks: int, chosen: int, seed: int, position: int
) -> tuple[Units, int]:
    size = -(-sample_size(len(units) * chunks, likelihood.difficulty, units) // chosen)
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
        chosen = int(
            max(np.clip(_HELD_BYTES / (8 * rows * (len(likelihood.layout) + 1)), *_CHUNK_RANGE), _LEAST_ROWS / rows)
        )
    nodes, samples = list(chunks.nodes), {}
    while True:
        chosen = min(chosen, total)
        # Evenly spaced from first to last, because files are often sorted.
        fresh = [i for i in np.linspace(0, total - 1, chosen).round().astype(int).tolist() if i not in samples]
        held = session.submit("read", chunks.select(fresh))
        tasks = [
            call(_sample_chunk, future, likelihood, total, chosen, seed, i)
            for i, future in zip(fresh, held, strict=True)
        ]
        for i, future, result in zip(fresh, held, session.compute("pilot", Blocks(tasks)), strict=True):
            nodes[i], samples[i] = future, result
        units = Units.concatenate([samples[i][0] for i in sorted(samples)])
        count = total * np.mean([size for _, size in samples.values()])
        if chunks.rows is not None and count:
            count *= np.mean(chunks.rows) / np.mean([chunks.rows[i] for i in samples])
        if chosen == total or len(units) >= sample_size(count, likelihood.difficulty, units) * _LEAST_SHARE:
            break
        chosen *= _CHUNKS
    if not len(units):
        raise no_rows(units.dropped)
    # The workers read on while the pilot is fitted.
    ahead = [i for i in range(min(total, 2 * chosen)) if i not in samples][: min(chosen // 2, _MOST_AHEAD)]
    for i, future in zip(ahead, session.submit("read", chunks.select(ahead)), strict=True):
        nodes[i] = future
    return Pilot(units, max(float(count), len(units))), replace(chunks, nodes=nodes)


def fit_pilot(
    pilot: Pilot, likelihood: Likelihood, priors: Priors, seed: int, allowed: float
) -> tuple[Likelihood, Array, Array]:
    """Return the likelihood as tuned to the pilot, the centre, and a guess at the whole data's posterior precision.

    `allowed` is the error that integration may leave, in posterior sds.
    """
    units = pilot.units
    likelihood = likelihood.conditioned(units, pilot.count)
    summary = likelihood.summarize(units)
    log_prior = priors.density(likelihood, summary)

    center = priors.start(likelihood, summary)
    if len(units) > _ROUGH_PER_PARAMETER * len(center):
        rough = partial(likelihood.expand, units.take(np.arange(0, len(units), _ROUGH_STRIDE)))
        center = climb(rough, log_prior, center, likelihood.layout, 1.0).mode.point
    for _ in range(_MOST_TUNINGS):
        expand = partial(likelihood.expand, units)
        mode, log_prior, polynomial = climb(expand, log_prior, center, likelihood.layout, np.sqrt(len(center)))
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
    return likelihood, center, precision
