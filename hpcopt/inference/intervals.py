"""Plans the optimum of a fit, its profiles and its bootstrap. Rank 0 runs this, so it imports nothing compiled."""

from collections.abc import Sequence

import numpy as np

from hpcopt.inference.kinds import MakeRun, Planning, RunKind
from hpcopt.store.records import State

_REFITS_IN_A_RUN = 50
_MOST_ROUNDS = 10  # A profile may find a better optimum, and so start the work again, this many times.
_BETTER = 1e-3  # A group that can lower the joint cost by so much on its own starts the joint descent again.
_OF_A_GROUP = ("others", "radius", "metric")


class IntervalPlan:
    """Lists have an entry for each group of a joint fit, and otherwise only one."""

    def __init__(self, run: MakeRun, profiled: Sequence[int], refits: int, shared: Sequence[int]) -> None:
        self._run, self._profiled, self._refits, self._shared = run, profiled, refits, list(shared)
        self._joint: State = {}
        self._of_starts: State = {}

    def optima(self, starts: np.ndarray) -> Planning[list[State]]:
        """Settle the optimum, from a row of natural values for each group."""
        if not self._shared:
            return (yield [self._run(RunKind.REFINE, {}, start=starts[0])])
        for _ in range(_MOST_ROUNDS):
            (joint,) = yield [self._run(RunKind.JOIN, {}, starts=starts, is_first=not self._of_starts)]
            self._joint, self._of_starts = joint, self._of_starts or joint
            groups = [{name: joint[name][member] for name in _OF_A_GROUP} for member in range(len(starts))]
            optima = yield [
                self._run(RunKind.REFINE, own, member, start=joint["natural"][member])
                for member, own in enumerate(groups)
            ]
            is_better = np.array([one["cost"] for one in optima]) < joint["costs"] - _BETTER
            if not is_better.any():
                break
            starts = np.where(is_better[:, None], [one["natural"] for one in optima], joint["natural"])
        is_settled = joint["is_settled"] & ~is_better.any()
        return [
            one
            | own
            | {"x": x, "natural": natural, "cost": np.array(cost), "is_settled": one["is_settled"] & is_settled}
            for one, own, x, natural, cost in zip(
                optima, groups, joint["x"], joint["natural"], joint["costs"], strict=True
            )
        ]

    def of_joining(self, count: int) -> list[State]:
        """Return what each group's store keeps of a joint fit's own starts, and of what the groups have in common."""
        if not self._shared:
            return [{}] * count
        rises = self._of_starts["start_costs"] - self._joint["costs"].sum()
        return [
            {"fit_start_costs": cost + rises, "fit_start_parameters": ends}
            | {"estimate_is_common": self._joint["is_common"]}
            for cost, ends in zip(self._joint["costs"], self._of_starts["start_parameters"], strict=True)
        ]

    def steps(self, optima: list[State]) -> Planning[list[State]]:
        for _ in range(_MOST_ROUNDS):
            branches = yield from self._profiles(optima)
            starts = [min(own.values(), key=_fall, default={}).get("better") for own in branches]
            if all(start is None for start in starts):
                break
            rows = [one["natural"] if start is None else start for one, start in zip(optima, starts, strict=True)]
            optima = yield from self.optima(np.array(rows))
        else:
            optima, branches = [one | {"is_settled": np.array(False)} for one in optima], [{}] * len(optima)
        whole = {"groups": self._joint["x"]} if self._shared else optima[0]
        firsts = range(0, self._refits, _REFITS_IN_A_RUN)
        blocks = yield [
            self._run(RunKind.BOOTSTRAP, whole, first=first, count=min(_REFITS_IN_A_RUN, self._refits - first))
            for first in firsts
        ]
        none = np.empty((len(optima), 0, len(optima[0]["x"])))
        refits, inputs = np.concatenate([none, *(one["refits"] for one in blocks)], axis=1), []
        for member, (optimum, own) in enumerate(zip(optima, branches, strict=True)):
            found = {f"{name} {side}": one[name] for side, one in own.items() for name in one}
            inputs.append(self._run(RunKind.CONCLUDE, optimum | found, member, refits=refits[member]))
        return self._with_common((yield inputs))

    def _common(self) -> list[int]:
        """List the quantities that are the same in all groups. Only the first group traces their profiles."""
        return np.flatnonzero(self._joint["is_common"]).tolist() if self._shared else []

    def _profiles(self, optima: list[State]) -> Planning[list[dict[tuple[int, int], State]]]:
        common, branches = self._common(), [dict[tuple[int, int], State]() for _ in optima]
        wanted = [
            (member, entry, side)
            for member in range(len(optima))
            for entry in self._profiled
            for side in (-1, 1)
            if not (member and entry in common)
        ]
        # A profile needs the other groups only if it moves the shared parameters far, and says so if it lacks them.
        others = (
            {"groups": self._joint["x"], "slopes": self._joint["slopes"], "costs": self._joint["costs"]}
            if self._shared
            else {}
        )
        is_far = False
        while wanted:
            inputs = []
            for member, entry, side in wanted:
                given = optima[member] | (others if is_far or entry in common else {})
                given |= {"radius": np.array(0.0)} if entry in common else {}
                inputs.append(self._run(RunKind.PROFILE, given, member, entry=entry, side=side))
            for (member, entry, side), found in zip(wanted, (yield inputs), strict=True):
                branches[member][entry, side] = found
            wanted, is_far = [one for one in wanted if "needs_groups" in branches[one[0]][one[1:]]], True
        return branches

    def _with_common(self, results: list[State]) -> list[State]:
        """Give all groups the first one's intervals and profiles of the quantities that they have in common."""
        first, is_common = results[0], np.isin(np.arange(len(results[0]["estimate"])), self._common())
        for own in results[1:]:
            for part in ("", "_lower", "_upper", "_error", "_doubts", "_bound"):
                own[f"estimate{part}"] = np.where(is_common, first[f"estimate{part}"], own[f"estimate{part}"])
            for name, shift in (("profile_value", 0), ("profile_cost", own["fit_cost"] - first["fit_cost"])):
                width = max(first[name].shape[1], own[name].shape[1])
                ours, theirs = (
                    np.pad(table, ((0, 0), (0, width - table.shape[1])), constant_values=np.nan)
                    for table in (own[name], first[name] + shift)
                )
                own[name] = np.where(is_common[:, None], theirs, ours)
        return results


def _fall(branch: State) -> float:
    return float(branch["costs"][-1]) if "better" in branch else np.inf
