"""The working likelihood: a stand-in for a log-likelihood, under which the coefficients are Gaussian given θ.

x has the coefficients of every predictor, with the effects among them. θ has the family's own parameters, and then the
variances. With δ = x − x₀ and ε = θ − θ₀,

    T(x, θ) = c + h'ε − ε'Cε / 2 + s (−R / 2 + (g + Bε)'δ − δ'Hδ / 2),    s = exp(a'ε).

With a = 0 this is any quadratic, such as a Taylor polynomial. With s = σ₀² / σ² it is exactly a Gaussian response's
log-likelihood, and R is the scaled sum of squared residuals at x₀.

The true likelihood does not depend on the variances. They enter T only to correct for where they put x, which stops
changing as they near 0 or grow large. So for those, ε is 2 tanh((θ − θ₀) / 2).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..core.units import Array, Matrix

_ENTRY_WORK = 0.03  # of multiplying by an entry of a sparse matrix, in GLM rows


class Slopes(NamedTuple):
    """A function of (x, θ), with its gradients, at several draws."""

    values: Array  # (draws,)
    x: Array  # (draws, coefficients)
    theta: Array  # (draws, hyperparameters)


class Curvature(NamedTuple):
    """Minus a Hessian in (x, θ), by blocks."""

    x: Matrix  # sparse
    cross: Array  # (coefficients, hyperparameters)
    theta: Array


@dataclass(frozen=True, eq=False)
class WorkingLikelihood:
    x: Array  # x₀
    theta: Array  # θ₀
    value: float  # c
    score: Array  # h
    curvature: Array  # C
    rate: Array  # a
    squares: float  # R
    gradient: Array  # g
    cross: Array  # B
    information: Matrix  # H, which is sparse
    bounded: int = 0  # how many of the last entries of θ are variances

    @staticmethod
    def taylor(x: Array, theta: Array, first: Slopes, second: Curvature) -> "WorkingLikelihood":
        """Return the quadratic about this point whose value and gradient are the means of those given."""
        value, gradient, score = (each.mean(axis=0) for each in first)
        rate = np.zeros(len(theta))
        return WorkingLikelihood(x, theta, value, score, second.theta, rate, 0.0, gradient, -second.cross, second.x)

    def as_gaussian(self) -> "WorkingLikelihood":
        """Return a Gaussian response's exact form, from its Taylor polynomial. log σ is the first of θ.

        With N rows, the score in log σ is R − N, and the curvature is 2R.
        """
        squares, first = self.curvature[0, 0] / 2, np.eye(len(self.theta))[0]
        return replace(
            self,
            value=self.value + squares / 2,
            score=(self.score[0] - squares) * first,
            curvature=0 * self.curvature,
            rate=-2 * first,
            squares=squares,
            cross=0 * self.cross,
        )

    def moves(self, theta: Array) -> tuple[Array, Array]:
        """Return ε, and its slopes in θ."""
        moves, slopes, last = theta - self.theta, np.ones(theta.shape), slice(theta.shape[1] - self.bounded, None)
        moves[:, last] = 2 * np.tanh(moves[:, last] / 2)
        slopes[:, last] -= moves[:, last] ** 2 / 4
        return moves, slopes

    def _parts(self, x: Array, theta: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Return ε, s, the bracket that s multiplies, and that bracket's gradients in x and ε."""
        steps, moves = x - self.x, self.moves(theta)[0]
        linear = self.gradient + moves @ self.cross.T
        gradients = linear - (self.information @ steps.T).T
        bracket = (np.einsum("sn,sn->s", linear + gradients, steps) - self.squares) / 2
        return moves, np.exp(moves @ self.rate), bracket, gradients, steps @ self.cross

    def __call__(self, x: Array, theta: Array) -> Slopes:
        moves, scale, bracket, gradients, across = self._parts(x, theta)
        bent = moves @ self.curvature
        values = self.value + np.einsum("sk,sk->s", moves, self.score - bent / 2) + scale * bracket
        scores = self.score - bent + scale[:, None] * (across + bracket[:, None] * self.rate)
        return Slopes(values, scale[:, None] * gradients, scores * self.moves(theta)[1])

    @property
    def work(self) -> float:
        """The cost of evaluating one draw, in units of one GLM row."""
        return _ENTRY_WORK * (self.information.nnz + self.cross.size)

    def bracket(self, x: Array) -> float:
        """Return the factor of s in the module's equation, at θ₀."""
        return float(self._parts(x[None], self.theta[None])[2][0])

    def second(self, x: Array, theta: Array) -> Curvature:
        """Return the curvature of T at the mean of the draws, in x and ε."""
        parts = self._parts(x.mean(axis=0, keepdims=True), theta.mean(axis=0, keepdims=True))
        _, scale, bracket, gradient, across = (each[0] for each in parts)
        half = np.outer(self.rate, across + bracket * self.rate / 2)
        cross = -scale * (self.cross + np.outer(gradient, self.rate))
        return Curvature(scale * self.information, cross, self.curvature - scale * (half + half.T))

    def over(self, change: Matrix, x: Array) -> "WorkingLikelihood":
        """Return the likelihood in other coefficients y, where x = change @ y. `x` is the y that gives x₀."""
        information = sparse.csr_array(change.T @ self.information @ change)
        return replace(self, x=x, gradient=self.gradient @ change, cross=change.T @ self.cross, information=information)


class PastRows(NamedTuple):
    """What stands for a fit's rows in an update, where its Hessian is sparse."""

    likelihood: WorkingLikelihood
    changes: dict[str, Matrix]  # its working coordinates: the basis of each design that has one
