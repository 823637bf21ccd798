"""Proportional hazards with a smooth baseline, whose rows are independent, as those of a partial likelihood are not.

Time is first bent to τ = (m / a)(t / m)^a, where m is the middle knot and the power a suits the earliest events.
The hazard in τ is exp(η) Σ exp(γ_k) B_k(τ). The B_k are B-splines of degree 0 or 1 on knots at event times, and are
flat beyond the end ones. The middle knot has γ = 0, so exp(η) is the hazard at m. With I_k the integral of B_k while a
row is at risk, and δ for an event,

    ℓ = δ (η + log Σ exp(γ_k) B_k + log dτ/dt) − exp(η) Σ exp(γ_k) I_k.

Only neighbouring splines overlap, so a row's work grows as the number of knots, and not as its square.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.censoring import Censoring, baseline_names
from ..core.errors import InputError
from ..core.units import Array
from .base import WIDE, Derivatives, Family
from .links import capped_exp
from .tails import log_time

_MIN_LOG_RATIO = -200.0  # so that an event's hazard never underflows


def spline_weights(log_ratios: Array, axis: int) -> Array:
    """Return exp(γ_k) at every knot, from the γ_k of all but the middle one, which lie along this axis."""
    middle = (log_ratios.shape[axis] + 1) // 2
    return np.insert(capped_exp(np.maximum(log_ratios, _MIN_LOG_RATIO)), middle, 1.0, axis=axis)


class _Place(NamedTuple):
    """The piece of the baseline that each time is in, and how far into it: in τ, and as a share of its width."""

    piece: Array
    passed: Array
    share: Array


@dataclass(frozen=True)
class _Deferred(Sequence[Any]):
    """Derivatives of which only the first has been computed. Integrating a frailty out mostly needs no other."""

    first: Array
    rest: Callable[[], list[Any]]

    def __getitem__(self, index: Any) -> Any:
        return self.first if index == 0 else [self.first, *self.rest()][index]

    def __iter__(self) -> Iterator[Any]:
        return iter([self.first, *self.rest()])

    def __len__(self) -> int:
        return 1 + len(self.rest())


@dataclass(frozen=True)
class Cox(Family):
    known: Any = None  # its `Censoring`, once the events have been surveyed
    support = "0 or more"
    discrete = False
    timed = True
    baseline = True
    banded = True
    cost = 4.0

    @property
    def censoring(self) -> Censoring | None:
        return self.known

    @cached_property
    def others(self) -> tuple[str, ...]:
        return () if self.known is None else baseline_names(len(self.known.baseline.knots))

    @property
    def dispersion(self) -> None:
        return None

    def ordinary(self, mean: float, sd: float) -> tuple[float, float]:
        return float(np.log(self.known.baseline.rate)), 1.0

    def default(self, name: str, mean: float, sd: float) -> tuple[float, float]:
        return 0.0, WIDE

    @cached_property
    def _median(self) -> float:
        return self.known.baseline.knots[len(self.known.baseline.knots) // 2]

    def _bent(self, times: Array) -> Array:
        power = self.known.baseline.power
        return self._median / power * (times / self._median) ** power

    @cached_property
    def _knots(self) -> Array:
        return self._bent(np.array(self.known.baseline.knots))

    @cached_property
    def _pieces(self) -> tuple[Array, Array, Array, Array]:
        """Where each piece of the baseline begins, its width, and the knots whose heights it runs from and to."""
        linear, knots = self.known.baseline.linear, np.arange(len(self._knots))
        edges = np.r_[0.0, self._knots if linear else self._knots[:-1]]
        first, last = (np.r_[0, knots], np.r_[knots, knots[-1]]) if linear else (knots, knots)
        return edges, np.diff(edges, append=np.inf), first, last

    def _weights(self, others: Sequence[Array]) -> Array:
        """Return each exp(γ_k), along a new first axis."""
        return spline_weights(np.array(np.broadcast_arrays(*others)) if others else np.zeros((0, 1)), 0)

    def _place(self, times: Array) -> _Place:
        (edges, widths, *_), tau = self._pieces, self._bent(times)
        piece = np.searchsorted(edges[1:], tau)
        passed = tau - edges[piece]
        return _Place(piece, passed, passed / widths[piece])

    def _baseline(self, place: _Place, weights: Array) -> tuple[Array, Array]:
        """Return the baseline hazard in τ, and its integral from 0."""
        (_, widths, first, last), (piece, passed, share) = self._pieces, place
        areas = ((weights[first[:-1]] + weights[last[:-1]]).T * widths[:-1] / 2).T
        tables = weights[first], weights[last], np.cumsum(np.insert(areas, 0, 0.0, axis=0), axis=0)
        cells = np.arange(weights[0].size).reshape(weights.shape[1:]) + piece * weights[0].size
        low, high, before = (each.take(cells) for each in tables)
        hazard = low + share * (high - low)
        return hazard, before + passed * (low + hazard) / 2

    def _splines(self, place: _Place) -> tuple[Array, Array]:
        """Return each B_k and its integral from 0, as (knots, rows)."""
        (_, widths, first, last), (piece, passed, share) = self._pieces, place
        identity, rows = np.eye(len(self._knots)), np.arange(len(piece))
        whole = (identity[:, first[:-1]] + identity[:, last[:-1]]) * widths[:-1] / 2
        areas = np.cumsum(np.insert(whole, 0, 0.0, axis=1), axis=1).take(piece, axis=1)
        heights = np.zeros(areas.shape)
        for knots, height, area in ((first, 1 - share, 1 - share / 2), (last, share, share / 2)):
            cells = knots[piece] * len(piece) + rows
            heights.ravel()[cells] += height
            areas.ravel()[cells] += passed * area
        return heights, areas

    def _ends(self, y: Array, censoring: Array) -> tuple[Array | None, Array, Array]:
        """Return each row's start, stop and event.

        Each of d events that share a time was at risk for (d + 1) / 2d of the last step, as in Efron's method.
        """
        (start, event), shift = self.known.follow_up(y, censoring), self.known.baseline.shift
        return start, y - event * np.minimum(shift, (y if start is None else y - start) / 2) if shift else y, event

    def _at_risk(self, y: Array, censoring: Array) -> tuple[_Place | None, _Place, Array]:
        start, stop, event = self._ends(y, censoring)
        return None if start is None else self._place(start), self._place(stop), event

    def _between(self, start: _Place | None, stop: _Place) -> tuple[Array, Array]:
        heights, areas = self._splines(stop)
        return heights, areas if start is None else areas - self._splines(start)[1]

    def splines(self, y: Array, censoring: Array) -> tuple[Array, Array, Array]:
        """Return δ, each B_k and each I_k."""
        start, stop, event = self._at_risk(y, censoring)
        return event, *self._between(start, stop)

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        assert trials is not None
        (start, stop, event), weights, risk = self._at_risk(y, trials), self._weights(others), capped_exp(eta)
        hazard, cumulative = self._baseline(stop, weights)
        total = risk * (cumulative if start is None else cumulative - self._baseline(start, weights)[1])

        @cache
        def in_ratios() -> tuple[list[Any], list[Any]]:
            (heights, areas), scale, middle = self._between(start, stop), event / hazard, len(weights) // 2
            slopes, curvatures, before = list[Any](), list[Any](), None
            for k in (k for k in range(len(weights)) if k != middle):
                share, expected = weights[k] * heights[k] * scale, weights[k] * areas[k] * risk  # of an event; events
                row: list[Any] = [expected, *[0.0] * len(slopes), expected]
                slopes.append(share - expected)
                if self.known.baseline.linear:  # whereas a step has all of an event, or none
                    row[-1] = share**2 - slopes[-1]
                    if before is not None and k - 1 != middle:
                        row[-2] = np.broadcast_to(before * share, total.shape)
                curvatures, before = curvatures + row, share
            return slopes, curvatures

        return Derivatives(
            event * (eta + np.log(hazard)) - total,
            _Deferred(event - total, lambda: in_ratios()[0]),
            _Deferred(total, lambda: in_ratios()[1]),
        )

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        assert trials is not None
        _, stop, event = self._ends(y, trials)
        return Derivatives(event * (self.known.baseline.power - 1) * log_time(stop / self._median))

    def survival(self, time: Array, eta: Array, others: Sequence[Array]) -> Array:
        return np.exp(-capped_exp(eta) * self._baseline(self._place(np.maximum(time, 0)), self._weights(others))[1])

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        """Invert the cumulative hazard, which is at most quadratic on each piece."""
        (_, widths, first, last), weights, power = self._pieces, self._weights(others), self.known.baseline.power
        left, tau = -np.log1p(-uniforms[0]) / mean, np.zeros(1)
        for low, high, width in zip(weights[first], weights[last], widths, strict=True):
            used = np.minimum(left, (low + high) * width / 2)
            tau = tau + 2 * used / (low + np.sqrt(np.maximum(low**2 + 2 * used * (high - low) / width, 0)))
            left = left - used
        return self._median * (tau * power / self._median) ** (1 / power)

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        raise InputError("A Cox model says nothing of times after the last, so they have no variance. Use `loo`.")
