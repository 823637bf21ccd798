"""The compiled sweep over dense rows, with its results as the NumPy path has them."""

from typing import NamedTuple

import numpy as np

from ..matrices import symmetric
from ..moments import Moments
from ..units import Array, Units
from .families import Family, Terms

_ABSENT = np.zeros(0)
_LEAST_CELLS = 8e6  # under this, NumPy has finished before numba has loaded
MOST_COLUMNS = 200  # beyond this, the time is all BLAS's


def pays(rows: float, columns: int) -> bool:
    return rows * max(columns, 4) >= _LEAST_CELLS and columns <= MOST_COLUMNS


class Sweep(NamedTuple):
    value: float
    gradient: Array
    information: Array
    leverage: Array
    design: Moments
    response: Moments
    products: Array


def sweep(block: Units, family: Family, coefficients: Array, probes: Array, given: Terms | None) -> Sweep:
    """Unless the rows' terms are `given`, the family must have a compiled form."""
    from .compiled import rows, simd

    X, width = block["X"], len(coefficients)
    y, weights, trials, offset = (
        np.ascontiguousarray(block.columns.get(name, _ABSENT)) for name in ("y", "weights", "trials", "offset")
    )
    derivatives = [_ABSENT] * 2 if given is None else [np.ascontiguousarray(each).ravel() for each in given[1:3]]
    heaviest = weights.argmax() if len(weights) else 0
    shift = np.append(X[heaviest], y[heaviest] / (max(trials[heaviest], 1) if len(trials) else 1))
    padded = width + -width % 4
    vectors = np.zeros((1 + len(probes), padded))
    vectors[0, :width], vectors[1:, :width] = coefficients, probes
    scratch = simd.scratch(2 * padded, rows.TILE), simd.scratch(len(vectors) + 7, rows.TILE)
    leverage, gradient, lower, sums = (
        np.empty(len(y)),
        np.zeros(width),
        np.zeros((padded,) * 2),
        np.zeros((width + 1, 4)),
    )
    kind = 0 if given is not None else 1 if family.compiled == "logit" else 2
    value = rows.sweep(
        kind, X, y, weights, trials, offset, *derivatives, shift, vectors, *scratch, leverage, gradient, lower, sums
    )

    total = float(weights.sum() if len(weights) else len(y))
    attempts = total if not len(trials) else float(trials @ weights if len(weights) else trials.sum())
    design, response = (
        Moments.about(weight, shift[part], sums[part, 0], sums[part, 1], sums[part, 3] == 0)
        for weight, part in ((total, slice(width)), (attempts, slice(width, None)))
    )
    return Sweep(value, gradient, symmetric(lower, width), leverage, design, response, sums[:width, 2])
