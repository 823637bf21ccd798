"""The expected response over Gaussian noise, at many draws for each row."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from ..core.units import Array
from ..families.base import Family
from ..families.links import Inverse, Logit

# The table's reach and steps. Its values, on the logit scale, are then within 0.001 of quadrature's.
_FARTHEST, _ETA_STEP = 16.0, 1 / 16
_WIDEST, _SD_STEP = 6.0, 1 / 32
# Gauss-Hermite nodes for an sd up to each bound, which give a probability or an exponential to 1 part in 1,000.
_SDS, _NODES = (0.0, 0.3, 1.2, 2.5), (1, 3, 8, 20, 48)
# 1/η has no mean under Gaussian noise, which reaches 0. Four nodes give the first four terms of its series in the
# variance, and reach 2.3 sd: so the result is missing only where 1% of the noise leaves no positive predictor.
_INVERSE_NODES = 4


@cache
def _logit_table() -> Array:
    """The logit of the average, as (sds, predictors)."""
    etas, sds = np.arange(-_FARTHEST, _ETA_STEP / 2, _ETA_STEP), np.arange(0, _WIDEST + _SD_STEP / 2, _SD_STEP)
    lower = special.logit(Logit.average(etas, sds[:, None]))
    return np.hstack([lower, -lower[:, -2::-1]])


def _interpolated(eta: Array, sd: Array) -> Array:
    table = _logit_table()
    across, down = (eta + _FARTHEST) / _ETA_STEP, sd / _SD_STEP
    column, row = across.astype(np.intp), down.astype(np.intp)
    across -= column
    down -= row
    place, flat = row * table.shape[1] + column, table.ravel()
    near, far = flat.take(place, mode="clip"), flat[table.shape[1] :].take(place, mode="clip")
    near += across * (flat[1:].take(place, mode="clip") - near)
    far += across * (flat[table.shape[1] + 1 :].take(place, mode="clip") - far)
    return special.expit(near + down * (far - near))


def averaged(link: Any, eta: Array, sd: Array) -> Array:
    """Return the expected response where the predictor is N(eta, sd²).

    The logit has no closed form, and quadrature at every draw is ten times slower than a table.
    """
    if not sd.any():
        return link.mean(eta)
    if link is not Logit and not isinstance(link, Logit):
        eta, sd = np.broadcast_arrays(eta, sd)
        return link.average(eta.ravel(), sd.ravel()).reshape(eta.shape)
    result = _interpolated(eta, sd)
    exact = ~((np.abs(eta) < _FARTHEST) & (sd < _WIDEST))
    if exact.any():
        result[exact] = link.average(eta[exact], np.broadcast_to(sd, eta.shape)[exact])
    return result


def expected(family: Family, eta: Array, sd: Array, others: Sequence[Array]) -> Array:
    """Return the family's expectation where its first predictor is N(eta, sd²). Arrays are (rows, draws), or broadcast.

    A response with levels adds a first axis.
    """
    if family.plain:
        return averaged(family.link, eta, sd)
    if not sd.any():
        return family.expectation(eta, others)
    counts = np.take(_NODES, np.searchsorted(_SDS, sd.max(axis=1)))
    counts = np.full(len(sd), _INVERSE_NODES) if family.link is Inverse else counts
    result = np.zeros((len(family.levels), *eta.shape) if family.leveled else eta.shape)
    for count in np.unique(counts):
        (nodes, weights), rows = special.roots_hermitenorm(count), np.flatnonzero(counts == count)
        center, spread, *rest = (each[rows] if len(each) > 1 else each for each in (eta, sd, *others))
        terms = zip(nodes, weights / weights.sum(), strict=True)
        result[..., rows, :] = sum(weight * family.expectation(center + spread * node, rest) for node, weight in terms)
    return result
