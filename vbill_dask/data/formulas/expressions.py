"""One factor of a formula: a column, or Python on columns."""

import ast
import builtins
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ...errors import InputError, listing, suggestion
from ...units import Array
from ..columns import Column, Labels, Rows, as_labels, normalize
from .operators import OPERATORS, guarded, lacks_parentheses
from .restriction import forbidden
from .transforms import STATEFUL

_TOKEN = re.compile(r"""`([^`]*)`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_CONTRASTS = ("contr", "Treatment", "Poly", "Sum", "Helmert", "Diff")
_UFUNCS = ("log", "log10", "log2", "log1p", "exp", "exp2", "expm1", "sqrt", "abs", "sin", "cos")
# What these return for a row depends on the other rows of its chunk.
_ACROSS_ROWS = re.compile(
    r"(nan)?(mean|median|std|var|sum|prod|a?min|a?max|quantile|percentile|cum\w+|arg(sort|min|max))|average|mode"
    r"|rank|shift|lag|diff|pct_change|rolling|expanding|ewm|qcut|groupby|transform|value_counts|n?unique|factorize"
    r"|codes|duplicated|[fb]fill|interpolate|roll|sort(_values|ed)?|i?loc|index|size|shape|len|ptp|random|cc|cr|cs"
)


@dataclass(frozen=True)
class Coded:
    """What `C(...)` returns: values to treat as categories, and formulaic's arguments for coding them."""

    labels: Labels
    contrasts: Any = None
    levels: list[Any] | None = None
    spans_intercept: bool = True


def _categorical(values: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Coded:
    column, missing = normalize("C(...)", values)
    if missing is not None and missing.any():
        raise ValueError("it has no category for some rows")
    return Coded(as_labels(column), contrasts, None if levels is None else list(levels), spans_intercept)


def _same(values: Any) -> Any:
    return values


FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in _CONTRASTS},
    **{name: getattr(np, name) for name in _UFUNCS},
    **{
        name: getattr(builtins, name)
        for name in ("int", "float", "str", "bool", "round", "list", "range", "dict", "tuple", "set")
    },
    "exp10": lambda x: np.power(10.0, x),
    "np": np,
    "pd": pd,
    "I": _same,
    "offset": _same,
    "C": _categorical,
}


def missing_column(name: str, columns: Sequence[str]) -> InputError:
    spaced = [each for each in columns if not each.isidentifier() and name in re.split(r"\W+", each)]
    hint = f"For {spaced[0]!r}, write `{spaced[0]}` in backticks." if spaced else suggestion(name, columns)
    return InputError(f"There is no column {name!r}. {hint}")


def _identifier(column: str) -> str:
    return f"_column_{column.encode().hex()}"


def python_tree(text: str) -> tuple[ast.Expression, dict[str, str]]:
    """The parsed expression, and the columns that its backticks stood for."""
    quoted = {_identifier(match[1]): match[1] for match in _TOKEN.finditer(text) if match[1] is not None}
    try:
        source = _TOKEN.sub(lambda match: match[0] if match[1] is None else _identifier(match[1]), text)
        return ast.parse(source.strip(), mode="eval"), quoted
    except SyntaxError as error:
        raise InputError(f"`{text}` is not valid Python: {error.msg}.") from None


class _Resolver(ast.NodeTransformer):
    """Gives columns safe names, and routes stateful transforms and some operators through our own functions."""

    def __init__(self, quoted: dict[str, str], available: Sequence[str]) -> None:
        self.quoted, self.available = quoted, available
        self.columns: dict[str, str] = {}  # by identifier
        self.others: set[str] = set()
        self.calls: dict[str, ast.Call] = {}  # stateful ones, inner before outer
        self.coded: set[str] = set()  # columns given straight to C()

    def _column(self, name: str) -> ast.Name:
        if name not in self.available:
            raise missing_column(name, self.available)
        self.columns[_identifier(name)] = name
        return ast.Name(_identifier(name), ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.quoted or node.id in self.available:
            return self._column(self.quoted.get(node.id, node.id))
        self.others.add(node.id)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)  # R's column names have dots
        return self._column(dotted) if dotted in self.available else self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp | ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return guarded(node)

    visit_UnaryOp = visit_BinOp

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if not isinstance(function, ast.Name):
            return self.generic_visit(node)
        if function.id == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        node.args = [self.visit(each) for each in node.args]
        node.keywords = [self.visit(each) for each in node.keywords]
        if function.id in STATEFUL:
            key = ast.unparse(node)
            node.args = [ast.Constant(key), ast.Constant(function.id), *node.args]
            node.func = ast.Name("_stateful", ast.Load())
            self.calls[key] = node
            return node
        self.others.add(function.id)
        first = node.args[0] if node.args else None
        if function.id == "C" and isinstance(first, ast.Name) and first.id in self.columns:
            self.coded.add(self.columns[first.id])
            node.args[0] = ast.Subscript(ast.Name("_raw", ast.Load()), ast.Constant(self.columns[first.id]), ast.Load())
        return node


@lru_cache(maxsize=4096)
def _resolve(text: str, available: tuple[str, ...]) -> tuple[ast.Expression, _Resolver]:
    tree, quoted = python_tree(text)
    resolver = _Resolver(quoted, available)
    return ast.fix_missing_locations(resolver.visit(tree)), resolver


def _series(column: Column) -> pd.Series:
    if isinstance(column, Labels):
        return column.series()
    narrow = column.dtype.kind in "iu" and column.dtype != np.uint64
    return pd.Series(column.astype(np.int64, copy=False) if narrow else column, copy=False)


@dataclass(frozen=True)
class Expression:
    text: str
    lookup: bool  # whether `text` is simply a column's name
    columns: tuple[str, ...]
    context: dict[str, Any] = field(default_factory=dict)  # the caller's variables that it uses
    refusal: str | None = None  # why it may not be run, if it came from a file

    @staticmethod
    def of(text: str, lookup: bool, available: Sequence[str], context: Mapping[str, Any]) -> "Expression":
        if lookup:
            if text not in available:
                raise missing_column(text, available)
            return Expression(text, True, (text,))
        tree, found = _resolve(text, tuple(available))
        if lacks_parentheses(python_tree(text)[0]):
            raise InputError(f"In `{text}`, & and | bind before comparisons. Use parentheses, as in (x > 1) & (z > 2).")
        nodes = list(ast.walk(tree))
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        bound |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        attributes = {
            node.attr for node in nodes if isinstance(node, ast.Attribute) and getattr(node.value, "attr", "") != "str"
        }
        foreign = found.others - bound - set(FUNCTIONS)
        for name in sorted(attributes | (foreign - set(context))):
            if _ACROSS_ROWS.fullmatch(name) and "contr." + name not in text:
                raise across_rows(text)
        for name in foreign - set(context):
            if re.search(rf"\b{re.escape(name)}\s*\(", text):
                hint = "Use C(x)." if name == "factor" else suggestion(name, [*FUNCTIONS, *STATEFUL])
                raise InputError(f"`{text}` calls {name}(), which is unknown. {hint}")
            raise missing_column(name, available)
        if not found.columns:
            raise InputError(f"`{text}` uses no column of the data. {suggestion(text, available)}")
        used = {name: context[name] for name in sorted(foreign) if name in context}
        return Expression(text, False, tuple(found.columns.values()), used)

    @staticmethod
    def restored(
        text: str, lookup: bool, columns: Sequence[str], context: Mapping[str, Any], trust: bool
    ) -> "Expression":
        """From a saved file. One that may not be run fails only when it is needed, so that the fit still opens."""
        if lookup:
            return Expression(text, True, tuple(columns))
        tree, found = _resolve(text, tuple(columns))
        used = {name: context[name] for name in sorted(found.others) if name in context}
        what = None if trust else forbidden(tree, found.others, [*FUNCTIONS, *used])
        refusal = what and (
            f"The saved formula's term `{text}` uses {what}, which a loaded fit may not run. Supply your own "
            "functions with load(path, context={...}), or, if you trust the file, load it with trust=True."
        )
        return Expression(text, False, tuple(columns), used, refusal)

    @property
    def stateful_calls(self) -> list[str]:
        """Their keys in the state, inner before outer and left to right."""
        return [] if self.lookup else list(self._resolved[1].calls)

    @property
    def _resolved(self) -> tuple[ast.Expression, _Resolver]:
        return _resolve(self.text, self.columns)

    @property
    def coded_columns(self) -> set[str]:
        return set() if self.lookup else self._resolved[1].coded

    @property
    def reads_text(self) -> bool:
        """Whether it compares with text, or uses text's methods."""
        return not self.lookup and re.search(r"""[=!]=\s*['"]|isin\(.['"]|\.str\b""", self.text) is not None

    @property
    def arithmetic(self) -> bool:
        """Whether it surely gives numbers for numbers, each row's from that row alone."""
        return self.rowwise and (self.lookup or "C" not in self._resolved[1].others)

    @property
    def rowwise(self) -> bool:
        """Whether a row's value surely depends on that row alone, once transforms have their state."""
        if self.lookup:
            return True
        tree, found = self._resolved
        known = all(
            name in (*_UFUNCS, *_CONTRASTS, "I", "offset", "C", "np") or isinstance(self.context.get(name), int | float)
            for name in found.others
        )
        return known and all(
            ast.unparse(node).startswith("contr.") or isinstance(getattr(np, node.attr, None), np.ufunc | float)
            if isinstance(node, ast.Attribute)
            else not isinstance(node, ast.Subscript | ast.MatMult) or ast.unparse(node).startswith("_raw[")
            for node in ast.walk(tree)
        )

    def waiting(self, state: Mapping[str, Any]) -> list[str]:
        """Its stateful calls that lack their state, but whose arguments can be computed."""
        calls = [key for key in self.stateful_calls if not state.get(key, {}).get("done")]
        return [key for key in calls if not any(inner != key and repr(inner)[1:-1] in key for inner in calls)]

    def arguments(self, key: str, rows: Rows, state: Mapping[str, Any]) -> Any:
        """The transform that a stateful call makes, bound to its arguments."""
        call = self._resolved[1].calls[key]
        bind = ast.Call(ast.Name("_bind", ast.Load()), call.args[1:], call.keywords)
        return self._run(ast.fix_missing_locations(ast.Expression(bind)), rows, state)

    def evaluate(self, rows: Rows, state: Mapping[str, Any]) -> Any:
        """Whatever the Python gives."""
        return rows.columns[self.text] if self.lookup else self._run(self._resolved[0], rows, state)

    def values(self, rows: Rows, state: Mapping[str, Any]) -> Array | Coded:
        """Categories, or finite numbers with a row for each row."""
        result = self.evaluate(rows, state)
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, Coded):
            return result
        if isinstance(result, dict | pd.DataFrame):
            result = np.column_stack([np.asarray(result[key], np.float64) for key in result])
        if not hasattr(result, "dtype") and not isinstance(result, Labels):
            result = np.asarray(result)
        if np.shape(getattr(result, "codes", result))[:1] != (len(rows),):
            raise across_rows(self.text)
        column, missing = (result, None) if self.lookup else normalize(self.text, result)
        if missing is not None and isinstance(column, np.ndarray) and column.dtype.kind == "f":
            missing = (missing | np.isinf(column)).reshape(len(rows), -1).any(axis=1)
        if missing is not None and missing.any():
            where = rows.take(np.flatnonzero(missing)[:1]).columns
            shown = ", ".join(f"{name} is {listing(_series(where[name]))}" for name in self.columns)
            raise InputError(f"`{self.text}` has no finite value where {shown}. Change the term, or drop such rows.")
        if isinstance(column, Labels):
            return Coded(column)
        if column.dtype.kind in "mM":  # seconds, since 1970 for a date
            return (column - column.dtype.type(0, "s")) / np.timedelta64(1, "s")
        return column

    def _run(self, tree: ast.Expression, rows: Rows, state: Mapping[str, Any]) -> Any:
        if self.refusal:
            raise InputError(self.refusal)

        def bind(function: str, *arguments: Any, **keywords: Any) -> Any:
            return STATEFUL[function](*arguments, **keywords)

        names = {
            **self.context,
            **FUNCTIONS,
            **{
                node.id: _series(rows.columns[self._resolved[1].columns[node.id]])
                for node in ast.walk(tree)
                if isinstance(node, ast.Name) and node.id in self._resolved[1].columns
            },
            "_raw": rows.columns,
            **OPERATORS,
            "_bind": bind,
            "_stateful": lambda key, *arguments, **keywords: bind(*arguments, **keywords).apply(state[key]),
        }
        try:
            return eval(compile(tree, "<formula>", "eval"), names)
        except InputError:
            raise
        except Exception as error:
            text = [name for name in self.columns if isinstance(rows.columns[name], Labels)]
            hint = (
                f" Column {text[0]!r} holds text: {listing(_series(rows.columns[text[0]]).unique(), 5)}."
                if text
                else ""
            )
            raise InputError(f"`{self.text}` cannot be computed: {str(error).rstrip('.')}.{hint}") from None


def across_rows(text: str) -> InputError:
    if "to_datetime" in text and "format" not in text:
        return InputError(f"`{text}` guesses the dates' format anew in each chunk. Give it format=...")
    return InputError(
        f"`{text}` depends on other rows, so it would differ from chunk to chunk. Use center(), scale(), "
        "standardize(), poly() or bs(), which see all the rows, or compute the column beforehand."
    )
