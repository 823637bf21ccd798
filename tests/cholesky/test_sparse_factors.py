"""The sparse factorisation, against dense linear algebra."""

import numpy as np
import pytest
from scipy import sparse

from vbill_dask.cholesky import factors
from vbill_dask.cholesky.factors import Factors, Tiling
from vbill_dask.cholesky.ordering import TooDense, analyse


def random_precision(size, density, rng):
    links = sparse.random_array((size, size), density=density, rng=rng).toarray()
    links += links.T
    return np.diag(links.sum(axis=1) + rng.uniform(0.1, 2, size)) - links


def factorised(matrices):
    tiling = Tiling(analyse(sparse.coo_array(matrices[0])))
    rows, columns = (tiling.pattern.order[each] for each in (tiling.pattern.rows, tiling.pattern.columns))
    return Factors.of(tiling, tiling.tiled(matrices[:, rows, columns]).copy()), rows, columns


@pytest.mark.parametrize("kernels", ["lanes", "floats", "numpy"])
@pytest.mark.parametrize(("size", "density"), [(1, 1), (30, 0), (90, 0.01), (70, 0.04), (30, 0.5)])
def test_solves_determinants_and_inverses(size, density, kernels, monkeypatch):
    if kernels == "floats":
        monkeypatch.setattr(factors, "_MAX_IN_LANES", 0)
    if kernels == "numpy":
        monkeypatch.setattr(factors, "load", lambda name: None)
    rng = np.random.default_rng(size)
    scales, right = 10 ** rng.uniform(-3, 3, (3, size)), rng.normal(size=(3, size))
    matrices = random_precision(size, density, rng) * scales[:, None] * scales[..., None]
    own, rows, columns = factorised(matrices)
    tiling, order = own.tiling, own.tiling.pattern.order
    solution = tiling.untiled(own.solve(tiling.tiled(right[:, order])), 3)
    np.testing.assert_allclose(solution, np.linalg.solve(matrices, right[..., None])[:, order, 0], rtol=1e-7)
    np.testing.assert_allclose(tiling.untiled(own.totals, 3)[:, 1], np.linalg.slogdet(matrices)[1], atol=1e-9)
    inverses, units = np.linalg.inv(matrices)[:, rows, columns], scales[:, rows] * scales[:, columns]
    np.testing.assert_allclose(tiling.untiled(own.selected_inverse(), 3) * units, inverses * units, atol=1e-9)
    assert not own.raised.any()


def test_an_indefinite_matrix_is_raised_on_its_diagonal_and_says_so():
    matrix = random_precision(40, 0.05, np.random.default_rng(0)) - 2 * np.eye(40)
    own, _, _ = factorised(matrix[None])
    raised = matrix + np.diag(own.raised[0, own.tiling.pattern.ranks, 0])
    assert np.linalg.eigvalsh(matrix).min() < 0 < np.linalg.eigvalsh(raised).min()
    assert own.totals[0, 1, 0] == pytest.approx(np.linalg.slogdet(raised)[1])


def test_nested_factors_of_any_depth_do_not_fill_in():
    leaves = np.arange(3**7)
    Z = sparse.hstack([sparse.csr_array((np.ones(len(leaves)), (leaves, leaves // 3**k))) for k in range(8)])
    precision = Z.T @ Z
    assert len(analyse(precision).rows) <= sparse.tril(precision).nnz + 24**2 / 2


def test_a_factor_that_fills_in_is_refused_before_it_is_made():
    rng, rows = np.random.default_rng(0), np.arange(40_000)
    Z = sparse.hstack(
        [sparse.csr_array((np.ones(len(rows)), (rows, rng.integers(4000, size=len(rows))))) for _ in "ab"]
    )
    with pytest.raises(TooDense):
        analyse(Z.T @ Z, 1e8)
