"""Models that move in steps."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from hpcopt.kernels import dynamics
from hpcopt.models.base import Model, Quantity
from hpcopt.parameters import Parameter, non_negative, whole
from hpcopt.usercode.arguments import Values


class DiscreteModel(Model):
    """A model in steps of time. It may have controls, to choose at each step.

    Args:
        step: `step(state, control, p)` or `step(state, control, p, t)` returns the next state, as a tuple, and the
            running cost. It is called `horizon` - 1 times. Without controls, `step(state, p)` or `step(state, p, t)`
            returns only the tuple.
        states: Each name and its initial value: a number, the name of a parameter, or a function of `p`.
        controls: Each name and its (low, high) bounds, given in the same ways.
        final: `final(state, p)` returns the cost of the last state.
        parameters: Each name and its default, as a number or a `Parameter`. `horizon` (10) and `resolution` (0.001),
            the spacing of the controls' values, are always there.
        no_control: The value of each control when nothing is done. By default it is the lower bound.
        best_known: The best cost at the default parameters, against which hits are counted.
        outputs: Each name and its function of `(state, p)` or `(state, p, t)`: what can be observed besides the states.
        derived: Each name and its function of `p`. A fit reports these with intervals.

    Example:
        >>> def step(state, control, p):
        ...     infected = state[0] * p.growth * (1 - control[0])
        ...     return (infected,), infected + control[0]
        >>> model = hpcopt.DiscreteModel(step, states={"I": 1}, controls={"u": (0, 0.5)}, parameters={"growth": 2})
        >>> hpcopt.cost(model, 0.5)
        13.5
    """

    _standard: ClassVar = {"horizon": whole(10, at_least=2), "resolution": non_negative(0.001)}
    _without_controls: ClassVar = {"horizon": whole(10, 2, 1_000_000)}
    _role = "step"

    def __init__(
        self,
        step: Callable[..., Any],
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
        super().__init__(step, final, states, controls, parameters, no_control, best_known, outputs, derived)

    def sample_times(self, values: Values) -> np.ndarray:
        return np.arange(float(values["horizon"]))

    def clock(self, values: Values) -> tuple[int, int, int, float]:
        return values["horizon"] - 1, values["horizon"] - 1, 1, 1.0

    def _tick(self, law: Any, shape: dynamics.Shape) -> Any:
        return dynamics.discrete_tick(law, shape)

    def _advance(
        self, law: Any, state: Any, rows: Any, p: Any, interval: int, sub: int, substeps: int, tick: float
    ) -> Any:
        following, cost = law(tuple(state), tuple(rows[0]), p, interval)
        return np.array(following, float), cost
