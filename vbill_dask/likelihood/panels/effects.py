"""Panels' effects as `GroupEffects`, whose slopes are on the parameters of the panels' own likelihood.

Given the parameters, a panel's effects have the mean m and the covariance V, and their prior has the covariance Σ. The
rows then act as a Gaussian *site* with the precision V⁻¹ − Σ⁻¹, which says how m and V change with the parameters.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...core.covariance import covariance_at
from ...core.effects import GroupEffects, without_negative_variances
from ...core.layout import Layout
from ...core.matrices import side_by_side, widened
from ...core.units import Array, Matrix
from ...families.base import Family
from .batched import inverse_root, square
from .block import PanelBlock
from .louis import EffectShape
from .replicas import Replicas


def _coefficient_slopes(block: PanelBlock, root: Array, curvature: Array) -> Matrix:
    """Return A = −(Z'WZ + Σ⁻¹)⁻¹ Z'WX for each panel, where W has the rows' curvatures and Σ = root @ root.T."""
    segments, X, size = block.segments, block.units["raw"], len(root)
    Z, identity = block.units["Z"].T, np.eye(size)[:, :, None]
    weighted = np.maximum(curvature, 0)[None] if block.intercept_only else Z * np.maximum(curvature, 0)
    information = segments.sum(weighted[None] if block.intercept_only else Z[:, None] * weighted)
    if size == 1:
        gains = -(root.item() ** 2) / (1 + root.item() ** 2 * information)
    else:
        whitened = inverse_root(np.einsum("ai,abp,bj->ijp", root, information, root, optimize=True) + identity)
        gains = -square(np.einsum("ia,ajp->ijp", root, whitened))
    if sparse.issparse(X):
        pulls = np.einsum("ijn,jn->in", segments.spread(gains), weighted)
        stacked = sparse.vstack([segments.weigh(pull, X) for pull in pulls], "csr")
        return stacked if size == 1 else stacked[np.arange(size * len(segments)).reshape(size, -1).T.ravel()]
    products = np.array([segments.weigh(each, X).T for each in weighted])
    slopes = gains[0] * products if size == 1 else np.einsum("ijp,jcp->icp", gains, products)
    return slopes.transpose(2, 0, 1).reshape(size * len(segments), X.shape[1])


def at_point(block: PanelBlock, root: Array, shape: EffectShape, curvature: Array) -> GroupEffects:
    """Return the effects, in the panels' order, with slopes on the coefficients alone. `shape` is not whitened."""
    keys, skew = block.units["group"][block.units.bounds[:-1]], None if shape.skew is None else shape.skew.T
    slopes = _coefficient_slopes(block, root, np.broadcast_to(curvature, block.units.rows))
    return GroupEffects(keys, shape.means.T, np.moveaxis(shape.covariances, -1, 0), slopes, skew)


def over_draws(replicas: Replicas, given: GroupEffects, draws: Array, scales: bool) -> GroupEffects:
    """Return the effects averaged over draws of the parameters. `given` has them at the draws' mean.

    The noise is the covariance that the slopes leave unexplained. With `scales`, the parameters after the coefficients
    get slopes too, by least squares.
    """
    (count, size), width, center = given.means.shape, given.slopes.shape[1], draws.mean(axis=0)
    used = slice(width, None if scales else width)
    sums, squares, skew = np.zeros((size, count)), np.zeros((size, size, count)), np.zeros((size, count))
    products = np.zeros((count, size, len(center[used])))
    for some, shape in replicas.shapes(draws):
        gaps = shape.means.reshape(size, len(some), count) - given.means.T[:, None]
        sums += gaps.sum(axis=1)
        squares += shape.covariances.reshape(size, size, len(some), count).sum(axis=2)
        squares += np.einsum("isp,jsp->ijp", gaps, gaps)
        skew += 0 if shape.skew is None else shape.skew.reshape(size, len(some), count).sum(axis=1)
        products += gaps.transpose(2, 0, 1) @ (some - center)[:, used]
    steps, shift = draws - center, sums / len(draws)
    covariances = np.moveaxis(squares / len(draws) - shift * shift[:, None], -1, 0)
    products = products.reshape(count * size, -1) - given.slopes @ (steps[:, :width].T @ steps[:, used])
    further = products @ np.linalg.pinv(steps[:, used].T @ steps[:, used], hermitian=True)
    whole = replace(given, means=given.means + shift.T, slopes=side_by_side([given.slopes, further]))
    noise = without_negative_variances(covariances - whole.explained(steps.T / np.sqrt(len(draws))))
    return replace(whole, noise=noise, skew=None if given.skew is None else skew.T / len(draws))


def _scaled_by_sigma(layout: Layout, family: Family) -> bool:
    """Whether every site's precision is in proportion to 1 / σ², where log σ follows the coefficients."""
    return family.quadratic and layout.variances.start - layout.mean.stop == 1


def moved(effects: GroupEffects, layout: Layout, family: Family, old: Array, new: Array) -> GroupEffects:
    """Return the effects at the `new` parameters, from those at the `old`, with slopes on every parameter.

    With the site held, V becomes (V⁻¹ − Σ⁻¹ + Σ_new⁻¹)⁻¹ = GV, and the mean becomes G (m + A Δβ).
    """
    (count, size), width = effects.means.shape, layout.mean.stop
    before, after = (covariance_at(tuple(point[layout.variances]), layout.sizes) for point in (old, new))
    old_inverse, inverse = np.linalg.inv(before.root), np.linalg.inv(after.root)
    precision, by_sigma = inverse.T @ inverse, _scaled_by_sigma(layout, family)
    ratio = np.exp(2 * (new[width] - old[width])) if by_sigma else 1.0
    gain = np.eye(size) + effects.noise @ (ratio * precision - old_inverse.T @ old_inverse)
    gain = 1 / gain if size == 1 else np.linalg.inv(gain)

    def times(matrices: Array, values: Array) -> Array:
        return matrices * values if size == 1 else matrices @ values

    slopes = effects.slopes[:, :width]
    means = times(gain, (effects.means + (slopes @ (new - old)[:width]).reshape(count, size))[..., None])
    noise = ratio * times(gain, effects.noise)
    if sparse.issparse(slopes):
        slopes = sparse.bsr_array((gain, np.arange(count), np.arange(count + 1)), (count * size,) * 2).tocsr() @ slopes
    else:
        slopes = times(gain, slopes.reshape(count, size, width)).reshape(count * size, width)

    # The prior's score in a variance parameter is u'Bu, and its covariance with u is 2VBm + tr(BV) × skew / q.
    skew = None if effects.skew is None else times(gain, times(gain, effects.skew[..., None]))
    further = np.zeros((count, size, len(new) - width))
    for j, form in enumerate(inverse.T @ after.first @ inverse, layout.variances.start - width):
        change = 2 * times(noise, times(form, means))
        change += 0 if skew is None else skew * np.einsum("lab,ab->l", noise, form)[:, None, None] / size
        further[..., j] = change[..., 0]
    if by_sigma:
        further[..., 0] = -2 * times(noise, times(precision, means))[..., 0]
    slopes = side_by_side([widened(slopes, width), further.reshape(count * size, -1)])
    return replace(
        effects, means=means[..., 0], noise=noise, slopes=slopes, skew=None if skew is None else skew[..., 0]
    )
