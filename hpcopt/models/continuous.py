"""Models in continuous time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from hpcopt.errors import InputError
from hpcopt.models.base import Model, Quantity
from hpcopt.models.events import Event
from hpcopt.parameters import OneOf, Parameter, non_negative, optional, whole
from hpcopt.stepping.schedule import TimeGrid
from hpcopt.usercode.arguments import Values
from hpcopt.usercode.best_known import BestKnown

AUTO = "auto"


class ContinuousModel(Model):
    """A system of differential equations. Its controls, if it has any, are chosen at evenly spaced knots.

    Args:
        rates: `rates(state, control, p)` or `rates(state, control, p, t)` returns the rates of change of the state,
            as a tuple, and the cost per unit of time. Without controls, `rates(state, p)` or `rates(state, p, t)`
            returns only the tuple.
        states, controls, final, no_control, best_known, outputs, derived, events: As for `DiscreteModel`.
        path_constraints, final_constraints: As for `DiscreteModel`. The former hold at every substep.
        parameters: Each name and its default. These are always there: `duration` (1); `knots` (13); `substeps` (30, or
            "auto"), the Runge-Kutta steps between two knots; `interpolation` ("linear", or "constant" to hold a control
            from one knot to the next); and `resolution` (0, which is none). Without controls, those are `duration` and
            `samples` (101), the number of times in a simulated trajectory.
        steady_state: If this is given, the model first runs from its initial values until it is steady, and begins
            there. Meanwhile some parameters have other values, as in `{"dose": 0}`, or `{}` for none. A value may also
            name a parameter. This needs a model without controls.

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
        "substeps": replace(optional(whole(30), AUTO), default=30, integer=True),
        "interpolation": OneOf("linear", ("linear", "constant")),
        "resolution": non_negative(0.0),
    }
    _without_controls: ClassVar = {"duration": Parameter(1.0, above=0), "samples": whole(101, 2, 1_000_000)}
    role = "rates"
    is_continuous = True

    def __init__(
        self,
        rates: Callable[..., Any],
        *,
        states: Mapping[str, Quantity],
        controls: Mapping[str, tuple[Quantity, Quantity]] | None = None,
        final: Callable[..., float] | None = None,
        parameters: Mapping[str, ArrayLike | str | Parameter] | None = None,
        no_control: Mapping[str, Quantity] | None = None,
        best_known: BestKnown = None,
        outputs: Mapping[str, Callable[..., float]] | None = None,
        derived: Mapping[str, Callable[..., float]] | None = None,
        path_constraints: Callable[..., Any] | None = None,
        final_constraints: Callable[..., Any] | None = None,
        events: Sequence[Event] = (),
        steady_state: Mapping[str, float | str] | None = None,
    ) -> None:
        rest = path_constraints, final_constraints, events
        super().__init__(rates, final, states, controls, parameters, no_control, best_known, outputs, derived, *rest)
        if steady_state is not None:
            if controls is not None or not isinstance(steady_state, Mapping):
                raise InputError("steady_state needs a model without controls, and a dict of parameters' values")
            self.steady_state = self.checked_changes("steady_state", steady_state)

    def sample_times(self, values: Values) -> np.ndarray:
        return np.linspace(0, values["duration"], values["samples"])

    def time_grid(self, values: Values) -> TimeGrid:
        intervals, substeps = values["knots"] - 1, self._counted(values)["substeps"]
        is_held = isinstance(self.parameters["interpolation"], OneOf) and values["interpolation"] == "constant"
        return TimeGrid(intervals, substeps, values["duration"] / (intervals * substeps), int(not is_held))

    def arguments(self, values: Values) -> Any:
        return super().arguments(self._counted(values))

    def _counted(self, values: Values) -> Values:
        """Until simulation/accuracy.py has chosen the substeps, one stands in for them."""
        return {**values, "substeps": 1} if values.get("substeps") == AUTO else values

    def advance(self, rates: Any, state: Any, inputs: Callable[[float], Any], p: Any, length: float) -> Any:
        """This step is written apart from the compiled one, which it is there to check."""
        slope = total = np.zeros(len(state) + 1)
        for share, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
            control, time = inputs(share)
            change, cost = rates(state + share * length * slope[:-1], control, p, time)
            slope = np.array([*change, cost], float)
            total = total + weight * length / 6 * slope
        return state + total[:-1], total[-1]
