"""The contract of every solver: a table of settings, and a function that searches in one run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hpcopt.parameters import Parameter
from hpcopt.problems.base import Problem
from hpcopt.problems.variables import Form
from hpcopt.solvers.run import Assignment, Outcome, Run, Settings


class Part(NamedTuple):
    """Runs of one point."""

    assignment: Assignment
    keys: np.ndarray


@dataclass(frozen=True)
class Solver:
    """Budgets, guesses, targets and the best so far are kept by the Run and the driver, and need no code here."""

    settings: Mapping[str, Parameter] | Callable[[Problem], Mapping[str, Parameter]]
    search: Callable[[Run], int] | None = None  # returns a status. Its result must depend on the run's key alone
    # Several keys side by side on a CompiledObjective. If there is a `search` too, they are the same runs, to the bit.
    fused: Callable[[Assignment, np.ndarray], Outcome] | None = None
    # In place of both, where the runs of several points can share the lanes. It evaluates a guess itself.
    pooled: Callable[[Sequence[Part]], list[Outcome]] | None = None
    width: int = 1  # how many runs it takes to fill the lanes
    finds_its_start: bool = False  # if not, the driver looks further whenever a run has found no solution
    stops_at_limits: bool = False  # whether its moves are too few at a time to follow a constraint that binds
    finds_fronts: bool = False
    needs_likelihood: bool = False  # and a LikelihoodObjective, whose variables are continuous
    forms: tuple[Form, ...] = ("box",)
    effort: Callable[[Settings], float] = lambda settings: 1.0  # roughly proportional to a run's evaluations
    check: Callable[[Settings], None] = lambda settings: None
    prepare: Callable[[Assignment], None] = lambda assignment: None  # compiles, and may warn or refuse
    former_defaults: Callable[[Problem], Mapping[str, Any]] = lambda problem: {}  # of format version 1, where changed
    changes: str = ""  # to its results since that version
    code: list[Any] = field(default_factory=list)  # the user's, if it is theirs
    place: str = ""  # of that code, quoted
