"""Moving rows between chunks by their `group` key, with Dask's out-of-core shuffle."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from dask.task_spec import TaskRef

from ..engine.blocks import Blocks, call
from ..engine.session import Session
from ..matrices import dense
from ..units import Units

Layout = dict[str, tuple[Any, tuple[int, ...]]]  # each array's dtype, and its shape beyond the rows


def _layout(units: Units) -> Layout:
    return {name: (a.dtype, a.shape[1:]) for name, a in units.columns.items()} if units.rows else {}


def _frame_names(layout: Layout) -> dict[str, list[str]]:
    return {name: [f"{name}/{j}" for j in range(int(np.prod(shape)))] for name, (_, shape) in layout.items()}


def _to_frame(units: Units, layout: Layout, position: int) -> pd.DataFrame:
    """`order` restores the rows' order afterwards. One extra row, whose order is negative, counts the dropped."""
    columns = {"order": np.append(-1 - units.dropped, np.arange(units.rows) + (position << 32))}
    for name, labels in _frame_names(layout).items():
        dtype = layout[name][0]
        values = (
            dense(units[name]).reshape(units.rows, len(labels)) if units.rows else np.zeros((0, len(labels)), dtype)
        )
        for j, label in enumerate(labels):
            column = np.concatenate([np.full(1, "" if dtype.kind == "O" else 0, dtype), values[:, j]])
            columns[label] = pd.array(column, "string") if dtype.kind == "O" else column
    return pd.DataFrame(columns, copy=False)


def _from_frame(frame: pd.DataFrame, layout: Layout) -> Units:
    order = frame["order"].to_numpy()
    index = np.flatnonzero(order >= 0)
    index = index[np.argsort(order[index])]
    index = index[np.argsort(frame["group/0"].to_numpy()[index], kind="stable")]
    columns = {}
    for name, labels in _frame_names(layout).items():
        dtype, shape = layout[name]
        values = np.empty((len(labels), len(index)), dtype)
        for row, label in zip(values, labels, strict=True):
            row[:] = frame[label].to_numpy(dtype).take(index)
        columns[name] = values.T if shape else values[0]
    return Units(columns, dropped=int(-(order[order < 0] + 1).sum()))


def shuffled(session: Session, chunks: Blocks) -> Blocks:
    """Each group's rows in one chunk, adjacent and in their first order. Every chunk must have the same types."""
    import dask
    import dask.dataframe as dd
    from dask.delayed import Delayed

    layouts = (session.compute("read", chunks.select([i]).map(_layout))[0] for i in range(len(chunks)))
    layout = next(filter(None, layouts), None)
    if layout is None:
        return chunks
    tasks = [call(_to_frame, node, layout, i) for i, node in enumerate(chunks.nodes)]
    frames = session.name("split", replace(chunks, nodes=tasks))
    # Dask's shuffle is built on stand-ins, which our tasks then replace: it would hash and copy a real graph.
    parts = [Delayed(node.key, {node.key: None}) for node in frames.nodes]
    meta = _to_frame(Units({"group": np.zeros(0)}), layout, 0).iloc[:0]
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_delayed(parts, meta, verify_meta=False)
        frame = frame.shuffle("group/0", ignore_index=True, shuffle_method="p2p").optimize(fuse=False)
        graph = dict(frame.__dask_graph__()) | frames.graph
    moved = Blocks([TaskRef(key) for key in frame.__dask_keys__()], graph)
    held = session.hold("regroup", moved.map(_from_frame, layout))
    session.reads += 1
    return held
