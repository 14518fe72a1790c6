"""A random process as updates of a lane's rows. This has what all kinds of step share: events, peaks and reports."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from hpcopt.system import events
from hpcopt.system.base import System
from hpcopt.system.chance.draws import MOST_DRAWS, draw
from hpcopt.system.chance.stages import Staged, Update, staged
from hpcopt.system.graph import (
    ARRAYS,
    CONTROLS,
    FUNCTIONS,
    MEMORY,
    PARAMETERS,
    STATES,
    TIME,
    Expression,
    Graph,
    Program,
    apply,
    both,
    either,
    where,
)

# A lane begins with its run's KEY, and the time at which a report is next DUE. Its state has held since NOW, and is
# known to hold UNTIL some time. FAULT is 0 unless the run has failed, and COUNT counts its steps. The states follow.
KEY, DUE, UNTIL, FAULT, NOW, COUNT = range(FIRST := 6)
# These follow the model's parameters, and the constant controls follow these. An INTERVAL lies between two knots.
STEP_LENGTH, MOST_STEPS, FINISH, INTERVAL, SUBSTEP = range(SETTINGS := 5)
# A FAULT below 0 is that of a draw. Those of event number k begin at EVENT_FAULTS + 2 k.
IN_STEP, IN_REPORT, EVENT_FAULTS = 1, 2, 3
ENDLESS, NO_COUNT = range(2)
_ROUNDING_POSITION = 2.0**52 - MOST_DRAWS  # No step draws at this position.
Changes = Sequence[tuple[Any, Any]]  # Each is a row and its new value.


class Needs(NamedTuple):
    """What a caller wants of a process. Each choice is compiled apart, so that a run pays only for its own."""

    peaks: bool = False  # The report has each quantity's highest value and the time of that.
    cost: bool = False  # The report has the cost and the violation of the constraints, and no outputs.
    rounds: bool = False  # Initial counts that are not whole are rounded at random.
    # Controls that vary are read from the ARRAYS. This has where they begin, their knots, and whether they are linear.
    knots: tuple[int, int, int] | None = None
    expected: bool = False  # Each draw gives its mean, and the report tells how coarse the steps are.
    # The highest value of each path constraint comes before the cost, and the final constraints end the report.
    limits: bool = False


class Process(NamedTuple):
    start: Update  # This sets the rows that follow from the initial state.
    renew: Update  # This lets a run go on from the time DUE under a new KEY.
    step: Staged
    jump: Update  # This lets the events happen that are due. Its first row says whether any has.
    track: Update  # This notes the peaks after each step.
    report: Update  # This writes the values at the time DUE into rows of their own.
    moving: int  # The rows before this one change during a run. The parameters follow them.


class Lane:
    """Builds a Process. A kind of step reads the rows as expressions, and gives their new values."""

    def __init__(self, system: System, needs: Needs) -> None:
        self.system, self.needs, self.graph, self._size = system, needs, Graph(), 0
        self.key, self.due, self.until, self.fault, self.now, self.count = (self.row() for _ in range(FIRST))
        self.y = [self.row() for _ in range(system.sizes.states)]
        self._memory = [self.row() for _ in range(2 * len(system.events))]
        self.next_event: Any = self.row() if system.events else math.inf
        self._events: Any = self.row() if system.events else 0.0
        self.cost: Any = self.row() if needs.cost else 0.0

    def row(self) -> Expression:
        """Add a row, which begins at 0."""
        self._size += 1
        return self.graph.input(STATES, self._size - 1)

    def setting(self, which: int) -> Expression:
        return self.graph.input(PARAMETERS, self.system.sizes.parameters + which)

    def controlled(self, program: Program) -> Program:
        """Return the program with each control written out, as a parameter or as a function of the time."""
        graph, sizes, controls = Graph(), self.system.sizes, {}
        for control in range(sizes.controls):
            value = graph.input(PARAMETERS, sizes.parameters + SETTINGS + control)
            if self.needs.knots:
                first, knots, is_linear = self.needs.knots
                passed = graph.input(TIME, 0) / graph.input(PARAMETERS, sizes.parameters + INTERVAL)
                knot, detail = apply("floor", passed), (ARRAYS, first + control, sizes.controls, knots)
                value, following = (apply("element", knot + ahead, detail=detail) for ahead in (0.0, 1.0))
                value = value + (passed - knot) * (following - value) if is_linear else value
            controls[CONTROLS, control] = value
        return graph.program(program.called(graph, controls))

    def inputs(self, y: Sequence[Any], t: Any) -> dict[tuple[int, int], Any]:
        return {(STATES, state): value for state, value in enumerate(y)} | {(TIME, 0): t}

    def values(self, program: Program, t: Any, y: Sequence[Any] | None = None) -> list[Any]:
        return self.controlled(program).called(self.graph, self.inputs(y or self.y, t))

    def depends_on_time(self, *programs: Program) -> bool:
        nodes = (node for program in programs for node in self.controlled(program).nodes)
        return any(node.operation == "input" and node.detail == (TIME, 0) for node in nodes)

    @property
    def has_timed_conditions(self) -> bool:
        return self.depends_on_time(*(event.trigger for event in self.system.events if not event.is_timed))

    def update(self, changes: Changes) -> Update:
        changes = [(row, value) for row, value in changes if self.graph.index_of(value) != row.index]
        rows = tuple(self.graph.nodes[row.index].detail[1] for row, _ in changes)
        return Update(rows, self.graph.program([value for _, value in changes]))

    def process(
        self, start: Changes, renew: Changes, step: Changes, ahead: Any, has_counts: bool, extras: Sequence[Any] = ()
    ) -> Process:
        """An event is due if its time is no more than `ahead` of the present. `extras` end the report."""
        (track, noted), jump = self._tracked(), self._jump(ahead, has_counts)
        start = [*start, *((row, value) for row, value in noted), *self._rounded() * has_counts]
        *quantities, is_outside = self._quantities(self.due)
        values = [*quantities, *(row for row, _ in track)]
        if self.needs.cost:
            final, *limits, is_outside = self.values(self.system.final, self.due)
            values[-1:] = self.cost + final, _highest([values[-1], *limits])
            values[-2] = where(is_outside, math.nan, values[-2])
            values += limits * self.needs.limits
        parameters = self.system.sizes.parameters + SETTINGS + self.system.sizes.controls
        stages = staged(self.update(step), self._size + parameters)
        rows = range(stages.total, stages.total + len(values) + len(extras))
        fault = where(self.fault, self.fault, where(is_outside, float(IN_REPORT), 0.0))
        report = Update((FAULT, *rows), self.graph.program([fault, *values, *extras]))
        if self.system.events:
            jump = Update((rows.stop, *jump.rows), jump.program)
        return Process(self.update(start), self.update(renew), stages, jump, self.update(track), report, self._size)

    def _rounded(self) -> list[tuple[Any, Any]]:
        """Each count is rounded up with the chance of its fraction, and so that a whole total stays what it is."""
        changes, reached = [], draw("uniform", self.key, _ROUNDING_POSITION)
        for count in self.y if self.needs.rounds else ():
            whole = apply("floor", count)
            before, reached = reached, reached + (count - whole)
            changes.append((count, whole + (apply("floor", reached) - apply("floor", before))))
        return changes

    def _quantities(self, t: Any) -> list[Any]:
        return [*self.y, *([0.0] if self.needs.cost else self.values(self.system.outputs, t))]

    def _tracked(self) -> tuple[list[tuple[Any, Any]], list[tuple[Any, Any]]]:
        """Return the changes that note the peaks, their times and the violation, and the first values of those."""
        highest, times, first = [], [], []
        for value in self._quantities(self.now)[:-1] if self.needs.peaks else ():
            peak, time = self.row(), self.row()
            highest.append((peak, where(either(value > peak, value != value), value, peak)))
            times.append((time, where(value > peak, self.now, where(value != value, math.nan, time))))
            first.append((peak, -math.inf))
        if self.needs.cost:
            worst, (*limits, is_outside) = self.row(), self.values(self.system.path, self.now)
            for limit in limits * self.needs.limits:
                times.append((peak := self.row(), where(either(limit > peak, limit != limit), limit, peak)))
                first.append((peak, -math.inf))
            times.append((worst, where(is_outside, math.nan, _highest([worst, *limits]))))
        return highest + times, first

    def _jump(self, ahead: Any, has_counts: bool) -> Update:
        if not self.system.events:
            return self.update([])
        inputs = self.inputs(self.y, self.now) | {(TIME, 1): ahead}
        inputs |= {(MEMORY, entry): row for entry, row in enumerate(self._memory)}
        *after, next_time, happened, _, is_outside = events.jump(self.system.events, len(self.y)).called(
            self.graph, inputs
        )
        test: Callable[[Any], Any] = _is_count if has_counts else lambda value: abs(value) < math.inf
        is_wrong = either(is_outside, where(all_of(map(test, after[: len(self.y)])), 0.0, 1.0))
        code = EVENT_FAULTS - 2.0 + 2.0 * FUNCTIONS["maximum"](happened, 1.0)
        fault = where(self._events < events.MOST_EVENTS, 0.0, code + float(ENDLESS))
        fault = where(either(happened, is_outside), where(is_wrong, code + float(NO_COUNT), fault), 0.0)
        fault = where(self.fault, self.fault, fault)
        rows = [*self.y, *self._memory]
        changes = [(row, where(fault, row, new)) for row, new in zip(rows, after, strict=True)]
        changes += [(self.next_event, next_time), (self._events, self._events + where(happened, 1.0, 0.0))]
        update = self.update([*changes, (self.fault, fault), (self.until, where(fault, math.inf, self.until))])
        outputs = [where(fault, 0.0, happened), *update.program.called(self.graph)]
        return Update(update.rows, self.graph.program(outputs))

    def fixed_step(self, after: Sequence[Any], cost: Any, fault: Any, may_end: Any) -> tuple[Changes, Changes]:
        """Return the first changes and those of a step. A run has died out if it `may_end` and nothing has moved."""
        length, count = self.setting(STEP_LENGTH), self.count + 1.0
        fault = where(self.fault, self.fault, fault) if self.system.events else fault
        is_over = 0.0
        if not (self.needs.cost or self.has_timed_conditions):
            is_still = all_of(new == old for new, old in zip(after, self.y, strict=True))
            is_over = both(both(may_end, is_still), self.next_event == math.inf)
        step = [(old, where(fault, old, new)) for old, new in zip(self.y, after, strict=True)]
        step += [(self.count, where(fault, self.count, count)), (self.now, where(fault, self.now, count * length))]
        step += [(self.fault, fault), (self.until, where(either(fault, is_over), math.inf, (count + 0.999) * length))]
        return [(self.until, 0.999 * length)], step + [(self.cost, self.cost + cost)] * self.needs.cost


def all_of(truths: Iterable[Any]) -> Any:
    return functools.reduce(both, truths, 1.0)


def _highest(values: Sequence[Any]) -> Any:
    return functools.reduce(FUNCTIONS["maximum"], values)


def _is_count(value: Any) -> Any:
    return both(value >= 0.0, both(value < math.inf, apply("floor", value) == value))
