"""A design as plain JSON, and back. docs/formats.md describes it."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from .design import Design, Part, Product, Variable
from .expressions import Expression

_PLAIN = ("formula", "terms", "effect_terms", "group", "weights", "trials", "kinds")
_OPTIONAL = ("precision", "orders", "numerals")  # older files lack these, and `where` and `total`


def _constant(value: Any) -> dict[str, Any] | None:
    """None unless it is made of numbers and text."""
    array = isinstance(value, np.ndarray) and value.dtype.kind in "biufU"
    with np.printoptions(legacy="1.25"):  # NumPy's scalars are then written as Python's
        text = repr(value.tolist() if array else value)
    try:
        same = type(ast.literal_eval(text)) is type(value) or array or isinstance(value, np.generic)
    except (ValueError, SyntaxError):
        return None
    return {"literal": repr(value.item()) if isinstance(value, np.floating) else text, "array": array} if same else None


def design_to_json(design: Design) -> dict[str, Any]:
    def variable(each: Variable) -> dict[str, Any]:
        expression = each.expression
        constants = {name: _constant(value) for name, value in expression.context.items()}
        return {
            "text": expression.text,
            "lookup": expression.lookup,
            "columns": expression.columns,
            "levels": each.levels,
            "constants": {name: value for name, value in constants.items() if value is not None},
            "states": [design.state[key] for key in expression.stateful_calls],
        }

    def part(each: Part) -> dict[str, Any]:
        coding = None
        if each.coding is not None:
            cells = sparse.coo_array(each.coding)
            coding = {
                "shape": cells.shape,
                "rows": cells.row.tolist(),
                "columns": cells.col.tolist(),
                "values": cells.data.tolist(),
            }
        return {"variable": each.variable, "width": each.width, "coding": coding}

    def products(all_products: list[Product]) -> list[dict[str, Any]]:
        return [{"scale": each.scale, "parts": list(map(part, each.parts))} for each in all_products]

    return {name: getattr(design, name) for name in _PLAIN + _OPTIONAL} | {
        "where": design.where and variable(Variable(design.where)),
        "total": design.total and variable(design.total),
        "variables": list(map(variable, design.variables)),
        "offsets": list(map(variable, design.offsets)),
        "response": variable(design.response),
        "fixed": products(design.fixed),
        "effects": products(design.effects),
    }


def design_from_json(saved: dict[str, Any], context: Mapping[str, Any], trust: bool) -> Design:
    """Nothing is evaluated here."""
    state: dict[str, Any] = {}

    def variable(each: dict[str, Any]) -> Variable:
        constants = {
            name: np.array(ast.literal_eval(value["literal"])) if value["array"] else ast.literal_eval(value["literal"])
            for name, value in each["constants"].items()
        }
        expression = Expression.restored(each["text"], each["lookup"], each["columns"], {**constants, **context}, trust)
        state.update(zip(expression.stateful_calls, each["states"], strict=True))
        return Variable(expression, each["levels"])

    def part(each: dict[str, Any]) -> Part:
        cells = each["coding"]
        coding = cells and sparse.csr_array((cells["values"], (cells["rows"], cells["columns"])), tuple(cells["shape"]))
        return Part(each["variable"], each["width"], coding)

    def products(name: str) -> list[Product]:
        return [Product(each["scale"], list(map(part, each["parts"]))) for each in saved[name]]

    return Design(
        variables=list(map(variable, saved["variables"])),
        offsets=list(map(variable, saved["offsets"])),
        response=variable(saved["response"]),
        fixed=products("fixed"),
        effects=products("effects"),
        state=state,
        where=variable(saved["where"]).expression if saved.get("where") else None,
        total=variable(saved["total"]) if saved.get("total") else None,
        **{name: saved[name] for name in _OPTIONAL if name in saved},
        **{name: saved[name] for name in _PLAIN},
    )
