import numpy as np
import pytest
from oracles import derivative
from scipy import sparse, stats

import vbill_dask as vb
from vbill_dask.priors.independent import LogPrior


def test_priors_are_scipys_in_any_basis():
    basis, point = sparse.csr_array([[1.0, 0.4], [0.0, 1.0]]), np.array([0.3, -4.0])
    prior = LogPrior({"a": vb.Normal(1, 2), "b": vb.StudentT(3, -1, 0.5)}, basis)

    def reference(point):
        a, b = basis @ point
        return stats.norm(1, 2).logpdf(a) + stats.t(3, -1, 0.5).logpdf(b)

    found = prior(point[None])
    assert found.values[0] == pytest.approx(reference(point))
    np.testing.assert_allclose(found.gradients[0], derivative(reference, point), atol=1e-8)
    np.testing.assert_allclose(found.hessian, derivative(lambda p: prior(p[None]).gradients[0], point), atol=1e-8)
