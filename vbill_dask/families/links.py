"""Links. Those for binary outcomes also give the log-likelihood, its slope and its curvature in eta."""

from typing import Any

import numpy as np
from scipy import special

from ..core.units import Array

Triple = tuple[Array, Array, Array]  # a value, and its first two derivatives up to sign
LARGEST_EXPONENT = 250.0  # the square of its exponential, summed over any data, stays finite


def capped_exp(x: Array) -> Array:
    """exp, held at a size whose square and sums stay finite."""
    capped = np.minimum(x, LARGEST_EXPONENT)
    return np.exp(capped, out=capped)


def softplus(x: Array) -> Triple:
    """log(1 + exp(x)) and its two derivatives, from a single exponential."""
    tail = np.abs(x)
    np.exp(np.negative(tail, out=tail), out=tail)
    value = np.log1p(tail)
    value += np.maximum(x, 0.0)
    larger = tail + 1.0
    np.reciprocal(larger, out=larger)
    tail *= larger
    tail *= larger
    larger -= 0.5
    slope = np.copysign(larger, x, out=larger)
    slope += 0.5
    return value, slope, tail


class _Binary:
    mean: Any

    @classmethod
    def average(cls, center: Array, sd: Array) -> Array:
        """The mean, averaged over a Gaussian linear predictor. A wider one needs more nodes."""
        center, sd = np.broadcast_arrays(center, sd)
        result, tiers = np.empty(center.shape), np.searchsorted([0.2, 1.0, 2.5], sd)
        for tier in np.unique(tiers):
            (nodes, weights), rows = special.roots_hermitenorm((5, 20, 60, 200)[tier]), tiers == tier
            result[rows] = (cls.mean(center[rows, None] + sd[rows, None] * nodes) * (weights / weights.sum())).sum(1)
        return result


class Logit(_Binary):
    mean = staticmethod(special.expit)
    predictor = staticmethod(special.logit)

    @staticmethod
    def binomial(y: Array, trials: Array | None, eta: Array) -> Triple:
        value, slope, curvature = softplus(eta)
        if trials is not None:
            value, slope, curvature = trials * value, trials * slope, trials * curvature
        return np.subtract(y * eta, value, out=value), np.subtract(y, slope, out=slope), curvature


class Probit:
    mean = staticmethod(special.ndtr)
    predictor = staticmethod(special.ndtri)

    @staticmethod
    def average(center: Array, sd: Array) -> Array:
        return special.ndtr(center / np.hypot(1, sd))

    @staticmethod
    def _success(eta: Array) -> Triple:
        value = special.log_ndtr(eta)
        slope = np.exp(-0.5 * eta * eta - value - 0.5 * np.log(2 * np.pi))
        curvature = slope * (eta + slope)
        far = eta < -100
        if far.any():  # both differences cancel there, so take the asymptotic series
            t = eta[far]
            slope[far] = -t - 1 / t + 2 / t**3
            curvature[far] = 1 - 1 / t**2
        return value, slope, curvature

    @classmethod
    def binomial(cls, y: Array, trials: Array | None, eta: Array) -> Triple:
        if trials is None:
            sign = 2.0 * y - 1.0
            value, slope, curvature = cls._success(sign * eta)
            return value, sign * slope, curvature
        up, down, failures = cls._success(eta), cls._success(-eta), trials - y
        return y * up[0] + failures * down[0], y * up[1] - failures * down[1], y * up[2] + failures * down[2]


class CLogLog(_Binary):
    @staticmethod
    def mean(eta: Array) -> Array:
        return -np.expm1(-capped_exp(eta))

    @staticmethod
    def predictor(mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    @staticmethod
    def binomial(y: Array, trials: Array | None, eta: Array) -> Triple:
        lost = ((1.0 if trials is None else trials) - y) * capped_exp(eta)
        # Outside this range a success has log probability eta, or 0, to rounding error.
        rate = np.exp(np.clip(eta, -36.0, 6.0))
        value = np.log(-np.expm1(-rate)) + np.minimum(eta + 36.0, 0.0)
        slope = rate / np.expm1(rate)
        return y * value - lost, y * slope - lost, y * slope * np.maximum(slope + rate - 1.0, 0.0) + lost


class Log:
    mean = staticmethod(capped_exp)
    predictor = staticmethod(np.log)

    @staticmethod
    def average(center: Array, sd: Array) -> Array:
        return capped_exp(center + sd**2 / 2)


class Identity:
    mean = predictor = staticmethod(np.asarray)

    @staticmethod
    def average(center: Array, sd: Array) -> Array:
        return center


class Inverse:
    @staticmethod
    def mean(eta: Array) -> Array:
        """Return 1 / η, or NaN where η is not positive."""
        return 1 / np.where(eta > 0, eta, np.nan)
