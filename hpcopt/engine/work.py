"""All that the engine knows of a job, and the messages that pass between master and workers."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from hpcopt.store.records import Batch, Checkpoint, Failure, State
from hpcopt.store.study import Study


class Stepped(Protocol):
    """Runs that go generation by generation; see tasks/stepped.py."""

    spread: str

    def begin(self, point: Mapping[str, Any], key: int) -> State: ...
    def candidates(self, point: Mapping[str, Any], state: State) -> np.ndarray | None: ...
    def share_done(self, point: Mapping[str, Any], state: State) -> float: ...
    def evaluate(self, point: Mapping[str, Any], candidates: np.ndarray) -> np.ndarray: ...
    def advance(self, point: Mapping[str, Any], key: int, state: State, scores: np.ndarray) -> State: ...
    def batch(self, point: Mapping[str, Any], cell: int, state: State) -> Batch: ...


class Work(Protocol):
    study: Study
    width: int  # runs that it takes to fill the lanes
    run_time_limit: float | None

    @property
    def stepped(self) -> Stepped | None: ...
    def prepare(self) -> None: ...
    def efforts(self) -> np.ndarray | None: ...
    def key(self, cell: int) -> int: ...
    def compute(
        self, cells: np.ndarray, saved: Mapping[int, State], mark: Callable[[int, int], None], deadline: float
    ) -> Iterator[Batch | Checkpoint]: ...


Cells = np.ndarray | range  # most chunks are consecutive, and a range is far cheaper to send


class Order(NamedTuple):
    """Compute these cells, starting none after `seconds`. `saved` has their encoded checkpoints."""

    cells: Cells
    seconds: float
    saved: dict[int, bytes]


class Report(NamedTuple):
    """Results of a worker's oldest order, ready for the journal. The last report on an order has `seconds`."""

    payload: bytes = b""
    done: int = 0
    failed: int = 0
    example: Failure | None = None
    seconds: float | None = None
    returned: np.ndarray | None = None  # cells that were not started
    underway: float = 0.0  # with a checkpoint: the share of its run that is done


class Evaluation(NamedTuple):
    """Score some candidates of one run's generation."""

    cell: int
    candidates: np.ndarray


class Scores(NamedTuple):
    scores: np.ndarray | Failure
    seconds: float


class Ready(NamedTuple):
    layout: bytes


class Stopping(NamedTuple):
    """A signal reached one worker. All must stop."""

    reason: str


class Fatal(NamedTuple):
    text: str


class Start(NamedTuple):
    """The job is valid, and its kernels are in the cache."""


class Cancel(NamedTuple):
    """Drop all work. The worker sends this back after its last report."""


class Leave(NamedTuple):
    """The worker returns or raises `outcome`, after sending this back."""

    outcome: Any = None


def as_array(cells: Cells) -> np.ndarray:
    return np.arange(cells.start, cells.stop) if isinstance(cells, range) else cells
