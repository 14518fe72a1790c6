"""The costs, constraints and gradients of the slots' trials: by the sweeps of a model, or by central differences."""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import call_at, internal
from hpcopt.kernels.memory import LANES, VECTOR, offset
from hpcopt.kernels.space import evaluate
from hpcopt.solvers.lbfgs.state import DescentBuffers, rows_of
from hpcopt.stepping.fixed import TO_THE_END

DIFFERENCE = 1e-6  # The step of a difference is this share of a variable's scale.
_INWARDS = 1e-12  # A variable leaves its bound by this share of its range, or of its size if that is larger.
_ADJOINT_PRICE = 3  # An adjoint sweep counts as so many evaluations, which is about the time that it takes.


def price(work: DescentBuffers) -> int:
    """Return how many evaluations a gradient counts as."""
    return _ADJOINT_PRICE if work.forward else 2 * work.size


def _sweep_forwards(work: DescentBuffers) -> None:
    call_at(work.forward, work.x, work.own, work.space.numbers, work.values, work.tape, 0, TO_THE_END, VECTOR)


@internal
def measure(work: DescentBuffers, slots: np.ndarray) -> None:
    """Compute the cost and the constraints of each slot's trial into `values`."""
    if work.space.stop[0]:
        raise InterruptedError
    x, stride = (work.x, VECTOR) if work.forward else (work.block, LANES)
    for slot in slots:
        trial = rows_of(work, slot).trial
        for entry in range(work.size if slot.run >= 0 else 0):
            x[entry * stride + slot.lane] = trial[entry]
    if work.forward:
        _sweep_forwards(work)
        return
    evaluate(work.space, work.block, 1, work.measures)
    for row in range(1 + work.limits):
        work.values[row * VECTOR] = work.measures[row * LANES]


@internal
def differentiate(work: DescentBuffers, slots: np.ndarray) -> None:
    """Compute the gradient of the sum of `values`, each times its weight."""
    if not work.forward:
        _take_differences(work, slots[0])
        return
    if work.has_kinks and _move_off_bounds(work, slots):
        _sweep_forwards(work)
    call_at(work.adjoint, work.x, work.own, work.space.numbers, work.weights, work.tape, work.gradient)
    for slot in slots:
        gradient, scale = rows_of(work, slot).trial_gradient, rows_of(work, slot).scale
        for entry in range(work.size if slot.wants_gradient else 0):
            gradient[entry] = work.gradient[entry * VECTOR + slot.lane] if scale[entry] else 0.0


def _move_off_bounds(work: DescentBuffers, slots: np.ndarray) -> bool:
    """A kink on a bound has two slopes, and only the inner one matters. So the gradient is taken just inside.

    Returns whether any variable was moved.
    """
    is_any = False
    for slot in slots:
        trial, low, high = rows_of(work, slot).trial, rows_of(work, slot).low, rows_of(work, slot).high
        for entry in range(work.size if slot.wants_gradient else 0):
            x, span = trial[entry], high[entry] - low[entry]
            if span and not low[entry] < x < high[entry]:
                step, is_any = min(_INWARDS * max(span, abs(x)), span / 2), True
                work.x[entry * VECTOR + slot.lane] = x + step if x == low[entry] else x - step
    return is_any


def _take_differences(work: DescentBuffers, slot: Any) -> None:
    """Take central differences. A side that has no finite cost is replaced by the centre."""
    rows, size, sides, rises = rows_of(work, slot), work.size, work.sides, offset(work.sides, 2 * work.size)
    centre, scale, low, high = rows.trial, rows.scale, rows.low, rows.high
    for entry in range(size):
        sides[entry] = max(centre[entry] - slot.difference * scale[entry], low[entry])
        sides[size + entry] = min(centre[entry] + slot.difference * scale[entry], high[entry])
        for lane in range(LANES):
            work.block[entry * LANES + lane] = centre[entry]
    for first in range(0, 2 * size, LANES):
        used = min(LANES, 2 * size - first)
        for lane in range(used):
            work.block[(first + lane) % size * LANES + lane] = sides[first + lane]
        evaluate(work.space, work.block, used, work.measures)
        for lane in range(used):
            entry, rise = (first + lane) % size, 0.0
            for row in range(1 + work.limits):
                if work.weights[row * VECTOR]:
                    rise += work.weights[row * VECTOR] * (work.measures[row * LANES + lane] - work.values[row * VECTOR])
            work.block[entry * LANES + lane], rises[first + lane] = centre[entry], rise
            if not abs(rise) < np.inf:
                sides[first + lane], rises[first + lane] = centre[entry], 0.0
    for entry in range(size):
        width = sides[size + entry] - sides[entry]
        rows.trial_gradient[entry] = (rises[size + entry] - rises[entry]) / width if width > 0 else 0.0
