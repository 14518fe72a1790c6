"""A fixed step of a model with events, and its adjoint. The step is split into segments that end at the events.

So the method keeps its order, and a cost is smooth in an event's time. Each lane has its own segments, and one that has
finished the step waits with segments of no length.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.functions import internal
from hpcopt.kernels.memory import LANES, VECTOR, offset, on_stack
from hpcopt.kernels.reductions import as_bits
from hpcopt.kernels.vectors import Vectors, clip, fill, fma, no_lane, rows_from, where
from hpcopt.stepping.runge_kutta import NODES, WEIGHTS
from hpcopt.stepping.schedule import Scheme, TimeGrid, add_to_knots, rows, set_controls
from hpcopt.system import derivatives, events
from hpcopt.system.graph import CONTROLS, STATES, TIME, Program
from hpcopt.system.lowering import run

MOST_IN_A_STEP = 20  # So many events may happen within one step.
_MOST_SEGMENTS = 2 * MOST_IN_A_STEP + 1  # Each event takes one more, in which any others that it has made due happen.
_PRECISION, _MOST_TRIES = 1e-12, 100  # An event on a condition is found to within this share of the step.
_START, _LENGTH, _END, _IS_FOUND = range(_NOTES := 4)  # The adjoint keeps these of each segment, and then its state.


class Step(NamedTuple):
    """All that the segments of a step have in common. The arrays are pointers."""

    grid: TimeGrid
    number: int
    x: Any
    p: Any
    arrays: Any
    used: int


class Segments:
    """The compiled parts of a System with events. They work on `scheme.carried` rows, as `events.jumps` gives them."""

    def __init__(self, scheme: Scheme, jump: Program, margin: Program, is_taped: bool) -> None:
        """Unless the sweep `is_taped`, its candidates lie in a whole block and share their parameters."""
        self.scheme, self._is_taped, self.has_conditions = scheme, is_taped, len(margin.nodes) > 2
        self.rates, self.jump, self.margin = map(self._compiled, (scheme.unsplit, jump, margin))
        states, controls = (
            [(group, one) for one in range(count)]
            for group, count in zip((STATES, CONTROLS), scheme.sizes, strict=False)
        )
        self._wanted = {"rates": (scheme.unsplit, states + controls), "margin": (margin, [*states, (TIME, 0)])}
        self._wanted["jump"] = jump.with_values(len(states)), [*states, (TIME, 0)]

    def adjoints(self) -> tuple[Callable[..., None], ...]:
        return tuple(self._compiled(derivatives.adjoint(*self._wanted[name])) for name in ("rates", "jump", "margin"))

    def _compiled(self, program: Program) -> Callable[..., None]:
        scheme, is_taped = self.scheme, self._is_taped

        def call(step: Step, state: Any, t: Any, seeds: Any, out: Any) -> None:
            z, u, grid = Vectors(state, VECTOR), rows(scheme, scheme.sizes.controls), step.grid
            set_controls(scheme, grid, Vectors(step.x, VECTOR if is_taped else LANES), *_place(step, t), u)
            p, ahead = Vectors(step.p, VECTOR) if is_taped else step.p, 1e-13 * grid.steps * grid.step_length
            inputs = z, u, p, step.arrays, (t, ahead), None, Vectors(seeds, VECTOR), rows_from(z, scheme.sizes.states)
            run(program, inputs, Vectors(out, VECTOR), step.used)

        return internal(call)


def _place(step: Step, t: Any) -> tuple[int, Any]:
    """Return the step's interval between knots, and the share of that which has passed at these times."""
    interval = step.number // step.grid.substeps
    return interval, t / (step.grid.substeps * step.grid.step_length) - interval


def _copy(target: Vectors, source: Vectors, count: int) -> None:
    for row in range(count):
        target[row] = source[row]


def _segment(parts: Segments, step: Step, y: Vectors, now: Any, length: Any, stages: Vectors, z: Vectors) -> Any:
    """Put the state after a segment in `z`, and those of its stages in `stages`. Return its cost and its faults."""
    scheme, states, moves = parts.scheme, parts.scheme.sizes.states, length > 0.0
    k, total = rows(scheme, states + 2), rows(scheme, states + 2)
    _copy(z, y, scheme.carried)
    if not as_bits(moves):
        return fill(0.0), fill(0.0)
    for stage in range(scheme.stages):
        _copy(rows_from(stages, stage * states), z, states)
        parts.rates(step, z.pointer, fma(NODES[stage], length, now), z.pointer, k.pointer)
        for row in range(states + 2):
            total[row] = (total[row] if stage else 0.0) + (
                WEIGHTS[stage] * length if scheme.is_continuous else 1.0
            ) * k[row]
        for state in range(states if stage < scheme.stages - 1 else 0):
            z[state] = y[state] + NODES[stage + 1] * length * k[state]
    for state in range(states):
        z[state] = where(moves, y[state] + total[state] if scheme.is_continuous else total[state], y[state])
    return where(moves, total[states], 0.0), where(moves, total[states + 1], 0.0)


def _margin(parts: Segments, step: Step, z: Vectors, t: Any) -> Any:
    out = rows(parts.scheme, 2)
    parts.margin(step, z.pointer, t, z.pointer, out.pointer)
    return out[0]


def _to_first_event(parts: Segments, step: Step, y: Vectors, now: Any, whole: Any, z: Vectors) -> tuple[Any, Any, Any]:
    """Take a segment that ends just after the first condition that is met, if any is. Return its length too.

    That length is found by the Illinois method, with a bisection now and then in case the margin is not smooth.
    """
    stages, gap = (
        rows(parts.scheme, parts.scheme.stages * parts.scheme.sizes.states),
        _PRECISION * step.grid.step_length,
    )
    low, high, length, side = fill(0.0), whole, whole, fill(0.0)
    above, below, cost, faults = fill(0.0), fill(0.0), fill(0.0), fill(0.0)
    for attempt in range(_MOST_TRIES):
        cost, faults = _segment(parts, step, y, now, length, stages, z)
        if not (parts.has_conditions and parts.scheme.is_continuous):
            break
        is_open, margin = high - low > gap, _margin(parts, step, z, now + length)
        has_fallen, has_not = is_open & (margin < 0.0), is_open & ~(margin < 0.0)
        if not as_bits(has_fallen | (length < high)):
            break
        above = where(has_not, margin, above * where(side < 0.0, 0.5, 1.0)) if attempt else _margin(parts, step, y, now)
        below = where(has_fallen, margin, below * where(side > 0.0, 0.5, 1.0))
        low, high, side = where(has_not, length, low), where(has_fallen, length, high), where(has_fallen, -1.0, 1.0)
        share = above / (above - below)
        share = where((share >= 0.0) & (share <= 1.0) & (attempt < 10 or attempt & 1 == 0), share, 0.5)
        inner = clip(fma(share, high - low, low), low + 0.5 * gap, high - 0.5 * gap)
        length = where(high - low > gap, inner, high)
    return length, cost, faults


def advance(parts: Segments, step: Step, y: Vectors, is_start: bool, *tapes: Vectors) -> tuple[Any, Any, int]:
    """Take the step or, if `is_start`, only let the first events happen. Return its cost, faults and segments.

    The cost is NaN in a lane that has too many events, or one whose time is past. A tape may be given.
    """
    scheme, length_of_step, count = parts.scheme, step.grid.step_length, 0
    z, out, next_time = rows(scheme, scheme.carried), rows(scheme, scheme.carried + events.REPORTS), scheme.carried - 1
    now, end = fill(step.number * length_of_step), (step.number + (not is_start)) * length_of_step
    total, faults, is_waiting = fill(0.0), fill(0.0), no_lane()
    is_busy = ~is_waiting
    while count < _MOST_SEGMENTS and as_bits(is_busy):
        goal = where((y[next_time] < end) & (y[next_time] > now) & scheme.is_continuous, y[next_time], end)
        whole = where(is_busy & ~is_waiting, goal - now, 0.0)
        length, cost, fault = _to_first_event(parts, step, y, now, whole, z)
        then = where(length < whole, now + length, where(whole > 0.0, goal, now))
        for tape in tapes:
            kept = rows_from(tape, count * (_NOTES + scheme.carried))
            kept[_START], kept[_LENGTH], kept[_END], kept[_IS_FOUND] = (
                now,
                length,
                then,
                where(length < whole, 1.0, 0.0),
            )
            _copy(rows_from(kept, _NOTES), y, scheme.carried)
        parts.jump(step, z.pointer, then, z.pointer, out.pointer)
        _copy(y, out, scheme.carried)
        total = where(out[next_time + events.MISTIMED] > 0.0, np.nan, total + cost)
        faults, is_waiting = faults + fault + out[next_time + events.REPORTS], out[next_time + events.HAPPENED] > 0.0
        now, count, is_busy = then, count + 1, is_waiting | (then < end)
    return where(is_busy, np.nan, total), faults, count


def _hamiltonian(parts: Segments, step: Step, z: Vectors, t: Any, adjoint: Vectors, weight: Any, k: Vectors) -> Any:
    """Return how fast the weighted cost would change if the model ran on from here. Leave the rates in `k`."""
    states = parts.scheme.sizes.states
    parts.rates(step, z.pointer, t, z.pointer, k.pointer)
    total = weight * k[states]
    for state in range(states):
        total = fma(adjoint[state], k[state], total)
    return total


def _segment_back(parts: Segments, rates: Any, step: Step, kept: Vectors, stages: Vectors, sweep: Any) -> None:
    scheme, (states, controls, _), (adjoint, weight, gradient) = parts.scheme, parts.scheme.sizes, sweep
    seeds, out, earlier = rows(scheme, states + 1), rows(scheme, states + controls), rows(scheme, states)
    length, moves = kept[_LENGTH], kept[_LENGTH] > 0.0
    for state in range(states):
        earlier[state], out[state] = adjoint[state] if scheme.is_continuous else 0.0, 0.0
    for stage in range(scheme.stages - 1, -1, -1):
        share, t = WEIGHTS[stage] * length if scheme.is_continuous else length, fma(NODES[stage], length, kept[_START])
        for state in range(states):
            seeds[state] = share * adjoint[state] + NODES[min(stage + 1, 3)] * length * out[state]
        seeds[states] = share * weight
        rates(step, offset(stages.pointer, stage * states * VECTOR), t, seeds.pointer, out.pointer)
        for row in range(states + controls):
            out[row] = where(moves, out[row], 0.0)
        for state in range(states):
            earlier[state] += out[state]
        add_to_knots(scheme, step.grid, out, *_place(step, t), gradient)
    for state in range(states):
        adjoint[state] = where(moves, earlier[state], adjoint[state])


def step_back(parts: Segments, adjoints: Any, step: Step, start: Vectors, sweep: tuple[Vectors, Any, Vectors]) -> None:
    """Carry the adjoint back over a step that began at `start`. `sweep` has it, the cost's weight, and the gradient.

    The time of an event on a condition depends on the state, so it has an adjoint too.
    """
    scheme, (rates, jump, margin), (adjoint, weight, _) = parts.scheme, adjoints, sweep
    states, size, of_time = scheme.sizes.states, _NOTES + scheme.carried, fill(0.0)
    tape, stages = rows(scheme, _MOST_SEGMENTS * size), rows(scheme, scheme.stages * states)
    z, out, k, one = rows(scheme, scheme.carried), rows(scheme, states + 1), rows(scheme, states + 2), on_stack(VECTOR)
    _copy(z, start, scheme.carried)
    Vectors(one, VECTOR)[0] = 1.0
    for segment in range(advance(parts, step, z, False, tape)[2] - 1, -1, -1):
        kept = rows_from(tape, segment * size)
        y, moves, is_found = rows_from(kept, _NOTES), kept[_LENGTH] > 0.0, kept[_IS_FOUND] > 0.0
        _segment(parts, step, y, kept[_START], kept[_LENGTH], stages, z)
        jump(step, z.pointer, kept[_END], adjoint.pointer, out.pointer)
        _copy(adjoint, out, states)
        of_time += out[states]
        if as_bits(is_found):
            of_time += where(is_found, _hamiltonian(parts, step, z, kept[_END], adjoint, weight, k), 0.0)
            margin(step, z.pointer, kept[_END], one, out.pointer)
            speed = out[states]
            for state in range(states):
                speed = fma(out[state], k[state], speed)
            for state in range(states):
                adjoint[state] -= where(is_found & (speed != 0.0), of_time * out[state] / speed, 0.0)
        if as_bits(moves):
            _segment_back(parts, rates, step, kept, stages, sweep)
            if segment and parts.has_conditions:
                of_time = where(moves, -_hamiltonian(parts, step, y, kept[_START], adjoint, weight, k), of_time)
