"""The recurrences of `ldl`, compiled. `on_lanes` takes arrays of three axes, and `on_floats` of two."""

from functools import cache
from types import FunctionType, SimpleNamespace
from typing import Any

import numba
from numba.extending import intrinsic

from . import ldl
from .lanes import in_lanes
from .simd import INDEX, OUT, VECTOR, kernel

_ARGUMENTS = {  # those before the arrays of numbers, and how many of those follow
    "multiply": ((INDEX, INDEX, VECTOR), 2),
    "factorize": ((INDEX,) * 5, 3),
    "forward": ((INDEX, INDEX), 2),
    "backward": ((INDEX, INDEX, numba.int64), 2),
    "seed": ((INDEX, INDEX), 6),
    "reverse": ((INDEX,) * 5, 3),
}


@intrinsic
def _in_floats(typing: Any, array: Any) -> Any:
    return array(array), lambda context, builder, signature, arguments: arguments[0]


def _compiled(axes: int) -> SimpleNamespace:
    kernels = {}
    for name, (first, count) in _ARGUMENTS.items():
        source = getattr(ldl, name)
        copy = FunctionType(source.__code__, source.__globals__ | {"numbers": in_lanes if axes == 3 else _in_floats})
        copy.__qualname__ = f"{name}{axes}"
        kernels[name] = kernel(*first, *[OUT[axes]] * count)(copy)
    return SimpleNamespace(**kernels)


on_lanes = _compiled(3)


@cache
def on_floats() -> SimpleNamespace:
    """Only the largest models need these, so they are compiled when first asked for."""
    return _compiled(2)
