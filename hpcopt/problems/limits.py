"""Where a constraint on one state alone puts its limit, so that a figure can draw it beside that state."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.models.base import Model
from hpcopt.simulation.controlled import ControlledSimulator
from hpcopt.system.graph import ARRAYS, PARAMETERS, STATES, Program
from hpcopt.usercode.arguments import Values

KINDS = ["low", "high", "final"]
_MOST_STEPS = 20


def state_limits(model: Model, values: Values, states: np.ndarray) -> np.ndarray:
    """Find the limits near a trajectory's states. The result is shaped (state, kind), with NaN where there is none."""
    compiled, limits = ControlledSimulator.of(model, values), np.full((len(states), len(KINDS)), np.nan)
    if not compiled.is_traced:
        return limits
    functions, p, control = model.flat_functions(), model.numpy_arguments(values), model.bounds(values)[2]
    lone = model.by_shapes(
        "lone", values, lambda: (_lone_states(compiled.system.path), _lone_states(compiled.system.final)[1:])
    )
    for is_final, alone in enumerate(lone):
        for number, state in enumerate(alone):
            if state is None:
                continue

            def value(x: float, state: int = state, number: int = number, is_final: int = is_final) -> Any:
                moved = np.where(np.arange(len(states)) == state, x, states[:, -1])
                return (functions.ends(moved, p) if is_final else functions.path(moved, control, p, 0))[number]

            root, is_rising = _root(value, states[state].min(), states[state].max())
            kind = KINDS.index("final" if is_final else "high" if is_rising else "low")
            limits[state, kind] = (np.fmin if is_rising else np.fmax)(limits[state, kind], root)
    return limits


def _lone_states(program: Program) -> list[int | None]:
    """Return the state that each output depends on, if it depends on nothing else that varies."""
    found = []
    for output in range(program.size):
        varying = [source for source in program.sources(output) if source[0] not in (PARAMETERS, ARRAYS)]
        found.append(varying[0][1] if len(varying) == 1 and varying[0][0] == STATES else None)
    return found


def _root(function: Callable[[float], Any], first: float, second: float) -> tuple[float, bool]:
    """Find a root by the secant method, or else NaN, and tell whether the function rises there."""
    second = second if second > first else first + (abs(first) or 1.0)
    with np.errstate(all="ignore"):
        try:
            before, now = function(first), function(second)
            size = abs(before) + abs(now)
            for _ in range(_MOST_STEPS):
                slope = np.float64(now - before) / (second - first)
                first, second, before = second, second - now / slope, now
                if abs(now := function(second)) <= 1e-9 * size:
                    return second, bool(slope > 0)
        except (ArithmeticError, ValueError):
            pass
    return np.nan, False
