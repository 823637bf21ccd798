"""A block of panels at one point: its gradient by Fisher's identity, and its Hessian by Louis'.

The gradient is the posterior mean, over the effects, of the gradient given the effects. The information is
the posterior mean of the information given the effects, less the posterior covariance of that gradient.
"""

from typing import NamedTuple

import numpy as np

from ...core.covariance import Covariance
from ...core.expansion import Expansion
from ...core.matrices import dense, symmetric
from ...core.units import TINY, Array
from ...families.base import Derivatives
from ..predictors import Designs, information, transposed
from .block import PanelBlock
from .canonical import Canonical


class EffectShape(NamedTuple):
    """The posterior of each panel's effects, given the parameters."""

    means: Array  # (q, panels)
    covariances: Array  # (q, q, panels)
    skew: Array | None  # as in `GroupEffects`: (q, panels)

    @staticmethod
    def of(modes: Array, roots: Array, points: Array, shares: Array) -> "EffectShape":
        """Return the shape of mode + root @ s, where s takes the `Rule.standard` points with these shares."""
        size, squares = len(modes), np.einsum("ikp,ikp->kp", points, points)
        powers = np.concatenate([points, (points[:, None] * points).reshape(-1, *squares.shape), points * squares])
        sums = powers[..., 0] @ shares if powers.shape[2] == 1 else np.einsum("ikp,kp->ip", powers, shares)
        mean, second, third = sums[:size], sums[size:-size].reshape(size, size, -1), sums[-size:]
        covariances = second - mean * mean[:, None]
        spread = np.einsum("iip->p", covariances)
        third = third - mean * (spread - np.einsum("ip,ip->p", mean, mean)) - 2 * np.einsum("ijp,jp->ip", second, mean)
        centered = EffectShape(mean, covariances, third * size / np.maximum(spread, TINY)).colored(roots)
        return centered._replace(means=modes + centered.means)

    def colored(self, roots: Array) -> "EffectShape":
        """Return the shape of root @ effects. `roots` is (q, q, panels), or (q, q, 1)."""
        if len(roots) == 1:
            root = roots[0]
            return EffectShape(
                root * self.means, root**2 * self.covariances, None if self.skew is None else root * self.skew
            )
        roots = np.broadcast_to(roots, self.covariances.shape)
        covariances = np.einsum("ibp,jbp->ijp", np.einsum("iap,abp->ibp", roots, self.covariances), roots)
        skew = None if self.skew is None else np.einsum("ijp,jp->ip", roots, self.skew)
        return EffectShape(np.einsum("ijp,jp->ip", roots, self.means), covariances, skew)


class Integrals(NamedTuple):
    """Each panel's integrals over its whitened effects u, without the family's normalizer."""

    values: Array  # each panel's log-likelihood
    means: Derivatives  # over the effects, by row; `value` is not used
    effects: Array  # E[uu']: (q, q, panels)
    unabsorbed: Array  # the share of the effects' prior variance that each panel's rows leave
    spread: Array  # the posterior covariance of the gradient, in a weighted sum over panels
    shape: EffectShape | None = None  # if it was asked for


def compiled_integrals(
    block: PanelBlock, form: Canonical, loadings: Array, forms: Array, scale: Array, shaped: bool = False
) -> Integrals:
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
    nodes = np.empty((shaped * (len(block.rule) + size * (1 + size)), count))
    integrate(
        *(form.kind, order, units.bounds, dense(units["X"]), form.y, form.trials, form.eta),
        *(np.reshape(form.extra, (-1, units.rows)), form.sign * loadings, points, log_weights),
        *map(np.ascontiguousarray, (forms, scale)),
        *(values, averages, effects, unabsorbed, spread, nodes, *space),
    )
    spread[width:, :width] *= form.sign
    if form.constant is not None:
        values += block.segments.sum(form.constant)
    shares, modes, roots = np.split(nodes, [len(block.rule), len(block.rule) + size])
    shape = EffectShape.of(modes, roots.reshape(size, size, count), block.standard[0], shares) if shaped else None
    return Integrals(values, form.means(*averages), effects, unabsorbed, symmetric(spread, parameters), shape)


def expansion(
    block: PanelBlock,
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
