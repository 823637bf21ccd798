"""The fixed and penalised columns of s() and te(), as products of their marginal bases."""

from itertools import product as cartesian
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from .prototypes import Prototype, picked
from .terms import GroupTerm, Part, Product, Term
from .varying import Curve


class _Basis(NamedTuple):
    """A smooth's columns, before any `by` multiplies them."""

    name: str
    lines: dict[str, tuple[Product, set[str]]]  # its fixed columns by name, each with the columns that can stand for it
    curves: list[Product]
    directions: dict[str, list[float]]


def _basis(curve: Curve, prototypes: dict[str, Prototype]) -> _Basis:
    order, plain = list(prototypes), [each.strip("`") for each in curve.variables]
    margins = [(order.index(each), prototypes[each].size) for each in curve.bases]
    lines, curves = ([picked(*each, columns) for each in margins] for columns in (slice(1), slice(1, None)))
    alike = [{own, f"s({each})[linear]"} for own, each in zip(plain, curve.variables, strict=True)]
    if curve.cyclic:
        return _Basis(f"s({curve.variables[0]})", {}, [Product(1.0, [picked(*margins[0], slice(None))])], {})
    if len(margins) == 1:
        return _Basis(
            f"s({curve.variables[0]})", {"linear": (Product(1.0, lines), alike[0])}, [Product(1.0, curves)], {}
        )
    # Each margin has a constant, a line and curves. Every product that has a curve in it is penalised.
    states = [prototypes[each].states[-1] for each in curve.bases]
    choices = [
        [([], 1.0, [0.0]), ([line], 1 / state["sd"], [0.0]), ([bends], 1.0, state["roughness"])]
        for line, bends, state in zip(lines, curves, states, strict=True)
    ]
    products, (x, z) = [], plain
    directions: dict[str, list[float]] = {x: [], z: []}
    for (first, one, along), (second, other, across) in cartesian(*choices):
        if any(along) or any(across):
            products.append(Product(one * other, [*first, *second]))
            directions[x] += np.tile(along, len(across)).tolist()
            directions[z] += np.repeat(across, len(along)).tolist()
    fixed = {own: (Product(1.0, [line]), names) for own, line, names in zip(plain, lines, alike, strict=True)}
    fixed[f"{x}:{z}"] = Product(1.0, lines), {f"{x}:{z}", f"{z}:{x}"}
    return _Basis(f"te({', '.join(curve.variables)})", fixed, products, directions)


def smooth_terms(
    curve: Curve, prototypes: dict[str, Prototype], taken: set[str], prefix: str
) -> tuple[list[Term], list[GroupTerm]]:
    """Return a smooth's fixed terms and its penalised ones. Fixed columns that are already `taken` are left out."""
    order, (name, lines, curves, directions) = list(prototypes), _basis(curve, prototypes)
    fixed, groups = [], []
    needed = [key for key, (_, alike) in lines.items() if not (alike | {f"{name}[{key}]"}) & taken]
    copies: list[tuple[str, list[Part], list[str]]] = []  # each one's name and multiplier, and the lines that it needs
    if curve.by is None:
        copies.append((name, [], needed))
    else:
        by, levels = curve.by.strip("`"), prototypes[curve.by].variable.levels
        if levels is not None:
            for j, level in enumerate(levels):
                indicator = picked(order.index(curve.by), len(levels), slice(j, j + 1))
                copies.append((f"{name}:{by}[{level}]", [indicator], list(lines) if j else needed))
        elif prototypes[curve.by].size > 1:
            raise InputError(f"In {name}, `by` must be a factor or one column of numbers, and `{by}` is neither.")
        else:
            multiplier = [Part(order.index(curve.by), 1)]
            crossed = {
                key: {each for x in alike for each in (f"{x}:{by}", f"{by}:{x}")} for key, (_, alike) in lines.items()
            }
            copies.append((f"{name}:{by}", multiplier, [key for key in lines if not crossed[key] & taken]))
            if by not in taken:  # a coefficient that varies with x need not average 0
                fixed.append(Term(by, [by], [Product(1.0, multiplier)]))
    for label, parts, keys in copies:
        straight, bent = (
            [Product(each.scale, [*each.parts, *parts]) for each in own]
            for own in ([lines[key][0] for key in keys], curves)
        )
        fixed += [Term(label, [f"{label}[{key}]" for key in keys], straight)] * bool(keys)
        columns = [f"{label}[{j + 1}]" for j in range(sum(each.width for each in bent))]
        groups.append(
            GroupTerm(prefix + label, [Term(label, columns, bent)], True, "te" * bool(directions), directions)
        )
    return fixed, groups
