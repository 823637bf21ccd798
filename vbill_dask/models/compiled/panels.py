"""`find_modes`, `Rule.place` and Louis' identity for short logit or Poisson panels.

A tile holds panels of nearly one length side by side, and every innermost loop runs across them. Those that
are shorter than the longest get rows with no trials, which add nothing.
"""

from typing import Any

import numba
import numpy as np

from ..panels.modes import CLOSE, MOST_STEPS
from .simd import INDEX, MATRIX, OUT, VECTOR, add_products, exp, inner, kernel, scratch, terms

_LANES = 96
_POINTS = numba.types.Array(numba.float64, 3, "C", readonly=True)


@inner
def _set(n: int, target: Any, value: float) -> None:
    for p in range(n):
        target[p] = value


@inner
def _add(n: int, target: Any, factor: float, values: Any) -> None:
    for p in range(n):
        target[p] += factor * values[p]


@inner
def _add_product(n: int, target: Any, factor: float, left: Any, right: Any) -> None:
    for p in range(n):
        target[p] += factor * left[p] * right[p]


@inner
def _copy(n: int, target: Any, values: Any) -> None:
    for p in range(n):
        target[p] = values[p]


@inner
def _cholesky(n: int, matrix: Any) -> None:
    """In place, in the lower triangle."""
    for j in range(len(matrix)):
        for i in range(j, len(matrix)):
            for k in range(j):
                _add_product(n, matrix[i, j], -1.0, matrix[i, k], matrix[j, k])
            for p in range(n):
                matrix[i, j, p] = np.sqrt(matrix[j, j, p]) if i == j else matrix[i, j, p] / matrix[j, j, p]


@inner
def _inverse_root(n: int, precision: Any, root: Any) -> None:
    """Upper triangular R whose RR' is the inverse. It spoils the precision."""
    _cholesky(n, precision)
    for i in range(len(root)):
        for j in range(len(root)):
            _set(n, root[j, i], 1.0 if i == j else 0.0)
            if j <= i:
                for k in range(j, i):
                    _add_product(n, root[j, i], -1.0, precision[i, k], root[j, k])
                for p in range(n):
                    root[j, i, p] /= precision[i, i, p]


@inner
def _multiply(n: int, target: Any, left: Any, right: Any) -> None:
    """left @ right.T"""
    for i in range(len(target)):
        for j in range(len(target)):
            _set(n, target[i, j], 0.0)
            for k in range(len(target)):
                _add_product(n, target[i, j], 1.0, left[i, k], right[j, k])


@inner
def _density(logit: bool, n: int, length: int, rows: Any, effects: Any, value: Any) -> None:
    """The log of likelihood times prior. rows[t] is y, trials, eta, a spare, slope, curvature, and then loadings."""
    _set(n, value, 0.0)
    for a in range(len(effects)):
        _add_product(n, value, -0.5, effects[a], effects[a])
    for t in range(length):
        row = rows[t]
        _copy(n, row[3], row[2])
        for a in range(len(effects)):
            _add_product(n, row[3], 1.0, row[6 + a], effects[a])
        terms(logit, n, row[0], row[1], row[3], row[4], row[5])
        _add(n, value, 1.0, row[3])


@inner
def _find_modes(logit: bool, n: int, length: int, rows: Any, vectors: Any, matrices: Any, lanes: Any) -> None:
    """Into vectors[0] and matrices[0], with the density near there in lanes[0]. lanes[1] comes as the reach."""
    modes, point, step, trial, gradient, whitened = (
        vectors[0],
        vectors[1],
        vectors[2],
        vectors[3],
        vectors[4],
        vectors[5],
    )
    roots, precision, root, size = matrices[0], matrices[1], matrices[2], len(modes)
    best, reach, value, active, distance, spare = lanes[0], lanes[1], lanes[2], lanes[3], lanes[4], lanes[5]
    _set(n, best, -np.inf)
    _set(n, active, 1.0)
    for a in range(size):
        _set(n, point[a], 0.0)
        _set(n, step[a], 0.0)
        _set(n, modes[a], np.nan)
    for _ in range(MOST_STEPS):
        for a in range(size):
            _copy(n, trial[a], point[a])
            _add(n, trial[a], 1.0, step[a])
        _density(logit, n, length, rows, trial, value)
        for a in range(size):
            _set(n, gradient[a], 0.0)
            _add(n, gradient[a], -1.0, trial[a])
            for b in range(a + 1):
                _set(n, precision[a, b], 1.0 if a == b else 0.0)
            for t in range(length):
                _add_product(n, gradient[a], 1.0, rows[t, 6 + a], rows[t, 4])
                _set(n, spare, 0.0)
                _add_product(n, spare, 1.0, rows[t, 6 + a], rows[t, 5])
                for b in range(a + 1):
                    _add_product(n, precision[a, b], 1.0, spare, rows[t, 6 + b])
        _inverse_root(n, precision, root)
        _set(n, distance, 0.0)
        _set(n, spare, 0.0)
        for a in range(size):
            _set(n, whitened[a], 0.0)
            for b in range(a + 1):
                _add_product(n, whitened[a], 1.0, root[b, a], gradient[b])
            _add_product(n, distance, 1.0, whitened[a], whitened[a])
        for a in range(size):  # the gradient becomes Newton's step
            _set(n, gradient[a], 0.0)
            for b in range(a, size):
                _add_product(n, gradient[a], 1.0, root[a, b], whitened[b])
            _add_product(n, spare, 1.0, gradient[a], gradient[a])
        left = 0
        for p in range(n):
            if not active[p]:
                continue
            better = value[p] >= best[p] - 1e-12 * abs(best[p])
            shrink = reach[p] / np.sqrt(spare[p]) if spare[p] > reach[p] * reach[p] else 1.0
            for a in range(size):
                point[a, p] = trial[a, p] if better else point[a, p]
                step[a, p] = shrink * gradient[a, p] if better else step[a, p] / 3
            best[p], reach[p] = value[p] if better else best[p], 1.5 * reach[p]
            if better and distance[p] < CLOSE:
                active[p] = 0.0
                for a in range(size):
                    modes[a, p] = point[a, p] + step[a, p]
                    for b in range(size):
                        roots[a, b, p] = root[a, b, p]
            elif np.isfinite(best[p]):
                left += 1
        if not left:
            break


def workspace(panels: int, longest: int, columns: int, padded: int, size: int, points: int) -> list[np.ndarray]:
    """For `integrate`. `padded` is the number of parameters, rounded up to a multiple of 4."""
    cells = points * padded  # for each lane; few lanes stay in the cache, but too few leave the vectors empty
    lanes = min(_LANES, panels + -panels % 8, max(400_000 // cells, min(4_000_000 // cells, 64), 8) // 8 * 8)
    shapes = [(longest, 8 + size), (longest, columns), (6, size), (3, size, size), (6,), (points,), (padded, points)]
    arrays = [scratch(*shape, lanes) for shape in shapes]
    return [*arrays, arrays[-1].reshape(padded, -1)]


_DATA = (INDEX, INDEX, MATRIX, VECTOR, VECTOR, VECTOR, MATRIX, _POINTS, MATRIX, _POINTS, VECTOR)


@kernel(
    numba.boolean, numba.boolean, *_DATA, *(OUT[dimensions] for dimensions in (1, 2, 3, 1, 2, 3, 3, 3, 4, 2, 2, 3, 2))
)
def integrate(
    logit: bool,
    sampled: bool,
    order: Any,
    starts: Any,
    X: Any,
    y: Any,
    trials: Any,
    eta: Any,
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
    rows: Any,
    design: Any,
    vectors: Any,
    matrices: Any,
    lanes: Any,
    shares: Any,
    scores: Any,
    flat: Any,
) -> None:
    """Fill `values` to `spread`, for the panels in `order`, which runs from short to long. `workspace` follows.

    `points` and `log_weights` are `Rule.standard`, which differs by panel if `sampled`. `forms` is
    `Covariance.first`. With an empty `scale`, only the values are found.
    """
    size, count, width, full = len(points), len(log_weights), X.shape[1], len(scale) > 0
    wide, lanes_in_tile = width + len(forms), lanes.shape[1]
    modes, roots, effect, standard = vectors[0], matrices[0], vectors[1], vectors[2]
    best, total, value, spare, moments = lanes[0], lanes[1], lanes[2], lanes[3], matrices[1]
    for first in range(0, len(order), lanes_in_tile):
        panels = order[first : first + lanes_in_tile]
        n, length = len(panels), starts[panels[-1] + 1] - starts[panels[-1]]
        for p in range(n):
            start, own, reach = starts[panels[p]], starts[panels[p] + 1] - starts[panels[p]], 0.0
            for t in range(length):
                i, present, squares = start + min(t, own - 1), 1.0 if t < own else 0.0, 0.0
                rows[t, 0, p], rows[t, 1, p], rows[t, 2, p] = present * y[i], present * trials[i], eta[i]
                for a in range(size):
                    rows[t, 6 + a, p] = loadings[a, i]
                    squares += loadings[a, i] * loadings[a, i]
                rows[t, 6 + size, p] = rows[t, 7 + size, p] = 0.0  # sums of the slope and the curvature
                reach += present * np.sqrt(squares)
                for j in range(width if full else 0):
                    design[t, j, p] = X[i, j]
            lanes[1, p] = 3.0 * own / max(reach, 1e-100)
        _find_modes(logit, n, length, rows, vectors, matrices, lanes)
        _multiply(n, moments, roots, roots)
        for p in range(n):
            unabsorbed[panels[p]] = 0.0
            for a in range(size):
                unabsorbed[panels[p]] += moments[a, a, p] / size

        _set(n, total, 0.0)
        for a in range(size):
            for b in range(size):
                _set(n, moments[a, b], 0.0)
        for k in range(count):
            share = shares[k]
            for a in range(size):
                _copy(n, effect[a], modes[a])
                _set(n, standard[a], points[a, k, 0])
                for p in range(n if sampled else 0):
                    standard[a, p] = points[a, k, panels[p]]
            for a in range(size):
                for b in range(size):
                    _add_product(n, effect[a], 1.0, roots[a, b], standard[b])
            _density(logit, n, length, rows, effect, value)
            for a in range(size):
                _add_product(n, value, 0.5, standard[a], standard[a])
            _set(n, spare, log_weights[k, 0])
            for p in range(n if sampled else 0):
                spare[p] = log_weights[k, panels[p]]
            for p in range(n):  # beside the density at the mode, no term is large
                share[p] = exp(value[p] - best[p] + spare[p]) + 0.0 * value[p]
            _add(n, total, 1.0, share)
            if not full:
                continue
            for j in range(wide):
                _set(n, scores[j, k], 0.0)
            for t in range(length):
                _add_product(n, rows[t, 6 + size], 1.0, share, rows[t, 4])
                _add_product(n, rows[t, 7 + size], 1.0, share, rows[t, 5])
                for j in range(width):
                    _add_product(n, scores[j, k], 1.0, design[t, j], rows[t, 4])
            for a in range(size):
                for b in range(size):
                    _set(n, spare, 0.0)
                    _add_product(n, spare, 1.0, effect[a], effect[b])
                    _add_product(n, moments[a, b], 1.0, share, spare)
                    for r in range(len(forms)):
                        _add(n, scores[width + r, k], forms[r, a, b], spare)

        for p in range(n):
            volume = total[p]
            for a in range(size):
                volume *= roots[a, a, p]
            values[panels[p]], total[p] = best[p] + np.log(volume), 1 / total[p]
        if not full:
            continue
        for p in range(n):
            start, value[p] = starts[panels[p]], scale[panels[p]] * total[p]
            for t in range(starts[panels[p] + 1] - start):
                averages[0, start + t], averages[1, start + t] = (
                    rows[t, 6 + size, p] * total[p],
                    rows[t, 7 + size, p] * total[p],
                )
            for a in range(size):
                for b in range(size):
                    effects[a, b, panels[p]] = moments[a, b, p] * total[p]
        for j in range(wide):
            _set(n, spare, 0.0)
            for k in range(count):
                _add_product(n, spare, 1.0, shares[k], scores[j, k])
            for k in range(count):
                _add_product(n, scores[j, k], -1.0, spare, total)
        for k in range(count):
            for p in range(lanes_in_tile):
                spare[p] = np.sqrt(shares[k, p] * value[p]) if p < n else 0.0
            for j in range(wide):
                for p in range(lanes_in_tile):
                    scores[j, k, p] *= spare[p]
        add_products(flat.shape[1], flat, flat, spread)
