"""A small sample from a few chunks, and the penalised fit to it that gives the first centre."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..core.errors import InputError, no_rows
from ..core.expansion import Estimate, Expansion, covariance_root
from ..core.newton import maximize
from ..core.units import Array, Units
from ..engine.blocks import Blocks, call
from ..engine.session import Session
from ..likelihood.base import Model
from .integration import differences, refined, thinned
from .sampling import INTEGRATION, PILOT, Sample, generator

LogPrior = Callable[[Array], Estimate]  # at draws, in working coordinates
PriorRule = Callable[[Model, Any], LogPrior]  # from a model and its summary of the data

_HELD_BYTES = 160e6  # of whole chunks, kept so that the pass need not read them again
_SAMPLE_BYTES = 100e6
_LEAST_ROWS = 40_000


@dataclass(frozen=True)
class Pilot:
    units: Units
    count: float  # an estimate of the number of units in the data


def sample_size(count: float, parameters: int, like: Units) -> int:
    """Units for the pilot, and again for the pool, that leave an error of about 0.004 posterior sd.

    A pilot of k units is off by sqrt(d / k) in the linear predictor. The residual is of second order in
    that, and a pool of k units estimates it to about sqrt(n / k) * d / k sd.
    """
    units = max(len(like), 1)
    wanted = max((parameters * np.sqrt(count) / 0.004) ** (2 / 3), _LEAST_ROWS * units / max(like.rows, 1))
    affordable = _SAMPLE_BYTES * units / max(like.nbytes, 1)
    return int(max(min(wanted, affordable), 10 * parameters, 200))


def _sample_chunk(units: Units, model: Model, chunks: int, chosen: int, seed: int, position: int) -> tuple[Units, int]:
    size = -(-sample_size(len(units) * chunks, len(model.names), units) // chosen)
    index = np.arange(len(units))
    if len(units) > 1.5 * size:
        index = np.sort(generator(seed, PILOT, position).choice(len(units), size, replace=False, shuffle=False))
    sample = replace(units.take(index), dropped=units.dropped)
    return model.checked(sample), len(units)


def draw_pilot(session: Session, chunks: Blocks, model: Model, seed: int) -> tuple[Pilot, Blocks]:
    """The pilot, and the chunks again, with those that it read held on the workers."""
    total, chosen = len(chunks), 4
    if chunks.rows is not None:
        rows = max(float(np.mean(chunks.rows)), 1.0)
        chosen = int(max(np.clip(_HELD_BYTES / (8 * rows * (len(model.names) + 1)), 2, 8), _LEAST_ROWS / rows))
    nodes, samples = list(chunks.nodes), {}
    while True:
        chosen = min(chosen, total)
        # Evenly spaced from first to last, because files are often sorted.
        fresh = [i for i in np.linspace(0, total - 1, chosen).round().astype(int).tolist() if i not in samples]
        held = session.submit("read", chunks.select(fresh))
        tasks = [
            call(_sample_chunk, future, model, total, chosen, seed, i) for i, future in zip(fresh, held, strict=True)
        ]
        for i, future, result in zip(fresh, held, session.compute("pilot", Blocks(tasks)), strict=True):
            nodes[i], samples[i] = future, result
        units = Units.concatenate([samples[i][0] for i in sorted(samples)])
        count = total * np.mean([size for _, size in samples.values()])
        if chunks.rows is not None and count:
            count *= np.mean(chunks.rows) / np.mean([chunks.rows[i] for i in samples])
        if chosen == total or len(units) >= sample_size(count, len(model.names), units) / 3:
            break
        chosen *= 4
    if not len(units):
        raise no_rows(units.dropped)
    # The workers read on while the pilot is fitted.
    ahead = [i for i in range(min(total, 2 * chosen)) if i not in samples][: min(chosen // 2, 4)]
    for i, future in zip(ahead, session.submit("read", chunks.select(ahead)), strict=True):
        nodes[i] = future
    return Pilot(units, max(float(count), len(units))), replace(chunks, nodes=nodes)


def fit_pilot(pilot: Pilot, model: Model, prior_rule: PriorRule, seed: int) -> tuple[Model, Array, Array]:
    """The model as tuned to the pilot, the centre, and a guess at the precision of the whole data's posterior."""
    units = pilot.units
    model = model.conditioned(units, pilot.count)
    summary = model.summarize(units)
    log_prior = prior_rule(model, summary)

    def climb(sample: Units, start: Array, within: float) -> tuple[Array, Expansion]:
        def objective(point: Array) -> Expansion:
            return model.expand(sample, point) + log_prior(point[None]).about(point)

        mode = maximize(objective, start, model.longest_step, within)
        return mode.point, mode.expansion

    center = model.start(summary)
    if len(units) > 400 * len(center):  # the first steps need few units
        center, _ = climb(units.take(np.arange(0, len(units), 7)), center, 1.0)
    for _ in range(4):
        center, posterior = climb(units, center, np.sqrt(len(center)))
        if not posterior.finite:
            raise InputError("The log-likelihood is not finite at the start. Look for extreme values in the data.")
        prior = log_prior(posterior.point[None]).about(posterior.point).hessian
        precision = -(prior + (posterior.hessian - prior) * (pilot.count / len(units)))
        before, model = model, model.tuned(units, center)
        if model.integration is not None:
            weights = np.full(len(units), pilot.count / len(units))
            sample = thinned(Sample(units, weights, np.ones(len(units))), 1.0, generator(seed, INTEGRATION))
            model = refined(model, partial(differences, sample), center, covariance_root(precision), pilot.count)
        if model is before:
            break
    return model, center, precision
