"""Generalised linear mixed models with one grouping factor: each panel is a unit."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...expansion import Estimate, Expansion
from ...matrices import project
from ...units import Array, Units
from ..families import Terms
from ..glm import row_leverage, sketch
from ..protocol import Scan
from ..regression import Regression, Summary
from .batched import square
from .covariance import Covariance, covariance_names
from .louis import Block, GaussianPosterior, Posterior, expansion, weighted
from .rules import Rule

_BLOCK_CELLS = 120_000  # points times rows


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
    def draws(self) -> int:
        return 16

    @property
    def cost(self) -> float:
        return 8.0 + 2 * (self.rule.size**2 if self.closed else len(self.rule))

    def default_prior(self, summary: Summary) -> tuple[Array, Array]:
        mean, sd = super().default_prior(summary)
        scales = np.ones(1) if summary.effects is None else summary.effects.scale
        log_variances = 2 * np.log(self.predictor_scale(summary) / scales) - 1
        pairs = len(self.variance_names) - len(self.effects)
        return np.r_[mean, log_variances, np.zeros(pairs)], np.r_[
            sd, np.full(len(self.effects), 2.5), np.full(pairs, 1.5)
        ]

    def _blocks(self, units: Units) -> Iterator[tuple[slice, Block]]:
        rows = _BLOCK_CELLS // (self.rule.size * (self.rule.size + 1) + 4 if self.closed else len(self.rule))
        for span, block in units.blocks(max(rows, 16)):
            if "Z" not in block.columns:  # a random intercept
                block = replace(block, columns=block.columns | {"Z": np.ones((block.rows, 1))})
            yield span, Block(self.ready(block))

    def _posterior(self, block: Block, point: Array) -> tuple[Posterior, Terms]:
        """And the family's normalizer."""
        units, size, first = block.units, len(self.terms), len(point) - len(self.variance_names)
        eta, extra = units["X"] @ point[:size], point[size:first]
        if "offset" in units.columns:
            eta += units["offset"]
        covariance = Covariance.of(point[first:], len(self.effects))
        posterior = (GaussianPosterior if self.closed else Posterior)(
            block, self.family, self.rule, eta, extra, covariance
        )
        return posterior, weighted(self.family.normalizer(units["y"], units.get("trials"), extra), units.get("weights"))

    def values(self, units: Units, draws: Array, weights: Array | None = None) -> Array:
        totals = np.zeros(len(draws))
        for span, block in self._blocks(units):
            for s, draw in enumerate(draws):
                posterior, rest = self._posterior(block, draw)
                values = posterior.values + block.segments.sum(np.zeros(block.units.rows) + rest.value)
                totals[s] += values.sum() if weights is None else values @ weights[span]
        return totals

    def evaluate(self, units: Units, draws: Array, weights: Array | None = None) -> Estimate:
        values, gradients, hessian = (
            np.zeros(len(draws)),
            np.zeros(draws.shape),
            np.zeros((draws.shape[1],) * 2),
        )
        for span, block in self._blocks(units):
            for s, draw in enumerate(draws):
                posterior, rest = self._posterior(block, draw)
                part = expansion(
                    posterior, posterior.averages(), rest, draw, None if weights is None else weights[span]
                )
                values[s] += part.value
                gradients[s] += part.gradient
                hessian += part.hessian
        return Estimate(values, gradients, hessian / len(draws))

    def scan(self, units: Units, point: Array, root: Array) -> Scan:
        size, probes = len(self.terms), sketch(root)
        total, summary, leverage = Expansion.zero(point), None, np.empty(len(units))
        for span, block in self._blocks(units):
            posterior, rest = self._posterior(block, point)
            averages, segments, X = posterior.averages(), block.segments, block.units["X"]
            total += expansion(posterior, averages, rest, point, None)
            part = self.summarize_block(block.units)
            summary = part if summary is None else summary + part

            # A panel matters through its gradient, or through the curvature that its effects do not absorb.
            terms, covariance = averages.terms, posterior.covariance
            others = np.einsum("rab,abp->rp", covariance.first, averages.effects) - covariance.traces[:, None]
            if self.family.extra:
                others = np.vstack([segments.sum(terms.extra_slope + rest.extra_slope), others])
            gradients = segments.sum(project(X, probes[:, :size]) * terms.slope) + probes[:, size:] @ others
            unabsorbed = np.einsum("iip->p", square(posterior.roots)) / len(self.effects)
            curvatures = segments.sum(row_leverage(X, probes[:, :size], terms.curvature))
            leverage[span] = np.einsum("kp,kp->p", gradients, gradients) + unabsorbed * curvatures
        return Scan(total, leverage, summary)

    def group_effects(self, units: Units, draws: Array) -> tuple[Array, Array]:
        """The mean (q, panels) and covariance (q, q, panels) of the effects, over draws of the parameters."""
        size = len(self.effects)
        means, squares = np.zeros((size, len(units))), np.zeros((size, size, len(units)))
        for span, block in self._blocks(units):
            for draw in draws:
                posterior = self._posterior(block, draw)[0]
                (mean, covariance), root = posterior.moments(), posterior.covariance.root
                means[:, span] += root @ mean
                squares[..., span] += np.einsum("ia,abp,jb->ijp", root, covariance + mean * mean[:, None], root)
        means /= len(draws)
        return means, squares / len(draws) - means * means[:, None]
