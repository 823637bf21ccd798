"""Absorbed effects against pyfixest, and their memory."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import vbill_dask as vb

from .measure import against, isolated, peak_megabytes, race, timed

ROUNDS = 3
WORKERS, FIRMS, YEARS = 500_000, 25_000, 10
GROUP_ROWS = 500_000


def careers(moving, family, workers=WORKERS, firms=FIRMS, seed=0):
    """Return each worker's years, of which a share are spent at a random firm and the rest at the worker's own."""
    rng, rows = np.random.default_rng(seed), workers * YEARS
    worker, year = np.divmod(np.arange(rows), YEARS)
    firm = np.where(
        rng.random(rows) < moving, rng.integers(firms, size=rows), rng.integers(firms, size=workers)[worker]
    )
    effects = rng.normal(0, 0.5, workers)[worker] + rng.normal(0, 0.3, firms)[firm] + year / 20
    x, z = effects + rng.normal(size=rows), rng.normal(size=rows)
    eta = 0.2 * x - 0.1 * z + effects
    y = rng.poisson(np.exp(eta)) if family == "poisson" else eta + rng.normal(size=rows)
    return pd.DataFrame({"worker": worker, "firm": firm, "year": year, "x": x, "z": z, "y": y})


def _race(moving, family):
    import pyfixest

    warnings.simplefilter("ignore")
    formula, peer = "y ~ x + z | worker + firm + year", pyfixest.fepois if family == "poisson" else pyfixest.feols

    def ours(frame, seed):
        return vb.fit(formula, frame, family=family, seed=seed)

    peer(formula, small := careers(moving, family, 50_000, 2500), vcov="iid")  # so that both are compiled
    ours(small, 0)
    exact = ours(frame := careers(moving, family), 0)
    runners = {
        "ours": lambda seed: ours(frame, seed).mean[["x", "z"]],
        "pyfixest": lambda seed: peer(formula, frame, vcov="iid", lean=True).coef(),
    }
    return race(runners, (exact.mean[:2].to_numpy(), exact.sd[:2].to_numpy()), ROUNDS, 30)


def workers(folder):
    cases = {
        "a tenth at other firms": (0.1, "gaussian"),
        "fully mixed": (1, "gaussian"),
        "a tenth, Poisson": (0.1, "poisson"),
    }
    return [
        row
        for name, case in cases.items()
        for row in against(f"5 million rows of workers and firms, {name}", isolated(_race, *case))
    ]


def _stored(folder, rows, units):
    path = Path(folder) / f"panel-{rows}-{units}.parquet"
    if not path.exists():
        rng = np.random.default_rng(0)
        effects = rng.normal(size=units)

        def group(first):
            unit, year = np.arange(first, first + GROUP_ROWS) * units // rows, np.arange(GROUP_ROWS) % YEARS
            x = effects[unit] + rng.normal(size=GROUP_ROWS)
            return pa.table(
                {"unit": unit, "year": year, "x": x, "y": 0.2 * x + effects[unit] + rng.normal(size=GROUP_ROWS)}
            )

        with pq.ParquetWriter(unfinished := path.with_suffix(".part"), group(0).schema) as writer:
            for first in range(0, rows, GROUP_ROWS):
                writer.write_table(group(first))
        unfinished.rename(path)
    return path


def _from_parquet(path):
    seconds, fit = timed(partial(vb.fit, "y ~ x | unit + year", path, family="gaussian", seed=0))
    assert abs(fit.mean["x"] - 0.2) < 5 * fit.sd["x"]
    return f"{seconds:.0f} s, {peak_megabytes():,.0f} MB"


def panel_memory(folder):
    sizes = (30_000_000, 3_000_000), (6_000_000, 600_000), (60_000_000, 600_000)
    return [
        (f"{rows:,} rows of Parquet, {units:,} units absorbed", isolated(_from_parquet, _stored(folder, rows, units)))
        for rows, units in sizes
    ]


JOBS = {"workers": workers, "panel-memory": panel_memory}
