"""One factor of a formula: a column, or Python on columns."""

import ast
import builtins
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ...core.censoring import INTERVAL
from ...core.errors import InputError, listing, suggestion
from ...core.units import Array
from ..columns import Column, Labels, Rows, as_labels, normalize
from .calls import require_plain_calls, time_arguments
from .gaps import Tracer, gaps_in
from .methods import METHODS
from .operators import OPERATORS, lacks_parentheses
from .resolving import Resolver, missing_column, python_tree, resolve
from .restriction import forbidden
from .surv import CALL, kind_of_call, surv
from .transforms import STATEFUL

_CONTRASTS = ("contr", "Treatment", "Poly", "Sum", "Helmert", "Diff")
_UFUNCS = ("log", "log10", "log2", "log1p", "exp", "exp2", "expm1", "sqrt", "abs", "sin", "cos")
# What these return for a row depends on the other rows of its chunk.
_ACROSS_ROWS = re.compile(
    r"(nan)?(mean|median|std|var|sum|prod|a?min|a?max|quantile|percentile|cum\w+|arg(sort|min|max))|average|mode"
    r"|rank|shift|lag|diff|pct_change|rolling|expanding|ewm|qcut|groupby|transform|value_counts|n?unique|factorize"
    r"|codes|duplicated|[fb]fill|interpolate|roll|sort(_values|ed)?|i?loc|index|size|shape|len|ptp|random|cc|cr|cs"
)
_READS_TEXT = re.compile(r"""[=!]=\s*['"]|isin\(.['"]|\.str\b|\bto_(datetime|timedelta|numeric)\(""")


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
    CALL: surv,
}


def as_series(column: Column) -> pd.Series:
    """Return the column as a term sees it: a copy, since the column may be the user's, and a term may write to it."""
    if isinstance(column, Labels):
        if not column.ordered and (column.codes < 0).any():
            return pd.Series(column.levels.array.take(column.codes, allow_fill=True))
        return column.series().copy() if column.ordered else column.series()
    narrow = column.dtype.kind in "iu" and (column.dtype != np.uint64 or column.max(initial=0) < 2**62)  # so sums fit
    return pd.Series(column.astype(np.int64) if narrow else column.copy(), copy=False)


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
        tree, references = resolve(text, tuple(available))
        if lacks_parentheses(python_tree(text)[0]):
            raise InputError(f"In `{text}`, & and | bind before comparisons. Use parentheses, as in (x > 1) & (z > 2).")
        nodes = list(ast.walk(tree))
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        bound |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        attributes = {
            node.attr for node in nodes if isinstance(node, ast.Attribute) and getattr(node.value, "attr", "") != "str"
        }
        foreign = references.others - bound - set(FUNCTIONS)
        for name in sorted(attributes | (foreign - set(context))):
            if _ACROSS_ROWS.fullmatch(name) and "contr." + name not in text:
                raise across_rows(text)
        for name in foreign - set(context):
            if re.search(rf"\b{re.escape(name)}\s*\(", text):
                hint = "Use C(x)." if name == "factor" else suggestion(name, [*FUNCTIONS, *STATEFUL])
                raise InputError(f"`{text}` calls {name}(), which is unknown. {hint}")
            raise missing_column(name, available)
        if not references.columns:
            raise InputError(f"`{text}` uses no column of the data. {suggestion(text, available)}")
        used = {name: context[name] for name in sorted(foreign) if name in context}
        require_plain_calls(text, tree, used | FUNCTIONS)
        expression = Expression(text, False, tuple(references.columns.values()), used)
        expression._require_narrow()
        return expression

    def _require_narrow(self) -> None:
        """Refuse a transform that has too many columns before any row is read, by binding it to no rows."""
        references = self._resolved[1]
        for call in references.calls.values():
            settings = [*call.args[3:], *call.keywords]
            if len(call.args) > 2 and not any(
                getattr(n, "id", "") in references.columns for s in settings for n in ast.walk(s)
            ):
                empty = ast.List([], ast.Load())
                bind = ast.Call(ast.Name("_bind", ast.Load()), [call.args[1], empty, *call.args[3:]], call.keywords)
                self._run(ast.fix_missing_locations(ast.Expression(bind)), Rows({}), {})

    @staticmethod
    def restored(
        text: str, lookup: bool, columns: Sequence[str], context: Mapping[str, Any], trust: bool
    ) -> "Expression":
        """Rebuild an expression from a saved file.

        One that may not be run fails only when it is needed, so that the fit still opens.
        """
        if lookup:
            return Expression(text, True, tuple(columns))
        tree, references = resolve(text, tuple(columns))
        used = {name: context[name] for name in sorted(references.others) if name in context}
        what = None if trust else forbidden(tree, references.others, [*FUNCTIONS, *used])
        refusal = what and (
            f"The saved formula's term `{text}` uses {what}, which a loaded fit may not run. Supply your own "
            "functions with load(path, context={...}), or, if you trust the file, load it with trust=True."
        )
        return Expression(text, False, tuple(columns), used, refusal)

    @property
    def stateful_calls(self) -> list[str]:
        """The state's key for each stateful transform, inner before outer and left to right."""
        return [] if self.lookup else list(self._resolved[1].calls)

    @property
    def _resolved(self) -> tuple[ast.Expression, Resolver]:
        return resolve(self.text, self.columns)

    @property
    def coded_columns(self) -> set[str]:
        return set() if self.lookup else set(self._resolved[1].coded)

    @property
    def value_columns(self) -> set[str]:
        """The columns that are used in some other way than by giving them straight to C()."""
        return set(self.columns) if self.lookup else set(self._resolved[1].uses - self._resolved[1].coded)

    @property
    def tolerated(self) -> set[str]:
        """The columns whose gaps it may handle itself."""
        if self.censored == INTERVAL:
            return set(self.columns)
        return set() if self.lookup else self._resolved[1].tolerated

    @cached_property
    def censored(self) -> str | None:
        """The kind of censoring, if it is a Surv() response."""
        if self.lookup or not self.text.startswith(f"{CALL}("):
            return None
        call = python_tree(self.text)[0].body
        return kind_of_call(call, self.shown) if isinstance(call, ast.Call) else None

    @property
    def shown(self) -> str:
        """The expression's text, as the user wrote it."""
        return self.text.removeprefix("_") if self.text.startswith(f"{CALL}(") else self.text

    @property
    def is_offset(self) -> bool:
        return not self.lookup and self.text.startswith("offset(")

    def unknown(self, rows: Rows) -> Array:
        """The rows in which its value would rest on a gap that it does not handle."""
        if self.censored == INTERVAL:
            return np.isinf(self.evaluate(rows, {})).all(axis=1)
        tree, references = self._resolved
        gaps = {key: gaps_in(rows.columns[name]) for key, name in references.columns.items()}
        coded = np.zeros(len(rows), bool)
        for name in references.coded:
            coded |= gaps_in(rows.columns[name])
        if not any(each.any() for each in gaps.values()):
            return coded
        return coded | Tracer(gaps, lambda node: self._run(ast.Expression(node), rows, None), len(rows)).unknown(tree)

    @property
    def reads_text(self) -> bool:
        """Whether it compares with text, or uses text's methods."""
        words = [
            value
            for each in self.context.values()
            for value in (each if isinstance(each, list | tuple | set) else [each])
        ]
        return not self.lookup and (bool(_READS_TEXT.search(self.text)) or any(isinstance(each, str) for each in words))

    @property
    def arithmetic(self) -> bool:
        """Whether it surely gives numbers for numbers, each row's from that row alone."""
        return self.rowwise and (self.lookup or "C" not in self._resolved[1].others)

    @property
    def rowwise(self) -> bool:
        """Whether a row's value surely depends on that row alone, once transforms have their state."""
        if self.lookup:
            return True
        tree, references = self._resolved
        known = all(
            name in (*_UFUNCS, *_CONTRASTS, "I", "offset", "C", "np", CALL)
            or isinstance(self.context.get(name), int | float)
            for name in references.others
        )
        return known and all(
            ast.unparse(node).startswith("contr.") or isinstance(getattr(np, node.attr, None), np.ufunc | float)
            if isinstance(node, ast.Attribute)
            else not isinstance(node, ast.Subscript | ast.MatMult) or ast.unparse(node).startswith("_raw[")
            for node in ast.walk(tree)
        )

    def waiting(self, state: Mapping[str, Any]) -> list[str]:
        """Return the stateful calls, such as `scale(x)`, that lack their state but whose arguments can be computed."""
        calls = [key for key in self.stateful_calls if not state.get(key, {}).get("done")]
        return [key for key in calls if not any(inner != key and repr(inner)[1:-1] in key for inner in calls)]

    def arguments(self, key: str, rows: Rows, state: Mapping[str, Any]) -> Any:
        """The transform that a stateful call makes, bound to its arguments."""
        call = self._resolved[1].calls[key]
        bind = ast.Call(ast.Name("_bind", ast.Load()), call.args[1:], call.keywords)
        return self._run(ast.fix_missing_locations(ast.Expression(bind)), rows, state)

    def numbers_as_times(self, rows: Rows) -> list[tuple[Array, str | None]]:
        """Return the values and the unit of each of the term's `time_arguments` that holds numbers."""
        suspects = []
        for argument, unit in [] if self.lookup else time_arguments(self._resolved[0]):
            with suppress(InputError):  # a part of a lambda cannot be run alone
                values = np.ravel(self._run(ast.Expression(argument), rows, None))
                if pd.api.types.infer_dtype(values) in ("integer", "floating") and pd.notna(values).any():
                    suspects.append((values[pd.notna(values)], unit))
        return suspects

    def evaluate(self, rows: Rows, state: Mapping[str, Any]) -> Any:
        """Run the expression on these rows, and return its result unchecked."""
        return rows.columns[self.text] if self.lookup else self._run(self._resolved[0], rows, state)

    def values(self, rows: Rows, state: Mapping[str, Any]) -> Array | Coded:
        """Return the checked result: categories, or finite numbers with a row for each row."""
        result = self.evaluate(rows, state)
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, Coded):
            return replace(result, labels=self._in_declared_order(result.labels, rows))
        if isinstance(result, dict | pd.DataFrame):
            result = np.column_stack([np.asarray(result[key], np.float64) for key in result])
        if not hasattr(result, "dtype") and not isinstance(result, Labels):
            result = np.asarray(result)
        if np.shape(getattr(result, "codes", result))[:1] != (len(rows),):
            raise across_rows(self.text)
        column, missing = (result, None) if self.lookup or self.censored == INTERVAL else normalize(self.text, result)
        if missing is not None and isinstance(column, np.ndarray) and column.dtype.kind == "f":
            infinite = np.isposinf(column) if self.is_offset else np.isinf(column)  # no exposure has the log -inf
            missing = (missing | infinite).reshape(len(rows), -1).any(axis=1)
        if missing is not None and missing.any():
            where = rows.take(np.flatnonzero(missing)[:1]).columns
            shown = ", ".join(f"{name} is {listing(as_series(where[name]))}" for name in self.columns)
            raise InputError(f"`{self.shown}` has no finite value where {shown}. Change the term, or drop such rows.")
        if isinstance(column, Labels):
            return Coded(self._in_declared_order(column, rows))
        if column.dtype.kind in "mM":  # seconds, since 1970 for a date
            return (column - column.dtype.type(0, "s")) / np.timedelta64(1, "s")
        return column

    def _in_declared_order(self, labels: Labels, rows: Rows) -> Labels:
        """Restore the order of declared categories after their gaps are filled, and so the baseline.

        A new level comes last.
        """
        source = rows.columns[self.columns[0]]
        if labels.declared or not self.tolerated or not isinstance(source, Labels) or not source.declared:
            return labels
        new = labels.levels[~labels.levels.isin(source.levels)]
        if len(new) > 1:
            return labels
        levels = source.levels.append(new)
        return Labels(levels.get_indexer(labels.levels)[labels.codes], levels, True)

    def _run(self, tree: ast.Expression, rows: Rows, state: Mapping[str, Any] | None) -> Any:
        """With no `state`, a transform gives its argument, which has the same gaps as its result."""
        if self.refusal:
            raise InputError(self.refusal)

        def bind(function: str, *arguments: Any, **keywords: Any) -> Any:
            return STATEFUL[function](*arguments, **keywords)

        def transform(key: str, *arguments: Any, **keywords: Any) -> Any:
            bound = bind(*arguments, **keywords)
            return pd.Series(bound.x) if state is None else bound.apply(state[key])

        names = {
            **self.context,
            **FUNCTIONS,
            **{
                node.id: as_series(rows.columns[self._resolved[1].columns[node.id]])
                for node in ast.walk(tree)
                if isinstance(node, ast.Name) and node.id in self._resolved[1].columns
            },
            "_raw": rows.columns,
            **OPERATORS,
            **METHODS,
            "_bind": bind,
            "_stateful": transform,
        }
        try:
            with np.errstate(all="ignore"):  # values that are not finite are judged afterwards
                return eval(compile(tree, "<formula>", "eval"), names)
        except InputError:
            raise
        except Exception as error:
            text = [name for name in self.columns if isinstance(rows.columns.get(name), Labels)]
            hint = (
                f" Column {text[0]!r} holds text: {listing(as_series(rows.columns[text[0]]).unique(), 5)}."
                if text
                else ""
            )
            if any(
                isinstance(node, ast.BoolOp | ast.Not) or len(getattr(node, "ops", ())) > 1 for node in ast.walk(tree)
            ):
                hint = " Join conditions with &, | and ~, as in (x > 1) & (x < 2)."
            raise InputError(f"`{self.shown}` cannot be computed: {str(error).rstrip('.')}.{hint}") from None


def across_rows(text: str) -> InputError:
    return InputError(
        f"`{text}` depends on other rows, so it would differ from chunk to chunk. Use center(), scale(), "
        "standardize(), poly() or bs(), which see all the rows, or compute the column beforehand."
    )
