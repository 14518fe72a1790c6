"""A compiled trajectory as the steps that the interpreter checks; see usercode/steps.py."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.models.base import Functions, Model
from hpcopt.simulation import interpreter
from hpcopt.simulation.jumps import Jumps
from hpcopt.simulation.simulator import NoSteadyState, Simulator
from hpcopt.usercode.arguments import Values, array_entries, flatten, refilled
from hpcopt.usercode.readings import Reading
from hpcopt.usercode.steps import Steps

_EVEN_TIMES = 200  # A continuous model is checked at so many times, besides those that were asked for.
_MOST_TIMES = _MOST_STEPS_SUMMED = 10_000


def _read(model: Model, values: Values, reading: Reading) -> tuple[Functions, Any]:
    """Return the model's functions and their `p`, as this reading sees them."""
    p = model.numpy_arguments(values)
    if reading != Reading():
        given = flatten(p)
        numbers = [old if isinstance(old, int) else new for old, new in zip(given, reading.numbers(given), strict=True)]
        p = refilled(p, iter(numbers), iter(array_entries(p)), whole=reading.whole)
    return model.flat_functions(reading.function), p


def of_simulator(simulator: Simulator, values: Values, times: np.ndarray) -> list[Steps]:
    """List the steps of a model at no control, up to the last of these times. A failed solve has none."""
    model, count, end = simulator.model, simulator.model.states.size, max(float(np.max(times)), 0.0)
    asked = times[times > 0]
    times = (
        np.union1d(asked[:: 1 + len(asked) // _MOST_TIMES], np.linspace(0, end, _EVEN_TIMES))
        if model.is_continuous
        else np.arange(end + 1)
    )
    try:
        record = simulator.record(values)
    except NoSteadyState:
        return []
    (solved,) = simulator.solve(options := simulator.options(values, times), record[None].copy())
    states, start = solved[:, :count], np.array(model.start_values(values))
    if np.isnan(states[0]).any():
        return []
    grid = times if model.is_continuous else range(len(times))

    def rates(reading: Reading) -> Callable[[int], Any]:
        (functions, p), control = _read(model, values, reading), reading.numbers(start[count:])
        return lambda step: functions.rates(reading.numbers(states[step]), control, p, reading.time(grid[step]))[0]

    def outputs(reading: Reading) -> Callable[[int], Any]:
        p, functions = _read(model, values, reading)[1], [reading.function(one.call) for one in model.outputs.values()]
        return lambda step: [
            one(model.states.grouped(reading.numbers(states[step])), p, reading.time(grid[step])) for one in functions
        ]

    names = model.state_names
    first, memory = start[:count], [0.0, 0.0] * len(model.events)
    jumps, zero = Jumps(model, model.numpy_arguments(values), 0.0), np.float64(0) if model.is_continuous else 0
    if model.events:
        first, _ = jumps.step(None, first, memory, lambda share: (None, zero), 0)
    is_declared = model.steady_state is None
    found = [Steps(names, times[:1], start[None], states[:1], lambda reading: lambda step: first)] * is_declared
    if model.is_continuous:
        compiled = simulator.rates(options, record, times, states)
        found.append(Steps([f"the rate of {name}" for name in names], times, states, compiled, rates))
    elif not model.events:
        found.append(Steps([f"the next {name}" for name in names], times[:-1], states[:-1], states[1:], rates, True))
    return found + [Steps(list(model.outputs), times, states, solved[:, count : len(simulator.names)], outputs)] * bool(
        model.outputs
    )


def of_controls(
    model: Model, values: Values, candidate: np.ndarray, carried: np.ndarray, cost: float, constraints: np.ndarray
) -> list[Steps]:
    """List the steps of a model under these controls. `carried` is that of its FixedSolve."""
    states, jumps = carried[:, : model.states.size], Jumps.along(model, values)
    grid, inputs = model.time_grid(values), interpreter.inputs_of(model, values, candidate)
    read = functools.cache(functools.partial(_read, model, values))

    @functools.cache
    def advance(reading: Reading, step: int) -> tuple[Any, Any]:
        functions, p = read(reading)

        def rates(state: Any, control: Any, p: Any, t: Any) -> Any:
            return functions.rates(reading.numbers(state), reading.numbers(control), p, reading.time(t))

        at = functools.partial(inputs, step)
        if model.events:
            return jumps.step(rates, states[step], list(carried[step, model.states.size : -1]), at, grid.step_length)
        following, running = model.advance(rates, states[step], at, p, grid.step_length)
        return following, running

    def totals(reading: Reading, _: int) -> list[Any]:
        (functions, p), last, limits = read(reading), reading.numbers(states[-1]), []
        for step in range(grid.steps + 1) if functions.path else ():
            control, t = inputs(step, 0)
            limits += functions.path(reading.numbers(states[step]), reading.numbers(control), p, reading.time(t))
        limits += functions.ends(last, p) if functions.ends else ()
        total = sum(advance(reading, step)[1] for step in range(grid.steps)) + functions.final(last, p)
        return [total, 1 + np.max(limits, initial=0)]

    names, times = [f"the next {name}" for name in model.state_names], grid.step_length * np.arange(grid.steps)
    found = [Steps(names, times, states[:-1], states[1:], lambda one: lambda step: advance(one, step)[0], True)]
    if grid.steps <= _MOST_STEPS_SUMMED:
        # A violation has 1 added, as it is often within rounding of 0.
        names, compiled = ["the cost", "1 + the violation"], np.array([[cost, 1 + np.max(constraints, initial=0)]])
        found.append(
            Steps(names, np.array([np.nan]), states[-1:], compiled, lambda one: functools.partial(totals, one))
        )
    return found
