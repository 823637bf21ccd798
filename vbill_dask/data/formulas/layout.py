"""Turn a parsed formula into a `Design`, with every predictor's fixed and group terms."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from formulaic.parser.types import Term as ParsedTerm

from ...core.censoring import Censoring
from ...core.errors import MAX_PARAMETERS, MAX_SPARSE_PARAMETERS, InputError, listing, too_many_parameters
from ...core.layout import FIRST_CUT, MEAN
from .baseline import baseline_terms
from .design import Design
from .outcomes import Outcomes
from .parsing import Formula
from .prototypes import Prototype, laid_out_terms, picked
from .smooth_terms import smooth_terms
from .survey import Survey
from .terms import GroupTerm, Part, Predictor, Product, Term, Variable, column_names
from .varying import ONE, Bar

_COPY = " For effects both with and without a known covariance, give the second term a copy of the column."


def _refuse_too_many(formula: Formula, prototypes: dict[str, Prototype]) -> None:
    def used(term: ParsedTerm) -> list[Prototype]:
        return [prototypes[factor.expr] for factor in term.factors if factor.expr in prototypes]

    def least_width(term: ParsedTerm) -> int:
        return prod(max(each.size - (each.variable.levels is not None), 1) for each in used(term))

    def dense_width(term: ParsedTerm) -> int:
        """Return how many columns count as dense. A row has only one of a factor's indicators."""
        return prod(
            max(each.size - (each.variable.levels is not None), 1) for each in used(term) if not each.indicators
        )

    terms = formula.terms + formula.effects + [term for each in formula.others.values() for term in each.terms]
    for term in terms:  # with its margins, an interaction has a column for each cell
        factors = [f for f in term.factors if f.expr in prototypes and prototypes[f.expr].variable.levels is not None]
        if 2 ** len(factors) > MAX_PARAMETERS:
            raise too_many_parameters(f"`{term}` crosses {len(factors)} factors. Cross fewer.")

    dense = [*map(dense_width, formula.terms), *map(least_width, terms[len(formula.terms) :])]
    for widths, limit in ((list(map(least_width, terms)), MAX_SPARSE_PARAMETERS), (dense, MAX_PARAMETERS)):
        if sum(widths) >= limit:
            widest = terms[int(np.argmax(widths))]
            name = max(used(widest), key=lambda each: each.size).variable.expression.columns[0]
            raise too_many_parameters(
                f"`{widest}` alone has {least_width(widest):,} columns or more. If {name!r} identifies groups, "
                f"there are two choices. `y ~ x | {name}` absorbs their effects, assumes nothing of them, and compares "
                f"rows only within a group. The random effect (1 | {name}) assumes that they are Gaussian and "
                "unrelated to the other columns, whose coefficients are biased if that is false."
                + (" Only the main formula's factors, in treatment coding, can have more." * (limit == MAX_PARAMETERS)),
                limit,
            )


def _response(formula: Formula, survey: Survey | None, binary: bool) -> Variable:
    if formula.response.censored:
        return Variable(formula.response)
    prototype = Prototype(formula.response, survey)
    levels, text = prototype.variable.levels, formula.response.text
    if levels is None and prototype.size > 1:
        raise InputError(f"The response `{text}` has {prototype.size} columns. It must have one.")
    if levels is not None and not binary:
        raise InputError(
            f"The response `{text}` holds text or categories ({listing(levels, 5)}), and must be numeric. "
            "For such a response, use family='bernoulli', 'cumulative' or 'categorical'."
        )
    prototype.warn_of_spellings()
    if levels is not None and len(levels) != 2:
        raise InputError(
            f"The response `{text}` must have two levels, but it has {listing(levels)}. "
            f"Say which counts as 1, as in I({text} == {levels[-1]!r}), or use family='categorical'."
        )
    if levels is not None and set(levels) == {0, 1}:
        return Variable(formula.response, sorted(levels))
    return prototype.variable


def _group_terms(bar: Bar, prototypes: dict[str, Prototype], prefix: str) -> list[GroupTerm]:
    """Return one term or, for a double bar, one for each column."""
    effects = laid_out_terms(bar.effects, prototypes)
    if not bar.label:
        effects = [replace(term, columns=[prefix + name for name in term.columns]) for term in effects]
    if not bar.independent:
        return [GroupTerm(bar.factor, effects, kind=bar.kind)]
    sizes = [each.size for each in prototypes.values()]

    def column(part: Part, j: int) -> Part:
        if part.coding is None:
            return part if part.width == 1 else picked(part.variable, sizes[part.variable], slice(j, j + 1))
        return Part(part.variable, 1, part.coding[:, j : j + 1])

    groups = []
    for term in effects:
        singles = [
            replace(product, parts=list(map(column, product.parts, reversed(index))))
            for product in term.products
            for index in np.ndindex(*(part.width for part in reversed(product.parts)))
        ]
        for name, product in zip(term.columns, singles, strict=True):
            groups.append(GroupTerm(bar.factor, [Term(term.label, [name], [product])], kind=bar.kind))
    return groups


def _predictor(formula: Formula, prototypes: dict[str, Prototype], last: Sequence[Term] = ()) -> Predictor:
    """The `last` terms, or absorbed effects, take the intercept's place. Factors are coded as beside one."""
    replaced = bool(last) or formula.absorbs
    parsed = [ONE, *(term for term in formula.terms if term != ONE)] if replaced else formula.terms
    terms, groups = laid_out_terms(parsed, prototypes)[int(replaced) :], []
    for each in formula.varying:
        if isinstance(each, Bar):
            groups += _group_terms(each, prototypes, formula.prefix)
        else:
            fixed, penalised = smooth_terms(each, prototypes, set(column_names(terms)), formula.prefix)
            terms, groups = terms + fixed, groups + penalised
    variances = [group.varying(MEAN).variances for group in groups]
    labels = Counter(each.label(effect) for each in variances for effect in each.effects)
    if repeated := [label for label, count in labels.items() if count > 1]:
        raise InputError(
            f"The formula has {listing(repeated)} more than once. Keep one. A group term has an intercept unless "
            "it starts with 0, as in `(1 | g) + (0 + x | g)`." + _COPY * any(group.kind == "gr" for group in groups)
        )
    if (width := sum(group.varying(MEAN).basis for group in groups)) >= MAX_PARAMETERS:
        raise too_many_parameters(f"Its smooths have {width:,} columns. Use a smaller k, or a `by` with fewer levels.")
    return Predictor([*terms, *last], groups, [Variable(each) for each in formula.offsets])


def _require_one_relation(bars: list[Bar]) -> None:
    """A factor's terms share its levels, and so any matrix."""
    first: dict[str, Any] = {}
    if both := {each.factor for each in bars if not each.label} & {each.label for each in bars}:
        raise InputError(f"{both.pop()!r} is absorbed, so its group terms need a copy of the column.")
    for bar in (each for each in bars if not each.label):
        one, other = (own and own.relation.precision for own in (bar.among, first.setdefault(bar.factor, bar.among)))  # type: ignore[union-attr]
        if one is not other and (one is None or other is None or one.shape != other.shape or (one != other).nnz):
            raise InputError(f"The terms of {bar.factor!r} must all have the same matrix in gr(), or none.{_COPY}")


def lay_out(
    formula: Formula,
    survey: Survey | None,
    binary: bool,
    weights: str | None,
    trials: str | None,
    outcomes: Outcomes | None = None,
    censoring: Censoring | None = None,
) -> Design:
    """Return the formula's design.

    `binary` allows a response of two levels, of which the second counts as 1. `outcomes` are the levels of an ordinal
    or categorical response.
    """
    prototypes = {text: Prototype(expression, survey) for text, expression in formula.factors.items()}
    _refuse_too_many(formula, prototypes)
    for each in prototypes.values():
        each.warn_of_spellings()
    last = [Term(FIRST_CUT, [FIRST_CUT], [Product(-1.0, [])])] if outcomes is not None and outcomes.ordered else []
    others: dict[str, Predictor] = {}
    if censoring is not None and censoring.baseline is not None:
        level, others = baseline_terms(formula, prototypes, len(censoring.baseline.knots))
        last = [level]
    mean = _predictor(formula, prototypes, last)
    others |= {
        name: replace(_predictor(each, prototypes), formula=None if outcomes else each.text)
        for name, each in formula.others.items()
    }
    _require_one_relation(formula.bars)
    if outcomes is None:
        response = _response(formula, survey, binary and formula.total is None)
    else:
        response = Variable(formula.response, outcomes.levels)
    return Design(
        formula=formula.text,
        variables=[each.variable for each in prototypes.values()],
        predictors={MEAN: mean} | others,
        response=response,
        state={} if survey is None else survey.state,
        group=None,
        ids={each.factor: each.ids for each in formula.bars},
        weights=weights,
        trials=trials,
        kinds={} if survey is None else dict(survey.schema.kinds or {}),
        where=formula.where,
        censoring=censoring,
        total=None if formula.total is None else Variable(formula.total),
        orders={} if survey is None else dict(survey.schema.orders or {}),
        numerals=[] if survey is None else list(survey.schema.numerals),
    )
