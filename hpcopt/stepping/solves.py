"""The interface that every method of stepping offers to Python."""

import math
from abc import ABC, abstractmethod

import numpy as np


class Solves(ABC):
    """Solves of one System, side by side. They can stop at any of their `times`, be read there, and go on.

    Stopping changes no result: the values are the same, to the bit, as if the solves had gone straight through.
    """

    def __init__(self, times: np.ndarray) -> None:
        self.times, self._reached = times, 0

    def advance(self, to_time: float = math.inf) -> np.ndarray:
        """Go on through all the times up to this one. Return the values so far, shaped (solve, time, quantity)."""
        if (last := int(np.searchsorted(self.times, to_time, "right"))) > self._reached:
            self._advance(self._reached, last)
            self._reached = last
        return self._values()[:, : self._reached]

    @abstractmethod
    def _advance(self, first: int, last: int) -> None:
        """Compute the values at the times from number `first` up to, but without, number `last`."""

    @abstractmethod
    def _values(self) -> np.ndarray: ...
