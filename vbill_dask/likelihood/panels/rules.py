"""Where each panel's integrand is evaluated: quadrature nodes or importance draws, about its mode."""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import numpy as np
from scipy import special

from ...core.errors import InputError
from ...core.options import Options
from ...core.units import Array
from .batched import cholesky, invert_lower, log_determinant, square

_NODES = (3, 5, 7, 9, 11, 15, 21, 31, 45, 67, 101, 151)
_MOST_POINTS = 5000  # in a rule that we choose; a finer one may check it
_MOST_FOR_QUADRATURE = 3  # effects
_WIDENING = {"rqmc": 0.65, "mc": 0.15}  # uneven weights bias independent draws far more than Sobol ones


@lru_cache(maxsize=32)
def _hermite(nodes: int, size: int) -> tuple[Array, Array]:
    points, weights = special.roots_hermitenorm(nodes)
    index = np.array(list(product(range(nodes), repeat=size))).T
    log_weights = np.log(np.maximum(weights / weights.sum(), 1e-300))
    return points[index][:, :, None], log_weights[index].sum(axis=0)[:, None]


@lru_cache(maxsize=32)
def _sobol(count: int, size: int, seed: int) -> Array:
    from scipy.stats import qmc

    return qmc.Sobol(size, rng=seed).random_base2((count - 1).bit_length())[:count].T[:, :, None]


def _uniforms(keys: Array, shape: tuple[int, int], seed: int) -> Array:
    """(*shape, panels), a function of each panel's key alone: the SplitMix64 hash of key and position."""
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

    @staticmethod
    def first(size: int, options: Options, seed: int) -> "Rule":
        points, method = options.integration_points, options.integration
        if method == "importance" or (method == "auto" and size > _MOST_FOR_QUADRATURE):
            if points is not None and points < 4 * size:
                raise InputError(f"Importance sampling needs integration_points of at least {4 * size} here.")
            return Rule(
                size,
                points + points % 2 if points else 1 << (64 * size - 1).bit_length(),
                options.sampler,
                seed,
                bool(points),
            )
        if points is not None and not 3 <= points <= 300:
            raise InputError("Quadrature needs integration_points from 3 to 300. With fewer, the variance is lost.")
        rule = Rule(size, points or (7 if size == 1 else 5), None, seed, bool(points))
        if len(rule) > 20 * _MOST_POINTS:
            raise InputError(f"Quadrature in {size} effects needs {len(rule):,} nodes. Use integration='importance'.")
        return rule

    def __len__(self) -> int:
        return self.points if self.sampler else self.points**self.size

    def __str__(self) -> str:
        return (
            f"importance sampling with {self.points} draws" if self.sampler else f"quadrature with {self.points} nodes"
        )

    def finer(self) -> "Rule":
        if self.sampler:
            return replace(self, points=4 * self.points, seed=self.seed + 1)
        return replace(self, points=next((nodes for nodes in _NODES if nodes > self.points), self.points + 50))

    def reference(self) -> "Rule":
        """A rule to check this one against. Quadrature errors swing in sign, so a neighbour may agree by chance."""
        finer = self.finer()
        return finer if self.sampler or len(finer.finer()) > _MOST_POINTS else finer.finer()

    @property
    def adjustable(self) -> bool:
        return not self.fixed and len(self.finer()) <= _MOST_POINTS and (bool(self.sampler) or self.points < _NODES[-1])

    def standard(self, keys: Array) -> tuple[Array, Array]:
        """Points (q, count, panels or 1) for a standard normal, and their log weights."""
        if not self.sampler:
            return _hermite(self.points, self.size)
        half = self.points // 2
        if self.sampler == "mc":
            uniforms = _uniforms(keys, (self.size, half), self.seed)
        else:
            uniforms = (_sobol(half, self.size, self.seed) + _uniforms(keys, (self.size, 1), self.seed)) % 1
        # The first coordinate is drawn from one side only, since its mirror image follows.
        uniforms[0] /= 2
        # A posterior's tails are wider than its curvature says, so the proposal is wider too.
        width = 1 + _WIDENING[self.sampler] / np.sqrt(self.size)
        points = width * special.ndtri(np.maximum(uniforms, 1e-17))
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
    shares = np.exp(np.maximum(log_terms - top, -600.0))
    total = shares.sum(axis=0)
    shares /= total
    return top + np.log(total), shares
