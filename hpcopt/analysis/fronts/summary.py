"""A front, and the settings ranked by their fronts, in words and tables."""

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from hpcopt.analysis.findings import Line
from hpcopt.analysis.fronts.hypervolumes import MOST_EXACT, Hypervolumes
from hpcopt.analysis.fronts.runs import NOTHING_YET, OLDER_PICKS, Runs, describe_point, has_older_picks
from hpcopt.analysis.wording import counted, in_columns, printable, settings
from hpcopt.store import Store, Study

if TYPE_CHECKING:
    import pandas as pd

_NEAR_BOUND = 5e-4  # A value is on a bound within this share of the distance between the bounds.
_AS_GOOD = 0.05  # Runs are equally good within this share of the best norm or hypervolume.
_FAR_APART = 0.1  # Values differ widely beyond this share of the distance between the bounds.
_REPEATS = "Runs differ only in the seed of the search, so their spread is not the uncertainty of any value."

Rows = dict[str, np.ndarray]  # Each named row is shaped (run, pick).
_MOST_POINTS, _MOST_GROUPS = 10, 4


def _rows(names: Iterable[str], values: np.ndarray) -> Rows:
    return {name: values[:, :, k] for k, name in enumerate(names)}


def _pick_rows(runs: Runs, kind: str) -> Rows:
    """Return the picks' values of each "objective" or each "parameter"."""
    return _rows(runs.labels[kind], runs[f"pick_{kind}s"])


def _in_runs(chosen: np.ndarray, table: Rows) -> dict[str, np.ndarray]:
    """Keep each pick's value in the one run chosen for it. A mean over runs would be a solution that no run found."""
    return {name: values[chosen, np.arange(len(chosen))] for name, values in table.items()}


def _on_bounds(runs: Runs) -> list[tuple[str, str, float, str, int]]:
    """List the picks that sit on a bound, as parameter, side, bound, pick and number of runs."""
    found = []
    for (name, values), (low, high) in zip(_pick_rows(runs, "parameter").items(), runs["bounds"][0], strict=True):
        for side, bound in (("lower", low), ("upper", high)) if low < high else ():
            counts = np.sum(np.abs(values - bound) <= _NEAR_BOUND * (high - low), axis=0).tolist()
            found += [(name, side, bound, pick, n) for pick, n in zip(runs.pick_titles, counts, strict=True) if n]
    return found


def _pick_lines(runs: Runs) -> list[str]:
    def rows(heading: str, table: Rows) -> list[list[str]]:
        return [[heading], *([f"  {name}", *(f"{x:.4g}" for x in values)] for name, values in table.items())]

    view, several, fit = runs.view, len(runs) > 1, _pick_rows(runs, "objective")
    best, worst = runs.pick_shortfalls.argmin(axis=0), runs.pick_shortfalls.argmax(axis=0)
    which = f", in each pick's best of {len(runs)} runs" if several else ""
    grid = [["", *runs.pick_titles], *rows(f"Objectives{which}", _in_runs(best, fit))]
    grid += rows("Worst fit", _in_runs(worst, fit)) if several else []
    grid.append([f"Parameters{which}"])
    for name, values in _in_runs(best, _pick_rows(runs, "parameter")).items():
        grid.append([f"  {name}", *(view.shown(runs, name, value) for value in values), view.meaning(name)])
    for more in view.by_pick(runs):
        grid += rows(more.heading, _in_runs(best, _rows(more.names, more.values)))
    return in_columns(grid)


def _repeat_lines(runs: Runs) -> list[str]:
    if len(runs) == 1:
        return []
    norms, (low, high) = runs.shortfalls, runs["bounds"][0].T
    good = runs["pick_parameters"][norms <= norms[runs.best] + _AS_GOOD * abs(norms[runs.best]), -1]
    is_loose = np.ptp(good, axis=0) > _FAR_APART * (high - low) if len(good) else []
    loose = ", ".join(itertools.compress(runs.labels["parameter"], is_loose))
    return [_REPEATS] + [f"Equally good runs differ widely in {loose}: do not rely on those values."] * bool(loose)


def _headlines(runs: Runs) -> list[str]:
    best = ", ".join(f"{name} {values[runs.best, -1]:.4g}" for name, values in _pick_rows(runs, "objective").items())
    run, norms = runs.numbers[runs.best], runs.shortfalls
    if runs.volumes is None:
        worst = f"Worst compromise of {len(runs)} runs: norm {norms.max():.4g}."
        return [f"Best compromise: norm {norms[runs.best]:.4g} ({best}), in run {run}.", *[worst] * (len(runs) > 1)]
    merit = "has the greatest hypervolume" if runs.volumes.solved_groups() else "is nearest to being feasible"
    return [
        f"Best compromise: {best}, in run {run}{f', whose front {merit}' * (len(runs) > 1)}.",
        "It is the solution nearest to the best of every objective, with each scaled from 0 to 1 over the front.",
        *[f"Note: {OLDER_PICKS}."] * has_older_picks(runs.store),
    ]


def summary_lines(store: Store) -> list[str]:
    """The lines that end `hpcopt run`.

    Args:
        store: An open `Store` of a job that finds fronts.

    Example:
        >>> path = hpcopt.run(hpcopt.example("two_objectives"), quiet=True).store
        >>> with hpcopt.store.Store(path) as store:
        ...     any("ompromise" in line for line in hpcopt.analysis.fronts.summary_lines(store))
        True
    """
    return list(map(str, findings(store)))


def findings(store: Store) -> list[Line]:
    if (runs := Runs.of(store)) is None:
        return [NOTHING_YET]
    lines: list[Line] = [*runs.view.warnings(runs), *_headlines(runs)]
    if store.study.axes:
        lines.append(f"All this is for {describe_point(store, runs.point)}, {runs.why_this_point}.")
    lines += ["", *runs.view.findings(runs), *_pick_lines(runs), ""]
    lines += runs.view.assumptions(runs) + _repeat_lines(runs)
    for (name, side, bound), group in itertools.groupby(_on_bounds(runs), lambda row: row[:3]):
        where = ", ".join(pick if n == len(runs) else f"{pick} in {n} of {len(runs)} runs" for *_, pick, n in group)
        shown = runs.view.shown(runs, name, bound)
        also = f", which is {shown}" if shown != f"{bound:.4g}" else ""
        lines.append(f"{name} sits on its {side} bound, {bound:g}{also} ({where}).")
    lines += runs.view.lines(runs) + _point_lines(runs)
    return lines if lines[-1] else lines[:-1]


def _point_lines(runs: Runs) -> list[str]:
    if runs.volumes:
        return _ranking_lines(runs.study, runs.volumes)
    if not runs.study.axes:
        return []
    started = np.flatnonzero(runs.by_point[:, 0])
    ranked = started[np.argsort(runs.by_point[started, 2], kind="stable")][:_MOST_POINTS].tolist()
    return [f"Norm of the compromise at the best {len(ranked)} of {runs.study.points} points:"] + [
        "  {}: mean {:.4g}, worst {:.4g}".format(describe_point(runs.store, point), *runs.by_point[point, 2:])
        for point in ranked
    ]


def summary_tables(store: Store) -> dict[str, "pd.DataFrame"]:
    """Return tables by title, with no meaningful index. There are none until a run has finished.

    `mean` and `deviation` are over the runs. They measure the search, not the uncertainty of a value.

    Args:
        store: An open `Store` of a job that finds fronts.

    Example:
        >>> path = hpcopt.run(hpcopt.example("two_objectives"), quiet=True).store
        >>> with hpcopt.store.Store(path) as store:
        ...     print(*hpcopt.analysis.fronts.summary_tables(store), sep="\\n")
        Objectives of the picks
        Parameters of the picks
        What mean and deviation measure
        Parameters on a bound
    """
    import pandas as pd

    if (runs := Runs.of(store)) is None:
        return {}

    def frame(kind: str, table: Rows) -> pd.DataFrame:
        worst = _in_runs(runs.pick_shortfalls.argmax(axis=0), table)
        rows = [
            (pick, name, column.mean(), column.std(ddof=1) if len(runs) > 1 else np.nan, worst[name][k])
            for k, pick in enumerate(runs.pick_titles)
            for name, column in ((name, values[:, k]) for name, values in table.items())
        ]
        return pd.DataFrame(rows, columns=["pick", kind, "mean", "deviation", "in the worst fit"])

    tables = {
        "Objectives of the picks": frame("objective", _pick_rows(runs, "objective")),
        "Parameters of the picks": frame("parameter", _pick_rows(runs, "parameter")),
        "What mean and deviation measure": pd.DataFrame({"the search": [_REPEATS] * (len(runs) > 1)}),
        **{more.title: frame(more.noun, _rows(more.names, more.values)) for more in runs.view.by_pick(runs)},
        "Parameters on a bound": pd.DataFrame(_on_bounds(runs), columns=["parameter", "side", "bound", "pick", "runs"]),
    }
    tables |= {title: pd.DataFrame(rows, columns=columns) for title, (columns, rows) in runs.view.tables(runs).items()}
    if runs.volumes and store.study.axes:
        tables["Hypervolume by point"] = _ranking_table(store.study, runs.volumes)
    elif store.study.axes:
        points = pd.DataFrame([store.study.coordinates(point) for point in range(store.study.points)])
        norms = pd.DataFrame(runs.by_point, columns=["runs", "best norm", "mean norm", "worst norm"])
        tables["Compromise by point"] = pd.concat([points, norms.astype({"runs": int})], axis=1)
    return {title: table for title, table in tables.items() if len(table)}


def box_text(study: Study, volumes: Hypervolumes, group: int) -> str:
    def corner(values: np.ndarray) -> str:
        # A box that is far from zero needs more digits to show its size.
        sizes = volumes.reference[group] - volumes.ideal[group]
        digits = 4 + np.log10(np.maximum(np.abs(values) / np.where(sizes > 0, sizes, np.inf), 1)).astype(int)
        parts = zip(study.labels["objective"], values, digits, strict=True)
        return ", ".join(f"{printable(name, 60)} {value:.{count}g}" for name, value, count in parts)

    ideal, reference = corner(volumes.ideal[group]), corner(volumes.reference[group])
    return f"the box from the best values of any run ({ideal}) to the reference point ({reference})"


def _ranking_lines(study: Study, volumes: Hypervolumes) -> list[str]:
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


def _ranking_table(study: Study, volumes: Hypervolumes) -> "pd.DataFrame":
    import pandas as pd

    points = [point for group in volumes.solved_groups() for point in volumes.ranked(group).tolist()]
    ranks, is_worse = volumes.standing()
    columns = {"rank": ranks, "runs": volumes.runs, "feasible": volumes.feasible, "mean hypervolume": volumes.mean}
    columns |= {"95 % lower": volumes.lower, "95 % upper": volumes.upper}
    columns["reliably worse than the first"] = np.where(is_worse, "yes", "no")
    figures = pd.DataFrame({name: column[points] for name, column in columns.items()})
    return pd.concat([pd.DataFrame([study.coordinates(point) for point in points]), figures], axis=1)
