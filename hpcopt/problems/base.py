"""A problem is an objective over variables, for each setting of its parameters. See also interfaces.py."""

import copy
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np

from hpcopt.problems.objective import Objective
from hpcopt.problems.variables import Form
from hpcopt.store.compromise import scaled_norms
from hpcopt.store.study import COSTS, FRONTS, SEARCHES, TRAJECTORIES
from hpcopt.usercode.arguments import Parameterised, Values

Outputs = dict[str, tuple[tuple[str, ...], Any]]  # Each array to store comes with the names of its dimensions.
# "box" has one cost, and "front" several. "likelihood" is a box with a LikelihoodObjective and no whole numbers.
ProblemForm = Form | Literal["front", "likelihood"]
COMPROMISE = "compromise"
_MOST_TRIALS, _TRIAL_SECONDS = 100_000, 5.0


@dataclass
class Facts:
    """The facts that a problem gives the job and the store. `Description` in tasks/base.py explains most fields."""

    labels: dict[str, list[Any]]
    constants: Outputs = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    identity: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    title: str = "$solver on $problem"
    kind: str = "multistart"
    declares: tuple[str, ...] = (COSTS, SEARCHES, TRAJECTORIES)  # The store will hold these kinds of result.
    reserved: frozenset[str] = frozenset()
    axes: dict[str, list[Any]] = field(default_factory=dict)
    usual_count: int = 1
    # Each entry has the parameters that are changed, and the cost.
    best_known: Sequence[tuple[dict[str, Any], float]] = ()
    best_cost: Callable[[Mapping[str, Any]], float | None] | None = None
    tolerance: float = 0.001  # A run hits if it comes this close to the best known cost.


@dataclass
class FrontFacts(Facts):
    kind: str = "calibration"
    declares: tuple[str, ...] = (COSTS, FRONTS)


class Definition(Parameterised, ABC):
    """The thing that a job's [problem] names. Only a model without controls is not also a `Problem`."""

    is_constrained = False

    @abstractmethod
    def facts(self) -> Facts: ...

    def given(self, table: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the values that a [problem] section gives to the parameters."""
        return table

    def functions(self) -> list[Callable[..., Any]]:
        """Return the user's functions that decide the results."""
        return []

    def structure(self) -> object:
        """Return all that decides the results, apart from `functions` and the parameters."""
        return None

    def check(self, values: Values) -> None:
        """Refuse parameters that are valid alone but not together. It is called for every point, so must be quick."""

    def try_out(self, values: Values) -> None:
        """Run the code and compile it, explaining any mistake by file and line."""


class Problem(Definition):
    form: ProblemForm = "box"

    @abstractmethod
    def objective(self, values: Values) -> Objective: ...

    @property
    def is_discrete(self) -> bool:
        return self.form in ("permutation", "categorical")

    def for_job(self, table: Mapping[str, Any]) -> Self:
        """Return a copy for the job that has this [problem] section."""
        return copy.copy(self)

    def effort(self, values: Values) -> float:
        """Return a number that is roughly proportional to the time of one evaluation."""
        return 1.0

    def why_no_cost(self, values: Values) -> str:
        what = "the cost or a constraint" if self.is_constrained else "the cost"
        return f"{what} was NaN or infinite everywhere that the solver looked"

    def outputs(self, values: Values, objective: Objective, solutions: np.ndarray) -> Outputs:
        """Return what is stored of a point's best run, or of the picks from a front."""
        return {}


class FrontProblem(Problem):
    """A problem with several objectives, whose result is a Pareto front."""

    form: ProblemForm = "front"
    objectives: Sequence[str]
    solver_defaults: Mapping[str, Any] = {}  # These suit the problem better than the solver's own defaults.

    def try_out(self, values: Values) -> None:
        objective = self.objective(values)
        objective.costs(objective.baseline[None])

    def named(self, values: Values, objective: Objective, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the natural values of the labelled parameters in each row, and their bounds."""
        variables = objective.variables
        return variables.natural(rows), np.column_stack([variables.low, variables.high])

    def norms(self, scores: np.ndarray) -> np.ndarray:
        """Return norms shaped (solution, pick). Each pick has the least norm, and the last pick is the compromise."""
        return scaled_norms(scores)


def has_any_cost(objective: Objective) -> bool:
    """Tell whether a wide random search finds a candidate with a finite cost, or one that only breaks a constraint."""
    rng, began, count = np.random.default_rng(0), time.monotonic(), 4
    while count < _MOST_TRIALS and time.monotonic() - began < _TRIAL_SECONDS:
        if np.isfinite(objective.costs(objective.scattered(rng, min(count, 10**6 // objective.variables.size)))).any():
            return True
        count *= 2
    return False
