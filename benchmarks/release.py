"""This checkout against the last release, each in a warm process of its own, taking turns."""

import io
import multiprocessing
import subprocess
import sys
import tarfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from .measure import against, race
from .problems import TALL_ROWS, WIDE_ROWS, opened, reference, stored

RELEASE, ROOT = "7352756", Path(__file__).parent.parent
PROBLEMS = {"tall": ("tall", TALL_ROWS), "wide": ("wide", WIDE_ROWS), "1,000,000 panels": ("panel", 5_000_000)}
_arrays = {}


def _use(source):
    """Import vbill_dask from this folder."""
    for name in [name for name in sys.modules if name.startswith("vbill_dask")]:
        del sys.modules[name]
    sys.path.insert(0, str(source))


def _load(path, in_memory):
    _arrays.clear()
    _arrays.update({name: array[:] if in_memory else array for name, array in opened(path).items()})
    _fit(0)


def _fit(seed):
    import vbill_dask

    return vbill_dask.fit_arrays(**_arrays, family="bernoulli", seed=seed).mean.to_numpy()


def _run(process, seed):
    return process.submit(_fit, seed).result()


def against_release(folder):
    old, found, spawn = Path(folder) / RELEASE, [], multiprocessing.get_context("spawn")
    if not old.exists():
        archive = subprocess.run(["git", "archive", RELEASE, "vbill_dask"], cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(old, filter="data")
    with ProcessPoolExecutor(1, spawn, _use, [ROOT]) as ours, ProcessPoolExecutor(1, spawn, _use, [old]) as theirs:
        processes = {"ours": ours, "release 0.2.0": theirs}
        for name, (kind, rows) in PROBLEMS.items():
            path = stored(folder, kind, rows)
            for in_memory in (True,) if kind == "panel" else (False, True):
                for process in processes.values():
                    process.submit(_load, path, in_memory).result()
                timings = race({who: partial(_run, process) for who, process in processes.items()}, reference(path))
                found += against(f"{name}, {'in memory' if in_memory else 'from Zarr'}", timings)
    return found


JOBS = {"release": against_release}
