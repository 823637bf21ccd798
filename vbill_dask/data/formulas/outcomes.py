"""The levels of a response that is one of a few: ordinal or categorical."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from numbers import Real
from operator import add
from typing import Any

import pandas as pd

from ...core.errors import DataWarning, InputError, listing, no_rows, warn
from ...engine.blocks import Blocks
from ...engine.session import Session
from ..columns import as_labels
from .expressions import Coded, Expression
from .levels import Levels
from .matching import plain_levels, positions
from .row_filter import RowFilter
from .spellings import warn_of_spellings
from .survey import Survey

MAX_OUTCOMES = 50  # a row's work grows as their square, and more usually mean a measurement or an id


@dataclass(frozen=True)
class Outcomes:
    levels: list[Any]
    ordered: bool  # whether the model ranks them

    @staticmethod
    def of(name: str, levels: Levels, ordered: bool, stated: Any = None) -> "Outcomes":
        """Return the levels that have rows. `stated` are those that C(levels=...) lists."""
        seen = plain_levels(levels.final)
        if len(seen) > MAX_OUTCOMES:
            raise InputError(
                f"The response `{name}` has over {MAX_OUTCOMES} levels, such as {listing(seen, 5)}. Merge some, or "
                "use a family for numbers."
            )
        if len(seen) < 2:
            raise InputError(f"The response `{name}` is always {listing(seen)}. It needs two levels or more.")
        if stated is None:
            warn_of_spellings(name, seen)
        declared = seen if levels.order is None else plain_levels(levels.order)
        if stated is not None:
            declared = plain_levels(pd.Index(stated))
        elif ordered and not levels.ordered:
            if not all(isinstance(level, Real) for level in seen):
                raise InputError(
                    f"The response `{name}` has the levels {listing(seen)}, and nothing says what order they are in. "
                    f"List them from lowest to highest, as in C({name}, levels=[...]), or make the column ordered."
                )
            declared = sorted(declared)
        if all(isinstance(level, float) and level.is_integer() for level in declared):  # as a column with gaps has them
            declared = list(map(int, declared))
        used = set(positions(declared, pd.Index(seen)).tolist())
        if -1 not in used and (empty := [level for k, level in enumerate(declared) if k not in used]):
            warn(f"No row of the response `{name}` is {listing(empty)}, so the model leaves that out.", DataWarning)
            declared = [declared[k] for k in sorted(used)]
        return Outcomes(declared, ordered)


def _joined(*parts: Levels | None) -> Levels | None:
    present = [each for each in parts if each is not None]
    return reduce(add, present) if present else None


def all_levels(session: Session, parts: Blocks) -> Levels:
    """Return the levels over all chunks, from each one's, which are None if it has no rows."""
    (levels,) = session.compute("outcomes", session.merge("outcomes", parts, _joined))
    if levels is None:
        raise no_rows(0)
    return levels


def _chunk_levels(
    chunk: dict[str, Any], row_filter: RowFilter, response: Expression, state: Mapping[str, Any]
) -> Levels | None:
    rows = row_filter.rows(chunk)
    if not len(rows):
        return None
    values = response.values(rows, state)
    if not isinstance(values, Coded) and values.ndim > 1:
        raise InputError(f"The response `{response.text}` has {values.shape[1]} columns. It must have one.")
    return Levels.of(values.labels if isinstance(values, Coded) else as_labels(values))


def find_outcomes(
    session: Session, chunks: Blocks, row_filter: RowFilter, survey: Survey | None, ordered: bool
) -> Outcomes:
    """Return the levels of an ordinal or categorical response.

    The filter and the chunks have the response alone. They are read unless the survey has found its levels.
    """
    (response,), state = row_filter.expressions, {} if survey is None else survey.state
    example = None if survey is None else response.values(survey.example, state)
    levels = None if survey is None else survey.levels.get(response.text)
    levels = levels or all_levels(session, chunks.map(_chunk_levels, row_filter, response, state))
    return Outcomes.of(response.text, levels, ordered, example.levels if isinstance(example, Coded) else None)
