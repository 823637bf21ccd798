"""Splitting a formula into response, terms, offsets and the group term."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import formulaic
from formulaic.parser.types import Factor, Term

from ...core.errors import InputError, listing
from .algebra import expand, require_few
from .expressions import Expression
from .names import QUOTED, aliased, unaliased
from .resolving import missing_column, python_tree

_GROUP = "__group__"
_FROM_R = {"as.factor(": "C(x)", "relevel(": "C(x, contr.treatment('level'))", "TRUE": "True", "FALSE": "False"}


@dataclass(frozen=True)
class Formula:
    text: str
    response: Expression
    terms: list[Any]  # formulaic's
    effects: list[Any]  # the terms left of the bar
    group: str | None
    offsets: list[Expression]
    factors: dict[str, Expression]  # of the terms and the effects
    total: Expression | None = None  # the trials, if the response is cbind(hits, misses)
    where: Expression | None = None

    @property
    def expressions(self) -> list[Expression]:
        return [self.response, *self.offsets, *self.factors.values(), *([self.total] if self.total else [])]


def _bars(text: str) -> Iterator[tuple[int, int, int]]:
    """Where each `(left | right)` opens, splits and closes. A bar in a call or in braces is Python's."""
    masked = QUOTED.sub(lambda match: "_" * len(match[0]), text)
    opened: list[tuple[int, bool, list[int]]] = []
    for position, character in enumerate(masked):
        if character in "([{":
            called = character != "(" or re.match(r"[\w)\]]", masked[:position].rstrip()[-1:]) is not None
            opened.append((position, called or any(python for _, python, _ in opened), []))
        elif character in ")]}" and opened:
            start, python, bars = opened.pop()
            if bars and not python:
                yield start, bars[0], position
        elif character == "|":
            if not opened:
                raise InputError("A group term needs parentheses, as in `y ~ x + (1 | g)`.")
            opened[-1][2].append(position)


def _refuse_mistakes(text: str, columns: Sequence[str]) -> None:
    """Formula algebra would drop these terms without a word."""
    bare = QUOTED.sub(lambda match: "_" * len(match[0]), text)
    for word, spelling in _FROM_R.items():
        ending = "" if word.endswith("(") else r"(?![\w.])"
        if re.search(rf"(?<![\w.]){re.escape(word)}{ending}", bare) and word not in columns:
            raise InputError(f"`{word.rstrip('(')}` is R's. Use {spelling}.")
    bare = re.sub(r"\boffset\s*\(", "offset_(", bare)
    for _ in range(20):  # calls and braces, from the inside out
        bare = re.sub(r"(?<=\w)\([^()]*\)|\{[^{}]*\}", "_", re.sub(r"(\w\([^()]*)(?<!\w)\([^()]*\)", r"\1_", bare))
    if re.search(r"\w\s*(\^|\*\*)", bare):
        raise InputError("In a formula, x^2 and x**2 mean x itself. For a square, write I(x**2).")
    if re.search(r"\w\s*-.*~|-\s*offset_", bare):
        raise InputError("In a formula, - removes a term. To subtract, write I(y - z) or offset(-z).")
    if "1" in columns and ("`1`" in text or re.search(r"(?<![\w.])\.(?![\w.])", bare)):
        raise InputError("A column called 1 would be taken for the intercept. Rename it, as by add_prefix('x').")


def _group_column(text: str, columns: Sequence[str]) -> str:
    name = text.strip()
    if name.startswith("|"):
        raise InputError("Uncorrelated effects (`||`) are not supported. Use `|`, which estimates the correlation.")
    name = re.sub(r"^C\((.*)\)$", r"\1", name).strip()
    if not re.fullmatch(r"`[^`]*`|[\w.]+", name):
        raise InputError(
            f"`{name}` is not one grouping column. Crossed and nested grouping factors are not supported. "
            "For one group for each combination, make a column of the combinations."
        )
    if name.strip("`") not in columns:
        raise missing_column(name.strip("`"), columns)
    return name.strip("`")


def _restored(terms: Any, columns: set[str]) -> list[Any]:
    """The terms, with the columns' own names in place of their aliases."""

    def factor(old: Any) -> Any:
        text = unaliased(old.expr, columns, old.eval_method.value == "lookup")
        return old if text == old.expr else Factor(text, eval_method=old.eval_method)

    return [Term([factor(each) for each in term.factors]) for term in terms]


def _counts(text: str, columns: Sequence[str], context: Mapping[str, Any]) -> tuple[Expression, Expression] | None:
    """The hits and the trials, if the response is cbind(hits, misses)."""
    tree, quoted = python_tree(aliased(text, columns))
    call = tree.body
    if not isinstance(call, ast.Call) or getattr(call.func, "id", None) != "cbind":
        return None
    if len(call.args) != 2 or call.keywords:
        raise InputError(f"`{text}` must have two columns, as in cbind(hits, misses).")

    def expression(node: ast.expr) -> Expression:
        source = re.sub(
            r"\w+", lambda word: f"`{quoted[word[0]]}`" if word[0] in quoted else word[0], ast.unparse(node)
        )
        return Expression.of(unaliased(source, columns), False, columns, context)

    hits, misses = call.args
    if isinstance(misses, ast.BinOp) and isinstance(misses.op, ast.Sub) and ast.dump(misses.right) == ast.dump(hits):
        with suppress(InputError):  # cbind(s, n - s) has n trials, so a prediction needs no s; but n may be a constant
            return expression(hits), expression(misses.left)
    return expression(hits), expression(ast.BinOp(hits, ast.Add(), misses))


def _row_filter(text: Any, columns: Sequence[str], context: Mapping[str, Any]) -> Expression:
    if not isinstance(text, str):
        raise InputError(f"`where` must be text such as 'year >= 2000', not {type(text).__name__}.")
    where = Expression.of(unaliased(aliased(text.strip(), columns), columns), False, columns, context)
    if where.stateful_calls:
        raise InputError(f"`where` must judge each row alone, but `{text}` depends on other rows. Use plain numbers.")
    return where


def _is_offset(factor: Any) -> bool:
    if factor.eval_method.value != "python":
        return False
    tree = python_tree(factor.expr)[0]
    calls = [
        node for node in ast.walk(tree) if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "offset"
    ]
    if calls and calls != [tree.body]:
        raise InputError(f"In `{factor.expr}`, offset() must be a term of its own.")
    return bool(calls)


def parse(
    text: str, columns: Sequence[str], context: Mapping[str, Any], reserved: Sequence[str] = (), where: Any = None
) -> Formula:
    """`context` has the caller's variables, and `.` stands for every column that is not `reserved`."""
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as 'y ~ x', not {type(text).__name__}.")
    try:
        formula = _parse(text, tuple(columns), context, reserved)
        return formula if where is None else replace(formula, where=_row_filter(where, columns, context))
    except RecursionError:
        raise InputError("A term is too long or too deeply nested. Compute it beforehand, as a column.") from None


def _parse(text: str, columns: Sequence[str], context: Mapping[str, Any], reserved: Sequence[str]) -> Formula:
    _refuse_mistakes(text, columns)
    names = set(columns)
    bars, plain, group, effects = list(_bars(text)), text, None, []
    groups = {_group_column(text[bar + 1 : end], columns) for _, bar, end in bars}
    if len(groups) > 1:
        raise InputError(
            f"The formula has more than one grouping factor ({listing(sorted(groups))}). Crossed and nested "
            "grouping factors are not supported. Keep one, and make the other a fixed effect."
        )
    if len(bars) > 1:
        raise InputError("Several group terms are not supported. Join them in one, as in `(1 + x | g)`.")
    if bars:
        (start, bar, end), group = bars[0], groups.pop()
        plain = f"{text[:start]} {_GROUP} {text[end + 1 :]}"
        effects = _restored(expand(aliased(f"y ~ {text[start + 1 : bar]}", names), []).rhs, names)
        if not effects:
            raise InputError(f"`{text[start : end + 1]}` has no effects. For a random intercept, use `(1 | g)`.")
    plain = aliased(plain, names)
    written = unaliased(plain.split("~")[0], names)  # formulaic does not see the response's columns behind aliases
    taken = {*re.findall(r"[\w.]+", QUOTED.sub(" ", written)), *re.findall("`([^`]*)`", written)}
    called = set(re.findall(r"[\w.]+(?=\()", written))
    excluded = {group, *reserved, *(taken - called)}
    parsed = expand(plain, [name for name in columns if name not in excluded])
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise InputError(f"The formula {text!r} needs a response and one `~`, as in 'y ~ x'.")
    left = [factor for term in _restored(parsed.lhs, names) for factor in term.factors]
    if len(left) != 1 or left[0].eval_method.value == "literal" or left[0].expr == _GROUP:
        raise InputError("The formula needs exactly one response. Put arithmetic inside I(), as in 'I(a / b) ~ x'.")

    def expression(factor: Any) -> Expression:
        return Expression.of(factor.expr, factor.eval_method.value == "lookup", columns, context)

    terms, offsets, grouped = [], [], False
    require_few(len(parsed.rhs))
    for term in _restored(parsed.rhs, names):
        special = [factor for factor in term.factors if factor.expr == _GROUP or _is_offset(factor)]
        if special and len(term.factors) > 1:
            raise InputError("An offset or a group term cannot be part of an interaction.")
        if not special:
            terms.append(term)
        elif special[0].expr == _GROUP:
            grouped = True
        else:
            offsets.append(expression(special[0]))
    if bool(group) != grouped or any(_is_offset(factor) for term in effects for factor in term.factors):
        raise InputError("Add the group term with `+`, and keep offsets outside it.")
    distinct = {factor.expr: factor for term in (*terms, *effects) for factor in term.factors}
    factors = {key: expression(factor) for key, factor in distinct.items() if factor.eval_method.value != "literal"}
    counts = _counts(left[0].expr, columns, context) if left[0].eval_method.value == "python" else None
    response, total = counts or (expression(left[0]), None)
    return Formula(text, response, terms, effects, group, offsets, factors, total)
