"""What a task does for a user's own problem, and can spare a built-in one."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from hpcopt.errors import Halt
from hpcopt.problems.checking import Checker
from hpcopt.tasks.isolation import Isolation

T = TypeVar("T")


class Safeguards:
    def __init__(self, problem: Any, note: Callable[[str], None]) -> None:
        function = getattr(problem, "main", None)
        self.is_own = is_own = bool(function) and not str(getattr(problem.main.source, "__module__", "")).startswith(
            "hpcopt."
        )
        self._isolation = Isolation(problem.functions()) if is_own else None
        self._checker = Checker(problem.main, note) if is_own else None

    @property
    def is_random(self) -> bool:
        return bool(self._isolation and self._isolation.draws)

    def each(self, keys: Iterable[int], compute: Callable[[slice], T]) -> list[T]:
        """`compute` of all the runs together or, if the code draws random numbers, of each with its own stream."""
        return self._isolation.each(keys, compute) if self._isolation else [compute(slice(None))]

    def check(
        self, candidate: np.ndarray, compiled: Callable[[np.ndarray], Any], interpreted: Callable[..., Any] | None
    ) -> None:
        """Against the interpreter, where that is cheap."""
        if self._isolation and self._checker and interpreted and not self._isolation.is_needed:
            states = self._isolation.states()
            try:
                self._checker.check(candidate, compiled, interpreted)
            except Halt:
                if not self._isolation.was_disturbed(states):
                    raise
