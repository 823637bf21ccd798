"""Values and derivatives of a log density, in the two forms that pass between the packages."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from .units import TINY, Array

_MIN_EIGENVALUE = 1e-11  # relative to the largest: well above rounding error, so that the factor exists


@dataclass(frozen=True)
class Estimate:
    """A log density and its gradient at several draws of the parameters."""

    values: Array  # (draws,)
    gradients: Array  # (draws, parameters)
    hessian: Array | None = None  # averaged over the draws, where that is cheap

    def __add__(self, other: "Estimate") -> "Estimate":
        hessian = None if self.hessian is None or other.hessian is None else self.hessian + other.hessian
        return Estimate(self.values + other.values, self.gradients + other.gradients, hessian)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self + Estimate(-other.values, -other.gradients, None if other.hessian is None else -other.hessian)

    def about(self, point: Array) -> "Expansion":
        """An estimate at a single draw, as the polynomial about it."""
        assert self.hessian is not None
        return Expansion(point, self.values[0], self.gradients[0], self.hessian)


Density = Callable[[Array], Estimate]  # a log density, as a function of draws


@dataclass(frozen=True)
class Expansion:
    """A log density's Taylor polynomial of second order about a point."""

    point: Array
    value: float
    gradient: Array
    hessian: Array

    @staticmethod
    def zero(point: Array) -> "Expansion":
        size = len(point)
        return Expansion(point, 0.0, np.zeros(size), np.zeros((size, size)))

    def __add__(self, other: "Expansion") -> "Expansion":
        """The sum of two polynomials about the same point."""
        return Expansion(
            self.point, self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian
        )

    def __sub__(self, other: "Expansion") -> "Expansion":
        return self + Expansion(other.point, -other.value, -other.gradient, -other.hessian)

    @property
    def finite(self) -> bool:
        entries = self.hessian.data if sparse.issparse(self.hessian) else self.hessian
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all() and np.isfinite(entries).all())

    def at(self, draws: Array) -> Estimate:
        steps = draws - self.point
        change = steps @ self.hessian
        values = self.value + np.einsum("sd,sd->s", steps, self.gradient + change / 2)
        return Estimate(values, self.gradient + change, self.hessian)

    def about(self, point: Array) -> "Expansion":
        """The same polynomial, written about another point."""
        return self.at(point[None]).about(point)


@dataclass(frozen=True)
class Quadratic:
    """A log density that is a polynomial in z, where the parameters are root @ z.

    The root keeps the digits that a Hessian in nearly dependent parameters would lose.
    """

    polynomial: Expansion
    root: Array

    def over(self, basis: Array) -> Expansion:
        """Return the polynomial in x, where the parameters are basis @ x."""
        change, own = np.linalg.solve(self.root, basis), self.polynomial
        point = np.linalg.solve(basis, self.root @ own.point)
        return Expansion(point, own.value, own.gradient @ change, change.T @ own.hessian @ change)


def cholesky(matrix: Array) -> Array | None:
    """The lower Cholesky factor, or None if the matrix is not positive definite."""
    factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
    return None if failed or not np.isfinite(factor.diagonal()).all() else factor


def positive_factor(precision: Array) -> Array:
    """The Cholesky factor of a precision, after flipping any negative curvature."""
    factor = cholesky(precision)
    if factor is not None:
        return factor
    scale = np.sqrt(np.maximum(np.abs(precision.diagonal()), np.sqrt(TINY)))
    values, vectors = np.linalg.eigh(precision / scale / scale[:, None])
    values = np.maximum(np.abs(values), _MIN_EIGENVALUE * max(np.abs(values).max(), 1.0))
    return scale[:, None] * np.linalg.cholesky((vectors * values) @ vectors.T)


def covariance_root(precision: Array) -> Array:
    """A triangular R whose RR' is the inverse of the precision."""
    return linalg.lapack.dtrtri(positive_factor(precision), lower=True)[0].T
