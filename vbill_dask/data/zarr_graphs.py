"""Finding the Zarr arrays under Dask and xarray objects, so that their reads are checked too."""

import io
import pickle
import sys
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task

from ..core.errors import DataWarning, listing, warn
from ..core.units import Array
from .zarr_arrays import Direct, is_zarr, packing, read_errors, unpacked

_SELECTIONS = ("getitem-", "rechunk-")  # Dask's names for the steps that move values and change none
_WRITES = "store-"  # and for those that write to an array


class _Decoded:
    """One of xarray's lazy arrays, which unpacks the values itself."""

    def __init__(self, lazy: Any, name: str) -> None:
        self.lazy, self.name = lazy, name
        self.shape, self.dtype, self.ndim = lazy.shape, lazy.dtype, lazy.ndim

    def __getitem__(self, index: Any) -> Array:
        with read_errors(self.name):
            return np.asarray(self.lazy[index])


def _is_lazy_xarray(value: Any) -> bool:
    """Whether this is the kind of object that xarray puts in a graph, as opposed to a labelled array."""
    return type(value).__module__.startswith("xarray.") and hasattr(value, "shape") and not hasattr(value, "dims")


def _with_checks(value: Any) -> tuple[Any, str | None]:
    """A copy of an xarray object over checked Zarr arrays, and the name of one, or None if it has none.

    Pickling finds them without knowing how xarray nests its wrappers. Data in memory are not copied.
    """
    kept: list[Any] = []

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not (is_zarr(part) or isinstance(part, np.ndarray | pd.Index)):
                return None
            kept.append(part)
            return len(kept) - 1

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, position: int) -> Any:
            return kept[position]

    file = io.BytesIO()
    try:
        Pickler(file).dump(value)
    except (TypeError, pickle.PicklingError):  # such as an open file of another format
        return value, None
    if not any(map(is_zarr, kept)):
        return value, None
    from .zarr_checks import checked

    kept = [checked(part) if is_zarr(part) else part for part in kept]
    return Unpickler(io.BytesIO(file.getvalue())).load(), next(filter(is_zarr, kept)).store.name


def xarray_data(name: str, value: Any) -> Any:
    """The NumPy or Dask array in an xarray DataArray."""
    if packed := [key for key in ("scale_factor", "add_offset") if key in value.attrs]:
        warn(f"`{name}` has {listing(packed)}, so it is still packed. Unpack it with xarray.decode_cf.", DataWarning)
    if "zarr" not in sys.modules or value.chunks is not None:
        return value.data
    variable, source = _with_checks(value.variable)
    if source is None:
        return value.data
    with read_errors(source):
        return variable.data


class _Guard:
    """Replaces each Zarr array in a graph by a checked reader of the same values."""

    def __init__(self) -> None:
        self.readers: dict[int, tuple[Any, Any]] = {}  # each source and its reader, by the source's id

    def node(self, node: Any) -> Any:
        """The node itself, if it reads no Zarr array."""
        if isinstance(node, DataNode):
            value = self.node(node.value)
            return node if value is node.value else DataNode(node.key, value)
        if type(node) is Task:
            arguments = self.node(node.args)
            return node if arguments is node.args else Task(node.key, node.func, *arguments, **node.kwargs)
        if type(node) is tuple:
            parts = tuple(map(self.node, node))
            return node if all(new is old for new, old in zip(parts, node, strict=True)) else parts
        if type(node) is dict:
            values = {key: each if _is_write(key) else self.node(each) for key, each in node.items()}
            return node if all(values[key] is each for key, each in node.items()) else values
        if not (is_zarr(node) or _is_lazy_xarray(node)):
            return node
        if id(node) not in self.readers:
            self.readers[id(node)] = node, self._reader(node)
        return self.readers[id(node)][1]

    @staticmethod
    def _reader(source: Any) -> Any:
        if is_zarr(source):
            return Direct(source)
        lazy, name = _with_checks(source)
        return source if name is None else _Decoded(lazy, name)

    def layer(self, name: str, layer: Any) -> Any:
        # Listing a blockwise layer's tasks would stop Dask from fusing them, so only its arguments are looked at.
        arguments = getattr(layer, "indices", None)
        if _is_write(name) or (arguments is not None and self.node(arguments) is arguments):
            return layer
        tasks = dict(layer)
        guarded = self.node(tasks)
        return layer if guarded is tasks else MaterializedLayer(guarded)

    @property
    def packed(self) -> list[Any]:
        """The packed arrays that Dask reads as they are stored."""
        return [reader.array for source, reader in self.readers.values() if is_zarr(source) and packing(reader.array)]


def _is_write(key: Any) -> bool:
    return str(key[0] if isinstance(key, tuple) and key else key).startswith(_WRITES)


def _warn_packed(name: str, arrays: list[Any]) -> None:
    for array in arrays:
        warn(
            f"{name} is computed from {array.store.name!r}, whose values are packed with {listing(packing(array))}. "
            "Dask reads them as stored. Unless you unpacked them yourself, open the array with xarray.open_zarr.",
            DataWarning,
        )


def guarded_frame(frame: Any) -> Any:
    """A Dask frame whose reads of any Zarr arrays under it are checked."""
    if "zarr" not in sys.modules:
        return frame
    guard, optimized = _Guard(), frame.optimize()
    graph = dict(optimized.__dask_graph__())
    if (tasks := guard.node(graph)) is graph:
        return frame
    import dask.dataframe as dd

    _warn_packed("The table", guard.packed)
    return dd.from_graph(tasks, frame._meta, optimized.divisions, optimized.__dask_keys__(), "vbill-checked")


def rebuilt(array: Any, graph: Any, chunks: Any) -> Any:
    """A Dask array like this one, with another graph or other chunks."""
    import dask.array as da

    meta = getattr(array, "_meta", None)  # without it, Dask takes the chunks for NumPy's, which we do not rely on
    return da.Array(graph, array.name, chunks, **({"dtype": array.dtype} if meta is None else {"meta": meta}))


def guarded(name: str, array: Any) -> Any:
    """A Dask array whose reads of Zarr arrays are checked.

    Packed values are unpacked if Dask only selects them. After arithmetic, the user may have done that already.
    """
    if "zarr" not in sys.modules:
        return array
    guard, graph = _Guard(), array.__dask_graph__()
    if not isinstance(graph, HighLevelGraph):
        graph = HighLevelGraph.from_collections(array.name, dict(graph))
    layers = {key: guard.layer(key, layer) for key, layer in graph.layers.items()}
    if all(layers[key] is layer for key, layer in graph.layers.items()):
        return array
    array = rebuilt(array, HighLevelGraph(layers, graph.dependencies), array.chunks)
    selected = all(str(key).removeprefix("original-").startswith(("from-zarr-", *_SELECTIONS)) for key in layers)
    if guard.packed and selected and len(guard.readers) == 1:
        (source,) = guard.packed
        return array.map_blocks(unpacked, source, meta=unpacked(np.zeros((0,) * array.ndim, array.dtype), source))
    _warn_packed(f"`{name}`", guard.packed)
    return array


def stored_array(array: Any) -> Any:
    """Return the Zarr array of which this is a `guarded` and unchanged view, or else the array itself.

    Reading that directly spares a task for each chunk. A graph of any form but the one that is known here is kept.
    """
    layers = getattr(getattr(array, "dask", None), "layers", {})
    if not layers or not array.name.startswith("from-zarr-") or set(layers) != {array.name, f"original-{array.name}"}:
        return array
    source = next(iter(layers[f"original-{array.name}"].values()))
    source = source.value if isinstance(source, DataNode) else source
    plain = isinstance(source, Direct) and (source.shape, source.dtype) == (array.shape, array.dtype)
    return source.array if plain and source.dtype.kind in "biuf" and "dtype" not in source.attrs else array
