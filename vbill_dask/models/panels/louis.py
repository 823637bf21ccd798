"""A block of panels at one point: its gradient by Fisher's identity, and its Hessian by Louis'.

The gradient is the posterior mean, over the effects, of the gradient given the effects. The information is
the posterior mean of the information given the effects, less the posterior covariance of that gradient.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd
from typing import Any

import numpy as np
from scipy import sparse

from ...expansion import Expansion
from ...matrices import bordered, dense, gram
from ...units import Array, Matrix, Units
from ..families import Family, Terms
from .batched import Segments, inverse_root, log_determinant, square
from .covariance import Covariance
from .modes import find_modes
from .rules import Rule, normalize

_MOST_CELLS = 1 << 20  # points times rows, at once


class Block:
    """Some panels, and what is the same about them at every point."""

    def __init__(self, units: Units) -> None:
        self.units, self.segments = units, Segments(units.bounds)
        self.keys = units["group"][units.bounds[:-1]]
        Z = units["Z"]
        self.intercept_only = Z.shape[1] == 1 and bool((Z == 1).all())

    @cached_property
    def _by_panel(self) -> tuple[Matrix, Array | None]:
        """The matrix that sums X times a vector within panels. If sparse, each row's column * panels + panel."""
        X, panel, count = self.units["X"], self.segments.panel, len(self.segments)
        if sparse.issparse(X):
            cells, rows = np.unique(
                X.indices.astype(np.int64) * count + np.repeat(panel, np.diff(X.indptr)), return_inverse=True
            )
            return sparse.csc_array((X.data, rows, X.indptr), (len(cells), X.shape[0])), cells
        width = X.shape[1]
        rows = (panel.astype(np.int32)[:, None] + count * np.arange(width, dtype=np.int32)).ravel()
        starts = width * np.arange(len(X) + 1, dtype=np.int32)
        return sparse.csc_array((X.ravel(), rows, starts), (width * count, len(X))), None

    def panel_products(self, values: Array) -> Matrix:
        """X' values[k] within each panel, as a (columns, panels * points) matrix."""
        (matrix, cells), count, points = self._by_panel, len(self.segments), len(values)
        products, width = matrix @ np.ascontiguousarray(values.T), self.units["X"].shape[1]
        if cells is None:
            return products.reshape(width, count * points)
        columns = ((cells % count * points)[:, None] + np.arange(points)).ravel()
        starts = points * np.searchsorted(cells, count * np.arange(width + 1))
        return sparse.csr_array((products.ravel(), columns, starts), (width, count * points))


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

    def __init__(
        self, block: Block, family: Family, rule: Rule, eta: Array, extra: Array, covariance: Covariance
    ) -> None:
        self.block, self.family, self.rule, self.extra, self.covariance = (
            block,
            family,
            rule,
            extra,
            covariance,
        )
        units = block.units
        kept = {name: units[name] for name in ("y", "trials", "weights") if name in units.columns}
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
        return weighted(self.family.kernel(rows["y"], rows.get("trials"), eta, self.extra), rows.get("weights"))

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
        self.points, log_terms = self.rule.place(modes, self.roots, self.block.keys)
        step = max(_MOST_CELLS // self.rows.rows, 1)
        self._slabs = [slice(first, first + step) for first in range(0, len(log_terms), step)]
        for slab in self._slabs:
            self._last = self.terms(self.rows, segments, self.points[:, slab])
            log_terms[slab] += segments.sum(self._last.value)
        values, self.shares = normalize(log_terms)
        return values

    def moments(self) -> tuple[Array, Array]:
        """The mean (q, panels) and covariance (q, q, panels) of the whitened effects."""
        mean = np.einsum("ikp,kp->ip", self.points, self.shares)
        return mean, square((self.points - mean[:, None]) * np.sqrt(self.shares))

    def _each_slab(self) -> Any:
        for slab in self._slabs:
            alone = len(self._slabs) == 1
            yield (
                slab,
                self._last if alone else self.terms(self.rows, self.block.segments, self.points[:, slab]),
            )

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
            [np.concatenate(linear), np.sqrt(2) * np.concatenate(quadratic).reshape(-1, size**2, count)],
            axis=1,
        )
        effects = square(roots) + self.modes[:, None] * self.modes
        row_deviations = np.concatenate([pulls, np.zeros((size**2, len(squares)))])
        return Averages(
            terms._replace(extra_slope=squares, extra_curvature=2 * squares),
            effects,
            row_deviations,
            deviations,
        )


def weighted(terms: Terms, weights: Array | None) -> Terms:
    return terms if weights is None else Terms(*(each * weights if np.ndim(each) or each else each for each in terms))


def expansion(posterior: Posterior, averages: Averages, rest: Terms, point: Array, scale: Array | None) -> Expansion:
    """`rest` is the family's normalizer by row, and `scale` weighs the panels."""
    block, covariance, terms = posterior.block, posterior.covariance, averages.terms
    X, segments = block.units["X"], block.segments
    by_panel = np.ones(len(segments)) if scale is None else scale
    by_row = segments.spread(by_panel)

    def total(values: Any) -> float:
        return float(np.broadcast_to(values, by_row.shape) @ by_row)

    gradient, information = [(terms.slope * by_row) @ X], gram(X, terms.curvature * by_row)
    if len(posterior.extra):
        gradient.append([total(terms.extra_slope + rest.extra_slope)])
        corner = total(terms.extra_curvature + rest.extra_curvature)
        information = bordered(information, (terms.cross_curvature * by_row) @ X, corner)
    effects, count = averages.effects @ by_panel, by_panel.sum()
    gradient.append(np.einsum("rab,ab->r", covariance.first, effects) - count * covariance.traces)

    left, right = averages.products, averages.deviations
    if averages.row_deviations is not None:
        left = block.panel_products(averages.row_deviations)
    assert left is not None
    right = right.transpose(0, 2, 1).reshape(len(right), -1)
    if scale is not None:
        roots = np.repeat(np.sqrt(scale), right.shape[1] // len(scale))
        left, right = left * roots, right * roots
    width, size = X.shape[1], len(information)
    hessian = np.empty((len(point), len(point)))
    hessian[:width, :width], hessian[width:, width:] = dense(left @ left.T), right @ right.T
    hessian[:width, width:] = left @ right.T
    hessian[width:, :width] = hessian[:width, width:].T
    hessian[:size, :size] -= information
    hessian[size:, size:] -= covariance.information(effects, count)
    return Expansion(point, posterior.values @ by_panel + total(rest.value), np.concatenate(gradient), hessian)
