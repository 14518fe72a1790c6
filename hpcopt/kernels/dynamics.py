"""Turns a model's scalar step into a cost function over lanes: time in the outer loop, lanes in the inner one."""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from hpcopt.kernels.hints import side_by_side, use_widest_vectors
from hpcopt.kernels.integrators import runge_kutta
from hpcopt.kernels.jit import inlined, kernel
from hpcopt.kernels.memory import LANES, add_scaled, lane_buffer, offset, raw, tuple_reader, tuple_writer
from hpcopt.kernels.space import finite_or_infinity

_HEADER = 3


class Shape(NamedTuple):
    """All that is fixed at compile time. Parameters are not: sweeping one never compiles."""

    states: int
    controls: int
    parameters: Any  # the numba type of their named tuple
    has_substeps: bool


class Kernels(NamedTuple):
    cost: Any  # takes COST_ARGUMENTS
    trace: Any  # the scalar path: (x, numbers, states out) -> cost


def pack(intervals: int, substeps: int, tick: float, start: list[float], parameters: list[float]) -> np.ndarray:
    """The `numbers` of a Space. Between two rows of controls lie `substeps` ticks, each `tick` long."""
    return np.array([intervals, substeps, tick, *start, *parameters], float)


def discrete_tick(step: Any, shape: Shape) -> Any:
    read_control = tuple_reader(types.UniTuple(types.float64, shape.controls), LANES)

    @inlined
    def advance(state: Any, x: Any, at: int, p: Any, interval: int, sub: int, substeps: int, tick: float) -> Any:
        return step(state, read_control(x, at), p, interval)

    return advance


def runge_kutta_tick(rates: Any, shape: Shape) -> Any:
    """One classical step, with the cost as one more state and controls that are linear between knots."""
    read_control = tuple_reader(types.UniTuple(types.float64, shape.controls), LANES)
    next_knot, step = shape.controls * LANES, runge_kutta(rates)

    @inlined
    def advance(state: Any, x: Any, at: int, p: Any, interval: int, sub: int, substeps: int, tick: float) -> Any:
        left = read_control(x, at)
        rise = add_scaled(read_control(x, at + next_knot), -1.0, left)
        start, end = add_scaled(left, sub / substeps, rise), add_scaled(left, (sub + 1) / substeps, rise)
        middle = add_scaled(left, (sub + 0.5) / substeps, rise)
        return step(state, (start, middle, end), p, (interval * substeps + sub) * tick, tick)

    return advance


def build_kernels(advance: Any, final: Any, shape: Shape, key: str) -> Kernels:
    state_type, states, row = types.UniTuple(types.float64, shape.states), shape.states, shape.controls * LANES
    has_substeps = shape.has_substeps
    read_start, read_parameters = tuple_reader(state_type, 1), tuple_reader(shape.parameters, 1)
    read_lane, write_lane, write_row = tuple_reader(state_type, LANES), tuple_writer(LANES), tuple_writer(1)
    reserve, totals = lane_buffer(types.float64, states + 1), states * LANES  # the running costs follow the states
    # As many lanes as leave room in the registers for the step's own work.
    wide = 32 if states <= 3 else 16 if states <= 8 else 0
    each = side_by_side(wide or 1)

    @inlined
    def begin(lane: int, lanes: Any, start: Any) -> None:
        write_lane(lanes, lane, start)
        lanes[totals + lane] = 0.0

    @inlined
    def step(lane: int, lanes: Any, x: Any, p: Any, interval: int, sub: int, substeps: int, tick: float) -> None:
        state, running = advance(read_lane(lanes, lane), x, interval * row + lane, p, interval, sub, substeps, tick)
        write_lane(lanes, lane, state)
        lanes[totals + lane] += running

    @inlined
    def end(lane: int, lanes: Any, p: Any, costs: Any) -> None:
        costs[lane] = finite_or_infinity(lanes[totals + lane] + final(read_lane(lanes, lane), p))

    def cost(x: Any, used: int, costs: Any, numbers: Any) -> None:
        use_widest_vectors()
        intervals, substeps, tick = int(numbers[0]), int(numbers[1]) if has_substeps else 1, numbers[2]
        start, p, first = read_start(numbers, _HEADER), read_parameters(numbers, _HEADER + states), 0
        lanes = reserve()
        while wide and first + wide <= used:
            each(begin, (lanes, start))
            for interval in range(intervals):
                for sub in range(substeps):
                    each(step, (lanes, offset(x, first), p, interval, sub, substeps, tick))
            each(end, (lanes, p, offset(costs, first)))
            first += wide
        if first == used:
            return
        lanes, x, costs = reserve(), offset(x, first), offset(costs, first)
        for lane in range(used - first):
            begin(lane, lanes, start)
        for interval in range(intervals):
            for sub in range(substeps):
                for lane in range(used - first):
                    step(lane, lanes, x, p, interval, sub, substeps, tick)
        for lane in range(used - first):
            end(lane, lanes, p, costs)

    def trace(block: np.ndarray, packed: np.ndarray, history: np.ndarray) -> float:
        x, numbers, rows = raw(block), raw(packed), raw(history)
        intervals, substeps, tick = int(numbers[0]), int(numbers[1]), numbers[2]
        p, total = read_parameters(numbers, _HEADER + states), 0.0
        write_row(rows, 0, read_start(numbers, _HEADER))
        for interval in range(intervals):
            for sub in range(substeps):
                at = (interval * substeps + sub) * states
                state, running = advance(read_start(rows, at), x, interval * row, p, interval, sub, substeps, tick)
                write_row(rows, at + states, state)
                total += running
        return total + final(read_start(rows, intervals * substeps * states), p)

    return Kernels(kernel(cost, key), kernel(trace, key))


def trace(kernels: Kernels, numbers: np.ndarray, states: int, candidate: np.ndarray) -> tuple[float, np.ndarray]:
    """The cost of one candidate and its states, shaped (state, time)."""
    block, history = np.empty(len(candidate) * LANES), np.empty((int(numbers[0] * numbers[1]) + 1, states))
    block[::LANES] = candidate
    return kernels.trace(block, numbers, history), history.T
