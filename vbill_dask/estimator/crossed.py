"""The tasks of message passing: rows that are parsed once, and passes over them that add up in a fixed order."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import count
from operator import add, getitem
from pathlib import Path
from typing import Any

import dask
import numpy as np
from dask.task_spec import DataNode, TaskRef

from ..core.errors import InputError
from ..core.expansion import Expansion
from ..core.units import Array, Units
from ..engine.blocks import Blocks, call
from ..engine.scratch import restore, save
from ..engine.session import Session
from ..likelihood.crossed import passes
from ..likelihood.crossed.model import CrossedModel
from ..likelihood.crossed.passes import Beliefs, Swept
from ..likelihood.crossed.sites import Sites
from ..likelihood.regression import Regression
from ..likelihood.summary import Summary

# A task's rows: enough to repay it and the sums for every level that it returns, and few enough to hold at once.
_PART_ROWS = (20_000, 1_000_000)
_MOST_RESIDENT = 200e6  # bytes of rows that workers in this process keep in memory; more are read from scratch files
_LEAST_COMPILED = 50_000  # rows; with fewer, NumPy has finished before numba has loaded
_MOST_LOCAL = 400_000  # rows; a pass over fewer takes less time than a round trip to the workers
_MOST_BASES = 3  # each recovers about half the digits that the last one lost
_MOST_GATHERED = 4  # sums that come back to this process; more are first added on the workers


def _describe(units: Units, regression: Regression) -> tuple[Summary | None, int, int]:
    return regression.summarize(units) if units.rows else None, units.dropped, units.nbytes


def _added(*parts: list[Array]) -> list[Array]:
    return [reduce(add, each) for each in zip(*parts, strict=True)]


def _joined(*chunks: Units) -> Units:
    return Units.concatenate(chunks)


def _with_message(function: Callable[..., Any], units: Units, sites: Sites | None, message: tuple[Any, ...]) -> Any:
    return function(units, sites, *message)


def _saving(swept: tuple[Sites, list[Array]], path: Path) -> list[Array]:
    save(swept[0], path)
    return swept[1]


def _remove(paths: list[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)


def _parts(held: Blocks) -> Blocks:
    """Join runs of small chunks. The data alone decide which, so that the answer does not depend on the cluster."""
    assert held.rows is not None
    wanted, runs, filled = np.clip(sum(held.rows) / 2, *_PART_ROWS), list[list[Any]](), np.inf
    for node, rows in zip(held.nodes, held.rows, strict=True):
        if not rows:
            continue
        if filled + rows / 2 > wanted:
            runs.append([])
            filled = 0
        runs[-1].append(node)
        filled += rows
    return Blocks([call(_joined, *run) for run in runs], held.graph)


@dataclass(frozen=True, eq=False)
class Kept:
    """The sites of every part. Their futures or files last as long as this does."""

    nodes: list[Any]


@dataclass(frozen=True)
class LocalRows:
    """A few rows in this process, with the same methods as `CrossedRows`."""

    model: CrossedModel
    parts: list[Units]

    def _each(self, function: Callable[..., Any], sites: list[Sites] | None, argument: Any) -> list[Any]:
        return [function(part, sites and sites[i], self.model, argument) for i, part in enumerate(self.parts)]

    def sweep(self, sites: list[Sites] | None, beliefs: Beliefs) -> tuple[list[Sites], Swept]:
        renewed, sums = zip(*self._each(passes.sweep, sites, beliefs), strict=True)
        return list(renewed), Swept(*_added(*sums))

    def product(self, sites: list[Sites], vectors: Array) -> Array:
        return _added(*self._each(passes.product, sites, vectors))[0]

    def misfits(self, sites: list[Sites], beliefs: Beliefs) -> list[Array]:
        return _added(*self._each(passes.misfits, sites, beliefs))

    def pearson(self, sites: list[Sites], beliefs: Beliefs) -> Array:
        return _added(*self._each(passes.pearson, sites, beliefs))[0]


class CrossedRows:
    """All the rows, held for many passes. It has the methods of `inference.crossed.passing.Rows`."""

    def __init__(self, session: Session, chunks: Blocks, regression: Regression) -> None:
        session.progress.show("Reading the data")
        held = session.hold("parse", chunks.map(CrossedModel(regression).compact))
        session.reads += 1
        self.session, self.count = session, sum(held.rows or ())
        if not self.count:
            raise InputError("No rows are left to fit. Look for a column whose values are all missing.")
        better: Regression | None = replace(regression, needs_gram=True, large=self.count >= _LEAST_COMPILED)
        for _ in range(_MOST_BASES):
            if better is None:
                break
            regression = better
            summaries, dropped, sizes = zip(*session.compute("summary", held.map(_describe, regression)), strict=True)
            self.summary: Summary = reduce(add, (each for each in summaries if each is not None))
            better = regression.revised(self.summary, Expansion.zero(np.zeros(0)))
        self.model, self.dropped = CrossedModel(regression), sum(dropped)
        self._folder = session.scratch() if session.in_process and sum(sizes) > _MOST_RESIDENT else None
        self._parts, self._numbers = _parts(held), count()
        if self._folder is None:
            self._parts = Blocks(session.submit("rows", self._parts))

    def nearest(self) -> "CrossedRows | LocalRows":
        """Return what passes over these rows fastest. Both give the same digits."""
        if self.count > _MOST_LOCAL or self._folder is not None or len(self._parts) > _MOST_GATHERED:
            return self
        return LocalRows(self.model, self.session.gather(self._parts.nodes))

    def _tasks(self, function: Callable[..., Any], sites: Kept | None, argument: Any) -> Blocks:
        """The argument is a node of the graph, so that it is sent once, and outlives any worker."""
        key, kept = self.session.key("message"), [None] * len(self._parts) if sites is None else sites.nodes
        pairs = zip(self._parts.nodes, kept, strict=True)
        nodes = [call(_with_message, function, part, own, TaskRef(key)) for part, own in pairs]
        return Blocks(nodes, self._parts.graph | {key: DataNode(key, (self.model, argument))})

    def _submit(self, name: str, tasks: Blocks) -> list[Any]:
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            return self.session.submit(name, tasks)

    def _merged(self, name: str, tasks: Blocks) -> Blocks:
        return self.session.merge(name, tasks, _added, _MOST_GATHERED)

    def _total(self, name: str, tasks: Blocks) -> list[Array]:
        return _added(*self.session.gather(self._submit(name, self._merged(name, tasks))))

    def sweep(self, sites: Kept | None, beliefs: Beliefs) -> tuple[Kept, Swept]:
        tasks = self._tasks(passes.sweep, sites, beliefs)
        if self._folder is None:
            both = self.session.name("sweep", tasks)
            sums = self._merged("sums", both.map(getitem, 1))
            futures = self._submit("sites", Blocks([*both.map(getitem, 0).nodes, *sums.nodes], sums.graph))
            return Kept(futures[: len(both)]), Swept(*_added(*self.session.gather(futures[len(both) :])))
        paths = [self._folder / str(next(self._numbers)) for _ in tasks.nodes]
        saving = [call(_saving, node, path) for node, path in zip(tasks.nodes, paths, strict=True)]
        kept = Kept([call(restore, path) for path in paths])
        weakref.finalize(kept, _remove, paths)
        return kept, Swept(*self._total("sweep", Blocks(saving, tasks.graph)))

    def product(self, sites: Kept, vectors: Array) -> Array:
        return self._total("product", self._tasks(passes.product, sites, vectors))[0]

    def misfits(self, sites: Kept, beliefs: Beliefs) -> list[Array]:
        return self._total("misfits", self._tasks(passes.misfits, sites, beliefs))

    def pearson(self, sites: Kept, beliefs: Beliefs) -> Array:
        return self._total("dispersion", self._tasks(passes.pearson, sites, beliefs))[0]
