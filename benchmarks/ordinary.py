"""Inputs near the headline's: other ways to open and to cut the data, text, many columns and other panel families."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numcodecs
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import zarr
from scipy import special

import vbill_dask as vb

from . import peers
from .measure import Race, against, race, two_workers
from .problems import TALL_ROWS, newton, opened, reference, stored

FORMULA = "y ~ night + weekend + distance"


def _arrays(arrays, seed, family="bernoulli", **keywords):
    return vb.fit_arrays(**arrays(), family=family, seed=seed, **keywords).mean


def _formula(formula, data, seed):
    return vb.fit(formula, data, family="bernoulli", seed=seed).mean


def _warm_race(runners, exact, **keywords):
    for runner in runners.values():
        runner(0)
    return race(runners, exact, **keywords)


def _table(arrays):
    X = arrays["X"][:]
    return pa.table({"y": arrays["y"][:].astype(np.int8), "night": X[:, 1], "weekend": X[:, 2], "distance": X[:, 3]})


def routes(folder):
    """The floor reads and decodes every chunk's file on two threads, and does nothing with the numbers."""
    source = stored(folder, "tall", TALL_ROWS)
    with tempfile.TemporaryDirectory(dir=folder) as path:
        for name, array in opened(source).items():
            zarr.create_array(path, name=name, data=array[:].astype("i1" if name == "y" else "f8"), chunks=array.chunks)
        files = list(Path(path).glob("*/c/**/[0-9]*"))

        def by_path():
            return {name: da.from_zarr(path, name) for name in "Xy"}

        def read(seed):
            dask.compute(*(array.sum() for array in by_path().values()))

        def floor(seed):
            with ThreadPoolExecutor(2) as pool:
                sum(pool.map(lambda file: len(numcodecs.Zstd().decode(file.read_bytes())), filter(Path.is_file, files)))

        ways = {
            "`da.from_zarr(path, name)`": by_path,
            "Zarr arrays": partial(opened, path),
            "a slice of Dask arrays": lambda: {name: array[1:] for name, array in by_path().items()},
        }
        others = {"one read by Dask": read, "decoding alone": floor}
        timings = _warm_race({way: partial(_arrays, ways[way]) for way in ways} | others, reference(source))
    return [
        Race(f"tall, int8 response, {way}", timings[way], other, timings[other]) for way in ways for other in others
    ]


def small_chunks(folder):
    path = stored(folder, "tall", 10_000_000, 2000)
    with tempfile.TemporaryDirectory(dir=folder) as large, two_workers():
        for name, array in opened(path).items():
            zarr.create_array(large, name=name, data=array[:], chunks=(500_000, *array.shape[1:]))
        found = []
        ways = {"Zarr chunks": lambda array: array, "Dask chunks from Zarr": da.from_zarr}
        for way, wrap in (ways | {"computed Dask chunks": lambda array: 1.0 * da.from_zarr(array)}).items():

            def arrays(path, wrap=wrap):
                return {name: wrap(array) for name, array in opened(path).items()}

            runners = {"ours": partial(arrays, path), "the same in 20": partial(arrays, large)}
            timings = _warm_race({name: partial(_arrays, each) for name, each in runners.items()}, reference(path))
            found += against(f"10 million rows in 5,000 {way}, on two processes", timings)
    return found


def _read_parquet(files, seed):
    pyarrow.parquet.read_table(files)


def small_files(folder):
    path, found = stored(folder, "tall", 10_000_000, 2000), []
    table = _table(opened(path))
    for kind, write in (("Parquet", pyarrow.parquet.write_table), ("CSV", pyarrow.csv.write_csv)):
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            runners = {}
            for name, count in (("ours", 5000), ("the same in 20", 20)):
                (files := Path(scratch, str(count))).mkdir()
                for i in range(count):
                    write(table.slice(i * len(table) // count, len(table) // count), files / f"{i}.{kind.lower()}")
                runners[name] = partial(_formula, FORMULA, files)
            if kind == "Parquet":
                runners["`pyarrow.parquet.read_table`"] = partial(_read_parquet, Path(scratch, "5000"))
            found += against(f"10 million rows in 5,000 {kind} files", _warm_race(runners, reference(path)))
    return found


def one_csv(folder):
    path = stored(folder, "tall", 5_000_000)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        pyarrow.csv.write_csv(_table(opened(path)), file := f"{scratch}/tall.csv")

        def read(seed):
            pyarrow.csv.read_csv(file)

        runners = {"ours": partial(_formula, FORMULA, file), "`pyarrow.csv.read_csv`": read}
        return against("5 million rows in one CSV file", _warm_race(runners, reference(path)))


def factor(folder):
    table, rng = _table(opened(stored(folder, "tall", 20_000_000))), np.random.default_rng(0)
    airports = pd.Categorical.from_codes(rng.integers(300, size=len(table)), [f"A{i:03}" for i in range(300)])
    exact = newton(partial(_factor_sums, table.to_pandas(), airports.codes), np.zeros(303))
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        table = table.append_column("airport", pa.array(airports))
        pyarrow.parquet.write_table(table, file := f"{scratch}/tall.parquet", row_group_size=500_000)
        del table

        def plain(seed):
            _formula(FORMULA, file, seed)

        runners = {"ours": partial(_formula, f"{FORMULA} + airport", file), "the fit without it": plain}
        return against("20 million rows of Parquet, a 300-level factor", _warm_race(runners, exact))


def _factor_sums(frame, codes, beta):
    """The gradient above the information, for an intercept, three numbers and every level but the first."""
    X = np.column_stack([np.ones(len(frame)), frame.night, frame.weekend, frame.distance])
    p = special.expit(X @ beta[:4] + np.append(0, beta[4:])[codes])
    residual, weighted = frame.y.to_numpy() - p, X.T * (p * (1 - p))
    cross = np.array([np.bincount(codes, each)[1:] for each in weighted])
    gradient = np.append(residual @ X, np.bincount(codes, residual)[1:])
    return np.vstack([gradient, np.block([[weighted @ X, cross], [cross.T, np.diag(cross[0])]])])


def many_columns(folder):
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((500_000, 500)) + rng.standard_normal((500_000, 1))) / np.sqrt(2)
    X[:, 0] = 1
    y = (rng.random(len(X)) < special.expit(X @ (0.1 * np.cos(2.0 * np.arange(500))))).astype(float)

    def sums(beta):
        p = special.expit(X @ beta)
        return np.vstack([X.T @ (y - p), (X.T * (p * (1 - p))) @ X])

    exact = newton(sums, np.zeros(500))
    runners = {"ours": partial(_arrays, lambda: {"X": X, "y": y}), "glum": peers.glum(X, y, exact)}
    runners["ours"](0)
    return against("500,000 × 500, in memory", race(runners, exact, patience=30))


def panel_families(folder):
    """There is no exact reference for all of these, so the errors are the fits' own estimates."""
    arrays, rng = opened(stored(folder, "panel", 5_000_000)), np.random.default_rng(0)
    X, groups = arrays["X"][:], arrays["groups"][:]
    eta = X @ (0.2 * np.cos(np.arange(X.shape[1]))) + rng.normal(size=len(X) // 5).repeat(5)
    outcomes = {
        ("bernoulli", "logit"): rng.random(len(X)) < special.expit(eta),
        ("bernoulli", "probit"): rng.random(len(X)) < special.ndtr(eta),
        ("negative_binomial", "log"): rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
        ("gamma", "log"): rng.gamma(3, np.exp(eta) / 3),
    }
    errors = dict.fromkeys(outcomes, 0.0)

    def run(key, seed):
        fit = vb.fit_arrays(X, outcomes[key], groups=groups, family=key[0], link=key[1], seed=seed)
        errors[key] = max(errors[key], (fit.summary()["mcse"] / fit.sd).max())

    timings = _warm_race({key: partial(run, key) for key in outcomes}, None)
    (_, logit), *others = ((key, timing._replace(error=errors[key])) for key, timing in timings.items())
    return [Race(f"A million panels, `{family}`, {link}", each, "logit", logit) for (family, link), each in others]


JOBS = {
    "routes": routes,
    "small-chunks": small_chunks,
    "small-files": small_files,
    "one-csv": one_csv,
    "factor": factor,
    "many-columns": many_columns,
    "panel-families": panel_families,
}
