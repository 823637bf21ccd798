"""Reducing chunks in a tree.

Only the number of chunks sets the tree, so the answer is the same on any cluster. The cluster sets where it is cut
into tasks: each task at the bottom works through a whole branch, and holds only a few results at a time.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from dask.task_spec import GraphNode, Task, TaskRef

from .blocks import Blocks, Recipe, Step, call, follow, same

_FAN_IN = 8
_TASKS_FOR_THREAD = 8  # at least, so that the threads end together
_SHARED_STEPS = 128  # chunks, beyond which the steps of a recipe go to each worker once, and not with every task
_MAX_TASKS = 4096  # a few for each of a thousand cores; beyond this, the scheduler would be the limit


def _branches(span: range, count: int = _FAN_IN) -> list[range]:
    count = min(count, len(span))
    return [span[first:last] for first, last in pairwise(len(span) * k // count for k in range(count + 1))]


def _reduced(span: range, leaf: Callable[[int], Any], join: Callable[..., Any]) -> Any:
    return leaf(span[0]) if len(span) == 1 else join(*(_reduced(each, leaf, join) for each in _branches(span)))


def _work_through(span: range, items: Sequence[Any], steps: Sequence[Step], function: Callable[..., Any]) -> Any:
    return _reduced(span, lambda i: follow(steps, items[i - span.start], i), function)


def _packed(*values: Any) -> tuple[Any, ...]:
    return values


def _waiting(nodes: Sequence[Any]) -> list[int]:
    """Return the positions of the chunks that need a result of their own, beside any that most chunks share."""
    if isinstance(nodes, Recipe):
        return list(nodes.held)
    inputs = [
        [node.key] if isinstance(node, TaskRef) else node.dependencies if isinstance(node, GraphNode) else ()
        for node in nodes
    ]
    uses = Counter(key for own in inputs for key in own)
    return [i for i, own in enumerate(inputs) if any(2 * uses[key] <= len(nodes) for key in own)]


def tree(blocks: Blocks, function: Callable[..., Any], parts: int, threads: int, keys: Sequence[str]) -> Blocks:
    """Return `parts` nodes, each of which reduces a run of chunks by `function(*values)`.

    `keys` are for the tasks that read chunks, those that merge, and that which holds a `Recipe`'s steps.
    """
    if len(blocks) <= parts:
        return blocks
    nodes, graph = blocks.nodes, dict(blocks.graph)
    longest = max(len(nodes) // (_TASKS_FOR_THREAD * threads), _FAN_IN * len(nodes) // _MAX_TASKS, 1)
    # A chunk that is already somewhere gets its own task, which then runs there.
    waiting = np.isin(np.arange(len(nodes)), _waiting(nodes) if longest > 1 else [])

    def named(key: Any, node: Any) -> TaskRef:
        graph[key] = Task(key, same, node)
        return TaskRef(key)

    steps: Any = call(_packed, *(call(_packed, *step) for step in getattr(nodes, "steps", ())))
    steps = named(keys[2], steps) if len(nodes) > _SHARED_STEPS else steps

    def whole(span: range) -> Any:
        if not isinstance(nodes, Recipe) or span[0] in nodes.held:
            return _reduced(span, nodes.__getitem__, lambda *values: call(function, *values))
        return call(_work_through, span, nodes.items[span.start : span.stop], steps, function)

    def branch(span: range) -> Any:
        if len(span) == 1 or (len(span) <= longest and not waiting[span.start : span.stop].any()):
            return named((keys[0], span.start), whole(span))
        return named((keys[1], span.start, span.stop), call(function, *map(branch, _branches(span))))

    return Blocks(list(map(branch, _branches(range(len(nodes)), parts))), graph)
