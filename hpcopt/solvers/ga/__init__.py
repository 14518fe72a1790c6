"""The genetic algorithm. A few runs breed in turn and fill the lanes together; as one ends, the next starts."""

from typing import Any

import numpy as np

from hpcopt.kernels.hints import keep_loops_rolled, use_widest_vectors
from hpcopt.kernels.jit import inlined, kernel
from hpcopt.kernels.memory import VECTOR, offset, raw
from hpcopt.kernels.space import Space
from hpcopt.kernels.vectors import load, store
from hpcopt.parameters import probability, whole
from hpcopt.problems.landscape import Landscape
from hpcopt.solvers.base import Outcome, Settings, Solver, note_targets
from hpcopt.solvers.ga.operators import begin, cross, mutate
from hpcopt.solvers.ga.pools import SEATS, Plan, Work, copy, enqueue, evaluate_some, genome_of, lay_out
from hpcopt.solvers.ga.selection import fittest_of, select
from hpcopt.solvers.moves import MOVE_SETTINGS


@inlined
def _judge(plan: Plan, work: Work, run: Any, targets: Any, count: int, reached: Any) -> int:
    """Note a generation's progress, and return its fittest member."""
    fittest = fittest_of(offset(work.costs, run.pool), run.size)
    cost = work.costs[run.pool + fittest]
    run.stalled += 1
    if cost < run.best:
        run.best, run.stalled = cost, 0
        copy(plan, work, run.pool + fittest, run.champion)
        its_own = offset(reached, run.number * count)
        run.passed = note_targets(targets, count, its_own, run.passed, cost, run.evaluations)
    return fittest


@kernel
def _evolve(
    arrays: Space, plan: Plan, buffers: Work, seats: np.ndarray, keys: np.ndarray, goals: np.ndarray, results: Outcome
) -> None:
    use_widest_vectors()
    keep_loops_rolled()
    space, work, targets, out = raw(arrays), raw(buffers), raw(goals), raw(results)
    size, started, finished, queued = space.width * space.steps, 0, 0, 0
    while finished < len(keys):
        evaluated = 0
        for run in seats:
            # Later runs' individuals fill up the lanes.
            while evaluated < run.queued:
                evaluated += evaluate_some(space, plan, work, offset(work.queue, evaluated), queued - evaluated)
            if run.size:
                is_first, fittest = run.stalled < 0, _judge(plan, work, run, targets, len(goals), out.reached)
                if run.stalled < plan.stall:
                    if not is_first:
                        select(plan, work, run, fittest)
                    cross(space, plan, work, run)
                    mutate(space, plan, work, run)
                else:
                    champion = genome_of(plan, work, run.champion)
                    for entry in range(size):
                        out.solution[run.number * size + entry] = champion[work.places[entry]]
                    out.cost[run.number], out.evaluations[run.number] = run.best, run.evaluations
                    run.size, finished = 0, finished + 1
            if not run.size and started < len(keys):
                begin(space, plan, work, run, started, keys[started])
                started += 1
            queued = enqueue(work, run, queued)
        queued -= evaluated
        for start in range(0, queued, VECTOR):
            store(offset(work.queue, start), load(offset(work.queue, evaluated + start)))
        for run in seats:
            run.queued -= evaluated


def solve(landscape: Landscape, settings: Settings, keys: np.ndarray, targets: np.ndarray) -> Outcome:
    plan, work, seats = lay_out(landscape.space, settings, len(keys))
    outcome = Outcome.blank(len(keys), landscape.size, len(targets))
    _evolve(landscape.space, plan, work, seats, np.array(keys), targets, outcome)
    return outcome._replace(solution=landscape.levels(outcome.solution))


def prepare(landscape: Landscape, settings: Settings) -> None:
    solve(landscape, {**settings, "stall": 0}, np.zeros(1, np.uint64), np.empty(0))


def effort(settings: Settings) -> float:
    """Evaluations per generation, times a guess that runs which vary more keep improving for longer."""
    fresh = settings["population"] * (2 * settings["p_c"] + settings["p_m"] + 0.2)
    return float(fresh * settings["stall"] * (1 if settings["p_m"] else 0.2))


solver = Solver(
    settings={
        "p_c": probability(0.95),
        "p_m": probability(0.35),
        "population": whole(15, 2, 100_000),
        "stall": whole(300),
        **MOVE_SETTINGS,
    },
    solve=solve,
    width=SEATS,
    effort=effort,
    prepare=prepare,
)
