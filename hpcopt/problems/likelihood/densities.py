"""The cost of one observation under each kind of noise, which is its negative log-density or log-probability.

An observation `y` has a mean `m`, a dispersion `s` and, under Student's noise, degrees of freedom `df`. Under lognormal
and log-Laplace noise, `y` is the logarithm of what was observed. A cost is split into a misfit, which is the part that
a better mean could remove, and the rest.
"""

import math
from typing import Any

import numpy as np

from hpcopt.compiler.functions import call_at, internal
from hpcopt.compiler.kernel import kernel
from hpcopt.compiler.values import FLOAT, FLOATS, INT
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.maths import exp, log
from hpcopt.kernels.memory import raw

NOISES = (
    "normal",
    "lognormal",
    "poisson",
    "negative_binomial",
    "binomial",
    "student_t",
    "laplace",
    "loglaplace",
    "thinned",
)
# Under BINOMIAL noise, m is the chance and s the number of trials. THINNED noise is the same with the two swapped, for
# trials that the model counts. THINNED_POISSON stands in for it where a random model is replaced by its mean.
NORMAL, LOGNORMAL, POISSON, NEGATIVE_BINOMIAL, BINOMIAL, STUDENT_T, LAPLACE, LOG_LAPLACE, THINNED = range(len(NOISES))
THINNED_POISSON = len(NOISES)
COUNTS = (POISSON, NEGATIVE_BINOMIAL, BINOMIAL, THINNED, THINNED_POISSON)
NO_COUNT = 1e-3  # A mean that is less than this below 0 is put down to the integrator's error.
# `general_terms` fills in these. Slopes, weights and the Hessian are by m, by log s and by log df, in that order.
MISFIT, REST, SLOPES, WEIGHTS, HESSIAN, TERMS = 0, 1, 2, 5, 8, 17
_STEP = 1e-3  # A difference spans this share of the distance over which a cost changes by about 1.
_AS_POISSON = 1e15  # Negative binomial noise of this size is Poisson noise to within rounding.
_MOST_TERMS = 100_000


def deviance(y: float, m: float, size: float) -> float:
    """Return a count's cost above the least that any mean could give it. An infinite size means Poisson noise."""
    if not y:
        m = max(m, 0.0) if m > -NO_COUNT else np.inf
        return m if size == np.inf else size * math.log1p(m / size)
    if not m > 0:
        return np.inf
    return y * log(y / m) - (y - m if size == np.inf else (y + size) * math.log1p((y - m) / (m + size)))


def log_gamma_rest(x: float) -> float:
    """Return lgamma(x) - (x log x - x), without the cancellation that a large x would bring."""
    if x < 12:
        return math.lgamma(x) - x * log(x) + x
    z = 1 / (x * x)
    return 0.5 * log(2 * math.pi / x) + (1 / 12 - z * (1 / 360 - z * (1 / 1260 - z / 1680))) / x


def dispersion_cost(y: float, size: float) -> float:
    """Return how much more a count costs under negative binomial than under Poisson noise, if it equals its mean."""
    return log_gamma_rest(size) - log_gamma_rest(y + size) if y else 0.0


def _saturated_cost(y: float) -> float:
    return log_gamma_rest(y) + log(y) if y else 0.0


def constant_cost(noise: int, y: float, dispersion: float) -> float:
    """Return the cost of an observation that equals its mean, under one of the first four kinds of noise."""
    if noise <= LOGNORMAL:
        return 0.5 * log(2 * math.pi) + log(dispersion) + (y if noise == LOGNORMAL else 0.0)
    return _saturated_cost(y) + (dispersion_cost(y, dispersion) if noise == NEGATIVE_BINOMIAL else 0.0)


@kernel
def saturated_costs(counts: np.ndarray) -> np.ndarray:
    """Return the cost of each count under Poisson noise, if it equals its mean."""
    costs = np.zeros(len(counts))
    for one in range(len(counts)):
        costs[one] = _saturated_cost(counts[one])
    return costs


def is_logarithmic(noise: Any) -> Any:
    return (noise == LOGNORMAL) | (noise == LOG_LAPLACE)


def _plain_cost(noise: int, y: float, m: float, s: float) -> tuple[float, float]:
    if noise <= LOGNORMAL:
        return 0.5 * ((y - (m if noise == NORMAL else log(m))) / s) ** 2, constant_cost(noise, y, s)
    return deviance(y, m, np.inf if noise == POISSON else s), constant_cost(noise, y, s)


@internal
def _density_cost(noise: int, y: float, m: float, s: float, df: float) -> tuple[float, float]:
    """Return the misfit and the rest of an observation that is not censored."""
    if noise == BINOMIAL:
        if not s >= y:
            return np.inf, 0.0
        misfit = deviance(y, s * m, np.inf) + deviance(s - y, s * (1 - m), np.inf)
        return misfit, _saturated_cost(y) + _saturated_cost(s - y) - _saturated_cost(s)
    if noise == STUDENT_T:
        rest = math.lgamma(df / 2) - math.lgamma((df + 1) / 2) + 0.5 * log(df * math.pi) + log(s)
        return (df + 1) / 2 * math.log1p(((y - m) / s) ** 2 / df), rest
    if noise == LAPLACE:
        return abs(y - m) / s, log(2 * s)
    if noise == LOG_LAPLACE:
        return abs(y - log(m)) / s, log(2 * s) + y
    return _plain_cost(noise, y, m, s)


@internal
def _beta_fraction(a: float, b: float, x: float) -> float:
    """Evaluate the continued fraction of the incomplete beta function, by Lentz's method."""
    upper, lower = 1.0, 1 / (1 - (a + b) * x / (a + 1))
    value = lower
    for step in range(1, _MOST_TERMS):
        even = step * (b - step) * x / ((a + 2 * step - 1) * (a + 2 * step))
        odd = -(a + step) * (a + b + step) * x / ((a + 2 * step) * (a + 2 * step + 1))
        for term in (even, odd):
            upper, lower = 1 + term / upper, 1 / (1 + term * lower)
            value *= upper * lower
        if not abs(upper * lower - 1) > 1e-15:
            return value
    return value


def _complement(cost: float) -> float:
    """Return the cost of an event's not happening."""
    return -math.log1p(-min(exp(-cost), 1.0))


def _normal_tail_cost(z: float) -> float:
    """Return the cost of a standard normal number's being above a z of 0 or more."""
    if z < 30:
        return -log(0.5 * math.erfc(z / np.sqrt(2.0)))
    w = 1 / (z * z)
    return 0.5 * z * z + log(z * np.sqrt(2 * math.pi)) - math.log1p(w * (w * (3 - 15 * w) - 1))


def _student_tail_cost(z: float, df: float) -> float:
    a, x, rest = df / 2, df / (df + z * z), z * z / (df + z * z)
    front = a * log(x) + 0.5 * log(rest) + math.lgamma(a + 0.5) - math.lgamma(a) - 0.5 * log(math.pi)
    if x * (a + 2.5) < a + 1:
        return -front - log(_beta_fraction(a, 0.5, x) / df)
    return -log(0.5 - exp(front) * _beta_fraction(0.5, a, rest))


def _count_tail_cost(noise: int, k: float, m: float, s: float, is_upper: bool) -> float:
    """Return the cost of a count's being at least `k`, or else of its being less. The rarer of the two is summed."""
    size = _AS_POISSON if noise == POISSON else s
    b, x = (s - k + 1, m) if noise == BINOMIAL else (size, m / (m + size))
    if k <= 0 or b <= 0 or x <= 0 or x >= 1:
        return 0.0 if (k <= 0 or (b > 0 and x >= 1)) == is_upper else np.inf
    is_summed_upwards = x * (k + b + 2) < k + 1
    misfit, rest = _density_cost(noise, k if is_summed_upwards else k - 1, m, s, 0.0)
    total = term = 1.0
    if is_summed_upwards:
        total = _beta_fraction(k, b, x) * (1 - x if noise == BINOMIAL else 1.0)
    while not is_summed_upwards and k > 1 and term > 1e-17 * total:
        k -= 1
        term *= k * (1 - x) / (x * (s - k + 1)) if noise == BINOMIAL else k / (x * (size + k - 1))
        total += term
    cost = misfit + rest - log(total)
    return cost if is_summed_upwards == is_upper else _complement(cost)


def _censored_cost(noise: int, y: float, m: float, s: float, df: float, side: float) -> float:
    """Return the cost of an observation's being below `y`, or above it if `side` is positive."""
    if POISSON <= noise <= BINOMIAL:
        return _count_tail_cost(noise, y + 1 if side > 0 else y, m, s, side > 0) if m > -NO_COUNT else np.inf
    z = side * (y - (log(max(m, 0.0)) if is_logarithmic(noise) else m)) / s
    if LAPLACE <= noise <= LOG_LAPLACE:
        cost = abs(z) + log(2.0)
    else:
        cost = _student_tail_cost(abs(z), df) if noise == STUDENT_T else _normal_tail_cost(abs(z))
    return cost if z >= 0 else _complement(cost)


@internal
def _cost(noise: int, y: float, m: float, s: float, df: float, side: float) -> tuple[float, float]:
    if np.isnan(m) or (np.isnan(s) and noise != POISSON):
        return np.nan, 0.0
    if noise == THINNED:
        noise, m, s = BINOMIAL, s, max(m, 0.0) if m > -NO_COUNT else m
    elif noise == THINNED_POISSON:
        noise, m = POISSON, m * s
    if not (s > 0 or noise == POISSON or (noise == BINOMIAL and s == 0)):
        return np.inf, 0.0
    return (_censored_cost(noise, y, m, s, df, side), 0.0) if side else _density_cost(noise, y, m, s, df)


def _mean_step(noise: int, y: float, m: float, s: float) -> float:
    """Return how far a mean can move, well within its possible values, for the cost to change by about 1."""
    if noise <= LOGNORMAL or STUDENT_T <= noise <= LOG_LAPLACE:
        return m * min(s, 1.0) if is_logarithmic(noise) else s
    if noise == BINOMIAL:
        return min(m, 1 - m, np.sqrt(m * (1 - m) / s))
    return min(m - y if noise == THINNED and m > y else m, np.sqrt(m))


@internal
def _moved_cost(given: Any, steps: Any, one: int, first: float, other: int, second: float) -> float:
    """Return the cost with two of m, log s and log df moved by so many of their steps."""
    noise, y, m, s, df, side = given
    dm, ds, ddf = (steps[at] * (first * (one == at) + second * (other == at)) for at in (0, 1, 2))
    misfit, rest = _cost(noise, y, m + dm, s * exp(ds), df * exp(ddf), side)
    return misfit + rest


@kernel
def general_terms(noise: int, y: float, m: float, s: float, df: float, side: float, order: int, out: Any) -> None:
    """Fill in the cost of any observation, and its derivatives up to this order, which are taken by differences.

    The first order includes weights, which are second derivatives that are never negative. A value whose `side` is not
    0 is censored.
    """
    keep_loops_rolled()
    out[MISFIT], out[REST] = _cost(noise, y, m, s, df, side)
    if not order:
        return
    centre, given = out[MISFIT] + out[REST], (noise, y, m, s, df, side)
    lengths = _mean_step(noise, y, m, s), min(1.0, 1 - s) if noise == THINNED else 1.0, 1.0
    steps = _STEP * lengths[0], _STEP * lengths[1], _STEP * lengths[2]
    for entry in range(SLOPES, TERMS):
        out[entry] = 0.0
    for one in range(3 if noise == STUDENT_T else 1 if noise == POISSON else 2):
        step = steps[0] if one == 0 else steps[1] if one == 1 else steps[2]
        above, below = _moved_cost(given, steps, one, 1.0, -1, 0.0), _moved_cost(given, steps, one, -1.0, -1, 0.0)
        if not (step > 1e-100 and above + below < np.inf):
            continue
        slope, second = (above - below) / (2 * step), (above + below - 2 * centre) / (step * step)
        # A mean gets the weight of its deviance residual, and a logarithm one that keeps its step under 1.
        least = abs(slope) if one else slope * slope / (2 * out[MISFIT]) if out[MISFIT] > 1e-6 else 0.0
        out[SLOPES + one], out[WEIGHTS + one], out[HESSIAN + 4 * one] = slope, max(second, least), second
        for other in range(one if order > 1 else 0):
            rise = _moved_cost(given, steps, one, 1.0, other, 1.0) + _moved_cost(given, steps, one, -1.0, other, -1.0)
            rise -= _moved_cost(given, steps, one, 1.0, other, -1.0) + _moved_cost(given, steps, one, -1.0, other, 1.0)
            mixed = rise / (4 * step * (steps[1] if other else steps[0]))
            out[HESSIAN + 3 * one + other] = out[HESSIAN + 3 * other + one] = mixed if abs(mixed) < np.inf else 0.0


def general_address() -> int:
    """Kernels call `general_terms` by its address, so that it is compiled only for the fits that need it."""
    return general_terms.address(INT, FLOAT, FLOAT, FLOAT, FLOAT, FLOAT, INT, FLOATS)


@kernel
def costs_of(
    general: int, noise: np.ndarray, y: np.ndarray, sides: np.ndarray, m: np.ndarray, s: np.ndarray, df: np.ndarray
) -> np.ndarray:
    """Return the cost of each observation for each row of the last three. `general` is an address, if it is needed."""
    costs, found = np.empty(m.shape), np.empty(TERMS)
    for row in range(len(m)):
        for one in range(len(y)):
            if general:
                call_at(general, noise[one], y[one], m[row, one], s[row, one], df[row, one], sides[one], 0, raw(found))
            else:
                found[MISFIT], found[REST] = _plain_cost(noise[one], y[one], m[row, one], s[row, one])
            costs[row, one] = found[MISFIT] + found[REST]
    return costs
