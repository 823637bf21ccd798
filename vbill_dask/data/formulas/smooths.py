"""The bases of smooths. That of `s(x)` is a low-rank thin-plate spline (Wood 2003), whose penalty is the identity."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.units import Array

State = dict[str, Any]
SMOOTH, MARGIN, CYCLIC = "_smooth", "_margin", "_cyclic"  # the transforms' names; `s` may be the caller's function
_SAMPLE = 2000  # distinct values from which the knots are chosen, as in mgcv
_KNOTS = 200  # the leading eigenvectors hardly change with more
_MIN_SIZE, _MAX_SIZE = 3, _KNOTS  # a line and one curve; and a function for each knot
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
        if not isinstance(k, numbers.Integral) or not _MIN_SIZE <= int(k) <= _MAX_SIZE:
            raise InputError(f"In s(), k is {k!r}. Give a whole number from {_MIN_SIZE} to {_MAX_SIZE}.")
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
        if len(distinct) >= _MIN_SIZE:
            start, width = float(distinct[0]), float(distinct[-1] - distinct[0])
            picks = np.linspace(0, len(distinct) - 1, min(len(distinct), _KNOTS)).round().astype(int)
            knots = (distinct[picks] - start) / width
            knots = knots[np.diff(knots, prepend=-1) > _CLOSEST]
            if len(knots) >= _MIN_SIZE:
                return {"start": start, "range": width, "knots": knots, "values": _curves(knots, self.size)}
        raise InputError(f"s() needs a variable with at least {_MIN_SIZE} distinct values. Use it as a plain term.")

    def apply(self, state: State) -> Array:
        at = (self.x - state["start"]) / state["range"]
        return _interpolated(np.array(state["knots"]), np.array(state["values"]), at)


class Margin(Smooth):
    """One direction of a tensor product. Its penalised columns are orthonormal over the data, and its penalty diagonal.

    That is Demmler and Reinsch's basis. The state has the penalty as `roughness`, and the sd of x.
    """

    def settle(self, state: State, measures: list[Any]) -> State:
        settled = super().settle(state, measures)
        if not state:
            return settled
        moments, values = np.sum(measures, axis=0), np.array(settled["values"])
        moments /= moments[0, 0]
        covariance = moments[2:, 2:] - moments[2:, :2] @ np.linalg.solve(moments[:2, :2], moments[:2, 2:])
        variances, rotation = np.linalg.eigh(covariance / np.trace(covariance))
        variances = np.maximum(variances, _CLOSEST**2)
        values[:, 1:] = values[:, 1:] @ (rotation / np.sqrt(variances))
        sd = state["range"] * np.sqrt(moments[1, 1] - moments[0, 1] ** 2)
        return settled | {"values": values.tolist(), "roughness": (1 / variances).tolist(), "sd": float(sd)}


class Cyclic:
    """A periodic smooth: sines and cosines, over the squares of their frequencies.

    The integral of the squared second derivative is then the sum of the squared coefficients, as for `Smooth`. The
    columns are centred and scaled as its are.
    """

    def __init__(self, x: Array, period: Any, k: int, timed: bool) -> None:
        self.x, self.frequencies = x, np.arange(1, Smooth(x, k).size // 2 + 1)
        if timed and isinstance(period, numbers.Real):
            raise InputError("In s(), the variable holds times, so its period needs a unit, as in '7D' or '24h'.")
        self.period = float(period) if isinstance(period, numbers.Real) else pd.Timedelta(period).total_seconds()
        if not 0 < self.period < np.inf or (len(x) and not timed and not isinstance(period, numbers.Real)):
            raise InputError(
                f"In s(), the period is {period!r}. Give a number above 0, or for times text such as '7D'."
            )

    def _waves(self, x: Array) -> Array:
        angles = 2 * np.pi * (x % self.period / self.period)[:, None] * self.frequencies
        return np.hstack([np.sin(angles), np.cos(angles)]) / np.tile(self.frequencies**2, 2)

    def measure(self, state: State, weights: Array) -> list[Any]:
        present = ~np.isnan(self.x)
        waves, weights = self._waves(self.x[present]), weights[present]
        return [np.r_[weights.sum(), np.sum(weights @ waves**2), weights @ waves]]

    def settle(self, state: State, measures: list[Any]) -> State:
        total = np.sum(measures, axis=0)
        means = total[2:] / total[0]
        if not (variance := total[1] / total[0] - means @ means) > _CLOSEST:
            raise InputError("In s(), every row is at the same point of the cycle. Check the period.")
        return {"done": True, "means": means.tolist(), "spread": float(np.sqrt(variance))}

    def apply(self, state: State) -> Array:
        return (self._waves(self.x) - state["means"]) / state["spread"]
