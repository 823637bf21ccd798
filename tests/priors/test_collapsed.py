import numpy as np
import pytest
from scipy import linalg, stats
from vbill_dask.priors.collapsed import Collapsed, Effects

from vbill_dask.core.covariance import effect_root
from vbill_dask.core.expansion import Estimate, Expansion


@pytest.mark.parametrize("levels", [4, 60])
@pytest.mark.parametrize("seed", range(3))
def test_the_closed_forms_are_those_of_a_dense_linear_model(levels, seed):
    rng, size = np.random.default_rng(seed), 1 + 70 + 2 * levels
    X, y, point, psi = rng.normal(size=(30, size)), rng.normal(size=30), rng.normal(size=size), rng.normal(size=(2, 4))
    terms = [Effects(np.arange(71, size).reshape(-1, 2), slice(0, 3)), Effects(np.arange(1, 71)[:, None], slice(3, 4))]
    own = np.eye(size)[0]  # the first coefficient has a standard normal prior
    value = stats.norm.logpdf(y - X @ point).sum() + stats.norm.logpdf(point[0])
    quadratic = Expansion(point, value, X.T @ (y - X @ point) - own * point, -X.T @ X - np.diag(own))
    given = Collapsed(quadratic, terms, lambda psi: Estimate(np.zeros(len(psi)), 0 * psi)).given(psi)
    roots, gradient = given.color(np.eye(size)[:, None].repeat(2, axis=1)), rng.normal(size=(2, size))
    for s, each in enumerate(psi):
        slopes = effect_root(each[:3], 2)
        prior = linalg.block_diag(1, np.exp(each[3]) * np.eye(70), *[slopes @ slopes.T] * levels)
        covariance = np.linalg.inv(X.T @ X + np.linalg.inv(prior))
        assert given.log_density[s] == pytest.approx(
            stats.multivariate_normal(None, np.eye(30) + X @ prior @ X.T).logpdf(y)
        )
        np.testing.assert_allclose(given.draw(np.zeros((2, size)))[s], covariance @ X.T @ y, atol=1e-8)
        np.testing.assert_allclose(roots[:, s].T @ roots[:, s], covariance, atol=1e-8)
        np.testing.assert_allclose(given.whiten(gradient)[s], roots[:, s] @ gradient[s], atol=1e-8)
