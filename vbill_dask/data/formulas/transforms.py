"""Transforms that need statistics of all the rows.

Each is bound to one chunk's values. `measure` gives a list that is concatenated over chunks, `settle` turns
the whole list into a state of plain JSON, and `apply` uses it. A state that is not `done` needs another scan.

A row counts as often as its frequency weight says. A gap counts for nothing, and stays a gap in the result.
"""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import basis_spline, poly

from ...core.errors import MAX_PARAMETERS, InputError, listing, too_many_parameters
from ...core.units import Array
from .smooths import CYCLIC, MARGIN, SMOOTH, Cyclic, Margin, Smooth

State = dict[str, Any]
_SKETCH = 512


def _numbers(values: Any) -> Array:
    values = np.asarray(values)
    if values.dtype.kind in "mM":
        values = (values - values.dtype.type(0, "s")) / np.timedelta64(1, "s")
    if values.ndim != 1 or values.dtype.kind not in "biuf":
        raise ValueError("it needs one column of numbers")
    if np.isinf(values).any():
        raise ValueError("its argument is not finite in some rows")
    return values.astype(np.float64, copy=False)


def _require_few(columns: int, call: str) -> None:
    if columns >= MAX_PARAMETERS:
        raise too_many_parameters(f"{call} alone would have {columns:,} columns. Ask for fewer.")


def _require_some(measures: list[Any]) -> None:
    if not measures:
        raise InputError(
            "A transform such as scale() or bs() has no values to learn from: its argument is all missing."
        )


def _recurrence(x: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Lanczos: the Jacobi matrix of the polynomials orthonormal on x. Shorter if x has too few values."""
    shift = np.average(x, weights=weights)
    x, current, previous, link = x - shift, np.sqrt(weights / weights.sum()), 0.0, 0.0
    floor = 1e-10 * np.abs(x).max() + 1e-15 * abs(shift)
    diagonal, beside = [], []
    for k in range(count):
        following = x * current
        diagonal.append(following @ current)
        following -= diagonal[-1] * current + link * previous
        link = float(np.linalg.norm(following))
        if link <= floor or k == count - 1:
            break
        beside.append(link)
        previous, current = current, following / link
    return np.array(diagonal) + shift, np.array(beside)


class _FromMoments:
    """A transform that needs only its argument's moments.

    A chunk is summed up by the Gauss rule that has its moments, which loses no digits as powers would.
    """

    x: Array
    degree = 1

    def measure(self, state: State, weights: Array) -> list[Any]:
        present = ~np.isnan(self.x)
        x, weights = (self.x, weights) if present.all() else (self.x[present], weights[present])
        if not len(x):
            return []
        diagonal, beside = _recurrence(x, weights, self.degree + 1)
        nodes, vectors = np.linalg.eigh(np.diag(diagonal - diagonal[0]) + np.diag(beside, -1))
        return [(nodes + diagonal[0], weights.sum() * vectors[0] ** 2, [len(x)], [weights.sum()])]

    def settle(self, state: State, measures: list[Any]) -> State:
        _require_some(measures)
        nodes, weights, counts, totals = map(np.concatenate, zip(*measures, strict=True))
        diagonal, beside = _recurrence(nodes, weights, self.degree + 1)
        rows = float(max(totals.sum(), counts.sum()))  # weights that average under 1 are shares, and not counts
        return {"done": True, "rows": rows, "diagonal": diagonal.tolist(), "beside": beside.tolist()}


class Scale(_FromMoments):
    def __init__(self, data: Any, center: Any = True, scale: Any = True, ddof: float = 1) -> None:
        self.x, self.center, self.scale, self.ddof = _numbers(data), center, scale, ddof

    def apply(self, state: State) -> Any:
        mean, sd, rows = state["diagonal"][0], sum(state["beside"]), state["rows"]
        center, scale = mean if self.center is True else float(self.center), self.scale
        if scale is True:
            scale = np.hypot(sd, mean - center) * np.sqrt(rows / max(rows - self.ddof, 1e-300))
            if scale == 0:
                raise ValueError("the column is constant")
        return pd.Series((self.x - center) / (1.0 if scale is False else scale), copy=False)


class Poly(_FromMoments):
    def __init__(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        self.x, self.degree, self.raw = _numbers(x), int(degree), raw
        _require_few(self.degree, "poly()")

    def apply(self, state: State) -> Any:
        if len(state["beside"]) < self.degree and not self.raw:
            raise ValueError(f"degree {self.degree} needs at least {self.degree + 1} distinct values")
        norms = state["rows"] * np.cumprod(np.square([1.0, *state["beside"]]))
        recurrence = {"alpha": dict(enumerate(state["diagonal"])), "norms2": dict(enumerate(norms))}
        return poly(self.x, self.degree, self.raw, _state=recurrence)


def _tally(x: Array, weights: Array) -> tuple[Array, Array]:
    """The distinct values, and the weight of each."""
    values, which = np.unique(x, return_inverse=True)
    return values, np.bincount(which, weights, len(values))


def _spline_state(bounds: list[float], knots: Any) -> State:
    """Return a finished spline's state. The recurrence for B-splines needs the bounds and the knots in rising order."""
    (lower, upper), knots = bounds, sorted(map(float, knots))
    if lower > upper:
        raise InputError(f"In bs(), the lower bound {lower:g} is above the upper bound {upper:g}. Correct them.")
    if outside := [knot for knot in knots if not lower <= knot <= upper]:
        raise InputError(
            f"In bs(), the knots must lie between the bounds, {lower:g} and {upper:g}, which by default are the range "
            f"of the rows used. Leave out {listing(outside)}, or give a wider lower_bound or upper_bound."
        )
    return {"done": True, "bounds": bounds, "knots": knots}


class Spline:
    """A B-spline basis.

    The knots are exact quantiles: one scan brackets each, and a second collects what lies in the bracket.
    """

    def __init__(
        self,
        x: Any,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        extrapolation: str = "raise",
    ) -> None:
        self.x, self.knots, self.bounds = _numbers(x), knots, (lower_bound, upper_bound)
        self.keywords = {"degree": degree, "include_intercept": include_intercept, "extrapolation": extrapolation}
        self.count = df - degree - include_intercept if df else 0
        if self.count < 0 or (df is not None and knots is not None):
            raise ValueError(f"give either knots, or a df of at least {degree + include_intercept}")
        _require_few(df or degree + (0 if knots is None else len(knots)), "bs()")

    def outside(self, state: State) -> Array:
        """The rows beyond the bounds, unless the spline was told how to go on there."""
        lower, upper = state["bounds"]
        return ((self.x < lower) | (self.x > upper)) & (self.keywords["extrapolation"] in ("raise", "na"))

    def measure(self, state: State, weights: Array) -> list[Any]:
        x, (lower, upper) = self.x, self.bounds
        used = ~np.isnan(x)
        if self.keywords["extrapolation"] not in ("raise", "extend"):
            used = (x >= (-np.inf if lower is None else lower)) & (x <= (np.inf if upper is None else upper))
        x, weights = x[used], weights[used]
        if not len(x):
            return []
        if "brackets" in state:
            masks = [(x >= low) & (x <= high) for low, high in state["brackets"]]
            inside = [_tally(x[mask], weights[mask]) for mask in masks]
            return [([weights @ (x < low) for low, _ in state["brackets"]], inside)]
        if weights.min() == weights.max():  # sorting alone is several times faster than finding the order
            x = np.sort(x)
        else:
            order = np.argsort(x)
            x, weights = x[order], weights[order]
        ranks = np.cumsum(weights)
        steps = np.linspace(0, ranks[-1], _SKETCH if self.count else 2)
        picks = np.union1d(np.searchsorted(ranks, steps[:-1]), [len(x) - 1])
        return [(x[picks], np.diff(ranks[picks], prepend=0), [len(x)])]

    def settle(self, state: State, measures: list[Any]) -> State:
        _require_some(measures)
        if "brackets" not in state:
            values, counts, rows = map(np.concatenate, zip(*measures, strict=True))
            unit = min(counts.sum() / rows.sum(), 1.0)  # the weight that counts as one row
            order = np.argsort(values)
            values, ranks = values[order], np.cumsum(counts[order]) / unit
            targets = np.linspace(0, ranks[-1] - 1, self.count + 2)[1:-1]
            slack = sum(each.max() for _, each, _ in measures) / unit + 2
            ends = np.searchsorted(ranks, targets[:, None] + [-slack, slack]) + np.array([-1, 0])
            bounds = [
                float(values[end] if given is None else given) for given, end in zip(self.bounds, (0, -1), strict=True)
            ]
            if not self.count:
                return _spline_state(bounds, [] if self.knots is None else self.knots)
            return {
                "bounds": bounds,
                "unit": unit,
                "targets": targets,
                "brackets": values[np.clip(ends, 0, len(values) - 1)],
            }
        knots = []
        for k, target in enumerate(state["targets"]):
            values, counts = map(np.concatenate, zip(*(inside[k] for _, inside in measures), strict=True))
            order = np.argsort(values)
            ranks = sum(below[k] for below, _ in measures) + np.cumsum(counts[order])
            ranks = np.round(ranks / state["unit"], 6)  # sums of fractions must not fall just beside a whole rank
            places = np.searchsorted(ranks, [np.floor(target), np.ceil(target)], "right")
            low, high = values[order][np.minimum(places, len(values) - 1)]
            knots.append(float(low + (high - low) * (target % 1)))
        return _spline_state(state["bounds"], knots)

    def apply(self, state: State) -> Any:
        lower, upper = state["bounds"]
        return basis_spline(
            self.x, knots=state["knots"], lower_bound=lower, upper_bound=upper, _state={}, **self.keywords
        )


STATEFUL: dict[str, Any] = {
    "center": lambda data: Scale(data, scale=False),
    "scale": Scale,
    "standardize": lambda x, center=True, rescale=True, ddof=0: Scale(x, center, rescale, ddof),
    "poly": Poly,
    "bs": Spline,
    SMOOTH: lambda x, k=10: Smooth(_numbers(x), k),
    MARGIN: lambda x, k=5: Margin(_numbers(x), k),
    CYCLIC: lambda x, period, k=10: Cyclic(_numbers(x), period, k, np.asarray(x).dtype.kind in "mM"),
}
