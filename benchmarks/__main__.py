"""Run the benchmarks, and write their tables and chart. All of them take 3 to 4 hours and 20 GB of disk."""

import argparse
import sys
import tempfile
import traceback
from pathlib import Path

from matplotlib.figure import Figure

from . import (
    absorbed,
    calibration,
    crossed,
    everyday,
    factors,
    families,
    hosts,
    multilevel,
    ordinary,
    passes,
    questions,
    refinement,
    related,
    release,
    scale,
    speed,
    survival,
)
from .measure import Race, isolated, timed

JOBS = speed.JOBS | ordinary.JOBS | scale.JOBS | calibration.JOBS | multilevel.JOBS | crossed.JOBS | refinement.JOBS
JOBS |= everyday.JOBS | families.JOBS | questions.JOBS | release.JOBS | hosts.JOBS | passes.JOBS | factors.JOBS
JOBS |= related.JOBS | absorbed.JOBS | survival.JOBS
CHARTED = {
    ("tall, from Zarr", "one read by Dask"): "22 million rows of Zarr: only reading them",
    ("tall, in memory", "glum"): "22 million rows in memory: glum",
    ("100 million rows of Parquet, eight factors", "glum"): "100 million rows, eight factors: glum",
    ("327,346 real flights", "NumPyro NUTS"): "327,346 flights: NumPyro's NUTS",
    ("InstEval", "lme4"): "InstEval, three crossed factors: lme4",
    ("1,000,000 panels", "gpboost"): "A million groups: gpboost",
    ("A million rows, 100,000 users × 10,000 items", "gpboost"): "100,000 users × 10,000 items: gpboost",
}


def line(row):
    if isinstance(row, Race):
        row = (*row, f"{row.theirs.seconds / row.ours.seconds:.3g}")
    return "| " + " | ".join(map(str, row)) + " |"


def tables(rows):
    races, facts = ([line(row) for row in rows if isinstance(row, Race) == wanted] for wanted in (True, False))
    head = ["| Work | vbill_dask | Against | Its time | Its time ÷ ours |", "|---|---|---|---|---|"]
    return "\n".join([*head, *races, "", "| Work | Result |", "|---|---|", *facts, ""])


def chart(rows, path):
    races = [row for row in rows if isinstance(row, Race) and (row.work, row.other) in CHARTED]
    races.sort(key=lambda row: list(CHARTED).index((row.work, row.other)))
    figure = Figure(figsize=(8, 1 + 0.3 * len(races)), layout="constrained")
    axes, ratios = figure.subplots(), [row.theirs.seconds / row.ours.seconds for row in races]
    bars = axes.barh([CHARTED[row.work, row.other] for row in races], [ratio - 1 for ratio in ratios], left=1)
    axes.bar_label(bars, [f"{ratio:.3g}×" for ratio in ratios], padding=3, fontsize=9)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(0.2, 3 * max(ratios, default=1)), xlabel="its time ÷ vbill_dask's")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"by default, all of: {', '.join(JOBS)}")
    parser.add_argument("--data", type=Path, default=Path(tempfile.gettempdir()) / "vbill-benchmarks", help="kept")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"))
    given, rows, failed = parser.parse_args(), [], []
    if unknown := set(given.jobs) - set(JOBS):
        parser.error(f"there is no job {', '.join(unknown)}")
    for folder in (given.data, given.out):
        folder.mkdir(parents=True, exist_ok=True)
    for name in given.jobs or JOBS:
        try:
            seconds, own = timed(isolated, JOBS[name], given.data)
        except Exception:  # one peer's fault should not cost hours of other jobs
            traceback.print_exc()
            failed.append(name)
            continue
        rows += own
        print(f"{name}, in {seconds:.0f} s:", *map(line, own), sep="\n", flush=True)
        (given.out / "tables.md").write_text(tables(rows), encoding="utf-8")
    chart(rows, given.out / "speed.png")
    if failed:
        sys.exit(f"These jobs failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
