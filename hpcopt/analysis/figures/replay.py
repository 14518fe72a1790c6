"""The figure of one run: its controls, its trajectory beside that with no control, its limits and its convergence."""

import functools
import itertools
import re
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from hpcopt.analysis import trajectories
from hpcopt.analysis.cautions import doubts_of_run
from hpcopt.analysis.figures.style import ACCENT, COLOURS, GREY, literal, new_figure, tidy
from hpcopt.analysis.findings import Line, warning
from hpcopt.analysis.wording import number, printable
from hpcopt.store import Store
from hpcopt.store.trajectories import negative_states

MOST_PANELS = 24  # Controls and states may each have this many.
_MOST_LINES, _MOST_BARS = 11, 60
_LINES: dict[str, dict[str, Any]] = {
    "baseline_trajectory": {"color": ACCENT, "linestyle": "--", "label": "no control"},
    "trajectory": {"color": COLOURS[0], "label": "controlled"},
}
_SHADING = "The entries of a vector go from dark, the first, to light. Grey dashes are those with no control."
_LIMIT: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.3}
_OF_THE_BEST = (
    "controls", "trajectory", "limits", "path_constraints", "final_constraints", "constraints", "violation", "feasible",
    "integration_error", "substeps_needed",
)  # fmt: skip

Panel = Callable[[Axes], None]


def replay_figure(dataset: xr.Dataset, title: str) -> Figure:
    """Draw whichever the dataset has of its controls, trajectories, constraints and convergence.

    `controls` are shaped (control, step), and are held over each step unless attrs["linear"].
    """
    paths = [name for name in _LINES if name in dataset]
    controls, states = _vectors(dataset, "control", "controls" in dataset), _vectors(dataset, "state", bool(paths))
    doubts = doubts_of_run({name: dataset[name].values for name in dataset}, dataset.coords.get("state", ()))
    notes: list[Line] = [warning(f"{doubt}.") for doubt in doubts]
    for dim, vectors in (("control", controls), ("state", states)):
        if len(vectors) > MOST_PANELS:
            notes.append(f"Showing the first {MOST_PANELS} of {len(vectors):,} values of {dim}.")
    if any(len(entries) > 1 for entries in (*controls.values(), *states.values())):
        notes.append(_SHADING)
    for name in paths:
        negative = negative_states(dataset[name].transpose("state", "time").values)
        notes += trajectories.negative_warning(name, negative, dataset["state"].values)
    above: list[Panel] = [functools.partial(_control, dataset, *one) for one in list(controls.items())[:MOST_PANELS]]
    if "parameters" in dataset:
        above = [functools.partial(_named_values, values=dataset["parameters"])] * len(above)
    for name in ("path_constraints", "final_constraints", "constraints"):
        above += [functools.partial(_constraints, dataset, name)] if name in dataset else []
    above += [functools.partial(_convergence, best=dataset["convergence"])] if "convergence" in dataset else []
    below: list[Panel] = [functools.partial(_state, dataset, *one) for one in list(states.items())[:MOST_PANELS]]
    sections = [panels for panels in (above, below) if panels]
    rows = [-(-len(panels) // 4) for panels in sections]
    figure = new_figure(10.5 if max(map(len, sections)) > 2 else 8, 0.4 + 2.4 * sum(rows), title, notes)
    places = figure.add_gridspec(len(rows), height_ratios=rows)
    for section, (panels, depth) in enumerate(zip(sections, rows, strict=True)):
        grid = places[section].subgridspec(depth, -(-len(panels) // depth))
        for index, panel in enumerate(panels):
            panel(axes := figure.add_subplot(grid[index]))
            tidy(axes)
    return figure


def best_run(store: Store, point: int) -> xr.Dataset:
    """The best run of a point as `replay_figure` takes it, without padding."""
    arrays: dict[str, Any] = {}
    coords: dict[str, Any] = {}
    for name, stored in (*((name, f"best_{name}") for name in _OF_THE_BEST), ("baseline_trajectory",) * 2):
        if stored in store.variables:
            dims, series = store.variables[stored].dims, store.read(stored, point, point + 1)[0]
            for dim in dims:
                if dim in ("step", "time"):
                    coords.setdefault(dim, trajectories.times(store.study, point, trajectories.length(series), dim))
                    series = series[..., : len(coords[dim])]
                else:
                    coords[dim] = trajectories.labels(store, dim)
            arrays[name] = dims, series
    return xr.Dataset(arrays, coords, trajectories.timing(store.study, point))


def _vectors(dataset: xr.Dataset, dim: str, is_shown: bool) -> dict[str, list[int]]:
    """Group the states or controls by name, so that S[0], S[1] and so on share a panel."""
    names = [re.sub(r"\[[\d,]+\]$", "", str(name)) for name in dataset[dim].values] if is_shown else []
    return {name: list(places) for name, places in itertools.groupby(range(len(names)), names.__getitem__)}


def _shades(count: int, single: str) -> Any:
    return [single] if count == 1 else matplotlib.colormaps["viridis"](np.linspace(0, 0.9, count))


def _control(dataset: xr.Dataset, name: str, entries: list[int], axes: Axes) -> None:
    steps, is_continuous = dataset["step"].values, bool(dataset.attrs.get("continuous"))
    for entry, colour in zip(entries, _shades(len(entries), COLOURS[2]), strict=True):
        values = dataset["controls"].isel(control=entry).values
        if dataset.attrs.get("linear", is_continuous):
            axes.plot(steps, values, marker="o", markersize=3, color=colour)
        elif len(steps):
            end = dataset["time"].values[-1] if is_continuous and "time" in dataset else steps[-1] + 1
            axes.stairs(values, np.append(steps, end), baseline=None, color=colour, linewidth=1.5)
            axes.use_sticky_edges = False
    _label(axes, f"control {name}", is_continuous)


def _state(dataset: xr.Dataset, name: str, entries: list[int], axes: Axes) -> None:
    time, has_limit = dataset["time"].values, False
    for entry, colour in zip(entries, _shades(len(entries), COLOURS[0]), strict=True):
        for path in (path for path in _LINES if path in dataset):
            own = {"color": colour} if path == "trajectory" else {"color": GREY, "linewidth": 0.5}
            axes.plot(time, dataset[path].isel(state=entry), **(_LINES[path] | (own if len(entries) > 1 else {})))
        limits = dataset["limits"].isel(state=entry).to_series().dropna() if "limits" in dataset else {}
        for kind, limit in limits.items():
            has_limit = True
            if kind == "final":
                axes.plot(time[-1:], [limit], "_", color="black", ms=16, mew=2, clip_on=False, label="final limit")
            else:
                axes.axhline(limit, label="limit", **_LIMIT)
    _label(axes, f"state {name}", bool(dataset.attrs.get("continuous")))
    if has_limit or (entries == [0] and all(path in dataset for path in _LINES)):
        lines = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
        axes.legend(lines.values(), lines.keys(), fontsize=8)


def _constraints(dataset: xr.Dataset, name: str, axes: Axes) -> None:
    """Draw constraints, which are met at or below the dotted line."""
    values, title = dataset[name].values, f"{name.replace('_', ' ')} (at most 0)"
    if values.ndim == 2:
        for row, colour in zip(values, _shades(len(values), COLOURS[3]), strict=True):
            axes.plot(dataset["time"], row, color=colour)
        _label(axes, title, bool(dataset.attrs.get("continuous")))
    else:
        size = 7 if len(values) <= _MOST_BARS else 2
        axes.plot(values, "o", color=COLOURS[3], markersize=size)
        axes.set(xlabel="number", xlim=(-0.5, len(values) - 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.set_ylim(min(1.1 * values.min(), -0.1), max(1.1 * values.max(), 0.1))
        axes.set_title(title, fontsize=10)
    axes.axhline(0, **_LIMIT)


def _named_values(axes: Axes, values: xr.DataArray) -> None:
    """List the values as text, since they share no scale."""
    pairs = zip(values["parameter"].values, values.values, strict=True)
    lines = [f"{literal(printable(name, 24))} = {number(value, 7)}" for name, value in pairs]
    lines[_MOST_LINES:] = [f"and {len(lines) - _MOST_LINES:,} more"] * (len(lines) > _MOST_LINES)
    axes.text(0.1, 0.97, "\n".join(lines), va="top", fontsize=9, transform=axes.transAxes)
    axes.set_title("best values", fontsize=10)
    axes.set_axis_off()


def _convergence(axes: Axes, best: xr.DataArray) -> None:
    axes.plot(best["evaluation"], best, drawstyle="steps-post", color="black")
    finite = best.values[np.isfinite(best.values)]
    if len(finite) and 0 < 20 * finite.min() < finite.max():
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_xlabel("evaluations")
    axes.set_title("best cost so far", fontsize=10)


def _label(axes: Axes, title: str, continuous: bool) -> None:
    axes.set_title(literal(title, 30), fontsize=10)
    axes.set_xlabel("time" if continuous else "step")
    if not continuous:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
