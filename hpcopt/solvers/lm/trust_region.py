"""The step that minimises a quadratic model within a trust region and within bounds.

Variables are scaled as by Coleman and Li (1996): by the root of their distance to the bound that they head for. So a
search slows as it nears a bound, and is not thrown against it from afar. No distance counts as more than the
variable's width, so a very wide range does not use up the region that the other variables need.
"""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import internal
from hpcopt.kernels.memory import offset

WORK_ROWS = 5  # The work space has one square matrix, and then so many vectors.


def _solve(matrix: Any, stride: int, size: int, work: Any, damping: float) -> tuple[float, float]:
    """Solve the scaled and damped system by Cholesky. Return the step's square, and how fast damping lowers that."""
    scale, barrier, slope, step, other = (
        offset(work, size * size), offset(work, size * (size + 1)), offset(work, size * (size + 2)),
        offset(work, size * (size + 3)), offset(work, size * (size + 4)),
    )  # fmt: skip
    for row in range(size):
        for column in range(row + 1):
            total = whole = scale[row] * matrix[row * stride + column] * scale[column]
            for earlier in range(column):
                total -= work[row * size + earlier] * work[column * size + earlier]
            if column < row:
                work[row * size + column] = total / work[column * size + column]
            else:  # What rounding leaves of a singular matrix must not count as curvature.
                work[row * size + row] = np.sqrt(max(total + barrier[row] + damping, 1e-13 * whole, 1e-280))
        total = -scale[row] * slope[row]
        for earlier in range(row):
            total -= work[row * size + earlier] * step[earlier]
        step[row] = total / work[row * size + row]
    square = change = 0.0
    for row in range(size - 1, -1, -1):
        for later in range(row + 1, size):
            step[row] -= work[later * size + row] * step[later]
        step[row] /= work[row * size + row]
        square += step[row] ** 2
    for row in range(size):
        total = step[row]
        for earlier in range(row):
            total -= work[row * size + earlier] * other[earlier]
        other[row] = total / work[row * size + row]
        change += other[row] ** 2
    return square, change


@internal
def propose(
    x: Any, gradient: Any, corrected: Any, matrix: Any, stride: int, lower: Any, upper: Any, widths: Any, size: int,
    held: Any, radius: float, is_slow: bool, work: Any, trial: Any,
) -> tuple[float, float, float]:  # fmt: skip
    """Write `trial`. Return the gain that the model predicts, the most that it sees, and the step's scaled length.

    The step is taken against the slope `corrected`, which for a plain step is the gradient.
    """
    scale, barrier = offset(work, size * size), offset(work, size * (size + 1))
    slope, step = offset(work, size * (size + 2)), offset(work, size * (size + 3))
    for entry in range(size):
        room = upper[entry] - x[entry] if gradient[entry] < 0 else x[entry] - lower[entry]
        distance, is_free = min(room, widths[entry]), not held[entry] and room > 0
        scale[entry] = np.sqrt(distance) * np.sqrt(widths[entry]) if is_free else 0.0
        barrier[entry] = abs(gradient[entry]) * widths[entry] * (distance / room) if is_free else 1.0
        slope[entry], trial[entry] = corrected[entry], x[entry]
    # The barrier takes each gradient for the force on its bound. In a narrow valley most of that is the slope of the
    # wall, which would hold back the step along the floor. So it is eased where the step stays far from the bound.
    if is_slow:
        _solve(matrix, stride, size, work, 0.0)
        for entry in range(size):
            room = upper[entry] - x[entry] if gradient[entry] < 0 else x[entry] - lower[entry]
            if scale[entry]:
                barrier[entry] *= min(1.0, 10 * abs(scale[entry] * step[entry]) / room)
    most = length = damping = 0.0
    for attempt in range(3):
        for search in range(20):
            square, change = _solve(matrix, stride, size, work, damping)
            for entry in range(size if attempt == search == 0 else 0):
                most -= 0.5 * slope[entry] * scale[entry] * step[entry]
            if attempt or not np.sqrt(square) > 1.1 * radius:
                break
            damping += (np.sqrt(square) / radius - 1) * square / change
        length, is_inside = length if attempt else np.sqrt(square), True
        # A variable that would cross a bound stops just short of it, and the others are solved for again.
        for entry in range(size):
            if scale[entry]:
                trial[entry] = x[entry] + scale[entry] * step[entry]
                if not lower[entry] <= trial[entry] <= upper[entry]:
                    bound = upper[entry] if step[entry] > 0 else lower[entry]
                    trial[entry], scale[entry], is_inside = x[entry] + 0.995 * (bound - x[entry]), 0.0, False
                    for other in range(size):
                        slope[other] += matrix[other * stride + entry] * (trial[entry] - x[entry])
        if is_inside:
            break
    gain = 0.0
    for entry in range(size):
        rise = gradient[entry]
        for other in range(size):
            rise += 0.5 * matrix[entry * stride + other] * (trial[other] - x[other])
        gain -= rise * (trial[entry] - x[entry])
    return gain, most, length
