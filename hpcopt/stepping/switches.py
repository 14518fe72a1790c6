"""Finds the first guard that falls below 0 within a step, and ends the step just after that."""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import internal
from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import VECTOR
from hpcopt.kernels.reductions import as_bits
from hpcopt.kernels.vectors import clip, fill, fma, larger, smaller, where
from hpcopt.stepping import dense, layout
from hpcopt.stepping.layout import AIM, CUT, END, IS_GOOD, NOW, STEP, TIME, SolveOptions, lanes_from

_LOW, _HIGH, _TRIED = range(3)  # The guards are kept at both ends of a bracket, and at the point that is being tried.
_PRECISION = 1e-12  # A crossing is found to within this share of the step.
_MOST_TRIES = 200


def _row(options: SolveOptions, which: int) -> int:
    return options.rows.guards + which * options.counts.guards


@internal
def _evaluate(options: SolveOptions, first: int, phase: int, share: Any) -> None:
    lanes = lanes_from(options, first)
    lanes[TIME] = fma(share, lanes[STEP], lanes[NOW])
    dense.interpolate(options, lanes, phase, share, options.rows.spare)
    layout.call(options, first, VECTOR, layout.GUARDS, options.rows.spare, _row(options, _TRIED))


def _has_fallen(options: SolveOptions, lanes: Any, which: int) -> Any:
    keep_loops_rolled()
    has_fallen = lanes[_row(options, which)] < 0.0
    for guard in range(1, options.counts.guards):
        has_fallen |= lanes[_row(options, which) + guard] < 0.0
    return has_fallen


def _keep(options: SolveOptions, lanes: Any, is_kept: Any, which: int) -> None:
    keep_loops_rolled()
    for guard in range(options.counts.guards):
        row = _row(options, which) + guard
        lanes[row] = where(is_kept, lanes[_row(options, _TRIED) + guard], lanes[row])


def _deepest_dip(options: SolveOptions, lanes: Any) -> Any:
    """Return the share of the step at which a parabola through a guard's values dips towards 0, or else infinity."""
    keep_loops_rolled()
    share, depth = fill(np.inf), fill(0.5)
    for guard in range(options.counts.guards):
        low, high, middle = (lanes[_row(options, which) + guard] for which in (_LOW, _HIGH, _TRIED))
        bend, slope = 2.0 * (low + high) - 4.0 * middle, 4.0 * middle - 3.0 * low - high
        vertex = -0.5 * slope / bend
        own = fma(0.5 * slope, vertex, low) / smaller(high, middle)
        is_deeper = (bend > 0.0) & (vertex > 0.0) & (vertex < 1.0) & (middle > 0.0) & (high > 0.0) & (own < depth)
        share, depth = where(is_deeper, vertex, share), where(is_deeper, own, depth)
    return share


def _bracket(options: SolveOptions, first: int, phase: int) -> Any:
    """Return the earliest share of the step at which some guard is seen below 0, or else infinity.

    A guard may be back above 0 by the end, as when a peak just passes a threshold. So the middle is looked at too.
    """
    lanes, is_good = lanes_from(options, first), lanes_from(options, first)[IS_GOOD] > 0.0
    lanes[TIME] = lanes[NOW]
    layout.call(options, first, VECTOR, layout.GUARDS, options.rows.y, _row(options, _LOW))
    lanes[TIME] = lanes[AIM]
    layout.call(options, first, VECTOR, layout.GUARDS, options.rows.state, _row(options, _HIGH))
    high, share = where(is_good & _has_fallen(options, lanes, _HIGH), 1.0, np.inf), fill(0.5)
    for attempt in range(2):
        is_tried = is_good & (share < high)
        if as_bits(is_tried):
            _evaluate(options, first, phase, where(is_tried, share, 0.0))
            has_fallen = is_tried & _has_fallen(options, lanes, _TRIED)
            high, share = where(has_fallen, share, high), fill(np.inf) if attempt else _deepest_dip(options, lanes)
            _keep(options, lanes, has_fallen, _HIGH)
    return high


def _secant(options: SolveOptions, lanes: Any, bias: Any) -> Any:
    """Return the earliest place in the bracket at which a straight line has a guard cross 0."""
    keep_loops_rolled()
    earliest = fill(1.0)
    for guard in range(options.counts.guards):
        low, high = bias * lanes[_row(options, _LOW) + guard], lanes[_row(options, _HIGH) + guard]
        own = low / (low - high)
        earliest = where((high < 0.0) & (own < earliest), own, earliest)
    return earliest


def _narrowed(options: SolveOptions, first: int, phase: int, high: Any) -> Any:
    """Close in by the Illinois method, with a bisection now and then in case a guard is not smooth."""
    lanes, low, bias, side = lanes_from(options, first), fill(0.0), fill(1.0), fill(0.0)
    gap = larger(4e-16 * lanes[AIM] / lanes[STEP], _PRECISION)
    for attempt in range(_MOST_TRIES):
        is_open = (high <= 1.0) & (high - low > gap)
        if not as_bits(is_open):
            break
        place = fill(0.5) if attempt > 10 and attempt & 1 else _secant(options, lanes, bias)
        share = where(is_open, clip(fma(place, high - low, low), fma(0.5, gap, low), fma(-0.5, gap, high)), 0.0)
        _evaluate(options, first, phase, share)
        has_fallen = _has_fallen(options, lanes, _TRIED)
        _keep(options, lanes, is_open & has_fallen, _HIGH)
        _keep(options, lanes, is_open & ~has_fallen, _LOW)
        high, low = where(is_open & has_fallen, share, high), where(is_open & ~has_fallen, share, low)
        moved = where(has_fallen, 1.0, -1.0)
        bias, side = where(moved == side, bias * where(has_fallen, 0.5, 2.0), 1.0), moved
    return high


@kernel
def locate(options: SolveOptions, first: int, phase: int) -> None:
    """Set CUT, END and the new state in those lanes of one vector whose good step has passed a switch."""
    keep_loops_rolled()
    rows, lanes, high = options.rows, lanes_from(options, first), _bracket(options, first, phase)
    is_cut = high <= 1.0
    if not as_bits(is_cut):
        return
    share = where(is_cut, _narrowed(options, first, phase, high), 1.0)
    dense.interpolate(options, lanes, phase, share, rows.spare)
    for state in range(options.counts.states):
        lanes[rows.state + state] = where(share < 1.0, lanes[rows.spare + state], lanes[rows.state + state])
    lanes[END] = where(share < 1.0, fma(share, lanes[STEP], lanes[NOW]), lanes[END])
    for guard in range(options.counts.guards):
        lanes[CUT] = where(is_cut & (lanes[_row(options, _HIGH) + guard] < 0.0), guard + 1.0, lanes[CUT])
    # Only a step that itself ends in a pulse can see it. So this one is to be taken again, as far as there.
    is_pulse = (lanes[CUT] > float(options.counts.guards - options.counts.pulses)) & (
        lanes[AIM] - lanes[END] > 1e-9 * lanes[STEP]
    )
    is_pulse &= lanes[END] - lanes[NOW] > 1e-9 * lanes[STEP]
    lanes[layout.STOP] = where(is_pulse, lanes[END], lanes[layout.STOP])
    lanes[layout.IS_UNSETTLED] = where(is_pulse, 0.0, lanes[layout.IS_UNSETTLED])
    lanes[IS_GOOD] = where(is_pulse, layout.AGAIN, lanes[IS_GOOD])
