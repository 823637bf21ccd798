"""Users' own likelihoods, for rows and for panels, with numerical derivatives where none are given."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Self

import numpy as np

from ..core.covariance import covariance_names, effect_root, longest_steps
from ..core.errors import InputError, listing
from ..core.expansion import Estimate, Expansion
from ..core.moments import Moments
from ..core.options import Options
from ..core.units import Array, Units
from . import differences
from .base import Model, Scan
from .differences import PerUnit
from .panels.batched import Segments
from .panels.modes import find_modes
from .panels.rules import Rule, normalize

PRIOR_SD = 100.0
_BLOCK_CELLS = 400_000
_CHECKED_ROWS = 2000


def _chunks(units: Units) -> list[Array]:
    """Views that the user's code cannot write to."""
    views = [array.view() for name, array in units.columns.items() if name.startswith("array")]
    for view in views:
        view.flags.writeable = False
    return views


@dataclass(frozen=True)
class UserModel(Model):
    model: Any
    names: list[str]
    first: Array  # the start
    steps: Array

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
        chunks = _chunks(block)
        return lambda point: self._call("log_likelihood", (), point, *chunks)

    def _given(self, method: str, block: Units) -> PerUnit:
        shape, chunks = (len(self.names),) * (1 if method == "gradient" else 2), _chunks(block)
        return lambda point: self._call(method, shape, point, *chunks)

    def _blocks(self, units: Units, weights: Array | None) -> Iterator[tuple[slice, Units, Array]]:
        cells = len(self.names) ** 2 if self._has("hessian") else len(self.integration or self.names)
        for span, block in units.blocks(int(np.clip(_BLOCK_CELLS // cells, 64, 32_768))):
            yield span, block, np.ones(len(block)) if weights is None else weights[span]

    def _expand(self, block: Units, point: Array, weights: Array) -> tuple[Expansion, Array]:
        """And each unit's gradient."""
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

    def values(self, units: Units, draws: Array, weights: Array | None = None) -> Array:
        totals = np.zeros(len(draws))
        for _, block, scale in self._blocks(units, weights):
            totals += [scale @ self._values(block, draw)(draw) for draw in draws]
        return totals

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
        firsts = np.column_stack([chunk.reshape(units.rows, -1)[:, 0] for chunk in _chunks(units)])
        return Scan(total, leverage, Moments.of(firsts.astype(np.float64)))

    def fingerprint(self, summary: Moments) -> dict[str, Any]:
        return {"arrays": np.column_stack([summary.mean, summary.sd]).tolist()}

    @property
    def draws(self) -> int:
        return max(32, 1 << (4 * len(self.names) - 1).bit_length())  # Stein's lemma needs several for each

    @property
    def cost(self) -> float:
        return 3.0 if self._has("gradient") else 2.0 * len(self.names) + 1

    def default_prior(self, summary: Any) -> tuple[Array, Array]:
        return self.first, np.full(len(self.first), PRIOR_SD)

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
        model._check_derivatives(block, center + 100 * steps * np.cos(np.arange(len(center))))
        return model

    def _check_derivatives(self, block: Units, point: Array) -> None:
        function = self._values(block, point)
        for method in filter(self._has, ("gradient", "hessian")):
            lower = function if method == "gradient" else lambda each: self._gradients(block, function, each)
            given, numeric = self._given(method, block)(point), differences.slopes(lower, point, self.steps)
            scale = np.abs(numeric).sum(axis=0)
            if method == "hessian":
                scale = np.maximum(scale, 0.01 * np.sqrt(np.outer(scale.diagonal(), scale.diagonal())))
            gaps = np.abs(given - numeric)
            # A few rows may sit on a kink, where differences are no guide.
            gaps = np.sort(gaps, axis=0)[: len(gaps) - len(gaps) // 500]
            wrong = np.argwhere(~(gaps.sum(axis=0) <= 1e-3 * scale))
            if len(wrong) and np.isfinite(numeric).all():
                names = [" and ".join(dict.fromkeys(self.names[i] for i in sorted(index))) for index in wrong]
                raise InputError(
                    f"The model's {method} disagrees with numerical differences in {listing(dict.fromkeys(names))}. "
                    "Correct it, or remove it to have it computed."
                )


def _few(pilot: Units) -> Units:
    return pilot.take(np.arange(0, len(pilot), max(min(pilot.rows // _CHECKED_ROWS, len(pilot) // 20), 1)))


@dataclass(frozen=True)
class UserPanel(UserModel):
    """With a panel's nodes held still, differences of its integral are Fisher's and Louis' identities."""

    rule: Rule = field(kw_only=True)

    @property
    def _own(self) -> int:
        """How many parameters are the user's."""
        return len(self.names) - self.rule.size * (self.rule.size + 1) // 2

    def _has(self, method: str) -> bool:
        return False

    @property
    def integration(self) -> Rule:
        return self.rule

    def integrated_by(self, rule: Rule) -> Self:
        return replace(self, rule=rule)

    @property
    def cost(self) -> float:
        return super().cost * len(self.rule)

    @property
    def longest_step(self) -> Array:
        return np.append(np.full(self._own, np.inf), longest_steps(self.rule.size))

    def default_prior(self, summary: Any) -> tuple[Array, Array]:
        position = np.arange(len(self.names)) - self._own
        return self.first, np.select([position < 0, position < self.rule.size], [PRIOR_SD, 5.0], 1.5)

    def _values(self, block: Units, near: Array) -> PerUnit:
        own, size, segments = self._own, self.rule.size, Segments(block.bounds)
        root = effect_root(near[own:], size)

        def local(rows: Units, segments: Segments, whitened: Array) -> tuple[Array, Array, Array]:
            def at(move: Array) -> Array:
                effects = segments.spread(root @ (whitened + move[:, None])).T
                return segments.sum(self._call("log_likelihood", (), near[:own], effects, *_chunks(rows)))

            value, moves = at(np.zeros(size)), 1e-3 * np.eye(size)
            up, down = (np.array([at(sign * move) - value for move in moves]) for sign in (1, -1))
            bends = np.empty((size, size, len(value)))
            for i, j in product(range(size), repeat=2):
                if i == j:
                    bends[i, i] = up[i] + down[i]
                elif i < j:
                    both = at(moves[i] + moves[j]) + at(-moves[i] - moves[j]) - 2 * value
                    bends[i, j] = bends[j, i] = (both - up[i] - down[i] - up[j] - down[j]) / 2
            return value, (up - down) / 2e-3, _not_too_flat(-bends / 1e-6)

        modes, roots = find_modes(local, block, segments, np.full(len(segments), 1.0), size)
        whitened, log_weights = self.rule.place(modes, roots, *self.rule.standard(block["group"][block.bounds[:-1]]))
        effects = np.einsum("ij,jkp->ikp", root, whitened)
        by_row = segments.spread(effects).reshape(size, -1).T
        repeated = [np.concatenate([chunk] * len(log_weights)) for chunk in _chunks(block)]
        remembered: dict[bytes, Array] = {}

        def log_prior(parameters: Array) -> Array:
            factor = effect_root(parameters, size)
            standard = np.einsum("ij,jkp->ikp", np.linalg.pinv(np.nan_to_num(factor), rcond=0), effects)
            return -0.5 * (standard**2).sum(axis=0) - np.log(factor.diagonal()).sum()

        def function(point: Array) -> Array:
            key = point[:own].tobytes()
            if (given := remembered.get(key)) is None:
                given = segments.sum(
                    self._call("log_likelihood", (), point[:own], by_row, *repeated).reshape(-1, block.rows)
                )
                if key == near[:own].tobytes():
                    remembered[key] = given
            return normalize(given + base + log_prior(point[own:]))[0]

        base = log_weights - log_prior(near[own:])
        return function


def _not_too_flat(curvatures: Array) -> Array:
    """A density that is not log-concave can curve the wrong way, which would leave no scale for the nodes."""
    if len(curvatures) == 1:
        return np.maximum(curvatures, 0.0)
    values, vectors = np.linalg.eigh(np.nan_to_num(curvatures.T))
    return np.einsum("pik,pk,pjk->ijp", vectors, np.maximum(values, 0.0), vectors)


def user_model(model: Any, grouped: bool, options: Options, seed: int) -> tuple[UserModel, list[str]]:
    """The model, checked, and the names of its random effects."""
    lacking = [name for name in ("names", "start", "log_likelihood") if getattr(model, name, None) is None]
    if lacking or isinstance(model, type):
        raise InputError(
            "The model must be an object, not a class, with `names`, `start` and a method "
            f"`log_likelihood(theta, *arrays)`.{f' It lacks {listing(lacking)}.' if lacking else ''}"
        )
    names, effects = list(map(str, model.names)), list(map(str, getattr(model, "effects", None) or []))
    start = starting_point(model.start, names)
    if grouped != bool(effects):
        raise InputError("A panel model needs both `effects`, a list of names in the model, and `groups=`.")
    if not grouped:
        return UserModel(model, names, start, 1e-4 * np.maximum(np.abs(start), 1)), []
    variances = covariance_names(effects, "group")
    start, rule = np.append(start, np.zeros(len(variances))), Rule.first(len(effects), options, seed)
    return UserPanel(model, names + variances, start, 1e-4 * np.maximum(np.abs(start), 1), rule=rule), effects


def starting_point(start: Any, names: list[str]) -> Array:
    try:
        point = np.asarray(start, np.float64)
    except (TypeError, ValueError):
        point = np.array(np.nan)
    if point.shape != (len(names),) or not np.isfinite(point).all():
        raise InputError(f"`start` must be {len(names)} finite numbers, one for each name, not {start!r}.")
    return point
