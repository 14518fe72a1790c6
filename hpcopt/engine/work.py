"""All that the engine knows of a job, and the messages that pass between master and workers."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from hpcopt.store.origin import Origin
from hpcopt.store.reader import Store
from hpcopt.store.records import Batch, Checkpoint, Failure, State
from hpcopt.store.schema import Schema
from hpcopt.store.study import Study


class FollowUp(Protocol):
    """Further runs for each point, which depend on its best run and on each other. Planning them runs no user code."""

    title: str

    def pending(self, store: Store) -> list["Steps"]:
        """A plan for each point that lacks its results."""


# Yields the inputs of runs that can go side by side, is sent their outputs, and returns what the store is to keep.
Steps = Generator[list[State], list[State], Batch]


class Round(NamedTuple):
    """Runs that a plan wants next, all of which can go side by side. See planning/."""

    cells: np.ndarray | None = None  # a flag for each cell of the store; dealing uses the flags up
    total: int = 0  # how many of the job's runs are finished after it
    first_runs: int = 0  # This many runs of every point are dealt before any point's other runs.
    budget: int = 0  # how many runs the job will have when all rounds are over, if the plan knows
    inputs: Sequence[State] = ()  # of further runs. The plan is sent each one's output, or None if it failed
    results: Sequence[Batch] = ()  # that earlier further runs have led to


Rounds = Generator[Round, Any, None]


class Work(Protocol):
    """A loaded job. It lives in computing processes only, so that no rank ever runs the user's code."""

    study: Study
    defaults: dict[str, Any]
    notes: list[str]  # for the user; computing may add more
    width: int  # runs that it takes to fill the lanes
    run_time_limit: float | None
    sources: Any  # the user's files as they were read
    follow_up: FollowUp | None

    @property
    def spread(self) -> str:
        """What ranks share: whole "runs", each generation's "population", or "auto"."""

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

    names_files: bool  # of the user's code

    def pickled(self) -> bytes | None: ...
    def is_intact(self) -> bool: ...
    def preload(self) -> None: ...
    def load(self, origin: Origin | None, sources: Any = None) -> Work: ...


class Brief(NamedTuple):
    """What the master needs to know of the work."""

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


Cells = np.ndarray | range  # most chunks are consecutive, and a range is far cheaper to send


class Order(NamedTuple):
    """Compute these cells, starting none after `seconds`. `saved` has their encoded checkpoints."""

    cells: Cells
    seconds: float
    saved: dict[int, bytes]
    spread: bool = False  # ask the master for each generation's scores
    is_further: bool = False  # the cells number the runs of a follow-up, and `saved` has their inputs
    hold: float = 0.0  # seconds for which to keep results and checkpoints back, so as not to swamp the master


class Report(NamedTuple):
    """Results of a worker's oldest order, ready for the journal. The last report on an order has `seconds`."""

    payload: bytes = b""
    done: int = 0
    failed: int = 0
    example: Failure | None = None
    seconds: float | None = None
    returned: np.ndarray | None = None  # cells that were not started
    underway: float = 0.0  # with a checkpoint: the share of its run that is done
    schema: Schema | None = None  # of the payload, unless this worker's last had the same
    notes: tuple[str, ...] = ()
    outputs: tuple[tuple[int, bytes], ...] = ()  # of further runs: the cell, and an encoded Checkpoint
    settled: np.ndarray | None = None  # unless it is the last: its cells, which no other worker need take over


class Evaluation(NamedTuple):
    """Score some candidates of one run's generation."""

    cell: int
    candidates: np.ndarray
    share_done: float = 0.0  # of that run


class Scores(NamedTuple):
    scores: np.ndarray | Failure
    seconds: float


class Load(NamedTuple):
    """Load the job. A process that replaces another is given its `sources`, so that an edit cannot slip in."""

    origin: Origin | None
    sources: Any = None


class Start(NamedTuple):
    """Get ready to compute. Ranks are told once rank 0 has found the job valid and put its kernels in the cache."""

    wants_brief: bool = False


class Ready(NamedTuple):
    layout: bytes
    globals: dict[str, Any]  # the values that the user's code set as it loaded; see store/growth.py
    brief: Brief | None = None
    host: str = ""
    machine: str = ""  # its kind


class Stopping(NamedTuple):
    """A signal reached one worker. All must stop."""

    reason: str


class Lost(NamedTuple):
    """What the team says for a rank that has gone silent. Should it speak again, it is Ready anew."""


class Fatal(NamedTuple):
    text: str
    error: Exception | None = None  # if the job was refused as it loaded, or ran out of room


class Cancel(NamedTuple):
    """Drop all work. The worker sends this back after its last report."""


class Leave(NamedTuple):
    """The worker returns or raises `outcome`, after sending this back."""

    outcome: Any = None


def as_array(cells: Cells) -> np.ndarray:
    return np.arange(cells.start, cells.stop) if isinstance(cells, range) else cells
