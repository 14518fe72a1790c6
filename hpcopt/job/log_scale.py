"""Points on a log scale, the same to the bit on any CPU. The last bit of `**` and `exp` depends on the CPU."""

import math
from decimal import Decimal

import numpy as np

_LOG_2 = Decimal(2).ln()
_SERIES = [float(_LOG_2**power / math.factorial(power)) for power in range(15, -1, -1)]  # 2**x, near 0
_ROUNDING = 1e-12


def log_spaced(start: float, stop: float, shares: np.ndarray) -> np.ndarray:
    """Place values with sums and products alone, which all CPUs round alike."""
    doublings = shares * float((Decimal(stop) / Decimal(start)).ln() / _LOG_2)
    whole = np.rint(doublings)
    return np.asarray(np.clip(np.ldexp(start * np.polyval(_SERIES, doublings - whole), whole.astype(int)), start, stop))


def as_stored(values: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """Replace each value by the store's own, if the two differ only by rounding. `stored` is sorted."""
    above = np.minimum(np.searchsorted(stored, values), len(stored) - 1)
    higher, lower = stored[above], stored[np.maximum(above - 1, 0)]
    nearest = np.where(higher - values < values - lower, higher, lower)
    return np.where(np.abs(nearest - values) <= _ROUNDING * values, nearest, values)
