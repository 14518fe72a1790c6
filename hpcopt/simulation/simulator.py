"""Solves a model at no control to given times, for many sets of parameters at once."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.kernels.memory import LANES, aligned
from hpcopt.models.base import Model
from hpcopt.models.building import Arguments, ModelSystem, outputs_part, places_of, rates_part, start_part
from hpcopt.parameters import Parameter, non_negative, whole
from hpcopt.simulation import interpreter
from hpcopt.stepping import adaptive, layout
from hpcopt.stepping.blocks import BlockKernels
from hpcopt.usercode import diagnosis
from hpcopt.usercode.arguments import Values, array_entries, flatten, refilled
from hpcopt.usercode.bytecode import may_jump
from hpcopt.usercode.copying import uncompiled

_PARTS = {layout.START: start_part, layout.RATES: rates_part, layout.OUTPUTS: outputs_part}
ACCURACY = {
    "rtol": Parameter(1e-7, at_least=1e-13, at_most=1e-2),
    "atol": non_negative(0.0),
    "step_limit": whole(10_000, 1, 10_000_000),
}
FAILURES = {
    adaptive.BLEW_UP: "the model blows up, or its rates are NaN, at t = {t:.6g}",
    adaptive.TOO_LONG: "the solve has taken problem.step_limit steps by t = {t:.6g}",
}


class Simulator:
    """Makes the options and the records of a model's adaptive solves; see stepping/layout.py."""

    def __init__(self, model: Model, free: Sequence[str] = ()) -> None:
        """All solves share the array parameters, apart from the `free` entries, such as `beta[2]`."""
        self.model, self._free, defaults = model, tuple(free), model.arguments(model.defaults())
        self.accuracy = {
            name: one for name, one in ACCURACY.items() if model.is_continuous and name not in model.parameters
        }
        self.names = [*model.state_names, *model.outputs]
        sizes = [*(len(flatten(value)) for value in defaults), *[1] * len(free)]
        self.rows = rows = layout.Rows.of(model.states.size, len(model.outputs), model.controls.size, sum(sizes))
        firsts = rows.parameters - rows.controls + np.cumsum([0, *sizes])
        self.slots: dict[str, int] = dict(zip([*defaults._fields, *free], firsts.tolist(), strict=False))
        self._computes_start = any(callable(one) or isinstance(one, str) for one in model.starts())
        self._block, self._calling, self._p = aligned(rows.total * LANES), np.zeros(2, np.int64), defaults

    def scalar(self, which: int) -> int:
        """Return the place of one of a solve's scalars in its record."""
        return self.rows.scalars - self.rows.controls + which

    def setting(self, values: Values, name: str) -> Any:
        return values[name] if name in self.accuracy else ACCURACY[name].default

    @functools.cached_property
    def may_jump(self) -> bool:
        return may_jump(self.model.code.call)

    def options(self, values: Values, times: np.ndarray) -> layout.SolveOptions:
        atol, limit = (self.setting(values, name) for name in ("atol", "step_limit"))
        kernels = self.model.by_shapes(f"simulator {self._free}", values, lambda: self._kernels(values))
        self._p = self.model.arguments(values)
        return layout.SolveOptions(
            kernels.address, kernels.stiff, self.rows, self._block, array_entries(self._p), np.array(times, float),
            len(times), not self.model.is_continuous, self._computes_start, float(atol), limit, self._calling,
        )  # fmt: skip

    def record(self, values: Values) -> np.ndarray:
        rows, start, record = self.rows, self.model.start_values(values), np.zeros(self.rows.record_size)
        p = self.model.arguments(values)
        free = array_entries(p)[places_of(p, self._free)] if self._free else ()
        known = [*start[rows.states :], *flatten(p), *free, *start[: rows.states]]
        record[: len(known)], record[self.scalar(layout.RTOL)] = known, self.setting(values, "rtol")
        return record

    def solve(self, options: layout.SolveOptions, records: np.ndarray) -> np.ndarray:
        """Return values shaped (record, time, state or output). A solve that fails has NaN, and `failure` says why."""
        try:
            return adaptive.AdaptiveSolves(options, records).advance()
        except Exception as error:
            raise self.explained(error) from None

    def failure(self, record: np.ndarray) -> str:
        """Say why a solve failed, if it did."""
        return FAILURES.get(int(record[self.scalar(layout.PHASE)]), "").format(t=record[self.scalar(layout.NOW)])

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
        self.options(values, np.zeros(1))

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

    def rates(
        self, options: layout.SolveOptions, record: np.ndarray, times: np.ndarray, states: np.ndarray
    ) -> np.ndarray:
        """Return what compiled code gives for the rates at these states, with a row for each."""
        lanes, rows, found = self._block.reshape(-1, LANES), self.rows, np.empty(states.shape)
        lanes[rows.controls : rows.scratch] = record[:, None]
        for first in range(0, len(times), LANES):
            taken = np.minimum(first + np.arange(LANES), len(times) - 1)
            lanes[layout.TIME], lanes[layout.STATE : rows.result] = times[taken], states[taken].T
            try:
                adaptive.evaluate_block(options, LANES, layout.RATES)
            except Exception as error:
                raise self.explained(error) from None
            found[taken] = lanes[rows.result : rows.result + rows.states].T
        return found

    def explained(self, error: Exception) -> Exception:
        """Return the same error as the interpreter raises it, with its line."""
        action, used = self._calling.tolist()
        return diagnosis.retraced(error, lambda lane: self._interpret(int(lane[0]), action), np.arange(used)[:, None])

    def _interpret(self, lane: int, action: int) -> None:
        rows, column, entries = self.rows, self._block.reshape(-1, LANES)[:, lane], array_entries(self._p)
        entries[places_of(self._p, self._free)] = column[rows.y - len(self._free) : rows.y]
        p = refilled(self._p, iter(column[rows.parameters : rows.y]), iter(entries))
        t = column[layout.TIME] if self.model.is_continuous else int(column[layout.TIME])
        state, control = column[layout.STATE : rows.result], column[rows.controls : rows.parameters]
        _PARTS[action](self.model, uncompiled, np.array, Arguments(list(state), list(control), p, t))

    def _kernels(self, values: Values) -> BlockKernels:
        system = ModelSystem(self.model, values, self._free)
        return BlockKernels.of(system.start, system.rates.with_values(self.rows.states), system.outputs, self.rows)
