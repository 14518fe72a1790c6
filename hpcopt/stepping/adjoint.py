"""Sweeps backwards through the fixed steps, for the exact gradient of the cost and the constraints by the controls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.values import FLOATS
from hpcopt.kernels.memory import VECTOR, offset, on_stack
from hpcopt.kernels.vectors import Vectors, rows_from
from hpcopt.stepping.runge_kutta import NODES, WEIGHTS
from hpcopt.stepping.schedule import (
    HEADER,
    Scheme,
    add_to_knots,
    forcing_at,
    grid_of,
    moment,
    rows,
    set_controls,
    set_forcing,
    sweep_kernel,
)
from hpcopt.stepping.segments import Segments, Step, step_back
from hpcopt.system import derivatives
from hpcopt.system.base import System
from hpcopt.system.graph import CONTROLS, STATES
from hpcopt.system.lowering import run

# An adjoint sweep takes (x, own, numbers, weights, tape, gradient), laid out as for a forward sweep, which must have
# filled the tape. It reads a weight for the cost and for each constraint, and writes the gradient of their sum.
_ARGUMENTS = (FLOATS,) * 6


class Sweeps(NamedTuple):
    """All that a solver needs in order to take gradients at one setting of the parameters."""

    forward: int  # These two are addresses.
    adjoint: int
    numbers: np.ndarray
    own: np.ndarray  # This is the part of the numbers in which lanes may differ.
    tape_rows: int
    has_kinks: bool
    runs: int = VECTOR  # So many runs can go side by side. Each has a lane.

    @property
    def shared(self) -> tuple[int, bytes, bytes]:
        """Runs can go side by side if their sweeps agree in this."""
        return self.forward, self.numbers[:HEADER].tobytes(), self.numbers[HEADER + len(self.own) :].tobytes()


def _adjoint(*given: Any) -> Callable[..., None]:
    rates, path, final, jump, margin, sizes, kinds, is_continuous = given
    (states, controls, parameters), paths, ends = sizes, path.size, final.size - 1
    parts = Segments(Scheme(rates, sizes, kinds, is_continuous, VECTOR, False), jump, margin, True) if kinds else None
    wanted = [*((STATES, one) for one in range(states)), *((CONTROLS, one) for one in range(controls))]
    rates, path, final = (derivatives.adjoint(program, wanted) for program in (rates, path, final))
    scheme = Scheme(rates, sizes, kinds, is_continuous, VECTOR, shares_parameters=False)
    stages, adjoints = scheme.stages, parts and parts.adjoints()

    def sweep(candidates: Any, own: Any, numbers: Any, given_weights: Any, given_tape: Any, result: Any) -> None:
        x, weights, tape, gradient = (Vectors(one, VECTOR) for one in (candidates, given_weights, given_tape, result))
        p, arrays = Vectors(offset(own, states * VECTOR), VECTOR), offset(numbers, HEADER + states + parameters)
        adjoint, earlier, u, grid = rows(scheme, states), rows(scheme, states), rows(scheme, controls), grid_of(numbers)
        seeds, out = rows(scheme, max(states, ends) + 1), rows(scheme, states + controls)
        forcing = on_stack(len(scheme.forcing.outputs) * VECTOR)
        for row in range(grid.control_rows * controls):
            gradient[row] = 0.0
        seeds[0] = weights[0]
        for one in range(ends):
            seeds[1 + one] = weights[1 + (grid.steps + 1) * paths + one]
        run(final, (rows_from(tape, grid.steps * scheme.taped), None, p, arrays, None, None, seeds), out, VECTOR)
        for state in scheme.each_state:
            adjoint[state] = out[state]
        for step in range(grid.steps, -1, -1):
            if parts and step < grid.steps:
                at, start = (
                    Step(grid, step, candidates, p.pointer, arrays, VECTOR),
                    rows_from(tape, step * scheme.taped),
                )
                step_back(parts, adjoints, at, start, (adjoint, weights[0], gradient))
            elif step < grid.steps:
                if step == grid.steps - 1 or (step + 1) * stages % VECTOR == 0:
                    set_forcing(scheme, grid, step, p, arrays, forcing)
                for state in scheme.each_state:
                    earlier[state] = adjoint[state] if is_continuous else 0.0
                for count in scheme.each_stage:
                    # `out` comes with the adjoint of the next stage's state, and leaves with that of this stage's.
                    stage = stages - 1 - count
                    weight = WEIGHTS[stage] * grid.step_length if is_continuous else 1.0
                    for state in scheme.each_state:
                        seed = weight * adjoint[state]
                        seeds[state] = seed + NODES[stage + 1] * grid.step_length * out[state] if count else seed
                    seeds[states] = weight * weights[0]
                    (interval, share, t), z = (
                        moment(scheme, grid, step, stage),
                        rows_from(tape, (step * stages + stage) * states),
                    )
                    set_controls(scheme, grid, x, interval, share, u)
                    run(
                        scheme.rates,
                        (z, u, p, arrays, (t,), forcing_at(scheme, forcing, step, stage), seeds),
                        out,
                        VECTOR,
                    )
                    for state in scheme.each_state:
                        earlier[state] += out[state]
                    add_to_knots(scheme, grid, out, interval, share, gradient)
                for state in scheme.each_state:
                    adjoint[state] = earlier[state]
            if paths:
                (interval, share, t), y = moment(scheme, grid, step, 0), rows_from(tape, step * scheme.taped)
                set_controls(scheme, grid, x, interval, share, u)
                run(path, (y, u, p, arrays, (t,), None, rows_from(weights, 1 + step * paths)), out, VECTOR)
                for state in scheme.each_state:
                    adjoint[state] += out[state]
                add_to_knots(scheme, grid, out, interval, share, gradient)

    return sweep


def adjoint_address(system: System) -> int:
    """The System must have no opaque call, since that has no derivative."""
    return sweep_kernel(_adjoint, system).address(*_ARGUMENTS)
