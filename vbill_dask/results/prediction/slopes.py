"""The step over which a column's slope is taken, and whether the model's terms have a slope at all."""

from collections.abc import Callable

import numpy as np

from ...core.units import TINY, Array

# From some rows' positions and new values of the column there, to the model's variables in those rows: (rows, k).
Variables = Callable[[Array, Array], Array]

_FIRST_STEP = 1e-4  # in sds of the column. A smooth term's slope then errs by about as many parts.
_MAX_BEND = 5e-4  # of a variable's change over the step: the departure from a line that is allowed
_SHRINK, _MAX_SHRINKS = 16, 24  # together they reach the log of a value that is 1e-30 of the sd
_MIN_STEP = 1e-10  # of the value itself, since rounding error decides a shorter difference
_CELLS = 64  # between quantiles of the column, each of which is searched for a jump
_SEARCHES = 30  # each keeps a third of a cell, so that the last is as narrow as rounding allows
_MIN_JUMP = 1e-5  # of a variable's range. Smaller ones are the rounding of a float32.


def steps_for(x: Array, variables: Variables | None) -> Array:
    """Return a signed step for each row, over which every variable is nearly linear. It is NaN where none is.

    Steps lead towards the middle of the rows, so that they stay within a spline's range. `variables` is None where the
    column enters the model as it stands.
    """
    rows = np.flatnonzero(np.isfinite(x))
    if not len(rows):
        return np.zeros(len(x))
    sd = x[rows].std() or max(abs(x[rows[0]]), 1.0)
    steps = np.copysign(_FIRST_STEP * sd, x[rows].mean() - x)
    if variables is None:
        return steps
    start = variables(rows, x[rows])
    complete = np.isfinite(start).all(axis=1)
    rows, start = rows[complete], start[complete]
    typical = start.std(axis=0) / sd if len(rows) else 0.0  # so that x² counts as linear at 0
    for _ in range(_MAX_SHRINKS):
        if not len(rows):
            break
        middle, end = (variables(rows, x[rows] + share * steps[rows]) for share in (0.5, 1.0))
        allowed = _MAX_BEND * (np.abs(end - start) + typical * np.abs(steps[rows, None])) + _MIN_STEP * np.abs(start)
        bent = ~(np.abs(end - 2 * middle + start) <= allowed).all(axis=1)
        bent &= np.abs(steps[rows]) > _SHRINK * _MIN_STEP * np.abs(x[rows])
        rows, start = rows[bent], start[bent]
        steps[rows] /= _SHRINK
    steps[rows] = np.nan
    return steps


def find_jump(x: Array, variables: Variables) -> float | None:
    """Return a value of the column, within its range, at which some variable jumps.

    Each cell is cut in three again and again, keeping the part whose change is least like the others'. A continuous
    variable's change then shrinks to nothing, and a jump's does not.
    """
    order = np.flatnonzero(np.isfinite(x))
    order = order[np.argsort(x[order])]
    if len(order) < 2:
        return None
    edges = order[np.linspace(0, len(order) - 1, min(_CELLS + 1, len(order))).astype(int)]
    rows, lower, upper = edges[:-1], x[edges[:-1]], x[edges[1:]]
    cells, largest, ranges = np.arange(len(rows)), [], None
    for _ in range(_SEARCHES):
        points = np.linspace(lower, upper, 4)
        values = variables(np.tile(rows, 4), points.ravel()).reshape(4, len(rows), -1)
        if ranges is None:
            ranges = np.nan_to_num(np.fmax.reduce(values, axis=(0, 1)) - np.fmin.reduce(values, axis=(0, 1))) + TINY
        changes = np.nan_to_num(np.diff(values, axis=0) / ranges, posinf=0, neginf=0)
        part = np.abs(changes - np.median(changes, axis=0)).max(axis=2).argmax(axis=0)
        lower, upper = points[part, cells], points[part + 1, cells]
        largest.append(np.abs(changes[part, cells]).max(axis=1))
    jumps = largest[-1] > np.maximum(largest[_SEARCHES * 2 // 3] / 2, _MIN_JUMP)
    return float(lower[jumps][0]) if jumps.any() else None
