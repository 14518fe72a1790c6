"""Each instance's own targets. A store lists the targets of all its instances together."""

import numpy as np

from hpcopt.analysis.statistics import run_lengths
from hpcopt.analysis.statistics.success import LOWEST, Success
from hpcopt.store import Store

GAPS = (1000, 100, 10, 1)  # above the reference, in tolerances, as a job sets its targets by default


class OwnTargets:
    """The target `costs`, shaped (group, target), with the easiest first and NaN where a group lacks one.

    They are the job's `[runs] targets` if it lists any and `as_listed` allows, and otherwise follow from the reference.
    """

    def __init__(self, store: Store, success: Success, as_listed: bool = True) -> None:
        self._store, self._group_of = store, success.groups.of_point
        reference = success.reference[:, None]
        listed = store.study.labels.get("target", []) if store.study.job.get("runs", {}).get("targets") else []
        # The gaps are kept too, since subtracting a large reference from a target would not give them back exactly.
        self._gaps = np.tile(_timed_gaps(store, success), (len(reference), 1))
        self.costs = reference + self._gaps
        gaps = ", ".join(f"{gap:g}" for gap in self._gaps[0])
        self.text = f"The targets are each instance's reference plus {gaps}."
        if listed and as_listed:
            costs = np.sort(listed)[::-1]
            # The lowest stored cost is no bound on what can be reached, so it rules out no target.
            is_reachable = (costs >= reference) | (success.source == LOWEST)[:, None]
            if is_reachable.any(axis=1).all():
                self.costs = np.where(is_reachable, costs, np.nan)
                self._gaps = self.costs - reference
                self.text = "The targets are those of [runs] targets" + (
                    "." if is_reachable.all() else ", except any below an instance's reference."
                )

    def of(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.costs[self._group_of[points]])

    def gaps_of(self, point: int) -> np.ndarray:
        """Return how far a point's targets lie above its reference."""
        return np.asarray(self._gaps[self._group_of[point]])

    def whole_runs_note(self, points: np.ndarray) -> str:
        costs = np.unique(self.costs[np.unique(self._group_of[points])])
        is_inexact = run_lengths.stored_target(self._store, costs[~np.isnan(costs)]) < 0
        if not is_inexact.any():
            return ""
        which = "these targets" if is_inexact.all() else "some of these targets"
        return f"The store does not say when {which} were reached, so a run that did is charged all its evaluations."


def _timed_gaps(store: Store, success: Success) -> np.ndarray:
    """The usual gaps, less any that the store has timed on fewer instances than another. A hit's gap always stays.

    A store with many references has no room for the widest gaps, and an easy target that is charged whole runs would
    seem to take longer than a hard one.
    """
    gaps = success.tolerance * np.array(GAPS)
    references = np.unique(success.reference)
    timed = np.array([(run_lengths.stored_target(store, references + gap) >= 0).sum() for gap in gaps])
    return np.asarray(gaps[(timed == timed.max()) | (np.array(GAPS) == 1)])
