"""All groups of a joint fit: their cost as a function of the shared parameters, with their own ones fitted."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcopt.inference.bootstrap import for_simulated
from hpcopt.problems.fit.problem import FitProblem
from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.problems.likelihood.penalties import Quadratic
from hpcopt.solvers.lm.descent import descend
from hpcopt.solvers.lm.state import Rules
from hpcopt.store.records import State
from hpcopt.usercode.arguments import Values

EXACT = Rules(iterations=200, tolerance=1e-9, radius=0.1)
_NEAR = 0.1  # A Quadratic that was taken on the way serves within so many standard errors of its centre.


class Survey(NamedTuple):
    """The groups, each fitted at some values of the shared parameters. Every array has the group first."""

    x: np.ndarray  # These are the variables of each group.
    costs: np.ndarray
    gradients: np.ndarray  # This and the next are by the shared parameters, while the others follow them.
    matrices: np.ndarray
    slopes: np.ndarray  # This says how each variable moves with each shared one.

    @property
    def cost(self) -> float:
        return float(self.costs.sum())


class JointGroups:
    def __init__(self, problem: FitProblem, values: Values) -> None:
        """`values` are those of any one group. A fit that shares nothing has only that group."""
        self.problem, self.variables, request = problem, problem.variables, problem.request
        self.values = [problem.in_group(values, one) for one in problem.data.series] if request.shared else [values]
        self.is_shared = np.isin(request.unknowns, request.shared)
        self.shared, self.own = (np.flatnonzero(self.is_shared[: self.variables.size] == is_so) for is_so in (1, 0))

    @functools.cached_property
    def objectives(self) -> list[LikelihoodObjective]:
        return list(map(self.problem.joint_objective, self.values))

    def moved(self, x: np.ndarray, slopes: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """Guess the groups' variables at other values of the shared ones."""
        x = np.clip(x + slopes @ (shared - x[0, self.shared]), self.variables.lower, self.variables.upper)
        x[:, self.shared] = shared
        return np.asarray(x)

    def survey(
        self, starts: Sequence[np.ndarray], rules: Rules = EXACT, datasets: Sequence[np.ndarray] | None = None
    ) -> list[Survey]:
        """Fit each group from each start, which is shaped (group, variable). Simulated `datasets` go by group."""
        size, rows, found = self.variables.size, np.swapaxes(np.array(starts), 0, 1), []
        for number, objective in enumerate(self.objectives):
            objective, data = (objective, None) if datasets is None else (for_simulated(objective), datasets[number])
            end = descend(objective, objective.whole(rows[number]), rules, self.is_shared, data)
            found.append((end.x[:, :size], end.cost, end.gradient[:, :size], end.matrix[:, :size, :size]))
        return [
            self._reduced(*one) for one in zip(*(np.stack(part, 1) for part in zip(*found, strict=True)), strict=True)
        ]

    def _reduced(self, x: np.ndarray, costs: np.ndarray, gradients: np.ndarray, matrices: np.ndarray) -> Survey:
        """Eliminate each group's own variables, by the Schur complement of its matrix."""
        shared, own, variables = self.shared, self.own, self.variables
        gradients, matrices = (np.nan_to_num(array, posinf=0, neginf=0) for array in (gradients, matrices))
        # A variable that presses on its bound gets so stiff that it stays there.
        room = np.where(gradients < 0, variables.upper - x, x - variables.lower)
        spans = variables.upper - variables.lower
        stiffness = (np.abs(gradients) / np.maximum(room, 1e-15 * spans) + 1e-6 / spans**2)[:, own]
        block = matrices[:, own][:, :, own] + stiffness[:, None] * np.eye(len(own))
        scales = np.sqrt(np.abs(np.diagonal(block, axis1=1, axis2=2)))[:, :, None]
        scaled = block / scales / np.swapaxes(scales, 1, 2) + 1e-13 * np.eye(len(own))
        slopes = np.zeros((len(x), variables.size, len(shared)))
        slopes[:, shared] = np.eye(len(shared))
        slopes[:, own] = -np.linalg.solve(scaled, matrices[:, own][:, :, shared] / scales) / scales
        reduced = matrices[:, shared] @ slopes
        return Survey(x, costs, (gradients[:, None] @ slopes)[:, 0], (reduced + np.swapaxes(reduced, 1, 2)) / 2, slopes)

    def widened(self, x: np.ndarray, cost: float, gradient: np.ndarray, matrix: np.ndarray) -> Quadratic:
        """Return a quadratic function of the shared parameters as one of all a group's variables."""
        found = Quadratic.zero(self.variables.size)._replace(centre=x[: self.variables.size].copy(), cost=cost)
        found.gradient[self.shared], found.matrix[np.ix_(self.shared, self.shared)] = gradient, matrix
        return found


class TooFar(Exception):
    """A profile has left the range of its Quadratic, and its run was not given the other groups."""


class OtherGroups:
    """The rise in the other groups' cost from the joint optimum, as one group sees it.

    Close to the optimum a Quadratic stands for it, whose radius has been measured. Further out the groups are fitted.
    """

    def __init__(self, groups: JointGroups, member: int, given: State) -> None:
        self._groups, self._member, self._given = groups, member, given
        self._first = Quadratic.unpacked(given["others"], groups.variables.size)
        self._latest: tuple[Quadratic, Survey] | None = None

    def _distance(self, x: np.ndarray, quadratic: Quadratic) -> float:
        move = x[self._groups.shared] - quadratic.centre[self._groups.shared]
        return float(np.sqrt(move @ self._given["metric"] @ move))

    def near(self, x: np.ndarray) -> Quadratic:
        groups, given = self._groups, self._given
        if self._distance(x, self._first) <= max(float(given["radius"]), _NEAR):
            return self._first.about(x)
        if "groups" not in given:
            raise TooFar
        if self._latest and self._distance(x, self._latest[0]) <= _NEAR:
            return self._latest[0].about(x)
        known = (self._latest[1].x, self._latest[1].slopes) if self._latest else self._optimum()
        (found,) = groups.survey([groups.moved(*known, x[groups.shared])], EXACT._replace(tolerance=1e-7))
        cost, gradient, matrix = (np.delete(part, self._member, 0).sum(axis=0) for part in found[1:4])
        quadratic = groups.widened(x, cost - np.delete(given["costs"], self._member).sum(), gradient, matrix)
        self._latest = (quadratic, found) if found.cost < np.inf else self._latest
        return quadratic

    def _optimum(self) -> tuple[np.ndarray, np.ndarray]:
        return self._given["groups"][:, : self._groups.variables.size], self._given["slopes"]
