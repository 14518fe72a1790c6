"""Several plans that share their rounds, so that together they keep the ranks busy."""

from collections.abc import Generator, Mapping, Sequence
from typing import Any, Generic, TypeVar

Asked = TypeVar("Asked")
Found = TypeVar("Found")


class Lockstep(Generic[Asked, Found]):
    """Numbered plans. `asking` has what each unfinished one wants next, and `found` what the others returned."""

    def __init__(self, plans: Sequence[Generator[Asked, Any, Found]]) -> None:
        self._plans = plans
        self.asking: dict[int, Asked] = {}
        self.found: dict[int, Found] = {}
        self.answer(dict.fromkeys(range(len(plans))))

    def answer(self, answers: Mapping[int, Any]) -> None:
        """Send each plan its answer. A plan that gets none is given up."""
        self.asking = {}
        for number, answer in answers.items():
            try:
                self.asking[number] = self._plans[number].send(answer)
            except StopIteration as end:
                self.found[number] = end.value
