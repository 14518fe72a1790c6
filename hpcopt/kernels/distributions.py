"""Exact binomial, Poisson and gamma draws for rows of lanes. Each is a function of its own bits and arguments alone.

Small means are drawn by inversion, and all else by rejection: Hörmann's BTRS and PTRS (1993), and the gamma method of
Marsaglia and Tsang (2000). A cheap test accepts most proposals. The others are queued, so that the dear test
works on full vectors. Arguments that are out of range give NaN.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.hints import keep_loops_rolled, register_lanes, use_widest_vectors
from hpcopt.kernels.maths import exp, log, log1p, quick_log
from hpcopt.kernels.memory import VECTOR, offset, on_stack, unrolled
from hpcopt.kernels.reductions import as_bits, count_bits, set_bits
from hpcopt.kernels.streams import open_uniform, random_bits, standard_normal
from hpcopt.kernels.vectors import fma, gather, lane_numbers, load, signed, smaller, store, unsigned, where

WIDTH = 64  # The rows of arguments and results lie so far apart.
MOST_COUNT = 1e15  # Floats hold every whole number up to nine times this.
_QUEUED = 512
_INVERTED = 40.0  # Draws with a mean below this are made by inversion.
_TOGETHER = 4 * register_lanes()  # Each operation on a vector waits for the one before, so several vectors go together.
# Inversion leaves out this share of the upper tail, so that rounding cannot carry a search past the last count.
_TAIL = 2.0**-41


class _Law(NamedTuple):
    """A distribution's functions. Each takes vectors of its two arguments, after any others."""

    mean: Callable[..., Any]  # This decides the way. It is 0 if the draw is `certain`, and NaN for wrong arguments.
    certain: Callable[..., Any]
    invert: Any  # This takes a uniform number. It is None for a law that is always drawn by rejection.
    propose: Callable[..., Any]  # This takes bits, and returns a draw and whether a cheap test accepts it.
    test: Callable[..., Any]  # This returns the same draw, and whether it is accepted.


class _Rows(NamedTuple):
    bits: Any
    first: Any
    second: Any
    out: Any


def _search(u: Any, mass: Any, rise: Any, fall: Any) -> Any:
    """Invert a law whose mass at k is that at k - 1 times rise / k - fall. `mass` is that at 0."""
    u, count, k = u * (1.0 - _TAIL) - mass, 0.0 * u, 1
    while as_bits(u > 0.0) and k < len(_RECIPROCALS) - 4:
        mass = where(u > 0.0, mass, 0.0)  # A lane that is done would sink to subnormal numbers, which are slow.
        for ahead in unrolled(4):
            count = where(u > 0.0, count + 1.0, count)
            mass *= fma(rise, _RECIPROCALS[k + ahead], fall * -1.0)
            u -= mass
        k += 4
    return count


_RECIPROCALS = 1 / np.maximum(np.arange(256.0), 1)


def _stirling(z: Any) -> Any:
    """Return the error of Stirling's formula for the logarithm of gamma(1 / z)."""
    square = z * z
    return z * fma(fma(fma(square, -1 / 1680, 1 / 1260), square, -1 / 360), square, 1 / 12)


def _hat(bits: Any) -> tuple[Any, Any, Any]:
    """Return a uniform number around 0, its distance from the nearer end, and another uniform number."""
    u = open_uniform(bits) - 0.5
    return u, 0.5 - abs(u), open_uniform(random_bits(bits, 1))


def _binomial_mean(n: Any, p: Any) -> Any:
    is_valid = (n >= 0.0) & (n <= MOST_COUNT) & (np.floor(n) == n) & (p >= 0.0) & (p <= 1.0)
    return where(is_valid, n * smaller(p, 1.0 - p), np.nan)


def _binomial_inverted(u: Any, n: Any, p: Any) -> Any:
    """A higher u gives a higher count on both sides of p = 1/2, which keeps paired runs close."""
    is_flipped = p > 0.5
    rare = where(is_flipped, 1.0 - p, p)
    odds = rare / (1.0 - rare)
    count = _search(where(is_flipped, 1.0 - u, u), exp(n * log1p(rare * -1.0)), odds * (n + 1.0), odds)
    return where(is_flipped, n - count, count)


def _btrs(bits: Any, n: Any, p: Any) -> tuple[Any, ...]:
    (u, edge, v), rare = _hat(bits), smaller(p, 1.0 - p)
    sd, near = np.sqrt(n * rare * (1.0 - rare)), 1.0 / edge
    b = fma(2.53, sd, 1.15)
    a = fma(0.0248, b, fma(0.01, rare, -0.0873))
    k = np.floor(fma(fma(2.0 * a, near, b), where(p > 0.5, u * -1.0, u), fma(n, rare, 0.5)))
    is_inside = (edge >= 0.07) & (v * b <= fma(0.92, b, -4.2))
    return k, is_inside, rare, v * fma(2.83, b, 5.1) * sd, b * fma(a * near, near, b)


def _binomial_proposed(bits: Any, n: Any, p: Any) -> tuple[Any, Any]:
    k, is_inside = _btrs(bits, n, p)[:2]
    return where(p > 0.5, n - k, k), is_inside


def _binomial_tested(bits: Any, n: Any, p: Any) -> tuple[Any, Any]:
    """The mass at k is set against that at the mode in terms that do not cancel, however large n is."""
    k, is_inside, rare, height, scale = _btrs(bits, n, p)
    mode = np.floor((n + 1.0) * rare)
    gap, below, above, under, over = k - mode, mode + 1.0, n - mode + 1.0, k + 1.0, n - k + 1.0
    at_mode, at_k = 1.0 / (below * above), 1.0 / (under * over * (1.0 - rare))
    ratio = gap * quick_log(rare * over * over * at_k) + _stirling(above * at_mode) + _stirling(below * at_mode)
    ratio -= _stirling(over * at_k * (1.0 - rare)) + _stirling(under * at_k * (1.0 - rare))
    ratio -= (below - 0.5) * log1p(gap * above * at_mode) + (above - 0.5) * log1p(gap * below * at_mode * -1.0)
    return where(p > 0.5, n - k, k), is_inside | ((k >= 0.0) & (k <= n) & (height <= scale * exp(ratio)))


def _ptrs(bits: Any, mean: Any) -> tuple[Any, ...]:
    u, edge, v = _hat(bits)
    b, near = fma(2.53, np.sqrt(mean), 0.931), 1.0 / edge
    a = fma(0.02483, b, -0.059)
    k = np.floor(fma(fma(2.0 * a, near, b), u, mean + 0.43))
    is_inside = (edge >= 0.07) & (v * (b - 2.0) <= fma(0.9277, b - 2.0, -3.6224))
    return k, is_inside, v * fma(1.1239, b - 3.4, 1.1328), (b - 3.4) * fma(a * near, near, b)


def _poisson_tested(bits: Any, mean: Any, _: Any) -> tuple[Any, Any]:
    k, is_inside, height, scale = _ptrs(bits, mean)
    gap, inverse = k + 1.0 - mean, 1.0 / (k + 1.0)
    mass = exp(gap - k * log1p(gap / mean) - _stirling(inverse)) * np.sqrt(inverse * (0.5 / math.pi))
    return k, is_inside | ((k >= 0.0) & (height <= scale * mass))


def _gamma_tested(bits: Any, shape: Any, _: Any) -> tuple[Any, Any]:
    """A shape below 1 is drawn with 1 more, and then scaled down."""
    d, x = where(shape < 1.0, shape + 1.0, shape) - 1 / 3, standard_normal(bits)
    w = x / np.sqrt(9.0 * d)
    excess = w * fma(w, w + 3.0, 3.0)
    is_accepted = log(open_uniform(random_bits(bits, 2))) < fma(d, 3.0 * log1p(w) - excess, 0.5 * x * x)
    shrunk = where(shape < 1.0, exp(log(open_uniform(random_bits(bits, 3))) / shape), 1.0)
    return d * (1.0 + w) * (1.0 + w) * (1.0 + w) * shrunk, is_accepted & (w > -1.0)


def _poisson_mean(mean: Any, _: Any) -> Any:
    return where((mean >= 0.0) & (mean <= MOST_COUNT), mean, np.nan)


def _poisson_inverted(u: Any, mean: Any, _: Any) -> Any:
    return _search(u, exp(mean * -1.0), mean, 0.0)


def _poisson_proposed(bits: Any, mean: Any, _: Any) -> tuple[Any, ...]:
    return _ptrs(bits, mean)[:2]


def _gamma_mean(shape: Any, _: Any) -> Any:
    return where((shape >= 0.0) & (shape < 1e300), shape, np.nan)


def _all_or_none(n: Any, p: Any) -> Any:
    return n * p


_BINOMIAL = _Law(_binomial_mean, _all_or_none, _binomial_inverted, _binomial_proposed, _binomial_tested)
_POISSON = _Law(_poisson_mean, _all_or_none, _poisson_inverted, _poisson_proposed, _poisson_tested)
_GAMMA = _Law(_gamma_mean, _all_or_none, None, _gamma_tested, _gamma_tested)


def _first_try(law: _Law, rows: _Rows, at: int, used: int) -> int:
    """Draw for some lanes, from this place on. Return a bit for each whose proposal is yet to be tested."""
    bits, first, second = (load(offset(row, at), _TOGETHER) for row in rows[:3])
    mean = where(lane_numbers(_TOGETHER) < used, law.mean(first, second), 0.0)
    drawn, is_large, is_open = (
        law.certain(first, second) + 0.0 * mean,
        mean >= _INVERTED if law.invert else mean > 0.0,
        0,
    )
    if law.invert:
        is_small = (mean > 0.0) & ~is_large
        if as_bits(is_small):
            found = law.invert(open_uniform(bits), where(is_small, first, 0.0), where(is_small, second, 0.0))
            drawn = where(is_small, found, drawn)
    if as_bits(is_large):
        proposal, is_accepted = law.propose(bits, first, second)
        drawn, is_open = where(is_large, proposal, drawn), as_bits(is_large & ~is_accepted)
    store(offset(rows.out, at), drawn)
    return is_open


def _test(law: _Law, rows: _Rows, queue: Any, size: int, attempt: int) -> int:
    """Test a proposal for each draw in the queue, and keep those there that are refused. Return how many they are."""
    keep_loops_rolled()
    store(offset(queue, size), 0 * lane_numbers() + queue[0])  # The last vector is filled up with a valid draw.
    results, left = on_stack(_QUEUED + VECTOR), 0
    for at in range(0, size, VECTOR):
        bits, first, second = (gather(row, load(offset(queue, at))) for row in rows[:3])
        drawn, is_accepted = law.test(random_bits(bits, 3 + attempt) if attempt else unsigned(bits), first, second)
        store(offset(results, at), where(is_accepted, drawn, -1.0))
    for at in range(size):
        place, drawn = queue[at], results[at]
        rows.out[place], queue[left] = drawn, place
        left += int(signed(drawn) < 0)
    return left


def _draw(law: _Law, rows: _Rows, count: int, used: int) -> None:
    keep_loops_rolled()
    use_widest_vectors()
    queue = on_stack(_QUEUED + VECTOR, np.int64)
    for top in range(0, count, _QUEUED // WIDTH):
        size = attempt = 0
        for row in range(top, min(top + _QUEUED // WIDTH, count)):
            for first in range(0, used, _TOGETHER):
                is_open = _first_try(law, rows, row * WIDTH + first, used - first)
                for part in unrolled(_TOGETHER // VECTOR):
                    byte = is_open >> part * VECTOR & 2**VECTOR - 1
                    store(offset(queue, size), set_bits(byte) + (row * WIDTH + first + part * VECTOR))
                    size += count_bits(byte)
        while size:
            size, attempt = _test(law, rows, queue, size, attempt), attempt + 1


@kernel
def binomial(bits: Any, n: Any, p: Any, out: Any, count: int, used: int) -> None:
    """Draw for the first `used` lanes of `count` rows. The other lanes of those rows get nonsense."""
    _draw(_BINOMIAL, _Rows(bits, n, p, out), count, used)


@kernel
def poisson(bits: Any, mean: Any, _: Any, out: Any, count: int, used: int) -> None:
    _draw(_POISSON, _Rows(bits, mean, mean, out), count, used)


@kernel
def gamma(bits: Any, shape: Any, _: Any, out: Any, count: int, used: int) -> None:
    _draw(_GAMMA, _Rows(bits, shape, shape, out), count, used)
