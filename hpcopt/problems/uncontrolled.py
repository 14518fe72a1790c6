"""A model without controls. It has nothing to search, but it can be simulated, and swept."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.models.base import Model
from hpcopt.models.building import corrections
from hpcopt.problems.base import Facts, Outputs, Problem
from hpcopt.problems.objective import Objective
from hpcopt.problems.variables import Variables
from hpcopt.simulation import draws, trajectory_checks
from hpcopt.simulation.simulator import Simulator
from hpcopt.usercode.arguments import Values
from hpcopt.usercode.steps import Steps

NOTHING_TO_CHOOSE = "has no controls, so it has no cost to minimise. Fit it with [fit], or run it with [simulate]"


class Uncontrolled(Problem):
    def __init__(self, model: Model) -> None:
        self.model = model = copy.copy(model)
        self.simulator, self.code = Simulator(model), model.code
        self.parameters = model.parameters | self.simulator.accuracy

    def facts(self) -> Facts:
        """Outputs are stored after the states."""
        labels = {"control": [], "state": self.simulator.names} | (
            {"quantity": list(self.model.derived)} if self.model.derived else {}
        )
        details = {"continuous": self.model.is_continuous, "outputs": len(self.model.outputs)}
        return Facts(labels, details=details, reserved=frozenset({"derived"}), corrections=corrections(self.model))

    def functions(self) -> list[Callable[..., Any]]:
        return self.model.functions()

    def check(self, values: Values) -> None:
        self.simulator.check(values)

    def try_out(self, values: Values) -> None:
        self.simulator.try_out(values)
        draws.refuse_random_rates(self.simulator, values)

    def objective(self, values: Values) -> Objective:
        return Objective(Variables([], []), lambda rows: np.full(len(rows), np.nan))

    def candidate(self, values: Values, given: Any, key: str, is_guess: bool) -> np.ndarray:
        if given is not None and not (isinstance(given, Mapping) and not given):
            raise InputError(f"{key} were given, but the model has none")
        return np.empty(0)

    def steps(self, values: Values, objective: Objective, candidate: np.ndarray) -> list[Steps]:
        return trajectory_checks.of_simulator(self.simulator, values, self.model.sample_times(values))

    def simulated(self, values: Values, candidate: np.ndarray) -> Outputs:
        outputs: Outputs = {"trajectory": (("state", "time"), self._solved(values).T)}
        return outputs | ({"derived": (("quantity",), self.simulator.derived(values))} if self.model.derived else {})

    def coordinates(self, values: Values) -> dict[str, Any]:
        return {"time": self.model.sample_times(values)}

    def _solved(self, values: Values) -> np.ndarray:
        records = self.simulator.record(values)[None]
        (solved,) = self.simulator.solve(self.simulator.options(values, self.model.sample_times(values)), records)
        if failure := self.simulator.failure(records[0]):
            raise InputError(failure)
        return np.asarray(solved)
