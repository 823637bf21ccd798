"""The group terms and smooths of a formula, as they are written."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ...core.errors import InputError
from .names import QUOTED, aliased, unaliased
from .resolving import missing_column, python_tree
from .smooths import SMOOTH

_NAME = r"`[^`]*`|[\w.]+"


@dataclass(frozen=True)
class Bar:
    """A term `(effects | factor)`."""

    ids: tuple[str, ...]  # the columns whose combinations are the factor's levels
    effects: list[Any]  # formulaic's terms
    independent: bool  # whether it has two bars


@dataclass(frozen=True)
class Curve:
    """A term `s(x, k=..., by=...)`. Each field is the text of an expression."""

    x: str
    basis: str
    by: str | None


def _split(text: str, separator: str) -> list[str]:
    """Split at each separator that is outside quotes and parentheses."""
    parts, depth, first = [], 0, 0
    for position, character in enumerate(QUOTED.sub(lambda match: "_" * len(match[0]), text)):
        depth += (character == "(") - (character == ")")
        if character == separator and not depth:
            parts.append(text[first:position])
            first = position + 1
    return [part.strip() for part in (*parts, text[first:])]


def grouping_factors(text: str, columns: Sequence[str]) -> list[tuple[str, ...]]:
    """Return the columns of each factor that the right of a bar stands for: `a/b` is `a` and `a:b`."""
    factors: list[tuple[str, ...]] = []
    for nested in _split(text, "/"):
        ids = list(factors[-1]) if factors else []
        for part in _split(nested, ":"):
            name = re.sub(r"^(?:C|factor)\s*\((.*)\)$", r"\1", part).strip()
            if not re.fullmatch(_NAME, name):
                raise InputError(
                    f"`{text.strip()}` is not a grouping factor. Write a column, `a:b` or `a/b` after the bar, "
                    "and give crossed factors a term each, as in `(1 | a) + (1 | b)`."
                )
            if name.strip("`") not in columns:
                raise missing_column(name.strip("`"), columns)
            ids.append(name.strip("`"))
        factors.append(tuple(dict.fromkeys(ids)))
    return factors


def source_of(node: ast.expr, quoted: Mapping[str, str], columns: Sequence[str]) -> str:
    """Return the text of part of a `python_tree`, with the columns' own names."""
    source = re.sub(r"\w+", lambda word: f"`{quoted[word[0]]}`" if word[0] in quoted else word[0], ast.unparse(node))
    return unaliased(source, columns)


def curve_of(factor: Any, columns: Sequence[str], context: Mapping[str, Any]) -> Curve | None:
    """Return the smooth that one of formulaic's factors is, if it is one."""
    if factor.eval_method.value != "python" or callable(context.get("s")) or not re.search(r"\bs\s*\(", factor.expr):
        return None
    tree, quoted = python_tree(aliased(factor.expr, columns))
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "s"]
    if not calls:
        return None
    if calls != [tree.body]:
        raise InputError(f"In `{factor.expr}`, s() must be a term of its own.")
    keywords = {each.arg: source_of(each.value, quoted, columns) for each in calls[0].keywords}
    if len(calls[0].args) != 1 or keywords.keys() - {"k", "by"}:
        raise InputError(f"`{factor.expr}` must have one variable, and may have k and by, as in s(x, k=20, by=g).")
    x = source_of(calls[0].args[0], quoted, columns)
    size = f", k={keywords['k']}" if "k" in keywords else ""
    return Curve(x, f"{SMOOTH}({x}{size})", keywords.get("by"))
