"""NumPy, Dask and Zarr arrays with a common first axis, as aligned chunks."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.base import is_dask_collection
from scipy import sparse

from ..core.errors import DataWarning, InputError, listing, warn
from ..engine.blocks import Blocks, Recipe, Step, call, follow, inlined
from ..engine.session import Session, holds_only_data
from .checksums import array_sums
from .dask_graphs import arrays_together, repeatable, shuffle_plan
from .runs import joined_column, run_rows, runs
from .zarr_arrays import is_zarr, read_rows
from .zarr_graphs import guarded, rebuilt, stored_array, xarray_data

_CHUNK_BYTES = 32e6
_MAX_ROWS = 1_000_000
_MIN_ROWS = 65_536


class Misaligned(InputError):
    """Chunks of unknown size turned out not to match."""


def id_arrays(names: Iterable[str]) -> dict[str, str]:
    """Return the names of the arrays of ids, by factor: "groups:<factor>", or "groups" for a lone one."""
    return {
        "group" if name == "groups" else name.partition(":")[2]: name for name in names if name.startswith("groups")
    }


def as_arrays(given: Mapping[str, Any]) -> dict[str, Any]:
    """NumPy, sparse, Dask or Zarr arrays, without copying where possible. Reads from Zarr are checked."""
    frames = {
        name: value
        if name.startswith("groups") or (value.ndim == 1 and not _is_number(value.dtype))
        else value.astype(float)
        for name, value in given.items()
        if is_dask_collection(value) and hasattr(value, "to_dask_array")
    }
    values = {**given, **(arrays_together(frames) if frames else {})}
    return {name: _converted(name, value) for name, value in values.items()}


def as_array(name: str, value: Any) -> Any:
    """Return `as_arrays` of a lone array. Arrays whose rows must match go through that together."""
    return as_arrays({name: value})[name]


def _converted(name: str, value: Any) -> Any:
    if hasattr(value, "coords") and hasattr(value, "variable"):  # xarray, which asking for `data` would load
        value = xarray_data(name, value)
    elif isinstance(value, pd.DataFrame):
        for column, dtype in value.dtypes.items():
            if not _is_number(dtype):
                raise InputError(f"Column {column!r} of `{name}` is not numeric. To use text, give `fit` a formula.")
        value = value.to_numpy(np.float64, na_value=np.nan)
    elif isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if isinstance(value.dtype, np.dtype) or not _is_number(value.dtype) or name.startswith("groups"):
            value = value.to_numpy() if isinstance(value.dtype, np.dtype) else np.asarray(value.astype(object))
        else:
            value = value.to_numpy(np.float64, na_value=np.nan)
    elif sparse.issparse(value):
        value = sparse.csr_array(value, dtype=np.float64)
    elif not (is_dask_collection(value) or is_zarr(value) or isinstance(value, np.ma.MaskedArray)):
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise InputError(f"`{name}` is not a rectangular array: {error}") from None
    if not getattr(value, "shape", None):
        raise InputError(f"`{name}` must be an array with an entry for each row, not {value!r}.")
    if is_zarr(value):
        from .zarr_checks import checked

        return checked(value)
    return repeatable(guarded(name, value)) if is_dask_collection(value) else value


def _is_number(dtype: Any) -> bool:
    return pd.api.types.is_numeric_dtype(dtype) and not pd.api.types.is_complex_dtype(dtype)


def even_edges(rows: int, row_bytes: float, step: int = 1) -> list[int]:
    """Where to cut rows that can be cut at any multiple of `step`. Only the data's shape decides."""
    most = np.clip(_CHUNK_BYTES / max(row_bytes, 1), 1024, _MAX_ROWS)
    if step == 1:
        size = min(most, max(rows / 4, _MIN_ROWS / 8))
    else:
        size = max(min(most, _MIN_ROWS), run_rows(rows, row_bytes) // step * step)
    pieces = max(round(rows / max(size, step)), 1)
    size = -(-rows // (pieces * step)) * step if step < size else step
    return [*range(0, max(rows, 1), max(size, 1)), rows]


def align(session: Session, arrays: dict[str, Any], measure: bool = False) -> Callable[[Sequence[str]], Blocks]:
    """A function from some of the names to chunks, which are dicts of those arrays in memory.

    Dask arrays with equally many chunks of unknown size are taken to match, which saves a read. If they do
    not, a task raises `Misaligned`, and the caller tries again with `measure`.
    """
    lazy = dask_arrays(arrays)
    unknown = [name for name, a in lazy.items() if np.isnan(a.shape[0])]
    paired = len(lazy) == len(arrays) and len({a.numblocks[0] for a in lazy.values()}) == 1
    if unknown and (measure or not paired):
        lazy = _measured(session, lazy, unknown)
        unknown = []
    graph, columns, rows = (*_graph(session, lazy), None) if unknown else _cut(session, arrays | lazy, lazy)

    # Zarr arrays are read directly, and are watched only if a scan comes before the pass and so could go stale.
    unwatched = {name for name, array in arrays.items() if rows is not None and is_zarr(stored_array(array))}

    def read(names: Sequence[str]) -> Blocks:
        for name in unwatched & {*id_arrays(names).values(), *(names if len(names) < len(arrays) else ())}:
            columns[name] = session.watch(columns[name], range(len(columns[name])), partial(array_sums, name))
            unwatched.remove(name)
        recipes = [own for name in names if isinstance(own := columns[name], Recipe)]
        if len(recipes) == len(names):
            steps = {name: own.steps for name, own in zip(names, recipes, strict=True)}
            return Blocks(Recipe(recipes[0].items, ((_read_each, steps),)), rows=rows)
        chunks = zip(*(columns[name] for name in names), strict=True)
        return Blocks([call(_bundle, tuple(names), *nodes) for nodes in chunks], graph, rows)

    return read


def _read_span(span: tuple[int, int], array: Any) -> Any:
    return read_rows(array, *span)


def _read_each(span: tuple[int, int], steps: Mapping[str, Sequence[Step]]) -> dict[str, Any]:
    return {name: follow(own, span, 0) for name, own in steps.items()}


def _cut(
    session: Session, arrays: dict[str, Any], lazy: dict[str, Any]
) -> tuple[dict[Any, Any], dict[str, Sequence[Any]], list[int] | None]:
    """Return a graph, the nodes of each array, and their rows. Runs of small Dask chunks become one node."""
    lengths = {name: int(a.shape[0]) for name, a in arrays.items()}
    require_equal(lengths, InputError)
    total = max(lengths.values())
    edges = chunk_edges(arrays, lazy, total)
    sizes = tuple(np.diff(edges).tolist())
    joins = runs(sizes, run_rows(total, _row_bytes(arrays.values(), total)) if lazy else -1)
    spans = [(edges[run.start], edges[run.stop]) for run in joins]
    arrays = {name: stored_array(a) for name, a in arrays.items()}
    lazy = {name: a for name, a in lazy.items() if arrays[name] is a}
    graph, nodes = _graph(
        session, {name: a if a.chunks[0] == sizes else a.rechunk({0: sizes}) for name, a in lazy.items()}
    )
    for name, array in arrays.items():
        if name in lazy:
            nodes[name] = [call(joined_column, *nodes[name][run.start : run.stop]) for run in joins]
        elif is_zarr(array):
            nodes[name] = Recipe(spans, ((_read_span, array),))
        else:
            nodes[name] = session.share([array[first:last] for first, last in spans])
    return graph, nodes, [last - first for first, last in spans]


def dask_arrays(arrays: dict[str, Any]) -> dict[str, Any]:
    """Return those of the arrays that are Dask's, in chunks of whole rows. Warn if their rows may be out of step."""
    lazy = {name: whole_rows(name, a) for name, a in arrays.items() if is_dask_collection(a)}
    plans = {name: shuffle_plan(lazy[name]) if name in lazy else {} for name in arrays}
    shuffled = next((name for name in plans if plans[name]), None)
    if shuffled and (other := next((name for name in plans if plans[name] != plans[shuffled]), None)):
        warn(
            f"`{shuffled}` comes from a Dask merge, sort or shuffle that `{other}` does not share, so their rows may "
            "be in different orders, and the result wrong. Pass columns of one Dask frame, as in frame[columns] and "
            "frame.y, without .values or .compute(). Or call persist() on the frame before taking arrays from it.",
            DataWarning,
        )
    return lazy


def whole_rows(name: str, array: Any) -> Any:
    if np.isnan(array.shape[1:]).any():
        raise InputError(f"`{name}` has an unknown number of columns. Call its compute_chunk_sizes() first.")
    return array.rechunk(dict.fromkeys(range(1, array.ndim), -1)) if array.npartitions > array.numblocks[0] else array


def _row_bytes(arrays: Iterable[Any], rows: int) -> float:
    return sum(12 * a.nnz / max(rows, 1) if sparse.issparse(a) else 8 * np.prod(a.shape[1:]) for a in arrays)


def chunk_edges(arrays: dict[str, Any], lazy: dict[str, Any], rows: int) -> list[int]:
    # The widest stored array is read as it is chunked, and the others follow it.
    stored = [a for name, a in arrays.items() if name in lazy or is_zarr(a)]
    total = _row_bytes(arrays.values(), rows)
    if not stored:
        return even_edges(rows, total)
    lead = max(stored, key=lambda array: _row_bytes([array], rows))
    if is_zarr(lead):
        return even_edges(rows, total, lead.chunks[0])
    return [0, *np.cumsum(lead.chunks[0]).tolist()]


def _graph(session: Session, lazy: dict[str, Any]) -> tuple[dict[Any, Any], dict[str, Sequence[Any]]]:
    """One graph for all the arrays, optimised together so that work they share is done once."""
    if not lazy:
        return {}, {}
    from dask.array import optimize
    from dask.core import flatten
    from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

    keys = {name: list(flatten(a.__dask_keys__())) for name, a in lazy.items()}
    merged = HighLevelGraph.merge(*(a.__dask_graph__() for a in lazy.values()))
    layers = {  # adopted first, since optimising buries data inside tasks
        name: MaterializedLayer(session.adopt(dict(layer))) if isinstance(layer, MaterializedLayer) else layer
        for name, layer in merged.layers.items()
    }
    graph = dict(optimize(HighLevelGraph(layers, merged.dependencies), list(keys.values())))
    tasks = iter(inlined(graph, [key for each in keys.values() for key in each]))
    nodes: dict[str, Sequence[Any]] = {name: [next(tasks) for _ in each] for name, each in keys.items()}
    if holds_only_data(graph):
        return graph, nodes
    return graph, {name: session.watch(nodes[name], keys[name], partial(array_sums, name)) for name in keys}


def _measured(session: Session, lazy: dict[str, Any], unknown: Sequence[str]) -> dict[str, Any]:
    graph, references = _graph(session, {name: lazy[name] for name in unknown})
    nodes = [node for name in unknown for node in references[name]]
    sizes = iter(session.compute("measure", Blocks(nodes, graph).map(len)))
    session.reads += 1
    lazy = dict(lazy)
    for name in unknown:
        array = lazy[name]
        chunks = (tuple(next(sizes) for _ in references[name]), *array.chunks[1:])
        lazy[name] = rebuilt(array, array.dask, chunks)
    return lazy


def require_equal(lengths: dict[str, int], error: type[InputError]) -> None:
    if len(set(lengths.values())) > 1:
        shown = ", ".join(f"`{name}` has {length:,}" for name, length in lengths.items())
        raise error(f"The arrays have unequal lengths: {shown} rows. Give them one entry for each row.")


def _bundle(names: tuple[str, ...], *values: Any) -> dict[str, Any]:
    require_equal({name: value.shape[0] for name, value in zip(names, values, strict=True)}, Misaligned)
    return dict(zip(names, values, strict=True))


def regression_arrays(names: Sequence[str] | None, **given: Any) -> tuple[dict[str, Any], list[str]]:
    """The arrays that were given, with their shapes checked, and a name for each column of X."""
    if isinstance(given.get("groups"), Mapping):
        groups = given.pop("groups")
        if not groups or not all(isinstance(name, str) and name and ids is not None for name, ids in groups.items()):
            raise InputError("A dict of `groups` needs a name and an array for each factor, as in {'user': ids}.")
        given |= {f"groups:{name}": ids for name, ids in groups.items()}
    arrays = as_arrays({name: value for name, value in given.items() if value is not None or name in "Xy"})
    for name, array in arrays.items():
        if len(array.shape) > 2 or (name != "X" and array.shape[1:] not in ((), (1,))):
            wanted = "(rows, columns)" if name == "X" else "(rows,)"
            raise InputError(f"`{name}` has the shape {array.shape}, and must have {wanted}.")
    X = arrays["X"]
    width = int(np.prod((whole_rows("X", X) if is_dask_collection(X) else X).shape[1:]))
    terms = [f"x{j}" for j in range(width)] if names is None else list(map(str, names))
    if len(terms) != width or isinstance(names, str):
        raise InputError(f"`X` has {width} columns, but {len(terms)} are named: {listing(terms)}.")
    return arrays, terms
