"""A table that is all factors, against glum and duckreg."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import special

import vbill_dask as vb

from .measure import SEEDS, Race, Timing, error, isolated, peak_megabytes, timed

ROWS, GROUP_ROWS = 100_000_000, 500_000
LEVELS = {f"f{j}": count for j, count in enumerate((2, 5, 12, 24, 50, 114, 300, 500))}  # 1,000 columns
TERMS = " + ".join(LEVELS)
DUCKREG_ROWS = 200_000  # it joins equal rows, of which these have almost none, and makes the rest a dense matrix


def _stored(folder):
    path = Path(folder) / f"factors-{ROWS}.parquet"
    if not path.exists():
        rng = np.random.default_rng(0)
        effects = {name: rng.normal(0, 0.3, count) for name, count in LEVELS.items()}
        labels = {name: pa.array([f"L{i:03}" for i in range(count)]) for name, count in LEVELS.items()}

        def group():
            codes = {name: rng.integers(count, size=GROUP_ROWS, dtype=np.int16) for name, count in LEVELS.items()}
            y = rng.random(GROUP_ROWS) < special.expit(sum(effects[name][codes[name]] for name in LEVELS) - 1)
            return pa.table(
                {name: pa.DictionaryArray.from_arrays(codes[name], labels[name]) for name in codes} | {"y": y}
            )

        with pq.ParquetWriter(unfinished := path.with_suffix(".part"), group().schema) as writer:
            for _ in range(ROWS // GROUP_ROWS):
                writer.write_table(group())
        unfinished.rename(path)
    return path


def _ours(data):
    def fit(seed):
        return vb.fit(f"y ~ {TERMS}", data, family="bernoulli", seed=seed)

    fit(SEEDS)
    peak = peak_megabytes()
    times, fits = zip(*(timed(fit, seed) for seed in range(SEEDS)), strict=True)
    twice = sum(each.diagnostics.passes > 1 for each in fits)
    return np.mean(times), peak, [each.mean.to_numpy() for each in fits], fits[0].sd.to_numpy(), twice


def _glum(path):
    from glum import GeneralizedLinearRegressor

    frame = pd.read_parquet(path)
    model = GeneralizedLinearRegressor(family="binomial", alpha=0, drop_first=True, gradient_tol=1e-7)
    seconds, _ = timed(model.fit, frame[list(LEVELS)], frame.y.to_numpy(float))
    return seconds, peak_megabytes(), np.r_[model.intercept_, model.coef_]


def _duckreg(path):
    """Return its time and memory for the first rows, with a column for each level, since it takes no factors."""
    import duckdb
    from duckreg.estimators import DuckLogisticRegression

    frame = next(pq.ParquetFile(path).iter_batches(DUCKREG_ROWS)).to_pandas()
    frame = pd.get_dummies(frame, drop_first=True, dtype=np.int8).astype({"y": np.int8})
    with tempfile.TemporaryDirectory() as scratch:
        with duckdb.connect(file := f"{scratch}/rows.db") as connection:
            connection.from_df(frame).create("data")
        model = DuckLogisticRegression(file, "data", f"y ~ {' + '.join(frame.columns[1:])}", seed=0, method="irls")
        return timed(model.fit)[0], peak_megabytes()


def eight_factors(folder):
    """Our error is the distance from glum's mode. Its rows are in memory before its clock starts."""
    path = isolated(_stored, folder)
    (seconds, peak, means, sd, twice), (theirs, their_peak, mode) = isolated(_ours, path), isolated(_glum, path)
    ours = Timing(seconds, max(error(mean, (mode, sd)) for mean in means))
    return [
        Race("100 million rows of Parquet, eight factors", ours, "glum", Timing(theirs, None)),
        ("Those fits", f"ours {peak:.0f} MB, and {twice} of {SEEDS} seeds read twice; glum {their_peak:.0f} MB"),
    ]


def duckreg(folder):
    seconds, peak = _duckreg(isolated(_stored, folder))
    return [(f"duckreg, on the first {DUCKREG_ROWS:,} rows of eight factors", f"{seconds:.3g} s, {peak:.0f} MB")]


JOBS = {"eight-factors": eight_factors, "duckreg": duckreg}
