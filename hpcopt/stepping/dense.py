"""Gives the values at the wanted times, from the interpolant of the step that has passed them."""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import internal
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import LANES, offset
from hpcopt.kernels.reductions import as_bits, first_lane
from hpcopt.kernels.vectors import larger, where
from hpcopt.stepping import rosenbrock, troughs, tsitouras
from hpcopt.stepping.evaluation import are_finite
from hpcopt.stepping.layout import (
    AHEAD,
    BLEW_UP,
    DUE,
    END,
    EXPLICIT,
    LEAD,
    NEXT,
    NOW,
    PHASE,
    RECORD,
    STEP,
    STIFF,
    STOP,
    TIMES,
    SolveOptions,
    lanes_from,
)


def interpolate(options: SolveOptions, lanes: Any, phase: int, share: Any, target: int) -> None:
    if phase == EXPLICIT:
        tsitouras.interpolate(options, lanes, share, target)
    else:
        rosenbrock.interpolate(options, lanes, share, target)
    troughs.lift_interpolated(options, lanes, target)


def time_of(options: SolveOptions, number: int, own: Any, stride: int) -> float:
    """`own` points to the scalars of a solve, which lie `stride` apart."""
    place = int(own[TIMES * stride]) + number
    return max(options.times[place] + own[LEAD * stride], 0.0) if number < options.time_count else np.inf


def write(options: SolveOptions, first: int, is_due: Any, source: int, values: Any) -> None:
    """Write out a state in the lanes that are due, and let their rises begin again from 0."""
    keep_loops_rolled()
    lanes, rows, (states, rises, outputs) = lanes_from(options, first), options.rows, options.counts[:3]
    left = as_bits(is_due)
    while left:
        number, left = first_lane(left)
        lane = offset(options.block, first + number)
        time = int(lane[NEXT * LANES])
        row = offset(values, (int(lane[RECORD * LANES]) * options.time_count + time) * options.width)
        for state in range(states - rises):
            row[state] = lane[(source + state) * LANES]
        for state in range(states - rises, states):
            row[outputs + state] = lane[(source + state) * LANES]
        lane[NEXT * LANES], lane[DUE * LANES] = time + 1, time_of(options, time + 1, lane, LANES)
    for state in range(states - rises, states):
        rise = where(is_due, lanes[source + state], 0.0)
        lanes[rows.y + state] -= rise
        lanes[rows.state + state] -= rise


def write_passed(options: SolveOptions, first: int, phase: int, is_good: Any, values: Any) -> None:
    """A time at a stop waits for the next step, since it is to show any event that happens there."""
    keep_loops_rolled()
    lanes, spare = lanes_from(options, first), options.rows.spare
    soon = lanes[END] + lanes[AHEAD]
    end = where(is_good, where(soon >= lanes[STOP], lanes[END] - lanes[AHEAD], lanes[END]), -1.0)
    while as_bits(lanes[DUE] < end):
        is_due = lanes[DUE] < end
        interpolate(
            options, lanes, phase, where(is_due, larger(lanes[DUE] - lanes[NOW], 0.0) / lanes[STEP], 0.0), spare
        )
        write(options, first, is_due, spare, values)


@internal
def write_present(options: SolveOptions, first: int, is_due: Any, values: Any) -> None:
    lanes = lanes_from(options, first)
    has_blown_up = is_due & ~are_finite(options, lanes, options.rows.y) & (lanes[PHASE] <= float(STIFF))
    lanes[PHASE] = where(has_blown_up, float(BLEW_UP), lanes[PHASE])
    write(options, first, is_due, options.rows.y, values)
