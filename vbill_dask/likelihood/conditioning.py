"""Nearly and exactly dependent columns.

X'WX loses twice the digits that X does, so a column that the earlier ones almost reproduce (a timestamp
beside an intercept, year² beside year) is replaced by its residual on them. That is a unit triangular
change of basis, which leaves the other columns, and any sparsity, alone.
"""

import numpy as np
from scipy import linalg, sparse

from ..core.expansion import cholesky, covariance_root
from ..core.matrices import gram
from ..core.moments import Moments
from ..core.units import Array, Matrix

INFLATION_LIMIT = 10.0  # of a standard error; columns more entangled than this get a wider default prior
_NEARLY = 1e-6  # a column is replaced when its residual holds less than this share of its sum of squares
_RESOLVED = 1e-12  # below this share, the residual that a Gram matrix gives is rounding error
_STORAGE = 1e-6  # the relative error of numbers that were stored in float32, or as text with seven digits
_ARITHMETIC = 1e-14  # and that of a sum of some dozens of numbers in float64
_MAX_ROUNDS = 6  # of improving a basis. Each recovers up to six digits, and a tenth-degree polynomial takes three.


def apply_basis(X: Matrix, basis: Matrix | None) -> Matrix:
    if basis is None:
        return X
    if sparse.issparse(X):
        return X @ basis
    replaced = np.flatnonzero(np.bincount(basis.indices) > 1)
    changed = np.array(X, np.float64, order="K")
    changed[:, replaced] = X @ basis[:, replaced].toarray()
    return changed


def _arithmetic_noise(basis: Matrix | None, moments: Moments) -> Array:
    """Return the sum of squares under which a working column is only the rounding error of float64."""
    return moments.weight * (_ARITHMETIC * (moments.rms if basis is None else abs(basis).T @ moments.rms)) ** 2


def _eliminate(basis: Matrix | None, matrix: Array, moments: Moments) -> tuple[Array, Array]:
    """Return a Cholesky factor of the working Gram matrix that skips the aliased columns, and every pivot.

    A residual under `_STORAGE` of its column's sd is what rounding leaves of an exact relation among stored columns.
    But it is also what is left of x¹⁰ beside the lower powers. Those are nearly dependent already, so the residual's
    share of its column must also be `_STORAGE` times the least share among the others in the relation.
    """
    floor = np.maximum(_RESOLVED * matrix.diagonal(), _arithmetic_noise(basis, moments))
    small, factor = moments.weight * (_STORAGE * moments.sd) ** 2, cholesky(matrix)
    if factor is not None and (factor.diagonal() ** 2 > np.maximum(floor, small)).all():
        return factor, factor.diagonal() ** 2
    factor, pivots = np.zeros_like(matrix), np.zeros(len(matrix))

    def is_rounding(j: int) -> bool:
        related = _relation(basis, factor, moments, j)
        shares = pivots[related] / moments.rms[related] ** 2  # the last is column j's
        return bool(shares[-1] <= _STORAGE**2 * shares[:-1].min(initial=moments.weight))

    for j in range(len(matrix)):
        column = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        pivots[j] = column[0]
        if pivots[j] > floor[j] and not (pivots[j] <= small[j] and is_rounding(j)):
            factor[j:, j] = column / np.sqrt(column[0])
    return factor, pivots


def _regression(factor: Array, j: int | np.integer) -> Array:
    """The coefficients of column j on the earlier columns that `_eliminate` kept."""
    kept = np.flatnonzero(factor.diagonal()[:j])
    coefficients = np.zeros(len(factor))
    if len(kept):
        coefficients[kept] = linalg.solve_triangular(factor[np.ix_(kept, kept)].T, factor[j, kept])
    return coefficients


def _relation(basis: Matrix | None, factor: Array, moments: Moments, j: int) -> Array:
    """Return the earlier columns that have a real part in reproducing column j, and then j."""
    relation = -_regression(factor, j)
    relation[j] = 1
    sizes = np.abs(relation if basis is None else basis @ relation) * moments.rms
    involved = sizes > max(1e-5 * moments.sd[j], 1e-9 * moments.rms[j])
    involved[j] = True
    return np.flatnonzero(involved)


def _improved_among_dense(basis: Matrix | None, working_gram: Matrix, moments: Moments) -> Matrix | None:
    """Improve the basis of a sparse Gram matrix. To avoid fill, only columns that overlap most others are mixed."""
    size, whole = (
        working_gram.shape[0],
        sparse.eye_array(working_gram.shape[0], format="csr") if basis is None else basis,
    )
    links = np.diff(sparse.csr_array(working_gram).indptr)
    own = np.flatnonzero((links > size / 2) | (np.diff(whole.indptr) > 1) | (np.bincount(whole.indices) > 1))
    block = None if basis is None else basis[own][:, own]
    if not len(own) or (better := improved(block, working_gram[own][:, own].toarray(), moments[own])) is None:
        return None
    above = sparse.triu(better, 1, format="coo")
    return sparse.csr_array(
        sparse.eye_array(size) + sparse.coo_array((above.data, (own[above.row], own[above.col])), whole.shape)
    )


def improved(basis: Matrix | None, working_gram: Matrix, moments: Moments) -> Matrix | None:
    """A better basis, given the Gram matrix in this one. None if this one will do."""
    if sparse.issparse(working_gram):
        return _improved_among_dense(basis, working_gram, moments)
    size, squares = len(working_gram), working_gram.diagonal()
    factor, pivots = _eliminate(basis, working_gram, moments)
    weak = np.flatnonzero((pivots < _NEARLY * squares) & (squares > _arithmetic_noise(basis, moments)))
    if not len(weak):
        return None
    change = np.eye(size)
    for j in weak:
        coefficients = _regression(factor, j)
        change[:, j] -= np.where(coefficients**2 * squares > 1e-28 * squares[j], coefficients, 0)
    return sparse.csr_array(change if basis is None else basis @ change)


def find_basis(X: Matrix, moments: Moments) -> tuple[Matrix | None, Array]:
    """A basis for these rows, and their Gram matrix in it."""
    basis, working_gram = None, gram(X)
    for _ in range(_MAX_ROUNDS):
        better = improved(basis, working_gram, moments)
        if better is None:
            break
        basis, working_gram = better, gram(apply_basis(X, better))
    return basis, working_gram


def aliased(basis: Matrix | None, working_gram: Array, moments: Moments) -> dict[int, Array]:
    """For each column that earlier ones reproduce, the columns in that relation."""
    factor, _ = _eliminate(basis, working_gram, moments)
    return {int(j): _relation(basis, factor, moments, int(j)) for j in np.flatnonzero(factor.diagonal() == 0)}


def inflation(basis: Matrix | None, working_gram: Array, moments: Moments) -> Array:
    """By what factor the other columns widen each coefficient's standard error.

    An indicator is compared with a model of the indicators alone, so that a rare baseline level does not
    count. Aliased columns are left out, and get 1.
    """
    size = len(working_gram)
    change = np.eye(size) if basis is None else basis.toarray()
    factor, _ = _eliminate(basis, working_gram, moments)
    kept = factor.diagonal() > 0
    result = np.ones(size)
    indicator = (moments.binary | moments.constant)[kept]
    if indicator.all():
        return result
    change, factor = change[np.ix_(kept, kept)], factor[np.ix_(kept, kept)]
    variance = (linalg.solve_triangular(factor, change.T, lower=True) ** 2).sum(axis=0)
    alone = 1 / np.maximum(moments.squares[kept], 1e-300)
    if indicator.any():
        raw = linalg.solve_triangular(change.T, factor, lower=True, unit_diagonal=True)[indicator]
        alone[indicator] = (covariance_root(raw @ raw.T) ** 2).sum(axis=1)
    result[kept] = np.sqrt(np.maximum(variance / alone, 1))
    return np.where(moments.constant, 1.0, result)


def entangled(information: Array, moments: Moments, limit: float) -> bool:
    """Whether X'WX suggests that some `inflation` passes the limit, or that a column is aliased."""
    seen = information.diagonal() > 0
    information = information[np.ix_(seen, seen)]
    squares, factor = information.diagonal(), cholesky(information)
    if factor is None or (factor.diagonal() ** 2 < _NEARLY * squares).any():
        return True
    indicator, alone = (moments.binary | moments.constant)[seen], 1 / squares
    if indicator.all():
        return False
    if indicator.sum() > 1:  # as in `inflation`
        alone[indicator] = (covariance_root(information[np.ix_(indicator, indicator)]) ** 2).sum(axis=1)
    return bool(((covariance_root(information) ** 2).sum(axis=1) / alone).max() > limit**2)
