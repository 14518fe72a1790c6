"""Summaries and figures of Pareto fronts. Each works on an unfinished store, and shows the best point of a sweep."""

from typing import TYPE_CHECKING

from hpcopt.analysis.access import Source, opened
from hpcopt.analysis.fronts.hypervolumes import Hypervolumes
from hpcopt.analysis.fronts.runs import picks, require_fronts
from hpcopt.analysis.fronts.summary import summary_lines, summary_tables
from hpcopt.store import Store

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

__all__ = ["figures", "hypervolume", "overview", "picks", "summary_lines", "summary_tables"]


def figures(store: Store) -> dict[str, "Figure"]:
    """Return separate figures by title. There are none until a run has finished.

    Args:
        store: An open `Store` of a job that finds fronts.

    Example:
        >>> path = hpcopt.run(hpcopt.example("two_objectives"), quiet=True).store
        >>> with hpcopt.store.Store(path) as store:
        ...     list(hpcopt.analysis.fronts.figures(store))[0]
        'Front'
    """
    from hpcopt.analysis.fronts import drawing  # A summary does not need matplotlib, which is slow to load.

    return drawing.figures(store)


def hypervolume(store: Source) -> "xr.Dataset":
    """The `hypervolume` of each run's front: the share that it dominates of the box from `ideal` to `reference`.

    All points with the same problem parameters share one box. A run that failed or is not feasible has 0. For each
    point there are the `mean`, the `lower` and `upper` ends of its 95 % interval, its `rank`, and whether it is
    `reliably_worse` than the first.

    Args:
        store: The path of a store of a job that finds fronts, or an open `Store`.

    Example:
        >>> path = hpcopt.run(hpcopt.example("two_objectives"), quiet=True).store
        >>> hpcopt.analysis.fronts.hypervolume(path).hypervolume.dims
        ('run',)
    """
    with opened(store) as source:
        require_fronts(source)
        return Hypervolumes(source).dataset()


def overview(store: Store) -> "Figure":
    """The front, and the problem's own panels such as fitted curves, in one figure.

    Args:
        store: An open `Store` of a job that finds fronts.

    Example:
        >>> path = hpcopt.run(hpcopt.example("two_objectives"), quiet=True).store
        >>> with hpcopt.store.Store(path) as store:
        ...     len(hpcopt.analysis.fronts.overview(store).axes) > 0
        True
    """
    from hpcopt.analysis.fronts import drawing

    return drawing.overview(store)
