"""Making a user's Dask graph give the same rows, in the same order, whenever and however it is computed.

Dask's disk and P2P shuffles leave rows in the order in which they happened to arrive. And Dask optimises
`frame[columns]` and `frame.y` apart, so that each has its own read and its own shuffle. Rows that are matched by
position would then be mismatched. The tasks are known by their private names: any that is not recognised is left
alone, and `shuffle_plan` tells the caller.
"""

import re
import uuid
from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import dask.base
import numpy as np
import pandas as pd
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, Task, TaskRef

from ..core.units import Array
from ..engine.blocks import dependencies, needed
from .zarr_graphs import rebuilt

Graph = dict[Any, Any]

_BARRIER = re.compile(r"(shuffle-)?barrier-")  # the task between the two halves of a disk or P2P shuffle
_SENDERS = ("_shuffle_group", "_shuffle_transfer", "assign_index_merge_transfer")  # each takes a partition first
_RECEIVERS = ("collect", "shuffle_unpack", "merge_unpack")
_UNORDERED = re.compile(r"(diskshuffle|p2pshuffle|hashjoinp2p)-")
_ORDERED = re.compile(r"(taskshuffle|simpleshuffle|broadcastjoin)-")  # the order depends only on the partitions


def _name(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def _function(task: Any) -> str:
    """Return the name of the function that a task calls, whether it is a `Task` or a tuple."""
    return getattr(task[0] if type(task) is tuple and task else getattr(task, "func", None), "__name__", "")


def _call(like: Any, key: Any, function: Any, *arguments: Any) -> Any:
    return (function, *arguments) if type(like) is tuple else Task(key, function, *arguments)


def _parts(task: Any) -> Sequence[Any]:
    return task if type(task) is tuple else (task.func, *task.args)


def _numbered(part: pd.DataFrame, column: str, position: int) -> pd.DataFrame:
    return part.assign(**{column: (position << 32) + np.arange(len(part))})


def _in_numbered_order(part: pd.DataFrame, *columns: str) -> pd.DataFrame:
    return part.sort_values(list(columns)).drop(columns=list(columns))


def _with_columns(meta: Any, columns: Sequence[str]) -> Any:
    return meta.assign(**dict.fromkeys(columns, np.int64(0))) if isinstance(meta, pd.DataFrame) else meta


def with_stable_shuffles(graph: Graph) -> Graph:
    """Return the graph with each row numbered as it enters a shuffle, and put back in that order as it leaves."""
    barriers = {key: f"vbill order {_name(key)}" for key in graph if _BARRIER.match(_name(key))}
    if not barriers:
        return graph
    senders = {key: dependencies(graph, key) for key in barriers}
    waits = {key: awaited for key in graph if (awaited := barriers.keys() & dependencies(graph, key))}
    if not all(_function(graph[key]) in _RECEIVERS for key in waits) or not all(
        _function(graph.get(key)) in _SENDERS for each in senders.values() for key in each
    ):
        return graph
    stable = dict(graph)
    for barrier, column in barriers.items():
        for key in senders[barrier]:
            function, part, *others = _parts(task := graph[key])
            stable[key] = _call(task, key, function, _call(task, None, _numbered, part, column, key[1]), *others)
        if spec := getattr(graph[barrier], "spec", None):  # P2P checks each partition's columns against these
            stable[barrier] = copy(graph[barrier])
            stable[barrier].spec = replace(spec, meta=_with_columns(spec.meta, [column]))
    for key in waits:
        function, *arguments = _parts(task := graph[key])
        references = [each.key if isinstance(each, TaskRef | Alias) else each for each in arguments]
        columns = [barriers[each] for each in references if isinstance(each, str | tuple) and each in waits[key]]
        received = _call(task, None, function, *(_with_columns(each, columns) for each in arguments))
        stable[key] = _call(task, key, _in_numbered_order, received, *columns)
    return stable


def _is_fusion(task: Any) -> bool:
    """Tell whether a task runs several that keep their own keys. Those of a blockwise layer only have placeholders."""
    if _function(task) != "_execute_subgraph" or not isinstance(task, Task) or len(task.args) < 3:
        return False
    inner, _, inputs, *references = task.args
    keyed = isinstance(inner, dict) and all(isinstance(key, tuple) for key in inner)
    return keyed and inputs == tuple(getattr(each, "key", None) for each in references)


def _unfused(graph: Graph) -> Graph:
    """Return the graph with fused tasks taken apart, so that a read which two arrays share is done once."""
    if not any(map(_is_fusion, graph.values())):
        return graph
    tasks: Graph = {}
    for key, task in graph.items():
        if _is_fusion(task) and graph.keys().isdisjoint(task.args[0]):
            inner, last = task.args[:2]
            tasks |= _unfused(inner) | ({} if key == last else {key: Alias(key, last)})
        else:
            tasks[key] = task
    return tasks


def _explicit_layers(array: Any) -> dict[str, Graph]:
    """Return the layers that list their tasks, as those of an array made from a frame do."""
    graph = array.__dask_graph__()
    layers = graph.layers if isinstance(graph, HighLevelGraph) else {}
    return {name: dict(layer) for name, layer in layers.items() if isinstance(layer, MaterializedLayer)}


def repeatable(array: Any) -> Any:
    """Return a Dask array with the same rows, whose shuffles are stable and whose reads can be shared."""
    changed = {}
    for name, tasks in _explicit_layers(array).items():
        if (new := _unfused(with_stable_shuffles(tasks))) is not tasks:
            changed[name] = MaterializedLayer(new)
    if not changed:
        return array
    return rebuilt(array, HighLevelGraph({**array.dask.layers, **changed}, array.dask.dependencies), array.chunks)


def shuffle_plan(array: Any) -> Counter[str]:
    """Count the tasks of each kind that reorder a Dask array's rows. Equal plans give a frame's rows one order.

    A shuffle that could not be made stable counts under its own name, so it is equal only to itself.
    """
    kinds: dict[Any, str] = {}
    for tasks in _explicit_layers(array).values():
        for key, task in tasks.items():
            if match := _UNORDERED.match(name := _name(key)):
                kinds[key] = match[1] if _function(task) == _in_numbered_order.__name__ else name
            elif match := _ORDERED.search(name):
                kinds[key] = match[1]
    return Counter(kinds.values())


def _values(part: Any) -> Array:
    values = part.values
    return values if isinstance(values, np.ndarray) else np.asarray(values.astype(object))


def arrays_together(frames: Mapping[str, Any]) -> dict[str, Any]:
    """Return Dask frames and series as arrays, optimised together so that they are cut from the same partitions."""
    import dask.array as da

    try:
        joint = dask.base.collections_to_expr(list(frames.values())).optimize()
        graph, keys = dict(joint.__dask_graph__()), dict(zip(frames, joint.__dask_keys__(), strict=True))
    except (AttributeError, TypeError):  # that function is not documented
        return {name: frame.to_dask_array() for name, frame in frames.items()}
    arrays = {}
    for name, frame in frames.items():
        meta, own = _values(frame._meta), f"vbill-values-{uuid.uuid4().hex}"
        places = [(own, i, *[0] * (meta.ndim - 1)) for i in range(len(keys[name]))]
        tasks = {place: Task(place, _values, TaskRef(key)) for place, key in zip(places, keys[name], strict=True)}
        chunks = ((np.nan,) * len(places), *((width,) for width in meta.shape[1:]))
        arrays[name] = da.Array(needed(graph | tasks, places), own, chunks, meta=meta)
    return arrays
