"""What both adaptive methods need of a step: the rates, the tolerance, and the states between its ends."""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import internal
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import VECTOR
from hpcopt.kernels.reductions import as_bits
from hpcopt.kernels.vectors import floating, fma, larger, signed, where
from hpcopt.stepping import layout
from hpcopt.stepping.layout import ATOL, RTOL, SEEN, SolveOptions

TINY = 1e-290  # This is the absolute tolerance of a state that is followed through a trough.
_INVERSE_BITS = 0x7FDE623822FC16E6  # Less a float's bits, this gives its inverse to within 5 %.


def rates(options: SolveOptions, used: int, source: int, target: int) -> None:
    layout.call(options, 0, used, layout.RATES, source, target)
    for first in range(0, used if options.may_leave_domain else 0, VECTOR):
        _release_modes(options, first, source, target)


def trial_rates(options: SolveOptions, first: int, source: int, target: int) -> None:
    """Compute the rates for one vector, at a state or a time that the solution may never have."""
    layout.call(options, first, VECTOR, layout.TRIAL, source, target)
    if options.may_leave_domain:
        _release_modes(options, first, source, target)


@internal
def _release_modes(options: SolveOptions, first: int, source: int, target: int) -> None:
    """Where a switch has been passed and the held rates have no value, take those that the switch really gives."""
    keep_loops_rolled()
    rows, lanes = options.rows, layout.lanes_from(options, first)
    is_lost = ~are_finite(options, lanes, target)
    if as_bits(is_lost):
        ahead, lanes[layout.AHEAD] = lanes[layout.AHEAD], 0.0
        layout.call(options, first, VECTOR, layout.SETTLE, source, rows.result)
        layout.call(options, first, VECTOR, layout.TRIAL, source, rows.released, rows.result)
        lanes[layout.AHEAD] = ahead
        for state in range(options.counts.states):
            lanes[target + state] = where(is_lost, lanes[rows.released + state], lanes[target + state])


def are_finite(options: SolveOptions, lanes: Any, first: int) -> Any:
    keep_loops_rolled()
    total = abs(lanes[first])
    for state in range(1, options.counts.states):
        total += abs(lanes[first + state])
    return total < np.inf


def weight(options: SolveOptions, lanes: Any, state: int) -> Any:
    """Return about one over the error that a state may have in this step."""
    rows = options.rows
    size = larger(abs(lanes[rows.y + state]), abs(lanes[rows.state + state]))
    mark = lanes[rows.marks + state]
    floor = where(mark < SEEN, mark * TINY, lanes[ATOL])
    return floating(_INVERSE_BITS - signed(fma(lanes[RTOL], size, floor)))


def stage_row(options: SolveOptions, stage: int) -> int:
    """Stage 0 is the slope at the start of the step."""
    return options.rows.slope + stage * options.counts.states
