"""Counter-based random numbers: a draw is a function of the run's key and a counter, on any lane or rank."""

from typing import Any

import numpy as np

from hpcopt.kernels.maths import cos, log, quick_log
from hpcopt.kernels.vectors import floating, lane_numbers, signed, unsigned


def _skipped(key: Any, draws: Any) -> Any:
    """Return the key of the same stream without its first draws."""
    return unsigned(key) + unsigned(draws) * np.uint64(0x9E3779B97F4A7C15)


def random_bits(key: Any, counter: Any) -> Any:
    """Return the 64 bits of output number `counter` of SplitMix64, started at `key`. Either may be a vector."""
    return _mixed(_skipped(key, counter))


def _mixed(z: Any) -> Any:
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


def open_uniform(bits: Any) -> Any:
    """Turn 64 random bits, or a vector of them, into a number between 0 and 1 that is neither."""
    return floating((unsigned(bits) >> np.uint64(12)) | np.uint64(0x3FF0000000000000)) - (1.0 - 2.0**-53)


def standard_exponential(bits: Any) -> Any:
    return -quick_log(open_uniform(bits))


def standard_normal(bits: Any) -> Any:
    """Turn 64 random bits, or a vector of them, into a normal number, by the method of Box and Muller."""
    return np.sqrt(2.0 * standard_exponential(bits)) * cos(2 * np.pi * open_uniform(random_bits(bits, 1)))


def bits_at(key: Any, position: Any) -> Any:
    """Do as `random_bits` does, on floats: the key and the result are only their bits, and the position is whole."""
    return floating(random_bits(key, position + 2.0**52))


def first_bits(key: Any) -> Any:
    """Return the first bits of a stream. With `next_key`, this walks along one and saves a multiplication."""
    return floating(_mixed(unsigned(key)))


def next_key(key: Any) -> Any:
    return floating(_skipped(key, 1))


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
