"""A model's `Structure` as plain JSON, and back. docs/formats.md describes it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ..core.layout import MEAN
from ..core.relations import Graph, Grid, KnownPrecision, Relation, Series, auxiliary_count
from ..core.structure import Factor, Method, Structure, Varying
from ..core.units import Matrix

Json = dict[str, Any]


def matrix_to_json(matrix: Matrix | None) -> Json | None:
    if matrix is None:
        return None
    cells = sparse.coo_array(matrix)
    return {
        "shape": cells.shape,
        "rows": cells.row.tolist(),
        "columns": cells.col.tolist(),
        "values": cells.data.tolist(),
    }


def matrix_from_json(cells: Json) -> Matrix:
    return sparse.csr_array((cells["values"], (cells["rows"], cells["columns"])), tuple(cells["shape"]))


def _relation_to_json(relation: Relation) -> Json:
    if isinstance(relation, Series):
        unit, origin, step, shift = relation.grid
        grid = {"unit": unit, "origin": origin, "step": step, "shift": shift}
        return {"series": relation.series.tolist(), "times": relation.times.tolist(), "grid": grid}
    if isinstance(relation, Graph):
        return {"neighbours": matrix_to_json(relation.neighbours)}
    return {
        "precision": matrix_to_json(relation.precision),
        "log_determinant": relation.log_determinant,
        "variance": relation.variance,
    }


def _relation_from_json(saved: Json, levels: int) -> Relation:
    relation: Relation
    if "times" in saved:
        grid = Grid(*(saved["grid"][key] for key in ("unit", "origin", "step", "shift")))
        relation = Series(np.array(saved["series"], np.int64), np.array(saved["times"], np.int64), grid)
        shape = len(relation.series), len(relation.times)
    elif "neighbours" in saved:
        relation = Graph(matrix_from_json(saved["neighbours"]))
        shape = relation.neighbours.shape
    else:
        relation = KnownPrecision(matrix_from_json(saved["precision"]), saved["log_determinant"], saved["variance"])
        shape = relation.precision.shape
    if shape != (levels, levels):
        raise ValueError("the times, the map or the matrix of a factor do not match its levels")
    return relation


def structure_to_json(structure: Structure | None) -> Json | None:
    """Return the structure as lists, dictionaries, numbers and text."""
    if structure is None:
        return None
    terms = [
        {
            "group": term.variances.group,
            "effects": list(term.variances.effects),
            "basis": term.basis,
            "kind": term.kind,
            "predictor": term.predictor,
            "roughness": term.roughness,
        }
        for term in structure.terms
    ]
    factors = [
        {
            "name": name,
            "method": factor.method.value,
            "levels": int(factor.levels),
            "keys": None if factor.keys is None else factor.keys.tolist(),
            "labels": factor.labels,
            "relation": factor.relation and _relation_to_json(factor.relation),
        }
        for name, factor in structure.factors.items()
    ]
    return {"terms": terms, "factors": factors}


def structure_from_json(saved: Mapping[str, Any] | None) -> Structure | None:
    """Return the structure that `structure_to_json` was given."""
    if saved is None:
        return None
    terms = tuple(
        Varying.of(
            each["group"],
            each["effects"],
            each["basis"],
            each.get("kind", ""),
            each.get("predictor", MEAN),
            each.get("roughness", ()),
        )
        for each in saved["terms"]
    )

    def factor(each: Json) -> Factor:
        keys = None if each["keys"] is None else np.array(each["keys"], np.int64)
        relation = _relation_from_json(each["relation"], each["levels"]) if each.get("relation") else None
        auxiliary = auxiliary_count(Structure(terms).kind(each["name"]), relation) if relation else 0
        return Factor(Method(each["method"]), each["levels"], keys, each["labels"], relation, auxiliary)

    return Structure(terms, {each["name"]: factor(each) for each in saved["factors"]})
