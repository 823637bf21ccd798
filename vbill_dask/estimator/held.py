"""All the rows, parsed once and kept for many passes, whose sums add up in a fixed order."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, reduce
from operator import add, getitem
from typing import Any

import numpy as np
from dask.task_spec import DataNode, TaskRef

from ..core.errors import no_rows
from ..core.expansion import Density, Estimate, Expansion
from ..core.units import Array, Matrix, Units
from ..engine.blocks import Blocks, call
from ..engine.memory import release_freed_memory
from ..engine.session import READING, Session
from ..likelihood.regression import Regression
from ..likelihood.rows import GLM
from ..likelihood.summary import Summary

_PART_ROWS = (20_000, 500_000)  # enough to repay a task, and few enough for every thread to hold at once
_MAX_RESIDENT = 200e6  # bytes of rows that workers in this process keep in memory; more are read from scratch files
_MIN_COMPILED = 50_000  # rows; with fewer, NumPy has finished before numba has loaded
MAX_LOCAL = 400_000  # rows; a pass over fewer takes less time than a round trip to the workers
_MAX_BASES = 6  # each recovers about half the digits that the last one lost
MAX_GATHERED = 4  # sums that come back to this process; more are first added on the workers


def _describe(units: Units, regression: Regression) -> tuple[Summary | None, int, int]:
    return regression.summarize(units) if units.rows else None, units.dropped, units.nbytes


def _joined(*chunks: Units) -> Units:
    return Units.concatenate(chunks)


def added(*parts: list[Any]) -> list[Any]:
    """Add up lists, entry by entry."""
    return [reduce(add, each) for each in zip(*parts, strict=True)]


def joined_parts(held: Blocks) -> Blocks:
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


class HeldRows:
    """Checked chunks, on the workers, or in this process if they are known to be `few`.

    Unless the working coordinates are `settled`, the regression gets ones that suit these rows. Chunks that are
    `parsed` have come from `Session.hold` already.
    """

    def __init__(
        self,
        session: Session,
        chunks: Blocks,
        regression: Regression,
        few: bool = False,
        settled: bool = False,
        parsed: bool = False,
    ) -> None:
        session.progress.show(READING)
        self.session, self.local = session, Units.concatenate(session.compute("read", chunks)) if few else None
        if self.local is not None:
            chunks = Blocks([], rows=[self.local.rows])
        held = chunks if few or parsed else session.hold("parse", chunks)
        session.reads, self.count = session.reads + (not parsed), sum(held.rows or ())
        better: Regression | None = replace(regression, needs_gram=True, large=self.count >= _MIN_COMPILED)
        for _ in range(1 if settled else _MAX_BASES):
            if better is None:
                break
            self.regression = better
            own = [] if self.local is None else [_describe(self.local, better)]
            described = own or session.gather(self.session.submit("summary", held.map(_describe, better)))
            summaries, dropped, sizes = zip(*described, strict=True)
            if not self.count:
                raise no_rows(sum(dropped))
            self.summary: Summary = reduce(add, (each for each in summaries if each is not None))
            better = better.revised(self.summary, Expansion.zero(np.zeros(0)))
        self.dropped, self.parts = sum(dropped), Blocks([]) if few else joined_parts(held)
        self.resident = few or not (session.in_process and sum(sizes) > _MAX_RESIDENT)
        if self.resident and not few:
            self.parts = Blocks(session.submit("rows", self.parts))

    @contextmanager
    def message(self, value: Any, brief: bool = False) -> Iterator[Blocks]:
        """Give a lone node for what every task of one pass needs, in the parts' graph.

        It is sent once, and outlives any worker. With the rows in scratch files, or for a `brief` pass, nothing is
        recomputed later. Workers in this process then borrow it, since Dask's logs would keep a copy of each message.
        """
        if self.resident and not (brief and self.session.in_process):
            key = self.session.key("message")
            yield Blocks([TaskRef(key)], self.parts.graph | {key: DataNode(key, value)})
            return
        if not self.resident:
            release_freed_memory()
        lent = [value]
        try:
            yield Blocks([call(getitem, *self.session.share([lent]), 0)], self.parts.graph)
        finally:
            lent.clear()

    def total(self, name: str, tasks: Blocks) -> list[Any]:
        """Return the sum of the lists that the tasks give."""
        return added(
            *self.session.gather(self.session.submit(name, self.session.merge(name, tasks, added, MAX_GATHERED)))
        )


def _listed(units: Units, function: Callable[..., Any], glm: GLM, arguments: tuple[Any, ...]) -> list[Any]:
    return [function(units, glm, *arguments)]


def _bound(units: Units, glm: GLM) -> Density:
    return glm.bound(units, np.ones(units.rows))


def _evaluated(bound: Density, glm: GLM, draws: Array) -> Estimate:
    return bound(draws)


def _density(units: Units, glm: GLM, draws: Array) -> Estimate:
    return _bound(units, glm)(draws)


def _information(units: Units, glm: GLM, draws: Array) -> Matrix:
    return glm.sparse_information(units, draws)


def _links(units: Units, glm: GLM) -> Matrix:
    return glm.links(units)


def _work(units: Units, glm: GLM) -> float:
    return units.rows * glm.draw_cost(units)


class SparseRows(HeldRows):
    """The exact log-likelihood of a model whose effects are all columns, with a sparse Hessian."""

    @cached_property
    def _shared(self) -> Any:
        return self.session.share([self.regression])[0]

    def sum(self, function: Callable[..., Any], *arguments: Any, parts: Blocks | None = None) -> Any:
        """Return the sum over the parts of function(part, regression, *arguments)."""
        if self.local is not None:
            return function(self.local, self.regression, *arguments)
        with self.message(arguments, brief=True) as message:
            tasks = Blocks((parts or self.parts).nodes, message.graph).map(
                _listed, function, self._shared, *message.nodes
            )
            return self.total(function.__name__.strip("_"), tasks)[0]

    @cached_property
    def density(self) -> Density:
        if self.local is not None:
            return self.regression.bound(self.local, np.ones(self.count))
        if not self.resident:
            return lambda draws: self.sum(_density, draws)
        bound = Blocks(
            self.session.submit("bound", self.parts.map(_bound, self._shared))
        )  # which is most of one call's work
        return lambda draws: self.sum(_evaluated, draws, parts=bound)

    def information(self, draws: Array) -> Matrix:
        """Return minus the Hessian, averaged over the draws."""
        return self.sum(_information, draws)

    def links(self) -> Matrix:
        """Return a matrix with an entry wherever the Hessian can have one."""
        return self.sum(_links)

    @cached_property
    def work(self) -> float:
        """The cost of evaluating one draw, in units of one GLM row."""
        return self.sum(_work)
