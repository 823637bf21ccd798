"""A design as plain JSON, and back. docs/formats.md describes it.

Every key is written out here, so that renaming an attribute cannot change a file.
"""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...core.censoring import Baseline, Censoring
from ...core.layout import MEAN
from ..saved_structure import matrix_from_json, matrix_to_json, structure_from_json, structure_to_json
from .design import Design
from .expressions import Expression
from .terms import INTERCEPT, GroupTerm, Part, Predictor, Product, Term, Variable

Json = dict[str, Any]


def _constant(value: Any) -> dict[str, Any] | None:
    """Return a caller's constant in its saved form, or None unless it is made of numbers and text."""
    array = isinstance(value, np.ndarray) and value.dtype.kind in "biufU"
    with np.printoptions(legacy="1.25"):  # NumPy's scalars are then written as Python's
        text = repr(value.tolist() if array else value)
    try:
        same = type(ast.literal_eval(text)) is type(value) or array or isinstance(value, np.generic)
    except (ValueError, SyntaxError):
        return None
    return {"literal": repr(value.item()) if isinstance(value, np.floating) else text, "array": array} if same else None


def _product_to_json(product: Product) -> Json:
    parts = [
        {"variable": each.variable, "width": each.width, "coding": matrix_to_json(each.coding)}
        for each in product.parts
    ]
    return {"scale": product.scale, "parts": parts}


def _product_from_json(saved: Json) -> Product:
    parts = [
        Part(each["variable"], each["width"], each["coding"] and matrix_from_json(each["coding"]))
        for each in saved["parts"]
    ]
    return Product(saved["scale"], parts)


def _term_to_json(term: Term) -> Json:
    return {"label": term.label, "columns": term.columns, "products": list(map(_product_to_json, term.products))}


def _term_from_json(saved: Json) -> Term:
    return Term(saved["label"], saved["columns"], list(map(_product_from_json, saved["products"])))


def _censoring_to_json(known: Censoring) -> Json:
    own = known.baseline
    return {
        "kind": known.kind,
        "positive": known.positive,
        "event_code": known.event_code,
        "share": known.share,
        "times": list(known.times),
        "baseline": own
        and {"knots": list(own.knots), "power": own.power, "shift": own.shift, "rate": own.rate, "linear": own.linear},
    }


def _censoring_from_json(saved: Json) -> Censoring:
    own = saved["baseline"]
    baseline = own and Baseline(tuple(own["knots"]), own["power"], own["shift"], own["rate"], own["linear"])
    return Censoring(
        saved["kind"], saved["positive"], saved["event_code"], saved["share"], tuple(saved["times"]), baseline
    )


def _unlabelled_terms(products: list[Json], names: list[str], variables: list[Variable]) -> list[Term]:
    """Return the terms of a version 1 file, each labelled by the variables that it multiplies.

    That is the label as written, except that a margin which an interaction implied becomes a term of its own.
    """
    terms, first = [], 0
    for product in map(_product_from_json, products):
        label = ":".join(variables[part.variable].expression.text for part in product.parts)
        terms.append(Term(label or INTERCEPT, names[first : first + product.width], [product]))
        first += product.width
    return terms


def _version_1_mean(saved: Json, variables: list[Variable], variable: Callable[[Json], Variable]) -> Predictor:
    effects = _unlabelled_terms(saved["effects"], saved["effect_terms"], variables)
    return Predictor(
        terms=_unlabelled_terms(saved["fixed"], saved["terms"], variables),
        groups=[] if saved["group"] is None else [GroupTerm(saved["group"], effects)],
        offsets=list(map(variable, saved["offsets"])),
    )


def design_to_json(design: Design) -> Json:
    """Return the design as lists, dictionaries, numbers and text."""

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

    def predictor(each: Predictor) -> Json:
        return {
            "terms": list(map(_term_to_json, each.terms)),
            "groups": [
                {
                    "factor": group.factor,
                    "effects": list(map(_term_to_json, group.effects)),
                    "smooth": group.smooth,
                    "kind": group.kind,
                    "directions": group.directions,
                }
                for group in each.groups
            ],
            "offsets": list(map(variable, each.offsets)),
            "formula": each.formula,
        }

    return {
        "formula": design.formula,
        "variables": list(map(variable, design.variables)),
        "predictors": {name: predictor(each) for name, each in design.predictors.items()},
        "response": variable(design.response),
        "total": design.total and variable(design.total),
        "where": design.where and variable(Variable(design.where)),
        "group": design.group,
        "weights": design.weights,
        "weight_scale": design.weight_scale,
        "trials": design.trials,
        "censoring": design.censoring and _censoring_to_json(design.censoring),
        "precision": design.precision,
        "kinds": design.kinds,
        "orders": design.orders,
        "numerals": design.numerals,
        "structure": structure_to_json(design.structure),
        "ids": {factor: list(columns) for factor, columns in design.ids.items()},
    }


def design_from_json(saved: Json, context: Mapping[str, Any], trust: bool) -> Design:
    """Return the design that was saved, in this form or in version 1's. Nothing is evaluated here."""
    state: dict[str, Any] = {}

    def variable(each: dict[str, Any]) -> Variable:
        constants = {
            name: np.array(ast.literal_eval(value["literal"])) if value["array"] else ast.literal_eval(value["literal"])
            for name, value in each["constants"].items()
        }
        expression = Expression.restored(each["text"], each["lookup"], each["columns"], {**constants, **context}, trust)
        state.update(zip(expression.stateful_calls, each["states"], strict=True))
        return Variable(expression, each["levels"])

    def predictor(each: Json) -> Predictor:
        return Predictor(
            terms=list(map(_term_from_json, each["terms"])),
            groups=[
                GroupTerm(
                    group["factor"],
                    list(map(_term_from_json, group["effects"])),
                    group.get("smooth", False),
                    group.get("kind", ""),
                    group.get("directions", {}),
                )
                for group in each["groups"]
            ],
            offsets=list(map(variable, each["offsets"])),
            formula=each.get("formula"),
        )

    variables = list(map(variable, saved["variables"]))
    if "predictors" in saved:
        predictors = {name: predictor(each) for name, each in saved["predictors"].items()}
    else:
        predictors = {MEAN: _version_1_mean(saved, variables, variable)}
    return Design(
        formula=saved["formula"],
        variables=variables,
        predictors=predictors,
        response=variable(saved["response"]),
        state=state,
        group=saved["group"],
        weights=saved["weights"],
        trials=saved["trials"],
        kinds=saved["kinds"],
        # A version 1 file may lack the rest.
        total=variable(saved["total"]) if saved.get("total") else None,
        where=variable(saved["where"]).expression if saved.get("where") else None,
        precision=saved.get("precision"),
        weight_scale=saved.get("weight_scale"),
        censoring=_censoring_from_json(saved["censoring"]) if saved.get("censoring") else None,
        orders=saved.get("orders"),
        numerals=saved.get("numerals", []),
        structure=structure_from_json(saved.get("structure")),
        ids={factor: tuple(columns) for factor, columns in saved.get("ids", {}).items()},
    )
