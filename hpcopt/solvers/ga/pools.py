"""Where the genetic algorithm keeps its individuals, and how they reach the lanes."""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.kernels.genomes import (
    PIECE_BYTES,
    TILE,
    copy_genome,
    genes_per_piece,
    make_ramp,
    spread_pieces,
)
from hpcopt.kernels.jit import inlined
from hpcopt.kernels.memory import LANES, VECTOR, aligned, lane_floats, lane_integers, offset
from hpcopt.kernels.space import Space, evaluate, whole_vectors
from hpcopt.solvers.base import Settings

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
    """Individuals are numbered across all seats. Each seat has two pools, and selects from one into the other.

    Individual 0 is nobody: writes that do not count go there, which saves a branch.
    """

    genes: np.ndarray
    costs: np.ndarray  # NaN until evaluated
    places: np.ndarray  # where in an individual each entry of a candidate lies
    queue: np.ndarray  # individuals that await evaluation
    chosen: np.ndarray
    draws: np.ndarray
    cuts: np.ndarray
    ramp: np.ndarray
    bounds: np.ndarray  # low, spacing and high for each place
    weights: np.ndarray
    x: np.ndarray


@inlined
def genome_of(plan: Plan, work: Work, individual: int) -> Any:
    return offset(work.genes, individual * plan.length)


@inlined
def copy(plan: Plan, work: Work, source: int, target: int) -> None:
    copy_genome(genome_of(plan, work, source), genome_of(plan, work, target), plan.length)


@inlined
def evaluate_queue(space: Space, plan: Plan, work: Work, waiting: int) -> None:
    starts, costs = lane_integers(), lane_floats()
    for spare in range(waiting, waiting + TILE):  # lanes that round up the last vector repeat a real individual
        work.queue[spare] = work.queue[0]
    for first in range(0, waiting, LANES):
        used = min(LANES, waiting - first)
        for lane in range(LANES):
            starts[lane] = work.queue[first + lane] * plan.length
        for lane in range(0, used, TILE):
            for control in range(space.width):
                for step in range(0, space.steps, genes_per_piece(work.genes)):
                    place, x = control * plan.row + step, offset(work.x, (step * space.width + control) * LANES + lane)
                    genes, bounds = offset(work.genes, place), offset(work.bounds, 3 * place)
                    spread_pieces(genes, offset(starts, lane), bounds, x, space.width, space.steps - step)
        evaluate(space, work.x, whole_vectors(used), costs)
        for lane in range(used):
            work.costs[work.queue[first + lane]] = costs[lane]


def lay_out(space: Space, settings: Settings, runs: int) -> tuple[Plan, Work, np.ndarray]:
    """The plan, room to work in, and a record for each seat."""
    population, gene = settings["population"], np.min_scalar_type(int(space.top.max()))
    piece = PIECE_BYTES // gene.itemsize
    row = -(-space.steps // piece) * piece
    crossing, mutating = (round(settings[name] * 2**32) for name in ("p_c", "p_m"))
    stall, max_steps, changes = settings["stall"], settings["max_steps"], settings["entries"]
    plan = Plan(crossing, mutating, population, stall, max_steps, changes, row, row * space.width)
    pool = 3 * population
    if 2 * pool * plan.length > MOST_GENES:
        raise InputError(f"solver.population = {population}: at most {MOST_GENES // (6 * plan.length)} on this problem")

    # A seat holds its champion, then two pools. Large pools fill the lanes without company.
    seats = np.zeros(min(runs, SEATS, max(1, 2**20 // (pool * plan.length))), _RUN)
    seats["pool"] = 2 + (2 * pool + 1) * np.arange(len(seats))
    seats["next_pool"] = seats["pool"] + pool
    individuals, entries = 1 + (2 * pool + 1) * len(seats), np.arange(len(space.low))
    places, bounds = entries % space.width * row + entries // space.width, np.zeros((plan.length, 3))
    bounds[places] = np.column_stack([space.low, space.spacing, space.high])
    work = Work(
        genes=aligned(individuals * plan.length, gene),
        costs=np.full(individuals + VECTOR, np.nan),
        places=places,
        queue=np.zeros(individuals + LANES, np.int64),
        chosen=np.zeros(pool + 1, np.int64),
        draws=aligned(pool + VECTOR, np.int64),
        cuts=aligned(2 * (population * space.width + VECTOR), np.int64),
        ramp=make_ramp(row, gene),
        bounds=bounds.ravel(),
        weights=aligned(pool + VECTOR),
        x=aligned(plan.length * LANES),
    )
    return plan, work, seats
