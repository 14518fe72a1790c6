"""Plans the further runs of a fit. Rank 0 loads this module, so it imports nothing compiled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcopt.inference.filtered.plan import FilterPlan, Planning
from hpcopt.store import Store
from hpcopt.store.intervals import PRESENT, interval_states
from hpcopt.store.records import Batch, Labelled, State

_Steps = Planning[Batch]
REFINE, PROFILE, BOOTSTRAP, CONCLUDE = range(4)
REFITS_IN_A_RUN = 50
_METHOD = 2  # Raise this when the further runs change, so that no output of an earlier release is used.
_MOST_ROUNDS = 10  # A profile may find a better optimum, and so start the work again, this many times.
# A result's dimensions are found by its name, or else by the first word of that.
_DIMS = {
    "estimate_weights": ("quantity", "estimate_combination"),
    "fit": (),
    "estimate": ("quantity",),
    "profile": ("quantity", "profile_step"),
    "observed": ("observation",),
    "curve": ("column", "curve_step"),
}


class Inference(NamedTuple):
    profiled: tuple[int, ...]  # These entries of a candidate get a profile.
    refits: int
    title: str = "intervals and bands"

    @property
    def token(self) -> int:
        """A code stored with the results, so that they are computed again if the request or the method changes."""
        return _METHOD * 2**20 + 2 * self.refits + bool(self.profiled)

    def pending(self, store: Store) -> list[_Steps]:
        if "best_cost" not in store.variables:
            return []
        costs, runs, starts = (store.read(name) for name in ("best_cost", "best_run", "best_parameters"))
        is_pending = ~np.isnan(costs) & (interval_states(store.study, store.read_if_present) != PRESENT)
        return [
            self._steps(point, point * store.study.count + int(runs[point]), costs[point], starts[point])
            for point in np.flatnonzero(is_pending).tolist()
        ]

    def _steps(self, point: int, cell: int, basis: float, start: np.ndarray) -> _Steps:
        def run(kind: int, given: State, **more: object) -> State:
            more |= {"point": point, "kind": kind, "method": _METHOD}
            return given | {name: np.asarray(value) for name, value in more.items()}

        (optimum,) = yield [run(REFINE, {}, start=start)]
        if "centre" in optimum:
            results = yield from FilterPlan(run, optimum).steps(self.profiled, self.refits)
        else:
            results = yield from self._intervals(run, optimum)
        results |= {"fit_basis": np.array(basis), "fit_request": np.array(self.token)}
        best = {
            name: Labelled(_DIMS.get(name, _DIMS[name.partition("_")[0]]), data[None].astype(float))
            for name, data in results.items()
        }
        return Batch(best_cells=np.array([cell]), best=best | {"best_cost": Labelled((), np.array([basis]))})

    def _intervals(self, run: Callable[..., State], optimum: State) -> Planning[State]:
        sides = [(entry, side) for entry in self.profiled for side in (-1, 1)]
        for _ in range(_MOST_ROUNDS):
            branches = yield [run(PROFILE, optimum, entry=entry, side=side) for entry, side in sides]
            if not (better := [one for one in branches if "better" in one]):
                break
            (optimum,) = yield [run(REFINE, {}, start=min(better, key=lambda one: one["costs"][-1])["better"])]
        else:
            optimum["is_settled"], sides, branches = np.array(False), [], []
        counts = {first: min(REFITS_IN_A_RUN, self.refits - first) for first in range(0, self.refits, REFITS_IN_A_RUN)}
        blocks = yield [run(BOOTSTRAP, optimum, first=first, count=count) for first, count in counts.items()]
        found = {f"{name} {side}": one[name] for side, one in zip(sides, branches, strict=True) for name in one}
        refits = np.concatenate([np.empty((0, len(optimum["x"]))), *(one["refits"] for one in blocks)])
        (results,) = yield [run(CONCLUDE, optimum | found, refits=refits)]
        return results
