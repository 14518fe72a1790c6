"""A problem in use: its latest objective, and the safeguards that a user's own code needs and a built-in does not."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from hpcopt.parameters import OneOf
from hpcopt.problems.base import Outputs, Problem
from hpcopt.problems.objective import Objective
from hpcopt.store.records import Labelled
from hpcopt.store.study import CORRECTIONS
from hpcopt.tasks.base import Description, qualified
from hpcopt.tasks.isolation import Isolation
from hpcopt.usercode.arguments import Values
from hpcopt.usercode.checking import Checker, Disagreement

T = TypeVar("T")


class GuardedProblem:
    def __init__(self, problem: Problem, note: Callable[[str], None], solver_code: Sequence[Any] = ()) -> None:
        self.problem, code = problem, problem.code
        is_own = code is not None and not str(getattr(code.source, "__module__", "")).startswith("hpcopt.")
        self._checker = Checker(code) if code and is_own else None
        self._note = note
        self.isolation = Isolation([*problem.functions(), *solver_code]) if is_own or solver_code else None
        self.is_random = False  # whether the cost itself has been seen to draw
        self._verified: tuple[Values, bytes] | None = None
        self._latest: tuple[Values, Objective] | None = None

    def objective(self, values: Values) -> Objective:
        """The latest is kept, since most sweeps vary only the solver."""
        if self._latest is None or self._latest[0] != values:
            self._latest = values, self.problem.objective(values)
        return self._latest[1]

    def remember(self, values: Values, objective: Objective) -> None:
        self._latest = values, objective

    def each(self, keys: Iterable[int], compute: Callable[[slice], T]) -> list[T]:
        """`compute` of all the runs together or, if the code draws random numbers, of each with its own stream."""
        return self.isolation.each(keys, compute) if self.isolation else [compute(slice(None))]

    def try_out(self, values: Values) -> None:
        self.each([0], lambda _: self.problem.try_out(values))
        if self._checker:
            variables = self.objective(values).variables
            candidate = variables.nearest(variables.lower + 0.618 * (variables.upper - variables.lower))
            self.verify(values, candidate)
            if self.isolation and self.isolation.draws:
                self.each([0], lambda _: self._verify_random(values, candidate))
        self.is_random = bool(self.isolation and self.isolation.draws)

    def checks(self, values: Values, candidate: np.ndarray) -> Outputs:
        """Stops the job if compiled code is wrong here, and otherwise gives what is to be stored of other checks."""
        self.verify(values, candidate)
        return {} if self.is_random else self.problem.checks(values, candidate)

    def verify(self, values: Values, candidate: np.ndarray) -> None:
        """Against the interpreter, where that is cheap and the cost is not random."""
        if not (self._checker and self.isolation) or self.is_random:
            return
        if self._verified == (values, candidate.tobytes()):
            return
        problem, objective, states = self.problem, self.objective(values), self.isolation.states()
        try:
            if interpreted := problem.in_python(values):
                doubts = self._checker.check(candidate, problem.compiled(values, objective), interpreted)
            else:
                doubts = self._checker.follow(lambda: problem.steps(values, objective, candidate))
        except Disagreement:
            if not self.isolation.was_disturbed(states):
                raise
        else:
            for doubt in doubts if not self.isolation.was_disturbed(states) else ():
                self._note(doubt)
        self._verified = values, candidate.tobytes()

    def _verify_random(self, values: Values, candidate: np.ndarray) -> None:
        """A fault counts only if the steps themselves draw, since others may have been traced, and are then right."""
        assert self._checker
        assert self.isolation
        try:
            parts = self.problem.steps(values, self.objective(values), candidate)
        except Exception:
            return  # A run that meets this will report it.
        states = self.isolation.states()
        if (fault := self._checker.whole_number_fault(parts)) and self.isolation.was_disturbed(states):
            raise fault


def describe(kind: str, title: str, problem: Problem, table: Values) -> Description:
    """The problem's part of a task's description."""
    facts, defaults = problem.facts(), problem.defaults()
    details = facts.details | ({CORRECTIONS: dict(facts.corrections)} if facts.corrections else {})
    if not problem.objectives:
        known = [
            {"when": qualified("problem", defaults | changes), "cost": cost} for changes, cost in problem.best_known
        ]
        details |= {"best_known": known, "tolerance": problem.tolerance}
    return Description(
        kind=kind,
        title=facts.title or title,
        parameters=qualified("problem", problem.parameters),
        given=qualified("problem", problem.given(table)),
        identity=dict(facts.identity),
        labels=dict(facts.labels),
        constants={name: Labelled(*array) for name, array in facts.constants.items()},
        details=details,
        notes=list(facts.notes),
        reserved=_RESERVED | facts.reserved | frozenset(["violation", "feasible"] * problem.is_constrained),
        yielding={"problem.interpolation"} if isinstance(problem.parameters.get("interpolation"), OneOf) else set(),
        axes=qualified("problem", problem.axes()),
        best_cost=problem.best_cost if problem.best_known_code else None,
    )


_RESERVED = frozenset(
    {"cost", "evaluations", "evaluations_to_target", "control", "step", "state", "time", "target", "trajectory"}
    | {"objectives", "parameters", "solution", "objective", "parameter", "best_*", "baseline_*"}
)
