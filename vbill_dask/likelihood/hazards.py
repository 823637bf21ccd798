"""A Cox model's rows at many draws. The baseline is linear in its splines, so sums over them are matrix products."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..core.expansion import Density, Estimate
from ..core.matrices import dense, project
from ..core.units import Array, Units
from ..families.hazards import Cox, spline_weights
from ..families.links import capped_exp
from .rows import GLM

_BLOCK_ROWS, _BLOCK_CELLS = 4096, 65_536  # rows, and rows times draws, that stay in the cache
_DRAW_COST, _ENTRY_COST = 0.4, 0.02  # in GLM rows, as timed
_SPARSE_STRATA = 8  # from here, it pays that a row has the splines of one stratum alone


class _Rows:
    """Some rows, with a column for each spline of each of their strata."""

    def __init__(self, model: "Hazards", block: Units, scale: Array) -> None:
        family, y, censoring = model.family, block["y"], block["censoring"]
        assert isinstance(family, Cox)
        self.X, self.offset, self.scale = block["X"], block.columns.get("offset", 0.0), scale
        self.constant = family.normalizer(y, censoring, ()).value @ scale
        self.strata, strata = np.ones((1, 1)), np.zeros(block.rows, np.intp)
        if model.designs:  # every knot has the same columns
            self.strata, strata = np.unique(dense(block[f"X:{family.others[0]}"]), axis=0, return_inverse=True)
        event, heights, areas = family.splines(y, censoring)
        count = len(heights)
        shape = block.rows, count * len(self.strata)
        places = (strata.reshape(-1, 1) * count + np.arange(count)).ravel(), np.arange(block.rows + 1) * count
        heights, areas = (sparse.csr_array((np.transpose(each).ravel(), *places), shape) for each in (heights, areas))
        self.heights, self.areas = (
            each.toarray() if len(self.strata) < _SPARSE_STRATA else each for each in (heights[event], areas)
        )
        self.events, self.event_weights = scale * event, scale[event]

    def __call__(self, coefficients: Array, ratios: Array) -> tuple[Array, Array]:
        """Return the values and gradients. `ratios` are the γ's coefficients, as (draws, knots − 1, columns)."""
        draws, middle = len(ratios), (ratios.shape[1] + 1) // 2
        by_stratum = spline_weights(self.strata @ ratios.swapaxes(1, 2), 2)
        weights = by_stratum.reshape(draws, -1)
        eta = project(self.X, coefficients) + self.offset
        risk, hazard = capped_exp(eta) * self.scale, weights @ self.heights.T
        expected = risk * (weights @ self.areas.T)
        values = eta @ self.events + np.log(hazard) @ self.event_weights - expected.sum(axis=1) + self.constant
        slopes = weights * ((self.event_weights / hazard) @ self.heights - risk @ self.areas)
        slopes = np.delete(slopes.reshape(by_stratum.shape), middle, axis=2).swapaxes(1, 2) @ self.strata
        return values, np.hstack([(self.events - expected) @ self.X, slopes.reshape(draws, -1)])


@dataclass(frozen=True)
class Hazards(GLM):
    def draw_cost(self, units: Units) -> float:
        return _DRAW_COST + _ENTRY_COST * units["X"].size / max(units.rows, 1)

    def bound(self, units: Units, weights: Array) -> Density:
        if not isinstance(self.family, Cox):  # as in an update, some of whose rows are summaries
            return super().bound(units, weights)
        blocks = [
            _Rows(self, self.ready(block), weights[span] * block.columns.get("weights", 1.0))
            for span, block in (units.blocks(_BLOCK_ROWS) if units.rows else ())
        ]
        step, first = max(_BLOCK_CELLS // max(min(units.rows, _BLOCK_ROWS), 1), 1), self.layout.mean.stop

        def density(draws: Array) -> Estimate:
            values, gradients = np.zeros(len(draws)), np.zeros(draws.shape)
            ratios = draws[:, first:].reshape(len(draws), len(self.family.others), -1)
            for rows in blocks:
                for some in (slice(start, start + step) for start in range(0, len(draws), step)):
                    sums = rows(draws[some, :first], ratios[some])
                    values[some] += sums[0]
                    gradients[some] += sums[1]
            return Estimate(values, gradients)

        return density
