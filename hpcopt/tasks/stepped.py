"""Tasks whose runs go generation by generation, so that they can be checkpointed and their evaluations spread."""

import time
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from hpcopt.store.records import CHECKPOINT_SECONDS, Batch, Checkpoint, Labelled, State
from hpcopt.tasks.base import GroupTask
from hpcopt.tasks.chunk import Group, Point


class SteppedTask(GroupTask):
    """A run is a chain of states. Each depends only on the point, the key, the state before and its scores."""

    spread = "auto"  # or "population", or "runs": what is divided among ranks; it never changes a result

    @abstractmethod
    def begin(self, point: Point, key: int) -> State:
        """The first state."""

    @abstractmethod
    def candidates(self, point: Point, state: State) -> np.ndarray | None:
        """The rows to evaluate next, or None once the run is over."""

    def share_done(self, point: Point, state: State) -> float:
        """For the progress display."""
        return 0.0

    @abstractmethod
    def evaluate(self, point: Point, key: int, candidates: np.ndarray) -> np.ndarray:
        """One row of scores per candidate, the same bit for bit whichever others are evaluated with it."""

    @abstractmethod
    def advance(self, point: Point, key: int, state: State, scores: np.ndarray) -> State:
        """The next state."""

    @abstractmethod
    def result(self, point: Point, state: State) -> dict[str, Labelled]:
        """What is stored of one finished run."""

    def batch(self, point: Point, cell: int, state: State) -> Batch:
        values = self.result(point, state)
        return Batch(
            np.array([cell]), {name: Labelled(dims, np.array([data])) for name, (dims, data) in values.items()}
        )

    def run(self, group: Group) -> Iterator[Batch | Checkpoint]:
        point = group.point
        for cell, key in zip(group.cells.tolist(), group.keys.tolist(), strict=True):
            state = group.saved.get(cell) or self.begin(point, key)
            saved_at = time.monotonic()
            while (candidates := self.candidates(point, state)) is not None:
                if group.score:
                    scores = group.score(cell, candidates, self.share_done(point, state))
                else:
                    scores = self.evaluate(point, key, candidates)
                state = self.advance(point, key, state, scores)
                if time.monotonic() - saved_at > CHECKPOINT_SECONDS:
                    saved_at = time.monotonic()
                    yield Checkpoint(cell, state, self.share_done(point, state))
            yield self.batch(point, cell, state)
