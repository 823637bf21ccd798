"""The Gaussian of a fit, with what its parameters mean."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ..core.draws import normal_points
from ..core.errors import InputError
from ..core.units import Array
from .origin import Origin


@dataclass(frozen=True)
class Posterior:
    names: list[str]
    mean: Array
    root: Array
    origin: Origin

    @property
    def sd(self) -> Array:
        return np.linalg.norm(self.root, axis=1)

    @property
    def variances(self) -> slice:
        """Where the random effects' parameters are."""
        return slice(len(self.names) - len(self.origin.variance_names), len(self.names))


def fixed_points(count: int, dimension: int) -> Array:
    """Standard normal Sobol points that are the same in every call, so that results repeat exactly."""
    return normal_points(count, dimension, "rqmc", np.random.default_rng(0))


def half_width(level: float) -> float:
    """Of a central interval, in sds."""
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"`level` is {level!r}. Give a probability between 0 and 1, such as 0.95.")
    return NormalDist().inv_cdf(0.5 + float(level) / 2)
