"""Where each panel's integrand is evaluated: quadrature nodes or importance draws, about its mode."""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import numpy as np
from scipy import special

from ...core.draws import power_of_two
from ...core.errors import InputError
from ...core.options import Options
from ...core.units import TINY, Array
from .batched import cholesky, invert_lower, log_determinant, square

_NODES = (3, 5, 7, 9, 11, 15, 21, 31, 45, 67, 101, 151)  # each about half as many again
_FIRST_NODES, _FIRST_NODES_IF_SEVERAL = 7, 5  # which suffice for most data, by the number of effects
_NODE_RANGE = (3, 300)  # fewer lose the variance, and more have weights that underflow
_FIRST_DRAWS, _MIN_DRAWS = 64, 4  # for each effect; with fewer, the draws cannot be whitened
_FINER_DRAWS = 4  # times as many, which at least halves the noise
_MAX_POINTS = 5000  # in a rule that we choose; a finer one may check it
_MAX_FIXED_POINTS = 100_000  # in a rule that the user chose, beyond which one panel would take seconds
_MAX_FOR_QUADRATURE = 3  # effects; a grid in four has more nodes than importance sampling needs draws
_MIN_LOG_SHARE = -600.0  # below this, exp gives subnormal numbers, which are slow
_WIDENING = {"rqmc": 0.65, "mc": 0.15}  # uneven weights bias independent draws far more than Sobol ones


@lru_cache(maxsize=32)
def _hermite(nodes: int, size: int) -> tuple[Array, Array]:
    points, weights = special.roots_hermitenorm(nodes)
    index = np.array(list(product(range(nodes), repeat=size))).T
    log_weights = np.log(np.maximum(weights / weights.sum(), TINY))
    return points[index][:, :, None], log_weights[index].sum(axis=0)[:, None]


@lru_cache(maxsize=32)
def _sobol(count: int, size: int, seed: int) -> Array:
    from scipy.stats import qmc

    return qmc.Sobol(size, rng=seed).random_base2((count - 1).bit_length())[:count].T[:, :, None]


def _uniforms(keys: Array, shape: tuple[int, int], seed: int) -> Array:
    """Return uniforms as (*shape, panels), which depend on each panel's key alone: the SplitMix64 hash of key and
    position.
    """
    salts = np.random.default_rng(seed).integers(2**64, size=(*shape, 1), dtype=np.uint64)
    bits = keys.astype(np.int64).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + salts
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return (bits >> np.uint64(11)) * 2.0**-53


@dataclass(frozen=True)
class Rule:
    size: int  # effects
    points: int  # nodes for each effect, or draws in all
    sampler: str | None  # None for quadrature
    seed: int
    fixed: bool
    sets: int = 1  # of draws, from successive seeds, that are used together

    @staticmethod
    def first(size: int, options: Options, seed: int) -> "Rule":
        points, method = options.integration_points, options.integration
        if method == "importance" or (method == "auto" and size > _MAX_FOR_QUADRATURE):
            if points is not None and points < _MIN_DRAWS * size:
                raise InputError(f"Importance sampling needs integration_points of at least {_MIN_DRAWS * size} here.")
            return Rule(
                size,
                points + points % 2 if points else power_of_two(_FIRST_DRAWS * size),
                options.sampler,
                seed,
                bool(points),
            )
        if points is not None and not _NODE_RANGE[0] <= points <= _NODE_RANGE[1]:
            raise InputError("Quadrature needs integration_points from {} to {}.".format(*_NODE_RANGE))
        rule = Rule(size, points or (_FIRST_NODES if size == 1 else _FIRST_NODES_IF_SEVERAL), None, seed, bool(points))
        if len(rule) > _MAX_FIXED_POINTS:
            raise InputError(f"Quadrature in {size} effects needs {len(rule):,} nodes. Use integration='importance'.")
        return rule

    def __len__(self) -> int:
        return self.points * self.sets if self.sampler else self.points**self.size

    def __str__(self) -> str:
        return (
            f"importance sampling with {self.points} draws" if self.sampler else f"quadrature with {self.points} nodes"
        )

    def finer(self) -> "Rule":
        if self.sampler:
            return replace(self, points=_FINER_DRAWS * self.points, seed=self.seed + 1)
        return replace(self, points=next((nodes for nodes in _NODES if nodes > self.points), self.points * 4 // 3))

    def reference(self) -> "Rule":
        """Return a quadrature rule to check this one against. Errors swing in sign, so the next may agree by chance."""
        finer = self.finer()
        return finer if len(finer.finer()) > _MAX_POINTS else finer.finer()

    def twin(self) -> "Rule":
        """Return the same importance sampler, with independent draws."""
        return replace(self, seed=self.seed + 1)

    def doubled(self) -> "Rule":
        """Return the importance sampler that has this one's draws and its twin's."""
        return replace(self, sets=2)

    def _half(self, keys: Array, seed: int) -> Array:
        """Return the uniforms (q, points / 2, panels) of one set of draws."""
        half = self.points // 2
        if self.sampler == "mc":
            return _uniforms(keys, (self.size, half), seed)
        return (_sobol(half, self.size, seed) + _uniforms(keys, (self.size, 1), seed)) % 1

    @property
    def adjustable(self) -> bool:
        return not self.fixed and len(self.finer()) <= _MAX_POINTS and (bool(self.sampler) or self.points < _NODES[-1])

    def standard(self, keys: Array) -> tuple[Array, Array]:
        """Points (q, count, panels or 1) for a standard normal, and their log weights."""
        if not self.sampler:
            return _hermite(self.points, self.size)
        uniforms = np.concatenate([self._half(keys, self.seed + i) for i in range(self.sets)], axis=1)
        # The first coordinate is drawn from one side only, since its mirror image follows.
        uniforms[0] /= 2
        # A posterior's tails are wider than its curvature says, so the proposal is wider too.
        width = 1 + _WIDENING[self.sampler] / np.sqrt(self.size)
        points = width * special.ndtri(np.maximum(uniforms, np.finfo(float).epsneg))
        log_weights = special.log_softmax((width**-2 - 1) / 2 * np.einsum("ikp,ikp->kp", points, points), axis=0)
        # With exact first and second moments, Louis' identity does not drown in noise on long panels.
        whitening = invert_lower(cholesky(square(points * np.exp(log_weights / 2))))
        points = np.einsum("ijp,jkp->ikp", whitening, points)
        return np.concatenate([points, -points], axis=1), np.tile(log_weights - np.log(2), (2, 1))

    def place(self, modes: Array, roots: Array, points: Array, log_weights: Array) -> tuple[Array, Array]:
        """Effects (q, points, panels), and the log weights that integrate a likelihood against their prior."""
        effects = modes[:, None] + sum(roots[:, j, None] * points[j] for j in range(self.size))
        log_ratio = np.einsum("ikp,ikp->kp", effects, effects)
        log_ratio -= np.einsum("ikp,ikp->kp", points, points) + 2 * log_weights
        log_ratio *= -0.5
        return effects, log_ratio + log_determinant(roots)


def normalize(log_terms: Array) -> tuple[Array, Array]:
    """The log of the sum over points, and each point's share of it."""
    top = log_terms.max(axis=0)
    shares = np.exp(np.maximum(log_terms - top, _MIN_LOG_SHARE))
    total = shares.sum(axis=0)
    shares /= total
    return top + np.log(total), shares
