"""`find_modes`, `Rule.place` and Louis' identity for short panels, in one of the `canonical` forms.

Each lane holds a panel. Those side by side have nearly one length, and the shorter get rows with no trials, which
add nothing.
"""

from typing import Any

import numba
import numpy as np

from ..panels.canonical import LOGIT, PROBIT
from ..panels.modes import CLOSE, FIRST_STEP, GROWTH, MAX_STEPS, ROUNDING, SHRINK
from .lanes import LANES, in_lanes, read, some, sqrt, where
from .simd import INDEX, MATRIX, OUT, VECTOR, add_products, exp, inline, inner, kernel, probit_terms, scratch, terms

_POINTS = numba.types.Array(numba.float64, 3, "C", readonly=True)
# What is held for each row. There is a loading for each effect.
_Y, _TRIALS, _ETA, _SLOPE, _CURVATURE, _EXTRA, _SLOPE_SUM, _CURVATURE_SUM, _EXTRA_SUM, _MULTIPLES = range(10)
_LOADINGS = _MULTIPLES + 3


@inner
def _inverse_root(precision: Any, root: Any) -> None:
    """Upper triangular R whose RR' is the inverse. The lower triangle of `precision` becomes its Cholesky factor."""
    for j in range(len(root)):
        for i in range(j, len(root)):
            rest = precision[i, j]
            for k in range(j):
                rest -= precision[i, k] * precision[j, k]
            precision[i, j] = sqrt(rest) if i == j else rest / precision[j, j]
        for i in range(len(root)):
            rest = 1.0 if i == j else 0.0
            for k in range(i, j):
                rest -= precision[j, k] * root[i, k]
            root[i, j] = rest / precision[j, j]


@inline
def _density(kind: int, rows: Any, effects: Any, extra: bool) -> Any:
    """The log of likelihood times prior. It leaves each row's slope, curvature and any extra score in `rows`."""
    value = 0.0
    for a in range(len(effects)):
        value -= 0.5 * effects[a] * effects[a]
    for t in range(len(rows)):
        eta = rows[t, _ETA]
        for a in range(len(effects)):
            eta += rows[t, _LOADINGS + a] * effects[a]
        if kind == PROBIT:
            term, slope, curvature = probit_terms(rows[t, _Y], rows[t, _TRIALS], eta)
        else:
            term, slope, curvature = terms(kind == LOGIT, rows[t, _Y], rows[t, _TRIALS], eta)
        rows[t, _SLOPE], rows[t, _CURVATURE] = slope, curvature
        if extra:
            multiples = rows[t, _MULTIPLES:]
            rows[t, _EXTRA] = multiples[0] * term + multiples[1] * slope + multiples[2] * eta
        value += term
    return value


@inner
def _newton(rows: Any, point: Any, precision: Any, root: Any, step: Any) -> Any:
    """After `_density` at the point, fill `root` and `step`. Returns the step's squared length in sds."""
    size, distance = len(point), 0.0
    for a in range(size):
        step[a] = -point[a]
        for b in range(a + 1):
            precision[a, b] = 1.0 if a == b else 0.0
        for t in range(len(rows)):
            step[a] += rows[t, _LOADINGS + a] * rows[t, _SLOPE]
            for b in range(a + 1):
                precision[a, b] += rows[t, _LOADINGS + a] * rows[t, _CURVATURE] * rows[t, _LOADINGS + b]
    _inverse_root(precision, root)
    for a in range(size - 1, -1, -1):  # the gradient is whitened, and then becomes the step
        step[a] *= root[a, a]
        for b in range(a):
            step[a] += root[b, a] * step[b]
        distance += step[a] * step[a]
    for a in range(size):
        step[a] *= root[a, a]
        for b in range(a + 1, size):
            step[a] += root[a, b] * step[b]
    return distance


@inner
def _find_modes(kind: int, rows: Any, reach: Any, vectors: Any, matrices: Any) -> Any:
    """Write the modes into vectors[0], and their covariance's root into matrices[0]. Return the density near there."""
    modes, point, step, trial, newton = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    roots, precision, root, size, best, active = matrices[0], matrices[1], matrices[2], len(modes), -np.inf, 1.0
    for a in range(size):
        point[a], step[a], modes[a] = 0.0, 0.0, np.nan
    for _ in range(MAX_STEPS):
        for a in range(size):
            trial[a] = point[a] + step[a]
        value, squares = _density(kind, rows, trial, False), 0.0
        distance = _newton(rows, trial, precision, root, newton)
        for a in range(size):
            squares += newton[a] * newton[a]
        better = (active > 0) & (value >= best - ROUNDING * abs(best))
        shrink, done = where(squares > reach * reach, reach / sqrt(squares), 1.0), better & (distance < CLOSE)
        for a in range(size):
            point[a] = where(better, trial[a], point[a])
            step[a] = where(better, shrink * newton[a], step[a] * (1 / SHRINK))
            modes[a] = where(done, point[a] + step[a], modes[a])
            for b in range(size):
                roots[a, b] = where(done, root[a, b], roots[a, b])
        best, reach, active = where(better, value, best), GROWTH * reach, where(done, 0.0, active)
        if not some((active > 0) & (abs(best) < np.inf)):
            break
    return best


@inner
def _reach(rows: Any, length: Any) -> Any:
    """The longest first step, which moves an average row's linear predictor by FIRST_STEP."""
    total = 0.0
    for t in range(len(rows)):
        squares = 0.0
        for a in range(_LOADINGS, rows.shape[1]):
            squares += rows[t, a] * rows[t, a]
        total += where(length > t, sqrt(squares), 0.0)
    return FIRST_STEP * length / where(total > 1e-100, total, 1e-100)


@inline
def _score(rows: Any, design: Any, extra: bool, effect: Any, forms: Any, share: Any, moments: Any, scores: Any) -> None:
    """At one point: add to the posterior's sums, and fill `scores` with the gradient given the effects."""
    for t in range(len(rows)):
        rows[t, _SLOPE_SUM] += share * rows[t, _SLOPE]
        rows[t, _CURVATURE_SUM] += share * rows[t, _CURVATURE]
    for j in range(design.shape[1]):
        score = 0.0
        for t in range(len(rows)):
            score += design[t, j] * rows[t, _SLOPE]
        scores[j] = score
    if extra:
        score = 0.0
        for t in range(len(rows)):
            rows[t, _EXTRA_SUM] += share * rows[t, _EXTRA]
            score += rows[t, _EXTRA]
        scores[design.shape[1]] = score
    for r in range(len(forms)):
        score = 0.0
        for a in range(len(effect)):
            for b in range(len(effect)):
                score += forms[r, a, b] * effect[a] * effect[b]
        scores[design.shape[1] + extra + r] = score
    for a in range(len(effect)):
        for b in range(len(effect)):
            moments[a, b] += share * effect[a] * effect[b]


@inner
def _standardize(scores: Any, shares: Any, scale: Any) -> None:
    """Centre and scale the scores in place, so that their products add up to `scale` times their covariance.

    The shares add up to 1.
    """
    for j in range(len(scores)):
        mean = 0.0
        for k in range(len(shares)):
            mean += shares[k] * scores[j, k]
        for k in range(len(shares)):
            scores[j, k] -= mean
    for k in range(len(shares)):
        factor = sqrt(shares[k] * scale)
        for j in range(len(scores)):
            scores[j, k] *= factor


def workspace(longest: int, columns: int, padded: int, size: int, points: int) -> list[np.ndarray]:
    """Return the scratch arrays for `integrate`.

    `padded` is the number of parameters, rounded up to a multiple of 4.
    """
    shapes = [(longest, _LOADINGS + size), (longest, columns), (5, size), (3, size, size), (5,), (points,)]
    scores = scratch(padded, points, LANES)
    return [*(scratch(*shape, LANES) for shape in shapes), scores, scores.reshape(padded, -1)]


_DATA = (INDEX, INDEX, MATRIX, VECTOR, VECTOR, VECTOR, MATRIX, MATRIX, _POINTS, MATRIX, _POINTS, VECTOR)


@kernel(numba.int64, *_DATA, *(OUT[dimensions] for dimensions in (1, 2, 3, 1, 2, 2, 3, 3, 3, 4, 2, 2, 3, 2)))
def integrate(
    kind: int,
    order: Any,
    starts: Any,
    X: Any,
    y: Any,
    trials: Any,
    eta: Any,
    multiples: Any,
    loadings: Any,
    points: Any,
    log_weights: Any,
    forms: Any,
    scale: Any,
    values: Any,
    averages: Any,
    effects: Any,
    unabsorbed: Any,
    spread: Any,
    nodes: Any,
    by_row: Any,
    design: Any,
    vectors: Any,
    matrices: Any,
    by_panel: Any,
    by_point: Any,
    by_score: Any,
    flat: Any,
) -> None:
    """Fill `values` to `nodes`, for the panels in `order`, which runs from short to long. `workspace` follows.

    `points` and `log_weights` are `Rule.standard`, in that order if they differ by panel. `forms` is
    `Covariance.first`, and `multiples` is `Canonical.extra`. Unless `nodes` is empty, its rows get the points'
    shares, the mode and the root of each panel.
    """
    extra = len(multiples) > 0
    size, count, width, sampled = len(points), len(log_weights), X.shape[1], points.shape[2] > 1
    modes, effect, roots, moments = (
        in_lanes(vectors[0]),
        in_lanes(vectors[1]),
        in_lanes(matrices[0]),
        in_lanes(matrices[1]),
    )
    facts, shares, scores = in_lanes(by_panel), in_lanes(by_point), in_lanes(by_score)
    for first in range(0, len(order), LANES):
        panels = order[first : first + LANES]
        length = starts[panels[-1] + 1] - starts[panels[-1]]
        for p in range(LANES):  # spare lanes repeat the last panel, with no weight
            panel = panels[min(p, len(panels) - 1)]
            start, own = starts[panel], starts[panel + 1] - starts[panel]
            by_panel[0, p], by_panel[1, p] = own, scale[panel] if p < len(panels) else 0.0
            for t in range(length):
                i, present = start + min(t, own - 1), 1.0 if t < own else 0.0
                by_row[t, _Y, p], by_row[t, _TRIALS, p], by_row[t, _ETA, p] = (
                    present * y[i],
                    present * trials[i],
                    eta[i],
                )
                for a in range(len(multiples)):
                    by_row[t, _MULTIPLES + a, p] = present * multiples[a, i]
                for a in range(size):
                    by_row[t, _LOADINGS + a, p] = loadings[a, i]
                for j in range(width):
                    design[t, j, p] = X[i, j]
        rows, total = in_lanes(by_row)[:length], 0.0
        best = _find_modes(kind, rows, _reach(rows, facts[0]), in_lanes(vectors), in_lanes(matrices))

        for t in range(length):
            rows[t, _SLOPE_SUM] = rows[t, _CURVATURE_SUM] = rows[t, _EXTRA_SUM] = 0.0
        for a in range(size):
            for b in range(size):
                moments[a, b] = 0.0
        for k in range(count):
            log_weight = (read(log_weights[k], first) if sampled else log_weights[k, 0]) - best
            for a in range(size):
                effect[a] = modes[a]
            for b in range(size):
                standard = read(points[b, k], first) if sampled else points[b, k, 0]
                log_weight += 0.5 * standard * standard
                for a in range(b + 1):
                    effect[a] += roots[a, b] * standard
            value = _density(kind, rows, effect, extra)
            shares[k] = exp(value + log_weight) + 0.0 * value  # beside the density at the mode, no term is large
            total += shares[k]
            _score(rows, in_lanes(design), extra, effect, forms, shares[k], moments, scores[:, k])

        facts[2], facts[3], facts[4], inverse = best, total, 0.0, 1 / total
        for a in range(size):
            facts[3] *= roots[a, a]
            for b in range(size):
                facts[4] += roots[a, b] * roots[a, b]
                moments[a, b] *= inverse
        for p, panel in enumerate(panels):
            values[panel], unabsorbed[panel] = by_panel[2, p] + np.log(by_panel[3, p]), by_panel[4, p] / size
        for t in range(length):
            for a in range(_SLOPE_SUM, _MULTIPLES):
                rows[t, a] *= inverse
        for p, panel in enumerate(panels):
            for t, i in enumerate(range(starts[panel], starts[panel + 1])):
                for a in range(2 + extra):
                    averages[a, i] = by_row[t, _SLOPE_SUM + a, p]
            for a in range(size):
                for b in range(size):
                    effects[a, b, panel] = matrices[1, a, b, p]
        for k in range(count):
            shares[k] *= inverse
        for p, panel in enumerate(panels[: len(panels) * (len(nodes) > 0)]):
            for k in range(count):
                nodes[k, panel] = by_point[k, p]
            for a in range(size):
                nodes[count + a, panel] = vectors[0, a, p]
                for b in range(size):
                    nodes[count + size * (1 + a) + b, panel] = matrices[0, a, b, p]
        _standardize(scores[: width + extra + len(forms)], shares, facts[1])
        add_products(flat.shape[1], flat, flat, spread)
