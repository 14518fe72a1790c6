"""What a job asks of its settings, and which setting the runs so far point to."""

import functools
from typing import Any, NamedTuple

import numpy as np

from hpcopt.analysis.access import Block, blocks, is_number
from hpcopt.analysis.statistics import run_lengths
from hpcopt.analysis.statistics.standing import TIE
from hpcopt.analysis.statistics.success import Success
from hpcopt.analysis.surfaces.embedding import Embedding
from hpcopt.analysis.surfaces.evidence import Moments, joined, moments
from hpcopt.analysis.surfaces.surface import Effort, Surface
from hpcopt.analysis.wording import number, percent, printable
from hpcopt.errors import InputError, suggest
from hpcopt.store import DONE, MISSING, Store, Study
from hpcopt.store.searches import DEFAULT_LEVEL, SEARCH, is_searched

RESPONSE, LOST, EVALUATIONS, SPENT = "response", "lost", "evaluations", "spent"
Evidence = dict[str, Moments]


class Goal(NamedTuple):
    kind: str  # The kind is cheapest, fastest, highest, lowest or contour.
    variable: str | None  # None for the hit rate
    level: Any  # The level is a number, where the kind has use for one.

    @classmethod
    def of(cls, study: Study) -> "Goal":
        """Return the goal of the job's [search]. That of a plain grid is the cheapest setting that hits reliably."""
        if stated := study.details.get(SEARCH):
            return cls(stated["goal"], stated["variable"], stated["level"])
        return cls("cheapest", None, study.job.get("success", {}).get("level", DEFAULT_LEVEL))

    @classmethod
    def mean_of(cls, variable: str | None) -> "Goal":
        """A goal that needs nothing but the surface of this variable, or of the hit rate."""
        return cls("contour", variable, None)

    @property
    def counts_evaluations(self) -> bool:
        return self.kind in ("cheapest", "fastest")

    @property
    def subject(self) -> str:
        return f"mean {printable(self.variable, 60)}" if self.variable else "hit rate"

    def show(self, value: float, digits: int = 4) -> str:
        return number(value, digits) if self.variable else percent(value)

    @property
    def shown_level(self) -> str:
        return f"{self.level:.15g}" if self.variable else f"{100 * self.level:g} %"

    def check(self, store: Store, asker: str) -> None:
        """Refuse a store whose runs lack what the goal needs."""
        numbers = [name for name in store.variables if name != "status" and is_number(store, name)]
        if self.variable and self.variable not in numbers:
            advice = suggest(self.variable, numbers)
            raise InputError(f"{asker} needs one number named {self.variable!r} from each run. {advice}".strip())
        if not self.variable and "cost" not in numbers:
            fault = f"{asker} counts hits, so each run must give one number named 'cost'"
            advice = f"To look at the mean of another result, name it as `variable`. {suggest('cost', numbers)}"
            raise InputError(f"{fault}. {advice}".strip())
        if is_searched(store.study) and self.counts_evaluations and "evaluations" not in numbers:
            raise InputError(f"search.goal = {self.kind!r} needs one number named 'evaluations' from each run")


def values_of(block: Block, goal: Goal, success: Success | None) -> dict[str, np.ndarray]:
    """Read the values that the goal depends on, shaped (point, run), and NaN where a run lacks one.

    RESPONSE is the variable, or 1 for a hit. LOST is 1 for a finished run that failed or has no value.
    """
    status = block.read("status")
    if goal.variable:
        found = {RESPONSE: block.read(goal.variable)}
        is_lost = ~np.isfinite(found[RESPONSE])
    else:
        assert success
        found, is_lost = {RESPONSE: np.where(status == MISSING, np.nan, success.hits(block))}, status != DONE
    found[LOST] = np.where(status == MISSING, np.nan, is_lost)
    if goal.counts_evaluations and is_number(block.store, "evaluations"):
        found[EVALUATIONS] = block.read("evaluations")
        if success and not goal.variable:
            spent = run_lengths.lengths(block, success.threshold(block.points)).spent
            found[SPENT] = np.where(status == DONE, spent, np.nan)
    return found


def evidence_in(store: Store, goal: Goal, success: Success | None) -> Evidence:
    """Sum up `values_of` over the runs of each point."""
    parts: dict[str, list[Moments]] = {}
    for block in blocks(store, sized_for=goal.variable or "status"):
        rows = np.arange(len(block.points))
        for name, values in values_of(block, goal, success).items():
            parts.setdefault(name, []).append(moments(values, rows[:, None], len(rows)))
    return {name: joined(some) for name, some in parts.items()}


class Surfaces:
    """The surfaces over some settings, each fitted when it is first needed.

    `evidence` is shaped (setting, instance). `starts` has the smoothness of earlier fits, and is kept up to date.
    """

    def __init__(
        self, places: Embedding, evidence: Evidence, effort: Effort, starts: dict[Any, np.ndarray] | None = None
    ) -> None:
        self.places, self.evidence, self._effort = places, evidence, effort
        self._starts = {} if starts is None else starts
        self._surfaces: dict[str, Surface] = {}

    def has(self, name: str) -> bool:
        return name in self.evidence and bool(self.evidence[name].runs.any())

    def surface(self, name: str = RESPONSE) -> Surface:
        if name not in self._surfaces:
            key, (knots, steps) = (name, self.evidence[name].is_binary), self._effort
            # Costs vary far less from run to run than hits do, so a coarser fit serves.
            effort = self._effort if name == RESPONSE else Effort(knots * 2 // 3, steps // 2)
            effort = effort._replace(steps=effort.steps // 2) if key in self._starts else effort
            self._surfaces[name] = Surface(self.places, self.evidence[name], effort, self._starts.get(key))
            self._starts[key] = self._surfaces[name].posterior.hyperparameters
        return self._surfaces[name]

    @functools.cached_property
    def mostly_succeeds(self) -> np.ndarray:
        """A flag for each setting where most runs give a result. Elsewhere a mean would describe only a few."""
        if not self.evidence[LOST].means.any():
            return np.ones(len(self.places.rows), bool)
        lost = self.surface(LOST)
        return (lost.estimate <= 0.5) & (lost.pooled.means < 1)

    @functools.cached_property
    def costs(self) -> np.ndarray:
        """The mean evaluations of a run. They are all 1 if the runs do not count them."""
        seen = self.evidence[EVALUATIONS].means[self.evidence[EVALUATIONS].runs > 0] if self.has(EVALUATIONS) else [1]
        if np.max(seen) <= TIE * np.min(seen):
            return np.full(len(self.places.rows), np.mean(seen))
        return np.maximum(self.surface(EVALUATIONS).estimate, np.min(seen) / 2)

    @functools.cached_property
    def spent(self) -> np.ndarray:
        """The mean evaluations of a run until it hits or ends. Divided by the hit rate, that is the time to a hit."""
        if not self.has(SPENT):
            return np.ones(len(self.places.rows))
        least = self.evidence[SPENT].means[self.evidence[SPENT].runs > 0].min()
        return np.maximum(self.surface(SPENT).estimate, least / 2)

    def pick(self, goal: Goal, among: np.ndarray, is_adequate: np.ndarray | None = None) -> int:
        """The setting that meets the goal, or -1. For the cheapest, `is_adequate` flags those above the level."""
        surface, among = self.surface(), among & self.mostly_succeeds
        among = among & (surface.pooled.runs > 0) if surface.likelihood.is_exact else among
        among = among if is_adequate is None else among & is_adequate
        if not among.any():
            return -1
        # Half a standard error of caution prefers a setting that is known to be good to one that only might be.
        sign, posterior = -1 if goal.kind == "lowest" else 1, surface.posterior
        cautious = surface.likelihood.from_latent(posterior.mean - sign * posterior.error / 2)
        if goal.kind == "cheapest":
            among = among & (self.costs <= TIE * self.costs[among].min())
        is_timed = goal.counts_evaluations and not goal.variable and among.sum() > 1
        merit = cautious / np.maximum(self.spent, 1e-9) if is_timed else sign * cautious
        return int(np.argmax(np.where(among, merit, -np.inf)))
