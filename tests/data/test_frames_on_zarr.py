import shutil

import dask.array as da
import dask.dataframe as dd
import pytest
import zarr
from oracles import assert_same, table

import vbill_dask as vb


def test_a_dask_frame_on_a_store_that_has_gone_is_an_error_and_not_zeros(tmp_path):
    frame = table()[["x", "y"]]
    array = zarr.create_array(tmp_path / "a.zarr", data=frame.to_numpy(), chunks=(200, 2))
    lazy = dd.from_dask_array(da.from_zarr(array), ["x", "y"])
    fit = vb.fit("y ~ x", lazy, family="gaussian", seed=0)
    assert_same(fit, vb.fit("y ~ x", frame, family="gaussian", seed=0))
    predictions = fit.predict(lazy)
    assert predictions.compute()["mean"].tolist() == pytest.approx(fit.predict(frame)["mean"].tolist())
    shutil.rmtree(tmp_path / "a.zarr")
    for job in (predictions.compute, lambda: vb.fit("y ~ x", lazy, family="gaussian")):
        with pytest.raises(vb.InputError, match="a.zarr"):
            job()


def test_a_store_keeps_an_index_out_of_the_dot(tmp_path):
    store = vb.convert(table()[["n", "x", "y"]].set_index("n"), tmp_path / "s.zarr")
    assert list(vb.fit("y ~ .", store, family="gaussian").mean.index) == ["Intercept", "x", "log_sigma"]
    assert "n" in vb.fit("y ~ n", store, family="gaussian").mean
