"""The simulated problems, kept as Zarr arrays, and their posteriors from all the rows."""

import json
from functools import partial
from pathlib import Path

import dask
import numpy as np
import zarr
from scipy import special
from threadpoolctl import threadpool_limits

from examples.paper.data import AIRLINE, LOG_VARIANCE, PANEL, airline_rows, panel_rows

TALL_ROWS, WIDE_ROWS = 22_347_358, 5_000_000
WIDE = 0.3 * np.cos(2.0 * np.arange(50))


def wide_rows(rng, first, rows):
    """An intercept, and 49 normal columns with a correlation of 0.5."""
    X = (rng.standard_normal((rows, 50)) + rng.standard_normal((rows, 1))) / np.sqrt(2)
    X[:, 0] = 1
    return {"X": X, "y": (rng.random(rows) < special.expit(X @ WIDE)).astype(float)}


KINDS = {"tall": (airline_rows, 500_000), "wide": (wide_rows, 100_000), "panel": (panel_rows, 125_000)}


def stored(folder, kind, rows, chunk=None):
    """The path of a group with the default codec, which is written if it is not there."""
    simulate, chunk = KINDS[kind][0], chunk or KINDS[kind][1]
    path = Path(folder) / f"{kind}-{rows}-{chunk}.zarr"
    if not (path / "done").exists():
        group = zarr.open_group(path, mode="w")
        arrays = {
            name: group.create_array(name, shape=(rows, *a.shape[1:]), chunks=(chunk, *a.shape[1:]), dtype=a.dtype)
            for name, a in simulate(np.random.default_rng(0), 0, 5).items()
        }

        def write(first):
            for name, values in simulate(np.random.default_rng(first), first, min(chunk, rows - first)).items():
                arrays[name][first : first + chunk] = values

        dask.compute(*(dask.delayed(write, pure=False)(first) for first in range(0, rows, chunk)), scheduler="threads")
        (path / "done").touch()
    return path


def opened(path):
    return {
        name: zarr.open_array(Path(path) / name, mode="r")
        for name in ("X", "y", "groups")
        if (Path(path) / name).exists()
    }


def _logistic_sums(X, y, beta):
    p = special.expit(X @ beta)
    return np.vstack([X.T @ (y - p), (X.T * (p * (1 - p))) @ X])


def _panel_sums(X, y, point):
    """The gradient, by 41 fixed nodes."""
    nodes, weights = special.roots_hermitenorm(41)
    gradient = np.zeros(len(point))
    for first in range(0, len(y), 5000):
        rows, outcomes = X[first : first + 5000], y[first : first + 5000].reshape(-1, 5, 1)
        effects = np.exp(point[-1] / 2) * nodes
        p = 1 / (1 + np.exp(-(rows @ point[:-1])).reshape(-1, 5, 1) * np.exp(-effects))
        shares = np.prod(np.where(outcomes, p, 1 - p), axis=1) * weights
        residuals = (outcomes - p) * (shares / shares.sum(axis=1, keepdims=True))[:, None]
        gradient += np.append(residuals.sum(axis=2).ravel() @ rows, residuals.sum(axis=(0, 1)) @ effects / 2)
    return gradient


def _panel_information(X, y, point):
    """It is needed only to a few parts in a thousand, so 200,000 panels will do."""
    rows, outcomes = X[:1_000_000], y[:1_000_000]
    base = _panel_sums(rows, outcomes, point)
    slopes = np.array([base - _panel_sums(rows, outcomes, point + move) for move in 1e-6 * np.eye(len(point))])
    return 1e6 * slopes * X.shape[0] / len(rows)


def newton(sums, point, close=1e-3):
    """The mode and sds. `sums` gives the gradient above the information; the last step's squared length is `close`."""
    while True:
        found = sums(point)
        gradient, cov = found[0], np.linalg.inv(found[1:])
        point = point + cov @ gradient
        if gradient @ cov @ gradient < close:
            return point, np.sqrt(cov.diagonal())


def reference(path):
    """The mode and sds from all the rows, by Newton's method and none of the package's code.

    At these sizes, the prior and the posterior's skew each move a mean by under 0.01 sd.
    """
    cache = Path(path) / "reference.json"
    if not cache.exists():
        X, y, *panels = opened(path).values()
        step = X.chunks[0] * -(-100_000 // X.chunks[0])

        def total(function, point):
            def part(first):
                return function(X[first : first + step], y[first : first + step], point)

            parts = [dask.delayed(part, pure=False)(first) for first in range(0, X.shape[0], step)]
            with threadpool_limits(1):
                return sum(dask.compute(*parts, scheduler="threads"))

        def panel_sums(point):
            return np.vstack([total(_panel_sums, point), _panel_information(X, y, point)])

        if panels:
            found = newton(panel_sums, np.append(PANEL, LOG_VARIANCE), 1)
        else:
            start = WIDE if X.shape[1] > 4 else [*AIRLINE.values()]
            found = newton(partial(total, _logistic_sums), start, X.shape[0] ** 0.5 / 1000)
        cache.write_text(json.dumps([each.tolist() for each in found]))
    return tuple(map(np.array, json.loads(cache.read_text())))
