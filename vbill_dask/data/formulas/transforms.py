"""Transforms that need statistics of all the rows.

Each is bound to one chunk's values. `measure` gives a list that is concatenated over chunks, `settle` turns
the whole list into a state of plain JSON, and `apply` uses it. A state that is not `done` needs another scan.
"""

from typing import Any

import numpy as np
from formulaic.transforms import basis_spline, poly

from ...units import Array

State = dict[str, Any]
_SKETCH = 512


def _numbers(values: Any) -> Array:
    values = np.asarray(values)
    if values.dtype.kind in "mM":
        values = (values - values.dtype.type(0, "s")) / np.timedelta64(1, "s")
    if values.ndim != 1 or values.dtype.kind not in "biuf":
        raise ValueError("it needs one column of numbers")
    if not np.isfinite(values).all():
        raise ValueError("its argument is not finite in some rows")
    return values.astype(np.float64, copy=False)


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
    """A chunk is summed up by the Gauss rule that has its moments, which loses no digits as powers would."""

    x: Array
    degree = 1

    def measure(self, state: State) -> list[Any]:
        diagonal, beside = _recurrence(self.x, np.ones(len(self.x)), self.degree + 1)
        nodes, vectors = np.linalg.eigh(np.diag(diagonal - diagonal[0]) + np.diag(beside, -1))
        return [(nodes + diagonal[0], len(self.x) * vectors[0] ** 2)]

    def settle(self, state: State, measures: list[Any]) -> State:
        nodes, weights = map(np.concatenate, zip(*measures, strict=True))
        diagonal, beside = _recurrence(nodes, weights, self.degree + 1)
        return {"done": True, "rows": round(weights.sum()), "diagonal": diagonal.tolist(), "beside": beside.tolist()}


class Scale(_FromMoments):
    def __init__(self, data: Any, center: Any = True, scale: Any = True, ddof: float = 1) -> None:
        self.x, self.center, self.scale, self.ddof = _numbers(data), center, scale, ddof

    def apply(self, state: State) -> Array:
        mean, sd, rows = state["diagonal"][0], sum(state["beside"]), state["rows"]
        center, scale = mean if self.center is True else float(self.center), self.scale
        if scale is True:
            scale = np.hypot(sd, mean - center) * np.sqrt(rows / max(rows - self.ddof, 1e-300))
            if scale == 0:
                raise ValueError("the column is constant")
        return (self.x - center) / (1.0 if scale is False else scale)


class Poly(_FromMoments):
    def __init__(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        self.x, self.degree, self.raw = _numbers(x), int(degree), raw

    def apply(self, state: State) -> Any:
        if len(state["beside"]) < self.degree and not self.raw:
            raise ValueError(f"degree {self.degree} needs at least {self.degree + 1} distinct values")
        norms = state["rows"] * np.cumprod(np.square([1.0, *state["beside"]]))
        recurrence = {"alpha": dict(enumerate(state["diagonal"])), "norms2": dict(enumerate(norms))}
        return poly(self.x, self.degree, self.raw, _state=recurrence)


class Spline:
    """The knots are exact quantiles: one scan brackets each, and a second collects what lies in the bracket."""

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

    def measure(self, state: State) -> list[Any]:
        x, (lower, upper) = self.x, self.bounds
        if self.keywords["extrapolation"] not in ("raise", "extend"):
            x = x[(x >= (-np.inf if lower is None else lower)) & (x <= (np.inf if upper is None else upper))]
        if "brackets" in state:
            inside = [np.unique(x[(x >= low) & (x <= high)], return_counts=True) for low, high in state["brackets"]]
            return [([np.count_nonzero(x < low) for low, _ in state["brackets"]], inside)]
        ranks = np.unique(np.linspace(0, len(x) - 1, _SKETCH if self.count else 2).astype(np.int64))[: len(x) and None]
        return [(np.sort(x)[ranks], np.diff(ranks, prepend=-1))]

    def settle(self, state: State, measures: list[Any]) -> State:
        if "brackets" not in state:
            values, counts = map(np.concatenate, zip(*measures, strict=True))
            order = np.argsort(values)
            values, ranks = values[order], np.cumsum(counts[order])
            targets = np.linspace(0, ranks[-1] - 1, self.count + 2)[1:-1]
            slack = sum(each.max(initial=0) for _, each in measures) + 2
            ends = np.searchsorted(ranks, targets[:, None] + [-slack, slack]) + np.array([-1, 0])
            bounds = [
                float(values[end] if given is None else given) for given, end in zip(self.bounds, (0, -1), strict=True)
            ]
            if not self.count:
                return {
                    "done": True,
                    "bounds": bounds,
                    "knots": [] if self.knots is None else list(map(float, self.knots)),
                }
            return {"bounds": bounds, "targets": targets, "brackets": values[np.clip(ends, 0, len(values) - 1)]}
        knots = []
        for k, target in enumerate(state["targets"]):
            values, counts = map(np.concatenate, zip(*(inside[k] for _, inside in measures), strict=True))
            order = np.argsort(values)
            ranks = sum(below[k] for below, _ in measures) + np.cumsum(counts[order])
            low, high = values[order][np.searchsorted(ranks, [np.floor(target), np.ceil(target)], "right")]
            knots.append(float(low + (high - low) * (target % 1)))
        return {"done": True, "bounds": state["bounds"], "knots": knots}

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
}
