"""A model's functions over lanes that each have their own time, state and parameters, behind one address.

Only this small kernel is compiled for each model. The integrators and all that builds on them are compiled once.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from hpcopt.kernels.hints import side_by_side, use_widest_vectors
from hpcopt.kernels.jit import inlined, kernel
from hpcopt.kernels.memory import LANES, VECTOR, offset, tuple_reader, tuple_writer
from hpcopt.kernels.reductions import as_bits
from hpcopt.kernels.space import caller
from hpcopt.kernels.tracing import symbols
from hpcopt.kernels.tracing.graph import Program
from hpcopt.kernels.tracing.lowering import SHARED, lowered
from hpcopt.kernels.vectors import lane_numbers, load, store

# The block, the lanes used, what to do, and the entries of the array parameters.
FLOW_ARGUMENTS = (types.CPointer(types.float64), types.intp, types.intp, types.CPointer(types.float64))
START, RATES, OUTPUTS = range(3)
TIME, STATE = 0, 1  # rows of a block


class Rows(NamedTuple):
    """Where things lie in a block, in which each row has a number for each lane.

    The model reads TIME, STATE, `controls` and `parameters`, and writes `result`. From `controls` up to `scratch` is
    all that a solve carries from step to step. Outside the block, that is called its record.
    """

    states: int  # how many; so is `outputs`
    outputs: int
    result: int
    controls: int
    parameters: int
    y: int  # the state after the last accepted step
    slope: int  # the rates there
    scalars: int
    scratch: int

    @classmethod
    def of(cls, states: int, outputs: int, controls: int, parameters: int) -> "Rows":
        sizes = [STATE + states, max(states + controls, outputs) + 1, controls, parameters, states, states, SCALARS]
        return cls(states, outputs, *np.cumsum(sizes).tolist())

    @property
    def record_size(self) -> int:
        return self.scratch - self.controls

    @property
    def total(self) -> int:
        return self.scratch + SCRATCH_SCALARS + (8 + self.states) * self.states


# After `scalars`. LEAD is added to the times, of which number NEXT is then the GOAL. CURSOR is a place in a plan.
LEAD, RTOL, CURSOR, ATOL, NOW, GOAL, PROPOSAL, NEXT, TRIES, STIFFNESS, RECORD, PHASE = range(SCALARS := 12)
# After `scratch`: this step's length, its end, its share of the way to the goal (0 once it is refused), its squared
# error over the tolerance, and 1 or -1 for whether it was stiff.
STEP, END, SHARE, ERROR, IS_STIFF = range(SCRATCH_SCALARS := 5)


class Course(NamedTuple):
    """All that the solves of one problem have in common."""

    address: int
    rows: Rows
    block: np.ndarray
    arrays: np.ndarray  # the entries of the array parameters, which all solves share
    times: np.ndarray  # sorted. Those that a lead leaves below 0 count as 0
    time_count: int
    is_discrete: bool
    computes_start: bool  # whether initial values or controls depend on parameters
    atol: float  # 0 to choose one for each solve
    step_limit: int
    calling: np.ndarray  # what the model was last asked to do, and for how many lanes
    observed_size: float = np.inf  # The data show that the smallest observed state reaches about this size.
    output_size: float = 1.0  # Where nothing tells the states' size, that of the observed outputs stands in for it.


def _floats(count: int) -> Any:
    return types.BaseTuple.from_types([types.float64] * count)


def build_flow(start: Any, law: Any, outputs: Any, rows: Rows, read_p: Any, is_discrete: bool, key: str) -> Any:
    """`start(state, control, p)` returns both in one tuple. The others take `(state, control, p, t)`."""
    state_type, control_type = (_floats(n) for n in (rows.states, rows.parameters - rows.controls))
    read_state, read_control = (tuple_reader(kind, LANES) for kind in (state_type, control_type))
    at_result, at_controls, at_parameters = (LANES * row for row in (rows.result, rows.controls, rows.parameters))
    write, each, time_type = tuple_writer(LANES), side_by_side(VECTOR), np.int64 if is_discrete else np.float64

    @inlined
    def inputs(lane: int, block: Any, arrays: Any) -> Any:
        state, control = read_state(block, STATE * LANES + lane), read_control(block, at_controls + lane)
        return state, control, read_p(block, at_parameters + lane, arrays), time_type(block[TIME * LANES + lane])

    @inlined
    def advance(lane: int, block: Any, arrays: Any) -> None:
        state, control, p, t = inputs(lane, block, arrays)
        write(block, at_result + lane, law(state, control, p, t))

    @inlined
    def observe(lane: int, block: Any, arrays: Any) -> None:
        state, control, p, t = inputs(lane, block, arrays)
        write(block, at_result + lane, outputs(state, control, p, t))

    def flow(block: Any, used: int, action: int, arrays: Any) -> None:
        use_widest_vectors()
        if action == RATES:
            for first in range(0, used, VECTOR):
                each(advance, (offset(block, first), arrays))
        elif action == OUTPUTS:
            for lane in range(used):
                observe(lane, block, arrays)
        else:
            for lane in range(used):
                state, control, p, _ = inputs(lane, block, arrays)
                write(block, at_result + lane, start(state, control, p))

    return kernel(flow, key)


def build_traced_flow(programs: tuple[Program, Program, Program], rows: Rows, key: str) -> Any:
    """The same from a program for each action. The row after its results says whether an index was out of range."""
    strides = dict.fromkeys(range(symbols.FORCING), LANES) | {symbols.ARRAYS: SHARED}
    start, law, outputs = (lowered(program, VECTOR, strides, LANES) for program in programs)
    faults = tuple(rows.result + len(program.outputs) - 1 for program in programs)
    at_result, at_controls, at_parameters = (LANES * row for row in (rows.result, rows.controls, rows.parameters))

    def flow(block: Any, used: int, action: int, arrays: Any) -> None:
        use_widest_vectors()
        for first in range(0, used, VECTOR):
            lanes = offset(block, first)
            state, control, p = offset(lanes, STATE * LANES), offset(lanes, at_controls), offset(lanes, at_parameters)
            inputs, result = (state, control, p, arrays, offset(lanes, TIME * LANES)), offset(lanes, at_result)
            if action == RATES:
                law(inputs, result)
            elif action == OUTPUTS:
                outputs(inputs, result)
            else:
                start(inputs, result)
            if as_bits((get(lanes, faults[action]) > 0.0) & (first + lane_numbers() < used)):
                raise IndexError("index is out of bounds")

    return kernel(flow, key)


_call = caller(FLOW_ARGUMENTS)


@inlined
def call(course: Course, used: int, action: int) -> None:
    """RATES computes whole vectors, so the spare lanes of the last must hold a valid state too."""
    course.calling[0], course.calling[1] = action, used
    _call(course.address, (course.block, np.intp(used), np.intp(action), course.arrays))


@inlined
def get(lanes: Any, row: int) -> Any:
    """One vector of a row. `lanes` is the block, moved on to the vector's first lane."""
    return load(offset(lanes, row * LANES))


@inlined
def put(lanes: Any, row: int, values: Any) -> None:
    store(offset(lanes, row * LANES), values)
