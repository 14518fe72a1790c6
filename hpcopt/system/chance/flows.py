"""Flows between compartments as random processes: in binomial steps, or one event at a time."""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

from hpcopt.kernels.distributions import MOST_COUNT
from hpcopt.system.chance.bounds import upper_bounds
from hpcopt.system.chance.draws import are_certain, draw
from hpcopt.system.chance.process import FINISH, IN_STEP, MOST_STEPS, STEP_LENGTH, SUBSTEP, Lane, Process, all_of
from hpcopt.system.graph import STATES, Expression, Program, Untraceable, add, apply, both, divide, either, where

JUST_AFTER = 1 + 1e-15  # A step reads its rates at its time times this, or rounding might put it before a switch.
_MOST_TURNOVER = 20.0  # A step counts as no coarser than this, since all have then left anyway.


class Transition(NamedTuple):
    """One entry of a flow. Both parts list states with whole numbers."""

    needs: tuple[tuple[int, int], ...]  # It cannot happen with fewer than these.
    changes: tuple[tuple[int, int], ...]


class _Rate:
    """A rate as a product, so that the factors that are constant during a run are multiplied only once."""

    def __init__(self, value: Any) -> None:
        self._factors: list[tuple[Any, bool]] = []  # Each is a value, and whether it divides.
        waiting = [(value, False)]
        while waiting:
            one, divides = waiting.pop()
            node = one.graph.nodes[one.index] if isinstance(one, Expression) else None
            if node and node.operation in ("multiply", "divide") and not divides and len(self._factors) < 16:
                first, second = (Expression(one.graph, operand) for operand in node.operands)
                waiting += [(second, node.operation == "divide"), (first, False)]
            else:
                self._factors.append((one, divides))

    def place_of(self, count: Expression) -> int | None:
        found = (isinstance(one, Expression) and one.index == count.index and not d for one, d in self._factors)
        return next((place for place, is_count in enumerate(found) if is_count), None)

    def times(self, constant: Any = 1.0, without: int | None = None) -> Any:
        factors = [factor for place, factor in enumerate(self._factors) if place != without]
        for one, divides in sorted(factors, key=lambda factor: _varies(factor[0])):
            constant = divide(constant, one) if divides else constant * one
        return constant

    def is_valid(self, value: Any, transition: Transition, y: Sequence[Any]) -> Any:
        """`value` is the rate times something above 0. If a count is its factor, it is 0 whenever that is."""
        needs = [y[state] >= float(count) for state, count in transition.needs if count > 1 or self._lacks(y[state])]
        return both(value >= 0.0, either(value == 0.0, all_of(needs)) if needs else 1.0)

    def _lacks(self, count: Expression) -> bool:
        return self.place_of(count) is None


def _varies(value: Any) -> bool:
    return isinstance(value, Expression) and any(one[0] == STATES for one in value.graph.program([value]).sources(0))


def _moved(y: Sequence[Any], transitions: Sequence[Transition], numbers: Sequence[Any]) -> list[Any]:
    after = list(y)
    for transition, number in zip(transitions, numbers, strict=True):
        for state, change in transition.changes:
            after[state] = after[state] + change * number if change > 0 else after[state] - -change * number
    return after


def _chance(hazard: Any) -> Any:
    return where(hazard > 0.0, -apply("exp_minus_one", -hazard), 0.0)


class _BinomialStep:
    """Draws how often each transition happens in one step."""

    def __init__(self, lane: Lane, rates: Sequence[_Rate], transitions: Sequence[Transition]) -> None:
        self._lane, self._rates, self._length = lane, rates, lane.setting(STEP_LENGTH)
        self.numbers: list[Any] = [0.0] * len(rates)
        self.means = [rate.times(self._length) for rate in rates]
        self.turnovers: list[Any] = [0.0] * len(rates)  # Each is the step's length over the mean stay in its source.
        taken = [[(state, -change) for state, change in one.changes if change < 0] for one in transitions]
        self._left = list(lane.y)
        for state in range(len(lane.y)):
            self._exits(state, [number for number, some in enumerate(taken) if some == [(state, 1)]])
        for number, some in enumerate(taken):
            if not some:
                self.numbers[number] = self._draw("poisson", number, self.means[number])
            elif len(some) > 1 or some[0][1] > 1:
                self._reaction(number, some)

    def _draw(self, law: str, number: int, *arguments: Any) -> Any:
        if self._lane.needs.expected:
            return functools.reduce(operator.mul, arguments)
        return draw(law, self._lane.key, self._lane.count * float(len(self.numbers)) + float(number), *arguments)

    def _exits(self, state: int, exits: list[int]) -> None:
        """Each exit takes its share of those whom the exits before it have left, which makes them multinomial."""
        count, hazards = self._lane.y[state], []
        for number in exits:
            if (place := self._rates[number].place_of(count)) is None:
                hazards.append(where(count > 0.0, self.means[number] / count, 0.0))
            else:
                hazards.append(self._rates[number].times(self._length, place))
                self.means[number] = hazards[-1] * count
        hazards = [where(one > 0.0, one, 0.0) for one in hazards] if len(exits) > 1 else hazards
        total = functools.reduce(add, hazards, 0.0)
        for at, number in enumerate(exits):
            chance = leaving = _chance(total)
            if len(exits) > 1:
                rest = total * (1.0 - leaving) + leaving * functools.reduce(add, hazards[at:]) if at else total
                chance = where(hazards[at] > 0.0, leaving * hazards[at] / rest, 0.0)
            self.numbers[number] = self._draw("binomial", number, self._left[state], chance)
            self._left[state], self.turnovers[number] = self._left[state] - self.numbers[number], total

    def _reaction(self, number: int, taken: list[tuple[int, int]]) -> None:
        """A reaction that takes several at once draws among the whole sets of them that are still left."""

        def sets(counts: Sequence[Any]) -> Any:
            fewest = functools.reduce(lambda a, b: where(b < a, b, a), (counts[one] / float(n) for one, n in taken))
            return fewest if self._lane.needs.expected else apply("floor", fewest)

        self.turnovers[number] = hazard = where(sets(self._lane.y) > 0.0, self.means[number] / sets(self._lane.y), 0.0)
        self.numbers[number] = self._draw("binomial", number, sets(self._left), _chance(hazard))
        for state, count in taken:
            self._left[state] = self._left[state] - float(count) * self.numbers[number]


def in_binomial_steps(lane: Lane, program: Program, transitions: Sequence[Transition]) -> Process:
    """`program` gives the rate of each transition, and then the running cost."""
    t, length = lane.now * JUST_AFTER, lane.setting(STEP_LENGTH)
    *values, cost, is_outside = lane.values(program, t)
    rates = list(map(_Rate, values))
    drawn = _BinomialStep(lane, rates, transitions)
    after = _moved(lane.y, transitions, drawn.numbers)
    if lane.needs.expected:
        start, step = lane.fixed_step(after, 0.0, 0.0, 0.0)
        sums = _coarseness(lane, program, transitions, drawn)
        return lane.process(start, [], [*step, *sums], 1e-3 * length, False, [row for row, _ in sums])
    checks = list(map(_Rate.is_valid, rates, drawn.means, transitions, itertools.repeat(lane.y)))
    checks += [functools.reduce(add, drawn.means) < math.inf, functools.reduce(add, after) <= 4 * MOST_COUNT]
    fault = where(either(is_outside, where(all_of(checks), 0.0, 1.0)), float(IN_STEP), 0.0)
    may_end = 0.0 if lane.depends_on_time(program) else are_certain(drawn.numbers)
    start, step = lane.fixed_step(after, cost * length, fault, may_end)
    return lane.process(start, [], step, 1e-3 * length, True)


def _coarseness(
    lane: Lane, program: Program, transitions: Sequence[Transition], drawn: _BinomialStep
) -> list[tuple[Any, Any]]:
    """For each transition, add up how often it happens, and that times its turnover.

    A birth has no source. Its turnover is how many more births each newborn brings about within a step.
    """
    sums, length = [], lane.setting(STEP_LENGTH)
    for number, (transition, count) in enumerate(zip(transitions, drawn.numbers, strict=True)):
        turnover = drawn.turnovers[number]
        if all(change > 0 for _, change in transition.changes):
            more = lane.values(program, lane.now, _moved(lane.y, [transition], [1.0]))[number]
            turnover = abs(more * length - count)
        total, weighted = lane.row(), lane.row()
        sums += [(total, total + count)]
        sums += [(weighted, weighted + count * where(turnover < _MOST_TURNOVER, turnover, _MOST_TURNOVER))]
    return sums


def _soonest(clocks: Sequence[tuple[Any, ...]]) -> tuple[tuple[Any, ...], list[list[Any]]]:
    """Each clock has what is left on it, its speed, and more. Return the one that runs out first, without dividing.

    Also return for each clock the truths that all hold if it is that one.
    """
    if len(clocks) == 1:
        return clocks[0], [[]]
    (first, earlier), (second, later) = _soonest(clocks[: len(clocks) // 2]), _soonest(clocks[len(clocks) // 2 :])
    is_second = second[0] * first[1] < first[0] * second[1]
    truths = [[where(is_second, 0.0, 1.0), *some] for some in earlier] + [[is_second, *some] for some in later]
    return tuple(where(is_second, b, a) for a, b in zip(first, second, strict=True)), truths


def event_by_event(lane: Lane, program: Program, transitions: Sequence[Transition]) -> Process:
    """Gillespie's method in the form of Anderson (2007), in which each transition has its own clock and its own draws.

    A clock runs down at the transition's rate. If that varies with the time, the clock runs at a bound of the rate over
    a short window, and the transition then happens with the chance that makes up for it. Both ways are exact.
    """
    if lane.has_timed_conditions:
        raise Untraceable("an event's condition depends on the time. Give that event its times with at=")
    size, now, moment = len(transitions), lane.now, 1e-13 * lane.setting(FINISH)
    left, streams = [lane.row() for _ in transitions], [lane.row() for _ in transitions]
    stop, is_thinned, window = lane.next_event, lane.depends_on_time(program.with_values(size)), lane.row()
    *values, _, is_outside = lane.values(program, now)
    rates = list(map(_Rate, values))
    speeds = values = [rate.times() for rate in rates]
    if lane.needs.cost:  # The running cost and the constraints are also looked at on a grid, which ends at the finish.
        stop = _smaller(stop, (apply("floor", now / lane.setting(SUBSTEP) + 1e-9) + 1.0) * lane.setting(SUBSTEP))
    if is_thinned:
        stop = _smaller(stop, now + window)
        controlled, inputs = lane.controlled(program.with_values(size)), lane.inputs(lane.y, now)
        bounds = upper_bounds(controlled, lane.graph, inputs, (now, stop))[:size]
        is_bounded = all_of(bound < math.inf for bound in bounds)
        # Where no bound can be had, the window shrinks until it is too short to matter, and is then passed over.
        stop = where(either(is_bounded, window < moment), stop, now)
        speeds = [where(both(is_bounded, bound > 0.0), bound, 0.0) for bound in bounds]
    (remaining, speed, stream), truths = _soonest(list(zip(left, speeds, streams, strict=True)))
    wait, has_stops = remaining / abs(speed), isinstance(stop, Expression)
    rings = now + wait <= stop if has_stops else 1.0
    then, wait = where(rings, now + wait, stop), where(rings, wait, stop - now)
    happens, probed = rings, now
    if is_thinned:
        *values, _, is_outside = lane.values(program, probed := where(rings, then, now))
        rate = functools.reduce(add, (where(all_of(some), one, 0.0) for some, one in zip(truths, values, strict=True)))
        happens = both(rings, draw("uniform", apply("mixed", stream), 1.0) * speed < rate)
    checks = list(map(_Rate.is_valid, rates, values, transitions, itertools.repeat(lane.y)))
    is_valid = where(is_outside, 0.0, all_of([*checks, (rate if is_thinned else remaining * speed) < math.inf]))
    if is_thinned:  # The rates need have no value beyond the time that is wanted.
        is_valid = either(is_valid, probed >= lane.due - moment)
    is_valid = both(is_valid, lane.count < lane.setting(MOST_STEPS))
    fault = where(is_valid, 0.0, float(IN_STEP))
    fault = where(lane.fault, lane.fault, fault) if lane.system.events else fault
    goes_on = where(fault, 0.0, then <= (lane.due + moment if has_stops else lane.due))
    fresh, passed = apply("exponential", apply("mixed", stream)), where(goes_on, wait, 0.0)
    step, numbers = [], []
    for clock, own, one, some in zip(left, streams, speeds, truths, strict=True):
        rest, has_rung = clock - one * passed, all_of([goes_on, rings, *some])
        step += [(clock, where(has_rung, fresh, where(rest > 1e-200, rest, 1e-200)))]
        step += [(own, where(has_rung, apply("next", own), own))]
        numbers.append(both(has_rung, happens))
    step += zip(lane.y, _moved(lane.y, transitions, numbers), strict=True)
    step += [(now, where(goes_on, then, where(fault, probed, now)))]
    step += [(lane.count, where(goes_on, lane.count + 1.0, lane.count))]
    step += [
        (lane.fault, fault),
        (lane.until, where(fault, math.inf, where(goes_on, 0.0, then) if has_stops else then)),
    ]
    if is_thinned:
        factor = where(rings, where(happens, 1.0, 0.5), where(stop > now, 2.0, 0.5))
        step += [(window, where(goes_on, _smaller(window * factor, lane.setting(FINISH)), window))]
    if lane.needs.cost:
        step += [(lane.cost, lane.cost + passed * lane.values(program, now + 0.5 * passed)[size])]
    renew = [(clock, draw("exponential", lane.key, float(at))) for at, clock in enumerate(left)]
    renew += [(own, apply("bits", lane.key, float(size + at))) for at, own in enumerate(streams)]
    renew += [(now, lane.due), (lane.until, where(lane.fault, math.inf, 0.0)), (window, lane.setting(FINISH) / 64)]
    return lane.process([], renew, step, moment, True)


def _smaller(first: Any, second: Any) -> Any:
    return where(second < first, second, first)
