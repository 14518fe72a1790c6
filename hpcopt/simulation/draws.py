"""Refuses random numbers where they have no meaning: in the rates of an adaptive solve, and in a fit."""

import contextlib
import warnings
from collections.abc import Sequence

import numpy as np

from hpcopt.errors import Halt, InputError
from hpcopt.simulation import trajectory_checks
from hpcopt.simulation.simulator import Simulator
from hpcopt.usercode.arguments import Values
from hpcopt.usercode.readings import Reading

_REPEATS = 64
_SWITCH = "Use the mean in place of the draw, or put the draw under an `if` on a parameter that switches it off"


def refuse_random_rates(simulator: Simulator, values: Values) -> None:
    """The integrator calls the rates as often as it likes, so the noise would depend on its steps."""
    try:
        place = _draw_in_rates(simulator, values) if simulator.model.is_continuous else None
    except Exception:
        return  # A run that meets the same error will report it.
    if place is not None:
        raise Halt(
            f"{simulator.model.code.name} draws random numbers, so the solution would depend on the integrator's "
            f"steps. Write a random model in steps of time, as a DiscreteModel, or as a "
            f"CompartmentModel\n{place}"
        )


def _draw_in_rates(simulator: Simulator, values: Values) -> str | None:
    """Quote the line of a draw that changes the rates, if there is one."""
    model = simulator.model
    times, record, watch = np.linspace(0, values["duration"], 256), simulator.record(values), model.watch
    options, start = simulator.options(values, times), np.array(model.start_values(values))
    (states,) = simulator.solve(options, record[None].copy())[:, :, : model.states.size]
    states = np.where(np.isnan(states), start[: model.states.size], states)

    def compiled() -> np.ndarray:
        return simulator.rates(options, record, times, states)

    if watch.has_drawn(compiled) and any(
        not np.array_equal(compiled(), compiled(), equal_nan=True) for _ in range(_REPEATS)
    ):
        rates, p = model.flat_functions().rates, model.numpy_arguments(values)
        place = watch.first_draw(lambda: [rates(y, start[len(y) :], p, t) for y, t in zip(states, times, strict=True)])
        return place or model.code.place
    return None


def refuse_in_fit(simulator: Simulator, trials: Sequence[Values], times: np.ndarray) -> None:
    """A draw that never changes a result, such as one that is multiplied by 0, only gets a warning."""
    model, watch, records = simulator.model, simulator.model.watch, []
    for values in trials:
        with contextlib.suppress(InputError):  # The initial state may have no value at these parameters.
            records.append(simulator.record(values))
    options = simulator.options(trials[0], times)

    def solved() -> np.ndarray:
        with contextlib.suppress(Exception):  # A run that meets the same error will report it.
            return simulator.solve(options, np.array(records))
        return np.array(np.nan)

    if not watch.has_drawn(solved):
        return
    places = (watch.first_draw(lambda: _interpret(simulator, values, times)) for values in trials)  # noqa: B023
    place, first = next(filter(None, places), model.code.place), solved()
    if np.isnan(first).all() or any(not np.array_equal(first, solved(), equal_nan=True) for _ in range(_REPEATS)):
        raise Halt(
            "the model draws random numbers, and a fit's likelihood is that of a model that does not: its estimates "
            f"and intervals would be wrong. {_SWITCH}. Or draw from a step's argument `rng`, for a fit by particle "
            f"filters\n{place}"
        )
    warnings.warn(
        "the model draws random numbers. They changed nothing in repeated trial solves, but if they ever do, the fit "
        f"is wrong. {_SWITCH}\n{place}",
        stacklevel=2,
    )


def _interpret(simulator: Simulator, values: Values, times: np.ndarray) -> None:
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        model, start = simulator.model, np.array(simulator.model.start_values(values))
        count, t = model.states.size, np.float64(0) if model.is_continuous else 0
        model.flat_functions().rates(start[:count], start[count:], model.numpy_arguments(values), t)
        for steps in trajectory_checks.of_simulator(simulator, values, times):
            interpreted = steps.interpreter(Reading())
            for step in range(len(steps.times)):
                interpreted(step)
