"""Solves a model at no control to given times, for many sets of parameters at once."""

import copy
import functools
import warnings
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.kernels.memory import LANES
from hpcopt.models import building
from hpcopt.models.base import Model
from hpcopt.models.building import Arguments, ModelSystem, places_of
from hpcopt.parameters import Parameter, non_negative, whole
from hpcopt.simulation import interpreter
from hpcopt.simulation.failures import failure
from hpcopt.simulation.jumps import Jumps
from hpcopt.stepping import adaptive, layout
from hpcopt.stepping.blocks import BlockKernels, Equations
from hpcopt.system import structure
from hpcopt.system.graph import PARAMETERS
from hpcopt.system.rises import with_rises
from hpcopt.system.sensitivities import SensitivitySystem, has_sensitivities
from hpcopt.usercode import diagnosis
from hpcopt.usercode.arguments import MAX_STEP, Values, array_entries, flatten, refilled
from hpcopt.usercode.bytecode import may_jump
from hpcopt.usercode.copying import uncompiled

ACCURACY = {
    "rtol": Parameter(1e-7, at_least=1e-13, at_most=1e-2),
    "atol": non_negative(0.0),
    "step_limit": whole(10_000, 1, 10_000_000),
    "max_step": MAX_STEP,
}


class NoSteadyState(InputError):
    """A model that is to begin at its steady state has none at these parameters."""


class _Compiled(NamedTuple):
    kernels: BlockKernels
    rises: list[int]  # These quantities have a rise.
    marks: np.ndarray
    read: np.ndarray  # The states may depend on the parameters at these places.


class Simulator:
    """Makes the options and the records of a model's adaptive solves; see stepping/layout.py."""

    has_sensitivities = False

    def __init__(
        self, model: Model, free: Sequence[str] = (), changes: Collection[str] = (), relative: Collection[str] = ()
    ) -> None:
        """All solves share the array parameters, apart from the `free` entries, such as `beta[2]`.

        The states or outputs named in `changes` get a rise where they can. Those in `relative` must keep their
        relative accuracy however small they are. That goes for the rise of one that is in both.
        """
        self.model, self._free, defaults = model, tuple(free), model.arguments(model.defaults())
        self.accuracy = {
            name: one for name, one in ACCURACY.items() if model.is_continuous and name not in model.parameters
        }
        self.names = [*model.state_names, *model.outputs]
        self._changes, self._relative = (sorted(set(map(self.names.index, some))) for some in (changes, relative))
        sizes = [*(len(flatten(value)) for value in defaults), *[1] * len(free)]
        firsts = self.scalar(layout.SCALARS_END) + model.controls.size + np.cumsum([0, *sizes])
        self.slots: dict[str, int] = dict(zip([*defaults._fields, *free], firsts.tolist(), strict=False))
        self._computes_start = any(callable(one) or isinstance(one, str) for one in model.starts())
        self._latest: tuple[layout.SolveOptions, BlockKernels, Any]

    def scalar(self, which: int) -> int:
        """Return the place of one of a solve's scalars in its record."""
        return which - layout.FIRST

    def setting(self, values: Values, name: str) -> Any:
        return values[name] if name in self.accuracy else ACCURACY[name].default

    @functools.cached_property
    def may_jump(self) -> bool:
        """Whether a result may have a jump or a corner as the parameters change."""
        return bool(self.model.events) or may_jump(self.model.code.call)

    def sees_switches(self, values: Values) -> bool:
        """Tell whether the solves stop at every jump of the rates, as they do in all traced code."""
        return (self.model.is_continuous and self._compiled(values).kernels.is_traced) or not self.may_jump

    def rise_of(self, values: Values, quantity: int) -> int:
        """Return the place of a state's or an output's rise among the values at one time, or -1 if it has none."""
        rises = self._compiled(values).rises
        return len(self.names) + rises.index(quantity) if quantity in rises else -1

    def options(self, values: Values, times: np.ndarray) -> layout.SolveOptions:
        atol, limit, longest = (self.setting(values, name) for name in ("atol", "step_limit", "max_step"))
        kernels, p = self._compiled(values).kernels, self.model.arguments(values)
        if not (longest or kernels.is_traced):  # Such rates may hide anything, and are at least sampled like the rows.
            longest = max(float(np.ptp([0, times.min(), times.max()])), 0.0) / times.shape[-1]
        options = kernels.options(array_entries(p), times, self._computes_start, float(atol), limit)
        self._latest = options, kernels, p
        return options._replace(max_step=float(longest or np.inf))

    def record(self, values: Values) -> np.ndarray:
        """Return the record of a solve. If the model begins at a steady state, that is found first."""
        record = self.fresh_record(values)
        if (before := self.model.steady_state) is not None:
            changed = {name: values[one] if isinstance(one, str) else one for name, one in before.items()}
            source = self.fresh_record({**values, **changed})[None]
            source[0, self.scalar(layout.GOAL)] = layout.STEADY
            ((steady,),) = self.solve(self.options(values, np.array([values["duration"]], float)), source)
            if cause := self.failure(source[0]):
                raise NoSteadyState(f"the model is to begin at a steady state, but {cause}")
            record[self.scalar(layout.SOURCE)] = layout.GIVEN
            self._initial_state(values, record)[:] = steady[: self.model.states.size]
        return record

    def begin_after(self, values: Values, record: np.ndarray, distance: int, changed: Collection[str]) -> None:
        """Have a solve begin where an earlier record ends, except in the states that `changed` parameters set."""
        record[self.scalar(layout.SOURCE)] = distance
        self._initial_state(values, record)[:] = np.where(
            self.model.are_set_by(changed) * (1 + self.has_sensitivities), np.nan, 0
        )

    def _initial_state(self, values: Values, record: np.ndarray) -> np.ndarray:
        count = self.model.states.size * (1 + self.has_sensitivities)
        return record[self.scalar(self._compiled(values).kernels.rows.y) :][:count]

    def moving(self, values: Values) -> set[str]:
        """Return the parameters that the states may depend on."""
        read = self._compiled(values).read + self.scalar(self._compiled(values).kernels.rows.parameters)
        return {name for name, slot in self.slots.items() if slot in read}

    def fresh_record(self, values: Values) -> np.ndarray:
        """Return the record of a solve that begins at the declared initial values."""
        (kernels, _, marks, _), p = self._compiled(values), self.model.arguments(values)
        start, states = self.model.start_values(values), self.model.states.size
        free = array_entries(p)[places_of(p, self._free)] if self._free else ()
        parameters = [*flatten(p), *free, *[0.0] * (len(flatten(p)) + len(free)) * self.has_sensitivities]
        record = kernels.record(start[states:], parameters, start[:states], self.setting(values, "rtol"))
        is_followed = (marks == layout.AWAITED) & (self.setting(values, "atol") == 0)
        record[self.scalar(kernels.rows.marks) :][: len(marks)] = np.where(
            is_followed | (marks == layout.SIGNED), marks, layout.UNSEEN
        )
        return record

    def with_sensitivities(self, values: Values) -> "Simulator | None":
        """Return a simulator in which each name stands for an exact derivative, if the model has those.

        The direction of the derivatives follows the parameters in a record, and the model's own states come first.
        """
        if not has_sensitivities(ModelSystem(self.model, values, self._free)):
            return None
        other, count = copy.copy(self), self.model.states.size
        other.has_sensitivities, other.names = True, [*[""] * count, *self.names]
        other._changes = [count + one for one in self._changes]
        return other

    def solve(self, options: layout.SolveOptions, records: np.ndarray) -> np.ndarray:
        """Return values shaped (record, time, quantity). A solve that fails has NaN, and `failure` says why."""
        try:
            return adaptive.AdaptiveSolves(options, records).advance()
        except Exception as error:
            raise self.explained(error) from None

    def failure(self, record: np.ndarray) -> str:
        """Say why a solve failed, if it did. The record may be those of several solves, one after another."""
        solves = record.reshape(-1, self._latest[0].rows.record_size)
        failed = solves[solves[:, self.scalar(layout.PHASE)] != layout.SOLVED]
        return failure(self.model, self._latest[1].places, failed[0]) if len(failed) else ""

    def check(self, values: Values) -> None:
        self.model.event_times(values)
        if self.model.has_new_shapes(values):
            self.model.by_shapes("first call", values, lambda: self._call_once(values))

    def try_out(self, values: Values) -> None:
        """Run the code and compile it, explaining any mistake by file and line."""
        self._call_once(values)
        for doubt in self.model.code.doubts:
            warnings.warn(doubt, stacklevel=2)
        self.options(values, np.zeros(1))
        if self.model.is_continuous and not (self.sees_switches(values) or self.setting(values, "max_step")):
            warnings.warn(
                f"{self.model.code.name} cannot be traced, so the solver cannot see its switches, and may step over a "
                "short pulse. A second solve with shorter steps checks each result. To be sure, set problem.max_step "
                f"to half the shortest pulse, or write jumps as Events\n{self.model.code.place}",
                stacklevel=2,
            )

    def _call_once(self, values: Values) -> None:
        model, start, states = self.model, np.array(self.model.start_values(values)), self.model.states.size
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
        lanes, rows, found = options.block.reshape(-1, LANES), options.rows, np.empty(states.shape)
        lanes[layout.FIRST : rows.stages], lanes[layout.AHEAD] = record[: rows.carried, None], 0
        for first in range(0, len(times), LANES):
            taken = np.minimum(first + np.arange(LANES), len(times) - 1)
            lanes[layout.TIME], lanes[rows.y :][: states.shape[1]] = times[taken], states[taken].T
            try:
                adaptive.evaluate_block(options, layout.SETTLE, rows.y, rows.result)
                lanes[rows.held : rows.y] = lanes[rows.result :][: options.counts.held]
                adaptive.evaluate_block(options, layout.RATES, rows.y, rows.spare)
            except Exception as error:
                raise self.explained(error) from None
            found[taken] = lanes[rows.spare :][: states.shape[1]].T
        return found

    def explained(self, error: Exception) -> Exception:
        """Return the same error as the interpreter raises it, with its line."""
        action, used, source = self._latest[0].calling.tolist()
        lanes = np.arange(used)[:, None]
        return diagnosis.retraced(error, lambda lane: self._interpret(int(lane[0]), action, source), lanes)

    def _interpret(self, lane: int, action: int, source: int) -> None:
        (options, _, p), model = self._latest, self.model
        rows, column, entries = options.rows, options.block.reshape(-1, LANES)[:, lane], array_entries(p)
        entries[places_of(p, self._free)] = column[rows.marks - len(self._free) : rows.marks]
        p = refilled(p, iter(column[rows.parameters : rows.marks]), iter(entries))
        t = column[layout.TIME] if model.is_continuous else int(column[layout.TIME])
        given = Arguments(
            list(column[source:][: model.states.size]), list(column[rows.controls : rows.parameters]), p, t
        )
        if action in (layout.SETTLE, layout.GUARDS):
            Jumps(model, p, column[layout.AHEAD]).happen(given.state, list(column[rows.memory : rows.slope]), t)
        part = {layout.START: building.start_part, layout.OUTPUTS: building.outputs_part}.get(
            action, building.rates_part
        )
        part(model, uncompiled, np.array, given)

    def _compiled(self, values: Values) -> _Compiled:
        purpose = f"simulator {self._free} {self._changes} {self._relative} {self.has_sensitivities}"
        found: _Compiled = self.model.by_shapes(purpose, values, lambda: self._compile(values))
        return found

    def _compile(self, values: Values) -> _Compiled:
        plain = ModelSystem(self.model, values, self._free)
        system = SensitivitySystem(plain) if self.has_sensitivities else plain
        states, own = system.sizes.states, plain.sizes.states
        wanted = self._changes if system.is_continuous else ()
        rises, rates, events = with_rises(system.rates.with_values(states), system.outputs, system.events, wanted)
        equations = Equations(
            system.start, rates, system.outputs, events, system.is_continuous, *system.sizes[1:], len(rises)
        )
        marks = np.array([layout.UNSEEN] * own + [layout.SIGNED] * (states - own + len(rises)))
        sources = [*({state} for state in range(own)), *structure.states_read(plain.outputs)]
        for quantity in () if self.has_sensitivities else self._relative:
            marks[states + rises.index(quantity) if quantity in rises else list(sources[quantity])] = layout.AWAITED
        programs = [system.start, rates, *(one for event in events for one in event[:2])]
        inputs = {node.detail for one in programs for node in one.nodes if node.operation == "input"}
        read = np.array([place for group, place in inputs if group == PARAMETERS], int)
        return _Compiled(BlockKernels(equations), rises, marks, read)
