"""The answer of a finished search. The figure at its pick comes from the fresh runs alone."""

import numpy as np

from hpcopt.analysis.answers.answer import Answer, effort, name_of, record, runs_at
from hpcopt.analysis.answers.by_surface import SUPERLATIVES, SurfaceOfGroup
from hpcopt.analysis.statistics.confirmation import Measurement, measured
from hpcopt.analysis.statistics.goals import EVALUATIONS, RESPONSE, Goal
from hpcopt.analysis.statistics.success import Success
from hpcopt.analysis.surfaces.smoothing import Smoothing
from hpcopt.store import Store
from hpcopt.store.searches import SearchResult

_NARROW = "For a narrower interval, raise search.confirm and search.budget"
_GO_ON = "To go on, raise search.budget and repeat the command."


def by_search(
    store: Store, goal: Goal, success: Success | None, smoothing: Smoothing, group: int, result: SearchResult
) -> Answer:
    surface, instances = SurfaceOfGroup(smoothing, goal, group), smoothing.instances
    if goal.kind == "contour":
        return surface.answer()

    def fresh(pick: int, first: int, count: int) -> tuple[Measurement, str]:
        values = runs_at(store, goal, success, instances.training_points(pick), slice(first, first + count))
        found = measured(values, goal, smoothing.surfaces_of(group)[1].evidence[RESPONSE].is_binary)
        costs = values[EVALUATIONS][np.isfinite(values[EVALUATIONS])] if EVALUATIONS in values else []
        is_shown = goal.kind == "cheapest" and found.lower > goal.level
        return found, record(found, goal, "fresh run", is_shown) + effort(np.mean(costs) if len(costs) else np.nan)

    groups = smoothing.groups
    rejected = [f"Fresh runs rejected {name_of(groups, one[0])}: there, {fresh(*one)[1]}." for one in result.rejected]
    if result.pick < 0 and goal.kind != "cheapest":
        return Answer(["Too few runs gave a result, so no setting can be recommended."])
    if result.pick < 0:
        if surface.answer().pick >= 0:
            return Answer([f"No setting is confirmed to be above {goal.shown_level}. {_GO_ON}", *rejected])
        return Answer([surface.shortfall(), *rejected])
    name, (found, figures) = name_of(groups, result.pick), fresh(*result[1:4])
    if 2 * found.lost > found.runs or not np.isfinite(found.value):
        return Answer([f"No setting can be recommended: at the search's pick, {name}, {figures}.", *rejected])
    if goal.kind == "cheapest":
        is_proven = found.lower > goal.level
        if not is_proven and not surface.is_likely_above(result.pick):
            verdict = f"No setting's {goal.subject} is confirmed to be above {goal.shown_level}. {_GO_ON}"
            return Answer([verdict, f"The likeliest is {name}, where {figures}.", *rejected])
        how = "reliably" if is_proven else "probably"
        which = f"the cheapest setting found whose {goal.subject} is {how} above {goal.shown_level}"
        figures += "" if is_proven else f". That agrees with the level, but does not prove it. {_NARROW}"
        rejected += [surface.flat_line()] * surface.is_flat()
    elif surface.is_flat():
        return Answer([surface.flat_line(), f"So none is recommended. At {name}, {figures}. {_GO_ON}"])
    elif goal.kind != "fastest" and (better := surface.surely_better(found.lower, found.upper)) >= 0:
        verdict = f"The surface now puts {name_of(groups, better)} ahead. {_GO_ON}"
        return Answer([f"Fresh runs rejected the search's pick, {name}: there, {figures}.", verdict])
    else:
        which = f"the setting found with {SUPERLATIVES[goal.kind].format(goal.subject)}"
    lines = [f"Use {name}: {which}.", f"There, {figures}.", *rejected]
    return Answer(lines, result.pick, found.value, found.lower, found.upper, advising=2)
