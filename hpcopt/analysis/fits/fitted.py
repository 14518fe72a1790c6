"""What a store holds of the fit at one point."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcopt.analysis.access import blocks
from hpcopt.analysis.replicates.outcomes import is_random
from hpcopt.store import Store
from hpcopt.store.intervals import ABSENT, EstimateDoubt, interval_states

AGREEMENT = 0.01  # Starts that end this close in cost have found the same optimum.
_ALWAYS = ("cost", "status", "parameters", "best_cost", "best_parameters")
_BRIEF, _FIGURES = ("fit", "estimate", "observed"), ("profile", "curve")


class Fitted:
    def __init__(self, store: Store, point: int, arrays: dict[str, np.ndarray]) -> None:
        study = store.study
        self.point, self._arrays, self.about, self.names = point, arrays, study.details["fit"], study.labels["quantity"]
        self.has_start = bool(np.isfinite(arrays.get("best_cost", np.nan)))
        self.is_concluded = self.has_start and bool(interval_states(study, arrays.get) != ABSENT)
        self.is_filtered = is_random(study, point)  # If so, the starts fit the model's deterministic version.
        self.flow_entries = study.details.get("flow_entries", [])
        self.unknowns = len(self.about["bounds"]) + len(self.about["sds"])

    def __getitem__(self, name: str) -> Any:
        return self._arrays[name]

    def has(self, name: str) -> bool:
        return not np.isnan(self._arrays.get(name, np.nan))

    def optional(self, name: str) -> np.ndarray:
        """Return a result with an entry for each quantity, or zeros if an earlier release did not store it."""
        return np.nan_to_num(self._arrays.get(name, np.zeros(len(self.names))))

    def doubted(self, doubt: EstimateDoubt) -> np.ndarray:
        return np.flatnonzero(self.optional("estimate_doubts").astype(int) & doubt)

    @property
    def cost(self) -> float:
        if self.is_concluded:
            return float(self["fit_cost"])
        return float(self["best_cost"]) if self.has_start and not self.is_filtered else np.nan

    @property
    def start_cost(self) -> float:
        """The cost that the starts are to reach."""
        return float(self["best_cost"]) if self.is_filtered and self.has_start else self.cost

    @property
    def aic(self) -> float:
        return 2 * (self.cost + self.unknowns)

    @property
    def starts(self) -> int:
        return int(np.count_nonzero(self["status"]))

    @property
    def agreeing(self) -> int:
        return int(np.sum(self["cost"] <= self.start_cost + AGREEMENT))

    def table(self) -> np.ndarray:
        """Return rows of estimates, lower ends, upper ends and standard errors. An unfinished fit has only one."""
        if self.is_concluded:
            return np.array([self[f"estimate{part}"] for part in ("", "_lower", "_upper", "_error")])
        table = np.full((4, len(self.names)), np.nan)
        if self.has_start and not self.is_filtered:
            table[0, : len(self.about["bounds"])] = self["best_parameters"]
        return table

    def observations(self, column: int, held_out: bool) -> np.ndarray:
        return np.flatnonzero((self["observed_column"] == column) & (self["observed_is_held_out"] == held_out))


def fits_of(store: Store, points: np.ndarray | None = None, with_figures: bool = False) -> Iterator[Fitted]:
    """Yield the fits at the sorted `points`, or else at all points that are not skipped."""
    if points is None and store.study.skips:
        points = np.array(store.study.kept(range(store.study.kept_points)))
    kinds = _BRIEF + _FIGURES * with_figures
    names = [name for name in store.variables if name in _ALWAYS or name.partition("_")[0] in kinds]
    largest = max(names, key=lambda name: np.prod(store.grid_shape(name) + store.row_shape(name)))
    for block in blocks(store, points, largest):
        arrays = {name: block.read(name) for name in names}
        for row, point in enumerate(block.points.tolist()):
            yield Fitted(store, point, {name: array[row] for name, array in arrays.items()})
