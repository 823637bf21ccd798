"""Faults and features that only real worker processes show."""

import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pandas as pd
import psutil
import pytest
import zarr
from distributed import Client
from oracles import assert_same, logistic_data, panel_table, table

import vbill_dask as vb
from examples import slurm
from vbill_dask.engine import session
from vbill_dask.engine.progress import Progress

X, Y = logistic_data(300_000)


def logistic(X, y, client=None, **keywords):
    return vb.fit_arrays(X, y, family="bernoulli", seed=0, client=client, **keywords)


def assert_identical(fit, other):
    pd.testing.assert_frame_equal(fit.summary(), other.summary(), rtol=1e-9, atol=0)


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def wait_until_clean(client):
    wait_until(lambda: not any(client.run(lambda dask_worker: len(dask_worker.data)).values()))
    wait_until(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("arrays")
    arrays = [zarr.create_array(folder / n, data=a, chunks=(25_000, *a.shape[1:])) for n, a in (("X", X), ("y", Y))]
    return [da.from_zarr(each) for each in arrays]


def test_the_answer_is_the_same_on_any_workers_and_two_fits_can_share_them(processes, stored):
    with ThreadPoolExecutor() as pool:
        found = list(pool.map(lambda data: logistic(*data, processes), [stored, (X, 1 - Y)]))
    assert_identical(found[0], logistic(*stored))
    assert_identical(found[1], logistic(X, 1 - Y))
    wait_until_clean(processes)


def test_workers_read_their_own_files_and_regroup_them(processes, tmp_path, monkeypatch):
    frame = panel_table(500, 6, "gaussian", "identity").sample(frac=1, random_state=0).astype({"g": str})
    for i in range(3):
        frame[i::3].to_csv(tmp_path / f"{i}.csv")
    monkeypatch.setattr(processes, "scatter", None)
    expected = vb.fit("y ~ scale(x) + (1 | g)", frame, family="gaussian", seed=0)
    store = vb.convert(tmp_path, tmp_path / "s.zarr", "g", client=processes)
    for data in (tmp_path / "*.csv", store):
        assert_same(vb.fit("y ~ scale(x) + (1 | g)", data, family="gaussian", seed=0, client=processes), expected)
    wait_until_clean(processes)


def test_a_class_that_workers_cannot_import(processes):
    class Exponential:
        names, start = ("log_rate",), (0,)

        def log_likelihood(self, theta, time):
            return theta[0] - np.exp(theta[0]) * time

    fit = vb.fit_model(Exponential(), da.linspace(0, 1, 100_000, chunks=9000), client=processes)
    assert (fit.mean.iloc[0], fit.sd.iloc[0]) == pytest.approx((np.log(2), 100_000**-0.5), abs=1e-4)


@pytest.mark.parametrize("stage", ["pass", "iterations", "iterations on data that we sent"])
def test_a_killed_worker_changes_nothing(processes, stored, stage, tmp_path, monkeypatch):
    processes.wait_for_workers(2)
    mark, data = tmp_path / "killed", (X, Y) if "sent" in stage else stored

    def dying(block, block_id=None):
        if block_id[0] == 7 and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    def kill(self, iteration, move):
        if iteration == 2 and not mark.exists():
            mark.touch()
            held = processes.run(lambda dask_worker: (len(dask_worker.data), os.getpid()))
            os.kill(max(held.values())[1], signal.SIGKILL)

    expected = logistic(*data)
    if stage == "pass":
        data = data[0].map_blocks(dying, meta=X[:0]), data[1]
    else:
        monkeypatch.setattr(Progress, "iterating", kill)
    assert_identical(logistic(*data, processes), expected)
    assert mark.exists()


@pytest.mark.parametrize("fault", ["interrupt", "bad data"])
def test_a_failed_fit_leaves_nothing_and_the_client_usable(processes, stored, fault, tmp_path):
    processes.wait_for_workers(2)

    def slow(block, block_id=None):
        (tmp_path / str(block_id[0])).touch()
        time.sleep(0.2)
        return block + 2 * (block_id[0] == 1)

    def interrupt():
        wait_until(lambda: len(list(tmp_path.iterdir())) > 8)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    y = stored[1].rechunk(1000 if fault == "interrupt" else 25_000).map_blocks(slow, meta=Y[:0])
    signal.signal(signal.SIGINT, signal.default_int_handler)  # importing dask_jobqueue replaces it
    if fault == "interrupt":
        threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt if fault == "interrupt" else vb.InputError) as kept:
        logistic(stored[0].rechunk({0: y.chunks[0]}), y % 2 if fault == "interrupt" else y, processes)
    wait_until_clean(processes)
    assert kept.traceback
    assert len(list(tmp_path.iterdir())) < 100
    assert logistic(X[:500], Y[:500], processes).diagnostics.converged


@pytest.mark.parametrize(("version", "message"), [("0.0.0", "has vbill_dask 0.0.0"), (None, "cannot import")])
def test_workers_with_another_version_or_none_are_named(processes, version, message):
    def replace_package():
        sys.kept = sys.modules.get("vbill_dask") or __import__("vbill_dask")
        sys.modules["vbill_dask"] = version and type("Package", (), {"__version__": version})

    processes.wait_for_workers(2)
    processes.run(replace_package)
    try:
        with pytest.raises(vb.InputError, match=f"worker tcp://127.0.0.1.*{message}"):
            logistic(X[:50], Y[:50], processes)
    finally:
        processes.run(lambda: sys.modules.update(vbill_dask=sys.kept))


def test_tasks_have_readable_names_and_progress_is_shown_when_asked(processes, stored, capsys):
    logistic(*stored, processes)
    assert capsys.readouterr().err == ""
    logistic(*stored, processes, progress=True)
    assert "Reading the data [" in (shown := capsys.readouterr().err)
    assert "Iterating" in shown
    names = processes.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    assert {"vbill-pass", "vbill-pilot", "vbill-subsample"} <= set(names)


def test_the_current_client_is_used(processes, monkeypatch):
    monkeypatch.setattr(session, "embedded_client", None)
    with processes.as_current():
        assert vb.fit("y ~ x", table(), family="gaussian").diagnostics.converged


def test_a_fit_waits_for_queued_jobs_and_uses_later_ones(stored, tmp_path, capsys):
    def read(block):
        (tmp_path / f"reader {os.getpid()}").touch()
        if len(list(tmp_path.glob("reader*"))) < 2:
            time.sleep(0.3)
        return block

    data = stored[0].rechunk({0: 3000}), stored[1].rechunk(3000)
    with (
        slurm.make_cluster(tmp_path, local=True) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor() as pool,
    ):
        running = pool.submit(logistic, data[0].map_blocks(read, meta=X[:0]), data[1], client)
        wait_until(lambda: "waiting for the cluster's first worker" in capsys.readouterr().err)
        cluster.scale(jobs=1)
        wait_until(lambda: list(tmp_path.glob("reader*")))
        cluster.scale(jobs=2)
        assert_identical(running.result(), logistic(*data))
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        sockets = [
            each for p in [psutil.Process(), *workers, *(w.parent() for w in workers)] for each in p.net_connections()
        ]
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
    assert len(list(tmp_path.glob("reader*"))) == 2
