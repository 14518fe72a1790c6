"""The annealing loop. Each lane is one run, and a variable with no index is a vector with a value for each lane.

A move that is clipped to no change is always accepted and changes nothing. So a run counts it and draws the next,
with no evaluation, and each lane has its own clock.
"""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.maths import exp
from hpcopt.kernels.memory import LANES, aligned, lane_floats, lane_integers, offset, raw
from hpcopt.kernels.reductions import as_bits, count_true, first_lane
from hpcopt.kernels.space import Space, evaluate, level, whole_vectors
from hpcopt.kernels.streams import halves, random_bits
from hpcopt.kernels.vectors import as_floats, clip, gather, lane_numbers, load, store, where
from hpcopt.solvers.moves import draw_move, first_level
from hpcopt.solvers.run import Outcome, note_targets

_REDRAW_ENTRIES = 250  # Drawing all lanes' moves again takes about as long as evaluating this many entries.


class Schedule(NamedTuple):
    first_temperature: float
    final_temperature: float
    alpha: float
    chain: int
    max_steps: int
    entries: int
    most_moves: int


class Lanes(NamedTuple):
    """Arrays of rows of LANES."""

    keys: np.ndarray
    # A row for each entry. A cell has the entry's top level in its high half, and its level now in the low one.
    cells: np.ndarray
    x: np.ndarray
    # What undoes the last move, with a row for each entry that it changed.
    places: np.ndarray
    old_cells: np.ndarray
    old_x: np.ndarray


class Clock(NamedTuple):
    moves: Any
    next_cooling: Any
    temperature: Any


def lay_out(size: int, changes: int) -> Lanes:
    rows, notes = size * LANES, changes * LANES
    return Lanes(
        aligned(LANES, np.uint64), aligned(rows, np.int64), aligned(rows),
        aligned(notes, np.int64), aligned(notes, np.int64), aligned(notes),
    )  # fmt: skip


def is_accepted(cost: Any, now: Any, luck: Any, coldness: Any) -> Any:
    """Apply Metropolis's rule. Below -40 no draw is lucky enough, and the floor keeps slow subnormal numbers out."""
    return (cost <= now) | (luck < exp(clip((now - cost) * coldness, -40.0, 0.0)))


def _counted(plan: Schedule, clock: Clock, has_moved: Any) -> Clock:
    moves = clock.moves + has_moved
    cools = moves == clock.next_cooling
    temperature = where(cools, clock.temperature * plan.alpha, clock.temperature)
    temperature = where(moves == plan.most_moves, plan.final_temperature, temperature)
    return Clock(moves, where(cools, moves + plan.chain, clock.next_cooling), temperature)


def _change(space: Space, lanes: Lanes, used: int, change: int, places: Any, old: Any, new: Any) -> None:
    at, cells, old_x = lane_integers(), lane_integers(), offset(lanes.old_x, change * LANES)
    store(offset(lanes.places, change * LANES), places)
    store(offset(lanes.old_cells, change * LANES), old)
    store(at, places)
    store(cells, new)
    for lane in range(used):
        place, cell = at[lane], cells[lane]
        old_x[lane] = lanes.x[place]
        lanes.cells[place], lanes.x[place] = cell, level(space, np.uint64(place) // np.uint64(LANES), np.int32(cell))


def _move(space: Space, plan: Schedule, lanes: Lanes, used: int, clock: Clock) -> tuple[Clock, Any]:
    """Make each running lane's next move. Returns the clock before that move, and a draw in (0, 1) to judge it by."""
    keep_loops_rolled()
    size, change = space.width * space.steps, 0
    while True:
        is_running = clock.temperature > plan.final_temperature
        high, low = halves(random_bits(load(lanes.keys, LANES), size + clock.moves * plan.entries + change))
        entry, shift = draw_move(low, size, plan.max_steps)
        places = entry * LANES + lane_numbers(LANES)
        old = gather(lanes.cells, places)
        top, code = halves(old)
        new = where(is_running, old - code + clip(code + shift, 0, top), old)
        is_idle = is_running & (new == old)
        if plan.entries == 1 and count_true(is_idle) * size > _REDRAW_ENTRIES:
            clock = _counted(plan, clock, is_idle)
            continue
        _change(space, lanes, used, change, places, old, new)
        change += 1
        if change == plan.entries:
            return clock, (as_floats(high >> 1) + 0.5) * 2.0**-31


def _undo(plan: Schedule, lanes: Lanes, rejected: int) -> None:
    keep_loops_rolled()
    for change in range(plan.entries - 1, -1, -1):
        left = rejected
        while left:
            lane, left = first_lane(left)
            note = change * LANES + lane
            place = lanes.places[note]
            lanes.cells[place], lanes.x[place] = lanes.old_cells[note], lanes.old_x[note]


def _save(lanes: Lanes, chosen: int, size: int, changes: int, solutions: Any) -> None:
    """Copy out the chosen lanes' candidates as they were before their last `changes`."""
    keep_loops_rolled()
    while chosen:
        lane, chosen = first_lane(chosen)
        codes = offset(solutions, lane * size)
        for entry in range(size):
            codes[entry] = np.int32(lanes.cells[entry * LANES + lane])
        for note in range((changes - 1) * LANES + lane, -1, -LANES):
            codes[lanes.places[note] // LANES] = np.int32(lanes.old_cells[note])


@kernel
def anneal(arrays: Space, plan: Schedule, work: Lanes, guess: np.ndarray, goals: np.ndarray, results: Outcome) -> None:
    keep_loops_rolled()
    space, lanes, targets, out = raw(arrays), raw(work), raw(goals), raw(results)
    runs, size, target_count = len(results.cost), space.width * space.steps, len(goals)
    used, is_real, zeros = whole_vectors(space, runs), lane_numbers(LANES) < runs, 0 * lane_numbers(LANES)
    costs, next_target, passed, moves = lane_floats(), lane_floats(), lane_integers(), lane_integers()
    for entry in range(size):
        for lane in range(used):
            code, place = first_level(space, guess, entry, lanes.keys[lane], entry), entry * LANES + lane
            lanes.cells[place], lanes.x[place] = space.top[entry] << 32 | code, level(space, entry, code)
    for lane in range(LANES):
        costs[lane], passed[lane], next_target[lane] = 0.0, 0, np.inf
    evaluate(space, lanes.x, used, costs)
    now = best = cost = load(costs, LANES)
    heat = where(is_real & (zeros < plan.most_moves), as_floats(zeros) + plan.first_temperature, plan.final_temperature)
    clock, is_running = Clock(zeros, zeros + plan.chain, heat), is_real
    # The best candidate is copied out only when its lane is about to leave it; until then it is `unsaved`.
    unsaved = as_bits(is_real)

    while True:
        arrived = as_bits(is_running & (cost <= load(next_target, LANES)))
        while arrived:
            lane, arrived = first_lane(arrived)
            store(moves, clock.moves)
            reached = offset(out.reached, lane * target_count)
            passed[lane] = note_targets(targets, target_count, reached, passed[lane], costs[lane], moves[lane] + 1)
            next_target[lane] = targets[passed[lane]] if passed[lane] < target_count else -np.inf

        clock, luck = _move(space, plan, lanes, used, clock)
        is_running, coldness = clock.temperature > plan.final_temperature, 1 / clock.temperature
        if not as_bits(is_running):
            break
        clock = _counted(plan, clock, is_running)
        evaluate(space, lanes.x, used, costs)
        cost = where(is_running, load(costs, LANES), now)
        accept = is_accepted(cost, now, luck, coldness)
        leaving = unsaved & as_bits(accept & (cost > best))
        unsaved = unsaved ^ leaving | as_bits(cost < best)
        now, best = where(accept, cost, now), where(cost < best, cost, best)
        _save(lanes, leaving, size, plan.entries, out.solution)
        _undo(plan, lanes, as_bits(is_running) & ~as_bits(accept))

    _save(lanes, unsaved, size, 0, out.solution)
    store(costs, best)
    store(moves, clock.moves)
    for lane in range(runs):
        out.cost[lane], out.evaluations[lane] = costs[lane], moves[lane] + 1
