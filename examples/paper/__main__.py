"""Rebuild the five tables and the density plots of Gunawan, Tran and Kohn: `python -m examples.paper`."""

import argparse
import timeit
from itertools import chain, product
from pathlib import Path

import numpy as np

import vbill_dask as vb

from . import data, report
from .likelihoods import Panels, collapsed_logistic, logistic
from .study import Study


def airline(arrays, shares, samplers, given, rng, whole_chain):
    X, y = arrays["X"], arrays["y"]
    collapsed, by_row = collapsed_logistic(X, y), logistic(X, y)
    study = Study(arrays, list(data.AIRLINE)).prepare(collapsed, given.exact_draws)
    study.mcmc(by_row if whole_chain else collapsed, given.iterations, rng)
    if not whole_chain:
        study.methods["MCMC"].seconds = given.iterations * timeit.timeit(lambda: by_row(study.start), number=50) / 50
        study.note = "MCMC ran on the distinct rows, with counts. Its time is scaled up from 50 passes over every row."
    study.variational("default", None, given.replications)
    for sampler, share in product(samplers, shares):
        options = vb.Options.paper(sampler=sampler, subsample=round(share * len(y)), tolerance=1e-7, **given.changes)
        study.variational(f"{sampler.upper()} {share:.0%}", options, given.replications if whole_chain else 1)
    return study


def panels(count, sizes, tolerance, given, rng):
    arrays = data.panel_rows(rng, 0, data.LENGTH * count)
    model = Panels(arrays["X"], arrays["y"])
    study = Study(arrays, [*(f"β{j}" for j in range(11)), "γ"]).prepare(model.exact, given.exact_draws)
    estimator, draws, variance = model.estimator(study.start, rng)
    study.mcmc(estimator, given.iterations, rng)
    study.note = f"MCMC took {draws} draws for each panel, which gave the log-likelihood a variance of {variance:.2f}."
    study.variational("default", None, given.replications)
    for sampler, size in product(("mc", "rqmc"), sizes):
        changes = {"integration_points": 256, "tolerance": tolerance} | given.changes
        options = vb.Options.paper(sampler=sampler, subsample=size, **changes)
        study.variational(f"{sampler.upper()} {size}", options, given.replications)
    return study


def airline_sections(given):
    """Each study, with the name of its figure and whether it has replications."""
    rng, shrink = np.random.default_rng(0), 100 if given.quick else 1
    rows = data.AIRLINE_ROWS // shrink
    flights = data.data_expo(given.data, rng, rows) if given.data else data.airline_rows(rng, 0, rows)
    subset = {name: values[: data.SUBSET_ROWS // shrink] for name, values in flights.items()}
    yield "airline-subset", airline(subset, (0.01, 0.02), ("mc", "rqmc"), given, rng, True), True
    yield "airline", airline(flights, (0.05,), ("rqmc",), given, rng, False), False


def panel_sections(given):
    rng = np.random.default_rng(1)
    small, large = ((300, (50,)), (600, (100,))) if given.quick else ((1000, (50, 100, 200)), (10_000, (500,)))
    yield "panels-small", panels(*small, 1e-5, given, rng), True
    yield "panels-large", panels(*large, 1e-6, given, rng), True


SECTIONS = {"airline": airline_sections, "panels": panel_sections}


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m examples.paper", description=__doc__)
    parser.add_argument("--data", metavar="FOLDER", help="the Data Expo's yearly files; by default, simulate")
    parser.add_argument("--out", type=Path, default=Path("build/paper"), help="for tables.md and the figures")
    parser.add_argument("--only", choices=SECTIONS)
    parser.add_argument("--replications", type=int, default=20)
    parser.add_argument("--quick", action="store_true", help="small problems and short runs, only to try the code")
    given = parser.parse_args(argv)
    given.iterations, given.exact_draws, given.changes = 40_000, 16_384, {}
    if given.quick:
        given.iterations, given.exact_draws, given.replications = 1000, 512, 2
        given.changes = {"draws": 16, "integration_points": 16, "max_iterations": 6}
    given.out.mkdir(parents=True, exist_ok=True)
    source = "from the Data Expo's files" if given.data else "simulated from the published coefficients"
    parts = [f"The flights are {source}. Each variational method ran {given.replications} times, unless noted."]
    for name, study, replicated in chain(
        *(SECTIONS[each](given) for each in ([given.only] if given.only else SECTIONS))
    ):
        rows = len(study.arrays["y"])
        parts += [f"### {rows // data.LENGTH:,} panels" if "groups" in study.arrays else f"### {rows:,} flights"]
        parts += [report.estimates(study), study.note + ("" if replicated else " The published method ran once.")]
        parts += ["Standard errors over replications:", report.standard_errors(study)] if replicated else []
        parts += [f"![Marginal posterior densities by each method]({name}.png)"]
        report.densities(study, given.out / f"{name}.png")
        (given.out / "tables.md").write_text("\n\n".join(filter(None, parts)) + "\n", encoding="utf-8")
    print((given.out / "tables.md").read_text(encoding="utf-8"))


if __name__ == "__main__":
    main()
