"""Calls to NumPy and pandas that run without an error, and do not mean what they seem to."""

import ast
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core.errors import InputError

_STORAGE = ("out", "copy")  # NumPy's parameters that say where a result is written, and that follow the operands
_CURES = {
    "log": "For another base, write np.log2(x), np.log10(x) or I(np.log(x) / np.log(3)).",
    "nan_to_num": "To fill gaps with a value, write x.fillna(value).",
}


def _named(node: ast.expr, names: Mapping[str, Any]) -> Any:
    """Return the object that a dotted name such as `np.maximum` stands for, or None."""
    if isinstance(node, ast.Attribute):
        return getattr(_named(node.value, names), node.attr, None)
    return names.get(node.id) if isinstance(node, ast.Name) else None


def _most_operands(function: Any) -> int | None:
    """Return how many arguments precede a NumPy function's `out` or `copy`, or None if it has neither."""
    if isinstance(function, np.ufunc):
        return function.nin
    if not str(getattr(function, "__module__", "")).startswith("numpy"):
        return None
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # some compiled functions have no signature
        return None
    positional = [name for name, each in parameters.items() if each.kind is not each.KEYWORD_ONLY]
    return next((position for position, name in enumerate(positional) if name in _STORAGE), None)


def _unpacked(arguments: list[ast.expr]) -> int:
    """Return the number of arguments, counting those in `*[a, b]` one by one."""
    return sum(len(getattr(each.value, "elts", [each])) if isinstance(each, ast.Starred) else 1 for each in arguments)


def _callers_arrays(node: ast.expr, context: Mapping[str, Any]) -> list[str]:
    """Return the caller's variables in the node that can be written to."""
    used = {each.id: context[each.id] for each in ast.walk(node) if isinstance(each, ast.Name) and each.id in context}
    return [name for name, value in used.items() if hasattr(value, "__setitem__")]


def require_plain_calls(text: str, tree: ast.AST, names: Mapping[str, Any]) -> None:
    """Refuse a term in which NumPy would write to an operand or to the caller's array, or would leave rows unset."""
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        function, keywords = _named(call.func, names), {each.arg: each.value for each in call.keywords}
        most, name = _most_operands(function), getattr(function, "__name__", "")
        if most is not None and _unpacked(call.args) > most:
            nested = f"For more, nest the calls, as in {name}({name}(a, b), c)."
            cure = nested if most == 2 and isinstance(function, np.ufunc) else "Leave it out."
            raise InputError(
                f"In `{text}`, {name}() computes with {most} argument{'s' * (most > 1)}. NumPy takes the next to say "
                f"where the result is written. {_CURES.get(name, cure)}"
            )
        if "out" in keywords and (arrays := _callers_arrays(keywords["out"], names)):
            raise InputError(f"`{text}` would write its result into your variable `{arrays[0]}`. Leave out `out`.")
        if isinstance(function, np.ufunc) and "where" in keywords and "out" not in keywords:
            raise InputError(
                f"In `{text}`, {name}() gives arbitrary numbers where its `where` is false. "
                "Use np.where(condition, value, otherwise)."
            )
        if function is np.interp:
            _require_rising(text, call.args[1] if len(call.args) > 1 else keywords.get("xp"), names)


def _require_rising(text: str, knots: Any, names: Mapping[str, Any]) -> None:
    """Refuse knots of `interp` that are out of order, which NumPy does not check."""
    try:
        values = np.asarray(eval(compile(ast.Expression(knots), "<formula>", "eval"), dict(names)), float)
    except Exception:  # they use a column, or else running the term will report the fault
        return
    if values.ndim == 1 and (np.diff(values) < 0).any():
        raise InputError(f"In `{text}`, the knots of interp() are out of order. Sort them, and their values with them.")


def time_arguments(tree: ast.AST) -> list[tuple[ast.expr, str | None]]:
    """Return what a resolved term converts to times with no unit, or to dates in days since 1970, and that unit."""
    pairs: list[tuple[ast.expr, str | None]] = []
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        function, keywords = ast.unparse(call.func), {each.arg: each.value for each in call.keywords}
        arguments = [*call.args, *([keywords["arg"]] if "arg" in keywords else [])]
        if len(arguments) != 1 or not function.endswith(("to_datetime", "to_timedelta", "DatetimeIndex")):
            continue
        in_days = getattr(keywords.get("unit"), "value", None) in ("D", "d")
        if not keywords.keys() & {"unit", "format"}:
            pairs.append((arguments[0], None))
        elif in_days and function.endswith("to_datetime") and "origin" not in keywords:
            pairs.append((arguments[0], "D"))
    return pairs
