"""The tasks of message passing, and the sites that they keep between passes."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from operator import getitem
from pathlib import Path
from typing import Any

from ..core.units import Array, Units
from ..engine.blocks import Blocks, call
from ..engine.scratch import restore, save
from ..engine.session import Session
from ..likelihood.crossed import passes
from ..likelihood.crossed.model import CrossedModel
from ..likelihood.crossed.passes import Beliefs, Swept
from ..likelihood.crossed.sites import Sites
from ..likelihood.regression import Regression
from .held import MOST_GATHERED, MOST_LOCAL, HeldRows, added


def _saving(swept: tuple[Sites, list[Array]], path: Path) -> list[Array]:
    save(swept[0], path)
    return swept[1]


def _remove(paths: list[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)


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
        return list(renewed), Swept(*added(*sums))

    def product(self, sites: list[Sites], vectors: Array) -> Array:
        return added(*self._each(passes.product, sites, vectors))[0]

    def misfits(self, sites: list[Sites], beliefs: Beliefs) -> list[Array]:
        return added(*self._each(passes.misfits, sites, beliefs))

    def pearson(self, sites: list[Sites], beliefs: Beliefs) -> Array:
        return added(*self._each(passes.pearson, sites, beliefs))[0]


class CrossedRows(HeldRows):
    """It has the methods of `inference.crossed.passing.Rows`."""

    def __init__(self, session: Session, chunks: Blocks, regression: Regression) -> None:
        super().__init__(session, chunks.map(CrossedModel(regression).compact), regression)
        self.model, self._numbers = CrossedModel(self.regression), count()
        self._folder = None if self.resident else session.scratch()

    def nearest(self) -> "CrossedRows | LocalRows":
        """Return what passes over these rows fastest. Both give the same digits."""
        if self.count > MOST_LOCAL or not self.resident or len(self.parts) > MOST_GATHERED:
            return self
        return LocalRows(self.model, self.session.gather(self.parts.nodes))

    def _tasks(self, function: Callable[..., Any], sites: Kept | None, argument: Any) -> Blocks:
        return self.tasks(function, (self.model, argument), [None] * len(self.parts) if sites is None else sites.nodes)

    def sweep(self, sites: Kept | None, beliefs: Beliefs) -> tuple[Kept, Swept]:
        tasks = self._tasks(passes.sweep, sites, beliefs)
        if self._folder is None:
            both = self.session.name("sweep", tasks)
            sums = self.session.merge("sums", both.map(getitem, 1), added, MOST_GATHERED)
            futures = self.submit("sites", Blocks([*both.map(getitem, 0).nodes, *sums.nodes], sums.graph))
            return Kept(futures[: len(both)]), Swept(*added(*self.session.gather(futures[len(both) :])))
        paths = [self._folder / str(next(self._numbers)) for _ in tasks.nodes]
        saving = [call(_saving, node, path) for node, path in zip(tasks.nodes, paths, strict=True)]
        kept = Kept([call(restore, path) for path in paths])
        weakref.finalize(kept, _remove, paths)
        return kept, Swept(*self.total("sweep", Blocks(saving, tasks.graph)))

    def product(self, sites: Kept, vectors: Array) -> Array:
        return self.total("product", self._tasks(passes.product, sites, vectors))[0]

    def misfits(self, sites: Kept, beliefs: Beliefs) -> list[Array]:
        return self.total("misfits", self._tasks(passes.misfits, sites, beliefs))

    def pearson(self, sites: Kept, beliefs: Beliefs) -> Array:
        return self.total("dispersion", self._tasks(passes.pearson, sites, beliefs))[0]
