"""A lazy list of chunks."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.core import get_dependencies
from dask.task_spec import GraphNode, Task, TaskRef

from .. import __version__
from .embedded import one_blas_thread
from .workers import wrong_version


def call(function: Callable[..., Any], *arguments: Any) -> Task:
    """A call to make on a worker. Calls among the arguments run inside the same task."""
    return Task(None, _quietly, __version__, function, *arguments)


def _quietly(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    if version != __version__:
        raise wrong_version(__version__, version)
    # Results are checked for infinities where they matter, with better messages than NumPy's.
    with one_blas_thread, np.errstate(all="ignore"):
        return function(*arguments)


def inlined(graph: dict[Any, Any], keys: Sequence[Any]) -> list[Any]:
    """A node for each key: its task, unless something else needs that too.

    Reading then happens in the task that uses the rows, so they never wait in memory or move between workers.
    """
    uses = Counter(keys)
    for key in graph:
        uses.update(dependencies(graph, key))
    return [graph[key] if uses[key] == 1 and isinstance(graph.get(key), Task) else TaskRef(key) for key in keys]


def dependencies(graph: dict[Any, Any], key: Any) -> Any:
    return graph[key].dependencies if isinstance(graph[key], GraphNode) else get_dependencies(graph, key)


def needed(graph: dict[Any, Any], keys: Sequence[Any]) -> dict[Any, Any]:
    """The part of the graph that the keys depend on."""
    kept, waiting = {}, list(keys)
    while waiting:
        key = waiting.pop()
        if key in graph and key not in kept:
            kept[key] = graph[key]
            waiting.extend(dependencies(graph, key))
    return kept


def lazily(function: Callable[..., Any], *arguments: Any) -> Any:
    """A delayed call with a key of its own. Under Dask's `delayed_pure`, calls that look alike would share one."""
    return dask.delayed(partial(function), name="vbill-call", traverse=False)(*arguments, pure=False)


class Mark(Enum):
    POSITION = "as an argument of `Blocks.map`, it stands for each chunk's position"


POSITION = Mark.POSITION
Step = tuple[Any, ...]  # a function, and its arguments after the chunk


def _at(position: int, arguments: Sequence[Any]) -> list[Any]:
    return [position if each is POSITION else each for each in arguments]


def follow(steps: Sequence[Step], item: Any, position: int) -> Any:
    """Make one chunk of a `Recipe`."""
    for function, *arguments in steps:
        item = function(item, *_at(position, arguments))
    return item


@dataclass(frozen=True)
class Recipe(Sequence[Any]):
    """The nodes of chunks that are all made by the same steps, each from a small item such as a range of rows.

    A node is built only when it is asked for, so one task can name a range of the items instead.
    """

    items: Sequence[Any]
    steps: tuple[Step, ...]
    held: Mapping[int, tuple[Any, int]] = field(default_factory=dict)  # by position: a node, after so many steps

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, position: Any) -> Any:
        position = range(len(self))[position]
        if isinstance(position, range):
            return [self[i] for i in position]
        node, done = self.held.get(position, (self.items[position], 0))
        for function, *arguments in self.steps[done:]:
            node = call(function, node, *_at(position, arguments))
        return node


@dataclass(frozen=True)
class Blocks:
    """How to compute each chunk: a `call`, a future, or a reference to a key of `graph`."""

    nodes: Sequence[Any]
    graph: dict[Any, Any] = field(default_factory=dict)
    rows: Sequence[int] | None = None  # of each chunk before any are dropped, where that is known

    def __len__(self) -> int:
        return len(self.nodes)

    def map(self, function: Callable[..., Any], *arguments: Any) -> "Blocks":
        if isinstance(self.nodes, Recipe):
            return replace(self, nodes=replace(self.nodes, steps=(*self.nodes.steps, (function, *arguments))))
        return replace(self, nodes=[call(function, node, *_at(i, arguments)) for i, node in enumerate(self.nodes)])

    def select(self, positions: Sequence[int]) -> "Blocks":
        rows = None if self.rows is None else [self.rows[i] for i in positions]
        return Blocks([self.nodes[i] for i in positions], self.graph, rows)

    def holding(self, held: Mapping[int, Any]) -> "Blocks":
        """Return the same chunks, of which those at some positions have been computed."""
        if isinstance(own := self.nodes, Recipe):
            return replace(self, nodes=replace(own, held={**own.held, **{i: (held[i], len(own.steps)) for i in held}}))
        return replace(self, nodes=[held.get(i, node) for i, node in enumerate(own)])

    def spaced(self, count: int) -> list[int]:
        """Return the positions of so many chunks, evenly spaced from first to last, because files are often sorted."""
        return np.linspace(0, len(self) - 1, min(count, len(self))).round().astype(int).tolist()


def same(value: Any) -> Any:
    """Return the value. As a task, this gives data a key of their own."""
    return value
