"""Which further runs a fit needs, and in what order. Rank 0 loads this, so it imports nothing compiled."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from hpcopt.store import Store
from hpcopt.store.records import Batch, Labelled, State

REFINE, PROFILE, BOOTSTRAP, CONCLUDE = range(4)
REFITS_IN_A_RUN = 50
_METHOD = 1  # Raise this when the further runs change, so that no output of an earlier release is used.
_MOST_ROUNDS = 10  # of profiles that find a better optimum
_DIMS = {
    "estimate_weights": ("quantity", "estimate_combination"),
    "fit": (),
    "estimate": ("quantity",),
    "profile": ("quantity", "profile_step"),
    "observed": ("observation",),
    "curve": ("column", "curve_step"),
}  # by a result's name, or else by its first word


class Inference(NamedTuple):
    profiled: tuple[int, ...]  # entries of a candidate
    refits: int
    title: str = "intervals and bands"

    @property
    def token(self) -> int:
        """Stored with the results, so that they are computed again if the job asks for others or the method is new."""
        return _METHOD * 2**20 + 2 * self.refits + bool(self.profiled)

    def pending(self, store: Store) -> list[Generator[list[State], list[State], Batch]]:
        if "best_cost" not in store.variables:
            return []
        costs, runs, starts = (store.read(name) for name in ("best_cost", "best_run", "best_parameters"))
        is_pending = ~np.isnan(costs)
        if "fit_basis" in store.variables:
            is_pending &= (store.read("fit_basis") != costs) | (store.read("fit_request") != self.token)
        return [
            self._steps(point, point * store.study.count + int(runs[point]), costs[point], starts[point])
            for point in np.flatnonzero(is_pending).tolist()
        ]

    def _steps(
        self, point: int, cell: int, basis: float, start: np.ndarray
    ) -> Generator[list[State], list[State], Batch]:
        def run(kind: int, given: State, **more: object) -> State:
            more |= {"point": point, "kind": kind, "method": _METHOD}
            return given | {name: np.asarray(value) for name, value in more.items()}

        sides = [(entry, side) for entry in self.profiled for side in (-1, 1)]
        for _ in range(_MOST_ROUNDS):
            (optimum,) = yield [run(REFINE, {}, start=start)]
            branches = yield [run(PROFILE, optimum, entry=entry, side=side) for entry, side in sides]
            if not (better := [one for one in branches if "better" in one]):
                break
            start = min(better, key=lambda one: one["costs"][-1])["better"]
        else:
            (optimum,) = yield [run(REFINE, {}, start=start)]
            optimum["is_settled"], sides, branches = np.array(False), [], []
        firsts = range(0, self.refits, REFITS_IN_A_RUN)
        blocks = yield [
            run(BOOTSTRAP, optimum, first=at, count=min(REFITS_IN_A_RUN, self.refits - at)) for at in firsts
        ]
        found = {f"{name} {side}": one[name] for side, one in zip(sides, branches, strict=True) for name in one}
        refits = np.concatenate([np.empty((0, len(optimum["x"]))), *(one["refits"] for one in blocks)])
        (results,) = yield [run(CONCLUDE, optimum | found, refits=refits)]
        results |= {"fit_basis": np.array(basis), "fit_request": np.array(self.token)}
        best = {
            name: Labelled(_DIMS.get(name, _DIMS[name.partition("_")[0]]), data[None].astype(float))
            for name, data in results.items()
        }
        return Batch(best_cells=np.array([cell]), best=best | {"best_cost": Labelled((), np.array([basis]))})
