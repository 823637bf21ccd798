"""The check that every kind of prior makes of its arguments."""

import math
import numbers

from ..core.errors import InputError


def check_fields(prior: object) -> None:
    """Make each field a float. All must be finite, and all but a `mean` positive."""
    for name, value in vars(prior).items():
        if not (isinstance(value, numbers.Real) and math.isfinite(value) and (name == "mean" or float(value) > 0)):
            kind = "finite" if name == "mean" else "positive, finite"
            raise InputError(f"{type(prior).__name__}'s {name} is {value!r}. Give a {kind} number.")
        object.__setattr__(prior, name, float(value))
