"""A model without controls. It has nothing to search, but it can be simulated or fitted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.models.base import Model
from hpcopt.problems.base import Facts, Outputs
from hpcopt.problems.simulation import Simulation
from hpcopt.simulation import draws, trajectory_checks
from hpcopt.simulation.simulator import Simulator
from hpcopt.store.study import TRAJECTORIES
from hpcopt.usercode.arguments import Values
from hpcopt.usercode.steps import Steps


class Uncontrolled(Simulation):
    simulation_declares = (TRAJECTORIES,)

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.simulator = Simulator(self.model)
        self.parameters = model.parameters | self.simulator.accuracy

    def facts(self) -> Facts:
        labels = {"state": self.simulator.names}  # The model's outputs are stored as further states.
        if self.model.derived:
            labels["quantity"] = list(self.model.derived)
        details = {"continuous": self.model.is_continuous, "outputs": len(self.model.outputs)}
        return Facts(labels, details=details, reserved=frozenset({"derived"}))

    def check(self, values: Values) -> None:
        self.simulator.check(values)

    def try_out(self, values: Values) -> None:
        self.simulator.try_out(values)
        draws.refuse_random_rates(self.simulator, values)

    def candidate(self, values: Values, given: Any, key: str, is_guess: bool) -> np.ndarray:
        if given is not None and not (isinstance(given, Mapping) and not given):
            raise InputError(f"{key} were given, but the model has none")
        return np.empty(0)

    def steps(self, values: Values, candidate: np.ndarray) -> list[Steps]:
        return trajectory_checks.of_simulator(self.simulator, values, self.model.sample_times(values))

    def simulated(self, values: Values, candidate: np.ndarray) -> Outputs:
        records = self.simulator.record(values)[None]
        (solved,) = self.simulator.solve(self.simulator.options(values, self.model.sample_times(values)), records)
        if failure := self.simulator.failure(records[0]):
            raise InputError(failure)
        outputs: Outputs = {"trajectory": (("state", "time"), solved.T)}
        return outputs | ({"derived": (("quantity",), self.simulator.derived(values))} if self.model.derived else {})

    def coordinates(self, values: Values) -> dict[str, Any]:
        return {"time": self.model.sample_times(values)}

    def _extent(self, values: Values) -> tuple[int, int, str]:
        key = "samples" if self.model.is_continuous else "horizon"
        return len(self.simulator.names), values[key], f"problem.{key}"
