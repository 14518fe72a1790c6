"""`analysis.recommend`: which setting to use."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hpcopt.analysis.access import Source, opened
from hpcopt.analysis.answers.advice import SEARCH, Advice
from hpcopt.analysis.answers.by_surface import SurfaceOfGroup
from hpcopt.analysis.answers.progress import unfinished_lines
from hpcopt.analysis.statistics import RISK
from hpcopt.analysis.statistics.dataset import labelled, on_settings
from hpcopt.analysis.statistics.goals import RESPONSE
from hpcopt.store import Store

_MOST_GROUPS = 20


@dataclass(frozen=True)
class Choice:
    """The answer for one set of problem parameters. Settings map axis names to values."""

    problem: dict[str, Any]  # These are the swept parameters of the problem.
    cheapest: dict[str, Any] | None  # It is None if no setting's own runs put it reliably above the level.
    best: dict[str, Any]  # The best setting is judged by its own runs, like the cheapest.
    best_at_least: float
    text: str
    pick: dict[str, Any] | None = None  # This setting meets the goal. It is None if `text` says that none does.
    estimate: float = math.nan  # This is the pick's hit rate, its mean, or its evaluations to a hit.
    lower: float = math.nan
    upper: float = math.nan


@dataclass(frozen=True)
class Recommendation:
    text: str
    level: float
    choices: list[Choice]  # Each set of problem parameters that has runs has one choice.
    points: xr.Dataset  # This has hit_rate, at_least, reliable, contender and evaluations, or a mean's surface.

    def __str__(self) -> str:
        return self.text


def recommend(
    store: Source,
    *,
    level: float | None = None,
    reference: float | None = None,
    tolerance: float | None = None,
    smooth: bool | None = None,
) -> Recommendation:
    """The setting that meets the goal of a search, or else the cheapest whose hit rate is reliably high enough.

    Failed runs are misses. Instances are pooled, and those that are held out take no part in the choice.

    Args:
        store: The path of a store, or an open `Store`.
        level: The hit rate that is high enough. By default it is the job's, or 0.9.
        reference, tolerance: A run is a hit if its cost is at most their sum. By default they are the job's.
        smooth: Whether to pick from a smooth surface through all the runs, or by each setting's own runs alone. By
            default the surface is used where there are many settings with few runs each.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> hpcopt.analysis.recommend(store, level=0.8).choices[0].pick
        {'alpha': 0.989}
    """
    with opened(store) as source:
        advice = Advice(source, level, reference, tolerance, smooth)
        unfinished = unfinished_lines(source)
        choices = [_choice(advice, group, unfinished) for group in advice.answered.tolist()]
        text = [*advice.own_reference(), *unfinished, *map(str, advice.text(_MOST_GROUPS))]
        text += [advice.success.text] if advice.success else []
        level = math.nan if advice.goal.level is None else advice.goal.level
        return Recommendation("\n".join(text), level, choices, _points(source, advice))


def _choice(advice: Advice, group: int, unfinished: list[str]) -> Choice:
    answer, standing, groups = advice.answer(group), advice.standing, advice.groups
    cheapest, best = (int(standing.cheapest[group]), int(standing.best[group])) if standing else (-1, -1)
    at_least = float(standing.at_least[best]) if standing and best >= 0 else math.nan
    if advice.way == SEARCH and advice.goal.kind == "cheapest":
        cheapest = answer.pick
    if advice.way == SEARCH and advice.goal.kind in ("highest", "lowest") and answer.pick >= 0:
        best, at_least = answer.pick, answer.lower
    if best < 0 and advice.smoothing.surfaces_of(group)[1].has(RESPONSE):
        best = SurfaceOfGroup(advice.smoothing, advice.goal, group).leader()
    problem, best_settings = groups.split(best if best >= 0 else int(groups.members(group)[0]))
    chosen, pick = (groups.split(at)[1] if at >= 0 else None for at in (cheapest, answer.pick))
    text = "\n".join([*advice.own_reference(group), *unfinished, *answer.lines])
    return Choice(problem, chosen, best_settings, at_least, text, pick, *map(float, answer[2:5]))


def _points(store: Store, advice: Advice) -> xr.Dataset:
    if not (standing := advice.standing):
        values = dict(zip(("estimate", "lower", "upper"), advice.smoothing.values(RISK)[:3], strict=True))
        return on_settings(store, advice.instances.settings, values, None)
    values = {
        "hit_rate": standing.tally.rate,
        "at_least": np.where(standing.tally.runs > 0, standing.at_least, np.nan),
        "reliable": standing.reliable,
        "contender": standing.contender,
        "evaluations": standing.tally.evaluations,
    }
    if advice.instances.is_pooled:
        return on_settings(store, advice.instances.settings, values, standing.success)
    return labelled(store, values, standing.success)
