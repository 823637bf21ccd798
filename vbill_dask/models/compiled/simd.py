"""The likelihoods' arithmetic, written so that LLVM vectorises it. numba's own exp and log stay scalar."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

# Not the flags that assume finite values: a NaN must reach the sums, where it is noticed.
_FLAGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
# Kernels allocate nothing, so their many views need no reference counts.
_FLAGS |= {"_nrt": False, "no_cfunc_wrapper": True}

VECTOR = numba.types.Array(numba.float64, 1, "C", readonly=True)
MATRIX = numba.types.Array(numba.float64, 2, "A", readonly=True)
INDEX = numba.types.Array(numba.int64, 1, "C", readonly=True)
OUT = [numba.types.Array(numba.float64, dimensions, "C") for dimensions in range(5)]  # by dimensions

inner = numba.njit(no_cpython_wrapper=True, **_FLAGS)
_scalar = numba.njit(forceinline=True, no_cpython_wrapper=True, **_FLAGS)


def kernel(*types: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile once, for these argument types, whatever the layout of the arrays that are passed later."""

    def compiled(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit([types], cache=True, **_FLAGS)(function)
        except (RuntimeError, OSError):  # no folder is writable
            return numba.njit([types], **_FLAGS)(function)

    return compiled


@intrinsic
def _float_from_bits(context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(numba.float64))

    return numba.float64(numba.int64), generate


def _polynomial(coefficients: list[float]) -> Any:
    """Horner's rule with no loop, which would keep the loop around it from being vectorised."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, *others = (context.get_constant(numba.float64, each) for each in reversed(coefficients))
        for coefficient in others:
            total = builder.fadd(builder.fmul(total, arguments[0], flags=["contract"]), coefficient, flags=["contract"])
        return total

    return intrinsic(lambda context, x: (numba.float64(numba.float64), generate))


_small_exp = _polynomial([1 / math.factorial(k) for k in range(13)])
_atanh_series = _polynomial([1 / k for k in range(1, 33, 2)])  # atanh(x) / x, in the square of x


@_scalar
def exp(x: float) -> float:
    """Held between exp(-700) and exp(250)."""
    x = x if x > -700.0 else -700.0
    x = x if x < 250.0 else 250.0
    power = np.floor(x * (1 / math.log(2)) + 0.5)
    return _small_exp(x - power * math.log(2)) * _float_from_bits((np.int64(np.int32(power)) + 1023) << 52)


@_scalar
def _logit(y: float, trials: float, eta: float) -> tuple[float, float, float]:
    tail = exp(-abs(eta))
    both = 1 / ((1 + tail) * (2 + tail))
    larger, ratio = both * (2 + tail), both * (1 + tail) * tail  # log(1 + t) is 2 atanh(t / (2 + t))
    softplus = 2 * ratio * _atanh_series(ratio * ratio) + (eta if eta > 0 else 0.0)
    mean = larger if eta > 0 else tail * larger
    return y * eta - trials * softplus, y - trials * mean, trials * tail * larger * larger


@inner
def terms(logit: bool, count: int, y: Any, trials: Any, eta: Any, slope: Any, curvature: Any) -> None:
    """Binomial or Poisson. The values replace `eta`. Weights come multiplied into `y` and `trials`."""
    if logit:
        for i in range(count):
            eta[i], slope[i], curvature[i] = _logit(y[i], trials[i], eta[i])
    else:
        for i in range(count):
            mean = trials[i] * exp(eta[i])
            eta[i], slope[i], curvature[i] = y[i] * (250.0 if eta[i] > 250.0 else eta[i]) - mean, y[i] - mean, mean


@inner
def add_products(count: int, left: Any, right: Any, result: Any) -> None:
    """Add left @ right.T to the lower triangle, in blocks of 4 by 4 that stay in registers.

    The rows must be a multiple of 4. On matrices this thin it is three times as fast as BLAS.
    """
    for j in range(0, len(left), 4):
        for k in range(0, j + 1, 4):
            aw = ax = ay = az = bw = bx = by = bz = cw = cx = cy = cz = dw = dx = dy = dz = 0.0
            ours, theirs = left[j:], right[k:]
            for i in range(count):
                a, b, c, d = ours[0, i], ours[1, i], ours[2, i], ours[3, i]
                w, x, y, z = theirs[0, i], theirs[1, i], theirs[2, i], theirs[3, i]
                aw, ax, ay, az = aw + a * w, ax + a * x, ay + a * y, az + a * z
                bw, bx, by, bz = bw + b * w, bx + b * x, by + b * y, bz + b * z
                cw, cx, cy, cz = cw + c * w, cx + c * x, cy + c * y, cz + c * z
                dw, dx, dy, dz = dw + d * w, dx + d * x, dy + d * y, dz + d * z
            sums = (aw, ax, ay, az, bw, bx, by, bz, cw, cx, cy, cz, dw, dx, dy, dz)
            for i in range(16):
                result[j + i // 4, k + i % 4] += sums[i]


def scratch(*shape: int) -> np.ndarray:
    """Zeros that start on a line of the cache."""
    spare = np.zeros(math.prod(shape) + 8)
    first = -spare.__array_interface__["data"][0] % 64 // 8
    return spare[first : first + len(spare) - 8].reshape(shape)
