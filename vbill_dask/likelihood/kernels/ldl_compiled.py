"""The recurrences of `ldl`, compiled: on lanes for arrays of three axes, and on single floats for those of two."""

from functools import cache
from types import FunctionType
from typing import Any

import numba
from numba.extending import intrinsic

from . import ldl
from .lanes import in_lanes, sqrt
from .simd import OUT, VECTOR, kernel, log

_INDEX = numba.types.Array(numba.uint64, 1, "C", readonly=True)
_ARGUMENTS = {  # those before the arrays of numbers, and how many of those follow
    "multiply": ((_INDEX, _INDEX, VECTOR), 2),
    "factorize": ((_INDEX, _INDEX), 3),
    "forward": ((_INDEX, _INDEX), 2),
    "backward": ((_INDEX, _INDEX, numba.int64), 2),
    "reverse": ((_INDEX, _INDEX), 7),
    "place": ((_INDEX, _INDEX, _INDEX, VECTOR), 5),
    "unplace": ((_INDEX,), 7),
    "penalize": ((_INDEX, _INDEX, _INDEX, VECTOR), 4),
}


@intrinsic
def _in_floats(typing: Any, array: Any) -> Any:
    return array(array), lambda context, builder, signature, arguments: arguments[0]


@cache
def compiled(name: str, axes: int) -> Any:
    """Return one of the functions. Each is compiled when first asked for, since few fits need them all."""
    (first, count), source = _ARGUMENTS[name], getattr(ldl, name)
    names = {"numbers": in_lanes, "log": log, "sqrt": sqrt} if axes == 3 else {"numbers": _in_floats}
    copy = FunctionType(source.__code__, source.__globals__ | names)
    copy.__qualname__ = f"{name}{axes}"
    return kernel(*first, *[OUT[axes]] * count)(copy)


compiled("multiply", 3)  # so that the import fails where these kernels cannot be compiled
