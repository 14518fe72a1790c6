"""Control problems on models that move through time, in steps or continuously."""

import functools
import math
import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.kernels import dynamics
from hpcopt.kernels.cache import digest, once
from hpcopt.kernels.memory import VECTOR
from hpcopt.kernels.space import address_of
from hpcopt.kernels.user_code import translate, uncompiled
from hpcopt.parameters import Parameter, non_negative, whole
from hpcopt.problems import diagnosis
from hpcopt.problems.base import BoundedProblem, Trajectory, Values, declare, flatten
from hpcopt.problems.callables import adapt
from hpcopt.problems.landscape import Landscape, check_lattice, make_space

# A number, the name of a parameter, or a function of all parameters.
Quantity = float | str | Callable[[Any], float]
MOST_STATES = 500
MOST_TICKS = 1_000_000
_MOST_TICKS_CHECKED = 10_000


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
        self.parameters = declare(parameters, self._standard)
        self.main = adapt(law, self._role, ("state", "control", "p", "t"), 3, self.parameters)
        self._end = adapt(final or _no_final_cost, "final", ("state", "p"), 2, self.parameters)
        self._law, self._final = self.main.call, self._end.call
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

    @abstractmethod
    def _advance(
        self, law: Any, state: Any, rows: Any, p: Any, interval: int, sub: int, substeps: int, tick: float
    ) -> Any:
        """What `_tick` compiles, in plain Python."""

    def functions(self) -> list[Callable[..., Any]]:
        return [self.main.given, self._end.given, *filter(callable, self._quantities())]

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
        for doubt in self.main.doubts:
            warnings.warn(doubt, stacklevel=2)
        with diagnosis.compiling(self.main):
            try:
                if any(math.isfinite(self.cost(values, np.tile(trial, rows))) for trial in (middle, low, high)):
                    return
            except diagnosis.COMPILE_ERRORS:
                raise
            except Exception as error:
                raise InputError(f"{self.main.name} raised {error!r}\n{diagnosis.locate(error)}") from None
        _, intervals, substeps, _ = self.clock(values)
        place = self._interpret(values, middle, intervals * substeps, strict=True)
        raise InputError(f"the cost is NaN or infinite with controls at their bounds and halfway between\n{place}")

    def bounds(self, values: Values) -> list[list[float]]:
        """For each control: its lowest value, its highest, and the one that means no control."""
        return [self._resolve(quantities, values) for quantities in (self._low, self._high, self._idle)]

    def landscape(self, values: Values) -> Landscape:
        low, high, idle = (np.tile(bound, (self.clock(values)[0], 1)) for bound in self.bounds(values))
        space = make_space(self._address, self._numbers(values), low, high, values["resolution"], VECTOR)
        return Landscape(
            space, bool(values["resolution"]), idle.ravel(), None, functools.partial(self._retrace, values)
        )

    def trajectory(self, values: Values, candidate: np.ndarray) -> Trajectory:
        try:
            return Trajectory(*dynamics.trace(self.kernels, self._numbers(values), len(self._start), candidate))
        except diagnosis.COMPILE_ERRORS:
            raise
        except Exception as error:
            raise diagnosis.retraced(error, functools.partial(self._retrace, values), candidate[None]) from None

    def cost(self, values: Values, candidate: np.ndarray) -> float:
        return self.trajectory(values, candidate).cost

    def in_python(self, values: Values) -> Callable[[np.ndarray], float] | None:
        _, intervals, substeps, _ = self.clock(values)
        is_cheap = intervals * substeps <= _MOST_TICKS_CHECKED
        return functools.partial(self._follow, self._law, self._final, values) if is_cheap else None

    def _retrace(self, values: Values, candidate: np.ndarray) -> float:
        return self._follow(uncompiled(self._law), uncompiled(self._final), values, candidate)

    def _follow(self, law: Any, final: Any, values: Values, candidate: np.ndarray) -> float:
        """The cost, in plain Python."""
        _, intervals, substeps, tick = self.clock(values)
        rows, p = candidate.reshape(-1, len(self._low)), self.numpy_arguments(values)
        state, total = np.array(self._initial_state(values)), 0.0
        for interval in range(intervals):
            for sub in range(substeps):
                state, running = self._advance(
                    law, state, rows[interval : interval + 2], p, interval, sub, substeps, tick
                )
                total += running
        return float(total + final(tuple(state), p))

    @functools.cached_property
    def kernels(self) -> dynamics.Kernels:
        law, final, key = self._compilable()
        shape = dynamics.Shape(len(self._start), len(self._low), self.arguments_type, self.is_continuous)
        key = digest(key, self._role, str(shape), shape.parameters.fields)
        built: dynamics.Kernels = once(key, lambda: dynamics.build_kernels(self._tick(law, shape), final, shape, key))
        return built

    def _compilable(self) -> tuple[Any, Any, object]:
        """The law and the final cost, ready to inline, and what identifies both."""
        (law, law_key), (final, final_key) = translate(self._law), translate(self._final)
        return law, final, (law_key, final_key)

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
        p = self.numpy_arguments(values)
        for index in range(ticks):
            time = index * tick if self.is_continuous else index
            result, place = diagnosis.call(self.main, tuple(state), tuple(control), p, time, strict=strict)
            self._check_result(result, place)
            state = state + tick * np.array(result[0]) if self.is_continuous else np.array(result[0], float)
            if strict and not np.isfinite([*state, result[1]]).all():
                return place
        cost, place = diagnosis.call(self._end, tuple(state), p, strict=strict)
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

    def _advance(
        self, law: Any, state: Any, rows: Any, p: Any, interval: int, sub: int, substeps: int, tick: float
    ) -> Any:
        following, cost = law(tuple(state), tuple(rows[0]), p, interval)
        return np.array(following, float), cost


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

    def _advance(
        self, law: Any, state: Any, rows: Any, p: Any, interval: int, sub: int, substeps: int, tick: float
    ) -> Any:
        slope = total = np.zeros(len(state) + 1)
        for share, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
            control = rows[0] + (sub + share) / substeps * (rows[1] - rows[0])
            time = (interval * substeps + sub) * tick + share * tick
            rates, cost = law(tuple(state + share * tick * slope[:-1]), tuple(control), p, time)
            slope = np.array([*rates, cost], float)
            total = total + weight * tick / 6 * slope
        return state + total[:-1], total[-1]
