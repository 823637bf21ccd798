"""Fast paths in numba, imported only when they pay. Each gives what a NumPy path does, to rounding error."""

import warnings
from functools import cache
from importlib import import_module
from typing import Any


@cache
def load(name: str) -> Any:
    """Return the module of kernels with this name, or None if this process cannot compile it.

    The kernels use parts of numba that it does not promise to keep. If one changes, or NUMBA_DISABLE_JIT is set,
    the callers take their NumPy paths.
    """
    try:
        import numba

        return None if numba.config.DISABLE_JIT else import_module(f"{__name__}.{name}")
    except Exception as error:
        reason = f"{type(error).__name__}: {str(error)[:200]}"
        warnings.warn(f"The compiled kernels are not available, so fits will be slower. {reason}", RuntimeWarning, 1)
        return None
