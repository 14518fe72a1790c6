"""A model left to itself, at no control: solved to given times, for many sets of parameters at once."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.kernels import adaptive, flow
from hpcopt.kernels.cache import digest, once
from hpcopt.kernels.jit import inlined
from hpcopt.kernels.memory import LANES, VECTOR, aligned
from hpcopt.kernels.space import address_of
from hpcopt.kernels.user_code import may_jump, translate, uncompiled
from hpcopt.models.base import Model
from hpcopt.parameters import Parameter, non_negative, whole
from hpcopt.usercode import diagnosis
from hpcopt.usercode.arguments import Values, flatten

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

    def __init__(self, model: Model) -> None:
        self.model, defaults = model, model.arguments(model.defaults())
        self.accuracy = {
            name: one for name, one in ACCURACY.items() if model.is_continuous and name not in model.parameters
        }
        self.names = [*model.state_names, *model.outputs]
        sizes = [len(flatten(value)) for value in defaults]
        self.rows = rows = flow.Rows.of(
            len(model.state_names), len(model.outputs), len(model.control_names), sum(sizes)
        )
        firsts = rows.parameters - rows.controls + np.cumsum([0, *sizes])
        self.slots: dict[str, int] = dict(zip(defaults._fields, firsts.tolist(), strict=False))  # in a record
        self._computed = [
            number
            for number, quantity in enumerate(model.starts())
            if model.compiles_quantities and not diagnosis.is_number(quantity)
        ]
        self._block, self._calling = aligned(rows.total * LANES), np.zeros(2, np.int64)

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
        return flow.Course(
            self._address, self.rows, self._block, np.array(times, float), len(times), not self.model.is_continuous,
            bool(self._computed), atol, limit, self._calling,
        )  # fmt: skip

    def record(self, values: Values) -> np.ndarray:
        rows, start, record = self.rows, self.model.start_values(values), np.zeros(self.rows.record_size)
        known = [*start[rows.states :], *flatten(self.model.arguments(values)), *start[: rows.states]]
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

    def try_out(self, values: Values) -> None:
        """Run the code and compile it, explaining any mistake by file and line."""
        model, start, states = self.model, np.array(self.model.start_values(values)), self.rows.states
        state, control, p = tuple(start[:states]), tuple(start[states:]), model.numpy_arguments(values)
        t = np.float64(0) if model.is_continuous else 0
        result, place = diagnosis.call(model.code, state, *[control] * bool(control), p, t)
        rates = result[0] if control and isinstance(result, tuple) and len(result) == 2 else result
        if not (isinstance(rates, tuple) and len(rates) == states and all(map(diagnosis.is_number, rates))):
            names = ", ".join(model.state_names) + "," * (states == 1)
            raise InputError(
                f"{model.code.name} must return the tuple ({names}){', running cost' * bool(control)}, with a number "
                f"for each state; but it returns {diagnosis.describe(rates)}\n{place}"
            )
        for table, arguments in ((model.outputs, (state, p, t)), (model.derived, (p,))):
            for name, function in table.items():
                if not diagnosis.is_number((returned := diagnosis.call(function, *arguments)).value):
                    found = diagnosis.describe(returned.value)
                    raise InputError(f"{name} must be one number, but its function returns {found}\n{returned.place}")
        for doubt in model.code.doubts:
            warnings.warn(doubt, stacklevel=2)
        with diagnosis.compiling(model.code):
            self.course(values, np.zeros(1))

    def pointwise(self, values: Values, times: np.ndarray, states: np.ndarray, is_compiled: bool) -> np.ndarray:
        """The rates and outputs at a few states, by compiled code or by the interpreter, which checks it."""
        lanes, rows, found = self._block.reshape(-1, LANES), self.rows, []
        lanes[rows.controls : rows.scratch, :VECTOR] = self.record(values)[:, None]
        lanes[flow.TIME, :VECTOR] = np.resize(times, VECTOR)
        lanes[flow.STATE : rows.result, :VECTOR] = np.resize(states, (VECTOR, rows.states)).T
        for action, count in ((flow.START, rows.states), (flow.RATES, rows.states), (flow.OUTPUTS, rows.outputs)):
            if is_compiled:
                adaptive.evaluate_block(self.course(values, times), VECTOR, action)
                found.append(lanes[rows.result : rows.result + count, :VECTOR].flatten())
            else:
                results = [self._interpreted(lane, action, lambda function: function)[:count] for lane in range(VECTOR)]
                found.append(np.array(results, float).T.ravel())
        return np.concatenate(found)

    def explained(self, error: Exception) -> Exception:
        """The same error from the interpreter, which can say where it was raised."""
        action, used = self._calling.tolist()

        def retrace(lane: np.ndarray) -> object:
            return self._interpreted(int(lane[0]), action, uncompiled)

        return diagnosis.retraced(error, retrace, np.arange(used)[:, None])

    def _interpreted(self, lane: int, action: int, prepared: Callable[[Any], Any]) -> list[Any]:
        model, rows, column = self.model, self.rows, self._block.reshape(-1, LANES)[:, lane]
        state, control = tuple(column[flow.STATE : rows.result]), tuple(column[rows.controls : rows.parameters])
        p = _filled(model.arguments(model.defaults()), iter(column[rows.parameters : rows.y]))
        t = column[flow.TIME] if model.is_continuous else int(column[flow.TIME])
        if action == flow.OUTPUTS:
            return [prepared(one.call)(state, p, t) for one in model.outputs.values()]
        if action == flow.RATES:
            law = prepared(model.code.call)
            return list(law(state, control, p, t)[0] if control else law(state, p, t))
        start, quantities = [*state, *control], model.starts()
        for number in self._computed:
            quantity: Any = quantities[number]
            start[number] = getattr(p, quantity) if isinstance(quantity, str) else prepared(quantity)(p)
        return start

    @functools.cached_property
    def _address(self) -> int:
        model, states = self.model, self.rows.states
        (law, law_key), keys = model.compilable_law(), list[str]()
        scope: dict[str, Any] = {"law": law, "__name__": __name__}

        def named(function: Any) -> str:
            scope[name := f"function{len(keys)}"], key = translate(function)
            keys.append(key)
            return name

        starts = [f"state[{k}]" if k < states else f"control[{k - states}]" for k in range(len(model.starts()))]
        for number in self._computed:
            quantity = model.starts()[number]
            starts[number] = f"p.{quantity}" if isinstance(quantity, str) else f"{named(quantity)}(p)"
        outputs = [f"{named(one.call)}(state, p, t)" for one in model.outputs.values()] or ["0.0"]
        # Written as source, since numba cannot loop over functions. Only identifiers go into it.
        rates = "law(state, control, p, t)[0]" if model.control_names else "law(state, p, t)"
        text = (
            f"def start(state, control, p): return {', '.join(starts)},\n"
            f"def rates(state, control, p, t): return {rates}\n"
            f"def outputs(state, control, p, t): return {', '.join(outputs)},"
        )
        kind = model.arguments_type
        key = digest(text, law_key, keys, self.rows, str(kind), kind.fields, model.is_continuous)

        def build() -> Any:
            exec(compile(text, "<frozen hpcopt>", "exec"), scope)
            functions = [scope.pop(name) for name in ("start", "rates", "outputs")]
            for function in functions:
                function.__qualname__ += key  # compiled code is linked by name
            start, rates, outputs = map(inlined, functions)
            return flow.build_flow(start, rates, outputs, self.rows, kind, not model.is_continuous, key)

        return address_of(once(key, build), flow.FLOW_ARGUMENTS)


def _filled(like: Any, numbers: Any) -> Any:
    """The reverse of `flatten`."""
    if not isinstance(like, tuple):
        return int(next(numbers)) if isinstance(like, int) else next(numbers)
    return getattr(like, "_make", tuple)([_filled(part, numbers) for part in like])
