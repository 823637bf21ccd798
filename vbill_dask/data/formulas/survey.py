"""Scans of the data that find what a formula needs to know of all rows: levels, and transforms' state."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from ...core.errors import MOST_SPARSE_PARAMETERS, DataWarning, InputError, listing, warn
from ...core.units import Array
from ...engine.blocks import Blocks
from ...engine.session import Session
from ..columns import Labels, Rows, kind_of, normalize
from ..glimpse import Glimpse, saturated
from .emptiness import why_no_rows
from .expressions import Coded, Expression, across_rows
from .levels import Levels, Strays, common_order
from .matching import plain_levels
from .sieve import Schema, Sieve
from .witness import Witness

_LEAST_NANOSECONDS = 1e16  # since 1970, or 116 days: today's dates are above it in nanoseconds, and in no other unit
_MOST_DAYS = 30_000  # since 1970, which is in 2052. As a spreadsheet's serial number, it is in 1982.


@dataclass(frozen=True)
class Survey:
    example: Rows  # a row or so, from which each factor's kind and column names are learnt
    schema: Schema
    state: dict[str, Any] = field(default_factory=dict)
    levels: dict[str, Levels] = field(default_factory=dict)
    assumed: dict[str, Levels] = field(default_factory=dict)  # by column, those whose order only a glimpse has seen


@dataclass(frozen=True)
class _Findings:
    facts: dict[tuple[str, str], Any]  # by (kind, name); each can be added up
    failure: InputError | None = None  # held back, since stray words would explain it better

    def of_kind(self, wanted: str) -> dict[str, Any]:
        return {name: fact for (kind, name), fact in self.facts.items() if kind == wanted}


def _plain(values: Array | Coded) -> Array:
    return np.asarray(values.labels.series(), object) if isinstance(values, Coded) else values


def _require_rowwise(expression: Expression, rows: Rows, values: Array | Coded, state: dict[str, Any]) -> None:
    """Some rows, alone or in other company, must keep their values."""
    ranked = values.labels.codes if isinstance(values, Coded) else values.reshape(len(rows), -1)[:, 0]
    extremes = [ranked.argmax(), ranked.argmin()]
    for index in (extremes[:1], extremes[1:], [*np.linspace(len(rows) - 1, 0, 7).astype(int), *extremes]):
        expected = _plain(Coded(values.labels[index]) if isinstance(values, Coded) else values[index])
        try:
            found = _plain(expression.values(rows.take(np.array(index)), state))
        except InputError:
            raise across_rows(expression.text) from None
        numbers = object not in (found.dtype, expected.dtype) and found.shape == expected.shape
        if not (np.allclose(found, expected, 1e-6, 0) if numbers else np.array_equal(found, expected)):
            raise across_rows(expression.text)


def _taken_as_numbers(expressions: Sequence[Expression]) -> set[str]:
    """The columns in which text that looks like numbers is suspect."""
    coded = {name for each in expressions for name in each.coded_columns}
    return {name for each in expressions if not each.reads_text for name in each.columns} - coded


def _describe(rows: Rows, expressions: Sequence[Expression], role: str) -> dict[tuple[str, str], Any]:
    """The facts about the columns themselves."""
    facts: dict[tuple[str, str], Any] = {("witness", role): Witness.of(rows)}
    suspect = _taken_as_numbers(expressions)
    computed = {name for each in expressions if not each.lookup for name in each.value_columns}
    for name, column in rows.columns.items():
        if isinstance(column, Labels) and name in suspect and not column.declared:
            facts["strays" if role == "terms" else "filter's strays", name] = Strays.of(column)
        if isinstance(column, Labels) and name in computed and column.ordered:
            facts["orders", name] = [tuple(plain_levels(column.levels))]
    return facts


def _scan_filter(chunk: dict[str, Any], sieve: Sieve, where: Expression, facts: dict[tuple[str, str], Any]) -> None:
    rows = sieve.filter.rows(chunk, finite=False)
    if len(rows):
        facts |= _describe(rows, [where], "where")
        if not where.rowwise:
            _require_rowwise(where, rows, where.values(rows, {}), {})
    for name in _taken_as_numbers(sieve.expressions):
        column = normalize(name, chunk[name])[0]
        if isinstance(column, Labels) and not column.declared:
            facts["unfiltered", name] = Strays.of(column)


def _scan(chunk: dict[str, Any], sieve: Sieve, expressions: Sequence[Expression], state: dict[str, Any]) -> _Findings:
    facts: dict[tuple[str, str], Any] = {}
    try:
        if sieve.where is not None:
            _scan_filter(chunk, sieve, sieve.where, facts)
        rows = sieve.rows(chunk)
        if not len(rows):
            return _Findings(facts)
        rows = Rows({name: rows.columns[name] for each in sieve.expressions for name in each.columns})
        facts |= _describe(rows, expressions, "terms")
        text = {name for name, column in rows.columns.items() if isinstance(column, Labels)}
        for expression in expressions:
            waiting = expression.waiting(state)
            for key in waiting:
                transform = expression.arguments(key, rows, state)
                facts["measure", key] = transform.measure(
                    state.get(key, {}), sieve.weight_scale * _weights(rows, sieve.weights)
                )
            if waiting or (expression.arithmetic and not set(expression.columns) & text):
                continue
            values = expression.values(rows, state)
            if isinstance(values, Coded):
                facts["levels", expression.text] = Levels.of(values.labels, MOST_SPARSE_PARAMETERS)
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


def _weight_sums(chunk: dict[str, Any], sieve: Sieve) -> Array:
    rows = sieve.rows(chunk)
    return np.array([len(rows), _weights(rows, sieve.weights).sum() if len(rows) else 0.0])


def _total(*parts: Array) -> Array:
    return np.sum(parts, axis=0)


def weight_scale(session: Session, chunks: Blocks, sieve: Sieve) -> float:
    """Return what makes the weights of the rows that are used average 1. This takes a read."""
    (sums,) = session.compute("survey", session.merge("survey", chunks.map(_weight_sums, sieve), _total))
    session.reads += 1
    return float(sums[0] / sums[1]) if sums[0] else 1.0


def _merge(*parts: _Findings) -> _Findings:
    keys = dict.fromkeys(key for part in parts for key in part.facts)
    facts = {key: reduce(add, [part.facts[key] for part in parts if key in part.facts]) for key in keys}
    return _Findings(facts, next((part.failure for part in parts if part.failure is not None), None))


def _numerals(found: _Findings) -> list[str]:
    """The columns of numbers that are text only because of words in the rows that `where` excludes."""
    before = found.of_kind("unfiltered")
    return [
        name
        for name, after in found.of_kind("strays").items()
        if name in before and before[name].words and after.numbers and not after.words
        if before[name].complaint(name) or after.complaint(name)
    ]


def _schema(found: _Findings, numerals: Sequence[str]) -> Schema:
    witnesses = found.of_kind("witness").values()
    kinds = {name: kind_of(column) for each in witnesses for name, column in each.rows.columns.items()}
    orders = {name: common_order(name, set(each)) for name, each in found.of_kind("orders").items()}
    return Schema(kinds, orders, numerals)


def _conformed(rows: Rows, schema: Schema) -> Rows:
    """Joining rows of several chunks may have lost the order of their categories."""
    return Rows(
        rows.columns
        | {name: schema.conformed(name, rows.columns[name]) for name in schema.orders or () if name in rows.columns}
    )


def _warn_of_serial_numbers(expressions: Sequence[Expression], rows: Rows) -> None:
    """pandas counts from 1970, and by default in nanoseconds. A spreadsheet counts days from the end of 1899."""
    cure = "For a spreadsheet's serial numbers, write pd.to_datetime(x, unit='D', origin='1899-12-30')."
    for expression in expressions:
        for numbers, unit in expression.numbers_as_times(rows):
            given = f"`{expression.text}` gives pandas numbers such as {listing([numbers.max()])}"
            if unit is None and np.abs(numbers).max() < _LEAST_NANOSECONDS:
                warn(
                    f"{given} with no unit, so they count as nanoseconds, and every date is early in 1970. {cure} "
                    "Otherwise give a `unit` such as 's', or a `format` such as '%Y%m%d'.",
                    DataWarning,
                )
            elif unit == "D" and np.median(numbers) > _MOST_DAYS:
                warn(
                    f"{given} as days since 1970, so most dates are after 2050. {cure} If they are right, add "
                    "origin='unix'.",
                    DataWarning,
                )


def _all_expressions(sieve: Sieve) -> list[Expression]:
    return [*sieve.expressions, *([] if sieve.where is None else [sieve.where])]


def needs_survey(sieve: Sieve, numeric: set[str]) -> bool:
    """Return False if the columns' types show that nothing need be read."""
    return not all(
        set(each.columns) <= numeric and each.arithmetic and not each.waiting({}) for each in _all_expressions(sieve)
    )


def only_levels(sieve: Sieve) -> bool:
    """Return whether the terms need nothing from the other rows but their factors' levels."""
    return all(each.rowwise and not each.waiting({}) for each in _all_expressions(sieve))


def _glimpsed(glimpse: Glimpse, chunks: Blocks, sieve: Sieve) -> _Findings | None:
    """Return the findings in a few chunks, if the others are unlikely to add to them."""
    parts = glimpse.each("survey", chunks.map(_scan, sieve, sieve.expressions, {})) if only_levels(sieve) else []
    if not parts or any(part.failure or ("witness", "terms") not in part.facts for part in parts):
        return None
    found = _merge(*parts)
    if any(isinstance(fact, Strays) and (fact.numbers or fact.formatted) for fact in found.facts.values()):
        return None
    for text, own in found.of_kind("levels").items():
        seen = [part.of_kind("levels")[text].seen for part in parts if text in part.of_kind("levels")]
        if not (saturated(seen) if own.order is None else len(own.order) == len(own.seen)):
            return None
    glimpse.trusted = True
    return found


def as_surveyed(chunk: dict[str, Any], orders: dict[str, Levels]) -> dict[str, Any]:
    """Return the chunk, unless it would have changed the order of some columns' levels, which a glimpse found."""
    for name, known in orders.items():
        labels = normalize(name, chunk[name])[0]
        declared = isinstance(labels, Labels) and labels.declared
        if len(labels) and not (declared and known.agrees_with(labels.levels)):  # type: ignore[union-attr]
            raise InputError(f"The chunks of column {name!r} order its categories differently.")
    return chunk


def survey(
    session: Session, chunks: Blocks, sieve: Sieve, numeric: set[str], glimpse: Glimpse | None = None
) -> Survey | None:
    """None if nothing need be read."""
    expressions, where = sieve.expressions, sieve.where
    if not needs_survey(sieve, numeric):
        return None
    glimpsed = None if glimpse is None else _glimpsed(glimpse, chunks, sieve)
    state: dict[str, Any] = {}
    levels: dict[str, Levels] = {}
    schema = None
    while expressions:
        if (found := glimpsed) is None:
            scans = session.merge("survey", chunks.map(_scan, sieve, expressions, state), _merge)
            (found,) = session.compute("survey", scans)
            session.reads += 1
        if numerals := _numerals(found):
            sieve = replace(sieve, schema=Schema(numerals=[*sieve.schema.numerals, *numerals]))
            continue
        for name, strays in (found.of_kind("filter's strays") | found.of_kind("strays")).items():
            strays.check(name)
        if found.failure is not None:
            raise found.failure
        first, schema = schema is None, schema or _schema(found, sieve.schema.numerals)
        witnesses = {role: _conformed(each.rows, schema) for role, each in found.of_kind("witness").items()}
        for role, example in witnesses.items() if first else ():
            _warn_of_serial_numbers([where] if where and role == "where" else expressions, example)
        if where is not None and not where.rowwise and "where" in witnesses:
            _require_rowwise(where, witnesses["where"], where.values(witnesses["where"], {}), {})
        if "terms" not in witnesses:
            raise why_no_rows(session, chunks, sieve)
        levels |= found.of_kind("levels")
        witness, before, again = witnesses["terms"], dict(state), []
        for expression in expressions:
            waiting = expression.waiting(before)
            for key in waiting:
                transform = expression.arguments(key, witness, before)
                state[key] = transform.settle(before.get(key, {}), found.facts["measure", key])
            if waiting and (expression.waiting(state) or not expression.arithmetic):
                again.append(expression)
            elif not expression.rowwise:  # rows of different chunks, since a column may be constant in each
                _require_rowwise(expression, witness, expression.values(witness, state), state)
        expressions = again
    assert schema is not None
    lone = {each.text: each.columns[0] for each in sieve.expressions if len(each.columns) == 1} if glimpsed else {}
    assumed = {lone[text]: own for text, own in levels.items() if text in lone and own.order is not None}
    return Survey(witness, schema, state, levels, assumed)
