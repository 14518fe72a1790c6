"""A traced model's passes through time: forwards for its cost and constraints, and backwards for their gradient.

The Runge-Kutta step has the arithmetic of integrators.py. For a large model its stages stay a loop, so that there is a
quarter of the code to compile, and to keep in the processor's cache.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from hpcopt.kernels.dynamics import HEADER, INTERVALS, REACH, SUBSTEPS, TICK
from hpcopt.kernels.hints import lanes_abreast, repeated, use_widest_vectors
from hpcopt.kernels.jit import inlined, kernel
from hpcopt.kernels.memory import LANES, VECTOR, lane_buffer, lane_floats, offset, raw
from hpcopt.kernels.space import caller, finite_or_infinity
from hpcopt.kernels.tracing.derivatives import pulled_back
from hpcopt.kernels.tracing.forcing import split
from hpcopt.kernels.tracing.graph import Program
from hpcopt.kernels.tracing.lowering import SHARED, lowered
from hpcopt.kernels.tracing.symbols import ARRAYS, CONTROLS, FORCING, PARAMETERS, SEEDS, STATES, TIME
from hpcopt.kernels.vectors import filler, load, loader, store, where

# (x, own, numbers, values, tape, gradient). All but `numbers` have rows of VECTOR lanes. `own` has each lane's initial
# state and parameters. The forward pass writes the cost and the constraints to `values`, with a cost of minus infinity
# if an index was out of range. The backward pass reads a weight for each there, and gives the gradient of their sum.
PASS_ARGUMENTS = (types.CPointer(types.float64),) * 6
_SHARES, _WEIGHTS = (0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)
call_pass = caller(PASS_ARGUMENTS)


class Programs(NamedTuple):
    """The last output of each says whether an index was out of range."""

    law: Program  # the next state or the rates, and the running cost
    path: Program  # constraints
    final: Program  # the final cost, and the final constraints
    states: int
    controls: int
    parameters: int
    is_continuous: bool

    @property
    def stages(self) -> int:
        return 4 if self.is_continuous else 1

    @property
    def is_small(self) -> bool:
        return len(self.law.nodes) <= 150

    @property
    def has_kinks(self) -> bool:
        return any(program.has_kinks((STATES, CONTROLS)) for program in self[:3])


class Passes(NamedTuple):
    """All that a solver needs to take gradients at one setting of the parameters."""

    forward: int  # addresses
    backward: int
    numbers: np.ndarray
    own: np.ndarray  # the part of those in which lanes may differ
    tape_rows: int
    has_kinks: bool

    @property
    def shared(self) -> tuple[int, bytes, bytes]:
        """The same for those whose runs can go side by side."""
        return self.forward, self.numbers[:HEADER].tobytes(), self.numbers[HEADER + len(self.own) :].tobytes()


def _rows(count: int, lanes: int) -> Any:
    return lane_buffer(types.float64, max(1, -(-count * lanes // LANES)))


def _strides(lanes: int, own_stride: int) -> dict[int, int]:
    shared = dict.fromkeys((ARRAYS, TIME, FORCING), SHARED)
    return {STATES: lanes, CONTROLS: lanes, PARAMETERS: own_stride, SEEDS: lanes} | shared


def _forced(program: Program, stages: int, lanes: int, own_stride: int) -> tuple[Any, Any, Any]:
    """The law, room for its forcing, and what fills that for the VECTOR stages among which a step's lie."""
    fixed = [ARRAYS, *[PARAMETERS] * (own_stride == SHARED)]
    timed, rest = split(program, fixed, VECTOR)
    force = lowered(timed, VECTOR, dict.fromkeys(fixed, SHARED) | {TIME: VECTOR}, VECTOR)
    moment, is_forced = _clock(stages > 1), bool(timed.outputs)

    @inlined
    def refill(numbers: Any, p: Any, arrays: Any, step: int, forcing: Any) -> None:
        if is_forced:
            times, first = lane_floats(), step - step % (VECTOR // stages)
            for slot in range(VECTOR):
                times[slot] = moment(numbers, first + slot // stages, slot % stages)[2]
            force((p, p, p, arrays, times), forcing)

    return lowered(rest, lanes, _strides(lanes, own_stride), lanes), _rows(len(timed.outputs), VECTOR), refill


def _clock(is_continuous: bool) -> Any:
    @inlined
    def moment(numbers: Any, step: int, stage: int) -> tuple[int, float, float]:
        """The interval, the share of it that has passed, and the time. The end belongs to the last interval."""
        last, substeps = int(numbers[INTERVALS]) - 1, int(numbers[SUBSTEPS])
        if not is_continuous:
            return min(step, last), 0.0, float(step)
        interval = min(int(np.uint32(step) // np.uint32(substeps)), last)
        share = (step - interval * substeps + _SHARES[stage]) / substeps
        return interval, share, step * numbers[TICK] + _SHARES[stage] * numbers[TICK]

    return moment


def _controls(programs: Programs, lanes: int, stride: int) -> Any:
    read, controls, is_continuous = loader(lanes), programs.controls, programs.is_continuous

    @inlined
    def controls_at(x: Any, numbers: Any, interval: int, share: float, u: Any) -> None:
        for control in range(controls):
            value = read(offset(x, (interval * controls + control) * stride))
            if is_continuous:
                right = read(offset(x, ((interval + int(numbers[REACH])) * controls + control) * stride))
                value = value + share * (right - value)
            store(offset(u, control * lanes), value)

    return controls_at


def _forward(programs: Programs, lanes: int, is_taped: bool) -> Any:
    """If `is_taped`, for PASS_ARGUMENTS. Otherwise for COST_ARGUMENTS, with `own` the same in all lanes."""
    states, stages, parameters = programs.states, programs.stages, programs.parameters
    stride, own_stride = (VECTOR, VECTOR) if is_taped else (LANES, SHARED)
    law, forcing_rows, refill = _forced(programs.law, stages, lanes, own_stride)
    each_stage = repeated(stages, programs.is_small)
    path, final = (lowered(one, lanes, _strides(lanes, own_stride), lanes) for one in programs[1:3])
    paths, ends, width = len(programs.path.outputs) - 1, len(programs.final.outputs) - 2, (states + 2) * lanes
    read, fill, moment, controls_at = (
        loader(lanes),
        filler(lanes),
        _clock(stages > 1),
        _controls(programs, lanes, stride),
    )
    state_rows, control_rows = _rows(states, lanes), _rows(programs.controls, lanes)
    slope_rows, out_rows = _rows(stages * (states + 2), lanes), _rows(max(paths, ends) + 2, lanes)

    @inlined
    def change(slopes: Any, row: int, tick: float) -> Any:
        k = offset(slopes, row * lanes)
        outer, inner = read(k) + read(offset(k, 3 * width)), read(offset(k, width)) + read(offset(k, 2 * width))
        return tick / 6 * (outer + 2.0 * inner)

    @inlined
    def take_stage(stage: int, step: int, rows: Any) -> None:
        x, numbers, y, z, u, p, arrays, t, forcing, slopes, tape = rows
        interval, share, t[0] = moment(numbers, step, stage)
        controls_at(x, numbers, interval, share, u)
        k = offset(slopes, stage * width)
        law((z, u, p, arrays, t, offset(forcing, (step * stages + stage) % VECTOR)), k)
        for state in range(states if stage < stages - 1 else 0):
            value = read(offset(y, state * lanes)) + _SHARES[stage + 1] * numbers[TICK] * read(offset(k, state * lanes))
            store(offset(z, state * lanes), value)
            if is_taped:
                store(offset(tape, ((step * stages + stage + 1) * states + state) * lanes), value)

    @inlined
    def forward(x: Any, own: Any, numbers: Any, values: Any, tape: Any) -> tuple[Any, Any]:
        """Returns the cost, and above 0 if an index was out of range."""
        ticks, tick = int(numbers[INTERVALS]) * int(numbers[SUBSTEPS]), numbers[TICK]
        y, z, u, slopes, out, t = state_rows(), state_rows(), control_rows(), slope_rows(), out_rows(), lane_floats()
        p, arrays = offset(own, states * max(own_stride, 1)), offset(numbers, HEADER + states + parameters)
        total, faults, forcing = fill(0.0), fill(0.0), forcing_rows()
        rows = x, numbers, y, z, u, p, arrays, t, forcing, slopes, tape
        for state in range(states):
            store(offset(y, state * lanes), read(offset(own, state * lanes)) if is_taped else fill(own[state]))
        for step in range(ticks + 1):
            for state in range(states):
                store(offset(z, state * lanes), read(offset(y, state * lanes)))
                if is_taped:
                    store(offset(tape, (step * stages * states + state) * lanes), read(offset(y, state * lanes)))
            if paths:
                interval, share, t[0] = moment(numbers, step, 0)
                controls_at(x, numbers, interval, share, u)
                path((y, u, p, arrays, t), out)
                for one in range(paths):
                    store(offset(values, (1 + step * paths + one) * stride), read(offset(out, one * lanes)))
                faults = faults + read(offset(out, paths * lanes))
            if step == ticks:
                break
            if step * stages % VECTOR == 0:
                refill(numbers, p, arrays, step, forcing)
            each_stage(take_stage, (step, rows))
            for stage in range(stages):
                faults = faults + read(offset(slopes, stage * width + (states + 1) * lanes))
            for state in range(states):
                row = offset(y, state * lanes)
                store(
                    row, read(row) + change(slopes, state, tick) if stages > 1 else read(offset(slopes, state * lanes))
                )
            total = total + (change(slopes, states, tick) if stages > 1 else read(offset(slopes, states * lanes)))
        final((y, u, p, arrays, t), out)
        for one in range(ends):
            store(offset(values, (1 + (ticks + 1) * paths + one) * stride), read(offset(out, (1 + one) * lanes)))
        return total + read(out), faults + read(offset(out, (1 + ends) * lanes))

    return forward


def build_cost(programs: Programs, key: str) -> Any:
    """Takes COST_ARGUMENTS."""
    wide = lanes if (lanes := lanes_abreast(programs.states)) > VECTOR else 0
    narrow = _forward(programs, VECTOR, False)
    broad = _forward(programs, wide, False) if wide else narrow

    def cost(x: Any, used: int, costs: Any, numbers: Any) -> None:
        use_widest_vectors()
        own, totals, faults, first = offset(numbers, HEADER), lane_floats(), lane_floats(), 0
        while first < used:
            if wide and first + wide <= used:
                many = broad(offset(x, first), own, numbers, offset(costs, first), x)
                store(offset(totals, first), many[0])
                store(offset(faults, first), many[1])
                first += wide
            else:
                few = narrow(offset(x, first), own, numbers, offset(costs, first), x)
                store(offset(totals, first), few[0])
                store(offset(faults, first), few[1])
                first += VECTOR
        for lane in range(used):
            if faults[lane]:
                raise IndexError("index is out of bounds")
            costs[lane] = finite_or_infinity(totals[lane])

    return kernel(cost, key)


def build_forward(programs: Programs, key: str) -> Any:
    through_time = _forward(programs, VECTOR, True)

    def forward(x: Any, own: Any, numbers: Any, values: Any, tape: Any, gradient: Any) -> None:
        use_widest_vectors()
        total, faults = through_time(x, own, numbers, values, tape)
        store(values, where(faults > 0.0, -np.inf, total))

    return kernel(forward, key)


def build_backward(programs: Programs, key: str) -> Any:
    states, controls, stages, parameters = programs.states, programs.controls, programs.stages, programs.parameters
    wanted = [*((STATES, one) for one in range(states)), *((CONTROLS, one) for one in range(controls))]
    law, forcing_rows, refill = _forced(pulled_back(programs.law, wanted), stages, VECTOR, VECTOR)
    path, final = (lowered(pulled_back(one, wanted), VECTOR, _strides(VECTOR, VECTOR), VECTOR) for one in programs[1:3])
    paths, ends = len(programs.path.outputs) - 1, len(programs.final.outputs) - 2
    fill, moment, controls_at = filler(VECTOR), _clock(stages > 1), _controls(programs, VECTOR, VECTOR)
    each_stage = repeated(stages, programs.is_small)
    state_rows, control_rows = _rows(states, VECTOR), _rows(controls, VECTOR)
    seed_rows, out_rows = _rows(max(states, ends) + 1, VECTOR), _rows(states + controls, VECTOR)

    @inlined
    def get(rows: Any, row: int) -> Any:
        return load(offset(rows, row * VECTOR))

    @inlined
    def put(rows: Any, row: int, values: Any) -> None:
        store(offset(rows, row * VECTOR), values)

    @inlined
    def to_knots(out: Any, numbers: Any, interval: int, share: float, gradient: Any) -> None:
        for control in range(controls):
            slope, left = get(out, states + control), interval * controls + control
            put(gradient, left, get(gradient, left) + (1 - share) * slope)
            if stages > 1:
                right = left + int(numbers[REACH]) * controls
                put(gradient, right, get(gradient, right) + share * slope)

    @inlined
    def undo_stage(count: int, step: int, rows: Any) -> None:
        """`out` comes with the adjoint of the next stage's state, and leaves with that of this one's."""
        x, numbers, weights, tape, gradient, adjoint, earlier, u, p, arrays, t, forcing, seeds, out = rows
        stage, tick = stages - 1 - count, numbers[TICK]
        weight, slot = _WEIGHTS[stage] * tick if stages > 1 else 1.0, step * stages + stage
        for state in range(states):
            seed = weight * get(adjoint, state)
            put(seeds, state, seed + _SHARES[stage + 1] * tick * get(out, state) if count else seed)
        put(seeds, states, weight * load(weights))
        interval, share, t[0] = moment(numbers, step, stage)
        controls_at(x, numbers, interval, share, u)
        law((offset(tape, slot * states * VECTOR), u, p, arrays, t, offset(forcing, slot % VECTOR), seeds), out)
        for state in range(states):
            put(earlier, state, get(earlier, state) + get(out, state))
        to_knots(out, numbers, interval, share, gradient)

    def backward(x: Any, own: Any, numbers: Any, weights: Any, tape: Any, gradient: Any) -> None:
        use_widest_vectors()
        ticks = int(numbers[INTERVALS]) * int(numbers[SUBSTEPS])
        adjoint, earlier, u, seeds, out = state_rows(), state_rows(), control_rows(), seed_rows(), out_rows()
        p, arrays, t = offset(own, states * VECTOR), offset(numbers, HEADER + states + parameters), lane_floats()
        for row in range((int(numbers[INTERVALS]) + int(numbers[REACH])) * controls):
            put(gradient, row, fill(0.0))
        forcing = forcing_rows()
        rows = x, numbers, weights, tape, gradient, adjoint, earlier, u, p, arrays, t, forcing, seeds, out
        put(seeds, 0, load(weights))
        for one in range(ends):
            put(seeds, 1 + one, get(weights, 1 + (ticks + 1) * paths + one))
        final((offset(tape, ticks * stages * states * VECTOR), u, p, arrays, t, t, seeds), out)
        for state in range(states):
            put(adjoint, state, get(out, state))
        for step in range(ticks, -1, -1):
            if step < ticks:
                if step == ticks - 1 or (step + 1) * stages % VECTOR == 0:
                    refill(numbers, p, arrays, step, forcing)
                for state in range(states):
                    put(earlier, state, get(adjoint, state) if stages > 1 else fill(0.0))
                each_stage(undo_stage, (step, rows))
                for state in range(states):
                    put(adjoint, state, get(earlier, state))
            if paths:
                interval, share, t[0] = moment(numbers, step, 0)
                controls_at(x, numbers, interval, share, u)
                y, its_weights = (
                    offset(tape, step * stages * states * VECTOR),
                    offset(weights, (1 + step * paths) * VECTOR),
                )
                path((y, u, p, arrays, t, t, its_weights), out)
                for state in range(states):
                    put(adjoint, state, get(adjoint, state) + get(out, state))
                to_knots(out, numbers, interval, share, gradient)

    return kernel(backward, key)


@kernel
def _run_pass(address: int, x: Any, own: Any, numbers: Any, values: Any, tape: Any, gradient: Any) -> None:
    call_pass(address, (raw(x), raw(own), raw(numbers), raw(values), raw(tape), raw(gradient)))


def one_candidate(
    passes: Passes, candidate: np.ndarray, constraints: int, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its values, its tape and, given a weight for each value, its gradient."""
    x, own = (np.repeat(np.asarray(rows, float), VECTOR) for rows in (candidate, passes.own))
    values, tape, gradient = np.empty((1 + constraints) * VECTOR), np.empty(passes.tape_rows * VECTOR), np.zeros(len(x))
    _run_pass(passes.forward, x, own, passes.numbers, values, tape, gradient)
    if weights is not None:
        _run_pass(passes.backward, x, own, passes.numbers, np.repeat(weights, VECTOR), tape, gradient)
    return values[::VECTOR], tape[::VECTOR], gradient[::VECTOR]
