"""Builds the small kernels through which the adaptive methods call one System, on a block of lanes.

Only these are compiled for each model. The methods themselves, and all that builds on them, are compiled once.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.compiler.cache import once
from hpcopt.compiler.kernel import Callback
from hpcopt.compiler.values import FLOATS, INT
from hpcopt.kernels.memory import VECTOR, offset
from hpcopt.kernels.reductions import as_bits
from hpcopt.kernels.vectors import Vectors, lane_numbers, rows_from
from hpcopt.stepping import rosenbrock
from hpcopt.stepping.layout import JACOBIAN, NOW, OPTIONS_TYPE, OUTPUTS, RATES, RESOLVE, STATE, STIFF_STEP, TIME, Rows
from hpcopt.system import derivatives, graph
from hpcopt.system.graph import Program
from hpcopt.system.lowering import kernel_for, run


def _run_on(program: Program, rows: Rows, lanes: Vectors, arrays: Any, computed: int, used: int) -> None:
    """The row after the results says whether an index was out of range, which counts only in the lanes in use."""
    given = (rows_from(lanes, first) for first in (STATE, rows.controls, rows.parameters))
    run(program, (*given, arrays, rows_from(lanes, TIME)), rows_from(lanes, rows.result), computed)
    if program.may_fault and as_bits((lanes[rows.result + program.size] > 0.0) & (lane_numbers() < used)):
        raise IndexError("index is out of bounds")


def _model(start: Program, rates: Program, outputs: Program, rows: Rows) -> Callable[..., None]:
    def model(block: Any, used: int, action: int, arrays: Any) -> None:
        for first in range(0, used, VECTOR):
            lanes, left = Vectors(offset(block, first)), used - first
            if action == RATES:
                _run_on(rates, rows, lanes, arrays, VECTOR, left)
            elif action == OUTPUTS:
                _run_on(outputs, rows, lanes, arrays, left, left)
            else:
                _run_on(start, rows, lanes, arrays, left, left)

    return model


def _jacobian(program: Program, targets: tuple[int, ...], rows: Rows) -> Callable[..., None]:
    def jacobian(block: Any, used: int, arrays: Any) -> None:
        for first in range(0, used, VECTOR):
            lanes = Vectors(offset(block, first))
            given = (rows_from(lanes, row) for row in (rows.y, rows.controls, rows.parameters))
            run(program, (*given, arrays, rows_from(lanes, rows.scalars + NOW)), lanes, VECTOR, targets)

    return jacobian


class BlockKernels:
    """The compiled code of one System. The stiff method is compiled only when a solve first turns out to be stiff."""

    @classmethod
    def of(cls, start: Program, rates: Program, outputs: Program, rows: Rows) -> "BlockKernels":
        """`rates` has a value for each state, and no running cost. Like all compiled code, this is never freed."""
        address = kernel_for(_model, (start, rates, outputs), rows).address(FLOATS, INT, INT, FLOATS)
        kernels: BlockKernels = once(f"blocks {address}", lambda: cls(address, rates, rows))
        return kernels

    def __init__(self, address: int, rates: Program, rows: Rows) -> None:
        self.address, self._rates, self._rows = address, rates, rows
        self._resolve = Callback(self._compile_stiff_method)
        self.stiff = np.zeros(3, np.int64)
        self.stiff[RESOLVE] = self._resolve.address

    def _compile_stiff_method(self) -> None:
        rows = self._rows
        wanted = [(graph.TIME, 0), *((graph.STATES, state) for state in range(rows.states))]
        if found := derivatives.jacobian(self._rates, wanted):
            program, pattern = found
            slopes = (rosenbrock.derivative_row(rows, column - 1) + row for row, column in pattern)
            targets = (*range(rows.slope, rows.slope + rows.states), *slopes)
            self.stiff[JACOBIAN] = kernel_for(_jacobian, (program,), targets, rows).address(FLOATS, INT, FLOATS)
        self.stiff[STIFF_STEP] = rosenbrock.step.address(OPTIONS_TYPE, INT)
