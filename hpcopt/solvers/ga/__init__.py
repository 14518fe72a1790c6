"""The genetic algorithm. A few runs breed in turn and fill the lanes together; as one ends, the next starts."""

import numpy as np

from hpcopt.kernels.hints import keep_loops_rolled, use_widest_vectors
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.memory import offset, raw
from hpcopt.kernels.space import Space
from hpcopt.parameters import probability, whole
from hpcopt.problems.landscape import Landscape
from hpcopt.solvers.base import Outcome, Settings, Solver, note_targets
from hpcopt.solvers.ga.operators import begin, cross, fittest_of, mutate, select
from hpcopt.solvers.ga.pools import SEATS, Plan, Work, copy, evaluate_queue, genome_of, lay_out
from hpcopt.solvers.moves import MOVE_SETTINGS


@kernel
def _evolve(
    arrays: Space, plan: Plan, buffers: Work, seats: np.ndarray, keys: np.ndarray, goals: np.ndarray, results: Outcome
) -> None:
    use_widest_vectors()
    keep_loops_rolled()
    space, work, targets, out = raw(arrays), raw(buffers), raw(goals), raw(results)
    size, started, seated = space.width * space.steps, 0, len(seats)
    for run in seats:
        begin(space, plan, work, run, started, keys[started])
        started += 1
    while seated:
        waiting = 0
        for run in seats:
            for individual in range(run.pool, run.pool + run.size):
                work.queue[waiting] = individual
                waiting += np.isnan(work.costs[individual])
        evaluate_queue(space, plan, work, waiting)
        for run in seats:
            if not run.size:
                continue
            fittest = fittest_of(offset(work.costs, run.pool), run.size)
            is_first, cost = run.stalled < 0, work.costs[run.pool + fittest]
            run.stalled += 1
            if cost < run.best:
                run.best, run.stalled = cost, 0
                copy(plan, work, run.pool + fittest, min(run.pool, run.next_pool) - 1)
                reached = offset(out.reached, run.number * len(goals))
                run.passed = note_targets(targets, len(goals), reached, run.passed, cost, run.evaluations)
            if run.stalled < plan.stall:
                if not is_first:
                    select(plan, work, run, fittest)
                cross(space, plan, work, run)
                mutate(space, plan, work, run)
                continue
            champion = genome_of(plan, work, min(run.pool, run.next_pool) - 1)
            for entry in range(size):
                out.solution[run.number * size + entry] = champion[work.places[entry]]
            out.cost[run.number], out.evaluations[run.number] = run.best, run.evaluations
            if started < len(keys):
                begin(space, plan, work, run, started, keys[started])
                started += 1
            else:
                run.size, seated = 0, seated - 1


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
