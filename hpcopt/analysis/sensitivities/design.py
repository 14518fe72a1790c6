"""The sampled points of a store, and the place that each has in its design."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcopt import saltelli
from hpcopt.errors import InputError
from hpcopt.store import Axis, Study

FEWEST = 16  # base points, or degrees of freedom, below which an interval cannot be trusted


def method_of(study: Study) -> str | None:
    """How the points were sampled, if they were."""
    table = study.job.get("points", {})
    return str(table.get("method", "sobol")) if "ranges" in table and "file" not in table else None


def sampled_axis(study: Study) -> Axis:
    return study.axes[study.dims.index("point")]


class SampledDesign:
    def __init__(self, study: Study) -> None:
        if not (method := method_of(study)):
            raise InputError(
                'the job has no sampled points. Sensitivities need [points] with method = "saltelli" for Sobol '
                'indices, or "lhs" or "sobol" for rank correlations'
            )
        self._study, self.axis, self.is_saltelli = study, sampled_axis(study), method == "saltelli"
        self.names, self.count = self.axis.names, int(study.job["points"]["count"])
        self.runs, self.is_paired = study.count, bool(study.job.get("runs", {}).get("paired"))
        self.statistics = ("first", "total") if self.is_saltelli else ("prcc",)
        self.unit = "base point" if self.is_saltelli else "point"
        self.fewest = FEWEST if self.is_saltelli else FEWEST + len(self.names)
        self.values = np.array(self.axis.columns, float)  # shaped (parameter, point)

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """The point at each row of a Saltelli design, shaped (A, B and each parameter, base point)."""
        ranges = dict(_ranges(self._study.job["points"]["ranges"]))
        order = np.array([list(ranges).index(name) for name in sorted(ranges)])  # as they were sampled
        stored, width = self.values[order].T, len(order) + 2
        if len(stored) == self.count * width:
            points = np.arange(len(stored))
            is_sound = np.array_equal(saltelli.rows(stored.reshape(self.count, width, -1)[:, :2]), stored)
        else:  # the job kept repeated rows once, so only the design itself can say where they were
            base = saltelli.base_points(len(order), self.count, self._study.identity["runs.seed"])
            for place, name in enumerate(sorted(ranges)):
                is_whole = isinstance(self.axis.columns[order[place]][0], int)
                base[..., place] = _in_range(ranges[name], base[..., place], is_whole)
            points, slack = _numbered(base), 1e-10 * np.ptp(stored, axis=0) + 1e-15 * np.abs(stored).max(axis=0)
            is_sound = points.max() + 1 == len(stored) and bool(
                (np.abs(stored[points] - saltelli.rows(base)) <= slack).all()
            )
        if not is_sound:
            raise InputError(
                "the stored points are not the Saltelli design that their job describes, so they give "
                "no Sobol indices. If another version of scipy made them, analyse the store with that version"
            )
        return np.asarray(points.reshape(self.count, width).T[[0, 1, *(2 + np.argsort(order))]])

    @functools.cached_property
    def independent(self) -> np.ndarray:
        """The points that were drawn, and not put together from others."""
        return np.unique(self.rows[:2]) if self.is_saltelli else np.arange(len(self.axis))

    @functools.cached_property
    def ranks(self) -> np.ndarray:
        """Of the `values` of the independent points, from 0 to 1. The other points have NaN."""
        ranks = np.full(self.values.shape, np.nan)
        for row, column in zip(ranks, self.values, strict=True):
            row[self.independent] = ranked(column[self.independent])
        return ranks

    @property
    def shares_noise(self) -> bool:
        """Whether base points have random numbers in common, or rows, as with a few whole numbers alone."""
        return self.is_paired or (self.is_saltelli and len(self.independent) < 1.9 * self.count)


def ranked(values: np.ndarray) -> np.ndarray:
    """Ranks as shares of their number, with the mean rank for ties. scipy's stable sort takes several times as long."""
    _, which, ties = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(ties) - ties / 2)[which] / len(values))


def _ranges(table: dict[str, Any], section: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    for name, given in table.items():
        if isinstance(given, list):
            yield section + name, {"start": given[0], "stop": given[1]}
        elif {"start", "stop"} <= given.keys():
            yield section + name, given
        else:  # TOML reads `solver.x = ...` as a table in a table
            yield from _ranges(given, f"{name}.")


def _in_range(given: dict[str, Any], shares: np.ndarray, is_whole: bool) -> np.ndarray:
    """The values that a job gives these shares, up to rounding."""
    is_whole = is_whole or given.get("integer", False)
    ends = [np.ceil(given["start"]), np.floor(given["stop"]) + 1] if is_whole else [given["start"], given["stop"]]
    if given.get("scale") == "log":
        values = ends[0] * (ends[1] / ends[0]) ** shares
    else:
        values = ends[0] + (ends[1] - ends[0]) * shares
    return np.asarray(np.floor(values) if is_whole else values)


def _numbered(base: np.ndarray) -> np.ndarray:
    """For each row of the design, how many different rows come before its first appearance."""
    # Sorting whole rows is slow, so each is hashed. A collision would fail the caller's check.
    rng, codes = np.random.default_rng(0), np.empty(base.shape, np.uint64)
    for place in range(base.shape[2]):
        levels, which = np.unique(base[..., place], return_inverse=True)
        codes[..., place] = rng.integers(2**64, size=len(levels), dtype=np.uint64)[which].reshape(-1, 2)
    _, first, which = np.unique(saltelli.rows(codes).sum(axis=1), return_index=True, return_inverse=True)
    return np.asarray(np.argsort(np.argsort(first))[which])
