"""What a store holds of the fit at one point."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcopt.analysis.access import blocks
from hpcopt.analysis.replicates.outcomes import is_random
from hpcopt.analysis.wording import free_name
from hpcopt.errors import InputError
from hpcopt.store import Store, Study
from hpcopt.store.intervals import ABSENT, EstimateDoubt, interval_states
from hpcopt.store.study import ESTIMATES

AGREEMENT = 0.01  # Starts that end this close in cost have found the same optimum.
_ALWAYS = ("cost", "status", "parameters", "best_cost", "best_parameters")
_BRIEF, FOR_FIGURES = ("fit", "estimate", "observed"), ("profile", "curve", "estimate_draws")


class Fitted:
    def __init__(self, store: Store, point: int, arrays: dict[str, np.ndarray]) -> None:
        study = store.study
        self.point, self._arrays, self.about, self.names = point, arrays, study.details["fit"], study.labels["quantity"]
        self.has_start = bool(np.isfinite(arrays.get("best_cost", np.nan)))
        self.is_concluded = self.has_start and bool(interval_states(study, arrays.get) != ABSENT)
        self.is_filtered = is_random(study, point)  # If so, the starts fit the model's deterministic version.
        self.flow_entries = study.details.get("flow_entries", [])
        self.unknowns = len(self.about["bounds"]) + len(self.about["sds"])
        self.is_sampled, self.shared = self.is_concluded and self.has("fit_steps"), self.about.get("shared", [])
        groups = next((len(axis) for axis in study.axes if f"problem.{self.about.get('by')}" in axis.keys), 1)
        # A group of a joint fit counts its part of the shared parameters, so that the groups' AICs add up.
        self.parameter_count = self.unknowns - len(self.shared) * (1 - 1 / groups) if self.shared else self.unknowns

    def __getitem__(self, name: str) -> Any:
        return self._arrays[name]

    def has(self, name: str) -> bool:
        return not np.isnan(self._arrays.get(name, np.nan))

    def optional(self, name: str, otherwise: Any = None) -> np.ndarray:
        """Return a result that not every fit has. By default it is 0 for each quantity where it is lacking."""
        if otherwise is None:
            return np.nan_to_num(self._arrays.get(name, np.zeros(len(self.names))))
        return np.asarray(self._arrays.get(name, otherwise))

    def bound(self, entry: int, side: float) -> str:
        """Name one of the bounds of a parameter, with its value unless it is an sd that the user has not bounded."""
        bounds = self.about["bounds"].get(self.names[entry])
        return f"{'upper' if side > 0 else 'lower'} bound" + (f", {bounds[int(side > 0)]:.12g}" if bounds else "")

    def is_own_size(self, entry: int) -> bool:
        """Tell whether a quantity is the size of negative binomial noise, which the job has left to be estimated."""
        sizes = [one["spread"] for one in self.about["observe"] if one["noise"] == "negative_binomial"]
        return self.names[entry] in sizes and self.names[entry] not in self.about["free"]

    def doubted(self, doubt: EstimateDoubt) -> np.ndarray:
        return np.flatnonzero(self.optional("estimate_doubts").astype(int) & doubt)

    @property
    def _is_best_start_a_fit(self) -> bool:
        return self.has_start and not (self.is_filtered or self.shared)

    @property
    def cost(self) -> float:
        if self.is_concluded:
            return float(self["fit_cost"])
        return float(self["best_cost"]) if self._is_best_start_a_fit else np.nan

    @property
    def start_cost(self) -> float:
        """The cost that the starts are to reach."""
        if self.shared and self.is_concluded:
            return float(np.nanmin(self.start_costs)) if self.is_filtered else self.cost
        return float(self["best_cost"]) if self.has_start and not self._is_best_start_a_fit else self.cost

    @property
    def start_costs(self) -> np.ndarray:
        """The costs at which the starts have ended. A joint fit has starts of its own, which follow the groups'."""
        return np.asarray(self["fit_start_costs" if self.shared and self.is_concluded else "cost"])

    @property
    def start_parameters(self) -> np.ndarray:
        return np.asarray(self["fit_start_parameters" if self.shared else "parameters"])

    @property
    def likelihood_cost(self) -> float:
        """The cost without that of the priors."""
        return self.cost - float(np.nan_to_num(self.optional("fit_prior_cost", 0)))

    @property
    def aic(self) -> float:
        return (
            np.nan
            if self.about.get("priors") and not self.is_concluded
            else 2 * (self.likelihood_cost + self.parameter_count)
        )

    @property
    def starts(self) -> int:
        return int(
            np.count_nonzero(~np.isnan(self.start_costs) if self.shared and self.is_concluded else self["status"])
        )

    @property
    def agreeing(self) -> int:
        return int(np.sum(self.start_costs <= self.start_cost + AGREEMENT))

    def table(self) -> np.ndarray:
        """Return rows of estimates, lower ends, upper ends and standard errors. An unfinished fit has only one."""
        if self.is_concluded:
            return np.array([self[f"estimate{part}"] for part in ("", "_lower", "_upper", "_error")])
        table = np.full((4, len(self.names)), np.nan)
        if self._is_best_start_a_fit:
            table[0, : len(self.about["bounds"])] = self["best_parameters"]
        return table

    def mixing(self) -> np.ndarray:
        """Return a row of R-hats and one of effective sample sizes, which are NaN unless the fit is sampled."""
        if self.is_sampled:
            return np.array([self["estimate_r_hat"], self["estimate_ess"]])
        return np.full((2, len(self.names)), np.nan)

    def draws(self) -> np.ndarray:
        """Return the draws, shaped (quantity, chain, draw), without the padding that other fits have caused."""
        found = self.optional("estimate_draws", np.empty((len(self.names), 0, 0)))
        chains, draws = np.nonzero(~np.isnan(found[0]) & self.is_concluded)
        return found[:, : chains.max(initial=-1) + 1, : draws.max(initial=-1) + 1]

    @property
    def column_names(self) -> list[str]:
        """The headings of the observed columns, and then the names of what is only predicted."""
        names, indices = [one["heading"] for one in self.about["observe"]], self.optional("curve_predicted_index", [])
        for index in indices[~np.isnan(indices)]:
            names.append(free_name(self.about["readable"][int(index)], names))
        return names

    def curve(self, column: int, part: str) -> np.ndarray:
        """Return the times, the means or the end of a band for one of the `column_names`."""
        if (predicted := column - len(self.about["observe"])) < 0:
            return np.asarray(self[f"curve{part}"][column])
        return self.optional(f"curve_predicted{part}", np.nan * self["curve_predicted"])[predicted]

    @property
    def sides(self) -> np.ndarray:
        """This is -1 or 1 for each observation that is known only to be below or above its value, and otherwise 0."""
        return np.nan_to_num(self.optional("observed_side", 0 * self["observed"]))

    @property
    def trials(self) -> np.ndarray:
        """An observation is shown as a share of this number, which is 1 unless the table gives binomial trials."""
        found = self.optional("observed_trials", 0 * self["observed"])
        return np.where(found > 0, found, 1)

    def observations(self, column: int, held_out: bool) -> np.ndarray:
        return np.flatnonzero((self["observed_column"] == column) & (self["observed_is_held_out"] == held_out))


def require_fits(store: Store, wanted: str) -> Study:
    if not store.study.declares(ESTIMATES):
        raise InputError(f"{store.path} has no {wanted}: only a job with [fit] and one cost gives that")
    return store.study


def fits_of(store: Store, points: np.ndarray | None = None, also: tuple[str, ...] = ()) -> Iterator[Fitted]:
    """Yield the fits at the sorted `points`, or else at all points that are not skipped.

    Of the bulky results that are `FOR_FIGURES`, they have only those that are `also` asked for.
    """
    if points is None and store.study.skips:
        points = np.array(store.study.kept(range(store.study.kept_points)))
    kinds = {name: name if name in FOR_FIGURES else name.partition("_")[0] for name in store.variables}
    names = [name for name, kind in kinds.items() if name in _ALWAYS or kind in _BRIEF + also]
    largest = max(names, key=lambda name: np.prod(store.grid_shape(name) + store.row_shape(name)))
    for block in blocks(store, points, largest):
        arrays = {name: block.read(name) for name in names}
        for row, point in enumerate(block.points.tolist()):
            yield Fitted(store, point, {name: array[row] for name, array in arrays.items()})
