"""The compiled sweeps over rows, with their results as the NumPy path has them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..core.indexed import Indexed
from ..core.matrices import dense
from ..core.moments import Moments
from ..core.units import Array, Matrix, Units
from ..families.base import Derivatives, Family
from .kernels import load

_ABSENT = np.zeros(0)
_MIN_CELLS = 8e6  # under this, NumPy has finished before numba has loaded
_MAX_BESIDE_SLOTS = 64  # dense columns. More come from smooths for each level, which are mostly zeros.
MAX_COLUMNS = 200  # of a dense design; beyond this, the time is all BLAS's


def pays(copies: float, X: Matrix) -> bool:
    """Return whether the compiled sweep is worth using, on data that are so many copies of these rows."""
    return copies * max(X.size, 4 * X.shape[0]) >= _MIN_CELLS  # a sparse matrix's size is what it stores


def kernels(X: Matrix) -> Any:
    """Return the compiled module that suits this design, or None if NumPy must serve."""
    if sparse.issparse(X):
        return load("sparse")
    if isinstance(X, Indexed):
        return load("rows") if len(X.positions) <= _MAX_BESIDE_SLOTS else None
    return load("rows") if X.shape[1] <= MAX_COLUMNS else None


class Sweep(NamedTuple):
    value: float
    gradient: Array
    information: Array
    leverage: Array
    design: Moments
    response: Moments
    products: Array


def sweep(
    block: Units, family: Family, coefficients: Array, probes: Array, given: Derivatives | None, usual: float = 0.0
) -> Sweep:
    """Run the compiled sweep over a block.

    Unless the rows' derivatives are `given`, the family must have a compiled form. `usual` is for leverage.
    """
    from .kernels import tiles
    from .kernels.lanes import LANES

    X, width = block["X"], len(coefficients)
    columns = [block.columns.get(name, _ABSENT) for name in ("y", "weights", "trials", "offset")]
    columns += [_ABSENT] * 2 if given is None else [given.slope, given.curvature]
    y, weights, trials, *_ = columns = [_read_only(each) for each in columns]
    heaviest = weights.argmax() if len(weights) else 0
    shift = np.append(dense(X[[heaviest]]), y[heaviest] / (max(trials[heaviest], 1) if len(trials) else 1))
    if isinstance(X, Indexed):  # a slot's column has zeros, and so loses no digits
        shift[np.setdiff1d(np.arange(width), X.positions, assume_unique=True)] = 0
    leverage, totals = np.empty((-(-len(y) // LANES), LANES)), np.zeros((2, LANES))
    totals[1] = usual
    kind = 0 if given is not None else 1 if family.compiled == "logit" else 2
    information, sums = kernels(X).sweep(
        kind, X, tuple(columns), shift, _read_only(coefficients), probes, leverage, totals
    )

    total = float(weights.sum() if len(weights) else len(y))
    attempts = total if not len(trials) else float(trials @ weights if len(weights) else trials.sum())
    first, second, binary = sums[:, tiles.FIRST], sums[:, tiles.SECOND], sums[:, tiles.OTHERS] == 0
    design, response = (
        Moments.about(weight, shift[part], first[part], second[part], binary[part])
        for weight, part in ((total, slice(width)), (attempts, slice(width, None)))
    )
    gradient, products = sums[:width, tiles.GRADIENT], sums[:width, tiles.PRODUCT]
    return Sweep(totals[0].sum(), gradient, information, leverage.ravel()[: len(y)], design, response, products)


def _read_only(values: Array) -> Array:
    """A flat view, so that every array has one type for numba."""
    view = np.ascontiguousarray(values).reshape(-1)
    view.flags.writeable = False
    return view


def indexed_gram(X: Indexed, family: Family, weights: Array | None) -> Array:
    ones = np.ones(X.shape[0])
    block, given = Units({"X": X, "y": ones}), Derivatives(0.0, [ones], [ones if weights is None else weights])
    return sweep(block, family, np.zeros(X.width), np.zeros((0, X.width)), given).information


def sparse_gram(X: Matrix, weights: Array | None) -> Array:
    return kernels(X).gram(X, np.ones(X.shape[0]) if weights is None else weights)
