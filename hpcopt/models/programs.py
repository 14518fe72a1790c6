"""A model's functions as traced programs, and the choice between compiling those and leaving the code to numba."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.introspection.tracebacks import is_user_file, locate
from hpcopt.kernels.dynamics import Functions
from hpcopt.kernels.tracing.graph import Misleading, Program, Untraceable
from hpcopt.kernels.tracing.paths import Draws, Inputs, VaryingCount, taking_symbols, trace
from hpcopt.kernels.tracing.symbols import ARRAYS, CONTROLS, PARAMETERS, STATES, TIME, cast, typed
from hpcopt.kernels.user_code import may_differ_in_numba, may_stay_scalar
from hpcopt.models.base import Model
from hpcopt.parameters.arrays import entry_names
from hpcopt.usercode.arguments import Values, array_entries, flatten, refilled
from hpcopt.usercode.callables import Adapted
from hpcopt.usercode.constraints import varying_count

_SCALAR_IN_NUMBA = {"sin", "cos", "tanh", "element"}
_KEEP_WHOLE = {"add", "subtract", "multiply", "negative", "absolute"}


class Symbols(NamedTuple):
    state: list[Any]
    control: list[Any]
    p: Any
    t: Any


class Untraced(InputError):
    """Says why a function cannot be traced, and where."""


class Tracer:
    def __init__(self, model: Model, values: Values, free: Sequence[str] = ()) -> None:
        """`free` are entries of arrays, such as `beta[2]`, that follow the other parameters in each lane."""
        self._model, self._p, self._free = model, model.arguments(values), free

    @functools.cached_property
    def functions(self) -> Functions:
        return self._model.flat_functions(taking_symbols, symbol_array)

    def program(
        self, code: Adapted, function: Callable[[Symbols], Iterable[Any]], states: int = 0, controls: int = 0
    ) -> Program:
        """Of a function that calls `code`. It has the model's states and controls, and these many more."""
        sizes = {STATES: self._model.states.size + states, CONTROLS: self._model.controls.size + controls}

        def call(inputs: Inputs) -> list[Any]:
            state, control = (inputs(*pair) for pair in sizes.items())
            t = typed(inputs(TIME, 1)[0], float if self._model.is_continuous else int)
            return list(function(Symbols(state, control, self._parameters(inputs), t)))

        try:
            return trace(call, self._model.watch)
        except Misleading as error:
            raise InputError(f"{code.name} {error}") from None
        except Draws as error:
            raise Untraced(
                f"{code.name} cannot be compiled with vectors: {error}\n{error.place or code.place}"
            ) from None
        except VaryingCount as error:
            raise InputError(f"{code.name} {varying_count(*error.args)}\n{code.place}") from None
        except (Untraceable, Exception) as error:
            cause = str(error) if isinstance(error, Untraceable) else f"on symbols it raises {error!r}"
            place = locate(error) if _passes_through_user_code(error) else code.place
            raise Untraced(f"{code.name} cannot be compiled with vectors: {cause}\n{place}".rstrip()) from None

    def is_worth_it(self, programs: Sequence[Program], others: Sequence[Program] = ()) -> bool:
        """Whether numba would misread any of these, or compute something in `programs` one candidate at a time."""
        if any(one.differs_in_numba for one in (*programs, *others)):
            return True
        if not (self._model.array_names or may_stay_scalar(self._model.code.call)):
            return False
        wholes = {(PARAMETERS, place) for place, one in enumerate(flatten(self._p)) if isinstance(one, int)}
        wholes |= set() if self._model.is_continuous else {(TIME, 0)}
        return bool(len(array_entries(self._p))) or any(_is_scalar_in_numba(one, wholes) for one in programs)

    def _parameters(self, inputs: Inputs) -> Any:
        count, entries = len(flatten(self._p)), list(inputs(ARRAYS, len(array_entries(self._p))))
        numbers = inputs(PARAMETERS, count + len(self._free))
        for place, symbol in zip(places_of(self._p, self._free), numbers[count:], strict=True):
            entries[place] = symbol
        return refilled(self._p, iter(numbers), iter(entries), symbol_array, lambda symbol: typed(symbol, int))


def may_be_traced(model: Model) -> bool:
    """Tell from the bytecode whether tracing could matter, which spares most models a trace."""
    if model.needs_tracing or model.array_names or may_stay_scalar(model.code.call):
        return True
    return any(may_differ_in_numba(function) for function in model.compiled_functions())


def symbol_array(entries: Any) -> Any:
    return cast(np.array(entries, object), np.float64)


def places_of(p: Any, entries: Sequence[str]) -> list[int]:
    """Where named entries lie among the `array_entries`."""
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


def _is_scalar_in_numba(program: Program, whole_inputs: set[tuple[int, int]]) -> bool:
    is_whole: list[bool] = []
    for operation, operands, detail in program.nodes:
        if operation in _SCALAR_IN_NUMBA or (operation == "power" and not is_whole[operands[1]]):
            return True
        if operands:
            keeps_whole = operation in _KEEP_WHOLE and all(is_whole[operand] for operand in operands)
            is_whole.append(keeps_whole or operation == "trunc")
        else:
            is_whole.append(detail in whole_inputs if operation == "input" else float.fromhex(detail).is_integer())
    return False
