"""The log densities that priors give to unconstrained parameters, with their Jacobians and constants.

Each class covers several parameters at once. Its methods take x of shape (draws, parameters), and work entry by entry.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from ..core.units import Array

_MAX_EXPONENT = 300.0  # the density is 0 long before; beyond it, a squared gradient would overflow


class Density(ABC):
    """Independent log densities of one form."""

    constant: Array  # for each parameter, what `evaluate` leaves out of the log density

    @abstractmethod
    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """Return the log densities, less their constants, and their slopes."""

    @abstractmethod
    def curvatures(self, x: Array) -> Array:
        """Return minus the second derivatives."""


class NormalDensity(Density):
    """x is normal."""

    def __init__(self, mean: Array, sd: Array) -> None:
        self.mean, self.sd = mean, sd
        self.constant = -np.log(sd) - np.log(2 * np.pi) / 2

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        z = (x - self.mean) / self.sd
        return -0.5 * z**2, -z / self.sd

    def curvatures(self, x: Array) -> Array:
        return np.broadcast_to(1 / self.sd**2, x.shape)


class StudentDensity(Density):
    """(x − mean) / sd is a t variable."""

    def __init__(self, df: Array, mean: Array, sd: Array) -> None:
        self.df, self.mean, self.sd = df, mean, sd
        self.constant = -np.log(sd) - np.log(df) / 2 - special.betaln(df / 2, 0.5)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        t, df = (x - self.mean) / self.sd, self.df
        return -(df + 1) / 2 * np.log1p(t**2 / df), -(df + 1) * t / (df + t**2) / self.sd

    def curvatures(self, x: Array) -> Array:
        inverse = 1 / (self.df + ((x - self.mean) / self.sd) ** 2)
        return (self.df + 1) * inverse * (2 * self.df * inverse - 1) / self.sd**2


class LogExponentialPower(Density):
    """s = exp(power x) / scale has a density proportional to exp(−s^k / k): exponential at k = 1, half-normal at 2."""

    def __init__(self, k: Array, scale: Array, power: Array) -> None:
        self.k, self.log_scale, self.power = k, np.log(scale), power
        self.constant = np.log(power) + (1 - 1 / k) * np.log(k) - special.gammaln(1 / k)

    def _parts(self, x: Array) -> tuple[Array, Array]:
        """Return log s and s^k."""
        log_s = np.minimum(self.power * x - self.log_scale, _MAX_EXPONENT / self.k)
        return log_s, np.exp(self.k * log_s)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        log_s, raised = self._parts(x)
        return log_s - raised / self.k, self.power * (1 - raised)

    def curvatures(self, x: Array) -> Array:
        return self.power**2 * self.k * self._parts(x)[1]


class LogHalfStudent(Density):
    """exp(power x) / sd is the absolute value of a t variable, whose square over df is written exp(w)."""

    def __init__(self, df: Array, sd: Array, power: Array) -> None:
        self.df, self.power, self.shift = df, power, 2 * np.log(sd) + np.log(df)
        self.constant = np.log(2 * power) - special.betaln(df / 2, 0.5)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        w = 2 * self.power * x - self.shift
        return (w - (self.df + 1) * np.logaddexp(0, w)) / 2, self.power * (1 - (self.df + 1) * special.expit(w))

    def curvatures(self, x: Array) -> Array:
        w = 2 * self.power * x - self.shift
        return 2 * self.power**2 * (self.df + 1) * special.expit(w) * special.expit(-w)


class AtanhBeta(Density):
    """tanh x is Beta(shape, shape) stretched over (−1, 1), so x has the density sech(x)^(2 shape) / B(shape, ½)."""

    def __init__(self, shape: Array) -> None:
        self.shape = shape
        self.constant = -special.betaln(shape, 0.5)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        return -2 * self.shape * (np.logaddexp(x, -x) - np.log(2)), -2 * self.shape * np.tanh(x)

    def curvatures(self, x: Array) -> Array:
        return 2 * self.shape * (1 - np.tanh(x) ** 2)
