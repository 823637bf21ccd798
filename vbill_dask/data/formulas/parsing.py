"""Splitting a formula into response, terms, offsets and the group term."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import formulaic
from formulaic.errors import FormulaicError

from ...errors import InputError, listing
from .expressions import Expression, missing_column, python_tree

_QUOTED = re.compile(r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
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

    @property
    def expressions(self) -> list[Expression]:
        return [self.response, *self.offsets, *self.factors.values()]


def _bars(text: str) -> Iterator[tuple[int, int, int]]:
    """Where each `(left | right)` opens, splits and closes. A bar in a call or in braces is Python's."""
    masked = _QUOTED.sub(lambda match: "_" * len(match[0]), text)
    opened: list[tuple[int, bool, list[int]]] = []
    for position, character in enumerate(masked):
        if character in "([{":
            called = character != "(" or re.search(r"[\w)\]]\s*$", masked[:position]) is not None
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
    bare = _QUOTED.sub(lambda match: "_" * len(match[0]), text)
    for word, spelling in _FROM_R.items():
        if re.search(rf"(?<![\w.]){re.escape(word)}", bare) and word not in columns:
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


def _parse(text: str, available: Sequence[str]) -> Any:
    try:
        return formulaic.Formula(text, _context={"__formulaic_variables_available__": list(available)})
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()[0]
        raise InputError(f"The formula cannot be read: {reason}") from None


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


def parse(text: str, columns: Sequence[str], context: Mapping[str, Any], reserved: Sequence[str] = ()) -> Formula:
    """`context` has the caller's variables, and `.` stands for every column that is not `reserved`."""
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as 'y ~ x', not {type(text).__name__}.")
    _refuse_mistakes(text, columns)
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
        effects = list(_parse(f"y ~ {text[start + 1 : bar]}", []).rhs)
        if not effects:
            raise InputError(f"`{text[start : end + 1]}` has no effects. For a random intercept, use `(1 | g)`.")
    parsed = _parse(plain, [name for name in columns if name not in (group, *reserved)])
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise InputError(f"The formula {text!r} needs a response and one `~`, as in 'y ~ x'.")
    left = [factor for term in parsed.lhs for factor in term.factors]
    if len(left) != 1 or left[0].eval_method.value == "literal" or left[0].expr == _GROUP:
        raise InputError("The formula needs exactly one response. Put arithmetic inside I(), as in 'I(a / b) ~ x'.")

    def expression(factor: Any) -> Expression:
        return Expression.of(factor.expr, factor.eval_method.value == "lookup", columns, context)

    terms, offsets, grouped = [], [], False
    for term in parsed.rhs:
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
    factors = {
        factor.expr: expression(factor)
        for term in (*terms, *effects)
        for factor in term.factors
        if factor.eval_method.value != "literal"
    }
    return Formula(text, expression(left[0]), terms, effects, group, offsets, factors)
