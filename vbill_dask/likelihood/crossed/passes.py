"""What is done to a chunk: renew its sites, multiply by its Hessian, and test its levels' shapes and its dispersion.

Each returns a list of arrays that add up over chunks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.matrices import gram
from ...core.units import TINY, Array, Units
from ...families.base import pairs
from ..pearson import has_fixed_dispersion, pearson_sums
from ..predictors import designs, information, linear_predictors, transposed
from .model import CrossedModel, roots
from .sites import Compiled, Sites, Tilted, hermite, kernel, line, tilt

_BLOCK_ROWS = 16_384  # so that their values at every node stay in the cache
_PRODUCT_CELLS = 2_000_000  # rows times vectors, at once
_LONGEST_MOVE = 2.0  # of a site's centre in one sweep, since a quadratic misleads far out on an exponential
_LEAST_CAVITY = 1e-12  # the share of a level's precision that is left without a row; less is rounding error
# An outlier's site curves upwards. It may undo this share of its cavity's precision, so that a few cannot undo it all.
_MOST_CONVEX = 0.3
_EXACT_NODES = 3  # for a quadratic family, whose scores and their squares have a degree of 4 at most
_LEVEL_NODES = {1: 7, 2: 5, 3: 4}  # for each of a level's q effects; more effects take 3 each


@dataclass(frozen=True)
class Beliefs:
    """What the levels tell the rows."""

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
    columns: list[Array]  # z for each factor: (rows, q)
    cavities: Array  # c: (factors, rows), the variance of z'u without the row's own evidence


def _blocks(model: CrossedModel, units: Units, sites: Sites, beliefs: Beliefs) -> Iterator[_Block]:
    for span, block in units.blocks(_BLOCK_ROWS):
        block = model.regression.ready(block, arranged=False)
        eta, *others = (each[0] for each in linear_predictors(model.regression.layout, block, beliefs.point[None]))
        Z, columns, variances = model.Z(block), [], []
        for f, (factor, covariances) in enumerate(zip(model.factors, beliefs.covariances, strict=True)):
            z, codes = Z[:, factor.columns], units["codes"][span, f]
            eta = eta + np.einsum("na,na->n", z, factor.own(beliefs.means).take(codes, axis=0))
            variances.append(np.einsum("na,nab,nb->n", z, covariances.take(codes, axis=0), z))
            columns.append(z)
        marginal = np.array(variances)
        cavities = marginal / np.maximum(1 - sites.shares[:, span] * marginal, _LEAST_CAVITY)
        yield _Block(span, block, eta, others, columns, cavities)


def _further(model: CrossedModel, block: _Block, tilted: Tilted | Compiled) -> tuple[float, Array]:
    """Return the sum of the normalizers, and `Swept.others`."""
    units, family = block.units, model.regression.family
    rest = family.normalizer(units["y"], units.get("trials"), block.others).weighted(units.get("weights"))
    value = float(np.broadcast_to(rest.value, units.rows).sum())
    if not block.others:
        return value, np.zeros((1, 0))
    assert isinstance(tilted, Tilted)
    whole, own = tilted.found + rest, designs(model.regression.layout, units)[1:]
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


def sweep(units: Units, old: Sites | None, model: CrossedModel, beliefs: Beliefs) -> tuple[Sites, list[Array]]:
    """Return the rows' new sites, and the fields of `Swept`."""
    family, new = model.regression.family, Sites.empty(len(model.factors), units.rows)
    value, strayed, spread, others = 0.0, 0, np.zeros(2), np.zeros((1, 1))
    slopes = np.empty(units.rows)
    for block in _blocks(model, units, old or new, beliefs):
        span, eta, total = block.span, block.eta, block.cavities.sum(axis=0)
        center = eta
        if old is None or family.quadratic:
            found = kernel(family, block.units, eta, block.others)
            slope, weight = found.slope, np.maximum(found.curvature, 0)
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
            slope, weight = line(tilted, np.sqrt(variance), -_MOST_CONVEX / (total + TINY) if convex else 0.0)
        new.center[span], new.weight[span] = center, weight
        new.slope[span] = slope - weight * (new.center[span] - center)
        new.shares[:, span] = weight / (1 + weight * (total - block.cavities))
        slopes[span] = slope - weight * (eta - center)

        normalizer, further = _further(model, block, tilted)
        overlap = (1 + weight * total) / np.prod(1 + new.shares[:, span] * block.cavities, axis=0)
        value += normalizer + np.sum(tilted.log_mean - np.log(overlap) / 2)
        others = others + further
        spread += variance @ variance, variance.sum()
    return new, [np.array(value), np.array(strayed), spread, *_sums(model, units, new, slopes, others)]


def _sums(model: CrossedModel, units: Units, sites: Sites, slopes: Array, others: Array) -> list[Array]:
    X, Z, weights = _columns(model, units), model.Z(units), sites.weight.astype(float)
    weighted = Z * weights[:, None]
    edge = X.T @ weighted
    whole = np.block([[model.regression.gram(X, weights), edge], [edge.T, Z.T @ weighted]])
    precisions = []
    for f, factor in enumerate(model.factors):
        codes, sums = units["codes"][:, f].astype(np.intp), np.empty((factor.levels, factor.size, factor.size))
        for a, b in pairs(factor.size):
            terms = Z[:, factor.columns[a]] * Z[:, factor.columns[b]] * sites.shares[f]
            sums[:, a, b] = sums[:, b, a] = np.bincount(codes, terms, factor.levels)
        precisions.append(sums.ravel())
    return [np.concatenate([X.T @ slopes, model.design(units).T @ slopes]), whole, others, np.concatenate(precisions)]


def _columns(model: CrossedModel, units: Units) -> Array:
    """Return X in working coordinates."""
    return model.regression.ready(Units({"X": units["X"]}), arranged=False)["X"]


def product(units: Units, sites: Sites, model: CrossedModel, vectors: Array) -> list[Array]:
    """Multiply vectors of coefficients and effects, (both, count), by minus the Hessian of the sites."""
    total, first = np.zeros(vectors.shape), model.coefficients
    for span, block in units.blocks(_PRODUCT_CELLS // vectors.shape[1]):
        X, design = _columns(model, block), model.design(block)
        values = design @ vectors[first:]
        if vectors[:first].any():
            values += X @ vectors[:first]
        values *= sites.weight[span, None]
        total[:first] += X.T @ values
        total[first:] += design.T @ values
    return [total]


def pearson(units: Units, sites: Sites, model: CrossedModel, beliefs: Beliefs) -> list[Array]:
    """Return the rows' `pearson_sums`, or zeros if the family has a dispersion to fit."""
    total, family = np.zeros(3), model.regression.family
    for block in _blocks(model, units, sites, beliefs) if has_fixed_dispersion(family) else ():
        cavity = block.cavities.sum(axis=0)
        variance = cavity / (1 + sites.weight[block.span] * cavity)
        total += pearson_sums(family, block.units, [block.eta, *block.others], variance, 1.0)
    return [total]


def level_rule(size: int) -> tuple[Array, Array]:
    """Return the nodes and log weights at which a level with so many effects is integrated."""
    return hermite(_LEVEL_NODES.get(size, 3), size)


def misfits(units: Units, sites: Sites, model: CrossedModel, beliefs: Beliefs) -> list[Array]:
    """Return, for each factor, the log of the rows' likelihood over their Gaussian messages: (nodes, levels).

    The nodes are those of each level's Gaussian. The other factors' cavities are noise, which is integrated out.
    """
    factors = model.factors
    rules, scales = [level_rule(factor.size)[0] for factor in factors], list(map(roots, beliefs.covariances))
    totals = [np.zeros((len(rule), factor.levels)) for rule, factor in zip(rules, factors, strict=True)]
    for block in _blocks(model, units, sites, beliefs):
        slope, weight = sites.slope_at(block.eta, block.span), sites.weight[block.span].astype(float)
        whole = block.cavities.sum(axis=0)
        arguments = (block.eta, np.sqrt(whole / (1 + weight * whole)), slope, weight, beliefs.nodes)
        counted = tilt(model.regression, block.units, block.others, *arguments).log_mean  # by the sweep
        for f, (rule, scale, total) in enumerate(zip(rules, scales, totals, strict=True)):
            codes, noise = units["codes"][block.span, f], whole - block.cavities[f]
            moves = rule @ np.einsum("na,nab->bn", block.columns[f], scale.take(codes, axis=0))
            kept = 1 / (1 + weight * noise)  # the share of a move in z'u that the noise does not undo
            sd = np.sqrt(noise * kept)
            for sums, move in zip(total, moves * kept, strict=True):
                arguments = (block.eta + move, sd, slope - weight * move, weight, beliefs.nodes)
                log_mean = tilt(model.regression, block.units, block.others, *arguments).log_mean
                np.add.at(sums, codes, log_mean - counted - move * (slope - weight * move / 2))
    return totals
