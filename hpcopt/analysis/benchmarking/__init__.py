"""Benchmarks of settings over instances, as the summary, `plot` and `report` show them.

All else loads on first use, so that the summary of a job without instances pays nothing for it.
"""

from typing import TYPE_CHECKING, Any

from hpcopt.analysis.instances import Instances
from hpcopt.analysis.selection import Select
from hpcopt.analysis.success import Groups, has_hits
from hpcopt.store import Store
from hpcopt.store.study import INSTANCES, SOLVER_NAME

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_SETTINGS = 12  # More settings of a single solver are a tuning study, and no benchmark.


def is_benchmark(store: Store) -> bool:
    """Whether the summary and the report should rank the settings unasked."""
    study = store.study
    if INSTANCES not in study.details or {"search", "racing"} & study.job.keys() or not has_hits(store):
        return False
    settings = Instances(study).settings
    solvers = {str(name) for axis in settings.axes for name in axis.parameters.get(SOLVER_NAME, ())}
    rivals = int(Groups(settings).sizes.max())
    return rivals > 1 and (len(solvers) > 1 or rivals <= MOST_SETTINGS) and store.tally()[0] > 0


def summary_lines(store: Store) -> list[str]:
    if not is_benchmark(store):
        return []
    from hpcopt.analysis.benchmarking import verdicts

    return verdicts.summary_lines(store)


def summary_tables(store: Store) -> dict[str, Any]:
    if not is_benchmark(store):
        return {}
    from hpcopt.analysis.benchmarking import tabulation

    return tabulation.report_tables(store)


def figures(store: Store) -> dict[str, "Figure"]:
    if not is_benchmark(store):
        return {}
    from hpcopt.analysis.benchmarking import drawing

    return drawing.report_figures(store)


def draws(store: Store, statistic: str | None, *options: object) -> bool:
    """Whether `plot` should call `figure`. Given an x or a y, `ecdf` still draws a curve for each point."""
    return statistic == "ranks" or (statistic == "ecdf" and INSTANCES in store.study.details and not any(options))


def figure(store: Store, statistic: str | None, select: Select, *options: object) -> "Figure":
    from hpcopt.analysis.benchmarking import drawing

    return drawing.figure(store, statistic, select, any(options))
