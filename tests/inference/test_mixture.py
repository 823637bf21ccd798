import numpy as np
import pytest
from scipy import sparse, stats

from vbill_dask.core.expansion import Estimate
from vbill_dask.core.layout import Free, Layout
from vbill_dask.diagnostics.budget import error_budget, sampler_verdict
from vbill_dask.inference.chains import run_chains
from vbill_dask.inference.hamiltonian import Hamiltonian
from vbill_dask.inference.mixture import Mixture


def test_the_mixture_draws_from_its_own_density():
    rng = np.random.default_rng(0)
    draws = np.column_stack([rng.exponential(size=2000), rng.normal(size=2000)])
    mixture = Mixture.fitted(draws, -draws[:, 0] - draws[:, 1] ** 2 / 2, rng)
    points = mixture.draw(200_000, rng)
    weights = np.exp(stats.multivariate_normal([1, 0], 0.2).logpdf(points) - mixture.log_density(points))
    np.testing.assert_allclose(np.cov(points.T, aweights=weights), 0.2 * np.eye(2), atol=0.004)


@pytest.mark.parametrize("width", [1.0, 0.3])
@np.errstate(all="ignore")  # a trajectory may diverge
def test_chains_that_jump_find_a_bananas_moments_or_diverge(width):
    """The thin one's far tail is too narrow to enter, which leaves an sd 5% short. The divergences must say so."""

    def banana(points):
        """x is standard normal, and y is N(x², width²)."""
        x, y = points.T
        gap = (y - x**2) / width
        return Estimate(-(x**2 + gap**2) / 2, np.column_stack([2 * x * gap / width - x, -gap / width]))

    def flat(points):
        return Estimate(np.zeros(len(points)), np.zeros(points.shape))

    kernel = Hamiltonian(flat, sparse.eye_array(2), np.random.default_rng(0).normal(size=(64, 2)), np.eye(2), 1.0)
    chains = run_chains(kernel, lambda function, *rest: function(banana, *rest), 0, 0.017, lambda share: None)
    np.testing.assert_allclose(chains.mean, [0, 1], atol=0.05)
    if width == 1:
        np.testing.assert_allclose(chains.sd, [1, np.sqrt(2 + width**2)], rtol=0.04)
    else:
        verdict = sampler_verdict(chains, error_budget(chains.sd, chains.error), Layout((Free(("x", "y")),)), 0.02)
        assert "diverged, so the tails of 'y' may be too short" in verdict.reason
