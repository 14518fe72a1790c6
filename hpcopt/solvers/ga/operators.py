"""Crossover, mutation and selection. `run` is the record of the run whose pool they work on."""

from typing import Any

import numpy as np

from hpcopt.kernels.genomes import cross_genomes
from hpcopt.kernels.hints import side_by_side
from hpcopt.kernels.jit import inlined
from hpcopt.kernels.memory import VECTOR, lane_floats, offset
from hpcopt.kernels.space import Space
from hpcopt.kernels.streams import below, halves, random_bits, uniform
from hpcopt.solvers.ga.pools import Plan, Work, copy, genome_of
from hpcopt.solvers.moves import draw_move, random_level, shifted

_one_vector = side_by_side(VECTOR)


@inlined
def begin(space: Space, plan: Plan, work: Work, run: Any, number: int, key: Any) -> None:
    size = space.width * space.steps
    for member in range(plan.population):
        genome = genome_of(plan, work, run.pool + member)
        for entry in range(size):
            genome[work.places[entry]] = random_level(space, entry, key, member * size + entry)
        work.costs[run.pool + member] = np.nan
    run.number, run.key, run.draws = number, key, plan.population * size
    run.best, run.stalled, run.passed = np.inf, -1, 0
    run.size = run.evaluations = plan.population


@inlined
def _draw(work: Work, run: Any, count: int) -> None:
    """The run's next draws. Made whole vectors at a time, they cost a fraction of what they do one by one."""
    key, first = run.key, run.draws
    for start in range(0, count, VECTOR):
        _one_vector(_draw_one, (offset(work.draws, start), key, first + start))
    run.draws = first + count


@inlined
def _draw_one(lane: int, draws: Any, key: Any, first: int) -> None:
    draws[lane] = random_bits(key, first + lane)


@inlined
def _lottery(work: Work, run: Any, count: int, threshold: int) -> int:
    """List those of `count` individuals whose draw is under the threshold. The draw's other half is for their use."""
    _draw(work, run, count)
    winners = 0
    for individual in range(count):
        work.chosen[winners] = individual  # no branch, which would be mispredicted
        winners += halves(work.draws[individual])[0] < threshold
    return winners


@inlined
def _cut(lane: int, cuts: Any, key: Any, first: int, width: int, steps: int) -> None:
    """The steps of one control that parents exchange: from a cut to the end or, with one control, between two."""
    high, low = halves(random_bits(key, first + lane))
    start = 1 + below(high, steps - 1)[0] if steps > 1 else below(high, 2)[0]
    stop = 1 + below(low, steps - 2)[0]
    stop = stop + (stop >= start) if (width == 1) & (steps > 2) else steps
    cuts[2 * lane], cuts[2 * lane + 1] = start, stop  # in either order


@inlined
def cross(space: Space, plan: Plan, work: Work, run: Any) -> None:
    couples = _lottery(work, run, plan.population, plan.crossing)
    key, counter, pool = run.key, run.draws, run.pool
    for start in range(0, couples * space.width, VECTOR):
        _one_vector(_cut, (offset(work.cuts, 2 * start), key, counter + start, space.width, space.steps))
    for couple in range(couples):
        member = work.chosen[couple]
        partner = below(halves(work.draws[member])[1], plan.population - 1)[0]
        mother, father = pool + member, pool + partner + (partner >= member)
        daughter = pool + plan.population + 2 * couple
        family = genome_of(plan, work, mother), genome_of(plan, work, father), genome_of(plan, work, daughter)
        cuts = offset(work.cuts, 2 * couple * space.width)
        differ_exchanged, differ_kept = cross_genomes(*family, work.ramp, cuts, space.width, plan.row)
        # Children equal to their parents inherit their costs.
        hers, his = work.costs[mother], work.costs[father]
        work.costs[daughter] = (np.nan if differ_kept else his) if differ_exchanged else hers
        work.costs[daughter + 1] = (np.nan if differ_kept else hers) if differ_exchanged else his
    run.draws, run.size = counter + couples * space.width, plan.population + 2 * couples
    run.evaluations += 2 * couples


@inlined
def _aim(lane: int, draws: Any, size: int, max_steps: int) -> None:
    """Replace a draw by its move: the shift in the high half, and the entry in the low one."""
    entry, shift = draw_move(halves(draws[lane])[1], size, max_steps)
    draws[lane] = shift << 32 | entry


@inlined
def mutate(space: Space, plan: Plan, work: Work, run: Any) -> None:
    count, size = run.size, space.width * space.steps
    mutants, first = _lottery(work, run, count, plan.mutating), run.pool
    pool, parents = genome_of(plan, work, first), 0
    for member in range(plan.population):
        parents += halves(work.draws[member])[0] < plan.mutating
    run.evaluations += parents
    for change in range(plan.entries):
        if change:
            _draw(work, run, mutants)
            for mutant in range(mutants - 1, -1, -1):
                work.draws[work.chosen[mutant]] = work.draws[mutant]
        for start in range(0, count, VECTOR):
            _one_vector(_aim, (offset(work.draws, start), size, plan.max_steps))
        for mutant in range(mutants):
            individual = work.chosen[mutant]
            shift, entry = work.draws[individual] >> 32, work.draws[individual] & 0xFFFFFFFF
            gene = offset(pool, individual * plan.length + work.places[entry])
            old = np.int64(gene[0])
            gene[0] = new = shifted(space, entry, old, shift)
            work.costs[(first + individual) * (new != old)] = np.nan  # a move clipped to no change keeps its cost


@inlined
def fittest_of(costs: Any, size: int) -> int:
    fittest, lowest = 0, costs[0]
    for individual in range(1, size):
        fittest = individual if costs[individual] < lowest else fittest
        lowest = costs[individual] if costs[individual] < lowest else lowest
    return fittest


@inlined
def _invert(lane: int, costs: Any, lowest: float, ratios: Any) -> None:
    ratios[lane] = lowest / costs[lane]


@inlined
def _weigh(costs: Any, size: int, lowest: float, weights: Any) -> None:
    """1 / cost, relative to the best. If that is not positive, costs are first raised until it is their range."""
    if 0 < lowest < np.inf:
        ratios = lane_floats()
        for start in range(0, size, VECTOR):
            _one_vector(_invert, (offset(costs, start), lowest, ratios))
            for lane in range(VECTOR):
                weights[start + lane] = ratios[lane]
        return
    span = 0.0
    for individual in range(size):
        span = max(span, costs[individual] - lowest) if costs[individual] < np.inf else span
    span = span if 0 < span < np.inf else 1.0
    for individual in range(size):
        weights[individual] = span / (costs[individual] - lowest + span) if lowest < np.inf else 1.0


@inlined
def select(plan: Plan, work: Work, run: Any, fittest: int) -> None:
    """The fittest, then stochastic universal sampling."""
    pool, target, size, wanted = run.pool, run.next_pool, run.size, plan.population - 1
    _weigh(offset(work.costs, pool), size, work.costs[pool + fittest], work.weights)
    total = 0.0
    for individual in range(size):
        total += work.weights[individual]
        work.weights[individual] = total
    # Pointers are 1 apart. Note at each the first individual whose running total lies beyond it.
    scale, phase = wanted / total, uniform(run.key, run.draws)
    for pointer in range(wanted):
        work.chosen[pointer] = 0
    for individual in range(size - 1):
        work.chosen[int(work.weights[individual] * scale + phase)] = individual + 1
    survivor, drawn = fittest, 0
    for member in range(plan.population):
        copy(plan, work, pool + survivor, target + member)
        work.costs[target + member] = work.costs[pool + survivor]
        survivor = drawn = max(drawn, work.chosen[member])
    run.draws += 1
    run.pool, run.next_pool = target, pool
