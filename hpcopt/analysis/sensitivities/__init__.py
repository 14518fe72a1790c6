"""Which parameters matter, as the summary, `plot`, `report` and `export` show it.

All else loads on first use, so that the summary of a job without sampled points pays nothing for it.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcopt.analysis.selection import Select
from hpcopt.analysis.sensitivities.design import method_of, obstacle, sampled_axis
from hpcopt.analysis.sensitivities.subjects import chief_variable
from hpcopt.store import Store
from hpcopt.store.searches import is_searched

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def summary_lines(store: Store) -> list[str]:
    if not method_of(store.study) or is_searched(store.study):
        return []
    if reason := obstacle(store.study):
        return [f"There are no rank correlations, since {reason}."] if chief_variable(store) else []
    from hpcopt.analysis.sensitivities import verdicts

    return verdicts.summary_lines(store)


def summary_tables(store: Store) -> dict[str, Any]:
    if not method_of(store.study) or obstacle(store.study):
        return {}
    from hpcopt.analysis.sensitivities import tabulation

    return tabulation.report_tables(store)


def tables(store: Store, variable: str | None) -> Iterator[list[tuple[str, np.ndarray]]]:
    from hpcopt.analysis.sensitivities import tabulation

    return tabulation.exported(store, variable)


def figures(store: Store) -> dict[str, "Figure"]:
    if not method_of(store.study) or obstacle(store.study):
        return {}
    from hpcopt.analysis.sensitivities import drawing

    return drawing.report_figures(store)


def figure(store: Store, variable: str | None, select: Select, x: str | None) -> "Figure":
    from hpcopt.analysis.sensitivities import drawing

    return drawing.figure(store, variable, select, x)


def is_chief_result(store: Store, variable: str | None, select: Select) -> bool:
    """Whether `plot` draws the sensitivities. It does not if it is asked for words, or for some of the points."""
    if method_of(store.study) != "saltelli" or obstacle(store.study):
        return False
    axis, name = sampled_axis(store.study), variable or chief_variable(store)
    is_narrowed = bool({"run", axis.name, *axis.names, *axis.keys} & set(select or ()))
    return name in store.variables and name not in store.study.flags and not is_narrowed
