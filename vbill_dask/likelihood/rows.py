"""Generalised linear models: each row is a unit."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..core.expansion import Estimate, Expansion
from ..core.matrices import block_rows, bordered, project
from ..core.units import Array, Matrix, Units
from ..families.table import Terms
from .base import Scan
from .regression import Regression, Summary, product
from .sweep import Sweep, sweep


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
        if "extra_offset" in block.columns:
            extra = extra + block["extra_offset"]
        y, trials = block["y"], block.get("trials")
        terms = self.family.kernel(y, trials, eta, extra)
        rest = self.family.normalizer(y, trials, extra)
        return Terms(*(a if isinstance(b, float) and b == 0 else a + b for a, b in zip(terms, rest, strict=True)))

    def _sums(self, block: Units, terms: Terms, scale: Array | None, swept: Sweep | None = None) -> Estimate:
        X, weights = block["X"], product(block.get("weights"), scale)

        def weigh(values: Array) -> Array:
            return values if weights is None else values * weights

        def average(values: Array) -> Array:
            return weigh(values[0] if len(values) == 1 else values.mean(axis=0))

        if swept is None:
            gradients, information = weigh(terms.slope) @ X, self.gram(X, average(terms.curvature))
        else:
            gradients, information = swept.gradient[None], swept.information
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

    def expand(self, units: Units, point: Array, weights: Array | None = None) -> Expansion:
        if not (self.sweeps(units["X"]) and self.family.compiled and units.rows):
            return super().expand(units, point, weights)
        weights = product(units.get("weights"), weights)
        block = self.ready(units if weights is None else Units(units.columns | {"weights": weights}), arranged=False)
        return self._expansion(block, point, sweep(block, self.family, point, np.zeros((0, len(point))), None))

    def _expansion(self, block: Units, point: Array, swept: Sweep) -> Expansion:
        """For a family with a compiled kernel."""
        rest = self.family.normalizer(block["y"], block.get("trials"), point[:0]).value
        value = swept.value + np.sum(rest * block["weights"] if "weights" in block.columns else rest)
        return Expansion(point, value, swept.gradient, -swept.information)

    def scan(self, units: Units, point: Array, root: Array) -> Scan:
        size, X = len(self.terms), units["X"]
        probes, whole = root[:size].T, self.sweeps(X) and self.family.compiled is not None
        # Blocks keep NumPy's temporaries in the cache. The compiled sweep makes none from plain float64.
        plain = whole and X.dtype == np.float64 and self.change is None
        plain = plain and (sparse.issparse(X) or not self.needs_gram)  # a dense Gram matrix is NumPy's work
        total, summary, leverages = Expansion.zero(point), None, [np.zeros(0)]
        for _, block in units.blocks(units.rows if plain else block_rows(X)):
            block = self.ready(block, arranged=not plain)
            if whole:
                swept, part = self.swept(block, point, probes, None)
                expansion, leverage = self._expansion(block, point, swept), swept.leverage
            else:
                expansion, leverage, part = self._scan_terms(block, point, probes, root[size:])
            total, summary = total + expansion, part if summary is None else summary + part
            leverages.append(leverage)
        return Scan(total, leverages[-1] if len(leverages) == 2 else np.concatenate(leverages), summary)

    def _scan_terms(
        self, block: Units, point: Array, probes: Array, extra_root: Array
    ) -> tuple[Expansion, Array, Summary]:
        terms, weights = self._terms(block, point[None]), block.columns.get("weights", 1.0)
        if self.sweeps(block["X"]):
            swept, summary = self.swept(block, point[: len(self.terms)], probes, terms)
            estimate, leverage = self._sums(block, terms, None, swept), swept.leverage
        else:
            estimate, summary = self._sums(block, terms, None), self.summarize_block(block)
            # The squared slope brings in rare events and outliers.
            leverage = weights * row_leverage(block["X"], probes, terms.curvature[0] + terms.slope[0] ** 2)
        if self.family.extra:
            leverage += weights * np.sum(extra_root**2) * (abs(terms.extra_curvature[0]) + terms.extra_slope[0] ** 2)
        return estimate.about(point), leverage, summary
