"""Many solves of one model, each with its own parameters and steps.

Solves queue for the lanes, and one that ends or fails gives its lane to the next. Each starts with the explicit
method, and goes to a second queue if it turns out stiff. Nothing in a lane depends on any other.

A solve can write down its steps as a plan, which others then follow. Differences between those are smooth in the
parameters, where independent solves would differ by their errors. A plan lists the share of the way to the next
time that each step took, negated for a stiff step.
"""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import call_at, internal
from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import LANES, VECTOR, offset, raw
from hpcopt.kernels.vectors import Vectors, as_floats, floating, larger, truncated, unsigned, where
from hpcopt.stepping import layout, tsitouras
from hpcopt.stepping.layout import (
    ATOL,
    CURSOR,
    GOAL,
    LEAD,
    NEXT,
    NOW,
    PHASE,
    PROPOSAL,
    RECORD,
    RTOL,
    STATE,
    STIFFNESS,
    TIME,
    TRIES,
    SolveOptions,
)  # fmt: skip
from hpcopt.stepping.solves import Solves

# A solve is in one of these phases. One that has stopped on its way has PAUSED added to its phase.
EXPLICIT, STIFF, SOLVED, BLEW_UP, TOO_LONG, PAUSED = range(6)
ALONE, PLANNING, FOLLOWING = range(3)  # A solve may have no plan, write one, or follow one.
_ABSOLUTE_BELOW = 1e-3  # Errors are absolute in a state below this share of the smallest initial value that is not 0.
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 5.0, 0.2
_STIFF_STEPS = 8  # A solve changes its method once it has had so many more stiff steps than others.


def scalars_of(options: SolveOptions, records: Any, number: int) -> Any:
    rows = options.rows
    return offset(records, number * rows.record_size + rows.scalars - rows.controls)


def _copy(target: Any, target_stride: int, source: Any, source_stride: int, count: int) -> None:
    keep_loops_rolled()
    for entry in range(count):
        target[entry * target_stride] = source[entry * source_stride]


@internal
def _begin(options: SolveOptions, records: Any, first: int, used: int) -> None:
    """Compute the initial values and their rates, and from those a tolerance and a first step."""
    keep_loops_rolled()
    rows, block, size = options.rows, options.block, options.rows.record_size
    states, controls = rows.states, rows.parameters - rows.controls
    whole = (used + VECTOR - 1) & -VECTOR
    for lane in range(whole):
        record = offset(records, (first + min(lane, used - 1)) * size)
        _copy(offset(block, rows.controls * LANES + lane), LANES, record, 1, rows.y - rows.controls)
        _copy(offset(block, STATE * LANES + lane), LANES, offset(record, rows.y - rows.controls), 1, states)
        block[TIME * LANES + lane] = 0.0
    if options.computes_start:
        layout.call(options, whole, layout.START)
        _copy(offset(block, STATE * LANES), 1, offset(block, rows.result * LANES), 1, states * LANES)
        _copy(
            offset(block, rows.controls * LANES), 1, offset(block, (rows.result + states) * LANES), 1, controls * LANES
        )
    layout.call(options, used, layout.RATES)
    for lane in range(used):
        record, own = offset(records, (first + lane) * size), scalars_of(options, records, first + lane)
        y, slope = offset(record, rows.y - rows.controls), offset(record, rows.slope - rows.controls)
        _copy(record, 1, offset(block, rows.controls * LANES + lane), LANES, controls)
        _copy(y, 1, offset(block, STATE * LANES + lane), LANES, states)
        _copy(slope, 1, offset(block, rows.result * LANES + lane), LANES, states)
        span = max(options.times[options.time_count - 1] + own[LEAD], 0.0)
        smallest, gained, pace, total = np.inf, np.inf, 0.0, 0.0
        for state in range(states):
            smallest = min(smallest, abs(y[state])) if y[state] else smallest
            gained = min(gained, abs(slope[state]) * span / options.time_count) if slope[state] else gained
            total += abs(y[state]) + abs(slope[state])
        smallest = min(smallest if smallest < np.inf else gained or np.inf, options.observed_size)
        smallest = smallest if smallest < np.inf else 1e-12 * options.output_size
        own[ATOL] = options.atol or max(own[RTOL] * _ABSOLUTE_BELOW * smallest, 1e-290)
        for state in range(states):
            pace = max(pace, abs(slope[state]) / (abs(y[state]) + smallest))
        own[PROPOSAL] = min(span, 0.05 / pace) if pace else 1e-3 * span
        own[GOAL] = max(options.times[0] + own[LEAD], 0.0)
        own[NOW] = own[NEXT] = own[TRIES] = own[STIFFNESS] = 0.0
        own[RECORD], own[PHASE] = first + lane, EXPLICIT if total < np.inf else BLEW_UP


def _choose_steps(options: SolveOptions, lanes: Any, planning: int) -> None:
    """Choose equal steps that end on the goal, or else take the plan's."""
    own, scratch = options.rows.scalars, options.rows.scratch
    now, goal = lanes[own + NOW], lanes[own + GOAL]
    if options.is_discrete:
        share, length = 1.0 / larger(goal - now, 1.0), where(goal > now, 0.0 * now + 1.0, 0.0)
    else:
        if planning == FOLLOWING:
            share = lanes[scratch + layout.SHARE]
        else:
            count = (goal - now) / lanes[own + PROPOSAL]
            rounded = as_floats(truncated(where((count > 1.0) & (count < 1e9), count + 0.95, 1.0)))
            share = 1.0 / where(count >= 1e9, count, rounded)
        length = share * (goal - now)
    lanes[scratch + layout.SHARE] = share
    lanes[scratch + layout.STEP] = length
    lanes[scratch + layout.END] = where(share == 1.0, goal, now + length)


def _root_bits(values: Any, is_stiff: bool) -> Any:
    """Divide a float's bits by 8, or by about 10. That takes the same root of the float, to within a few per cent."""
    bits = unsigned(values)
    eighth = bits >> np.uint64(3)
    return eighth if is_stiff else eighth - (bits >> np.uint64(5)) + (bits >> np.uint64(7))


def _control(options: SolveOptions, lanes: Any, phase: int) -> None:
    """Judge the steps by their errors, propose the next, and give up or change the method where that is called for."""
    own, scratch, is_stiff = options.rows.scalars, options.rows.scratch, phase == STIFF
    error, length = lanes[scratch + layout.ERROR] * (1 / options.rows.states), lanes[scratch + layout.STEP]
    one, is_good = np.float64(1), error <= 1.0
    inverse_root = floating(unsigned(one) + _root_bits(one, is_stiff) - _root_bits(error, is_stiff))
    factor = where(error < np.inf, _SAFETY * inverse_root, 0.0)
    # A step that the goal has cut short says nothing against a longer one.
    longest = larger(lanes[own + PROPOSAL], _MOST_GROWTH * length)
    proposal = where(factor > _MOST_GROWTH, longest, larger(factor, _MOST_SHRINKING) * length)
    tries, following = lanes[own + TRIES] + 1.0, lanes[own + PHASE]
    lanes[own + PROPOSAL] = proposal
    lanes[own + TRIES] = tries
    if not is_stiff:
        stiffness = larger(lanes[own + STIFFNESS] + where(is_good, lanes[scratch + layout.IS_STIFF], 0.0), 0.0)
        lanes[own + STIFFNESS] = stiffness
        is_slow = lanes[scratch + layout.SHARE] < 0.1  # Otherwise longer steps would gain nothing.
        following = where(is_good & is_slow & (stiffness >= _STIFF_STEPS), float(STIFF), following)
    following = where(tries >= float(options.step_limit + options.time_count), float(TOO_LONG), following)
    is_stuck = proposal <= larger(1e-13 * lanes[own + NOW], 1e-100)
    lanes[own + PHASE] = where(is_stuck & ((length > 0.0) | (factor == 0.0)), float(BLEW_UP), following)
    lanes[scratch + layout.SHARE] = where(is_good, lanes[scratch + layout.SHARE], 0.0)


def _arrive(options: SolveOptions, lane: Any, values: Any) -> None:
    rows = options.rows
    own = offset(lane, rows.scalars * LANES)
    row = offset(
        values, (int(own[RECORD * LANES]) * options.time_count + int(own[NEXT * LANES])) * (rows.states + rows.outputs)
    )
    total = 0.0
    for state in range(rows.states):
        row[state] = lane[(rows.y + state) * LANES]
        total += abs(row[state])
    own[NEXT * LANES] += 1
    if not total < np.inf:
        own[PHASE * LANES] = BLEW_UP
    elif own[NEXT * LANES] == options.time_count:
        own[PHASE * LANES] = SOLVED
    else:
        own[GOAL * LANES] = max(options.times[int(own[NEXT * LANES])] + own[LEAD * LANES], 0.0)


def _after_step(
    options: SolveOptions, lane: Any, values: Any, plans: Any, planning: int, phase: int, last: int
) -> None:
    own, share = offset(lane, options.rows.scalars * LANES), lane[(options.rows.scratch + layout.SHARE) * LANES]
    if share == 1.0:
        _arrive(options, lane, values)
    if planning != ALONE and share and not options.is_discrete:
        cursor = int(own[CURSOR * LANES])
        own[CURSOR * LANES] += 1
        if planning == PLANNING:
            plans[cursor] = share if phase == EXPLICIT else -share
        elif own[PHASE * LANES] == EXPLICIT and plans[cursor + 1] < 0:
            own[PHASE * LANES] = STIFF
    if share == 1.0 and own[NEXT * LANES] == last and own[PHASE * LANES] <= STIFF:
        own[PHASE * LANES] += PAUSED


def _step(options: SolveOptions, used: int, is_controlled: bool, phase: int) -> None:
    """Take one step in every lane. Each lane whose step is good takes on the new state."""
    rows = options.rows
    if options.is_discrete:
        _copy(offset(options.block, STATE * LANES), 1, offset(options.block, rows.y * LANES), 1, rows.states * LANES)
        _copy(options.block, 1, offset(options.block, (rows.scalars + NOW) * LANES), 1, LANES)
        layout.call(options, used, layout.RATES)
    elif phase == EXPLICIT:
        tsitouras.step(options, used, is_controlled)
    else:
        if not options.stiff[layout.STIFF_STEP]:
            call_at(options.stiff[layout.RESOLVE])
        call_at(options.stiff[layout.STIFF_STEP], options, used)
    source = rows.result if options.is_discrete else STATE
    for first in range(0, used, VECTOR):
        lanes = Vectors(offset(options.block, first))
        if is_controlled and not options.is_discrete:
            _control(options, lanes, phase)
        is_good = (lanes[rows.scratch + layout.SHARE] > 0.0) & (lanes[rows.scratch + layout.STEP] > 0.0)
        now = lanes[rows.scalars + NOW]
        lanes[rows.scalars + NOW] = where(is_good, lanes[rows.scratch + layout.END], now)
        for state in range(rows.states):
            lanes[rows.y + state] = where(is_good, lanes[source + state], lanes[rows.y + state])
            lanes[rows.slope + state] = where(is_good, lanes[rows.result + state], lanes[rows.slope + state])


@internal
def _drain(
    options: SolveOptions, records: Any, count: int, values: Any, plans: Any, planning: int, phase: int, last: int
) -> None:
    """Advance all solves that are in this phase until they leave it."""
    keep_loops_rolled()
    rows, block, size = options.rows, options.block, options.rows.record_size
    carried, waiting, used, has_changed = offset(block, rows.controls * LANES), 0, 0, True
    while True:
        while used < LANES and waiting < count:
            if scalars_of(options, records, waiting)[PHASE] == phase:
                _copy(offset(carried, used), LANES, offset(records, waiting * size), 1, size)
                used, has_changed = used + 1, True
            waiting += 1
        if not used:
            return
        for lane in range(used, (used + VECTOR - 1) & -VECTOR if has_changed else 0):  # Spare lanes stand still.
            _copy(offset(carried, lane), LANES, carried, LANES, size)
            block[(rows.scalars + GOAL) * LANES + lane] = block[(rows.scalars + NOW) * LANES]
            block[(rows.scratch + layout.SHARE) * LANES + lane] = 1.0
        for lane in range(used if planning == FOLLOWING and not options.is_discrete else 0):
            cursor = int(block[(rows.scalars + CURSOR) * LANES + lane])
            block[(rows.scratch + layout.SHARE) * LANES + lane] = abs(plans[cursor])
        for first in range(0, used, VECTOR):
            _choose_steps(options, Vectors(offset(block, first)), planning)
        _step(options, used, planning != FOLLOWING, phase)
        has_changed = False
        for lane in range(used - 1, -1, -1):
            _after_step(options, offset(block, lane), values, plans, planning, phase, last)
            if block[(rows.scalars + PHASE) * LANES + lane] != phase:
                record = offset(records, int(block[(rows.scalars + RECORD) * LANES + lane]) * size)
                _copy(record, 1, offset(carried, lane), LANES, size)
                used, has_changed = used - 1, True
                _copy(offset(carried, lane), LANES, offset(carried, used), LANES, size if lane < used else 0)


@internal
def _observe(options: SolveOptions, record: Any, lead: float, values: Any, since: int, last: int) -> None:
    """Compute the outputs of one solve from time number `since` up to `last`, with its times across the lanes."""
    keep_loops_rolled()
    rows, block, width = options.rows, options.block, options.rows.states + options.rows.outputs
    for entry in range(rows.y - rows.controls):
        for lane in range(min(LANES, options.time_count)):
            block[(rows.controls + entry) * LANES + lane] = record[entry]
    for first in range(since, last, LANES):
        used = min(LANES, last - first)
        for lane in range(used):
            block[TIME * LANES + lane] = max(options.times[first + lane] + lead, 0.0)
            _copy(offset(block, STATE * LANES + lane), LANES, offset(values, (first + lane) * width), 1, rows.states)
        layout.call(options, used, layout.OUTPUTS)
        for lane in range(used):
            row = offset(values, (first + lane) * width + rows.states)
            _copy(row, 1, offset(block, rows.result * LANES + lane), LANES, rows.outputs)


@kernel
def advance(
    options: SolveOptions, records: Any, count: int, values: Any, plans: Any, planning: int, first: int, last: int
) -> None:
    """Advance solves through the times from number `first` up to `last`, and leave a PHASE in each record.

    New records need their controls, parameters, `y`, LEAD, RTOL and CURSOR. `values` is shaped (record, time, state or
    output). It is complete as far as `last` for a solve that is SOLVED or PAUSED.
    """
    keep_loops_rolled()
    for start in range(0, 0 if first else count, LANES):
        _begin(options, records, start, min(LANES, count - start))
    for number in range(count if first else 0):
        own = scalars_of(options, records, number)
        own[PHASE] -= PAUSED if own[PHASE] >= PAUSED else 0
    for phase in range(EXPLICIT, STIFF + 1):
        _drain(options, records, count, values, plans, planning, phase, last)
    for number in range(count if options.rows.outputs else 0):
        own, record = scalars_of(options, records, number), offset(records, number * options.rows.record_size)
        if own[PHASE] == SOLVED or own[PHASE] >= PAUSED:
            _observe(options, record, own[LEAD], offset(values, number * options.values_size), first, last)


def integrate(options: SolveOptions, records: Any, count: int, values: Any, plans: Any, planning: int) -> None:
    """Advance new solves through all their times."""
    advance(options, records, count, values, plans, planning, 0, options.time_count)


@kernel
def _advance_from_python(options: SolveOptions, records: np.ndarray, values: np.ndarray, first: int, last: int) -> None:
    advance(raw(options), raw(records), len(records), raw(values), raw(values), ALONE, first, last)


@kernel
def evaluate_block(options: SolveOptions, used: int, action: int) -> None:
    layout.call(raw(options), used, action)


class AdaptiveSolves(Solves):
    """One solve for each record. Its quantities are the states and then the outputs, which are all NaN if it fails."""

    def __init__(self, options: SolveOptions, records: np.ndarray) -> None:
        super().__init__(options.times)
        self._options, self._records, rows = options, records, options.rows
        self._found = np.empty((len(records), options.time_count, rows.states + rows.outputs))

    def _advance(self, first: int, last: int) -> None:
        _advance_from_python(self._options, self._records, self._found, first, last)
        phases = self._records[:, self._options.rows.scalars - self._options.rows.controls + PHASE]
        self._found[(phases == BLEW_UP) | (phases == TOO_LONG)] = np.nan

    def _values(self) -> np.ndarray:
        return self._found
