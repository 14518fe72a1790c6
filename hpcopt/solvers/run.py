"""One run as its solver sees it. It evaluates candidates, counts them, keeps the best, and enforces the budget."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcopt.problems.objective import NoisyObjective, Objective

Settings = Mapping[str, Any]
State = dict[str, np.ndarray]

STATUSES = ("converged", "stalled", "budget")
CONVERGED, STALLED, BUDGET = range(3)
RUNNING = -1
UNLIMITED = 2**62
_LEADERS, _FINAL_ROUNDS, _FINAL_SHARE = 3, 10, 0.2


class Assignment(NamedTuple):
    """The objective, settings and limits that all runs of a point have in common."""

    objective: Objective
    settings: Settings
    targets: np.ndarray  # The target costs go from the highest to the lowest.
    guess: np.ndarray | None = None  # The guess is in search coordinates.
    budget: int = UNLIMITED


class Hooks(NamedTuple):
    """The means by which a run in generations is saved and resumed, and has its candidates scored elsewhere."""

    saved: State | None = None
    save: Callable[[State, float], None] | None = None  # This takes the state, and the share of the run that is done.
    score: Callable[[np.ndarray, float], np.ndarray] | None = None  # This takes the candidates, and that share.


class Outcome(NamedTuple):
    """The result of any solver, with one row per run."""

    cost: np.ndarray
    evaluations: np.ndarray
    solution: np.ndarray  # The solution is in search coordinates.
    reached: np.ndarray  # Each target was reached after so many evaluations, or never if this is NaN.
    status: np.ndarray
    # With several objectives, each run has scores and solutions.
    fronts: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    @classmethod
    def blank(cls, runs: int, size: int, targets: int) -> "Outcome":
        reached = np.full((runs, targets), np.nan)
        return cls(np.full(runs, np.inf), np.zeros(runs), np.zeros((runs, size)), reached, np.zeros(runs))

    @classmethod
    def joined(cls, parts: Sequence["Outcome"]) -> "Outcome":
        cost, evaluations, solution, reached, status = map(
            np.concatenate, zip(*(one[:5] for one in parts), strict=True)
        )
        return cls(cost, evaluations, solution, reached, status)

    def part(self, rows: Any) -> "Outcome":
        return Outcome(**{name: column[rows] for name, column in self._asdict().items() if name != "fronts"})

    def keep(self, row: int, run: "Run") -> None:
        self.cost[row], self.evaluations[row] = run.best, run.evaluations
        self.solution[row], self.reached[row] = run.solution, run.reached

    def stall_unsolved(self, ceiling: float) -> None:
        self.status[(self.cost >= ceiling) & (self.status == CONVERGED)] = STALLED

    def go_on(self, rows: Any, later: "Outcome") -> None:
        """Add what these runs have done since. An earlier result stands unless the later one beats it."""
        is_beaten = later.cost < self.cost[rows]
        self.reached[rows] = np.fmin(self.reached[rows], self.evaluations[rows, None] + later.reached)
        self.solution[rows] = np.where(is_beaten[:, None], later.solution, self.solution[rows])
        self.cost[rows], self.status[rows] = np.where(is_beaten, later.cost, self.cost[rows]), later.status
        self.evaluations[rows] += later.evaluations


class BudgetSpent(BaseException):
    """The signal that ends a search. It is no Exception, so that a user's solver does not catch it by accident."""


def generator(key: int) -> np.random.Generator:
    return np.random.Generator(np.random.Philox(key=key))


class Run:
    def __init__(self, assignment: Assignment, key: int, hooks: Hooks = Hooks()) -> None:  # noqa: B008
        self.objective, self.settings, self.targets, self.guess, self.budget = assignment
        self.variables, self.key, self.hooks = self.objective.variables, key, hooks
        self.evaluations, self.best, self.solution = 0, np.inf, np.zeros(self.variables.size)
        self.reached = np.full(len(self.targets), np.nan)
        self.front: tuple[np.ndarray, np.ndarray] | None = None
        self.evaluate: Callable[[np.ndarray], np.ndarray] = self.objective.costs

    @functools.cached_property
    def rng(self) -> np.random.Generator:
        return generator(self.key)

    @property
    def left(self) -> int:
        return self.budget - self.evaluations

    def allowed(self, candidates: np.ndarray) -> np.ndarray:
        return self.variables.nearest(candidates)

    def cost(self, candidates: np.ndarray, in_turn: bool = False) -> np.ndarray:
        """Evaluate the nearest rows that the problem allows. If they exceed the budget, the search ends there.

        A target is reached at the end of the call or, if `in_turn`, at the row that reaches it.
        """
        if not self.left:
            raise BudgetSpent
        rows = self.allowed(candidates[: self.left])
        costs = self.evaluate(rows)
        self.offer(rows, costs, in_turn)
        if len(rows) < len(candidates):
            raise BudgetSpent
        return costs

    def spend(self, evaluations: int) -> None:
        """Count evaluations of points that are no solutions, such as those of a gradient, before making them."""
        if evaluations > self.left:
            raise BudgetSpent
        self.evaluations += evaluations

    def offer(self, candidates: np.ndarray, costs: np.ndarray, in_turn: bool = False) -> None:
        """Count evaluated candidates, and keep the best if it is the best yet."""
        self.evaluations += len(costs)
        if costs.ndim == 1 and costs[best := costs.argmin()] < self.best:
            self.improve(candidates[best], float(costs[best]), costs if in_turn else None)

    def improve(self, candidate: np.ndarray, cost: float, costs: np.ndarray | None = None) -> None:
        if len(self.targets) and cost <= self.targets[0]:
            for target in np.flatnonzero((cost <= self.targets) & (self.best > self.targets)):
                later = 0 if costs is None else len(costs) - 1 - np.argmax(costs <= self.targets[target])
                self.reached[target] = self.evaluations - later
        self.best, self.solution = cost, candidate.copy()

    def conclude(self) -> None:
        """Settle the result, once the search is over."""

    def state(self) -> State:
        """Return all that the run has to remember across a restart."""
        state = {"run.evaluations": np.array(self.evaluations), "run.best": np.array(self.best)}
        state |= {"run.solution": self.solution, "run.reached": self.reached}
        if "rng" in vars(self):
            bits: Any = self.rng.bit_generator.state
            flags = [bits[name] for name in ("buffer_pos", "has_uint32", "uinteger")]
            state["run.rng"] = np.concatenate([bits["state"]["counter"], bits["buffer"], np.array(flags, np.uint64)])
        return state

    def restore(self, saved: State) -> State:
        """Take back what `state` saved, and return the solver's part of the checkpoint."""
        if "run.best" in saved:  # Format version 1 saved only the solver's part.
            self.evaluations, self.best = int(saved["run.evaluations"]), float(saved["run.best"])
            self.solution, self.reached = saved["run.solution"].copy(), saved["run.reached"].copy()
        if (numbers := saved.get("run.rng")) is not None:
            bits: Any = self.rng.bit_generator.state
            bits["state"]["counter"], bits["buffer"] = numbers[:4], numbers[4:8]
            flags = dict(zip(("buffer_pos", "has_uint32", "uinteger"), numbers[8:].tolist(), strict=True))
            self.rng.bit_generator.state = bits | flags
        return {name: array.copy() for name, array in saved.items() if not name.startswith("run.")}


class NoisyRun(Run):
    """Noisy costs of different calls cannot be compared, so the leaders of each meet again on fresh trials."""

    objective: NoisyObjective

    def __init__(self, assignment: Assignment, key: int) -> None:
        super().__init__(assignment, key)
        self._whole_budget, self._leaders = self.budget, list[np.ndarray]()
        self.budget -= int(_FINAL_SHARE * (self.budget - 1)) + 1
        self.evaluate = lambda rows: self.objective.simulated(rows, self.rng)

    def allowed(self, candidates: np.ndarray) -> np.ndarray:
        return candidates

    def offer(self, candidates: np.ndarray, costs: np.ndarray, in_turn: bool = False) -> None:
        self.evaluations += len(costs)
        self._leaders.append(candidates[np.argsort(costs, kind="stable")[:_LEADERS]])

    def conclude(self) -> None:
        if self._leaders:
            room = (self._whole_budget - 1 - self.evaluations) // _FINAL_ROUNDS
            finalists = np.unique(np.concatenate(self._leaders[::-1])[: max(1, room)], axis=0)
            rounds = [self.evaluate(finalists) for _ in range(_FINAL_ROUNDS if room else 0)]
            self.evaluations += len(rounds) * len(finalists)
            answer = finalists[[np.argmin(sum(rounds))]]
            super().offer(answer, self.objective.costs(answer))


def note_targets(targets: Any, count: int, reached: Any, passed: int, best: float, evaluations: int) -> int:
    """Note the targets that a fused loop has reached, as a Run does. Take and return how many have been passed."""
    while passed < count and best <= targets[passed]:
        reached[passed] = evaluations
        passed += 1
    return passed
