"""Cumulative cases and deaths per place, from one or more files."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcopt.tables.options import TableSource


@dataclass(frozen=True)
class Series:
    """Cumulative counts on the days that have a report: dates (datetime64[D]) strictly rising, values float64."""

    dates: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Reports:
    """Series by place key (see `countries.place_key`). A place may be in `cases` and not in `deaths`."""

    cases: dict[str, Series]
    deaths: dict[str, Series]
    notes: list[str]


def read_reports(sources: Sequence[TableSource], places: Sequence[str] = (), *, all_countries: bool = False) -> Reports:
    """Reads and combines files of reports; for each place and measure, an earlier file wins over the dates it spans.

    `places` are the job's own names, countries or not. Each is sure to have both measures in the result, which
    holds only them. With `all_countries`, or no `places`, it holds every country, and any unknown name is an error.
    """
    raise NotImplementedError
