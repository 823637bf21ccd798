"""The simulated problems, kept as Zarr arrays, and their posteriors from all the rows."""

import json
from pathlib import Path

import numpy as np
import zarr
from scipy import special

TALL_ROWS, WIDE_ROWS = 22_347_358, 5_000_000
AIRLINE = np.array([-1.608, -0.154, 0.084, 0.770])
PANEL = np.array([-1.5, 1.5, 0.5, 0.25, 0.3, 0.8, 0.45, 0.85, 0.75, 0.67, 1.5])
LOG_VARIANCE = 0.41


def tall_rows(rng, first, rows):
    """An intercept, night, weekend, and the distance in thousands of miles."""
    miles = np.round(rng.gamma(1.7, 430, rows)) / 1000
    X = np.column_stack([np.ones(rows), rng.random(rows) < 0.25, rng.random(rows) < 2 / 7, miles])
    return {"X": X, "y": (rng.random(rows) < special.expit(X @ AIRLINE)).astype(float)}


def wide_rows(rng, first, rows):
    """An intercept, and 49 normal columns with a correlation of 0.5."""
    X = (rng.standard_normal((rows, 50)) + rng.standard_normal((rows, 1))) / np.sqrt(2)
    X[:, 0] = 1
    return {"X": X, "y": (rng.random(rows) < special.expit(X @ (0.3 * np.cos(2.0 * np.arange(50))))).astype(float)}


def panel_rows(rng, first, rows):
    """The paper's design: five binary outcomes a panel, and ten uniform covariates."""
    X = np.column_stack([np.ones(rows), rng.random((rows, 10))])
    eta = X @ PANEL + rng.normal(0, np.exp(LOG_VARIANCE / 2), rows // 5).repeat(5)
    return {
        "X": X,
        "y": (rng.random(rows) < special.expit(eta)).astype(float),
        "groups": np.arange(first, first + rows) // 5,
    }


KINDS = {"tall": (tall_rows, 500_000), "wide": (wide_rows, 100_000), "panel": (panel_rows, 125_000)}


def stored(folder, kind, rows, chunk=None):
    """The path of a group with the default codec, which is written if it is not there."""
    simulate, chunk = KINDS[kind][0], chunk or KINDS[kind][1]
    path = Path(folder) / f"{kind}-{rows}-{chunk}.zarr"
    if not (path / "done").exists():
        import dask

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
    return X.T @ (y - p), (X.T * (p * (1 - p))) @ X


def _panel_sums(X, y, point):
    """By 41 fixed nodes, with the information from the gradients' derivative left to the caller."""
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


def reference(path):
    """The mode and sds from all the rows, by Newton's method and none of the package's code.

    At these sizes, the prior and the posterior's skew each move a mean by under 0.01 sd.
    """
    cache = Path(path) / "reference.json"
    if not cache.exists():
        arrays = opened(path)
        X, y = arrays["X"], arrays["y"]
        step = X.chunks[0] * -(-100_000 // X.chunks[0])
        spans = [slice(first, first + step) for first in range(0, X.shape[0], step)]
        panels = "groups" in arrays

        def sums(point, spans):
            if not panels:
                return map(sum, zip(*(_logistic_sums(X[span], y[span], point) for span in spans), strict=True))
            # The information, which is needed to a part in a thousand, comes from at most 200,000 panels.
            rows, outcomes = X[:1_000_000], y[:1_000_000]
            base = _panel_sums(rows, outcomes, point)
            slopes = np.array([base - _panel_sums(rows, outcomes, point + move) for move in 1e-6 * np.eye(12)])
            return sum(_panel_sums(X[span], y[span], point) for span in spans), 1e6 * slopes * X.shape[0] / len(rows)

        point = np.append(PANEL, LOG_VARIANCE) if panels else np.zeros(X.shape[1])
        for part in [spans[:2]] * (0 if panels else 6) + [spans] * 8:
            gradient, information = sums(point, part)
            cov = np.linalg.inv(information)
            point = point + cov @ gradient
            if part is spans and gradient @ cov @ gradient < 1:
                break
        cache.write_text(json.dumps([point.tolist(), np.sqrt(cov.diagonal()).tolist()]))
    return map(np.array, json.loads(cache.read_text()))
