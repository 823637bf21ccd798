from dataclasses import replace

import numpy as np
import pytest

from vbill_dask.core.indexed import Indexed, Slot
from vbill_dask.core.units import Units
from vbill_dask.families.table import find_family
from vbill_dask.likelihood.rows import GLM

ROWS = 1101


def random_design(seed):
    """Return an `Indexed`, and the same matrix written entry by entry."""
    rng = np.random.default_rng(seed)
    widths = rng.permutation([0] * rng.integers(0, 7) + [*rng.integers(1, 9, rng.integers(1, 6))])  # 0 is dense
    firsts = np.r_[0, np.cumsum(np.maximum(widths, 1))]
    matrix, slots, positions = np.zeros((ROWS, firsts[-1])), [], firsts[:-1][widths == 0]
    matrix[:, positions] = rng.normal(3, 1, (ROWS, len(positions)))
    for first, width in zip(firsts[:-1][widths > 0], widths[widths > 0], strict=True):
        columns = rng.integers(-1, width, ROWS, dtype=np.int32)
        values = rng.normal(size=ROWS) if rng.random() < 0.5 else None
        slots.append(Slot(int(first), columns, values))
        for row in np.flatnonzero(columns >= 0):
            matrix[row, first + columns[row]] = 1 if values is None else values[row]
    return Indexed(np.asfortranarray(matrix[:, positions]), positions, tuple(slots), matrix.shape[1]), matrix


@pytest.mark.parametrize("seed", range(8))
def test_it_acts_as_the_matrix_that_it_stands_for(seed):
    (X, matrix), (other, second), rng = random_design(seed), random_design(seed + 100), np.random.default_rng(0)
    right, left, rows = rng.normal(size=(X.width, 2)), rng.normal(size=(2, ROWS)), rng.integers(ROWS, size=30)
    np.testing.assert_array_equal(X.tocsr().toarray(), matrix)
    np.testing.assert_array_equal(X[rows].toarray(), matrix[rows])
    np.testing.assert_array_equal(X[5:40].tocsr().toarray(), matrix[5:40])
    np.testing.assert_array_equal(X.beside(other).tocsr().toarray(), np.hstack([matrix, second]))
    np.testing.assert_allclose(X @ right, matrix @ right, atol=1e-12)
    np.testing.assert_allclose(left @ X, left @ matrix, atol=1e-10)


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "gaussian"])
@pytest.mark.parametrize("seed", range(6))
def test_the_compiled_sums_by_index_are_numpys_of_the_dense_matrix(family, seed):
    (X, matrix), rng = random_design(seed), np.random.default_rng(0)
    arrays = {"y": rng.integers(2, size=ROWS).astype(float)}
    arrays |= {"offset": rng.normal(size=ROWS), "weights": rng.integers(0, 3, ROWS)} if seed % 2 else {}
    model = GLM(find_family(family, None), list(map(str, range(X.width))), "y")
    point, root = rng.normal(0, 0.1, len(model.layout)), rng.normal(size=(len(model.layout), 3))

    def results(model, design):
        scan = model.scan(model.scannable(Units(arrays | {"X": design})), point, root)
        parts = scan.expansion, scan.summary.design, scan.summary.response
        return scan.leverage, scan.summary.products, *(each for part in parts for each in vars(part).values())

    for found, expected in zip(results(replace(model, large=True), X), results(model, matrix), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
