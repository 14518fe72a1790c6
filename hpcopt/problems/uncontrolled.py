"""A model without controls. It has nothing to search, but it can be simulated, and swept."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.models import draws, trajectory_checks
from hpcopt.models.base import Model
from hpcopt.models.flow import Flow
from hpcopt.models.programs import corrections
from hpcopt.problems.base import Facts, Outputs, Problem
from hpcopt.problems.objective import Objective
from hpcopt.problems.variables import Variables
from hpcopt.usercode.arguments import Values
from hpcopt.usercode.steps import Steps

NOTHING_TO_CHOOSE = "has no controls, so it has no cost to minimise. Fit it with [fit], or run it with [simulate]"


class Uncontrolled(Problem):
    def __init__(self, model: Model) -> None:
        self.model = model = copy.copy(model)
        self.flow, self.code = Flow(model), model.code
        self.parameters = model.parameters | self.flow.accuracy

    def facts(self) -> Facts:
        """Outputs are stored after the states."""
        labels = {"control": [], "state": self.flow.names} | (
            {"quantity": list(self.model.derived)} if self.model.derived else {}
        )
        details = {"continuous": self.model.is_continuous, "outputs": len(self.model.outputs)}
        return Facts(labels, details=details, reserved=frozenset({"derived"}), corrections=corrections(self.model))

    def functions(self) -> list[Callable[..., Any]]:
        return self.model.functions()

    def check(self, values: Values) -> None:
        self.flow.check(values)

    def try_out(self, values: Values) -> None:
        self.flow.try_out(values)
        draws.refuse_random_rates(self.flow, values)

    def objective(self, values: Values) -> Objective:
        return Objective(Variables([], []), lambda rows: np.full(len(rows), np.nan))

    def candidate(self, values: Values, given: Any, key: str, is_guess: bool) -> np.ndarray:
        if given is not None and not (isinstance(given, Mapping) and not given):
            raise InputError(f"{key} were given, but the model has none")
        return np.empty(0)

    def steps(self, values: Values, objective: Objective, candidate: np.ndarray) -> list[Steps]:
        return trajectory_checks.of_flow(self.flow, values, self.model.sample_times(values))

    def simulated(self, values: Values, candidate: np.ndarray) -> Outputs:
        outputs: Outputs = {"trajectory": (("state", "time"), self._solved(values).T)}
        return outputs | ({"derived": (("quantity",), self.flow.derived(values))} if self.model.derived else {})

    def coordinates(self, values: Values) -> dict[str, Any]:
        return {"time": self.model.sample_times(values)}

    def _solved(self, values: Values) -> np.ndarray:
        records = self.flow.record(values)[None]
        (solved,) = self.flow.solve(self.flow.course(values, self.model.sample_times(values)), records)
        if failure := self.flow.failure(records[0]):
            raise InputError(failure)
        return np.asarray(solved)
