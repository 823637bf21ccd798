"""The Slurm example's refusals and addresses, with a stand-in for sbatch."""

import os

import pytest

from examples import slurm


def test_a_refusal_by_sbatch_is_the_reason_given(tmp_path, monkeypatch):
    script = f"#!/bin/sh\ncat > {tmp_path}/job\necho 'sbatch: error: invalid partition specified' >&2\nexit 1\n"
    (tmp_path / "sbatch").write_text(script)
    (tmp_path / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    flags = ["--cores", "3", "--memory", "5GiB", "--partition", "short", "--account", "lab"]
    with pytest.raises(SystemExit, match=r"Slurm refuses the job: .*invalid partition"):
        slurm.main(["y ~ x", "rows.csv", "gaussian", *flags])
    asked = {line.removeprefix("#SBATCH ") for line in (tmp_path / "job").read_text().splitlines()}
    assert {"--cpus-per-task=3", "--mem=5G", "-p short", "-A lab"} <= asked


def test_the_dashboards_stay_on_loopback_when_the_cluster_does_not():
    settings = slurm.network("ib0")
    assert settings["scheduler_options"] == {"dashboard_address": "127.0.0.1:0"}
    assert settings["worker_extra_args"] == ["--dashboard-address", "127.0.0.1:0"]
    assert settings["security"] is True
