"""Censored fits against a logistic one on the same rows, and beside R's survival and lifelines."""

import shutil
import subprocess
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import vbill_dask as vb

from .measure import isolated, peak_megabytes, timed

ROWS, PEER_ROWS, GROUP_ROWS = 10_000_000, 2_000_000, 500_000
SEEDS = range(3)
COLUMNS = ["a", "b", "c", "d"]
RIGHT = " + ".join(COLUMNS)
IN_R = {"weibull": "survreg", "cox": "coxph"}


def _part(rows, seed):
    """Hazards are proportional, with a baseline that rises and then falls. About half the rows are censored."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 4))
    time = np.expm1(rng.exponential(size=rows) * np.exp(-X @ [0.5, -0.3, 0.2, 0])) ** 0.6
    lost = rng.uniform(0, 2.5, rows)
    return pd.DataFrame(X, columns=COLUMNS).assign(time=np.minimum(time, lost), event=1 * (time <= lost))


def _stored(folder, rows):
    path = Path(folder) / f"lifetimes-{rows}"
    if not path.exists():
        path.mkdir(parents=True)
        for k in range(rows // GROUP_ROWS):
            _part(GROUP_ROWS, k).to_parquet(path / f"{k}.parquet")
    return path


def _ours(path, family):
    formula = f"{'event' if family == 'bernoulli' else 'Surv(time, event)'} ~ {RIGHT}"
    vb.fit(formula, path, family=family, seed=0)  # on these rows, since fewer would leave some code uncompiled
    runs = [timed(lambda seed=seed: vb.fit(formula, path, family=family, seed=seed)) for seed in SEEDS]
    passes, fit = max(fit.diagnostics.passes for _, fit in runs), runs[0][1]
    own = slice(COLUMNS[0], COLUMNS[-1])
    return np.mean([each for each, _ in runs]), peak_megabytes(), passes, fit.mean[own], fit.sd[own]


def lifetimes(folder):
    path = isolated(_stored, folder, ROWS)
    logistic, rows = isolated(_ours, path, "bernoulli")[0], []
    for family in IN_R:
        seconds, peak, passes, *_ = isolated(_ours, path, family)
        found = f"{seconds:.1f} s, {seconds / logistic:.1f} times a logistic fit; {peak:,.0f} MB; passes: {passes}"
        rows.append((f"{family}, {ROWS:,} rows of Parquet", found))
    return rows


def _in_r(path, family):
    frame = pd.read_parquet(path)
    frame.to_numpy(np.float64).T.tofile(values := path.with_suffix(".f64"))
    script = (
        f"library(survival); d <- data.frame(matrix(readBin('{values}', 'double', {frame.size}), {len(frame)}));"
        f"names(d) <- c{tuple(frame.columns)};"
        f"cat(system.time(m <- {IN_R[family]}(Surv(time, event) ~ {RIGHT}, d))[3], sprintf('%.9f', tail(coef(m), 4)))"
    )
    seconds, *found = map(
        float, subprocess.run(["Rscript", "-e", script], capture_output=True, check=True).stdout.split()
    )
    return seconds, found


def _in_lifelines(path, family):
    import lifelines

    frame, model = pd.read_parquet(path), lifelines.CoxPHFitter() if family == "cox" else lifelines.WeibullAFTFitter()
    seconds, _ = timed(lambda: model.fit(frame, "time", "event"))
    return seconds, (model.params_ if family == "cox" else model.params_["lambda_"])[COLUMNS].to_numpy()


def lifetimes_peers(folder):
    path, rows = isolated(_stored, folder, PEER_ROWS), []
    for family, name in IN_R.items():
        ours, _, _, mean, sd = isolated(_ours, path, family)
        peers = {name: shutil.which("Rscript") and _in_r, "lifelines": find_spec("lifelines") and _in_lifelines}
        for peer, run in peers.items():
            work = f"{family}, {PEER_ROWS:,} rows, against {peer}"
            if not run:
                rows.append((work, "not run: it is not installed"))
                continue
            seconds, found = isolated(run, path, family)
            gap = np.max(np.abs(mean - found) / sd)
            rows.append((work, f"{ours:.1f} s against {seconds:.0f} s; the coefficients differ by {gap:.2f} sd"))
    return rows


JOBS = {"lifetimes": lifetimes, "lifetimes-peers": lifetimes_peers}
