"""A fit on workers that are batch jobs: `python examples/slurm.py FORMULA PATH FAMILY`.

By default everything listens on loopback, so only jobs on this node can join. For other nodes, give --interface.
With --local, the jobs are plain processes and no Slurm is needed.
"""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path

import dask
from dask_jobqueue import SLURMCluster
from dask_jobqueue.local import LocalCluster
from distributed import Client

import vbill_dask as vb

LOOPBACK = "127.0.0.1"


def network(interface=None):
    """Return where the cluster listens. The dashboards have no password, so they always stay on loopback."""
    dashboard = f"{LOOPBACK}:0"
    scheduler, worker = {"dashboard_address": dashboard}, ["--dashboard-address", dashboard]
    if interface is None:
        return {"scheduler_options": scheduler | {"host": LOOPBACK}, "worker_extra_args": [*worker, "--host", LOOPBACK]}
    return {"scheduler_options": scheduler, "worker_extra_args": worker, "interface": interface, "security": True}


def make_cluster(shared, local=False, interface=None, **job):
    """`shared` is a folder that every node can write to. `job` has SLURMCluster's keywords."""
    common = {"processes": 1, "death_timeout": 60, **network(interface)}
    if local:
        return LocalCluster(cores=1, memory="2GB", **common)
    prologue = [f"export NUMBA_CACHE_DIR={shlex.quote(str(shared / 'numba'))}"]
    return SLURMCluster(job_script_prologue=prologue, shared_temp_directory=str(shared), **job, **common)


def require_acceptance(cluster):
    """Stop with Slurm's reason if it would refuse the job. dask-jobqueue would only log that."""
    try:
        trial = subprocess.run(
            ["sbatch", "--test-only"], input=cluster.job_script(), capture_output=True, text=True, check=False
        )
    except FileNotFoundError:
        sys.exit("There is no sbatch here. Run this on a Slurm cluster, or give --local.")
    if trial.returncode:
        sys.exit(f"Slurm refuses the job: {trial.stderr.strip()}")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("formula", "path", "family"):
        parser.add_argument(name)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--cores", type=int, default=8, help="of each job")
    parser.add_argument("--memory", default="8GB", help="of each job")
    parser.add_argument("--walltime", default="00:30:00")
    parser.add_argument("--partition")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="your site's private network, such as ib0; it needs `cryptography`")
    parser.add_argument("--wait", type=float, default=3600, help="seconds for the first job to start (default 3600)")
    parser.add_argument("--local", action="store_true")
    given, shared = parser.parse_args(argv), Path.cwd()
    job = {name: getattr(given, name) for name in ("cores", "memory", "walltime", "account")} | {
        "queue": given.partition
    }
    with (
        dask.config.set({"vbill.scratch": str(shared)}),
        make_cluster(shared, given.local, given.interface, **job) as cluster,
        Client(cluster) as client,
    ):
        if not given.local:
            require_acceptance(cluster)
        cluster.scale(jobs=given.jobs)
        try:
            client.wait_for_workers(1, timeout=given.wait)
        except TimeoutError:
            sys.exit(f"No job has joined after {given.wait:g} s. Look at `squeue`, and at the jobs' own output.")
        print(vb.fit(given.formula, given.path, family=given.family, client=client))


if __name__ == "__main__":
    main()
