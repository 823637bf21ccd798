"""What a model knows of its censored response, and how one number beside `y` says what was seen of each row.

That number is the column `censoring`, c:

    c = y     the value is y              c = +inf    it is above y
    c > y     it is between y and c       c = −inf    it is below y

In start-stop rows y is the stop, |c| the start, and c has a minus sign if the row ended with no event.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .units import Array

RIGHT, LEFT, INTERVAL, COUNTING = "right", "left", "interval2", "counting"  # as R's `Surv` names its types
BASELINE = "baseline"  # what the names of a baseline hazard's parameters start with


class FollowUp(NamedTuple):
    start: Array | None  # None where every row is followed from the beginning
    event: Array


@dataclass(frozen=True)
class Baseline:
    """The form of a Cox model's baseline hazard, which `families.hazards` describes."""

    knots: tuple[float, ...]  # event times, of which the middle one is near the median
    power: float
    shift: float  # by which a tied event is taken to precede its recorded time
    rate: float  # events for each unit of time at risk
    linear: bool = False  # whether it is linear between the knots, or else constant up to each


@dataclass(frozen=True)
class Censoring:
    kind: str
    positive: bool  # whether the values are times, and so above 0
    event_code: int = 1  # or 2, where 1 means censored
    share: float = 1.0  # of the rows, which have a value or an interval for it
    times: tuple[float, ...] = ()  # some of the events', at which `check` compares
    baseline: Baseline | None = None

    @property
    def followed(self) -> bool:
        """Whether each row is at risk until an event or until it is lost, as Kaplan and Meier's curve needs."""
        return self.kind in (RIGHT, COUNTING)

    def exact(self, y: Array, censoring: Array) -> Array:
        return ~np.signbit(censoring) if self.kind == COUNTING else censoring == y

    def follow_up(self, y: Array, censoring: Array) -> FollowUp:
        return FollowUp(np.abs(censoring) if self.kind == COUNTING else None, self.exact(y, censoring))


def rounded_up(values: Array, bits: int) -> Array:
    """Return the values with so many significant bits. That bins them, at any scale, with no edges to agree on."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.ceil(fraction * 2.0**bits), exponent - bits)


def baseline_names(knots: int) -> tuple[str, ...]:
    """Return the names of the log ratios of the hazard at each knot but the middle one."""
    return tuple(f"{BASELINE}[{k + 1}]" for k in range(knots) if k != knots // 2)
