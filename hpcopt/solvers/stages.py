"""Searches an ensemble in stages, each of which holds the constraints for a few chosen members.

Which members may break the constraints is a choice among many, and their quantile has no gradient. So after each stage
the members are ranked by their worst value, and the next stage holds those that are just inside the assured share.
This is sampling and discarding (Campi and Garatti, 2011), with the constraints added as they are needed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcopt.kernels.memory import VECTOR
from hpcopt.problems.ensembles import NO_MEMBERS, EnsembleObjective, Quota, worst_values
from hpcopt.problems.objective import Objective
from hpcopt.solvers.run import BUDGET, STALLED, UNLIMITED, Assignment, Outcome, generator

_MOST_STAGES, _MOST_FAILURES = 16, 3
_MOST_RELEASING = 4  # Only so many stages let members go again, so that the stages come to an end.
_MOST_SHORT = 0.3  # The first members to be held may leave this share of the way to the assurance for later.
_SPARE = 0.004  # A result that holds for this much more than the needed share is not worth another stage.
_WATCHED = 1.5  # A stage watches so many members of the reserve for each that broke a constraint.

Search = Callable[[Assignment], Outcome]  # This makes one run.


class _Verdict(NamedTuple):
    is_met: bool
    has_spare: bool  # Every quota is met with room to spare.
    broken: np.ndarray  # These are the worst of the members that are needed and that break a constraint.
    nearest: np.ndarray  # These are the worst of those that are needed, whether they break one or not.
    needless: np.ndarray  # The quotas can be met without these members.


def _verdict(quota: Quota, solution: np.ndarray, feasibility: float, short_of: float) -> _Verdict:
    """The members to hold are chosen as if this share of those that are lacking were not needed."""
    found = quota.outcomes(solution)
    worst = worst_values(found)
    # A constraint that is the same for all members, such as a budget, would tie them all wherever it binds.
    varies = np.append(True, (found[:, 1:] != found[0, 1:]).any(axis=0))
    order = np.argsort(worst_values(found[:, varies]), kind="stable")
    kept = int(np.sum(worst <= feasibility))
    nearest = order[: quota.needed - int(short_of * max(0, quota.needed - kept))][-VECTOR:]
    has_spare = kept > quota.needed + _SPARE * len(order)
    parts = nearest[worst[nearest] > feasibility], nearest, order[quota.needed :]
    return _Verdict(kept >= quota.needed, has_spare, *(quota.members[part] for part in parts))


def _judged(objective: EnsembleObjective, solution: np.ndarray, short_of: float = 0.0) -> _Verdict:
    verdicts = [_verdict(quota, solution, objective.constraints.feasibility, short_of) for quota in objective.quotas]
    is_met, has_spare, broken, nearest, needless = zip(*verdicts, strict=True)
    return _Verdict(all(is_met), all(has_spare), np.concatenate(broken), nearest[-1], np.concatenate(needless))


class _Stages:
    """One run. Its outcome is the best so far, where one that meets every quota comes before any that does not."""

    def __init__(self, assignment: Assignment, search: Search, earlier: Outcome | None) -> None:
        assert isinstance(assignment.objective, EnsembleObjective)
        self._assignment, self._search, self.objective = assignment, search, assignment.objective
        self.outcome = earlier or Outcome.blank(1, self.objective.variables.size, len(assignment.targets))
        self.latest = earlier.solution[0].copy() if earlier else assignment.guess
        self.verdict = _judged(self.objective, earlier.solution[0]) if earlier and self.objective.quotas else None
        self._is_met = bool(earlier) and (not self.verdict or self.verdict.is_met)

    @property
    def left(self) -> int:
        return self._assignment.budget - int(self.outcome.evaluations[0])

    def go_on(self, stage: Objective, is_only_a_start: bool = False, budget: int | None = None) -> bool:
        """Search from the latest result. Return whether the stage's own constraints have been met."""
        outcome, objective, targets = self.outcome, self.objective, self._assignment.targets
        later = self._search(self._assignment._replace(objective=stage, guess=self.latest, budget=budget or self.left))
        outcome.evaluations[0] += later.evaluations[0]
        self.latest, (cost,) = later.solution[0], objective.costs(later.solution)
        self.verdict = _judged(objective, self.latest) if objective.quotas else None
        is_met = not is_only_a_start and (not self.verdict or self.verdict.is_met)
        if (not is_met, cost) <= (not self._is_met, outcome.cost[0]):
            outcome.cost[0], outcome.solution[0], outcome.status[0] = cost, self.latest, later.status[0]
            self._is_met, is_reached = is_met, cost <= targets
            outcome.reached[0] = np.where(is_reached, np.fmin(outcome.reached[0], outcome.evaluations[0]), np.nan)
        return bool(later.cost[0] < stage.ceiling)

    def concluded(self) -> Outcome:
        if not self._is_met:
            self.outcome.status[0] = STALLED if self.left > 0 else BUDGET
        return self.outcome


def by_descents(assignment: Assignment, descend: Search, key: int, earlier: Outcome | None = None) -> Outcome:
    """Make one run of a solver that follows gradients, or go on from an `earlier` one."""
    stages, held, failures = _Stages(assignment, descend, earlier), NO_MEMBERS, 0
    if stages.objective.quotas and not earlier:
        stages.go_on(stages.objective.best_fit, is_only_a_start=True)
        # The first choice of members decides which local optimum is reached, so each run makes its own.
        stages.verdict = _judged(stages.objective, np.asarray(stages.latest), generator(key).uniform(0, _MOST_SHORT))
    for number in range(_MOST_STAGES):
        if stages.left < 1 or failures == _MOST_FAILURES:
            break
        if verdict := stages.verdict:
            kept = np.setdiff1d(held, verdict.needless) if number < _MOST_RELEASING or failures else held
            if number and verdict.is_met and not (verdict.has_spare and len(kept) < len(held)):
                break
            wanted = np.union1d(kept, verdict.nearest if verdict.is_met else verdict.broken)
            if np.array_equal(wanted, held):
                break
            held = wanted
        elif number:
            break
        failures += not stages.go_on(stages.objective.only_holding(held))
    return stages.concluded()


def first_budget(objective: EnsembleObjective, budget: int) -> int:
    """A search that takes whatever it is given must leave some for the reserve."""
    return (budget + 1) // 2 if len(objective.quotas) > 1 and budget != UNLIMITED else budget


def with_reserve(assignment: Assignment, search: Search, earlier: Outcome) -> Outcome:
    """Go on from a run of any solver, while its result falls short on the reserve or it has budget to spend."""
    assert isinstance(assignment.objective, EnsembleObjective)
    if len(assignment.objective.quotas) < 2:
        return earlier
    stages, watched = _Stages(assignment, search, earlier), NO_MEMBERS
    objective, is_feasible = stages.objective, earlier.cost[0] < assignment.objective.ceiling
    for _ in range(_MOST_STAGES):
        is_short = is_feasible and stages.verdict and not stages.verdict.is_met
        if stages.left < 1 or not (is_short or stages.outcome.status[0] == BUDGET):
            break
        reserve = objective.quotas[-1]
        worst = worst_values(reserve.outcomes(np.asarray(stages.latest)))
        # Those that only just hold are the likeliest to break next, and watching them saves stages.
        broken = int(np.sum(worst > objective.constraints.feasibility))
        count = int(_WATCHED * max(broken, len(worst) - reserve.needed)) + VECTOR
        watched = np.union1d(watched, reserve.members[np.argsort(-worst, kind="stable")[:count]])
        budget = first_budget(objective, stages.left) if is_short else stages.left
        is_feasible = stages.go_on(objective.also_watching(watched), budget=budget)
    return stages.concluded()
