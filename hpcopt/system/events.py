"""Events as graphs: which of them are due, and the state after those. All methods of stepping share this.

An event has two entries of MEMORY: how often it has happened, and whether it is armed. An event on a condition is armed
while its level is not above 0, and happens when it is armed and the level is above 0.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from hpcopt.system.graph import MEMORY, STATES, TIME, Expression, Graph, Place, Program, both, either, where

MOST_EVENTS = 100_000  # One solve may have so many.
# These values follow the state and the memory among those of `jumps`. The first is the time of the next event that has
# one. The others are an event's number plus 1, or 0 for none: one that has happened, and one whose time is past or NaN.
NEXT_TIME, HAPPENED, MISTIMED = range(REPORTS := 3)


class EventRules(NamedTuple):
    """What an event does among others. SBML has rules of its own."""

    sees_others: bool = True  # If this is not set, the effect is computed from the state before all that are due.
    persists: bool = True  # If this is not set, the event does not happen once others have undone its condition.
    may_accumulate: bool = False  # If this is set, it may come ever faster, until rounding leaves its condition met.


class EventPrograms(NamedTuple):
    """Both programs read the event's count as the first entry of MEMORY."""

    effect: Program  # This gives the new state. Any states beyond its values stay as they are.
    trigger: Program  # This gives the time of an occurrence, which is infinite after the last, or else the level.
    is_timed: bool
    place: Place
    rules: EventRules = EventRules()

    @property
    def is_traced(self) -> bool:
        """Whether all that depends on the state has derivatives."""
        return not (self.effect.opaque_calls or (self.trigger.opaque_calls and not self.is_timed))


def conditions(graph: Graph, events: Sequence[EventPrograms]) -> list[Any]:
    """Return for each event whether its level is above 0, or 0 if it is timed."""
    return [0.0 if event.is_timed else event.trigger.called(graph)[0] > 0.0 for event in events]


def jumps(graph: Graph, events: Sequence[EventPrograms], states: int, are_above: Sequence[Any]) -> list[Any]:
    """Return the state and the memory after the events that are due, the REPORTS, and whether an index was wrong.

    The second input of TIME is a short span. A time that lies no further ahead than that counts as now. An effect may
    make another event due, so this is to be repeated until nothing has happened.
    """
    y: list[Any] = [graph.input(STATES, state) for state in range(states)]
    now = graph.input(TIME, 0)
    soon, memory = now + graph.input(TIME, 1), list[Any]()
    next_time, happened, mistimed, fault = math.inf, 0.0, 0.0, 0.0
    for number, (event, is_above) in enumerate(zip(events, are_above, strict=True)):
        count, is_armed = graph.input(MEMORY, 2 * number), graph.input(MEMORY, 2 * number + 1)
        time, is_faulty = event.trigger.called(graph, {(MEMORY, 0): count})
        if event.is_timed:
            is_due, next_time = time <= soon, where(time < next_time, time, next_time)
            mistimed = where(time >= now, mistimed, number + 1.0)
        else:
            is_due = both(is_armed, is_above)
        given = {(STATES, state): value for state, value in enumerate(y)} | {(TIME, 0): soon}
        if not event.rules.persists:
            is_due = both(is_due, event.trigger.called(graph, given)[0] > 0.0)
        # An effect is computed in every lane, and must not look beyond its tables in those where it is not due.
        given = (given if event.rules.sees_others else {(TIME, 0): soon}) | {(MEMORY, 0): where(is_due, count, 0.0)}
        *after, is_outside = event.effect.called(graph, given)
        if not event.rules.sees_others:  # What this event leaves alone keeps the value that the others gave it.
            pairs = zip(after, y, range(states), strict=False)
            after = [old if graph.index_of(new) == graph.input(STATES, at).index else new for new, old, at in pairs]
        y[: len(after)] = [where(is_due, new, old) for new, old in zip(after, y, strict=False)]
        memory += [count + is_due, where(is_above, 0.0, 1.0)]
        happened, fault = where(is_due, number + 1.0, happened), either(fault, is_faulty)
        fault = either(fault, both(is_due, is_outside))
    return [*y, *memory, next_time, happened, mistimed, fault]


def jump(events: Sequence[EventPrograms], states: int) -> Program:
    """Return `jumps` as a program that tests the conditions itself."""
    graph = Graph()
    return graph.program(jumps(graph, events, states, conditions(graph, events)))


def margin(events: Sequence[EventPrograms]) -> Program:
    """Return a program for one number that falls through 0 when the condition of an armed event is met."""
    graph, least = Graph(), math.inf
    for number, event in enumerate(events):
        if not event.is_timed:
            own = where(graph.input(MEMORY, 2 * number + 1), -_level(event.trigger.called(graph)[0]), math.inf)
            least = where(own < least, own, least)
    return graph.program([least, 0.0])


def _level(value: Any) -> Any:
    """Turn a truth, such as `a > b and c > d`, into a number that is above 0 where it holds, and has no jumps."""
    if not isinstance(value, Expression) or not value.is_truth():
        return value
    operation, operands, detail = value.graph.nodes[value.index]
    given = [Expression(value.graph, operand) for operand in operands]
    if operation == "constant":
        return math.inf if float.fromhex(detail) else -math.inf
    if operation == "where":
        condition, yes, no = map(_level, given)
        if_so, if_not = where(condition < yes, condition, yes), where(-condition < no, -condition, no)
        return where(if_so < if_not, if_not, if_so)
    return value if operation == "equal" else given[1] - given[0]
