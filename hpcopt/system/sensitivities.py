"""A System joined by its forward sensitivities: how its states and outputs change along one direction of parameters."""

import functools

from hpcopt.system.base import Sizes, System
from hpcopt.system.derivatives import tangents
from hpcopt.system.events import EventPrograms
from hpcopt.system.graph import PARAMETERS, STATES, TIME, Graph, Program


def has_sensitivities(system: System) -> bool:
    """A jump would need terms for the shift of its time, which differences of solves have by themselves."""
    programs = system.start, system.rates, system.outputs
    is_smooth = not (system.events or system.rates.has_kinks({STATES, TIME}))
    return (
        system.is_continuous and is_smooth and not (system.sizes.controls or any(one.opaque_calls for one in programs))
    )


class SensitivitySystem(System):
    """The sensitivities follow the states, the direction follows the parameters, and the outputs are derivatives."""

    events: tuple[EventPrograms, ...] = ()
    path = final = Graph().program([0.0])

    def __init__(self, system: System) -> None:
        self._system, self.is_continuous = system, True
        self.sizes = Sizes(2 * system.sizes.states, 0, 2 * system.sizes.parameters)

    def _joined(self, program: Program, keeps_values: bool = True) -> Program:
        graph, sizes = Graph(), self._system.sizes
        seeds = {
            (group, place): graph.input(group, count + place)
            for group, count in ((STATES, sizes.states), (PARAMETERS, sizes.parameters))
            for place in range(count)
        }
        (*values, fault), slopes = tangents(program, graph, seeds)
        return graph.program([*values * keeps_values, *slopes[:-1], fault])

    @functools.cached_property
    def start(self) -> Program:
        return self._joined(self._system.start)

    @functools.cached_property
    def rates(self) -> Program:
        return self._joined(self._system.rates.with_values(self._system.sizes.states))

    @functools.cached_property
    def outputs(self) -> Program:
        return self._joined(self._system.outputs, keeps_values=False)
