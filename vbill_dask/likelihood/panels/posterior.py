"""Each panel's effects given its rows, in NumPy, for any family and any length of panel."""

from dataclasses import dataclass
from functools import reduce
from operator import iadd
from typing import Any

import numpy as np

from ...core.covariance import Covariance
from ...core.matrices import dense
from ...core.units import Array, Matrix, Units
from ...families.table import Family, Terms
from .batched import Segments, inverse_root, log_determinant, square
from .block import Block
from .louis import Integrals
from .modes import find_modes
from .rules import normalize

SHARP = 1e6  # counts in a panel, beyond which rounding error needs care
_MOST_CELLS = 1 << 20  # points times rows, at once


@dataclass(frozen=True)
class Averages:
    """Posterior means over the effects, and deviations whose products sum to the gradient's covariance."""

    terms: Terms  # by row, without the family's normalizer; `value` is not used
    effects: Array  # E[uu']: (q, q, panels)
    row_deviations: Array | None  # of the slope: (points, rows)
    deviations: Array  # of the other parameters' gradients: (parameters, points, panels)
    products: Matrix | None = None  # `panel_products` of the row deviations, if those were too large to keep


class Posterior:
    """Each panel's effects, given its rows and the parameters. Found by quadrature or importance sampling."""

    def __init__(self, block: Block, family: Family, eta: Array, extra: Array, covariance: Covariance) -> None:
        self.block, self.family, self.rule, self.extra, self.covariance = (block, family, block.rule, extra, covariance)
        units = block.units
        kept = {name: units[name] for name in ("y", "trials", "weights", "extra_offset") if name in units.columns}
        self.loadings = covariance.root.T @ units["Z"].T  # (q, rows): the predictor is eta + loadings'u
        self.rows = Units(kept | {"eta": eta, "loadings": self.loadings.T}, units.starts)
        self.values = self.integrate()  # each panel's log-likelihood, without the normalizer

    def terms(self, rows: Units, segments: Segments, effects: Array) -> Terms:
        """At effects of shape (q, ..., panels)."""
        if self.block.intercept_only:
            eta = segments.spread(self.covariance.root[0, 0] * effects[0])
        else:
            pairs = zip(effects, rows["loadings"].T, strict=True)
            eta = reduce(iadd, (segments.spread(each) * loading for each, loading in pairs))
        eta += rows["eta"]
        extra = self.extra + rows.columns.get("extra_offset", 0.0)
        return weighted(self.family.kernel(rows["y"], rows.get("trials"), eta, extra), rows.get("weights"))

    def local(self, rows: Units, segments: Segments, effects: Array) -> tuple[Array, Array, Array]:
        terms, loadings = self.terms(rows, segments, effects), rows["loadings"].T
        curvature = segments.sum(loadings[:, None] * (loadings * terms.curvature))
        return segments.sum(terms.value), segments.sum(loadings * terms.slope), curvature

    def integrate(self) -> Array:
        segments = self.block.segments
        sizes = np.sqrt(np.einsum("in,in->n", self.loadings, self.loadings))
        reach = 3.0 / np.maximum(segments.sum(sizes) / segments.lengths, 1e-100)  # 3 in the linear predictor
        reach *= np.inf if self.family.quadratic else 1
        modes, self.roots = find_modes(self.local, self.rows, segments, reach, self.rule.size)
        self.points, log_terms = self.rule.place(modes, self.roots, *self.block.standard)
        step = max(_MOST_CELLS // self.rows.rows, 1)
        self._slabs = [slice(first, first + step) for first in range(0, len(log_terms), step)]
        near = self.terms(self.rows, segments, modes)
        sharp = segments.sum(near.curvature).max() > SHARP / 10
        for slab in self._slabs:
            self._last = self.terms(self.rows, segments, self.points[:, slab])
            rise = self._rise(near, self.points[:, slab] - modes[:, None]) if sharp else self._last.value
            log_terms[slab] += segments.sum(rise)
        values, self.shares = normalize(log_terms)
        return values + segments.sum(near.value) if sharp else values

    def _rise(self, near: Terms, moves: Array) -> Array:
        """Of each row's value from the mode, by its derivatives where the move is short.

        Louis' identity multiplies any error in the points' shares by the panel's information. With counts in the
        millions, the rounding of the values themselves would swamp it.
        """
        far, change = self._last, np.einsum("ikn,in->kn", self.block.segments.spread(moves), self.loadings)
        hermite = change * ((near.slope + far.slope) / 2 + change * (far.curvature - near.curvature) / 12)
        return np.where(np.abs(change) < 0.02, hermite, far.value - near.value)

    def moments(self) -> tuple[Array, Array]:
        """The mean (q, panels) and covariance (q, q, panels) of the whitened effects."""
        mean = np.einsum("ikp,kp->ip", self.points, self.shares)
        return mean, square((self.points - mean[:, None]) * np.sqrt(self.shares))

    def _each_slab(self) -> Any:
        for slab in self._slabs:
            alone = len(self._slabs) == 1
            yield (slab, self._last if alone else self.terms(self.rows, self.block.segments, self.points[:, slab]))

    def averages(self) -> Averages:
        segments, shares, has_extra = self.block.segments, self.shares, len(self.extra)
        fields = range(1, 6 if has_extra else 3)
        sums: list[Any] = [0.0] * 6
        gradients = np.empty((has_extra + len(self.covariance.first), *shares.shape))
        for slab, terms in self._each_slab():
            by_row = segments.spread(shares[slab])
            for i in fields:
                sums[i] += np.einsum("kn,kn->n", by_row, terms[i])
            if has_extra:
                gradients[0, slab] = segments.sum(terms.extra_slope)
        pairs = (self.points[:, None] * self.points).reshape(-1, *shares.shape)
        gradients[has_extra:] = np.tensordot(self.covariance.first.reshape(-1, len(pairs)), pairs, 1)
        gradients -= np.einsum("ikp,kp->ip", gradients, shares)[:, None]
        gradients *= np.sqrt(shares)
        effects = np.einsum("ikp,kp->ip", pairs, shares).reshape(self.roots.shape)
        if len(self._slabs) == 1:
            deviations = self._last.slope - sums[1]
            deviations *= np.sqrt(by_row, out=by_row)
            return Averages(Terms(*sums), effects, deviations, gradients)
        shape, parts = (self.block.units["X"].shape[1], len(segments), -1), []
        for slab, terms in self._each_slab():
            deviations = (terms.slope - sums[1]) * segments.spread(np.sqrt(shares[slab]))
            parts.append(dense(self.block.panel_products(deviations)).reshape(*shape[:2], len(deviations)))
        products = np.concatenate(parts, axis=2).reshape(shape[0], shares.size)
        return Averages(Terms(*sums), effects, None, gradients, products)

    def integrals(self, scale: Array) -> Integrals:
        averages = self.averages()
        left, right = averages.products, averages.deviations
        if averages.row_deviations is not None:
            left = self.block.panel_products(averages.row_deviations)
        assert left is not None
        roots = np.repeat(np.sqrt(scale), right.shape[1])
        left, right = left * roots, right.transpose(0, 2, 1).reshape(len(right), -1) * roots
        across = left @ right.T
        spread = np.block([[dense(left @ left.T), across], [across.T, right @ right.T]])
        unabsorbed = np.einsum("ijp,ijp->p", self.roots, self.roots) / len(self.roots)
        return Integrals(self.values, averages.terms, averages.effects, unabsorbed, spread)


class GaussianPosterior(Posterior):
    """The closed form: the effects are exactly Gaussian, and each gradient is quadratic in them."""

    def integrate(self) -> Array:
        segments, size = self.block.segments, self.rule.size
        _, gradient, curvature = self.local(self.rows, segments, np.zeros((size, len(segments))))
        self.roots = inverse_root(curvature + np.eye(size)[:, :, None])
        self.modes = np.einsum("ijp,jp->ip", square(self.roots), gradient)
        self._last = self.terms(self.rows, segments, self.modes)
        return segments.sum(self._last.value) - 0.5 * (self.modes**2).sum(axis=0) + log_determinant(self.roots)

    def moments(self) -> tuple[Array, Array]:
        return self.modes, square(self.roots)

    def averages(self) -> Averages:
        # With u = mode + R e, a gradient a + b'e + e'Qe has the covariance b'b + 2 tr(QQ).
        segments, terms, roots, first = self.block.segments, self._last, self.roots, self.covariance.first
        size, count = self.modes.shape
        loadings = np.einsum("in,ijn->jn", self.loadings, segments.spread(roots))
        pulls = -terms.curvature * loadings
        squares = terms.extra_slope - np.einsum("jn,jn->n", pulls, loadings)
        linear = [
            -2 * segments.sum(terms.slope * loadings)[None],
            2 * np.einsum("ap,rab,bjp->rjp", self.modes, first, roots),
        ]
        quadratic = [
            -segments.sum(pulls[:, None] * loadings)[None],
            np.einsum("aip,rab,bjp->rijp", roots, first, roots),
        ]
        deviations = np.concatenate(
            [np.concatenate(linear), np.sqrt(2) * np.concatenate(quadratic).reshape(-1, size**2, count)], axis=1
        )
        effects = square(roots) + self.modes[:, None] * self.modes
        row_deviations = np.concatenate([pulls, np.zeros((size**2, len(squares)))])
        return Averages(
            terms._replace(extra_slope=squares, extra_curvature=2 * squares), effects, row_deviations, deviations
        )


def weighted(terms: Terms, weights: Array | None) -> Terms:
    return terms if weights is None else Terms(*(each * weights if np.ndim(each) or each else each for each in terms))
