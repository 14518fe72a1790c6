"""What a fit's cost has besides its observations: the priors, and a quadratic that stands in for something else."""

import math
from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.functions import internal
from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.maths import log
from hpcopt.kernels.memory import offset, raw

FAMILIES = ("normal", "lognormal", "gamma", "beta", "cauchy", "laplace", "loglaplace", "uniform")
_NORMAL, _LOGNORMAL, _GAMMA, _BETA, _CAUCHY, _LAPLACE, _LOG_LAPLACE, _UNIFORM = range(len(FAMILIES))
# A prior's row has these. Its value is kept between LEAST and MOST, and its cost is multiplied by its SHARE.
VARIABLE, FAMILY, FIRST, SECOND, CONSTANT, LEAST, MOST, SHARE, IS_OF_LOG = range(PRIOR_SIZE := 9)


@internal
def prior_terms(row: Any, value: float, is_log: bool) -> tuple[float, float, float, float]:
    """Return a prior's cost, its slope, its second derivative, and a weight that stands in for that in a descent.

    The derivatives are by the logarithm of the value if that `is_log`.
    The density is that of the value itself, unless the row has IS_OF_LOG.
    """
    family, a, b, x = row[FAMILY], row[FIRST], row[SECOND], min(max(value, row[LEAST]), row[MOST])
    z = (log(x / a) if (family == _LOGNORMAL) | (family == _LOG_LAPLACE) else x - a) / b
    if family == _NORMAL:
        cost, slope, second, weight = z * z / 2, z / b, 1 / (b * b), 0.0
    elif family == _LOGNORMAL:
        slope, weight = (z / b + 1) / x, 1 / (b * x) ** 2
        cost, second = z * z / 2 + log(x), weight - slope / x
    elif family == _GAMMA:
        cost, slope, second, weight = b * x - (a - 1) * log(x), b - (a - 1) / x, (a - 1) / (x * x), 0.0
    elif family == _BETA:
        cost, slope = (1 - a) * log(x) + (1 - b) * math.log1p(-x), (1 - a) / x - (1 - b) / (1 - x)
        second, weight = (a - 1) / (x * x) + (b - 1) / (1 - x) ** 2, 0.0
    elif family == _CAUCHY:
        weight = 2 / (b * b * (1 + z * z))
        cost, slope, second = math.log1p(z * z), weight * b * z, weight * (1 - z * z) / (1 + z * z)
    elif family == _LOG_LAPLACE:
        slope, weight = (np.copysign(1 / b, z) * (z != 0) + 1) / x, 1 / ((b * x) ** 2 * max(abs(z), 1e-6))
        cost, second = abs(z) + log(x), -slope / x
    elif family == _UNIFORM:
        cost = slope = second = weight = 0.0
    else:
        cost, slope, second, weight = abs(z), np.copysign(1 / b, z) * (z != 0), 0.0, 1 / (b * b * max(abs(z), 1e-6))
    if row[IS_OF_LOG]:
        cost, slope, second = cost - log(x), slope - 1 / x, second + 1 / (x * x)
    if is_log:
        slope, second, weight = slope * x, (second * x + slope) * x, weight * x * x
    share = row[SHARE]
    return share * (cost + row[CONSTANT]), share * slope, share * second, share * max(weight, second, 0.0)


@kernel
def priors_at(priors: np.ndarray, values: np.ndarray, is_log: np.ndarray) -> np.ndarray:
    """Return the `prior_terms` for rows of natural values, shaped (term, row, entry). Entries without a prior get 0."""
    found = np.zeros((4, len(values), values.shape[1]))
    for number in range(len(values)):
        for prior in range(len(priors)):
            entry = int(priors[prior, VARIABLE])
            terms = prior_terms(raw(priors[prior]), values[number, entry], is_log[entry])
            for term in (0, 1, 2, 3):
                found[term, number, entry] = terms[term]
    return found


class Quadratic(NamedTuple):
    """A function of the variables, in search coordinates. A descent can have its own added to the cost."""

    centre: np.ndarray
    cost: float
    gradient: np.ndarray
    matrix: np.ndarray

    @classmethod
    def zero(cls, size: int) -> "Quadratic":
        return cls(np.zeros(size), 0.0, np.zeros(size), np.zeros((size, size)))

    @classmethod
    def unpacked(cls, numbers: np.ndarray, size: int) -> "Quadratic":
        centre, cost, gradient, matrix = np.split(numbers, [size, size + 1, 2 * size + 1])
        return cls(centre, float(cost[0]), gradient, matrix.reshape(size, size))

    def packed(self) -> np.ndarray:
        return np.concatenate([self.centre, [self.cost], self.gradient, self.matrix.ravel()])

    def about(self, x: np.ndarray) -> "Quadratic":
        """Return the same function with its centre at a candidate."""
        move = x[: len(self.centre)] - self.centre
        rise = self.matrix @ move
        cost = self.cost + float(move @ (self.gradient + rise / 2))
        return Quadratic(x[: len(self.centre)].copy(), cost, self.gradient + rise, self.matrix)

    def plus(self, other: "Quadratic") -> "Quadratic":
        other = other.about(self.centre)
        return Quadratic(
            self.centre, self.cost + other.cost, self.gradient + other.gradient, self.matrix + other.matrix
        )


def quadratic_slope(packed: Any, size: int, x: Any, entry: int) -> float:
    slope, row = packed[size + 1 + entry], offset(packed, 2 * size + 1 + entry * size)
    for other in range(size):
        slope += row[other] * (x[other] - packed[other])
    return slope


def quadratic_cost(packed: Any, size: int, x: Any) -> float:
    cost = packed[size]
    for entry in range(size):
        cost += (x[entry] - packed[entry]) * (packed[size + 1 + entry] + quadratic_slope(packed, size, x, entry)) / 2
    return cost
