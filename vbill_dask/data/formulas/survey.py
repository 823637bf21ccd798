"""Scans of the data that find what a formula needs to know of all rows: levels, and transforms' state."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from ...engine.blocks import Blocks
from ...engine.session import Session
from ...errors import InputError, no_rows
from ...units import Array
from ..columns import Labels, Rows, complete, kind_of
from .expressions import Coded, Expression, across_rows
from .levels import Levels, Strays


@dataclass(frozen=True)
class Survey:
    example: Rows  # a row or so, from which each factor's kind and column names are learnt
    state: dict[str, Any] = field(default_factory=dict)
    levels: dict[str, Levels] = field(default_factory=dict)

    @property
    def kinds(self) -> dict[str, str]:
        return {name: kind_of(column) for name, column in self.example.columns.items()}


@dataclass(frozen=True)
class _Findings:
    dropped: int
    witness: Rows | None = None  # a few rows
    facts: dict[tuple[str, str], Any] = field(default_factory=dict)  # by (kind, name); each can be added up
    failure: InputError | None = None  # held back, since stray words would explain it better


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


def _scan(
    chunk: dict[str, Any], expressions: Sequence[Expression], used: Sequence[str], state: dict[str, Any]
) -> _Findings:
    rows = complete(chunk)
    if not len(rows):
        return _Findings(rows.dropped)
    rows, dropped = Rows({name: rows.columns[name] for name in used}), rows.dropped
    text = {name: column for name, column in rows.columns.items() if isinstance(column, Labels)}
    coded = {name for each in expressions for name in each.coded_columns}
    facts: dict[tuple[str, str], Any] = {}
    for name in {name for each in expressions if not each.reads_text for name in each.columns} & set(text) - coded:
        if not text[name].declared:
            facts["strays", name] = Strays.of(text[name])
    failure = None
    try:
        for expression in expressions:
            waiting = expression.waiting(state)
            for key in waiting:
                facts["measure", key] = expression.arguments(key, rows, state).measure(state.get(key, {}))
            if waiting or (expression.arithmetic and not set(expression.columns) & set(text)):
                continue
            values = expression.values(rows, state)
            if isinstance(values, Coded):
                facts["levels", expression.text] = Levels.of(values.labels)
            if not expression.rowwise:
                _require_rowwise(expression, rows, values, state)
    except InputError as error:
        failure = error
    return _Findings(dropped, Rows.concatenate([rows.take(np.array([0]))]), facts, failure)


def _merge(*parts: _Findings) -> _Findings:
    witnesses = [part.witness for part in parts if part.witness is not None]
    witness = Rows.concatenate(witnesses) if witnesses else None
    if witness is not None and len(witness) > 16:
        witness = witness.take(np.linspace(0, len(witness) - 1, 16).astype(int))
    keys = dict.fromkeys(key for part in parts for key in part.facts)
    facts = {key: reduce(add, [part.facts[key] for part in parts if key in part.facts]) for key in keys}
    failure = next((part.failure for part in parts if part.failure is not None), None)
    return _Findings(sum(part.dropped for part in parts), witness, facts, failure)


def survey(session: Session, chunks: Blocks, expressions: Sequence[Expression], numeric: set[str]) -> Survey | None:
    """None if the columns' types show that nothing need be read."""
    used = list(dict.fromkeys(name for each in expressions for name in each.columns))
    if set(used) <= numeric and all(each.arithmetic and not each.waiting({}) for each in expressions):
        return None
    state: dict[str, Any] = {}
    levels: dict[str, Levels] = {}
    example = None
    while expressions:
        scans = session.merge("survey", chunks.map(_scan, expressions, used, state), _merge)
        (found,) = session.compute("survey", scans)
        session.reads += 1
        if found.witness is None:
            raise no_rows(found.dropped)
        for (kind, name), fact in found.facts.items():
            if kind == "strays":
                fact.check(name)
        if found.failure is not None:
            raise found.failure
        levels |= {name: fact for (kind, name), fact in found.facts.items() if kind == "levels"}
        example, before, again = example or found.witness, dict(state), []
        for expression in expressions:
            waiting = expression.waiting(before)
            for key in waiting:
                transform = expression.arguments(key, found.witness, before)
                state[key] = transform.settle(before.get(key, {}), found.facts["measure", key])
            if waiting and (expression.waiting(state) or not expression.arithmetic):
                again.append(expression)
            elif not expression.rowwise:  # rows of different chunks, since a column may be constant in each
                _require_rowwise(expression, found.witness, expression.values(found.witness, state), state)
        expressions = again
    assert example is not None
    return Survey(example, state, levels)
