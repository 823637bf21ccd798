"""Python's operators on columns, where their plain meaning would mislead a statistician."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np


def _kind(value: Any) -> str:
    return "b" if isinstance(value, bool) else getattr(getattr(value, "dtype", None), "kind", "O")


def _widened(operation: Callable[[Any, Any], Any], kinds: str, dtype: type) -> Callable[[Any, Any], Any]:
    def wide(value: Any) -> Any:
        return value.astype(dtype) if hasattr(value, "astype") and _kind(value) in kinds else value

    return lambda left, right: operation(wide(left), wide(right))


def _is_integer(value: Any) -> bool:
    return isinstance(value, int) or _kind(value) in "iu"


def _unwrapped(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Return the operation, made safe from overflow.

    Unsigned numbers that are too large to be made signed would wrap round, so they go through Python's integers.
    """

    def exact(left: Any, right: Any) -> Any:
        if "u" not in (_kind(left), _kind(right)) or not (_is_integer(left) and _is_integer(right)):
            return operation(left, right)
        result = _widened(operation, "iu", object)(left, right)
        if isinstance(result, int):
            return result
        for dtype in (np.int64, np.uint64):
            if ((result >= np.iinfo(dtype).min) & (result <= np.iinfo(dtype).max)).all():
                return result.astype(dtype)
        return result.astype(np.float64)

    return exact


def _xor(left: Any, right: Any) -> Any:
    if {_kind(left), _kind(right)} != {"b"}:
        raise ValueError("^ is not a power in Python. Use **")
    return left ^ right


def _logical(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Return the operation for booleans that have gaps, and so are held as floats, as in `flag.isna() | flag`."""

    def truth(value: Any) -> Any:
        return value == 1 if _kind(value) == "f" and np.all((value == 0) | (value == 1) | np.isnan(value)) else value

    return lambda left, right: operation(truth(left), truth(right))


def _invert(value: Any) -> Any:
    if _kind(value) != "b":
        raise ValueError("~ needs true and false values. For zeros and ones, use == 0")
    return ~value


# By the name that replaces each. Integer products overflow without a word, and NumPy adds booleans as "or".
OPERATORS: dict[str, Callable[..., Any]] = {
    "_Mult": _widened(operator.mul, "biuf", np.float64),
    "_Pow": _widened(operator.pow, "biuf", np.float64),
    "_Add": _widened(_unwrapped(operator.add), "b", np.int64),
    "_Sub": _widened(_unwrapped(operator.sub), "b", np.int64),
    "_BitAnd": _logical(operator.and_),
    "_BitOr": _logical(operator.or_),
    "_BitXor": _xor,
    "_Invert": _invert,
}


def guarded(node: ast.BinOp | ast.UnaryOp) -> ast.AST:
    name = f"_{type(node.op).__name__}"
    operands = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
    return ast.Call(ast.Name(name, ast.Load()), operands, []) if name in OPERATORS else node


def lacks_parentheses(tree: ast.AST) -> bool:
    """Return whether a comparison lacks parentheses, as in `x > 3 & y`, which Python reads as `x > (3 & y)`."""
    sides = (side for node in ast.walk(tree) if isinstance(node, ast.Compare) for side in node.comparators)
    return any(
        isinstance(side, ast.BinOp)
        and isinstance(side.op, ast.BitAnd | ast.BitOr)
        and isinstance(side.left, ast.Constant | ast.UnaryOp)
        for side in sides
    )
