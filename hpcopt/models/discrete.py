"""Models that move in steps."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from hpcopt.models.base import Model, Quantity
from hpcopt.models.events import Event
from hpcopt.parameters import Parameter, non_negative, whole
from hpcopt.stepping.schedule import TimeGrid
from hpcopt.system.chance.draws import MeanDraws
from hpcopt.usercode.arguments import Values
from hpcopt.usercode.best_known import BestKnown
from hpcopt.usercode.callables import Adapted, adapt, requires


class DiscreteModel(Model):
    """A model in steps of time. It may have controls, to choose at each step.

    Args:
        step: `step(state, control, p)` or `step(state, control, p, t)` returns the next state, as a tuple, and the
            running cost. It is called `horizon` - 1 times. Without controls, `step(state, p)` or `step(state, p, t)`
            returns only the tuple. A further argument named `rng` gets a source of random numbers, with `random`,
            `normal`, `gamma`, `poisson` and `binomial` as in numpy's `Generator`.
        states: Each name and its initial value: a number, the name of a parameter, or a function of `p`. If that is
            an array, the state is a vector or a matrix, and the functions get and return it as one.
        controls: Each name and its (low, high) bounds, given in the same ways.
        final: `final(state, p)` returns the cost of the last state.
        parameters: Each name and its default, as a number, an array or a `Parameter`. `horizon` (10) and `resolution`
            (0.001), the spacing of the controls' values, are always there.
        no_control: The value of each control when nothing is done. By default it is the lower bound.
        best_known: The best cost, against which hits are counted. A number holds at the default parameters only. A
            function `best_known(p)` gives it for any parameters, or None where it is unknown.
        outputs: Each name and its function of `(state, p)` or `(state, p, t)`: what can be observed besides the states.
        derived: Each name and its function of `p`. A fit reports these with intervals.
        path_constraints: `path_constraints(state, control, p)`, or with `t`, returns a number, a tuple or an array.
            Each must be at most 0 at every step, up to the parameter `feasibility` (1e-5).
        final_constraints: `final_constraints(state, p)` returns the same, for the last state.
        events: A list of `Event`, each a jump of the state at given times or on a condition.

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
    role = "step"
    random_step: Adapted | None = None  # This takes `rng` last, if the step has one.

    def __init__(
        self,
        step: Callable[..., Any],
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
    ) -> None:
        rest = path_constraints, final_constraints, events
        super().__init__(step, final, states, controls, parameters, no_control, best_known, outputs, derived, *rest)

    def _adapted(self, rates: Any, offered: tuple[str, ...], names: Collection[str]) -> Adapted:
        if "rng" in names or not requires(rates, "rng"):
            return super()._adapted(rates, offered, names)
        self.random_step = adapt(rates, self.role, offered, len(offered) - 1, names, "rng")
        self.may_be_random = True
        step, means = self.random_step.call, MeanDraws()
        return self.random_step._replace(call=lambda *arguments: step(*arguments, means))

    @property
    def needs_tracing(self) -> bool:
        return super().needs_tracing or self.may_be_random

    def sample_times(self, values: Values) -> np.ndarray:
        return np.arange(float(values["horizon"]))

    def time_grid(self, values: Values) -> TimeGrid:
        return TimeGrid(values["horizon"] - 1, 1, 1.0, 0)

    def advance(self, rates: Any, state: Any, inputs: Callable[[float], Any], p: Any, length: float) -> Any:
        control, time = inputs(0)
        following, cost = rates(state, control, p, time)
        return np.array(following, float), cost
