"""Generalised linear models: each row is a unit."""

from dataclasses import dataclass

import numpy as np

from ..expansion import Estimate, Expansion
from ..matrices import block_rows, bordered, gram, project
from ..units import Array, Matrix, Units
from .families import Terms
from .protocol import Scan
from .regression import Regression, product

_SKETCH = 8


def sketch(root: Array) -> Array:
    """A few rows V for which |Vx|² is about |root' x|²."""
    if root.shape[1] <= _SKETCH:
        return root.T
    return np.random.default_rng(0).standard_normal((_SKETCH, root.shape[1])) @ root.T / np.sqrt(_SKETCH)


def row_leverage(X: Matrix, probes: Array, sensitivity: Array) -> Array:
    """x'Σx, times a row's sensitivity to its linear predictor.

    The average sensitivity is mixed in, because a row's own is measured at a centre that may be wrong.
    """
    projected = project(X, probes)
    return np.einsum("kn,kn->n", projected, projected) * (sensitivity + sensitivity.mean())


@dataclass(frozen=True)
class GLM(Regression):
    def _terms(self, block: Units, draws: Array) -> Terms:
        """Each row's log-likelihood and derivatives, as (draws, rows) arrays."""
        size = len(self.terms)
        eta, extra = project(block["X"], draws[:, :size]), draws[:, size:]
        if "offset" in block.columns:
            eta += block["offset"]
        y, trials = block["y"], block.get("trials")
        terms = self.family.kernel(y, trials, eta, extra)
        rest = self.family.normalizer(y, trials, extra)
        return Terms(*(a if isinstance(b, float) and b == 0 else a + b for a, b in zip(terms, rest, strict=True)))

    def _sums(self, block: Units, terms: Terms, scale: Array | None) -> Estimate:
        X, weights = block["X"], product(block.get("weights"), scale)

        def weigh(values: Array) -> Array:
            return values if weights is None else values * weights

        def average(values: Array) -> Array:
            return weigh(values[0] if len(values) == 1 else values.mean(axis=0))

        gradients, information = weigh(terms.slope) @ X, gram(X, average(terms.curvature))
        if self.family.extra:
            gradients = np.column_stack([gradients, weigh(terms.extra_slope).sum(axis=1)])
            cross, corner = average(terms.cross_curvature) @ X, average(terms.extra_curvature).sum()
            information = bordered(information, cross, corner)
        return Estimate(weigh(terms.value).sum(axis=1), gradients, -information)

    def evaluate(self, units: Units, draws: Array, weights: Array | None = None) -> Estimate:
        total = Expansion.zero(draws[0]).at(draws)
        rows = max(block_rows(units["X"]) // len(draws), 256, 4 * len(self.terms))
        for span, block in units.blocks(rows):
            block = self.ready(block)
            total += self._sums(block, self._terms(block, draws), None if weights is None else weights[span])
        return total

    def values(self, units: Units, draws: Array, weights: Array | None = None) -> Array:
        totals = np.zeros(len(draws))
        for span, block in units.blocks(2048):
            block = self.ready(block)
            scale = product(np.ones(len(block)), block.get("weights"), None if weights is None else weights[span])
            for first in range(0, len(draws), 16):
                totals[first : first + 16] += self._terms(block, draws[first : first + 16]).value @ scale
        return totals

    def scan(self, units: Units, point: Array, root: Array) -> Scan:
        size = len(self.terms)
        probes = sketch(root[:size])
        total, summary, leverage = Expansion.zero(point), None, np.empty(len(units))
        for span, block in units.blocks(block_rows(units["X"])):
            block = self.ready(block)
            terms = self._terms(block, point[None])
            total += self._sums(block, terms, None).about(point)
            part = self.summarize_block(block)
            summary = part if summary is None else summary + part
            # The squared slope brings in rare events and outliers.
            leverage[span] = row_leverage(block["X"], probes, terms.curvature[0] + terms.slope[0] ** 2)
            if self.family.extra:
                leverage[span] += (root[size] @ root[size]) * (
                    abs(terms.extra_curvature[0]) + terms.extra_slope[0] ** 2
                )
            if "weights" in block.columns:
                leverage[span] *= block["weights"]
        return Scan(total, leverage, summary)
