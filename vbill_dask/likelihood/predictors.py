"""The chain rule between a family's K linear predictors, η_k = X_k β_k + offset_k, and their coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..core.layout import Coefficients, Layout
from ..core.matrices import cross, project, scaled_rows
from ..core.units import Array, Matrix, Units
from ..families.base import is_zero, pairs

Designs = Sequence[Matrix | None]  # X_k for each predictor; None is an intercept alone


def designs(layout: Layout, units: Units) -> Designs:
    return [units[block.design] if isinstance(block, Coefficients) else None for block, _ in layout.predictors]


def linear_predictors(layout: Layout, units: Units, draws: Array) -> list[Array]:
    """Return each η_k, with shape (draws, rows), or (draws, 1) where it is the same in every row."""
    etas = []
    for (block, span), X in zip(layout.predictors, designs(layout, units), strict=True):
        eta, offset = draws[:, span] if X is None else project(X, draws[:, span]), units.get(block.offset)
        etas.append(eta if offset is None else np.add(eta, offset, out=None if X is None else eta))
    return etas


def transposed(X: Matrix | None, values: Any, shape: tuple[int, ...]) -> Array:
    """Return X'v along the last axis, for values that broadcast to `shape`, which ends in the rows."""
    values = np.broadcast_to(values, shape)
    return values.sum(axis=-1, keepdims=True) if X is None else values @ X


def information(all_designs: Designs, curvatures: Sequence[Any], first: Array, rows: int) -> Array:
    """Return the matrix whose block (j, k) is X_j' diag(curvature_jk) X_k. Block (0, 0) is given as `first`."""
    if len(all_designs) == 1:
        return first
    ends = np.cumsum([1 if X is None else X.shape[1] for X in all_designs])
    spans, matrix = list(map(slice, [0, *ends], ends)), np.zeros((ends[-1], ends[-1]))
    matrix[spans[0], spans[0]] = first
    for (j, k), curvature in zip(pairs(len(all_designs)), curvatures, strict=False):
        if not j or is_zero(curvature):
            continue
        left, right = all_designs[j], all_designs[k]
        if left is None:
            block = transposed(right, curvature, (1, rows))
        elif right is None:
            block = transposed(left, curvature, (1, rows)).T
        else:
            block = cross(left, right, np.broadcast_to(curvature, rows))
        matrix[spans[j], spans[k]], matrix[spans[k], spans[j]] = block, block.T
    return matrix


def sparse_information(all_designs: Designs, curvatures: Sequence[Any], rows: int) -> Matrix:
    """Return the `information`, block (0, 0) included, as a sparse matrix."""
    columns = [sparse.csr_array(np.ones((rows, 1)) if X is None else X) for X in all_designs]
    blocks: list[list[Any]] = [
        [sparse.csr_array((left.shape[1],) * 2) if left is right else None for right in columns] for left in columns
    ]
    for (j, k), curvature in zip(pairs(len(columns)), curvatures, strict=False):
        if not is_zero(curvature):
            blocks[j][k] = sparse.csr_array(scaled_rows(columns[k], curvature).T.tocsr() @ columns[j]).T
            blocks[k][j] = blocks[j][k].T
    return blocks[0][0] if len(blocks) == 1 else sparse.block_array(blocks, format="csr")
