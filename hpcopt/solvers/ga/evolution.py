"""The fused loop. A few runs breed in turn and fill the lanes together; as one ends, the next starts."""

from typing import Any

import numpy as np

from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import VECTOR, offset, raw
from hpcopt.kernels.space import Space
from hpcopt.kernels.vectors import load, store
from hpcopt.solvers.ga.operators import begin, cross, mutate
from hpcopt.solvers.ga.pools import Breeding, Pools, copy, enqueue, evaluate_some, genome_of
from hpcopt.solvers.ga.selection import fittest_of, select
from hpcopt.solvers.run import BUDGET, STALLED, Outcome, note_targets


def _judge(plan: Breeding, work: Pools, run: Any, targets: Any, count: int, reached: Any) -> int:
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
def evolve(
    arrays: Space,
    plan: Breeding,
    buffers: Pools,
    slots: np.ndarray,
    keys: np.ndarray,
    goals: np.ndarray,
    results: Outcome,
) -> None:
    keep_loops_rolled()
    space, work, targets, out = raw(arrays), raw(buffers), raw(goals), raw(results)
    size, started, finished, queued = space.width * space.steps, 0, 0, 0
    while finished < len(keys):
        evaluated = 0
        for run in slots:
            # Later runs' individuals fill up the lanes.
            while evaluated < run.queued:
                evaluated += evaluate_some(space, plan, work, offset(work.queue, evaluated), queued - evaluated)
            if run.size:
                is_first, fittest = run.stalled < 0, _judge(plan, work, run, targets, len(goals), out.reached)
                spent = run.evaluations
                if run.stalled < plan.stall:
                    if not is_first:
                        select(plan, work, run, fittest, space.ceiling)
                    cross(space, plan, work, run)
                    mutate(space, plan, work, run)
                if run.stalled >= plan.stall or run.evaluations > plan.budget:
                    for member in range(run.size):  # The budget cannot pay for this generation.
                        work.changed[member] = 0
                    out.status[run.number] = STALLED if run.stalled >= plan.stall else BUDGET
                    champion = genome_of(plan, work, run.champion)
                    for entry in range(size):
                        out.solution[run.number * size + entry] = champion[work.places[entry]]
                    out.cost[run.number], out.evaluations[run.number] = run.best, spent
                    run.size, finished = 0, finished + 1
            if not run.size and started < len(keys):
                begin(space, plan, work, run, started, keys[started])
                started += 1
            queued = enqueue(work, run, queued)
        queued -= evaluated
        for start in range(0, queued, VECTOR):
            store(offset(work.queue, start), load(offset(work.queue, evaluated + start)))
        for run in slots:
            run.queued -= evaluated
