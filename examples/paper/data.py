"""The two problems of Gunawan, Tran and Kohn: late flights, and binary panels."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

PRIOR_VARIANCE = 50
AIRLINE_ROWS, SUBSET_ROWS = 22_347_358, 1_113_638
AIRLINE = {"intercept": -1.608, "night": -0.154, "weekend": 0.084, "distance": 0.770}
PANEL = np.array([-1.5, 1.5, 0.5, 0.25, 0.3, 0.8, 0.45, 0.85, 0.75, 0.67, 1.5])
LOG_VARIANCE, LENGTH = 0.41, 5


def airline_rows(rng, first, rows):
    """From the published coefficients. The covariates' distributions are ours."""
    miles = np.round(rng.gamma(1.7, 430, rows))
    X = np.column_stack([np.ones(rows), rng.random(rows) < 0.25, rng.random(rows) < 2 / 7, miles / 1000])
    return {"X": X, "y": (rng.random(rows) < special.expit(X @ list(AIRLINE.values()))).astype(float)}


def panel_rows(rng, first, rows):
    """Five binary outcomes a panel, and ten uniform covariates. `first` numbers the first row."""
    X = np.column_stack([np.ones(rows), rng.random((rows, 10))])
    eta = X @ PANEL + rng.normal(0, np.exp(LOG_VARIANCE / 2), rows // LENGTH).repeat(LENGTH)
    y = (rng.random(rows) < special.expit(eta)).astype(float)
    return {"X": X, "y": y, "groups": np.arange(first, first + rows) // LENGTH}


def data_expo(folder, rng, rows):
    """A random sample of up to `rows` complete flights, in random order. Night is 20:00 to 04:59."""
    paths, kept = sorted(Path(folder).glob("*.csv*")), None
    if not paths:
        raise SystemExit(f"{folder} has no files such as 1987.csv.bz2.")
    for path in paths:
        year = pd.read_csv(path, usecols=["ArrDelay", "DepTime", "DayOfWeek", "Distance"], encoding="latin-1").dropna()
        kept = pd.concat([kept, year.assign(key=rng.random(len(year)))]).sort_values("key")[:rows]
    night = (kept.DepTime >= 2000) | (kept.DepTime < 500)
    X = np.column_stack([np.ones(len(kept)), night, kept.DayOfWeek >= 6, kept.Distance / 1000])
    return {"X": X, "y": (kept.ArrDelay > 15).to_numpy(float)}
