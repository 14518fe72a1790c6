"""The settings ranked by their hypervolumes, in words and as a table."""

from typing import TYPE_CHECKING

import numpy as np

from hpcopt.analysis.fronts.hypervolumes import Hypervolumes
from hpcopt.analysis.fronts.volumes import MOST_EXACT
from hpcopt.analysis.wording import counted, printable, settings
from hpcopt.store import Study

if TYPE_CHECKING:
    import pandas as pd

_MOST_POINTS, _MOST_GROUPS = 10, 4


def box_text(study: Study, volumes: Hypervolumes, group: int) -> str:
    def corner(values: np.ndarray) -> str:
        # A box that is far from zero needs more digits to show its size.
        sizes = volumes.reference[group] - volumes.ideal[group]
        digits = 4 + np.log10(np.maximum(np.abs(values) / np.where(sizes > 0, sizes, np.inf), 1)).astype(int)
        parts = zip(study.labels["objective"], values, digits, strict=True)
        return ", ".join(f"{printable(name, 60)} {value:.{count}g}" for name, value, count in parts)

    return (
        f"the box from the best values of any run ({corner(volumes.ideal[group])}) to the reference point "
        f"({corner(volumes.reference[group])})"
    )


def ranking_lines(study: Study, volumes: Hypervolumes) -> list[str]:
    if not (groups := volumes.solved_groups()) or volumes.runs.sum() == 1:
        return []
    lines, is_worse = [], volumes.standing()[1]
    for group in groups[:_MOST_GROUPS]:
        points = volumes.ranked(group)
        problem = f" for {settings(volumes.groups.split(int(points[0]))[0])}" if volumes.groups.count > 1 else ""
        lines.append(f"Hypervolume{problem}, the share that a front dominates of {box_text(study, volumes, group)}:")
        lines += [_point_line(volumes, point, is_worse[point]) for point in points[:_MOST_POINTS].tolist()]
        if len(points) > _MOST_POINTS:
            lines.append(f"  `hpcopt export --per point` gives these and {len(points) - _MOST_POINTS:,} more.")
        if len(points) > 1:
            lines.append(_verdict(volumes, points, is_worse))
    if len(groups) > _MOST_GROUPS:
        lines.append(f"`hpcopt export --per point` gives {counted(len(groups) - _MOST_GROUPS, 'more problem')}.")
    if len(groups) > 1:
        lines.append("Each set of problem parameters has its own box, so their hypervolumes cannot be compared.")
    if len(study.labels["objective"]) > MOST_EXACT:
        lines.append(f"With more than {MOST_EXACT} objectives a hypervolume is an estimate, to about 0.002.")
    return lines


def _point_line(volumes: Hypervolumes, point: int, is_worse: bool) -> str:
    where, runs = settings(volumes.groups.split(point)[1]), int(volumes.runs[point])
    text = f"  {where}{': ' * bool(where)}{volumes.mean[point]:.4f}"
    if runs > 1:
        text += f" (mean of {runs:,} runs; 95 % interval {volumes.lower[point]:.4f} to {volumes.upper[point]:.4f})"
    if lost := runs - int(volumes.feasible[point]):
        text += f", with 0 for {counted(lost, 'run')} without a feasible front"
    return text + ", reliably worse than the first" * bool(is_worse)


def _verdict(volumes: Hypervolumes, points: np.ndarray, is_worse: np.ndarray) -> str:
    if volumes.runs[points[0]] == 1:
        return "The first has one run, which cannot show whether it is better or lucky. That takes more runs a point."
    if rivals := int((~is_worse[points[1:]]).sum()):
        return f"{counted(rivals, 'other setting')} cannot be told apart from the first."
    return "Every other setting with runs is reliably worse than the first, with 95 % confidence."


def ranking_table(study: Study, volumes: Hypervolumes) -> "pd.DataFrame":
    import pandas as pd

    points = [point for group in volumes.solved_groups() for point in volumes.ranked(group).tolist()]
    ranks, is_worse = volumes.standing()
    columns = {"rank": ranks, "runs": volumes.runs, "feasible": volumes.feasible, "mean hypervolume": volumes.mean}
    columns |= {"95 % lower": volumes.lower, "95 % upper": volumes.upper}
    columns["reliably worse than the first"] = np.where(is_worse, "yes", "no")
    figures = pd.DataFrame({name: column[points] for name, column in columns.items()})
    return pd.concat([pd.DataFrame([study.coordinates(point) for point in points]), figures], axis=1)
