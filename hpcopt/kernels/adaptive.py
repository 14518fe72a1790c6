"""Many solves of one model, each with its own parameters and steps.

Solves queue for the lanes, and one that ends or fails gives its lane to the next. Each starts with the explicit
method, and goes to a second queue if it turns out stiff. Nothing in a lane depends on any other.

A solve can write down its steps as a plan, which others then follow. Differences between those are smooth in the
parameters, where independent solves would differ by their errors. A plan lists the share of the way to the next
time that each step took, negated for a stiff step.
"""

from typing import Any

import numpy as np

from hpcopt.kernels import flow, rosenbrock, tsitouras
from hpcopt.kernels.flow import (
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
    Course,
    get,
    put,
)  # fmt: skip
from hpcopt.kernels.hints import use_widest_vectors
from hpcopt.kernels.jit import inlined, internal, kernel
from hpcopt.kernels.memory import LANES, VECTOR, offset, raw
from hpcopt.kernels.vectors import as_floats, floating, larger, truncated, unsigned, where

EXPLICIT, STIFF, SOLVED, BLEW_UP, TOO_LONG = range(5)  # phases
ALONE, PLANNING, FOLLOWING = range(3)  # what solves do with plans
_OF_THE_SMALLEST = 1e-3  # of the initial values that are not 0: below this, errors are absolute
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 5.0, 0.2
_STIFF_STEPS = 8  # more of them than of others, to change methods


@inlined
def scalars_of(course: Course, records: Any, number: int) -> Any:
    rows = course.rows
    return offset(records, number * (rows.scratch - rows.controls) + rows.scalars - rows.controls)


@inlined
def _copy(target: Any, target_stride: int, source: Any, source_stride: int, count: int) -> None:
    for entry in range(count):
        target[entry * target_stride] = source[entry * source_stride]


@internal
def _begin(course: Course, records: Any, first: int, used: int) -> None:
    """Initial values, their rates, and from those a tolerance and a first step."""
    rows, block, size = course.rows, course.block, course.rows.scratch - course.rows.controls
    states, controls = rows.states, rows.parameters - rows.controls
    whole = (used + VECTOR - 1) & -VECTOR
    for lane in range(whole):
        record = offset(records, (first + min(lane, used - 1)) * size)
        _copy(offset(block, rows.controls * LANES + lane), LANES, record, 1, rows.y - rows.controls)
        _copy(offset(block, STATE * LANES + lane), LANES, offset(record, rows.y - rows.controls), 1, states)
        block[TIME * LANES + lane] = 0.0
    if course.computes_start:
        flow.call(course, whole, flow.START)
        _copy(offset(block, STATE * LANES), 1, offset(block, rows.result * LANES), 1, states * LANES)
        _copy(
            offset(block, rows.controls * LANES), 1, offset(block, (rows.result + states) * LANES), 1, controls * LANES
        )
    flow.call(course, used, flow.RATES)
    for lane in range(used):
        record, own = offset(records, (first + lane) * size), scalars_of(course, records, first + lane)
        y, slope = offset(record, rows.y - rows.controls), offset(record, rows.slope - rows.controls)
        _copy(record, 1, offset(block, rows.controls * LANES + lane), LANES, controls)
        _copy(y, 1, offset(block, STATE * LANES + lane), LANES, states)
        _copy(slope, 1, offset(block, rows.result * LANES + lane), LANES, states)
        span = max(course.times[course.time_count - 1] + own[LEAD], 0.0)
        smallest, gained, pace, total = np.inf, np.inf, 0.0, 0.0
        for state in range(states):
            smallest = min(smallest, abs(y[state])) if y[state] else smallest
            gained = min(gained, abs(slope[state]) * span / course.time_count) if slope[state] else gained
            total += abs(y[state]) + abs(slope[state])
        smallest = min(smallest if smallest < np.inf else gained or np.inf, course.observed_size)
        smallest = smallest if smallest < np.inf else 1e-12 * course.output_size
        own[ATOL] = course.atol or max(own[RTOL] * _OF_THE_SMALLEST * smallest, 1e-290)
        for state in range(states):
            pace = max(pace, abs(slope[state]) / (abs(y[state]) + smallest))
        own[PROPOSAL] = min(span, 0.05 / pace) if pace else 1e-3 * span
        own[GOAL] = max(course.times[0] + own[LEAD], 0.0)
        own[NOW] = own[NEXT] = own[TRIES] = own[STIFFNESS] = 0.0
        own[RECORD], own[PHASE] = first + lane, EXPLICIT if total < np.inf else BLEW_UP


@inlined
def _choose_steps(course: Course, lanes: Any, planning: int) -> None:
    """Equal steps that end on the goal, or the plan's."""
    own, scratch = course.rows.scalars, course.rows.scratch
    now, goal = get(lanes, own + NOW), get(lanes, own + GOAL)
    if course.is_discrete:
        share, length = 1.0 / larger(goal - now, 1.0), where(goal > now, 0.0 * now + 1.0, 0.0)
    else:
        if planning == FOLLOWING:
            share = get(lanes, scratch + flow.SHARE)
        else:
            count = (goal - now) / get(lanes, own + PROPOSAL)
            rounded = as_floats(truncated(where((count > 1.0) & (count < 1e9), count + 0.95, 1.0)))
            share = 1.0 / where(count >= 1e9, count, rounded)
        length = share * (goal - now)
    put(lanes, scratch + flow.SHARE, share)
    put(lanes, scratch + flow.STEP, length)
    put(lanes, scratch + flow.END, where(share == 1.0, goal, now + length))


@inlined
def _root_bits(values: Any, is_stiff: bool) -> Any:
    """An eighth or about a tenth of a float's bits. Dividing those takes a root, to within a few per cent."""
    bits = unsigned(values)
    eighth = bits >> np.uint64(3)
    return eighth if is_stiff else eighth - (bits >> np.uint64(5)) + (bits >> np.uint64(7))


@inlined
def _control(course: Course, lanes: Any, phase: int) -> None:
    """Judge the steps by their errors, propose the next, and give up or change the method where that is called for."""
    own, scratch, is_stiff = course.rows.scalars, course.rows.scratch, phase == STIFF
    error, length = get(lanes, scratch + flow.ERROR) * (1 / course.rows.states), get(lanes, scratch + flow.STEP)
    one, is_good = np.float64(1), error <= 1.0
    inverse_root = floating(unsigned(one) + _root_bits(one, is_stiff) - _root_bits(error, is_stiff))
    factor = where(error < np.inf, _SAFETY * inverse_root, 0.0)
    # A step that the goal has cut short says nothing against a longer one.
    longest = larger(get(lanes, own + PROPOSAL), _MOST_GROWTH * length)
    proposal = where(factor > _MOST_GROWTH, longest, larger(factor, _MOST_SHRINKING) * length)
    tries, following = get(lanes, own + TRIES) + 1.0, get(lanes, own + PHASE)
    put(lanes, own + PROPOSAL, proposal)
    put(lanes, own + TRIES, tries)
    if not is_stiff:
        stiffness = larger(get(lanes, own + STIFFNESS) + where(is_good, get(lanes, scratch + flow.IS_STIFF), 0.0), 0.0)
        put(lanes, own + STIFFNESS, stiffness)
        is_slow = get(lanes, scratch + flow.SHARE) < 0.1  # or else longer steps would gain nothing
        following = where(is_good & is_slow & (stiffness >= _STIFF_STEPS), float(STIFF), following)
    following = where(tries >= float(course.step_limit + course.time_count), float(TOO_LONG), following)
    is_stuck = proposal <= larger(1e-13 * get(lanes, own + NOW), 1e-100)
    put(lanes, own + PHASE, where(is_stuck & ((length > 0.0) | (factor == 0.0)), float(BLEW_UP), following))
    put(lanes, scratch + flow.SHARE, where(is_good, get(lanes, scratch + flow.SHARE), 0.0))


@inlined
def _arrive(course: Course, lane: Any, values: Any) -> None:
    rows = course.rows
    own = offset(lane, rows.scalars * LANES)
    row = offset(
        values, (int(own[RECORD * LANES]) * course.time_count + int(own[NEXT * LANES])) * (rows.states + rows.outputs)
    )
    total = 0.0
    for state in range(rows.states):
        row[state] = lane[(rows.y + state) * LANES]
        total += abs(row[state])
    own[NEXT * LANES] += 1
    if not total < np.inf:
        own[PHASE * LANES] = BLEW_UP
    elif own[NEXT * LANES] == course.time_count:
        own[PHASE * LANES] = SOLVED
    else:
        own[GOAL * LANES] = max(course.times[int(own[NEXT * LANES])] + own[LEAD * LANES], 0.0)


@inlined
def _after_step(course: Course, lane: Any, values: Any, plans: Any, planning: int, phase: int) -> None:
    own, share = offset(lane, course.rows.scalars * LANES), lane[(course.rows.scratch + flow.SHARE) * LANES]
    if share == 1.0:
        _arrive(course, lane, values)
    if planning != ALONE and share and not course.is_discrete:
        cursor = int(own[CURSOR * LANES])
        own[CURSOR * LANES] += 1
        if planning == PLANNING:
            plans[cursor] = share if phase == EXPLICIT else -share
        elif own[PHASE * LANES] == EXPLICIT and plans[cursor + 1] < 0:
            own[PHASE * LANES] = STIFF


@inlined
def _step(course: Course, used: int, is_controlled: bool, phase: int) -> None:
    """Each lane whose step is good takes on the new state."""
    rows = course.rows
    if course.is_discrete:
        _copy(offset(course.block, STATE * LANES), 1, offset(course.block, rows.y * LANES), 1, rows.states * LANES)
        _copy(course.block, 1, offset(course.block, (rows.scalars + NOW) * LANES), 1, LANES)
        flow.call(course, used, flow.RATES)
    elif phase == EXPLICIT:
        tsitouras.step(course, used, is_controlled)
    else:
        rosenbrock.step(course, used)
    source = rows.result if course.is_discrete else STATE
    for first in range(0, used, VECTOR):
        lanes = offset(course.block, first)
        if is_controlled and not course.is_discrete:
            _control(course, lanes, phase)
        is_good = (get(lanes, rows.scratch + flow.SHARE) > 0.0) & (get(lanes, rows.scratch + flow.STEP) > 0.0)
        now = get(lanes, rows.scalars + NOW)
        put(lanes, rows.scalars + NOW, where(is_good, get(lanes, rows.scratch + flow.END), now))
        for state in range(rows.states):
            put(lanes, rows.y + state, where(is_good, get(lanes, source + state), get(lanes, rows.y + state)))
            put(
                lanes,
                rows.slope + state,
                where(is_good, get(lanes, rows.result + state), get(lanes, rows.slope + state)),
            )


@internal
def _drain(course: Course, records: Any, count: int, values: Any, plans: Any, planning: int, phase: int) -> None:
    """Advance all solves that are in this phase until they leave it."""
    use_widest_vectors()
    rows, block, size = course.rows, course.block, course.rows.scratch - course.rows.controls
    carried, waiting, used, has_changed = offset(block, rows.controls * LANES), 0, 0, True
    while True:
        while used < LANES and waiting < count:
            if scalars_of(course, records, waiting)[PHASE] == phase:
                _copy(offset(carried, used), LANES, offset(records, waiting * size), 1, size)
                used, has_changed = used + 1, True
            waiting += 1
        if not used:
            return
        for lane in range(used, (used + VECTOR - 1) & -VECTOR if has_changed else 0):  # these stand still
            _copy(offset(carried, lane), LANES, carried, LANES, size)
            block[(rows.scalars + GOAL) * LANES + lane] = block[(rows.scalars + NOW) * LANES]
            block[(rows.scratch + flow.SHARE) * LANES + lane] = 1.0
        for lane in range(used if planning == FOLLOWING and not course.is_discrete else 0):
            cursor = int(block[(rows.scalars + CURSOR) * LANES + lane])
            block[(rows.scratch + flow.SHARE) * LANES + lane] = abs(plans[cursor])
        for first in range(0, used, VECTOR):
            _choose_steps(course, offset(block, first), planning)
        _step(course, used, planning != FOLLOWING, phase)
        has_changed = False
        for lane in range(used - 1, -1, -1):
            _after_step(course, offset(block, lane), values, plans, planning, phase)
            if block[(rows.scalars + PHASE) * LANES + lane] != phase:
                record = offset(records, int(block[(rows.scalars + RECORD) * LANES + lane]) * size)
                _copy(record, 1, offset(carried, lane), LANES, size)
                used, has_changed = used - 1, True
                _copy(offset(carried, lane), LANES, offset(carried, used), LANES, size if lane < used else 0)


@internal
def _observe(course: Course, record: Any, lead: float, values: Any) -> None:
    """The outputs of one solve, with its times across the lanes."""
    rows, block, width = course.rows, course.block, course.rows.states + course.rows.outputs
    for entry in range(rows.y - rows.controls):
        for lane in range(min(LANES, course.time_count)):
            block[(rows.controls + entry) * LANES + lane] = record[entry]
    for first in range(0, course.time_count, LANES):
        used = min(LANES, course.time_count - first)
        for lane in range(used):
            block[TIME * LANES + lane] = max(course.times[first + lane] + lead, 0.0)
            _copy(offset(block, STATE * LANES + lane), LANES, offset(values, (first + lane) * width), 1, rows.states)
        flow.call(course, used, flow.OUTPUTS)
        for lane in range(used):
            row = offset(values, (first + lane) * width + rows.states)
            _copy(row, 1, offset(block, rows.result * LANES + lane), LANES, rows.outputs)


@internal
def integrate(course: Course, records: Any, count: int, values: Any, plans: Any, planning: int) -> None:
    """Takes records with controls, parameters, `y`, LEAD, RTOL and CURSOR, and leaves a PHASE in each.

    `values` is shaped (record, time, state or output), and is complete where that phase is SOLVED.
    """
    rows = course.rows
    for first in range(0, count, LANES):
        _begin(course, records, first, min(LANES, count - first))
    for phase in range(EXPLICIT, STIFF + 1):
        _drain(course, records, count, values, plans, planning, phase)
    for number in range(count if rows.outputs else 0):
        own, record = scalars_of(course, records, number), offset(records, number * (rows.scratch - rows.controls))
        if own[PHASE] == SOLVED:
            _observe(
                course, record, own[LEAD], offset(values, number * course.time_count * (rows.states + rows.outputs))
            )


@kernel
def solve_records(course: Course, records: np.ndarray) -> np.ndarray:
    """`integrate` for Python, with NaN throughout a solve that failed."""
    pointers = raw(course)
    values = np.empty((len(records), course.time_count, course.rows.states + course.rows.outputs))
    integrate(pointers, raw(records), len(records), raw(values), raw(values), np.int64(ALONE))
    for number in range(len(records)):
        if scalars_of(pointers, raw(records), number)[PHASE] != SOLVED:
            values[number].fill(np.nan)
    return values


@kernel
def evaluate_block(course: Course, used: int, action: int) -> None:
    flow.call(raw(course), used, action)
