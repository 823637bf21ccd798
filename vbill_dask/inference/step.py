"""The state of the approximation, what one set of draws says about it, and the natural-gradient step."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ..core.expansion import Estimate, cholesky, covariance_root
from ..core.options import Options
from ..core.units import Array, Matrix
from .factor import Factor, eigenvector_start, factor_step, nearest_factor


@dataclass(frozen=True)
class State:
    """N(mean, root @ root.T), in working coordinates."""

    mean: Array
    root: Array
    precision: Array  # the posterior's average curvature; the inverse covariance, unless that is a factor
    precision_root: Array  # covariance_root(precision)
    factor: Factor | None = None  # in reported coordinates


@dataclass(frozen=True)
class Probe:
    """Estimates of expectations of the log posterior under a state."""

    elbo: float
    gradient: Array
    curvature: Array


def _with_factor(mean: Array, precision: Array, root: Array, factor: Factor, basis: Matrix) -> State:
    return State(mean, sparse.linalg.spsolve_triangular(basis, factor.root, lower=False), precision, root, factor)


def initial_state(mean: Array, precision: Array, basis: Matrix, options: Options) -> State:
    root = covariance_root(precision)
    if cholesky(precision) is None:
        inverse = linalg.solve_triangular(root, np.eye(len(root)))
        precision = inverse.T @ inverse
    if options.covariance == "full":
        return State(mean, root, precision, root)
    choose = eigenvector_start if options.step == "robbins_monro" else nearest_factor
    return _with_factor(mean, precision, root, choose(basis @ root, options.rank), basis)


def measure(state: State, noise: Array, posterior: Estimate, plain: bool) -> Probe:
    """Average over the draws `mean + root @ noise`.

    The current quadratic serves as a control variate, and is exact for a Gaussian posterior. With `plain`
    the gradients are the paper's reparameterisation estimates, which use none.
    """
    root, count = state.root, len(noise)
    steps = noise @ root.T
    pull = steps @ state.precision
    expected = len(root) if state.factor is None else np.sum(root * (state.precision @ root))
    entropy = np.log(np.abs(root.diagonal())).sum() if state.factor is None else np.linalg.slogdet(root)[1]
    entropy += len(root) * (1 + np.log(2 * np.pi)) / 2
    elbo = posterior.values.mean() + (np.sum(steps * pull) / count - expected) / 2 + entropy
    gradient = posterior.gradients.mean(axis=0)
    if posterior.hessian is not None and not plain:
        return Probe(elbo, gradient, -posterior.hessian)
    # Stein's lemma: the covariance of the gradient with the noise gives the expected Hessian.
    gradients = posterior.gradients if plain else posterior.gradients + pull
    stein = -np.linalg.solve(root.T, noise.T @ gradients / count)
    return Probe(elbo, gradient, (stein + stein.T) / 2 + (0 if plain else state.precision))


def step(state: State, probe: Probe, rate: float, basis: Matrix, options: Options) -> State:
    """Move `rate` of the way along the natural gradient, or less where that is unsafe."""
    if state.factor is not None and options.step == "robbins_monro":
        direction = state.root @ (probe.gradient @ state.root)
        # A factor can overstate the variance in some direction, where a full step would overshoot the mode.
        to_mode = (direction @ probe.gradient) / max(direction @ state.precision @ direction, 1e-300)
        inverse = sparse.linalg.spsolve_triangular(basis, np.eye(len(direction)), lower=False)
        factor = factor_step(state.factor, inverse.T @ probe.curvature @ inverse, rate)
        mean = state.mean + min(rate, to_mode) * direction
        return _with_factor(mean, state.precision, state.precision_root, factor, basis)
    for _ in range(40):  # no variance may more than treble
        precision = state.precision + rate * (probe.curvature - state.precision)
        if cholesky(precision - state.precision / 3) is not None:
            break
        rate /= 2
    else:
        precision, rate = state.precision, 0.0
    root = covariance_root(precision)
    mean = state.mean + rate * (root @ (probe.gradient @ root))
    if state.factor is None:
        return State(mean, root, precision, root)
    return _with_factor(mean, precision, root, nearest_factor(basis @ root, options.rank), basis)
