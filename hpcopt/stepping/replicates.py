"""Runs of a random Process, side by side. A run that ends gives its lane to the next, whatever its parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.functions import call_at, internal
from hpcopt.compiler.kernel import kernel
from hpcopt.compiler.values import FLOATS, INT
from hpcopt.kernels import distributions
from hpcopt.kernels.distributions import WIDTH
from hpcopt.kernels.hints import keep_loops_rolled, register_lanes, use_widest_vectors
from hpcopt.kernels.memory import VECTOR, aligned, offset, on_stack, raw, unrolled
from hpcopt.kernels.reductions import as_bits, first_lane
from hpcopt.kernels.vectors import Vectors, floating, rows_from
from hpcopt.stepping.queue import copy
from hpcopt.system.chance.process import DUE, FAULT, KEY, UNTIL, Process
from hpcopt.system.chance.stages import Update
from hpcopt.system.graph import Program
from hpcopt.system.lowering import kernel_for, run

# A process's kernel does one of these. The third steps until a report is due in any lane, and the fourth in all.
START, RENEW, UNTIL_ANY, UNTIL_ALL, REPORT = range(5)
_ALL, _REGISTER = 2**VECTOR - 1, register_lanes()


def _apply(update: Update, lanes: Vectors, moving: int, arrays: Any) -> None:
    """Update one register's lanes at a time. For more, LLVM would pack and unpack the result of every comparison.

    The new rows are gathered apart, since the program may read a row after it has computed its new value.
    """
    keep_loops_rolled()
    new = Vectors(on_stack(len(update.rows) * _REGISTER), _REGISTER, _REGISTER)
    for first in range(0, VECTOR, _REGISTER):
        some = Vectors(offset(lanes.pointer, first), WIDTH, _REGISTER)
        run(update.program, (some, None, rows_from(some, moving), arrays), new, _REGISTER)
        for row in unrolled(len(update.rows)):
            some[update.rows[row]] = new[row]


def due_lanes(lanes: Vectors) -> Any:
    return as_bits(lanes[DUE] < lanes[UNTIL])


def _process(_: Program, process: Process) -> Callable[..., None]:
    """The first argument is the only program that may have opaque calls, which `kernel_for` must link."""
    moving, stages = process.moving, process.step.stages
    laws = tuple(tuple(getattr(distributions, queue.law) for queue in queues) for _, queues in stages)
    has_queues = any(laws)  # A step with no queued draws can skip a vector whose lanes all wait for a report.

    @internal
    def jump(pointer: Any, arrays: Any) -> None:
        lanes, is_busy = Vectors(pointer, WIDTH), True
        while is_busy:
            _apply(process.jump, lanes, moving, arrays)
            is_busy = as_bits(lanes[process.jump.rows[0]] > 0.0) != 0

    def settle(lanes: Vectors, arrays: Any) -> None:
        if process.jump.rows:
            jump(lanes.pointer, arrays)
        _apply(process.track, lanes, moving, arrays)

    def step(block: Any, used: int, due: int, arrays: Any) -> None:
        for stage in unrolled(len(stages)):
            for first in range(0, used, VECTOR):
                lanes = Vectors(offset(block, first), WIDTH)
                if has_queues or due >> first & _ALL != _ALL:
                    _apply(stages[stage][0], lanes, moving, arrays)
                    if stage == len(stages) - 1:
                        settle(lanes, arrays)
            for number in unrolled(len(laws[stage])):
                _, top, count = stages[stage][1][number]
                rows = (offset(block, (top + part * count) * WIDTH) for part in unrolled(4))
                laws[stage][number](*rows, count, used)

    def advance(block: Any, used: int, action: int, arrays: Any) -> None:
        keep_loops_rolled()
        use_widest_vectors()
        while UNTIL_ANY <= action <= UNTIL_ALL:
            due, wanted = 0, (1 << used - 1) - 1 | 1 << used - 1
            for first in range(0, used, VECTOR):
                due |= due_lanes(Vectors(offset(block, first), WIDTH)) << first
            if due & wanted != 0 if action == UNTIL_ANY else due & wanted == wanted:
                return
            step(block, used, due, arrays)
        for first in range(0, used, VECTOR):
            lanes = Vectors(offset(block, first), WIDTH)
            if action == START:
                _apply(process.step.hold, lanes, moving, arrays)
                _apply(process.start, lanes, moving, arrays)
                settle(lanes, arrays)
            if action == REPORT:
                _apply(process.report, lanes, moving, arrays)
            else:
                _apply(process.renew, lanes, moving, arrays)

    return advance


class Machine(NamedTuple):
    """A compiled Process, and the room in which it works."""

    address: int
    moving: int
    given: int  # A run's column has so many rows: the moving ones, and then the parameters.
    carried: int
    report: int  # The report begins at this row.
    values: int  # It has so many.
    block: np.ndarray
    spare: np.ndarray  # New runs are started in this block.

    @classmethod
    def of(cls, process: Process) -> "Machine":
        address = kernel_for(_process, [process.jump.program], process).address(FLOATS, INT, INT, FLOATS)
        rows, held = process.report.rows[1:], len(process.step.hold.rows)
        sizes = process.moving, process.step.carried - held, process.step.carried, rows[0], len(rows)
        return cls(address, *sizes, aligned((rows[-1] + 2) * WIDTH), aligned((rows[-1] + 2) * WIDTH))


def call(machine: Machine, block: Any, used: int, action: int, arrays: Any) -> None:
    call_at(machine.address, block, used, action, arrays)


class Replicates(NamedTuple):
    """Runs to be made, each from the column of its point. They share the array parameters and the wanted times."""

    arrays: np.ndarray
    columns: np.ndarray
    points: np.ndarray
    keys: np.ndarray
    runs: int
    times: np.ndarray
    time_count: int
    values: np.ndarray  # This gets the reports, shaped (run, value, time).
    ends: np.ndarray  # This is shaped (run, moving row). It gets the last rows of each run that fails.


@internal
def _take(machine: Machine, batch: Replicates, number: int, lane: int, notes: Any) -> None:
    """Give a lane to the run with this number. Runs are started a block at a time, since that is vector code."""
    keep_loops_rolled()
    count = min(WIDTH, batch.runs - number)
    for new in range(0 if number % WIDTH else count + VECTOR - 1 & -VECTOR):
        own = number + min(new, count - 1)  # The rest of the last vector repeats a run, so that its rows are valid.
        column = offset(batch.columns, batch.points[own] * machine.given)
        copy(offset(machine.spare, new), WIDTH, column, 1, machine.given)
        machine.spare[KEY * WIDTH + new] = floating(batch.keys[own])
    if not number % WIDTH:
        call(machine, machine.spare, count, START, batch.arrays)
    copy(offset(machine.block, lane), WIDTH, offset(machine.spare, number % WIDTH), WIDTH, machine.carried)
    machine.block[DUE * WIDTH + lane], notes[lane], notes[WIDTH + lane] = batch.times[0], number, 0


def _report(machine: Machine, batch: Replicates, first: int, due: int, notes: Any) -> int:
    """Write all reports that are due in these lanes of one vector. Return the lanes whose runs have ended."""
    keep_loops_rolled()
    ended = 0
    while due:
        call(machine, offset(machine.block, first), VECTOR, REPORT, batch.arrays)
        left = due
        while left:
            number, left = first_lane(left)
            lane = offset(machine.block, first + number)
            own, time = notes[first + number], notes[WIDTH + first + number]
            values = offset(batch.values, own * machine.values * batch.time_count + time)
            copy(values, batch.time_count, offset(lane, machine.report * WIDTH), WIDTH, machine.values)
            if lane[FAULT * WIDTH]:
                copy(offset(batch.ends, own * machine.moving), 1, lane, WIDTH, machine.moving)
            if lane[FAULT * WIDTH] or time + 1 == batch.time_count:
                ended, due = ended | 1 << number, due & ~(1 << number)
            else:
                notes[WIDTH + first + number], lane[DUE * WIDTH] = time + 1, batch.times[time + 1]
                due &= ~(int(not lane[DUE * WIDTH] < lane[UNTIL * WIDTH]) << number)
    return ended


@kernel
def simulate(compiled: Machine, given: Replicates) -> None:
    keep_loops_rolled()
    machine, batch, used, begun = raw(compiled), raw(given), min(WIDTH, given.runs), min(WIDTH, given.runs)
    notes = on_stack(2 * WIDTH, np.int64)  # These are the number of each lane's run, and then of its next time.
    for lane in range(used):
        _take(machine, batch, lane, lane, notes)
    for lane in range(used, used + VECTOR - 1 & -VECTOR):
        copy(offset(machine.block, lane), WIDTH, machine.block, WIDTH, machine.carried)
    while used:
        call(machine, machine.block, used, UNTIL_ANY, batch.arrays)
        for first in range(used - 1 & -VECTOR, -1, -VECTOR):
            due = due_lanes(Vectors(offset(machine.block, first), WIDTH)) & (1 << min(used - first, VECTOR)) - 1
            ended = _report(machine, batch, first, due, notes)
            while ended and begun < batch.runs:
                number, ended = first_lane(ended)
                _take(machine, batch, begun, first + number, notes)
                begun += 1
            for lane in range(first + VECTOR - 1, first - 1 if ended else first + VECTOR, -1):
                if ended >> lane - first & 1:
                    used -= 1
                    notes[lane], notes[WIDTH + lane] = notes[used], notes[WIDTH + used]
                    copy(offset(machine.block, lane), WIDTH, offset(machine.block, used), WIDTH, machine.carried)
