"""The length of each variable, measured from its effect on the means, and the steps that follow from it.

A variable's length is the change in it that would move the means by as much as they vary and miss the data. Unlike
its size or its range, that depends neither on its origin nor on how wide its bounds are.
"""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import internal
from hpcopt.kernels.memory import offset
from hpcopt.problems.likelihood.terms import Likelihood
from hpcopt.solvers.lm.state import Buffers, Descents

_ROUNDING = 2.0**-52
_INCREMENT = 1e-6  # The step of a difference is this share of a length, unless rounding would swamp it.
_STRAIGHT = 0.01  # The means can be taken as linear over no more than this share of a length.
_COARSE = 100.0  # The step is so much longer where solves cannot share a plan, and so differ by their errors.
_WIDEST = 1e3  # The trust region takes no range to be wider than so many lengths.
_TOO_LONG, _TOO_SHORT = 300.0, 1e-4  # A step that is so many times the right one gives no derivative.


def first_increments(starts: np.ndarray, spans: np.ndarray, shares_plan: bool) -> np.ndarray:
    """Until a variable's length has been measured, its range stands in for that."""
    share = _INCREMENT * (1.0 if shares_plan else _COARSE)
    return np.minimum(np.maximum(share * spans, np.sqrt(_ROUNDING * np.abs(starts)) * np.sqrt(spans)), spans / 2)


@internal
def measure(fit: Likelihood, found: Descents, space: Buffers, number: int, signal: float, level: float) -> bool:
    """Set a descent's lengths, widths and increments from its matrix. Return whether the old increments would do.

    `signal` is how far the means vary and miss the data, and `level` is their size, both in units of the noise.
    """
    size, variables = fit.size, fit.variables
    x, matrix = offset(found.x, number * size), offset(found.matrix, number * size * size)
    lengths, widths = offset(found.lengths, number * variables), offset(found.widths, number * variables)
    increments, rounding, were_right = offset(found.increments, number * variables), _ROUNDING * level / signal, True
    for variable in range(variables):
        length, span = signal / np.sqrt(matrix[variable * (size + 1)]), space.upper[variable] - space.lower[variable]
        lengths[variable] = length if length > 0 else np.inf
        rounding += _ROUNDING * abs(x[variable]) / min(lengths[variable], span) if span else 0.0
    rounding = rounding if rounding < np.inf else 0.0
    share = max(_INCREMENT * (1.0 if space.sides == 1 else _COARSE), np.sqrt(rounding))
    for variable in range(variables):
        span, angle = space.upper[variable] - space.lower[variable], _angle(matrix, size, variables, variable)
        length = min(lengths[variable], span)
        # Two variables with nearly the same effect are told apart only by differences that rounding hardly touches.
        distinct = min(1e3 * rounding * length / angle, _INCREMENT * abs(x[variable]), _STRAIGHT * length)
        increment = min(max(share * length, distinct, 4 * _ROUNDING * abs(x[variable])), span / 2)
        were_right &= (
            _TOO_SHORT * increment
            <= increments[variable]
            <= min(_TOO_LONG * increment, 3 * max(increment, _STRAIGHT * length))
        )
        increments[variable], widths[variable] = increment, min(_WIDEST * length / angle, span)
    return were_right


@internal
def _angle(matrix: Any, stride: int, variables: int, variable: int) -> float:
    """Return the sine of the angle between a variable's effect on the means and the effect that is most like it."""
    closest = 0.0
    for other in range(variables):
        entry = matrix[variable * stride + other]
        square = entry / matrix[variable * (stride + 1)] * (entry / matrix[other * (stride + 1)])
        closest = square if other != variable and square > closest else closest
    return np.sqrt(max(1 - closest, _ROUNDING))
