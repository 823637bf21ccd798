"""The columns of a Cox model's baseline hazard: a level and ratios at the knots, for each stratum."""

import re
from dataclasses import replace
from math import prod

from formulaic.parser.types import Factor
from formulaic.parser.types import Term as ParsedTerm

from ...core.censoring import BASELINE, baseline_names
from ...core.errors import MAX_PARAMETERS, too_many_parameters
from .parsing import Formula
from .prototypes import Prototype, laid_out_terms
from .survey import Survey
from .terms import Predictor, Term, column_names, products_of
from .varying import ONE


def _strata(formula: Formula, prototypes: dict[str, Prototype]) -> list[Term]:
    """Return an intercept, and each stratum's difference from the first."""
    crossed = [ParsedTerm([Factor(each, eval_method="lookup") for each in formula.strata])] if formula.strata else []
    return [
        replace(term, columns=[re.sub(r"(^|:)C\(", r"\1strata(", name) for name in term.columns])
        for term in laid_out_terms([ONE, *crossed], prototypes)
    ]


def baseline_terms(formula: Formula, prototypes: dict[str, Prototype], knots: int) -> tuple[Term, dict[str, Predictor]]:
    """Return the baseline hazard's level, which is part of η, and any predictors for its ratios at the knots."""
    if (count := prod(prototypes[each].size for each in formula.strata)) * knots >= MAX_PARAMETERS:
        raise too_many_parameters(f"Each of its {count:,} strata has a baseline. Use the frailty (1 | g) instead.")
    terms, level = _strata(formula, prototypes), f"{BASELINE}[level]"
    columns = [level, *(f"{level}~{name}" for name in column_names(terms)[1:])]
    others = {name: Predictor(terms) for name in baseline_names(knots)} if count > 1 else {}
    return Term(level, columns, products_of(terms)), others


def count_strata(formula: Formula, survey: Survey | None) -> int:
    return prod(Prototype(formula.factors[each], survey).size for each in formula.strata)
