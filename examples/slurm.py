"""A fit on workers that are batch jobs: `python examples/slurm.py FORMULA PATH FAMILY`.

As it stands, everything listens on loopback, so only jobs on this node can join. For jobs on other nodes,
follow "Network" in docs/clusters.md. With --local, the jobs are plain processes and no Slurm is needed.
"""

import argparse
import shlex
from pathlib import Path

import dask
from dask_jobqueue import SLURMCluster
from dask_jobqueue.local import LocalCluster
from distributed import Client

import vbill_dask as vb

NETWORK = {
    "scheduler_options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
    "worker_extra_args": ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"],
}


def make_cluster(shared, local=False):
    """`shared` is a folder that every node can write to."""
    common = {"processes": 1, "death_timeout": 60, **NETWORK}
    if local:
        return LocalCluster(cores=1, memory="2GB", **common)
    prologue = [f"export NUMBA_CACHE_DIR={shlex.quote(str(shared / 'numba'))}"]
    return SLURMCluster(cores=8, memory="8GB", walltime="00:30:00", job_script_prologue=prologue, **common)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("formula", "path", "family"):
        parser.add_argument(name)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--local", action="store_true")
    given = parser.parse_args()
    shared = Path.cwd()
    with (
        dask.config.set({"vbill.scratch": str(shared)}),
        make_cluster(shared, given.local) as cluster,
        Client(cluster) as client,
    ):
        cluster.scale(jobs=given.jobs)
        print(vb.fit(given.formula, given.path, family=given.family, client=client))


if __name__ == "__main__":
    main()
