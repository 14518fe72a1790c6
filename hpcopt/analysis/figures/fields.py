"""The numbers behind a figure: one statistic of one variable over the selected points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcopt.analysis import trajectories
from hpcopt.analysis.access import blocks
from hpcopt.analysis.cautions import cautions, feasibility_lines, tolerance_warnings
from hpcopt.analysis.findings import Line
from hpcopt.analysis.selection import Dimension, points_of
from hpcopt.analysis.statistics import RISK, binomial, racing, reductions, run_lengths
from hpcopt.analysis.statistics.success import Success, tally
from hpcopt.analysis.wording import left_out
from hpcopt.store import DONE, FAILED, Store
from hpcopt.store.study import CONSTRAINTS
from hpcopt.store.trajectories import negative_states

SKIPPED, RUNS = "skipped", "runs"
BEST, RECOMMENDED, CONTENDER = "best seen", "recommended", "cannot be told from the best"
LOWEST, HIGHEST = "lowest", "highest"


@dataclass(frozen=True)
class Field:
    """The numbers of one figure, in layers that each have an array axis for each of `dims`.

    Beside "value" there may be "lower" and "upper", a mask for each mark, the RUNS of a search, and "times"
    where those along the last dimension differ from point to point.
    """

    dims: list[Dimension]
    layers: dict[str, np.ndarray]
    label: str
    notes: Sequence[Line] = ()
    band: str = ""  # The legend calls the interval from "lower" to "upper" this.
    is_rate: bool = False
    drawstyle: str = "default"
    infinite: str = "infinite"  # The legend calls an infinite value this.
    level: float | None = None  # A line marks where the values and their intervals cross this level.

    @property
    def values(self) -> np.ndarray:
        return self.layers["value"]

    def take(self, positions: list[np.ndarray]) -> "Field":
        layers = {name: layer[np.ix_(*positions)] for name, layer in self.layers.items()}
        return replace(self, dims=[dim.take(at) for dim, at in zip(self.dims, positions, strict=True)], layers=layers)

    def marked(self, *marks: str) -> "Field":
        """Return the field with its LOWEST or HIGHEST value marked."""
        finite = np.where(np.isfinite(self.values), self.values, np.nan)
        if np.isnan(finite).all() or np.nanmin(finite) == np.nanmax(finite):
            return self
        found = {LOWEST: np.nanargmin(finite), HIGHEST: np.nanargmax(finite)}
        flat = np.arange(finite.size).reshape(finite.shape)
        return replace(self, layers=self.layers | {mark: flat == found[mark] for mark in marks})


def _distinct_points(store: Store, dims: list[Dimension]) -> tuple[np.ndarray, np.ndarray]:
    """Return the selected points in order, and an index that lays a value for each of them out on `dims`."""
    points = points_of(store, dims)
    wanted, at = np.unique(points, return_inverse=True)
    return wanted, at.reshape(points.shape)


def _length_notes(store: Store, success: Success, points: np.ndarray) -> list[Line]:
    return [success.text, run_lengths.whole_runs_note(store, success, points), *tolerance_warnings(store, success)]


def expected_lengths(store: Store, dims: list[Dimension], success: Success, with_band: bool) -> Field:
    wanted, at = _distinct_points(store, dims)
    risk = RISK / racing.looks(store.study, tally(store).runs) if with_band else None
    rows = run_lengths.ert_of(store, success, wanted, risk)[:, at]
    layers = dict(zip(("value", "lower", "upper"), rows, strict=False))
    label, notes = "expected evaluations to a hit", _length_notes(store, success, wanted)
    return Field(dims, layers, label, notes, "95 % bootstrap interval", infinite="no hit").marked(LOWEST)


def length_shares(store: Store, dims: list[Dimension], success: Success) -> Field:
    """Return the share of runs that hit within each budget. The last of `dims` holds the budgets."""
    wanted, at = _distinct_points(store, dims)
    layers = {"value": 100 * run_lengths.ecdf_of(store, success, wanted, dims[-1].values)[at]}
    notes = _length_notes(store, success, wanted)
    return Field(dims, layers, "runs that have hit (%)", notes, is_rate=True, drawstyle="steps-post")


def run_counts(store: Store, dims: list[Dimension], statistic: str) -> Field:
    counts = getattr(tally(store), statistic)[points_of(store, dims)]
    return Field(dims, {"value": counts.astype(float)}, "failed runs" if statistic == "failed" else "finished runs")


def text_shares(store: Store, dims: list[Dimension], name: str) -> Field:
    """Return each text's share of the runs that are done. The last of `dims` holds the texts."""
    wanted, at = _distinct_points(store, dims)
    counts = np.concatenate([block.text_counts(name)[:, dims[-1].indices] for block in blocks(store, wanted, name)])
    counts, tallied = counts[at], tally(store)
    runs = np.broadcast_to((tallied.runs - tallied.failed)[wanted[at]][..., None], counts.shape)
    lower, upper = binomial.wilson(counts, runs, RISK)
    layers = {"value": 100 * counts / np.where(runs > 0, runs, np.nan), "lower": 100 * lower, "upper": 100 * upper}
    notes = [left_out(int(tallied.failed[wanted].sum()), 0)]
    return Field(dims, layers, "share of runs (%)", [*filter(None, notes)], "95 % Wilson interval", is_rate=True)


def with_skips(found: Field, store: Store) -> Field:
    if not store.study.skips:
        return found
    is_skipped = store.study.is_skipped(points_of(store, found.dims))
    is_skipped = is_skipped.reshape(is_skipped.shape + (1,) * (found.values.ndim - is_skipped.ndim))
    values, mask = np.where(is_skipped, np.nan, found.values), np.broadcast_to(is_skipped, found.values.shape)
    return replace(found, layers=found.layers | {"value": values, SKIPPED: mask})


def stored(store: Store, dims: list[Dimension], name: str, statistic: str, run: int | None) -> Field:
    """A statistic of a variable over each point's runs, or its value in one run or where it has one per point."""
    (wanted, at), own = _distinct_points(store, dims), [dim for dim in dims if not dim.on_grid]
    reduced = store.variables[name].per_run and run is None and store.study.count > 1
    timed = trajectories.is_timed(store.study, store.variables[name].dims)
    parts, negative = list[dict[str, np.ndarray]](), []
    failed = without_value = 0
    is_limited = name in ("cost", "best_cost") and store.study.declares(CONSTRAINTS)
    for block in blocks(store, wanted, name):
        rows = block.read(name) if store.variables[name].per_run else block.read(name)[:, None]
        rows = rows if run is None else rows[:, run : run + 1]
        if reduced:
            status, is_blank = block.read("status"), np.isnan(rows).all(axis=tuple(range(2, rows.ndim)))
            is_blank &= block.read("feasible") != 0 if is_limited else True
            failed += int((status == FAILED).sum())
            without_value += int((is_blank & (status == DONE)).sum())
        if trajectories.is_trajectory(store, name):
            negative.append(negative_states(rows))
        part = _with_band(rows) if reduced and statistic == "mean" else {"value": reductions.reduce(rows, statistic)}
        if is_limited:
            flags = block.read("feasible")[:, slice(None) if run is None else slice(run, run + 1)]
            part["value"] = np.where(np.fmax.reduce(flags, axis=1) == 0, np.inf, part["value"])
        if timed:
            part["times"] = trajectories.padded_times(store.study, block.points, part["value"], own[-1].name)
        narrowed: tuple[Any, ...] = (slice(None), *np.ix_(*(dim.indices for dim in own)))
        parts.append({key: layer[narrowed] for key, layer in part.items()})
    layers = {key: np.concatenate([part[key] for part in parts])[at] for key in parts[0]}
    notes: list[Line] = [*filter(None, [left_out(failed, without_value)]), *cautions(store)]
    notes += feasibility_lines(store)[1] if is_limited and reduced and statistic != "min" else []
    if negative:
        notes += trajectories.negative_warning(name, np.any(negative, axis=0), trajectories.labels(store, "state"))
    if timed:
        moments = layers["times"].reshape(-1, len(own[-1]))
        common = np.fmax.reduce(moments)
        if not np.isnan(common).any() and (np.fmin.reduce(moments) == common).all():
            dims = [*dims[:-1], replace(own[-1], name="time", columns={"time": common})]
            del layers["times"]
    label = f"{statistic} {name}" if reduced else name if run is None else f"{name} of run {run}"
    label = f"share of the runs with {name} at 0" if statistic == "extinct" else label
    is_held = name == "best_controls" and trajectories.is_held(store.study, int(wanted[0]))
    drawstyle, infinite = "steps-post" if is_held else "default", "nothing feasible" if is_limited else "infinite"
    found = Field(dims, layers, label, notes, "95 % interval of the mean", drawstyle=drawstyle, infinite=infinite)
    if any(len(dim) > 1 for dim in own):
        return found
    return found.marked(LOWEST) if name.endswith("cost") else found.marked(LOWEST, HIGHEST)


def _with_band(rows: np.ndarray) -> dict[str, np.ndarray]:
    mean, error, count = (reductions.reduce(rows, statistic) for statistic in ("mean", "error", "count"))
    counts, which = np.unique(count, return_inverse=True)
    half = error * reductions.student(np.maximum(counts - 1, 1), RISK)[which.reshape(count.shape)]
    return {"value": mean, "lower": mean - half, "upper": mean + half}
