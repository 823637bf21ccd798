"""Races, in one process: against one read of the data, against peers, and formulas against arrays."""

import os
import tempfile
from functools import partial

import dask
import dask.array as da
import numpy as np
import pandas as pd

import vbill_dask as vb
from examples import flights as example
from examples.paper.likelihoods import collapsed_logistic
from examples.paper.mcmc import exact_moments, with_prior

from . import peers
from .measure import against, isolated, race, timed
from .problems import TALL_ROWS, WIDE_ROWS, opened, reference, stored

SHAPES = {"tall": TALL_ROWS, "wide": WIDE_ROWS}


def ours(arrays):
    """A runner with default options, already warm."""

    def run(seed):
        return vb.fit_arrays(**arrays, family="bernoulli", seed=seed).mean

    run(0)
    return run


def loaded(path):
    return {name: array[:] for name, array in opened(path).items()}, reference(path)


def from_zarr(folder, peer=False):
    found = []
    for kind, rows in SHAPES.items():
        path = stored(folder, kind, rows)
        X, y = map(da.from_zarr, opened(path).values())

        def read(seed, X=X, y=y):
            dask.compute(X.sum(), y.sum())

        other = {"dask-glm": peers.dask_glm(X, y, reference(path))} if peer else {"one read by Dask": read}
        found += against(f"{kind}, from Zarr", race({"ours": ours({"X": X, "y": y})} | other, reference(path)))
    return found


def in_memory(folder):
    found = []
    for kind, rows in SHAPES.items():
        arrays, exact = loaded(stored(folder, kind, rows))
        runners = {"ours": ours(arrays)} | peers.in_memory(**arrays, exact=exact)
        found += against(f"{kind}, in memory", race(runners, exact, patience=10))
    return found


def flights(folder):
    frame = example.load_flights().dropna(subset="delay")
    X = np.column_stack([np.ones(len(frame)), frame.night, frame.weekend, frame.distance / 1000])
    arrays = {"X": X, "y": (frame.delay > 15).to_numpy(float)}
    rough = vb.fit_arrays(**arrays, family="bernoulli")
    exact = exact_moments(with_prior(collapsed_logistic(**arrays)), rough.mean.to_numpy(), rough.cov, 16_384)
    return against("327,346 real flights", race({"ours": ours(arrays)} | peers.numpyro_runners(**arrays), exact))


def panels(folder):
    found = []
    for count, name, peer in ((100_000, "glmm, 11 nodes", peers.glmm), (1_000_000, "gpboost", peers.gpboost)):
        arrays, exact = loaded(stored(folder, "panel", 5 * count))
        runners = {"ours": ours(arrays), name: lambda seed, peer=peer, arrays=arrays: peer(**arrays)}
        found += against(f"{count:,} panels", race(runners, exact, patience=30))
    return found


def formulas(folder):
    arrays, exact = loaded(stored(folder, "tall", TALL_ROWS))
    X = arrays["X"]
    frame = pd.DataFrame({"y": arrays["y"], "night": X[:, 1], "weekend": X[:, 2], "distance": X[:, 3]})
    formula = "y ~ night + weekend + distance"
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        frame.to_parquet(parquet := f"{scratch}/tall.parquet", row_group_size=500_000)
        store = vb.convert(parquet, f"{scratch}/tall.zarr")
        del frame, arrays, X

        def fit(formula, data, seed):
            return vb.fit(formula, data, family="bernoulli", seed=seed).mean

        runners = {
            "tall, a formula on Parquet": partial(fit, formula, parquet),
            "tall, a formula on a converted store": partial(fit, formula, store),
            "arrays": ours(opened(stored(folder, "tall", TALL_ROWS))),
        }
        timings = race(runners, exact)
    other = {"`fit_arrays` on Zarr": timings.pop("arrays")}
    return [each for work, timing in timings.items() for each in against(work, {"ours": timing} | other)]


def _first_calls(path):
    arrays = opened(path)
    first, second = (timed(lambda: vb.fit_arrays(**arrays, family="bernoulli"))[0] for _ in range(2))
    return first - second


def small(folder):
    """Errors are distances from our own fit at a quarter of the tolerance."""
    from statsmodels.formula.api import logit

    X, y = (array[:5000] for array in opened(stored(folder, "tall", TALL_ROWS)).values())
    frame = pd.DataFrame({"y": y, "night": X[:, 1], "weekend": X[:, 2], "distance": X[:, 3]})
    formula = "y ~ night + weekend + distance"
    runners = {
        "ours": lambda seed: vb.fit(formula, frame, family="bernoulli", seed=seed).mean,
        "statsmodels": lambda seed: logit(formula, frame).fit(disp=False).params,
    }
    runners["statsmodels"](0)
    close = vb.fit(formula, frame, family="bernoulli", seed=100, options=vb.Options(tolerance=0.0025))
    return against("5,000 rows, by formula", race(runners, (close.mean.to_numpy(), close.sd.to_numpy()), rounds=50))


def first_calls(folder):
    found = []
    for name, path in (("tall", stored(folder, "tall", TALL_ROWS)), ("panel", stored(folder, "panel", 500_000))):
        with tempfile.TemporaryDirectory() as cache:
            os.environ["NUMBA_CACHE_DIR"] = cache
            cold, warm = (isolated(_first_calls, path) for _ in range(2))
        extra = f"{warm:.1f} s more, for imports; the first ever takes another {cold - warm:.1f} s to compile"
        found.append((f"The first {name} fit in a process", extra))
    return found


JOBS = {
    "read": from_zarr,
    "memory": in_memory,
    "dask-glm": partial(from_zarr, peer=True),
    "flights": flights,
    "panels": panels,
    "formulas": formulas,
    "small-formula": small,
    "first": first_calls,
}
