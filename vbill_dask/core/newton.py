"""Newton's method with a line search, for the mode of a log posterior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .expansion import Expansion, cholesky, positive_factor
from .units import Array


class Mode(NamedTuple):
    expansion: Expansion  # at the last point that was evaluated
    point: Array  # one step on from there
    found: bool


def maximize(
    objective: Callable[[Array], Expansion], start: Array, longest_step: Array, within: float, steps: int = 100
) -> Mode:
    """Climb until the next step is shorter than `within` standard deviations."""
    here = objective(start)
    for _ in range(steps):
        if not here.finite:
            break
        step = linalg.cho_solve((positive_factor(-here.hessian), True), here.gradient, check_finite=False)
        rise = step @ here.gradient  # the step's squared length, in standard deviations
        length = 1 / max(np.max(np.abs(step) / longest_step), 1.0)
        # Steps are short on a plateau too, such as a correlation near 1 makes, but there the curvature is wrong.
        if rise < within**2 and length == 1 and (rise < 1e-6 or cholesky(-here.hessian) is not None):
            return Mode(here, here.point + step, True)
        for _ in range(30):
            there = objective(here.point + length * step)
            if there.finite and there.value - here.value >= 1e-4 * length * rise - 1e-13 * abs(here.value):
                break
            length /= 4
        else:
            break
        here = there
    return Mode(here, here.point, False)
