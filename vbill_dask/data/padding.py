"""Ids that are whole numbers in one table and text with leading zeros in another, as 5 and "05" are.

Levels are matched by their keys, which differ for those two. So new data's ids are first spelled as the fit's were.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..core.errors import DataWarning, warn
from .columns import Column, Labels, as_labels, kind_of
from .factors import plain_ids

# For each column of ids: the number of digits that its text is padded to, or one of these. Other text has no entry.
Padding = Mapping[str, int]
NUMBERS, UNEVEN = 0, -1
_PADDED = "^0[0-9]+$"


def _width(ids: pa.Array) -> int | None:
    """Return the length of the ids that have leading zeros, or None if none has."""
    padded = ids.filter(pc.match_substring_regex(ids, _PADDED))
    if not len(padded):
        return None
    shortest = pc.min(pc.utf8_length(ids.filter(pc.ascii_is_decimal(ids)))).as_py()
    return shortest if pc.max(pc.utf8_length(padded)).as_py() == shortest else UNEVEN


def padding_of(labels: Sequence[Any], columns: Sequence[str], text: Collection[str] = ()) -> dict[str, int]:
    """Return the `Padding` of a factor's columns, from its levels' labels.

    The labels of several columns are text whatever those held, so `text` names the ones that held text.
    """
    words = pa.array([each for each in labels if isinstance(each, str)], pa.large_string())
    if len(columns) == 1:
        widths = {columns[0]: _width(words) if len(words) else NUMBERS}
    else:
        parts = pc.split_pattern(words, ":")
        parts = parts.filter(pc.equal(pc.list_value_length(parts), len(columns)))  # in the others, an id has a colon
        widths = {
            name: _width(pc.list_element(parts, j)) if name in text else NUMBERS for j, name in enumerate(columns)
        }
    return {name: width for name, width in widths.items() if width is not None}


def _without_zeros(ids: Labels) -> Labels:
    text = ids.levels.astype(str)
    levels = text.where(~text.str.match(_PADDED), text.str.replace("^0+([0-9])", r"\1", regex=True))
    if levels.str.fullmatch("[0-9]{1,18}").all():  # as many digits as an int64 always holds
        levels = levels.astype(np.int64)
    merged, levels = pd.factorize(levels)
    return Labels(np.append(merged, -1)[ids.codes], levels)


def _with_zeros(ids: Labels, width: int) -> Labels:
    text = map(str, plain_ids(Labels(np.arange(len(ids.levels)), ids.levels)))
    return replace(ids, levels=pd.Index([each.zfill(width) if each.isdigit() else each for each in text], dtype=str))


def respelled(name: str, ids: Column, padding: Padding) -> Column:
    """Return a column of ids as the `padding` has them. Two spellings in text, such as "5" and "05", stay apart."""
    width, kind = padding.get(name), kind_of(ids)
    if width is None or not len(ids) or kind != ("text" if width == NUMBERS else "numbers"):
        return ids
    if width == UNEVEN:
        warn(
            f"The ids in {name!r} are numbers, but the known ones are text of several lengths with leading zeros. "
            "Those do not match. Give the ids as text.",
            DataWarning,
        )
        return ids
    return _without_zeros(as_labels(ids)) if width == NUMBERS else _with_zeros(as_labels(ids), width)
