"""Where the adaptive methods keep their numbers. Each lane of a block has its own time, state and parameters."""

from typing import NamedTuple

import numpy as np

from hpcopt.compiler.functions import call_at
from hpcopt.compiler.values import type_of
from hpcopt.kernels.memory import raw_type

START, RATES, OUTPUTS = range(3)  # A model's kernel can be asked to compute one of these.
TIME, STATE = 0, 1  # A block begins with these rows.
# `SolveOptions.stiff` has the addresses of the stiff step and of the model's Jacobian, which are 0 until a call of the
# third address has compiled them. The Jacobian's stays 0 if it must be taken by differences.
STIFF_STEP, JACOBIAN, RESOLVE = range(3)


class Rows(NamedTuple):
    """The sizes of a model, and the first row of each part of its block. A row has a number for each lane.

    The model reads TIME, STATE, `controls` and `parameters`, and writes `result`. The rows from `controls` up to
    `scratch` are all that a solve carries from step to step. Outside the block, they are called its record.
    """

    states: int  # This and `outputs` are counts.
    outputs: int
    result: int
    controls: int
    parameters: int
    y: int  # These rows have the state after the last accepted step.
    slope: int  # These have the rates at that state.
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


# These rows follow `scalars`. LEAD is added to the times, of which number NEXT is then the GOAL. PROPOSAL is the length
# that the next step should have, CURSOR is a place in a plan of steps, and RECORD is the solve's number.
LEAD, RTOL, CURSOR, ATOL, NOW, GOAL, PROPOSAL, NEXT, TRIES, STIFFNESS, RECORD, PHASE = range(SCALARS := 12)
# These rows follow `scratch`. They hold this step's length, its end, its share of the way to the goal (0 once it is
# refused), its squared error divided by the tolerance, and 1 or -1 for whether it was stiff.
STEP, END, SHARE, ERROR, IS_STIFF = range(SCRATCH_SCALARS := 5)


class SolveOptions(NamedTuple):
    """All that the solves of one problem have in common."""

    address: int  # The model's kernel takes the block, the number of lanes used, an action and `arrays`.
    stiff: np.ndarray
    rows: Rows
    block: np.ndarray
    arrays: np.ndarray  # All solves share these entries of the array parameters.
    times: np.ndarray  # They are sorted. Any that a lead leaves below 0 count as 0.
    time_count: int
    is_discrete: bool
    computes_start: bool  # Whether initial values or controls depend on parameters.
    atol: float  # If this is 0, each solve chooses its own.
    step_limit: int
    calling: np.ndarray  # This notes the model's latest action and number of lanes, so that an error can be retraced.
    observed_size: float = np.inf  # The data show that the smallest observed state reaches about this size.
    output_size: float = 1.0  # Where nothing tells the states' size, that of the observed outputs stands in for it.

    @property
    def values_size(self) -> int:
        """The number of values that one solve gives."""
        return self.time_count * (self.rows.states + self.rows.outputs)


_FLOATS, _INTEGERS = np.zeros(0), np.zeros(0, np.int64)
_EXAMPLE = SolveOptions(
    0, _INTEGERS, Rows.of(0, 0, 0, 0), _FLOATS, _FLOATS, _FLOATS, 0, False, False, 0.0, 0, _INTEGERS
)
OPTIONS_TYPE = raw_type(type_of(_EXAMPLE))  # Kernels that are called by address get their options as this type.


def call(options: SolveOptions, used: int, action: int) -> None:
    """Call the model. RATES computes whole vectors, so the spare lanes of the last one must hold a valid state too."""
    options.calling[0], options.calling[1] = action, used
    call_at(options.address, options.block, used, action, options.arrays)
