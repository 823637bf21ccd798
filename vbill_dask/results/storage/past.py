"""What a saved fit keeps of its rows' likelihood, for `update`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ...core.expansion import Expansion, Quadratic
from ...core.units import Array, Matrix
from ...likelihood.working import PastRows, WorkingLikelihood

_ARRAYS, _SPARSE = ("x", "theta", "score", "curvature", "rate", "gradient", "cross"), ("data", "indices", "indptr")


def write_quadratic(quadratic: Quadratic | None) -> dict[str, Array]:
    if quadratic is None:
        return {}
    own = quadratic.polynomial
    rows = [np.full(len(own.point), own.value), own.point, own.gradient, own.hessian, quadratic.root]
    return {"quadratic": np.vstack(rows)}


def read_quadratic(rows: Array) -> Quadratic:
    hessian, root = rows[3:].reshape(2, rows.shape[1], rows.shape[1])
    return Quadratic(Expansion(rows[1], float(rows[0, 0]), rows[2], hessian), root)


def write_past(past: PastRows | None) -> tuple[dict[str, Any] | None, dict[str, Array]]:
    """Return the working likelihood's part of the document, and its arrays by name."""
    if past is None:
        return None, {}
    own, lower = past.likelihood, sparse.tril(past.likelihood.information, format="csr")
    arrays = {name: getattr(own, name) for name in _ARRAYS} | {name: getattr(lower, name) for name in _SPARSE}
    for k, change in enumerate(past.changes.values()):
        arrays |= {f"change-{k}-{name}": getattr(sparse.csr_array(change), name) for name in _SPARSE}
    document: dict[str, Any] = {"value": float(own.value), "squares": float(own.squares), "bounded": own.bounded}
    document["changes"] = list(past.changes)
    return document, {f"past-{name}": array for name, array in arrays.items()}


def _read_square(stem: str, array: Callable[[str], Array]) -> Matrix:
    parts = tuple(array(f"{stem}-{name}") for name in _SPARSE)
    matrix = sparse.csr_array(parts, (len(parts[-1]) - 1,) * 2)
    matrix.check_format()
    return matrix


def read_past(saved: dict[str, Any] | None, array: Callable[[str], Array]) -> PastRows | None:
    if saved is None:
        return None
    arrays: dict[str, Any] = {name: array(f"past-{name}") for name in _ARRAYS}
    lower = _read_square("past", array)
    if lower.shape[0] != len(arrays["x"]):
        raise ValueError("its working likelihood's parts disagree")
    information = sparse.csr_array(lower + sparse.triu(lower.T, 1))
    numbers = {name: saved[name] for name in ("value", "squares", "bounded")}
    own = WorkingLikelihood(information=information, **numbers, **arrays)
    return PastRows(own, {name: _read_square(f"past-change-{k}", array) for k, name in enumerate(saved["changes"])})
