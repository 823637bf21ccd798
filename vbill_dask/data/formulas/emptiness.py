"""Says why no rows are left to fit."""

from collections import Counter
from typing import Any

import numpy as np

from ...core.errors import InputError, listing, no_rows
from ...engine.blocks import Blocks
from ...engine.session import Session
from ..columns import normalize
from .sieve import Sieve


def _count(chunk: dict[str, Any], sieve: Sieve) -> Counter[Any]:
    passed, _, unjudged = sieve.filtered(chunk)
    counts: Counter[Any] = Counter(rows=len(next(iter(chunk.values()))), passed=len(next(iter(passed.values()))))
    counts.update(unjudged=unjudged, dropped=sieve.rows(chunk).dropped)
    for name, values in passed.items():
        missing = normalize(name, values)[1]
        counts["gaps", name] = 0 if missing is None else int(np.count_nonzero(missing))
    return counts


def why_no_rows(session: Session, chunks: Blocks, sieve: Sieve) -> InputError:
    """The error to raise. It reads the data again, which costs a fit that has rows nothing."""
    counts: Counter[Any] = sum(session.compute("survey", chunks.map(_count, sieve)), Counter())
    gaps = {name: counts["gaps", name] for name in sieve.columns if counts["gaps", name]}
    empty = [name for name in gaps if gaps[name] == counts["passed"] and name not in sieve.tolerated]
    if not counts["rows"]:
        return no_rows(0)
    if sieve.where is not None and not counts["passed"]:
        reason = f"`where` ({sieve.where.text}) is true in none of the {counts['rows']:,} rows"
        if counts["unjudged"]:
            reason += f", of which {counts['unjudged']:,} have a missing value in {listing(sieve.where.columns)}"
    elif empty:
        among = "" if sieve.where is None else " that `where` keeps"
        reason = f"all {counts['passed']:,} rows{among} have a missing value in {listing(empty)}. Leave that out"
    elif counts["dropped"] - counts["unjudged"] < counts["passed"]:
        reason = f"the weights in {sieve.weights!r} are all zero"
    else:
        worst = ", ".join(f"{name!r} lacks {count:,}" for name, count in Counter(gaps).most_common(5))
        reason = f"all {counts['passed']:,} have a missing value in a column that the model uses ({worst})"
    return InputError(f"There are no rows left to fit: {reason}.")
