"""Differential evolution: current-to-pbest/1/bin with an archive, and rates that adapt as in SHADE.

Tanabe and Fukunaga, "Success-history based parameter adaptation for differential evolution" (2013).
"""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.kernel import kernel
from hpcopt.errors import InputError
from hpcopt.kernels.constraints import INFEASIBLE
from hpcopt.kernels.sorting import argsort
from hpcopt.kernels.streams import normal_pair, random_bits, uniform
from hpcopt.parameters import Parameter, optional, probability, whole
from hpcopt.solvers import restarts
from hpcopt.solvers.base import Solver
from hpcopt.solvers.run import CONVERGED, RUNNING, STALLED, Run, State

MOST_NUMBERS = 10_000_000  # A population may have so many numbers.
_MEMORY = 6  # The successful rates of so many generations are remembered.
_ELITE_SHARE = 0.2
_FLAT_GENERATIONS = 10  # A start has converged once all its members have had equal costs for so long.
_GENERATION, _ARCHIVED, _SUCCESSES, _STALLED, _FLAT = range(5)


class Evolution(NamedTuple):
    key: np.ndarray
    bounds: np.ndarray  # The rows are the lower and the upper bounds.
    # These are the mutation and the crossover, which are NaN if they adapt, the tolerance and `stall`.
    settings: np.ndarray
    members: np.ndarray
    costs: np.ndarray
    archive: np.ndarray  # These members were replaced.
    candidates: np.ndarray  # Each member has one trial.
    rates: np.ndarray  # This mutation and crossover made each trial.
    memory: np.ndarray  # These are the means of successful rates.
    counts: np.ndarray
    best: np.ndarray
    starts: np.ndarray
    status: np.ndarray


def begin(run: Run, starts: np.ndarray) -> State:
    settings, (lower, upper) = run.settings, (run.variables.lower, run.variables.upper)
    size, number = len(lower), int(starts[restarts.START])
    count = min(max(20, 4 * size), 100) if settings["population"] == "auto" else settings["population"]
    if count * size > MOST_NUMBERS:
        raise InputError(f"solver.population = {count}: at most {MOST_NUMBERS // size} on this problem")
    count = max(count, min(int(count * 1.5**number), 10 * count, MOST_NUMBERS // size))
    # The first members form a Latin hypercube.
    shares = (run.rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T + run.rng.random((count, size))) / count
    candidates = np.ascontiguousarray(lower + shares * (upper - lower))
    if run.guess is not None and not number:
        candidates[0] = run.guess
    rates = [np.nan if settings[name] == "auto" else settings[name] for name in ("mutation", "crossover")]
    return Evolution(
        key=run.rng.integers(2**64, size=1, dtype=np.uint64),
        bounds=np.array([lower, upper]),
        settings=np.array([*rates, settings["tolerance"], settings["stall"]]),
        members=candidates.copy(),
        costs=np.full(count, np.inf),
        archive=np.zeros((count, size)),
        candidates=candidates,
        rates=np.zeros((count, 2)),
        memory=np.full((_MEMORY, 2), 0.5),
        counts=np.zeros(5, np.int64),
        best=np.array(np.inf),
        starts=starts,
        status=np.array(RUNNING),
    )._asdict()


def _select(state: Evolution, costs: np.ndarray, stream: Any) -> None:
    """Each trial replaces its member unless it is worse. The rates of those that gain most are remembered."""
    count, size = state.members.shape
    weight = mutation = mutation_squared = crossover = 0.0
    for member in range(count):
        gain = state.costs[member] - costs[member]
        if 0 < gain < np.inf:
            weight += gain
            mutation += gain * state.rates[member, 0]
            mutation_squared += gain * state.rates[member, 0] ** 2
            crossover += gain * state.rates[member, 1]
            place = state.counts[_ARCHIVED] if state.counts[_ARCHIVED] < count else int(uniform(stream, member) * count)
            state.counts[_ARCHIVED] = min(count, state.counts[_ARCHIVED] + 1)
            for entry in range(size):
                state.archive[place, entry] = state.members[member, entry]
        if costs[member] <= state.costs[member]:
            state.costs[member] = costs[member]
            for entry in range(size):
                state.members[member, entry] = state.candidates[member, entry]
    if mutation > 0 and weight < np.inf:
        slot = state.counts[_SUCCESSES] % _MEMORY
        state.memory[slot, 0], state.memory[slot, 1] = mutation_squared / mutation, crossover / weight
        state.counts[_SUCCESSES] += 1


def _judge(state: Evolution, best: int, worst: int) -> None:
    tolerance, stall, counts, lowest = state.settings[2], state.settings[3], state.counts, state.costs[best]
    counts[_STALLED] = 0 if lowest < state.best[()] - tolerance * abs(lowest) else counts[_STALLED] + 1
    counts[_FLAT] = counts[_FLAT] + 1 if restarts.is_flat(state.starts, lowest, state.costs[worst], tolerance) else 0
    state.best[()] = lowest
    if state.starts[restarts.FIRST_COST] == np.inf and lowest < INFEASIBLE:
        state.starts[restarts.FIRST_COST] = lowest
    is_apart = False
    for member in range(len(state.members)):
        for entry in range(state.members.shape[1]):
            gap = abs(state.members[member, entry] - state.members[best, entry])
            is_apart |= gap > tolerance * (state.bounds[1, entry] - state.bounds[0, entry])
        if is_apart:
            break
    if counts[_FLAT] >= _FLAT_GENERATIONS or not is_apart:
        state.status[()] = CONVERGED
    elif counts[_STALLED] >= stall:
        state.status[()] = STALLED


def _draw_rates(state: Evolution, stream: Any) -> tuple[float, float]:
    """Draw rates near a remembered pair: the mutation from a Cauchy distribution, the crossover from a normal one."""
    slot, mutation, attempt = int(uniform(stream, 0) * _MEMORY), 0.0, -1
    crossover = min(max(state.memory[slot, 1] + 0.1 * normal_pair(stream, 1)[0], 0.0), 1.0)
    while not mutation > 0:
        u, v = 2 * uniform(stream, attempt) - 1, uniform(stream, attempt - 1)  # In a half disc, u / v is Cauchy.
        mutation, attempt = state.memory[slot, 0] + 0.1 * u / v if u * u + v * v < 1 else 0.0, attempt - 2
    fixed = state.settings
    return min(mutation, 1.0) if np.isnan(fixed[0]) else fixed[0], crossover if np.isnan(fixed[1]) else fixed[1]


@kernel
def step(state: Evolution, costs: np.ndarray) -> None:
    members, (count, size) = state.members, state.members.shape
    state.counts[_GENERATION] += 1
    generation = random_bits(state.key[0], state.counts[_GENERATION])
    _select(state, costs, random_bits(generation, 0))
    order = argsort(state.costs)
    _judge(state, order[0], order[-1])
    for member in range(count):
        stream = random_bits(generation, member + 1)
        mutation, crossover = _draw_rates(state, stream)
        state.rates[member, 0], state.rates[member, 1] = mutation, crossover
        leader = order[int(uniform(stream, 3) * max(2.0, _ELITE_SHARE * count))]
        first = (member + 1 + int(uniform(stream, 4) * (count - 1))) % count
        pooled = count + state.counts[_ARCHIVED]
        second = int(uniform(stream, 5) * pooled)
        while second in (member, first):
            second = (second + 1) % pooled
        source, second = (members, second) if second < count else (state.archive, second - count)
        sure = int(uniform(stream, 6) * size)
        for entry in range(size):
            x, lower, upper = members[member, entry], state.bounds[0, entry], state.bounds[1, entry]
            moved = x + mutation * (members[leader, entry] - x + members[first, entry] - source[second, entry])
            # Go only halfway to a bound, since members piled on a bound have no differences left to move by.
            moved = (x + lower) / 2 if moved < lower else (x + upper) / 2 if moved > upper else moved
            crosses = (entry == sure) | (uniform(stream, 7 + entry) < crossover)
            state.candidates[member, entry] = moved if crosses else x


solver = Solver(
    settings={
        "population": optional(whole(4, 4, 1_000_000), "auto"),
        "mutation": optional(Parameter(0.5, above=0, at_most=2), "auto"),
        "crossover": optional(probability(0.9), "auto"),
        "tolerance": Parameter(1e-12, at_least=0),
        "stall": whole(300),
        **restarts.SETTINGS,
    },
    search=restarts.restarting(Evolution, step, begin),
)
