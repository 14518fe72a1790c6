"""The genetic algorithm. `search` is the algorithm, and evolution.py makes the same runs side by side."""

import itertools

import numpy as np

from hpcopt.parameters import probability, whole
from hpcopt.problems.objective import CompiledObjective
from hpcopt.solvers.base import FusedSearch, Solver
from hpcopt.solvers.ga.evolution import evolve
from hpcopt.solvers.ga.pools import SLOTS, lay_out
from hpcopt.solvers.moves import MOVE_SETTINGS, Lattice, guessed_levels
from hpcopt.solvers.run import BUDGET, STALLED, Assignment, Outcome, Run, Settings

Genome = list[int]


def search(run: Run) -> int:
    settings, lattice = run.settings, Lattice(run)
    members = [lattice.start(is_first=not number) for number in range(settings["population"])]
    costs = lattice.costs(members)
    best, stalled = min(costs), 0
    while stalled < settings["stall"]:
        pool = list(members)
        for member, (luck, draw) in enumerate([lattice.draw() for _ in members]):
            if luck < round(settings["p_c"] * 2**32):
                others = members[:member] + members[member + 1 :]
                pool += _children(run, lattice, members[member], others[draw * len(others) >> 32])
        draws = enumerate([lattice.draw() for _ in pool])
        mutants = {index: draw for index, (luck, draw) in draws if luck < round(settings["p_m"] * 2**32)}
        for change, index in itertools.product(range(settings["entries"]), mutants):
            pool[index] = lattice.moved(pool[index], lattice.draw()[1] if change else mutants[index])
        new = [index for index in range(len(pool)) if index >= len(members) or index in mutants]
        if len(new) > run.left:
            return BUDGET
        known = dict(enumerate(costs)) | dict(zip(new, lattice.costs([pool[index] for index in new]), strict=True))
        costs = [known[index] for index in range(len(pool))]
        best, stalled = (min(costs), 0) if min(costs) < best else (best, stalled + 1)
        chosen = _survivors(lattice, np.array(costs), len(members), run.objective.ceiling)
        members, costs = [pool[index] for index in chosen], [costs[index] for index in chosen]
    return STALLED


def _children(run: Run, lattice: Lattice, mother: Genome, father: Genome) -> tuple[Genome, Genome]:
    """Cross two parents. Each control is exchanged from a cut to the end or, if it is alone, between two cuts."""
    width, steps = run.variables.width, run.variables.size // run.variables.width
    daughter, son = list(mother), list(father)
    for control in range(width):
        (high, low), cuts = lattice.draw(), list(range(1, steps)) or [0, 1]
        start, stop = cuts.pop(high * len(cuts) >> 32), steps
        if width == 1 and steps > 2:
            start, stop = sorted([start, cuts[low * len(cuts) >> 32]])
        genes = slice(start * width + control, stop * width, width)
        daughter[genes], son[genes] = father[genes], mother[genes]
    return daughter, son


def _survivors(lattice: Lattice, costs: np.ndarray, count: int, ceiling: float) -> list[int]:
    """Choose the fittest, and the rest by stochastic universal sampling on 1 / cost, raising costs above 0 first."""
    lowest, (high, low) = costs.min(), lattice.draw()
    if 0 < lowest < np.inf:
        weights = lowest / costs
    else:
        span = (np.ptp(costs[costs < ceiling]) if lowest < np.inf else 0) or 1.0
        weights = span / (costs - lowest + span) if lowest < np.inf else np.ones(len(costs))
    totals, pointers = np.cumsum(weights), np.arange(1, count) - ((high << 32 | low) >> 11) / 2**53
    return [int(np.argmin(costs)), *np.searchsorted(totals * (count - 1) / totals[-1], pointers)]


def fused(assignment: Assignment, keys: np.ndarray) -> Outcome:
    objective, settings, targets, _, budget = assignment
    assert isinstance(objective, CompiledObjective)
    if is_cut := budget < settings["population"]:
        settings = {**settings, "population": budget, "stall": 0}
    plan, pools, slots = lay_out(objective.space, settings, len(keys), guessed_levels(assignment), budget)
    outcome = Outcome.blank(len(keys), objective.variables.size, len(targets))
    evolve(objective.space, plan, pools, slots, np.array(keys), targets, outcome)
    outcome.status[:] = BUDGET if is_cut else outcome.status
    return outcome._replace(solution=objective.variables.levels(outcome.solution))


def prepare(assignment: Assignment) -> None:
    fused(assignment._replace(settings={**assignment.settings, "stall": 0}), np.zeros(1, np.uint64))


def effort(settings: Settings) -> float:
    """Return the evaluations per generation, times a guess that runs which vary more keep improving for longer."""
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
    search=FusedSearch(fused, SLOTS, plain=search, stops_at_limits=True),
    effort=effort,
    prepare=prepare,
)
