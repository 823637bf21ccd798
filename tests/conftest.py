import os

import pytest
from distributed import Client, LocalCluster

from vbill_dask.engine.embedded import embedded_client

os.environ["MPLBACKEND"] = "agg"


def start_cluster(**keywords):
    addresses = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    return LocalCluster(
        host="127.0.0.1", threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **addresses, **keywords
    )


@pytest.fixture(scope="module")
def processes():
    """A client of two worker processes."""
    with start_cluster(n_workers=2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module", autouse=True)
def one_embedded_cluster():
    """Fits share one while it is open, which saves starting it for each."""
    with embedded_client:
        yield
