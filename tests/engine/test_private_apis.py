"""When a dependency drops a private name, a fit may be slower, and is still right."""

from contextlib import contextmanager
from types import SimpleNamespace

import dask.array as da
import distributed
import numpy as np
import pandas as pd
import pytest
import zarr

import vbill_dask as vb
from vbill_dask.data.zarr_graphs import rebuilt
from vbill_dask.engine import embedded, session


class Without:
    """An object as it would be if a release removed some of its attributes."""

    def __init__(self, real, *gone, **changed):
        self.real, self.gone = real, gone
        self.__dict__.update(changed)

    def __getattr__(self, name):
        if name in self.gone:
            raise AttributeError(name)
        return getattr(self.real, name)


@contextmanager
def bare_cluster(**keywords):
    with distributed.LocalCluster(**keywords) as cluster:
        yield Without(cluster, scheduler=Without(cluster.scheduler, "stream_comms"))


@pytest.mark.parametrize(
    "changes",
    [
        {"comm": SimpleNamespace(inproc=SimpleNamespace(global_manager=object()))},
        {"utils": SimpleNamespace()},
        {"utils": SimpleNamespace(_offload_executor=object())},
        {
            "LocalCluster": bare_cluster,
            "Client": lambda cluster, **keywords: distributed.Client(cluster.real, **keywords),
        },
    ],
    ids=["in-process address", "offload executor", "its threads", "streams"],
)
def test_the_embedded_cluster_needs_no_private_name(changes, monkeypatch):
    monkeypatch.setattr(embedded, "distributed", Without(distributed, **changes))
    with embedded._cluster() as client:
        assert client.scheduler.address.startswith(("tcp" if "comm" in changes else "inproc") + "://127.0.0.1")
        fit = vb.fit_arrays(np.ones((4000, 1)), np.arange(4000) % 4 == 0, family="bernoulli", seed=0, client=client)
    assert fit.mean["x0"] == pytest.approx(np.log(1 / 3), abs=0.005)


def test_progress_has_no_fraction_without_the_schedulers_counts():
    assert session._fraction_done(SimpleNamespace(), "token") is None
    assert session._fraction_done(SimpleNamespace(task_groups={"token": object()}), "token") is None


def test_an_array_is_rebuilt_without_its_meta():
    array = da.arange(6, chunks=2)
    found = rebuilt(Without(array, "_meta"), array.dask, array.chunks).compute(scheduler="sync")
    np.testing.assert_array_equal(found, np.arange(6), strict=True)


def test_a_chunk_of_zeros_is_written_without_zarrs_help(tmp_path, monkeypatch):
    monkeypatch.delattr(zarr.Array, "with_config", raising=False)
    path = vb.convert(pd.DataFrame({"x": np.zeros(5)}), tmp_path / "s.zarr")
    assert (path / "x/c/0").exists()
    np.testing.assert_array_equal(zarr.open_array(path / "x")[:], np.zeros(5))
