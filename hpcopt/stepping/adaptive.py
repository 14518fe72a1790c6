"""Many solves of one model, each with its own parameters and steps.

Solves queue for the lanes, and one that ends or fails gives its lane to the next. Each method has its own queue, and a
solve moves between them as it turns stiff or ceases to be. Nothing in a lane depends on any other.
"""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import call_at, internal
from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import LANES, VECTOR, offset, raw
from hpcopt.kernels.reductions import as_bits, first_lane
from hpcopt.kernels.vectors import lane_numbers, where
from hpcopt.stepping import control, dense, equilibration, evaluation, layout, queue, troughs, tsitouras
from hpcopt.stepping.layout import (
    DUE,
    END,
    EXPLICIT,
    FIRST,
    IS_GOOD,
    NEW,
    NEXT,
    NOW,
    PAUSED,
    PHASE,
    RESTARTS,
    SOLVED,
    STIFF,
    SolveOptions,
    lanes_from,
    scalars_of,
)
from hpcopt.stepping.settling import settle
from hpcopt.stepping.solves import Solves

_FINEST_RTOL = 1e-14
_FOLLOWING_STEPS = 10  # A solve that follows a state through a trough may take so many times the limit of steps.


def _reset(options: SolveOptions, records: Any, number: int, is_first: bool) -> None:
    """Make a record ready for its first attempt, or for another."""
    keep_loops_rolled()
    rows, own, states = options.rows, scalars_of(options, records, number), options.counts.states
    y, start, restarts = offset(own, rows.y), offset(own, rows.stages), 0.0 if is_first else own[RESTARTS]
    queue.copy(start if is_first else y, 1, y if is_first else start, 1, states)
    for row in range(NOW, layout.SCALARS_END):
        own[row] = 0.0
    for row in range(rows.memory, rows.slope):
        own[row] = 0.0
    own[layout.RTOL] = max(own[layout.RTOL] * options.sharpness, _FINEST_RTOL) if is_first else own[layout.RTOL]
    finish = dense.time_of(options, options.time_count - 1, own, 1)
    limit = options.step_limit * (_FOLLOWING_STEPS if restarts else 1) + options.time_count + finish / options.max_step
    own[DUE], own[layout.FINISH], own[layout.STOP] = dense.time_of(options, 0, own, 1), finish, np.inf
    phase = SOLVED if own[layout.GOAL] == layout.KNOWN else layout.WAITING if own[layout.SOURCE] > 0 else NEW
    own[layout.RECORD], own[PHASE], own[RESTARTS], own[layout.LIMIT] = number, phase, restarts, limit


@internal
def _begin(options: SolveOptions, records: Any, count: int, plans: Any, planning: int) -> None:
    """Compute the initial values of the new solves, and settle them."""
    keep_loops_rolled()
    rows, block, given = options.rows, options.block, options.counts.states - options.counts.rises
    waiting, used = queue.fill(options, records, count, NEW, 0, 0)
    while used:
        for first in range(0, used, VECTOR):
            lanes = lanes_from(options, first)
            lanes[layout.TIME], lanes[layout.CUT], lanes[PHASE] = 0.0, 0.0, float(EXPLICIT)
            if options.computes_start:
                layout.call(options, first, VECTOR, layout.START, rows.y, rows.result)
                for row in range(given + options.counts.controls):
                    target = rows.y + row if row < given else rows.controls + row - given
                    is_kept = (lanes[layout.SOURCE] < 0.0) & (lanes[target] == lanes[target]) & (row < given)
                    lanes[target] = where(is_kept, lanes[target], lanes[rows.result + row])
            if options.has_switches or not options.is_discrete:
                settle(options, first, lane_numbers() >= 0)
        if options.is_discrete:  # A model that draws has always made this call, so its stored runs depend on it.
            layout.call(options, 0, used, layout.RATES, rows.y, rows.slope)
        for first in range(0, used, VECTOR):
            lanes = lanes_from(options, first)
            is_finite = evaluation.are_finite(options, lanes, rows.y) & evaluation.are_finite(
                options, lanes, rows.slope
            )
            lanes[PHASE] = where(is_finite | (lanes[PHASE] != float(EXPLICIT)), lanes[PHASE], float(layout.BLEW_UP))
        for lane in range(used):
            control.begin_plan(offset(block, lane), plans, planning)
            queue.put_back(options, records, lane, rows.carried)
        waiting, used = queue.fill(options, records, count, NEW, waiting, 0)


def _step_in_time(options: SolveOptions, used: int, values: Any) -> None:
    """Take a step of a model that moves in steps, in those lanes that have no value due."""
    keep_loops_rolled()
    rows = options.rows
    queue.copy(offset(options.block, layout.TIME * LANES), 1, offset(options.block, NOW * LANES), 1, LANES)
    layout.call(options, 0, used, layout.RATES, rows.y, rows.spare)
    for first in range(0, used, VECTOR):
        lanes, is_used = lanes_from(options, first), lane_numbers() < used - first
        moves = is_used & (lanes[DUE] > lanes[NOW])
        lanes[NOW] += where(moves, 1.0, 0.0)
        for state in range(options.counts.states):
            lanes[rows.y + state] = where(moves, lanes[rows.spare + state], lanes[rows.y + state])
        if options.has_switches:
            lanes[layout.CUT] = 0.0
            settle(options, first, moves)
        is_due = is_used & (lanes[DUE] <= lanes[NOW])
        if as_bits(is_due):
            dense.write_present(options, first, is_due, values)


def _step(options: SolveOptions, used: int, phase: int, values: Any, plans: Any, planning: int) -> None:
    keep_loops_rolled()
    needs_errors = options.has_switches
    for first in range(0, used, VECTOR):
        lanes = lanes_from(options, first)
        control.choose(options, lanes, lane_numbers() < used - first)
        needs_errors |= as_bits(lanes[layout.MESH] == 0.0) != 0
    if phase == EXPLICIT:
        tsitouras.step(options, used, needs_errors)
    else:
        if not options.addresses[layout.STIFF_STEP]:
            call_at(options.addresses[layout.RESOLVE])
        call_at(options.addresses[layout.STIFF_STEP], options, used, needs_errors)
    for first in range(0, used, VECTOR):
        _judge(options, first, lane_numbers() < used - first, phase)
        left = as_bits(lanes_from(options, first)[IS_GOOD] > 0.0) if planning != layout.ALONE else 0
        while left:
            lane, left = first_lane(left)
            if planning == layout.PLANNING:
                control.write_plan(options, offset(options.block, first + lane), plans)
            else:
                control.read_plan(offset(options.block, first + lane), plans)
        _move_on(options, first, phase, values)


def _judge(options: SolveOptions, first: int, is_used: Any, phase: int) -> None:
    lanes = lanes_from(options, first)
    is_finite, is_plain = troughs.survey(options, lanes)
    is_planned = is_finite & is_plain & (lanes[layout.MESH] > 0.0)
    if not (options.has_switches or as_bits(is_used & ~is_planned)):  # Most steps of a fit are so, and need no more.
        control.accept(lanes, is_used)
        return
    control.judge(options, lanes, is_used, is_finite)
    needs_care = is_used & ~is_plain
    if as_bits(needs_care):
        troughs.update_marks(options, first, needs_care)
        troughs.keep_signs(options, first, needs_care & (lanes[PHASE] == float(phase)))
    if options.counts.guards:
        call_at(options.addresses[layout.LOCATE], options, first, phase)
    control.conclude(lanes, phase)


def _move_on(options: SolveOptions, first: int, phase: int, values: Any) -> None:
    """Let each lane of a vector whose step is good take on the new state."""
    keep_loops_rolled()
    rows, lanes, last = options.rows, lanes_from(options, first), evaluation.stage_row(options, tsitouras.LAST)
    is_good = lanes[IS_GOOD] > 0.0
    dense.write_passed(options, first, phase, is_good, values)
    lanes[NOW] = where(is_good, lanes[END], lanes[NOW])
    for state in range(options.counts.states):
        lanes[rows.y + state] = where(is_good, lanes[rows.state + state], lanes[rows.y + state])
        lanes[rows.slope + state] = where(is_good, lanes[last + state], lanes[rows.slope + state])
    lanes[layout.CUT] = where(is_good, lanes[layout.CUT], 0.0)
    is_at_switch = is_good & ((lanes[layout.CUT] > 0.0) | (lanes[NOW] + lanes[layout.AHEAD] >= lanes[layout.STOP]))
    is_unsettled = (is_at_switch | (lanes[layout.IS_UNSETTLED] > 0.0)) & (lanes[PHASE] <= float(STIFF))
    if as_bits(is_unsettled):
        settle(options, first, is_unsettled)
    has_finished = is_good & (lanes[NOW] >= lanes[layout.FINISH])
    if as_bits(has_finished & (lanes[layout.GOAL] == float(layout.STEADY))):
        equilibration.go_on(options, first, has_finished & (lanes[layout.GOAL] == float(layout.STEADY)), values)
        has_finished &= lanes[NOW] >= lanes[layout.FINISH]
    while as_bits(has_finished & (lanes[DUE] < np.inf)):
        dense.write_present(options, first, has_finished & (lanes[DUE] < np.inf), values)


def _release(options: SolveOptions, records: Any, used: int, phase: int, last: int) -> int:
    """Free the lanes of the solves that have left this phase or reached time number `last`. Return how many stay."""
    keep_loops_rolled()
    leaving = 0
    for first in range(0, used, VECTOR):
        lanes = lanes_from(options, first)
        leaving |= as_bits((lanes[PHASE] != float(phase)) | (lanes[NEXT] >= float(last))) << first
    for lane in range(used - 1 if leaving else -1, -1, -1):
        if leaving >> lane & 1:
            own = offset(options.block, lane)
            if own[PHASE * LANES] <= STIFF and own[NEXT * LANES] >= last:
                is_done = own[NEXT * LANES] == options.time_count
                own[PHASE * LANES] = SOLVED if is_done else own[PHASE * LANES] + PAUSED
            has_ended = SOLVED <= own[PHASE * LANES] < PAUSED
            queue.put_back(options, records, lane, layout.SCALARS_END - FIRST if has_ended else options.rows.carried)
            used -= 1
            if lane < used:
                queue.move(options, used, lane)
    return used


@internal
def _drain(
    options: SolveOptions, records: Any, count: int, values: Any, plans: Any, planning: int, phase: int, last: int
) -> None:
    """Advance all solves that are in this phase until they leave it."""
    waiting, used = queue.fill(options, records, count, phase, 0, 0)
    while used:
        if options.is_discrete:
            _step_in_time(options, used, values)
        else:
            _step(options, used, phase, values, plans, planning)
        staying = _release(options, records, used, phase, last)
        if staying < used:
            waiting, used = queue.fill(options, records, count, phase, waiting, staying)


@internal
def _observe(options: SolveOptions, own: Any, values: Any, since: int, last: int) -> None:
    """Compute the outputs of one solve from time number `since` up to `last`, with its times across the lanes."""
    keep_loops_rolled()
    rows, block, width, given = options.rows, options.block, options.width, options.counts.states - options.counts.rises
    for row in range(rows.controls, rows.marks):
        for lane in range(min(LANES, options.time_count)):
            block[row * LANES + lane] = own[row]
    for first in range(since, last, LANES):
        used = min(LANES, last - first)
        for lane in range(used):
            block[layout.TIME * LANES + lane] = dense.time_of(options, first + lane, own, 1)
            queue.copy(
                offset(block, rows.state * LANES + lane), LANES, offset(values, (first + lane) * width), 1, given
            )
        layout.call(options, 0, used, layout.OUTPUTS, rows.state, rows.result)
        for lane in range(used):
            row = offset(values, (first + lane) * width + given)
            queue.copy(row, 1, offset(block, rows.result * LANES + lane), LANES, options.counts.outputs)


@kernel
def advance(
    options: SolveOptions, records: Any, count: int, values: Any, plans: Any, planning: int, first: int, last: int
) -> None:
    """Advance solves through the times from number `first` up to `last`, and leave a PHASE in each record.

    New records need their controls, parameters, marks, `y`, and the scalars up to PLAN. `values` is shaped (record,
    time, quantity). It is complete as far as `last` for a solve that is SOLVED or PAUSED.
    """
    keep_loops_rolled()
    for number in range(count):
        own = scalars_of(options, records, number)
        if not first:
            _reset(options, records, number, True)
        elif own[PHASE] >= PAUSED and own[NEXT] < last:
            own[PHASE] -= PAUSED
    is_busy = count > 0
    while is_busy:
        _begin(options, records, count, plans, planning)
        for phase in range(EXPLICIT, STIFF + 1):
            _drain(options, records, count, values, plans, planning, phase, last)
        is_busy = False
        for number in range(count):
            if scalars_of(options, records, number)[PHASE] == layout.WAITING:
                equilibration.hand_over(options, records, number, values)
            phase = int(scalars_of(options, records, number)[PHASE])
            is_busy |= phase <= NEW
            if phase == NEW:
                _reset(options, records, number, False)
    for number in range(count if options.counts.outputs else 0):
        own = scalars_of(options, records, number)
        if own[PHASE] == SOLVED or own[PHASE] >= PAUSED:
            _observe(options, own, offset(values, number * options.values_size), 0 if own[RESTARTS] else first, last)


def integrate(options: SolveOptions, records: Any, count: int, values: Any, plans: Any, planning: int) -> None:
    """Advance new solves through all their times."""
    advance(options, records, count, values, plans, planning, 0, options.time_count)


@kernel
def _advance_from_python(options: SolveOptions, records: np.ndarray, values: np.ndarray, first: int, last: int) -> None:
    advance(raw(options), raw(records), len(records), raw(values), raw(values), layout.ALONE, first, last)


@kernel
def evaluate_block(options: SolveOptions, action: int, source: int, target: int) -> None:
    layout.call(raw(options), 0, LANES, action, source, target)


class AdaptiveSolves(Solves):
    """One solve for each record. Its quantities are the states, outputs and rises, which are all NaN if it fails.

    A solve that has to begin again, to follow a state through a trough, also corrects the values that it has given.
    """

    def __init__(self, options: SolveOptions, records: np.ndarray) -> None:
        super().__init__(options.times[: options.time_count])
        self._options, self._records = options, records
        self._found = np.empty((len(records), options.time_count, options.width))

    def _advance(self, first: int, last: int) -> None:
        _advance_from_python(self._options, self._records, self._found, first, last)
        phases = self._records[:, PHASE - FIRST]
        self._found[(phases > SOLVED) & (phases < PAUSED)] = np.nan

    def _values(self) -> np.ndarray:
        return self._found
