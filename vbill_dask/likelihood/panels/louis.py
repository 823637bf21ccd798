"""A block of panels at one point: its gradient by Fisher's identity, and its Hessian by Louis'.

The gradient is the posterior mean, over the effects, of the gradient given the effects. The information is
the posterior mean of the information given the effects, less the posterior covariance of that gradient.
"""

from typing import Any, NamedTuple

import numpy as np

from ...core.covariance import Covariance
from ...core.expansion import Expansion
from ...core.matrices import bordered, symmetric
from ...core.units import Array
from ...families.table import Terms
from .block import Block

_ABSENT = np.zeros(0)


class Integrals(NamedTuple):
    """Over each panel's whitened effects u, without the family's normalizer."""

    values: Array  # each panel's log-likelihood
    terms: Terms  # posterior means, by row; `value` is not used
    effects: Array  # E[uu']: (q, q, panels)
    unabsorbed: Array  # the share of the effects' prior variance that each panel's rows leave
    spread: Array  # the posterior covariance of the gradient, in a weighted sum over panels


def compiled_integrals(block: Block, logit: bool, eta: Array, covariance: Covariance, scale: Array | None) -> Integrals:
    """With no `scale` to weigh the panels, only the values are filled."""
    from ..kernels.panels import integrate, workspace

    units, count, size = block.units, len(block.segments), block.rule.size
    weights = units.columns.get("weights", np.ones(units.rows))
    parameters = units["X"].shape[1] + len(covariance.first)
    values, averages, effects = np.empty(count), np.empty((2, units.rows)), np.empty((size, size, count))
    padded, lengths = parameters + -parameters % 4, block.segments.lengths
    unabsorbed, spread = np.empty(count), np.zeros((padded, padded))
    if block.kept is None:
        order = np.argsort(lengths, kind="stable")
        standard = block.rule.standard(units["group"][units.bounds[order]])
        space = workspace(lengths.max(), units["X"].shape[1], padded, size, len(block.rule))
        block.kept = [order, *map(np.ascontiguousarray, standard), *space]
    order, points, log_weights, *space = block.kept
    integrate(
        *(logit, order, units.bounds, units["X"], units["y"] * weights, units.columns.get("trials", 1.0) * weights),
        *(eta, np.dot(covariance.root.T, units["Z"].T), points, log_weights),
        *map(np.ascontiguousarray, (covariance.first, _ABSENT if scale is None else scale)),
        *(values, averages, effects, unabsorbed, spread, *space),
    )
    return Integrals(values, Terms(0.0, *averages), effects, unabsorbed, symmetric(spread, parameters))


def expansion(
    block: Block,
    covariance: Covariance,
    integrals: Integrals,
    rest: Terms,
    point: Array,
    scale: Array,
    own: tuple[Array, Array],
) -> Expansion:
    """`rest` is the normalizer by row, and `own` the coefficients' gradient and information given the effects."""
    terms, by_row, gradient, information = integrals.terms, block.segments.spread(scale), [own[0]], own[1]

    def total(values: Any) -> float:
        return float(values @ by_row if np.size(values) > 1 else np.sum(values) * by_row.sum())

    if len(point) > len(information) + len(covariance.first):
        gradient.append(np.array([total(terms.extra_slope + rest.extra_slope)]))
        corner = total(terms.extra_curvature + rest.extra_curvature)
        information = bordered(information, (terms.cross_curvature * by_row) @ block.units["X"], corner)
    effects, count, size = integrals.effects @ scale, scale.sum(), len(information)
    gradient.append(np.einsum("rab,ab->r", covariance.first, effects) - count * covariance.traces)
    hessian = integrals.spread.copy()
    hessian[:size, :size] -= information
    hessian[size:, size:] -= covariance.information(effects, count)
    return Expansion(point, integrals.values @ scale + total(rest.value), np.concatenate(gradient), hessian)
