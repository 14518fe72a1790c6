"""Simulated annealing. `search` is the algorithm, and annealing.py makes the same runs side by side."""

import math
import warnings

import numpy as np

from hpcopt.errors import InputError
from hpcopt.kernels.memory import LANES, VECTOR
from hpcopt.parameters import Parameter, optional, whole
from hpcopt.problems.objective import CompiledObjective, Objective
from hpcopt.solvers.base import FusedSearch, Solver
from hpcopt.solvers.moves import MOVE_SETTINGS, Lattice, guessed_levels
from hpcopt.solvers.run import BUDGET, CONVERGED, UNLIMITED, Assignment, Outcome, Run, Settings, generator
from hpcopt.solvers.sa import annealing, speculation
from hpcopt.solvers.sa.annealing import Schedule

UPHILL_MOVES = 1000
_MOST_TRIAL_MOVES = 100_000
_MOST_ALONE = 2  # So few runs are sooner made one after another, each with all the lanes.


def search(run: Run) -> int:
    plan, lattice = schedule(run.objective, run.settings), Lattice(run)
    current, temperature = lattice.start(is_first=True), plan.first_temperature
    (cost,) = lattice.costs([current])
    while temperature > plan.final_temperature:
        for _ in range(plan.chain):
            trial = current
            for _ in range(plan.entries):
                luck, draw = lattice.draw()
                trial = lattice.moved(trial, draw)
            (new,) = lattice.costs([trial])
            if new <= cost or ((luck >> 1) + 0.5) / 2**31 < math.exp((cost - new) / temperature):
                current, cost = trial, new
        temperature *= plan.alpha
    return CONVERGED


def mean_rise(objective: Objective, max_steps: int, entries: int) -> float:
    """Return the mean rise of uphill moves from random starts. The stream is fixed, so every run gets the same."""
    if (known := objective.memo.get((max_steps, entries))) is not None:
        return float(known)
    variables, rng, rises = objective.variables, generator(0), np.empty(0)
    top = variables.top
    batch = np.arange(min(500, max(8, 200_000 // variables.size)))
    for _ in range(_MOST_TRIAL_MOVES // len(batch)):
        codes = rng.integers(0, top + 1, (len(batch), len(top)))
        before = objective.measure(variables.levels(codes)).costs
        for entry in rng.integers(0, len(top), (entries, len(batch))):
            shifts = rng.integers(1, max_steps + 1, len(batch)) * rng.choice([-1, 1], len(batch))
            codes[batch, entry] = np.clip(codes[batch, entry] + shifts, 0, top[entry])
        after = objective.measure(variables.levels(codes)).costs
        uphill = (after > before) & (after < np.inf)
        rises = np.append(rises, after[uphill] - before[uphill])
        if len(rises) >= UPHILL_MOVES:
            break
    if not len(rises):
        raise InputError(
            f"the cost is flat or not finite: none of {_MOST_TRIAL_MOVES:,} moves raised it, so sa cannot start"
        )
    objective.memo[max_steps, entries] = rise = math.fsum(rises[:UPHILL_MOVES]) / len(rises[:UPHILL_MOVES])
    return rise


def schedule(objective: Objective, settings: Settings, budget: int = UNLIMITED) -> Schedule:
    first = -mean_rise(objective, settings["max_steps"], settings["entries"]) / math.log(settings["acceptance"])
    if first <= settings["final_temperature"]:
        raise InputError(
            f"solver.final_temperature = {settings['final_temperature']!r}: expected less than the first "
            f"temperature, which is {first:.3g} on this problem"
        )
    chain = max(100, 2 * objective.variables.size) if settings["chain"] == "auto" else settings["chain"]
    moves = settings["max_steps"], settings["entries"], budget - 1
    return Schedule(first, settings["final_temperature"], settings["alpha"], chain, *moves)


def fused(assignment: Assignment, keys: np.ndarray) -> Outcome:
    objective, settings, targets, _, budget = assignment
    assert isinstance(objective, CompiledObjective)
    plan, guess, size = schedule(objective, settings, budget), guessed_levels(assignment), objective.variables.size
    outcome = Outcome.blank(len(keys), size, len(targets))
    for first in range(0, len(keys), LANES):
        block, rows = keys[first : first + LANES], outcome.part(slice(first, first + LANES))
        if len(block) > _MOST_ALONE:
            lanes = annealing.lay_out(size, plan.entries)
            lanes.keys[:] = np.resize(block, LANES)  # Spare lanes repeat real runs, so can raise nothing new.
            annealing.anneal(objective.space, plan, lanes, guess, targets, rows)
            continue
        for run, key in enumerate(block):
            _anneal_alone(objective, plan, np.uint64(key), guess, targets, rows.part(slice(run, run + 1)))
    status = np.where(outcome.evaluations >= budget, BUDGET, CONVERGED)
    return outcome._replace(solution=objective.variables.levels(outcome.solution), status=status)


def _anneal_alone(
    objective: CompiledObjective, plan: Schedule, key: np.uint64, guess: np.ndarray, targets: np.ndarray, row: Outcome
) -> None:
    def anneal(lanes: int) -> None:
        window = speculation.lay_out(len(guess), plan.entries, lanes)
        speculation.anneal_alone(objective.space, plan, window, key, guess, targets, row)

    if objective.is_vectorised():
        try:
            return anneal(VECTOR)
        except InterruptedError:
            raise
        except Exception:  # It may come from a candidate that the run itself never meets.
            objective.space.failed[-1] = 0
    return anneal(1)


def prepare(assignment: Assignment) -> None:
    plan = schedule(assignment.objective, assignment.settings)
    fall = math.log(plan.final_temperature / plan.first_temperature)
    if (moves := plan.chain * fall / math.log(plan.alpha)) > 1.25 * assignment.budget:
        warnings.warn(
            f"sa needs about {moves:,.0f} evaluations to cool, so max_evaluations ends it while it is still hot. Lower "
            f"solver.alpha or solver.chain, say to alpha = {math.exp(plan.chain * fall / assignment.budget):.3g}",
            stacklevel=2,
        )
    if plan.first_temperature < 100 * plan.final_temperature:
        warnings.warn(
            f"sa starts at temperature {plan.first_temperature:.2g} and ends at {plan.final_temperature:.2g}, so it "
            f"hardly cools. Lower solver.final_temperature, say to {plan.first_temperature / 1e6:.0e}",
            stacklevel=2,
        )
    for runs in (1, _MOST_ALONE + 1):
        fused(assignment._replace(budget=1), np.zeros(runs, np.uint64))


solver = Solver(
    settings={
        "alpha": Parameter(0.99, above=0, below=1),
        "chain": optional(whole(1), "auto"),
        "acceptance": Parameter(0.96, above=0, below=1),
        "final_temperature": Parameter(1e-5, at_least=1e-300),
        **MOVE_SETTINGS,
    },
    search=FusedSearch(fused, LANES, plain=search, stops_at_limits=True),
    effort=lambda settings: (100 if settings["chain"] == "auto" else settings["chain"]) / -math.log(settings["alpha"]),
    prepare=prepare,
)
