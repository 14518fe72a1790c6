"""The records that tasks hand to the store. A cell is one run of one point: `point * count + run`."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

MISSING, DONE, FAILED, SKIPPED = 0, 1, 2, 3

State = dict[str, np.ndarray]


class Labelled(NamedTuple):
    """An array of numbers and the names of its own dimensions. In a batch, one more leading axis counts cells."""

    dims: tuple[str, ...]
    data: np.ndarray


class Failure(NamedTuple):
    cell: int
    message: str
    traceback: str = ""
    rank: int = 0
    host: str = ""


@dataclass
class Batch:
    """Finished runs.

    `values` has one row for each of `cells`. `best` has one row for each of `best_cells`, at most one per point,
    and includes any `best_cost`: of these rows the store keeps, per point, only the best; see ranking.py.
    """

    cells: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    values: dict[str, Labelled] = field(default_factory=dict)
    best_cells: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    best: dict[str, Labelled] = field(default_factory=dict)
    failures: list[Failure] = field(default_factory=list)
    labels: dict[str, list[Any]] = field(default_factory=dict)  # Runs gave these labels to their own dimensions.
    machines: list[str] = field(default_factory=list)  # These kinds of CPU have begun to give results.
    texts: dict[str, list[str]] = field(default_factory=dict)  # A variable's codes index its sorted texts.

    def best_of(self, name: str) -> np.ndarray | None:
        return self.best[name].data if name in self.best else None

    @property
    def failed_cells(self) -> np.ndarray:
        return np.array([failure.cell for failure in self.failures], np.int64)


class Checkpoint(NamedTuple):
    """The state from which an unfinished run can go on. The arrays hold numbers only."""

    cell: int
    state: State
    share_done: float = 0.0  # This is only for the progress display, and is not stored.
