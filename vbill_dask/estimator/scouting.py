"""One Newton step on some of the chunks, which makes the pilot's centre good enough for one pass.

Exact sums over rows cost a thirtieth of what fitting a sample of them does. They go into the difference estimator,
whose subsample is the pilot. With hundreds of dense columns, the gradient is summed over every row and the Hessian
over some.
"""

from functools import reduce
from operator import add

import numpy as np

from ..core.expansion import Expansion
from ..core.units import Array, Units
from ..engine.blocks import Blocks
from ..engine.session import Session
from ..likelihood.base import Likelihood
from ..priors.defaults import AnyPrior
from .pilot import Pilot
from .posterior_mode import find_mode
from .sizes import Sizes, slow_hessian

_MAX_STEPS = 6  # of Newton's method; from the pilot's mode, two are usual
_SLICES = 4  # of a chunk that is not needed whole, spread along it in case it is sorted
# Times the squared step that chance explains, and a margin for few parameters. A longer one shows that the pilot's
# Hessian is wrong, or that the chunks are unlike each other.
_MAX_SURPRISE, _SURPRISE_MARGIN = 4, 20


def _sums(units: Units, likelihood: Likelihood, point: Array, share: float) -> list[tuple[Expansion, int]]:
    if slow_hessian(likelihood, units):
        units = likelihood.checked(units)
        estimate = likelihood.bound(units, np.ones(len(units)))(point[None])
        some = units.take(np.arange(0, len(units), round(1 / share)))
        hessian = likelihood.expand(some, point).hessian * (len(units) / max(len(some), 1))
        return [(Expansion(point, estimate.values[0], estimate.gradients[0], hessian), len(units))]
    middles, half = (np.arange(_SLICES) + 0.5) * len(units) / _SLICES, share * len(units) / _SLICES / 2
    parts = [units] if share > 1 / 2 else [units.between(int(each - half), int(each + half)) for each in middles]
    root = np.zeros((len(point), 0))
    return _added(
        *([(likelihood.scan(likelihood.scannable(own), point, root).expansion, len(own))] for own in parts if len(own))
    )


def _added(*parts: list[tuple[Expansion, int]]) -> list[tuple[Expansion, int]]:
    """Add up polynomials and their counts of units. A part has one such pair, or is empty."""
    filled = [each for part in parts for each in part]
    return [(reduce(add, (own for own, _ in filled)), sum(count for _, count in filled))] if filled else []


def scouted(
    session: Session, chunks: Blocks, pilot: Pilot, sizes: Sizes, likelihood: Likelihood, prior: AnyPrior, point: Array
) -> tuple[Array, Array] | None:
    """Return a centre nearer to the mode than `point`, and a better guess at the posterior precision."""
    each = pilot.count / len(chunks)
    chosen = (
        pilot.chunks
        if len(pilot.chunks) * each >= sizes.needed
        else sorted({*pilot.chunks, *chunks.spaced(round(sizes.needed / each))})
    )
    tasks = chunks.select(chosen).map(_sums, likelihood, point, sizes.scouted / (len(chosen) * each))
    sums = session.read("scout", session.merge("scout", tasks, _added))
    session.reads += len(chosen) == len(chunks) > len(pilot.chunks)
    if not sums or not sums[0][0].finite:
        return None
    (exact, count), slow = sums[0], slow_hessian(likelihood, pilot.units)
    weights = np.full(len(pilot.units), count / len(pilot.units))
    sampled = likelihood.expand(pilot.units, point, weights)

    def corrected(there: Array) -> Expansion:
        return (
            exact if there is point else likelihood.expand(pilot.units, there, weights) + (exact - sampled).about(there)
        )

    # The pilot's few rows of a rare level can leave the difference estimator with no mode.
    for objective in (exact.about,) if slow else (corrected, exact.about):
        mode, _, polynomial = find_mode(objective, prior, point, likelihood.layout, np.sqrt(len(point)), _MAX_STEPS)
        step = mode.point - point
        if mode.found and -step @ sampled.hessian @ step / weights[0] < _MAX_SURPRISE * len(point) + _SURPRISE_MARGIN:
            return mode.point, -mode.expansion.hessian - polynomial.hessian * (pilot.count / count - 1)
    return None
