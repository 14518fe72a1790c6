"""What a view has worked out about a store, which is all that the general figures and tables need of the view."""

import functools

from hpcopt.analysis.answers.advice import Advice
from hpcopt.analysis.statistics.standing import Standing
from hpcopt.analysis.statistics.success import Success, find_success
from hpcopt.store import Store
from hpcopt.store.searches import is_searched


class Contents:
    counts_hits = False
    averages_arrays = True  # Whether a table of points has the mean of each array over the runs.

    def __init__(self, store: Store) -> None:
        self.store, self.study, self.is_searched = store, store.study, is_searched(store.study)

    @functools.cached_property
    def advice(self) -> Advice:
        """The recommendation, which the summary and all figures share, so that no surface is fitted twice."""
        return Advice(self.store)

    @functools.cached_property
    def success(self) -> Success:
        return find_success(self.store)

    @functools.cached_property
    def standing(self) -> Standing:
        return self.advice.standing or Standing(self.store, self.success)

    def default_subject(self) -> tuple[str | None, str | None]:
        """Return the variable and the statistic that a figure shows if it is asked for neither."""
        return None, None
