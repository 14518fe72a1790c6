"""Elementary functions of a number or a vector, without a library call, which would keep a lane loop scalar.

exp, log, sin and cos are within two units in the last place, and tanh within four.
"""

import math
from typing import Any

import numpy as np

from hpcopt.kernels.jit import inlined
from hpcopt.kernels.vectors import clip, floating, fma, magnitude, signed, where

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the high part times an exponent is exact
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)  # their sum, to 160 bits
_LARGEST_ANGLE = 1e14  # beyond it, the nearest multiple of a right angle is in doubt
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number and leaves that number in the low bits
_INVERSE_FACTORIALS = tuple(1 / math.factorial(n) for n in range(18))
_SIGN = -(2**63)


@inlined
def _reduced(x: Any) -> tuple[Any, Any]:
    """m and n such that exp(x) = (1 + m) 2**n."""
    shifted = fma(x, 1.4426950408889634, _ROUNDER)
    n = shifted - _ROUNDER
    r = fma(n, -_LN2_LOW, fma(n, -_LN2_HIGH, x))
    # The series is summed in pairs, which keeps the chain of dependent operations short.
    c, r2 = _INVERSE_FACTORIALS, r * r
    r4 = r2 * r2
    low = fma(fma(c[5], r, c[4]), r2, fma(c[3], r, c[2]))
    middle = fma(fma(c[9], r, c[8]), r2, fma(c[7], r, c[6]))
    high = fma(fma(c[13], r, c[12]), r2, fma(c[11], r, c[10]))
    return fma(fma(fma(high, r4, middle), r4, low), r2, r), signed(shifted) - signed(_ROUNDER)


@inlined
def exp(x: Any) -> Any:
    series, n = _reduced(clip(x, -746.0, 710.0))
    # 2**n in two factors, so that overflow and underflow come out as the library's do.
    half = (n + 2046) >> 1
    return (1.0 + series) * floating(half << 52) * floating((n + 2046 - half) << 52)


@inlined
def log(x: Any) -> Any:
    tiny = x < 2.0**-1000
    bits = signed(where(tiny, x * 2.0**100, x))
    power = (bits - signed(0.5**0.5)) >> 52
    f = floating(bits - (power << 52)) - 1.0
    n = floating(signed(_ROUNDER) + power) - _ROUNDER - where(tiny, 100.0, 0.0)
    # log(1 + f) = 2 atanh(s) = f - s (f - tail)
    s = f / (2.0 + f)
    z = s * s
    tail = fma(fma(fma(fma(2 / 21, z, 2 / 19), z, 2 / 17), z, 2 / 15), z, 2 / 13)
    tail = z * fma(fma(fma(fma(fma(tail, z, 2 / 11), z, 2 / 9), z, 2 / 7), z, 2 / 5), z, 2 / 3)
    value = fma(n, _LN2_HIGH, f - fma(s, f - tail, n * -_LN2_LOW))
    return where(x > 0.0, where(x < np.inf, value, x), where(x == 0.0, -np.inf, np.nan))


@inlined
def power(base: Any, exponent: Any) -> Any:
    """Its error, in units of the last place, is up to about twice the logarithm of the result."""
    size, whole = magnitude(base), exponent + _ROUNDER
    value = where((exponent == 0.0) | (size == 1.0), 1.0, exp(exponent * log(size)))
    of_negative = where(whole - _ROUNDER == exponent, floating(signed(value) ^ (signed(whole) << 63)), np.nan)
    return where(base < 0.0, of_negative, value)


@inlined
def _turned_sine(x: Any, right_angles: int) -> Any:
    shifted = fma(x, 2 / math.pi, _ROUNDER)
    n, quadrant = shifted - _ROUNDER, signed(shifted) + right_angles
    r = fma(n, -_HALF_PI[2], fma(n, -_HALF_PI[1], fma(n, -_HALF_PI[0], x)))
    c, z = _INVERSE_FACTORIALS, r * r * -1.0
    z2 = z * z
    odd = fma(fma(fma(c[17], z, c[15]), z2, fma(c[13], z, c[11])), z2 * z2, fma(fma(c[9], z, c[7]), z2, c[5] * z))
    even = fma(fma(fma(c[16], z, c[14]), z2, fma(c[12], z, c[10])), z2 * z2, fma(fma(c[8], z, c[6]), z2, c[4] * z))
    value = where((quadrant & 1) == 0, fma((odd + c[3]) * z, r, r), fma(even + c[2], z, 1.0))
    return where(magnitude(x) < _LARGEST_ANGLE, floating(signed(value) ^ ((quadrant & 2) << 62)), np.nan)


@inlined
def sin(x: Any) -> Any:
    return _turned_sine(x, 0)


@inlined
def cos(x: Any) -> Any:
    return _turned_sine(x, 1)


@inlined
def tanh(x: Any) -> Any:
    series, n = _reduced(clip(2.0 * magnitude(x), 0.0, 50.0))
    factor = floating((n + 1023) << 52)
    rise = fma(series, factor, factor - 1.0)  # exp(2 |x|) - 1, with no cancellation
    return floating(signed(rise / (rise + 2.0)) | (signed(x) & _SIGN))
