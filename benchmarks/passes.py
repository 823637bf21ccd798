"""How often data with a few influential rows are read twice."""

import numpy as np
from scipy import sparse, special

import vbill_dask as vb

from .measure import Timing, error, timed
from .problems import newton

ROWS, SEEDS, LEVELS = 20_000_000, 30, 30


def _lognormal(rng):
    return np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 2)), rng.lognormal(size=ROWS)]), [-1, 0.5, -0.3, 0.1]


def _rare_events(rng):
    """One row in 2,500 is an event."""
    return np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 3))]), [-8, 0.5, -0.3, 0.2]


def _rare_levels(rng):
    """The shares of a factor's levels fall geometrically, to one row in 10,000."""
    shares = np.geomspace(1, 4e-4, LEVELS)
    codes = rng.choice(LEVELS, ROWS, p=shares / shares.sum())
    dummies = sparse.eye_array(LEVELS, format="csr")[codes][:, 1:]
    X = sparse.hstack([sparse.csr_array(np.c_[np.ones(ROWS), rng.normal(size=ROWS)]), dummies], "csr")
    return X, np.r_[-1, 0.5, rng.normal(0, 0.3, LEVELS - 1)]


def _second_passes(design):
    rng = np.random.default_rng(0)
    X, truth = design(rng)
    y = (rng.random(ROWS) < special.expit(X @ np.array(truth))).astype(float)

    def sums(beta):
        p = special.expit(X @ beta)
        information = X.T @ (X * (p * (1 - p))[:, None])
        return np.vstack([X.T @ (y - p), information.toarray() if sparse.issparse(X) else information])

    def fit(seed):
        return vb.fit_arrays(X, y, family="bernoulli", seed=seed)

    exact = newton(sums, np.array(truth))
    fit(SEEDS)
    times, fits = zip(*(timed(fit, seed) for seed in range(SEEDS)), strict=True)
    timing = Timing(np.mean(times), max(error(each.mean, exact) for each in fits))
    return f"{sum(each.diagnostics.passes > 1 for each in fits)} of {SEEDS} seeds; {timing}"


def second_passes(folder):
    designs = {"a lognormal column": _lognormal, "rare events": _rare_events, "rare levels": _rare_levels}
    return [(f"A second pass over 20 million rows with {name}", _second_passes(each)) for name, each in designs.items()]


JOBS = {"passes": second_passes}
