"""Newton's method with a line search, for the mode of a log posterior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .expansion import Expansion, cholesky, positive_factor
from .units import TINY, Array

MAX_STEPS = 100  # a hard start takes a few dozen
_ARMIJO = 1e-4  # the share of the predicted rise that a step must achieve; the usual value (Nocedal and Wright)
_SHRINK, _MAX_SHRINKS = 4, 30  # together they reach below the rounding error of any step
_ROUNDING = 1e-13  # of a sum of many log densities, relative to its size
_STATIONARY = 1e-6  # a squared step, in sds, too short to matter whatever the curvature
_ESCAPES = (1.0, 0.25)  # the steps, in sds, that are tried from a saddle


class Mode(NamedTuple):
    expansion: Expansion  # at the last point that was evaluated
    point: Array  # one step on from there
    found: bool


def _off_saddle(objective: Callable[[Array], Expansion], here: Expansion, longest_step: Array) -> Expansion | None:
    """Return a clearly higher point in the direction that curves upwards most, if there is one.

    At a saddle the gradient is 0, so Newton's step is too.
    """
    scale = np.sqrt(np.maximum(np.abs(here.hessian.diagonal()), TINY))
    step = np.linalg.eigh(here.hessian / scale / scale[:, None])[1][:, -1] / scale
    step *= np.copysign(1 / max(np.max(np.abs(step) / longest_step), 1.0), step @ here.gradient)
    for length in _ESCAPES:
        there = objective(here.point + length * step)
        if there.finite and there.value - here.value > _STATIONARY + _ROUNDING * abs(here.value):
            return there
    return None


def _dense_step(here: Expansion) -> Array:
    return linalg.cho_solve((positive_factor(-here.hessian), True), here.gradient, check_finite=False)


def maximize(
    objective: Callable[[Array], Expansion],
    start: Array,
    longest_step: Array,
    within: float,
    steps: int = MAX_STEPS,
    solve: Callable[[Expansion], Array] | None = None,
) -> Mode:
    """Climb by steps −H⁻¹g until the next is shorter than `within` standard deviations.

    The squared length of a step in those units is Newton's decrement, −g'H⁻¹g. A sparse H needs its own way to `solve`
    for the step, and is not searched for saddles.
    """
    here = objective(start)
    for _ in range(steps):
        if not here.finite:
            break
        step = (solve or _dense_step)(here)
        decrement = step @ here.gradient
        length = 1 / max(np.max(np.abs(step) / longest_step), 1.0)
        # Steps are short on a plateau too, such as a correlation near 1 makes, but there the curvature is wrong.
        if decrement < within**2 and length == 1:
            if solve or cholesky(-here.hessian) is not None:
                return Mode(here, here.point + step, True)
            if (higher := _off_saddle(objective, here, longest_step)) is not None:
                here = higher
                continue
            if decrement < _STATIONARY:
                return Mode(here, here.point + step, True)
        for _ in range(_MAX_SHRINKS):
            there = objective(here.point + length * step)
            if there.finite and there.value - here.value >= _ARMIJO * length * decrement - _ROUNDING * abs(here.value):
                break
            length /= _SHRINK
        else:
            break
        here = there
    return Mode(here, here.point, False)
