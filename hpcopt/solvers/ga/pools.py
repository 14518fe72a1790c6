"""Where the genetic algorithm keeps its individuals, and how they reach the lanes."""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.kernels.genomes import PIECE_BYTES, PIECE_WORDS, copy_genome, decode, interleave, make_ramp
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import LANES, VECTOR, aligned, lane_floats, lane_integers, offset
from hpcopt.kernels.reductions import count_true, true_lanes
from hpcopt.kernels.space import Space, evaluate, whole_vectors
from hpcopt.kernels.vectors import lane_numbers, load, store, where
from hpcopt.solvers.run import Settings

SLOTS = 8  # So many runs are in progress at once.
MOST_GENES = 50_000_000  # The pools of one run may hold so many genes.
_COUNTS = ("number", "draws", "evaluations", "stalled", "passed", "pool", "next_pool", "size", "champion", "queued")
_NOTES = ("changed", "chosen", "spare", "partners", "entries", "shifts")
_RUN = np.dtype([("key", "u8"), ("best", "f8"), *((name, "i8") for name in _COUNTS)])


class Breeding(NamedTuple):
    crossing: int  # A member crosses if its 32-bit draw is under this.
    mutating: int
    population: int
    stall: int
    max_steps: int
    entries: int
    budget: int
    row: int  # Each control has so many genes, padding included.
    length: int  # An individual has so many genes, in so many `pieces`.
    pieces: int


class Pools(NamedTuple):
    """Individuals are numbered across all slots. Each slot has two pools, and selects from one into the other."""

    genes: np.ndarray
    costs: np.ndarray
    queue: np.ndarray  # These individuals await evaluation.
    guess: np.ndarray
    # The layout of a genome.
    places: np.ndarray  # where each entry of a candidate lies
    owners: np.ndarray
    ramp: np.ndarray
    # Notes on the one pool that is breeding.
    changed: np.ndarray  # This is not 0 for a member whose cost is unknown.
    chosen: np.ndarray
    spare: np.ndarray  # This keeps the half of each member's last draw that the lottery did not use.
    partners: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    entries: np.ndarray
    shifts: np.ndarray
    weights: np.ndarray
    # The lanes.
    words: np.ndarray
    x: np.ndarray


def genome_of(plan: Breeding, work: Pools, individual: int) -> Any:
    return offset(work.genes, individual * plan.length)


def copy(plan: Breeding, work: Pools, source: int, target: int) -> None:
    copy_genome(genome_of(plan, work, source), genome_of(plan, work, target), plan.pieces)


def enqueue(work: Pools, run: Any, queued: int) -> int:
    """Add the changed members of a run's pool to the queue, and return its length."""
    keep_loops_rolled()
    pool = run.pool
    for start in range(0, run.size, VECTOR):
        is_changed = load(offset(work.changed, start)) != 0
        store(offset(work.changed, start), 0 * lane_numbers())
        store(offset(work.queue, queued), pool + start + true_lanes(is_changed))
        queued += count_true(is_changed)
    run.queued = queued
    return queued


def evaluate_some(space: Space, plan: Breeding, work: Pools, individuals: Any, waiting: int) -> int:
    """Evaluate as many as the lanes hold, and return how many that is."""
    keep_loops_rolled()
    starts, costs, used = lane_integers(), lane_floats(), min(waiting, LANES)
    for lane in range(0, LANES, VECTOR):  # Lanes that round up the last vector repeat a real individual.
        listed = where(lane + lane_numbers() < used, load(offset(individuals, lane)), individuals[0])
        store(offset(starts, lane), listed * plan.length)
    interleave(work.genes, starts, used, plan.pieces, work.words)
    decode(space, work.genes, work.words, work.places, work.x)
    evaluate(space, work.x, whole_vectors(space, used), costs)
    for lane in range(used):
        work.costs[individuals[lane]] = costs[lane]
    return used


def lay_out(
    space: Space, settings: Settings, runs: int, guess: np.ndarray, budget: int
) -> tuple[Breeding, Pools, np.ndarray]:
    """Return the settings as compiled code takes them, room to work in, and a record for each slot."""
    population, gene = settings["population"], np.min_scalar_type(int(space.top.max()))
    piece = PIECE_BYTES // gene.itemsize
    row = -(-space.steps // piece) * piece
    crossing, mutating = (round(settings[name] * 2**32) for name in ("p_c", "p_m"))
    stall, max_steps, changes, length = settings["stall"], settings["max_steps"], settings["entries"], row * space.width
    plan = Breeding(crossing, mutating, population, stall, max_steps, changes, budget, row, length, length // piece)
    if 6 * population * length > MOST_GENES:
        raise InputError(f"solver.population = {population}: at most {MOST_GENES // (6 * length)} on this problem")

    # Large pools fill the lanes without company.
    pool = -(-3 * population // VECTOR) * VECTOR
    slots = np.zeros(min(runs, SLOTS, max(1, 2**20 // (pool * length))), _RUN)
    slots["pool"], slots["next_pool"] = pool * np.arange(2 * len(slots)).reshape(2, -1)
    slots["champion"] = 2 * pool * len(slots) + np.arange(len(slots))
    individuals, entries = (2 * pool + 1) * len(slots), np.arange(len(space.low))
    work = Pools(
        genes=aligned(individuals * length, gene),
        costs=aligned(individuals),
        queue=aligned(individuals + LANES, np.int64),
        guess=guess,
        places=entries % space.width * row + entries // space.width,
        owners=np.column_stack(np.divmod(np.arange(0, length, piece), row)).ravel(),
        ramp=make_ramp(row, gene),
        **{name: aligned(pool + VECTOR, np.int64) for name in _NOTES},
        **{name: aligned(population * space.width + VECTOR, np.int64) for name in ("starts", "stops")},
        weights=aligned(pool),
        words=aligned(plan.pieces * PIECE_WORDS * LANES, np.uint64),
        x=aligned(len(entries) * LANES),
    )
    return plan, work, slots
