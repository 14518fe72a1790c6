"""Adds states that count how far a total has risen, so that a small rise is not the difference of two large totals."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from hpcopt.system import derivatives, structure
from hpcopt.system.events import EventPrograms
from hpcopt.system.graph import STATES, TIME, Graph, Program


class Rises(NamedTuple):
    quantities: list[int]  # These have a new state each. They are numbered through the states and then the outputs.
    rates: Program
    events: tuple[EventPrograms, ...]


def with_rises(rates: Program, outputs: Program, events: Sequence[EventPrograms], wanted: Iterable[int]) -> Rises:
    """An output has a rise only if it is a weighted sum of states, such as a total over age groups."""
    states = [(STATES, state) for state in range(rates.size)]
    *values, _ = outputs.called(graph := Graph())
    totals = [*(graph.input(*state) for state in states), *values]
    weights = {}
    for quantity in wanted:
        total = graph.program([totals[quantity], 0.0])
        is_sum = structure.are_linear(total)[0] and (TIME, 0) not in total.sources(0)
        if is_sum and (found := derivatives.jacobian(total, states)):
            weights[quantity] = found

    def weighted(graph: Graph, changes: list[Any]) -> list[Any]:
        return [
            sum(weight * changes[state] for weight, (_, state) in zip(program.called(graph), pattern, strict=True))
            for program, pattern in weights.values()
        ]

    def extended(effect: Program) -> Program:
        *after, fault = effect.called(graph := Graph())
        steps = weighted(graph, [new - graph.input(*state) for new, state in zip(after, states, strict=True)])
        rises = [graph.input(STATES, len(states) + number) + step for number, step in enumerate(steps)]
        return graph.program([*after, *rises, fault])

    *slopes, fault = rates.called(graph := Graph())
    rates = graph.program([*slopes, *weighted(graph, slopes), fault])
    return Rises(list(weights), rates, tuple(event._replace(effect=extended(event.effect)) for event in events))
