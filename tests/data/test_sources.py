import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from oracles import assert_same, table

import vbill_dask as vb
from vbill_dask.data.zarr_arrays import Direct

FORMULA = "y ~ x + n + flag + town"
GAPS = table(600).astype({"n": "Int64", "flag": "boolean"})
for row, name in enumerate(GAPS):
    GAPS.loc[100 * row + 7, name] = None


def fit(data, formula=FORMULA):
    return vb.fit(formula, data, family="gaussian", seed=0)


@pytest.fixture(scope="module")
def clean():
    return fit(table(600).drop(range(7, 500, 100)))


def parquet(frame, path, **keywords):
    frame.to_parquet(path / "data", **keywords)
    return path / "data"


def differing_categories(path):
    for i, (_, part) in enumerate(GAPS.groupby("town", dropna=False, sort=False)):
        part.astype({"town": "category"}).to_parquet(path / f"{i}.parquet")
    return path


def from_xarray(path, version):
    frame = GAPS.astype({"n": float, "flag": float})
    frame.loc[frame.town.isna(), ["town", "y"]] = "Bern", np.nan
    dataset = xr.Dataset({name: ("row", frame[name].to_numpy(object if name == "town" else float)) for name in frame})
    encoding = {
        "x": {"dtype": "int16", "scale_factor": 0.01, "add_offset": 2.0, "_FillValue": -9999},
        "n": {"dtype": "int8", "_FillValue": -1},
        "y": {"_FillValue": -999.0},
    }
    dataset.to_zarr(path / "x.zarr", zarr_format=version, encoding=encoding, consolidated=False)
    return path / "x.zarr"


SOURCES = {
    "nullable": lambda path: GAPS,
    "objects": lambda path: GAPS.astype(object),
    "Arrow types": lambda path: GAPS.convert_dtypes(dtype_backend="pyarrow"),
    "categories": lambda path: GAPS.astype({"town": pd.CategoricalDtype(["Aarau", "Basel", "Bern", "Zürich"])}),
    "repeated index": lambda path: GAPS.set_axis(np.arange(600) % 7),
    "dict": lambda path: dict(GAPS.items()),
    "Dask": lambda path: dd.from_pandas(GAPS, 7),
    "Dask with empty parts": lambda path: dd.from_pandas(
        pd.concat([GAPS.assign(y=99), GAPS], ignore_index=True), 6
    ).map_partitions(lambda part: part[part.y != 99]),
    "Dask's unknown categories": lambda path: dd.from_pandas(
        GAPS.sort_values("town", ascending=False), 7, sort=False
    ).astype({"town": "category"}),
    "polars": lambda path: pl.from_pandas(GAPS),
    "polars categories": lambda path: pl.from_pandas(GAPS[::-1]).cast({"town": pl.Categorical}),
    "polars wide integers": lambda path: pl.from_pandas(GAPS).cast({"n": pl.Int128}),
    "Arrow": lambda path: pa.Table.from_pandas(GAPS),
    "Parquet": lambda path: parquet(GAPS, path, row_group_size=70),
    "Dask of Parquet": lambda path: dd.read_parquet(parquet(GAPS, path)),
    "partition folders": lambda path: parquet(GAPS, path, partition_cols=["town", "n", "flag"]),
    "differing categories": differing_categories,
    "xarray 2": lambda path: from_xarray(path, 2),
    "xarray 3": lambda path: zarr.open_group(from_xarray(path, 3)),
    "converted": lambda path: vb.convert(dd.from_pandas(GAPS, 4), path / "store.zarr"),
    "converted by group": lambda path: vb.convert(dd.from_pandas(GAPS, 4), path / "store.zarr", "town"),
}


@pytest.mark.parametrize("source", SOURCES)
def test_every_source_gives_the_clean_answer(clean, source, tmp_path):
    found = fit(SOURCES[source](tmp_path))
    assert_same(found, clean, 0.02, 0.005)
    assert found.diagnostics.rows_dropped == 5
    for name, prior in clean.prior.items():
        assert found.prior[name].sd == pytest.approx(prior.sd)


@pytest.mark.parametrize("seed", range(6))
def test_the_answer_depends_on_no_order_chunking_units_or_format(seed, tmp_path):
    rng, frame = np.random.default_rng(seed), table(2000, seed)
    frame["y"], formula = frame.y > 0.8, "y ~ x * flag + poly(n, 2) + town"
    expected, unit = vb.fit(formula, frame, family="bernoulli", seed=0), 10.0 ** rng.integers(-9, 10)
    frame = frame.assign(x=frame.x * unit).sort_values(list(rng.choice(frame.columns, 2, replace=False)))
    edges = [0, *np.sort(rng.integers(0, 2000, 5)), 2000]
    for i in range(6):
        part = frame[edges[i] : edges[i + 1]]
        part.to_csv(tmp_path / f"{i}.csv.gz") if seed % 2 else part.to_parquet(tmp_path / f"{i}.parquet")
    data = vb.convert(tmp_path, tmp_path / "store.zarr") if seed % 3 == 0 else tmp_path
    found = vb.fit(formula, data, family="bernoulli", seed=seed)
    scale = np.where(expected.mean.index.str.startswith("x"), unit, 1)
    np.testing.assert_array_less(np.abs(found.mean * scale - expected.mean) / expected.sd, 0.03)
    np.testing.assert_allclose(found.sd * scale, expected.sd, rtol=0.01)
    assert found.elbo == pytest.approx(expected.elbo, abs=0.05)


@pytest.mark.parametrize(
    "keywords",
    [{}, {"zarr_format": 2}, {"compressors": zarr.codecs.BloscCodec()}, {"compressors": None}, {"shards": (200, 3)}],
)
def test_direct_reads_equal_zarrs(keywords, tmp_path):
    values = np.random.default_rng(0).normal(size=(450, 3))
    values[100:200] = 7  # the fill value, so zarr writes no file
    array = zarr.create_array(tmp_path, data=values, chunks=(100, 3), fill_value=7, **keywords)
    for index in np.s_[:, 30:420, 400:, 5:5, ::2, 7, (slice(90, 110), slice(1))]:
        np.testing.assert_array_equal(Direct(array)[index], values[index])


def test_a_damaged_zarr_chunk_is_an_error(tmp_path):
    X = zarr.create_array(tmp_path, data=np.random.default_rng(0).normal(size=(400, 1)), chunks=(100, 1))
    (tmp_path / "c/2/0").write_bytes((tmp_path / "c/2/0").read_bytes()[:300])
    with pytest.raises(vb.InputError, match="cannot be read"):
        vb.fit_arrays(X, np.ones(400), family="poisson")


def test_sources_that_cannot_be_read_are_named(tmp_path):
    GAPS.to_parquet(tmp_path / "a.parquet")
    GAPS.assign(x="word").to_parquet(tmp_path / "b.parquet")
    GAPS.assign(x=pd.Timestamp("2020-01-01")).to_parquet(tmp_path / "dates.pq")
    GAPS.to_csv(tmp_path / "c.csv")
    (tmp_path / "cut.pq").write_bytes((tmp_path / "a.parquet").read_bytes()[:-50])
    group = zarr.create_group({})
    group["y"], group["x"] = np.ones(3), np.ones(4)
    for data, message in [
        (tmp_path / "*.parquet", "'x' holds numbers in some chunks and text in others"),
        ([tmp_path / "a.parquet", tmp_path / "dates.pq"], "'x' holds dates in some chunks and numbers"),
        (tmp_path / "[ac].*", "cannot be read together"),
        (tmp_path / "cut.pq", "cut.pq' cannot be read as Parquet"),
        (tmp_path / "absent.csv", "no file.*absent"),
        (group, "equal length"),
        (np.ones((3, 2)), "fit_arrays"),
        (GAPS[:0], "no rows"),
    ]:
        with pytest.raises(vb.InputError, match=message):
            fit(data, "y ~ x")


@pytest.mark.parametrize("version", [2, 3])
def test_xarrays_times_and_missing_text(version, tmp_path):
    frame = GAPS[["y", "town"]].astype({"town": object})
    frame["wait"] = pd.to_timedelta(GAPS.x.fillna(0).round(), "h")
    frame["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(GAPS.n.astype(float), "D")
    xr.Dataset.from_dataframe(frame).to_zarr(tmp_path / "x.zarr", zarr_format=version, consolidated=False)
    assert_same(fit(tmp_path / "x.zarr", "y ~ day + wait + town"), fit(frame, "y ~ day + wait + town"))
