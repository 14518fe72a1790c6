"""The sampled points of a store, and the place that each has in its design."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcopt.analysis.statistics.success import renumbered
from hpcopt.analysis.wording import printable
from hpcopt.errors import InputError, shorten
from hpcopt.store import Axis, Study, saltelli
from hpcopt.store.searches import is_searched
from hpcopt.store.study import token

FEWEST = 16  # With fewer base points, or degrees of freedom, an interval cannot be trusted.


def method_of(study: Study) -> str | None:
    """Return the method by which the points were sampled, or None if they were not."""
    table = study.job.get("points", {})
    return str(table.get("method", "sobol")) if "ranges" in table and "file" not in table else None


def sampled_axis(study: Study) -> Axis:
    return study.axes[study.dims.index("point")]


def obstacle(study: Study) -> str:
    """Say why the sampled points give no sensitivities, or return ""."""
    if is_searched(study):
        return "a search runs the most promising points, which are no fair sample"
    if method_of(study) == "saltelli":
        return ""
    ranges = _ranges_of(study)
    for name in (name for name, given in ranges.items() if "when" in given):
        return f"{printable(name)} has a `when`, so the parameters do not vary independently"
    for name, given in ranges.items():
        choices = given.get("choices", [])
        if any(isinstance(one, str) for one in choices) or len({isinstance(one, bool) for one in choices}) > 1:
            return f'the choices of {printable(name)} have no order. Sobol indices need none: use method = "saltelli"'
    return ""


class SampledDesign:
    def __init__(self, study: Study) -> None:
        if not (method := method_of(study)):
            methods = '"saltelli" for Sobol indices, or "lhs" or "sobol" for rank correlations'
            raise InputError(f"the job has no sampled points. Sensitivities need [points] with method = {methods}")
        if reason := obstacle(study):
            raise InputError(f"there are no rank correlations, since {reason}")
        self._study, self.axis, self.is_saltelli = study, sampled_axis(study), method == "saltelli"
        self.names, self.count = self.axis.names, int(study.job["points"]["count"])
        self.runs, self.is_paired = study.count, bool(study.job.get("runs", {}).get("paired"))
        self.statistics = ("first", "total") if self.is_saltelli else ("prcc",)
        self.unit = "base point" if self.is_saltelli else "point"
        self.fewest = FEWEST if self.is_saltelli else FEWEST + len(self.names)
        self._ranges = _ranges_of(study)
        self.are_choices = ["choices" in given for given in self._ranges.values()]
        columns = [
            _places(given["choices"], self.axis.parameters[key]) if self.is_saltelli and "choices" in given else column
            for given, key, column in zip(self._ranges.values(), self.axis.keys, self.axis.columns, strict=True)
        ]
        self.values = np.array(columns, float)  # The values are shaped (parameter, point).

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """The point at each row of a Saltelli design, shaped (A, B and each parameter, base point)."""
        ranges = self._ranges
        order = np.array([list(ranges).index(name) for name in sorted(ranges)])  # Sampling went in order of name.
        stored, width = self.values[order].T, len(order) + 2
        if len(stored) == self.count * width:
            points = np.arange(len(stored))
            is_sound = np.array_equal(saltelli.rows(stored.reshape(self.count, width, -1)[:, :2]), stored)
        else:  # The job kept repeated rows once, so only the design itself can say where they were.
            base = saltelli.base_points(len(order), self.count, self._study.identity["runs.seed"])
            for place, name in enumerate(sorted(ranges)):
                is_whole = isinstance(self.axis.parameters[self.axis.keys[order[place]]][0], int)
                base[..., place] = _in_range(ranges[name], base[..., place], is_whole)
            points, slack = _numbered(base), 1e-10 * np.ptp(stored, axis=0) + 1e-15 * np.abs(stored).max(axis=0)
            is_complete = points.max() + 1 == len(stored)
            is_sound = is_complete and bool((np.abs(stored[points] - saltelli.rows(base)) <= slack).all())
        if not is_sound:
            fault = "the stored points are not the Saltelli design that their job describes"
            advice = "If another version of scipy made them, analyse the store with that version"
            raise InputError(f"{fault}, so they give no Sobol indices. {advice}")
        return np.asarray(points.reshape(self.count, width).T[[0, 1, *(2 + np.argsort(order))]])

    @functools.cached_property
    def independent(self) -> np.ndarray:
        """The points that were drawn, and not put together from others."""
        return np.unique(self.rows[:2]) if self.is_saltelli else np.arange(len(self.axis))

    @functools.cached_property
    def ranks(self) -> np.ndarray:
        """The ranks of the `values` among the independent points, from 0 to 1. The other points have NaN."""
        ranks = np.full(self.values.shape, np.nan)
        for row, column in zip(ranks, self.values, strict=True):
            row[self.independent] = ranked(column[self.independent])
        return ranks

    @property
    def shares_noise(self) -> bool:
        """Whether base points have random numbers in common, or rows, as with a few whole numbers alone."""
        return self.is_paired or (self.is_saltelli and len(self.independent) < 1.9 * self.count)


def ranked(values: np.ndarray) -> np.ndarray:
    """Return ranks from 0 to 1, with the mean rank for ties. scipy's stable sort takes several times as long."""
    _, which, ties = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(ties) - ties / 2)[which] / len(values))


def _ranges_of(study: Study) -> dict[str, dict[str, Any]]:
    """Return the sampled ranges in the order of the axis, by the names that the job gives them."""
    names = {form for key in sampled_axis(study).keys for form in (key, key.partition(".")[2])}

    def within(table: dict[str, Any], section: str) -> Iterator[tuple[str, dict[str, Any]]]:
        for name, given in table.items():
            if isinstance(given, list):
                yield section + name, {"start": given[0], "stop": given[1]}
            elif {"start", "stop"} <= given.keys() or ("choices" in given and section + name in names):
                yield section + name, given
            else:  # TOML reads `solver.x = ...` as a table in a table
                yield from within(given, f"{name}.")

    return dict(within(study.job["points"]["ranges"], ""))


def _places(choices: list[Any], column: list[Any]) -> list[int]:
    """The place of each value among the choices."""
    places = {token(choice): place for place, choice in enumerate(choices)}
    if unknown := set(map(token, column)) - places.keys():
        raise InputError(f"the store has {shorten(unknown.pop())} in place of a choice, so it gives no Sobol indices")
    return [places[token(value)] for value in column]


def _in_range(given: dict[str, Any], shares: np.ndarray, is_whole: bool) -> np.ndarray:
    """The values that a job gives these shares, up to rounding."""
    if "choices" in given:
        return np.asarray(np.floor(shares * len(given["choices"])))
    is_whole = is_whole or given.get("integer", False)
    ends = [np.ceil(given["start"]), np.floor(given["stop"]) + 1] if is_whole else [given["start"], given["stop"]]
    if given.get("scale") == "log":
        values = ends[0] * (ends[1] / ends[0]) ** shares
    else:
        values = ends[0] + (ends[1] - ends[0]) * shares
    return np.asarray(np.floor(values) if is_whole else values)


def _numbered(base: np.ndarray) -> np.ndarray:
    """Number the distinct rows of the design in the order of their first appearance, and return each row's number."""
    # Sorting whole rows is slow, so each is hashed. A collision would fail the caller's check.
    rng, codes = np.random.default_rng(0), np.empty(base.shape, np.uint64)
    for place in range(base.shape[2]):
        levels, which = np.unique(base[..., place], return_inverse=True)
        codes[..., place] = rng.integers(2**64, size=len(levels), dtype=np.uint64)[which].reshape(-1, 2)
    return renumbered(saltelli.rows(codes).sum(axis=1))
