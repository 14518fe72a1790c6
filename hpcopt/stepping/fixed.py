"""Steps a System with controls along a fixed grid, for its cost and its constraints.

Time is the outer loop, and each operation works on a vector of candidates. One function, `_advance`, serves the cost
that solvers call, the forward sweep of a gradient, and a trajectory that Python reads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.functions import call_at
from hpcopt.compiler.kernel import kernel
from hpcopt.compiler.values import FLOATS, INT
from hpcopt.kernels.hints import register_lanes
from hpcopt.kernels.memory import LANES, VECTOR, offset, on_stack, raw
from hpcopt.kernels.reductions import as_bits
from hpcopt.kernels.space import COST_ARGUMENTS
from hpcopt.kernels.vectors import Vectors, fill, lane_numbers, rows_from, store_where, where
from hpcopt.stepping import runge_kutta, segments
from hpcopt.stepping.runge_kutta import NODES
from hpcopt.stepping.schedule import (
    HEADER,
    Scheme,
    TimeGrid,
    forcing_at,
    grid_of,
    moment,
    rows,
    rows_of_a_step,
    set_controls,
    set_forcing,
    sweep_kernel,
)
from hpcopt.stepping.solves import Solves
from hpcopt.system.base import System
from hpcopt.system.lowering import run

# A forward sweep takes (x, own, numbers, values, tape, first, last, used). All arrays but `numbers` have rows of VECTOR
# lanes, and `own` has each lane's initial state and parameters. It goes from step `first` to step `last`, or to the
# end, and writes the state at every stage to the tape. `values` gets the cost and then the constraints. A cost of minus
# infinity says that an index was out of range.
_FORWARD_ARGUMENTS = (FLOATS, FLOATS, FLOATS, FLOATS, FLOATS, INT, INT, INT)
TO_THE_END = 2**62
_MOST_WIDENED = 1000  # A program with more operations than this would take too long to compile for several registers.


class _Forward(Scheme):
    def __init__(self, given: tuple[Any, ...], lanes: int, is_taped: bool) -> None:
        """`given` is all that `sweep_kernel` passes."""
        rates, self.path, self.final, jump, margin, sizes, kinds, is_continuous = given
        super().__init__(rates, sizes, kinds, is_continuous, lanes, shares_parameters=not is_taped)
        self.is_taped, self.paths, self.ends = is_taped, self.path.size, self.final.size - 1
        self.segments = segments.Segments(self, jump, margin, is_taped) if kinds else None


class _Lanes(NamedTuple):
    x: Vectors
    y: Vectors  # This is the state at the start of the step.
    p: Any
    arrays: Any
    values: Vectors
    tape: Any
    used: int


def _advance(scheme: _Forward, grid: TimeGrid, lanes: _Lanes, first: int, last: int, total: Any) -> tuple[Any, Any]:
    """Take the steps from `first` to `last`. Return the cost so far, and a number above 0 if an index was wrong."""
    if scheme.segments:
        return _advance_in_segments(scheme, scheme.segments, grid, lanes, first, last, total)
    (x, y, p, arrays, _, tape, used), (states, controls, _), stages = lanes, scheme.sizes, scheme.stages
    z, u, slopes, width = rows(scheme, states), rows(scheme, controls), rows(scheme, stages * (states + 2)), states + 2
    forcing, faults = on_stack(len(scheme.forcing.outputs) * VECTOR), fill(0.0, scheme.lanes)
    for step in range(first, last):
        faults = faults + _note_state(scheme, grid, lanes, step)
        if step == first or step * stages % VECTOR == 0:
            set_forcing(scheme, grid, step, p, arrays, forcing)
        for state in scheme.each_state:
            z[state] = y[state]
        for stage in scheme.each_stage:
            (interval, share, t), k = moment(scheme, grid, step, stage), rows_from(slopes, stage * width)
            set_controls(scheme, grid, x, interval, share, u)
            run(scheme.rates, (z, u, p, arrays, (t,), forcing_at(scheme, forcing, step, stage)), k, used)
            faults = faults + k[states + 1] if scheme.rates.may_fault else faults
            if stage < stages - 1:
                for state in scheme.each_state:
                    z[state] = y[state] + NODES[stage + 1] * grid.step_length * k[state]
                    if scheme.is_taped:
                        tape[(step * stages + stage + 1) * states + state] = z[state]
        for state in scheme.each_state:
            y[state] = y[state] + _change(grid, slopes, state, width) if scheme.is_continuous else slopes[state]
        total = total + (_change(grid, slopes, states, width) if scheme.is_continuous else slopes[states])
    return total, faults + _note_state(scheme, grid, lanes, last)


def _advance_in_segments(
    scheme: _Forward, parts: segments.Segments, grid: TimeGrid, lanes: _Lanes, first: int, last: int, total: Any
) -> tuple[Any, Any]:
    """Do as `_advance` does. A step number of -1 stands for the events that are due at the start."""
    p, faults = lanes.p.pointer if scheme.is_taped else lanes.p, fill(0.0)
    for row in range(scheme.sizes.states, 0 if first else scheme.carried):
        lanes.y[row] = 0.0
    for number in range(first if first else -1, last):
        step = segments.Step(grid, max(number, 0), lanes.x.pointer, p, lanes.arrays, lanes.used)
        cost, fault, _ = segments.advance(parts, step, lanes.y, number < 0)
        total, faults = total + cost, faults + fault + _note_state(scheme, grid, lanes, number + 1)
    return total, faults


def _change(grid: TimeGrid, slopes: Vectors, row: int, width: int) -> Any:
    return runge_kutta.change(grid.step_length, *(slopes[stage * width + row] for stage in range(4)))


def _note_state(scheme: _Forward, grid: TimeGrid, lanes: _Lanes, step: int) -> Any:
    """Write the state to the tape, and compute the path constraints. Return whether an index was out of range."""
    (x, y, p, arrays, values, tape, used), controls = lanes, scheme.sizes.controls
    if scheme.is_taped:
        for row in scheme.each_carried:
            tape[step * scheme.taped + row] = y[row]
    if not scheme.paths:
        return 0.0
    u, out, (interval, share, t) = rows(scheme, controls), rows(scheme, scheme.paths + 1), moment(scheme, grid, step, 0)
    set_controls(scheme, grid, x, interval, share, u)
    run(scheme.path, (y, u, p, arrays, (t,)), out, used)
    for one in range(scheme.paths):
        values[1 + step * scheme.paths + one] = out[one]
    return out[scheme.paths]


def _finish(scheme: _Forward, grid: TimeGrid, lanes: _Lanes, total: Any, faults: Any) -> tuple[Any, Any]:
    out = rows(scheme, scheme.ends + 2)
    run(scheme.final, (lanes.y, None, lanes.p, lanes.arrays), out, lanes.used)
    for one in range(scheme.ends):
        lanes.values[1 + (grid.steps + 1) * scheme.paths + one] = out[1 + one]
    return total + out[0], faults + out[1 + scheme.ends]


def _cost_of_some(scheme: _Forward, x: Any, used: int, costs: Any, numbers: Any) -> None:
    """Compute the costs of as many lanes as the scheme has, or of the first `used` if those are fewer."""
    grid, (states, _, parameters), y = grid_of(numbers), scheme.sizes, rows(scheme, scheme.carried)
    for state in scheme.each_state:
        y[state] = numbers[HEADER + state]
    p, values = offset(numbers, HEADER + states), Vectors(costs, LANES, scheme.lanes)
    lanes = _Lanes(Vectors(x, LANES, scheme.lanes), y, p, offset(p, parameters), values, None, used)
    total, faults = _finish(scheme, grid, lanes, *_advance(scheme, grid, lanes, 0, grid.steps, fill(0.0, scheme.lanes)))
    is_used = lane_numbers(scheme.lanes) < used
    if as_bits((faults > 0.0) & is_used):
        raise IndexError("index is out of bounds")
    store_where(costs, is_used, where(abs(total) < np.inf, total, np.inf))


def _cost(*given: Any) -> Callable[..., None]:
    """A step is a long chain of dependent operations, so a small model takes several registers of lanes at once."""
    rates, path, final, _, _, sizes, kinds, _ = given
    registers = 4 if sizes.states <= 4 else 2 if sizes.states <= 8 else 0
    wide = fewest = registers * register_lanes() if len(rates.nodes) <= _MOST_WIDENED and not kinds else 0
    # Opaque code may draw, and must do so in one order on any CPU.
    if any(program.opaque_calls for program in (rates, path, final)) and not kinds:
        wide, fewest = LANES, VECTOR + 1
    narrow, broad = (_Forward(given, lanes, False) for lanes in (VECTOR, max(wide, VECTOR)))

    def cost(x: Any, used: int, costs: Any, numbers: Any) -> None:
        first = 0
        while wide > VECTOR and used - first >= fewest:
            _cost_of_some(broad, offset(x, first), used - first, offset(costs, first), numbers)
            first += wide
        for rest in range(first, used, VECTOR):
            _cost_of_some(narrow, offset(x, rest), used - rest, offset(costs, rest), numbers)

    return cost


def _forward(*given: Any) -> Callable[..., None]:
    states, _, parameters = (scheme := _Forward(given, VECTOR, True)).sizes

    def forward(x: Any, own: Any, numbers: Any, values: Any, tape: Any, first: int, last: int, used: int) -> None:
        grid, y, results = grid_of(numbers), rows(scheme, scheme.carried), Vectors(values, VECTOR)
        start = Vectors(offset(tape, first * scheme.taped * VECTOR) if first else own, VECTOR)
        for state in scheme.each_state:
            y[state] = start[state]
        for row in range(states, scheme.carried if first else 0):
            y[row] = start[row]
        p, arrays = Vectors(offset(own, states * VECTOR), VECTOR), offset(numbers, HEADER + states + parameters)
        lanes, before = _Lanes(Vectors(x, VECTOR), y, p, arrays, results, Vectors(tape, VECTOR), used), results[0]
        total, faults = _advance(scheme, grid, lanes, first, min(last, grid.steps), before if first else fill(0.0))
        if last >= grid.steps:
            total, faults = _finish(scheme, grid, lanes, total, faults)
        results[0] = where((faults > 0.0) | ((before == -np.inf) & (first > 0)), -np.inf, total)

    return forward


def cost_kernel(system: System) -> Any:
    """Return the kernel that takes COST_ARGUMENTS."""
    return sweep_kernel(_cost, system)


def cost_address(system: System) -> int:
    return int(cost_kernel(system).address(*COST_ARGUMENTS))


def forward_address(system: System) -> int:
    return sweep_kernel(_forward, system).address(*_FORWARD_ARGUMENTS)


def tape_rows(system: System, grid: TimeGrid) -> int:
    carried, taped = rows_of_a_step(system.sizes.states, len(system.events), system.is_continuous)
    return grid.steps * taped + carried


@kernel
def _sweep(address: int, arrays: tuple[np.ndarray, ...], first: int, last: int) -> None:
    call_at(address, *raw(arrays), first, last, 1)


class FixedSolve(Solves):
    """The solve of one candidate. Its quantities are the states, and its times are the ends of all steps."""

    def __init__(self, system: System, address: int, numbers: np.ndarray, candidate: np.ndarray) -> None:
        """`address` is the System's `forward_address`."""
        grid, (self._states, _, parameters) = grid_of(numbers), system.sizes
        super().__init__(grid.step_length * np.arange(grid.steps + 1))
        x, own = (
            np.repeat(np.asarray(one, float), VECTOR)
            for one in (candidate, numbers[HEADER:][: self._states + parameters])
        )
        count = (grid.steps + 1) * system.path.size + system.final.size
        self._address, (carried, taped) = (
            address,
            rows_of_a_step(self._states, len(system.events), system.is_continuous),
        )
        self.arrays = x, own, numbers, np.zeros(count * VECTOR), np.empty((grid.steps + 1) * taped * VECTOR)
        self.carried = self.arrays[4][::VECTOR].reshape(-1, taped)[
            :, :carried
        ]  # Any events' memory follows the states.

    @property
    def cost(self) -> float:
        """The cost so far, which is minus infinity if an index has been out of range."""
        return float(self.arrays[3][0])

    def _advance(self, first: int, last: int) -> None:
        _sweep(self._address, self.arrays, max(first - 1, 0), last - 1)

    def _values(self) -> np.ndarray:
        return self.carried[None, :, : self._states]
