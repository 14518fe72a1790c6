"""The one kind of problem: parameters, and for each setting of them an objective to search."""

import copy
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from hpcopt.errors import InputError
from hpcopt.problems.objective import Objective
from hpcopt.problems.variables import Form
from hpcopt.store.compromise import scaled_norms
from hpcopt.usercode.arguments import Parameterised, Values
from hpcopt.usercode.best_known import best_cost_at
from hpcopt.usercode.callables import Adapted
from hpcopt.usercode.steps import Steps

if TYPE_CHECKING:
    from hpcopt.problems.fit.specification import FitSpecification

Outputs = dict[str, tuple[tuple[str, ...], Any]]  # arrays to store, by name, with the names of their dimensions
COMPROMISE = "compromise"
_MOST_TRIALS, _TRIAL_SECONDS = 100_000, 5.0


def comparable(costs: Any, constraints: Any) -> Any:
    """What the interpreter checks of a candidate. A violation has 1 added, as it is often within rounding of 0."""
    return np.append(costs, 1 + np.max(constraints, initial=0)) if len(constraints) else costs


def has_any_cost(objective: Objective) -> bool:
    """Whether a wide look finds a candidate with a finite cost, or one that only breaks a constraint."""
    rng, began, count = np.random.default_rng(0), time.monotonic(), 4
    while count < _MOST_TRIALS and time.monotonic() - began < _TRIAL_SECONDS:
        if np.isfinite(objective.costs(objective.scattered(rng, min(count, 10**6 // objective.variables.size)))).any():
            return True
        count *= 2
    return False


@dataclass
class Facts:
    """What a problem tells the store about itself; see tasks/base.py."""

    labels: dict[str, list[Any]] = field(default_factory=dict)
    constants: Outputs = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    identity: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    title: str = ""  # of the whole job, where "solver on problem" says too little
    reserved: frozenset[str] = frozenset()
    corrections: dict[str, str] = field(default_factory=dict)  # by name: what has changed its results since a release


class Problem(Parameterised, ABC):
    objectives: Sequence[str] = ()  # their names, if it has a front; otherwise it has one cost
    form: Form = "box"
    is_constrained = False
    is_smooth_likelihood = False  # whether its objective is a LikelihoodObjective without whole numbers
    code: Adapted | None = None  # the user's function that messages name
    best_known: Sequence[tuple[dict[str, Any], float]] = ()  # parameters that differ from the defaults, and the cost
    # A function of `p` in place of those. It decides no result, so it is not among the `functions`.
    best_known_code: Adapted | None = None
    tolerance = 0.001
    solver_defaults: Mapping[str, Any] = {}  # settings that suit it better than a solver's own defaults

    def for_job(self, table: Mapping[str, Any]) -> Self:
        """A copy for one job, whose [problem] section this is."""
        return copy.copy(self)

    def given(self, table: Mapping[str, Any]) -> Mapping[str, Any]:
        """The values that a [problem] section gives to its parameters."""
        return table

    def axes(self) -> dict[str, list[Any]]:
        """Parameters that every job sweeps, and their values."""
        return {}

    def facts(self) -> Facts:
        return Facts()

    def functions(self) -> list[Callable[..., Any]]:
        """The user's code that decides its costs."""
        return []

    def structure(self) -> object:
        """All else that does, apart from parameters."""
        return None

    def check(self, values: Values) -> None:
        """Refuse parameters that are valid alone but not together. It is called for every point, so must be quick."""

    def best_cost(self, values: Values) -> float | None:
        """What `best_known_code` gives at these values."""
        return best_cost_at(self.best_known_code, self.arguments(values)) if self.best_known_code else None

    def try_out(self, values: Values) -> None:
        """Run the problem's code and compile it, explaining any mistake by file and line."""

    def effort(self, values: Values) -> float:
        """Roughly proportional to the time of one evaluation."""
        return 1.0

    @abstractmethod
    def objective(self, values: Values) -> Objective: ...

    def in_python(self, values: Values) -> Callable[[np.ndarray], Any] | None:
        """Evaluates a candidate by the interpreter. None if the objective does so anyway, or it has `steps`."""
        return None

    def compiled(self, values: Values, objective: Objective) -> Callable[[np.ndarray], Any]:
        """What `in_python` must agree with."""
        return lambda candidate: comparable(*(part[0] for part in objective.measure(candidate[None])))

    def steps(self, values: Values, objective: Objective, candidate: np.ndarray) -> list[Steps]:
        """What the interpreter checks of a model's trajectory."""
        return []

    def why_no_cost(self, values: Values) -> str:
        """The message of a run that found no finite cost."""
        what = "the cost or a constraint" if self.is_constrained else "the cost"
        return f"{what} was NaN or infinite everywhere that the solver looked"

    def candidate(self, values: Values, given: Any, key: str, is_guess: bool) -> np.ndarray:
        """The natural values of all variables, from what a user gave under `key`. A guess may be rough."""
        raise InputError(f"{key} needs a problem with bounded variables, and this is a discrete one")

    def cost(self, values: Values, natural: np.ndarray) -> float:
        """Of exactly these values."""
        return float(self.objective(values).measure(natural[None]).costs[0])

    def changes(self, values: Values) -> list[str]:
        """How its numbers may differ from those of the release that wrote format version 1."""
        return []

    def outputs(self, values: Values, objective: Objective, solutions: np.ndarray) -> Outputs:
        """What is stored of the solutions that matter: a point's best run, or the picks from a front."""
        return {}

    def checks(self, values: Values, candidate: np.ndarray) -> Outputs:
        """What is stored of how far a solution's cost can be trusted."""
        return {}

    def coordinates(self, values: Values) -> dict[str, Any]:
        """Of those outputs, where they depend on the parameters."""
        return {}

    # The rest is for problems with a front.

    def as_fit(self, table: Mapping[str, Any], swept: Collection[str]) -> "FitSpecification | None":
        """Itself as a model and observations, if it can be put so, for a solver that finds no fronts."""
        return None

    def named(self, values: Values, objective: Objective, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The natural values of the labelled parameters in each row, and their bounds."""
        variables = objective.variables
        return variables.natural(rows), np.column_stack([variables.low, variables.high])

    def norms(self, scores: np.ndarray) -> np.ndarray:
        """Shaped (solution, pick). Each pick is the solution with the least norm, and the last is the compromise."""
        return scaled_norms(scores)
