"""Builds the small kernels through which the adaptive methods call one System, on a block of lanes.

Only these are compiled for each model. The methods themselves, and all that builds on them, are compiled once.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.cache import once
from hpcopt.compiler.kernel import Callback
from hpcopt.compiler.values import BOOL, FLOATS, INT
from hpcopt.kernels.memory import LANES, VECTOR, aligned, offset
from hpcopt.kernels.reductions import as_bits
from hpcopt.kernels.vectors import Vectors, lane_numbers, rows_from
from hpcopt.stepping import layout, rosenbrock, sparse, switches
from hpcopt.stepping.layout import OPTIONS_TYPE, Extents, Rows, SolveOptions
from hpcopt.system import derivatives, graph, piecewise, structure
from hpcopt.system.events import EventPrograms
from hpcopt.system.graph import Program
from hpcopt.system.lowering import kernel_for, run


class Equations(NamedTuple):
    """The part of a System that is solved at given controls."""

    start: Program
    rates: Program  # This has a value for each state, and no running cost.
    outputs: Program
    events: Sequence[EventPrograms]
    is_continuous: bool
    controls: int
    parameters: int
    rises: int = 0


def _inputs(rows: Rows, lanes: Vectors, arrays: Any, source: int, held: int, time: int) -> tuple[Any, ...]:
    state, controls, parameters, memory = (rows_from(lanes, one) for one in (source, *rows[:2], rows.memory))
    return state, controls, parameters, arrays, rows_from(lanes, time), rows_from(lanes, held), None, memory


def _run_on(program: Program, inputs: tuple[Any, ...], out: Vectors, computed: int, checked: int) -> None:
    """The row after the results is borrowed to say whether an index was out of range in the first `checked` lanes."""
    if not program.may_fault:
        run(program, inputs, out, computed, tuple(range(program.size)))
        return
    borrowed = out[program.size]
    run(program, inputs, out, computed)
    is_faulty, out[program.size] = (out[program.size] > 0.0) & (lane_numbers() < checked), borrowed
    if as_bits(is_faulty):
        raise IndexError("index is out of bounds")


def _model(
    start: Program, settle: Program, rates: Program, guards: Program, outputs: Program, rows: Rows
) -> Callable[..., None]:
    def model(block: Any, used: int, action: int, arrays: Any, source: int, held: int, target: int) -> None:
        for first in range(0, used, VECTOR):
            lanes, left = Vectors(offset(block, first)), used - first
            inputs, out = _inputs(rows, lanes, arrays, source, held, layout.TIME), rows_from(lanes, target)
            if action <= layout.TRIAL:
                _run_on(rates, inputs, out, VECTOR, left if action == layout.RATES else 0)
            elif action == layout.GUARDS:
                _run_on(guards, inputs, out, left, 0)
            elif action == layout.SETTLE:
                _run_on(settle, inputs, out, left, left)
            elif action == layout.OUTPUTS:
                _run_on(outputs, inputs, out, left, left)
            else:
                _run_on(start, inputs, out, left, left)

    return model


def _jacobian(program: Program, targets: tuple[int, ...], rows: Rows) -> Callable[..., None]:
    def jacobian(block: Any, used: int, arrays: Any) -> None:
        for first in range(0, used, VECTOR):
            lanes = Vectors(offset(block, first))
            run(program, _inputs(rows, lanes, arrays, rows.y, rows.held, layout.NOW), lanes, VECTOR, targets)

    return jacobian


class _RareCode:
    """Holds `SolveOptions.addresses`. The stiff method is compiled only when a solve first turns out to be stiff."""

    def __init__(self, rates: Program, counts: Extents, rows: Rows) -> None:
        self._rates, self._counts, self._rows = rates, counts, rows
        self._resolve, self._pattern = Callback(self._compile_stiff_method), np.empty(0, np.int64)
        self.addresses = np.zeros(layout.ADDRESSES, np.int64)
        self.addresses[layout.RESOLVE] = self._resolve.address
        if counts.guards:
            self.addresses[layout.LOCATE] = switches.locate.address(OPTIONS_TYPE, INT, INT)

    def _compile_stiff_method(self) -> None:
        rows, states, drift = self._rows, self._counts.states, rosenbrock.drift_row(self._rows, self._counts)
        pattern = sparse.pattern_of(structure.states_read(self._rates))
        self._pattern = sparse.packed(pattern)
        self.addresses[layout.PATTERN] = self._pattern.ctypes.data
        wanted = [*((graph.STATES, state) for state in range(states)), (graph.TIME, 0)]
        if found := derivatives.jacobian(self._rates, wanted):
            table = np.column_stack([drift + states + pattern.entries, drift + np.arange(states)])
            targets = tuple(int(table[place]) for place in found[1])
            jacobian = kernel_for(_jacobian, found[:1], targets, rows)
            self.addresses[layout.JACOBIAN] = jacobian.address(FLOATS, INT, FLOATS)
        self.addresses[layout.STIFF_STEP] = rosenbrock.step.address(OPTIONS_TYPE, INT, BOOL)


class BlockKernels:
    """The compiled code of some Equations, and a block for it to work on."""

    def __init__(self, equations: Equations) -> None:
        start, rates, outputs, events, is_continuous, controls, parameters, rises = equations
        pieces = (piecewise.in_continuous_time if is_continuous else piecewise.in_steps)(rates, events)
        sizes = rates.size, rises, outputs.size, controls, parameters, 2 * len(events), pieces.held, pieces.guards.size
        self.rows = rows = Rows.of(counts := Extents(*sizes, pieces.pulses))
        self.places = [*pieces.places, *(event.place for event in events)]  # A solve's CULPRIT is one of these.
        self.is_traced = not rates.opaque_calls
        programs = start, pieces.settle, pieces.rates, pieces.guards, outputs
        address = kernel_for(_model, programs, rows).address(FLOATS, INT, INT, FLOATS, INT, INT, INT)
        # Like all compiled code, this is never freed.
        rare = once(f"blocks {address} {counts}", lambda: _RareCode(pieces.rates, counts, rows))
        # A state whose rate is linear keeps its one pace of growth or decay, unless an event has made it small.
        may_regrow = np.array([bool(events) or not is_linear for is_linear in structure.are_linear(rates)], np.int64)
        may_regrow[rates.size - rises :] = 0
        flags = not is_continuous, self.is_traced, pieces.has_switches, is_continuous and pieces.may_leave_domain
        may_accumulate = any(event.rules.may_accumulate for event in events)
        room = aligned(rows.total * LANES), np.zeros(3, np.int64)
        self._common = address, rare.addresses, counts, rows, *flags, may_accumulate, may_regrow, *room

    def options(
        self, arrays: np.ndarray, times: np.ndarray, computes_start: bool, atol: float, step_limit: int
    ) -> SolveOptions:
        """`times` may have a row for each of several kinds of solve."""
        flat, count = np.array(times, float).ravel(), np.shape(times)[-1]
        return SolveOptions(*self._common, arrays, flat, count, computes_start, atol, step_limit)

    def record(self, controls: Sequence[float], parameters: Sequence[float], y: Sequence[float], rtol: float) -> Any:
        """Return the record of a new solve. Any rises begin at 0."""
        rows = self.rows
        lane = np.zeros(layout.FIRST + rows.record_size)
        lane[layout.RTOL], lane[rows.controls : rows.marks] = rtol, [*controls, *parameters]
        lane[rows.marks : rows.held], lane[rows.y : rows.y + len(y)] = layout.UNSEEN, y
        return lane[layout.FIRST :]
