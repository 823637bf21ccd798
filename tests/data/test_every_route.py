"""A generated table gives the same columns by every route."""

from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from reading import first_column, read

import vbill_dask as vb

ROWS = 60
CODES = ["1.1", "1.10", "007", "7", "1e3", "1000"]
WORDS = ["Zürich", "a,b", 'say "no"', "50%", "a/b=c", "two words"]
DOSES = ["low", "medium", "high"]


def generate(seed):
    """Return columns as plain lists, and the same as a frame."""
    rng = np.random.default_rng(seed)

    def with_gaps(values):
        return [None if rng.random() < 0.15 else value for value in np.asarray(values).tolist()]

    columns = {
        "row": list(range(ROWS)),
        "x": with_gaps(rng.normal(size=ROWS) * 10.0 ** rng.integers(-12, 12, ROWS)),
        "narrow": with_gaps(rng.integers(-99, 99, ROWS) / 8),
        "n": with_gaps(rng.integers(-1, 2, ROWS)),
        "id": with_gaps(2**62 + rng.integers(0, 9, ROWS)),
        "flag": with_gaps(rng.random(ROWS) < 0.5),
        "rate": with_gaps(rng.integers(0, 10_000, ROWS) / 100),
        "code": with_gaps(rng.choice(CODES, ROWS)),
        "word": with_gaps(rng.choice(WORDS, ROWS)),
        "dose": with_gaps(rng.choice(DOSES, ROWS)),
        "day": [days if days is None else pd.Timestamp(days, unit="D") for days in with_gaps(rng.permutation(ROWS))],
    }
    types = {"x": float, "narrow": "float32", "n": "Int8", "id": "Int64", "flag": "boolean", "day": "M8[us]"}
    types |= {"row": int, "dose": pd.CategoricalDtype(DOSES, ordered=True)}
    frame = pd.DataFrame(columns, dtype=object).astype(types)
    frame["rate"] = [value if value is None else Decimal(f"{value:.2f}") for value in columns["rate"]]
    return columns, frame


def in_files(frame, path, how, ending, **keywords):
    for number, first in enumerate(range(0, ROWS, 25)):
        getattr(frame[first : first + 25], how)(path / f"{number}.{ending}", **keywords)
    return path


def partitioned(frame, path):
    frame.to_parquet(path, partition_cols=["code", "word", "n"])
    return path


def partitioned_csv(frame, path):
    for code, part in frame.groupby(frame.code.fillna("__HIVE_DEFAULT_PARTITION__")):
        (path / f"code={code}").mkdir()
        part.drop(columns="code").to_csv(path / f"code={code}/a.csv", index=False)
    return path


ROUTES = {
    "pandas": lambda frame, path: frame,
    "Dask": lambda frame, path: dd.from_pandas(frame, 3),
    "CSV": lambda frame, path: in_files(frame, path, "to_csv", "csv", index=False),
    "CSV folders": partitioned_csv,
    "Parquet": lambda frame, path: in_files(frame, path, "to_parquet", "parquet"),
    "Parquet folders": partitioned,
    "Feather": lambda frame, path: in_files(frame, path, "to_feather", "feather"),
    "store": lambda frame, path: vb.convert(frame, path / "a.zarr"),
    "store of folders": lambda frame, path: vb.convert(partitioned(frame, path / "parts"), path / "a.zarr"),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("route", ROUTES)
def test_a_table_is_the_same_by_every_route(route, seed, tmp_path):
    expected, frame = generate(seed)
    data = ROUTES[route](frame, tmp_path)
    found = read(data, codes=["code", "id"])
    found = {name: [values[i] for i in np.argsort(found["row"])] for name, values in found.items()}
    if "CSV" in route:  # which records neither dates nor the order of levels
        found["day"] = [text and pd.Timestamp(text) for text in found["day"]]
    else:
        dose = first_column(data, "dose")
        assert (list(dose.levels), dose.ordered) == (DOSES, True)
    assert found == expected
