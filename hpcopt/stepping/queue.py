"""Moves solves between their records and the lanes of a block."""

from typing import Any

from hpcopt.compiler.functions import internal
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import LANES, VECTOR, offset
from hpcopt.stepping.layout import FIRST, PHASE, RECORD, SolveOptions, scalars_of


def copy(target: Any, target_stride: int, source: Any, source_stride: int, count: int) -> None:
    keep_loops_rolled()
    for entry in range(count):
        target[entry * target_stride] = source[entry * source_stride]


def _carried(options: SolveOptions, lane: int) -> Any:
    return offset(options.block, FIRST * LANES + lane)


@internal
def fill(options: SolveOptions, records: Any, count: int, phase: int, waiting: int, used: int) -> tuple[int, int]:
    """Give the free lanes to solves in this phase, from record number `waiting` on. Return the new last two arguments.

    The spare lanes of the last vector get a copy of the first lane, so that they hold a valid state.
    """
    keep_loops_rolled()
    size = options.rows.carried
    while used < LANES and waiting < count:
        if scalars_of(options, records, waiting)[PHASE] == phase:
            copy(_carried(options, used), LANES, offset(records, waiting * options.rows.record_size), 1, size)
            used += 1
        waiting += 1
    for lane in range(used, (used + VECTOR - 1) & -VECTOR):
        copy(_carried(options, lane), LANES, _carried(options, 0), LANES, size)
    return waiting, used


def put_back(options: SolveOptions, records: Any, lane: int, size: int) -> None:
    """Copy the first numbers of a lane to its record."""
    number = int(options.block[RECORD * LANES + lane])
    copy(offset(records, number * options.rows.record_size), 1, _carried(options, lane), LANES, size)


def move(options: SolveOptions, source: int, target: int) -> None:
    copy(_carried(options, target), LANES, _carried(options, source), LANES, options.rows.carried)
