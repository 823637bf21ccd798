import numpy as np
import pytest
from scipy import sparse, stats

from vbill_dask.core.expansion import Estimate
from vbill_dask.inference.chains import run_chains
from vbill_dask.inference.hamiltonian import Hamiltonian, plain_target
from vbill_dask.inference.mixture import Mixture


def test_the_mixture_draws_from_its_own_density():
    rng = np.random.default_rng(0)
    draws = np.column_stack([rng.exponential(size=2000), rng.normal(size=2000)])
    mixture = Mixture.fitted(draws, -draws[:, 0] - draws[:, 1] ** 2 / 2, rng)
    points = mixture.draw(200_000, rng)
    weights = np.exp(stats.multivariate_normal([1, 0], 0.2).logpdf(points) - mixture.log_density(points))
    np.testing.assert_allclose(np.cov(points.T, aweights=weights), 0.2 * np.eye(2), atol=0.004)


def test_the_mixtures_density_integrates_to_1():
    mixture = Mixture.around(np.array([1.0, -2.0]), np.array([[2.0, 0.0], [1.0, 0.5]]))
    points, target = mixture.sobol(np.random.default_rng(0))(4096), stats.multivariate_normal([1, -2], [[3, 1], [1, 1]])
    assert np.exp(target.logpdf(points) - mixture.log_density(points)).mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("width", [1.0, 0.3])
@np.errstate(all="ignore")  # a trajectory may diverge
def test_chains_that_jump_find_a_bananas_moments(width, seed):
    def banana(points):
        """x is standard normal, and y is N(x², width²)."""
        x, y = points.T
        gap = (y - x**2) / width
        return Estimate(-(x**2 + gap**2) / 2, np.column_stack([2 * x * gap / width - x, -gap / width]))

    rng, basis = np.random.default_rng(seed), sparse.eye_array(2)
    kernel = Hamiltonian(rng.normal(size=(64, 2)), np.eye(2), 1.0, basis)
    chains, _ = run_chains(kernel, plain_target(banana, basis), rng, 0.017, lambda share: None)
    np.testing.assert_allclose(chains.mean, [0, 1], atol=0.05)
    np.testing.assert_allclose(chains.sd, [1, np.sqrt(2 + width**2)], rtol=0.04)
