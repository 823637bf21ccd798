"""Users' own likelihoods, with numerical derivatives where none are given."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np

from ..core.draws import power_of_two
from ..core.errors import InputError, listing
from ..core.expansion import Estimate, Expansion
from ..core.layout import Free, Layout
from ..core.moments import Moments
from ..core.units import Array, Units
from . import differences
from .base import Likelihood, Scan
from .differences import PerUnit

_BLOCK_CELLS = 400_000  # rows times the numbers for each, so that a block's results take a few MB
_BLOCK_ROWS = (64, 32_768)  # enough to repay a call, and few enough for the cache
_MIN_DRAWS, _DRAWS_PER_PARAMETER = 32, 4  # Stein's lemma regresses the gradients on the draws
_GRADIENT_COST = 3.0  # in GLM rows: a call for the value and one for the gradient, in the user's NumPy
_CHECKED_ROWS, _CHECKED_UNITS = 2000, 20  # at least, on which the steps are chosen and the derivatives checked
_OFF_CENTER = 100  # steps, which change a row's log-likelihood by about 0.03
_MISMATCH = 1e-3  # relative; central differences are good to about 1e-7, and a slip in algebra is far larger
_NEGLIGIBLE = 0.01  # of its diagonal neighbours: a smaller entry of the Hessian is judged as if this large
_ROWS_PER_KINK = 500  # one row in so many may sit on a kink, where differences are no guide


def chunks(units: Units) -> list[Array]:
    """Views that the user's code cannot write to."""
    views = [array.view() for name, array in units.columns.items() if name.startswith("array")]
    for view in views:
        view.flags.writeable = False
    return views


@dataclass(frozen=True)
class UserModel(Likelihood):
    model: Any
    own: tuple[str, ...]  # the names of the user's parameters
    first: Array  # the start
    steps: Array

    @cached_property
    def layout(self) -> Layout:
        return Layout((Free(self.own),))

    def _call(self, method: str, shape: tuple[int, ...], theta: Array, *arrays: Array) -> Array:
        result = np.asarray(getattr(self.model, method)(theta.copy(), *arrays), np.float64)
        if result.shape != (len(arrays[0]), *shape):
            raise InputError(
                f"The model's {method} returned the shape {result.shape} for {len(arrays[0])} rows. It must give a "
                f"result for each row, of shape {(len(arrays[0]), *shape)}."
            )
        return result

    def _has(self, method: str) -> bool:
        return getattr(self.model, method, None) is not None

    def _values(self, block: Units, near: Array) -> PerUnit:
        """Each unit's log-likelihood, as a function of points near this one."""
        arrays = chunks(block)
        return lambda point: self._call("log_likelihood", (), point, *arrays)

    def _given(self, method: str, block: Units) -> PerUnit:
        shape, arrays = (len(self.layout),) * (1 if method == "gradient" else 2), chunks(block)
        return lambda point: self._call(method, shape, point, *arrays)

    def _blocks(self, units: Units, weights: Array | None) -> Iterator[tuple[slice, Units, Array]]:
        cells = len(self.layout) ** 2 if self._has("hessian") else len(self.integration or self.layout)
        for span, block in units.blocks(int(np.clip(_BLOCK_CELLS // cells, *_BLOCK_ROWS))):
            yield span, block, np.ones(len(block)) if weights is None else weights[span]

    def _expand(self, block: Units, point: Array, weights: Array) -> tuple[Expansion, Array]:
        """Return the Taylor polynomial, and each unit's gradient."""
        function = self._values(block, point)
        if not (self._has("gradient") or self._has("hessian")):
            values, gradients, hessian = differences.expand(function, point, self.steps, weights)
        else:
            values, gradients = function(point), self._gradients(block, function, point)
            if self._has("hessian"):
                hessian = np.tensordot(weights, self._given("hessian", block)(point), 1)
            else:
                given = self._given("gradient", block)
                hessian = differences.slopes(lambda each: weights @ given(each), point, self.steps)
        return Expansion(point, weights @ values, weights @ gradients, (hessian + hessian.T) / 2), gradients

    def _gradients(self, block: Units, function: PerUnit, point: Array) -> Array:
        if self._has("gradient"):
            return self._given("gradient", block)(point)
        return differences.slopes(function, point, self.steps)

    def expand(self, units: Units, point: Array, weights: Array | None = None) -> Expansion:
        parts = (self._expand(block, point, scale)[0] for _, block, scale in self._blocks(units, weights))
        return sum(parts, Expansion.zero(point))

    def evaluate(self, units: Units, draws: Array, weights: Array | None = None) -> Estimate:
        values, gradients = np.zeros(len(draws)), np.zeros(draws.shape)
        for (_, block, scale), (s, draw) in product(self._blocks(units, weights), enumerate(draws)):
            function = self._values(block, draw)
            values[s] += scale @ function(draw)
            gradients[s] += scale @ self._gradients(block, function, draw)
        return Estimate(values, gradients)

    def scan(self, units: Units, point: Array, root: Array) -> Scan:
        total, leverage, probes = Expansion.zero(point), np.empty(len(units)), root.T
        for span, block, scale in self._blocks(units, None):
            part, gradients = self._expand(block, point, scale)
            total, leverage[span] = total + part, 2 * ((gradients @ probes.T) ** 2).sum(axis=1)
        if not units.rows:
            return Scan(total, leverage, None)
        firsts = np.column_stack([chunk.reshape(units.rows, -1)[:, 0] for chunk in chunks(units)])
        return Scan(total, leverage, Moments.of(firsts.astype(np.float64)))

    @property
    def least_draws(self) -> int:
        return max(_MIN_DRAWS, power_of_two(_DRAWS_PER_PARAMETER * len(self.layout)))

    @property
    def cost(self) -> float:
        return _GRADIENT_COST if self._has("gradient") else 2.0 * len(self.layout) + 1

    def conditioned(self, pilot: Units, count: float) -> Self:
        block = _few(pilot)
        bad = np.count_nonzero(~np.isfinite(self._values(block, self.first)(self.first)))
        if bad:
            raise InputError(f"The log-likelihood is not finite at `start` for {bad} of {len(block)} units. Change it.")
        return self.tuned(pilot, self.first)

    def tuned(self, pilot: Units, center: Array) -> Self:
        block = _few(pilot)
        steps = differences.choose_steps(self._values(block, center), center, self.steps)
        model = self if np.array_equal(steps, self.steps) else replace(self, steps=steps)
        # Off the centre, because zeros in a start can hide a wrong term.
        model._check_derivatives(block, center + _OFF_CENTER * steps * np.cos(np.arange(len(center))))
        return model

    def _check_derivatives(self, block: Units, point: Array) -> None:
        function = self._values(block, point)
        for method in filter(self._has, ("gradient", "hessian")):
            lower = function if method == "gradient" else lambda each: self._gradients(block, function, each)
            given, numeric = self._given(method, block)(point), differences.slopes(lower, point, self.steps)
            scale = np.abs(numeric).sum(axis=0)
            if method == "hessian":
                scale = np.maximum(scale, _NEGLIGIBLE * np.sqrt(np.outer(scale.diagonal(), scale.diagonal())))
            gaps = np.abs(given - numeric)
            gaps = np.sort(gaps, axis=0)[: len(gaps) - len(gaps) // _ROWS_PER_KINK]
            wrong = np.argwhere(~(gaps.sum(axis=0) <= _MISMATCH * scale))
            if len(wrong) and np.isfinite(numeric).all():
                names = [" and ".join(dict.fromkeys(self.layout.names[i] for i in sorted(index))) for index in wrong]
                raise InputError(
                    f"The model's {method} disagrees with numerical differences in {listing(dict.fromkeys(names))}. "
                    "Correct it, or remove it to have it computed."
                )


def _few(pilot: Units) -> Units:
    return pilot.take(np.arange(0, len(pilot), max(min(pilot.rows // _CHECKED_ROWS, len(pilot) // _CHECKED_UNITS), 1)))


def starting_point(start: Any, names: list[str]) -> Array:
    try:
        point = np.asarray(start, np.float64)
    except (TypeError, ValueError):
        point = np.array(np.nan)
    if point.shape != (len(names),) or not np.isfinite(point).all():
        raise InputError(f"`start` must be {len(names)} finite numbers, one for each name, not {start!r}.")
    return point
