"""Asks formulaic, on a single made-up row, which columns a formula has and what they are called."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import product as cartesian
from math import prod
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as ParsedTerm
from formulaic.transforms import C
from formulaic.transforms.contrasts import TreatmentContrasts
from scipy import sparse

from ...core.censoring import BASELINE, Censoring, baseline_names
from ...core.errors import MOST_PARAMETERS, MOST_SPARSE_PARAMETERS, InputError, listing, too_many_parameters
from ...core.layout import FIRST_CUT, MEAN
from ...core.units import Matrix
from .design import Design
from .expressions import Coded, Expression
from .matching import plain_levels
from .outcomes import Outcomes
from .parsing import Formula
from .spellings import warn_of_spellings
from .survey import Survey
from .terms import INTERCEPT, GroupTerm, Part, Predictor, Product, Term, Variable, column_names, products_of
from .varying import ONE, Bar, Curve

_COPY = " For effects both with and without a known covariance, give the second term a copy of the column."


class _Prototype:
    """A variable, and a stand-in for its values that formulaic can encode."""

    def __init__(self, expression: Expression, survey: Survey | None) -> None:
        self.variable, self.size = Variable(expression), 1
        self._coded: Coded | None = None
        self._numbers: Any = np.zeros(1)
        self.states = [survey.state[key] for key in expression.stateful_calls] if survey else []
        if survey is None:
            return
        row = survey.example.take(np.array([0]))
        values = expression.values(row, survey.state)
        if isinstance(values, Coded):
            levels = survey.levels[expression.text].final if values.levels is None else pd.Index(values.levels)
            self.variable, self.size, self._coded = (Variable(expression, plain_levels(levels)), len(levels), values)
        elif values.ndim == 2:
            self.size, self._numbers = values.shape[1], expression.evaluate(row, survey.state)

    def warn_of_spellings(self) -> None:
        """Levels that the user has listed are taken to be distinct."""
        if self._coded is not None and self._coded.levels is None:
            warn_of_spellings(self.variable.expression.text, self.variable.levels or ())

    def values(self, rows: int = 1) -> Any:
        coded, levels = self._coded, self.variable.levels
        if coded is None:
            return self._numbers
        series = pd.Series(pd.Categorical.from_codes(np.arange(rows), pd.Index(levels, dtype=object)))
        return C(series, coded.contrasts, levels=levels, spans_intercept=coded.spans_intercept)

    @property
    def indicators(self) -> TreatmentContrasts | None:
        """The contrasts of a factor whose columns are its levels' indicators."""
        if self._coded is None:
            return None
        contrasts = TreatmentContrasts if self._coded.contrasts is None else self._coded.contrasts
        contrasts = contrasts() if isinstance(contrasts, type) else contrasts
        return contrasts if isinstance(contrasts, TreatmentContrasts) else None

    def coding(self, reduced: bool) -> tuple[int, Matrix | None]:
        if self._coded is None:
            metadata = getattr(self._numbers, "__formulaic_metadata__", None)
            if not (reduced and metadata and metadata.spans_intercept):
                return self.size, None
            return self.size - 1, sparse.eye_array(self.size, format="csr")[:, 1:]
        if self.indicators is not None:  # which needs no table of every level against every column
            coding = sparse.csr_array(self.indicators.get_coding_matrix(self.variable.levels, reduced, sparse=True))
            return coding.shape[1], coding
        terms = [*[ONE] * reduced, ParsedTerm([Factor("x", eval_method="lookup")])]
        table = _materialize(terms, {"x": self.values(self.size)}, self.size)
        coding = sparse.csr_array(np.asarray(table, np.float64)[:, int(reduced) :])
        return coding.shape[1], coding


def _materialize(terms: list[ParsedTerm], values: dict[str, Any], rows: int) -> Any:
    try:
        spec = formulaic.ModelSpec(formulaic.SimpleFormula(terms, _ordering="none"), output="numpy", na_action="ignore")
        return spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=values)
    except (formulaic.errors.FormulaicError, ValueError) as error:
        raise InputError(f"The formula's columns cannot be built: {error}") from None


def _lay_out(terms: list[ParsedTerm], prototypes: dict[str, _Prototype]) -> list[Term]:
    """Return the terms, each with its columns. They are laid out together, since one's coding depends on the rest."""
    if not terms:
        return []
    lookups = [
        ParsedTerm([Factor(f.expr, eval_method="lookup") if f.expr in prototypes else f for f in term.factors])
        for term in terms
    ]
    spec = _materialize(lookups, {text: each.values() for text, each in prototypes.items()}, 1).model_spec
    positions = {text: i for i, text in enumerate(prototypes)}

    def product(scoped: Any) -> Product:
        parts = [Part(positions[f.factor.expr], *prototypes[f.factor.expr].coding(f.reduced)) for f in scoped.factors]
        return Product(float(scoped.scale), parts)

    laid_out = []
    for structure in spec.structure:
        label = ":".join(factor.expr for factor in structure.term.factors)
        products = [each for each in map(product, structure.scoped_terms) if each.width]
        if sum(each.width for each in products) != len(structure.columns):
            raise InputError("Two of the formula's columns have the same name. Rename a column or a level.")
        laid_out.append(Term(INTERCEPT if label == "1" else label, list(structure.columns), products))
    return laid_out


def _refuse_too_many(formula: Formula, prototypes: dict[str, _Prototype]) -> None:
    def used(term: ParsedTerm) -> list[_Prototype]:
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
        if 2 ** len(factors) > MOST_PARAMETERS:
            raise too_many_parameters(f"`{term}` crosses {len(factors)} factors. Cross fewer.")

    dense = [*map(dense_width, formula.terms), *map(least_width, terms[len(formula.terms) :])]
    for widths, limit in ((list(map(least_width, terms)), MOST_SPARSE_PARAMETERS), (dense, MOST_PARAMETERS)):
        if sum(widths) >= limit:
            widest = terms[int(np.argmax(widths))]
            name = max(used(widest), key=lambda each: each.size).variable.expression.columns[0]
            raise too_many_parameters(
                f"`{widest}` alone has {least_width(widest):,} columns or more. If {name!r} identifies groups, "
                f"there are two choices. `y ~ x | {name}` absorbs their effects, assumes nothing of them, and compares "
                f"rows only within a group. The random effect (1 | {name}) assumes that they are Gaussian and "
                "unrelated to the other columns, whose coefficients are biased if that is false."
                + (
                    " Only the main formula's factors, in treatment coding, can have more." * (limit == MOST_PARAMETERS)
                ),
                limit,
            )


def _response(formula: Formula, survey: Survey | None, binary: bool) -> Variable:
    if formula.response.censored:
        return Variable(formula.response)
    prototype = _Prototype(formula.response, survey)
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


def _picked(variable: int, size: int, columns: slice) -> Part:
    """Return some of a variable's own columns, or the indicators of some of its levels."""
    coding = sparse.eye_array(size, format="csr")[:, columns]
    return Part(variable, coding.shape[1], coding)


def _group_terms(bar: Bar, prototypes: dict[str, _Prototype], prefix: str) -> list[GroupTerm]:
    """Return one term or, for a double bar, one for each column."""
    effects = _lay_out(bar.effects, prototypes)
    if not bar.label:
        effects = [replace(term, columns=[prefix + name for name in term.columns]) for term in effects]
    if not bar.independent:
        return [GroupTerm(bar.factor, effects, kind=bar.kind)]
    sizes = [each.size for each in prototypes.values()]

    def column(part: Part, j: int) -> Part:
        if part.coding is None:
            return part if part.width == 1 else _picked(part.variable, sizes[part.variable], slice(j, j + 1))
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


class _Basis(NamedTuple):
    """A smooth's columns, before any `by` multiplies them."""

    name: str
    lines: dict[str, tuple[Product, set[str]]]  # its fixed columns by name, each with the columns that can stand for it
    curves: list[Product]
    directions: dict[str, list[float]]


def _basis(curve: Curve, prototypes: dict[str, _Prototype]) -> _Basis:
    order, plain = list(prototypes), [each.strip("`") for each in curve.variables]
    margins = [(order.index(each), prototypes[each].size) for each in curve.bases]
    lines, curves = ([_picked(*each, columns) for each in margins] for columns in (slice(1), slice(1, None)))
    alike = [{own, f"s({each})[linear]"} for own, each in zip(plain, curve.variables, strict=True)]
    if curve.cyclic:
        return _Basis(f"s({curve.variables[0]})", {}, [Product(1.0, [_picked(*margins[0], slice(None))])], {})
    if len(margins) == 1:
        return _Basis(
            f"s({curve.variables[0]})", {"linear": (Product(1.0, lines), alike[0])}, [Product(1.0, curves)], {}
        )
    # Each margin has a constant, a line and curves. Every product that has a curve in it is penalised.
    states = [prototypes[each].states[-1] for each in curve.bases]
    choices = [
        [([], 1.0, [0.0]), ([line], 1 / state["sd"], [0.0]), ([bends], 1.0, state["roughness"])]
        for line, bends, state in zip(lines, curves, states, strict=True)
    ]
    products, (x, z) = [], plain
    directions: dict[str, list[float]] = {x: [], z: []}
    for (first, one, along), (second, other, across) in cartesian(*choices):
        if any(along) or any(across):
            products.append(Product(one * other, [*first, *second]))
            directions[x] += np.tile(along, len(across)).tolist()
            directions[z] += np.repeat(across, len(along)).tolist()
    fixed = {own: (Product(1.0, [line]), names) for own, line, names in zip(plain, lines, alike, strict=True)}
    fixed[f"{x}:{z}"] = Product(1.0, lines), {f"{x}:{z}", f"{z}:{x}"}
    return _Basis(f"te({', '.join(curve.variables)})", fixed, products, directions)


def _smooth_terms(
    curve: Curve, prototypes: dict[str, _Prototype], taken: set[str], prefix: str
) -> tuple[list[Term], list[GroupTerm]]:
    """Return a smooth's fixed terms and its penalised ones. Fixed columns that are already `taken` are left out."""
    order, (name, lines, curves, directions) = list(prototypes), _basis(curve, prototypes)
    fixed, groups = [], []
    needed = [key for key, (_, alike) in lines.items() if not (alike | {f"{name}[{key}]"}) & taken]
    copies: list[tuple[str, list[Part], list[str]]] = []  # each one's name and multiplier, and the lines that it needs
    if curve.by is None:
        copies.append((name, [], needed))
    else:
        by, levels = curve.by.strip("`"), prototypes[curve.by].variable.levels
        if levels is not None:
            for j, level in enumerate(levels):
                indicator = _picked(order.index(curve.by), len(levels), slice(j, j + 1))
                copies.append((f"{name}:{by}[{level}]", [indicator], list(lines) if j else needed))
        elif prototypes[curve.by].size > 1:
            raise InputError(f"In {name}, `by` must be a factor or one column of numbers, and `{by}` is neither.")
        else:
            multiplier = [Part(order.index(curve.by), 1)]
            crossed = {
                key: {each for x in alike for each in (f"{x}:{by}", f"{by}:{x}")} for key, (_, alike) in lines.items()
            }
            copies.append((f"{name}:{by}", multiplier, [key for key in lines if not crossed[key] & taken]))
            if by not in taken:  # a coefficient that varies with x need not average 0
                fixed.append(Term(by, [by], [Product(1.0, multiplier)]))
    for label, parts, keys in copies:
        straight, bent = (
            [Product(each.scale, [*each.parts, *parts]) for each in own]
            for own in ([lines[key][0] for key in keys], curves)
        )
        fixed += [Term(label, [f"{label}[{key}]" for key in keys], straight)] * bool(keys)
        columns = [f"{label}[{j + 1}]" for j in range(sum(each.width for each in bent))]
        groups.append(
            GroupTerm(prefix + label, [Term(label, columns, bent)], True, "te" * bool(directions), directions)
        )
    return fixed, groups


def _predictor(formula: Formula, prototypes: dict[str, _Prototype], last: Sequence[Term] = ()) -> Predictor:
    """The `last` terms, or absorbed effects, take the intercept's place. Factors are coded as beside one."""
    replaced = bool(last) or formula.absorbs
    parsed = [ONE, *(term for term in formula.terms if term != ONE)] if replaced else formula.terms
    terms, groups = _lay_out(parsed, prototypes)[int(replaced) :], []
    for each in formula.varying:
        if isinstance(each, Bar):
            groups += _group_terms(each, prototypes, formula.prefix)
        else:
            fixed, penalised = _smooth_terms(each, prototypes, set(column_names(terms)), formula.prefix)
            terms, groups = terms + fixed, groups + penalised
    variances = [group.varying(MEAN).variances for group in groups]
    labels = Counter(each.label(effect) for each in variances for effect in each.effects)
    if repeated := [label for label, count in labels.items() if count > 1]:
        raise InputError(
            f"The formula has {listing(repeated)} more than once. Keep one. A group term has an intercept unless "
            "it starts with 0, as in `(1 | g) + (0 + x | g)`." + _COPY * any(group.kind == "gr" for group in groups)
        )
    if (width := sum(group.varying(MEAN).basis for group in groups)) >= MOST_PARAMETERS:
        raise too_many_parameters(f"Its smooths have {width:,} columns. Use a smaller k, or a `by` with fewer levels.")
    return Predictor([*terms, *last], groups, [Variable(each) for each in formula.offsets])


def _strata(formula: Formula, prototypes: dict[str, _Prototype]) -> list[Term]:
    """Return an intercept, and each stratum's difference from the first."""
    crossed = [ParsedTerm([Factor(each, eval_method="lookup") for each in formula.strata])] if formula.strata else []
    return [
        replace(term, columns=[re.sub(r"(^|:)C\(", r"\1strata(", name) for name in term.columns])
        for term in _lay_out([ONE, *crossed], prototypes)
    ]


def _baseline(formula: Formula, prototypes: dict[str, _Prototype], knots: int) -> tuple[Term, dict[str, Predictor]]:
    """Return the baseline hazard's level, which is part of η, and any predictors for its ratios at the knots."""
    if (count := prod(prototypes[each].size for each in formula.strata)) * knots >= MOST_PARAMETERS:
        raise too_many_parameters(f"Each of its {count:,} strata has a baseline. Use the frailty (1 | g) instead.")
    terms, level = _strata(formula, prototypes), f"{BASELINE}[level]"
    columns = [level, *(f"{level}~{name}" for name in column_names(terms)[1:])]
    others = {name: Predictor(terms) for name in baseline_names(knots)} if count > 1 else {}
    return Term(level, columns, products_of(terms)), others


def count_strata(formula: Formula, survey: Survey | None) -> int:
    return prod(_Prototype(formula.factors[each], survey).size for each in formula.strata)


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
    """`binary` allows a response of two levels, of which the second counts as 1. `outcomes` are for one of several."""
    prototypes = {text: _Prototype(expression, survey) for text, expression in formula.factors.items()}
    _refuse_too_many(formula, prototypes)
    for each in prototypes.values():
        each.warn_of_spellings()
    last = [Term(FIRST_CUT, [FIRST_CUT], [Product(-1.0, [])])] if outcomes is not None and outcomes.ordered else []
    others: dict[str, Predictor] = {}
    if censoring is not None and censoring.baseline is not None:
        level, others = _baseline(formula, prototypes, len(censoring.baseline.knots))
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
