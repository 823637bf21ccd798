"""The expected response over Gaussian noise, at many draws for each row."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, reduce
from operator import iadd
from typing import Any

import numpy as np
from scipy import special

from ...core.draws import whitened
from ...core.units import Array
from ...families.base import Family
from ...families.links import Identity, Inverse, Log, Logit
from ..posterior.forms import fixed_points

# The table's reach and steps. Its values, on the logit scale, are then within 0.001 of quadrature's.
_FARTHEST, _ETA_STEP = 16.0, 1 / 16
_WIDEST, _SD_STEP = 6.0, 1 / 32
# Gauss-Hermite nodes for an sd up to each bound, which give a probability or an exponential to 1 part in 1,000.
_SDS, _NODES = (0.0, 0.3, 1.2, 2.5), (1, 3, 8, 20, 48)
# 1/η has no mean under Gaussian noise, which reaches 0. Four nodes give the first four terms of its series in the
# variance, and reach 2.3 sd: so the result is missing only where 1% of the noise leaves no positive predictor.
_INVERSE_NODES = 4
# Nodes for each of no, one and two predictors with noise, which give a count's variance up to an sd of about 2; and
# Sobol points for more, which give a probability to about 0.002.
_JOINT_NODES, _JOINT_POINTS = (1, 16, 8), 128
_SKEW_STEP = 0.25  # of differences in the predictor: wide enough to pass over the table's steps
_MAX_SHIFT = 0.5  # sds. The first term of Edgeworth's series means nothing beyond that.


_hermite = cache(special.roots_hermitenorm)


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


def skew_shift(link: Any, eta: Array, sd: Array, third: Array) -> Array:
    """Return the move in eta that gives Gaussian noise the average of noise that has this third cumulant κ.

    By Edgeworth's series, the average f gains κ f‴ / 6. That is a small part of one level's sd, but all the levels lean
    the same way, so it can be many sds of an average over them.
    """
    ratio: Any = float(link is Log)  # f‴ / f′
    if link not in (Log, Identity, Inverse):
        far_below, below, above, far_above = (averaged(link, eta + k * _SKEW_STEP, sd) for k in (-2, -1, 1, 2))
        ratio = np.nan_to_num(((far_above - far_below) / (above - below) - 2) / _SKEW_STEP**2, posinf=0, neginf=0)
    return np.clip(third * ratio / 6, -_MAX_SHIFT * sd, _MAX_SHIFT * sd)


@cache
def _rule(size: int) -> tuple[Array, Array]:
    """Return the weights and the nodes of a rule for so many standard normals."""
    if size >= len(_JOINT_NODES):
        half = whitened(fixed_points(_JOINT_POINTS // 2, size))
        return np.full(_JOINT_POINTS, 1 / _JOINT_POINTS), np.concatenate([half, -half])
    nodes, weights = _hermite(_JOINT_NODES[size])
    cells = np.array(list(np.ndindex(*[len(nodes)] * size)), int)
    return (weights / weights.sum())[cells].prod(axis=1), nodes[cells]


def noise_points(
    family: Family, eta: Array, sd: Array, others: Sequence[Array]
) -> Iterator[tuple[float, Array, list[Array]]]:
    """Yield a weight, and the predictors there, at each point of one rule for the noise in them all."""
    centers, sds = [eta, *others[: len(family.others)]], [sd, *others[len(family.others) :]]
    noisy = [k for k, each in enumerate(sds) if np.any(each)]
    for share, nodes in zip(*_rule(len(noisy)), strict=True):
        point = list(centers)
        for k, node in zip(noisy, nodes, strict=True):
            point[k] = point[k] + node * sds[k]
        yield share, point[0], point[1:]


def over_noise(
    function: Callable[[Array, Sequence[Array]], Array], family: Family, eta: Array, sd: Array, others: Sequence[Array]
) -> Array:
    """Return the mean of function(η, others), where η is N(eta, sd²). Arrays are (rows, draws), or broadcast.

    The function may add a first axis. If the further predictors have noise too, their sds follow them in `others`.
    """
    if len(others) > len(family.others):
        return reduce(
            iadd, (share * function(first, rest) for share, first, rest in noise_points(family, eta, sd, others))
        )
    if not sd.any():
        return function(eta, others)
    counts = (
        np.full(len(sd), _INVERSE_NODES)
        if family.link is Inverse
        else np.take(_NODES, np.searchsorted(_SDS, sd.max(1)))
    )
    result = None
    for count in np.unique(counts):
        (nodes, weights), rows = _hermite(count), np.flatnonzero(counts == count)
        center, spread, *rest = (each[rows] if len(each) > 1 else each for each in (eta, sd, *others))
        terms = zip(nodes, weights / weights.sum(), strict=True)
        own = reduce(iadd, (weight * function(center + spread * node, rest) for node, weight in terms))
        result = np.zeros((*own.shape[:-2], *eta.shape)) if result is None else result
        result[..., rows, :] = own
    assert result is not None
    return result


def expected(family: Family, eta: Array, sd: Array, others: Sequence[Array]) -> Array:
    """Return the family's expectation, where η is N(eta, sd²). A response with levels adds a first axis."""
    if family.plain:
        return averaged(family.link, eta, sd)
    return over_noise(family.expectation, family, eta, sd, others)
