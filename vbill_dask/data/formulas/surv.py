"""The response `Surv(...)`: its arguments, its columns as numbers, and what can be wrong with them."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from ...core.censoring import COUNTING, INTERVAL, LEFT, RIGHT, Censoring
from ...core.errors import InputError, listing
from ...core.units import Array

CALL = "_Surv"  # what a formula's `Surv` becomes, so that a caller's own function can keep that name
_FORMS = "Surv(time, event), Surv(start, stop, event), Surv(y, event, type='left') or Surv(low, high, type='interval2')"


def _bound(time: Any, time2: Any = None, event: Any = None, type: str | None = None) -> tuple[str, list[Any]]:
    """Return the kind of censoring, and the columns in order. The arguments have R's names."""
    given = [each for each in (time, time2, event) if each is not None]
    kind = type or (COUNTING if len(given) == 3 else RIGHT)
    if len(given) not in {RIGHT: (1, 2), LEFT: (2,), INTERVAL: (2,), COUNTING: (3,)}.get(kind, ()):
        raise TypeError
    return kind, given


def kind_of_call(call: ast.Call, text: str) -> str:
    keywords = {str(each.arg): each.value for each in call.keywords}
    try:
        stated = ast.literal_eval(keywords.pop("type")) if "type" in keywords else None
        return _bound(*call.args, **keywords, type=stated)[0]  # type: ignore[misc, arg-type]
    except (TypeError, ValueError):
        raise InputError(f"`{text}` is not one of the forms {_FORMS}.") from None


def _numbers(values: Any, event: bool) -> Array:
    values = pd.Series(values) if np.ndim(values) else np.asarray(values)
    if values.dtype.kind == "m" and not event:
        return np.asarray(values / np.timedelta64(1, "s"), np.float64)
    if values.dtype.kind == "M":
        raise ValueError("it needs lengths of time, and not dates. Subtract the start, as in Surv(end - start, event)")
    if values.dtype.kind not in "biuf":
        shown = listing(pd.unique(np.ravel(values)), 4)
        cure = "Say which is the event, as in Surv(time, status == 'dead')" if event else "Convert them to numbers"
        raise ValueError(f"its {'events' if event else 'times'} have the values {shown}. {cure}")
    return np.asarray(values, np.float64)


def surv(*arguments: Any, **keywords: Any) -> Array:
    """Return the arguments as columns, with durations in seconds. An interval's open end is infinite."""
    kind, given = _bound(*arguments, **keywords)
    columns = [_numbers(each, kind != INTERVAL and 0 < j == len(given) - 1) for j, each in enumerate(given)]
    if kind == INTERVAL:
        columns = [np.where(np.isfinite(each), each, end) for each, end in zip(columns, (-np.inf, np.inf), strict=True)]
    return np.array(np.broadcast_arrays(*columns, *[1.0] * (len(given) == 1))).T


def faults(values: Array, known: Censoring) -> dict[str, Array]:
    """Return the rows that have each fault, by what an error says of them."""
    first, second, last = values[:, 0], values[:, 1], values[:, -1]
    if known.kind == INTERVAL:
        faults = {"a lower end above the upper one": first > second}
        if known.positive:
            faults["a negative time"] = (np.isfinite(first) & (first < 0)) | (second < 0)
            faults["an event at time 0. Move it to a small time"] = second == 0
        return faults
    faults = {}
    if known.kind == COUNTING:
        faults["a negative time"], faults["a stop that is not after its start"] = first < 0, second <= first
    elif known.positive:
        faults["a negative time"] = first < 0
        at_zero = (first == 0) & ((last == known.event_code) | (known.kind == LEFT))
        faults["an event at time 0. Move it to a small time, such as half the unit of measurement"] = at_zero
    codes = f"an event other than {known.event_code} or {known.event_code - 1}"
    cure = "For several causes, fit each in turn, as in Surv(time, cause == 2)"
    return {f"{codes}. {cure}": (last != known.event_code) & (last != known.event_code - 1)} | faults


def fault_error(text: str, fault: str, count: int, at_least: bool = False) -> InputError:
    rows = f"{'at least ' * at_least}{count:,} row{'s have' if count > 1 else ' has'}"
    return InputError(f"In `{text}`, {rows} {fault}.")


def encoded(values: Array, known: Censoring, text: str) -> tuple[Array, Array]:
    """Return `y` and `censoring`, which `core.censoring` describes."""
    for fault, rows in faults(values, known).items():
        if rows.any():
            raise fault_error(text, fault, int(rows.sum()), True)
    first, second, event = values[:, 0], values[:, 1], values[:, -1] == known.event_code
    if known.kind == COUNTING:
        return second, np.copysign(first, event - 0.5)
    if known.kind != INTERVAL:
        return first, np.where(event, first, np.inf if known.kind == RIGHT else -np.inf)
    left = (first <= (0 if known.positive else -np.inf)) & np.isfinite(second)
    return np.where(left, second, first), np.where(left, -np.inf, second)
