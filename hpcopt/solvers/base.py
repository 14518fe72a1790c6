"""The contract of every solver: a table of settings, and a search."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpcopt.parameters import Parameter
from hpcopt.solvers.run import Assignment, Outcome, Run, Settings

if TYPE_CHECKING:  # An import at run time would make the problems' sources a part of every solver's cache key.
    from hpcopt.problems.base import Problem, ProblemForm


class Part(NamedTuple):
    """The keys of some runs of one point."""

    assignment: Assignment
    keys: np.ndarray


class FusedSearch(NamedTuple):
    """A search that makes several runs of one point side by side, on a CompiledObjective."""

    runs: Callable[[Assignment, np.ndarray], Outcome]
    width: int  # It takes so many runs to fill the lanes.
    plain: Callable[[Run], int] | None = None  # This makes the same runs, to the bit, on any objective.
    finds_its_start: bool = False  # If not, the driver looks further whenever a run has found no solution.
    stops_at_limits: bool = False  # A search that moves few entries at a time cannot follow a constraint that binds.


class PooledSearch(NamedTuple):
    """A search in which the runs of several points share the lanes. It evaluates a guess, or finds a start, itself."""

    runs: Callable[[Sequence[Part]], list[Outcome]]
    width: int


@dataclass(frozen=True)
class Solver:
    """A run's result must depend on its key alone. The Run and the driver see to budgets, guesses and targets."""

    settings: Mapping[str, Parameter] | Callable[["Problem"], Mapping[str, Parameter]]
    search: Callable[[Run], int] | FusedSearch | PooledSearch  # A function makes one run, and returns its status.
    forms: tuple["ProblemForm", ...] = ("box", "likelihood")  # The solver takes problems of these forms.
    effort: Callable[[Settings], float] = lambda settings: 1.0  # This is roughly proportional to a run's evaluations.
    check: Callable[[Settings], None] = lambda settings: None
    prepare: Callable[[Assignment], None] = lambda assignment: None  # This compiles, and may warn or refuse.

    @property
    def finds_fronts(self) -> bool:
        return "front" in self.forms


@dataclass(frozen=True, kw_only=True)
class OwnSolver(Solver):
    function: Callable[..., Any]
    place: str  # Messages quote this, the function's first line.
