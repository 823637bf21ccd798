"""Joint draws of effects whose prior ties their levels together, and a series' effects at new times."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from ...cholesky.inverse import SparseInverse
from ...core.effects import GroupEffects
from ...core.matrices import scaled_rows
from ...core.relations import Series
from ...core.units import TINY, Array
from ...data.factors import key_positions
from ..posterior.joint import Joint

_CELLS, _MIN_DRAWS = 50_000_000, 128  # levels times draws, which take 200 MB; and draws that give an sd to 6%
_BLOCK_CELLS = 1_000_000
_VAST = 1e30  # times a step's variance: that of a random walk with nothing before it


def affordable_draws(effects: int) -> int:
    """Return how many joint draws of so many effects are held at once."""
    return max(_CELLS // max(effects, 1), _MIN_DRAWS)


def _transition(kind: str, series: Series, own: Array, gaps: Array) -> tuple[Array, Array]:
    """Return r and v, as (gaps, draws), where the effect so many steps on is N(ru, v). A gap of −1 is endless."""
    variance, steps, endless = np.exp(own[:, 0]), np.maximum(gaps, 0)[:, None], gaps[:, None] < 0
    if kind == "rw1":
        return 1.0 * ~endless + 0 * variance, variance * series.walk_variance * np.where(endless, _VAST, steps)
    r = np.tanh(own[:, 1]) ** steps * ~endless
    return r, variance * (1 - r**2)


@dataclass(frozen=True, eq=False)
class _Gaps:
    """New times of a series, in order. Each is bridged from an earlier level to the next fitted one."""

    kind: str
    fitted: Series
    parameters: Array  # the positions of the term's own
    times: Array
    before: Array  # the fitted level before each, or −1
    after: Array
    follows: Array  # whether the previous new time lies between the same two

    @staticmethod
    def of(kind: str, fitted: Series, parameters: Array, new: Series) -> tuple["_Gaps", Array]:
        """Return the gaps between fitted times in which the new times lie, and the order of the new levels."""
        count, series = len(fitted.times), np.r_[fitted.series, new.series]
        order = np.lexsort([np.r_[fitted.times, new.times], series])  # a fitted level comes before its equal
        old, places = np.flatnonzero(order < count), np.flatnonzero(order >= count)
        nearest = np.r_[-1, order[old], -1][np.searchsorted(old, places) + np.arange(2)[:, None]]
        own = order[places] - count
        before, after = np.where(fitted.series[nearest] == new.series[own], nearest, -1)
        follows = np.r_[False, (np.diff(places) == 1) & (new.series[own[1:]] == new.series[own[:-1]])]
        return _Gaps(kind, fitted, parameters, new.times[own], before, after, follows), own

    def bridge(self, some: Array, parameters: Array, back: Array | None = None) -> tuple[Array, Array, Array]:
        """Return a, b and v, where some levels are N(a × earlier + b × later, v). `back` is the first gap."""
        before, after, times, own = (
            self.before[some],
            self.after[some],
            self.times[some],
            parameters[:, self.parameters],
        )
        back = np.where(before < 0, -1, times - self.fitted.times[before]) if back is None else back
        first, near = _transition(self.kind, self.fitted, own, back)
        second, far = _transition(
            self.kind, self.fitted, own, np.where(after < 0, -1, self.fitted.times[after] - times)
        )
        total = far + second**2 * near
        return first * far / total, second * near / total, near * far / total


@dataclass(frozen=True, eq=False)
class Forecast(GroupEffects):
    """A series' fitted levels, together with new ones."""

    fitted: Any = None  # its `GroupEffects`
    gaps: Any = None
    places: Array = field(default_factory=lambda: np.zeros(0, int))  # among the keys, of the fitted levels and the gaps

    @property
    def correlated(self) -> bool:
        return True


def _values(effects: GroupEffects, levels: Array, deviations: Array) -> Array:
    """Return some levels' means given c, as (levels, draws)."""
    return effects.means[levels] + effects.slopes[levels] @ deviations[: effects.slopes.shape[1]]


def _fitted_noise(effects: GroupEffects, count: int, rng: np.random.Generator, exact: bool) -> Array:
    """Draw the noise of the fitted effects. If `exact`, each effect's draws have just the right mean and variance."""
    sds = np.sqrt(np.einsum("lii->li", effects.noise)).reshape(-1, 1).astype(np.float32)
    if effects.precision is None:
        return sds * rng.standard_normal((len(sds), count), np.float32)
    inverse = SparseInverse(effects.precision)
    draws = inverse.draws(count, len(sds), rng)
    if exact:
        draws -= draws.mean(axis=1, keepdims=True)
    draws *= (
        sds
        / np.sqrt(np.einsum("ls,ls->l", draws, draws) / count if exact else inverse.variances()[: len(sds)])[:, None]
    )
    return draws


def noise_draws(
    effects: GroupEffects, parameters: Array, deviations: Array, rng: np.random.Generator, exact: bool
) -> Array:
    """Return what c leaves of each effect, as (effects, draws), at these draws of the parameters and of c − E[c]."""
    if not isinstance(effects, Forecast):
        return _fitted_noise(effects, len(parameters), rng, exact)
    fitted, gaps, count = effects.fitted, effects.gaps, len(parameters)
    table, new = np.empty((len(effects), count), np.float32), effects.places[len(fitted) :]
    table[effects.places[: len(fitted)]] = noise = _fitted_noise(fitted, count, rng, exact)
    some = np.flatnonzero(~gaps.follows)
    back, earlier = None, _values(fitted, gaps.before[some], deviations) + noise[gaps.before[some]]
    while len(some):  # one step along every stretch of new times
        (a, b, variance), after = gaps.bridge(some, parameters, back), gaps.after[some]
        normals = rng.standard_normal(a.shape)
        if exact:
            normals = (normals - normals.mean(axis=1, keepdims=True)) / normals.std(axis=1, keepdims=True)
        drawn = a * earlier + b * (_values(fitted, after, deviations) + noise[after]) + np.sqrt(variance) * normals
        table[new[some]] = drawn - _values(effects, new[some], deviations)
        going = np.append(gaps.follows, False)[some + 1]
        some, earlier = some[going] + 1, drawn[going]
        back = gaps.times[some] - gaps.times[some - 1]
    if exact:
        table[new] -= table[new].mean(axis=1, keepdims=True)
    return table


def with_times(joint: Joint, name: str, fitted: GroupEffects, keys: Array, new: Series) -> Forecast:
    """Return a series' effects with these further levels. Their moments are averaged over the posterior."""
    series = joint.structure.factors[name].relation
    assert isinstance(series, Series)
    gaps, order = _Gaps.of(joint.structure.kind(name), series, joint.variances(name), new)
    shared = joint.representative()[: affordable_draws(len(fitted))]
    parameters, deviations = shared[:, joint.parameters], (shared - shared.mean(axis=0)).T
    noise, parts = _fitted_noise(fitted, len(shared), np.random.default_rng(0), True), [replace(fitted, precision=None)]
    for some in np.array_split(np.arange(len(order)), -(-len(order) * len(shared) // _BLOCK_CELLS)):
        (a, b, variance), ends = gaps.bridge(some, parameters), (gaps.before[some], gaps.after[some])
        centers = sum(
            own * (_values(fitted, end, deviations) + noise[end]) for own, end in zip((a, b), ends, strict=True)
        )
        slopes = sum(scaled_rows(fitted.slopes[end], own.mean(axis=1)) for own, end in zip((a, b), ends, strict=True))
        rest = np.var(centers - slopes @ deviations[: fitted.slopes.shape[1]], axis=1) + variance.mean(axis=1) + TINY
        slopes = sparse.csr_array(slopes) if sparse.issparse(slopes) else slopes
        parts.append(GroupEffects(keys[order[some]], np.mean(centers, axis=1)[:, None], rest[:, None, None], slopes))
    whole = GroupEffects.joined(parts)
    places = key_positions(whole.keys, np.r_[fitted.keys, keys[order]])
    own = whole.keys, whole.means, whole.noise, whole.slopes, whole.skew
    return Forecast(*own, fitted=replace(fitted, labeller=None), gaps=gaps, places=places)
