"""Generalised linear mixed models with one grouping factor: each panel is a unit."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from ...core.covariance import Covariance, covariance_at, covariance_names, effect_parameters, longest_steps
from ...core.expansion import Estimate, Expansion
from ...core.matrices import gram, project
from ...core.units import Array, Units
from ...families.table import Terms
from ..base import Scan
from ..kernels import load
from ..regression import Regression, Summary
from ..rows import row_leverage
from ..sweep import MOST_COLUMNS
from .block import Block
from .louis import Integrals, compiled_integrals, expansion
from .posterior import SHARP, GaussianPosterior, Posterior, weighted
from .rules import Rule

_BLOCK_CELLS = 120_000  # points times rows
_COMPILED_ROWS = 32_768
_FAR = 20.0  # sds
_LONGEST_CELLS = 15_000  # of a panel in the compiled kernel, which holds 16 of them at once


@dataclass(frozen=True)
class Panel(Regression):
    effects: list[str] = field(kw_only=True)  # the columns of Z
    group: str = field(kw_only=True)
    rule: Rule = field(kw_only=True)
    closed: bool = field(kw_only=True)  # whether the closed form replaces the rule

    @cached_property
    def names(self) -> list[str]:  # type: ignore[override]
        return self.terms + ([self.family.extra] if self.family.extra else []) + self.variance_names

    @property
    def variance_names(self) -> list[str]:
        return covariance_names(self.effects, self.group)

    @property
    def integration(self) -> Rule | None:
        return None if self.closed else self.rule

    def integrated_by(self, rule: Rule) -> Self:
        return replace(self, rule=rule)

    @property
    def longest_step(self) -> Array:
        return np.append(super().longest_step[: -len(self.variance_names)], longest_steps(len(self.effects)))

    @property
    def draws(self) -> int:
        return 16

    @property
    def cost(self) -> float:
        if self._compiled:
            return 4.0 + len(self.rule) / 4
        return 8.0 + 2 * (self.rule.size**2 if self.closed else len(self.rule))

    @property
    def _compiled(self) -> bool:
        return self.family.compiled is not None and len(self.terms) <= MOST_COLUMNS

    def default_prior(self, summary: Summary) -> tuple[Array, Array]:
        mean, sd = super().default_prior(summary)
        scales, distances = np.ones(1) if summary.effects is None else summary.effects.scale, self._distances(summary)
        # It centres on effects that are independent at the columns' means, and is wider if those are far from 0.
        root = np.eye(len(scales))
        root[0, 1:] = -distances[1:]
        center = effect_parameters(root)
        center[: len(scales)] += 2 * np.log(self.predictor_scale(summary) / scales) - 1
        widths = np.where(np.arange(len(center)) < len(scales), 2.5, 1.5)
        return np.r_[mean, center], np.r_[sd, np.hypot(widths, np.log1p(distances @ distances) / 2)]

    def _distances(self, summary: Summary) -> Array:
        """From 0 to the mean of each column of Z, in its sds. All are 0 unless the first is an intercept."""
        moments = summary.effects
        if moments is None or not moments.constant[0]:
            return np.zeros(len(self.effects))
        return np.where(moments.binary | moments.constant, 0.0, moments.mean / moments.scale)

    def uncentred(self, summary: Summary) -> list[str]:
        return [self.effects[j] for j in np.flatnonzero(np.abs(self._distances(summary)) > _FAR)]

    def _blocks(self, units: Units, compiled: bool = True) -> Iterator[tuple[Any, Block]]:
        """Each with the positions of its panels."""
        compiled = compiled and self._compiled and not sparse.issparse(units["X"]) and load("panels") is not None
        if "Z" not in units.columns:  # a random intercept
            units = replace(units, columns=units.columns | {"Z": np.broadcast_to(1.0, (units.rows, 1))})
        cells = self.rule.size * (self.rule.size + 1) + 4 if self.closed else len(self.rule)
        if not compiled:
            for span, block in units.blocks(max(_BLOCK_CELLS // cells, 16)):
                yield span, Block(self.ready(block), self.rule, False)
            return
        rows = min(_COMPILED_ROWS, 8 * _BLOCK_CELLS // cells) if self.rule.sampler else _COMPILED_ROWS
        for span, block in units.blocks(rows):
            long = block.lengths > _LONGEST_CELLS // (len(self.terms) + 10)
            counts = np.maximum(block["trials" if "trials" in block.columns else "y"], 1.0) * block.columns.get(
                "weights", 1.0
            )
            if counts.max() * block.lengths.max() > SHARP:
                long |= np.add.reduceat(counts, block.bounds[:-1]) > SHARP
            if not long.any():
                yield span, Block(self.ready(block, arranged=False), self.rule, True)
                continue
            positions = np.arange(span.start, span.stop)
            for chosen, short in ((np.flatnonzero(~long), True), (np.flatnonzero(long), False)):
                yield from ((positions[chosen][i], each) for i, each in self._blocks(block.take(chosen), short))

    def _parts(self, block: Block, point: Array) -> tuple[Array, Array, Covariance]:
        """The linear predictor without the effects, the family's extra parameter, and the effects' covariance."""
        units, size, first = block.units, len(self.terms), len(point) - len(self.variance_names)
        eta = units["X"] @ point[:size]
        if "offset" in units.columns:
            eta += units["offset"]
        return eta, point[size:first], covariance_at(tuple(point[first:]), len(self.effects))

    def _posterior(self, block: Block, eta: Array, extra: Array, covariance: Covariance) -> Posterior:
        return (GaussianPosterior if self.closed else Posterior)(block, self.family, eta, extra, covariance)

    def _normalizer(self, block: Block, extra: Array) -> Terms:
        units = block.units
        extra = extra + units.columns.get("extra_offset", 0.0)
        return weighted(self.family.normalizer(units["y"], units.get("trials"), extra), units.get("weights"))

    def _integrals(self, block: Block, point: Array, scale: Array) -> tuple[Covariance, Integrals, Terms]:
        eta, extra, covariance = self._parts(block, point)
        if block.compiled:
            found = compiled_integrals(block, self.family.compiled == "logit", eta, covariance, scale)
        else:
            found = self._posterior(block, eta, extra, covariance).integrals(scale)
        return covariance, found, self._normalizer(block, extra)

    def values(self, units: Units, draws: Array, weights: Array | None = None) -> Array:
        totals = np.zeros(len(draws))
        for span, block in self._blocks(units):
            scale = np.ones(len(block.segments)) if weights is None else weights[span]
            by_row = block.segments.spread(scale)
            for s, draw in enumerate(draws):
                eta, extra, covariance = self._parts(block, draw)
                if block.compiled:
                    values = compiled_integrals(block, self.family.compiled == "logit", eta, covariance, None).values
                else:
                    values = self._posterior(block, eta, extra, covariance).values
                if not s or len(extra):
                    rest = np.sum(by_row * self._normalizer(block, extra).value)
                totals[s] += values @ scale + rest
        return totals

    def _evaluate_block(self, block: Block, scale: Array, draws: Array) -> Estimate:
        values, gradients, hessian = np.zeros(len(draws)), np.zeros(draws.shape), np.zeros((draws.shape[1],) * 2)
        X, by_row = block.units["X"], block.segments.spread(scale)
        for s, draw in enumerate(draws):
            covariance, found, rest = self._integrals(block, draw, scale)
            own = (found.terms.slope * by_row) @ X, gram(X, found.terms.curvature * by_row)
            part = expansion(block, covariance, found, rest, draw, scale, own)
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
        size, probes = len(self.terms), root.T
        total, summary, leverage = Expansion.zero(point), None, np.empty(len(units))
        for span, block in self._blocks(units):
            segments, X, scale = block.segments, block.units["X"], np.ones(len(block.segments))
            covariance, found, rest = self._integrals(block, point, scale)
            terms, slopes = found.terms, segments.weigh(found.terms.slope, X)
            if self.sweeps(X):
                weights = np.maximum(block.units.columns.get("weights", 1.0), 1e-300)
                unweighted = Terms(0.0, np.zeros(len(X)), terms.curvature / weights)
                swept, part = self.swept(block.units, point[:size], probes[:, :size], unweighted)
                information, curvatures = swept.information, swept.leverage
            else:
                part, information = self.summarize_block(block.units), gram(X, terms.curvature)
                curvatures = row_leverage(X, probes[:, :size], terms.curvature)
            total += expansion(block, covariance, found, rest, point, scale, (terms.slope @ X, information))
            summary = part if summary is None else summary + part

            # A panel matters through its gradient, or through the curvature that its effects do not absorb.
            others = np.einsum("rab,abp->rp", covariance.first, found.effects) - covariance.traces[:, None]
            if self.family.extra:
                others = np.vstack([segments.sum(terms.extra_slope + rest.extra_slope), others])
            gradients = project(slopes, probes[:, :size]) + probes[:, size:] @ others
            leverage[span] = np.einsum("kp,kp->p", gradients, gradients) + found.unabsorbed * segments.sum(curvatures)
        return Scan(total, leverage, summary)

    def group_effects(self, units: Units, draws: Array) -> tuple[Array, Array]:
        """The mean (q, panels) and covariance (q, q, panels) of the effects, over draws of the parameters."""
        size = len(self.effects)
        means, squares = np.zeros((size, len(units))), np.zeros((size, size, len(units)))
        for span, block in self._blocks(units, compiled=False):
            for draw in draws:
                posterior = self._posterior(block, *self._parts(block, draw))
                (mean, covariance), root = posterior.moments(), posterior.covariance.root
                means[:, span] += root @ mean
                squares[..., span] += np.einsum("ia,abp,jb->ijp", root, covariance + mean * mean[:, None], root)
        means /= len(draws)
        return means, squares / len(draws) - means * means[:, None]
