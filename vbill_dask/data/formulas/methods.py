"""Stand-ins for those of pandas' functions whose result would depend on what a chunk happens to hold."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format


def _add_categories(values: pd.Series, new_categories: Any) -> pd.Series:
    if not isinstance(values.dtype, pd.CategoricalDtype):  # unordered categories reach a term as plain values
        return values
    new = new_categories if pd.api.types.is_list_like(new_categories) else [new_categories]
    return values.cat.add_categories([each for each in new if each not in values.cat.categories])


def _fillna(values: Any, value: Any) -> pd.Series:
    """pandas' `fillna`, whatever type the chunk has.

    A chunk of nothing but gaps has no type of its own, and booleans with gaps are held as floats.
    """
    values = pd.Series(values)
    if np.ndim(value):
        return pd.Series(value) if values.isna().all() else values.fillna(pd.Series(value))
    if values.dtype.kind == "f" and isinstance(value, bool):
        filled = values.fillna(float(value))
        return filled.astype(bool) if filled.isin([0, 1]).all() else filled
    if values.dtype.kind == "f" and not isinstance(value, int | float | np.number):
        return values.astype(object).where(values.notna(), value)
    return _add_categories(values, value).fillna(value)


def _sure_format(example: str, dayfirst: bool | None) -> str:
    """The format of a date, if the order of its day and month is beyond doubt."""
    with warnings.catch_warnings(action="ignore"):
        guessed = guess_datetime_format(example, dayfirst=bool(dayfirst)) or ""
    day_leads = guessed.find("%d") < guessed.find("%m")
    if "%b" in guessed.lower() or (guessed and day_leads == dayfirst) or (guessed.startswith("%Y") and not day_leads):
        return guessed
    raise ValueError(f"the format of dates such as {example!r} would be a guess. Give it, as in format='%d/%m/%Y'")


def _to_datetime(arg: Any, *arguments: Any, **keywords: Any) -> Any:
    """`pd.to_datetime`, with one format for every chunk.

    pandas guesses the format from the first value, which differs from chunk to chunk.
    """
    present: Any = arg.dropna() if isinstance(arg, pd.Series) else ()
    unsaid = keywords.get("format") is None and "unit" not in keywords
    if unsaid and len(present) and isinstance(present.iloc[0], str):
        with suppress(ValueError):
            return pd.to_datetime(arg, format="ISO8601", utc=keywords.get("utc", False))
        keywords["format"] = _sure_format(present.iloc[0], keywords.get("dayfirst"))
    elif keywords.get("format") == "mixed" and "dayfirst" not in keywords:
        for text in set(map(str, present)):
            _sure_format(text, None)
    elif keywords.get("format") and "unit" not in keywords and len(present) and present.dtype.kind in "iuf":
        # Such as 20240131, which pandas is going to take for nanoseconds despite the format. A gap makes them floats.
        arg = arg.astype("Int64").astype("string") if (present % 1 == 0).all() else arg
    return pd.to_datetime(arg, *arguments, **keywords)


METHODS: dict[str, Callable[..., Any]] = {
    "_fillna": _fillna,
    "_add_categories": _add_categories,
    "_to_datetime": _to_datetime,
}
