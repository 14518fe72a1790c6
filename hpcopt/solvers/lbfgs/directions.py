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
from hpcopt.solvers.lbfgs.state import (
    DIRECTION,
    FREE,
    GRADIENT,
    HIGH,
    LOW,
    PAIRS,
    SCALE,
    TRIAL,
    TRIAL_GRADIENT,
    DescentBuffers,
    X,
    row_of,
)


def _get(work: DescentBuffers, slot: Any, which: int, first: int) -> Any:
    return load(offset(row_of(work, slot, which), first))


def _put(work: DescentBuffers, slot: Any, which: int, first: int, values: Any) -> None:
    store(offset(row_of(work, slot, which), first), values)


@internal
def accept(work: DescentBuffers, slot: Any, is_step: bool) -> float:
    """The trial becomes the point. If it `is_step`, that is remembered. Returns its longest part, in scales."""
    keep_loops_rolled()
    pair, product, square = PAIRS + 2 * ((slot.newest + 1) % work.memory), fill(0.0), fill(0.0)
    longest = fill(0.0)
    for first in range(0, work.padded, VECTOR):
        trial, gradient = _get(work, slot, TRIAL, first), _get(work, slot, TRIAL_GRADIENT, first)
        if is_step:
            scale = _get(work, slot, SCALE, first)
            step = (trial - _get(work, slot, X, first)) / where(scale > 0.0, scale, 1.0)
            change = (gradient - _get(work, slot, GRADIENT, first)) * scale
            _put(work, slot, pair, first, step)
            _put(work, slot, pair + 1, first, change)
            product, square = product + step * change, square + change * change
            longest = larger(abs(step), longest)
        _put(work, slot, X, first, trial)
        _put(work, slot, GRADIENT, first, gradient)
    if is_step and summed(product) > 0 and 0 < summed(square) < np.inf:
        slot.newest, slot.pairs = (slot.newest + 1) % work.memory, min(slot.pairs + 1, work.memory - 1)
    elif is_step:  # the slope did not rise, so what was learnt elsewhere does not hold here
        slot.pairs = 0
    return -least(longest * -1.0)


@internal
def slopes(work: DescentBuffers, slot: Any) -> tuple[float, float]:
    """What each variable would gain, moved by its scale, if the cost were linear: the most, and the sum."""
    keep_loops_rolled()
    most = total = fill(0.0)
    for first in range(0, work.padded, VECTOR):
        x, gradient, scale = (
            _get(work, slot, X, first),
            _get(work, slot, GRADIENT, first),
            _get(work, slot, SCALE, first),
        )
        room = where(gradient > 0.0, x - _get(work, slot, LOW, first), _get(work, slot, HIGH, first) - x)
        gain = abs(gradient) * where(room < scale, room, scale)
        most, total = larger(gain, most), total + gain
        _put(work, slot, FREE, first, where(room > 0.0, 1.0, 0.0))
    return -least(most * -1.0), summed(total)


@internal
def find_direction(work: DescentBuffers, slot: Any, gain: float) -> None:
    """Call `slopes` first. With no pair to go by, it is downhill, and as long as would win `gain` on a plane."""
    keep_loops_rolled()
    q, free, length = row_of(work, slot, DIRECTION), row_of(work, slot, FREE), 0.0
    for first in range(0, work.padded, VECTOR):
        scaled = _get(work, slot, GRADIENT, first) * _get(work, slot, SCALE, first)
        store(offset(q, first), scaled * load(offset(free, first)))
    for age in range(slot.pairs):
        s = row_of(work, slot, PAIRS + 2 * ((slot.newest - age + work.memory) % work.memory))
        y, along, curvature, square = offset(s, work.padded), fill(0.0), fill(0.0), fill(0.0)
        for first in range(0, work.padded, VECTOR):
            step, change = load(offset(s, first)), load(offset(y, first)) * load(offset(free, first))
            along, curvature = along + step * load(offset(q, first)), curvature + step * change
            square = square + change * change
        inverse = 1 / summed(curvature) if summed(curvature) > 1e-200 else 0.0
        work.products[2 * age], work.products[2 * age + 1] = inverse, summed(along) * inverse
        length = length if length or not inverse else summed(curvature) / summed(square)
        for first in range(0, work.padded, VECTOR):
            change = load(offset(y, first)) * load(offset(free, first))
            store(offset(q, first), load(offset(q, first)) - work.products[2 * age + 1] * change)
    if not length:
        square = most = fill(0.0)
        for first in range(0, work.padded, VECTOR):
            most = larger(abs(load(offset(q, first))), most)
        steepest = -least(most * -1.0)
        for first in range(0, work.padded, VECTOR):
            share = load(offset(q, first)) / steepest
            square = square + share * share
        length = min(gain / steepest / summed(square), 1.0) / steepest
    for first in range(0, work.padded, VECTOR):
        store(offset(q, first), length * load(offset(q, first)))
    for age in range(slot.pairs - 1, -1, -1):
        s = row_of(work, slot, PAIRS + 2 * ((slot.newest - age + work.memory) % work.memory))
        along = fill(0.0)
        for first in range(0, work.padded, VECTOR):
            along = along + load(offset(s, work.padded + first)) * load(offset(q, first))
        factor = work.products[2 * age + 1] - summed(along) * work.products[2 * age]
        for first in range(0, work.padded, VECTOR):
            store(
                offset(q, first), load(offset(q, first)) + factor * (load(offset(s, first)) * load(offset(free, first)))
            )
    for first in range(0, work.padded, VECTOR):
        store(offset(q, first), load(offset(q, first)) * _get(work, slot, SCALE, first) * -1.0)


@internal
def move(work: DescentBuffers, slot: Any, step: float) -> None:
    """The trial is so far along the direction, clipped to the bounds."""
    keep_loops_rolled()
    for first in range(0, work.padded, VECTOR):
        x = _get(work, slot, X, first)
        moved = x + step * _get(work, slot, DIRECTION, first) if step else x
        _put(work, slot, TRIAL, first, clip(moved, _get(work, slot, LOW, first), _get(work, slot, HIGH, first)))


@internal
def linear_change(work: DescentBuffers, slot: Any, gradient: int, is_onwards: bool) -> float:
    """From the point to the trial, by the gradient in that row. If `is_onwards`, only in variables that can go on."""
    keep_loops_rolled()
    total = fill(0.0)
    for first in range(0, work.padded, VECTOR):
        trial = _get(work, slot, TRIAL, first)
        change = (trial - _get(work, slot, X, first)) * _get(work, slot, gradient, first)
        is_inside = (trial > _get(work, slot, LOW, first)) & (trial < _get(work, slot, HIGH, first))
        total = total + (where(is_inside, change, 0.0) if is_onwards else change)
    return summed(total)
