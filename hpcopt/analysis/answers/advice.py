"""A store's answers for all its sets of problem parameters, each found in the way that suits its runs."""

import functools

import numpy as np

from hpcopt.analysis.answers.answer import NO_HIT, Answer, held_out_line, name_of
from hpcopt.analysis.answers.by_counts import by_counts
from hpcopt.analysis.answers.by_search import by_search
from hpcopt.analysis.answers.by_surface import SurfaceOfGroup
from hpcopt.analysis.findings import Finding, Level, Line
from hpcopt.analysis.statistics.goals import RESPONSE, Goal
from hpcopt.analysis.statistics.standing import Standing
from hpcopt.analysis.statistics.success import LOWEST, checked, find_success, tally
from hpcopt.analysis.surfaces.smoothing import FEWEST_NOISY, Smoothing, has_few_runs
from hpcopt.analysis.wording import counted, settings
from hpcopt.store import Store
from hpcopt.store.searches import findings_of, is_searched
from hpcopt.store.study import SEARCHES

OWN_REFERENCE = (
    "No best cost is known{}, so hits are counted against the lowest that these very runs found. A hit shows that runs "
    "agree, and not that they found the optimum. If you know that, give it as [success] reference."
)
COUNTS, SURFACE, SEARCH = "counts", "surface", "search"


class Advice:
    """A store's answers. The arguments are those of `recommend`. Only a goal about hits has a `standing`."""

    def __init__(
        self,
        store: Store,
        level: float | None = None,
        reference: float | None = None,
        tolerance: float | None = None,
        smooth: bool | None = None,
    ) -> None:
        self._store, study, goal = store, store.study, Goal.of(store.study)
        self.success = None if goal.variable else find_success(store, reference, tolerance)
        self.standing = Standing(store, self.success, goal.level if level is None else level) if self.success else None
        if level is not None:
            level = checked("level", level, "a finite number")
            goal = goal._replace(kind="contour" if goal.kind == "contour" else "cheapest", level=level)
        self.goal, self.counts = goal, self.standing.of_points if self.standing else tally(store)
        layout = self.standing or self.smoothing
        self.instances, self.groups = layout.instances, layout.groups
        self._runs, self._failed = (one[self.instances.training_points()].sum(axis=1) for one in self.counts[:2])
        self._answers: dict[int, Answer] = {}
        self._ways, self._search_results = set[str](), findings_of(study)
        if is_searched(study) and (smooth is not False or not self.standing):
            is_same = goal == Goal.of(study) and (reference, tolerance) == (None, None)
            self.way = SEARCH if is_same else SURFACE
        else:
            is_enough = self.groups.sizes.max() >= FEWEST_NOISY
            self.way = SURFACE if smooth or (smooth is None and is_enough and self.is_noisy) else COUNTS
        if self.way == COUNTS and self.standing:
            self.goal = Goal("cheapest", None, self.standing.level)

    @functools.cached_property
    def smoothing(self) -> Smoothing:
        return Smoothing(self._store, self.goal, self.success)

    @functools.cached_property
    def is_noisy(self) -> bool:
        """Whether the runs at each setting are so few that a surface says more than their own counts do."""
        study = self._store.study
        if "racing" in study.job or not self.standing or not has_few_runs(self._runs):
            return False
        hits, each = self.counts.hits, self.counts.runs
        is_chance = ((hits > 0) & (hits < each)).any() or (each.max() == 1 and hits.any() and study.declares(SEARCHES))
        return bool(is_chance and not self.smoothing.obstacle)

    @functools.cached_property
    def answered(self) -> np.ndarray:
        """The groups that have runs to go by."""
        has_runs = self.standing.tally.runs > 0 if self.way == COUNTS and self.standing else self._runs > 0
        return np.flatnonzero(self.groups.first(has_runs) >= 0)

    def answer(self, group: int) -> Answer:
        if group not in self._answers:
            found, is_rate = self._found(group), not self.goal.variable
            if found.pick >= 0 and len(self.instances.held_out):
                is_rate = is_rate or self.smoothing.surfaces_of(group)[1].surface().is_rate
                points = self.instances.points[found.pick, self.instances.held_out]
                found.lines.insert(2, held_out_line(self._store, self.goal, self.success, points, is_rate))
                found = found._replace(advising=found.advising and found.advising + 1)
            self._answers[group] = found
        return self._answers[group]

    def picks(self, groups: np.ndarray) -> np.ndarray:
        """Return the recommended settings of those groups that have one."""
        if self.way == COUNTS and self.standing:
            picks = self.standing.cheapest[groups]
        else:
            picks = np.array([self.answer(one).pick for one in np.intersect1d(groups, self.answered).tolist()], int)
        return picks[picks >= 0]

    def _found(self, group: int) -> Answer:
        members = self.groups.members(group)
        runs, failed = int(self._runs[members].sum()), int(self._failed[members].sum())
        failures = [f"Most runs failed: {failed:,} of {runs:,}."] * (2 * failed > runs)
        if self.way == COUNTS and self.standing:
            return self._by_counts(self.standing, group, failures)
        if reason := self._why_no_surface(group, failures):
            return Answer([reason])
        return self._by_search(group) if self.way == SEARCH else self._by_surface(group, failures)

    def _why_no_surface(self, group: int, failures: list[str]) -> str:
        if failures and self.way == SEARCH:
            return f"{failures[0]} So no setting is recommended. Mend the cause, or leave out the settings that fail."
        if self.standing and not self.counts.hits[self.instances.training_points(self.groups.members(group))].any():
            return NO_HIT
        if not self.smoothing.surfaces_of(group)[1].has(RESPONSE):
            return f"No run gave a {self.goal.subject.removeprefix('mean ')} that is a finite number."
        return ""

    def _by_search(self, group: int) -> Answer:
        if self._search_results:
            self._ways.add(SURFACE if self.goal.kind == "contour" else SEARCH)
            result = self._search_results[np.count_nonzero(self.groups.sizes[:group])]
            return by_search(self._store, self.goal, self.success, self.smoothing, group, result)
        found = SurfaceOfGroup(self.smoothing, self.goal, group).answer()
        if found.pick >= 0:
            name = name_of(self.groups, found.pick)
            return Answer([f"So far the runs point to {name}, which no fresh run has confirmed."])
        self._ways.add(SURFACE)
        return found

    def _by_surface(self, group: int, failures: list[str]) -> Answer:
        """Answer from the surface, unless a grid's own counts contradict it or find a setting where it finds none."""
        standing, surface = self.standing, SurfaceOfGroup(self.smoothing, self.goal, group)
        found = surface.answer()
        if standing and not is_searched(self._store.study) and standing.best[group] >= 0:
            if not surface.fits():
                remark = "The runs contradict a smooth surface, so each setting is judged by its own runs."
                return self._by_counts(standing, group, [remark])
            if found.pick < 0 <= standing.cheapest[group]:
                return self._by_counts(standing, group, [])
        self._ways.add(SURFACE)
        return found._replace(lines=found.lines + failures)

    def _by_counts(self, standing: Standing, group: int, remarks: list[str]) -> Answer:
        self._ways |= {COUNTS} if standing.tally.hits[standing.best[group]] else set()
        found = by_counts(standing, group)
        return found._replace(lines=found.lines + remarks)

    def own_reference(self, group: int | None = None) -> list[str]:
        """Return a remark if the reference comes from the very runs that are judged against it."""
        if not self.success:
            return []
        points = self.instances.points if group is None else self.instances.points[self.groups.members(group)]
        points = points[self.counts.runs[points] > 0]
        is_own = self.success.source[self.success.groups.of_point[points]] == LOWEST
        return [OWN_REFERENCE.format("" if is_own.all() else " for some of the problems")] * bool(is_own.any())

    def text(self, most_groups: int) -> list[Line]:
        """The answers for the first few groups with runs, a count for the rest, and what their figures mean."""
        if not len(self.answered):
            return ["No setting has runs on every instance yet." if self._runs.any() else "No run has finished yet."]
        lines: list[Line] = []
        if self.groups.count == 1:
            found = self.answer(0)
            lines += [Finding(Level.RECOMMENDATION, line) for line in found.lines[: found.advising]]
            return [*lines, *found.lines[found.advising :], *self._meaning()]
        for group in self.answered[:most_groups].tolist():
            lines.append(f"For {settings(self.groups.split(int(self.groups.members(group)[0]))[0])}:")
            lines += [f"  {line}" for line in self.answer(group).lines]
        if len(self.answered) > most_groups:
            lines.append(f"In all, {self._count_of_picks()}; hpcopt.analysis.recommend gives each.")
        return [*lines, *self._meaning()]

    def _count_of_picks(self) -> str:
        sets = f"{self.groups.kept:,} sets of problem parameters"
        if self.goal.kind == "contour":
            return f"there are {sets}"
        what = "a pick" if is_searched(self._store.study) else f"a setting reliably above {self.goal.shown_level}"
        return f"{len(self.picks(self.answered)):,} of {sets} have {what}"

    def _meaning(self) -> list[str]:
        instances = counted(len(self.instances.training), "instance")
        lines = [f"Settings are judged over {instances}, with equal weight."] if self.instances.is_pooled else []
        if COUNTS in self._ways:
            choice = ", allowing for the choice among all settings" if self.groups.sizes.max() > 1 else ""
            lines.append(f'"Reliably" and "at least" hold with 95 % confidence{choice}.')
        if SURFACE in self._ways:
            line = f"These are estimates from a smooth surface through {counted(self._runs.sum(), 'run')}"
            check = "" if is_searched(self._store.study) else " A [search] confirms its pick with fresh runs."
            lines.append(f"{line}; their bounds hold with 95 % confidence if the surface fits.{check}")
        if SEARCH in self._ways and any(one.pick >= 0 for one in self._answers.values()):
            lines.append("Fresh runs had no part in choosing the pick, and their bounds hold with 95 % confidence.")
        return lines
