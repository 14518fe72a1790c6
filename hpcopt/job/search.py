"""[search]: a goal and a budget, by which the job chooses its own runs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from hpcopt.errors import InputError
from hpcopt.job.grid import MOST_RUNS
from hpcopt.job.ranges import some_text
from hpcopt.parameters import OneOf, Parameter, Parsed, optional, resolve, whole
from hpcopt.store.origin import Origin
from hpcopt.store.searches import DEFAULT_LEVEL, SEARCH
from hpcopt.store.study import ESTIMATES, FRONTS, SEARCHES, TRAJECTORIES, Study

GOALS = ("cheapest", "fastest", "highest", "lowest", "contour")
MOST_BUDGET = 10_000_000
NEEDS_INDEPENDENT_RUNS = "takes the points' runs as independent, so it cannot be used with runs.paired"
_KEYS = {
    "goal": OneOf(None, GOALS),
    "budget": whole(0, at_most=MOST_BUDGET),
    "variable": Parsed(None, some_text, "the name of a result, in quotes"),
    "level": Parameter(None),
    "confirm": optional(whole(1)),
    "first_round": optional(whole(8, 8)),
}


def with_search(study: Study, origin: Origin | None, note: Callable[[str], None]) -> Study:
    """Add the search to the study, with as many runs a point as it needs, unless the job gives their number."""
    count, was_searched = study.job.get("runs", {}).get("count"), origin is not None and SEARCH in origin.details
    # A store cannot lose runs, so it keeps the room that an earlier search has made.
    kept = origin.count if origin and count is None and (was_searched or "search" in study.job) else 0
    if "search" not in study.job:
        if kept > study.count:
            note(f"the job gives no runs.count, so every point is filled up to the store's {kept:,} runs")
        return replace(study, count=max(study.count, kept))
    from hpcopt.planning.budget import allot

    spec = _checked(study)
    study = replace(study, details=study.details | {SEARCH: {}})
    allowance = allot(study, spec, count and study.count, MOST_RUNS, note)
    stated = {key: spec[key] for key in ("goal", "variable", "level")} | {"allowance": allowance._asdict()}
    return replace(study, count=max(allowance.most_runs, kept), details=study.details | {SEARCH: stated})


def _checked(study: Study) -> Mapping[str, Any]:
    spec, success = resolve(_KEYS, study.job["search"], "search"), study.job.get("success", {})
    goal, variable = spec["goal"], spec["variable"]
    if not goal or not spec["budget"]:
        raise InputError(f"[search] needs a budget of runs, and a goal: {', '.join(map(repr, GOALS))}")
    if "racing" in study.job:
        raise InputError("[search] and [racing] both choose which runs to make. Remove one of them")
    if study.job.get("runs", {}).get("paired"):
        raise InputError(f"[search] {NEEDS_INDEPENDENT_RUNS}")
    if study.declares(FRONTS) or study.declares(ESTIMATES):
        raise InputError("[search] needs a solver with one objective, a [function], a [command] or [simulate]")
    has_level, is_solver = goal in ("cheapest", "contour"), study.declares(SEARCHES)
    if goal in ("cheapest", "fastest") and study.declares(TRAJECTORIES) and not is_solver:
        raise InputError(
            f"search.goal = {goal!r} counts a solver's evaluations, and a simulation has none. For the least cost, "
            'write goal = "lowest" and variable = "cost"'
        )
    if goal == "fastest" and variable:
        raise InputError("search.goal = 'fastest' is the fewest evaluations to a hit, so it takes no search.variable")
    has_subject = variable or is_solver or success.keys() - {"across", "held_out"}
    if not has_subject and goal not in ("cheapest", "fastest"):
        raise InputError(
            f'search.goal = {goal!r} needs to know of what. Name a result, as in variable = "cost", or say under '
            "[success] what a hit is"
        )
    if spec["level"] is not None and not has_level:
        raise InputError(f"search.goal = {goal!r} has no use for search.level")
    if spec["confirm"] and goal == "contour":
        raise InputError("search.goal = 'contour' picks no setting, so it has no use for search.confirm")
    if spec["level"] is None:
        spec["level"] = success.get("level", None if variable else DEFAULT_LEVEL)
    if has_level and spec["level"] is None:
        raise InputError(f"search.goal = {goal!r} needs search.level: a value of the mean {variable}")
    if not variable and not 0 < spec["level"] < 1:
        raise InputError(f"search.level = {spec['level']:g}: expected a hit rate above 0 and below 1")
    return spec
