"""The answer from a smooth surface through the runs. Its figures are estimates, which no fresh run has checked."""

import numpy as np

from hpcopt.analysis.answers.answer import Answer, digits_for, effort, name_of
from hpcopt.analysis.statistics import RISK
from hpcopt.analysis.statistics.goals import EVALUATIONS, SPENT, Goal
from hpcopt.analysis.surfaces.crossings import crossings
from hpcopt.analysis.surfaces.smoothing import Smoothing
from hpcopt.analysis.wording import number, percent, printable

# A pick is the luckiest of many at the edge of the level, so its bound takes less risk than the 5 % that is stated.
_PICK_RISK = 0.01
SUPERLATIVES = {"highest": "the highest {}", "lowest": "the lowest {}", "fastest": "the fewest evaluations to a hit"}


class SurfaceOfGroup:
    """The part of a surface that covers one group's settings. Some run of the group must have a value."""

    def __init__(self, smoothing: Smoothing, goal: Goal, group: int) -> None:
        self._smoothing, self._goal = smoothing, goal
        self._members, self._surfaces = smoothing.surfaces_of(group)
        self._surface, self._among = self._surfaces.surface(), smoothing.groups.of_point[self._members] == group
        self._lower, self._upper = self._surface.bounds(_PICK_RISK)
        self._usable = self._among & self._surfaces.mostly_succeeds

    def fits(self) -> bool:
        return not self._smoothing.misfits(self._surfaces)[self._among].any()

    def is_flat(self) -> bool:
        """Whether the runs show no setting to be better than any other, by the goal's measure."""
        is_timed = self._goal.kind == "fastest" and self._surfaces.has(SPENT)
        if is_timed and not self._surfaces.surface(SPENT).is_flat():
            return False
        return bool(self._usable[self._among].all()) and self._surface.is_flat()

    def flat_line(self) -> str:
        subject = "evaluations to a hit" if self._goal.kind == "fastest" else self._goal.subject
        return f"The surface is flat: the runs show no setting to differ from another in its {subject}."

    def answer(self) -> Answer:
        goal = self._goal
        if not self._usable.any():
            return Answer(["Most runs fail at every setting, so none can be recommended."])
        if goal.kind == "contour":
            return Answer(self._contour_lines())
        if goal.kind != "cheapest" and self.is_flat():
            return Answer([self.flat_line(), "So none is recommended. More runs may show a difference."])
        is_adequate = self._usable & (self._lower > goal.level) if goal.kind == "cheapest" else None
        if (pick := self._surfaces.pick(goal, self._among, is_adequate)) < 0:
            return Answer([self.shortfall()])
        if is_adequate is None:
            which = f"the setting with {SUPERLATIVES[goal.kind].format(goal.subject)} on the surface"
        else:
            rank, among = "cheapest" if self._surfaces.has(EVALUATIONS) else "surest", int(is_adequate.sum())
            which = f"the {rank} of {among:,} settings" if among > 1 else "the only setting"
            which += f" whose {goal.subject} is reliably above {goal.shown_level}"
        lines = [f"Use {self._name(pick)}: {which}.", f"There, {self._record(pick)}."]
        if is_adequate is not None and self._surface.is_flat():
            lines.append(self.flat_line())
        elif is_adequate is not None and (top := self._extreme("highest")) != pick:
            lines.append(f"Highest on the surface: {self._name(top)}, where {self._record(top)}.")
        figures = np.array([self._surface.estimate[pick], self._lower[pick], self._upper[pick]])
        if goal.kind == "fastest":
            figures = self._surfaces.spent[pick] / np.maximum(figures[[0, 2, 1]], 1e-300)
        return Answer(lines, int(self._members[pick]), *figures.tolist())._replace(advising=2)

    def leader(self) -> int:
        """The setting at the top of the surface, or at its bottom if the lowest is wanted."""
        return int(self._members[self._extreme("lowest" if self._goal.kind == "lowest" else "highest")])

    def is_likely_above(self, setting: int) -> bool:
        """Whether all the runs together put a setting above the level by more than a standard error."""
        return bool(self._surface.margin(self._goal.level)[self._members == setting][0] > 1)

    def surely_better(self, lower: float, upper: float) -> int:
        """Return a setting whose whole interval is better than the given interval, or -1."""
        leads = lower - self._upper if self._goal.kind == "lowest" else self._lower - upper
        leads = np.where(self._usable, leads, 0)
        return int(self._members[leads.argmax()]) if leads.max() > 0 else -1

    def shortfall(self) -> str:
        """Say that no setting meets the level, and which comes closest."""
        goal, top = self._goal, self._extreme("highest")
        closest = f"The highest on the surface is at {self._name(top)}, where {self._record(top, True)}."
        is_hopeless = self._upper[self._usable].max(initial=-np.inf) <= goal.level
        verb = "reaches" if is_hopeless else "is reliably above"
        return f"No setting's {goal.subject} {verb} {goal.shown_level}. {closest}"

    def _contour_lines(self) -> list[str]:
        goal, usable = self._goal, self._usable
        lower, upper = (bound[usable] for bound in self._surface.bounds(RISK / 2))
        above, below = int((lower > goal.level).sum()), int((upper < goal.level).sum())
        size, doubtful = int(self._among.sum()), int(usable.sum()) - above - below
        if self.is_flat():
            side = "above" if above > below else "below" if below else "too close to call beside"
            return [self.flat_line(), f"It is {side} {goal.shown_level}, so there is no contour."]
        if above and below:
            counts = f"above it at {above:,} of {size:,} settings, below it at {below:,}, and in doubt at {doubtful:,}"
            failing = [f"Most runs fail at the other {size - usable.sum():,}."] * bool(size - usable.sum())
            return [f"The {goal.subject} crosses {goal.shown_level}: it is {counts}.", *self._where(), *failing]
        at = self._extreme(end := "lowest" if above else "highest")
        verdict = "is not shown to cross" if doubtful else "never crosses"
        closest = f"The {end} on the surface is at {self._name(at)}, where {self._record(at, True)}."
        return [f"The {goal.subject} {verdict} {goal.shown_level}, so there is no contour.", closest]

    def _where(self) -> list[str]:
        """The place of the crossing, if only one number varies."""
        settings, at = self._smoothing.instances.settings, np.flatnonzero(self._usable)
        names = self._surfaces.places.take(at).names
        if len(names) != 1 or names[0] not in settings.coordinates(0):
            return []
        places = np.array([settings.coordinates(int(one))[names[0]] for one in self._members[at]])
        if places.dtype.kind not in "iuf" or np.isnan(places).any():
            return []
        line = np.array([self._surface.estimate, *self._surface.bounds(RISK / 2)])[:, at[np.argsort(places)]]
        place, lower, upper, count = crossings(np.sort(places), line, self._goal.level)
        low, middle, high = (number(one, digits_for(place, upper - lower)) for one in (lower, place, upper))
        which = f"The first of {count} crossings" if count > 1 else "The crossing"
        return [f"{which} is at {printable(names[0], 60)}={middle} (95 % interval {low} to {high})."]

    def _extreme(self, kind: str) -> int:
        pick = self._surfaces.pick(self._goal._replace(kind=kind), self._among)
        return pick if pick >= 0 else int(self._among.argmax())

    def _name(self, at: int) -> str:
        return name_of(self._smoothing.groups, int(self._members[at]))

    def _record(self, at: int, with_upper: bool = False) -> str:
        goal, estimate, surfaces = self._goal, self._surface.estimate[at], self._surfaces
        digits = digits_for(estimate, self._upper[at] - self._lower[at])
        lower = goal.show(self._lower[at], digits) if goal.variable else percent(self._lower[at], down=True)
        bounds = f"{lower} to {goal.show(self._upper[at], digits)}"
        bounds = f"at least {lower}" if goal.kind == "cheapest" and not with_upper else bounds
        text = f"the {goal.subject} is estimated at {goal.show(estimate, digits)} ({bounds})"
        if surfaces.has(EVALUATIONS):
            text += effort(float(f"{surfaces.costs[at]:.3g}"), "about ")
        return text
