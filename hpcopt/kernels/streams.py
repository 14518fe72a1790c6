"""Counter-based random numbers: a draw is a function of the run's key and a counter, on any lane or rank."""

from typing import Any

import numpy as np

from hpcopt.kernels.maths import log
from hpcopt.kernels.vectors import lane_numbers, signed, unsigned


def _skipped(key: Any, draws: Any) -> Any:
    """Return the key of the same stream without its first draws."""
    return unsigned(key) + unsigned(draws) * np.uint64(0x9E3779B97F4A7C15)


def random_bits(key: Any, counter: Any) -> Any:
    """Return the 64 bits of output number `counter` of SplitMix64, started at `key`. Either may be a vector."""
    z = _skipped(key, counter)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def random_vector(key: Any, first: int) -> Any:
    """Return a vector of the draws from `first` on. Counting in scalars saves a multiplication that AVX2 lacks."""
    return random_bits(_skipped(key, first), lane_numbers())


def halves(bits: Any) -> tuple[Any, Any]:
    """Split 64 bits into two independent 32-bit draws."""
    return signed(unsigned(bits) >> np.uint64(32)), signed(bits) & 0xFFFFFFFF


def below(half: Any, limit: int) -> tuple[Any, Any]:
    """Turn a 32-bit draw into a whole number under `limit`, and what is left of it for one more small choice."""
    product = half * (limit & 0x7FFFFFFF)
    return product >> 32, product & 0xFFFFFFFF


def uniform(key: Any, counter: int) -> float:
    """Return a number in [0, 1)."""
    return np.int64(random_bits(key, counter) >> np.uint64(11)) * 2.0**-53


def normal_pair(key: Any, counter: int) -> tuple[float, float]:
    """Draw two independent standard normal numbers, by Marsaglia's polar method."""
    stream, attempt = random_bits(key, counter), 0
    while True:
        u, v = 2 * uniform(stream, attempt) - 1, 2 * uniform(stream, attempt + 1) - 1
        square = u * u + v * v
        if 0 < square < 1:
            factor = np.sqrt(-2 * log(square) / square)
            return u * factor, v * factor
        attempt += 2
