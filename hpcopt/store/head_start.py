"""Beginning the next rebuild while the job runs, so that thousands of ranks need not wait for it at the end."""

import contextlib
import time
from collections import deque
from pathlib import Path

import numpy as np

from hpcopt.store.reader import Store
from hpcopt.store.rebuild import Rebuild
from hpcopt.store.records import MISSING, Batch

_STEP_SECONDS = 0.01


class HeadStart:
    """Follows the journal, and writes each block once all its runs are there. The journal stays whole meanwhile."""

    def __init__(self, scratch: Path, store: Store) -> None:
        self.scratch, self._store = scratch, store
        self._open = contextlib.ExitStack()
        self._open.callback(scratch.unlink, missing_ok=True)
        self._open.enter_context(store)
        try:
            self.rebuild = self._open.enter_context(Rebuild(scratch, store.study, [store], {}))
            self._groups = [group for group in self.rebuild.groups if group.per_run]
            self._missing = [np.array(list(map(self._count_missing, one.edges, one.edges[1:]))) for one in self._groups]
        except BaseException:
            self.close()
            raise
        self._complete = deque(
            (group, index)
            for group, missing in zip(self._groups, self._missing, strict=True)
            for index in np.flatnonzero(missing == 0).tolist()
        )

    def step(self) -> bool:
        """Do a little of the rebuild, and return whether the head start is still of use."""
        deadline = time.monotonic() + _STEP_SECONDS
        if not self._complete:
            for batch in self._store.catch_up():
                self._note(batch)
                if self._complete or time.monotonic() > deadline:
                    break
        while self._complete and time.monotonic() < deadline:
            if self.rebuild.is_outdated():
                return False
            self.rebuild.write(*self._complete.popleft())
        return True

    def catch_up(self) -> bool:
        """Read the rest of the journal before the rebuild ends. Return whether the head start is still of use."""
        for batch in self._store.catch_up():
            self._note(batch)
        return not self.rebuild.is_outdated()

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._open.close()

    def _count_missing(self, start: int, stop: int) -> int:
        return int(np.count_nonzero(self._store.read("status", int(start), int(stop)) == MISSING))

    def _note(self, batch: Batch) -> None:
        """Count a batch's runs. A written block that gains one, as after a retry, is written again at the end."""
        cells = np.append(batch.cells, batch.failed_cells)
        for group, missing in zip(self._groups, self._missing, strict=True) if len(cells) else ():
            first, last = (group.edges.searchsorted([cells.min(), cells.max()], "right") - 1).tolist()
            counts = [len(cells)]
            if first != last:
                counts = np.bincount(group.edges.searchsorted(cells, "right") - 1 - first).tolist()
            for index, count in enumerate(counts, first):
                if count:
                    group.is_written[index] = False
                    if 0 < missing[index] <= count:
                        self._complete.append((group, index))
                    missing[index] -= count
