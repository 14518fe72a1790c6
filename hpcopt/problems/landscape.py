"""A problem with all its parameters set: what a solver searches."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.kernels.memory import LANES
from hpcopt.kernels.space import Callback, CallbackFailed, Space, evaluate_rows, evaluate_varied
from hpcopt.problems.diagnosis import retraced

DIVISIONS = 1000  # of each continuous control's range, for solvers that need a lattice
MOST_ENTRIES = 20_000
MOST_LEVELS = 2**31 - 2


@dataclass(frozen=True)
class Landscape:
    """Candidates are flat: entry `step * width + control`."""

    space: Space
    on_lattice: bool
    baseline: np.ndarray  # the candidate that means "no control"
    callback: Callback | None = None
    retrace: Callable[[np.ndarray], object] | None = None  # evaluates a candidate so that an error has its line
    memo: dict[Any, Any] = field(default_factory=dict)  # what solvers have worked out about it

    @property
    def size(self) -> int:
        return len(self.space.low)

    def costs(self, candidates: np.ndarray) -> np.ndarray:
        """One per row, with infinity for any that is not finite."""
        with self.raising():
            return evaluate_rows(self.space, candidates)

    def varied_costs(self, centre: np.ndarray, alternatives: np.ndarray) -> np.ndarray:
        """Of the candidates that differ from `centre` in one entry, laid out like the rows that they take it from."""
        with self.raising():
            return evaluate_varied(self.space, centre, alternatives)

    def random_cost(self) -> float:
        """The median finite cost of a few fixed, scattered candidates. It tells the scale of the costs."""
        if "random cost" not in self.memo:
            shares = np.random.default_rng(0).random((3 if self.callback else LANES, self.size))
            costs = np.empty(0)
            with contextlib.suppress(Exception):  # a run that meets the same will report it
                costs = self.costs(self.nearest(self.space.low + shares * (self.space.high - self.space.low)))
            self.memo["random cost"] = np.median(costs[costs < np.inf]) if (costs < np.inf).any() else np.nan
        return float(self.memo["random cost"])

    def levels(self, codes: np.ndarray) -> np.ndarray:
        return np.minimum(self.space.low + codes * self.space.spacing, self.space.high)

    def nearest(self, candidates: np.ndarray) -> np.ndarray:
        """The nearest candidates that the problem allows."""
        space = self.space
        if not self.on_lattice:
            return np.clip(candidates, space.low, space.high)
        return self.levels(np.clip(np.rint((candidates - space.low) / space.spacing), 0, space.top))

    def by_control(self, candidate: np.ndarray) -> np.ndarray:
        """Shaped (control, step)."""
        return candidate.reshape(self.space.steps, self.space.width).T

    @contextlib.contextmanager
    def raising(self) -> Iterator[None]:
        """Lets the exception of a cost function out of a kernel, with the user's own line in its traceback."""
        try:
            yield
        except CallbackFailed:
            assert self.callback
            assert self.callback.error
            raise self.callback.error from None
        except Exception as error:
            failed = self.space.failed
            used, failed[-1] = int(failed[-1]), 0
            raise retraced(error, self.retrace, failed[:-1].reshape(-1, LANES).T[:used]) from None


def check_lattice(entries: int, widest: float, resolution: float) -> None:
    if entries > MOST_ENTRIES:
        raise InputError(f"the problem has {entries:,} values to choose; the limit is {MOST_ENTRIES:,}")
    if resolution and widest / resolution > MOST_LEVELS:
        raise InputError(f"problem.resolution = {resolution!r} gives a control more than {MOST_LEVELS:,} levels")


def make_space(
    address: int, numbers: np.ndarray, low: np.ndarray, high: np.ndarray, resolution: float, vector: int
) -> Space:
    """From bounds shaped (step, control). A resolution of 0 means no lattice."""
    steps, width = low.shape
    low, high = np.array(low, float).ravel(), np.array(high, float).ravel()
    spacing = np.full(len(low), resolution) if resolution else np.where(high > low, (high - low) / DIVISIONS, 1.0)
    top = np.floor((high - low) / spacing * (1 + 1e-12) + 1e-9).astype(np.int64)
    failed = np.zeros(len(low) * LANES + 1)
    return Space(address, numbers, width, steps, low, high, spacing, top, np.zeros(1, np.int8), vector, failed)
