"""The shuffle's two routes, and the keys that it moves rows by."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import vbill_dask as vb
from vbill_dask.core.units import Units
from vbill_dask.data import shuffle
from vbill_dask.data.columns import normalize
from vbill_dask.data.grouping import group_keys
from vbill_dask.engine.blocks import Blocks
from vbill_dask.engine.session import Session, open_session


@pytest.mark.parametrize("count", [1, 5, 11])
def test_every_route_gives_the_same_chunks_with_each_value_as_it_was(count, monkeypatch):
    rng, row = np.random.default_rng(0), np.arange(300)
    whole = {
        "row": row,
        "group": rng.integers(40, size=300),
        "big": row + 2**62,
        "flag": row % 3 == 0,
        "narrow": rng.normal(size=300).astype(np.float32),
        "cube": rng.integers(9, size=(300, 2, 3), dtype=np.int8),
        "text": np.array([f"{i:04}" for i in row], object),
        "sparse": sparse.csr_array(np.eye(3)[row % 3]),
    }
    parts = [Units(Units(whole).take(index).columns, dropped=2) for index in np.array_split(row, count)]
    parts.insert(1, Units({"y": np.zeros(0)}, dropped=7))

    def rows_by_chunk():
        with open_session(None) as session:
            chunks = session.compute("read", shuffle.shuffled(session, Blocks(session.share(parts))))
        assert sum(chunk.dropped for chunk in chunks) == 2 * count + 7
        chunks = [chunk for chunk in chunks if chunk.rows]
        assert sum(len(set(chunk["group"])) for chunk in chunks) == len(set(whole["group"]))
        for chunk in chunks:
            pairs = list(zip(chunk["group"], chunk["row"], strict=True))
            assert pairs == sorted(pairs)
            assert (chunk["sparse"] != whole["sparse"][chunk["row"]]).nnz == 0
            for name in set(whole) - {"sparse"}:
                np.testing.assert_array_equal(chunk[name], whole[name][chunk["row"]], strict=True)
        return [chunk["row"].tolist() for chunk in chunks]

    expected = rows_by_chunk()
    assert sorted(i for rows in expected for i in rows) == row.tolist()
    monkeypatch.setattr(shuffle, "_MAX_PIECES_IN_FILES", 3)
    assert rows_by_chunk() == expected
    monkeypatch.setattr(Session, "shared_scratch", lambda self: None)
    assert rows_by_chunk() == expected
    monkeypatch.setattr(shuffle, "_MAX_PIECES_IN_TASKS", 2)
    assert rows_by_chunk() == expected


def test_a_users_model_gets_its_arrays_as_they_were_given():
    class Levels:
        names, start, effects = ("a", "b"), (0, 0), ("shift",)

        def log_likelihood(self, theta, effects, k, cube):
            assert (k.dtype, cube.dtype, cube.shape[1:]) == (np.int8, np.float32, (2, 2))
            return -((cube[:, 1, 0] - theta[k] - effects[:, 0]) ** 2) / 2

    rng, g = np.random.default_rng(0), np.arange(600) % 60
    k, cube = (np.arange(600) // 300).astype(np.int8), rng.normal(size=(600, 2, 2)).astype(np.float32)
    cube[:, 1, 0] += 3 * k + np.sin(g)
    fit = vb.fit_model(Levels(), da.from_array(k, 150), da.from_array(cube, (150, 2, 2)), groups=g, seed=0)
    means = [cube[k == level, 1, 0].mean() for level in (0, 1)]  # the design is balanced
    np.testing.assert_allclose(fit.mean[["a", "b"]], means, atol=0.02)


def test_ids_keep_their_identity_as_keys():
    def keys(values):
        return group_keys(normalize("g", pd.Series(values))[0]).tolist()

    assert len(set(keys(["7", "007", "7.0", "+7", " 7"]))) == 5
    for number in (7, 2**62 + 1, -(2**63), 2**64 - 1):
        assert keys([str(number)]) == keys([number])
    times = np.array([1000, 1001, 1002], "M8[ns]")
    assert len(set(keys(times))) == 3
    assert keys(times[:1]) == keys(times[:1].astype("M8[us]"))
