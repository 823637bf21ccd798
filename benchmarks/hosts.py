"""Fits across three hosts: the bytes that they send, their round trips, and what a delay costs. It needs root."""

import json
import runpy
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import vbill_dask as vb

from . import network
from .measure import timed
from .traffic import traffic

_SOURCE = Path(__file__).parents[1]
forced = runpy.run_path(str(_SOURCE / "tests/routing.py"))["forced"]  # `tests` is no package
USERS, ITEMS, ARMS, PANEL_ROWS = 3000, 1000, 4, 10
FORMULAS = {
    "GLM": "y ~ x + z",
    "regrouped panel": "y ~ x + z + (1 | person)",
    "crossed": "y ~ x + z + (1 | user) + (1 | item)",
}
_ROUTES = {"GLM": "chosen", "regrouped panel": "integrated", "crossed": "crossed"}
KINDS = (*FORMULAS, "average")
# The smaller size of each, and the rows in a file. Fewer crossed rows would be brought to the client.
_SIZES = {
    "GLM": (2_000_000, 250_000),
    "regrouped panel": (300_000, 50_000),
    "crossed": (500_000, 125_000),
    "average": (2_000_000, 250_000),
}
_GROWTH = 10
_SHOWN = 0.02  # of a fit's bytes: kinds of message with less are not listed


def write_rows(folder, rows, files):
    """Parquet files in no order. People grow in number with the rows, and users and items do not."""
    rng, people = np.random.default_rng(0), rows // PANEL_ROWS
    effects = {"person": rng.normal(0, 0.5, people), "user": rng.normal(0, 0.5, USERS)}
    effects["item"] = rng.normal(0, 0.5, ITEMS)
    folder.mkdir()
    for i in range(files):
        frame = pd.DataFrame(rng.normal(size=(rows // files, 2)).astype(np.float32), columns=["x", "z"])
        eta = 0.5 * frame.x - 0.3 * frame.z
        for name, effect in effects.items():
            frame[name] = rng.integers(len(effect), size=len(frame))
            eta = eta + effect[frame[name]]
        frame["arm"], frame["y"] = rng.integers(ARMS, size=len(frame)), rng.random(len(frame)) < special.expit(eta)
        frame.to_parquet(folder / f"{i:03}.parquet", index=False)
    return folder


def _fit(kind, path, client):
    with forced(_ROUTES[kind]):
        return vb.fit(FORMULAS[kind], path, family="bernoulli", seed=0, client=client)


def work(kind, path):
    """Return a function that takes a client, or None, and gives a table."""
    if kind in FORMULAS:
        return lambda client: _fit(kind, path, client).summary()
    fit = _fit("GLM", path, None)
    return lambda client: fit.average(path, by="arm", seed=0, client=client)


def _amount(size):
    return f"{size / 1e6:.3g} MB"


def _measured(hosts, kind, rows, file_rows):
    path = hosts.shared / f"{rows}-{file_rows}"
    if not path.exists():
        write_rows(path, rows, rows // file_rows)
    run = partial(work(kind, path), hosts.client)
    run()  # which loads the compiled code
    seconds = timed(run)[0]
    with hosts.delayed():
        delayed = timed(run)[0]
    seen, name = traffic(hosts, run), f"Three hosts: {kind}, {rows:,} rows in {rows // file_rows} files"
    counts = f"{_amount(seen.sent)} sent, {seen.trips} round trips, {seen.tasks} tasks"
    times = f"{seconds:.3g} s, or {delayed:.3g} s with {network.DELAY * 1000:g} ms each way"
    kinds = [f"{each} {_amount(size)}" for each, size in seen.kinds.most_common() if size >= _SHOWN * seen.sent]
    return [(name, f"{counts}; {times}"), ("Of those bytes", "; ".join(kinds))]


def _measure(result):
    with network.hosts() as hosts:
        sizes = [(kind, rows * times, each) for kind, (rows, each) in _SIZES.items() for times in (1, _GROWTH)]
        Path(result).write_text(json.dumps([row for size in sizes for row in _measured(hosts, *size)]))


def across_hosts(folder):
    with tempfile.TemporaryDirectory(dir=folder) as home:
        result = Path(home).absolute() / "rows.json"
        subprocess.run([_SOURCE / ".ci/hosts", sys.executable, "-m", __name__, result], cwd=_SOURCE, check=True)
        if not result.exists():
            return [("Three hosts", "not measured: no namespaces can be made")]
        return list(map(tuple, json.loads(result.read_text())))


JOBS = {"hosts": across_hosts}

if __name__ == "__main__":
    _measure(sys.argv[1])
