"""Each panel's effects given its rows, in NumPy, for any family and any length of panel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import iadd

import numpy as np

from ...core.covariance import Covariance
from ...core.matrices import dense
from ...core.units import TINY, Array, Matrix, Units
from ...families.base import Derivatives, Family
from ...families.links import Identity
from ..predictors import Designs
from .batched import Segments, inverse_root, log_determinant, square
from .block import PanelBlock
from .canonical import Canonical, canonical
from .louis import EffectShape, Integrals
from .modes import FIRST_STEP, find_modes
from .rules import normalize

SHARP = 1e6  # counts in a panel, beyond which rounding error needs care
_SHORT_MOVE = 0.02  # of a linear predictor; the two-point Hermite rule is then exact to rounding error
_MAX_CELLS = 1 << 20  # points times rows, at once


def compiled_form(block: PanelBlock, family: Family, etas: Sequence[Array]) -> Canonical | None:
    """Return the rows for the compiled kernel, or None if NumPy must serve. A huge shape makes any panel sharp."""
    if not block.compiled:
        return None
    form = canonical(family, block.units, etas)
    return None if form.extra and not block.segments.sum(form.y).max() <= SHARP else form


@dataclass(frozen=True)
class Averages:
    """Posterior means over the effects, and deviations whose products sum to the gradient's covariance."""

    means: Derivatives  # by row, without the family's normalizer; `value` is not used
    effects: Array  # E[uu']: (q, q, panels)
    row_deviations: Array | None  # of the slope: (points, rows)
    deviations: Array  # of the other parameters' gradients: (parameters, points, panels)
    products: Matrix | None = None  # `panel_products` of the row deviations, if those were too large to keep


class PanelPosterior:
    """Each panel's effects, given its rows and the parameters. Found by quadrature or importance sampling."""

    def __init__(self, block: PanelBlock, family: Family, etas: Sequence[Array], loadings: Array) -> None:
        """The first predictor is etas[0] + loadings'u, for standard normal effects u. `loadings` is (q, rows)."""
        self.block, self.family, self.rule, self.loadings, units = block, family, block.rule, loadings, block.units
        self.others = etas[1:]
        kept: dict[str, Array] = {
            name: units[name] for name in ("y", "trials", "censoring", "weights") if name in units.columns
        }
        kept |= {f"eta{k}": eta for k, eta in enumerate(etas) if len(eta) == units.rows}
        self.rows = Units(kept | {"loadings": loadings.T}, units.starts)
        self.values = self.integrate()  # each panel's log-likelihood, without the normalizer

    def derivatives(self, rows: Units, segments: Segments, effects: Array) -> Derivatives:
        """Return the family's kernel, weighted, at effects of shape (q, ..., panels)."""
        if self.block.intercept_only:
            eta = segments.spread(rows["loadings"][segments.starts[:-1], 0] * effects[0])
        else:
            pairs = zip(effects, rows["loadings"].T, strict=True)
            eta = reduce(iadd, (segments.spread(each) * loading for each, loading in pairs))
        eta += rows["eta0"]
        others = [rows.columns.get(f"eta{k}", same) for k, same in enumerate(self.others, 1)]
        return self.family.kernel(rows["y"], rows.beside_y, eta, others).weighted(rows.get("weights"))

    def local(self, rows: Units, segments: Segments, effects: Array) -> tuple[Array, Array, Array]:
        terms, loadings = self.derivatives(rows, segments, effects), rows["loadings"].T
        by_row = terms.curvature if self.family.concave else np.maximum(terms.curvature, 0)  # so that steps go uphill
        curvature = segments.sum(loadings[:, None] * (loadings * by_row))
        return segments.sum(terms.value), segments.sum(loadings * terms.slope), curvature

    def integrate(self) -> Array:
        segments = self.block.segments
        sizes = np.sqrt(np.einsum("in,in->n", self.loadings, self.loadings))
        reach = FIRST_STEP / np.maximum(segments.sum(sizes) / segments.lengths, np.cbrt(TINY))
        reach *= np.inf if self.family.link is Identity else 1  # which has no exponential to tame
        modes, self.roots = find_modes(self.local, self.rows, segments, reach, self.rule.size)
        self.modes = modes
        self.points, log_terms = self.rule.place(modes, self.roots, *self.block.standard)
        step = max(_MAX_CELLS // self.rows.rows, 1)
        self._slabs = [slice(first, first + step) for first in range(0, len(log_terms), step)]
        near = self.derivatives(self.rows, segments, modes)
        sharp = segments.sum(near.curvature).max() > SHARP / 10
        for slab in self._slabs:
            self._last = self.derivatives(self.rows, segments, self.points[:, slab])
            rise = self._rise(near, self.points[:, slab] - modes[:, None]) if sharp else self._last.value
            log_terms[slab] += segments.sum(rise)
        values, self.shares = normalize(log_terms)
        return values + segments.sum(near.value) if sharp else values

    def _rise(self, near: Derivatives, moves: Array) -> Array:
        """Return the change in each row's log density from the mode, by its derivatives where the move is short.

        Louis' identity multiplies any error in the points' shares by the panel's information. With counts in the
        millions, the rounding of the values themselves would swamp it.
        """
        far, change = self._last, np.einsum("ikn,in->kn", self.block.segments.spread(moves), self.loadings)
        hermite = change * ((near.slope + far.slope) / 2 + change * (far.curvature - near.curvature) / 12)
        return np.where(np.abs(change) < _SHORT_MOVE, hermite, far.value - near.value)

    def shape(self) -> EffectShape:
        """Return the shape of the whitened effects' posterior."""
        return EffectShape.of(self.modes, self.roots, self.block.standard[0], self.shares)

    def _each_slab(self) -> Iterator[tuple[slice, Derivatives]]:
        for slab in self._slabs:
            alone = len(self._slabs) == 1
            yield (
                slab,
                self._last if alone else self.derivatives(self.rows, self.block.segments, self.points[:, slab]),
            )

    def slopes(self) -> list[Array]:
        """Return each predictor's slope by row, averaged over the effects."""
        total = Derivatives(0.0)
        for slab, density in self._each_slab():
            by_row = self.block.segments.spread(self.shares[slab])
            total += Derivatives(0.0, density.slopes).map(partial(np.einsum, "kn,kn->n", by_row))
        return list(total.slopes)

    def _by_coefficient(self, X: Matrix | None, values: Array) -> Array:
        """Return X'v within each panel, as (columns, ..., panels). None stands for an intercept."""
        columns = [values] if X is None else [values * column for column in dense(X).T]
        shape = len(columns), *values.shape[:-1], len(self.block.segments)  # there are none if sigma is known
        return np.reshape([self.block.segments.sum(each) for each in columns], shape)

    def averages(self, designs: Designs, covariance: Covariance) -> Averages:
        segments, shares = self.block.segments, self.shares
        means, scores = Derivatives(0.0), []
        for slab, density in self._each_slab():
            by_row = segments.spread(shares[slab])
            means += replace(density, value=0.0).map(partial(np.einsum, "kn,kn->n", by_row))
            own = [self._by_coefficient(X, slope) for X, slope in zip(designs[1:], density.slopes[1:], strict=True)]
            scores.append(np.concatenate([np.zeros((0, *shares[slab].shape)), *own]))
        pairs = (self.points[:, None] * self.points).reshape(-1, *shares.shape)
        variances = np.tensordot(covariance.first.reshape(-1, len(pairs)), pairs, 1)
        gradients = np.concatenate([np.concatenate(scores, axis=1), variances])
        gradients -= np.einsum("ikp,kp->ip", gradients, shares)[:, None]
        gradients *= np.sqrt(shares)
        effects = np.einsum("ikp,kp->ip", pairs, shares).reshape(self.roots.shape)
        if len(self._slabs) == 1:
            deviations = self._last.slope - means.slope
            deviations *= np.sqrt(by_row, out=by_row)
            return Averages(means, effects, deviations, gradients)
        shape, parts = (self.block.units["X"].shape[1], len(segments), -1), []
        for slab, terms in self._each_slab():
            deviations = (terms.slope - means.slope) * segments.spread(np.sqrt(shares[slab]))
            parts.append(dense(self.block.panel_products(deviations)).reshape(*shape[:2], len(deviations)))
        products = np.concatenate(parts, axis=2).reshape(shape[0], shares.size)
        return Averages(means, effects, None, gradients, products)

    def integrals(self, designs: Designs, covariance: Covariance, scale: Array, shaped: bool = False) -> Integrals:
        averages = self.averages(designs, covariance)
        left, right = averages.products, averages.deviations
        if averages.row_deviations is not None:
            left = self.block.panel_products(averages.row_deviations)
        assert left is not None
        roots = np.repeat(np.sqrt(scale), right.shape[1])
        left, right = left * roots, right.transpose(0, 2, 1).reshape(len(right), -1) * roots
        across = left @ right.T
        spread = np.block([[dense(left @ left.T), across], [across.T, right @ right.T]])
        unabsorbed = np.einsum("ijp,ijp->p", self.roots, self.roots) / len(self.roots)
        shape = self.shape() if shaped else None
        return Integrals(self.values, averages.means, averages.effects, unabsorbed, spread, shape)


class GaussianPanelPosterior(PanelPosterior):
    """The closed form: the effects are exactly Gaussian, and each gradient is quadratic in them."""

    def integrate(self) -> Array:
        segments, size = self.block.segments, self.rule.size
        _, gradient, curvature = self.local(self.rows, segments, np.zeros((size, len(segments))))
        self.roots = inverse_root(curvature + np.eye(size)[:, :, None])
        self.modes = np.einsum("ijp,jp->ip", square(self.roots), gradient)
        self._last = self.derivatives(self.rows, segments, self.modes)
        return segments.sum(self._last.value) - 0.5 * (self.modes**2).sum(axis=0) + log_determinant(self.roots)

    def shape(self) -> EffectShape:
        return EffectShape(self.modes, square(self.roots), None)

    @cached_property
    def _spreads(self) -> Array:
        """The loadings (q, rows) on standard normal deviations from the modes."""
        return np.einsum("in,ijn->jn", self.loadings, self.block.segments.spread(self.roots))

    def slopes(self) -> list[Array]:
        density = self._last
        return [
            density.slope,
            density.slopes[1] + density.curvature * np.einsum("jn,jn->n", self._spreads, self._spreads),
        ]

    def averages(self, designs: Designs, covariance: Covariance) -> Averages:
        """With u = mode + Re for a standard normal e, a gradient a + b'e + e'Qe has the covariance b'b + 2 tr(QQ)."""
        density, roots, first = self._last, self.roots, covariance.first
        size, count = self.modes.shape
        loadings, squares = self._spreads, self.slopes()[1]
        pulls = -density.curvature * loadings
        linear = [
            -2 * self._by_coefficient(designs[1], density.slope * loadings),
            2 * np.einsum("ap,rab,bjp->rjp", self.modes, first, roots),
        ]
        quadratic = [
            -self._by_coefficient(designs[1], pulls[:, None] * loadings),
            np.einsum("aip,rab,bjp->rijp", roots, first, roots),
        ]
        deviations = np.concatenate(
            [np.concatenate(linear), np.sqrt(2) * np.concatenate(quadratic).reshape(-1, size**2, count)], axis=1
        )
        effects = square(roots) + self.modes[:, None] * self.modes
        row_deviations = np.concatenate([pulls, np.zeros((size**2, len(squares)))])
        means = Derivatives(0.0, (density.slope, squares), (*density.curvatures[:2], 2 * squares))
        return Averages(means, effects, row_deviations, deviations)
