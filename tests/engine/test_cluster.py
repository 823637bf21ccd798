"""Faults and features that only real worker processes show."""

import io
import os
import resource
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
import zarr
from distributed import Client, get_client
from oracles import assert_same, logistic_data, panel_table, table
from routing import forced

import vbill_dask as vb
from examples import slurm
from vbill_dask.data import shuffle
from vbill_dask.engine import session, workers
from vbill_dask.engine.blocks import Blocks, call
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


@pytest.mark.slow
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
        jobs = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        sockets = [each for p in [psutil.Process(), *jobs, *(w.parent() for w in jobs)] for each in p.net_connections()]
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
    assert len(list(tmp_path.glob("reader*"))) == 2


@pytest.fixture(scope="module")
def panels():
    """Scattered panels in several chunks, and their fit."""
    frame = panel_table(500, 8, "gaussian", "identity").sample(frac=1, random_state=0, ignore_index=True)
    frame = dd.from_pandas(frame, 4)
    return frame, panel_fit(frame)


def panel_fit(frame, client=None):
    with forced("integrated"):  # the route that regroups
        return vb.fit("y ~ x + (1 | g)", frame, family="gaussian", seed=0, client=client)


@contextmanager
def unshared(client, folder):
    """Make the workers look for `folder` in another, empty place, as nodes with their own disks would."""

    def hide():
        def redirected(function):
            def call(path, *arguments, **keywords):
                if isinstance(path, str | os.PathLike):
                    path = os.fspath(path).replace(str(folder), f"{folder}-elsewhere")
                return function(path, *arguments, **keywords)

            return call

        sys.real = [(os, name, getattr(os, name)) for name in ("stat", "access", "mkdir")] + [(io, "open", io.open)]
        for module, name, function in sys.real:
            setattr(module, name, redirected(function))

    client.wait_for_workers(2)
    client.run(hide)
    try:
        yield
    finally:
        client.run(lambda: [setattr(*each) for each in sys.real])
    assert not os.path.exists(f"{folder}-elsewhere")


@pytest.mark.slow
def test_workers_that_cannot_see_a_store_neither_read_zeros_nor_replace_it(processes, tmp_path):
    frame = table(500)
    store = vb.convert(frame, tmp_path / "s.zarr")
    y = zarr.create_array(tmp_path / "y", data=Y[:500])
    with unshared(processes, tmp_path):
        for job in (
            lambda: vb.fit("y ~ x", store, family="gaussian", client=processes),
            lambda: logistic(X[:500], y, processes),
            lambda: logistic(X[:500], 1 - da.from_zarr(tmp_path / "y"), processes),
        ):
            with pytest.raises(vb.InputError, match=f"{tmp_path.name}.*cannot be found"):
                job()
        with pytest.raises(vb.InputError, match="does not share.*Nothing was replaced"):
            vb.convert(table(700), store, overwrite=True, client=processes)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["s.zarr", "y"]
    np.testing.assert_array_equal(zarr.open_array(store / "x")[:], frame.x)


@pytest.mark.slow
def test_a_relative_path_means_the_clients_folder(processes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y = zarr.create_array("y.zarr", data=Y[:500])
    for given in (y, da.from_zarr(y)):
        assert_identical(logistic(X[:500], given, processes), logistic(X[:500], given))
        assert_same(logistic(X[:500], given, processes), logistic(X[:500], Y[:500]))


@pytest.mark.slow
def test_panels_are_regrouped_without_a_shared_folder(processes, panels, tmp_path):
    with unshared(processes, tmp_path), dask.config.set({"vbill.scratch": str(tmp_path)}):
        with pytest.warns(vb.DataWarning, match="DASK_VBILL__SCRATCH"):
            assert_identical(panel_fit(panels[0], processes), panels[1])
        with (
            session.open_session(processes) as work,
            pytest.raises(vb.InputError, match="does not share.*DASK_VBILL__SCRATCH"),
        ):
            work.hold("regroup", Blocks([call(list, "rows")]), work.scratch())  # as on a worker that joins later
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_full_scratch_folder_is_named(processes, panels, tmp_path):
    def limit_files(size):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))

    processes.wait_for_workers(2)
    processes.run(limit_files, 1000)
    try:
        with (
            dask.config.set({"vbill.scratch": str(tmp_path)}),
            pytest.raises(vb.InputError, match=f"{tmp_path.name}.*too large.*DASK_VBILL__SCRATCH"),
        ):
            panel_fit(panels[0], processes)
    finally:
        processes.run(limit_files, resource.getrlimit(resource.RLIMIT_FSIZE)[0])
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("route", ["files", "tasks"])
def test_a_worker_killed_in_the_shuffle_changes_nothing(processes, panels, route, tmp_path, monkeypatch):
    mark = tmp_path / "killed"

    def dying(units):
        if 7 in units["group"] and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return shuffle._by_group(units)  # the worker's own, which is not patched

    processes.wait_for_workers(2)
    monkeypatch.setattr(shuffle, "_by_group", dying)
    if route == "tasks":
        monkeypatch.setattr(session.Session, "shared_scratch", lambda self: None)
    assert_identical(panel_fit(panels[0], processes), panels[1])
    assert mark.exists()


@pytest.mark.slow
def test_a_shuffle_on_workers_that_stay_paused_is_an_error(processes, panels, monkeypatch):
    def pause_above(dask_worker, fraction):
        dask_worker.memory_manager.memory_pause_fraction = fraction

    def pause_instead(self):
        processes.run(pause_above, fraction=1e-9)
        wait_until(lambda: processes.run_on_scheduler(lambda dask_scheduler: not dask_scheduler.running))

    processes.wait_for_workers(2)
    monkeypatch.setattr(session.Session, "shared_scratch", pause_instead)
    monkeypatch.setattr(workers, "_STALLED_LOOKS", 2)
    try:
        with pytest.raises(vb.InputError, match="local directory is full.*DASK_VBILL__SCRATCH"):
            panel_fit(panels[0], processes)
    finally:
        processes.run(pause_above, fraction=0.8)


@pytest.mark.slow
def test_a_fit_inside_a_task_frees_the_workers_only_thread(processes):
    def task(X, y):
        get_client()
        return vb.fit_arrays(X, y, family="bernoulli", seed=0).summary()

    processes.wait_for_workers(2)
    futures = [processes.submit(task, X[:500], Y[:500], pure=False) for _ in range(3)]  # more than there are threads
    for future in futures:
        pd.testing.assert_frame_equal(future.result(timeout=120), logistic(X[:500], Y[:500]).summary())
