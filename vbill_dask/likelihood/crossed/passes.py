"""What is done to a chunk: renew its sites, multiply by its Hessian, and test its levels' shapes and its dispersion.

Each pass adds to some `PassSums` in place, since those that have an entry for each level can be larger than the chunk.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...core.matrices import gram, project
from ...core.units import TINY, Array, Units
from ...families.base import pairs
from ..kernels import load
from ..pearson import has_fixed_dispersion, pearson_sums
from ..predictors import designs, information, linear_predictors, transposed
from .model import CrossedFactor, CrossedModel, roots
from .sites import Compiled, Sites, Tilted, kernel, line, tilt

_BLOCK_ROWS = 16_384  # so that their values at every node stay in the cache
_PRODUCT_ROWS = 65_536  # likewise, with a value for each vector
_LONGEST_MOVE = 2.0  # of a site's centre in one sweep, since a quadratic misleads far out on an exponential
_MIN_NOISE = 1e-12  # a variance of η that stands for 0 in a divisor
_MIN_CAVITY = 1e-12  # the share of a level's precision that is left without a row; less is rounding error
# An outlier's site curves upwards. It may undo this share of its cavity's precision, so that a few cannot undo it all.
_MAX_CONVEX = 0.3
_EXACT_NODES = 3  # for a quadratic family, whose scores and their squares have a degree of 4 at most


class PassSums(dict[str, Any]):
    """Named sums over rows."""

    def array(self, name: str, *shape: int, dtype: type = float) -> Array:
        """Return the array that has this name, which starts as zeros."""
        if name not in self:
            self[name] = np.zeros(shape, dtype)
        return self[name]

    def add(self, **terms: Any) -> None:
        self.update({name: self.get(name, 0) + term for name, term in terms.items()})

    def __add__(self, other: "PassSums") -> "PassSums":
        return PassSums({name: total + other[name] for name, total in self.items()})


@dataclass(frozen=True)
class Beliefs:
    """The levels' current Gaussians, in the form that a sweep over the rows reads."""

    point: Array  # the parameters
    means: Array  # of all the effects
    covariances: list[Array]  # (levels, q, q) for each factor
    nodes: int  # of the rows' quadrature. With 1, a site is the Taylor polynomial.


class Swept(NamedTuple):
    """Sums over the rows, with their new sites."""

    value: Array  # their part of the log marginal likelihood
    strayed: Array  # how many moved too far for their sites to follow
    spread: Array  # (2,): the sums of the fourth and second powers of the sds of η
    gradient: Array  # in the coefficients, and then the effects
    gram: Array  # [X Z]' W [X Z]
    others: Array  # (1 + 2m, m) for the further predictors' m parameters: the score, information and squared scores
    precisions: Array  # Σ t zz' for every level, flattened factor by factor


class _Block(NamedTuple):
    span: slice
    units: Units
    eta: Array
    others: list[Array]
    codes: Array  # (factors, rows)
    Z: Array  # transposed: (effects of one row, rows)
    positions: Array  # of those effects among all, likewise
    terms: Array  # each z times its effect's mean, likewise
    cavities: Array  # c: (factors, rows), the variance of z'u without the row's own evidence


def _cells(factor: CrossedFactor, codes: Array, Z: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each entry of the rows' zz', with its position among the factor's flattened (levels, q, q)."""
    for cell, (a, b) in enumerate(np.ndindex(factor.size, factor.size)):
        yield Z[factor.columns[a]] * Z[factor.columns[b]], codes * factor.size**2 + cell if factor.size > 1 else codes


def _blocks(model: CrossedModel, units: Units, sites: Sites, beliefs: Beliefs) -> Iterator[_Block]:
    rest = Units({name: values for name, values in units.columns.items() if name not in ("codes", "Z")})
    owners, strides, firsts = model.places
    flat = [each.ravel() for each in beliefs.covariances]
    for span, block in rest.blocks(_BLOCK_ROWS):
        block, codes = model.regression.ready(block, arranged=False), units["codes"][span].T.astype(np.intp, order="C")
        eta, *others = (each[0] for each in linear_predictors(model.regression.layout, block, beliefs.point[None]))
        Z = np.ascontiguousarray(model.Z(units.between(span.start, span.stop)).T)
        positions = codes[owners] * strides[:, None] + firsts[:, None]
        terms, marginal = Z * beliefs.means.take(positions), np.zeros(codes.shape)
        for factor, own, covariances, variance in zip(model.factors, codes, flat, marginal, strict=True):
            for square, cells in _cells(factor, own, Z):
                variance += square * covariances.take(cells)
        cavities = marginal / np.maximum(1 - sites.shares[:, span] * marginal, _MIN_CAVITY)
        yield _Block(span, block, eta + terms.sum(axis=0), others, codes, Z, positions, terms, cavities)


def _add_gradient(sums: PassSums, model: CrossedModel, block: _Block, slopes: Array, by_column: Array) -> None:
    """Add the rows' slopes to the gradient: one set for the coefficients, and one that multiplies `block.Z`."""
    first, gradient = model.coefficients, sums.array("gradient", model.coefficients + model.effects)
    gradient[:first] += block.units["X"].T @ slopes
    np.add.at(gradient[first:], block.positions.ravel(), (block.Z * by_column).ravel())


def _add_evidence(sums: PassSums, model: CrossedModel, block: _Block, shares: Array) -> None:
    """Add to `Swept.precisions`."""
    rest = sums.array("precisions", sum(factor.levels * factor.size**2 for factor in model.factors))
    for factor, codes, own in zip(model.factors, block.codes, shares, strict=True):
        for square, cells in _cells(factor, codes, block.Z):
            np.add.at(rest, cells, square * own)
        rest = rest[factor.levels * factor.size**2 :]


def _further(model: CrossedModel, block: _Block, tilted: Tilted | Compiled) -> tuple[float, Array]:
    """Return the sum of the normalizers, and `Swept.others`."""
    units, family = block.units, model.regression.family
    rest = family.normalizer(units["y"], units.beside_y, block.others).weighted(units.get("weights"))
    value = float(np.broadcast_to(rest.value, units.rows).sum())
    if not block.others:
        return value, np.zeros((1, 0))
    assert isinstance(tilted, Tilted)
    whole, own = tilted.density + rest, designs(model.regression.layout, units)[1:]
    scores = [tilted.mean(slope) for slope in whole.slopes[1:]]
    deviations = [slope - score for slope, score in zip(whole.slopes[1:], scores, strict=True)]
    curvatures = dict(zip(pairs(len(whole.slopes)), whole.curvatures, strict=False))
    repeats, places = np.maximum(units.columns.get("weights", 1.0), 1.0), list(pairs(len(own)))
    observed = [tilted.mean(curvatures.get((j + 1, k + 1), 0.0) - deviations[j] * deviations[k]) for j, k in places]
    squares = [scores[j] * scores[k] / repeats for j, k in places]

    def matrix(values: list[Array]) -> Array:
        first = values[0].sum(keepdims=True)[None] if own[0] is None else gram(own[0], values[0])
        return information(own, values, first, units.rows)

    score = np.concatenate([transposed(X, each, (units.rows,)) for X, each in zip(own, scores, strict=True)])
    return value, np.vstack([score, matrix(observed), matrix(squares)])


def sweep(sums: PassSums, units: Units, model: CrossedModel, beliefs: Beliefs, old: Sites | None = None) -> Sites:
    """Add the fields of `Swept`, and return the rows' new sites."""
    family, new = model.regression.family, Sites.empty(len(model.factors), units.rows)
    strayed, edge = 0, 0.0
    for block in _blocks(model, units, old or new, beliefs):
        span, eta, total = block.span, block.eta, block.cavities.sum(axis=0)
        center = eta
        if old is None or family.quadratic:
            density = kernel(family, block.units, eta, block.others)
            slope, weight = density.slope, np.maximum(density.curvature, 0)
            if old is not None:  # the exact site takes the old one's place, in the same cavity
                shift = (slope - old.slope_at(eta, span)) * total / (1 + weight * total)
                center, slope = eta + shift, slope - weight * shift
        else:
            center = np.clip(eta, old.center[span] - _LONGEST_MOVE, old.center[span] + _LONGEST_MOVE)
            slope, weight = old.slope_at(center, span), old.weight[span]
            strayed += int(np.count_nonzero(center != eta))
        variance, count = total / (1 + weight * total), _EXACT_NODES if family.quadratic else beliefs.nodes
        tilted = tilt(model.regression, block.units, block.others, center, np.sqrt(variance), slope, weight, count)
        if not family.quadratic:
            convex = not family.concave and beliefs.nodes > 1
            slope, weight = line(tilted, np.sqrt(variance), -_MAX_CONVEX / (total + TINY) if convex else 0.0)
        new.center[span], new.weight[span] = center, weight
        new.slope[span] = slope - weight * (new.center[span] - center)
        new.shares[:, span] = weight / (1 + weight * (total - block.cavities))
        slopes = slope - weight * (eta - center)
        _add_gradient(sums, model, block, slopes, slopes)
        _add_evidence(sums, model, block, new.shares[:, span])
        weighted = (block.Z * new.weight[span]).T
        edge = edge + np.vstack([block.units["X"].T @ weighted, block.Z @ weighted])

        normalizer, further = _further(model, block, tilted)
        overlap = (1 + weight * total) / np.prod(1 + new.shares[:, span] * block.cavities, axis=0)
        value = normalizer + np.sum(tilted.log_mean - np.log(overlap) / 2)
        sums.add(value=value, others=further, spread=np.array([variance @ variance, variance.sum()]))
    left, corner = np.split(edge, [model.coefficients])
    dense = model.regression.gram(_columns(model, units), new.weight.astype(float))
    sums.add(strayed=strayed, gram=np.block([[dense, left], [left.T, corner]]))
    return new


def _columns(model: CrossedModel, units: Units) -> Array:
    """Return X in working coordinates."""
    return model.regression.ready(Units({"X": units["X"]}), arranged=False)["X"]


def product(sums: PassSums, units: Units, model: CrossedModel, vectors: Array, sites: Sites) -> None:
    """Add the `product` of minus the sites' Hessian and vectors of coefficients and effects, (count, both)."""
    total, first = sums.array("product", *vectors.shape), model.coefficients
    compiled = model.regression.large and load("crossed")
    for span, block in units.blocks(_PRODUCT_ROWS):
        X, weights = _columns(model, block), sites.weight[span]
        values = np.ascontiguousarray(project(X, vectors[:, :first]))
        if compiled:
            rows = np.ascontiguousarray(block["codes"], np.int32), model.Z(block), weights, *model.places
            for own in zip(vectors[:, first:], values, total[:, first:], strict=True):
                compiled.multiply(*rows, *own)
        else:
            design = model.design(block)
            values = (values + vectors[:, first:] @ design.T) * weights
            total[:, first:] += values @ design
        total[:, :first] += values @ X


def pearson(sums: PassSums, units: Units, model: CrossedModel, beliefs: Beliefs, sites: Sites) -> None:
    """Add the rows' `pearson_sums`, or zeros if the family has a dispersion to fit."""
    total, family = sums.array("pearson", 3), model.regression.family
    for block in _blocks(model, units, sites, beliefs) if has_fixed_dispersion(family) else ():
        cavity = block.cavities.sum(axis=0)
        variance = cavity / (1 + sites.weight[block.span] * cavity)
        total += pearson_sums(family, block.units, [block.eta, *block.others], variance, 1.0)


class _Conditional(NamedTuple):
    """A block's rows, with one factor's effects held at some value and the other cavities integrated out."""

    tilted: Tilted | Compiled
    move: Array | float  # of η
    slope: Array  # of the site, there
    sd: Array  # of η, under the noise and the site
    noise: Array  # the variance of those cavities

    @property
    def scores(self) -> Array:
        """The derivatives of each row's log-likelihood in the noise's mean and variance, and each further predictor."""
        tilted, (_, _, slope, pull, _) = self.tilted, self.tilted.averages
        in_variance = (self.slope * slope + self.sd * pull / np.maximum(self.noise, _MIN_NOISE)) / 2  # by Stein
        further = [tilted.mean(each) for each in tilted.density.slopes[1:]] if isinstance(tilted, Tilted) else []
        return np.array([slope, in_variance, *further])


def _conditionals(
    model: CrossedModel, block: _Block, sites: Sites, beliefs: Beliefs, f: int = 0, nodes: Array | None = None
) -> Iterator[_Conditional]:
    """Hold factor f's effects at each of these nodes of their Gaussians. With none, hold nothing, as a sweep does."""
    slope, weight = sites.slope_at(block.eta, block.span), sites.weight[block.span].astype(float)
    noise, moves = block.cavities.sum(axis=0), np.zeros((1, 1))
    if nodes is not None:
        scale, noise = roots(beliefs.covariances[f].take(block.codes[f], axis=0)), noise - block.cavities[f]
        moves = nodes @ np.einsum("an,nab->bn", block.Z[model.factors[f].columns], scale)
    kept = 1 / (1 + weight * noise)  # the share of a move in z'u that the noise does not undo
    sd = np.sqrt(noise * kept)
    for move in moves * kept:
        there = slope - weight * move
        tilted = tilt(model.regression, block.units, block.others, block.eta + move, sd, there, weight, beliefs.nodes)
        yield _Conditional(tilted, move, there, sd, noise)


def misfits(
    sums: PassSums, units: Units, model: CrossedModel, message: tuple[Beliefs, int, Array], sites: Sites
) -> None:
    """Add the `misfits`: the log of the rows' likelihood over their Gaussian messages, as (nodes, levels).

    The message names a factor, and gives the standard normal nodes.
    """
    beliefs, f, nodes = message
    totals = sums.array("misfits", len(nodes), model.factors[f].levels, dtype=np.float32)
    for block in _blocks(model, units, sites, beliefs):
        (swept,) = _conditionals(model, block, sites, beliefs)
        for total, node in zip(totals, _conditionals(model, block, sites, beliefs, f, nodes), strict=True):
            misfit = node.tilted.log_mean - swept.tilted.log_mean - node.move * (swept.slope + node.slope) / 2
            np.add.at(total, block.codes[f], misfit.astype(np.float32))


def sensitivities(
    sums: PassSums, units: Units, model: CrossedModel, message: tuple[Beliefs, list[tuple[Array, Array]]], sites: Sites
) -> Array:
    """Return the derivatives of each factor's correction in the mean and the variance of each row's noise.

    They are (factors, 2, rows). The message has each factor's nodes, and its levels' posterior shares of them. Add the
    `gradient` that the first give in the coefficients and the other factors' effects, and in the family's `others`.
    """
    (beliefs, rules), derivatives = message, np.empty((len(model.factors), 2, units.rows), np.float32)
    for block in _blocks(model, units, sites, beliefs):
        (swept,) = _conditionals(model, block, sites, beliefs)
        changes = np.array([-swept.scores] * len(rules))
        for f, (nodes, shares) in enumerate(rules):
            for share, node in zip(shares, _conditionals(model, block, sites, beliefs, f, nodes), strict=True):
                changes[f] += share.take(block.codes[f]) * node.scores
        derivatives[..., block.span], (slopes, _, *further) = changes[:, :2], changes.sum(axis=0)
        _add_gradient(sums, model, block, slopes, slopes - changes[model.places[0], 0])
        own = zip(designs(model.regression.layout, block.units)[1:], further, strict=True)
        sums.add(others=np.concatenate([[], *(transposed(X, each, each.shape) for X, each in own)]))
    return derivatives


def linearized(sums: PassSums, units: Units, model: CrossedModel, beliefs: Beliefs, sites: Sites, rates: Array) -> None:
    """Add the correction's `value` to first order in the rows' noises, plus a constant, by its `sensitivities`."""
    for block in _blocks(model, units, sites, beliefs):
        noises = block.cavities.sum(axis=0) - block.cavities
        own = np.array([block.terms[factor.columns].sum(axis=0) for factor in model.factors])
        means = block.eta - own - noises * sites.slope_at(block.eta, block.span)
        sums.add(value=np.sum(rates[:, 0, block.span] * means + rates[:, 1, block.span] * noises))
