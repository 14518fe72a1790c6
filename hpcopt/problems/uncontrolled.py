"""A model without controls. It has nothing to search, but it can be simulated or fitted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.models.base import Model
from hpcopt.problems.base import Facts, Outputs
from hpcopt.problems.simulation import Simulation
from hpcopt.simulation import draws, refinement, trajectory_checks
from hpcopt.simulation.flow_checks import impossible_flow
from hpcopt.simulation.simulator import Simulator
from hpcopt.stepping import layout
from hpcopt.store.study import TRAJECTORIES
from hpcopt.usercode.arguments import Values
from hpcopt.usercode.steps import Steps

_TOLERATED = 1e-3  # A state or an output may be off by this share of its largest size.
# It may also be off by so many absolute tolerances, and an output by this share of the largest state, as terms cancel.
_NOISE, _ROUNDING = 1e3, 1e-11


class Uncontrolled(Simulation):
    simulation_declares = (TRAJECTORIES,)

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.simulator = Simulator(self.model)
        self.parameters, self.quantities = model.settable() | self.simulator.accuracy, self.simulator.names
        self._latest: tuple[Values, np.ndarray, float] | None = None  # This has a trajectory and its solve's atol.

    def facts(self) -> Facts:
        labels = {"state": self.simulator.names}  # The model's outputs are stored as further states.
        if self.model.derived:
            labels["quantity"] = list(self.model.derived)
        details = self.model.facts() | {"outputs": len(self.model.outputs)}
        return Facts(labels, details=details, notes=list(self.model.notes), reserved=frozenset({"derived"}))

    def check(self, values: Values) -> None:
        for name in (name for name in self.model.required if values[name] is None):
            raise InputError(f"{self.code.name} has no value for {name}. Give it one under [problem]")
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
        times, now = self.model.sample_times(values), self.simulator.scalar(layout.NOW)
        (solved,) = self.simulator.solve(self.simulator.options(values, times), records)
        failure = self.simulator.failure(records[0])
        if failure := impossible_flow(self.simulator, values, times, solved, records[0, now]) or failure:
            raise InputError(failure)
        self._latest = values, solved, records[0, self.simulator.scalar(layout.ATOL)]
        outputs: Outputs = {"trajectory": (("state", "time"), solved.T)}
        return outputs | ({"derived": (("quantity",), self.model.derived_values(values))} if self.model.derived else {})

    def accuracy(self, values: Values, candidate: np.ndarray) -> Outputs:
        """Return nothing unless a more exact solve gives another trajectory."""
        if not self.model.is_continuous:
            return {}
        if self._latest is None or self._latest[0] != values:
            self.simulated(values, candidate)
        assert self._latest
        (_, solved, atol), simulator, states = self._latest, self.simulator, self.model.states.size

        def gaps(found: np.ndarray, better: np.ndarray) -> np.ndarray:
            """Return each quantity's largest gap as a share of its size. That is NaN if either solve has failed."""
            sizes = np.where(np.isfinite(better), np.abs(better), 0).max(axis=0)
            noise = _NOISE * atol + _ROUNDING * sizes[:states].max() * (np.arange(len(sizes)) >= states)
            with np.errstate(invalid="ignore"):  # An output may be infinite or NaN in both.
                is_same = (found == better) | (np.isnan(found) & np.isnan(better) & ~np.isnan(better[:, :1]))
                return np.asarray(
                    np.where(is_same, 0, np.abs(found - better)).max(axis=0) / (sizes + noise / _TOLERATED)
                )

        def solve(options: layout.SolveOptions, record: np.ndarray) -> np.ndarray:
            return np.asarray(simulator.solve(options, record[None])[0])

        options, record = simulator.options(values, self.model.sample_times(values)), simulator.record(values)
        errors, needed = refinement.judge(options, record, solve, gaps, _TOLERATED, solved)
        if (errors <= _TOLERATED).all():
            return {}
        worst = int(np.nan_to_num(errors, nan=np.inf).argmax())
        found = {"solve_error": np.nan_to_num(errors[worst], nan=np.inf, posinf=np.inf), "solve_state": worst}
        found |= {f"{name}_needed": value for name, value in needed.items()}
        return {f"best_{name}": ((), value) for name, value in found.items()}

    def coordinates(self, values: Values) -> dict[str, Any]:
        return {"time": self.model.sample_times(values)}

    def _extent(self, values: Values) -> tuple[int, int, str]:
        key = "samples" if self.model.is_continuous else "horizon"
        return len(self.simulator.names), values[key], f"problem.{key}"
