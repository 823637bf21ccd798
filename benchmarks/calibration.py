"""Whether 90% intervals cover the truth 90% of the time."""

import warnings

import numpy as np
from scipy import special

import vbill_dask as vb

DATA_SETS = 200


def _covered(seed, rows, length):
    """The truth is drawn from the prior, so an exact posterior would cover at exactly the nominal rate."""
    rng, groups = np.random.default_rng(seed), np.arange(rows) // (length or 1)
    truth, X = rng.normal(0, 0.5, 4 + bool(length)), np.column_stack([np.ones(rows), rng.normal(size=(rows, 3))])
    eta = X @ truth[:4] + (rng.normal(0, np.exp(truth[4] / 2), rows)[groups] if length else 0)
    y, groups = rng.random(rows) < special.expit(eta), groups if length else None
    table = vb.fit_arrays(X, y, groups=groups, family="bernoulli", prior=vb.Normal(0, 0.5), seed=seed).summary(0.9)
    return (table["lower"][: len(truth)] < truth) & (truth < table["upper"][: len(truth)])


def calibration(folder):
    warnings.simplefilter("error", vb.ConvergenceWarning)
    found, margin = [], 1.96 * np.sqrt(0.09 / DATA_SETS)
    for name, rows, length in (("300,000 rows", 300_000, 0), ("30,000 panels of 5", 150_000, 5)):
        rates = np.mean([_covered(seed, rows, length) for seed in range(DATA_SETS)], axis=0)
        each = ", ".join(f"{rate:.1%}" for rate in rates)
        outcome = f"{rates.mean():.1%}; by parameter {each}, each ± {margin:.1%}"
        found.append((f"Coverage of 90% intervals, {DATA_SETS} logistic data sets of {name}", outcome))
    return found


JOBS = {"calibration": calibration}
