"""The chance of surviving each time, averaged over rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.units import Array
from ...families.base import Family
from ..fit import Record
from ..groups.choosing import conditioned
from ..posterior.forms import TABLE, tails
from ..rows.cells import crossed_index
from ..rows.source import Source
from .averages import Asked, Response, average_draws
from .draws import Draws
from .expectation import over_noise
from .scenarios import Scenarios

_MAX_TIMES = 1000
_MAX_COST = 64  # the times share the sample of rows, but it never falls below about a hundred


def surviving(family: Family, times: Array, eta: Array, sd: Array, others: Sequence[Array]) -> Array:
    """Return the chances as (times, rows, draws), where the first predictor is N(eta, sd²)."""

    def at_times(eta: Array, others: Sequence[Array]) -> Array:
        return family.survival(times[:, None, None], eta, others)

    return over_noise(at_times, family, eta, sd, others)


@dataclass(frozen=True)
class _Survival(Response):
    times: Array
    plain = False
    linear = False
    bounded = True

    @property
    def outputs(self) -> int:
        return len(self.times)

    @property
    def cost(self) -> int:  # type: ignore[override]
        return min(2 * len(self.times), _MAX_COST)

    @property
    def roles(self) -> tuple[str, ...]:
        return ("offset", "precision")

    def __call__(self, trials: Array | float, eta: Array, sd: Array, others: Sequence[Array]) -> Array:
        return surviving(self.family, self.times, eta, sd, others)


def as_numbers(fit: Record, times: Any) -> tuple[pd.Index, Array]:
    labels, design = pd.Index(times if np.ndim(times) else [times], name="time"), fit._origin.design
    kinds = {design.kinds.get(name) for name in design.response.expression.columns} if design else set()
    if labels.dtype.kind == "m" and not kinds & {"durations", "dates"}:
        raise InputError("The response was in plain numbers, so `times` must be numbers in its units.")
    numbers = labels / np.timedelta64(1, "s") if labels.dtype.kind == "m" else labels
    if numbers.dtype.kind not in "iuf" or not 0 < len(labels) <= _MAX_TIMES or not np.isfinite(numbers).all():
        raise InputError(f"`times` must be from 1 to {_MAX_TIMES:,} finite numbers or durations.")
    if fit._origin.distribution().timed and (numbers < 0).any():
        raise InputError("`times` cannot be negative.")
    return labels, np.asarray(numbers, np.float64)


def survival(fit: Record, source: Source, times: Any, asked: Asked) -> pd.DataFrame:
    tails(asked.level)
    family, (labels, numbers) = fit._origin.distribution(), as_numbers(fit, times)
    family.survival(numbers[:1], np.zeros(1), [np.zeros(1)] * len(family.others))  # which refuses other families
    draws = Draws.representative(family, conditioned(fit, source, asked.effects))
    averages = average_draws(fit, source, draws, _Survival(family, numbers), Scenarios(), asked.by, asked.weights)
    return pd.DataFrame(averages.table(asked.level, (0, 1)), crossed_index(averages.index, [labels]), TABLE)
