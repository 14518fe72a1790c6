"""A model without controls. It has nothing to search, but it can be simulated or fitted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.models import draws, trajectory_checks
from hpcopt.models.base import Model
from hpcopt.models.flow import Flow
from hpcopt.problems.base import Facts, Outputs
from hpcopt.problems.simulation import Simulation
from hpcopt.store.study import TRAJECTORIES
from hpcopt.usercode.arguments import Values
from hpcopt.usercode.steps import Steps


class Uncontrolled(Simulation):
    simulation_declares = (TRAJECTORIES,)

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.flow = Flow(self.model)
        self.parameters = model.parameters | self.flow.accuracy

    def facts(self) -> Facts:
        # The model's outputs are stored as further states.
        labels = {"state": self.flow.names} | ({"quantity": list(self.model.derived)} if self.model.derived else {})
        details = {"continuous": self.model.is_continuous, "outputs": len(self.model.outputs)}
        return Facts(labels, details=details, reserved=frozenset({"derived"}))

    def check(self, values: Values) -> None:
        self.flow.check(values)

    def try_out(self, values: Values) -> None:
        self.flow.try_out(values)
        draws.refuse_random_rates(self.flow, values)

    def candidate(self, values: Values, given: Any, key: str, is_guess: bool) -> np.ndarray:
        if given is not None and not (isinstance(given, Mapping) and not given):
            raise InputError(f"{key} were given, but the model has none")
        return np.empty(0)

    def steps(self, values: Values, candidate: np.ndarray) -> list[Steps]:
        return trajectory_checks.of_flow(self.flow, values, self.model.sample_times(values))

    def simulated(self, values: Values, candidate: np.ndarray) -> Outputs:
        outputs: Outputs = {"trajectory": (("state", "time"), self._solved(values).T)}
        return outputs | ({"derived": (("quantity",), self.flow.derived(values))} if self.model.derived else {})

    def coordinates(self, values: Values) -> dict[str, Any]:
        return {"time": self.model.sample_times(values)}

    def _extent(self, values: Values) -> tuple[int, int, str]:
        key = "samples" if self.model.is_continuous else "horizon"
        return len(self.flow.names), values[key], f"problem.{key}"

    def _solved(self, values: Values) -> np.ndarray:
        records = self.flow.record(values)[None]
        (solved,) = self.flow.solve(self.flow.course(values, self.model.sample_times(values)), records)
        if failure := self.flow.failure(records[0]):
            raise InputError(failure)
        return np.asarray(solved)
