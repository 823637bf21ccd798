"""Values are the same after reading as they were before writing, and damage is named."""

import datetime
import os
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather
from reading import first_column, read

import vbill_dask as vb
from vbill_dask.data.sources import typed_files
from vbill_dask.data.sources.opening import open_table


def written(frame, path, how="to_parquet", **keywords):
    getattr(frame, how)(path / "data", **keywords)
    return path / "data"


ROUTES = {
    "pandas": lambda frame, path: frame,
    "Arrow": lambda frame, path: pa.table(frame),
    "polars": lambda frame, path: pl.from_arrow(pa.table(frame)),
    "Dask": lambda frame, path: dd.from_pandas(frame, 2),
    "Parquet": written,
    "Feather": lambda frame, path: written(frame, path, "to_feather"),
}


@pytest.mark.parametrize("route", ROUTES)
def test_decimals_are_correctly_rounded_and_long_ids_stay_apart(route, tmp_path):
    texts, ids = [f"{i / 100:.2f}" for i in range(200)], [2**60 + i for i in range(200)]
    frame = pd.DataFrame({"rate": [*map(Decimal, texts), None], "id": [*map(Decimal, ids), None]})
    assert read(ROUTES[route](frame, tmp_path)) == {"rate": [*map(float, texts), None], "id": [*ids, None]}


@pytest.mark.parametrize("route", ["pandas", "Dask"])
def test_python_objects_keep_their_kind(route, tmp_path):
    columns = {"n": [1, None, 3], "flag": [True, False, None], "long": [2**63, 2**63 + 1, 1], "code": ["1", "01", None]}
    frame = pd.DataFrame(columns | {"mixed": [Decimal("0.35"), 1, 0.5]}, dtype=object)
    assert read(ROUTES[route](frame, tmp_path)) == columns | {"mixed": [0.35, 1, 0.5]}


@pytest.mark.parametrize("route", ["pandas", "Parquet", "Feather"])
def test_categories_and_periods_keep_their_meaning(route, tmp_path):
    frame = pd.DataFrame(
        {
            "dose": pd.Categorical(["high", "low", None], ["low", "medium", "high"], ordered=True),
            "k": pd.Categorical([10, 2, None]),
            "narrow": pd.Categorical(np.float32([0.1, 0.2, 0.1])),
            "month": pd.period_range("2020-01", periods=3, freq="M"),
        }
    )
    data = ROUTES[route](frame, tmp_path)
    dose = first_column(data, "dose")
    assert (list(dose.levels), dose.ordered) == (["low", "medium", "high"], True)
    assert sorted(first_column(data, "k").levels) == [2, 10]
    assert read(data, ["k", "narrow"]) == {"k": [10, 2, None], "narrow": [0.1, 0.2, 0.1]}
    assert read(data)["month"] == list(pd.date_range("2020-01-01", periods=3, freq="MS"))


@pytest.mark.parametrize("how", ["write_parquet", "write_ipc", "write_ipc_stream"])
def test_polars_enums_keep_their_order_and_categoricals_claim_none(how, tmp_path):
    order, values = ["low", "mé;dium", "high"], ["high", None, "low"]
    frame = pl.DataFrame({"e": pl.Series(values, dtype=pl.Enum(order)), "c": pl.Series(values, dtype=pl.Categorical)})
    data = written(frame.with_columns(s=pl.Series(values)), tmp_path, how)
    assert read(data) == dict.fromkeys("ecs", values)
    assert list(first_column(data, "e").levels) == order
    assert not first_column(data, "c").declared


DAYS = [datetime.date(2020, 1, 31), datetime.date(2021, 2, 1)]


@pytest.mark.parametrize(
    "values",
    [
        ["1.1", "1.10", "nan"],
        ["007", "008", None],
        ["NA", "a/b c", "50%25=é"],
        ["true", "false"],
        [2**60, 2**60 + 1],
        [0.1, 2.0, None],
        [True, False],
        DAYS,
    ],
)
def test_partition_values_of_parquet(values, tmp_path):
    found = read(written(pd.DataFrame({"i": range(len(values)), "k": values}), tmp_path, partition_cols=["k"]))
    expected = list(map(pd.Timestamp, values)) if values is DAYS else values
    assert dict(zip(found["i"], found["k"], strict=True)) == dict(enumerate(expected))


@pytest.mark.parametrize(
    ("spellings", "expected"),
    [
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["007", "7"], ["007", "7"]),
        (["01", "02", "nan", "__HIVE_DEFAULT_PARTITION__"], [1, 2, None, None]),
        (["NA", "EU", "a%2Fb"], ["NA", "EU", "a/b"]),
        ([str(10**30), str(10**30 + 1)], [str(10**30), str(10**30 + 1)]),
    ],
)
def test_partition_values_of_csv(spellings, expected, tmp_path):
    for i, spelling in enumerate(spellings):
        (tmp_path / f"i={i}/k={spelling}").mkdir(parents=True)
        (tmp_path / f"i={i}/k={spelling}/a.csv").write_text("x,y\n1,2\n")
    assert read(tmp_path, ["k"])["k"] == expected
    assert read(vb.CSV(tmp_path, text=["i"]))["i"] == list(map(str, range(len(spellings))))


def test_an_order_that_folders_lose_is_named(tmp_path):
    frame = pd.DataFrame({"x": [1, 2], "dose": pd.Categorical(["low", "high"], ["low", "high"], ordered=True)})
    with pytest.warns(vb.DataWarning, match="order of the levels of 'dose'"):
        read(written(frame, tmp_path, partition_cols=["dose"]))


@pytest.mark.parametrize("route", ["pandas", "Dask", "Parquet", "Feather"])
@pytest.mark.parametrize("index", [pd.Index([3, 5, 9], name="t"), pd.RangeIndex(10, 16, 2, name="t")])
def test_a_named_index_is_a_column(route, index, tmp_path):
    data = ROUTES[route](pd.DataFrame({"x": [1, 2, 3]}, index), tmp_path)
    assert read(data) == {"x": [1, 2, 3], "t": list(index)}
    assert read(data, ["t"]) == {"t": list(index)}


def test_the_levels_of_a_multiindex_are_columns_unless_one_has_their_name():
    frame = pd.DataFrame({"a": [1, 2], "b": ["u", "v"], "x": [3, 4]}).set_index(["a", "b"]).assign(a=[5, 6])
    assert read(frame) == {"x": [3, 4], "a": [5, 6], "b": ["u", "v"]}
    assert open_table(frame).index_names == ["b"]


def test_one_row_is_a_table():
    row = {"x": 4.5, "town": "Bern", "flag": True, "gap": None}
    assert read(row) == read(pd.Series(row)) == {name: [value] for name, value in row.items()}


@pytest.mark.parametrize("form", ["file", "stream", "version 1"])
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_arrow_files_are_read_by_batch(form, tmp_path, monkeypatch):
    monkeypatch.setattr(typed_files, "_MIN_ROWS", 4)
    columns, path = {"x": list(range(10)), "g": list("aabbccddee")}, tmp_path / "data"
    table = pa.table(columns)
    if form == "stream":  # in which each batch has a dictionary of its own
        batches = [pa.record_batch({"x": b["x"], "g": b["g"].dictionary_encode()}) for b in table.to_batches(2)]
        with pa.ipc.new_stream(path, batches[0].schema) as writer:
            for batch in batches:
                writer.write_batch(batch)
    else:
        feather.write_feather(table, path, **({"chunksize": 2} if form == "file" else {"version": 1}))
    assert read(path) == columns
    assert read(path, ["g"]) == {"g": columns["g"]}
    assert open_table(path).pieces(["x"]).rows == ([10] if form == "version 1" else [4, 4, 2])
    whole = path.read_bytes()
    for lost in (8, 50):
        path.write_bytes(whole[:-lost])
        with pytest.raises(vb.InputError, match="data' cannot be read as Arrow"):
            read(path)


def test_a_page_that_fails_its_checksum_is_named(tmp_path):
    values, path = np.arange(100.0), tmp_path / "a.parquet"
    pq.write_table(pa.table({"x": values}), path, write_page_checksum=True, compression=None, use_dictionary=False)
    path.write_bytes(path.read_bytes().replace(values[40:42].tobytes(), values[50:52].tobytes()))
    with pytest.raises(vb.InputError, match=r"a\.parquet.*checksum"):
        read(path)


@pytest.mark.parametrize("how", ["to_parquet", "to_feather"])
def test_a_file_that_changes_or_vanishes_after_listing_is_named(how, tmp_path):
    table = open_table(written(pd.DataFrame({"x": [1.0]}), tmp_path, how))
    path = written(pd.DataFrame({"x": [2.0]}), tmp_path, how)
    os.utime(path, (0, 0))  # as the clock may not have ticked
    with pytest.raises(vb.InputError, match="data' changed"):
        read(table)
    path.unlink()
    with pytest.raises(vb.InputError, match="data' is not there"):
        read(table)
