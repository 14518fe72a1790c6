"""Many independent runs of one solver on one problem."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.parameters import Choice
from hpcopt.problems.base import BoundedProblem, Problem
from hpcopt.problems.dynamic import DynamicModel
from hpcopt.problems.sampled import SampledProblem
from hpcopt.solvers import ce, lbfgs
from hpcopt.solvers.base import Outcome
from hpcopt.solvers.registry import solver_named
from hpcopt.store.records import Batch, Failure, Labelled
from hpcopt.tasks.base import section
from hpcopt.tasks.chunk import Group, Point
from hpcopt.tasks.posed import PosedTask

_TARGET_GAPS = (1000, 100, 10, 1)  # above the best known cost, in tolerances


class Multistart(PosedTask):
    def __init__(
        self,
        problem_name: str,
        problem: Problem,
        problem_table: Mapping[str, Any],
        solver_name: str,
        solver_table: Mapping[str, Any],
        targets: Sequence[float] | None,
    ) -> None:
        super().__init__("multistart", f"{solver_name} on {problem_name}", problem, problem_table)
        self.solver = solver_named(solver_name)
        self.width, settings = self.solver.width, dict(self.solver.settings)
        if isinstance(problem, SampledProblem):
            if self.solver is not ce.solver:
                raise InputError(f"solver.name = {solver_name!r}: {problem_name} is a discrete problem, expected 'ce'")
            del settings["mode"]
        elif self.solver is not lbfgs.solver:
            settings["polish"] = Choice("none", ("none", "lbfgs"))
        self.add_section("solver", settings, solver_table)
        if targets is None:
            targets = [cost + gap * problem.tolerance for _, cost in problem.best_known for gap in _TARGET_GAPS]
        self.targets = np.array(sorted(set(targets), reverse=True), float)
        self.description.labels["target"] = self.description.identity["runs.targets"] = self.targets.tolist()
        self._checked: dict[str, Any] | None = None

    def check(self, point: Point) -> None:
        if (values := section(point, "problem")) != self._checked:
            self.problem.check(values)
            self._checked = values
        self.solver.check(section(point, "solver"))

    def prepare(self, point: Point) -> None:
        values, settings = section(point, "problem"), section(point, "solver")
        self.rehearse(values)
        if isinstance(self.problem, BoundedProblem):
            with self.landscape(values).raising():
                self.solver.prepare(self.landscape(values), settings)
            if settings.get("polish") == "lbfgs":
                lbfgs.prepare(self.landscape(values), settings)
        else:
            self.solve({**point, "solver.iterations": 1}, np.zeros(1, np.uint64), self.targets)

    def effort(self, point: Point) -> float:
        ticks = point.get("problem.horizon") or point.get("problem.knots", 1) * point.get("problem.substeps", 1)
        return float(self.solver.effort(section(point, "solver")) * max(1, ticks))

    def solve(self, point: Point, keys: np.ndarray, targets: np.ndarray) -> Outcome:
        values, settings = section(point, "problem"), section(point, "solver")
        if isinstance(self.problem, SampledProblem):
            return ce.solve_sampled(self.problem, values, settings, keys, targets)
        landscape = self.landscape(values)
        if self.safeguards.is_random:
            landscape.memo.clear()
            self.note(
                "the cost draws random numbers. Each run has its own stream, but its best cost is the luckiest that it "
                "saw, and so too low"
            )
        with landscape.raising():
            outcome = self.solver.solve(landscape, settings, keys, targets)
        if settings.get("polish") == "lbfgs":
            lbfgs.polish(landscape, outcome, targets)
        return outcome

    def run(self, group: Group) -> Iterator[Batch]:
        yield from self.safeguards.each(group.keys, lambda rows: self._batch(group.part(rows)))

    def _batch(self, group: Group) -> Batch:
        outcome = self.solve(group.point, group.keys, self.targets)
        solved = np.isfinite(outcome.cost)
        message = "the cost was NaN or infinite everywhere that the solver looked"
        batch = Batch(group.cells[solved], failures=[Failure(cell, message) for cell in group.cells[~solved].tolist()])
        batch.values["cost"] = Labelled((), outcome.cost[solved])
        batch.values["evaluations"] = Labelled((), outcome.evaluations[solved])
        if len(self.targets):
            batch.values["evaluations_to_target"] = Labelled(("target",), outcome.reached[solved])
        if solved.any():
            best = int(np.lexsort((group.cells, outcome.cost))[0])
            self.verify(section(group.point, "problem"), outcome.solution[best])
            shown = {"best_cost": Labelled((), outcome.cost[best])} | self.show(group.point, outcome.solution[best])
            batch.best_cells = group.cells[best : best + 1]
            batch.best = {name: Labelled(dims, np.array([data], float)) for name, (dims, data) in shown.items()}
        return batch

    def show(self, point: Point, solution: np.ndarray) -> dict[str, Labelled]:
        """What is stored of a point's best solution, so that analysis never needs the model."""
        values, problem = section(point, "problem"), self.problem
        if isinstance(problem, SampledProblem):
            return {"best_controls": Labelled(("control", "step"), problem.by_control(values, solution.astype(int)))}
        landscape = self.landscape(values)
        shown = {"best_controls": Labelled(("control", "step"), landscape.by_control(solution))}
        shown["random_cost"] = Labelled((), np.array(landscape.random_cost()))
        if isinstance(problem, DynamicModel):
            baseline = problem.trajectory(values, landscape.baseline)
            shown["best_trajectory"] = Labelled(("state", "time"), problem.trajectory(values, solution).states)
            shown["baseline_trajectory"] = Labelled(("state", "time"), baseline.states)
            shown["baseline_cost"] = Labelled((), np.array(baseline.cost))
        return shown
