"""The errors and warnings that users see."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

MAX_PARAMETERS = 5000  # a Hessian of this size takes 200 MB, and each worker thread holds a few
# With the sparse columns of a formula's factors, whose Hessian is sparse. A thousand draws of so many take 400 MB.
MAX_SPARSE_PARAMETERS = 50_000


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the cure."""

    __module__ = "vbill_dask"


class ConvergenceWarning(UserWarning):
    """The result should not be trusted as it stands. The message says why."""

    __module__ = "vbill_dask"


class DataWarning(UserWarning):
    """The data identify some parameters poorly. The message names them."""

    __module__ = "vbill_dask"


def listing(values: Iterable[Any], most: int = 8) -> str:
    """The first few values, quoted, for a message."""
    shown = [repr(value.item() if hasattr(value, "item") else value) for value in values]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    known = list(known)
    by_lower = {str(each).lower(): each for each in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    return f"Did you mean {by_lower[close[0]]!r}?" if close else f"Choose from {listing(known, 20)}."


def no_rows(dropped: int) -> InputError:
    reason = f"all {dropped:,} have a missing value in a column that the model uses"
    return InputError(f"There are no rows left to fit: {reason if dropped else 'the data are empty'}.")


def too_many_parameters(detail: str, limit: int = MAX_PARAMETERS) -> InputError:
    return InputError(f"The model has more than the limit of {limit:,} parameters. {detail}")


def breakdown(cause: Exception) -> InputError:
    """Return the error for a matrix that could not be factorised."""
    return InputError(
        f"The arithmetic broke down ({str(cause).rstrip('.')}), as it does when a linear predictor is extreme. Look "
        "for an offset that lacks its log, for extreme values in the data, and for terms that the data cannot measure."
    )


def _on_remote_worker() -> bool:
    """Return whether this is a task in another process than the user's."""
    try:
        return "distributed" in sys.modules and not sys.modules["distributed"].get_worker().address.startswith("inproc")
    except ValueError:
        return False


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's code that called us. A remote worker sends the warning to its clients."""
    if _on_remote_worker():
        sys.modules["distributed"].warn(message, category)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(Path(__file__).parents[1]):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
