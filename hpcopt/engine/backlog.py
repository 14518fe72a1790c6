"""The queue of cells that are still to be dealt, with the costliest points first."""

import numpy as np

from hpcopt.engine.messages import Cells

_WINDOW = 1 << 16
_GOLDEN = (5**0.5 - 1) / 2


class Backlog:
    """A queue over the cells that `wanted` flags. It clears the flags as it goes, and lists one window at a time.

    The `first_runs` of every point come before all other cells. No worker waits between the two passes.
    """

    _cells: np.ndarray  # These make up the current window.
    _next: int  # The window's cells before this index have been dealt.
    _totals: np.ndarray  # Each entry sums the effort of the window's earlier cells.
    _breaks: np.ndarray  # Each entry counts the gaps in the window's numbering before that cell.
    _point_starts: np.ndarray  # Each entry is the index in the window at which that cell's point begins.

    def __init__(self, wanted: np.ndarray, count: int, efforts: np.ndarray | None, first_runs: int = 0) -> None:
        self._first_runs, self._early = first_runs, len(wanted) // count * first_runs
        self._wanted, self._count, self._efforts = wanted, count, efforts
        self.runs = int(np.count_nonzero(wanted))
        self.effort = float(self.runs)
        self._order = None
        if efforts is not None:
            rows = zip(wanted.reshape(-1, count), efforts, strict=True)
            self.effort = float(sum(np.count_nonzero(row) * effort for row, effort in rows))
            self._order = np.argsort(-efforts, kind="stable")
        self._scanned = 0
        self._set_window(np.empty(0, np.int64))

    def effort_of(self, cells: np.ndarray) -> float:
        return float(len(cells) if self._efforts is None else self._efforts[cells // self._count].sum())

    def runs_within(self, effort: float) -> int:
        """Count the next cells that fit in this much effort, which may be none."""
        self._refill()
        return int(self._totals.searchsorted(self._totals[self._next] + effort, "right")) - 1 - self._next

    def last_point_runs(self, runs: int) -> int:
        """Count the cells, among the next `runs`, whose point has more cells after those."""
        end = self._next + runs
        return 0 if end >= len(self._cells) else end - max(int(self._point_starts[end]), self._next)

    def take(self, runs: int) -> tuple[Cells, float]:
        self._refill()
        start, stop = self._next, min(self._next + runs, len(self._cells))
        effort, self._next = float(self._totals[stop] - self._totals[start]), stop
        self.runs, self.effort = self.runs - (stop - start), self.effort - effort
        if self._breaks[start] == self._breaks[stop - 1]:
            first = int(self._cells[start])
            return range(first, first + stop - start), effort
        return self._cells[start:stop], effort

    def put_back(self, cells: np.ndarray) -> None:
        self.runs, self.effort = self.runs + len(cells), self.effort + self.effort_of(cells)
        self._set_window(np.concatenate([cells, self._cells[self._next :]]))

    def bring_forward(self, count: int) -> None:
        """Move up to `count` cells from all over the grid to the front of the queue."""
        self._wanted[self._cells[self._next :]] = True
        scattered = (int(index * _GOLDEN % 1 * len(self._wanted)) for index in range(1, 4 * count))
        picks = np.array([cell for cell in dict.fromkeys(scattered) if self._wanted[cell]][:count], np.int64)
        self._wanted[picks], self._scanned = False, 0
        self._set_window(picks)

    def _refill(self) -> None:
        while self._next == len(self._cells) and self._scanned < len(self._wanted):
            is_early = self._scanned < self._early
            stop = min(self._scanned + _WINDOW, self._early if is_early else len(self._wanted))
            places, self._scanned = np.arange(self._scanned, stop), stop
            if is_early:
                points, runs = np.divmod(places, self._first_runs)
            else:
                points, runs = np.divmod(places - self._early, self._count - self._first_runs)
                runs += self._first_runs
            cells = (points if self._order is None else self._order[points]) * self._count + runs
            cells = cells[self._wanted[cells]]
            self._wanted[cells] = False
            self._set_window(cells)

    def _set_window(self, cells: np.ndarray) -> None:
        """List these cells with running sums, so that dealing a chunk of any size takes only a few look-ups."""
        points, self._cells, self._next = cells // self._count, cells, 0
        efforts = np.ones(len(cells)) if self._efforts is None else self._efforts[points]
        self._totals = np.append(0.0, np.cumsum(efforts))
        self._breaks = np.cumsum(np.diff(cells, prepend=-2) != 1)
        self._point_starts = np.maximum.accumulate(np.where(np.diff(points, prepend=-1) != 0, np.arange(len(cells)), 0))
