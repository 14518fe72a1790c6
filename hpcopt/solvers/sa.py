"""Simulated annealing. Each lane is one run; all lanes share the cooling schedule."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.kernels.hints import use_widest_vectors
from hpcopt.kernels.jit import inlined, kernel
from hpcopt.kernels.maths import exp
from hpcopt.kernels.memory import LANES, aligned, lane_floats, lane_integers, offset, raw
from hpcopt.kernels.space import Space, evaluate, level, whole_vectors
from hpcopt.kernels.streams import halves, random_bits
from hpcopt.parameters import Parameter, Parsed, whole
from hpcopt.problems.landscape import Landscape
from hpcopt.solvers.base import Outcome, Settings, Solver, generator, note_targets
from hpcopt.solvers.moves import MOVE_SETTINGS, draw_move, random_level, shifted

UPHILL_MOVES = 1000
_MOST_TRIAL_MOVES = 100_000


class Schedule(NamedTuple):
    first_temperature: float
    final_temperature: float
    alpha: float
    chain: int
    max_steps: int
    entries: int


class Lanes(NamedTuple):
    """Arrays with a row of LANES per entry. `codes` and `x` have a spare row, which takes writes that do not count."""

    keys: np.ndarray
    codes: np.ndarray
    x: np.ndarray
    # What undoes the last move, with a row for each entry it changed.
    changed: np.ndarray
    old_codes: np.ndarray
    old_x: np.ndarray


@inlined
def _move(space: Space, plan: Schedule, lanes: Lanes, used: int, counter: int, luck: Any) -> None:
    entries, shifts = lane_integers(), lane_integers()
    for change in range(plan.entries):
        for lane in range(used):
            high, low = halves(random_bits(lanes.keys[lane], counter + change))
            entries[lane], shifts[lane] = draw_move(low, space.width * space.steps, plan.max_steps)
            luck[lane] = (np.int32(high >> 1) + 0.5) * 2.0**-31
        for lane in range(used):
            entry, note = entries[lane], change * LANES + lane
            at = entry * LANES + lane
            code = lanes.codes[at]
            lanes.changed[note], lanes.old_codes[note], lanes.old_x[note] = entry, code, lanes.x[at]
            code = shifted(space, entry, code, shifts[lane])
            lanes.codes[at], lanes.x[at] = code, level(space, entry, code)


@inlined
def _undo(space: Space, plan: Schedule, lanes: Lanes, used: int, accepted: Any) -> None:
    """Without a branch, which would be mispredicted: accepted lanes write to the spare row."""
    rows = lane_integers()
    for change in range(plan.entries - 1, -1, -1):
        for lane in range(used):
            entry = lanes.changed[change * LANES + lane]
            rows[lane] = (space.width * space.steps if accepted[lane] else entry) * LANES + lane
        for lane in range(used):
            note = change * LANES + lane
            lanes.codes[rows[lane]], lanes.x[rows[lane]] = lanes.old_codes[note], lanes.old_x[note]


@inlined
def _save(lanes: Lanes, lane: int, size: int, changes: int, codes: Any) -> None:
    """Copy out a lane's candidate as it was before its last `changes`."""
    for entry in range(size):
        codes[entry] = lanes.codes[entry * LANES + lane]
    for change in range(changes - 1, -1, -1):
        codes[lanes.changed[change * LANES + lane]] = lanes.old_codes[change * LANES + lane]


@kernel
def _anneal(arrays: Space, plan: Schedule, work: Lanes, goals: np.ndarray, results: Outcome) -> None:
    use_widest_vectors()
    space, lanes, targets, out = raw(arrays), raw(work), raw(goals), raw(results)
    runs, size, target_count = len(results.cost), space.width * space.steps, len(goals)
    used = whole_vectors(runs)
    now, new, best, luck, next_target = lane_floats(), lane_floats(), lane_floats(), lane_floats(), lane_floats()
    # The best candidate is copied out only when its lane is about to leave it; until then it is `unsaved`.
    accepted, unsaved, leaving, passed = lane_integers(), lane_integers(), lane_integers(), lane_integers()
    for entry in range(size):
        for lane in range(used):
            code = random_level(space, entry, lanes.keys[lane], entry)
            lanes.codes[entry * LANES + lane], lanes.x[entry * LANES + lane] = code, level(space, entry, code)
    evaluate(space, lanes.x, used, new)
    for lane in range(used):
        now[lane], best[lane], unsaved[lane], passed[lane], next_target[lane] = new[lane], new[lane], 1, 0, -np.inf
    for lane in range(runs):
        passed[lane] = note_targets(targets, target_count, offset(out.reached, lane * target_count), 0, best[lane], 1)
        next_target[lane] = targets[passed[lane]] if passed[lane] < target_count else -np.inf

    temperature, moves = plan.first_temperature, 0
    while temperature > plan.final_temperature:
        coldness = 1 / temperature
        for _ in range(plan.chain):
            _move(space, plan, lanes, used, size + moves * plan.entries, luck)
            evaluate(space, lanes.x, used, new)
            moves += 1
            any_leaving = any_target = 0
            for lane in range(used):
                cost, held, record = new[lane], now[lane], best[lane]
                # Below -40 no draw is lucky enough, and the floor keeps slow subnormal numbers out.
                accept = (cost <= held) | (luck[lane] < exp(min(max((held - cost) * coldness, -40.0), 0.0)))
                leaves = unsaved[lane] & accept & (cost > record)
                accepted[lane], leaving[lane] = accept, leaves
                unsaved[lane] = (unsaved[lane] ^ leaves) | (cost < record)
                now[lane], best[lane] = cost if accept else held, cost if cost < record else record
                any_leaving |= leaves
                any_target |= cost <= next_target[lane]
            for lane in range(runs if any_leaving else 0):
                if leaving[lane]:
                    _save(lanes, lane, size, plan.entries, offset(out.solution, lane * size))
            for lane in range(runs if any_target else 0):
                reached = offset(out.reached, lane * target_count)
                passed[lane] = note_targets(targets, target_count, reached, passed[lane], best[lane], moves + 1)
                next_target[lane] = targets[passed[lane]] if passed[lane] < target_count else -np.inf
            _undo(space, plan, lanes, used, accepted)
        temperature *= plan.alpha

    for lane in range(runs):
        if unsaved[lane]:
            _save(lanes, lane, size, 0, offset(out.solution, lane * size))
        out.cost[lane], out.evaluations[lane] = best[lane], moves + 1


def mean_rise(landscape: Landscape, max_steps: int, entries: int) -> float:
    """The mean rise of uphill moves from random starts. Its stream is fixed, so every run gets the same."""
    if (known := landscape.memo.get((max_steps, entries))) is not None:
        return float(known)
    rng, top, rises = generator(0), landscape.space.top, np.empty(0)
    batch = np.arange(min(500, max(8, 200_000 // landscape.size)))
    for _ in range(_MOST_TRIAL_MOVES // len(batch)):
        codes = rng.integers(0, top + 1, (len(batch), len(top)))
        before = landscape.costs(landscape.levels(codes))
        for entry in rng.integers(0, len(top), (entries, len(batch))):
            shifts = rng.integers(1, max_steps + 1, len(batch)) * rng.choice([-1, 1], len(batch))
            codes[batch, entry] = np.clip(codes[batch, entry] + shifts, 0, top[entry])
        after = landscape.costs(landscape.levels(codes))
        uphill = (after > before) & (after < np.inf)
        rises = np.append(rises, after[uphill] - before[uphill])
        if len(rises) >= UPHILL_MOVES:
            break
    if not len(rises):
        raise InputError(
            f"the cost is flat or not finite: none of {_MOST_TRIAL_MOVES:,} moves raised it, so sa cannot start"
        )
    landscape.memo[max_steps, entries] = rise = math.fsum(rises[:UPHILL_MOVES]) / len(rises[:UPHILL_MOVES])
    return rise


def schedule(landscape: Landscape, settings: Settings) -> Schedule:
    first = -mean_rise(landscape, settings["max_steps"], settings["entries"]) / math.log(settings["acceptance"])
    if first <= settings["final_temperature"]:
        raise InputError(
            f"solver.final_temperature = {settings['final_temperature']!r}: expected less than the first "
            f"temperature, which is {first:.3g} on this problem"
        )
    chain = max(100, 2 * landscape.size) if settings["chain"] == "auto" else settings["chain"]
    return Schedule(
        first, settings["final_temperature"], settings["alpha"], chain, settings["max_steps"], settings["entries"]
    )


def solve(landscape: Landscape, settings: Settings, keys: np.ndarray, targets: np.ndarray) -> Outcome:
    plan, outcome = schedule(landscape, settings), Outcome.blank(len(keys), landscape.size, len(targets))
    rows, notes = (landscape.size + 1) * LANES, plan.entries * LANES
    lanes = Lanes(
        aligned(LANES, np.uint64), aligned(rows, np.int32), aligned(rows),
        aligned(notes, np.int64), aligned(notes, np.int32), aligned(notes),
    )  # fmt: skip
    for first in range(0, len(keys), LANES):
        block = slice(first, first + LANES)
        lanes.keys[:] = np.resize(keys[block], LANES)  # spare lanes repeat real runs, so can raise nothing new
        _anneal(landscape.space, plan, lanes, targets, Outcome(*(array[block] for array in outcome)))
    return outcome._replace(solution=landscape.levels(outcome.solution))


def prepare(landscape: Landscape, settings: Settings) -> None:
    plan = schedule(landscape, settings)
    if plan.first_temperature < 100 * plan.final_temperature:
        warnings.warn(
            f"sa starts at temperature {plan.first_temperature:.2g} and ends at {plan.final_temperature:.2g}, so it "
            f"hardly cools. Lower solver.final_temperature, say to {plan.first_temperature / 1e6:.0e}",
            stacklevel=2,
        )
    brief = {**settings, "chain": 1, "alpha": 1e-300}
    solve(landscape, brief, np.zeros(1, np.uint64), np.empty(0))


def _chain(value: Any) -> Any:
    return value if value == "auto" else whole(1).clean(value)


solver = Solver(
    settings={
        "alpha": Parameter(0.99, above=0, below=1),
        "chain": Parsed("auto", _chain, "a whole number from 1 to 1000000000, or 'auto'"),
        "acceptance": Parameter(0.96, above=0, below=1),
        "final_temperature": Parameter(1e-5, at_least=1e-300),
        **MOVE_SETTINGS,
    },
    solve=solve,
    width=LANES,
    effort=lambda settings: (100 if settings["chain"] == "auto" else settings["chain"]) / -math.log(settings["alpha"]),
    prepare=prepare,
)
