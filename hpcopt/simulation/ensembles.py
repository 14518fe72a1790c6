"""Runs one candidate for the controls over an ensemble, whose members differ in their parameters or by chance."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcopt.kernels.memory import VECTOR
from hpcopt.models.base import Model
from hpcopt.parameters.draws import ParameterDraws
from hpcopt.simulation.controlled import ControlledSimulator
from hpcopt.simulation.replicator import Replicator, Scenario
from hpcopt.stepping import ensembles
from hpcopt.stepping.adjoint import Sweeps
from hpcopt.system.chance.process import Needs
from hpcopt.usercode.arguments import Values

Rows = Callable[[np.ndarray], np.ndarray]  # This takes one candidate.


class Holding(NamedTuple):
    """The mean cost of some members, followed by the constraints of some others, as a descent needs them."""

    rows: Rows
    kinds: np.ndarray  # This is the number of the constraint that each value belongs to.
    sweeps: Sweeps | None


class Ensemble(ABC):
    """Members are known by their numbers. Member k has draw k of the parameters, if there are draws."""

    def __init__(self, model: Model, values: Values, draws: ParameterDraws | None, count: int) -> None:
        self.model, self.values, self._draws, self._count = model, values, draws, count
        self._rows = draws.columns(values, draws.rows[:count]) if draws else np.empty((count, 0))

    def values_of(self, member: int) -> Values:
        return self._draws.at(self.values, self._rows[member]) if self._draws else self.values

    @abstractmethod
    def outcomes(self, members: np.ndarray) -> Rows:
        """The result has a row for each member, with its cost and then the highest value of each constraint."""

    @abstractmethod
    def holding(self, costed: np.ndarray, held: np.ndarray) -> Holding: ...


class DrawnEnsemble(Ensemble):
    """A deterministic model. Its draws fill the lanes of the model's own sweeps, so nothing more is compiled."""

    def __init__(self, model: Model, values: Values, draws: ParameterDraws, count: int) -> None:
        super().__init__(model, values, draws, count)
        self._compiled = compiled = ControlledSimulator.of(model, values, [one for one in draws.names if "[" in one])
        self._sweeps, self._kinds = compiled.any_sweeps(values), compiled.constraints(values)
        self._size = model.time_grid(values).control_rows * model.controls.size
        self._own = np.tile(self._sweeps.own, (count, 1))
        self._own[:, compiled.places_of(values, draws.names)] = self._rows
        if model.starts_from(draws.names):
            self._own[:, : model.states.size] = [model.initial_state(self.values_of(one)) for one in range(count)]

    def outcomes(self, members: np.ndarray) -> Rows:
        lanes = ensembles.in_lanes(self._sweeps, self._size, len(self._kinds), self._own[members])
        width = 1 + self._compiled.paths + self._compiled.ends

        def rows(candidate: np.ndarray) -> np.ndarray:
            found = ensembles.outcomes(lanes, candidate, self._kinds, width).transpose(0, 2, 1).reshape(-1, width)
            for place in np.flatnonzero(found[: len(members), 0] == -np.inf)[:1]:  # This raises the user's error.
                self._compiled.trajectory(self.values_of(members[place]), candidate)
            return np.asarray(found[: len(members)])

        return rows

    def holding(self, costed: np.ndarray, held: np.ndarray) -> Holding:
        held, costed = ensembles.whole_vectors_of(held), costed[:1] if self._compiled.has_plain_cost else costed
        own = self._own[np.append(held, costed)]
        lanes = ensembles.in_lanes(self._sweeps, self._size, len(self._kinds), own, len(held), is_taped=True)
        sweeps = ensembles.joined_sweeps(lanes, self._sweeps.has_kinks) if self._sweeps.adjoint else None
        kinds = np.tile(np.repeat(self._kinds, VECTOR), lanes.held)
        return Holding(functools.partial(ensembles.joined, lanes), kinds, sweeps)


class RandomEnsemble(Ensemble):
    """A model that draws random numbers. A member keeps its stream for every candidate: common random numbers."""

    def __init__(self, model: Model, values: Values, draws: ParameterDraws | None, count: int, seed: int) -> None:
        super().__init__(model, values, draws, count)
        self._keys = np.random.SeedSequence(seed).generate_state(count, np.uint64)
        self._replicator, grid = Replicator(model), model.time_grid(values)
        self._end = model.times(values, grid.steps + 1)[-1:].astype(float)
        self._size, self._paths = grid.control_rows * model.controls.size, ControlledSimulator.of(model, values).paths

    def _scenario(self, member: int) -> Scenario:
        # The controls are to be read from the arrays, and they are so only if they vary.
        needs = Needs(cost=True, rounds=bool(self._draws), limits=True)
        return self._replicator.scenario(self.values_of(member), needs, np.arange(float(self._size)))

    def outcomes(self, members: np.ndarray) -> Rows:
        scenarios, kinds = list(map(self._scenario, members if self._draws else members[:1])), dict[object, list[int]]()
        for place in range(len(members)):
            kinds.setdefault(scenarios[place % len(scenarios)].kind, []).append(place)
        companies = [(some, [scenarios[place] for place in some[: len(scenarios)]]) for some in kinds.values()]
        runners = [
            (some, self._replicator.under_controls(alike, self._keys[members[some]], self._end))
            for some, alike in companies
        ]
        first, last = self.model.states.size, self.model.states.size + self._paths

        def rows(candidate: np.ndarray) -> np.ndarray:
            reports = np.empty((len(members), scenarios[0].machine.values))
            for some, run in runners:
                reports[some] = run(candidate)[:, :, -1]
            return np.column_stack([reports[:, last], reports[:, first:last], reports[:, last + 2 :]])

        return rows

    def holding(self, costed: np.ndarray, held: np.ndarray) -> Holding:
        of_all, compiled = self.outcomes(np.append(costed, held)), ControlledSimulator.of(self.model, self.values)

        def rows(candidate: np.ndarray) -> np.ndarray:
            found = of_all(candidate)
            return np.append(found[: len(costed), 0].mean(), found[len(costed) :, 1:])

        return Holding(rows, np.tile(np.arange(compiled.paths + compiled.ends), len(held)), None)
