"""The paper's covariance, BB' + c²I, for any number of columns of B."""

from typing import NamedTuple

import numpy as np

from ..core.units import TINY, Array

_MAX_CHANGE = 0.5  # of c, or of any direction of B, in one step, so that neither can pass through 0


class FactorParameters(NamedTuple):
    """B and c of the covariance BB' + c²I. The class also holds their gradients and steps."""

    loadings: Array  # B: (parameters, rank)
    noise: float  # c

    @property
    def root(self) -> Array:
        """A square R whose RR' is the covariance, found without forming it."""
        wide = np.column_stack([self.loadings, self.noise * np.eye(len(self.loadings))])
        upper = np.linalg.qr(wide.T).R
        return upper.T * np.sign(upper.diagonal())


def _spectrum(root: Array, rank: int) -> tuple[Array, Array, int]:
    vectors, sds, _ = np.linalg.svd(root)
    # d - 1 columns already give every covariance, and more would make the Fisher matrix singular.
    rank = min(rank, len(root) - 1)
    return vectors[:, :rank], np.maximum(sds, np.finfo(float).eps * sds[0]) ** 2, rank


def eigenvector_start(root: Array, rank: int) -> FactorParameters:
    """The paper's start from the covariance RR': its leading eigenvectors, and the mean of what is left."""
    vectors, variances, rank = _spectrum(root, rank)
    return FactorParameters(vectors * np.sqrt(variances[:rank]), np.sqrt(variances[rank:].sum() / len(root)))


def nearest_factor(root: Array, rank: int) -> FactorParameters:
    """The factor form that minimises the Kullback-Leibler divergence to N(0, RR')."""
    vectors, variances, rank = _spectrum(root, rank)
    noise = 1 / np.mean(1 / variances[rank:])
    return FactorParameters(vectors * np.sqrt(np.maximum(variances[:rank] - noise, 0)), np.sqrt(noise))


def bound_gradient(factor: FactorParameters, curvature: Array) -> FactorParameters:
    """The lower bound's gradient in B and c, given minus the expected Hessian of the log posterior."""
    B, c = factor
    inner = B.T @ B + c**2 * np.eye(B.shape[1])
    entropy_loadings = np.linalg.solve(inner, B.T).T
    entropy_noise = (len(B) - np.sum(B * entropy_loadings)) / c
    return FactorParameters(entropy_loadings - curvature @ B, entropy_noise - c * np.trace(curvature))


def natural_gradient(factor: FactorParameters, gradient: FactorParameters) -> FactorParameters:
    """The inverse Fisher matrix times a gradient, in closed form.

    The Fisher metric separates into the span of B, the rest, and the block between them. At rank 1 this
    is the paper's formula. Above it, rotations of B change nothing, and the step has no part along them.
    """
    B, c = factor
    size, rank = B.shape
    inner = B.T @ B
    inverse, identity = np.linalg.pinv(inner, hermitian=True), np.eye(rank)
    stretch = identity + c**2 * inverse
    along = B.T @ gradient.loadings
    along = (along + along.T) / 2
    noise = c**3 * (gradient.noise / c - np.trace(inverse @ along)) / (2 * (size - rank))
    across = c**2 * (gradient.loadings - B @ inverse @ (B.T @ gradient.loadings)) @ stretch
    within = B @ (stretch @ along @ stretch / 2 - c * noise * inverse)
    return FactorParameters(across + within, noise)


def factor_step(factor: FactorParameters, curvature: Array, rate: float) -> FactorParameters:
    """A natural-gradient step, cut short if it would change c, or any direction of B, by too much."""
    step = natural_gradient(factor, bound_gradient(factor, curvature))
    change = abs(step.noise) / factor.noise
    if factor.loadings.size:
        change = max(change, float(np.linalg.norm(step.loadings @ np.linalg.pinv(factor.loadings), 2)))
    rate = min(rate, _MAX_CHANGE / max(change, TINY))
    return FactorParameters(factor.loadings + rate * step.loadings, factor.noise + rate * step.noise)
