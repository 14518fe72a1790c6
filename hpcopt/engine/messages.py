"""The messages that pass between the master, the workers and their computing processes."""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.engine.work import Brief
from hpcopt.store.origin import Origin
from hpcopt.store.records import Failure
from hpcopt.store.schema import Schema

Cells = np.ndarray | range  # Most chunks are consecutive, and a range is far cheaper to send.


class Order(NamedTuple):
    """An order to compute these cells, and to start none after `seconds`. `saved` has their encoded checkpoints."""

    cells: Cells
    seconds: float
    saved: dict[int, bytes]
    spread: bool = False  # If so, the master is asked for each generation's scores.
    is_further: bool = False  # If so, the cells number further runs, and `saved` has their inputs.
    hold: float = 0.0  # Results and checkpoints are kept back for so many seconds, so as not to swamp the master.


class Report(NamedTuple):
    """Results of a worker's oldest order, ready for the journal. The last report on an order has `seconds`."""

    payload: bytes = b""
    done: int = 0
    failed: int = 0
    example: Failure | None = None
    seconds: float | None = None
    returned: np.ndarray | None = None  # These cells were not started.
    underway: float = 0.0  # If the payload is a checkpoint, this is the finished share of its run.
    schema: Schema | None = None  # This is None if the worker's previous payload had the same schema.
    notes: tuple[str, ...] = ()
    outputs: tuple[tuple[int, bytes], ...] = ()  # Each further run gives its cell and its encoded output.
    settled: Cells = range(0)  # The report covers these cells. The rank leaves them out of an order's last report.


class Evaluation(NamedTuple):
    """An order to score some candidates of one run's generation."""

    cell: int
    candidates: np.ndarray
    share_done: float = 0.0  # This share of the whole run is finished.


class Scores(NamedTuple):
    scores: np.ndarray | Failure
    seconds: float


class Load(NamedTuple):
    """An order to load the job. A replacement process gets the first one's `sources`, so no edit can slip in."""

    origin: Origin | None
    sources: Any = None


class Start(NamedTuple):
    """An order to get ready, which ranks get once rank 0 has checked the job and put its kernels in the cache."""

    wants_brief: bool = False


class Ready(NamedTuple):
    layout: bytes
    globals: dict[str, Any]  # The user's code set these values as it loaded; see store/growth.py.
    brief: Brief | None = None
    host: str = ""
    machine: str = ""  # This names the kind of CPU.


class Stopping(NamedTuple):
    """A signal reached one worker. All must stop."""

    reason: str


class Lost(NamedTuple):
    """The team's notice that a rank has gone silent. If the rank speaks again, a new Ready follows."""


class Fatal(NamedTuple):
    text: str
    error: Exception | None = None  # This is set if the job was refused as it loaded, or the disk is full.


class Cancel(NamedTuple):
    """An order to drop all work. The worker sends it back after its last report."""


class Leave(NamedTuple):
    """An order to return or raise `outcome`. The worker first sends a Leave back."""

    outcome: Any = None


def as_array(cells: Cells) -> np.ndarray:
    return np.arange(cells.start, cells.stop) if isinstance(cells, range) else cells
