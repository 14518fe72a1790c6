"""A model run in plain Python: to check its compiled form, and to say on which line a mistake is."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.models.base import Functions, Model
from hpcopt.simulation.jumps import Jumps
from hpcopt.usercode import diagnosis
from hpcopt.usercode.arguments import Values
from hpcopt.usercode.callables import Adapted
from hpcopt.usercode.constraints import checked_values


def inputs_of(model: Model, values: Values, candidate: np.ndarray) -> Callable[[int, float], tuple[np.ndarray, Any]]:
    """Return a function that gives the controls and the time at a step and a share of it."""
    grid = model.time_grid(values)
    rows = candidate.reshape(grid.control_rows, -1)

    def inputs(step: int, share: float) -> tuple[np.ndarray, Any]:
        interval = min(step // grid.substeps, grid.intervals - 1)
        left, right, passed = rows[interval], rows[interval + grid.is_linear], step + share - interval * grid.substeps
        return left + passed / grid.substeps * (right - left), (
            np.float64(step * grid.step_length + share * grid.step_length) if model.is_continuous else step
        )

    return inputs


def follow(model: Model, functions: Functions, values: Values, candidate: np.ndarray) -> np.ndarray:
    """Return the cost of a candidate, and then its constraints."""
    grid, p, inputs = model.time_grid(values), model.numpy_arguments(values), inputs_of(model, values, candidate)
    state, total, constraints = np.array(model.initial_state(values)), 0.0, list[float]()
    jumps, memory = Jumps.along(model, values), [0.0, 0.0] * len(model.events)
    if model.events:
        state, _ = jumps.step(functions.rates, state, memory, functools.partial(inputs, 0), 0)
    for step in range(grid.steps + 1):
        if functions.path:
            control, time = inputs(step, 0)
            constraints += functions.path(state, control, p, time)
        if step < grid.steps:
            at = functools.partial(inputs, step)
            if model.events:
                state, running = jumps.step(functions.rates, state, memory, at, grid.step_length)
            else:
                state, running = model.advance(functions.rates, state, at, p, grid.step_length)
            total += running
    return np.array(
        [total + functions.final(state, p), *constraints, *(functions.ends(state, p) if functions.ends else ())]
    )


def checked_functions(model: Model, is_strict: bool = False) -> Functions:
    """Wrap the model's functions to refuse a wrong result, with its line. If `is_strict`, all must be finite."""
    states, controls, counts = model.states, model.controls, dict[str, int]()

    def rates(state: Any, control: Any, p: Any, t: Any) -> Any:
        given = [controls.grouped(control)] * bool(controls.size)
        result, place = diagnosis.call(model.code, states.grouped(state), *given, p, t, strict=is_strict)
        following, cost = _checked_result(model, result, place)
        if is_strict and not np.isfinite([*following, cost]).all():
            raise InputError(f"the cost is NaN or infinite with controls at their bounds and halfway between\n{place}")
        return following, cost

    def final(state: Any, p: Any) -> Any:
        cost, place = diagnosis.call(model.final, states.grouped(state), p, strict=is_strict)
        if not diagnosis.is_number(cost):
            raise InputError(f"final must return one number, but returns {diagnosis.describe(cost)}\n{place}")
        if is_strict and not np.isfinite(cost):
            raise InputError(f"the cost is NaN or infinite with controls at their bounds and halfway between\n{place}")
        return cost

    def constraints(role: str, function: Adapted, state: Any, *others: Any) -> list[Any]:
        is_lost = not np.isfinite(state).all()
        found = checked_values(function, states.grouped(state), *others, count=counts.get(role), may_be_nan=is_lost)
        counts[role] = len(found)
        return found

    def path(state: Any, control: Any, p: Any, t: Any) -> list[Any]:
        assert model.path
        return constraints("path", model.path, state, controls.grouped(control), p, t)

    return Functions(
        rates, final, model.path and path, model.ends and functools.partial(constraints, "ends", model.ends)
    )


def first_step(model: Model, values: Values, control: Any) -> tuple[int, int]:
    """Call each function once at the initial state, and return how many path and final constraints there are."""
    rates, final, _, _ = checked_functions(model)
    state, control, p = np.array(model.initial_state(values)), np.array(control), model.numpy_arguments(values)
    t = np.float64(0) if model.is_continuous else 0
    rates(state, control, p, t)
    final(state, p)
    _try_events(model, values, state, t)
    # A NaN is judged along whole trajectories: the initial state is no final one.
    counts = [
        len(checked_values(function, model.states.grouped(state), *others)) if function else 0
        for function, others in ((model.path, (model.controls.grouped(control), p, t)), (model.ends, (p,)))
    ]
    return counts[0], counts[1]


def _try_events(model: Model, values: Values, state: np.ndarray, t: Any) -> None:
    """An effect is tried at the initial state, where it may have no value. So only the form of its result counts."""
    p, grouped = model.numpy_arguments(values), model.states.grouped(state)
    for event, times in zip(model.events, model.event_times(values), strict=True):
        if event.when and not diagnosis.is_number((level := diagnosis.call(event.when, grouped, p, t)).value):
            raise InputError(
                f"when must return one number, but returns {diagnosis.describe(level.value)}\n{level.place}"
            )
        if event.when or len(times):
            after, place = diagnosis.call(event.effect, grouped, p, 0, t)
            _check_state(model, event.effect, after, place)


def _check_state(model: Model, function: Adapted, result: Any, place: str) -> None:
    if found := model.states.mismatch(result):
        names = ", ".join(model.states.shapes) + "," * (len(model.states.shapes) == 1)
        raise InputError(
            f"{function.name} must return the tuple ({names}), with a value for each state; but it returns "
            f"{found}\n{place}"
        )


def _checked_result(model: Model, result: Any, place: str) -> tuple[Any, Any]:
    names = ", ".join(model.states.shapes)
    if not model.controls.size:
        _check_state(model, model.code, result, place)
        return model.states.flat(result), 0.0
    if not isinstance(result, tuple) or len(result) != 2:
        found = diagnosis.describe(result)
    elif not isinstance(result[0], tuple):
        found = f"{diagnosis.describe(result[0])} in first place"
    elif not (found := model.states.mismatch(result[0])):
        if diagnosis.is_number(result[1]):
            return model.states.flat(result[0]), result[1]
        found = f"{diagnosis.describe(result[1])} where a number belongs"
    raise InputError(f"{model.role} must return ({names}), running cost; but it returns {found}\n{place}")
