"""Plans the further runs of a fit. Rank 0 loads this module, so it imports nothing compiled."""

import zlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hpcopt.inference.filtered.plan import FilterPlan
from hpcopt.inference.intervals import IntervalPlan
from hpcopt.inference.kinds import Planning, RunKind
from hpcopt.inference.posterior.plan import posterior_steps
from hpcopt.store import Store, Study
from hpcopt.store.intervals import PRESENT, groups_of, interval_states
from hpcopt.store.records import Batch, Labelled, State

_Steps = Planning[Batch]
_METHOD = 3  # Raise this when the further runs change, so that no output of an earlier release is used.
_MOST_RIVALS = 64  # The chains may begin at the ends of so many of the best starts.
# A result's dimensions are found by its name, or else by the first word of that.
_DIMS = {
    "estimate_weights": ("quantity", "estimate_combination"),
    "estimate_draws": ("quantity", "estimate_chain", "estimate_draw"),
    "fit_start_costs": ("fit_start",),
    "fit_start_parameters": ("fit_start", "parameter"),
    "curve_rows": ("curve_row",),
    "curve_predicted_index": ("curve_quantity",),
    **{f"curve_predicted{part}": ("curve_quantity", "curve_step") for part in ("", "_time", "_lower", "_upper")},
    "fit": (),
    "estimate": ("quantity",),
    "profile": ("quantity", "profile_step"),
    "observed": ("observation",),
    "curve": ("column", "curve_step"),
}


class _Members(NamedTuple):
    """The points of one fit, which are the groups of a joint fit or else a single point, and their best starts."""

    points: np.ndarray
    runs: np.ndarray
    costs: np.ndarray
    starts: np.ndarray
    rivals: np.ndarray  # These are the ends of the first point's other starts, the best first.


class Inference(NamedTuple):
    profiled: tuple[int, ...]  # These of the quantities get a profile.
    refits: int
    shared: tuple[int, ...]  # These entries of a candidate are the same in all groups.
    chain_steps: int  # A chain may take so many steps. If this is 0, there are no chains.
    extras: str  # This spells out whatever else the results depend on, apart from the store's identity.

    @property
    def title(self) -> str:
        return "the posterior" if self.chain_steps else "intervals and bands"

    @property
    def at_once(self) -> int:
        """So many fits are planned side by side. Each that is sampled holds all its draws meanwhile."""
        return 8 if self.shared else 64 if self.chain_steps else 1024

    @property
    def token(self) -> int:
        """A code stored with the results, so that they are computed again if the request or the method changes."""
        rest = zlib.crc32(f"{self.chain_steps or ''}{self.extras}".encode()) % 2**28
        return rest * 2**24 + _METHOD * 2**20 + 2 * self.refits + bool(self.profiled)

    def fits(self, study: Study) -> np.ndarray:
        """Return a row of points for each fit that is not skipped."""
        rows = groups_of(study) if self.shared else np.arange(study.points)[:, None]
        return rows[~study.is_skipped(rows[:, 0])]

    def pending(self, store: Store) -> list[_Steps]:
        if "best_cost" not in store.variables:
            return []
        study, plans = store.study, []
        costs, runs, starts = (store.read(name) for name in ("best_cost", "best_run", "best_parameters"))
        is_pending = np.broadcast_to(interval_states(study, store.read_if_present) != PRESENT, costs.shape)
        earlier = {name: one.dims for name, one in store.variables.items() if name.partition("_")[0] in _DIMS}
        fits = self.fits(study)
        for points in fits[is_pending[fits].any(axis=1) & ~np.isnan(costs[fits]).any(axis=1)]:
            rivals, first = starts[:0], int(points[0])
            if self.chain_steps and not self.shared and "parameters" in store.variables:
                ends, found = (store.read_points(name, first, first + 1)[0] for name in ("parameters", "cost"))
                _, distinct = np.unique(found.round(4), return_index=True)
                order = np.concatenate([distinct, np.setdiff1d(np.argsort(found, kind="stable"), distinct, True)])
                rivals = ends[order[np.isfinite(found[order])][:_MOST_RIVALS]]
            members = _Members(points, runs[points], costs[points], starts[points], rivals)
            plans.append(self._steps(members, study.count, earlier))
        return plans

    def trial(self, study: Study, sample: Batch) -> tuple[_Steps, int] | None:
        if not len(sample.best_cells):
            return None
        fits, start = self.fits(study), sample.best["best_parameters"].data[:1]
        points = fits[np.nonzero(fits == sample.best_cells[0] // study.count)[0][0]]
        members = _Members(points, 0 * points, 0 * points, start.repeat(len(points), axis=0), start[:0])
        return self._steps(members, study.count, {}), len(fits)

    def _steps(self, members: _Members, count: int, earlier: Mapping[str, tuple[str, ...]]) -> _Steps:
        """`earlier` has the dimensions of the results that the store holds already, which are all replaced."""

        def run(kind: RunKind, given: State, member: int = 0, **more: object) -> State:
            more |= {"point": members.points[member], "kind": int(kind), "method": self.token}
            return given | {name: np.asarray(value) for name, value in more.items()}

        intervals = IntervalPlan(run, self.profiled, self.refits, self.shared)
        optima = yield from intervals.optima(members.starts)
        if self.chain_steps:
            found = yield from posterior_steps(run, optima, members.rivals, self.chain_steps)
        elif "centre" in optima[0]:
            found = [(yield from FilterPlan(run, optima[0]).steps(self.profiled, self.refits))]
        else:
            found = yield from intervals.steps(optima)
        for results, own, basis in zip(found, intervals.of_joining(len(found)), members.costs, strict=True):
            results |= own | {"fit_basis": np.array(basis), "fit_request": np.array(self.token)}
        best = {name: Labelled(dims, np.full((len(found), *[1] * len(dims)), np.nan)) for name, dims in earlier.items()}
        for name in dict.fromkeys(name for results in found for name in results):
            dims = _DIMS.get(name, _DIMS[name.partition("_")[0]])
            best[name] = Labelled(dims, _stacked([results.get(name, np.empty([0] * len(dims))) for results in found]))
        cells = members.points * count + members.runs.astype(np.int64)
        return Batch(best_cells=cells, best=best | {"best_cost": Labelled((), members.costs.astype(float))})


def _stacked(arrays: list[np.ndarray]) -> np.ndarray:
    """Stack arrays that may differ in their lengths, with NaN where one is short."""
    table = np.full((len(arrays), *np.max([np.shape(one) for one in arrays], axis=0).astype(int)), np.nan)
    for number, one in enumerate(arrays):
        table[number, ...][tuple(map(slice, np.shape(one)))] = one
    return table
