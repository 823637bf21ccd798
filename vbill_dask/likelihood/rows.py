"""Regressions in which each row is a unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import iadd
from typing import Any

import numpy as np
from scipy import sparse

from ..core.expansion import Density, Estimate, Expansion
from ..core.indexed import Indexed
from ..core.matrices import block_rows, project, scaled_rows, side_by_side
from ..core.units import Array, Matrix, Units
from ..families.base import Derivatives, is_zero, pairs
from ..families.support import checked
from .base import Scan
from .kernels import load
from .pointwise import UnitTerms
from .predictors import designs, information, linear_predictors, sparse_information, transposed
from .regression import Regression, product
from .summary import Summary
from .sweep import Sweep, sweep

_MIN_DRAWS = 32  # they cost little, since a row's work is shared between them
_USUAL_ROWS = 128  # of a chunk, which give its mean curvature closely enough for sampling
_MIN_BLOCK = 256  # rows; in a shorter block, Python's overhead would outweigh the arithmetic
_ROWS_PER_COLUMN = 4  # in a block, so that its Hessian costs no more to store than to compute
_FEW_CURVATURES = 16  # K², up to which the block that suits one predictor does no harm
_BOUND_ROWS, _BOUND_CELLS = 2048, 32_768  # a tile of rows times draws that stays in the cache
_SPARSE_ROWS = 262_144  # or rows times draws, in one sparse product
_COMPILED_COST, _NUMPY_COST = (0.1, 0.02), (1.5, 0.1)  # in GLM rows, as timed: for a row's predictor, and for an entry


def row_leverage(X: Matrix, probes: Array, sensitivity: Array, usual: float) -> Array:
    """Return x'Σx, times a row's sensitivity to its linear predictor.

    The `usual` sensitivity is mixed in, because a row's own is measured at a centre that may be wrong.
    """
    projected = project(X, probes)
    return np.einsum("kn,kn->n", projected, projected) * (sensitivity + usual)


@dataclass(frozen=True)
class GLM(Regression):
    """A generalised linear model, in as many linear predictors as its family has."""

    @property
    def least_draws(self) -> int:
        return _MIN_DRAWS

    @property
    def cost(self) -> float:
        return self.family.cost

    def _block_rows(self, X: Matrix) -> int:
        """Return the rows in a block.

        K predictors make about K² / 2 arrays of curvatures, so many of them need shorter blocks.
        """
        count = len(self.layout.predictors)
        return max(block_rows(X) // max(count * (4 if self.family.banded else count) // _FEW_CURVATURES, 1), 1)

    def _derivatives(self, block: Units, draws: Array) -> Derivatives:
        """Return each row's log-likelihood and derivatives, as (draws, rows) arrays."""
        (eta, *others), y, trials = linear_predictors(self.layout, block, draws), block["y"], block.beside_y
        return self.family.kernel(y, trials, eta, others) + self.family.normalizer(y, trials, others)

    def _sums(self, block: Units, density: Derivatives, scale: Array | None, swept: Sweep | None = None) -> Estimate:
        """Add up over the rows. `swept` has the sums for the first predictor, if compiled code has made them."""
        all_designs, weights, shape = (
            designs(self.layout, block),
            product(block.get("weights"), scale),
            density.value.shape,
        )

        def weigh(values: Array) -> Array:
            return values if weights is None else values * weights

        def average(values: Array) -> Array:
            return weigh(values if not np.ndim(values) else values[0] if len(values) == 1 else values.mean(axis=0))

        curvatures = list(map(average, density.curvatures))
        gradients = [
            swept.gradient[None] if swept and not k else transposed(X, weigh(slope), shape)
            for k, (X, slope) in enumerate(zip(all_designs, density.slopes, strict=True))
        ]
        first = swept.information if swept else self.gram(block["X"], curvatures[0])
        hessian = -information(all_designs, curvatures, first, block.rows)
        return Estimate(weigh(density.value).sum(axis=1), np.hstack(gradients), hessian)

    def evaluate(self, units: Units, draws: Array, weights: Array | None = None) -> Estimate:
        total = Expansion.zero(draws[0]).at(draws)
        rows = max(self._block_rows(units["X"]) // len(draws), _MIN_BLOCK, _ROWS_PER_COLUMN * units["X"].shape[1])
        for span, block in units.blocks(rows):
            block = self.ready(block)
            total += self._sums(block, self._derivatives(block, draws), None if weights is None else weights[span])
        return total

    def _mean_curvatures(self, block: Units, draws: Array, weights: Array | None) -> Sequence[Array]:
        """Return the weighted curvatures of a `ready` block's rows, averaged over the draws."""
        scale = block.columns.get("weights", 1.0) * (np.ones(block.rows) if weights is None else weights)
        if len(draws) > 1 and self.family.compiled and self._draws_kernel is not None:
            means = np.zeros(block.rows)
            self._draws_kernel.sums(self.family.sampled, *self._for_kernel(block, scale), draws, means)
            return [means]
        step, sums = max(_SPARSE_ROWS // block.rows, 1), Derivatives(0.0)
        for some in (draws[first : first + step] for first in range(0, len(draws), step)):
            curvatures = self._derivatives(block, some).curvatures
            shape = len(some), block.rows
            sums += Derivatives(
                0.0, (), [each if is_zero(each) else np.broadcast_to(each, shape).sum(0) for each in curvatures]
            )
        return sums.weighted(scale / len(draws)).curvatures

    def sparse_information(self, units: Units, draws: Array, weights: Array | None = None) -> Matrix:
        """Return minus the Hessian, averaged over the draws, as a sparse matrix."""
        total = sparse.csr_array((draws.shape[1],) * 2)
        for span, block in units.blocks(_SPARSE_ROWS):
            block = self.ready(block)
            curvatures = self._mean_curvatures(block, draws, None if weights is None else weights[span])
            total += sparse_information(designs(self.layout, block), curvatures, block.rows)
        return total

    def links(self, units: Units) -> Matrix:
        """Return a sparse matrix with an entry for each pair of parameters that share a row."""
        own = designs(self.layout, self.ready(units))
        whole = sparse.hstack([sparse.csr_array(np.ones((units.rows, 1)) if X is None else X) for X in own], "csr") != 0
        return sparse.csr_array(whole.T @ whole)

    @property
    def _draws_kernel(self) -> Any:
        """The compiled kernel for many draws, which repays its loading with terms, width or several predictors."""
        pays = self.structure.width or self.wide or len(self.layout.predictors) > 1
        return load("draws") if self.family.sampled and pays else None

    def draw_cost(self, units: Units) -> float:
        """Return the work that `bound` spends on a row for each draw."""
        entries, predictors = units["X"].size / max(units.rows, 1), len(self.layout.predictors)
        if self._draws_kernel is not None:
            return _COMPILED_COST[0] * (2 * predictors - 1) + _COMPILED_COST[1] * entries
        if not (self.structure.width or self.wide):
            return self.cost
        return self.cost * predictors * _NUMPY_COST[0] + _NUMPY_COST[1] * entries

    def _for_kernel(self, block: Units, scale: Array) -> tuple[Matrix, list[Array]]:
        """Return a `ready` block as `kernels.draws` takes it. Rows that it can share work between are made adjacent."""
        rows, y = block.rows, block["y"]
        parts = [sparse.csr_array(np.ones((rows, 1)) if X is None else X) for X in designs(self.layout, block)]
        offsets = np.column_stack(
            [block.columns.get(each.offset, np.zeros(rows)) for each, _ in self.layout.predictors]
        )
        X, columns = parts[0], [y, block.columns.get("trials", np.ones(rows)), scale, offsets]
        if len(parts) > 1:
            order = np.lexsort([y, *(part @ np.sqrt(2 + np.arange(part.shape[1])) for part in parts[1:])])
            X = sparse.csr_array(sparse.block_diag(parts, "csr"))[
                np.add.outer(order, rows * np.r_[: len(parts)]).ravel()
            ]
            columns = [each[order] for each in columns]
        X.indptr, X.indices = X.indptr.astype(np.int32, copy=False), X.indices.astype(np.int32, copy=False)
        return X, [np.ascontiguousarray(each, float).ravel() for each in columns]

    def _compiled_bound(self, units: Units, weights: Array) -> Density:
        block, kernel = self.ready(units), self._draws_kernel
        scale = block.columns.get("weights", 1.0) * weights
        rest = np.sum(self.family.constants(block["y"], block.get("trials")) * scale)
        arguments = self.family.sampled, *self._for_kernel(block, scale)

        def density(draws: Array) -> Estimate:
            values, gradients = kernel.sums(*arguments, draws)
            return Estimate(values + rest, gradients)

        return density

    def bound(self, units: Units, weights: Array) -> Density:
        if self._draws_kernel is not None and units.rows:
            return self._compiled_bound(units, weights)
        rows = max(_BOUND_ROWS, len(self.layout) if self.wide else self.structure.width)
        blocks = [(self.ready(block), weights[span]) for span, block in units.blocks(rows)]
        scales = [product(block.get("weights"), scale) for block, scale in blocks]

        def density(draws: Array) -> Estimate:
            values, gradients = np.zeros(len(draws)), np.zeros(draws.shape)
            for (block, _), scale in zip(blocks, scales, strict=True):
                step = max(_BOUND_CELLS // block.rows, 1)
                for some in (slice(first, first + step) for first in range(0, len(draws), step)):
                    terms = self._derivatives(block, draws[some])
                    values[some] += terms.value @ scale
                    for X, slope, span in zip(
                        designs(self.layout, block), terms.slopes, self.layout.spans, strict=True
                    ):
                        gradients[some, span] += transposed(X, slope * scale, terms.value.shape)
            return Estimate(values, gradients)

        return density

    def expand(self, units: Units, point: Array, weights: Array | None = None) -> Expansion:
        if not (self.sweeps(units["X"]) and self.family.compiled and units.rows):
            return super().expand(units, point, weights)
        weights = product(units.get("weights"), weights)
        block = self.ready(units if weights is None else Units(units.columns | {"weights": weights}), arranged=False)
        return self._expansion(block, point, sweep(block, self.family, point, np.zeros((0, len(point))), None))

    def _expansion(self, block: Units, point: Array, swept: Sweep) -> Expansion:
        """Complete the sweep of a family that has a compiled kernel, and so one predictor."""
        rest = self.family.normalizer(block["y"], block.get("trials"), ()).value
        value = swept.value + np.sum(rest * block["weights"] if "weights" in block.columns else rest)
        return Expansion(point, value, swept.gradient, -swept.information)

    def unit_values(self, units: Units, draws: Array) -> Array:
        """Return the log-likelihood of one repeat of each row, as (draws, rows)."""
        return self._derivatives(self.ready(units), draws).value

    def unit_terms(self, units: Units, point: Array, root: Array | None = None) -> UnitTerms:
        block = self.ready(units)
        density = self._derivatives(block, point[None]).map(np.ravel)
        columns = [np.ones((block.rows, 1)) if X is None else X for X in designs(self.layout, block)]
        if root is None:
            parts = [scaled_rows(X, slope) for X, slope in zip(columns, density.slopes, strict=True)]
            return UnitTerms(density.value, side_by_side(parts), None)
        loadings = [project(X, root[span].T) for X, span in zip(columns, self.layout.spans, strict=True)]
        traces = np.zeros(block.rows)
        for (j, k), curvature in zip(pairs(len(columns)), density.curvatures, strict=False):
            traces += (2 - (j == k)) * curvature * np.einsum("rn,rn->n", loadings[j], loadings[k])
        return UnitTerms(density.value, reduce(iadd, map(np.multiply, loadings, density.slopes)).T, traces)

    def _usual_sensitivity(self, units: Units, point: Array) -> float:
        """Return the mean of curvature + slope² if the model fits, which is twice the mean curvature."""
        if not units.rows:
            return 0.0
        few = self.ready(units.take(np.arange(0, units.rows, -(-units.rows // _USUAL_ROWS))))
        return 2 * float(np.abs(self._derivatives(few, point[None]).curvature).mean())

    def scannable(self, units: Units) -> Units:
        X = units.get("X")
        if isinstance(X, Indexed) and self.sweeps(X) and self.change is None and not self.designs:
            return checked(units, self.family, self.response)
        return self.checked(units)

    def scan(self, units: Units, point: Array, root: Array) -> Scan:
        X, usual = units["X"], self._usual_sensitivity(units, point)
        whole = self.sweeps(X) and self.family.compiled is not None
        # Blocks keep NumPy's temporaries in the cache. The compiled sweep makes none from plain float64.
        plain = whole and X.dtype == np.float64 and self.change is None
        plain = plain and not (isinstance(X, np.ndarray) and self.needs_gram)  # a dense Gram matrix is NumPy's work
        total, summary, leverages = Expansion.zero(point), None, [np.zeros(0)]
        for _, block in units.blocks(units.rows if plain else self._block_rows(X)):
            block = self.ready(block, arranged=not plain)
            if whole:
                swept, part = self.swept(block, point, root.T, None, usual)
                expansion, leverage = self._expansion(block, point, swept), swept.leverage
            else:
                expansion, leverage, part = self._scan_block(block, point, root, usual)
            total, summary = total + expansion, part if summary is None else summary + part
            leverages.append(leverage)
        return Scan(total, leverages[-1] if len(leverages) == 2 else np.concatenate(leverages), summary)

    def _scan_block(self, block: Units, point: Array, root: Array, usual: float) -> tuple[Expansion, Array, Summary]:
        """A row's leverage is Σ_k var(η_k) (|curvature_kk| + slope_k²), whose slope brings in rare events."""
        density, weights, mean = (
            self._derivatives(block, point[None]),
            block.columns.get("weights", 1.0),
            self.layout.mean,
        )
        if self.sweeps(block["X"]):
            swept, summary = self.swept(block, point[mean], root[mean].T, density, usual)
            estimate, leverage = self._sums(block, density, None, swept), swept.leverage
        else:
            estimate, summary = self._sums(block, density, None), self.summarize_block(block)
            leverage = weights * row_leverage(
                block["X"], root[mean].T, density.curvature[0] + density.slope[0] ** 2, usual
            )
        all_designs, leverage = designs(self.layout, block), np.abs(leverage)  # a curvature may be negative
        for (j, k), curvature in zip(pairs(len(all_designs)), density.curvatures, strict=False):
            if j == k > 0:
                X, own = all_designs[k], root[self.layout.spans[k]]
                variance = np.sum(np.square(own if X is None else X @ own), axis=1)
                leverage += weights * variance * np.ravel(np.abs(curvature) + density.slopes[k] ** 2)
        return estimate.about(point), leverage, summary
