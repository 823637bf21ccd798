"""Says why no rows are left to fit."""

from collections import Counter
from typing import Any

import numpy as np

from ...core.errors import InputError, listing, no_rows
from ...engine.blocks import Blocks
from ...engine.session import Session
from ..columns import normalize
from .row_filter import RowFilter


def _count(chunk: dict[str, Any], row_filter: RowFilter) -> Counter[Any]:
    passed, _, unjudged = row_filter.filtered(chunk)
    counts: Counter[Any] = Counter(rows=len(next(iter(chunk.values()))), passed=len(next(iter(passed.values()))))
    counts.update(unjudged=unjudged, dropped=row_filter.rows(chunk).dropped)
    for name, values in passed.items():
        missing = normalize(name, values)[1]
        counts["gaps", name] = 0 if missing is None else int(np.count_nonzero(missing))
    return counts


def why_no_rows(session: Session, chunks: Blocks, row_filter: RowFilter) -> InputError:
    """The error to raise. It reads the data again, which costs a fit that has rows nothing."""
    counts: Counter[Any] = sum(session.compute("survey", chunks.map(_count, row_filter)), Counter())
    gaps = {name: counts["gaps", name] for name in row_filter.columns if counts["gaps", name]}
    empty = [name for name in gaps if gaps[name] == counts["passed"] and name not in row_filter.tolerated]
    if not counts["rows"]:
        return no_rows(0)
    if row_filter.where is not None and not counts["passed"]:
        reason = f"`where` ({row_filter.where.text}) is true in none of the {counts['rows']:,} rows"
        if counts["unjudged"]:
            reason += f", of which {counts['unjudged']:,} have a missing value in {listing(row_filter.where.columns)}"
    elif empty:
        among = "" if row_filter.where is None else " that `where` keeps"
        reason = f"all {counts['passed']:,} rows{among} have a missing value in {listing(empty)}. Leave that out"
    elif counts["dropped"] - counts["unjudged"] < counts["passed"]:
        reason = f"the weights in {row_filter.weights!r} are all zero"
    else:
        worst = ", ".join(f"{name!r} lacks {count:,}" for name, count in Counter(gaps).most_common(5))
        reason = f"all {counts['passed']:,} have a missing value in a column that the model uses ({worst})"
    return InputError(f"There are no rows left to fit: {reason}.")
