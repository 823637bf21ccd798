"""The baseline sampler, and the exact posterior by which it and the variational fits are judged."""

import numpy as np
from scipy import special, stats

from .data import PRIOR_VARIANCE


def with_prior(log_likelihood):
    return lambda theta: log_likelihood(theta) - theta @ theta / (2 * PRIOR_VARIANCE)


def adaptive_metropolis(log_density, start, cov, iterations, rng):
    """Haario, Saksman and Tamminen's random walk, less its first quarter.

    The current point's value is kept and never recomputed, so with an unbiased estimate of the density this
    is pseudo-marginal MCMC (Andrieu and Roberts).
    """
    size = len(start)
    chain, point, value = np.empty((iterations, size)), start, log_density(start)
    mean, squares = start.copy(), 100 * cov  # the first guess counts as 100 draws
    for i in range(iterations):
        if i % 50 == 0:
            root = np.linalg.cholesky(2.38**2 / size * squares / (i + 100))
        proposal = point + root @ rng.standard_normal(size)
        proposed = log_density(proposal)
        if -rng.exponential() < proposed - value:
            point, value = proposal, proposed
        chain[i], gap = point, point - mean
        mean += gap / (i + 101)
        squares += np.outer(gap, point - mean)
    return chain[iterations // 4 :]


def exact_moments(log_density, mean, cov, draws):
    """Means and sds by importance sampling from a widened Gaussian. Any rough `mean` and `cov` give the same."""
    z = special.ndtri(stats.qmc.Sobol(len(mean), rng=0).random(draws // 2))
    z = np.concatenate([z, -z])
    points = mean + 1.1 * z @ np.linalg.cholesky(cov).T
    weights = special.softmax(np.array([log_density(each) for each in points]) + np.sum(z * z, axis=1) / 2)
    if weights @ weights > 4 / draws:
        raise RuntimeError("The proposal is too far from the posterior to give its moments.")
    mean = weights @ points
    return mean, np.sqrt(weights @ (points - mean) ** 2)
