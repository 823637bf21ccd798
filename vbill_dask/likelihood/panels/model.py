"""Generalised linear mixed models with one grouping factor: each panel is a unit."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ...core.covariance import Covariance, covariance_at
from ...core.effects import GroupEffects, few_enough
from ...core.expansion import Density, Estimate, Expansion
from ...core.matrices import gram, project
from ...core.units import TINY, Array, Units
from ...families.base import Derivatives
from ..base import Scan
from ..kernels import load
from ..pointwise import UnitTerms
from ..predictors import designs, linear_predictors
from ..regression import Regression
from ..rows import row_leverage
from ..sweep import MAX_COLUMNS
from . import effects
from .block import PanelBlock
from .canonical import has_canonical
from .louis import Integrals, compiled_integrals, expansion
from .posterior import SHARP, GaussianPanelPosterior, PanelPosterior, compiled_form
from .replicas import Replicas
from .rules import Rule

_BLOCK_CELLS = 120_000  # points times rows, so that NumPy's temporaries stay in the cache
_COMPILED_ROWS = 32_768  # in a block, for the same reason; the kernel keeps nothing for each point
_COMPILED_DRAWN_CELLS = 8 * _BLOCK_CELLS  # but importance draws differ by panel, and are kept
_LONGEST_CELLS = 15_000  # of a panel in the compiled kernel, which holds 16 of them at once
_WORK_CELLS = 10  # that the kernel holds for each row, beside its columns
_MIN_ROWS = 16  # in a block, however fine the rule
_MIN_DRAWS = 16  # half a GLM's, since each one integrates every panel anew
# The work for a row, in GLM rows, as timed: a fixed part, which finds the modes, and a part for each point.
_COMPILED_COST, _NUMPY_COST = (4.0, 0.25), (8.0, 2.0)


@dataclass(frozen=True)
class Panel(Regression):
    """A panel's likelihood is ∫ Π_t p(y_t | x_t'β + z_t'Lu) N(u; 0, I) du, where LL' is the effects' covariance."""

    rule: Rule = field(kw_only=True)
    closed: bool = field(kw_only=True)  # whether the closed form replaces the rule
    keeps_effects: bool = field(default=False, kw_only=True)  # whether a `Scan` has them

    @property
    def integration(self) -> Rule | None:
        return None if self.closed else self.rule

    def integrated_by(self, rule: Rule) -> Self:
        return replace(self, rule=rule)

    def conditioned(self, pilot: Units, count: float) -> Self:
        """Return the likelihood in working coordinates, set to keep its effects unless they are surely too many.

        A count from the pilot can be half too large.
        """
        effects, X = count * self.rule.size / 1.5, pilot["X"]
        slopes = effects * min(X.shape[1], X.size / len(pilot))  # a sparse matrix's size is what it stores
        return replace(super().conditioned(pilot, count), keeps_effects=few_enough(effects, slopes))

    @property
    def least_draws(self) -> int:
        return _MIN_DRAWS

    @property
    def _compiles(self) -> bool:
        """Whether the compiled kernel can serve, which allows a shape only if it has no formula."""
        return has_canonical(self.family) and not self.designs

    @property
    def cost(self) -> float:
        fixed, each = _COMPILED_COST if self._compiles else _NUMPY_COST
        return fixed + each * self.family.cost * (self.rule.size**2 if self.closed else len(self.rule))

    def _blocks(self, units: Units, compiled: bool = True, hessian: bool = True) -> Iterator[tuple[Any, PanelBlock]]:
        """Yield blocks, each with the positions of its panels. Long or sharp panels are left to NumPy."""
        width = units["X"].shape[1] * hessian  # only the Hessian needs the kernel to hold the columns
        compiled = compiled and self._compiles and width <= MAX_COLUMNS and load("panels") is not None
        if "Z" not in units.columns:  # a random intercept
            units = replace(units, columns=units.columns | {"Z": np.broadcast_to(1.0, (units.rows, 1))})
        cells = self.rule.size * (self.rule.size + 1) + 4 if self.closed else len(self.rule)
        if not compiled:
            for span, block in units.blocks(max(_BLOCK_CELLS // cells, _MIN_ROWS)):
                yield span, PanelBlock(self.ready(block), self.rule, False)
            return
        rows = min(_COMPILED_ROWS, _COMPILED_DRAWN_CELLS // cells) if self.rule.sampler else _COMPILED_ROWS
        for span, block in units.blocks(rows):
            long = block.lengths > _LONGEST_CELLS // (width + _WORK_CELLS)
            counts = np.maximum(block.columns.get("trials", block["y"] * self.family.discrete), 1.0)
            counts = counts * block.columns.get("weights", 1.0)
            if counts.max() * block.lengths.max() > SHARP:
                long |= np.add.reduceat(counts, block.bounds[:-1]) > SHARP
            if not long.any():
                yield span, PanelBlock(self.ready(block, arranged=False), self.rule, True)
                continue
            positions = np.arange(span.start, span.stop)
            for chosen, short in ((np.flatnonzero(~long), True), (np.flatnonzero(long), False)):
                yield from (
                    (positions[chosen][i], each) for i, each in self._blocks(block.take(chosen), short, hessian)
                )

    def _parts(self, block: PanelBlock, point: Array) -> tuple[list[Array], Covariance]:
        """Return the linear predictors without the effects, and the effects' covariance."""
        etas = [eta[0] for eta in linear_predictors(self.layout, block.units, point[None])]
        return etas, covariance_at(tuple(point[self.layout.variances]), self.layout.sizes)

    def _posterior(self, block: PanelBlock, etas: list[Array], covariance: Covariance) -> PanelPosterior:
        loadings = covariance.root.T @ block.units["Z"].T
        return (GaussianPanelPosterior if self.closed else PanelPosterior)(block, self.family, etas, loadings)

    def _normalizer(self, block: PanelBlock, etas: list[Array]) -> Derivatives:
        units = block.units
        return self.family.normalizer(units["y"], units.beside_y, etas[1:]).weighted(units.get("weights"))

    def _integrals(
        self, block: PanelBlock, point: Array, scale: Array, shaped: bool = False
    ) -> tuple[Covariance, Integrals, Derivatives]:
        etas, covariance = self._parts(block, point)
        if form := compiled_form(block, self.family, etas):
            loadings = covariance.root.T @ block.units["Z"].T
            integrals = compiled_integrals(block, form, loadings, covariance.first, scale, shaped)
        else:
            all_designs = designs(self.layout, block.units)
            integrals = self._posterior(block, etas, covariance).integrals(all_designs, covariance, scale, shaped)
        return covariance, integrals, self._normalizer(block, etas)

    def bound(self, units: Units, weights: Array) -> Density:
        blocks = [
            Replicas(block, weights[span], self.layout, self.family, self.closed)
            for span, block in self._blocks(units, hessian=False)
        ]

        def density(draws: Array) -> Estimate:
            nothing = Estimate(np.zeros(len(draws)), np.zeros(draws.shape))
            return sum((block(draws) for block in blocks), nothing)

        return density

    def _evaluate_block(self, block: PanelBlock, scale: Array, draws: Array) -> Estimate:
        values, gradients, hessian = np.zeros(len(draws)), np.zeros(draws.shape), np.zeros((draws.shape[1],) * 2)
        all_designs, by_row = designs(self.layout, block.units), block.segments.spread(scale)
        for s, draw in enumerate(draws):
            covariance, integrals, rest = self._integrals(block, draw, scale)
            first = gram(block.units["X"], integrals.means.curvature * by_row)
            part = expansion(block, all_designs, covariance, integrals, rest, draw, scale, first)
            values[s], gradients[s] = part.value, part.gradient
            hessian += part.hessian
        return Estimate(values, gradients, hessian / len(draws))

    def evaluate(self, units: Units, draws: Array, weights: Array | None = None) -> Estimate:
        total = Expansion.zero(draws[0]).at(draws)
        for span, block in self._blocks(units):
            scale = np.ones(len(block.segments)) if weights is None else weights[span]
            total += self._evaluate_block(block, scale, draws)
        return total

    def residual(self, units: Units, center: Array, draws: Array, weights: Array) -> Estimate:
        """Each block, with its integration points, is set up once for the centre and the draws."""
        total = Expansion.zero(center).at(draws)
        for span, block in self._blocks(units):
            taylor = self._evaluate_block(block, weights[span], center[None]).about(center)
            total += self._evaluate_block(block, weights[span], draws) - taylor.at(draws)
        return total

    def scan(self, units: Units, point: Array, root: Array) -> Scan:
        mean = self.layout.mean
        total, summary, leverage, kept = Expansion.zero(point), None, np.empty(len(units)), []
        for span, block in self._blocks(units):
            X, all_designs, scale = block.units["X"], designs(self.layout, block.units), np.ones(len(block.segments))
            covariance, integrals, rest = self._integrals(block, point, scale, self.keeps_effects)
            if self.keeps_effects:
                kept.append(_effects_at(block, covariance, integrals).compact(exact_slopes=self.change is not None))
            curvature, weights = integrals.means.curvature, np.maximum(block.units.columns.get("weights", 1.0), TINY)
            usual = float(np.mean(np.abs(curvature) / weights))
            if self.sweeps(X):
                unweighted = Derivatives.single(0.0, np.zeros(len(curvature)), curvature / weights)
                swept, part = self.swept(block.units, point[mean], root[mean].T, unweighted, usual)
                first, by_row = swept.information, swept.leverage
            else:
                part, first = self.summarize_block(block.units), gram(X, curvature)
                by_row = weights * row_leverage(X, root[mean].T, curvature / weights, usual)
            total += expansion(block, all_designs, covariance, integrals, rest, point, scale, first)
            summary = part if summary is None else summary + part
            # A panel matters through its gradient, or through the curvature that its effects do not absorb.
            gradients = self._projected_gradients(block, covariance, integrals, rest, root)
            leverage[span] = np.sum(gradients**2, axis=0) + integrals.unabsorbed * block.segments.sum(np.abs(by_row))
        return Scan(total, leverage, summary, tuple(kept))

    def _projected_gradients(
        self, block: PanelBlock, covariance: Covariance, integrals: Integrals, rest: Derivatives, root: Array
    ) -> Array:
        """Return root' times each panel's gradient, as (columns of root, panels)."""
        segments, spans = block.segments, self.layout.spans
        variances = np.einsum("rab,abp->rp", covariance.first, integrals.effects) - covariance.traces[:, None]
        projected = root[self.layout.variances].T @ variances
        for X, slope, span in zip(
            designs(self.layout, block.units), (integrals.means + rest).slopes, spans, strict=False
        ):
            projected += project(segments.sum(slope)[:, None] if X is None else segments.weigh(slope, X), root[span].T)
        return projected

    def _values(self, block: PanelBlock, integrals: Integrals, rest: Derivatives) -> Array:
        return integrals.values + block.segments.sum(np.broadcast_to(rest.value, block.units.rows))

    def unit_values(self, units: Units, draws: Array) -> Array:
        """Return each panel's log-likelihood, as (draws, panels)."""
        values = np.empty((len(draws), len(units)))
        for span, block in self._blocks(units, hessian=False):
            replicas = Replicas(block, np.ones(len(block.segments)), self.layout, self.family, self.closed)
            values[:, span] = replicas.values(draws)
        return values

    def unit_terms(self, units: Units, point: Array, root: Array | None = None) -> UnitTerms:
        """Return each panel's terms. A block's trace is exact, and is shared among its panels by their lengths."""
        values, traces = np.empty((2, len(units)))
        probes = np.eye(len(point)) if root is None else root
        scores = np.empty((len(units), probes.shape[1]))
        for span, block in self._blocks(units):
            ones = np.ones(len(block.segments))
            covariance, integrals, rest = self._integrals(block, point, ones)
            values[span] = self._values(block, integrals, rest)
            scores[span] = self._projected_gradients(block, covariance, integrals, rest, probes).T
            if root is not None:
                all_designs, first = (
                    designs(self.layout, block.units),
                    gram(block.units["X"], integrals.means.curvature),
                )
                hessian = expansion(block, all_designs, covariance, integrals, rest, point, ones, first).hessian
                traces[span] = -np.sum(hessian @ root * root) * block.segments.lengths / block.units.rows
        return UnitTerms(values, scores, None if root is None else traces)

    def group_effects(self, units: Units, draws: Array, scales: bool) -> GroupEffects:
        """Return the panels' effects, in their keys' order, averaged as in `effects.over_draws`."""
        parts = []
        for _, block in self._blocks(units):
            ones = np.ones(len(block.segments))
            given = _effects_at(block, *self._integrals(block, draws.mean(axis=0), ones, shaped=True)[:2])
            if len(draws) > 1:
                replicas = Replicas(block, ones, self.layout, self.family, self.closed)
                given = effects.over_draws(replicas, given, draws, scales)
            parts.append(given)
        return GroupEffects.joined(parts)


def _effects_at(block: PanelBlock, covariance: Covariance, integrals: Integrals) -> GroupEffects:
    assert integrals.shape is not None
    shape = integrals.shape.colored(covariance.root[..., None])
    return effects.at_point(block, covariance.root, shape, integrals.means.curvature)
