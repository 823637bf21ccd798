"""A block of panels at many draws at once, with each draw's copy of a panel taken as one more panel.

A few short panels would otherwise cost far more in Python than in arithmetic.
"""

from collections.abc import Iterator

import numpy as np

from ...core.covariance import score_forms
from ...core.expansion import Estimate
from ...core.layout import Layout
from ...core.units import Array, Units
from ...families.base import Derivatives, Family
from ..predictors import designs, linear_predictors, transposed
from .block import PanelBlock
from .louis import EffectShape, compiled_integrals
from .posterior import GaussianPanelPosterior, PanelPosterior, compiled_form

_ROWS, _CELLS = 32_768, 240_000  # of the copies, and those times NumPy's points, so that they stay in the cache


class Replicas:
    """The block's log-likelihood, and its gradient by Fisher's identity, as a function of draws."""

    def __init__(self, block: PanelBlock, scale: Array, layout: Layout, family: Family, closed: bool) -> None:
        self.block, self.scale, self.layout, self.family, self.closed = block, scale, layout, family, closed
        self._by_row = block.segments.spread(scale)
        rows = _ROWS if block.compiled or closed else min(_ROWS, _CELLS // len(block.rule))
        self._most = max(rows // block.units.rows, 1)
        self._copies: dict[int, PanelBlock] = {}

    def _batches(self, draws: Array) -> Iterator[tuple[Array, Array]]:
        return map(self._at, np.array_split(draws, -(-len(draws) // self._most)))

    def __call__(self, draws: Array) -> Estimate:
        values, gradients = zip(*((each @ self.scale, slopes) for each, slopes in self._batches(draws)), strict=True)
        return Estimate(np.concatenate(values), np.vstack(gradients))

    def values(self, draws: Array) -> Array:
        """Return each panel's log-likelihood, as (draws, panels)."""
        return np.vstack([values for values, _ in self._batches(draws)])

    def shapes(self, draws: Array) -> Iterator[tuple[Array, EffectShape]]:
        """Yield some of the draws at a time, with the shape of the effects in each draw's copy of each panel."""
        units, size, count = self.block.units, self.block.rule.size, len(self.block.segments)
        for some in np.array_split(draws, -(-len(draws) // self._most)):
            copies, roots = self._copied(len(some)), score_forms(some[:, self.layout.variances], self.layout.sizes)[0]
            etas = linear_predictors(self.layout, units, some)
            flat = [np.broadcast_to(eta, etas[0].shape).ravel() for eta in etas]
            loadings = (roots.transpose(2, 0, 1) @ units["Z"].T).reshape(size, -1)
            if form := compiled_form(copies, self.family, flat):
                forms, ones = np.zeros((0, size, size)), np.ones(len(copies.segments))
                shape = compiled_integrals(copies, form, loadings, forms, ones, shaped=True).shape
            else:
                shape = (GaussianPanelPosterior if self.closed else PanelPosterior)(
                    copies, self.family, flat, loadings
                ).shape()
            assert shape is not None
            yield some, shape.colored(roots.transpose(1, 2, 0).repeat(count, axis=2))

    def _copied(self, count: int) -> PanelBlock:
        if count not in self._copies:
            units = self.block.units
            kept = {
                name: units[name]
                for name in ("y", "trials", "censoring", "weights", "group", "Z")
                if name in units.columns
            }
            few = Units(kept | {"X": np.zeros((units.rows, 0))}, units.starts)  # the kernel then sums no Hessian
            self._copies[count] = PanelBlock(Units.concatenate([few] * count), self.block.rule, self.block.compiled)
        return self._copies[count]

    def _integrate(self, etas: list[Array], loadings: Array) -> tuple[Array, list[Array], Array]:
        """Return the copies' log-likelihoods, each predictor's mean slopes, and E[uu']."""
        copies, size = self._copied(len(etas[0])), len(loadings)
        flat = [np.broadcast_to(eta, etas[0].shape).ravel() for eta in etas]
        if form := compiled_form(copies, self.family, flat):
            integrals = compiled_integrals(
                copies, form, loadings, np.zeros((0, size, size)), np.ones(len(copies.segments))
            )
            return integrals.values, list(integrals.means.slopes), integrals.effects
        posterior = (GaussianPanelPosterior if self.closed else PanelPosterior)(copies, self.family, flat, loadings)
        mean, covariance, _ = posterior.shape()
        return posterior.values, posterior.slopes(), covariance + mean * mean[:, None]

    def _at(self, draws: Array) -> tuple[Array, Array]:
        """Return each panel's log-likelihood, and the gradient of their scaled sum."""
        units, size, shape = self.block.units, self.block.rule.size, (len(draws), self.block.units.rows)
        etas = linear_predictors(self.layout, units, draws)
        roots, forms = score_forms(draws[:, self.layout.variances], self.layout.sizes)
        values, slopes, squares = self._integrate(etas, (roots.transpose(2, 0, 1) @ units["Z"].T).reshape(size, -1))

        rest = self.family.normalizer(units["y"], units.beside_y, etas[1:]).weighted(units.get("weights"))
        by_row = (Derivatives(0.0, [each.reshape(shape) for each in slopes]) + rest).weighted(self._by_row)
        pairs = zip(designs(self.layout, units), by_row.slopes, strict=True)
        squares = squares.reshape(size, size, len(draws), -1) @ self.scale - self.scale.sum() * np.eye(size)[:, :, None]
        gradients = [*(transposed(X, slope, shape) for X, slope in pairs), np.einsum("rsab,abs->sr", forms, squares)]
        values = values.reshape(len(draws), -1) + self.block.segments.sum(np.broadcast_to(rest.value, shape))
        return values, np.hstack(gradients)
