"""Variances, and what they show of dependent columns, for a model that is too wide for a dense matrix."""

import numpy as np
from scipy import sparse

from ..cholesky.inverse import SparseInverse
from ..core.moments import Moments
from ..core.units import TINY, Array, Matrix

# Shares of the Gram matrix's diagonal that are added to it. Both are above the rounding error of its factor, and below
# the share that one row in a billion has.
_RIDGES = (1e-10, 1e-11)
MAX_FLOPS = 5e9  # in a factor. A fit makes a thousand or more, so with more it would take over ten minutes.


def _variances(basis: Matrix | None, gram: Matrix) -> tuple[Array, Array]:
    """Return the least-squares variances, and whether each is infinite: whether it grows as the ridge shrinks."""
    scale = np.where(gram.diagonal() > 0, gram.diagonal(), 1.0)
    first = SparseInverse(gram + sparse.diags_array(_RIDGES[0] * scale), most_flops=MAX_FLOPS)
    second = SparseInverse(gram + sparse.diags_array(_RIDGES[1] * scale), first.tiling)
    variances = first.variances(basis)
    return variances, second.variances(basis) > np.sqrt(_RIDGES[0] / _RIDGES[1]) * variances


def aliased(basis: Matrix | None, working_gram: Matrix) -> Array:
    """Return whether each column has a part in an exact relation."""
    return _variances(basis, working_gram)[1]


def inflation(basis: Matrix | None, working_gram: Matrix, moments: Moments) -> Array:
    """Return `conditioning.inflation` for a sparse Gram matrix. A column that is part of an exact relation gets 1."""
    indicator = moments.binary | moments.constant
    if indicator.all():
        return np.ones(len(indicator))
    (variances, infinite), alone = _variances(basis, working_gram), 1 / np.maximum(moments.squares, TINY)
    if indicator.any():
        raw = working_gram
        if basis is not None:
            inverse = inverse_basis(basis)
            raw = inverse.T @ working_gram @ inverse
        own = np.flatnonzero(indicator)
        alone[own] = _variances(None, sparse.csr_array(raw)[own][:, own])[0]
    return np.where(moments.constant | infinite, 1.0, np.sqrt(np.maximum(variances / alone, 1)))


def inverse_basis(basis: Matrix) -> Matrix:
    """Return the inverse of a matrix that is the identity but for a few rows and columns."""
    size, cells = basis.shape[0], sparse.coo_array(basis)
    own = np.union1d(*(each[cells.row != cells.col] for each in (cells.row, cells.col)))
    block = sparse.coo_array(np.linalg.inv(sparse.csr_array(basis)[own][:, own].toarray()) - np.eye(len(own)))
    return sparse.csr_array(
        sparse.eye_array(size) + sparse.coo_array((block.data, (own[block.row], own[block.col])), basis.shape)
    )
