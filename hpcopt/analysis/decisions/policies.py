"""The robust policy beside the one for the best fit, in words and tables."""

import numpy as np

from hpcopt.analysis import solutions, trajectories
from hpcopt.analysis.findings import Line, table_lines
from hpcopt.analysis.statistics.success import Groups
from hpcopt.analysis.wording import number, percent, place, settings
from hpcopt.store import Store
from hpcopt.store.study import DRAWS

MOST_IN_FULL, _MOST_ROWS, _MOST_CONSTRAINTS = 2, 20, 8


def winners(store: Store) -> list[int]:
    """Return the best point of each problem, where that has a policy for an ensemble."""
    best, trials = solutions.winners(store, Groups(store.study))[1], store.read("policy_trials")
    return [int(point) for point in best[best >= 0] if trials[point] > 0]


def titles(store: Store) -> list[str]:
    return ["robust", "for the best fit" if DRAWS in store.study.details else "for the model without chance"]


def constraint_names(store: Store) -> list[str]:
    counts = {kind: store.sizes.get(f"{kind}_constraint", 0) for kind in ("path", "final")}
    return [f"{kind} constraint" + f" {one}" * (count > 1) for kind, count in counts.items() for one in range(count)]


def at(store: Store, name: str, point: int) -> np.ndarray:
    return np.asarray(store.read(name, point, point + 1)[0])


def policy_lines(store: Store) -> list[Line]:
    points, members = winners(store), "draws" if DRAWS in store.study.details else "replicates"
    if len(points) > MOST_IN_FULL:
        return _of_many(store, points, members)
    return [line for point in points for line in _in_full(store, point, members)]


def _in_full(store: Store, point: int, members: str) -> list[Line]:
    rows = [["policy", *titles(store)], ["mean cost", *map(number, at(store, "policy_cost", point))]]
    trials = f"{at(store, 'policy_trials', point):,.0f} {members}"
    if "assured" not in store.variables:
        return [f"Over {trials}{place(store.study, point)}:", *table_lines(rows)]
    each = at(store, "policy_broken_each", point)
    broken = dict(
        zip(constraint_names(store)[:_MOST_CONSTRAINTS], each[:, : trajectories.length(each)].T, strict=False)
    )
    broken |= {"any of them": at(store, "policy_broken", point)} if len(broken) > 1 else {}
    rows += [[f"breaks {name} in", *map(percent, shares)] for name, shares in broken.items()]
    share, lower, aim = (float(at(store, f"assured{part}", point)) for part in ("", "_lower", "_aim"))
    heading = (
        f"The constraints hold{place(store.study, point)} in {percent(share)} of {trials} that the search did not see"
    )
    return [
        f"{heading} (at least {percent(lower, down=True)}; the aim was {percent(aim)}). On those:",
        *table_lines(rows),
    ]


def _of_many(store: Store, points: list[int], members: str) -> list[Line]:
    other, is_constrained = titles(store)[1], "assured" in store.variables
    rows = [["", "mean cost", *["holds in", "at least"] * is_constrained, f"cost of the policy {other}"]]
    rows[0] += ["which holds in"] * is_constrained
    for point in points[:_MOST_ROWS]:
        own, theirs = map(number, at(store, "policy_cost", point))
        row = [settings(store.study.coordinates(point)), own, theirs]
        if is_constrained:
            row[2:2] = (
                percent(float(at(store, "assured", point))),
                percent(float(at(store, "assured_lower", point)), down=True),
            )
            row[1:4] = row[1:4] if at(store, "best_feasible", point) else ["none found", "", ""]
            row.append(percent(1 - at(store, "policy_broken", point)[1]))
        rows.append(row)
    more = [f"`hpcopt export --per point` has all {len(points):,}."] * (len(points) > _MOST_ROWS)
    heading = (
        f"The robust policies, on {members} that the search did not see:" if is_constrained else "The robust policies:"
    )
    return [heading, *table_lines(rows), *more]
