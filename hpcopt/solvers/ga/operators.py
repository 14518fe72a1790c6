"""Crossover and mutation. `run` is the record of the run whose pool they work on.

Random choices are made a vector at a time and listed. Loops over those lists then have no branch to mispredict.
"""

from typing import Any

import numpy as np

from hpcopt.kernels.genomes import cross_genomes
from hpcopt.kernels.hints import in_register, keep_loops_rolled
from hpcopt.kernels.memory import VECTOR, offset
from hpcopt.kernels.reductions import count_true, true_lanes
from hpcopt.kernels.space import Space
from hpcopt.kernels.streams import below, halves, random_vector
from hpcopt.kernels.vectors import gather, lane_numbers, load, store
from hpcopt.solvers.ga.pools import Breeding, Pools, genome_of
from hpcopt.solvers.moves import draw_move, first_level


def begin(space: Space, plan: Breeding, work: Pools, run: Any, number: int, key: Any) -> None:
    keep_loops_rolled()
    size = space.width * space.steps
    for member in range(plan.population):
        genome = genome_of(plan, work, run.pool + member)
        for entry in range(size):
            genome[work.places[entry]] = first_level(space, work.guess, entry, key, member * size + entry)
        work.changed[member] = 1
    run.number, run.key, run.draws = number, key, plan.population * size
    run.best, run.stalled, run.passed = np.inf, -1, 0
    run.size = run.evaluations = plan.population


def _lottery(plan: Breeding, work: Pools, run: Any, count: int, threshold: int) -> tuple[int, int]:
    """List those of `count` individuals whose draw's high half is under the threshold. Counts them, and the parents.

    The low halves are left in `work.spare`.
    """
    keep_loops_rolled()
    key, first, winners, parents = run.key, run.draws, 0, 0
    for start in range(0, count, VECTOR):
        members, (high, low) = start + lane_numbers(), halves(random_vector(key, first + start))
        wins = (high < threshold) & (members < count)
        store(offset(work.spare, start), low)
        store(offset(work.chosen, winners), start + true_lanes(wins))
        winners, parents = winners + count_true(wins), parents + count_true(wins & (members < plan.population))
    run.draws = first + count
    return winners, parents


def _draw_cuts(space: Space, work: Pools, run: Any, count: int) -> None:
    """Draw the steps that parents exchange: from a cut to the end or, with only one control, between two cuts."""
    keep_loops_rolled()
    key, first, steps = run.key, run.draws, space.steps
    for at in range(0, count, VECTOR):
        high, low = halves(random_vector(key, first + at))
        start = 1 + below(high, steps - 1)[0] if steps > 1 else below(high, 2)[0]
        stop = 1 + below(low, steps - 2)[0]
        store(offset(work.starts, at), start)
        store(offset(work.stops, at), stop + (stop >= start) if space.width == 1 and steps > 2 else 0 * stop + steps)
    run.draws = first + count


def cross(space: Space, plan: Breeding, work: Pools, run: Any) -> None:
    keep_loops_rolled()
    pool, costs = genome_of(plan, work, run.pool), offset(work.costs, run.pool)
    couples = _lottery(plan, work, run, plan.population, plan.crossing)[0]
    for start in range(0, plan.population, VECTOR):
        members = start + lane_numbers()
        others = below(load(offset(work.spare, start)), plan.population - 1)[0]
        store(offset(work.partners, start), others + (others >= members))
    _draw_cuts(space, work, run, couples * space.width)
    for couple in range(couples):
        mother, daughter, length = work.chosen[couple], plan.population + 2 * couple, plan.length
        father, children = work.partners[mother], offset(pool, daughter * length)
        family = offset(pool, mother * length), offset(pool, father * length), children, offset(children, length)
        cuts = offset(work.starts, couple * space.width), offset(work.stops, couple * space.width)
        differ_exchanged, differ_kept = cross_genomes(
            family, offset(work.ramp, plan.row), *cuts, plan.pieces, work.owners
        )
        # Children equal to their parents inherit their costs.
        swap = (father - mother) * differ_exchanged
        costs[daughter], costs[daughter + 1] = costs[mother + swap], costs[father - swap]
        work.changed[daughter] = work.changed[daughter + 1] = differ_exchanged & differ_kept
    run.size = plan.population + 2 * couples
    run.evaluations += 2 * couples


def mutate(space: Space, plan: Breeding, work: Pools, run: Any) -> None:
    keep_loops_rolled()
    key, pool = run.key, genome_of(plan, work, run.pool)
    mutants, parents = _lottery(plan, work, run, run.size, plan.mutating)
    run.evaluations += parents
    for change in range(plan.entries):
        later = run.draws + (change - 1) * mutants
        for start in range(0, mutants, VECTOR):
            if change:
                draws = halves(random_vector(key, later + start))[1]
            else:
                draws = gather(work.spare, load(offset(work.chosen, start)))
            moves = draw_move(draws, space.width * space.steps, plan.max_steps)
            store(offset(work.entries, start), moves[0])
            store(offset(work.shifts, start), moves[1])
        for mutant in range(mutants):
            member, entry = work.chosen[mutant], work.entries[mutant]
            gene = offset(pool, member * plan.length + work.places[entry])
            old = np.int64(gene[0])
            gene[0] = new = min(max(old + work.shifts[mutant], 0), in_register(space.top[entry]))
            work.changed[member] |= new ^ old  # A move that is clipped to no change keeps its cost.
    run.draws += (plan.entries - 1) * mutants
