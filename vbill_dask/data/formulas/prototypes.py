"""Ask formulaic, on a single made-up row, which columns some terms have and what they are called."""

from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as ParsedTerm
from formulaic.transforms import C
from formulaic.transforms.contrasts import TreatmentContrasts
from scipy import sparse

from ...core.errors import InputError
from ...core.units import Matrix
from .expressions import Coded, Expression
from .matching import plain_levels
from .spellings import warn_of_spellings
from .survey import Survey
from .terms import INTERCEPT, Part, Product, Term, Variable
from .varying import ONE


class Prototype:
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
        """Warn of levels that look like spellings of one, unless the user has listed them."""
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


def laid_out_terms(terms: list[ParsedTerm], prototypes: dict[str, Prototype]) -> list[Term]:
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


def picked(variable: int, size: int, columns: slice) -> Part:
    """Return some of a variable's own columns, or the indicators of some of its levels."""
    coding = sparse.eye_array(size, format="csr")[:, columns]
    return Part(variable, coding.shape[1], coding)
