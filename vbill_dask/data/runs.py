"""Joining runs of small chunks, so that a task has enough work to repay its scheduling."""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from .columns import Labels

_RUN_BYTES = 16e6  # about 40 ms of work, against a few for scheduling
_MIN_RUNS = 24  # so that the pilot still samples several places, and a few cores stay busy


def run_rows(rows: float, row_bytes: float) -> float:
    """Return the most rows to join into one chunk. Only the data decide, so the answer is the same on any cluster."""
    return min(_RUN_BYTES / max(row_bytes, 1), rows / _MIN_RUNS)


def runs(sizes: Sequence[float], most: float, kinds: Sequence[Hashable] | None = None) -> list[range]:
    """Return ranges of positions, each with one kind, and with sizes that add up to `most` at most unless alone."""
    starts, filled = [], np.inf
    for i, size in enumerate(sizes):
        if not i or filled + size > most or (kinds is not None and kinds[i] != kinds[i - 1]):
            starts.append(i)
            filled = 0
        filled += size
    return [range(*span) for span in pairwise([*starts, len(sizes)])]


def joined_column(*parts: Any) -> Any:
    """Return one column with the rows of several, which must be of one kind."""
    if len(parts) == 1:
        return parts[0]
    if any(isinstance(part, Labels) for part in parts):
        return _labels(parts)
    if isinstance(parts[0], pa.Array | pa.ChunkedArray):
        kind = next((part.type for part in parts if part.type != pa.null()), pa.null())
        typed = (part if part.type == kind else part.cast(kind) for part in parts)
        return pa.chunked_array([each for part in typed for each in getattr(part, "chunks", [part])], kind)
    if any(map(sparse.issparse, parts)):
        return sparse.vstack(list(map(sparse.csr_array, parts)), format="csr")
    return (np.ma.concatenate if any(map(np.ma.isMaskedArray, parts)) else np.concatenate)(parts)


def _labels(parts: Sequence[Any]) -> Labels:
    """Join columns of labels.

    Categories keep their declared order if one part's holds all the others', as they do between chunks.

    A part that is not `Labels` has only missing values.
    """
    known = [part for part in parts if isinstance(part, Labels)]
    longest = max((part.levels for part in known), key=len)
    positions, levels = pd.factorize(longest.append([part.levels for part in known]))
    places = iter(np.split(positions, np.cumsum([len(longest), *(len(part.levels) for part in known)]))[1:])
    codes, declared = [], all(part.declared for part in known) and len(levels) == len(longest)
    for part in parts:
        if isinstance(part, Labels):
            place = next(places)
            declared = declared and bool((place[1:] > place[:-1]).all())
            codes.append(np.append(place, -1)[part.codes])
        else:
            codes.append(np.full(len(part), -1))
    return Labels(np.concatenate(codes), levels, declared)
