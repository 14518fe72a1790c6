"""The genetic algorithm. A few runs breed in turn and fill the lanes together; as one ends, the next starts."""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.kernels.genomes import PIECE_BYTES, TILE, copy_piece, cross_piece, piece_length, spread_tile
from hpcopt.kernels.jit import inlined, kernel
from hpcopt.kernels.memory import LANES, aligned, lane_floats, lane_integers, offset, raw, use_widest_vectors
from hpcopt.kernels.space import Space, evaluate, whole_vectors
from hpcopt.kernels.streams import below, halves, random_bits, uniform
from hpcopt.parameters import probability, whole
from hpcopt.problems.landscape import Landscape
from hpcopt.solvers.base import Outcome, Settings, Solver, note_targets
from hpcopt.solvers.moves import MOVE_SETTINGS, draw_move, random_level, shifted

SEATS = 8  # runs in progress at once
MOST_GENES = 50_000_000  # in one run's pools
_RUN = np.dtype(
    [("key", "u8"), ("best", "f8")]
    + [(name, "i8") for name in ("number", "draws", "evaluations", "stalled", "passed", "pool", "next_pool", "size")]
)


class Plan(NamedTuple):
    crossing: int  # a 32-bit draw under this crosses
    mutating: int
    population: int
    stall: int
    max_steps: int
    entries: int
    row: int  # genes per control, padding included
    length: int  # genes per individual


class Work(NamedTuple):
    """Individuals are numbered across all seats. Each seat has two pools, and selects from one into the other."""

    genes: np.ndarray
    costs: np.ndarray  # NaN until evaluated
    places: np.ndarray  # where in an individual each entry of a candidate lies
    queue: np.ndarray  # individuals that await evaluation
    chosen: np.ndarray
    draws: np.ndarray
    weights: np.ndarray
    x: np.ndarray


@inlined
def _genome(plan: Plan, work: Work, individual: int) -> Any:
    return offset(work.genes, individual * plan.length)


@inlined
def _copy(plan: Plan, source: Any, target: Any) -> None:
    for gene in range(0, plan.length, piece_length(source)):
        copy_piece(offset(source, gene), offset(target, gene))


@inlined
def _start(space: Space, plan: Plan, work: Work, run: Any, number: int, key: Any) -> None:
    size = space.width * space.steps
    for member in range(plan.population):
        genome = _genome(plan, work, run.pool + member)
        for entry in range(size):
            genome[work.places[entry]] = random_level(space, entry, key, member * size + entry)
        work.costs[run.pool + member] = np.nan
    run.number, run.key, run.draws, run.best, run.stalled, run.passed = (
        number,
        key,
        plan.population * size,
        np.inf,
        -1,
        0,
    )
    run.size = run.evaluations = plan.population


@inlined
def _lottery(work: Work, run: Any, count: int, threshold: int) -> int:
    """List those of `count` individuals whose draw is under the threshold, each with a spare draw, without a branch."""
    key, first, winners = run.key, run.draws, 0
    for individual in range(count):
        high, low = halves(random_bits(key, first + individual))
        work.chosen[winners], work.draws[winners] = individual, low
        winners += high < threshold
    run.draws = first + count
    return winners


@inlined
def _cuts(space: Space, key: Any, counter: int) -> tuple[int, int]:
    """The steps of one control that parents exchange."""
    high, low = halves(random_bits(key, counter))
    if space.steps == 1:
        return below(high, 2)[0], 1
    first = 1 + below(high, space.steps - 1)[0]
    if space.width > 1 or space.steps == 2:
        return first, space.steps
    second = 1 + below(low, space.steps - 2)[0]
    second += second >= first
    return min(first, second), max(first, second)


@inlined
def _cross(space: Space, plan: Plan, work: Work, run: Any) -> None:
    couples = _lottery(work, run, plan.population, plan.crossing)
    key, counter, pool, piece = run.key, run.draws, run.pool, piece_length(work.genes)
    for couple in range(couples):
        member, partner = work.chosen[couple], below(work.draws[couple], plan.population - 1)[0]
        mother, father = pool + member, pool + partner + (partner >= member)
        daughter = pool + plan.population + 2 * couple
        hers, his, child = _genome(plan, work, mother), _genome(plan, work, father), _genome(plan, work, daughter)
        differ_exchanged = differ_kept = 0
        for control in range(space.width):
            start, stop = _cuts(space, key, counter + couple * space.width + control)
            for step in range(0, plan.row, piece):
                at = control * plan.row + step
                ends = min(max(start - step, 0), piece), min(max(stop - step, 0), piece)
                exchanged, kept = cross_piece(
                    offset(hers, at), offset(his, at), offset(child, at), offset(child, plan.length + at), *ends
                )
                differ_exchanged |= exchanged
                differ_kept |= kept
        # Children equal to their parents inherit their costs. Individual 0 is nobody, and its cost is NaN.
        same, swapped = np.int64(differ_exchanged == 0), np.int64(differ_exchanged != 0) & np.int64(differ_kept == 0)
        work.costs[daughter] = work.costs[same * mother + swapped * father]
        work.costs[daughter + 1] = work.costs[same * father + swapped * mother]
    run.draws, run.size = counter + couples * space.width, plan.population + 2 * couples
    run.evaluations += 2 * couples


@inlined
def _mutate(space: Space, plan: Plan, work: Work, run: Any) -> None:
    mutants = _lottery(work, run, run.size, plan.mutating)
    key, counter, pool, parents = run.key, run.draws, run.pool, 0
    for change in range(plan.entries):
        for mutant in range(mutants if change else 0):
            work.draws[mutant] = halves(random_bits(key, counter + (change - 1) * mutants + mutant))[1]
        for mutant in range(mutants):
            entry, shift = draw_move(work.draws[mutant], space.width * space.steps, plan.max_steps)
            individual = pool + work.chosen[mutant]
            gene = offset(_genome(plan, work, individual), work.places[entry])
            old = np.int64(gene[0])
            gene[0] = new = shifted(space, entry, old, shift)
            work.costs[individual * (new != old)] = np.nan  # a move clipped to no change keeps its cost
            parents += individual < pool + plan.population
    run.draws = counter + (plan.entries - 1) * mutants
    run.evaluations += parents // plan.entries


@inlined
def _evaluate_queue(space: Space, plan: Plan, work: Work, waiting: int) -> None:
    starts, costs = lane_integers(), lane_floats()
    for first in range(0, waiting, LANES):
        used = min(LANES, waiting - first)
        for lane in range(LANES):
            starts[lane] = work.queue[first + min(lane, used - 1)] * plan.length
        for control in range(space.width):
            for step in range(0, space.steps, TILE):
                genes, entry = offset(work.genes, control * plan.row + step), step * space.width + control
                bounds = offset(space.low, entry), offset(space.spacing, entry), offset(space.high, entry)
                for lane in range(0, used, TILE):
                    spread_tile(genes, offset(starts, lane), offset(work.x, entry * LANES + lane), *bounds, space.width)
        evaluate(space, work.x, whole_vectors(used), costs)
        for lane in range(used):
            work.costs[work.queue[first + lane]] = costs[lane]


@inlined
def _fittest(costs: Any, size: int) -> int:
    fittest, lowest = 0, costs[0]
    for individual in range(1, size):
        fittest = individual if costs[individual] < lowest else fittest
        lowest = costs[individual] if costs[individual] < lowest else lowest
    return fittest


@inlined
def _weigh(costs: Any, size: int, lowest: float, weights: Any) -> None:
    """1 / cost, relative to the best. If that is not positive, costs are first raised until it is their range."""
    if 0 < lowest < np.inf:
        for individual in range(size):
            weights[individual] = lowest / costs[individual]
        return
    span = 0.0
    for individual in range(size):
        span = max(span, costs[individual] - lowest) if costs[individual] < np.inf else span
    span = span if 0 < span < np.inf else 1.0
    for individual in range(size):
        weights[individual] = span / (costs[individual] - lowest + span) if lowest < np.inf else 1.0


@inlined
def _select(plan: Plan, work: Work, run: Any, fittest: int) -> None:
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
        _copy(plan, _genome(plan, work, pool + survivor), _genome(plan, work, target + member))
        work.costs[target + member] = work.costs[pool + survivor]
        survivor = drawn = max(drawn, work.chosen[member])
    run.draws += 1
    run.pool, run.next_pool = target, pool


@kernel
def _evolve(
    arrays: Space, plan: Plan, buffers: Work, seats: np.ndarray, keys: np.ndarray, goals: np.ndarray, results: Outcome
) -> None:
    use_widest_vectors()
    space, work, targets, out = raw(arrays), raw(buffers), raw(goals), raw(results)
    size, started, seated = space.width * space.steps, 0, len(seats)
    for run in seats:
        _start(space, plan, work, run, started, keys[started])
        started += 1
    while seated:
        waiting = 0
        for run in seats:
            for individual in range(run.pool, run.pool + run.size):
                work.queue[waiting] = individual
                waiting += np.isnan(work.costs[individual])
        _evaluate_queue(space, plan, work, waiting)
        for run in seats:
            if not run.size:
                continue
            fittest = _fittest(offset(work.costs, run.pool), run.size)
            is_first, cost = run.stalled < 0, work.costs[run.pool + fittest]
            run.stalled += 1
            if cost < run.best:
                run.best, run.stalled = cost, 0
                _copy(
                    plan, _genome(plan, work, run.pool + fittest), _genome(plan, work, min(run.pool, run.next_pool) - 1)
                )
                reached = offset(out.reached, run.number * len(goals))
                run.passed = note_targets(targets, len(goals), reached, run.passed, cost, run.evaluations)
            if run.stalled < plan.stall:
                if not is_first:
                    _select(plan, work, run, fittest)
                _cross(space, plan, work, run)
                _mutate(space, plan, work, run)
                continue
            champion = _genome(plan, work, min(run.pool, run.next_pool) - 1)
            for entry in range(size):
                out.solution[run.number * size + entry] = champion[work.places[entry]]
            out.cost[run.number], out.evaluations[run.number] = run.best, run.evaluations
            if started < len(keys):
                _start(space, plan, work, run, started, keys[started])
                started += 1
            else:
                run.size, seated = 0, seated - 1


def solve(landscape: Landscape, settings: Settings, keys: np.ndarray, targets: np.ndarray) -> Outcome:
    space, population = landscape.space, settings["population"]
    gene = np.min_scalar_type(int(space.top.max()))
    piece = PIECE_BYTES // gene.itemsize
    row = -(-space.steps // piece) * piece
    thresholds = (round(settings[name] * 2**32) for name in ("p_c", "p_m"))
    plan = Plan(
        *thresholds, population, settings["stall"], settings["max_steps"], settings["entries"], row, row * space.width
    )  # type: ignore[call-arg]
    pool = 3 * population
    if 2 * pool * plan.length > MOST_GENES:
        raise InputError(f"solver.population = {population}: at most {MOST_GENES // (6 * plan.length)} on this problem")

    # A seat holds its champion, then two pools. Large pools fill the lanes without company.
    seats = np.zeros(min(len(keys), SEATS, max(1, 2**20 // (pool * plan.length))), _RUN)
    seats["pool"] = 2 + (2 * pool + 1) * np.arange(len(seats))
    seats["next_pool"] = seats["pool"] + pool
    individuals, entries = 1 + (2 * pool + 1) * len(seats), np.arange(landscape.size)
    overhang = TILE * space.width  # the last tile of a control may pass its last step
    work = Work(
        genes=aligned(individuals * plan.length, gene),
        costs=np.full(individuals, np.nan),
        places=entries % space.width * row + entries // space.width,
        queue=np.zeros(individuals, np.int64),
        chosen=np.zeros(pool + 1, np.int64),
        draws=np.zeros(pool + 1, np.int64),
        weights=aligned(pool),
        x=aligned((landscape.size + overhang) * LANES),
    )
    padded: dict[str, Any] = {
        name: np.append(getattr(space, name), np.zeros(overhang)) for name in ("low", "spacing", "high")
    }
    outcome = Outcome.blank(len(keys), landscape.size, len(targets))
    _evolve(space._replace(**padded), plan, work, seats, np.array(keys), targets, outcome)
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
