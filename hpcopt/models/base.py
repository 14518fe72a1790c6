"""The declaration that models in steps and in continuous time share."""

import copy
import functools
import math
import numbers
import types
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.introspection.generators import Watch
from hpcopt.introspection.tracebacks import caller, quote
from hpcopt.models.events import MOST_KINDS, Event, ModelEvent
from hpcopt.models.grouping import MOST_STATES, Grouping
from hpcopt.parameters import Parameter
from hpcopt.parameters.arrays import ArrayValue, in_words, is_array
from hpcopt.stepping.schedule import TimeGrid
from hpcopt.usercode import diagnosis
from hpcopt.usercode.arguments import FEASIBILITY, Parameterised, Values, declare, readable
from hpcopt.usercode.best_known import BestKnown, read_best_known
from hpcopt.usercode.callables import Adapted, adapt, by_name
from hpcopt.usercode.constraints import values_of

# A quantity is a number or an array, the name of a parameter, or a function of all parameters.
Quantity = ArrayLike | str | Callable[[Any], ArrayLike]
MOST_STEPS = 1_000_000


def _no_final_cost(state: Any, p: Any) -> float:
    return 0.0


class Functions(NamedTuple):
    """A model's own functions, on flat states and controls. The constraints are None if it has none."""

    rates: Any  # For a model in steps, this is the step.
    final: Any
    path: Any
    ends: Any


class Model(Parameterised, ABC):
    """A system that evolves in time. A candidate for its controls is flat, with entry `step * controls + control`."""

    is_continuous = may_be_random = False
    tolerance = 0.001  # A cost that is this near to the best known one is a hit.
    _standard: ClassVar[dict[str, Parameter]]
    _without_controls: ClassVar[dict[str, Parameter]]  # A model without controls has these instead.
    role: ClassVar[str]
    origin = ""  # A plain curve has a parameter of this name; see curves.py.
    steady_state: Mapping[str, float | str] | None = None  # The model begins at its steady state under these values.
    notes: Sequence[str] = ()  # These tell the user how a file was understood.
    required: tuple[str, ...] = ()  # These parameters have no default, and so must be set or fitted.

    def __init__(
        self,
        rates: Callable[..., Any],
        final: Callable[..., float] | None,
        states: Mapping[str, Quantity],
        controls: Mapping[str, tuple[Quantity, Quantity]] | None,
        parameters: Mapping[str, Any] | None,
        no_control: Mapping[str, Quantity] | None,
        best_known: BestKnown,
        outputs: Mapping[str, Callable[..., float]] | None,
        derived: Mapping[str, Callable[..., float]] | None,
        path_constraints: Callable[..., Any] | None,
        final_constraints: Callable[..., Any] | None,
        events: Sequence[Event],
    ) -> None:
        self._declared_at, self.is_constrained = caller(), (path_constraints, final_constraints) != (None, None)
        standard = self._without_controls if controls is None else self._standard
        self.parameters = declare(parameters, standard | (FEASIBILITY if self.is_constrained else {}))
        offered = ("state", "p", "t") if controls is None else ("state", "control", "p", "t")
        names = readable(self.parameters)
        self.code = self._adapted(rates, offered, names)
        if controls is None and (final or no_control or best_known is not None or self.is_constrained):
            raise InputError(
                "final, no_control, best_known and constraints belong to a model with controls, and this one has none"
            )
        self.final = adapt(final or _no_final_cost, "final", ("state", "p"), 2, names)
        self.path, self.ends = (
            None if given is None else adapt(given, role, arguments, fewest, names)
            for given, role, arguments, fewest in (
                (path_constraints, "path_constraints", offered, 3),
                (final_constraints, "final_constraints", ("state", "p"), 2),
            )
        )
        for role, table, entry in (("states", states, "its initial value"), ("controls", controls, "(low, high)")):
            is_valid = isinstance(table, Mapping) and 0 < len(table) <= MOST_STATES
            if not is_valid and (table is not None or role == "states"):
                raise InputError(f"{role} must be a dict from each name to {entry}, with 1 to {MOST_STATES} entries")
        controls = controls or {}
        for name, bounds in controls.items():
            if not isinstance(bounds, Sequence) or isinstance(bounds, str) or len(bounds) != 2:
                raise InputError(f"controls[{name!r}] = {shorten(bounds)}: expected (low, high)")
        for name in no_control or ():
            if name not in controls:
                raise InputError(f"no_control names the unknown control {name!r}. {suggest(name, controls)}")
        self._start = list(map(self._quantity, states.values()))
        self._low, self._high = ([self._quantity(bounds[side]) for bounds in controls.values()] for side in (0, 1))
        self._idle = [self._quantity((no_control or {}).get(name, bounds[0])) for name, bounds in controls.items()]
        self.states = self._layout("states", states, self._start)
        self.controls = self._layout("controls", controls, self._low, self._high, self._idle)
        self.state_names, self.control_names = self.states.names, self.controls.names
        self.outputs = self._named("outputs", outputs, ("state", "p", "t"), [*states, *self.state_names])
        self.derived = self._named("derived", derived, ("p",), self.parameters)
        listed = events if isinstance(events, list | tuple) else [events]
        if len(listed) > MOST_KINDS:
            raise InputError(f"events has {len(listed):,} entries; the limit is {MOST_KINDS}. One can have many times")
        self.events = [ModelEvent(event, names) for event in listed]
        self.best_known, self.best_known_code = read_best_known(best_known, self.parameters)

    def _adapted(self, rates: Any, offered: tuple[str, ...], names: Collection[str]) -> Adapted:
        return adapt(rates, self.role, offered, len(offered) - 1, names)

    def _quantity(self, given: Any) -> Any:
        if isinstance(given, str) and given not in self.parameters:
            raise InputError(f"{given!r} is not a parameter. {suggest(given, self.parameters)}")
        if isinstance(given, str) or callable(given) or diagnosis.is_number(given):
            return given
        if is_array(given) and all(isinstance(entry, numbers.Real) for entry in np.array(given, object).flat):
            return np.array(given, float)
        raise InputError(f"{shorten(given)}: expected a number, an array, a parameter's name or a function of p")

    def _layout(self, role: str, names: Collection[str], *columns: list[Any]) -> Grouping:
        """Find each name's shape at the default parameters. A bound that is one number may stand beside an array."""
        shapes, defaults = {}, self.defaults()
        for name, *quantities in zip(names, *columns, strict=True):
            found = set()
            for quantity in quantities:
                try:
                    found.add(np.shape(self._evaluated(quantity, defaults, self.arguments(defaults))))
                except Exception:  # The error is reported once a job's values are known.
                    found.add(())
            if len(found := found - {()}) > 1:
                raise InputError(f"{role}[{name!r}] has both {' and '.join(map(in_words, sorted(found)))}")
            shapes[str(name)] = found.pop() if found else ()
        return Grouping(role, shapes)

    def _named(self, role: str, table: Any, offered: tuple[str, ...], taken: Collection[str]) -> dict[str, Adapted]:
        if table is not None and not (isinstance(table, Mapping) and len(table) <= MOST_STATES):
            raise InputError(f"{role} must be a dict from each name to a function of {', '.join(offered[:2])}")
        for name in table or ():
            if not isinstance(name, str) or not name.strip() or not name.isprintable() or name in taken:
                other = "state" if role == "outputs" else "parameter"
                raise InputError(f"{role} has the key {shorten(name)}: expected a name that no {other} has")
        names = readable(self.parameters)
        return {name: adapt(one, f"{role}[{name!r}]", offered, 1, names) for name, one in (table or {}).items()}

    @property
    def needs_tracing(self) -> bool:
        """Whether the functions have to be traced, because numba could not compile them as they are."""
        return self.states.has_arrays or self.controls.has_arrays

    def is_random(self, values: Values) -> bool:
        """Tell whether the model draws random numbers in the lanes. Its `code` is then the deterministic version."""
        return self.may_be_random

    def observing(self, names: Collection[str]) -> Self:
        """Return a model that behaves alike. It may lack any optional state that is not among these names."""
        return self

    def with_derived_outputs(self, names: Collection[str]) -> Self:
        """Return a copy, in which those of the names that only a derived quantity has are also outputs."""
        model, taken = copy.copy(self), {*self.state_names, *self.outputs}
        model.outputs = self.outputs | {
            name: one._replace(call=by_name(one.call, ("state", "p", "t"), "p").call)
            for name, one in self.derived.items()
            if name in names and name not in taken
        }
        return model

    @abstractmethod
    def sample_times(self, values: Values) -> np.ndarray:
        """Return the times at which a model without controls is simulated."""

    @abstractmethod
    def time_grid(self, values: Values) -> TimeGrid: ...

    @abstractmethod
    def advance(self, rates: Any, state: Any, inputs: Callable[[float], Any], p: Any, length: float) -> Any:
        """Take one step in plain Python. `inputs` gives the control and the time after a share of the step."""

    def facts(self) -> dict[str, Any]:
        """Return what a store's details say of the model."""
        return {"continuous": self.is_continuous} | ({"may_be_random": True} if self.may_be_random else {})

    def functions(self) -> list[Callable[..., Any]]:
        named = [one.given for one in (*self.outputs.values(), *self.derived.values(), self.path, self.ends) if one]
        named += [one.given for event in self.events for one in event.code]
        return [self.code.given, self.final.given, *filter(callable, self._quantities()), *named]

    @functools.cached_property
    def watch(self) -> Watch:
        return Watch(*self.functions())

    def compiled_functions(self) -> list[Callable[..., Any]]:
        adapted = (self.code, self.final, self.path, self.ends, *self.outputs.values())
        adapted += tuple(one for event in self.events for one in event.code)
        starts = [one for one in self.starts() if isinstance(one, types.FunctionType)]
        return [*(one.call for one in adapted if one), *starts]

    def structure(self) -> object:
        quantities = [None if callable(quantity) else quantity for quantity in self._quantities()]
        constraints = [bool(self.path)] * self.is_constrained
        events = [(bool(event.when), None if event.times else event.at) for event in self.events]
        named = *self.outputs, *self.derived
        before = [] if self.steady_state is None else [self.steady_state]
        return self.role, self.state_names, self.control_names, quantities, *named, *constraints, *events, *before

    def flat_functions(
        self, prepare: Callable[[Any], Any] = lambda function: function, array: Callable[[Any], Any] = np.array
    ) -> Functions:
        """Wrap `prepare` of each of the user's functions, which then gets its vectors as `array` makes them."""
        given: list[Any] = [one and prepare(one.call) for one in (self.code, self.final, self.path, self.ends)]
        rates, final, path, ends = given
        states, controls = self.states, self.controls

        def flat_rates(state: Any, control: Any, p: Any, t: Any) -> Any:
            if not controls.size:
                return states.flat(rates(states.grouped(state, array), p, t)), 0.0
            following, cost = rates(states.grouped(state, array), controls.grouped(control, array), p, t)
            return states.flat(following), cost

        def flat_path(state: Any, control: Any, p: Any, t: Any) -> Any:
            return values_of(path(states.grouped(state, array), controls.grouped(control, array), p, t))

        return Functions(
            flat_rates,
            lambda state, p: final(states.grouped(state, array), p),
            path and flat_path,
            ends and (lambda state, p: values_of(ends(states.grouped(state, array), p))),
        )

    def starts(self) -> list[Any]:
        """List the quantities of the initial state, and then of the controls when nothing is done."""
        return [*self._start, *self._idle]

    def starts_from(self, names: Collection[str]) -> bool:
        """Tell whether the initial state may depend on any of these parameters, or entries of them."""
        wholes = {name.partition("[")[0] for name in names}
        return any(callable(one) or (isinstance(one, str) and one in wholes) for one in self._start)

    def checked_changes(self, key: str, given: Mapping[str, Any], others: Collection[str] = ()) -> dict[str, Any]:
        """Check new values for some parameters. Each is a number, or names a parameter or one of the `others`."""
        plain, changes = {name: one for name, one in self.parameters.items() if type(one) is Parameter}, {}
        for name, value in given.items():
            if name not in plain:
                raise InputError(f"{key}.{name}: expected a parameter that is one number. {suggest(str(name), plain)}")
            if isinstance(value, str) and value not in plain and value not in others:
                hint = suggest(value, [*plain, *others])
                raise InputError(f"{key}.{name} = {value!r}: expected a number, or a parameter. {hint}")
            changes[name] = value if isinstance(value, str) else plain[name].check(f"{key}.{name}", value)
        return changes

    def are_set_by(self, names: Collection[str]) -> list[bool]:
        """Tell for each entry of the state whether its initial value is one of these parameters."""
        pairs = zip(self._start, self.states.entries.values(), strict=True)
        return [isinstance(start, str) and start in names for start, entries in pairs for _ in entries]

    def settable(self) -> dict[str, Parameter]:
        """Return the parameters as a job sees them, with no default for those that are required."""
        return {
            name: replace(one, default=None) if name in self.required else one for name, one in self.parameters.items()
        }

    def start_values(self, values: Values) -> list[float]:
        return [*self.initial_state(values), *self._resolve(self._idle, self.controls, values)]

    def initial_state(self, values: Values) -> list[float]:
        return self._resolve(self._start, self.states, values)

    def bounds(self, values: Values) -> list[list[float]]:
        """Return the controls' lowest values, their highest ones, and those that mean no control."""
        return [self._resolve(quantities, self.controls, values) for quantities in (self._low, self._high, self._idle)]

    def derived_values(self, values: Values) -> list[float]:
        p = self.numpy_arguments(values)
        with np.errstate(all="ignore"):
            return [float(one.call(p)) for one in self.derived.values()]

    def event_times(self, values: Values) -> list[np.ndarray]:
        """Return the times of each event, and refuse any that cannot be."""
        p = self.numpy_arguments(values) if self.events else None
        return [event.checked_times(p) for event in self.events]

    def check(self, values: Values) -> None:
        self.event_times(values)
        if (steps := self.time_grid(values).steps) > MOST_STEPS:
            raise InputError(f"the model takes {steps:,} steps in time; the limit is {MOST_STEPS:,}")
        low, high, _ = self.bounds(values)
        given = zip(self.controls.entries.values(), self._low, self._high, strict=True)
        sources = [bounds for entries, *bounds in given for _ in entries]
        for name, lowest, highest, names in zip(self.control_names, low, high, sources, strict=True):
            if not -math.inf < lowest <= highest < math.inf:
                set_by = " and ".join(f"problem.{bound}" for bound in names if isinstance(bound, str))
                raise InputError(
                    f"control {name} has bounds [{lowest!r}, {highest!r}]{f' from {set_by}' if set_by else ''}: "
                    "expected finite numbers, the lower one first"
                )

    def times(self, values: Values, samples: int) -> np.ndarray:
        """Return evenly spaced times from the start to the end."""
        return np.linspace(0, values["duration"], samples) if self.is_continuous else np.arange(samples)

    def _quantities(self) -> list[Any]:
        return [*self._start, *self._low, *self._high, *self._idle]

    def _evaluated(self, quantity: Any, values: Values, p: Any) -> Any:
        value = values[quantity] if isinstance(quantity, str) else quantity(p) if callable(quantity) else quantity
        return value.array if isinstance(value, ArrayValue) else value

    def _resolve(self, quantities: list[Any], layout: Grouping, values: Values) -> list[float]:
        p, entries = self.arguments(values) if any(map(callable, quantities)) else None, list[float]()
        for quantity, (name, shape) in zip(quantities, layout.shapes.items(), strict=True):
            try:
                value = self._evaluated(quantity, values, p)
                value = np.asarray(value, float) if is_array(value) else float(value)
            except Exception as error:
                raise InputError(f"a bound or initial value raised {error!r}\n{diagnosis.locate(error)}") from None
            if isinstance(value, float):
                entries += [value] * math.prod(shape)
            elif value.shape == shape:
                entries += value.ravel().tolist()
            else:
                source = f"problem.{quantity}" if isinstance(quantity, str) else "its function"
                raise InputError(
                    f"{name} has {in_words(shape)}, but {source} gives {in_words(value.shape)}\n"
                    + quote(*self._declared_at)
                )
        return entries
