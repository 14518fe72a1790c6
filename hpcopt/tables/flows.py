"""People who moved between countries."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcopt.tables.options import TableSource


@dataclass(frozen=True)
class Flows:
    """`matrix[i, j]` people moved from `places[i]` to `places[j]` in one period. The diagonal is zero."""

    places: tuple[str, ...]  # place keys, sorted
    matrix: np.ndarray
    period_years: float | None  # None if the file does not tell
    notes: list[str]


def read_flows(source: TableSource, year: int, places: Sequence[str] = ()) -> Flows:
    """The flows of the period that holds `year`, or of the nearest. Each of the job's `places` is sure to be there."""
    raise NotImplementedError
