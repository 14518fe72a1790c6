"""Searches for one control that suits a whole ensemble, and sets it beside the control for the best fit."""

import numpy as np

from hpcopt.errors import InputError
from hpcopt.problems.ensembles import EnsembleObjective
from hpcopt.problems.robust import RobustProblem
from hpcopt.solvers import driver
from hpcopt.solvers.base import PooledSearch
from hpcopt.solvers.run import Outcome
from hpcopt.store.records import Batch
from hpcopt.tasks.base import section
from hpcopt.tasks.chunk import Group, Point
from hpcopt.tasks.guarded import one_row
from hpcopt.tasks.optimise import Optimise

_NO_SLOPES = "lbfgs follows slopes, and a model that counts individuals has none"
_LIMIT_IT = "Limit it with solver.max_evaluations"


class Decide(Optimise):
    problem: RobustProblem

    def check(self, point: Point) -> None:
        super().check(point)
        model, values = self.problem.model, section(point, "problem")
        if self.problem.is_ensemble(values):
            self.width = self.at_once = 1  # The members fill the lanes, so each run is saved as it ends.
        if model.is_random(values) and (isinstance(self.solver.search, PooledSearch) or self._polishes(point)):
            if model.is_continuous:
                raise InputError(f'{_NO_SLOPES}. Take a solver such as "cmaes", with no polish')
            self.note(f'{_NO_SLOPES}. If this one does, take a solver such as "cmaes"')
        elif model.is_random(values) and section(point, "solver").get("max_evaluations") is None:
            self.note(f"a random model's cost is rugged, so a search may go on for long. {_LIMIT_IT}")

    def prepare(self, point: Point) -> None:
        super().prepare(point)
        self.shares_lanes &= not self.at_once

    def _stored(self, group: Group, outcome: Outcome) -> Batch:
        batch, objective = super()._stored(group, outcome), self.guarded.objective(section(group.point, "problem"))
        if batch.best and isinstance(objective, EnsembleObjective):
            robust = outcome.solution[group.cells == batch.best_cells[0]][0]
            policies = np.array([robust, self._for_best_fit(group.point, objective)])
            batch.best |= one_row(self.problem.compared(objective, policies))
        return batch

    def _for_best_fit(self, point: Point, objective: EnsembleObjective) -> np.ndarray:
        """Return what the same solver finds for the best fit alone. Its keys are fixed, so any rank finds the same."""
        if (key := ("best fit", repr(point))) not in objective.memo:
            assignment = self.assignment(point, np.empty(0))._replace(objective=objective.best_fit)
            keys = np.arange(getattr(self.solver.search, "width", 1), dtype=np.uint64)
            found = driver.solve(self.solver, assignment, keys, self._polishes(point))
            objective.memo[key] = found.solution[found.cost.argmin()]
        return np.asarray(objective.memo[key])
