"""From a formula and a table to chunks of units."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

from ..core.censoring import Censoring
from ..core.errors import InputError, no_rows
from ..core.structure import Structure
from ..engine.blocks import Blocks
from ..engine.session import Session
from .census import Census
from .columns import Column
from .factors import without_relations
from .formulas.baseline import count_strata
from .formulas.booleans import warn_of_booleans
from .formulas.design import Design
from .formulas.emptiness import why_no_rows
from .formulas.events import find_censoring
from .formulas.expressions import Expression, missing_column
from .formulas.layout import lay_out
from .formulas.outcomes import Outcomes, find_outcomes
from .formulas.parsing import Formula, parse, with_other
from .formulas.row_filter import RowFilter, Schema, only_codes
from .formulas.spellings import warn_of_id_spellings
from .formulas.survey import Survey, as_surveyed, needs_survey, only_levels, survey, weight_scale
from .formulas.terms import Predictor
from .preview import Preview
from .sources.opening import open_table
from .sources.table import Selection, Table
from .times import warn_of_time_terms


@dataclass(frozen=True)
class Prepared:
    """A design and its table, before any grouping factor has a method."""

    design: Design
    chunks: Blocks
    selection: Selection
    census: Census | None = None  # None if there are no group terms or smooths

    def arranged(self, structure: Structure | None = None) -> tuple[Design, Blocks]:
        """Return the design with the census's structure, and the chunks to fit."""
        design, census, numeric = self.design, self.census, self.selection.numeric
        if census is None or structure is None:
            return design, self.chunks.map(design.evaluate).map(design.assemble)
        listed = {name for factor, each in structure.factors.items() if each.labels for name in design.ids[factor]}
        unlisted = [name for name in design.id_columns if name not in (*listed, *numeric)]
        warn_of_id_spellings(census.session, census.used, unlisted)
        light = design.with_structure(without_relations(structure))
        units = census.arranged(self.chunks.map(light.evaluate), structure).map(light.assemble)
        text = {name: "text" for name in design.id_columns if name not in (*numeric, *design.kinds)}
        return replace(design.with_structure(structure), kinds=design.kinds | text), units


@dataclass(frozen=True)
class ResponseKind:
    """What the family expects of the response."""

    binary: bool = False  # two levels are allowed, of which the second counts as 1
    leveled: bool = False  # it is one of several levels
    ordered: bool = False  # the model ranks those levels
    timed: bool = False  # if censored, it is a time
    baseline: bool = False  # it needs a baseline hazard


@dataclass(frozen=True)
class Request:
    """A formula whose columns are known to be in the table. Nothing has been read yet."""

    table: Table
    formula: Formula
    weights: str | None
    trials: str | None
    precision: str | None = None
    known_errors: bool = False  # whether that column holds standard errors, which take the place of sigma
    sampled: bool = False  # whether the weights are sampling weights
    # Kept so that text is parsed once, even if the fit starts again.
    _selections: WeakKeyDictionary[Session, Selection] = field(default_factory=WeakKeyDictionary)

    @property
    def has_trials(self) -> bool:
        return self.trials is not None or self.formula.total is not None

    @staticmethod
    def of(
        formula: str,
        data: Any,
        context: Mapping[str, Any],
        weights: Any,
        trials: Any,
        *,
        where: Any = None,
        precision: Any = None,
        se: Any = None,
        sampling_weights: Any = None,
        others: Mapping[str, Any] | None = None,
    ) -> "Request":
        table = data if isinstance(data, Table) else open_table(data)
        for role, name in (
            ("weights", weights),
            ("trials", trials),
            ("precision", precision),
            ("se", se),
            ("sampling_weights", sampling_weights),
        ):
            if name is not None and not isinstance(name, str):
                raise InputError(f"`{role}` must be the name of a column, not {type(name).__name__}.")
        if weights is not None and sampling_weights is not None:
            raise InputError("Give `weights` or `sampling_weights`, and not both. To use both, pass their product.")
        weights = weights if sampling_weights is None else sampling_weights
        reserved = [name for name in (weights, trials, precision, se) if name is not None]
        try:
            for name in reserved:
                if name not in table.names:
                    raise missing_column(name, table.names)
            parsed = parse(formula, table.names, context, [*reserved, *table.index_names], where)
            for name, text in (others or {}).items():
                parsed = with_other(parsed, name, text, table.names, context, [*reserved, *table.index_names])
        except InputError as error:
            remark = table.remark if str(error).startswith("There is no column") else ""
            raise InputError(f"{error}{remark}") from None
        if trials is not None and parsed.total is not None:
            raise InputError("A cbind(hits, misses) response gives the trials itself. Leave out `trials`.")
        return Request(table, parsed, weights, trials, precision or se, se is not None, sampling_weights is not None)

    @property
    def _row_filter(self) -> RowFilter:
        """The filter that picks rows before anything is known of the columns."""
        formula = self.formula
        numbers = [
            Expression(name, True, (name,)) for name in (self.weights, self.trials, self.precision) if name is not None
        ]
        return RowFilter([*formula.expressions, *numbers], formula.id_columns, formula.where, self.weights)

    def _read(self, session: Session) -> tuple[Selection, Blocks]:
        row_filter, filters = self._row_filter, [self.formula.where] if self.formula.where else []
        columns = list(dict.fromkeys([*row_filter.columns, *(name for each in filters for name in each.columns)]))
        codes = only_codes([*row_filter.expressions, *filters], self.formula.id_columns)
        if session not in self._selections:
            self._selections[session] = self.table.select(session, columns, codes=codes)
        return self._selections[session], self._selections[session].read(columns)

    def _outcomes(self, session: Session, selection: Selection, surveyed: Survey | None, ordered: bool) -> Outcomes:
        formula, schema = self.formula, Schema() if surveyed is None else surveyed.schema
        columns = [*formula.response.columns, *(formula.where.columns if formula.where else ())]
        row_filter = RowFilter([formula.response], [], formula.where, schema=schema)
        return find_outcomes(session, selection.read(list(dict.fromkeys(columns))), row_filter, surveyed, ordered)

    def _censoring(
        self, session: Session, selection: Selection, surveyed: Survey | None, scale: float, kind: ResponseKind
    ) -> Censoring:
        formula, schema = self.formula, Schema() if surveyed is None else surveyed.schema
        numbers = [Expression(self.weights, True, (self.weights,))] if self.weights else []
        row_filter = RowFilter(
            [formula.response, *numbers], [], formula.where, self.weights, schema, weight_scale=scale
        )
        chunks = selection.read(
            list(dict.fromkeys([*row_filter.columns, *(formula.where.columns if formula.where else ())]))
        )
        strata = count_strata(formula, surveyed) if kind.baseline else None
        return find_censoring(
            session, chunks, row_filter, {} if surveyed is None else surveyed.state, kind.timed, strata
        )

    def prepare(self, session: Session, kind: ResponseKind, preview: Preview | None = None) -> "Prepared":
        """Survey the table, and lay out the design."""
        formula = self.formula
        selection, chunks = self._read(session)
        if not len(chunks):
            raise no_rows(0)
        surveyed = needs_survey(self._row_filter, selection.numeric) and only_levels(self._row_filter)
        if preview is not None and (surveyed or formula.id_columns):
            chunks = preview.taken(chunks)
        scale = weight_scale(session, chunks, self._row_filter) if self.sampled else None
        facts = survey(
            session, chunks, replace(self._row_filter, weight_scale=scale or 1.0), selection.numeric, preview
        )
        if facts is not None:
            chunks = chunks.map(as_surveyed, facts.assumed) if facts.assumed else chunks
            warn_of_time_terms(self._row_filter, facts, self.table)
        outcomes = self._outcomes(session, selection, facts, kind.ordered) if kind.leveled else None
        if outcomes is not None and not outcomes.ordered and formula.varying:
            formula = formula.by_level(outcomes.levels)
        censoring = (
            self._censoring(session, selection, facts, scale or 1.0, kind) if formula.response.censored else None
        )
        design = replace(
            lay_out(formula, facts, kind.binary, self.weights, self.trials, outcomes, censoring),
            precision=self.precision,
            weight_scale=scale,
        )
        if self.known_errors:
            design = replace(design, predictors=design.predictors | {"log_sigma": Predictor([])})
        warn_of_booleans(session, chunks, design)
        if not design.groups:
            return Prepared(design, chunks, selection)
        row_filter = design.row_filter()

        def ids(columns: tuple[str, ...]) -> Blocks:
            read = selection.read(list(dict.fromkeys([*columns, *(formula.where.columns if formula.where else ())])))
            return read.map(_passed, RowFilter([], columns, formula.where, schema=row_filter.schema))

        used, among = (
            chunks.map(_used_ids, row_filter),
            {each.factor: each.among for each in formula.bars if each.among},
        )
        census = Census(
            session,
            design.varying,
            design.ids,
            used,
            ids,
            lambda: why_no_rows(session, chunks, self._row_filter),
            preview,
            among,
        )
        return Prepared(design, chunks, selection, census)

    @contextmanager
    def explaining(self, session: Session) -> Iterator[None]:
        """If the enclosed fit finds no rows, name the column, filter or weights that left none."""
        try:
            yield
        except InputError as error:
            vague = re.match(r"There are no rows left to fit: (the data are empty|.* the model uses)\.$", str(error))
            if not vague or not len(chunks := self._read(session)[1]):
                raise
            raise why_no_rows(session, chunks, self._row_filter) from None


def _used_ids(chunk: dict[str, Any], row_filter: RowFilter) -> dict[str, Column]:
    rows = row_filter.rows(chunk)
    return {name: rows.columns[name] for name in row_filter.whole} if len(rows) else {}


def _passed(chunk: dict[str, Any], row_filter: RowFilter) -> dict[str, Any]:
    return row_filter.filtered(chunk)[0]
