"""Turns a model's scalar step into a cost function over lanes: time in the outer loop, lanes in the inner one."""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from hpcopt.kernels.constraints import no_constraint, store_values
from hpcopt.kernels.hints import lanes_abreast, side_by_side, use_widest_vectors
from hpcopt.kernels.integrators import runge_kutta
from hpcopt.kernels.jit import inlined, kernel
from hpcopt.kernels.memory import LANES, add_scaled, lane_buffer, offset, raw, tuple_reader, tuple_writer
from hpcopt.kernels.space import finite_or_infinity

# A model's `numbers` begin with these, and go on with its initial state, its parameters and the entries of its arrays.
# An interval has SUBSTEPS ticks. REACH is 1 if a control moves towards its next row in an interval, and 0 if it is
# held. PATHS and ENDS count the constraints at each tick, and at the end.
INTERVALS, SUBSTEPS, TICK, REACH, PATHS, ENDS = range(HEADER := 6)


class Shape(NamedTuple):
    """All that is fixed at compile time. The values of parameters are not: sweeping one never compiles."""

    states: int
    controls: int
    parameters: int
    is_continuous: bool


class TimeGrid(NamedTuple):
    intervals: int
    substeps: int
    tick: float
    reach: int

    @property
    def rows(self) -> int:
        """Of controls."""
        return self.intervals + self.reach

    @property
    def ticks(self) -> int:
        return self.intervals * self.substeps


class Functions(NamedTuple):
    """A model's own. Its states and controls are flat, and the constraints are None if it has none."""

    law: Any
    final: Any
    path: Any
    ends: Any


def _ticks(law: Any, shape: Shape) -> tuple[Any, Any]:
    """`advance` takes one tick, with the cost as one more state. `inputs` are the control and the time at its start."""
    read_control = tuple_reader(types.UniTuple(types.float64, shape.controls), LANES)
    row, step = shape.controls * LANES, runge_kutta(law)

    @inlined
    def held(x: Any, clock: TimeGrid, interval: int, sub: float) -> Any:
        return read_control(x, interval * row), interval + int(sub)

    @inlined
    def discrete(state: Any, x: Any, p: Any, clock: TimeGrid, interval: int, sub: int) -> Any:
        return law(state, read_control(x, interval * row), p, interval)

    @inlined
    def between(x: Any, clock: TimeGrid, interval: int, sub: float) -> Any:
        left = read_control(x, interval * row)
        rise = add_scaled(read_control(x, (interval + clock.reach) * row), -1.0, left)
        return add_scaled(left, sub / clock.substeps, rise), (interval * clock.substeps + sub) * clock.tick

    @inlined
    def continuous(state: Any, x: Any, p: Any, clock: TimeGrid, interval: int, sub: int) -> Any:
        start, t = between(x, clock, interval, sub + 0.0)
        middle, end = between(x, clock, interval, sub + 0.5)[0], between(x, clock, interval, sub + 1.0)[0]
        return step(state, (start, middle, end), p, t, clock.tick)

    return (continuous, between) if shape.is_continuous else (discrete, held)


def _reader(shape: Shape, read_parameters: Any) -> Any:
    read_start, is_continuous = tuple_reader(types.UniTuple(types.float64, shape.states), 1), shape.is_continuous
    first, arrays = HEADER + shape.states, HEADER + shape.states + shape.parameters

    @inlined
    def unpack(numbers: Any) -> tuple[TimeGrid, Any, Any]:
        substeps = int(numbers[SUBSTEPS]) if is_continuous else 1
        clock = TimeGrid(int(numbers[INTERVALS]), substeps, numbers[TICK], int(numbers[REACH]))
        return clock, read_start(numbers, HEADER), read_parameters(numbers, first, offset(numbers, arrays))

    return unpack


def build_cost(functions: Functions, shape: Shape, read_parameters: Any, key: str) -> Any:
    """Takes COST_ARGUMENTS."""
    if functions.path or functions.ends:
        return _build_constrained(functions, shape, read_parameters, key)
    states, final, unpack = shape.states, functions.final, _reader(shape, read_parameters)
    advance, _ = _ticks(functions.law, shape)
    read_lane, write_lane = tuple_reader(types.UniTuple(types.float64, states), LANES), tuple_writer(LANES)
    reserve, totals = lane_buffer(types.float64, states + 1), states * LANES  # the running costs follow the states
    wide = lanes_abreast(states)
    each = side_by_side(wide or 1)

    @inlined
    def begin(lane: int, lanes: Any, start: Any) -> None:
        write_lane(lanes, lane, start)
        lanes[totals + lane] = 0.0

    @inlined
    def step(lane: int, lanes: Any, x: Any, p: Any, clock: TimeGrid, interval: int, sub: int) -> None:
        state, running = advance(read_lane(lanes, lane), offset(x, lane), p, clock, interval, sub)
        write_lane(lanes, lane, state)
        lanes[totals + lane] += running

    @inlined
    def end(lane: int, lanes: Any, p: Any, costs: Any) -> None:
        costs[lane] = finite_or_infinity(lanes[totals + lane] + final(read_lane(lanes, lane), p))

    def cost(x: Any, used: int, costs: Any, numbers: Any) -> None:
        use_widest_vectors()
        (clock, start, p), first, lanes = unpack(numbers), 0, reserve()
        while wide and first + wide <= used:
            each(begin, (lanes, start))
            for interval in range(clock.intervals):
                for sub in range(clock.substeps):
                    each(step, (lanes, offset(x, first), p, clock, interval, sub))
            each(end, (lanes, p, offset(costs, first)))
            first += wide
        if first == used:
            return
        lanes, x, costs = reserve(), offset(x, first), offset(costs, first)
        for lane in range(used - first):
            begin(lane, lanes, start)
        for interval in range(clock.intervals):
            for sub in range(clock.substeps):
                for lane in range(used - first):
                    step(lane, lanes, x, p, clock, interval, sub)
        for lane in range(used - first):
            end(lane, lanes, p, costs)

    return kernel(cost, key)


def _build_constrained(functions: Functions, shape: Shape, read_parameters: Any, key: str) -> Any:
    """One candidate at a time. Only a model that cannot be traced comes this way."""
    (law, final, path, ends), unpack = functions, _reader(shape, read_parameters)
    (advance, inputs), path, ends = _ticks(law, shape), path or no_constraint, ends or no_constraint
    zeros = (0.0,) * shape.states

    def cost(x: Any, used: int, costs: Any, numbers: Any) -> None:
        (clock, start, p), paths, count = unpack(numbers), int(numbers[PATHS]), int(numbers[ENDS])
        ticks = clock.intervals * clock.substeps
        for lane in range(used):
            state, total, own, rows = start, 0.0, offset(x, lane), offset(costs, LANES + lane)
            for step in range(ticks + 1):
                interval = min(step // clock.substeps, clock.intervals - 1)
                sub = step - interval * clock.substeps
                if paths:
                    control, t = inputs(own, clock, interval, sub + 0.0)
                    store_values(offset(rows, step * paths * LANES), LANES, paths, path(state, control, p, t))
                if step < ticks:
                    following, running = advance(state, own, p, clock, interval, sub)
                    state, total = add_scaled(zeros, 1.0, following), total + running
            if count:
                store_values(offset(rows, (ticks + 1) * paths * LANES), LANES, count, ends(state, p))
            costs[lane] = finite_or_infinity(total + final(state, p))

    return kernel(cost, key)


def build_trace(functions: Functions, shape: Shape, read_parameters: Any, key: str) -> Any:
    """The scalar path: takes a block, the numbers and room for the states at every tick, and returns the cost."""
    states, final, unpack = shape.states, functions.final, _reader(shape, read_parameters)
    advance, _ = _ticks(functions.law, shape)
    read_row, write_row = tuple_reader(types.UniTuple(types.float64, states), 1), tuple_writer(1)

    def trace(block: np.ndarray, packed: np.ndarray, history: np.ndarray) -> float:
        (clock, start, p), x, rows, total = unpack(raw(packed)), raw(block), raw(history), 0.0
        write_row(rows, 0, start)
        for interval in range(clock.intervals):
            for sub in range(clock.substeps):
                at = (interval * clock.substeps + sub) * states
                state, running = advance(read_row(rows, at), x, p, clock, interval, sub)
                write_row(rows, at + states, state)
                total += running
        return total + final(read_row(rows, clock.intervals * clock.substeps * states), p)

    return kernel(trace, key)
