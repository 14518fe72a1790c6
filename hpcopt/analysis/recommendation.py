"""Which setting to use, in statements that allow for having looked at every point."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcopt.analysis import binomial, racing
from hpcopt.analysis.access import Source, opened
from hpcopt.analysis.success import Success, Tally, checked, find_success, tally
from hpcopt.analysis.wording import counted, percent, printable, setting, settings, whole
from hpcopt.store import Store

if TYPE_CHECKING:
    import xarray as xr

DEFAULT_LEVEL = 0.9
RISK = 0.05


@dataclass(frozen=True)
class Choice:
    """The answer for one set of problem parameters. Settings map axis names to values."""

    problem: dict[str, Any]  # the swept problem parameters
    cheapest: dict[str, Any] | None  # None if no setting is reliably above the level
    best: dict[str, Any]
    best_at_least: float
    text: str


@dataclass(frozen=True)
class Recommendation:
    text: str
    level: float
    choices: list[Choice]  # one for each set of problem parameters that has runs
    points: "xr.Dataset"  # hit_rate, at_least, reliable, contender, evaluations

    def __str__(self) -> str:
        return self.text


class Standing:
    """Where every point stands in its group.

    Half the risk goes to lower bounds that hold at all of a group's points at once, and half to the upper bound of
    its truly best point. Whatever is concluded from them is then right, all together, with 95 % confidence.
    """

    def __init__(self, store: Store, success: Success, level: float | None = None) -> None:
        self.study, self.success, self.groups = store.study, success, success.groups
        if level is None:
            level = store.study.job.get("success", {}).get("level", DEFAULT_LEVEL)
        self.level = checked("level", level, "a hit rate above 0 and below 1", 0, 1)
        self.tally: Tally = tally(store, success)
        runs, _, hits, evaluations = self.tally
        self.looks = racing.looks(store.study, runs)
        self._risk, group = RISK / 2 / self.looks, self.groups.of_point
        self.at_least = binomial.lower_bound(hits, runs, self._risk / np.maximum(self.groups.sizes, 1)[group])
        to_match = self.groups.highest(self.at_least)[group]
        self.contender = (runs > 0) & (binomial.upper_bound(hits, runs, self._risk) >= to_match)
        self.reliable = self.at_least > self.level
        self.best = self.groups.first(runs > 0, -self.at_least, evaluations)
        self.cheapest = self.groups.first(self.reliable, evaluations, -self.at_least)

    def lines(self, group: int) -> list[str]:
        best, cheapest, size = int(self.best[group]), int(self.cheapest[group]), int(self.groups.sizes[group])
        level = f"reliably above {100 * self.level:g} %"
        if size == 1:
            return [f"{self._record(best)}.", f"The hit rate is {'' if cheapest >= 0 else 'not '}{level}."]
        members = self.groups.members(group)
        if not self.tally.hits[best]:
            return ["No run hit, so no setting can be recommended. Check the reference and the tolerance."]
        if cheapest >= 0:
            rank = "surest" if np.isnan(self.tally.evaluations[cheapest]) else "cheapest"
            among = int(self.reliable[members].sum())
            which = f"the {rank} of {among:,} settings" if among > 1 else "the only setting"
            lines = [f"Use {self._name(cheapest)}: {which} whose hit rate is {level}."]
            lines.append(f"There, {self._record(cheapest)}.")
        else:
            lines = [f"No setting's hit rate is {level}{self.too_few_runs(size)}."]
        if best != cheapest:
            lines.append(f"Best seen: {self._name(best)}, where {self._record(best)}.")
        return [*lines, self._region(members[self.contender[members]], size)]

    def too_few_runs(self, settings: int) -> str:
        """A remark, if not even a setting that always hit could be shown reliable among so many."""
        needed = math.floor(math.log(self._risk / settings) / math.log(self.level)) + 1
        return f"; showing that takes at least {needed:,} runs a point" if needed > self.study.count else ""

    def _name(self, point: int) -> str:
        return settings(self.groups.split(point)[1])

    def _record(self, point: int) -> str:
        runs, _, hits, evaluations = (column[point] for column in self.tally)
        bound = f"at least {percent(self.at_least[point], down=True)}"
        effort = "" if np.isnan(evaluations) else f", at {whole(evaluations)} evaluations a run"
        return f"{hits:,} of {counted(runs, 'run')} hit ({percent(hits / runs)}; {bound}){effort}"

    def _region(self, points: np.ndarray, size: int) -> str:
        if len(points) == 1:
            return "Every other setting with runs is reliably worse than the best."
        if len(points) == size:
            return "No setting can be told apart from the best."
        spans, free = [], self.groups.split(int(points[0]))[1]
        for axis, indices in zip(self.study.axes, self.study.indices(points), strict=True):
            for name, column in zip(axis.names, axis.columns, strict=True):
                if name in free and len(axis) > 1:
                    values = np.unique(np.asarray(column)[np.unique(indices)])
                    spans.append(f"{printable(name)} {_span(values, axis.unnumbered.get(name))}")
        return f"{len(points):,} of {size:,} settings cannot be told apart from the best; they have {', '.join(spans)}."

    def text(self, most_groups: int) -> list[str]:
        """The recommendation for the first few groups with runs, and a count for the rest."""
        groups = np.flatnonzero(self.best >= 0)
        if not len(groups):
            return ["No run has finished yet."]
        choice = ", allowing for the choice among all settings" if self.groups.sizes.max() > 1 else ""
        meaning = [f'"Reliably" and "at least" hold with 95 % confidence{choice}.'] if self.tally.hits.any() else []
        if self.groups.count == 1:
            return self.lines(0) + meaning
        lines = []
        for group in groups[:most_groups].tolist():
            lines.append(f"For {settings(self.groups.split(int(self.best[group]))[0])}:")
            lines += [f"  {line}" for line in self.lines(group)]
        if len(groups) > most_groups:
            lines.append(
                f"In all, {int((self.cheapest >= 0).sum()):,} of {self.groups.kept:,} sets of problem parameters "
                f"have a setting reliably above {100 * self.level:g} %; hpcopt.analysis.recommend gives each."
            )
        return lines + meaning


def _span(values: np.ndarray, default: object) -> str:
    """NaN, which is sorted last, stands for the `default`."""
    if values.dtype.kind == "f" and np.isnan(values[-1]):
        return f"{_span(values[:-1], default)} or " * (len(values) > 1) + setting(default)
    if values.dtype.kind in "iuf" and len(values) > 1:
        return f"from {setting(values[0])} to {setting(values[-1])}"
    return " or ".join(map(setting, values[:6])) + (" or others" if len(values) > 6 else "")


def recommend(
    store: Source, *, level: float | None = None, reference: float | None = None, tolerance: float | None = None
) -> Recommendation:
    """The cheapest setting whose hit rate is reliably high enough, and those that cannot be told from the best.

    Failed runs are misses, and points without runs are left out.

    Args:
        store: The path of a store, or an open `Store`.
        level: The hit rate that is high enough. By default it is the job's, or 0.9.
        reference, tolerance: A run is a hit if its cost is at most their sum. By default they are the job's.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> hpcopt.analysis.recommend(store, level=0.8).choices[0].cheapest
        {'alpha': 0.989}
    """
    from hpcopt.analysis.statistics import labelled

    with opened(store) as source:
        standing = Standing(source, find_success(source, reference, tolerance), level)
        choices = []
        for group in np.flatnonzero(standing.best >= 0).tolist():
            best, cheapest = int(standing.best[group]), int(standing.cheapest[group])
            problem, best_settings = standing.groups.split(best)
            chosen = standing.groups.split(cheapest)[1] if cheapest >= 0 else None
            text = "\n".join(standing.lines(group))
            choices.append(Choice(problem, chosen, best_settings, float(standing.at_least[best]), text))
        points = {
            "hit_rate": standing.tally.rate,
            "at_least": np.where(standing.tally.runs > 0, standing.at_least, np.nan),
            "reliable": standing.reliable,
            "contender": standing.contender,
            "evaluations": standing.tally.evaluations,
        }
        text = "\n".join([*standing.text(20), standing.success.text])
        return Recommendation(text, standing.level, choices, labelled(source, points, standing.success))
