"""A model's functions over lanes that each have their own time, state and parameters, behind one address.

Only this small kernel is compiled for each model. The integrators and all that builds on them are compiled once.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hpcopt.kernels.hints import side_by_side, use_widest_vectors
from hpcopt.kernels.jit import inlined, kernel
from hpcopt.kernels.memory import LANES, VECTOR, offset, tuple_reader, tuple_writer
from hpcopt.kernels.vectors import load, store

FLOW_ARGUMENTS = (types.CPointer(types.float64), types.intp, types.intp)  # the block, the lanes used, and what to do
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
        sizes = [STATE + states, max(states + controls, outputs), controls, parameters, states, states, SCALARS]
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
    times: np.ndarray  # sorted. Those that a lead leaves below 0 count as 0
    time_count: int
    is_discrete: bool
    computes_start: bool  # whether initial values or controls depend on parameters
    atol: float  # 0 to choose one for each solve
    step_limit: int
    calling: np.ndarray  # what the model was last asked to do, and for how many lanes


def _floats(count: int) -> Any:
    return types.BaseTuple.from_types([types.float64] * count)


def build_flow(start: Any, law: Any, outputs: Any, rows: Rows, parameters: Any, is_discrete: bool, key: str) -> Any:
    """`start(state, control, p)` returns both in one tuple. The others take `(state, control, p, t)`."""
    state_type, control_type = (_floats(n) for n in (rows.states, rows.parameters - rows.controls))
    read_state, read_control, read_p = (tuple_reader(kind, LANES) for kind in (state_type, control_type, parameters))
    at_result, at_controls, at_parameters = (LANES * row for row in (rows.result, rows.controls, rows.parameters))
    write, each, time_type = tuple_writer(LANES), side_by_side(VECTOR), np.int64 if is_discrete else np.float64

    @inlined
    def inputs(lane: int, block: Any) -> Any:
        state, control = read_state(block, STATE * LANES + lane), read_control(block, at_controls + lane)
        return state, control, read_p(block, at_parameters + lane), time_type(block[TIME * LANES + lane])

    @inlined
    def advance(lane: int, block: Any) -> None:
        state, control, p, t = inputs(lane, block)
        write(block, at_result + lane, law(state, control, p, t))

    @inlined
    def observe(lane: int, block: Any) -> None:
        state, control, p, t = inputs(lane, block)
        write(block, at_result + lane, outputs(state, control, p, t))

    def flow(block: Any, used: int, action: int) -> None:
        use_widest_vectors()
        if action == RATES:
            for first in range(0, used, VECTOR):
                each(advance, (offset(block, first),))
        elif action == OUTPUTS:
            for lane in range(used):
                observe(lane, block)
        else:
            for lane in range(used):
                state, control, p, _ = inputs(lane, block)
                write(block, at_result + lane, start(state, control, p))

    return kernel(flow, key)


@intrinsic
def _call(_: Any, address: Any, block: Any, used: Any, action: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention = context.call_conv
        kind = ir.PointerType(convention.get_function_type(types.none, FLOW_ARGUMENTS))
        function = builder.inttoptr(args[0], kind)
        status, _ = convention.call_function(builder, function, types.none, FLOW_ARGUMENTS, args[1:])
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)

    return types.none(types.intp, *FLOW_ARGUMENTS), emit


@inlined
def call(course: Course, used: int, action: int) -> None:
    """RATES computes whole vectors, so the spare lanes of the last must hold a valid state too."""
    course.calling[0], course.calling[1] = action, used
    _call(course.address, course.block, used, action)


@inlined
def get(lanes: Any, row: int) -> Any:
    """One vector of a row. `lanes` is the block, moved on to the vector's first lane."""
    return load(offset(lanes, row * LANES))


@inlined
def put(lanes: Any, row: int, values: Any) -> None:
    store(offset(lanes, row * LANES), values)
