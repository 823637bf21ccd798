"""What the kernels share: compiler settings, and the likelihoods' arithmetic on lanes."""

import hashlib
import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event
from scipy import special

from ...core.matrices import aligned
from ..panels import canonical, modes
from .lanes import into_exponent, out_of_exponent, where

_FLAGS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
# Kernels allocate nothing, so their many views need no reference counts.
_FLAGS |= {"_nrt": False, "no_cfunc_wrapper": True}

VECTOR = numba.types.Array(numba.float64, 1, "C", readonly=True)
MATRIX = numba.types.Array(numba.float64, 2, "A", readonly=True)
INDEX = numba.types.Array(numba.int64, 1, "C", readonly=True)
OUT = [numba.types.Array(numba.float64, dimensions, "C") for dimensions in range(5)]  # by dimensions

inner = numba.njit(no_cpython_wrapper=True, **_FLAGS)
inline = numba.njit(forceinline=True, no_cpython_wrapper=True, **_FLAGS)


def _source_digest() -> str:
    """Return a hash of every file that a kernel takes code or constants from."""
    files = [*sorted(Path(__file__).parent.glob("*.py")), Path(modes.__file__), Path(canonical.__file__)]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


class _Notice(event.Listener):
    """Says once that kernels are being compiled, which they are only if numba's cache lacks them."""

    given = False

    def on_start(self, _: Any) -> None:
        if not self.given:
            self.given = True
            logging.getLogger("vbill_dask").warning(
                "Compiling for this machine. It takes some seconds, and is done once."
            )

    def on_end(self, _: Any) -> None:
        pass


_NOTICE = _Notice()


def kernel(*types: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile once, for these argument types, whatever the layout of the arrays that are passed later."""

    def compiled(function: Callable[..., Any]) -> Any:
        with event.install_listener("numba:compile", _NOTICE):
            try:
                # numba's cache notices changes to the kernel's own file only, but names its entries after the function.
                function.__qualname__ += f"_{_source_digest()}"
                return numba.njit([types], cache=True, **_FLAGS)(function)
            except (RuntimeError, OSError):  # no folder is writable, or the source is not in files
                return numba.njit([types], **_FLAGS)(function)

    return compiled


_EXP = np.array([1 / math.factorial(k) for k in range(14)])
_ATANH = np.array([1 / k for k in range(1, 33, 2)])  # atanh(x) / x, in the square of x
_SHORT_ATANH = _ATANH[:10].copy()  # enough for |x| up to 0.18
_SINH = np.array([1 / math.factorial(k) for k in range(1, 13, 2)])  # sinh(x) / x, likewise
_ROUNDER = 2.0**52 + 1023  # adding this leaves a whole number, biased as an exponent is, in the lowest bits


@inline
def _polynomial(coefficients: Any, x: Any) -> Any:
    """Horner's rule on the odd and the even terms apart, which halves the wait. There are equally many."""
    even, odd, square = coefficients[-2], coefficients[-1], x * x
    for k in range(len(coefficients) - 4, -1, -2):
        even, odd = even * square + coefficients[k], odd * square + coefficients[k + 1]
    return even + x * odd


@inline
def exp(x: Any) -> Any:
    """exp(x), held between exp(−700) and exp(250)."""
    x = where(x > -700.0, x, -700.0)
    x = where(x < 250.0, x, 250.0)
    power = x * (1 / math.log(2)) + _ROUNDER
    return _polynomial(_EXP, x - (power - _ROUNDER) * math.log(2)) * into_exponent(power)


@inline
def expm1(x: Any) -> Any:
    """exp(x) − 1. Near 0 it is exp(x / 2) times the series of 2 sinh(x / 2)."""
    return where(abs(x) < 0.5, exp(x / 2) * x * _polynomial(_SINH, x * x / 4), exp(x) - 1)


@inline
def log(x: Any) -> Any:
    """That of a positive x = 2ᵉm, where m is within a factor of √2 of 1 and log m = 2 atanh((m − 1) / (m + 1))."""
    power = out_of_exponent(x * math.sqrt(2)) - _ROUNDER
    rest = x * into_exponent(_ROUNDER - power)
    ratio = (rest - 1) / (rest + 1)
    return power * math.log(2) + 2 * ratio * _polynomial(_SHORT_ATANH, ratio * ratio)


@inline
def log1p(x: Any) -> Any:
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


@inline
def terms(logit: bool, y: Any, trials: Any, eta: Any) -> tuple[Any, Any, Any]:
    """The value, slope and curvature, binomial or Poisson. Weights may come multiplied into `y` and `trials`."""
    if not logit:
        mean = trials * exp(eta)
        return y * where(eta > 250.0, 250.0, eta) - mean, y - mean, mean
    tail = exp(-abs(eta))
    both = 1 / ((1 + tail) * (2 + tail))
    larger, ratio = both * (2 + tail), both * (1 + tail) * tail  # log(1 + t) is 2 atanh(t / (2 + t))
    softplus = 2 * ratio * _polynomial(_ATANH, ratio * ratio) + where(eta > 0, eta, 0.0)
    mean = where(eta > 0, larger, tail * larger)
    return y * eta - trials * softplus, y - trials * mean, trials * tail * larger * larger


_MILLS_MIDDLE = 5.0  # of the map t = (x − 5) / (x + 5), in which the series below converges about fastest
_FAR_TAIL = 100.0  # beyond this, the probit's curvature is taken from its asymptotic series, as in `Probit`


def _scaled_mills(t: Any) -> Any:
    """Return (1 + x) Φ(−x) / φ(x), which is smooth in t from −1 to 1, as x goes from 0 to infinity."""
    x = _MILLS_MIDDLE * (1 + t) / (1 - t)
    return (1 + x) * math.sqrt(math.pi / 2) * special.erfcx(x / math.sqrt(2))


_MILLS = np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(_scaled_mills, 21))


@inline
def probit_terms(y: Any, weight: Any, eta: Any) -> tuple[Any, Any, Any]:
    """The value, slope and curvature for one trial under the probit link, where `y` is 0 or the weight."""
    sign = where(y > 0, 1.0, -1.0)
    x, size = sign * eta, abs(eta)
    both = 1 / ((size + _MILLS_MIDDLE) * (1 + size))
    mills = _polynomial(_MILLS, (size - _MILLS_MIDDLE) * (1 + size) * both) * (size + _MILLS_MIDDLE) * both
    density = exp(-0.5 * x * x) * (1 / math.sqrt(2 * math.pi))
    # Φ(x) is `part` above 0, and that times exp(−x² / 2) below. Doubling brings it to where the series for log works.
    tail, rest = density * mills, -0.5 * x * x
    part = mills * (1 / math.sqrt(2 * math.pi))
    for bits in (16, 8, 4, 2, 1):
        small = part < 0.5**bits
        part, rest = where(small, part * 2.0**bits, part), where(small, rest - bits * math.log(2), rest)
    less, divisor = where(x > 0, -tail, part - 1), where(x > 0, 1 - tail, mills)
    both = 1 / ((2 + less) * divisor)
    ratio, slope = less * divisor * both, where(x > 0, density, 1.0) * (2 + less) * both
    value = 2 * ratio * _polynomial(_ATANH, ratio * ratio) + where(x > 0, 0.0, rest)
    curvature = where(x < -_FAR_TAIL, 1 - mills * mills, slope * (x + slope))
    return weight * value, weight * sign * slope, weight * curvature


@numba.njit(no_cpython_wrapper=True, fastmath={"contract", "reassoc", "nsz"}, **_FLAGS)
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
    zeros = aligned(*shape)
    zeros[:] = 0
    return zeros
