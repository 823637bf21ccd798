"""Timing side by side, fresh processes, and peak memory."""

import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from distributed import Client, LocalCluster

SEEDS = 10


class Timing(NamedTuple):
    seconds: float
    error: float | None  # of the worst mean, in posterior sds

    def __str__(self):
        return f"{self.seconds:.3g} s" + ("" if self.error is None else f" ({self.error:.3f} sd)")


class Race(NamedTuple):
    work: str
    ours: Timing
    other: str
    theirs: Timing


def error(means, exact):
    return None if means is None else float(np.max(np.abs(np.asarray(means) - exact[0]) / exact[1]))


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def race(runners, exact, rounds=SEEDS, patience=20):
    """Each runner's mean time and worst error. Runners take a seed, and return means or None.

    A median would hide the seeds that read twice. They take turns, so that they share the machine's moods. A rival that
    has used `patience` seconds sits out.
    """
    results = {name: [] for name in runners}
    for seed in range(rounds):
        for name, runner in runners.items():
            if name == "ours" or sum(seconds for seconds, _ in results[name]) < patience:
                seconds, means = timed(runner, seed)
                results[name].append((seconds, error(means, exact)))
    columns = {name: list(zip(*rows, strict=True)) for name, rows in results.items()}
    return {
        name: Timing(float(np.mean(times)), None if errors[0] is None else max(errors))
        for name, (times, errors) in columns.items()
    }


def against(work, timings):
    return [Race(work, timings["ours"], name, timing) for name, timing in timings.items() if name != "ours"]


def isolated(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


@contextmanager
def two_workers(**settings):
    """A client of two worker processes, with a thread each."""
    loopback = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0") | {"host": "127.0.0.1"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback, **settings) as cluster, Client(cluster) as client:
        yield client


def peak_megabytes():
    """Of this process's resident memory. Linux only."""
    return int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
