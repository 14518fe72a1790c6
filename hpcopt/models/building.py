"""Builds the System of a model that is written as Python functions, by tracing them.

Where tracing fails, each function is compiled by numba and enters the graph as one opaque call.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.introspection.tracebacks import is_user_file, locate
from hpcopt.models.base import Model
from hpcopt.models.events import ModelEvent
from hpcopt.parameters.arrays import entry_names
from hpcopt.system.base import Sizes, System
from hpcopt.system.events import EventPrograms
from hpcopt.system.graph import (
    ARRAYS,
    CONTROLS,
    MEMORY,
    PARAMETERS,
    STATES,
    TIME,
    Misleading,
    Program,
    Untraceable,
    apply,
    where,
)
from hpcopt.system.opaque import opaque
from hpcopt.system.tracing.paths import Draws, Inputs, VaryingCount, taking_symbols, trace
from hpcopt.system.tracing.symbols import cast, element, typed, untyped
from hpcopt.usercode.arguments import Values, array_entries, flatten, refilled
from hpcopt.usercode.callables import Adapted
from hpcopt.usercode.constraints import varying_count

_MOST_OPAQUE_VALUES = 500  # Each is copied by instructions of its own, so many more would take long to compile.
Prepare = Callable[[Any], Any]  # This takes one of the user's functions, and returns what to call in its place.


class Arguments(NamedTuple):
    """The arguments of a model's functions, as numbers or as symbols. The state and the controls are flat."""

    state: list[Any]
    control: list[Any]
    p: Any
    t: Any
    k: Any = 0  # This counts the earlier occurrences of an event.


# A part computes the values of one of a System's programs. Its third argument makes a vector from a list of entries.
Part = Callable[[Model, Prepare, Any, Arguments], Iterable[Any]]


class Untraced(InputError):
    """A function cannot be traced. The message says why, and where."""


def start_part(model: Model, prepare: Prepare, array: Any, given: Arguments) -> list[Any]:
    start = [*model.states.grouped(given.state, array), *model.controls.grouped(given.control, array)]
    for number, quantity in enumerate(model.starts()):
        if isinstance(quantity, str) or callable(quantity):
            value = getattr(given.p, quantity) if isinstance(quantity, str) else prepare(quantity)(given.p)
            start[number] = np.broadcast_to(np.asarray(value), np.shape(start[number]))
    return [entry for part in start for entry in np.asarray(part).flat]


def rates_part(model: Model, prepare: Prepare, array: Any, given: Arguments) -> list[Any]:
    rates, cost = model.flat_functions(prepare, array).rates(*given[:4])
    return [*rates, cost]


def outputs_part(model: Model, prepare: Prepare, array: Any, given: Arguments) -> list[Any]:
    outputs = (prepare(output.call) for output in model.outputs.values())
    return [output(model.states.grouped(given.state, array), given.p, given.t) for output in outputs]


def _path_part(model: Model, prepare: Prepare, array: Any, given: Arguments) -> Iterable[Any]:
    return model.flat_functions(prepare, array).path(*given[:4]) if model.path else ()


def _ends_part(model: Model, prepare: Prepare, array: Any, given: Arguments) -> Iterable[Any]:
    return model.flat_functions(prepare, array).ends(given.state, given.p) if model.ends else ()


def _final_part(model: Model, prepare: Prepare, array: Any, given: Arguments) -> list[Any]:
    cost = model.flat_functions(prepare, array).final(given.state, given.p)
    return [cost, *_ends_part(model, prepare, array, given)]


def effect_part(event: ModelEvent, model: Model, prepare: Prepare, array: Any, given: Arguments) -> Iterable[Any]:
    after = prepare(event.effect.call)(model.states.grouped(given.state, array), given.p, given.k, given.t)
    if len(after) != len(model.states.shapes):
        raise VaryingCount(len(after), len(model.states.shapes))
    return model.states.flat(after)


def level_part(event: ModelEvent, model: Model, prepare: Prepare, array: Any, given: Arguments) -> list[Any]:
    assert event.when
    return [prepare(event.when.call)(model.states.grouped(given.state, array), given.p, given.t)]


def _time_part(event: ModelEvent, model: Model, prepare: Prepare, array: Any, given: Arguments) -> list[Any]:
    times = getattr(given.p, event.at) if isinstance(event.at, str) else event.at
    times = prepare(event.times.call)(given.p) if event.times else times
    entries, (k,) = np.ravel(untyped(list(times) if isinstance(times, range) else times)), untyped([given.k])
    return [_on_a_step(model, where(k < len(entries), element(entries, k), math.inf) if len(entries) else math.inf)]


def _opaque_time_part(event: ModelEvent, model: Model, prepare: Prepare, array: Any, given: Arguments) -> list[Any]:
    """This serves times whose number depends on the parameters, as in `np.arange(0, p.duration, p.interval)`."""
    assert event.times
    times = event.times.call

    def time(p: Any, k: int) -> Any:
        found = np.atleast_1d(np.asarray(times(p)))
        return found[k] if k < len(found) else np.inf

    return [_on_a_step(model, untyped([prepare(time)(given.p, given.k)])[0])]


def _on_a_step(model: Model, time: Any) -> Any:
    """In a model in steps, an event happens at the first step that is not before its time, give or take rounding."""
    return time if model.is_continuous else where(time < 0, time, apply("ceil", time * (1 - 1e-12)))


class ModelSystem(System):
    def __init__(
        self, model: Model, values: Values, free: Sequence[str] = (), constraints: tuple[int, int] = (0, 0)
    ) -> None:
        """`free` are entries of arrays, such as `beta[2]`, that follow the other parameters in each lane.

        `constraints` are the numbers of values that the path constraints and the final ones return.
        """
        self._model, self._p, self._free, self._constraints = model, model.arguments(values), free, constraints
        self.sizes = Sizes(model.states.size, model.controls.size, len(flatten(self._p)) + len(free))
        self.is_continuous, self._taking_symbols = model.is_continuous, functools.cache(taking_symbols)

    @functools.cached_property
    def start(self) -> Program:
        return self.program(self._model.code, start_part)

    @functools.cached_property
    def rates(self) -> Program:
        return self.program(self._model.code, rates_part)

    @functools.cached_property
    def outputs(self) -> Program:
        return self.program(self._model.code, outputs_part)

    @functools.cached_property
    def path(self) -> Program:
        return self.program(self._model.path or self._model.code, _path_part)

    @functools.cached_property
    def final(self) -> Program:
        if self._model.ends:  # The constraints are first traced alone, so that a message names them.
            self.program(self._model.ends, _ends_part)
        return self.program(self._model.final, _final_part)

    @functools.cached_property
    def events(self) -> tuple[EventPrograms, ...]:
        return tuple(map(self._event, self._model.events))

    def _event(self, event: ModelEvent) -> EventPrograms:
        effect = self.program(event.effect, functools.partial(effect_part, event))
        if event.when:
            level = self.program(event.when, functools.partial(level_part, event))
            return EventPrograms(effect, level, False, event.place, event.rules)
        parts = (functools.partial(part, event) for part in (_time_part, _opaque_time_part))
        return EventPrograms(effect, self.program(event.times or event.effect, *parts), True, event.place)

    def program(self, code: Adapted, part: Part, without_states: Part | None = None) -> Program:
        """A part `without_states` stands in if tracing fails. Only such a one can be opaque beside vector states."""
        try:
            return self._traced(code, part, self._taking_symbols)
        except Untraced:
            if (self._model.needs_tracing and not without_states) or self._free:
                raise
            return self._traced(code, without_states or part, functools.cache(functools.partial(self._opaque, code)))

    def _opaque(self, code: Adapted, function: Callable[..., Any]) -> Callable[..., Any]:
        model, state = self._model, (0.0,) * self.sizes.states
        results: dict[Any, Any] = {model.code.call: (state, 0.0) if self.sizes.controls else state}
        results |= {event.effect.call: state for event in model.events}
        if max(self._constraints) > _MOST_OPAQUE_VALUES:
            raise InputError(
                f"a model that cannot be traced may have {_MOST_OPAQUE_VALUES:,} constraints at a step, and this one "
                f"has {max(self._constraints):,}\n{code.place}"
            )
        for constraint, count in zip((model.path, model.ends), self._constraints, strict=True):
            results |= {constraint.call: (0.0,) * count} if constraint else {}
        return opaque(function, results.get(function, 0.0), self._p, code)

    def _traced(self, code: Adapted, part: Part, prepare: Prepare) -> Program:
        def call(inputs: Inputs) -> list[Any]:
            state, control = inputs(STATES, self.sizes.states), inputs(CONTROLS, self.sizes.controls)
            t = typed(inputs(TIME, 1)[0], float if self.is_continuous else int)
            given = Arguments(state, control, self._parameters(inputs), t, typed(inputs(MEMORY, 1)[0], int))
            return list(part(self._model, prepare, symbol_array, given))

        need = "traced, as a model with flows or rng must be" if self._model.may_be_random else "compiled with vectors"
        try:
            return trace(call, self._model.watch)
        except Misleading as error:
            raise InputError(f"{code.name} {error}") from None
        except Draws as error:
            raise Untraced(f"{code.name} cannot be {need}: {error}\n{error.place or code.place}") from None
        except VaryingCount as error:
            raise InputError(f"{code.name} {varying_count(*error.args)}\n{code.place}") from None
        except (Untraceable, Exception) as error:
            cause = str(error) if isinstance(error, Untraceable) else f"on symbols it raises {error!r}"
            place = locate(error) if _passes_through_user_code(error) else code.place
            raise Untraced(f"{code.name} cannot be {need}: {cause}\n{place}".rstrip()) from None

    def _parameters(self, inputs: Inputs) -> Any:
        count, entries = len(flatten(self._p)), list(inputs(ARRAYS, len(array_entries(self._p))))
        numbers = inputs(PARAMETERS, count + len(self._free))
        for place, symbol in zip(places_of(self._p, self._free), numbers[count:], strict=True):
            entries[place] = symbol
        return refilled(self._p, iter(numbers), iter(entries), symbol_array, lambda symbol: typed(symbol, int))


def symbol_array(entries: Any) -> Any:
    return cast(np.array(entries, object), np.float64)


def places_of(p: Any, entries: Sequence[str]) -> list[int]:
    """Return where named entries lie among the `array_entries`."""
    arrays = {name: value for name, value in p._asdict().items() if isinstance(value, np.ndarray)} if entries else {}
    names = [entry for name, array in arrays.items() for entry in entry_names(name, array.shape)]
    if missing := [entry for entry in entries if entry not in names]:
        raise InputError(f"fit.free names {missing[0]}, and that parameter has no such entry")
    return list(map(names.index, entries))


def _passes_through_user_code(error: BaseException) -> bool:
    entry = error.__traceback__
    while entry and not is_user_file(entry.tb_frame.f_code.co_filename):
        entry = entry.tb_next
    return entry is not None
