"""Putting a calibration's panels into figures."""

import textwrap

from matplotlib.figure import Figure
from matplotlib.text import Text

from hpcopt.analysis.fronts import panels
from hpcopt.analysis.fronts.runs import NOTHING_YET, Panel, Runs, describe_point
from hpcopt.store import Store

_PANEL_WIDTH, _PANEL_HEIGHT, _PANELS_PER_ROW = 5.2, 4.0, 3
_LETTERS_PER_PANEL, _LINE_HEIGHT = 54, 0.2


def figures(store: Store) -> dict[str, Figure]:
    if (runs := Runs.of(store)) is None:
        return {}
    contents: dict[str, list[Panel]] = {"Front": [panels.front]}
    contents |= runs.view.panels(runs) | {f"{'Hypervolume' if runs.volumes else 'Compromise'} by point": _sweep(runs)}
    return {title: _draw(runs, _in_rows(shown), _point(runs)) for title, shown in contents.items() if shown}


def overview(store: Store) -> Figure:
    if (runs := Runs.of(store)) is None:
        figure = Figure(figsize=(_PANEL_WIDTH, 1))
        figure.text(0.5, 0.5, NOTHING_YET, ha="center", va="center")
        return figure
    rest = [panel for shown in runs.view.panels(runs).values() for panel in shown] + _sweep(runs)
    rows = _in_rows([panels.front]) + _in_rows(rest) if _is_wide(runs) else _in_rows([panels.front, *rest])
    progress = f"{len(runs)} of {store.study.count} runs finished" if len(runs) < store.study.count else ""
    return _draw(runs, rows, "\n".join(filter(None, [store.study.title, _point(runs), progress])))


def _sweep(runs: Runs) -> list[Panel]:
    if runs.volumes:
        return [panels.hypervolumes] if _is_ranked(runs) else []
    return [panels.sweep] if runs.study.axes else []


def _is_ranked(runs: Runs) -> bool:
    """Whether the point that is shown was chosen among others of its problem."""
    volumes = runs.volumes
    return bool(volumes and volumes.solved_groups() and len(volumes.ranked(volumes.groups.of_point[runs.point])) > 1)


def _point(runs: Runs) -> str:
    if runs.volumes and runs.study.axes and not _is_ranked(runs):
        return f"At {describe_point(runs.store, runs.point)}"
    return f"Best point: {describe_point(runs.store, runs.point)}" if runs.study.axes else ""


def _is_wide(runs: Runs) -> bool:
    return len(runs.labels["objective"]) > 3


def _in_rows(shown: list[Panel]) -> list[list[Panel]]:
    return [shown[first : first + _PANELS_PER_ROW] for first in range(0, len(shown), _PANELS_PER_ROW)]


def _draw(runs: Runs, rows: list[list[Panel]], title: str) -> Figure:
    wide_front = _is_wide(runs) and rows[0] == [panels.front]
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
        figure.suptitle("\n".join([*warned, title]).rstrip(), wrap=False, color=panels.WARNING)
    elif title:
        figure.suptitle(title, wrap=False)
    for text in figure.findobj(Text):
        text.set_parse_math(False)  # names are the user's, and may hold dollar signs
    return figure
