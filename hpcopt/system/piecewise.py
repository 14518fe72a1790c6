"""Splits a System into smooth pieces: rates that hold all their switches still, and what tells when a piece ends."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcopt.system import events as of_events
from hpcopt.system.events import NEXT_TIME, REPORTS, EventPrograms
from hpcopt.system.graph import FORCING, LIBRARY, Expression, Graph, Node, Place, Program, both, divide, either, where
from hpcopt.system.modes import HELD, LINEAR, Guard, ModeGraph, crossing
from hpcopt.system.pulses import pulse_guards

_PARTIAL = {"divide", "sqrt", "log", "power", "arcsin", "arccos", "log1p", "log2", "log10"}
_COSTLY = _PARTIAL | {"exp", "sin", "cos", "tanh", "element", *LIBRARY}
_WORTH_HOLDING = 8  # A term is held if it takes so many plain operations, or one that is costly.


class Pieces(NamedTuple):
    """`settle` is run at the start of each piece. It gives the held terms, which the others read as FORCING."""

    settle: Program  # The values of `events.jumps` follow the held terms. NEXT_TIME is also that of the next switch.
    rates: Program
    guards: Program  # A piece also ends when one of these falls below 0, at a time that cannot be known beforehand.
    held: int
    pulses: int  # So many of the last guards are those of pulses.
    places: list[Place | None]  # These wrote the guards.
    has_switches: bool

    @property
    def may_leave_domain(self) -> bool:
        """Whether holding a switch may take a function out of its domain, as in `sqrt(x) if x > 0 else 0`."""
        return self.has_switches and any(node.operation in _PARTIAL for node in self.rates.nodes)


def in_steps(rates: Program, events: Sequence[EventPrograms]) -> Pieces:
    """A model in steps has nothing to hold. Its events are looked at after every step."""
    return Pieces(of_events.jump(events, rates.size), rates, Graph().program([0.0]), 0, 0, [], bool(events))


@np.errstate(all="ignore")
def in_continuous_time(rates: Program, events: Sequence[EventPrograms]) -> Pieces:
    whole, graph = _with_conditions(rates, events), ModeGraph()
    values, switches = _replayed(whole, graph)
    located = {index for index, guard in switches if guard.variation > LINEAR}
    pulses = [(index, guard) for index, some in pulse_guards(graph, whole, values, located) for guard in some]
    matters = _matters(whole, graph, values, {index for index, _ in switches + pulses})
    outputs = [values[output] for output in whole.outputs]
    jumped = of_events.jumps(graph, events, rates.size, outputs[len(rates.outputs) :])
    guards, places, at = [], [], NEXT_TIME - REPORTS - 1
    for index, guard in switches + pulses:
        if guard.variation == LINEAR:
            time = where(matters[index], crossing(graph, guard.value), math.inf)
            jumped[at] = where(time < jumped[at], time, jumped[at])
        else:
            guards.append(where(matters[index], guard.value, math.inf))
            places.append(whole.places.get(index))
    held, (smooth, guarding) = _holding(graph, [outputs[: len(rates.outputs)], [*guards, 0.0]], 32 + 4 * rates.size)
    settle, last = graph.program([*held, *jumped]), sum(guard.variation > LINEAR for _, guard in pulses)
    return Pieces(settle, smooth, guarding, len(held), last, places, bool(switches or pulses or events))


def _with_conditions(rates: Program, events: Sequence[EventPrograms]) -> Program:
    values = rates.called(graph := Graph())
    conditions = of_events.conditions(graph, events)
    pairs = zip(conditions, events, strict=True)
    graph.places |= {one.index: event.place for one, event in pairs if isinstance(one, Expression)}
    return graph.program([*values, *conditions])


def _replayed(program: Program, graph: ModeGraph) -> tuple[list[Any], list[tuple[int, Guard]]]:
    """Return the value of each node in the graph, and each guard with its node."""
    values, switches = list[Any](), list[tuple[int, Guard]]()
    for index, node in enumerate(program.nodes):
        value, guards = graph.with_mode(node, [values[operand] for operand in node.operands])
        values.append(value)
        switches += [(index, guard) for guard in guards]
    return values, switches


def _matters(program: Program, graph: ModeGraph, values: list[Any], guarded: set[int]) -> list[Any]:
    """Return for each guarded node whether it lies on a branch that is taken. If not, its switch is of no concern."""
    leads_to_guard: list[bool] = []
    for index, node in enumerate(program.nodes):
        leads_to_guard.append(index in guarded or any(leads_to_guard[operand] for operand in node.operands))
    matters: list[Any] = [0.0] * len(values)
    for output in program.outputs:
        matters[output] = 1.0
    for index in reversed(range(len(values))):
        operation, operands, _ = program.nodes[index]
        own = [matters[index]] * len(operands)
        if leads_to_guard[index] and operation == "where" and graph.variation(taken := values[operands[0]]) <= HELD:
            own[1:] = both(taken, own[0]), where(taken, 0.0, own[0])
        for operand, truth in zip(operands, own, strict=True):
            if leads_to_guard[operand]:
                matters[operand] = either(matters[operand], truth)
    return matters


def _holding(graph: ModeGraph, outputs: list[list[Any]], most: int) -> tuple[list[Expression], list[Program]]:
    """Choose the terms to hold, and return a program for each list of outputs that reads those from FORCING.

    All modes are held, and up to `most` other terms that do not vary within a piece and are worth it.
    """
    _multiply_by_reciprocals(graph, outputs)
    needed, count = {graph.index_of(value) for some in outputs for value in some}, len(graph.nodes)
    costs: list[int] = []
    for index, (operation, operands, _) in enumerate(graph.nodes):
        own = _WORTH_HOLDING if operation in _COSTLY else bool(operands)
        costs.append(0 if index in graph.modes else min(own + sum(costs[one] for one in operands), _WORTH_HOLDING))
    held: dict[int, int] = {}
    for index in reversed(range(count)):
        if index in needed:
            is_worth = costs[index] == _WORTH_HOLDING and graph.variation(Expression(graph, index)) <= HELD
            if index in graph.modes or (is_worth and len(held) < most):
                held[index] = len(held)
            else:
                needed.update(graph.nodes[index].operands)
    rest, moved = Graph(), dict[int, int]()
    for index in sorted(needed):
        node = Node("input", (), (FORCING, held[index])) if index in held else graph.nodes[index]
        moved[index] = rest.add(node._replace(operands=tuple(moved[one] for one in node.operands)))
    programs = [rest.program([Expression(rest, moved[graph.index_of(one)]) for one in some]) for some in outputs]
    return [Expression(graph, index) for index in held], programs


def _multiply_by_reciprocals(graph: ModeGraph, outputs: list[list[Any]]) -> None:
    """Rewrite the outputs so that they never divide by what can be held. A division takes as long as 16 products."""
    values = [Expression(graph, index) for index in range(len(graph.nodes))]
    for index, node in enumerate(graph.nodes[: len(values)]):
        if node.operands and graph.variation(values[index]) > HELD:
            given = [values[operand] for operand in node.operands]
            if node.operation == "divide" and graph.variation(given[1]) <= HELD:
                operation, _, number = graph.nodes[given[1].index]
                values[index] = given[0] * divide(1.0, float.fromhex(number) if operation == "constant" else given[1])
            else:
                values[index] = Expression(graph, graph.add(node._replace(operands=tuple(one.index for one in given))))
    for some in outputs:
        some[:] = [values[one.index] if isinstance(one, Expression) else one for one in some]
