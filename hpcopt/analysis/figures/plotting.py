"""`hpcopt plot`: the figure that suits a variable or statistic of a store."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hpcopt.analysis.access import Source, opened
from hpcopt.analysis.benchmarking import drawing as benchmarks
from hpcopt.analysis.decisions.contrasts import Contrasts, chief_numbers
from hpcopt.analysis.decisions.drawing import contrast_figure
from hpcopt.analysis.figures.request import FigureRequest
from hpcopt.analysis.figures.style import FORMATS, save
from hpcopt.analysis.outputs import Output, checked_output
from hpcopt.analysis.selection import Select, dimensions, points_of
from hpcopt.analysis.views import view_of
from hpcopt.errors import InputError
from hpcopt.store.replacement import rereading
from hpcopt.store.study import INSTANCES


@rereading
def plot(
    store: Source,
    output: Output | None = None,
    *,
    variable: str | None = None,
    statistic: str | None = None,
    select: Select = None,
    x: str | None = None,
    y: str | None = None,
    baseline: Select = None,
) -> Path:
    """Save `analysis.figure` as PNG, PDF or SVG. Returns the file.

    Args:
        store, variable, statistic, select, x, y, baseline: As for `analysis.figure`.
        output: By default it is a PNG beside the store.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> hpcopt.plot(store, statistic="ert").name
        'sir1p_sa.png'
    """
    with opened(store) as source:
        target = checked_output(source.path.with_suffix(".png") if output is None else output, FORMATS)
        drawn = figure(source, variable=variable, statistic=statistic, select=select, x=x, y=y, baseline=baseline)
        return save(drawn, target)


def figure(
    store: Source,
    *,
    variable: str | None = None,
    statistic: str | None = None,
    select: Select = None,
    x: str | None = None,
    y: str | None = None,
    baseline: Select = None,
) -> Figure:
    """A curve for one axis, a map for two, and panels for more.

    Args:
        store: The path of a store, or an open `Store`.
        variable: What to show. By default it is the hit rate, or else the chief result, smoothed where runs are few.
        statistic: hit_rate, smoothed, ert, ecdf, ranks, runs or failed; or, of `variable`, mean, smoothed, median, min,
            max, std, extinct (the share of runs at 0), a percentile such as q90,
            or sensitivity, which is the default on a Saltelli design. A posterior also has pairs and traces.
        select: A value, or a list of them, for some dimensions.
        x, y: What goes across and up.
        baseline: If this is given, as for `analysis.difference`, the figure shows each point's difference from it.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> hpcopt.analysis.figure(store, variable="cost", statistic="median").axes[0].get_xlabel()
        'alpha'
    """
    with opened(store) as source:
        view, has_options = view_of(source), any((variable, x, y))
        if baseline:
            if statistic or x or y:
                raise InputError("a figure of differences from a baseline takes no statistic, x or y")
            points = np.unique(points_of(source, dimensions(source, (), select)))
            contrasts = Contrasts.of(source, baseline, [variable] if variable else chief_numbers(source))
            return contrast_figure(contrasts, points[~source.study.is_skipped(points)].tolist())
        # Given a variable, an x or a y, "ecdf" draws a curve for each point and pools no instances.
        if statistic == "ranks" or (statistic == "ecdf" and INSTANCES in source.study.details and not has_options):
            return benchmarks.figure(source, statistic, select, has_options)
        if statistic in ("pairs", "traces"):
            if has_options:
                raise InputError(f"a figure of {statistic} shows all parameters, so it takes no variable, x or y")
            from hpcopt.analysis.fits.drawing import of_chains

            return of_chains(source, statistic, select)
        if statistic == "sensitivity":
            if y:
                raise InputError("a figure of sensitivities takes no y, since the indices go up")
            from hpcopt.analysis.sensitivities import drawing  # It loads scipy.stats, which is slow.

            return drawing.figure(source, variable, select, x)
        for one in [view, *view.further] if not any((statistic, x, y)) else ():
            if drawn := one.overview(variable, select):
                return drawn
        return FigureRequest(view, variable, statistic, select).draw(x, y)
