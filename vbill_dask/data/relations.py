"""The caller's map or matrix, in any form that a formula takes, checked and matched to the data's ids."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from ..core.errors import InputError, listing
from ..core.relations import Graph, KnownPrecision, auxiliary_count
from ..core.structure import Factor, Method
from ..core.units import Array, Matrix
from .columns import normalize
from .factors import key_positions, plain_ids
from .grouping import group_keys
from .level_scans import FoundLevels

_ASYMMETRY = 1e-6  # of the diagonal: more than a matrix gains from float32, or from being printed
_SINGULAR = 1e-10  # of its diagonal entry; a smaller pivot is rounding error
_NEGLIGIBLE = 1e-11  # of the diagonal. An inverse's smaller entries are zeros, as most of a pedigree's are.
_MAX_INVERTED = 5000  # related ids, whose dense inverse takes a few seconds
_PROBES = 256  # vectors that find the mean variance: exactly for so few ids, and to about 1% for more
_GRAPHS = "a table with two columns of ids, a dict of neighbours, a libpysal graph, or the path of a .gal or .csv file"
_MATRICES = "a square DataFrame labelled by id, a pair of a sparse matrix and its ids, or the path of a .csv file"


class Among(NamedTuple):
    """A relation, with its levels in the order of their keys."""

    keys: Array
    labels: list[Any]
    relation: Graph | KnownPrecision


def _keys(name: str, ids: Any) -> tuple[Array, list[Any]]:
    column, missing = normalize(name, pd.Index(list(ids), tupleize_cols=False))
    if not len(column) or (missing is not None and missing.any()):
        raise InputError(f"In {name}, some ids are missing, or there are none.")
    return group_keys(column), plain_ids(column)


def _read(name: str, path: Any) -> Any:
    """Return a .gal file's neighbours, or a text file's table."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"In {name}, there is no file {str(path)!r}.")
    try:
        if file.suffix.lower() != ".gal":
            table = pd.read_csv(file, dtype=str)
            square = table.shape[1] == len(table) + 1 and set(table.columns[1:]) == set(table.iloc[:, 0])
            return table.set_index(table.columns[0]).astype(float) if square else table
        words, neighbours = iter(file.read_text().split("\n", 1)[1].split()), {}
        for area in words:
            neighbours[area] = [next(words) for _ in range(int(next(words)))]
    except (ValueError, IndexError, StopIteration) as error:
        raise InputError(f"In {name}, {str(path)!r} cannot be read: {str(error) or 'it ends too soon'}.") from None
    return neighbours


def _labelled(name: str, given: Any) -> tuple[Array, list[Any], Matrix] | None:
    """Return the keys, labels and entries of a square matrix, in the order of the keys; or None if it is not one."""
    if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) == 2:
        values, rows, columns = given[0], given[1], given[1]
    elif isinstance(given, pd.DataFrame) and len(given) == given.shape[1]:
        values, rows, columns = given.to_numpy(), given.index, given.columns
    else:
        return None
    (keys, labels), across = _keys(name, rows), _keys(name, columns)[0]
    if set(keys.tolist()) != set(across.tolist()):
        return None
    if np.shape(values) != (len(keys),) * 2:
        raise InputError(f"In {name}, the matrix has the shape {np.shape(values)}, and there are {len(keys):,} ids.")
    if (repeated := pd.Index(keys).duplicated()).any():
        raise InputError(f"In {name}, the matrix has the ids {listing(np.array(labels, object)[repeated])} twice.")
    try:
        matrix = sparse.csr_array(values if sparse.issparse(values) else np.asarray(values, float), dtype=float)
    except (ValueError, TypeError):
        raise InputError(f"In {name}, the matrix must hold numbers.") from None
    if not np.isfinite(matrix.data).all():
        raise InputError(f"In {name}, the matrix has missing or infinite entries.")
    order = np.argsort(keys)
    return keys[order], [labels[j] for j in order], matrix[order][:, np.argsort(across)]


def _pairs(name: str, given: Any) -> tuple[list[Any], list[Any]]:
    """Return the two ends of each link. An area that has none is paired with itself."""
    given = given if isinstance(given, pd.DataFrame) else getattr(given, "neighbors", given)
    if isinstance(given, Mapping):
        ends = [
            (area, other)
            for area, others in given.items()
            for other in (area, *([others] if np.isscalar(others) else others))
        ]
        return [area for area, _ in ends], [other for _, other in ends]
    table = pd.DataFrame(given) if isinstance(given, list | tuple | np.ndarray) else given
    if isinstance(table, pd.DataFrame) and list(table.columns[2:]) == ["weight"]:  # libpysal's adjacency list
        table = table.iloc[:, :2]
    if not isinstance(table, pd.DataFrame) or table.shape[1] != 2:
        raise InputError(f"In {name}, `graph` must be {_GRAPHS}.")
    first, second = table.iloc[:, 0].tolist(), table.iloc[:, 1].tolist()
    return first, [one if pd.isna(other) else other for one, other in zip(first, second, strict=True)]


def graph_of(name: str, given: Any) -> Among:
    """Return a map. It is the same whether a pair is listed once or twice."""
    given = _read(name, given) if isinstance(given, str | os.PathLike) else given
    if (square := _labelled(name, given)) is not None:
        keys, labels, links = square
    else:
        first, second = _pairs(name, given)
        every, ids = _keys(name, [*first, *second])
        keys, examples, places = np.unique(every, return_index=True, return_inverse=True)
        labels, links = (
            [ids[j] for j in examples],
            sparse.csr_array((np.ones(len(first)), places.reshape(2, -1)), (len(keys),) * 2),
        )
    upper = sparse.csr_array(sparse.triu(abs(links) + abs(links).T, 1) > 0).astype(float)
    if not upper.nnz:
        raise InputError(f"In {name}, no two areas of the graph are neighbours. Use a plain group term.")
    return Among(keys, labels, Graph(sparse.csr_array(upper + upper.T)))


def _not_positive(name: str) -> InputError:
    return InputError(
        f"In {name}, the matrix is not positive definite, so it is no covariance or precision. If two ids are exactly "
        "alike, merge them, or add a little to the diagonal."
    )


def _inverse(name: str, covariance: Matrix) -> Matrix:
    """Invert each set of related ids on its own."""
    from scipy.sparse.csgraph import connected_components

    parts = connected_components(sparse.csr_matrix(covariance), directed=False)[1]
    sizes = np.bincount(parts)
    if sizes.max() > _MAX_INVERTED:
        raise InputError(
            f"In {name}, {sizes.max():,} ids are related, and at most {_MAX_INVERTED:,} can be inverted. Give the "
            "sparse inverse as `precision`."
        )
    order, blocks = np.argsort(parts, kind="stable"), []
    covariance = covariance[order][:, order]
    for first, last in zip(np.cumsum(sizes) - sizes, np.cumsum(sizes), strict=True):
        block = covariance[first:last, first:last].toarray()
        root, failed = linalg.lapack.dpotrf(block, lower=True)
        if failed or (root.diagonal() ** 2 < _SINGULAR * block.diagonal()).any():
            raise _not_positive(name)
        inverse = linalg.cho_solve((root, True), np.eye(len(root)))
        inverse, scale = (inverse + inverse.T) / 2, np.sqrt(inverse.diagonal())
        blocks.append(sparse.coo_array(inverse * (np.abs(inverse) > _NEGLIGIBLE * np.outer(scale, scale))))
    return sparse.csr_array(sparse.block_diag(blocks, "csr"))[np.argsort(order)][:, np.argsort(order)]


def _factorised(name: str, precision: Matrix) -> KnownPrecision:
    from scipy.sparse.linalg import splu

    try:
        factor = splu(sparse.csc_matrix(precision), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # it is singular
        raise _not_positive(name) from None
    pivots, size = factor.U.diagonal()[factor.perm_c], precision.shape[0]
    if (factor.perm_r != factor.perm_c).any() or (pivots <= _SINGULAR * precision.diagonal()).any():
        raise _not_positive(name)
    signs, trace = np.random.default_rng(0).choice([-1.0, 1.0], size), 0.0
    for k in range(min(_PROBES, size)):  # Hutchinson's estimate, with each id in one probe
        probe = signs * (np.arange(size) % _PROBES == k)
        trace += probe @ factor.solve(probe)
    return KnownPrecision(precision, float(np.log(pivots).sum()), float(trace / size))


def matrix_of(name: str, given: Any, inverted: bool) -> Among:
    """Return a known covariance, from itself or else, if it is `inverted` already, from its precision."""
    square = _labelled(name, _read(name, given) if isinstance(given, str | os.PathLike) else given)
    if square is None:
        raise InputError(f"In {name}, the matrix must be {_MATRICES}. Its rows and its columns need the same ids.")
    keys, labels, matrix = square
    if not (matrix.diagonal() > 0).all():
        raise _not_positive(name)
    scale = sparse.diags_array(matrix.diagonal() ** -0.5)
    gaps = sparse.coo_array(abs(scale @ (matrix - matrix.T) @ scale))
    if gaps.nnz and gaps.data.max() > _ASYMMETRY:
        pair = [labels[each[gaps.data.argmax()]] for each in (gaps.row, gaps.col)]
        raise InputError(f"In {name}, the matrix is not symmetric: its two entries for {listing(pair)} differ.")
    matrix = sparse.csr_array(matrix + matrix.T) / 2
    return Among(keys, labels, _factorised(name, matrix if inverted else _inverse(name, matrix)))


def lacking_ids(name: str, kind: str, lacking: list[Any], known: list[Any]) -> InputError:
    """Return the error for ids of the data that the map or the matrix does not have."""
    holder, kinds = (
        "graph" if kind == "bym2" else "matrix",
        ["text" if isinstance(each[0], str) else "numbers" for each in (lacking, known)],
    )
    cure = "Add them, or leave their rows out." + " To list an island, pair it with itself." * (kind == "bym2")
    if kinds[0] != kinds[1]:
        cure = f"They are {kinds[0]} in the data, and {kinds[1]} such as {listing(known[:3])} there. Convert one."
    return InputError(f"The {holder} of {name} lacks {len(lacking):,} of the data's ids: {listing(lacking, 5)}. {cure}")


def related_factor(name: str, kind: str, among: Among, seen: FoundLevels) -> Factor:
    """Return the factor whose levels are all those of the relation, with or without rows, labelled as in the data."""
    places, ids = key_positions(among.keys, seen.keys), seen.ids[0]
    if (places < 0).any():
        raise lacking_ids(name, kind, ids[places < 0].tolist(), among.labels)
    labels = np.array(among.labels, object)
    if isinstance(ids[0], str):
        labels = np.array(list(map(str, labels)), object)
    elif all(str(label) == str(key) for label, key in zip(labels, among.keys.tolist(), strict=True)):
        labels = np.array(among.keys.tolist(), object)
    labels[places] = ids.tolist()
    auxiliary = auxiliary_count(kind, among.relation)
    return Factor(Method.COLUMNS, len(labels), among.keys, labels.tolist(), among.relation, auxiliary)
