"""Warnings for terms whose value depends on how a column of times happens to be stored."""

import re
from contextlib import suppress

import numpy as np

from ..core.errors import DataWarning, InputError, listing, warn
from .columns import Rows
from .formulas.expressions import Coded, Expression
from .formulas.row_filter import RowFilter
from .formulas.survey import Survey
from .sources.table import UTC, Table

_ROUNDING = 1e-9  # relative; far above the rounding of a float, and far below the step between two units
_SETS_ZONE = re.compile(r"\butc\s*=\s*True|\btz_localize\((?!None)")


def _in_unit(rows: Rows, unit: str) -> Rows:
    """Return the rows with their times cut to whole seconds, and stored in this unit."""
    columns = dict(rows.columns)
    for name, column in columns.items():
        if isinstance(column, np.ndarray) and (kind := column.dtype.kind) in "mM":
            columns[name] = column.astype(f"{kind}8[s]").astype(f"{kind}8[{unit}]")
    return Rows(columns)


def _depends_on_unit(expression: Expression, survey: Survey) -> bool:
    with suppress(InputError):  # a term may have no value once fractions of a second are gone
        both = [expression.values(_in_unit(survey.example, unit), survey.state) for unit in ("s", "us")]
        first, second = (np.asarray(each.labels.series()) if isinstance(each, Coded) else each for each in both)
        if first.dtype.kind == "f":
            return not np.allclose(first, second, _ROUNDING, 0, equal_nan=True)
        return not np.array_equal(first, second)
    return False


def warn_of_time_terms(row_filter: RowFilter, survey: Survey, table: Table) -> None:
    """A term sees each time on its own zone's clock, with no zone, and in whatever unit the source has."""
    kinds = survey.schema.kinds or {}
    for expression in (each for each in [*row_filter.expressions, row_filter.where] if each and not each.lookup):
        dates = [name for name in expression.columns if kinds.get(name) == "dates"]
        zoned = [name for name in dates if table.zone(name) not in (None, *UTC)]
        if zoned and (len(dates) > 1 or _SETS_ZONE.search(expression.text)):
            warn(
                f"`{expression.text}` sees {listing(zoned)} as local clock times, without their time zone. So time "
                "that passes between zones, or across a change to summer time, is miscounted. Convert the columns to "
                "UTC, or compute this one beforehand.",
                DataWarning,
            )
        times = [name for name in expression.columns if kinds.get(name) in ("dates", "durations")]
        if times and expression is not row_filter.where and _depends_on_unit(expression, survey):
            warn(
                f"`{expression.text}` counts in the unit in which {listing(times)} is stored, which differs between "
                "files and versions of pandas. Use the column as it is, which counts seconds, or divide a difference "
                "of times by a unit, as in (when - pd.Timestamp('2020-01-01')) / pd.Timedelta('1D').",
                DataWarning,
            )
