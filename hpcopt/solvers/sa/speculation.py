"""One run of annealing that fills the lanes with its own next moves.

Each lane holds the candidate that a later move would give, if every move before it were judged as foreseen. The lanes
up to the first surprise are the run's true moves. The others are made again, and what they gave is the new forecast,
since moves of different entries hardly affect each other. So a forecast changes the speed, and never the result.
"""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import LANES, VECTOR, aligned, lane_floats, lane_integers, offset, raw
from hpcopt.kernels.reductions import as_bits, first_lane
from hpcopt.kernels.space import Space, evaluate, level
from hpcopt.kernels.streams import halves, random_bits
from hpcopt.kernels.vectors import fill, lane_numbers, load, store, where
from hpcopt.solvers.moves import draw_move, first_level
from hpcopt.solvers.run import Outcome, note_targets
from hpcopt.solvers.sa.annealing import Schedule, is_accepted

_FORESEEN = 255  # Forecasts are kept by the low bits of a move's number, which this mask selects.


class Window(NamedTuple):
    lanes: int  # VECTOR, or 1 to evaluate only the run's true moves
    x: np.ndarray  # Between rounds, all lanes hold the current candidate.
    codes: np.ndarray  # These are the current candidate's levels.
    ahead: np.ndarray  # These are the levels that the forecast leads to.
    # These give the entry, and its level before and after, for each change of each lane.
    entries: np.ndarray
    old: np.ndarray
    new: np.ndarray
    forecasts: np.ndarray


class _Clock(NamedTuple):
    moves: int
    next_cooling: int
    temperature: float


def lay_out(size: int, changes: int, lanes: int) -> Window:
    whole = (aligned(count, np.int64) for count in (size, size, *[changes * lanes] * 3, _FORESEEN + 1))
    return Window(lanes, aligned(size * LANES), *whole)


def _counted(plan: Schedule, clock: _Clock) -> _Clock:
    moves, next_cooling, temperature = clock.moves + 1, clock.next_cooling, clock.temperature
    if moves == next_cooling:
        next_cooling, temperature = moves + plan.chain, temperature * plan.alpha
    return _Clock(moves, next_cooling, plan.final_temperature if moves == plan.most_moves else temperature)


def _move(space: Space, plan: Schedule, work: Window, key: Any, move: int, lane: int, is_kept: int) -> tuple[bool, int]:
    """Make a move in this lane and, if it `is_kept`, in all after it. Returns whether it is idle, and its luck."""
    keep_loops_rolled()
    size, first, high, changed = space.width * space.steps, lane * plan.entries, 0, 0
    is_written = (lane_numbers() >= lane) & (lane_numbers() <= lane + VECTOR * is_kept)
    for change in range(plan.entries):
        high, low = halves(random_bits(key, size + move * plan.entries + change))
        entry, shift = draw_move(low, size, plan.max_steps)
        old = work.ahead[entry]
        new = min(max(old + shift, 0), space.top[entry])
        work.entries[first + change], work.old[first + change], work.new[first + change] = entry, old, new
        work.ahead[entry], changed, row = new, changed | new ^ old, offset(work.x, entry * LANES)
        store(row, where(is_written, level(space, entry, new), load(row)))
    for note in range(first + plan.entries - 1, first - 1, -1):
        entry = work.entries[note]
        work.ahead[entry] = work.old[note] + is_kept * (work.ahead[entry] - work.old[note])
    return not changed, high


@kernel
def anneal_alone(
    arrays: Space, plan: Schedule, window: Window, key: Any, guess: np.ndarray, goals: np.ndarray, results: Outcome
) -> None:
    keep_loops_rolled()
    space, work, targets, out, size = raw(arrays), raw(window), raw(goals), raw(results), len(guess)
    costs, before, luck, heat = lane_floats(), lane_floats(), lane_floats(), lane_floats()
    numbers, coolings = lane_integers(), lane_integers()
    for entry in range(size):
        work.codes[entry] = work.ahead[entry] = code = first_level(space, guess, entry, key, entry)
        store(offset(work.x, entry * LANES), fill(level(space, entry, code)))
    for rows in (costs, before, luck, heat):
        store(rows, fill(1.0))
    evaluate(space, work.x, 1, costs)
    now = best = costs[0]
    passed, is_unsaved = note_targets(targets, len(goals), out.reached, 0, best, 1), True
    clock = _Clock(0, plan.chain, plan.first_temperature if plan.most_moves > 0 else plan.final_temperature)

    while clock.temperature > plan.final_temperature:
        used = foreseen = 0
        while used < work.lanes and clock.temperature > plan.final_temperature:
            is_kept = work.forecasts[clock.moves & _FORESEEN]
            is_idle, draw = _move(space, plan, work, key, clock.moves, used, is_kept)
            numbers[used], coolings[used], heat[used] = clock
            luck[used] = ((draw >> 1) + 0.5) * 2.0**-31
            foreseen |= (is_kept & (not is_idle)) << used
            clock, used = _counted(plan, clock), used + (not is_idle)
        if not used:
            break
        evaluate(space, work.x, work.lanes, costs)

        cost = now
        for lane in range(used):
            before[lane], cost = cost, costs[lane] if foreseen >> lane & 1 else cost
        accepted = as_bits(is_accepted(load(costs), load(before), load(luck), 1 / load(heat)))
        last = first_lane(accepted ^ foreseen | 1 << used - 1)[0]
        left = accepted & (2 << last) - 1
        while left:
            lane, left = first_lane(left)
            now = costs[lane]
            if is_unsaved and now > best:  # The best candidate is copied out only when the run is about to leave it.
                is_unsaved = False
                for entry in range(size):
                    out.solution[entry] = work.codes[entry]
            if now < best:
                best, is_unsaved = now, True
                passed = note_targets(targets, len(goals), out.reached, passed, best, numbers[lane] + 2)
            for note in range(lane * plan.entries, (lane + 1) * plan.entries):
                work.codes[work.entries[note]] = work.new[note]

        for note in range(used * plan.entries):
            entry = work.entries[note]
            work.ahead[entry] = work.codes[entry]
            store(offset(work.x, entry * LANES), fill(level(space, entry, work.codes[entry])))
        for lane in range(used):
            work.forecasts[numbers[lane] & _FORESEEN] = accepted >> lane & 1
        clock = _counted(plan, _Clock(numbers[last], coolings[last], heat[last]))

    for entry in range(size if is_unsaved else 0):
        out.solution[entry] = work.codes[entry]
    out.cost[0], out.evaluations[0] = best, clock.moves + 1
