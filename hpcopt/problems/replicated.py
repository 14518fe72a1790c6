"""The runs of a simulation whose model draws random numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.problems.base import Outputs
from hpcopt.problems.kept import Kept
from hpcopt.problems.simulation import Simulation
from hpcopt.simulation.replicator import Coarseness, Replicator, Scenario
from hpcopt.store.trajectories import FINAL, MAX, TIME_OF_MAX, TRAJECTORY
from hpcopt.system.chance.process import Needs
from hpcopt.usercode.arguments import Values


class Posed(NamedTuple):
    """One point of a simulation. Points with an equal `kind` can share the lanes."""

    scenario: Scenario
    times: np.ndarray

    @property
    def kind(self) -> object:
        return self.scenario.kind, self.times.tobytes()


class Replicated(NamedTuple):
    outputs: Outputs  # Each array has a row for each run, failed or not.
    failures: dict[int, str]
    checks: list[Outputs]  # Each point has these, which are empty unless its steps are too coarse.


class Replication:
    def __init__(self, problem: Simulation, kept: Kept, rounds: bool = False) -> None:
        """If it `rounds`, initial counts need not be whole, as draws of them are not."""
        self._problem, self._kept, self._replicator = problem, kept, Replicator(problem.model)
        self._needs = Needs(peaks=kept.has_peaks, cost=bool(problem.model.controls.size), rounds=rounds)

    def check(self, values: Values) -> None:
        self._replicator.check(values)
        self._replicator.initial_values(values, self._needs.rounds)

    def posed(self, values: Values, candidate: np.ndarray) -> Posed:
        values = self._problem.settled(values)
        times = np.asarray(self._problem.coordinates(values)["time"], float)
        scenario = self._replicator.scenario(values, self._needs, candidate)
        return Posed(scenario, times if self._kept.has_trajectory else times[-1:])

    def run(self, points: Sequence[Posed], keys: Sequence[np.ndarray]) -> Replicated:
        """Make a run for each key of each point. The points must be of one kind."""
        problem, scenarios, times = self._problem, [one.scenario for one in points], points[0].times
        numbers = np.repeat(np.arange(len(points)), list(map(len, keys)))
        reports, failures = self._replicator.run(scenarios, numbers, np.concatenate(keys), times)
        count, last = len(problem.quantities), reports[:, :, -1]
        found = {TRAJECTORY: reports[:, :count], FINAL: last[:, :count]}
        outputs = self._kept.of(found | {MAX: last[:, count : 2 * count], TIME_OF_MAX: last[:, 2 * count : 3 * count]})
        if self._needs.cost:
            outputs["cost"], violations = ((), last[:, -2]), last[:, -1]
            failures = dict.fromkeys(np.flatnonzero(np.isnan(last[:, -2])).tolist(), "the cost is NaN") | failures
            if problem.is_constrained:
                is_feasible = violations <= np.array([one.values["feasibility"] for one in scenarios])[numbers]
                outputs |= {"violation": ((), violations), "feasible": ((), is_feasible * 1.0)}
        elif problem.model.derived:
            derived = np.array([problem.model.derived_values(one.values) for one in scenarios])
            outputs["derived"] = ("quantity",), derived[numbers]
        return Replicated(
            outputs, failures, list(map(self._as_stored, self._replicator.coarseness(scenarios, times[-1])))
        )

    def _as_stored(self, coarse: Coarseness | None) -> Outputs:
        """A flow is stored as the place of its counter."""
        if not coarse:
            return {}
        found = coarse._replace(
            flow=self._problem.quantities.index(self._problem.model.facts()["flow_entries"][coarse.flow])
        )
        return {f"best_dt_{name}": ((), value) for name, value in found._asdict().items()}


def one_run(problem: Simulation, values: Values, candidate: np.ndarray, key: int, rounds: bool = False) -> Outputs:
    """Return the whole of one run of any simulation. That of a random one has its checks too."""
    if not problem.model.is_random(values):
        return problem.simulated(values, candidate)
    replication = Replication(problem, Kept(), rounds)
    replication.check(values)
    outputs, failures, (checks,) = replication.run([replication.posed(values, candidate)], [np.array([key], np.uint64)])
    if failures:
        raise InputError(failures[0])
    return {name: (dims, data[0]) for name, (dims, data) in outputs.items()} | checks
