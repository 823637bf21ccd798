"""The basis of `s(x)`: a low-rank thin-plate spline (Wood 2003), written so that its penalty is the identity."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.units import Array

State = dict[str, Any]
SMOOTH = "_smooth"  # the transform's name. It is not `s`, which may be a function of the caller's.
_SAMPLE = 2000  # distinct values from which the knots are chosen, as in mgcv
_KNOTS = 200  # the leading eigenvectors hardly change with more
_LEAST_SIZE, _MOST_SIZE = 3, _KNOTS  # a line and one curve; and a function for each knot
_CLOSEST = 1e-7  # knots that are nearer, as a share of the range, are merged to keep the spline well conditioned


def _sample(x: Array) -> Array:
    """Return the extremes, and the distinct values with the smallest hashes, which no order of the rows changes."""
    distinct = pd.unique(x + 0.0)  # -0.0 becomes 0.0
    if len(distinct) > _SAMPLE:
        distinct = distinct[np.argpartition(pd.util.hash_array(distinct), _SAMPLE)[:_SAMPLE]]
    return np.union1d(distinct, [x.min(), x.max()])


def _curves(knots: Array, size: int) -> Array:
    """Return the values, at the knots, of size - 2 natural splines whose second derivatives are orthonormal."""
    kernel = np.abs(knots[:, None] - knots) ** 3 / 12
    values, vectors = np.linalg.eigh(kernel)
    leading = vectors[:, np.argsort(-np.abs(values))[:size]]
    line = np.column_stack([np.ones(len(knots)), knots])
    natural = leading @ np.linalg.qr(leading.T @ line, mode="complete")[0][:, 2:]
    roughness, rotation = np.linalg.eigh(natural.T @ kernel @ natural)
    kept = roughness > roughness[-1] * np.finfo(float).eps  # the rest are rounding error
    curves = kernel @ natural @ (rotation[:, kept] / np.sqrt(roughness[kept]))
    return curves * np.where(curves[0] < 0, -1, 1)


def _interpolated(knots: Array, values: Array, at: Array) -> Array:
    """Evaluate the natural cubic splines through these values, which go on as straight lines."""
    from scipy.interpolate import CubicSpline

    spline, inside = CubicSpline(knots, values, bc_type="natural"), np.clip(at, knots[0], knots[-1])
    result, beyond = spline(inside), np.flatnonzero(inside != at)
    result[beyond] += (at - inside)[beyond, None] * spline(inside[beyond], 1)
    return result


class Smooth:
    """Gives x less its mean, and then the penalised columns. One scan finds the knots, and a second the moments.

    Over the data, the penalised columns have mean 0, are uncorrelated with x, and have squares that sum to 1 in an
    average row.
    """

    def __init__(self, x: Array, k: int = 10) -> None:
        if not isinstance(k, numbers.Integral) or not _LEAST_SIZE <= int(k) <= _MOST_SIZE:
            raise InputError(f"In s(), k is {k!r}. Give a whole number from {_LEAST_SIZE} to {_MOST_SIZE}.")
        self.x: Array = x
        self.size: int = int(k)

    def measure(self, state: State, weights: Array) -> list[Any]:
        present = ~np.isnan(self.x)
        if not present.any():
            return []
        if not state:
            return [_sample(self.x[present])]
        at = (self.x[present] - state["start"]) / state["range"]
        columns = np.column_stack([np.ones(len(at)), at, _interpolated(state["knots"], state["values"], at)])
        return [columns.T @ (weights[present, None] * columns)]

    def settle(self, state: State, measures: list[Any]) -> State:
        if not state:
            return self._knots(_sample(np.concatenate(measures)) if measures else np.zeros(0))
        knots, moments = state["knots"], np.sum(measures, axis=0)
        moments /= moments[0, 0]
        line = np.linalg.solve(moments[:2, :2], moments[:2, 2:])
        spread = np.sqrt(np.trace(moments[2:, 2:] - moments[2:, :2] @ line))
        curves = (state["values"] - line[0] - knots[:, None] * line[1]) / spread
        values = np.column_stack([(knots - moments[0, 1]) * state["range"], curves])
        return state | {"done": True, "knots": knots.tolist(), "values": values.tolist()}

    def _knots(self, distinct: Array) -> State:
        if len(distinct) >= _LEAST_SIZE:
            start, width = float(distinct[0]), float(distinct[-1] - distinct[0])
            picks = np.linspace(0, len(distinct) - 1, min(len(distinct), _KNOTS)).round().astype(int)
            knots = (distinct[picks] - start) / width
            knots = knots[np.diff(knots, prepend=-1) > _CLOSEST]
            if len(knots) >= _LEAST_SIZE:
                return {"start": start, "range": width, "knots": knots, "values": _curves(knots, self.size)}
        raise InputError(f"s() needs a variable with at least {_LEAST_SIZE} distinct values. Use it as a plain term.")

    def apply(self, state: State) -> Array:
        at = (self.x - state["start"]) / state["range"]
        return _interpolated(np.array(state["knots"]), np.array(state["values"]), at)
