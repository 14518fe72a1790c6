"""Solves that go on until their state is steady, and solves that begin where such a one has ended.

A state counts as steady if it has stayed within its tolerance while the time has grown tenfold. Small rates would prove
less, since they depend on the unit of time, and in a stiff system they are mostly the error of the fastest state.
"""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import internal
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import LANES, offset
from hpcopt.kernels.reductions import as_bits, first_lane
from hpcopt.stepping import layout
from hpcopt.stepping.dense import time_of
from hpcopt.stepping.layout import DUE, FINISH, MESH, PHASE, SOURCE, SolveOptions, scalars_of

_GROWTH, _LONGEST = 10.0, 1e15  # Both are multiples of the time of the first look.
_LEEWAY = 10.0  # The errors of the steps between two looks may add up to so many tolerances.


@internal
def go_on(options: SolveOptions, first: int, is_due: Any, values: Any) -> None:
    """Put off the finish of those lanes whose state is not yet steady. Their values hold the state at the last look."""
    keep_loops_rolled()
    left = as_bits(is_due)
    while left:
        number, left = first_lane(left)
        lane = offset(options.block, first + number)
        before, finish = offset(values, int(lane[layout.RECORD * LANES]) * options.values_size), lane[FINISH * LANES]
        earliest = time_of(options, 0, lane, LANES)
        is_steady = finish > earliest
        for state in range(options.counts.states - options.counts.rises):
            y = lane[(options.rows.y + state) * LANES]
            is_steady &= abs(y - before[state]) <= _LEEWAY * (
                lane[layout.RTOL * LANES] * abs(y) + lane[layout.ATOL * LANES]
            )
            before[state] = y
        if lane[MESH * LANES]:  # A solve that follows a plan ends where that does, so that differences stay smooth.
            is_steady = lane[MESH * LANES] == np.inf
        if not is_steady:
            lane[FINISH * LANES] = lane[DUE * LANES] = _GROWTH * finish
            if finish >= _LONGEST * earliest:
                lane[PHASE * LANES] = layout.UNSTEADY


def hand_over(options: SolveOptions, records: Any, number: int, values: Any) -> None:
    """Give a waiting solve the last state of its source, or its failure. A state that is NaN is to begin afresh."""
    keep_loops_rolled()
    own = scalars_of(options, records, number)
    source = number - int(own[SOURCE])
    phase = scalars_of(options, records, source)[PHASE]
    if phase >= layout.SOLVED:
        own[PHASE], own[SOURCE] = layout.NEW if phase == layout.SOLVED else phase, layout.GIVEN
        last, start = (
            offset(values, (source + 1) * options.values_size - options.width),
            offset(own, options.rows.stages),
        )
        for state in range(options.counts.states - options.counts.rises):
            start[state] = np.nan if np.isnan(start[state]) else last[state]
