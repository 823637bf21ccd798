"""The posterior of arithmetic on a fit's parameters. The text is parsed, and never run as Python."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...core.errors import InputError, listing, suggestion
from ...core.units import Array
from .forms import TABLE, DrawsPosterior, Posterior, describe, fixed_points, half_width

_POINTS = 1 << 15  # Sobol points of a Gaussian, which give an interval's ends to about 0.005 sd
_LINEAR = 1e-9  # of an sd: a contrast that is this close to a linear one has a Gaussian posterior
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": np.abs, "expit": special.expit, "tanh": np.tanh}


def _value(node: ast.AST, values: Mapping[str, Array]) -> Any:
    if isinstance(node, ast.Name):
        return values[node.id]
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return np.float64(node.value)  # type: ignore[arg-type]
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)](_value(node.left, values), _value(node.right, values))
    if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)](_value(node.operand, values))
    if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
        name = ast.unparse(node.func).removeprefix("np.")
        if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(node.args[0], values))
    raise SyntaxError


def _parsed(text: str, known: list[str]) -> tuple[ast.AST, dict[str, str]]:
    """Return the tree, and the summary's name for each of its variables."""
    quoted: dict[str, str] = {}

    def variable(match: re.Match[str]) -> str:
        quoted[name := f"_quoted_{len(quoted)}"] = match[1]
        return name

    # A name can hold backticks of its own, so those that are known are tried first.
    own = "".join(re.escape(name) + "|" for name in sorted(known, key=len, reverse=True) if "`" in name)
    source = re.sub(f"`({own}[^`]*)`", variable, f"`{text}`" if text in known else text)
    tree = ast.parse(source.strip(), mode="eval").body
    functions = {id(each) for node in ast.walk(tree) if isinstance(node, ast.Call) for each in ast.walk(node.func)}
    used = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in functions]
    _value(tree, dict.fromkeys(used, np.ones(1)))  # which refuses anything but arithmetic
    names = {each: quoted.get(each, each) for each in used}
    for name in (name for name in names.values() if name not in known):
        raise InputError(f"The summary has no row {name!r}. {suggestion(name, known)} Put odd names in backticks.")
    if not names:
        raise InputError(f"The contrast {text!r} names no parameter.")
    return tree, names


def _row(posterior: Posterior, text: str, level: float) -> Array:
    natural = {each.name: each for each in posterior.layout.natural}
    try:
        tree, names = _parsed(text, [*posterior.names, *natural])
    except (SyntaxError, RecursionError):
        raise InputError(
            f"{text!r} is not arithmetic on the summary's names. Use + - * / ** and {listing(_FUNCTIONS)}, and put odd "
            "names in backticks, as in `arm[T.b]` - `arm[T.c]`."
        ) from None
    own = {
        name: natural[name].positions if name in natural else (posterior.names.index(name),) for name in names.values()
    }
    used = sorted({j for positions in own.values() for j in positions})
    if isinstance(posterior, DrawsPosterior):
        draws = posterior.pooled[:, used]
    else:
        noise = fixed_points(_POINTS, len(used))
        draws = posterior.mean[used] + noise @ np.linalg.qr(posterior.root[used].T).R
    columns = {name: draws[:, np.searchsorted(used, positions)] for name, positions in own.items()}
    columns = {name: natural[name].transform(each) if name in natural else each[:, 0] for name, each in columns.items()}
    values = _value(tree, {variable: columns[name] for variable, name in names.items()})
    if not np.isfinite(values).all():
        raise InputError(f"{text!r} is not finite in {np.mean(~np.isfinite(values)):.1%} of the posterior.")
    if not isinstance(posterior, DrawsPosterior):
        line = np.linalg.lstsq(design := np.column_stack([np.ones(_POINTS), noise]), values)[0]
        mean, sd = line[0], np.linalg.norm(line[1:])
        if np.std(values - design @ line) < _LINEAR * (sd + abs(mean)) and values.std():
            return np.r_[mean, sd, mean + half_width(level) * sd * np.array([-1, 1]), special.ndtr(mean / sd)]
    return np.r_[describe(values[None], level)[0], np.mean(values > 0)]


def contrast_table(posterior: Posterior, expressions: Any, level: float) -> pd.DataFrame:
    texts = list(expressions) if isinstance(expressions, list | tuple | pd.Index) else [expressions]
    if not texts or not all(isinstance(each, str) for each in texts):
        raise InputError(f"Give a contrast as text, such as 'a - 2 * b', or a list of them, and not {expressions!r}.")
    with np.errstate(all="ignore"):
        return pd.DataFrame([_row(posterior, text, level) for text in texts], texts, [*TABLE, "positive"])
