"""The grid of fixed steps, and what the forward and adjoint sweeps both need at a point of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.kernel import Kernel
from hpcopt.kernels.memory import VECTOR, offset, on_stack, unrolled
from hpcopt.kernels.vectors import Vectors
from hpcopt.stepping.runge_kutta import NODES
from hpcopt.system import events
from hpcopt.system.base import Sizes, System
from hpcopt.system.forcing import split
from hpcopt.system.graph import ARRAYS, PARAMETERS, Program
from hpcopt.system.lowering import kernel_for, run

_MOST_UNROLLED = 150  # The stages of a larger program stay a loop, which leaves a quarter of the code to compile.


def sweep_kernel(build: Callable[..., Callable[..., None]], system: System) -> Kernel:
    """`build` gets the rates, the path, the final part, the events' jump and margin, and then a Scheme's settings."""
    jump = events.jump(system.events, system.sizes.states if system.events else 0)
    programs = system.rates, system.path, system.final, jump, events.margin(system.events)
    return kernel_for(build, programs, system.sizes, len(system.events), system.is_continuous)


class TimeGrid(NamedTuple):
    """Controls are given at the knots between intervals, and each interval has `substeps` steps."""

    intervals: int
    substeps: int
    step_length: float
    is_linear: int  # This is 1 if a control moves towards its next value during an interval, and 0 if it is held.

    @property
    def control_rows(self) -> int:
        return self.intervals + self.is_linear

    @property
    def steps(self) -> int:
        return self.intervals * self.substeps


# A model's `numbers` are its TimeGrid, and then its initial state, its parameters and the entries of its arrays.
HEADER = len(TimeGrid._fields)


def grid_of(numbers: Any) -> TimeGrid:
    return TimeGrid(int(numbers[0]), int(numbers[1]), numbers[2], int(numbers[3]))


def rows_of_a_step(states: int, kinds: int, is_continuous: bool) -> tuple[int, int]:
    """Return how many rows one step hands on to the next, and how many it takes on the tape.

    With any `kinds` of event, their memory and the time of the next follow the state. The tape then has no stages.
    """
    return (carried := states + 2 * kinds + 1, carried) if kinds else (states, states * (4 if is_continuous else 1))


class Scheme:
    """The constants of one compiled sweep. `rates` is the System's, or in an adjoint sweep the derivative of that.

    The System has so many `kinds` of event.
    """

    def __init__(
        self, rates: Program, sizes: Sizes, kinds: int, is_continuous: bool, lanes: int, shares_parameters: bool
    ) -> None:
        self.sizes, self.is_continuous, self.lanes, self.stages = sizes, is_continuous, lanes, 4 if is_continuous else 1
        self.forcing, self.rates = split(rates, [ARRAYS, *[PARAMETERS] * shares_parameters], VECTOR)
        self.unsplit, (self.carried, self.taped) = rates, rows_of_a_step(sizes.states, kinds, is_continuous)
        is_small = len(rates.nodes) <= _MOST_UNROLLED
        self.each_stage = unrolled(self.stages) if is_small or not is_continuous else range(self.stages)
        self.each_state = unrolled(sizes.states) if is_small else range(sizes.states)
        self.each_carried = range(self.carried) if kinds else self.each_state


def rows(scheme: Scheme, count: int) -> Vectors:
    """Reserve rows of the scheme's lanes on the stack."""
    return Vectors(on_stack(count * scheme.lanes), scheme.lanes, scheme.lanes)


def moment(scheme: Scheme, grid: TimeGrid, step: int, stage: int) -> tuple[int, float, float]:
    """Return a stage's interval, the share of that which has passed, and the time. The end is in the last interval."""
    if not scheme.is_continuous:
        return min(step, grid.intervals - 1), 0.0, float(step)
    interval = min(int(np.uint32(step) // np.uint32(grid.substeps)), grid.intervals - 1)
    share = (step - interval * grid.substeps + NODES[stage]) / grid.substeps
    return interval, share, step * grid.step_length + NODES[stage] * grid.step_length


def set_controls(scheme: Scheme, grid: TimeGrid, x: Vectors, interval: int, share: Any, u: Vectors) -> None:
    controls = scheme.sizes.controls
    for control in range(controls):
        value = x[interval * controls + control]
        if scheme.is_continuous:
            value = value + share * (x[(interval + grid.is_linear) * controls + control] - value)
        u[control] = value


def add_to_knots(scheme: Scheme, grid: TimeGrid, out: Vectors, interval: int, share: Any, gradient: Vectors) -> None:
    """Undo `set_controls` for the derivatives by the controls, which follow those by the states in `out`."""
    states, controls, _ = scheme.sizes
    for control in range(controls):
        slope, left = out[states + control], interval * controls + control
        gradient[left] += (1 - share) * slope if scheme.is_continuous else slope
        if scheme.is_continuous:
            gradient[left + grid.is_linear * controls] += share * slope


def set_forcing(scheme: Scheme, grid: TimeGrid, step: int, p: Any, arrays: Any, forcing: Any) -> None:
    """Compute the terms that depend on time alone, for the VECTOR stages among which those of this step lie."""
    if scheme.forcing.outputs:
        times, first = on_stack(VECTOR), step - step % (VECTOR // scheme.stages)
        for slot in range(VECTOR):
            times[slot] = moment(scheme, grid, first + slot // scheme.stages, slot % scheme.stages)[2]
        run(scheme.forcing, (None, None, p, arrays, Vectors(times)), Vectors(forcing, VECTOR), VECTOR)


def forcing_at(scheme: Scheme, forcing: Any, step: int, stage: int) -> Any:
    return offset(forcing, (step * scheme.stages + stage) % VECTOR)
