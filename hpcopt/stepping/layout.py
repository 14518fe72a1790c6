"""Where the adaptive methods keep their numbers. Each lane of a block has its own time, state and parameters."""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.functions import call_at
from hpcopt.compiler.values import type_of
from hpcopt.kernels.memory import offset, raw_type
from hpcopt.kernels.vectors import Vectors
from hpcopt.system.events import REPORTS

# A model's kernel can be asked to compute one of these; see system/piecewise.py. A TRIAL gives the rates too, but lets
# an index be out of range, since it is made at states that the solution may never have.
RATES, TRIAL, GUARDS, SETTLE, OUTPUTS, START = range(6)
# `SolveOptions.addresses` leads to code that few models need, and to the stiff method's pattern. The first three are 0
# until a call of RESOLVE has compiled them. The Jacobian's stays 0 if it must be taken by differences.
STIFF_STEP, JACOBIAN, PATTERN, RESOLVE, LOCATE = range(ADDRESSES := 5)

# A block begins with the rows of one step. The model reads the TIME, and how far AHEAD a time still counts as now. The
# step has the length STEP and ends at AIM, unless the guard with the number CUT - 1 has moved its END. ERROR is its
# squared error over the tolerance, and VOTE is positive if the other method would suit it better.
TIME, AHEAD, STEP, AIM, END, CUT, ERROR, VOTE, IS_GOOD, IS_UNSETTLED = range(FIRST := 10)
AGAIN = -1.0  # IS_GOOD is 1 or 0, or else this for a step that has no fault but must be taken again.
# The rows of a solve follow. The caller sets a LEAD that is added to the times, an RTOL, and where its PLAN begins.
# A solve's own times begin at the place TIMES among those of the options. GOAL and SOURCE are explained below.
LEAD, RTOL, TIMES, GOAL, SOURCE, PLAN = range(FIRST, FIRST + 6)
# A solve that is NOW at some time has yet to give its values at time number NEXT, which is DUE, and so on to the
# FINISH. It must STOP at the next event or switch whose time is known, and at the next point of a plan, its MESH.
NOW, NEXT, DUE, FINISH, STOP, MESH, CURSOR = range(PLAN + 1, PLAN + 8)
# PROPOSAL is the length that the next step should have. A state under SMALL has only its absolute tolerance, ATOL.
PROPOSAL, ATOL, SMALL, VOTES, RECORD, PHASE = range(CURSOR + 1, CURSOR + 7)
# These count the steps, of which there is a LIMIT, and what has interrupted them.
TRIES, LIMIT, STOPS, CUTS, EVENTS, CHATTER, RESTARTS = range(PHASE + 1, PHASE + 8)
# CULPRIT is the number of the guard, the event or the state that was last in question. Events count on from the guards.
CULPRIT, CUT_AT, EVENT_AT = range(RESTARTS + 1, SCALARS_END := RESTARTS + 4)

# A solve is in one of these phases. One that has stopped on its way has PAUSED added to its phase.
WAITING, EXPLICIT, STIFF, NEW, SOLVED = range(-1, 4)
BLEW_UP, TOO_LONG, CHATTERS, ENDLESS, RESTLESS, MISTIMED, UNDERFLOWS, UNSTEADY, PAUSED = range(SOLVED + 1, SOLVED + 10)
# A solve's GOAL is the state at its times, or its steady state, or only the outputs of states that its values have.
TIMED, STEADY, KNOWN = range(3)
# A solve with a SOURCE above 0 is WAITING for the last state of the record that lies so many before it. Once that is
# GIVEN, only the states that are NaN begin as the model says. See equilibration.py.
GIVEN = -1
ALONE, PLANNING, FOLLOWING = range(3)  # A solve may have no plan, write one, or follow one.
# Each state has one of these marks; see troughs.py. The first two are also factors of an absolute tolerance.
UNDERFLOWED, FOLLOWED, SEEN, SIGNED, UNSEEN, AWAITED = 1e-17, 1.0, 2.0, 3.0, 4.0, 5.0
_STAGES = 8  # No method has more.


class Extents(NamedTuple):
    states: int  # This includes the `rises`, which come last; see system/rises.py.
    rises: int
    outputs: int
    controls: int
    parameters: int
    memory: int
    held: int
    guards: int  # This includes those of `pulses`, which come last; see system/pulses.py.
    pulses: int


class Rows(NamedTuple):
    """The first row of each part of a model's block. A row has a number for each lane.

    The rows from FIRST up to `stages` are all that a solve carries from step to step. Outside the block they are called
    its record, which also keeps the initial state at its end.
    """

    controls: int
    parameters: int
    marks: int
    held: int
    y: int  # These rows have the state after the last accepted step.
    memory: int
    slope: int  # These have the rates at that state.
    stages: int  # These have the later stages of a step, one after another, and then the slope at its end.
    state: int  # These have the state at the end of the step.
    spare: int  # This and the next two each have room for one more state or its rates.
    trial: int
    released: int
    result: int
    guards: int  # Three sets of guards fit here.
    stiff: int  # The stiff method needs two vectors and a matrix.
    total: int

    @classmethod
    def of(cls, counts: Extents) -> "Rows":
        states, _, outputs, controls, parameters, memory, held, guards, _ = counts
        result = max(states + controls, outputs, held + states + memory + REPORTS) + 1
        carried = [SCALARS_END, controls, parameters, states, held, states, memory, states]
        rest = [_STAGES * states + 1, *[states + 1] * 4, result, 3 * guards + 1, (2 + states) * states + 1]
        return cls(*np.cumsum([*carried, *rest]).tolist())

    @property
    def carried(self) -> int:
        return self.stages - FIRST

    @property
    def record_size(self) -> int:
        return self.carried + self.memory - self.y


class SolveOptions(NamedTuple):
    """All that the solves of one problem have in common."""

    address: int  # This is the model's kernel; see `call`.
    addresses: np.ndarray
    counts: Extents
    rows: Rows
    is_discrete: bool
    is_traced: bool  # If the rates are not, the solver cannot see their switches.
    has_switches: bool  # Events count as such.
    may_leave_domain: bool
    may_accumulate: bool  # Whether events that follow one another at once are only held to the limit of their number.
    may_regrow: np.ndarray  # This is 1 for each state that might multiply itself.
    block: np.ndarray
    calling: np.ndarray  # This notes the model's latest action, lanes and state, so that an error can be retraced.
    arrays: np.ndarray  # All solves share these entries of the array parameters.
    times: np.ndarray  # Those of one solve are sorted. Any that a lead leaves below 0 count as 0.
    time_count: int
    computes_start: bool  # Whether initial values or controls depend on parameters.
    atol: float  # If this is 0, each solve chooses its own.
    step_limit: int
    max_step: float = np.inf
    sharpness: float = 1.0  # RTOL is multiplied by this, where the data vary little beside their size.
    observed_size: float = np.inf  # The data show that the smallest observed state reaches about this size.
    output_size: float = 1.0  # Where nothing tells the states' size, that of the observed outputs stands in for it.

    @property
    def width(self) -> int:
        """The number of values at one time. These are the model's states, its outputs, and then the rises."""
        return self.counts.states + self.counts.outputs

    @property
    def values_size(self) -> int:
        return self.time_count * self.width

    @property
    def plan_size(self) -> int:
        return self.step_limit + self.time_count + 1


_FLOATS, _INTEGERS, _NONE = np.zeros(0), np.zeros(0, np.int64), Extents(*[0] * len(Extents._fields))
_EXAMPLE = SolveOptions(
    0, _INTEGERS, _NONE, Rows.of(_NONE), False, False, False, False, False, _INTEGERS, _FLOATS, _INTEGERS, _FLOATS,
    _FLOATS, 0, False, 0.0, 0,
)  # fmt: skip
OPTIONS_TYPE = raw_type(type_of(_EXAMPLE))  # Kernels that are called by address get their options as this type.


def scalars_of(options: SolveOptions, records: Any, number: int) -> Any:
    """Return a pointer that takes the name of a row, such as PHASE, to that number of a record."""
    return offset(records, number * options.rows.record_size - FIRST)


def lanes_from(options: SolveOptions, first: int) -> Vectors:
    return Vectors(offset(options.block, first))


def call(options: SolveOptions, first: int, used: int, action: int, source: int, target: int, held: int = -1) -> None:
    """Call the model for `used` lanes from the `first`, on the state in the rows from `source`.

    The rates are computed for whole vectors, so the spare lanes of the last one must hold a valid state too.
    """
    options.calling[0], options.calling[1], options.calling[2] = action, first + used, source
    block, held = offset(options.block, first), options.rows.held if held < 0 else held
    call_at(options.address, block, used, action, options.arrays, source, held, target)
