"""The example on a real Slurm. `make test-slurm` starts a private one, so no site's queue is ever used."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from scipy import special

import vbill_dask as vb
from examples import slurm
from vbill_dask.engine.progress import Progress

pytestmark = pytest.mark.skipif(os.environ.get("VBILL_PRIVATE_SLURM") != "1", reason="run by `make test-slurm`")
SMALL_JOB = ["--cores", "1", "--memory", "2GB", "--wait", "120"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    rng, rows = np.random.default_rng(0), 450_000
    frame = pd.DataFrame({"x": rng.normal(size=rows), "user": rng.integers(9000, size=rows)})
    frame["item"] = rng.integers(6000, size=rows)
    eta = 0.5 * frame.x + rng.normal(0, 0.7, 9000)[frame.user] + rng.normal(0, 0.5, 6000)[frame.item]
    frame["y"] = rng.random(rows) < special.expit(eta)
    folder = tmp_path_factory.mktemp("rows")
    for i in range(6):
        frame[i::6].to_parquet(folder / f"{i}.parquet", index=False)
    return folder


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    shared = tmp_path_factory.mktemp("shared")
    job = {"cores": 1, "memory": "2GB", "log_directory": shared}
    with slurm.make_cluster(shared, **job) as cluster, Client(cluster, set_as_default=False) as client:
        cluster.scale(jobs=2)
        client.wait_for_workers(2, timeout=120)
        yield client


def example(folder, *arguments):
    command = [sys.executable, slurm.__file__, *map(str, arguments)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300, check=False)


def assert_as_here(formula, path, client):
    there, here = (vb.fit(formula, path, family="bernoulli", seed=0, client=each) for each in (client, None))
    pd.testing.assert_frame_equal(there.summary(), here.summary(), rtol=1e-6)


def test_the_example_runs_unchanged(path, tmp_path):
    done = example(tmp_path, "y ~ x", path, "bernoulli", "--jobs", 1, "--partition", "main", *SMALL_JOB)
    assert done.returncode == 0, done.stderr
    slope = next(float(line.split()[1]) for line in done.stdout.splitlines() if line.startswith("x "))
    assert slope == pytest.approx(vb.fit("y ~ x", path, family="bernoulli", seed=0).mean["x"], abs=2e-4)


def test_a_refused_job_ends_the_example_with_slurms_reason(path, tmp_path):
    done = example(tmp_path, "y ~ x", path, "bernoulli", "--partition", "absent", *SMALL_JOB)
    assert done.returncode == 1
    assert "invalid partition" in done.stderr.lower()


def test_a_crossed_model_gives_the_answer_of_one_process(path, client):
    assert_as_here("y ~ x + (1 | user) + (1 | item)", path, client)


def test_a_job_that_is_killed_changes_nothing(path, client, monkeypatch):
    killed = []

    def kill(self, iteration, move):
        if iteration == 2 and not killed:
            held = client.run(lambda dask_worker: (len(dask_worker.data), os.environ["SLURM_JOB_ID"]))
            killed.append(max(held.values())[1])
            subprocess.run(["scancel", "--signal=KILL", "--full", *killed], check=True)

    monkeypatch.setattr(Progress, "iterating", kill)
    assert_as_here("y ~ x", path, client)
    assert killed
    assert killed[0] not in client.run(lambda: os.environ["SLURM_JOB_ID"], on_error="ignore").values()
