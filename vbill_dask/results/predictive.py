"""What prediction needs from each form of posterior."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError
from ..core.layout import Layout
from ..core.units import Array, Units
from ..families.base import Family
from ..likelihood.predictors import linear_predictors
from .conditioning import Conditioning

POINTS = 1024  # Sobol points for each row, which leave 25 beyond each end of a 95% interval


@dataclass(frozen=True)
class Predictive(ABC):
    """The distribution of new rows' linear predictors. A row's answers depend on no other row."""

    family: Family
    conditioning: Conditioning

    @abstractmethod
    def cells(self, kind: str) -> int:
        """Return how many numbers an array holds for each row, in this kind of prediction."""

    @abstractmethod
    def linear(self, units: Units, level: float) -> list[Array]:
        """Return the first predictor's mean and central interval. Unknown group effects count as 0."""

    @abstractmethod
    def response(self, units: Units, level: float) -> list[Array]:
        """Return the mean and central interval of one trial's expectation, averaged over unknown group effects.

        For a response with levels, return each level's mean probability instead.
        """

    @abstractmethod
    def simulate(self, units: Units) -> tuple[Array, list[Array], Array]:
        """Return one trial's expectation, and then `POINTS` points for the outcomes.

        Those are of every predictor, with group effects included, and of the two uniforms that a family needs.
        """


def other_predictors(family: Family, layout: Layout, units: Units, points: Array) -> list[Array]:
    """Return the predictors after the first, as (points, rows), or (points, 1) for an intercept alone."""
    others = linear_predictors(Layout(layout.blocks[1:]), units, points[:, layout.mean.stop :])
    if (precision := units.get("precision")) is not None:
        if not (precision > 0).all():
            raise InputError("`precision` must be above 0.")
        others[0] = others[0] + family.precision_power * np.log(precision)
    return others
