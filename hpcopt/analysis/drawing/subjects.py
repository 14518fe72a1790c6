"""Which variable and statistic a figure shows, given what was asked for."""

from hpcopt.analysis import reductions
from hpcopt.analysis.access import measures
from hpcopt.analysis.goals import Goal
from hpcopt.analysis.selection import Select, dimensions, points_of
from hpcopt.analysis.success import compares_problems, has_hits
from hpcopt.analysis.trajectories import is_trajectory
from hpcopt.errors import InputError, shorten, suggest
from hpcopt.store import Store

OF_HITS, OF_STATUS = ("hit_rate", "smoothed", "ert", "ecdf"), ("runs", "failed")
_OF_WHOLE_RUNS = (*OF_HITS, *OF_STATUS)


def subject(
    store: Store, variable: str | None, statistic: str | None, select: Select, is_one_run: bool
) -> tuple[str, str]:
    """The variable, empty for a statistic of whole runs, and the statistic."""
    known = (*_OF_WHOLE_RUNS, *reductions.NAMES)
    if statistic and statistic not in known and not reductions.PERCENTILE.fullmatch(statistic):
        names = (*known, "q90", "sensitivity", "ranks")
        raise InputError(f"there is no statistic {shorten(statistic)}. {suggest(statistic, names)}")
    if variable in _OF_WHOLE_RUNS and variable not in store.variables and not statistic:
        variable, statistic = None, variable
    if variable == "status" and statistic in (None, *OF_STATUS):
        variable, statistic = None, statistic or "runs"
    if not (variable or statistic or is_one_run):
        variable, statistic = _default(store)
    if statistic == "smoothed" and not is_one_run and (name := _smoothed_variable(store, variable)):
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


def _default(store: Store) -> tuple[str | None, str | None]:
    """What the job asks about, if it asks anything."""
    if (searched := Goal.of(store.study).variable) in store.variables:
        return searched, "mean"
    if compares_problems(store):
        return "cost", "min"
    return None, "hit_rate" if has_hits(store) else None


def _smoothed_variable(store: Store, given: str | None) -> str | None:
    """The variable whose mean is to be smoothed, or None for the hit rate, for which a solver's cost also stands."""
    if given and not (given == "cost" and has_hits(store)):
        return given
    if searched := Goal.of(store.study).variable:
        return searched
    return None if has_hits(store) or "cost" in store.variables else next(iter(measures(store)), None)
