"""The closed forms and the exact target, against dense algebra and finite differences.

The model has a term in each of two predictors, and one of them is of a kind that the package does not have.
"""

from dataclasses import replace

import numpy as np
import pytest
from oracles import exact_posterior
from scipy import linalg, sparse, stats
from threadpoolctl import threadpool_limits

from vbill_dask.core.layout import Coefficients, Layout, Variances
from vbill_dask.inference.multilevel.outputs import Outputs
from vbill_dask.inference.multilevel.solving import MultilevelProblem, solve
from vbill_dask.inference.multilevel.target import Exact
from vbill_dask.likelihood.working import WorkingLikelihood
from vbill_dask.priors.conditional import WorkingPosterior
from vbill_dask.priors.hierarchical import HierarchicalPrior
from vbill_dask.priors.independent import Normal
from vbill_dask.priors.terms import Exchangeable, TermPrior, Weights

LEVELS, TIMES = 12, 9
SIZE = 2 + 2 * LEVELS + TIMES
STEPS = sparse.diags_array([np.ones(TIMES), -np.ones(TIMES - 1)], offsets=[0, -1])


class Walk(TermPrior):
    """A random walk from 0."""

    def matrices(self):
        return [STEPS.T @ STEPS]

    def weights(self, own):
        slopes = np.stack([-np.exp(-own), np.full(own.shape, -TIMES)], axis=1)
        return Weights(np.hstack([np.exp(-own), -TIMES * own]), slopes)


def latent_prior():
    hyper = Layout((Variances("g", ("a", "b")), Variances("t", ("",))))
    blocks = (
        Coefficients("mean", ("one",), penalised=2 * LEVELS),
        Coefficients("zero", ("one",), "X:zero", False, TIMES),
    )
    names = {0: "one", 1 + 2 * LEVELS: "zero~one"}
    terms = [
        Exchangeable(1 + np.arange(2 * LEVELS).reshape(-1, 2), slice(3)),
        Walk(np.arange(SIZE - TIMES, SIZE), slice(3, 4)),
    ]
    reported = Layout((*(replace(block, penalised=0) for block in blocks), *hyper.blocks))
    priors = dict.fromkeys(reported.names, Normal(0, 1))
    basis = sparse.eye_array(SIZE, format="csr")
    return HierarchicalPrior(priors, reported, Layout(blocks), names, basis, terms, hyper, np.zeros(4)).split()


def prior_covariance(theta):
    sds, correlation = np.exp(theta[:2] / 2), np.tanh(theta[2])
    levels = np.kron(np.eye(LEVELS), np.outer(sds, sds) * [[1, correlation], [correlation, 1]])
    return linalg.block_diag(1, levels, 1, np.exp(theta[3]) * np.linalg.inv((STEPS.T @ STEPS).toarray()))


def linear_model(seed):
    """The log-likelihood of y ~ N(Zx, I), written about a point that is not its mode."""
    rng = np.random.default_rng(seed)
    Z, center = sparse.random_array((150, SIZE), density=0.07, rng=rng), rng.normal(size=SIZE)
    y = Z @ rng.multivariate_normal(np.zeros(SIZE), prior_covariance(np.zeros(4))) + rng.normal(size=150)
    residuals, zeros = y - Z @ center, np.zeros(4)
    value, rest = stats.norm.logpdf(residuals).sum(), (Z.T @ residuals, np.zeros((SIZE, 4)), sparse.csr_array(Z.T @ Z))
    return Z.toarray(), y, WorkingLikelihood(center, zeros, value, zeros, np.diag(zeros), zeros, 0.0, *rest)


def posterior_of(likelihood):
    prior = latent_prior()
    return WorkingPosterior(prior, likelihood, prior.tiling(likelihood.information))


def log_marginal(theta, Z, y):
    root = np.linalg.cholesky(Z @ prior_covariance(theta) @ Z.T + np.eye(len(y)))
    standard = np.r_[linalg.solve_triangular(root, y, lower=True), theta]
    return -(standard @ standard + len(standard) * np.log(2 * np.pi)) / 2 - np.log(root.diagonal()).sum()


def differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return (function(point + moves) - function(point - moves)) / (2 * step)


def bent(likelihood, rng):
    """A working likelihood in which every part is in use."""
    parts = {name: rng.normal(0, 0.2, np.shape(getattr(likelihood, name))) for name in ("score", "rate", "cross")}
    return replace(likelihood, curvature=np.eye(4) / 3, squares=2.0, **parts)


@pytest.mark.parametrize("seed", range(3))
def test_the_marginal_and_the_conditional_mean_are_the_dense_ones(seed):
    (Z, y, likelihood), theta = linear_model(seed), np.random.default_rng(seed).normal(size=(5, 4))
    given = posterior_of(likelihood).given(theta)
    np.testing.assert_allclose(given.log_density, [log_marginal(each, Z, y) for each in theta], rtol=1e-10)
    means = [np.linalg.solve(Z.T @ Z + np.linalg.inv(prior_covariance(each)), Z.T @ y) for each in theta]
    np.testing.assert_allclose(given.draw(), means, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_the_gradients_match_finite_differences(seed):
    rng, likelihood = np.random.default_rng(seed), linear_model(seed)[2]
    posterior, position = posterior_of(bent(likelihood, rng)), rng.normal(size=4 + SIZE)
    posterior.damping = np.eye(4) + 0.3
    expected = differences(lambda theta: posterior.marginal(theta).values, position[:4])
    np.testing.assert_allclose(posterior.marginal(position[None, :4]).gradients[0], expected, atol=1e-6)
    exact = Exact(posterior, bent(likelihood, rng))
    expected = differences(lambda positions: exact(positions).values, position)
    np.testing.assert_allclose(exact(position[None]).gradients[0], expected, atol=1e-6)


def test_the_exact_target_is_the_marginal_where_the_working_likelihood_is_exact():
    (Z, y, likelihood), positions = linear_model(0), np.random.default_rng(0).normal(size=(20, 4 + SIZE))
    there = Exact(posterior_of(likelihood), likelihood)(positions)
    np.testing.assert_allclose(there.values, [log_marginal(each[:4], Z, y) for each in positions], rtol=1e-10)
    np.testing.assert_allclose(there.gradients[:, 4:], 0, atol=1e-8)


@pytest.mark.parametrize(("quadratic", "refine"), [(True, "auto"), (False, "auto"), (False, "always")])
@np.errstate(all="ignore")
@threadpool_limits.wrap(1)
def test_integration_calibration_and_sampling_each_find_the_posterior(quadratic, refine):
    (Z, y, likelihood), prior = linear_model(0), latent_prior()
    mean, sd, evidence = exact_posterior(lambda theta: log_marginal(theta, Z, y), np.zeros(4), 1024)
    outputs, tiling = Outputs(prior.fixed, prior.log_fixed.basis), prior.tiling(likelihood.information)
    problem = MultilevelProblem(prior, likelihood, tiling, outputs, likelihood.x, np.zeros(4), False, quadratic)
    solution = solve(problem, 0.017, refine, np.random.default_rng(0))
    assert solution.sampled == (refine == "always")
    np.testing.assert_array_less(np.abs(solution.chains.mean[:4] - mean) / sd, 0.06)
    np.testing.assert_allclose(solution.chains.sd[:4], sd, rtol=0.05)
    assert solution.evidence == pytest.approx(evidence, abs=0.1)
