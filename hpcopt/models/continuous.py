"""Models in continuous time."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from hpcopt.kernels import dynamics
from hpcopt.models.base import Model, Quantity
from hpcopt.parameters import Parameter, non_negative, whole
from hpcopt.usercode.arguments import Values


class ContinuousModel(Model):
    """A system of differential equations. Its controls, if it has any, are linear between evenly spaced knots.

    Args:
        rates: `rates(state, control, p)` or `rates(state, control, p, t)` returns the rates of change of the state,
            as a tuple, and the cost per unit of time. Without controls, `rates(state, p)` or `rates(state, p, t)`
            returns only the tuple.
        states, controls, final, no_control, best_known, outputs, derived: As for `DiscreteModel`.
        parameters: Each name and its default. `duration` (1), `knots` (13), `substeps` (30), the Runge-Kutta steps
            between two knots, and `resolution` (0, which is none) are always there. Without controls, those are
            `duration` and `samples` (101), the number of times in a simulated trajectory.

    Example:
        >>> def rates(state, control, p):
        ...     return (-control[0] * state[0],), state[0]
        >>> model = hpcopt.ContinuousModel(rates, states={"I": 1}, controls={"u": (0, 1)})
        >>> round(hpcopt.cost(model, 1), 6)  # 1 - 1/e
        0.632121
    """

    _standard: ClassVar = {
        "duration": Parameter(1.0, above=0),
        "knots": whole(13, at_least=2),
        "substeps": whole(30),
        "resolution": non_negative(0.0),
    }
    _without_controls: ClassVar = {"duration": Parameter(1.0, above=0), "samples": whole(101, 2, 1_000_000)}
    _role = "rates"
    is_continuous = True

    def __init__(
        self,
        rates: Callable[..., Any],
        *,
        states: Mapping[str, Quantity],
        controls: Mapping[str, tuple[Quantity, Quantity]] | None = None,
        final: Callable[..., float] | None = None,
        parameters: Mapping[str, float | Parameter] | None = None,
        no_control: Mapping[str, Quantity] | None = None,
        best_known: float | None = None,
        outputs: Mapping[str, Callable[..., float]] | None = None,
        derived: Mapping[str, Callable[..., float]] | None = None,
    ) -> None:
        super().__init__(rates, final, states, controls, parameters, no_control, best_known, outputs, derived)

    def sample_times(self, values: Values) -> np.ndarray:
        return np.linspace(0, values["duration"], values["samples"])

    def clock(self, values: Values) -> tuple[int, int, int, float]:
        knots, substeps = values["knots"], values["substeps"]
        return knots, knots - 1, substeps, values["duration"] / ((knots - 1) * substeps)

    def _tick(self, law: Any, shape: dynamics.Shape) -> Any:
        return dynamics.runge_kutta_tick(law, shape)

    def _advance(
        self, law: Any, state: Any, rows: Any, p: Any, interval: int, sub: int, substeps: int, tick: float
    ) -> Any:
        """Written apart from the compiled step, which it is there to check."""
        slope = total = np.zeros(len(state) + 1)
        for share, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
            control = rows[0] + (sub + share) / substeps * (rows[1] - rows[0])
            time = (interval * substeps + sub) * tick + share * tick
            rates, cost = law(tuple(state + share * tick * slope[:-1]), tuple(control), p, time)
            slope = np.array([*rates, cost], float)
            total = total + weight * tick / 6 * slope
        return state + total[:-1], total[-1]
