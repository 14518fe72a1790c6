"""Elementary functions of a number or a vector, without a library call, which would keep a lane loop scalar.

exp, log, sin and cos are within two units in the last place, and tanh within four.
"""

import math
from typing import Any

import numpy as np

from hpcopt.kernels.vectors import clip, floating, fma, signed, where

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # The high part times any exponent is exact.
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)  # These add up to π/2 in 160 bits.
_LOG2_E = 1.4426950408889634
_LARGEST_ANGLE = 1e14  # Beyond this, the nearest multiple of a right angle is in doubt.
_ROUNDER = 1.5 * 2.0**52  # Adding this rounds to a whole number, and leaves that number in the low bits.
_INVERSE_FACTORIALS = tuple(1 / math.factorial(n) for n in range(18))
# This polynomial in s**2 meets 2 atanh(s) / s at 0 and at six of Chebyshev's nodes.
_LOG_SERIES = (
    2.0, 0.6666666666666208, 0.40000000011206505, 0.2857142413832416,
    0.22222862280108716, 0.18140193802865992, 0.16621817152858928,
)  # fmt: skip
_SIGN = -(2**63)


def _reduced(x: Any) -> tuple[Any, Any]:
    """Return m and n such that exp(x) = (1 + m) 2**n."""
    shifted = fma(x, _LOG2_E, _ROUNDER)
    n = shifted - _ROUNDER
    r = fma(n, -_LN2_LOW, fma(n, -_LN2_HIGH, x))
    return fma(_exp_series(r), r * r, r), signed(shifted) - signed(_ROUNDER)


def _exp_series(r: Any) -> Any:
    """Return (exp(r) - 1 - r) / r**2, summed in pairs, which keeps the chain of dependent operations short."""
    c, r2 = _INVERSE_FACTORIALS, r * r
    r4 = r2 * r2
    low = fma(fma(c[5], r, c[4]), r2, fma(c[3], r, c[2]))
    middle = fma(fma(c[9], r, c[8]), r2, fma(c[7], r, c[6]))
    high = fma(fma(c[13], r, c[12]), r2, fma(c[11], r, c[10]))
    return fma(fma(high, r4, middle), r4, low)


def _scaled(value: Any, n: Any) -> Any:
    """Multiply by 2**n in two factors, so that overflow and underflow come out as the C library's do."""
    half = (n + 2046) >> 1
    return value * floating(half << 52) * floating((n + 2046 - half) << 52)


def exp(x: Any) -> Any:
    series, n = _reduced(clip(x, -746.0, 710.0))
    return _scaled(1.0 + series, n)


def _split(x: Any) -> tuple[Any, Any]:
    """Return f and n such that x = (1 + f) 2**n, with 1 + f within a factor of the root of 2 from 1."""
    tiny = x < 2.0**-1000
    f, n = _split_normal(where(tiny, x * 2.0**100, x))
    return f, n - where(tiny, 100.0, 0.0)


def _split_normal(x: Any) -> tuple[Any, Any]:
    power = (signed(x) - signed(0.5**0.5)) >> 52
    return floating(signed(x) - (power << 52)) - 1.0, floating(signed(_ROUNDER) + power) - _ROUNDER


def log(x: Any) -> Any:
    f, n = _split(x)
    # The series rests on log(1 + f) = 2 atanh(s) = f - s (f - tail).
    s = f / (2.0 + f)
    z = s * s
    tail = fma(fma(fma(fma(2 / 21, z, 2 / 19), z, 2 / 17), z, 2 / 15), z, 2 / 13)
    tail = z * fma(fma(fma(fma(fma(tail, z, 2 / 11), z, 2 / 9), z, 2 / 7), z, 2 / 5), z, 2 / 3)
    value = fma(n, _LN2_HIGH, f - fma(s, f - tail, n * -_LN2_LOW))
    return where(x > 0.0, where(x < np.inf, value, x), where(x == 0.0, -np.inf, np.nan))


def quick_log(x: Any) -> Any:
    """Return the logarithm to 15 digits, with two thirds of the work, for a finite x above 1e-300."""
    f, n = _split_normal(x)
    s = f / (2.0 + f)
    z, c = s * s, _LOG_SERIES
    z2 = z * z
    tail = fma(fma(fma(c[6], z, c[5]), z2, fma(c[4], z, c[3])), z2 * z, fma(c[2], z2, fma(c[1], z, c[0])))
    return fma(n, _LN2_HIGH + _LN2_LOW, s * tail)


def log1p(x: Any) -> Any:
    """Return log(1 + x) for a finite x above -1. What the sum loses in rounding is added back, by a rough inverse."""
    whole = 1.0 + x
    return quick_log(whole) + where(abs(x) < 0.5, (x - (whole - 1.0)) * (2.0 - whole), 0.0)


def exp_minus_one(x: Any) -> Any:
    """Return exp(x) - 1 with no cancellation, for an x of at most 700."""
    series, n = _reduced(clip(x, -50.0, 700.0))
    factor = floating((n + 1023) << 52)
    return fma(series, factor, factor - 1.0)


def _long_log(x: Any) -> tuple[Any, Any]:
    """Return two numbers whose sum is the logarithm to about 60 bits. The second is under a hundredth of the first."""
    f, n = _split(x)
    inverse = 1.0 / (2.0 + f)
    s = f * inverse
    s_error, z = fma(s * -1.0, f, fma(s, -2.0, f)) * inverse, s * s
    z2 = z * z
    low, middle = (
        fma(fma(2 / 11, z, 2 / 9), z2, fma(2 / 7, z, 2 / 5)),
        fma(fma(2 / 19, z, 2 / 17), z2, fma(2 / 15, z, 2 / 13)),
    )
    series = fma(fma(fma(fma(2 / 23, z, 2 / 21), z2 * z2, middle), z2 * z2, low), z, 2 / 3)
    whole = n * _LN2_HIGH
    head = fma(s, 2.0, whole)
    tail = fma(s * z, series, fma(s_error, fma(z, 2.0, 2.0), fma(n, _LN2_LOW, fma(s, 2.0, whole - head))))
    return where(x > 0.0, where(x < np.inf, head, x), where(x == 0.0, -np.inf, np.nan)), tail


def power(base: Any, exponent: Any) -> Any:
    """Rounding errors are carried along, so that a result that a float can hold, such as 2**3, comes out exactly."""
    size = abs(base)
    head, tail = _long_log(size)
    rough = exponent * (head + tail)
    shifted = fma(rough, _LOG2_E, _ROUNDER)
    n = shifted - _ROUNDER
    product = exponent * head
    near, rest = (
        fma(n, -_LN2_HIGH, product),
        fma(exponent, tail, fma(n, -_LN2_LOW, fma(exponent, head, product * -1.0))),
    )
    r = near + rest
    first = 1.0 + r
    errors = fma((near - r) + rest, first, (1.0 - first) + r)
    value = _scaled(first + fma(_exp_series(r), r * r, errors), signed(shifted) - signed(_ROUNDER))
    value = where(abs(rough) < 750.0, value, where(rough < 0.0, 0.0, rough * np.inf))
    value = where((exponent == 0.0) | (size == 1.0), 1.0, value)
    # Adding 2**52 rounds a smaller number to a whole one, whose last bit says if it is odd. Larger ones are whole.
    count = abs(exponent)
    lift = where(count < 2.0**52, 2.0**52, 0.0)
    whole = count + lift
    is_whole = whole - lift == count
    sign = (signed(where(is_whole & (count < 2.0**53), whole, 0.0)) << 63) & signed(base)
    value = floating(signed(value) ^ sign)
    return where(is_whole, value, where((base < 0.0) & (size < np.inf), np.nan, value))


def _turned_sine(x: Any, right_angles: int) -> Any:
    shifted = fma(x, 2 / math.pi, _ROUNDER)
    n, quadrant = shifted - _ROUNDER, signed(shifted) + right_angles
    r = fma(n, -_HALF_PI[2], fma(n, -_HALF_PI[1], fma(n, -_HALF_PI[0], x)))
    c, z = _INVERSE_FACTORIALS, r * r * -1.0
    z2 = z * z
    odd = fma(fma(fma(c[17], z, c[15]), z2, fma(c[13], z, c[11])), z2 * z2, fma(fma(c[9], z, c[7]), z2, c[5] * z))
    even = fma(fma(fma(c[16], z, c[14]), z2, fma(c[12], z, c[10])), z2 * z2, fma(fma(c[8], z, c[6]), z2, c[4] * z))
    value = where((quadrant & 1) == 0, fma((odd + c[3]) * z, r, r), fma(even + c[2], z, 1.0))
    return where(abs(x) < _LARGEST_ANGLE, floating(signed(value) ^ ((quadrant & 2) << 62)), np.nan)


def sin(x: Any) -> Any:
    return _turned_sine(x, 0)


def cos(x: Any) -> Any:
    return _turned_sine(x, 1)


def tanh(x: Any) -> Any:
    rise = exp_minus_one(clip(2.0 * abs(x), 0.0, 50.0))
    return floating(signed(rise / (rise + 2.0)) | (signed(x) & _SIGN))


def whole_power(base: float, exponent: int) -> float:
    """Raise a number to a power from 0 up by repeated squaring. The C library takes over where errors would pile up."""
    if exponent > 2**16:
        return math.pow(base, exponent)
    result = 1.0
    while exponent:
        result, base, exponent = result * base if exponent & 1 else result, base * base, exponent >> 1
    return result
