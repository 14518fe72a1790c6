"""Control problems on models that move through time, in steps or continuously."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.kernels import dynamics
from hpcopt.kernels.cache import digest
from hpcopt.kernels.jit import inlined
from hpcopt.kernels.space import address_of
from hpcopt.kernels.user_code import translate
from hpcopt.parameters import Parameter, non_negative, whole
from hpcopt.problems import diagnosis
from hpcopt.problems.base import BoundedProblem, Trajectory, Values, declare, flatten
from hpcopt.problems.landscape import Landscape, check_lattice, make_space

# A number, the name of a parameter, or a function of all parameters.
Quantity = float | str | Callable[[Any], float]
MOST_STATES = 500
MOST_TICKS = 1_000_000


def _no_final_cost(state: Any, p: Any) -> float:
    return 0.0


class DynamicModel(BoundedProblem):
    _standard: ClassVar[dict[str, Parameter]]
    _role: ClassVar[str]

    def __init__(
        self,
        law: Callable[..., Any],
        final: Callable[..., float] | None,
        states: Mapping[str, Quantity],
        controls: Mapping[str, tuple[Quantity, Quantity]],
        parameters: Mapping[str, Any] | None,
        no_control: Mapping[str, Quantity] | None,
        best_known: float | None,
    ) -> None:
        self._law, self._final = law, final or _no_final_cost
        forms = {3: "(state, control, p)", 4: "(state, control, p, t)"}
        self._takes_time = diagnosis.arity(law, self._role, forms) == 4
        diagnosis.arity(self._final, "final", {2: "(state, p)"})
        self.parameters = declare(parameters, self._standard)
        for role, table, entry in (("states", states, "its initial value"), ("controls", controls, "(low, high)")):
            if not isinstance(table, Mapping) or not 0 < len(table) <= MOST_STATES:
                raise InputError(f"{role} must be a dict from each name to {entry}, with 1 to {MOST_STATES} entries")
        for name, bounds in controls.items():
            if not isinstance(bounds, Sequence) or isinstance(bounds, str) or len(bounds) != 2:
                raise InputError(f"controls[{name!r}] = {shorten(bounds)}: expected (low, high)")
        for name in no_control or ():
            if name not in controls:
                raise InputError(f"no_control names the unknown control {name!r}. {suggest(name, controls)}")
        self.state_names, self.control_names = list(map(str, states)), list(map(str, controls))
        self._start = list(states.values())
        self._low, self._high = ([bounds[side] for bounds in controls.values()] for side in (0, 1))
        self._idle = [(no_control or {}).get(name, bounds[0]) for name, bounds in controls.items()]
        for quantity in self._quantities():
            if isinstance(quantity, str) and quantity not in self.parameters:
                raise InputError(f"{quantity!r} is not a parameter. {suggest(quantity, self.parameters)}")
            if not (isinstance(quantity, str) or callable(quantity) or diagnosis.is_number(quantity)):
                raise InputError(f"{shorten(quantity)}: expected a number, a parameter's name or a function of p")
        self.best_known = [] if best_known is None else [({}, Parameter(0).check("best_known", best_known))]

    @abstractmethod
    def clock(self, values: Values) -> tuple[int, int, int, float]:
        """Rows of controls, intervals of time, ticks per interval, and the length of a tick."""

    @abstractmethod
    def _tick(self, law: Any, shape: dynamics.Shape) -> Any: ...

    def functions(self) -> list[Callable[..., Any]]:
        return [self._law, self._final, *filter(callable, self._quantities())]

    def structure(self) -> object:
        quantities = [None if callable(quantity) else quantity for quantity in self._quantities()]
        return self._role, self.state_names, self.control_names, quantities

    def check(self, values: Values) -> None:
        rows, intervals, substeps, _ = self.clock(values)
        if intervals * substeps > MOST_TICKS:
            raise InputError(f"the model takes {intervals * substeps:,} steps in time; the limit is {MOST_TICKS:,}")
        low, high, _ = self.bounds(values)
        for name, lowest, highest, *names in zip(self.control_names, low, high, self._low, self._high, strict=True):
            if not -math.inf < lowest <= highest < math.inf:
                set_by = " and ".join(f"problem.{bound}" for bound in names if isinstance(bound, str))
                raise InputError(
                    f"control {name} has bounds [{lowest!r}, {highest!r}]{f' from {set_by}' if set_by else ''}: "
                    "expected finite numbers, the lower one first"
                )
        check_lattice(rows * len(low), max(b - a for a, b in zip(low, high, strict=True)), values["resolution"])

    def rehearse(self, values: Values) -> None:
        low, high, _ = np.array(self.bounds(values))
        middle, rows = (low + high) / 2, self.clock(values)[0]
        self._interpret(values, middle, ticks=1, strict=False)
        raised = None
        with diagnosis.compiling(self._law):
            try:
                if any(math.isfinite(self.cost(values, np.tile(trial, rows))) for trial in (middle, low, high)):
                    return
            except diagnosis.COMPILE_ERRORS:
                raise
            except Exception as error:
                raised = error  # compiled code cannot say where, but the interpreter below can
        _, intervals, substeps, _ = self.clock(values)
        for trial in (middle, low, high) if raised else [middle]:
            place = self._interpret(values, trial, intervals * substeps, strict=not raised)
        if raised:
            raise raised
        raise InputError(f"the cost is NaN or infinite with controls at their bounds and halfway between\n{place}")

    def bounds(self, values: Values) -> list[list[float]]:
        """For each control: its lowest value, its highest, and the one that means no control."""
        return [self._resolve(quantities, values) for quantities in (self._low, self._high, self._idle)]

    def landscape(self, values: Values) -> Landscape:
        low, high, idle = (np.tile(bound, (self.clock(values)[0], 1)) for bound in self.bounds(values))
        space = make_space(self._address, self._numbers(values), low, high, values["resolution"])
        return Landscape(space, bool(values["resolution"]), idle.ravel())

    def trajectory(self, values: Values, candidate: np.ndarray) -> Trajectory:
        return Trajectory(*dynamics.trace(self.kernels, self._numbers(values), len(self._start), candidate))

    def cost(self, values: Values, candidate: np.ndarray) -> float:
        return self.trajectory(values, candidate).cost

    @functools.cached_property
    def kernels(self) -> dynamics.Kernels:
        law, final, key = self._compilable()
        shape = dynamics.Shape(len(self._start), len(self._low), self.arguments_type, self.is_continuous)
        key = digest(key, self._role, str(shape), shape.parameters.fields)
        return dynamics.build_kernels(self._tick(law, shape), final, shape, key)

    def _compilable(self) -> tuple[Any, Any, object]:
        """The law as a function of (state, control, p, t), the final cost, and what identifies both."""
        (law, law_key), (final, final_key) = translate(self._law), translate(self._final)
        timed = law if self._takes_time else inlined(lambda state, control, p, t: law(state, control, p))
        return timed, final, (law_key, final_key)

    @functools.cached_property
    def _address(self) -> int:
        return address_of(self.kernels.cost)

    def _quantities(self) -> list[Quantity]:
        return [*self._start, *self._low, *self._high, *self._idle]

    def _resolve(self, quantities: list[Quantity], values: Values) -> list[float]:
        p = self.arguments(values) if any(map(callable, quantities)) else None
        try:
            return [float(values[q] if isinstance(q, str) else q(p) if callable(q) else q) for q in quantities]
        except Exception as error:
            raise InputError(f"a bound or initial value raised {error!r}\n{diagnosis.locate(error)}") from None

    def _initial_state(self, values: Values) -> list[float]:
        return self._resolve(self._start, values)

    def _numbers(self, values: Values) -> np.ndarray:
        return dynamics.pack(*self.clock(values)[1:], self._initial_state(values), flatten(self.arguments(values)))

    def _interpret(self, values: Values, control: np.ndarray, ticks: int, strict: bool) -> str:
        """Step the model in Python, checking what it returns. Gives the place that the last cost came from."""
        state, tick = np.array(self._initial_state(values)), self.clock(values)[3]
        p = self._tuple(*(np.float64(v) if isinstance(v, float) else v for v in self.arguments(values)))
        for index in range(ticks):
            time = [index * tick if self.is_continuous else index] if self._takes_time else []
            result, place = diagnosis.call(self._law, tuple(state), tuple(control), p, *time, strict=strict)
            self._check_result(result, place)
            state = state + tick * np.array(result[0]) if self.is_continuous else np.array(result[0], float)
            if strict and not np.isfinite([*state, result[1]]).all():
                return place
        cost, place = diagnosis.call(self._final, tuple(state), p, strict=strict)
        if not diagnosis.is_number(cost):
            raise InputError(f"final must return one number, but returns {diagnosis.describe(cost)}\n{place}")
        return place

    def _check_result(self, result: Any, place: str) -> None:
        count, names = len(self._start), ", ".join(self.state_names)
        if not isinstance(result, tuple) or len(result) != 2 or not isinstance(result[0], tuple):
            found = diagnosis.describe(result)
            if isinstance(result, tuple) and len(result) == 2:
                found = f"{diagnosis.describe(result[0])} in first place"
        elif len(result[0]) != count:
            found = f"a tuple of {len(result[0])} for the {count} states"
        elif odd := [value for value in (*result[0], result[1]) if not diagnosis.is_number(value)]:
            found = f"{diagnosis.describe(odd[0])} where a number belongs"
        else:
            return
        raise InputError(f"{self._role} must return ({names}), running cost; but it returns {found}\n{place}")


class DiscreteModel(DynamicModel):
    """`step(state, control, p[, t])` returns the next state and the running cost; there are `horizon` - 1 steps."""

    _standard: ClassVar = {"horizon": whole(10, at_least=2), "resolution": non_negative(0.001)}
    _role = "step"

    def __init__(
        self,
        step: Callable[..., Any],
        *,
        states: Mapping[str, Quantity],
        controls: Mapping[str, tuple[Quantity, Quantity]],
        final: Callable[..., float] | None = None,
        parameters: Mapping[str, Any] | None = None,
        no_control: Mapping[str, Quantity] | None = None,
        best_known: float | None = None,
    ) -> None:
        super().__init__(step, final, states, controls, parameters, no_control, best_known)

    def clock(self, values: Values) -> tuple[int, int, int, float]:
        return values["horizon"] - 1, values["horizon"] - 1, 1, 1.0

    def _tick(self, law: Any, shape: dynamics.Shape) -> Any:
        return dynamics.discrete_tick(law, shape)


class ContinuousModel(DynamicModel):
    """`rates(state, control, p[, t])` returns the rates of change of the state and of the cost."""

    _standard: ClassVar = {
        "duration": Parameter(1.0, above=0),
        "knots": whole(13, at_least=2),
        "substeps": whole(30),
        "resolution": non_negative(0.0),
    }
    _role = "rates"
    is_continuous = True

    def __init__(
        self,
        rates: Callable[..., Any],
        *,
        states: Mapping[str, Quantity],
        controls: Mapping[str, tuple[Quantity, Quantity]],
        final: Callable[..., float] | None = None,
        parameters: Mapping[str, Any] | None = None,
        no_control: Mapping[str, Quantity] | None = None,
        best_known: float | None = None,
    ) -> None:
        super().__init__(rates, final, states, controls, parameters, no_control, best_known)

    def clock(self, values: Values) -> tuple[int, int, int, float]:
        knots, substeps = values["knots"], values["substeps"]
        return knots, knots - 1, substeps, values["duration"] / ((knots - 1) * substeps)

    def _tick(self, law: Any, shape: dynamics.Shape) -> Any:
        return dynamics.runge_kutta_tick(law, shape)
