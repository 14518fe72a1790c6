"""Wraps a problem in the safeguards that a user's own code needs, and keeps its latest objective."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from hpcopt.parameters import OneOf, Parameter
from hpcopt.problems.base import Definition, Facts, FrontProblem, Outputs, Problem
from hpcopt.problems.interfaces import Checkable, Stepwise, is_users_code
from hpcopt.problems.objective import Objective
from hpcopt.store.records import Labelled
from hpcopt.store.study import CONSTRAINTS
from hpcopt.tasks.base import Description, qualified
from hpcopt.tasks.isolation import Isolation
from hpcopt.usercode.arguments import MAX_STEP, Values
from hpcopt.usercode.checking import Checker, Disagreement

T = TypeVar("T")
_RESERVED = frozenset(
    {"cost", "evaluations", "evaluations_to_target", "control", "step", "state", "time", "target", "trajectory"}
    | {"objectives", "parameters", "solution", "objective", "parameter", "best_*", "baseline_*"}
)


class GuardedProblem:
    def __init__(self, problem: Definition, note: Callable[[str], None], solver_code: Sequence[Any] = ()) -> None:
        self.problem, self._note = problem, note
        code = problem.code if isinstance(problem, Checkable) else None
        self._checker = Checker(code) if code and is_users_code(code) else None
        self.isolation = Isolation([*problem.functions(), *solver_code]) if self._checker or solver_code else None
        self.is_random = False  # This is set once the cost itself has been seen to draw.
        self._verified: tuple[Values, bytes] | None = None
        self._latest: tuple[Values, Objective] | None = None

    def objective(self, values: Values) -> Objective:
        """Return the objective at these values. The latest is kept, since most sweeps vary only the solver."""
        if self._latest is None or self._latest[0] != values:
            assert isinstance(self.problem, Problem)
            self._latest = values, self.problem.objective(values)
        return self._latest[1]

    def remember(self, values: Values, objective: Objective) -> None:
        self._latest = values, objective

    def each(self, keys: Iterable[int], compute: Callable[[slice], T]) -> list[T]:
        """Call `compute` for all runs together or, if the code draws random numbers, for each with its stream."""
        return self.isolation.each(keys, compute) if self.isolation else [compute(slice(None))]

    def try_out(self, values: Values) -> None:
        self.each([0], lambda _: self.problem.try_out(values))
        if self._checker:
            candidate = self.objective(values).variables.at(0.618) if isinstance(self.problem, Problem) else np.empty(0)
            self.verify(values, candidate)
            if self.isolation and self.isolation.draws:
                self.each([0], lambda _: self._verify_random(values, candidate))
        self.is_random = bool(self.isolation and self.isolation.draws)

    def checks(self, values: Values, candidate: np.ndarray) -> Outputs:
        """Stop the job if compiled code is wrong at this candidate, and otherwise return its `accuracy`."""
        self.verify(values, candidate)
        return self.accuracy(values, candidate)

    def accuracy(self, values: Values, candidate: np.ndarray) -> Outputs:
        if isinstance(self.problem, Checkable) and not self.is_random:
            return self.problem.accuracy(values, candidate)
        return {}

    def verify(self, values: Values, candidate: np.ndarray) -> None:
        """Check compiled code against the interpreter, where that is cheap and the cost is not random."""
        if not (self._checker and self.isolation) or self.is_random or self._verified == (values, candidate.tobytes()):
            return
        assert isinstance(self.problem, Checkable)
        states = self.isolation.states()
        try:
            doubts = self.problem.compare(self._checker, values, candidate)
        except Disagreement:
            if not self.isolation.was_disturbed(states):
                raise
        else:
            for doubt in doubts if not self.isolation.was_disturbed(states) else ():
                self._note(doubt)
        self._verified = values, candidate.tobytes()

    def _verify_random(self, values: Values, candidate: np.ndarray) -> None:
        """Look for faults of whole numbers. They count only if the steps draw, as others may have been traced."""
        if not (self._checker and self.isolation and isinstance(self.problem, Stepwise)):
            return
        try:
            parts = self.problem.steps(values, candidate)
        except Exception:
            return  # A run that meets this will report it.
        states = self.isolation.states()
        if (fault := self._checker.whole_number_fault(parts)) and self.isolation.was_disturbed(states):
            raise fault


def describe(title: str, problem: Definition, facts: Facts, table: Values) -> Description:
    """Return the problem's part of a task's description."""
    details = facts.details | {"declares": [*facts.declares, *[CONSTRAINTS] * problem.is_constrained]}
    if not isinstance(problem, FrontProblem):
        defaults = problem.defaults()
        known = [{"when": qualified("problem", defaults | changes), "cost": cost} for changes, cost in facts.best_known]
        details |= {"best_known": known, "tolerance": facts.tolerance}
    return Description(
        kind=facts.kind,
        title=title,
        parameters=qualified("problem", problem.parameters),
        given=qualified("problem", problem.given(table)),
        identity=dict(facts.identity),
        labels=dict(facts.labels),
        constants={name: Labelled(*array) for name, array in facts.constants.items()},
        details=details,
        notes=list(facts.notes),
        reserved=_RESERVED | facts.reserved | frozenset(["violation", "feasible"] * problem.is_constrained),
        yielding={f"problem.{name}" for name, one in problem.parameters.items() if _is_new_setting(name, one)},
        axes=qualified("problem", facts.axes),
        usual_count=facts.usual_count,
        best_cost=facts.best_cost,
    )


def _is_new_setting(name: str, parameter: Parameter) -> bool:
    return parameter is MAX_STEP or (name == "interpolation" and isinstance(parameter, OneOf))


def one_row(outputs: Outputs) -> dict[str, Labelled]:
    return {name: Labelled(dims, np.array([data], float)) for name, (dims, data) in outputs.items()}
