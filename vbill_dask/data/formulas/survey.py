"""Scans of the data that find what a formula needs to know of all rows: levels, and transforms' state."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from ...core.errors import MAX_SPARSE_PARAMETERS, DataWarning, InputError, listing, warn
from ...core.units import Array
from ...engine.blocks import Blocks
from ...engine.session import Session
from ..columns import Labels, Rows, kind_of, normalize
from ..preview import Preview, saturated
from .emptiness import why_no_rows
from .expressions import Coded, Expression, across_rows
from .levels import Levels, Strays, common_order
from .matching import plain_levels
from .row_filter import RowFilter, Schema
from .sample_rows import SampleRows

_MIN_NANOSECONDS = 1e16  # since 1970, or 116 days: today's dates are above it in nanoseconds, and in no other unit
_MAX_DAYS = 30_000  # since 1970, which is in 2052. As a spreadsheet's serial number, it is in 1982.


@dataclass(frozen=True)
class Survey:
    example: Rows  # a row or so, from which each factor's kind and column names are learnt
    schema: Schema
    state: dict[str, Any] = field(default_factory=dict)
    levels: dict[str, Levels] = field(default_factory=dict)
    assumed: dict[str, Levels] = field(default_factory=dict)  # by column, those whose order only a preview has seen


@dataclass(frozen=True)
class _Findings:
    facts: dict[tuple[str, str], Any]  # by (kind, name); each can be added up
    failure: InputError | None = None  # held back, since stray words would explain it better

    def of_kind(self, wanted: str) -> dict[str, Any]:
        return {name: fact for (kind, name), fact in self.facts.items() if kind == wanted}


def _plain(values: Array | Coded) -> Array:
    return np.asarray(values.labels.series(), object) if isinstance(values, Coded) else values


def _require_rowwise(expression: Expression, rows: Rows, values: Array | Coded, state: dict[str, Any]) -> None:
    """Refuse an expression whose value in a row changes with the other rows that it is given."""
    ranked = values.labels.codes if isinstance(values, Coded) else values.reshape(len(rows), -1)[:, 0]
    extremes = [ranked.argmax(), ranked.argmin()]
    for index in (extremes[:1], extremes[1:], [*np.linspace(len(rows) - 1, 0, 7).astype(int), *extremes]):
        expected = _plain(Coded(values.labels[index]) if isinstance(values, Coded) else values[index])
        try:
            partial = _plain(expression.values(rows.take(np.array(index)), state))
        except InputError:
            raise across_rows(expression.text) from None
        numbers = object not in (partial.dtype, expected.dtype) and partial.shape == expected.shape
        if not (np.allclose(partial, expected, 1e-6, 0) if numbers else np.array_equal(partial, expected)):
            raise across_rows(expression.text)


def _taken_as_numbers(expressions: Sequence[Expression]) -> set[str]:
    """The columns in which text that looks like numbers is suspect."""
    coded = {name for each in expressions for name in each.coded_columns}
    return {name for each in expressions if not each.reads_text for name in each.columns} - coded


def _describe(rows: Rows, expressions: Sequence[Expression], role: str) -> dict[tuple[str, str], Any]:
    """The facts about the columns themselves."""
    facts: dict[tuple[str, str], Any] = {("sample_rows", role): SampleRows.of(rows)}
    suspect = _taken_as_numbers(expressions)
    computed = {name for each in expressions if not each.lookup for name in each.value_columns}
    for name, column in rows.columns.items():
        if isinstance(column, Labels) and name in suspect and not column.declared:
            facts["strays" if role == "terms" else "filter's strays", name] = Strays.of(column)
        if isinstance(column, Labels) and name in computed and column.ordered:
            facts["orders", name] = [tuple(plain_levels(column.levels))]
    return facts


def _scan_filter(
    chunk: dict[str, Any], row_filter: RowFilter, where: Expression, facts: dict[tuple[str, str], Any]
) -> None:
    rows = row_filter.filter.rows(chunk, finite=False)
    if len(rows):
        facts |= _describe(rows, [where], "where")
        if not where.rowwise:
            _require_rowwise(where, rows, where.values(rows, {}), {})
    for name in _taken_as_numbers(row_filter.expressions):
        column = normalize(name, chunk[name])[0]
        if isinstance(column, Labels) and not column.declared:
            facts["unfiltered", name] = Strays.of(column)


def _scan(
    chunk: dict[str, Any], row_filter: RowFilter, expressions: Sequence[Expression], state: dict[str, Any]
) -> _Findings:
    facts: dict[tuple[str, str], Any] = {}
    try:
        if row_filter.where is not None:
            _scan_filter(chunk, row_filter, row_filter.where, facts)
        rows = row_filter.rows(chunk)
        if not len(rows):
            return _Findings(facts)
        rows = Rows({name: rows.columns[name] for each in row_filter.expressions for name in each.columns})
        facts |= _describe(rows, expressions, "terms")
        text = {name for name, column in rows.columns.items() if isinstance(column, Labels)}
        for expression in expressions:
            waiting = expression.waiting(state)
            for key in waiting:
                transform = expression.arguments(key, rows, state)
                facts["measure", key] = transform.measure(
                    state.get(key, {}), row_filter.weight_scale * _weights(rows, row_filter.weights)
                )
            if waiting or (expression.arithmetic and not set(expression.columns) & text):
                continue
            values = expression.values(rows, state)
            if isinstance(values, Coded):
                facts["levels", expression.text] = Levels.of(values.labels, MAX_SPARSE_PARAMETERS)
            if not expression.rowwise:
                _require_rowwise(expression, rows, values, state)
    except InputError as error:
        return _Findings(facts, error)
    return _Findings(facts)


def _weights(rows: Rows, name: str | None) -> Array:
    if name is None:
        return np.ones(len(rows))
    weights = rows.columns[name]
    if isinstance(weights, Labels) or (weights < 0).any():
        raise InputError(f"The weights in {name!r} must be numbers, and not negative.")
    return weights.astype(np.float64, copy=False)


def _weight_sums(chunk: dict[str, Any], row_filter: RowFilter) -> Array:
    rows = row_filter.rows(chunk)
    return np.array([len(rows), _weights(rows, row_filter.weights).sum() if len(rows) else 0.0])


def _total(*parts: Array) -> Array:
    return np.sum(parts, axis=0)


def weight_scale(session: Session, chunks: Blocks, row_filter: RowFilter) -> float:
    """Return what makes the weights of the rows that are used average 1. This takes a read."""
    (sums,) = session.compute("survey", session.merge("survey", chunks.map(_weight_sums, row_filter), _total))
    session.reads += 1
    return float(sums[0] / sums[1]) if sums[0] else 1.0


def _merge(*parts: _Findings) -> _Findings:
    keys = dict.fromkeys(key for part in parts for key in part.facts)
    facts = {key: reduce(add, [part.facts[key] for part in parts if key in part.facts]) for key in keys}
    return _Findings(facts, next((part.failure for part in parts if part.failure is not None), None))


def _numerals(findings: _Findings) -> list[str]:
    """The columns of numbers that are text only because of words in the rows that `where` excludes."""
    before = findings.of_kind("unfiltered")
    return [
        name
        for name, after in findings.of_kind("strays").items()
        if name in before and before[name].words and after.numbers and not after.words
        if before[name].complaint(name) or after.complaint(name)
    ]


def _schema(findings: _Findings, numerals: Sequence[str]) -> Schema:
    samples = findings.of_kind("sample_rows").values()
    kinds = {name: kind_of(column) for each in samples for name, column in each.rows.columns.items()}
    orders = {name: common_order(name, set(each)) for name, each in findings.of_kind("orders").items()}
    return Schema(kinds, orders, numerals)


def _conformed(rows: Rows, schema: Schema) -> Rows:
    """Return the rows with the schema's types.

    Joining rows of several chunks may have lost the order of their categories.
    """
    return Rows(
        rows.columns
        | {name: schema.conformed(name, rows.columns[name]) for name in schema.orders or () if name in rows.columns}
    )


def _warn_of_serial_numbers(expressions: Sequence[Expression], rows: Rows) -> None:
    """Warn where a spreadsheet's serial numbers seem to be read as dates.

    pandas counts from 1970, and by default in nanoseconds. A spreadsheet counts days from the end of 1899.
    """
    cure = "For a spreadsheet's serial numbers, write pd.to_datetime(x, unit='D', origin='1899-12-30')."
    for expression in expressions:
        for numbers, unit in expression.numbers_as_times(rows):
            given = f"`{expression.text}` gives pandas numbers such as {listing([numbers.max()])}"
            if unit is None and np.abs(numbers).max() < _MIN_NANOSECONDS:
                warn(
                    f"{given} with no unit, so they count as nanoseconds, and every date is early in 1970. {cure} "
                    "Otherwise give a `unit` such as 's', or a `format` such as '%Y%m%d'.",
                    DataWarning,
                )
            elif unit == "D" and np.median(numbers) > _MAX_DAYS:
                warn(
                    f"{given} as days since 1970, so most dates are after 2050. {cure} If they are right, add "
                    "origin='unix'.",
                    DataWarning,
                )


def _all_expressions(row_filter: RowFilter) -> list[Expression]:
    return [*row_filter.expressions, *([] if row_filter.where is None else [row_filter.where])]


def needs_survey(row_filter: RowFilter, numeric: set[str]) -> bool:
    """Return False if the columns' types show that nothing need be read."""
    return not all(
        set(each.columns) <= numeric and each.arithmetic and not each.waiting({})
        for each in _all_expressions(row_filter)
    )


def only_levels(row_filter: RowFilter) -> bool:
    """Return whether the terms need nothing from the other rows but their factors' levels."""
    return all(each.rowwise and not each.waiting({}) for each in _all_expressions(row_filter))


def _previewed(preview: Preview, chunks: Blocks, row_filter: RowFilter) -> _Findings | None:
    """Return the findings in a few chunks, if the others are unlikely to add to them."""
    parts = (
        preview.each("survey", chunks.map(_scan, row_filter, row_filter.expressions, {}))
        if only_levels(row_filter)
        else []
    )
    if not parts or any(part.failure or ("sample_rows", "terms") not in part.facts for part in parts):
        return None
    findings = _merge(*parts)
    if any(isinstance(fact, Strays) and (fact.numbers or fact.formatted) for fact in findings.facts.values()):
        return None
    for text, own in findings.of_kind("levels").items():
        seen = [part.of_kind("levels")[text].seen for part in parts if text in part.of_kind("levels")]
        if not (saturated(seen) if own.order is None else len(own.order) == len(own.seen)):
            return None
    preview.trusted = True
    return findings


def as_surveyed(chunk: dict[str, Any], orders: dict[str, Levels]) -> dict[str, Any]:
    """Return the chunk, unless it would have changed the order of some columns' levels, which a preview found."""
    for name, known in orders.items():
        labels = normalize(name, chunk[name])[0]
        declared = isinstance(labels, Labels) and labels.declared
        if len(labels) and not (declared and known.agrees_with(labels.levels)):  # type: ignore[union-attr]
            raise InputError(f"The chunks of column {name!r} order its categories differently.")
    return chunk


def survey(
    session: Session, chunks: Blocks, row_filter: RowFilter, numeric: set[str], preview: Preview | None = None
) -> Survey | None:
    """Scan the chunks for the formula's levels and statistics. Return None if it needs none."""
    expressions, where = row_filter.expressions, row_filter.where
    if not needs_survey(row_filter, numeric):
        return None
    previewed = None if preview is None else _previewed(preview, chunks, row_filter)
    state: dict[str, Any] = {}
    levels: dict[str, Levels] = {}
    schema = None
    while expressions:
        if (findings := previewed) is None:
            scans = session.merge("survey", chunks.map(_scan, row_filter, expressions, state), _merge)
            (findings,) = session.compute("survey", scans)
            session.reads += 1
        if numerals := _numerals(findings):
            row_filter = replace(row_filter, schema=Schema(numerals=[*row_filter.schema.numerals, *numerals]))
            continue
        for name, strays in (findings.of_kind("filter's strays") | findings.of_kind("strays")).items():
            strays.check(name)
        if findings.failure is not None:
            raise findings.failure
        first, schema = schema is None, schema or _schema(findings, row_filter.schema.numerals)
        samples = {role: _conformed(each.rows, schema) for role, each in findings.of_kind("sample_rows").items()}
        for role, example in samples.items() if first else ():
            _warn_of_serial_numbers([where] if where and role == "where" else expressions, example)
        if where is not None and not where.rowwise and "where" in samples:
            _require_rowwise(where, samples["where"], where.values(samples["where"], {}), {})
        if "terms" not in samples:
            raise why_no_rows(session, chunks, row_filter)
        levels |= findings.of_kind("levels")
        sample_rows, before, again = samples["terms"], dict(state), []
        for expression in expressions:
            waiting = expression.waiting(before)
            for key in waiting:
                transform = expression.arguments(key, sample_rows, before)
                state[key] = transform.settle(before.get(key, {}), findings.facts["measure", key])
            if waiting and (expression.waiting(state) or not expression.arithmetic):
                again.append(expression)
            elif not expression.rowwise:  # rows of different chunks, since a column may be constant in each
                _require_rowwise(expression, sample_rows, expression.values(sample_rows, state), state)
        expressions = again
    assert schema is not None
    lone = (
        {each.text: each.columns[0] for each in row_filter.expressions if len(each.columns) == 1} if previewed else {}
    )
    assumed = {lone[text]: own for text, own in levels.items() if text in lone and own.order is not None}
    return Survey(sample_rows, schema, state, levels, assumed)
