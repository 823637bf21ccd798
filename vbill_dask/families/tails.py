"""Families with a location and a scale, u(y) = η + σε, and the tails of their ε."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..core.units import Array
from .base import WIDE, Derivatives, Family
from .links import Identity, capped_exp

_EARLIEST = 1e-300  # stands for a time of 0, whose log would be infinite
_SHARPEST = 50.0  # log(1/σ), so that z² exp(z) stays finite
_MAX_LOG_DF = 25.0  # where a t is normal to every digit that the differences need
_STEP = 1e-3  # of differences in log ν, whose errors are then below one part in a million
_FAR_TAIL = 1e-280  # below this a t's tail would underflow, and Mills' ratio gives it to 0.1%


def log_time(y: Array) -> Array:
    return np.log(np.maximum(y, _EARLIEST))


def from_standard(derivatives: Derivatives, z: Array, precision: Any) -> Derivatives:
    """Return derivatives in η, log σ and any shape, from those in z = (u − η) / σ. `precision` is 1/σ."""
    slope, curvature = derivatives.slope, derivatives.curvature
    bend = curvature * z - slope
    slopes = [-precision * slope, -slope * z, *derivatives.slopes[1:]]
    curvatures = [curvature * precision**2, bend * precision, bend * z]
    if len(derivatives.slopes) > 1:
        curvatures += [
            -precision * derivatives.curvatures[1],
            -z * derivatives.curvatures[1],
            derivatives.curvatures[2],
        ]
    return Derivatives(derivatives.value, slopes, curvatures)


class Located(Family):
    """A location and a scale, whose log is the first of the `others`. Any further ones are the shape of ε."""

    discrete = False
    precision_power: ClassVar[float | None] = -0.5
    errors: Any = None  # the binary link whose mean is ε's distribution function

    def ordinary(self, mean: float, sd: float) -> tuple[float, float]:
        return (mean, sd) if self.link is Identity else super().ordinary(mean, sd)

    def default(self, name: str, mean: float, sd: float) -> tuple[float, float]:
        return float(np.log(sd)), WIDE

    def standard(self, y: Array, eta: Array, others: Sequence[Array]) -> tuple[Array, Any]:
        """Return z and 1/σ."""
        u = log_time(y) if self.timed else y
        if not others:
            return u - eta, 1.0
        precision = np.exp(np.minimum(-others[0], _SHARPEST))
        return (u - eta) * precision, precision

    def standard_tail(self, z: Array, below: Array | float, shapes: Sequence[Array]) -> Derivatives:
        """Return log P(ε < z) where `below` is 1, and log P(ε > z) where it is 0, in z and the shapes."""
        return Derivatives.single(*self.errors.binomial(below, None, z))

    def tail(self, y: Array, below: Array | float, eta: Array, others: Sequence[Array]) -> Derivatives:
        """Return the log of the response's lower or upper tail at `y`, with derivatives in all the predictors."""
        z, precision = self.standard(y, eta, others)
        return self.own(from_standard(self.standard_tail(z, below, others[1:]), z, precision))

    def own(self, derivatives: Derivatives) -> Derivatives:
        """Leave out log σ, if it is fixed."""
        return (
            derivatives
            if self.others
            else Derivatives.single(derivatives.value, derivatives.slope, derivatives.curvature)
        )

    def survival(self, time: Array, eta: Array, others: Sequence[Array]) -> Array:
        return np.exp(self.standard_tail(self.standard(time, eta, others)[0], 0.0, others[1:]).value)


def _t_below(x: Array, log_df: Array) -> tuple[Array, Array, Array]:
    """Return log P(ε < x) for Student's t, its slope in x, and the slope of the log density."""
    df = capped_exp(np.minimum(log_df, _MAX_LOG_DF))
    log_density = -special.betaln(df / 2, 0.5) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(x * x / df)
    chance, pull = special.stdtr(df, x), -(df + 1) * x / (df + x * x)
    mills = np.log(np.maximum(np.abs(x), 1.0) * df / (df + x * x))
    value = np.where(chance > _FAR_TAIL, np.log(np.maximum(chance, _FAR_TAIL)), log_density - mills)
    return value, np.exp(log_density - value), pull


def t_tail(z: Array, below: Array | float, log_df: Array) -> Derivatives:
    """Return a `standard_tail` of Student's t. It has no closed form in ν, so those derivatives are differences."""
    sign = 2.0 * below - 1.0
    less, (value, slope, pull), more = (_t_below(sign * z, log_df + step) for step in (-_STEP, 0.0, _STEP))
    across = sign * (less[1] - more[1]) / (2 * _STEP)
    return Derivatives(
        value,
        (sign * slope, (more[0] - less[0]) / (2 * _STEP)),
        (slope * (slope - pull), across, (2 * value - less[0] - more[0]) / _STEP**2),
    )
