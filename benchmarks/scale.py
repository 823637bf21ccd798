"""How time and memory grow with rows, cores and chunks. Each fit has a process to itself."""

import gzip
import os
import tempfile
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import zarr

import vbill_dask as vb
from vbill_dask.data import runs
from vbill_dask.engine import embedded, session
from vbill_dask.engine.progress import Progress

from .measure import SEEDS, Timing, error, isolated, peak_megabytes, race, timed, two_workers
from .problems import TALL_ROWS, airline_rows, opened, reference, stored

BILLION = 1_000_000_000


def _fit(arrays, seed=0, **keywords):
    return vb.fit_arrays(**arrays, family="bernoulli", seed=seed, **keywords).mean


def _alone(path, exact, warm, rounds):
    _fit(opened(warm))
    peak = peak_megabytes()  # of one fit, if `warm` is the same data
    timing = race({"ours": lambda seed: _fit(opened(path), seed)}, exact, rounds, 60)["ours"]
    return timing, peak if warm == path else peak_megabytes()


def alone(path, warm=None, rounds=SEEDS):
    """After an untimed fit, to the same data or to `warm`."""
    return isolated(_alone, path, reference(path), warm or path, rounds)


def rows(folder):
    tall, found = stored(folder, "tall", TALL_ROWS), []
    base, base_peak = alone(tall)
    found.append(("Tall", f"{base}, {base_peak:.0f} MB"))
    timing, peak = alone(stored(folder, "tall", 10 * TALL_ROWS), rounds=3)
    growth = f"{timing.seconds / base.seconds:.1f} times the time, {peak / base_peak:.2f} times the memory"
    return [*found, ("Ten times its rows", f"{timing}, {peak:.0f} MB: {growth}")]


def billion(folder):
    timing, peak = alone(stored(folder, "tall", BILLION), stored(folder, "tall", TALL_ROWS), 1)
    return [("A billion rows, once", f"{timing}, {peak:.0f} MB")]


def many_panels(folder):
    timing, peak = alone(stored(folder, "panel", 50_000_000), stored(folder, "panel", 500_000), 1)
    return [("Ten million panels, once", f"{timing}, {peak:.0f} MB")]


def _on_cores(path, exact, count):
    """Time the fit, and a bare parallel sum of the same chunks."""
    cores = sorted(os.sched_getaffinity(0))[:count]
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), cores)
    embedded.CPU_COUNT = session.CPU_COUNT = count
    arrays = [da.from_zarr(array) for array in opened(path).values()]

    def total(seed):
        dask.compute(*(array.sum() for array in arrays), num_workers=count)

    runners = {"ours": lambda seed: _fit(opened(path), seed), "sum": total}
    for runner in runners.values():
        runner(0)
    return race(runners, exact)


def cores(folder):
    path = stored(folder, "tall", TALL_ROWS)
    one, two = (isolated(_on_cores, path, reference(path), count) for count in (1, 2))
    ours, bare = (one[name].seconds / two[name].seconds for name in ("ours", "sum"))
    gains = f"{ours:.2f} times, where a bare sum gains {bare:.2f}"
    return [("Two cores against one, tall", f"{two['ours']} against {one['ours']}: {gains}")]


def _chunks(path, exact):
    times = []
    Progress.iterating = lambda *_: times.append(time.perf_counter())
    _fit(airline_rows(np.random.default_rng(0), 0, 3_000_000))
    times.clear()
    seconds, means = timed(_fit, {name: da.from_zarr(array) for name, array in opened(path).items()})
    return Timing(seconds, error(means, exact)), np.median(np.diff(times))


def chunks(folder):
    found = []
    for count in (1000, 10_000):
        path = stored(folder, "tall", 20_000_000, 20_000_000 // count)
        timing, iteration = isolated(_chunks, path, reference(path))
        cost = f"{1000 * timing.seconds / count:.1f} ms a chunk, {1000 * iteration:.0f} ms an iteration"
        found.append((f"20 million rows in {count:,} Dask chunks", f"{timing}: {cost}"))
    return found


def _cut_finely(source, path, count):
    """Copy the arrays into so many uncompressed chunks. Writing their files directly is ten times as quick."""
    for name, array in opened(source).items():
        values, form = array[:], {"compressors": None, "chunk_key_encoding": {"name": "default", "separator": "."}}
        chunks = (len(values) // count, *values.shape[1:])
        zarr.create_array(path, name=name, shape=values.shape, dtype=values.dtype, chunks=chunks, **form)
        for i, part in enumerate(values.reshape(count, -1)):
            Path(path, name, f"c.{i}" + ".0" * (values.ndim - 1)).write_bytes(part.tobytes())


def scheduling(folder):
    """The processor time of the client and the scheduler over a whole fit, which more workers would not share.

    These chunks stand for large ones, so they are kept from being joined.
    """
    runs._RUN_BYTES, count, source = 0, 200_000, stored(folder, "tall", 20_000_000)
    exact = reference(source)
    with tempfile.TemporaryDirectory(dir=folder) as path, two_workers():
        _cut_finely(source, path, count)
        _fit(opened(stored(folder, "tall", TALL_ROWS)))
        start = time.process_time()
        means = _fit(opened(path))
        whole = Timing(time.process_time() - start, error(means, exact))
    return [(f"Handing out {count:,} Zarr chunks, once", f"{whole} of one core")]


def small_workers(folder):
    path = stored(folder, "tall", BILLION)
    with two_workers(memory_limit="1GB") as client:
        before = set(client.run(os.getpid).values())
        seconds, means = timed(_fit, opened(path))
        restarted, peak = len(before - set(client.run(os.getpid).values())), max(client.run(peak_megabytes).values())
    outcome = f"{Timing(seconds, error(means, reference(path)))}, {peak:.0f} MB a worker, {restarted} restarted"
    return [("A billion rows (40 GB) on two workers of 1 GB", outcome)]


def _from_text(function, path):
    fit = {"fit": lambda: vb.fit("y ~ night + weekend + distance", path, family="bernoulli")}
    seconds, _ = timed(fit.get(function, lambda: vb.convert(path, f"{path}.zarr")))
    return f"{function} {seconds:.0f} s, {peak_megabytes():.0f} MB"


def text(folder):
    X, y = airline_rows(np.random.default_rng(0), 0, 500_000).values()
    frame = pd.DataFrame({"y": y, "night": X[:, 1], "weekend": X[:, 2], "distance": X[:, 3], "note": "unused " * 6})
    body, found = gzip.compress(frame.to_csv(index=False, header=False).encode(), 1), []
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        for copies in (10, 40):
            with open(path := f"{scratch}/{copies}.csv.gz", "wb") as file:
                file.writelines([gzip.compress(frame[:0].to_csv(index=False).encode()), *[body] * copies])
            results = "; ".join(isolated(_from_text, function, path) for function in ("fit", "convert"))
            found.append((f"{copies // 2} million rows in one gzipped CSV, first call", results))
    return found


JOBS = {
    "rows": rows,
    "billion": billion,
    "many-panels": many_panels,
    "cores": cores,
    "chunks": chunks,
    "scheduling": scheduling,
    "small-workers": small_workers,
    "text": text,
}
