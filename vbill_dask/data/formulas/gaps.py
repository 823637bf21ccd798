"""Which rows a term cannot be computed for, when it handles missing values itself.

Python turns `NaN > 3` into False, so a term's value does not show whether a gap went into it. Instead, each part of
the term is marked unknown in the rows where a gap reaches it, and only the functions named here clear that mark.
"""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ...core.units import Array
from ..columns import Column, Labels

_TESTS = ("isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite")
_FILLS = ("_fillna", "combine_first", "nan_to_num", "fmax", "fmin")
_CHOICES = ("where", "mask", "select")
_GAP_WORDS = ("nan", "NA", "NaT", "None")


def gaps_in(column: Column) -> Array:
    return column.codes < 0 if isinstance(column, Labels) else pd.isna(column)


def with_gaps(column: Column, missing: Array | None) -> Column:
    """The column with its gaps marked in it. Integers become floats in every chunk, so that all chunks agree."""
    some = missing is not None and missing.any()
    if isinstance(column, Labels):
        return replace(column, codes=np.where(missing, -1, column.codes)) if missing is not None and some else column
    if missing is not None and some:
        return np.where(missing, column.dtype.type("NaT") if column.dtype.kind in "mM" else np.nan, column)
    return column.astype(np.float64) if column.dtype.kind in "iu" else column


def blank(rows: int, kind: str) -> Column:
    """A column of nothing but gaps, of a kind that `kind_of` names."""
    if kind == "text":
        return Labels(np.full(rows, -1), pd.Index([""]))
    return np.full(
        rows, {"dates": np.datetime64("NaT", "s"), "durations": np.timedelta64("NaT", "s")}.get(kind, np.nan)
    )


def _is_library(call: ast.Call) -> bool:
    return getattr(getattr(call.func, "value", None), "id", None) in ("np", "pd")


def _parts(node: ast.AST) -> tuple[str, list[ast.expr]]:
    """The name of a call and its arguments, of which a method's object is the first."""
    if not isinstance(node, ast.Call):
        return "", []
    arguments = [*node.args, *(each.value for each in node.keywords)]
    if isinstance(node.func, ast.Attribute):
        return node.func.attr, arguments if _is_library(node) else [node.func.value, *arguments]
    name = getattr(node.func, "id", "")
    return (name if name.startswith("_") else ""), arguments  # a caller's own function may do anything


def _fills(node: ast.AST) -> bool:
    name, arguments = _parts(node)
    if name in ("replace", "map"):
        inner = [each for argument in arguments[1:2] for each in getattr(argument, "keys", [argument]) if each]
        return any(ast.unparse(each).split(".")[-1] in _GAP_WORDS for each in inner)
    return bool(arguments) and (name in _FILLS or any(each.arg == "na" for each in getattr(node, "keywords", ())))


def _handles(node: ast.AST) -> bool:
    name, arguments = _parts(node)
    return (name in _TESTS and bool(arguments)) or _fills(node)


def tolerated(tree: ast.AST, columns: Mapping[str, str]) -> set[str]:
    """The columns whose gaps the term may handle. `columns` has their names by identifier."""
    names: set[str] = set()
    for node in ast.walk(tree):
        if _handles(node) or (_parts(node)[0] in _CHOICES and any(map(_handles, ast.walk(node)))):
            names |= {columns[each.id] for each in ast.walk(node) if isinstance(each, ast.Name) and each.id in columns}
    return names


@dataclass(frozen=True)
class Tracer:
    """Follows the gaps of some rows through a term."""

    gaps: Mapping[str, Array]  # by each column's identifier
    value: Callable[[ast.expr], Any]
    rows: int

    def unknown(self, node: ast.AST) -> Array:
        """The rows in which the node's value rests on a gap."""
        name, arguments = _parts(node)
        if isinstance(node, ast.Name) and node.id in self.gaps:
            return self.gaps[node.id]
        if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):  # whose parts cannot be run alone
            return self._any(each for each in ast.walk(node) if isinstance(each, ast.Name))
        if isinstance(node, ast.Call) and _handles(node):
            return self._after_handling(node, name, arguments)
        if name in ("_BitAnd", "_BitOr", "logical_and", "logical_or") and not any(map(_needs_state, arguments)):
            decisive = name in ("_BitOr", "logical_or")  # one side that is known to be this settles the result
            settled = [self._is(each, decisive) & ~self.unknown(each) for each in arguments]
            return self._any(arguments) & ~np.logical_or.reduce(settled)
        if isinstance(node, ast.Call) and name in _CHOICES and len(arguments) > 1:
            branches = _branches(node, name, arguments)
            if branches and not any(_needs_state(test) for test, _, _ in branches[0]):
                result = self._any(branches[1])
                for test, wanted, chosen in reversed(branches[0]):
                    result = self.unknown(test) | np.where(self._is(test, wanted), self.unknown(chosen), result)
                return result
        return self._any(ast.iter_child_nodes(node))

    def _any(self, nodes: Any) -> Array:
        return reduce(np.logical_or, map(self.unknown, nodes), np.zeros(self.rows, bool))

    def _is(self, node: ast.expr, wanted: Any) -> Array:
        values = pd.Series(np.broadcast_to(np.asarray(self.value(node)), self.rows))
        return (values == wanted).to_numpy(bool)

    def _is_gap(self, node: ast.expr) -> Array:
        missing = np.asarray(pd.isna(self.value(node)))
        return np.broadcast_to(missing.any(axis=1) if missing.ndim > 1 else missing, self.rows)

    def _after_handling(self, node: ast.Call, name: str, arguments: list[ast.expr]) -> Array:
        subject, others = arguments[0], arguments[1:]
        if any(each.arg == "na" for each in node.keywords):  # as in text.str.contains('a', na=False)
            subject = getattr(subject, "value", subject)
        unknown, seen = self.unknown(subject), self._is_gap(subject)
        hidden = unknown & ~seen  # a comparison has already made these gaps False
        if name in _TESTS:
            return hidden
        if name in ("fmax", "fmin"):
            return hidden | (self._any(others) & (seen | ~self._is_gap(others[0])))
        if name == "_fillna" and others and isinstance(others[0], ast.Constant) and hidden.any():
            hidden &= ~self._is(subject, others[0].value)
        return hidden | (seen & self._any(others)) | (unknown & self._is_gap(node))


def _needs_state(node: ast.AST) -> bool:
    return any(getattr(each, "id", None) == "_stateful" for each in ast.walk(node))


def _branches(
    call: ast.Call, name: str, arguments: list[ast.expr]
) -> tuple[list[tuple[ast.expr, bool, ast.expr]], list[ast.expr]] | None:
    """Split a conditional call, such as `np.where`, into its branches and its default.

    A branch is a test, the result of the test that chooses the branch, and the branch's value.
    """
    first, second, rest = arguments[0], arguments[1], arguments[2:]
    if name == "select":
        if not isinstance(first, ast.List | ast.Tuple) or not isinstance(second, ast.List | ast.Tuple):
            return None
        return [(test, True, chosen) for test, chosen in zip(first.elts, second.elts, strict=False)], rest
    return [(first, True, second) if _is_library(call) else (second, name == "where", first)], rest
