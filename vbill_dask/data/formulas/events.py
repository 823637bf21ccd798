"""A read of a censored response alone: it counts faulty rows, and finds where the events lie."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.censoring import COUNTING, INTERVAL, Baseline, Censoring, rounded_up
from ...core.errors import DataWarning, InputError, no_rows, warn
from ...core.units import Array
from ...engine.blocks import Blocks
from ...engine.session import Session
from .expressions import Expression
from .row_filter import RowFilter
from .surv import fault_error, faults

_ALL_BITS, _MAX_TIMES = 53, 4096  # event times are rounded until there are no more than this
_CHECKED_TIMES = 20
# A stratum's events, from which its hazard is piecewise linear, with as many knots as their fourth root, so that the
# bias falls as fast as the sds do. With fewer it is a step function: linear pieces would often have an end near 0.
_LINEAR_EVENTS = 5000
_MIN_KNOTS, _MAX_KNOTS, _EVENTS_PER_STEP = 9, 19, 1.5
_EARLY = (0.025, 0.25)  # quantiles, between which the power of time is measured
_POWERS = (0.2, 4.0)
_RESOLVED_STEPS = 3  # of tied times. If the first quantile comes sooner, the ties hide the power, which is left at 1.
_FEW_EVENTS = 15  # in an average stratum. With fewer, each one's own baseline biases the coefficients.


@dataclass(frozen=True)
class _Times:
    """The weight at each time. The result does not depend on the order in which parts are added."""

    values: Array
    weights: Array
    bits: int = _ALL_BITS

    @staticmethod
    def of(values: Array, weights: Array, bits: int = _ALL_BITS) -> "_Times":
        def too_many(bits: int) -> bool:
            return len(pd.unique(rounded_up(values[: 4 * _MAX_TIMES], bits))) > _MAX_TIMES

        bits = bisect_left(range(bits + 1), True, key=too_many) - 1  # the first few spare most attempts on them all
        while len((binned := pd.factorize(rounded_up(values, bits)))[1]) > _MAX_TIMES:
            bits -= 1
        order = np.argsort(binned[1])
        return _Times(binned[1][order], np.bincount(binned[0], weights, len(order))[order], bits)

    def __add__(self, other: "_Times") -> "_Times":
        return _Times.of(
            np.r_[self.values, other.values], np.r_[self.weights, other.weights], min(self.bits, other.bits)
        )

    def quantiles(self, shares: Any) -> Array:
        totals = np.cumsum(self.weights)
        return self.values[np.searchsorted(totals, np.multiply(shares, totals[-1])).clip(max=len(totals) - 1)]


@dataclass(frozen=True)
class _EventCounts:
    """Counts of events and faulty rows, kept under both codes for an event, 1 and 2.

    Only all the rows can say which code is meant.
    """

    counts: Counter[tuple[int, str]]
    sums: Counter[str]
    times: dict[int, _Times]

    @staticmethod
    def merged(*parts: "_EventCounts") -> "_EventCounts":
        first, *rest = parts
        times = {code: sum((each.times[code] for each in rest), own) for code, own in first.times.items()}
        return _EventCounts(
            sum((each.counts for each in rest), first.counts), sum((each.sums for each in rest), first.sums), times
        )


def _scan(chunk: dict[str, Any], row_filter: RowFilter, known: Censoring, state: Mapping[str, Any]) -> _EventCounts:
    rows = row_filter.rows(chunk)
    values: Any = row_filter.expressions[0].values(rows, state) if len(rows) else np.zeros((0, 2))
    given = rows.columns[row_filter.weights] if row_filter.weights else None
    weights = np.abs(given * row_filter.weight_scale) if isinstance(given, np.ndarray) else np.ones(len(rows))
    counts, times, stop = Counter[tuple[int, str]](), {}, values[:, int(known.kind == COUNTING)]
    sums: Any = {"rows": weights.sum(), "zeros": np.count_nonzero(values[:, -1] == 0)}
    sums["twos"] = np.count_nonzero(values[:, -1] == 2)
    for code in (1, 2):
        for fault, own in faults(values, replace(known, event_code=code)).items():
            counts[code, fault] = int(np.count_nonzero(own))
        events = np.isfinite(values[:, 1]) if known.kind == INTERVAL else values[:, -1] == code
        sums[f"events {code}"] = weights @ events
        events &= known.followed
        times[code] = _Times.of(stop[events], weights[events])
    if known.followed and known.positive:
        sums["time"] = weights @ (stop - values[:, 0] if known.kind == COUNTING else stop)
    return _EventCounts(counts, Counter(sums), times)


def _baseline(times: _Times, at_risk: float, strata: int) -> Baseline:
    """Choose the knots of a Cox baseline.

    Steps have equal numbers of events. Linear pieces are shorter at the ends, where hazards change fastest.
    """
    events, shift = times.weights.sum(), 0.0
    if times.bits == _ALL_BITS and len(times.values) > 1:
        shift = float(np.median(np.diff(times.values)) * max(1 - strata * len(times.values) / events, 0) / 2)
    linear = bool(events / strata >= _LINEAR_EVENTS and len(times.values) > _MAX_KNOTS)
    if linear:
        count = int(np.clip((events / strata) ** 0.25, _MIN_KNOTS, _MAX_KNOTS)) | 1
        knots = np.unique(times.quantiles((1 - np.cos(np.linspace(0, np.pi, count + 2)[1:-1])) / 2))
        knots = np.maximum(knots - shift, knots / 2)
    else:
        count = int(min(events / strata / _EVENTS_PER_STEP, _MAX_KNOTS)) | 1
        knots = np.unique(times.quantiles(np.arange(1, count + 1) / count))
    early, later = times.quantiles(_EARLY)
    resolved = later > early > _RESOLVED_STEPS * 2 * shift
    power = np.clip(np.log(_EARLY[1] / _EARLY[0]) / np.log(later / early), *_POWERS) if resolved else 1.0
    return Baseline(tuple(knots.tolist()), float(power), shift, float(events / at_risk), linear)


def find_censoring(
    session: Session,
    chunks: Blocks,
    row_filter: RowFilter,
    state: Mapping[str, Any],
    positive: bool,
    strata: int | None,
) -> Censoring:
    """Scan the response, and return its `Censoring`.

    The filter's first expression is the response. `strata` counts a Cox model's, and is None for any other.
    """
    response: Expression = row_filter.expressions[0]
    known, text = Censoring(str(response.censored), positive), response.shown
    (merged,) = session.compute(
        "outcomes", session.merge("outcomes", chunks.map(_scan, row_filter, known, state), _EventCounts.merged)
    )
    if not merged.sums["rows"]:
        raise no_rows(0)
    code = 2 if known.kind != INTERVAL and merged.sums["twos"] and not merged.sums["zeros"] else 1
    for (own, fault), count in merged.counts.items():
        if own == code and count:
            raise fault_error(text, fault, count)
    if not (events := merged.sums[f"events {code}"]):
        raise InputError(f"In `{text}`, all {merged.sums['rows']:,.0f} rows are censored. There are no events to fit.")
    known, times = replace(known, event_code=code, share=float(events / merged.sums["rows"])), merged.times[code]
    if known.followed:
        checked = np.unique(times.quantiles(np.linspace(0, 1, _CHECKED_TIMES + 1)[1:]))
        known = replace(known, times=tuple(checked.tolist()))
    if strata is None:
        return known
    if strata > 1 and events < _FEW_EVENTS * strata:
        warn(
            f"There are {strata:,} strata and only {events:,.0f} events. Each stratum has its own baseline, so with so "
            "few events the coefficients are biased away from 0. Merge some, or use the frailty (1 | g).",
            DataWarning,
        )
    return replace(known, baseline=_baseline(times, merged.sums["time"], strata))
