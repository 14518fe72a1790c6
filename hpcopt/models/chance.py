"""Builds the random Process of a model: of its flows, or of a step that takes `rng`."""

import math
from typing import Any

from hpcopt.errors import InputError
from hpcopt.introspection.tracebacks import quote
from hpcopt.models.base import Model
from hpcopt.models.building import Arguments, ModelSystem, Prepare
from hpcopt.models.compartments import BINOMIAL, FlowModel
from hpcopt.models.discrete import DiscreteModel
from hpcopt.system.chance import flows
from hpcopt.system.chance.draws import NEEDS, SymbolicDraws, are_certain
from hpcopt.system.chance.process import IN_STEP, Lane, Needs, Process, all_of
from hpcopt.system.graph import SEEDS, Untraceable, where
from hpcopt.usercode.arguments import Values


def process_of(model: Model, values: Values, needs: Needs) -> tuple[Process, list[str]]:
    """Return the process, and what is to be said of each of a step's draws if that gets wrong arguments."""
    lane = Lane(system := ModelSystem(model, values), needs)
    if not isinstance(model, FlowModel):
        assert isinstance(model, DiscreteModel)
        return _of_steps(model, system, lane)
    build = flows.in_binomial_steps if values["method"] == BINOMIAL else flows.event_by_event
    try:
        return build(lane, model.flow_program(system), model.transitions), []
    except Untraceable as error:
        raise InputError(
            f'Gillespie\'s method cannot run this model, since {error}. Or take method = "binomial"'
        ) from None


def _of_steps(model: DiscreteModel, system: ModelSystem, lane: Lane) -> tuple[Process, list[str]]:
    sites: dict[Any, int] = {}

    def part(_: Model, prepare: Prepare, array: Any, given: Arguments) -> list[Any]:
        assert model.random_step
        graph, controls = given.t.graph, [model.controls.grouped(given.control, array)] * bool(model.controls.size)
        rng = SymbolicDraws(graph.input(SEEDS, 0), graph.input(SEEDS, 1), sites)
        result = prepare(model.random_step.call)(
            model.states.grouped(given.state, array), *controls, given.p, given.t, rng
        )
        following, cost = result if controls else (result, 0.0)
        return [*model.states.flat(following), cost, rng.fault]

    # The draws count the steps by an input of their own, so that one can tell whether the step reads the time.
    program = system.program(model.code, part)
    inputs = lane.inputs(lane.y, lane.now) | {(SEEDS, 0): lane.key, (SEEDS, 1): lane.count}
    *after, cost, site, is_outside = lane.controlled(program).called(lane.graph, inputs)
    fault = where(is_outside, float(IN_STEP), where(all_of(abs(one) < math.inf for one in after), 0.0, float(IN_STEP)))
    may_end = 0.0 if lane.depends_on_time(program) else are_certain([*after, lane.count])
    start, step = lane.fixed_step(after, cost, where(site, -site, fault), may_end)
    texts = [f"rng.{law} needs {NEEDS.get(law)}\n{quote(*place)}" for law, place, _ in sites]
    return lane.process(start, [], step, 1e-3, False), texts
