"""A short tour of every dependency. `make test-lowest` runs it on the lowest versions that setup.cfg allows."""

from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from oracles import PRIOR_SD, assert_close, assert_same, logistic_data, logistic_posterior, panel_table, table

import vbill_dask as vb
from vbill_dask.likelihood import kernels

FORMULA = "y ~ bs(x, df=4) + scale(n) + C(town, contr.sum) + flag"


def fit(data, formula=FORMULA, **keywords):
    return vb.fit(formula, data, **{"family": "gaussian", "seed": 0} | keywords)


@pytest.mark.parametrize("name", ["rows", "sparse", "panels"])
def test_the_kernels_compile(name):
    assert kernels.load(name) is not None


@pytest.mark.parametrize("route", ["csv.gz", "csv", "parquet", "feather", "folders", "dask", "store", "url"])
def test_every_source(route, tmp_path):
    frame, path = table(), tmp_path / f"rows.{route}"
    writers = {
        "parquet": frame.to_parquet,
        "feather": frame.to_feather,
        "folders": lambda path: frame.to_parquet(path, partition_cols=["town"]),
        "store": lambda path: vb.convert(frame, path),
        "url": frame.to_parquet,
    }
    path = f"memory://{tmp_path.name}/rows.parquet" if route == "url" else path
    writers.get(route, frame.to_csv)(path)
    assert_same(fit(dd.from_pandas(frame, 3) if route == "dask" else path), fit(frame))


def test_zarr_on_worker_processes(processes, tmp_path):
    X, y = logistic_data(2_100_000, 4)
    zarr.create_array(tmp_path / "X", data=X, chunks=(100_000, 4))
    found = vb.fit_arrays(
        da.from_zarr(tmp_path / "X"), y, family="bernoulli", prior=vb.Normal(0, PRIOR_SD), seed=0, client=processes
    )
    assert_close(found, *logistic_posterior(X, y))


@pytest.mark.parametrize("embedded", [True, False])
def test_scattered_panels_are_regrouped(embedded, processes):
    frame, formula = panel_table(600, 5), "y ~ x + (1 | g)"
    scattered = dd.from_pandas(frame.sample(frac=1, random_state=0, ignore_index=True), 4)
    found = fit(scattered, formula, family="bernoulli", client=None if embedded else processes)
    assert_same(found, fit(frame, formula, family="bernoulli"))
    lazy = found.group_effects(scattered).compute().sort_index()
    np.testing.assert_allclose(lazy["mean"], found.group_effects(frame)["mean"], atol=1e-6)


def test_a_saved_fit_predicts_from_a_file():
    fixtures = Path(__file__).with_name("fixtures")
    found = vb.load(fixtures / "fit-1.vbill").predict(fixtures / "rows.csv", group_effects=False).compute()
    np.testing.assert_allclose(found, pd.read_csv(fixtures / "fit-1.csv"), rtol=1e-8)
