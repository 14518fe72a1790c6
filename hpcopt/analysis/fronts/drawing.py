"""The figures of a front. Each panel draws on the part of a figure that it is given."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.text import Text

from hpcopt.analysis.fronts.runs import NOTHING_YET, Panel, Runs, describe_point
from hpcopt.analysis.fronts.summary import box_text
from hpcopt.analysis.wording import printable, settings
from hpcopt.store import Store

_PANEL_WIDTH, _PANEL_HEIGHT, _PANELS_PER_ROW = 5.2, 4.0, 3
_LETTERS_PER_PANEL, _LINE_HEIGHT = 54, 0.2
# Okabe and Ito's colours, which stay apart for colour-blind readers; shapes and dashes repeat the distinction.
PICK_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_OTHER_RUNS, BEST_RUN = "#C8C8C8", "#707070"
WARNING = "#9C3F00"
_MOST_SOLUTIONS, _MOST_POINTS = 5000, 20


def figures(store: Store) -> dict[str, Figure]:
    if (runs := Runs.of(store)) is None:
        return {}
    contents: dict[str, list[Panel]] = {"Front": [_front_panel]}
    contents |= runs.view.panels(runs) | {f"{'Hypervolume' if runs.volumes else 'Compromise'} by point": _sweep(runs)}
    return {title: _draw(runs, _in_rows(shown), _point(runs)) for title, shown in contents.items() if shown}


def overview(store: Store) -> Figure:
    if (runs := Runs.of(store)) is None:
        figure = Figure(figsize=(_PANEL_WIDTH, 1))
        figure.text(0.5, 0.5, NOTHING_YET, ha="center", va="center")
        return figure
    rest = [panel for shown in runs.view.panels(runs).values() for panel in shown] + _sweep(runs)
    rows = _in_rows([_front_panel]) + _in_rows(rest) if _is_wide(runs) else _in_rows([_front_panel, *rest])
    progress = f"{len(runs)} of {store.study.count} runs finished" if len(runs) < store.study.count else ""
    return _draw(runs, rows, "\n".join(filter(None, [store.study.title, _point(runs), progress])))


def _sweep(runs: Runs) -> list[Panel]:
    if runs.volumes:
        return [_hypervolumes_panel] if _is_ranked(runs) else []
    return [_sweep_panel] if runs.study.axes else []


def _is_ranked(runs: Runs) -> bool:
    """Whether the point that is shown was chosen among others of its problem."""
    volumes = runs.volumes
    return bool(volumes and volumes.solved_groups() and len(volumes.ranked(volumes.groups.of_point[runs.point])) > 1)


def _point(runs: Runs) -> str:
    lead = "At" if runs.volumes and not _is_ranked(runs) else "Best point:"
    return f"{lead} {describe_point(runs.store, runs.point)}" if runs.study.axes else ""


def _is_wide(runs: Runs) -> bool:
    return len(runs.labels["objective"]) > 3


def _in_rows(shown: list[Panel]) -> list[list[Panel]]:
    return [shown[first : first + _PANELS_PER_ROW] for first in range(0, len(shown), _PANELS_PER_ROW)]


def _draw(runs: Runs, rows: list[list[Panel]], title: str) -> Figure:
    wide_front = _is_wide(runs) and rows[0] == [_front_panel]
    columns = max(*map(len, rows), 2 if wide_front else 1)
    width = _LETTERS_PER_PANEL * columns
    warned = [line for found in runs.view.warnings(runs) for line in textwrap.wrap(str(found), width)]
    height = _PANEL_HEIGHT * len(rows) + 0.4 + _LINE_HEIGHT * len(warned)
    figure = Figure(figsize=(_PANEL_WIDTH * columns, height), layout="constrained")
    grid = figure.add_gridspec(len(rows), columns)
    for y, row in enumerate(rows):
        for x, panel in enumerate(row):
            panel(figure.add_subfigure(grid[y, :] if wide_front and y == 0 else grid[y, x]), runs)
    if warned:
        figure.suptitle("\n".join([*warned, title]).rstrip(), wrap=False, color=WARNING)
    elif title:
        figure.suptitle(title, wrap=False)
    for text in figure.findobj(Text):
        text.set_parse_math(False)  # Names are the user's, and may hold dollar signs.
    return figure


def _fronts(runs: Runs) -> tuple[np.ndarray, np.ndarray]:
    """The best run's front, and a bounded sample of the other runs' fronts."""
    fronts = runs["objectives"]
    best, others = fronts[runs.best], np.delete(fronts, runs.best, axis=0).reshape(-1, fronts.shape[2])
    best, others = best[~np.isnan(best[:, 0])], others[~np.isnan(others[:, 0])]
    return best, others[:: len(others) // _MOST_SOLUTIONS + 1]


def _styled_picks(runs: Runs) -> list[tuple[str, np.ndarray, str, str]]:
    """Return each pick's title, objectives, colour and marker, or only the compromise's if colours run out."""
    *single, compromise = zip(runs.pick_titles, runs["pick_objectives"][runs.best], strict=True)
    shown = zip(single if len(single) <= len(PICK_COLOURS) else [], PICK_COLOURS, "os^vDP", strict=False)
    return [(*pick, colour, marker) for pick, colour, marker in shown] + [(*compromise, "black", "*")]


def _front_panel(part: Any, runs: Runs) -> None:
    names = runs.labels["objective"]
    if len(names) == 1:
        axes = part.add_subplot(xlabel="run", ylabel=names[0], title="Best value of each run")
        axes.plot(runs.numbers, runs["pick_objectives"][:, 0, 0], "o", color=PICK_COLOURS[0])
        axes.locator_params(axis="x", integer=True)
    elif len(names) <= 3:
        _scatter(part, runs)
    else:
        _parallel_coordinates(part, runs)


def _scatter(part: Any, runs: Runs) -> None:
    names, (best, others) = runs.labels["objective"], _fronts(runs)
    axes = part.add_subplot(projection="3d" if len(names) == 3 else None, title="Front")
    if len(others):
        axes.plot(*others.T, ".", color=_OTHER_RUNS, markersize=3, label="other runs")
    axes.plot(*best.T, ".", color=BEST_RUN, markersize=5, label=f"best run ({runs.numbers[runs.best]})")
    for title, scores, colour, marker in _styled_picks(runs):
        size = 13 if marker == "*" else 8
        axes.plot(*scores[:, None], marker, color=colour, markersize=size, markeredgecolor="white", label=title)
    prefix = runs.view.objective_prefix
    axes.set(**{f"{letter}label": prefix + name for letter, name in zip("xyz", names, strict=False)})
    axes.locator_params(nbins=5)
    if len(names) == 3:
        axes.view_init(elev=25, azim=40)
        axes.set_box_aspect(None, zoom=0.85)
    axes.legend(fontsize="small", loc="upper right")


def _parallel_coordinates(part: Any, runs: Runs) -> None:
    names, best = runs.labels["objective"], _fronts(runs)[0]
    low, high, columns = best.min(axis=0), best.max(axis=0), np.arange(len(names))
    spans = np.where(high > low, high - low, 1)
    axes = part.add_subplot(yticks=[], ylim=(-0.1, 1.1), xlim=(-0.4, len(names) - 0.6), frame_on=False)
    axes.set_title(f"Front of the best run ({runs.numbers[runs.best]}): one line per solution, lower is better")
    lines = [np.column_stack([columns, row]) for row in (best - low) / spans]
    axes.add_collection(LineCollection(lines, colors=BEST_RUN, linewidths=0.5, alpha=0.3))
    axes.vlines(columns, 0, 1, color="black", linewidth=0.8)
    for column in columns:
        axes.text(column, -0.04, f"{low[column]:.3g}", ha="center", va="top", fontsize="small")
        axes.text(column, 1.03, f"{high[column]:.3g}", ha="center", va="bottom", fontsize="small")
    for title, scores, colour, marker in _styled_picks(runs):
        axes.plot(columns, (scores - low) / spans, color=colour, marker=marker, linewidth=2, label=title)
    axes.set_xticks(columns, [name.replace("_", "\n", 1) for name in names], fontsize="small")
    axes.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _sweep_panel(part: Any, runs: Runs) -> None:
    """The best points of a sweep, in the order of the grid."""
    means = runs.by_point[:, 2]
    points = np.sort(np.argsort(means, kind="stable")[: min(_MOST_POINTS, np.isfinite(means).sum())]).tolist()
    _, least, mean, greatest = runs.by_point[points].T
    axes = part.add_subplot(xlabel="norm of the compromise")
    axes.set_title("Sweep" if len(points) == len(means) else f"Best {len(points)} of {len(means)} points")
    axes.plot(least, range(len(points)), "<", color=BEST_RUN, markerfacecolor="none", label="best run")
    axes.plot(mean, range(len(points)), "o", color=PICK_COLOURS[0], label="mean")
    axes.plot(greatest, range(len(points)), ">", color=BEST_RUN, markerfacecolor="none", label="worst run")
    axes.legend(fontsize="x-small")
    axes.set_yticks(range(len(points)), [describe_point(runs.store, point) for point in points], fontsize="small")
    axes.set_ylim(len(points) - 0.5, -0.5)
    axes.locator_params(axis="x", nbins=4)


def _hypervolumes_panel(part: Any, runs: Runs) -> None:
    """The best settings for the problem that is shown, the best first."""
    volumes = runs.volumes
    assert volumes is not None
    group = int(volumes.groups.of_point[runs.point])
    ranked = volumes.ranked(group)
    points = ranked[:_MOST_POINTS]
    rows, is_worse = np.arange(len(points)), volumes.standing()[1][points]
    axes = part.add_subplot(xlabel="hypervolume (higher is better)")
    axes.set_title("Settings" if len(points) == len(ranked) else f"Best {len(points)} of {len(ranked)} settings")
    each = volumes.of_run[points, : _MOST_SOLUTIONS // len(points)]
    axes.plot(each.ravel(), np.repeat(rows, each.shape[1]), "|", color=BEST_RUN, alpha=0.6, label="one run")
    if runs.study.count > 1:
        axes.hlines(rows, volumes.lower[points], volumes.upper[points], color=PICK_COLOURS[0], label="95 % interval")
    for which, face, label in ((~is_worse, PICK_COLOURS[0], "mean"), (is_worse, "white", "reliably worse")):
        if which.any():
            axes.plot(volumes.mean[points][which], rows[which], "o", color=PICK_COLOURS[0], mfc=face, label=label)
    axes.legend(fontsize="x-small", loc="upper left")
    names = [printable(settings(volumes.groups.split(point)[1]), 48) for point in points.tolist()]
    axes.set_yticks(rows, names, fontsize="small" if max(map(len, names)) < 32 else "x-small")
    axes.set_ylim(len(points) - 0.5, -0.5)
    axes.locator_params(axis="x", nbins=4)
    part.supxlabel(textwrap.fill(f"The share of {box_text(runs.study, volumes, group)}.", 85), fontsize="x-small")
