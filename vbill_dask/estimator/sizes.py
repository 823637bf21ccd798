"""How many units the pilot, the scouting and the pool take.

A centre that was fitted to c units is off by √(d / c) in the linear predictor. What the Taylor polynomial then misses
is of second order in that, and a pool of k among n units estimates it to about √(n / k) · d / c posterior sd.
"""

from typing import NamedTuple

import numpy as np

from ..core.units import Units
from ..likelihood.base import Likelihood
from ..likelihood.rows import GLM
from ..likelihood.sweep import MOST_COLUMNS

_AIMED_ERROR = 0.004  # posterior sd: well inside the default tolerance
_MARGIN = 2.5  # times the units, for a quarter of the error: an unlucky pilot leaves three times the aim, or more
_CHEAP_SHARE = 1 / 500  # of the data; a sampled unit costs tens of times a passed one, so this is little beside a pass
_MANY = 50  # parameters; the worst of more is further above the typical one, by about the root of their ratio
_SAMPLE_BYTES = 100e6  # the pilot and the pool each stay this small, so that memory does not grow with the data
LEAST_ROWS = 40_000  # fewer would save no time worth having
_LEAST_UNITS, _LEAST_PER_PARAMETER = 200, 10  # whatever their size; ten is the usual rule for a stable fit
_SCOUTED_PER_PARAMETER = 300  # in a pilot from which one Newton step is as good as many
_SAMPLED_COST = 30  # times the work of a row that is only passed
# Of the rows. Long tails and rare events make the error many times the rule's, and the first share is cheap insurance.
_SCOUTED_SHARES = 1 / 20, 1 / 5
_CURVED_PILOTS = 3  # times the pilot's rows give a slow Hessian; with its own, a third of seeds took a second pass
_LEAST_GAIN = 1.2  # times the pilot's rows, for scouting to be worth its round trip


class Sizes(NamedTuple):
    sample: int  # units in the pilot, and again in the pool
    scouted: float = 0.0  # units whose sums improve the pilot's centre before the pass
    needed: float = 0.0  # of those, the ones that are worth reading twice


def slow_hessian(likelihood: Likelihood, like: Units) -> bool:
    """Whether a row's Hessian, at d² operations, is nearly all of a pass's work."""
    X = like.get("X")
    return isinstance(likelihood, GLM) and isinstance(X, np.ndarray) and X.shape[1] > MOST_COLUMNS


def sizes(count: float, likelihood: Likelihood, like: Units) -> Sizes:
    """Return those that leave about _AIMED_ERROR in data of so many units, at the least work.

    The error varies like a chi-square from seed to seed, so there is a margin against a second pass where it is cheap.
    """
    units, parameters = max(len(like), 1), likelihood.difficulty
    product = (parameters * np.sqrt(max(parameters / _MANY, 1)) / _AIMED_ERROR) ** 2 * count  # of k and c²
    least = LEAST_ROWS * units / max(like.rows, 1)
    affordable = _SAMPLE_BYTES * units / max(like.nbytes, 1)

    def sample(wanted: float) -> int:
        wanted = max(wanted, min(_MARGIN * wanted, _CHEAP_SHARE * count), least)
        return int(max(min(wanted, affordable), _LEAST_PER_PARAMETER * parameters, _LEAST_UNITS))

    alone = sample(product ** (1 / 3))
    if not isinstance(likelihood, GLM) or count <= 2 * alone:
        return Sizes(alone)
    if slow_hessian(likelihood, like):  # its pilot is held small by memory, but the gradient alone is cheap
        curved = min(max(_CURVED_PILOTS * alone, _SCOUTED_SHARES[0] * count), count / 2)
        return Sizes(alone, curved, count) if product > (2 * alone) ** 2 * alone else Sizes(alone)
    low, high = (share * count for share in _SCOUTED_SHARES)
    needed = min(max((2 * _SAMPLED_COST * product) ** (1 / 3), np.sqrt(product / affordable)), high)
    if max(needed, low) < _LEAST_GAIN * alone:
        return Sizes(alone)
    smaller = sample(max(product / needed**2, _SCOUTED_PER_PARAMETER * parameters))
    return Sizes(min(smaller, alone), max(needed, low), needed)
