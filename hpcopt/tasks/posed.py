"""What the tasks on single-objective problems share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcopt.parameters import Parameter
from hpcopt.problems.base import BoundedProblem, Problem
from hpcopt.problems.landscape import Landscape
from hpcopt.tasks.base import Description, GroupTask, qualified
from hpcopt.tasks.safeguards import Safeguards


class PosedTask(GroupTask):
    def __init__(self, kind: str, title: str, problem: Problem, given: Mapping[str, Any]) -> None:
        self.problem, self.safeguards = problem, Safeguards(problem, self.note)
        self._latest: tuple[dict[str, Any], Landscape] | None = None
        best_known = [
            {"when": qualified("problem", problem.defaults() | changes), "cost": cost}
            for changes, cost in problem.best_known
        ]
        self.description = Description(
            kind=kind,
            title=title,
            parameters=qualified("problem", problem.parameters),
            given=qualified("problem", given),
            identity={},
            labels={"control": list(problem.control_names), "state": list(problem.state_names)},
            details={"best_known": best_known, "tolerance": problem.tolerance, "continuous": problem.is_continuous},
        )

    def rehearse(self, values: dict[str, Any]) -> None:
        self.safeguards.each([0], lambda _: self.problem.rehearse(values))
        if isinstance(self.problem, BoundedProblem) and self.safeguards.is_own:
            space = self.landscape(values).space
            self.verify(values, self.landscape(values).nearest(space.low + 0.618 * (space.high - space.low)))

    def verify(self, values: dict[str, Any], candidate: np.ndarray) -> None:
        if isinstance(self.problem, BoundedProblem) and self.safeguards.is_own:
            landscape = self.landscape(values)
            self.safeguards.check(candidate, lambda x: landscape.costs(x[None])[0], self.problem.in_python(values))

    def add_section(self, name: str, parameters: Mapping[str, Parameter], given: Mapping[str, Any]) -> None:
        self.description.parameters |= qualified(name, parameters)
        self.description.given |= qualified(name, given)

    def landscape(self, values: dict[str, Any]) -> Landscape:
        """The latest is kept, since most sweeps vary only the solver."""
        assert isinstance(self.problem, BoundedProblem)
        if self._latest is None or self._latest[0] != values:
            self._latest = values, self.problem.landscape(values)
        return self._latest[1]
