"""A model left to itself, at no control: solved to given times, for many sets of parameters at once."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.kernels import adaptive, flow
from hpcopt.kernels.cache import digest, once
from hpcopt.kernels.jit import inlined
from hpcopt.kernels.memory import LANES, aligned
from hpcopt.kernels.space import address_of
from hpcopt.kernels.tracing.paths import taking_symbols
from hpcopt.kernels.user_code import may_jump, translate_model, uncompiled
from hpcopt.models import interpreter
from hpcopt.models.base import Model
from hpcopt.models.programs import Symbols, Tracer, Untraced, may_be_traced, places_of, symbol_array
from hpcopt.parameters import Parameter, non_negative, whole
from hpcopt.usercode import diagnosis
from hpcopt.usercode.arguments import Values, array_entries, flatten, refilled

ACCURACY = {
    "rtol": Parameter(1e-7, at_least=1e-13, at_most=1e-2),
    "atol": non_negative(0.0),
    "step_limit": whole(10_000, 1, 10_000_000),
}
FAILURES = {
    adaptive.BLEW_UP: "the model blows up, or its rates are NaN, at t = {t:.6g}",
    adaptive.TOO_LONG: "the solve has taken problem.step_limit steps by t = {t:.6g}",
}


class Flow:
    """A record holds all that one solve needs; see kernels/flow.py."""

    def __init__(self, model: Model, free: Sequence[str] = ()) -> None:
        """All solves share the array parameters, apart from the `free` entries, such as `beta[2]`."""
        self.model, self._free, defaults = model, tuple(free), model.arguments(model.defaults())
        self.accuracy = {
            name: one for name, one in ACCURACY.items() if model.is_continuous and name not in model.parameters
        }
        self.names = [*model.state_names, *model.outputs]
        sizes = [*(len(flatten(value)) for value in defaults), *[1] * len(free)]
        self.rows = rows = flow.Rows.of(model.states.size, len(model.outputs), model.controls.size, sum(sizes))
        firsts = rows.parameters - rows.controls + np.cumsum([0, *sizes])
        self.slots: dict[str, int] = dict(zip([*defaults._fields, *free], firsts.tolist(), strict=False))  # in a record
        self._computed = [number for number, one in enumerate(model.starts()) if callable(one) or isinstance(one, str)]
        self._block, self._calling, self._p = aligned(rows.total * LANES), np.zeros(2, np.int64), defaults

    def scalar(self, which: int) -> int:
        """Its slot in a record."""
        return self.rows.scalars - self.rows.controls + which

    def setting(self, values: Values, name: str) -> Any:
        return values[name] if name in self.accuracy else ACCURACY[name].default

    @functools.cached_property
    def may_jump(self) -> bool:
        return may_jump(self.model.code.call)

    def course(self, values: Values, times: np.ndarray) -> flow.Course:
        atol, limit = (self.setting(values, name) for name in ("atol", "step_limit"))
        address = self.model.by_shapes(f"flow {self._free}", values, lambda: self._address(values))
        self._p = self.model.arguments(values)
        return flow.Course(
            address, self.rows, self._block, array_entries(self._p), np.array(times, float), len(times),
            not self.model.is_continuous, bool(self._computed), atol, limit, self._calling,
        )  # fmt: skip

    def record(self, values: Values) -> np.ndarray:
        rows, start, record = self.rows, self.model.start_values(values), np.zeros(self.rows.record_size)
        p = self.model.arguments(values)
        free = array_entries(p)[places_of(p, self._free)] if self._free else ()
        known = [*start[rows.states :], *flatten(p), *free, *start[: rows.states]]
        record[: len(known)], record[self.scalar(flow.RTOL)] = known, self.setting(values, "rtol")
        return record

    def solve(self, course: flow.Course, records: np.ndarray) -> np.ndarray:
        """Shaped (record, time, state or output), and NaN where a solve fails. `failure` then reads its record."""
        try:
            return np.asarray(adaptive.solve_records(course, records))
        except Exception as error:
            raise self.explained(error) from None

    def failure(self, record: np.ndarray) -> str:
        """Why a solve failed, or nothing."""
        return FAILURES.get(int(record[self.scalar(flow.PHASE)]), "").format(t=record[self.scalar(flow.NOW)])

    def derived(self, values: Values) -> list[float]:
        p = self.model.numpy_arguments(values)
        with np.errstate(all="ignore"):
            return [float(one.call(p)) for one in self.model.derived.values()]

    def check(self, values: Values) -> None:
        if self.model.has_new_shapes(values):
            self.model.by_shapes("first call", values, lambda: self._call_once(values))

    def try_out(self, values: Values) -> None:
        """Run the code and compile it, explaining any mistake by file and line."""
        self._call_once(values)
        for doubt in self.model.code.doubts:
            warnings.warn(doubt, stacklevel=2)
        with diagnosis.compiling(self.model.code):
            self.course(values, np.zeros(1))

    def _call_once(self, values: Values) -> None:
        model, start, states = self.model, np.array(self.model.start_values(values)), self.rows.states
        state, p = model.states.grouped(start[:states]), model.numpy_arguments(values)
        interpreter.first_step(model, values, start[states:])
        t = np.float64(0) if model.is_continuous else 0
        for table, arguments in ((model.outputs, (state, p, t)), (model.derived, (p,))):
            for name, function in table.items():
                if not diagnosis.is_number((returned := diagnosis.call(function, *arguments)).value):
                    found = diagnosis.describe(returned.value)
                    raise InputError(f"{name} must be one number, but its function returns {found}\n{returned.place}")

    def rates(self, course: flow.Course, record: np.ndarray, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """What compiled code gives for the rates at these states, with a row for each."""
        lanes, rows, found = self._block.reshape(-1, LANES), self.rows, np.empty(states.shape)
        lanes[rows.controls : rows.scratch] = record[:, None]
        for first in range(0, len(times), LANES):
            taken = np.minimum(first + np.arange(LANES), len(times) - 1)
            lanes[flow.TIME], lanes[flow.STATE : rows.result] = times[taken], states[taken].T
            try:
                adaptive.evaluate_block(course, LANES, flow.RATES)
            except Exception as error:
                raise self.explained(error) from None
            found[taken] = lanes[rows.result : rows.result + rows.states].T
        return found

    def explained(self, error: Exception) -> Exception:
        """The same error from the interpreter, which can say where it was raised."""
        action, used = self._calling.tolist()

        def retrace(lane: np.ndarray) -> object:
            return self._interpreted(int(lane[0]), action, uncompiled)

        return diagnosis.retraced(error, retrace, np.arange(used)[:, None])

    def _interpreted(self, lane: int, action: int, prepare: Callable[[Any], Any]) -> list[Any]:
        rows, column, entries = self.rows, self._block.reshape(-1, LANES)[:, lane], array_entries(self._p)
        entries[places_of(self._p, self._free)] = column[rows.y - len(self._free) : rows.y]
        p = refilled(self._p, iter(column[rows.parameters : rows.y]), iter(entries))
        t = column[flow.TIME] if self.model.is_continuous else int(column[flow.TIME])
        state, control = column[flow.STATE : rows.result], column[rows.controls : rows.parameters]
        return self._act(action, prepare, np.array, Symbols(list(state), list(control), p, t))

    def _act(self, action: int, prepare: Callable[[Any], Any], array: Any, given: Symbols) -> list[Any]:
        """What the kernel computes, for numbers or for symbols."""
        model, (state, control, p, t) = self.model, given
        if action == flow.OUTPUTS:
            return [prepare(one.call)(model.states.grouped(state, array), p, t) for one in model.outputs.values()]
        if action == flow.RATES:
            return list(model.flat_functions(prepare, array).law(*given)[0])
        start = [*model.states.grouped(state, array), *model.controls.grouped(control, array)]
        for number in self._computed:
            quantity = model.starts()[number]
            value = getattr(p, quantity) if isinstance(quantity, str) else prepare(quantity)(p)
            start[number] = np.broadcast_to(np.asarray(value), np.shape(start[number]))
        return [entry for part in start for entry in np.asarray(part).flat]

    def _address(self, values: Values) -> int:
        model, tracer = self.model, Tracer(self.model, values, self._free)
        if not (is_needed := model.needs_tracing or bool(self._free)) and not may_be_traced(model):
            return self._address_from_code(values)
        prepare = functools.cache(taking_symbols)
        try:
            start, rates, outputs = (
                tracer.program(model.code, functools.partial(self._act, action, prepare, symbol_array))
                for action in (flow.START, flow.RATES, flow.OUTPUTS)
            )
        except Untraced:
            if is_needed:
                raise
            return self._address_from_code(values)
        if not (is_needed or tracer.is_worth_it([rates], [start, outputs])):
            return self._address_from_code(values)
        key = digest(programs := (start, rates, outputs), self.rows)
        return address_of(once(key, lambda: flow.build_traced_flow(programs, self.rows, key)), flow.FLOW_ARGUMENTS)

    def _address_from_code(self, values: Values) -> int:
        model, states, scope, keys = self.model, self.rows.states, dict[str, Any](), list[str]()

        def named(function: Any) -> str:
            scope[name := f"function{len(keys)}"], key = translate_model(function)
            keys.append(key)
            return name

        starts = [f"state[{k}]" if k < states else f"control[{k - states}]" for k in range(len(model.starts()))]
        for number in self._computed:
            quantity = model.starts()[number]
            starts[number] = f"p.{quantity}" if isinstance(quantity, str) else f"{named(quantity)}(p)"
        outputs = [f"{named(one.call)}(state, p, t)" for one in model.outputs.values()] or ["0.0"]
        rates = named(model.code.call) + ("(state, control, p, t)[0]" if model.control_names else "(state, p, t)")
        bodies = f"return {', '.join(starts)},", f"return {rates}", f"return {', '.join(outputs)},"
        return compiled_from_source(model, values, self.rows, bodies, scope, keys)


def compiled_from_source(
    model: Model, values: Values, rows: flow.Rows, bodies: Sequence[str], scope: dict[str, Any], identity: object
) -> int:
    """The address of a kernel with these bodies for its three actions. `identity` covers the functions in `scope`.

    They are written as source, since numba cannot loop over functions. Only identifiers go into them.
    """
    heads = "start(state, control, p)", "rates(state, control, p, t)", "outputs(state, control, p, t)"
    text = "\n".join(f"def {head}: {body}" for head, body in zip(heads, bodies, strict=True))
    reader, reader_key = model.reader(values, LANES)
    key = digest(text, identity, rows, reader_key, model.is_continuous)

    def build() -> Any:
        names: dict[str, Any] = scope | {"__name__": __name__}
        exec(compile(text, "<frozen hpcopt>", "exec"), names)
        functions = [names.pop(name) for name in ("start", "rates", "outputs")]
        for function in functions:
            function.__qualname__ += key  # compiled code is linked by name
        start, rates, outputs = map(inlined, functions)
        return flow.build_flow(start, rates, outputs, rows, reader, not model.is_continuous, key)

    return address_of(once(key, build), flow.FLOW_ARGUMENTS)
