"""The full grid: every run that the store lacks."""

from collections.abc import Callable

import numpy as np

from hpcopt.engine.work import Round
from hpcopt.store import DONE, FAILED, MISSING, SKIPPED, Study
from hpcopt.store.growth import RegriddedStore

_BLOCK = 1 << 20
_PREVIEW_SHARE = 16  # The first pass makes about one in this many of each point's runs.


class Gaps:
    """The runs that a store lacks. `status` has an entry for each cell, and is overwritten.

    `done` and `failed` count the stored runs that will stay as they are, and `merged` those left to another store.
    """

    def __init__(self, study: Study, status: np.ndarray, retry_failed: bool) -> None:
        self._study, self._status, self._retry_failed = study, status, retry_failed
        self.done, self.failed, self.merged = self._count(DONE), self._count(FAILED), 0

    def round(
        self,
        width: int,
        with_missing: bool,
        owns: Callable[[int, int, Study], np.ndarray] | None = None,
        whole: RegriddedStore | None = None,
    ) -> Round:
        """The failed runs if they are to be retried, and the missing ones unless another plan chooses among those.

        A shard `owns` some of the cells, and leaves out those that are already in the `whole` store.
        """
        study, status, owned = self._study, self._status, 0
        wanted = status.view(bool)  # The flags take the place of the statuses, so that a run costs rank 0 one byte.
        for start in range(0, study.total, _BLOCK):
            block = status[start : start + _BLOCK]
            mine = owns(start, len(block), study) if owns else np.ones(len(block), bool)
            mine &= (block != SKIPPED) & ((block != MISSING) | with_missing)
            if whole:
                there = whole.read("status", start, start + len(block))
                is_there = mine & (block != DONE) & ((there == DONE) | ((there == FAILED) & (not self._retry_failed)))
                mine, self.merged = mine & ~is_there, self.merged + int(is_there.sum())
                self.failed -= int(np.count_nonzero(is_there & (block == FAILED)))
            retried = (block == FAILED) & self._retry_failed & mine
            self.failed, owned = self.failed - int(retried.sum()), owned + int(mine.sum())
            wanted[start : start + len(block)] = retried | ((block == MISSING) & mine)
        return Round(wanted, owned, first_runs=_preview(study, width))

    def _count(self, code: int) -> int:
        starts = range(0, len(self._status), _BLOCK)
        return sum(int(np.count_nonzero(self._status[start : start + _BLOCK] == code)) for start in starts)


def _preview(study: Study, width: int) -> int:
    """Return how many runs of each point go first, so that a map can be drawn early. They fill whole sets of lanes."""
    runs = width * max(1, study.count // (_PREVIEW_SHARE * width))
    return runs if study.points > 1 and runs < study.count else 0
