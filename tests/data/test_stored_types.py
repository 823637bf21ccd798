"""Types that a file or a library stores in a way of its own."""

from decimal import Decimal

import dask
import dask.dataframe as dd
import deltalake
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from reading import first_column, read

import vbill_dask as vb
from vbill_dask.data.columns import Rows
from vbill_dask.data.formulas.expressions import Expression
from vbill_dask.data.tables import Request, ResponseKind
from vbill_dask.engine.session import open_session

DOSES = pd.DataFrame({"dose": pd.Categorical(["mid", "high", "low"], ["low", "mid", "high"], ordered=True)})


def prepare(formula, data, **keywords):
    with open_session(None) as session:
        chunks = Request.of(formula, data, {}, None, None, **keywords).prepare(session, ResponseKind()).arranged()[1]
        return np.concatenate([units["X"] for units in session.compute("read", chunks)])[:, -1]


def test_categories_in_a_delta_table_are_text(tmp_path):
    deltalake.write_deltalake(tmp_path / "t", DOSES.assign(dose=DOSES.dose.cat.as_unordered()))
    with pytest.warns(vb.DataWarning, match="alphabetical"):
        assert read(tmp_path / "t") == {"dose": ["mid", "high", "low"]}
    deltalake.write_deltalake(tmp_path / "text", DOSES.astype(str))
    assert not first_column(tmp_path / "text", "dose").declared


WRITERS = {
    "no dictionary": lambda path: DOSES.to_parquet(path, use_dictionary=False),
    "made text": lambda path: pq.write_table(
        (table := pa.table(DOSES)).cast(pa.schema({"dose": pa.string()}, table.schema.metadata)), path
    ),
    "delta": lambda path: deltalake.write_deltalake(path, DOSES),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_levels_whose_order_was_not_stored_are_warned_of(writer, tmp_path):
    WRITERS[writer](tmp_path / "a.parquet")
    with pytest.warns(vb.DataWarning, match="order of the levels of 'dose'"):
        column = first_column(tmp_path / "a.parquet", "dose")
    assert not column.declared and not column.ordered


@pytest.mark.parametrize("values", [DOSES.dose, DOSES.dose.where([False] * 3)])
def test_a_stored_dictionary_keeps_its_order(values, tmp_path):
    values.to_frame().to_parquet(tmp_path / "a.parquet", row_group_size=1)
    column = first_column(tmp_path / "a.parquet", "dose")
    assert column.ordered and (list(column.levels) == ["low", "mid", "high"] or values.isna().all())


@pytest.mark.parametrize("store_schema", [False, True])
def test_far_dates_stored_as_int96(store_schema, tmp_path):
    dates = np.array(["0001-01-01", "2020-02-03T04:05:06.789012", "9999-12-31"], "M8[us]")
    table, path = pa.table({"when": dates}), tmp_path / "a.parquet"
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=store_schema)
    np.testing.assert_array_equal(first_column(path, "when"), dates)


LEVEL = np.arange(900) % 3
Y = 10.0 * LEVEL + np.tile([-1, 1], 450)


def decimal_sources(numbers, folder):
    values = [Decimal(f"{each}.000000000") for each in numbers] + [None]
    table = pa.table({"y": np.append(Y, 0), "id": pa.array(values, pa.decimal128(38, 9))})
    pq.write_table(table, folder / "a.parquet")
    wide = table.cast(pa.schema({"y": pa.float64(), "id": pa.decimal256(76, 38)}))
    typed = table.to_pandas(types_mapper=pd.ArrowDtype)
    return [folder / "a.parquet", wide, table.to_pandas(), dd.from_pandas(typed, 2), pl.from_arrow(table)]


def require_three_means(formula, data):
    fit = vb.fit(formula, data, family="gaussian", seed=0)
    effects = dask.compute(fit.group_effects(data))[0] if "|" in formula else None
    means = np.asarray(dask.compute(fit.predict(data, group_effects=effects))[0]["mean"])
    np.testing.assert_allclose(means[: len(Y)], 10 * LEVEL, atol=0.1)


@pytest.mark.parametrize("start", [10**18, 10**25])
def test_long_ids_as_decimals_with_places(start, tmp_path):
    for data in decimal_sources([start + int(each) for each in LEVEL], tmp_path):
        require_three_means("y ~ C(id)", data)


@pytest.mark.slow
def test_long_decimals_as_the_ids_of_groups(tmp_path):
    data = decimal_sources([10**25 + int(each) for each in LEVEL], tmp_path)[0]
    require_three_means("y ~ (1 | id)", data)


def test_long_amounts_as_decimals_with_places(tmp_path):
    for data in decimal_sources([10**20 * int(each) + 1 for each in LEVEL], tmp_path):
        np.testing.assert_allclose(prepare("y ~ I(id / 1e20)", data), LEVEL, atol=1e-12)


@pytest.mark.parametrize("kind", [pa.uint64(), pa.decimal128(38, 0)])
def test_ids_of_which_only_some_files_need_the_64th_bit(kind, tmp_path):
    ids = [[10**18, 10**18 + 1, 10**19][each] for each in LEVEL]
    table = pa.table({"y": Y, "id": pa.array(ids, kind), "file": LEVEL // 2})
    pq.write_to_dataset(table, tmp_path, partition_cols=["file"])
    fit = vb.fit("y ~ 0 + C(id)", tmp_path, family="gaussian", seed=0)
    np.testing.assert_allclose(fit.mean[:3], [0, 10, 20], atol=0.1)


def test_long_ids_beside_a_missing_mark(tmp_path):
    group = zarr.create_group(tmp_path / "a.zarr")
    group.create_array("y", data=np.append(Y, 0))
    group.create_array("id", data=np.append(10**18 + LEVEL, -1), attributes={"_FillValue": -1})
    require_three_means("y ~ C(id)", group)
    fit = vb.fit_arrays(group["id"], group["y"], family="gaussian", seed=0)
    assert fit.diagnostics.rows_dropped == 1


def test_wide_decimals_with_fractions_are_floats():
    assert read(pa.table({"x": pa.array([Decimal("0.1"), Decimal(2)], pa.decimal128(38, 9))})) == {"x": [0.1, 2.0]}


@pytest.mark.parametrize(
    ("dtype", "attributes", "expected"),
    [
        ("u1", {"missing_value": -999}, [25, 0, 255]),
        ("u1", {"missing_value": [1e20, 25.5, 255.0]}, [25, 0, None]),
        ("i2", {"missing_value": 65536}, [25, 0, 255]),
        ("i2", {"missing_value": "25"}, [None, 0, 255]),
        ("i2", {"missing_value": "NA"}, [25, 0, 255]),
        ("f4", {"missing_value": [1e-60, 1e60]}, [25, 0, 255]),
        ("f4", {"missing_value": "25.000000000"}, [None, 0, 255]),
        ("i1", {"_FillValue": -1, "_Unsigned": "true"}, [25, 0, None]),
        ("i1", {"_FillValue": 255, "_Unsigned": "true"}, [25, 0, None]),
        ("u1", {"_Unsigned": "false"}, [25, 0, -1]),
    ],
)
def test_a_missing_mark_matches_only_its_own_value(dtype, attributes, expected, tmp_path):
    group = zarr.create_group(tmp_path / "a.zarr")
    group.create_array("x", data=np.array([25, 0, 255]).astype(dtype), attributes=attributes)
    assert read(group) == {"x": expected}


def test_times_in_two_units_count_alike_and_are_warned_of(tmp_path):
    data = pd.DataFrame({"y": np.arange(4.0), "when": pd.date_range("2021-01-01", periods=4, unit="s")})
    data[:2].astype({"when": "M8[ns]"}).to_parquet(tmp_path / "a.parquet")
    data[2:].astype({"when": "M8[us]"}).to_parquet(tmp_path / "b.parquet")
    with pytest.warns(vb.DataWarning, match="unit in which 'when' is stored"):
        found = prepare("y ~ I(when.astype('int64') / 1e6)", tmp_path)
    np.testing.assert_array_equal(found, 1_609_459_200 + 86_400 * np.arange(4))
    days = prepare("y ~ I((when - pd.Timestamp('2021-01-01')) / pd.Timedelta('1D'))", tmp_path)
    np.testing.assert_array_equal(days, np.arange(4))


def test_far_dates_beside_a_file_of_nanoseconds(tmp_path):
    dates = np.array(["9999-12-31", "2020-01-01"], "M8[us]")
    (tmp_path / "all").mkdir()
    pq.write_table(pa.table({"when": dates[:1]}), tmp_path / "all/a.parquet")
    pq.write_table(pa.table({"when": dates[1:].astype("M8[ns]")}), tmp_path / "all/b.parquet")
    for data in (tmp_path / "all", vb.convert(tmp_path / "all", tmp_path / "a.zarr")):
        assert read(data) == {"when": list(map(pd.Timestamp, dates))}


def trips(zone):
    """Each takes five hours, and the clocks of New York go forward during the last."""
    left = pd.Series(pd.date_range("2021-03-12", periods=3, tz="America/New_York")).dt.tz_convert(zone)
    return pd.DataFrame({"y": [1.0, 2.0, 4.0], "left": left, "landed": left + pd.Timedelta("5h")})


ROUTES = {
    "pandas": lambda data, path: data,
    "objects": lambda data, path: data.astype({"left": object, "landed": object}),
    "arrow": lambda data, path: pa.table(data),
    "dask": lambda data, path: dd.from_pandas(data, npartitions=1),
    "parquet": lambda data, path: data.to_parquet(path / "a.parquet") or path,
    "store": lambda data, path: vb.convert(data, path / "a.zarr"),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_difference_of_clock_times_is_warned_of(route, tmp_path):
    with pytest.warns(vb.DataWarning, match="without their time zone"):
        prepare("y ~ I(landed - left)", ROUTES[route](trips("America/New_York"), tmp_path))


def test_one_column_in_two_zones(tmp_path):
    parts = [trips("America/New_York"), trips("Asia/Tokyo")]
    for i, part in enumerate(parts):
        part.to_parquet(tmp_path / f"{i}.parquet")
    with pytest.warns(vb.DataWarning, match="'left' different time zones.*New_York.*Tokyo"):
        prepare("y ~ left", tmp_path)
    with pytest.raises(vb.InputError, match="dates in 'left'.*one time zone"):
        prepare("y ~ left", pd.concat(parts))


def test_times_in_utc_and_one_clock_need_no_warning():
    np.testing.assert_array_equal(prepare("y ~ I(landed - left)", trips("UTC")), [5 * 3600] * 3)
    np.testing.assert_array_equal(prepare("y ~ I(landed.dt.hour)", trips("America/New_York")), [5, 5, 6])


@pytest.mark.parametrize(
    ("term", "start"),
    [
        ("a - b", 0),
        ("a - b", 2**63 - 2),
        ("a - b", 2**64 - 9),
        ("np.subtract(a, b)", 0),
        ("-b + a", 0),
        ("(a + a) - (a + b)", 2**63 - 9),
        ("(a - 1) % 8 - (b - 1) % 8", 2**63 + 1),
    ],
)
def test_unsigned_differences_can_be_negative(term, start):
    rows = Rows({"a": np.array([start, start + 1], np.uint64), "b": np.array([start + 3, start], np.uint64)})
    np.testing.assert_array_equal(Expression.of(term, False, ["a", "b"], {}).values(rows, {}), [-3, 1])


@pytest.mark.parametrize("writer", ["write_ipc", "write_ipc_stream", "write_parquet"])
def test_the_text_that_polars_writes(writer, tmp_path):
    """It writes string views, for which older versions of Arrow have few functions."""
    words = ["a", None, "a word that is too long to lie within its view", "a"]
    types = {"text": pl.String, "category": pl.Categorical, "enum": pl.Enum(words[2:]), "bytes": pl.Binary}
    frame = pl.DataFrame({name: pl.Series(words).cast(kind) for name, kind in types.items()})
    getattr(frame, writer)(tmp_path / "a")
    assert read(tmp_path / "a") == read(frame) == dict.fromkeys(types, words)
    assert list(first_column(tmp_path / "a", "enum").levels) == words[2:]
