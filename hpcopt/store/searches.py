"""A store's record of its job's [search]: how the budget is divided, and what was found."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcopt.store.study import Study

SEARCH, FINDINGS = "search", "findings"  # These are keys of a study's details.
DEFAULT_LEVEL = 0.9  # A hit rate counts as high enough from this level on.


class Allowance(NamedTuple):
    """The division of a search's budget of runs, for one set of problem parameters."""

    budget: int
    first_round: int
    confirm: int  # One attempt to confirm a pick makes so many fresh runs, over all instances together.
    attempts: int
    held_out_runs: int  # Each held-out instance gets so many runs.
    settings: int
    instances: int  # This counts the instances that are not held out.
    held_out: int
    most_runs: int  # No point gets more runs than this.
    searches: int = 1  # There is one search for each set of problem parameters.

    @property
    def exploring(self) -> int:
        return self.budget - self.attempts * self.confirm - self.held_out * self.held_out_runs

    def rounds(self) -> Iterator[tuple[int, int, int]]:
        """Yield the total runs before each round, after it, and after it if the budget were no limit."""
        total, last, first = 0, self.exploring, self.first_round
        while total < last:
            size = max(first, total // 4)
            after = last if last - total < 1.25 * size else total + size  # A small remainder gets no round of its own.
            yield total, after, total + size
            total = after

    def fair_share(self, made: int) -> int:
        """Return the most runs that one setting may have, once `made` runs have been made in all."""
        return self.instances * math.ceil(made * min(1, max(0.1, 3 / self.settings)) / self.instances)

    def most_at_a_setting(self, made: int) -> int:
        return min(self.fair_share(made), self.most_runs * self.instances - self.attempts * self.confirm)


class SearchResult(NamedTuple):
    """The end of a search, which made `fresh` runs at its pick on each instance, numbered from `first`."""

    runs: int
    pick: int = -1
    first: int = 0
    fresh: int = 0
    rejected: tuple[tuple[int, int, int], ...] = ()  # Each earlier pick is kept as (pick, first, fresh).

    def among(self, settings: np.ndarray) -> "SearchResult":
        """Return a copy in which each pick is the entry of `settings` that it indexes."""
        rejected = tuple((int(settings[pick]), first, count) for pick, first, count in self.rejected)
        return self._replace(pick=int(settings[self.pick]) if self.pick >= 0 else -1, rejected=rejected)


def is_searched(study: Study) -> bool:
    return SEARCH in study.details


def chooses_runs(study: Study) -> bool:
    """Return whether the job makes only some of the grid's runs, chosen by the results so far."""
    return is_searched(study) or "racing" in study.job


def allowance_of(study: Study) -> Allowance:
    return Allowance(**study.details[SEARCH]["allowance"])


def planned_runs(study: Study) -> int:
    """Return the most runs that the job will make."""
    if not is_searched(study):
        return study.kept_runs
    return min(study.kept_runs, allowance_of(study).budget * allowance_of(study).searches)


def findings_of(study: Study) -> list[SearchResult] | None:
    """Return a result for each set of problem parameters that is not skipped, or None while the search goes on."""
    return [SearchResult(*one) for one in study.details[FINDINGS]] if FINDINGS in study.details else None
