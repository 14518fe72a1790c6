"""Which variable and statistic a figure shows, given what was asked for."""

from hpcopt.analysis.access import measures
from hpcopt.analysis.selection import Select, dimensions, points_of
from hpcopt.analysis.statistics import reductions
from hpcopt.analysis.statistics.goals import Goal
from hpcopt.analysis.trajectories import is_trajectory
from hpcopt.analysis.views.base import ResultView
from hpcopt.errors import InputError, shorten, suggest

OF_HITS, OF_STATUS = ("hit_rate", "smoothed", "ert", "ecdf"), ("runs", "failed")
_OF_WHOLE_RUNS = (*OF_HITS, *OF_STATUS)


def subject(
    view: ResultView, variable: str | None, statistic: str | None, select: Select, is_one_run: bool
) -> tuple[str, str]:
    """The variable, empty for a statistic of whole runs, and the statistic."""
    store, searched = view.store, Goal.of(view.study).variable
    known = (*_OF_WHOLE_RUNS, *reductions.NAMES)
    if statistic and statistic not in known and not reductions.PERCENTILE.fullmatch(statistic):
        names = (*known, "q90", "sensitivity", "ranks")
        raise InputError(f"there is no statistic {shorten(statistic)}. {suggest(statistic, names)}")
    if variable in _OF_WHOLE_RUNS and variable not in store.variables and not statistic:
        variable, statistic = None, variable
    if variable == "status" and statistic in (None, *OF_STATUS):
        variable, statistic = None, statistic or "runs"
    if not (variable or statistic or is_one_run):
        variable, statistic = (searched, "mean") if searched in store.variables else view.default_subject()
    if statistic == "smoothed" and not is_one_run and (name := _smoothed_variable(view, variable, searched)):
        return name, statistic
    if statistic in _OF_WHOLE_RUNS:
        if variable not in (None, "cost") or is_one_run:
            raise InputError(f"{statistic} is a statistic of all of a point's runs; it takes no variable and no run")
        return "", statistic
    if not variable:
        if not measures(store):
            return (min(store.study.texts), "") if store.study.texts else ("", "runs")
        variable = measures(store)[0]
        if is_trajectory(store, "trajectory"):
            within = any(name in store.variables["trajectory"].dims for name in select or ())
            if within or points_of(store, dimensions(store, (), select)).size == 1:
                variable = "trajectory"
    if not store.variable(variable).per_run and (statistic or is_one_run):
        raise InputError(f"{variable!r} has one value for each point, so it takes no statistic and no run")
    if 0 in store.row_shape(variable):
        raise InputError(f"{variable!r} in {store.path} is an empty array, so there is nothing to draw")
    return variable, statistic or "mean"


def _smoothed_variable(view: ResultView, given: str | None, searched: str | None) -> str | None:
    """The variable whose mean is to be smoothed, or None for the hit rate, for which a solver's cost also stands."""
    if given and not (given == "cost" and view.counts_hits):
        return given
    if searched or view.counts_hits or "cost" in view.store.variables:
        return searched
    return next(iter(measures(view.store)), None)
