"""The families that the compiled kernel serves, each rewritten as one of its three densities.

A negative binomial with the shape r is a logit with y + r trials, in η − log r. A gamma with the shape a is a
Poisson with a events in an exposure of a, in log y − η. In both, the slope in the log shape is a linear function of
the density's value, slope and predictor, which the kernel can average over the effects.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.units import Array, Units
from ...families.base import Derivatives, Family
from ...families.binary import Bernoulli
from ...families.continuous import Gamma
from ...families.counts import NegativeBinomial
from ...families.links import Log, Probit, capped_exp

POISSON, LOGIT, PROBIT = range(3)


class Canonical(NamedTuple):
    """A block's rows, with their weights multiplied in."""

    kind: int
    y: Array
    trials: Array
    eta: Array
    means: Callable[..., Derivatives]  # the family's own, from the mean slope, curvature and extra score
    sign: float = 1.0  # of the family's predictor in `eta`
    constant: Array | None = None  # what the family's kernel has beyond the density
    extra: Sequence[Array] = ()  # the log shape's score, up to a constant, as multiples of value, slope and `eta`


def _single(slope: Array, curvature: Array, extra: Array) -> Derivatives:
    return Derivatives.single(0.0, slope, curvature)


def _as_it_is(kind: int) -> Callable[..., Canonical]:
    return lambda y, trials, weights, eta: Canonical(kind, y * weights, trials * weights, eta, _single)


def _negative_binomial(y: Array, trials: Any, weights: Array, eta: Array, log_shape: Array) -> Canonical:
    shape, events = capped_exp(log_shape), y * weights
    share = shape / (y + shape)

    def means(slope: Array, curvature: Array, extra: Array) -> Derivatives:
        expected = share * (events - slope)
        both = curvature, expected - curvature, curvature - extra - slope - 2 * expected
        return Derivatives(0.0, (slope, extra + events), both)

    extra = share, np.full(len(y), -1.0), -share * events
    return Canonical(LOGIT, events, (y + shape) * weights, eta - log_shape, means, 1.0, events * log_shape, extra)


def _gamma(y: Array, trials: Any, weights: Array, eta: Array, log_shape: Array) -> Canonical:
    shape = capped_exp(log_shape) * weights

    def means(slope: Array, curvature: Array, extra: Array) -> Derivatives:
        return Derivatives(0.0, (-slope, extra + shape), (curvature, slope, -extra - shape))

    extra = np.ones(len(y)), np.zeros(len(y)), np.zeros(len(y))
    return Canonical(POISSON, shape, shape, np.log(y) - eta, means, -1.0, shape, extra)


_FORMS: dict[Any, Callable[..., Canonical]] = {
    "poisson": _as_it_is(POISSON),
    "logit": _as_it_is(LOGIT),
    (Bernoulli, Probit): _as_it_is(PROBIT),
    (NegativeBinomial, Log): _negative_binomial,
    (Gamma, Log): _gamma,
}


def _key(family: Family) -> Any:
    return family.compiled or (type(family), family.link)


def has_canonical(family: Family) -> bool:
    return _key(family) in _FORMS


def canonical(family: Family, units: Units, etas: Sequence[Array]) -> Canonical:
    weights = units.columns.get("weights", np.ones(units.rows))
    return _FORMS[_key(family)](units["y"], units.columns.get("trials", 1.0), weights, *etas)
