"""The interfaces through which the engine sees a job and its plans."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from hpcopt.store.origin import Origin
from hpcopt.store.reader import Store
from hpcopt.store.records import Batch, Checkpoint, Failure, State
from hpcopt.store.study import Study


class FollowUp(Protocol):
    """Further runs for each point, which depend on its best run and on each other. Planning them runs no user code."""

    title: str
    at_once: int  # So many plans go side by side.

    def pending(self, store: Store) -> list["Steps"]:
        """Return a plan for each point, or each set of points that go together, that still lacks its results."""

    def trial(self, study: Study, sample: Batch) -> tuple["Steps", int] | None:
        """Return a plan that follows from a sample of runs, and the number of such plans in the whole job."""


# A plan yields the inputs of runs that can go side by side, is sent their outputs, and returns what to store.
Steps = Generator[list[State], list[State], Batch]


class Round(NamedTuple):
    """The runs that a plan wants next, all of which can go side by side."""

    cells: np.ndarray | None = None  # Each cell of the store has a flag, which is cleared as the cell is dealt.
    total: int = 0  # So many of the job's runs are finished after this round.
    first_runs: int = 0  # This many runs of every point are dealt before any point's other runs.
    budget: int = 0  # The job will have so many runs when all rounds are over, if the plan knows.
    inputs: Sequence[State] = ()  # The plan is sent the output of each of these further runs, or None if it failed.
    results: Sequence[Batch] = ()  # Earlier further runs have led to these results.


Rounds = Generator[Round, Any, None]


class Work(Protocol):
    """A loaded job. It lives in computing processes only, so that no rank ever runs the user's code."""

    study: Study
    defaults: dict[str, Any]
    notes: list[str]  # These are shown to the user, and computing may add to them.
    width: int  # So many runs fill the lanes.
    run_time_limit: float | None
    sources: Any  # This holds the user's files as they were read.
    follow_up: FollowUp | None

    @property
    def spread(self) -> str:
        """The unit that ranks share out: whole "runs", each generation's "population", or "auto"."""

    def prepare(self) -> None: ...
    def efforts(self) -> np.ndarray | None: ...
    def score(self, cell: int, candidates: np.ndarray) -> np.ndarray: ...
    def compute(
        self,
        cells: np.ndarray,
        saved: Mapping[int, State],
        mark: Callable[[int, int], None],
        deadline: float,
        save: Callable[[Checkpoint], None] | None = None,
        score: Callable[[int, np.ndarray, float], np.ndarray] | None = None,
    ) -> Iterator[Batch]: ...
    def compute_further(
        self, inputs: Mapping[int, State], mark: Callable[[int, int], None], deadline: float
    ) -> Iterator[Checkpoint | Failure]: ...


class Recipe(Protocol):
    """A job that is not loaded yet; see job/recipe.py."""

    names_files: bool  # If so, the job names files of the user's code.

    def pickled(self) -> bytes | None: ...
    def is_intact(self) -> bool: ...
    def preload(self) -> None: ...
    def load(self, origin: Origin | None, sources: Any = None) -> Work: ...


class Brief(NamedTuple):
    """The facts about a loaded job that the master needs."""

    study: Study
    defaults: dict[str, Any]
    notes: list[str]
    width: int
    spread: str
    efforts: np.ndarray | None
    follow_up: FollowUp | None = None

    @classmethod
    def of(cls, work: Work) -> "Brief":
        return cls(work.study, work.defaults, work.notes, work.width, work.spread, work.efforts(), work.follow_up)
