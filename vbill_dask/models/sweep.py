"""The compiled sweeps over rows, with their results as the NumPy path has them."""

from typing import NamedTuple

import numpy as np

from ..matrices import symmetric
from ..moments import Moments
from ..units import Array, Matrix, Units
from .families import Family, Terms

_ABSENT = np.zeros(0)
_LEAST_CELLS = 8e6  # under this, NumPy has finished before numba has loaded
MOST_COLUMNS = 200  # beyond this, the time is all BLAS's


def pays(copies: float, X: Matrix) -> bool:
    """For data that are so many copies of these rows."""
    return copies * max(X.size, 4 * X.shape[0]) >= _LEAST_CELLS  # a sparse matrix's size is what it stores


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
    from .compiled import rows
    from .compiled.lanes import LANES

    X, width = block["X"], len(coefficients)
    y, weights, trials, offset = (
        np.ascontiguousarray(block.columns.get(name, _ABSENT)) for name in ("y", "weights", "trials", "offset")
    )
    derivatives = [_ABSENT] * 2 if given is None else [np.ascontiguousarray(each).ravel() for each in given[1:3]]
    heaviest = weights.argmax() if len(weights) else 0
    shift = np.append(X[heaviest], y[heaviest] / (max(trials[heaviest], 1) if len(trials) else 1))
    padded, fours = width + -width % 4, np.zeros((len(probes) + -len(probes) % 4, width))
    fours[: len(probes)] = probes
    leverage, lower = np.empty((-(-len(y) // LANES), LANES)), np.zeros((padded, padded))
    moments = np.zeros((width + 1, 5, LANES))
    kind = 0 if given is not None else 1 if family.compiled == "logit" else 2
    value = rows.sweep(
        *(kind, X, y, weights, trials, offset, *derivatives, shift, np.ascontiguousarray(coefficients), fours),
        *(leverage, lower, moments, *rows.workspace(padded)),
    )
    sums, leverage = moments.sum(axis=2), leverage.ravel()[: len(y)]

    total = float(weights.sum() if len(weights) else len(y))
    attempts = total if not len(trials) else float(trials @ weights if len(weights) else trials.sum())
    design, response = (
        Moments.about(weight, shift[part], sums[part, 0], sums[part, 1], sums[part, 3] == 0)
        for weight, part in ((total, slice(width)), (attempts, slice(width, None)))
    )
    return Sweep(value, sums[:width, 4], symmetric(lower, width), leverage, design, response, sums[:width, 2])


def sparse_gram(X: Matrix, weights: Array | None) -> Array:
    from .compiled.sparse import add_half_gram

    half, weights = np.zeros((X.shape[1],) * 2), np.ones(X.shape[0]) if weights is None else weights
    columns, starts = X.indices.astype(np.int32, copy=False), X.indptr.astype(np.int64)
    add_half_gram(X.data, columns, starts, np.ascontiguousarray(weights), half)
    return half + half.T
