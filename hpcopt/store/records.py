"""What tasks hand to the store. A cell is one run of one point: `point * count + run`."""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcopt.store.slabs import padded

MISSING, DONE, FAILED = 0, 1, 2
CHECKPOINT_SECONDS = 3.0  # between two checkpoints of a run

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
    and includes `best_cost`: of these rows the store keeps, per point, only the one with the lowest cost.
    """

    cells: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    values: dict[str, Labelled] = field(default_factory=dict)
    best_cells: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    best: dict[str, Labelled] = field(default_factory=dict)
    failures: list[Failure] = field(default_factory=list)

    @property
    def failed_cells(self) -> np.ndarray:
        return np.array([failure.cell for failure in self.failures], np.int64)


class Checkpoint(NamedTuple):
    """All that is needed to go on with an unfinished run. The arrays hold numbers only."""

    cell: int
    state: State


def join(batches: list[Batch], count: int) -> Batch:
    """One batch out of several, for a study with `count` runs a point. Rows that differ in shape are padded."""
    if len(batches) == 1:
        return batches[0]
    cells, best_cells = (np.concatenate([getattr(b, name) for b in batches]) for name in ("cells", "best_cells"))
    values, best = (
        _stack([(len(b.cells), b.values) for b in batches]),
        _stack([(len(b.best_cells), b.best) for b in batches]),
    )
    if len(best_cells):
        order = np.lexsort((best_cells, best["best_cost"].data, best_cells // count))
        kept = order[np.unique(best_cells[order] // count, return_index=True)[1]]
        best_cells, best = best_cells[kept], {name: Labelled(dims, data[kept]) for name, (dims, data) in best.items()}
    return Batch(cells, values, best_cells, best, [failure for batch in batches for failure in batch.failures])


def _stack(parts: list[tuple[int, dict[str, Labelled]]]) -> dict[str, Labelled]:
    stacked = {}
    for name in dict.fromkeys(name for _, values in parts for name in values):
        present = [values[name] for _, values in parts if name in values]
        shape = tuple(map(max, itertools.zip_longest(*(data.shape[1:] for _, data in present), fillvalue=1)))
        rows = [
            padded(values[name].data, shape) if name in values else np.full((size, *shape), np.nan)
            for size, values in parts
        ]
        stacked[name] = Labelled(max((dims for dims, _ in present), key=len), np.concatenate(rows))
    return stacked
