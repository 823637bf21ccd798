"""Proportional hazards with a smooth baseline, whose rows are independent, as those of a partial likelihood are not.

Time is first bent to τ = (m / a)(t / m)^a, where m is the middle knot and the power a suits the earliest events.
The hazard in τ is exp(η) Σ exp(γ_k) B_k(τ). The B_k are B-splines of degree 0 or 1 on knots at event times, and are
flat beyond the end ones. The middle knot has γ = 0, so exp(η) is the hazard at m. With I_k the integral of B_k while a
row is at risk, and δ for an event,

    ℓ = δ (η + log Σ exp(γ_k) B_k + log dτ/dt) − exp(η) Σ exp(γ_k) I_k.

Only neighbouring splines overlap, so a row's work grows as the number of knots, and not as its square.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ..core.censoring import Censoring, baseline_names
from ..core.errors import InputError
from ..core.units import Array
from .base import WIDE, Derivatives, Family
from .links import capped_exp
from .tails import log_time

LEAST_LOG_RATIO = -200.0  # so that an event's hazard never underflows


@dataclass(frozen=True)
class Cox(Family):
    known: Any = None  # its `Censoring`, once the events have been surveyed
    support = "0 or more"
    discrete = False
    timed = True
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

    def _weights(self, others: Sequence[Array]) -> list[Any]:
        own: list[Any] = [capped_exp(np.maximum(each, LEAST_LOG_RATIO)) for each in others]
        own.insert((len(own) + 1) // 2, 1.0)
        return own

    def _splines(self, tau: Array) -> Iterator[tuple[Array, Array]]:
        """Yield each B_k, and its integral from 0."""
        if not self.known.baseline.linear:
            for low, high in pairwise([0.0, *self._knots[:-1], np.inf]):
                yield 1.0 * ((tau <= high) & ((tau > low) | (low == 0))), np.clip(tau - low, 0, high - low)
            return
        knots, risen, area = self._knots, 1.0, np.minimum(tau, self._knots[0])
        for low, width in zip(knots, np.diff(knots), strict=False):
            passed = np.clip(tau - low, 0, width)
            share = passed / width
            following = passed * share / 2
            yield risen - share, area + passed - following
            risen, area = share, following
        yield risen + 0 * tau, area + np.maximum(tau - knots[-1], 0)

    def _ends(self, y: Array, censoring: Array) -> tuple[Array | None, Array, Array]:
        """Return each row's start, stop and event.

        Each of d events that share a time was at risk for (d + 1) / 2d of the last step, as in Efron's method.
        """
        (start, event), shift = self.known.follow_up(y, censoring), self.known.baseline.shift
        return start, y - event * np.minimum(shift, (y if start is None else y - start) / 2) if shift else y, event

    def splines(self, y: Array, censoring: Array) -> tuple[Array, Sequence[Array], Sequence[Array]]:
        """Return δ, each B_k and each I_k."""
        start, stop, event = self._ends(y, censoring)
        heights, areas = zip(*self._splines(self._bent(stop)), strict=True)
        if start is not None:
            areas = tuple(a - b for a, (_, b) in zip(areas, self._splines(self._bent(start)), strict=True))
        return event, heights, areas

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        assert trials is not None
        (event, heights, areas), weights, risk = self.splines(y, trials), self._weights(others), capped_exp(eta)
        hazards = [weight * each for weight, each in zip(weights, heights, strict=True)]
        expected = [weight * each * risk for weight, each in zip(weights, areas, strict=True)]
        hazard, total = sum(hazards), sum(expected)
        scale = event / hazard
        shares = [each * scale for each in hazards]  # of an event, among the splines
        overlaps = [a * b if self.known.baseline.linear else 0.0 for a, b in pairwise(shares)]
        slopes, curvatures, middle = [event - total], [total], len(weights) // 2
        for j, k in enumerate(k for k in range(len(weights)) if k != middle):
            slopes.append(shares[k] - expected[k])
            row: list[Any] = [expected[k], *[0.0] * j, shares[k] ** 2 - slopes[-1]]
            if j and k - 1 != middle:
                row[j] = overlaps[k - 1]
            curvatures += row
        curvatures = [each if np.ndim(each) == 0 else np.broadcast_to(each, total.shape) for each in curvatures]
        return Derivatives(event * (eta + np.log(hazard)) - total, slopes, curvatures)

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        assert trials is not None
        _, stop, event = self._ends(y, trials)
        return Derivatives(event * (self.known.baseline.power - 1) * log_time(stop / self._median))

    def _cumulative(self, tau: Array, weights: Sequence[Any]) -> Array:
        return sum((weight * area for weight, (_, area) in zip(weights, self._splines(tau), strict=True)), np.zeros(1))

    def survival(self, time: Array, eta: Array, others: Sequence[Array]) -> Array:
        return np.exp(-capped_exp(eta) * self._cumulative(self._bent(np.maximum(time, 0)), self._weights(others)))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        """Invert the cumulative hazard, which is at most quadratic between knots."""
        knots, weights, power = self._knots, self._weights(others), self.known.baseline.power
        left = -np.log1p(-uniforms[0]) / mean
        tau = np.minimum(left / weights[0], knots[0])
        left = np.maximum(left - weights[0] * knots[0], 0)
        for low, high, width in zip(
            weights[not self.known.baseline.linear :], weights[1:], np.diff(knots), strict=False
        ):
            used = np.minimum(left, (low + high) * width / 2)
            tau = tau + 2 * used / (low + np.sqrt(np.maximum(low**2 + 2 * used * (high - low) / width, 0)))
            left = left - used
        return self._median * ((tau + left / weights[-1]) * power / self._median) ** (1 / power)

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        raise InputError("A Cox model says nothing of times after the last, so they have no variance. Use `loo`.")
