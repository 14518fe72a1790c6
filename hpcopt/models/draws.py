"""Refusing random numbers where they have no meaning: in the rates of an adaptive solve, and in a fit."""

import contextlib
import warnings
from collections.abc import Sequence

import numpy as np

from hpcopt.errors import Halt, InputError
from hpcopt.models import trajectory_checks
from hpcopt.models.flow import Flow
from hpcopt.usercode.arguments import Values
from hpcopt.usercode.readings import Reading

_REPEATS = 64
_SWITCH = "Use the mean in place of the draw, or put the draw under an `if` on a parameter that switches it off"


def refuse_random_rates(flow: Flow, values: Values) -> None:
    """The integrator calls the rates as often as it likes, so the noise would depend on its steps."""
    try:
        place = _draw_in_rates(flow, values) if flow.model.is_continuous else None
    except Exception:
        return  # a run that meets the same will report it
    if place is not None:
        raise Halt(
            f"{flow.model.code.name} draws random numbers, so the solution would depend on the integrator's steps. "
            f"Write a random model in steps of time, as a DiscreteModel\n{place}"
        )


def _draw_in_rates(flow: Flow, values: Values) -> str | None:
    """The quoted line of a draw that changes the rates, if there is one."""
    model = flow.model
    times, record, watch = np.linspace(0, values["duration"], 256), flow.record(values), model.watch
    course, start = flow.course(values, times), np.array(model.start_values(values))
    (states,) = flow.solve(course, record[None].copy())[:, :, : flow.rows.states]
    states = np.where(np.isnan(states), start[: flow.rows.states], states)

    def rates() -> np.ndarray:
        return flow.rates(course, record, times, states)

    if watch.has_drawn(rates) and any(not np.array_equal(rates(), rates(), equal_nan=True) for _ in range(_REPEATS)):
        law, p = model.flat_functions().law, model.numpy_arguments(values)
        place = watch.first_draw(lambda: [law(y, start[len(y) :], p, t) for y, t in zip(states, times, strict=True)])
        return place or model.code.place
    return None


def refuse_in_fit(flow: Flow, trials: Sequence[Values], times: np.ndarray) -> None:
    """A draw that never changes a result, such as one that is multiplied by 0, only gets a warning."""
    model, watch, records = flow.model, flow.model.watch, []
    for values in trials:
        with contextlib.suppress(InputError):  # its initial state has no value at these parameters
            records.append(flow.record(values))
    course = flow.course(trials[0], times)

    def solved() -> np.ndarray:
        with contextlib.suppress(Exception):  # a run that meets the same will report it
            return flow.solve(course, np.array(records))
        return np.array(np.nan)

    if not watch.has_drawn(solved):
        return
    places = (watch.first_draw(lambda: _interpret(flow, values, times)) for values in trials)  # noqa: B023
    place, first = next(filter(None, places), model.code.place), solved()
    if np.isnan(first).all() or any(not np.array_equal(first, solved(), equal_nan=True) for _ in range(_REPEATS)):
        raise Halt(
            "the model draws random numbers, and a fit's likelihood is that of a model that does not: its estimates "
            f"and intervals would be wrong. {_SWITCH}\n{place}"
        )
    warnings.warn(
        "the model draws random numbers. They changed nothing in repeated trial solves, but if they ever do, the fit "
        f"is wrong. {_SWITCH}\n{place}",
        stacklevel=2,
    )


def _interpret(flow: Flow, values: Values, times: np.ndarray) -> None:
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        model, start = flow.model, np.array(flow.model.start_values(values))
        count, t = model.states.size, np.float64(0) if model.is_continuous else 0
        model.flat_functions().law(start[:count], start[count:], model.numpy_arguments(values), t)
        for steps in trajectory_checks.of_flow(flow, values, times):
            interpreted = steps.interpreter(Reading())
            for step in range(len(steps.times)):
                interpreted(step)
