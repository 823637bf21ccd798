"""The group terms and smooths of a formula, as they are written."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from formulaic.parser.types import Factor, Term

from ...core.errors import InputError
from ...core.structure import ABSORBED
from ..relations import Among, graph_of, matrix_of
from .names import QUOTED, aliased, unaliased
from .resolving import missing_column, python_tree
from .smooths import CYCLIC, MARGIN, SMOOTH

ONE = Term([Factor("1", eval_method="literal")])  # the intercept, as formulaic has it
_NAME = r"`[^`]*`|[\w.]+"


@dataclass(frozen=True)
class Bar:
    """A term `(effects | factor)`."""

    ids: tuple[str, ...]  # the columns whose combinations are the factor's levels
    effects: list[Any]  # formulaic's terms
    independent: bool  # whether it has two bars
    kind: str = ""  # as in `Varying`
    label: str = ""  # such as "ar1(t)" or "a^b". The factor of a group term is named after its columns.
    among: Among | None = None  # the caller's map or matrix

    @property
    def factor(self) -> str:
        return self.label or ":".join(self.ids)

    def prefixed(self, prefix: str) -> "Bar":
        """Return the term for another predictor. A series or a map is then another factor."""
        return replace(self, label=prefix + self.label) if self.label else self


@dataclass(frozen=True)
class Curve:
    """A term `s(x, k=..., by=...)` or `te(x, z, ...)`. The fields hold the text of expressions."""

    variables: tuple[str, ...]
    bases: tuple[str, ...]  # for each variable
    by: str | None
    cyclic: bool = False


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


def split_absorbed(text: str, columns: Sequence[str]) -> tuple[str, list[Bar]]:
    """Return a formula up to any bar that is outside all brackets, and the factors after that."""
    depth, bars = 0, []
    for position, character in enumerate(QUOTED.sub(lambda match: "_" * len(match[0]), text)):
        depth += (character in "([{") - (character in ")]}")
        bars += [position] * (character == "|" and not depth)
    if not bars:
        return text, []
    if len(bars) > 1 or "~" in QUOTED.sub("", text[bars[0] :]):
        raise InputError(
            "A formula can have one `|` outside parentheses, which comes before the absorbed effects. Instrumental "
            "variables are not supported. A group term needs parentheses, as in `y ~ x + (1 | g)`."
        )
    by_columns: dict[frozenset[str], Bar] = {}
    for factor in _split(text[bars[0] + 1 :], "+"):
        parts = [
            re.sub(r"^(?:C|factor)\s*\((.*)\)$", r"\1", each)
            for part in _split(factor, "^")
            for each in _split(part, ":")
        ]
        if not all(re.fullmatch(_NAME, part) for part in parts):
            raise InputError(
                f"`{factor}` cannot be absorbed. After the bar, write columns or combinations, as in `| a + b^c`. For "
                "slopes that vary by level, write (0 + x | a) or x:C(a) before the bar."
            )
        ids = tuple(dict.fromkeys(part.strip("`") for part in parts))
        for name in (name for name in ids if name not in columns):
            raise missing_column(name, columns)
        by_columns.setdefault(frozenset(ids), Bar(ids, [ONE], False, ABSORBED, "^".join(ids)))
    return text[: bars[0]], list(by_columns.values())


def source_of(node: ast.expr, quoted: Mapping[str, str], columns: Sequence[str]) -> str:
    """Return the text of part of a `python_tree`, with the columns' own names."""
    source = re.sub(r"\w+", lambda word: f"`{quoted[word[0]]}`" if word[0] in quoted else word[0], ast.unparse(node))
    return unaliased(source, columns)


class Call:
    """A call to one of the functions that make a term, such as `s` or `ar1`."""

    def __init__(self, text: str, node: ast.Call, quoted: Mapping[str, str], columns: Sequence[str]) -> None:
        self.text, self.name, self.columns, self._quoted = text, ast.unparse(node.func), columns, quoted
        self.arguments, self.nodes = list(map(self.source, node.args)), {each.arg: each.value for each in node.keywords}
        self.keywords = {key: self.source(value) for key, value in self.nodes.items()}

    def source(self, node: ast.expr) -> str:
        return source_of(node, self._quoted, self.columns)

    def require(self, counts: tuple[int, ...], keywords: set[str], rule: str, needed: int = 0) -> None:
        if len(self.arguments) not in counts or self.keywords.keys() - keywords or len(self.keywords) < needed:
            raise InputError(f"`{self.text}` must have {rule}.")

    def column(self, source: str) -> str:
        name = re.sub(r"^(?:C|factor)\s*\((.*)\)$", r"\1", source)
        if not re.fullmatch(_NAME, name):
            raise InputError(f"In `{self.text}`, `{source}` must be the name of a column. Write {_USAGE[self.name]}.")
        if name.strip("`") not in self.columns:
            raise missing_column(name.strip("`"), self.columns)
        return name.strip("`")

    def value(self, keyword: str, context: Mapping[str, Any]) -> Any:
        """Return a keyword's value among the caller's variables."""
        try:
            return eval(self.keywords[keyword], dict(context))
        except Exception as error:
            raise InputError(f"In `{self.text}`, `{keyword}` cannot be found: {str(error).rstrip('.')}.") from None


_USAGE = {
    "ar1": "ar1(t), or ar1(t, by=g) for a series in each level of g",
    "rw1": "rw1(t)",
    "bym2": "bym2(area, graph=W)",
    "gr": "(1 | gr(id, cov=A)) or (1 | gr(id, precision=Q))",
}


def find_call(text: str, names: Sequence[str], columns: Sequence[str]) -> Call | None:
    """Return the call that this Python is, if it calls one of these functions at all."""
    if not names or not re.search(rf"\b({'|'.join(names)})\s*\(", text):
        return None
    tree, quoted = python_tree(aliased(text, columns))
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and getattr(node.func, "id", None) in names]
    if calls and calls != [tree.body]:
        raise InputError(f"In `{text}`, {ast.unparse(calls[-1].func)}() must be a term of its own.")
    return Call(text, calls[0], quoted, columns) if calls else None


def known_covariance(text: str, columns: Sequence[str], context: Mapping[str, Any]) -> tuple[str, Among | None] | None:
    """Return the column and the matrix, if the right of a bar is `gr(id, ...)`."""
    if (call := find_call(text.strip(), ["gr"], columns)) is None:
        return None
    if len(call.arguments) != 1 or len(call.keywords) > 1 or call.keywords.keys() - {"cov", "precision"}:
        raise InputError(f"`{call.text}` must have one column and one matrix, as in {_USAGE['gr']}.")
    column, keyword = call.column(call.arguments[0]), next(iter(call.keywords), None)
    return column, matrix_of(f"gr({column})", call.value(keyword, context), keyword == "precision") if keyword else None


def _curve(call: Call) -> Curve:
    keywords, basis = call.keywords, call.keywords.get("bs", "'tp'").strip("'")
    rule = "one variable, or two for a surface, and may have k, by and period, as in s(x, k=20, by=g)"
    call.require((1, 2) if call.name == "s" else (2,), {"k", "by", "bs", "period"}, rule)
    x, *others = call.arguments
    if basis == "re":
        cure = f"(0 + {others[0]} | {x})" if others else f"(1 | {x})"
        raise InputError(f"`{call.text}` is a group term. Write {cure}, with the grouping factor after the bar.")
    if basis in ("cc", "cp") and "period" not in keywords:
        raise InputError(
            f"`{call.text}` needs the length of its cycle. Write s({x}, period=...), such as 24 for hours."
        )
    if basis not in ("tp", "cr", "cc", "cp"):
        raise InputError(f"In `{call.text}`, there is no basis {basis!r}. Leave `bs` out, for a thin-plate spline.")
    if others and ("period" in keywords or x == others[0]):
        raise InputError(f"`{call.text}` is a surface, so it needs two different variables, and takes no period.")
    k = call.nodes.get("k")
    sizes = k.elts if isinstance(k, ast.Tuple | ast.List) else [k] * len(call.arguments)
    if len(sizes) != len(call.arguments):
        raise InputError(f"In `{call.text}`, k must be one number, or one for each variable.")
    transform = MARGIN if others else CYCLIC if "period" in keywords else SMOOTH
    period = f", period={keywords['period']}" if "period" in keywords else ""
    bases = (
        f"{transform}({each}{period}{'' if size is None else f', k={call.source(size)}'})"
        for each, size in zip(call.arguments, sizes, strict=True)
    )
    return Curve(tuple(call.arguments), tuple(bases), keywords.get("by"), bool(period))


def _process(call: Call, context: Mapping[str, Any]) -> Bar:
    """Return a series or a map, which gives each level one effect."""
    keywords = {"ar1": {"by"}, "rw1": set(), "bym2": {"graph"}}[call.name]
    call.require((1,), keywords, f"the form {_USAGE[call.name]}", call.name == "bym2")
    ids, shown = [call.column(call.arguments[0])], call.arguments[0]
    if "by" in call.keywords:
        ids, shown = [call.column(call.keywords["by"]), *ids], f"{shown}, by={call.keywords['by']}"
    label = f"{call.name}({shown})"
    among = graph_of(label, call.value("graph", context)) if call.name == "bym2" else None
    return Bar(tuple(ids), [ONE], False, call.name, label, among)


def term_call(factor: Any, columns: Sequence[str], context: Mapping[str, Any]) -> Call | None:
    """Return the call, if one of formulaic's factors is a smooth, a series or a map. The caller's own function wins."""
    names = [name for name in ("s", "te", "ar1", "rw1", "bym2") if not callable(context.get(name))]
    return find_call(factor.expr, names, columns) if factor.eval_method.value == "python" else None


def called_term(call: Call, context: Mapping[str, Any]) -> Bar | Curve:
    return _curve(call) if call.name in ("s", "te") else _process(call, context)
