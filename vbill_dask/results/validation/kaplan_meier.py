"""Kaplan and Meier's curve from binned counts, and the curve that the fit predicts for the same rows.

The observed curve falls by 1/n at each event, where n rows are at risk. Over a step between two checked times, the
predicted one falls by the events that the fit expects while those rows are at risk, over the mean n. So both allow for
late entry, for covariates that change, and for censoring that depends on them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...core.censoring import Censoring, rounded_up
from ...core.errors import InputError
from ...core.units import TINY, Array, Units
from ...data.sources.table import Chunk
from ..display import figures
from ..fit import Record
from ..posterior.forms import half_width
from ..prediction.draws import central_others
from ..prediction.expectation import noise_points
from ..rows.cells import Cells, cells_of, crossed_index, require_few
from ..rows.source import Source, chunk_rows
from .checking import Check, ChunkCheck, read_checked

_BITS = 12  # of a binned time: whole numbers are exact up to 4,096, and others to 0.05%
_MAX_CURVES = 200
_NOBODY = 1e-12  # of the largest weight at risk: what rounding leaves when all have gone
_BLOCK_ROWS = 4096
_COUNTS = ["events", "exits", "entries"]


@dataclass(frozen=True, repr=False)
class SurvivalCheck(Check):
    """For a censored response, each table has a row for each of about 20 times.

    `rows` are those at risk, `observed` is Kaplan and Meier's curve, and `predicted` the fit's. The observed one should
    lie between `lower` and `upper`.
    """

    def plot(self) -> Any:
        """A matplotlib figure of both curves, for each value of `by`."""
        return figures.survival(self.table.rename(columns={"predicted": "mean"}), self.table["observed"], False)


@dataclass(frozen=True)
class _CurveCounts:
    cells: Cells  # the events that are expected up to each time
    counts: list[pd.DataFrame]  # for each cell, by binned time

    @staticmethod
    def merged(*parts: "_CurveCounts") -> "_CurveCounts":
        cells = Cells.merged(*(each.cells for each in parts))
        tables: list[list[pd.DataFrame]] = [[] for _ in cells.index]
        for part in (each for each in parts if each.counts):
            for place, table in zip(cells.index.get_indexer(part.cells.index), part.counts, strict=True):
                tables[place].append(table)
        return _CurveCounts(cells, list(map(_added, tables)))


def _added(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables).groupby(level=0).sum()


def _counts(start: Array | None, stop: Array, event: Array, weights: Array) -> pd.DataFrame:
    exits = pd.DataFrame({"events": weights * event, "exits": weights, "entries": 0.0}, rounded_up(stop, _BITS))
    if start is None:
        return _added([exits, pd.DataFrame([[0.0, 0.0, weights.sum()]], [-np.inf], _COUNTS)])
    # A row enters before the bin in which it leaves, however short it is.
    entered = np.minimum(rounded_up(start, _BITS), np.nextafter(exits.index.to_numpy(), -np.inf))
    return _added([exits, pd.DataFrame({"events": 0.0, "exits": 0.0, "entries": weights}, entered)])


def product_limit(counts: pd.DataFrame) -> pd.DataFrame:
    """Return the weight at risk, the curve, and Greenwood's sum, at each binned time."""
    at_risk = (counts["entries"] - counts["exits"]).cumsum().shift(fill_value=0.0).clip(lower=TINY)
    hazard = (counts["events"] / at_risk).clip(upper=1)
    greenwood = (hazard / (at_risk - counts["events"])).where(hazard < 1, 0.0).cumsum()
    return pd.DataFrame({"rows": at_risk, "observed": (1 - hazard).cumprod(), "greenwood": greenwood})


def _mean_at_risk(at_risk: pd.Series, ends: Array) -> Array:
    """Return the weight at risk, averaged over that part of each step in which there is any."""
    at_risk = at_risk[np.isfinite(at_risk.index)]
    times, weights = at_risk.index.to_numpy(), at_risk.to_numpy()
    knots = np.r_[min(0.0, 2 * times[0] - times[min(1, len(times) - 1)]), times]
    spans = np.diff(knots) * (weights > _NOBODY * weights.max())
    exposure, length = (
        np.diff(np.interp(ends, knots, np.r_[0.0, np.cumsum(each)]), prepend=0.0) for each in (weights * spans, spans)
    )
    return np.where(exposure > 0, exposure / np.maximum(length, TINY), np.inf)


@dataclass(frozen=True, eq=False)
class _Counter(ChunkCheck):
    known: Censoring
    times: Array

    def _steps(self, units: Units) -> Array:
        """Return the cumulative hazard while each row is at risk, up to each time, as (times, rows)."""
        family, given, y = self.family, self.conditioning.of(units), units["y"]
        mean, start = self.conditioning.joint.posterior.mean, self.known.follow_up(y, units["censoring"]).start
        others = [each[:, 0] for each in central_others(family, self.conditioning, units, mean, self.covariances)[0]]
        points, sd = (
            [self.times[:, None], y[None], *([] if start is None else [start[None]])],
            given.spread(self.covariances),
        )
        alive = sum(
            share * np.vstack([family.survival(each, eta, own) for each in points])
            for share, eta, own in noise_points(family, given.mean, np.sqrt(sd), others)
        )
        hazards, count = -np.log(np.maximum(alive, TINY)), len(self.times)
        return np.maximum(np.minimum(hazards[:count], hazards[count]) - (0.0 if start is None else hazards[-1]), 0)

    def __call__(self, chunk: Chunk) -> _CurveCounts:
        rows = chunk_rows(chunk)
        cells, index = cells_of(chunk, self.by, rows)
        require_few(len(index), _MAX_CURVES)
        units, kept = self.conditioning.rows(self.inputs, {name: chunk[name] for name in self.own}, rows)
        cells, weights = cells[kept], units.columns.get("weights", np.ones(len(kept))).astype(np.float64)
        sums, counts = np.zeros((len(index), len(self.times))), []
        for k in range(len(index)):
            chosen = np.flatnonzero(cells == k)
            if not len(chosen):
                counts.append(pd.DataFrame(np.zeros((0, 3)), np.zeros(0), _COUNTS))
                continue
            own = units.take(chosen)
            start, event = self.known.follow_up(own["y"], own["censoring"])
            counts.append(_counts(start, own["y"], event, weights[chosen]))
            for span, block in own.blocks(_BLOCK_ROWS) if len(self.times) else ():
                sums[k] += self._steps(block) @ weights[chosen[span]]
        mass = np.bincount(cells + 1, weights, len(index) + 1)[1:]
        return _CurveCounts(Cells(index, mass, sums, rows - len(kept), _MAX_CURVES), counts)


def _read(fit: Record, source: Source, by: Any, times: Array) -> tuple[pd.Index, Array, list[pd.DataFrame]]:
    """Return the values of `by`, in order, with their expected events and their binned counts."""
    family = fit._origin.distribution()
    if family.censoring is None or not family.censoring.followed:
        raise InputError(
            "Kaplan and Meier's curve needs the response Surv(time, event) or Surv(start, stop, event). For other "
            "kinds of censoring, judge the fit by `loo` or `score`."
        )
    counter = partial(_Counter, known=family.censoring, times=times)
    counted = read_checked(fit, source, by, counter, _CurveCounts.merged, effects=len(times) > 0)
    index = counted.cells.means()[0]
    places = counted.cells.index.get_indexer(index)
    return index, counted.cells.sums[places], [counted.counts[k] for k in places]


def observed_curves(fit: Record, source: Source, by: Any) -> pd.Series:
    """Return Kaplan and Meier's curve for each value of `by`, at its events and at its last time."""
    index, _, counts = _read(fit, source, by, np.zeros(0))
    curves = []
    for k, own in enumerate(counts):
        curve = product_limit(own)["observed"][(own["events"] > 0) | (own.index == own.index[-1])]
        curves.append(curve.set_axis(crossed_index(index[k : k + 1], [curve.index.rename("time")])))
    return pd.concat(curves)


def check(fit: Record, source: Source, by: Any, level: float) -> Check:
    z, known = half_width(level), fit._origin.distribution().censoring
    assert known is not None
    times = np.array(known.times)
    index, sums, counts = _read(fit, source, by, times)

    def table(sums: Array, counts: pd.DataFrame) -> pd.DataFrame:
        curve, binned = product_limit(counts), rounded_up(times, _BITS)
        predicted = np.exp(-np.cumsum(np.diff(sums, prepend=0.0) / _mean_at_risk(curve["rows"], binned)))
        rows = curve["rows"].reindex(binned, method="bfill").fillna(0.0).round(6).to_numpy()
        observed, greenwood = curve[["observed", "greenwood"]].reindex(binned, method="ffill").to_numpy().T
        reach = z * predicted * np.sqrt(np.nan_to_num(greenwood))
        columns = {"rows": rows, "observed": np.nan_to_num(observed, nan=1.0), "predicted": predicted}
        columns |= {"lower": (predicted - reach).clip(0, 1), "upper": (predicted + reach).clip(0, 1)}
        return pd.DataFrame(columns, pd.Index(times, name="time")).astype({"rows": float if (rows % 1).any() else int})

    overall = table(sums.sum(axis=0), _added(counts))
    tables = pd.concat(map(table, sums, counts)).set_axis(crossed_index(index, [overall.index]))
    return SurvivalCheck(tables, overall, overall)
