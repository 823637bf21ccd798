"""A lazy list of chunks."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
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


@dataclass(frozen=True)
class Blocks:
    """How to compute each chunk: a `call`, a future, or a reference to a key of `graph`."""

    nodes: Sequence[Any]
    graph: dict[Any, Any] = field(default_factory=dict)
    rows: Sequence[int] | None = None  # of each chunk before any are dropped, where that is known

    def __len__(self) -> int:
        return len(self.nodes)

    def map(self, function: Callable[..., Any], *arguments: Any) -> "Blocks":
        return replace(self, nodes=[call(function, node, *arguments) for node in self.nodes])

    def select(self, positions: Sequence[int]) -> "Blocks":
        rows = None if self.rows is None else [self.rows[i] for i in positions]
        return Blocks([self.nodes[i] for i in positions], self.graph, rows)
