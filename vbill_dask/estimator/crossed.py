"""The tasks of message passing, and what the rows keep between passes."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count
from operator import getitem
from pathlib import Path
from typing import Any

from ..core.units import Units
from ..engine.blocks import Blocks, call
from ..engine.scratch import restore, save
from ..engine.session import Session
from ..likelihood.crossed.model import CrossedModel
from ..likelihood.crossed.passes import PassSums
from ..likelihood.regression import Regression
from .held import MAX_GATHERED, MAX_LOCAL, HeldRows, added

# A task takes a run of parts, with this many rows for each effect. With fewer, its sums would outweigh its rows, and
# the caller's own work on the effects would leave nothing to gain from more tasks.
_ROWS_FOR_EACH_EFFECT = 2
_LONGEST_RUN = 16  # parts, since each nests a call in the task

_Done = tuple[list[Any], list[PassSums]]  # what each part of a run keeps, and the run's sums


def _step(
    done: _Done | None, function: Callable[..., Any], message: tuple[Any, ...], path: Path | None, *part: Any
) -> _Done:
    """Add one more part, which is its rows and then what they have kept. Save what they now keep, if given a path."""
    kept, (sums,) = done or ([], [PassSums()])
    own = function(sums, part[0], *message, *part[1:])
    if path is not None and own is not None:
        own = save(own, path)
    return [*kept, own], [sums]


def _remove(paths: list[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)


@dataclass(frozen=True, eq=False)
class Kept:
    """What every part keeps from one pass. The futures or files last as long as this does."""

    nodes: list[Any]


@dataclass(frozen=True)
class LocalRows:
    """A few rows in this process, with the same methods as `CrossedRows`."""

    model: CrossedModel
    parts: list[Units]

    def keep(self, function: Callable[..., Any], argument: Any, *kept: Kept) -> tuple[Kept, PassSums]:
        parts = zip(self.parts, *(each.nodes for each in kept), strict=True)
        own, sums = zip(*(_step(None, function, (self.model, argument), None, *part) for part in parts), strict=True)
        return Kept([each for (each,) in own]), added(*sums)[0]

    def sum(self, function: Callable[..., Any], argument: Any, *kept: Kept) -> PassSums:
        return self.keep(function, argument, *kept)[1]


class CrossedRows(HeldRows):
    """The rows on the workers, with the methods of `inference.crossed.passing.Rows`."""

    def __init__(self, session: Session, chunks: Blocks, regression: Regression) -> None:
        super().__init__(session, chunks.map(CrossedModel(regression).compact), regression)
        self.model, self._numbers, structure = CrossedModel(self.regression), count(), regression.structure
        unkeyed = {name: replace(factor, keys=None) for name, factor in structure.factors.items()}
        self._sent = CrossedModel(replace(self.regression, structure=replace(structure, factors=unkeyed)))
        self._folder, parts = None if self.resident else session.scratch(), len(self.parts)
        wanted = -(-_ROWS_FOR_EACH_EFFECT * self.model.effects * parts // self.count)
        length = max(min(wanted, parts // MAX_GATHERED, _LONGEST_RUN), 1)
        self._runs = [range(first, min(first + length, parts)) for first in range(0, parts, length)]

    def nearest(self) -> "CrossedRows | LocalRows":
        """Return the rows gathered on the client if they are few, and otherwise as they are.

        Both give the same digits.
        """
        if self.count > MAX_LOCAL or not self.resident or len(self.parts) > MAX_GATHERED:
            return self
        return LocalRows(self.model, self.session.gather(self.parts.nodes))

    def _tasks(self, function: Callable[..., Any], message: Blocks, kept: tuple[Kept, ...], paths: list[Any]) -> Blocks:
        """Return a task for each run. Its calls are nested, so that it reads one part at a time."""
        nodes = []
        for run in self._runs:
            node = None
            for i in run:
                part = self.parts.nodes[i], *(each.nodes[i] for each in kept)
                node = call(_step, node, function, *message.nodes, paths[i], *part)
            nodes.append(node)
        return Blocks(nodes, message.graph)

    def sum(self, function: Callable[..., Any], argument: Any, *kept: Kept) -> PassSums:
        with self.message((self._sent, argument)) as message:
            tasks = self._tasks(function, message, kept, [None] * len(self.parts))
            return self.total(function.__name__, tasks.map(getitem, 1))[0]

    def keep(self, function: Callable[..., Any], argument: Any, *kept: Kept) -> tuple[Kept, PassSums]:
        with self.message((self._sent, argument)) as message:
            paths = [self._folder and self._folder / str(next(self._numbers)) for _ in self.parts.nodes]
            name, tasks = function.__name__, self._tasks(function, message, kept, paths)
            if self._folder is not None:
                new = Kept([call(restore, path) for path in paths])
                weakref.finalize(new, _remove, list(filter(None, paths)))
                return new, self.total(name, tasks.map(getitem, 1))[0]
            both = self.session.name(name, tasks)
            sums = self.session.merge("sums", both.map(getitem, 1), added, MAX_GATHERED)
            futures = self.session.submit("kept", Blocks([*both.map(getitem, 0).nodes, *sums.nodes], sums.graph))
            nodes = [call(getitem, futures[r], j) for r, run in enumerate(self._runs) for j in range(len(run))]
            return Kept(nodes), added(*self.session.gather(futures[len(both) :]))[0]
