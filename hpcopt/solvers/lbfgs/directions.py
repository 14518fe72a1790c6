"""The limited-memory BFGS direction in the variables that no bound holds (Nocedal and Wright, algorithm 7.4).

Steps are kept in units of the variables' scales.
"""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import internal
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import VECTOR, offset
from hpcopt.kernels.reductions import least, summed
from hpcopt.kernels.vectors import clip, fill, larger, load, store, where
from hpcopt.solvers.lbfgs.state import DescentBuffers, rows_of


def _pair(work: DescentBuffers, slot: Any, age: int) -> tuple[Any, Any]:
    """Return a remembered step and its change of gradient. The newest has age 0, and the next is stored at age -1."""
    step = offset(rows_of(work, slot).pairs, 2 * ((slot.newest - age + work.memory) % work.memory) * work.padded)
    return step, offset(step, work.padded)


def _at(row: Any, first: int) -> Any:
    return load(offset(row, first))


def _largest(values: Any) -> Any:
    return -least(values * -1.0)


@internal
def accept(work: DescentBuffers, slot: Any, is_step: bool) -> float:
    """Make the trial the current point, and remember the step if it `is_step`. Return its longest part, in scales."""
    keep_loops_rolled()
    s, y = _pair(work, slot, -1)
    product = square = longest = fill(0.0)
    for first in range(0, work.padded, VECTOR):
        rows = rows_of(work, slot, first)
        trial, gradient, scale = load(rows.trial), load(rows.trial_gradient), load(rows.scale)
        if is_step:
            step, change = (
                (trial - load(rows.x)) / where(scale > 0.0, scale, 1.0),
                (gradient - load(rows.gradient)) * scale,
            )
            store(offset(s, first), step)
            store(offset(y, first), change)
            product, square, longest = product + step * change, square + change * change, larger(abs(step), longest)
        store(rows.x, trial)
        store(rows.gradient, gradient)
    if is_step and summed(product) > 0 and 0 < summed(square) < np.inf:
        slot.newest, slot.pairs = (slot.newest + 1) % work.memory, min(slot.pairs + 1, work.memory - 1)
    elif is_step:  # The slope did not rise, so what was learnt elsewhere does not hold here.
        slot.pairs = 0
    return _largest(longest)


@internal
def slopes(work: DescentBuffers, slot: Any) -> tuple[float, float]:
    """Return the largest and the total gain that moving each variable by its scale would bring on a plane."""
    keep_loops_rolled()
    most = total = fill(0.0)
    for first in range(0, work.padded, VECTOR):
        rows = rows_of(work, slot, first)
        x, gradient, scale = load(rows.x), load(rows.gradient), load(rows.scale)
        room = where(gradient > 0.0, x - load(rows.low), load(rows.high) - x)
        gain = abs(gradient) * where(room < scale, room, scale)
        most, total = larger(gain, most), total + gain
        store(rows.free, where(room > 0.0, 1.0, 0.0))
    return _largest(most), summed(total)


@internal
def find_direction(work: DescentBuffers, slot: Any, gain: float) -> None:
    """Find the direction, after `slopes`. Without any pair it is downhill, and long enough to win `gain` on a plane."""
    keep_loops_rolled()
    rows, length = rows_of(work, slot), 0.0
    q, free = rows.direction, rows.free
    for first in range(0, work.padded, VECTOR):
        store(offset(q, first), _at(rows.gradient, first) * _at(rows.scale, first) * _at(free, first))
    for age in range(slot.pairs):
        s, y = _pair(work, slot, age)
        along = curvature = square = fill(0.0)
        for first in range(0, work.padded, VECTOR):
            step, change = _at(s, first), _at(y, first) * _at(free, first)
            along, curvature, square = along + step * _at(q, first), curvature + step * change, square + change * change
        inverse = 1 / summed(curvature) if summed(curvature) > 1e-200 else 0.0
        work.products[2 * age], work.products[2 * age + 1] = inverse, summed(along) * inverse
        length = length if length or not inverse else summed(curvature) / summed(square)
        for first in range(0, work.padded, VECTOR):
            store(offset(q, first), _at(q, first) - work.products[2 * age + 1] * (_at(y, first) * _at(free, first)))
    if not length:
        square = most = fill(0.0)
        for first in range(0, work.padded, VECTOR):
            most = larger(abs(_at(q, first)), most)
        steepest = _largest(most)
        for first in range(0, work.padded, VECTOR):
            square = square + (_at(q, first) / steepest) ** 2
        length = min(gain / steepest / summed(square), 1.0) / steepest
    for first in range(0, work.padded, VECTOR):
        store(offset(q, first), length * _at(q, first))
    for age in range(slot.pairs - 1, -1, -1):
        (s, y), along = _pair(work, slot, age), fill(0.0)
        for first in range(0, work.padded, VECTOR):
            along = along + _at(y, first) * _at(q, first)
        factor = work.products[2 * age + 1] - summed(along) * work.products[2 * age]
        for first in range(0, work.padded, VECTOR):
            store(offset(q, first), _at(q, first) + factor * (_at(s, first) * _at(free, first)))
    for first in range(0, work.padded, VECTOR):
        store(offset(q, first), _at(q, first) * _at(rows.scale, first) * -1.0)


@internal
def move(work: DescentBuffers, slot: Any, step: float) -> None:
    """Set the trial so far along the direction, clipped to the bounds."""
    keep_loops_rolled()
    for first in range(0, work.padded, VECTOR):
        rows = rows_of(work, slot, first)
        moved = load(rows.x) + step * load(rows.direction) if step else load(rows.x)
        store(rows.trial, clip(moved, load(rows.low), load(rows.high)))


@internal
def linear_change(work: DescentBuffers, slot: Any, is_onwards: bool) -> float:
    """Predict the change from the point to the trial by the point's gradient.

    If `is_onwards`, use the trial's gradient instead, and only in the variables that no bound has stopped.
    """
    keep_loops_rolled()
    total = fill(0.0)
    for first in range(0, work.padded, VECTOR):
        rows = rows_of(work, slot, first)
        trial = load(rows.trial)
        change = (trial - load(rows.x)) * load(rows.trial_gradient if is_onwards else rows.gradient)
        is_inside = (trial > load(rows.low)) & (trial < load(rows.high))
        total = total + (where(is_inside, change, 0.0) if is_onwards else change)
    return summed(total)
