"""The objective of one control for a whole ensemble: the mean cost, under constraints that must hold for a share."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcopt.kernels.space import interpreted_cost
from hpcopt.problems.objective import CompiledObjective, Constraints
from hpcopt.simulation.ensembles import Ensemble, Rows

_FURTHER = 2000  # So many members are in each of the further pools, or four times the first if that is more.
NO_MEMBERS = np.empty(0, np.int64)


def fewest_for(assurance: float) -> int:
    """Return the fewest members of which one may break the constraints."""
    return 1 if assurance == 1 else math.ceil(1 / (1 - assurance) - 1e-6)


class MemberPools(NamedTuple):
    """The members of an ensemble, by their use. The same members serve every assurance that is not extreme."""

    first: np.ndarray  # These give the cost, and every evaluation checks their constraints.
    reserve: np.ndarray  # The search takes some of these on if its result falls short on them.
    unseen: np.ndarray  # No search sees these.

    @classmethod
    def of(cls, first: int, available: float, assurance: float) -> "MemberPools":
        further = int(min(available - first, 2 * max(_FURTHER, 4 * first)))
        reserve = further // 2 if further // 2 >= fewest_for(assurance) else 0
        return cls(*np.split(np.arange(first + further), [first, first + reserve]))


class Quota(NamedTuple):
    """The constraints must hold for `needed` of these members."""

    members: np.ndarray
    needed: int
    outcomes: Rows


def worst_values(outcomes: np.ndarray) -> np.ndarray:
    """Return the highest value of any constraint for each member. One that has no cost counts as broken."""
    worst = outcomes[:, 1:].max(axis=1, initial=-np.inf)
    return np.where(np.isnan(worst) | ~np.isfinite(outcomes[:, 0]), np.inf, worst)


def _deciding(quota: Quota, outcomes: np.ndarray) -> float:
    """Return the worst value of the last member that the quota needs."""
    return float(np.partition(worst_values(outcomes), quota.needed - 1)[quota.needed - 1])


class EnsembleObjective(CompiledObjective):
    """The mean cost under one constraint, which is the worst value of the last member that the assurance needs."""

    def __init__(self, one: CompiledObjective, ensemble: Ensemble, pools: MemberPools, assurance: float) -> None:
        """`one` is the objective at the best fit, without chance."""
        self.best_fit, self.ensemble, self.pools, self.assurance = one, ensemble, pools, assurance
        self._first = Quota(pools.first, math.ceil(assurance * len(pools.first) - 1e-9), ensemble.outcomes(pools.first))
        constraints = Constraints(np.zeros(int(one.is_constrained), np.int64), one.constraints.feasibility)
        cost = interpreted_cost(functools.partial(self._row, None), one.variables.size)
        super().__init__(one.variables, cost, np.empty(0), 1, np.asarray, constraints)
        self.baseline = one.baseline

    @functools.cached_property
    def quotas(self) -> list[Quota]:
        """The reserve's is one standard error above the assurance, so that unseen members seldom fall short."""
        share, members = self.assurance, self.pools.reserve
        if not (self.is_constrained and len(members)):
            return [self._first] * self.is_constrained
        needed = math.ceil(share * len(members) + math.sqrt(len(members) * share * (1 - share)))
        return [self._first, Quota(members, min(needed, len(members)), self.ensemble.outcomes(members))]

    @functools.cached_property
    def unseen(self) -> Rows:
        return self.ensemble.outcomes(self.pools.unseen) if len(self.pools.unseen) else self._first.outcomes

    def _row(self, further: Quota | None, candidate: np.ndarray) -> list[float]:
        found = self._first.outcomes(candidate)
        if not self.is_constrained:
            return [found[:, 0].mean()]
        worst = _deciding(self._first, found)
        return [found[:, 0].mean(), max(worst, _deciding(further, further.outcomes(candidate))) if further else worst]

    def also_watching(self, watched: np.ndarray) -> CompiledObjective:
        """Return this objective, with some of the reserve, of which no more may break than of all the reserve."""
        reserve = self.quotas[-1]
        quota = Quota(watched, len(watched) - len(reserve.members) + reserve.needed, self.ensemble.outcomes(watched))
        return self._like(functools.partial(self._row, quota), self.constraints.kinds)

    def only_holding(self, held: np.ndarray) -> CompiledObjective:
        """Return an objective with the same cost, and with each value of these members' constraints. It is smooth."""
        rows, kinds, sweeps = self.ensemble.holding(self.pools.first, held)
        objective = self._like(rows, kinds, sweeps.numbers if sweeps else np.empty(0))
        objective.sweeps = lambda: sweeps
        return objective

    def _like(
        self,
        rows: Callable[[np.ndarray], np.ndarray | list[float]],
        kinds: np.ndarray,
        numbers: np.ndarray = np.empty(0),  # noqa: B008
    ) -> CompiledObjective:
        cost, constraints = interpreted_cost(rows, self.variables.size), self.constraints._replace(kinds=kinds)
        objective = CompiledObjective(self.variables, cost, numbers, 1, np.asarray, constraints)
        objective.baseline = self.baseline
        return objective
