"""exp and log without a library call, which would keep a lane loop scalar. Both are within about one ulp."""

import math
from typing import Any

import numpy as np

from hpcopt.kernels.jit import inlined
from hpcopt.kernels.vectors import clip, floating, fma, signed

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the high part times an exponent is exact
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number and leaves that number in the low bits
_INVERSE_FACTORIALS = tuple(1 / math.factorial(n) for n in range(14))


@inlined
def exp(x: Any) -> Any:
    """Of a number or a vector."""
    x = clip(x, -746.0, 710.0)
    shifted = fma(x, 1.4426950408889634, _ROUNDER)
    n = shifted - _ROUNDER
    r = fma(n, -_LN2_LOW, fma(n, -_LN2_HIGH, x))
    # The series is summed in pairs, which keeps the chain of dependent operations short.
    c, r2 = _INVERSE_FACTORIALS, r * r
    r4 = r2 * r2
    low = fma(fma(c[5], r, c[4]), r2, fma(c[3], r, c[2]))
    middle = fma(fma(c[9], r, c[8]), r2, fma(c[7], r, c[6]))
    high = fma(fma(c[13], r, c[12]), r2, fma(c[11], r, c[10]))
    series = 1.0 + fma(fma(fma(high, r4, middle), r4, low), r2, r)
    # 2**n in two factors, so that overflow and underflow come out as the library's do.
    power = signed(shifted) - signed(_ROUNDER) + 2046
    half = power >> 1
    return series * floating(half << 52) * floating((power - half) << 52)


@inlined
def log(x: float) -> float:
    tiny = x < 2.0**-1000
    bits = signed(np.float64(x * 2.0**100 if tiny else x))
    power = (bits - signed(0.5**0.5)) >> 52
    f = floating(bits - (power << 52)) - 1.0
    n = floating(signed(_ROUNDER) + power) - _ROUNDER - (100.0 if tiny else 0.0)
    # log(1 + f) = 2 atanh(s) = f - s (f - tail)
    s = f / (2.0 + f)
    z = s * s
    tail = fma(fma(fma(fma(2 / 21, z, 2 / 19), z, 2 / 17), z, 2 / 15), z, 2 / 13)
    tail = z * fma(fma(fma(fma(fma(tail, z, 2 / 11), z, 2 / 9), z, 2 / 7), z, 2 / 5), z, 2 / 3)
    value = fma(n, _LN2_HIGH, f - fma(s, f - tail, -n * _LN2_LOW))
    value = value if x < np.inf else x
    return value if x > 0 else (-np.inf if x == 0 else np.nan)
