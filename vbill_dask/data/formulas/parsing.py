"""Splitting a formula into response, terms, offsets, group terms and smooths."""

import ast
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import formulaic
from formulaic.parser.types import Factor, Term

from ...core.errors import DataWarning, InputError, listing, warn
from ...core.layout import MEAN, ZERO
from ...core.structure import ABSORBED
from .additions import refuse_additions
from .algebra import expand, require_few
from .expressions import Expression
from .names import QUOTED, aliased, unaliased
from .resolving import python_tree
from .varying import (
    ONE,
    Bar,
    Curve,
    called_term,
    grouping_factors,
    known_covariance,
    source_of,
    split_absorbed,
    term_call,
)

_GROUP = "__group{}__"  # stands in for a group term while formulaic reads the rest
_DOT = re.compile(r"(?<![\w.])\.(?![\w.])")  # the term that stands for every other column
_FROM_R = {"as.factor(": "C(x)", "relevel(": "C(x, contr.treatment('level'))", "TRUE": "True", "FALSE": "False"}


@dataclass(frozen=True)
class Formula:
    text: str
    response: Expression
    terms: list[Any]  # formulaic's
    varying: list[Bar | Curve]  # in the formula's order
    offsets: list[Expression]
    factors: dict[str, Expression]  # of the terms, the effects and the smooths
    total: Expression | None = None  # the trials, if the response is cbind(hits, misses)
    where: Expression | None = None
    others: dict[str, "Formula"] = field(default_factory=dict)  # of further predictors, whose factors are among these
    prefix: str = ""  # of the names of its group terms and smooths
    strata: tuple[str, ...] = ()  # the factors whose combinations each have a baseline hazard

    @property
    def effects(self) -> list[Any]:
        """The terms that are left of a bar."""
        return [term for each in self.varying if isinstance(each, Bar) for term in each.effects]

    @property
    def bars(self) -> list[Bar]:
        """The group terms, series and maps of every predictor."""
        return [term for each in (self, *self.others.values()) for term in each.varying if isinstance(term, Bar)]

    @property
    def absorbs(self) -> bool:
        return any(each.kind == ABSORBED for each in self.bars)

    @property
    def id_columns(self) -> list[str]:
        """The columns of their ids."""
        return list(dict.fromkeys(name for each in self.bars for name in each.ids))

    def of_predictor(self, name: str) -> "Formula":
        """Return the formula with this predictor's name before those of its group terms and smooths."""
        varying = [each.prefixed(f"{name}~") if isinstance(each, Bar) else each for each in self.varying]
        return replace(self, varying=varying, prefix=f"{name}~")

    def by_level(self, levels: Sequence[Any]) -> "Formula":
        """Return a categorical model's formula, in which each level but the first has its own effects and smooths."""
        first, *others = map(str, levels[1:])
        if MEAN in others:
            raise InputError(
                f"With group terms or smooths, no level of the response can be called {MEAN!r}. Rename it."
            )
        return replace(self.of_predictor(first), others={name: self.of_predictor(name) for name in others})

    @property
    def expressions(self) -> list[Expression]:
        offsets = [offset for each in (self, *self.others.values()) for offset in each.offsets]
        return [self.response, *offsets, *self.factors.values(), *([self.total] if self.total else [])]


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
        elif character == "|" and opened:
            opened[-1][2].append(position)


def _refuse_mistakes(text: str, columns: Sequence[str]) -> None:
    """Refuse terms that formula algebra would drop without a word."""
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
    if "1" in columns and ("`1`" in text or _DOT.search(bare)):
        raise InputError("A column called 1 would be taken for the intercept. Rename it, as by add_prefix('x').")


def _group_terms(text: str, columns: Sequence[str], context: Mapping[str, Any]) -> tuple[str, dict[str, list[Bar]]]:
    """Return the formula with a stand-in for each pair of parentheses with a bar, and what each stands for."""
    plain, done, names = "", 0, set(columns)
    by_factor: dict[str, list[Bar]] = {}
    spellings: dict[frozenset[str], tuple[str, ...]] = {}  # a:b and b:a are one factor
    for start, bar, end in sorted(_bars(text)):
        if start < done:
            raise InputError("A group term cannot be inside another. For nested groups, write `(1 | a/b)`.")
        independent = text[bar + 1] == "|"
        column, among = known_covariance(right := text[bar + 1 + independent : end], columns, context) or (None, None)
        factors = grouping_factors(right, columns) if column is None else [(column,)]
        effects = _restored(expand(aliased(f"y ~ {text[start + 1 : bar]}", names), []).rhs, names)
        if not effects:
            raise InputError(f"`{text[start : end + 1]}` has no effects. For a random intercept, use `(1 | g)`.")
        name = _GROUP.format(len(by_factor))
        by_factor[name] = [
            Bar(spellings.setdefault(frozenset(ids), ids), effects, independent, "gr" * bool(among), "", among)
            for ids in factors
        ]
        plain, done = f"{plain}{text[done:start]} {name} ", end + 1
    _require_distinct_names(spellings.values())
    return plain + text[done:], by_factor


def _require_distinct_names(factors: Iterable[tuple[str, ...]]) -> None:
    """Refuse a column called `a:b` beside the combination of a and b, since both would be known by that name."""
    named: dict[str, tuple[str, ...]] = {}
    for parts in factors:
        name = ":".join(parts)
        if (other := named.setdefault(name, parts)) != parts:
            culprits = [part for part in (*other, *parts) if ":" in part]
            raise InputError(
                f"Two grouping factors would be called {name!r}: one made of {listing(other)}, and one of "
                f"{listing(parts)}. Rename the column {culprits[0]!r}, so that it has no colon."
            )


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
        return Expression.of(source_of(node, quoted, columns), False, columns, context)

    hits, misses = call.args
    if isinstance(misses, ast.BinOp) and isinstance(misses.op, ast.Sub) and ast.dump(misses.right) == ast.dump(hits):
        with suppress(InputError):  # cbind(s, n - s) has n trials, so a prediction needs no s; but n may be a constant
            return expression(hits), expression(misses.left)
    return expression(hits), expression(ast.BinOp(hits, ast.Add(), misses))


def _strata_of(factor: Any, columns: Sequence[str], context: Mapping[str, Any]) -> list[str]:
    """Return the arguments of strata(...) as factors, or none for any other term."""
    if factor.eval_method.value != "python" or not factor.expr.startswith("strata(") or callable(context.get("strata")):
        return []
    tree, quoted = python_tree(factor.expr)
    if not isinstance(call := tree.body, ast.Call) or call.keywords or not call.args:
        raise InputError(f"`{factor.expr}` must list columns, as in strata(hospital, sex).")
    return [f"C({source_of(each, quoted, columns)})" for each in call.args]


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
    """Parse a formula's text.

    `context` has the caller's variables, and `.` stands for every column that is not `reserved`.
    """
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as 'y ~ x', not {type(text).__name__}.")
    try:
        formula = _parse(text, tuple(columns), context, reserved)
        return formula if where is None else replace(formula, where=_row_filter(where, columns, context))
    except RecursionError:
        raise InputError("A term is too long or too deeply nested. Compute it beforehand, as a column.") from None


def with_other(
    formula: Formula, name: str, text: Any, columns: Sequence[str], context: Mapping[str, Any], reserved: Sequence[str]
) -> Formula:
    """Return the formula with a one-sided one for the predictor of this name."""
    keyword, response = keyword_of(name), formula.response.columns
    if not isinstance(text, str) or re.match(r"\s*[\w.]+\s*~", text):
        raise InputError(f"`{keyword}` must be a formula with no response, such as '~ x', and not {text!r}.")
    right = text.strip().removeprefix("~").strip()
    other = parse(f"`{response[0]}` ~ {right}", columns, context, [*reserved, *response, *formula.id_columns])
    if other.absorbs:
        raise InputError(f"`{keyword}` cannot absorb effects. A group term needs parentheses, as in `~ x + (1 | g)`.")
    if other.strata:
        raise InputError(f"`{keyword}` cannot have strata(). Write C(g).")
    if not other.terms and not other.varying:
        raise InputError(f"`{keyword}` has no terms. For a constant, leave it out.")
    main = set(map(str, formula.terms)) | {"1"}
    if _DOT.search(QUOTED.sub("_", right)) and set(map(str, other.terms)) | {"1"} != main:
        warn(
            f"In `{keyword}`, a dot stands for every other column of the table, and not for the main formula's terms "
            f"as in glmmTMB. It gives the terms {listing(map(str, other.terms))}. Write out those that you want.",
            DataWarning,
        )
    if name == ZERO and list(map(str, other.terms)) == ["1"] and not (other.offsets or other.varying):
        return formula
    others = formula.others | {name: replace(other.of_predictor(name), text=f"~ {right}")}
    return replace(formula, factors=formula.factors | other.factors, others=others)


def keyword_of(predictor: str) -> str:
    """Return the keyword that gives this further predictor its formula."""
    return ZERO if predictor == ZERO else "dispersion"


def _parse(whole: str, columns: Sequence[str], context: Mapping[str, Any], reserved: Sequence[str]) -> Formula:
    refuse_additions(whole)
    text, absorbed = split_absorbed(whole, columns)
    _refuse_mistakes(text, columns)
    names = set(columns)
    plain, groups = _group_terms(text, columns, context)
    bars = [bar for each in groups.values() for bar in each]
    plain = aliased(plain, names)
    written = unaliased(plain.split("~")[0], names)  # formulaic does not see the response's columns behind aliases
    taken = {*re.findall(r"[\w.]+", QUOTED.sub(" ", written)), *re.findall("`([^`]*)`", written)}
    called = set(re.findall(r"[\w.]+(?=\()", written))
    excluded = {*(name for bar in (*bars, *absorbed) for name in bar.ids), *reserved, *(taken - called)}
    parsed = expand(plain, [name for name in columns if name not in excluded])
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise InputError(f"The formula {text!r} needs a response and one `~`, as in 'y ~ x'.")
    left = [factor for term in _restored(parsed.lhs, names) for factor in term.factors]
    if len(left) != 1 or left[0].eval_method.value == "literal" or left[0].expr in groups:
        raise InputError("The formula needs exactly one response. Put arithmetic inside I(), as in 'I(a / b) ~ x'.")

    def expression(factor: Any) -> Expression:
        return Expression.of(factor.expr, factor.eval_method.value == "lookup", columns, context)

    def is_special(factor: Any) -> bool:
        called = term_call(factor, columns, context) is not None or bool(_strata_of(factor, columns, context))
        return factor.expr in groups or _is_offset(factor) or called

    terms, offsets, effects = [], [], [term for bar in bars for term in bar.effects]
    varying: list[Bar | Curve] = []
    strata: list[str] = []
    require_few(len(parsed.rhs))
    for term in _restored(parsed.rhs, names):
        first = term.factors[0]
        if not any(map(is_special, term.factors)):
            terms.append(term)
        elif len(term.factors) > 1 and any(_strata_of(each, columns, context) for each in term.factors):
            raise InputError("strata() cannot be in an interaction. For a slope in each, write x:C(g) + strata(g).")
        elif len(term.factors) > 1:
            raise InputError(
                "An offset or a group term cannot be part of an interaction, and nor can a smooth: use s(x, by=g)."
            )
        elif first.expr in groups:
            varying += groups[first.expr]
        elif call := term_call(first, columns, context):
            varying.append(called_term(call, context))
        elif own := _strata_of(first, columns, context):
            strata += own
        else:
            offsets.append(expression(first))
    curves = [each for each in varying if isinstance(each, Curve)]
    if sum(isinstance(each, Bar) and not each.label for each in varying) != len(bars) or any(
        is_special(each) for term in effects for each in term.factors
    ):
        raise InputError("Add the group term with `+`, and keep offsets and smooths outside it.")
    distinct = {factor.expr: factor for term in (*terms, *effects) for factor in term.factors}
    factors = {key: expression(factor) for key, factor in distinct.items() if factor.eval_method.value != "literal"}
    for source in (each for curve in curves for each in (*curve.bases, curve.by) if each is not None):
        lookup = source.strip("`") in names
        factors.setdefault(source, Expression.of(source.strip("`") if lookup else source, lookup, columns, context))
    factors |= {each: Expression.of(each, False, columns, context) for each in strata}
    counts = _counts(left[0].expr, columns, context) if left[0].eval_method.value == "python" else None
    if left[0].eval_method.value == "python" and left[0].expr.startswith("Surv(") and not callable(context.get("Surv")):
        left = [Factor(f"_{left[0].expr}", eval_method="python")]
    response, total = counts or (expression(left[0]), None)
    if both := [
        bar.factor for bar in bars if any(set(bar.ids) == set(each.ids) for each in absorbed) and bar.effects[0] == ONE
    ]:
        raise InputError(
            f"The intercepts of {both[0]!r} are absorbed, so they cannot be in a group term too. Keep one."
        )
    return Formula(
        whole, response, terms, [*varying, *absorbed], offsets, factors, total, strata=tuple(dict.fromkeys(strata))
    )
