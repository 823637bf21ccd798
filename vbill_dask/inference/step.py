"""The Gaussian q, the expectations that one set of draws estimates, and the two natural-gradient steps."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ..core.expansion import Estimate, cholesky, covariance_root
from ..core.options import Options
from ..core.units import TINY, Array, Matrix
from .factor import FactorParameters, eigenvector_start, factor_step, nearest_factor

_MAX_GROWTH = 3  # of any variance in one step, since the draws say little about a region much wider than theirs
_MAX_HALVINGS = 40  # of the step size, after which nothing is left of it


@dataclass(frozen=True)
class Variational:
    """q = N(mean, root @ root.T), in working coordinates."""

    mean: Array
    root: Array
    precision: Array  # the posterior's average curvature; the inverse covariance, unless that is a factor
    precision_root: Array  # covariance_root(precision)
    factor: FactorParameters | None = None  # in reported coordinates


@dataclass(frozen=True)
class Expectations:
    """Estimates under q, for the log posterior h."""

    elbo: float  # E[h] plus the entropy of q
    gradient: Array  # E[∇h]
    curvature: Array  # −E[∇²h]
    residuals: Array  # (draws, parameters): what of each gradient the quadratic of q does not explain

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.gradient).all() and np.isfinite(self.curvature).all())


def _with_factor(mean: Array, precision: Array, root: Array, factor: FactorParameters, basis: Matrix) -> Variational:
    return Variational(mean, sparse.linalg.spsolve_triangular(basis, factor.root, lower=False), precision, root, factor)


def gaussian(mean: Array, precision: Array, basis: Matrix, options: Options) -> Variational:
    """Return the member of the variational family that stands for N(mean, inverse of precision)."""
    root = covariance_root(precision)
    if cholesky(precision) is None:
        inverse = linalg.solve_triangular(root, np.eye(len(root)))
        precision = inverse.T @ inverse
    if options.covariance == "full":
        return Variational(mean, root, precision, root)
    choose = eigenvector_start if options.step == "robbins_monro" else nearest_factor
    return _with_factor(mean, precision, root, choose(basis @ root, options.rank), basis)


def expectations(q: Variational, noise: Array, posterior: Estimate, plain: bool) -> Expectations:
    """Average over the draws θ = μ + Rε, where ε is the `noise`.

    Without a Hessian, Stein's lemma gives E[∇²h] = R⁻ᵀ E[ε ∇h']. The quadratic of q serves as a control variate,
    which is exact for a Gaussian posterior. With `plain` there is none, as in the paper's reparameterisation gradient.
    """
    root, count = q.root, len(noise)
    steps = noise @ root.T
    pull = steps @ q.precision
    expected = len(root) if q.factor is None else np.sum(root * (q.precision @ root))
    entropy = np.log(np.abs(root.diagonal())).sum() if q.factor is None else np.linalg.slogdet(root)[1]
    entropy += len(root) * (1 + np.log(2 * np.pi)) / 2
    elbo = posterior.values.mean() + (np.sum(steps * pull) / count - expected) / 2 + entropy
    gradient = posterior.gradients.mean(axis=0)
    residuals = posterior.gradients - gradient + pull
    if posterior.hessian is not None and not plain:
        return Expectations(elbo, gradient, -posterior.hessian, residuals)
    gradients = posterior.gradients if plain else posterior.gradients + pull
    stein = -np.linalg.solve(root.T, noise.T @ gradients / count)
    return Expectations(elbo, gradient, (stein + stein.T) / 2 + (0 if plain else q.precision), residuals)


def natural_step(q: Variational, expected: Expectations, rate: float, basis: Matrix, options: Options) -> Variational:
    """Take a natural-gradient step of size a in the Gaussian's natural parameters.

    The precision becomes P ← (1 − a) P − a E[∇²h], and then the mean μ ← μ + a P⁻¹ E[∇h].
    """
    for _ in range(_MAX_HALVINGS):
        precision = q.precision + rate * (expected.curvature - q.precision)
        if cholesky(precision - q.precision / _MAX_GROWTH) is not None:
            break
        rate /= 2
    else:
        precision, rate = q.precision, 0.0
    root = covariance_root(precision)
    mean = q.mean + rate * (root @ (expected.gradient @ root))
    if q.factor is None:
        return Variational(mean, root, precision, root)
    return _with_factor(mean, precision, root, nearest_factor(basis @ root, options.rank), basis)


def published_step(q: Variational, expected: Expectations, rate: float, basis: Matrix) -> Variational:
    """Take the paper's step in λ = (μ, B, c): λ ← λ + a I(λ)⁻¹ ∇LB, where I is the Fisher information of q."""
    assert q.factor is not None
    direction = q.root @ (expected.gradient @ q.root)
    # A factor can overstate the variance in some direction, where a full step would overshoot the mode.
    to_mode = (direction @ expected.gradient) / max(direction @ q.precision @ direction, TINY)
    inverse = sparse.linalg.spsolve_triangular(basis, np.eye(len(direction)), lower=False)
    factor = factor_step(q.factor, inverse.T @ expected.curvature @ inverse, rate)
    return _with_factor(q.mean + min(rate, to_mode) * direction, q.precision, q.precision_root, factor, basis)
