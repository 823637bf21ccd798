"""A block of panels at one point: its gradient by Fisher's identity, and its Hessian by Louis'.

The gradient is the posterior mean, over the effects, of the gradient given the effects. The information is
the posterior mean of the information given the effects, less the posterior covariance of that gradient.
"""

from typing import NamedTuple

import numpy as np

from ...core.covariance import Covariance
from ...core.expansion import Expansion
from ...core.matrices import dense, symmetric
from ...core.units import Array
from ...families.base import Derivatives
from ..predictors import Designs, information, transposed
from .block import Block
from .canonical import Canonical


class Integrals(NamedTuple):
    """Over each panel's whitened effects u, without the family's normalizer."""

    values: Array  # each panel's log-likelihood
    means: Derivatives  # over the effects, by row; `value` is not used
    effects: Array  # E[uu']: (q, q, panels)
    unabsorbed: Array  # the share of the effects' prior variance that each panel's rows leave
    spread: Array  # the posterior covariance of the gradient, in a weighted sum over panels


def compiled_integrals(block: Block, form: Canonical, loadings: Array, forms: Array, scale: Array) -> Integrals:
    """Integrate by the compiled kernel. `loadings` is as in `Posterior`, and `forms` is `Covariance.first`."""
    from ..kernels.panels import integrate, workspace

    units, count, size, width = block.units, len(block.segments), block.rule.size, block.units["X"].shape[1]
    parameters = width + bool(form.extra) + len(forms)
    values, averages, effects = np.empty(count), np.empty((3, units.rows)), np.empty((size, size, count))
    padded, lengths = max(parameters + -parameters % 4, 4), block.segments.lengths
    unabsorbed, spread = np.empty(count), np.zeros((padded, padded))
    if block.kept is None:
        order = np.argsort(lengths, kind="stable")
        standard = block.rule.standard(units["group"][units.bounds[order]])
        space = workspace(lengths.max(), width, padded, size, len(block.rule))
        block.kept = [order, *map(np.ascontiguousarray, standard), *space]
    order, points, log_weights, *space = block.kept
    integrate(
        *(form.kind, order, units.bounds, dense(units["X"]), form.y, form.trials, form.eta),
        *(np.reshape(form.extra, (-1, units.rows)), form.sign * loadings, points, log_weights),
        *map(np.ascontiguousarray, (forms, scale)),
        *(values, averages, effects, unabsorbed, spread, *space),
    )
    spread[width:, :width] *= form.sign
    if form.constant is not None:
        values += block.segments.sum(form.constant)
    return Integrals(values, form.means(*averages), effects, unabsorbed, symmetric(spread, parameters))


def expansion(
    block: Block,
    designs: Designs,
    covariance: Covariance,
    integrals: Integrals,
    rest: Derivatives,
    point: Array,
    scale: Array,
    first: Array,
) -> Expansion:
    """Return the panels' Taylor polynomial, each panel weighted by its `scale`.

    `rest` is the family's normalizer by row, and `first` the information on the first predictor's coefficients,
    given the effects.
    """
    rows, effects, count = block.units.rows, integrals.effects @ scale, scale.sum()
    by_row = block.segments.spread(scale)
    means = (integrals.means + rest).weighted(by_row)
    gradient = [transposed(X, slope, (rows,)) for X, slope in zip(designs, means.slopes, strict=True)]
    gradient.append(np.einsum("rab,ab->r", covariance.first, effects) - count * covariance.traces)
    given = information(designs, means.curvatures, first, rows)
    hessian, size = integrals.spread.copy(), len(given)
    hessian[:size, :size] -= given
    hessian[size:, size:] -= covariance.information(effects, count)
    return Expansion(point, integrals.values @ scale + np.sum(means.value), np.concatenate(gradient), hessian)
