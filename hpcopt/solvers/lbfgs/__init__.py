"""Local descent by limited-memory BFGS within bounds and constraints. Also the `polish` step."""

from collections.abc import Sequence

import numpy as np

from hpcopt.kernels.memory import VECTOR
from hpcopt.parameters import Parameter, whole
from hpcopt.solvers.base import Part, PooledSearch, Solver
from hpcopt.solvers.lbfgs import lattice
from hpcopt.solvers.lbfgs.batches import Launch, descend_all, is_relaxed
from hpcopt.solvers.run import BUDGET, CONVERGED, STALLED, Assignment, BudgetSpent, Outcome, Run

SETTINGS = {"iterations": whole(1000), "tolerance": Parameter(1e-12, at_least=0)}
DEFAULTS = {name: setting.default for name, setting in SETTINGS.items()}


def pooled(parts: Sequence[Part]) -> list[Outcome]:
    wanted = []
    for assignment, keys in parts:
        start = np.full(assignment.objective.variables.size, np.nan) if assignment.guess is None else assignment.guess
        wanted.append(Launch(assignment, keys, np.tile(start, (len(keys), 1)), np.full(len(keys), assignment.budget)))
    return _improved(wanted)


def polish(assignment: Assignment, keys: np.ndarray, outcome: Outcome) -> None:
    """Descend from each run's result, with what is left of its budget. The result never gets worse.

    A run that had converged keeps that status only if the descent converges too.
    """
    left = assignment.budget - outcome.evaluations.astype(np.int64)
    outcome.status[(left < 1) & np.isfinite(outcome.cost)] = BUDGET
    rows = np.flatnonzero((left >= 1) & np.isfinite(outcome.cost))
    launch = Launch(assignment._replace(settings=DEFAULTS), keys[rows], outcome.solution[rows], left[rows])
    (later,), size = _improved([launch]), assignment.objective.variables.size
    is_spent = (later.status == BUDGET) & (left[rows] - later.evaluations <= 2 * size + 3)
    status = np.where(outcome.status[rows] == CONVERGED, later.status, outcome.status[rows])
    outcome.go_on(rows, later._replace(status=np.where(is_spent, BUDGET, status)))


def _improved(parts: Sequence[Launch]) -> list[Outcome]:
    """Descend, then round to any lattice. One evaluation of the budget is reserved for the rounded point."""
    descents = descend_all(
        [part._replace(budgets=np.maximum(part.budgets - is_relaxed(part.assignment), 1)) for part in parts]
    )
    for part, outcome in zip(parts, descents, strict=True):
        variables = part.objective.variables
        is_open = (outcome.status == STALLED) | (variables.on_lattice.any() or variables.is_integer.any())
        for row in np.flatnonzero(is_open & np.isfinite(outcome.cost)).tolist():
            run = Run(part.assignment._replace(budget=int(part.budgets[row])), int(part.keys[row]))
            descent = outcome.part([row])
            # The run's one evaluation was of a start on the lattice.
            if run.budget == 1 and is_relaxed(part.assignment):
                continue
            try:
                outcome.status[row] = lattice.finish(run, descent)
            except BudgetSpent:
                outcome.status[row] = BUDGET
            outcome.keep(row, run)
    return descents


def prepare(assignment: Assignment) -> None:
    objective = assignment.objective
    pooled([Part(assignment._replace(settings=DEFAULTS), np.empty(0, np.uint64))])
    objective.varied_costs(objective.baseline, np.empty((0, objective.variables.size)))


solver = Solver(SETTINGS, PooledSearch(pooled, VECTOR), prepare=prepare)
