"""Users' own likelihoods for panels, with Gaussian random effects integrated out."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np

from ...core.covariance import effect_root
from ...core.layout import Free, Layout, Variances
from ...core.units import Array, Units
from ..differences import PerUnit
from ..user import UserModel, chunks
from .batched import Segments
from .modes import find_modes
from .rules import Rule, normalize

_STEP = 1e-3  # of a standardised effect, for differences; it only places the nodes, so it need not be tuned


@dataclass(frozen=True)
class UserPanel(UserModel):
    """With a panel's nodes held still, differences of its integral are Fisher's and Louis' identities."""

    rule: Rule = field(kw_only=True)
    effects: tuple[str, ...] = field(kw_only=True)

    @cached_property
    def layout(self) -> Layout:
        return Layout((Free(self.own), Variances("group", self.effects)))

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

    def _values(self, block: Units, near: Array) -> PerUnit:
        own, size, segments = len(self.own), self.rule.size, Segments(block.bounds)
        root = effect_root(near[own:], size)

        def local(rows: Units, segments: Segments, whitened: Array) -> tuple[Array, Array, Array]:
            def at(move: Array) -> Array:
                effects = segments.spread(root @ (whitened + move[:, None])).T
                return segments.sum(self._call("log_likelihood", (), near[:own], effects, *chunks(rows)))

            value, moves = at(np.zeros(size)), _STEP * np.eye(size)
            up, down = (np.array([at(sign * move) - value for move in moves]) for sign in (1, -1))
            bends = np.empty((size, size, len(value)))
            for i, j in product(range(size), repeat=2):
                if i == j:
                    bends[i, i] = up[i] + down[i]
                elif i < j:
                    both = at(moves[i] + moves[j]) + at(-moves[i] - moves[j]) - 2 * value
                    bends[i, j] = bends[j, i] = (both - up[i] - down[i] - up[j] - down[j]) / 2
            return value, (up - down) / (2 * _STEP), _not_too_flat(-bends / _STEP**2)

        modes, roots = find_modes(local, block, segments, np.full(len(segments), 1.0), size)
        whitened, log_weights = self.rule.place(modes, roots, *self.rule.standard(block["group"][block.bounds[:-1]]))
        effects = np.einsum("ij,jkp->ikp", root, whitened)
        by_row = segments.spread(effects).reshape(size, -1).T
        repeated = [np.concatenate([chunk] * len(log_weights)) for chunk in chunks(block)]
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
