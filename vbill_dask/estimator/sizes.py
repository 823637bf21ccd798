"""How many units the pilot, the scouting and the pool take.

A centre that was fitted to c units is off by √(d / c) in the linear predictor. What the Taylor polynomial then misses
is of second order in that, and a pool of k among n units estimates it to about √(n / k) · d / c posterior sd. A level
with a share p of the rows is off by more, and has about k / 2d of them in the pool, so for it d becomes √(2d / p).
With events in a share p of the rows, it becomes d / √p.
"""

from typing import NamedTuple

import numpy as np

from ..core.units import Matrix, Units
from ..likelihood.base import Likelihood
from ..likelihood.rows import GLM
from ..likelihood.sweep import MAX_COLUMNS

_AIMED_ERROR = 0.004  # posterior sd: well inside the default tolerance
_MARGIN = 2.5  # times the units, for a quarter of the error: an unlucky pilot leaves three times the aim, or more
_CHEAP_SHARE = 1 / 500  # of the data; a sampled unit costs tens of times a passed one, so this is little beside a pass
_MANY = 50  # parameters; the worst of more is further above the typical one, by about the root of their ratio
_SAMPLE_BYTES = 100e6  # the pilot and the pool each stay this small, so that memory does not grow with the data
MIN_ROWS = 40_000  # fewer would save no time worth having
_MIN_UNITS, _MIN_PER_PARAMETER = 200, 10  # whatever their size; ten is the usual rule for a stable fit
_SCOUTED_PER_PARAMETER = 300  # in a pilot from which one Newton step is as good as many
_SAMPLED_COST = 30  # times the work of a row that is only passed
# Of the rows. Long tails and rare events make the error many times the rule's, and the first share is cheap insurance.
_SCOUTED_SHARES = 1 / 20, 1 / 5
_CURVED_PILOTS = 3  # times the pilot's rows give a slow Hessian; with its own, a third of seeds took a second pass
_MAX_FOR_RARITY = 1 / (4 * _SAMPLED_COST)  # of the rows, in the pool: the cost of a quarter of a pass
_RARE_EVENTS = 20  # rows for each; the rule's margin covers commoner ones
_MIN_GAIN = 1.2  # times the pilot's rows, for scouting to be worth its round trip


class Sizes(NamedTuple):
    sample: int  # units in the pilot, and again in the pool
    scouted: float = 0.0  # units whose sums improve the pilot's centre before the pass
    needed: float = 0.0  # of those, the ones that are worth reading twice


def slow_hessian(likelihood: Likelihood, like: Units) -> bool:
    """Whether a row's Hessian, at d² operations, is nearly all of a pass's work."""
    X = like.get("X")
    return isinstance(likelihood, GLM) and isinstance(X, np.ndarray) and X.shape[1] > MAX_COLUMNS


def sizes(count: float, likelihood: Likelihood, like: Units, rarity: float = 1.0) -> Sizes:
    """Return the sample sizes that leave about _AIMED_ERROR in data of so many units, at the least work.

    The error varies like a chi-square from seed to seed, so there is a margin against a second pass where it is cheap.
    `rarity` is 1 / p.
    """
    units, parameters = max(len(like), 1), likelihood.difficulty
    product = max(parameters**2 * max(parameters / _MANY, 1), 2 * parameters * rarity) * count / _AIMED_ERROR**2  # k c²
    least = MIN_ROWS * units / max(like.rows, 1)
    affordable = _SAMPLE_BYTES * units / max(like.nbytes, 1)

    def sample(wanted: float) -> int:
        wanted = max(wanted, min(_MARGIN * wanted, _CHEAP_SHARE * count), least)
        return int(max(min(wanted, affordable), _MIN_PER_PARAMETER * parameters, _MIN_UNITS))

    alone = sample(product ** (1 / 3))
    if not isinstance(likelihood, GLM) or count <= 2 * alone:
        return Sizes(alone)
    if slow_hessian(likelihood, like):  # its pilot is held small by memory, but the gradient alone is cheap
        curved = min(max(_CURVED_PILOTS * alone, _SCOUTED_SHARES[0] * count), count / 2)
        return Sizes(alone, curved, count) if product > (2 * alone) ** 2 * alone else Sizes(alone)
    low, high = (share * count for share in _SCOUTED_SHARES)
    needed = min(max((2 * _SAMPLED_COST * product) ** (1 / 3), np.sqrt(product / affordable)), high)
    if max(needed, low) < _MIN_GAIN * alone:
        return Sizes(alone)
    smaller = sample(max(product / needed**2, _SCOUTED_PER_PARAMETER * parameters))
    return Sizes(min(smaller, alone), max(needed, low), needed)


def _rarity(X: Matrix) -> float:
    """Return the largest kurtosis about 0 of any column, which is 1 / p for an indicator."""
    powers = X.astype(np.float64)
    powers *= powers
    second = powers.sum(axis=0)
    powers *= powers
    fourth = powers.sum(axis=0)
    return X.shape[0] * float(np.nan_to_num(fourth / second**2, nan=1.0, posinf=1.0).max(initial=0))


def plans(count: float, likelihood: Likelihood, pilot: Units) -> list[Sizes]:
    """Return the sizes for each round of scouting. The last is the pool's too.

    A pilot has too few rare levels or events for one Newton step to be enough, so those get a second, larger round.
    """
    usual = sizes(count, likelihood, pilot)
    if not usual.scouted or slow_hessian(likelihood, pilot):
        return [usual]
    assert isinstance(likelihood, GLM)
    y = pilot["y"].astype(np.float64)
    events = _rarity((y - np.median(y))[:, None]) if likelihood.family.discrete else 0.0
    rarity = max(_rarity(pilot["X"]), likelihood.difficulty * events / 2 if events > _RARE_EVENTS else 0)
    rare = sizes(count, likelihood, pilot, rarity)
    if rare.needed < _MIN_GAIN * usual.scouted:
        return [usual]
    most = min(_MAX_FOR_RARITY * count, _SAMPLE_BYTES * len(pilot) / pilot.nbytes)
    return [usual, rare._replace(sample=int(max(usual.sample, min(_MARGIN * rare.sample, most))))]
