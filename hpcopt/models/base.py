"""What models in steps and in continuous time share."""

import functools
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.kernels import dynamics
from hpcopt.kernels.cache import digest, once
from hpcopt.kernels.space import address_of
from hpcopt.kernels.user_code import translate, uncompiled
from hpcopt.parameters import Parameter
from hpcopt.usercode import diagnosis
from hpcopt.usercode.arguments import Parameterised, Values, declare, flatten
from hpcopt.usercode.callables import Adapted, adapt

# A number, the name of a parameter, or a function of all parameters.
Quantity = float | str | Callable[[Any], float]
MOST_STATES = 500
MOST_TICKS = 1_000_000
_MOST_TICKS_CHECKED = 10_000


def _no_final_cost(state: Any, p: Any) -> float:
    return 0.0


class Trajectory(NamedTuple):
    cost: float
    states: np.ndarray  # (state, time)


class Model(Parameterised, ABC):
    """Its controls, if it has any, come as one flat array, with entry `step * controls + control`."""

    is_continuous = False
    tolerance = 0.001  # above the best known cost, for a hit
    compiles_quantities = True  # whether its initial values can be computed in the lanes
    _standard: ClassVar[dict[str, Parameter]]
    _without_controls: ClassVar[dict[str, Parameter]]  # its standard parameters then
    _role: ClassVar[str]

    def __init__(
        self,
        law: Callable[..., Any],
        final: Callable[..., float] | None,
        states: Mapping[str, Quantity],
        controls: Mapping[str, tuple[Quantity, Quantity]] | None,
        parameters: Mapping[str, Any] | None,
        no_control: Mapping[str, Quantity] | None,
        best_known: float | None,
        outputs: Mapping[str, Callable[..., float]] | None,
        derived: Mapping[str, Callable[..., float]] | None,
    ) -> None:
        self.parameters = declare(parameters, self._without_controls if controls is None else self._standard)
        offered = ("state", "p", "t") if controls is None else ("state", "control", "p", "t")
        self.code = adapt(law, self._role, offered, len(offered) - 1, self.parameters)
        if controls is None and (final or no_control or best_known is not None):
            raise InputError("final, no_control and best_known belong to a model with controls, and this one has none")
        self._end = adapt(final or _no_final_cost, "final", ("state", "p"), 2, self.parameters)
        self._law, self._final = self.code.call, self._end.call
        for role, table, entry in (("states", states, "its initial value"), ("controls", controls, "(low, high)")):
            is_valid = isinstance(table, Mapping) and 0 < len(table) <= MOST_STATES
            if not is_valid and (table is not None or role == "states"):
                raise InputError(f"{role} must be a dict from each name to {entry}, with 1 to {MOST_STATES} entries")
        controls = controls or {}
        self.outputs = self._named("outputs", outputs, ("state", "p", "t"), states)
        self.derived = self._named("derived", derived, ("p",), self.parameters)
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
        self.best_known: list[tuple[dict[str, Any], float]] = (
            [] if best_known is None else [({}, Parameter(0).check("best_known", best_known))]
        )

    def _named(self, role: str, table: Any, offered: tuple[str, ...], taken: Collection[str]) -> dict[str, Adapted]:
        if table is not None and not (isinstance(table, Mapping) and len(table) <= MOST_STATES):
            raise InputError(f"{role} must be a dict from each name to a function of {', '.join(offered[:2])}")
        for name in table or ():
            if not isinstance(name, str) or not name.strip() or not name.isprintable() or name in taken:
                other = "state" if role == "outputs" else "parameter"
                raise InputError(f"{role} has the key {shorten(name)}: expected a name that no {other} has")
        return {
            name: adapt(one, f"{role}[{name!r}]", offered, 1, self.parameters) for name, one in (table or {}).items()
        }

    @abstractmethod
    def sample_times(self, values: Values) -> np.ndarray:
        """At which a model without controls is simulated."""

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
        named = [one.given for one in (*self.outputs.values(), *self.derived.values())]
        return [self.code.given, self._end.given, *filter(callable, self._quantities()), *named]

    def structure(self) -> object:
        quantities = [None if callable(quantity) else quantity for quantity in self._quantities()]
        return self._role, self.state_names, self.control_names, quantities, *self.outputs, *self.derived

    def starts(self) -> list[Quantity]:
        """The initial state, and then the controls when nothing is done."""
        return [*self._start, *self._idle]

    def start_values(self, values: Values) -> list[float]:
        return [*self._initial_state(values), *self._resolve(self._idle, values)]

    def compilable_law(self) -> tuple[Any, object]:
        law, _, key = self._compilable()
        return law, key

    def check(self, values: Values) -> None:
        _, intervals, substeps, _ = self.clock(values)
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

    def try_out(self, values: Values) -> None:
        """Run the code and compile it, explaining any mistake by file and line."""
        low, high, _ = np.array(self.bounds(values))
        middle, rows = (low + high) / 2, self.clock(values)[0]
        self._interpret(values, middle, ticks=1, strict=False)
        for doubt in self.code.doubts:
            warnings.warn(doubt, stacklevel=2)
        with diagnosis.compiling(self.code):
            try:
                if any(math.isfinite(self.cost(values, np.tile(trial, rows))) for trial in (middle, low, high)):
                    return
            except diagnosis.COMPILE_ERRORS:
                raise
            except Exception as error:
                raise InputError(f"{self.code.name} raised {error!r}\n{diagnosis.locate(error)}") from None
        _, intervals, substeps, _ = self.clock(values)
        place = self._interpret(values, middle, intervals * substeps, strict=True)
        raise InputError(f"the cost is NaN or infinite with controls at their bounds and halfway between\n{place}")

    def times(self, values: Values, samples: int) -> np.ndarray:
        """When the entries of a control or a trajectory apply."""
        return np.linspace(0, values["duration"], samples) if self.is_continuous else np.arange(samples)

    def bounds(self, values: Values) -> list[list[float]]:
        """For each control: its lowest value, its highest, and the one that means no control."""
        return [self._resolve(quantities, values) for quantities in (self._low, self._high, self._idle)]

    def trajectory(self, values: Values, candidate: np.ndarray) -> Trajectory:
        try:
            return Trajectory(*dynamics.trace(self.kernels, self.numbers(values), len(self._start), candidate))
        except diagnosis.COMPILE_ERRORS:
            raise
        except Exception as error:
            raise diagnosis.retraced(error, functools.partial(self.retrace, values), candidate[None]) from None

    def cost(self, values: Values, candidate: np.ndarray) -> float:
        return self.trajectory(values, candidate).cost

    def in_python(self, values: Values) -> Callable[[np.ndarray], float] | None:
        _, intervals, substeps, _ = self.clock(values)
        is_cheap = intervals * substeps <= _MOST_TICKS_CHECKED
        return functools.partial(self._follow, self._law, self._final, values) if is_cheap else None

    def retrace(self, values: Values, candidate: np.ndarray) -> float:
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
    def address(self) -> int:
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

    def numbers(self, values: Values) -> np.ndarray:
        return dynamics.pack(*self.clock(values)[1:], self._initial_state(values), flatten(self.arguments(values)))

    def _interpret(self, values: Values, control: np.ndarray, ticks: int, strict: bool) -> str:
        """Step the model in Python, checking what it returns. Gives the place that the last cost came from."""
        state, tick = np.array(self._initial_state(values)), self.clock(values)[3]
        p = self.numpy_arguments(values)
        for index in range(ticks):
            time = index * tick if self.is_continuous else index
            result, place = diagnosis.call(self.code, tuple(state), tuple(control), p, time, strict=strict)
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
