"""The contract of every solver: a table of settings, and a function that searches in one run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcopt.parameters import Parameter
from hpcopt.problems.base import Problem
from hpcopt.problems.variables import Form
from hpcopt.solvers.run import Assignment, Outcome, Run, Settings


@dataclass(frozen=True)
class Solver:
    """Budgets, guesses, targets and the best so far are kept by the Run and the driver, and need no code here."""

    settings: Mapping[str, Parameter] | Callable[[Problem], Mapping[str, Parameter]]
    search: Callable[[Run], int]  # returns a status. Its result must depend on the run's key alone
    # A fast path: the same runs as `search`, to the bit, for several keys side by side on a KernelLandscape.
    fused: Callable[[Assignment, np.ndarray], Outcome] | None = None
    width: int = 1  # how many runs that takes to fill the lanes
    finds_fronts: bool = False
    needs_likelihood: bool = False  # and a LikelihoodLandscape, whose variables are continuous
    forms: tuple[Form, ...] = ("box",)
    effort: Callable[[Settings], float] = lambda settings: 1.0  # roughly proportional to a run's evaluations
    check: Callable[[Settings], None] = lambda settings: None
    prepare: Callable[[Assignment], None] = lambda assignment: None  # compiles, and may warn or refuse
    former_defaults: Callable[[Problem], Mapping[str, Any]] = lambda problem: {}  # of format version 1, where changed
    code: list[Any] = field(default_factory=list)  # the user's, if it is theirs
    place: str = ""  # of that code, quoted
