"""Steps of differential equations, compiled into their callers."""

from typing import Any

from hpcopt.kernels.jit import inlined
from hpcopt.kernels.memory import add_scaled


def runge_kutta(rates: Any) -> Any:
    """The classical fourth-order step. `rates(state, forcing, p, t)` returns the state's slope, and that of a cost."""

    @inlined
    def step(state: Any, forcing: Any, p: Any, t: float, tick: float) -> Any:
        """Takes the forcing at the step's start, middle and end. Returns the next state, and the step's cost."""
        (start, middle, end), half = forcing, tick / 2
        k1, c1 = rates(state, start, p, t)
        k2, c2 = rates(add_scaled(state, half, k1), middle, p, t + half)
        k3, c3 = rates(add_scaled(state, half, k2), middle, p, t + half)
        k4, c4 = rates(add_scaled(state, tick, k3), end, p, t + tick)
        slope = add_scaled(add_scaled(k1, 1.0, k4), 2.0, add_scaled(k2, 1.0, k3))
        return add_scaled(state, tick / 6, slope), tick / 6 * (c1 + c4 + 2 * (c2 + c3))

    return step
