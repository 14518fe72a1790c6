"""The costs at which runs note their evaluations so far, and the best known costs that these are set by."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.store.origin import Origin
from hpcopt.store.study import BEST_COSTS, TARGETS, Study, token
from hpcopt.tasks.base import Task, section

MOST_TARGETS = 100
MOST_SETS = 1_000_000  # Every process calls the user's `best_known` for each set of problem parameters.
_GAPS = (1, 10, 100, 1000)  # Targets lie so many tolerances above a reference. The first is a hit.


def with_targets(
    study: Study, task: Task, given: list[float] | None, success: Mapping[str, Any], origin: Origin | None
) -> Study:
    """Tell the task its targets. A store keeps those that it began with, unless the job lists its own."""
    about = task.description
    if TARGETS not in about.identity:
        return study
    references = [entry["cost"] for entry in about.details["best_known"]]
    if about.best_cost and (table := _best_costs(study, about.best_cost, task.note)):
        study = replace(study, details=study.details | {BEST_COSTS: table})
        references += [cost for cost in table["costs"] if cost is not None]
    references = list(dict.fromkeys(references)) if success["reference"] is None else [success["reference"]]
    tolerance = about.details["tolerance"] if success["tolerance"] is None else success["tolerance"]
    usual, shortfall = _above(references, tolerance)
    kept = origin.targets if origin else None
    targets = sorted(set(next(one for one in (given, kept, usual) if one is not None)), reverse=True)
    if shortfall and given is None and set(targets) == set(usual):
        task.note(shortfall)
    task.aim_at(targets)
    about.identity[TARGETS] = targets
    return replace(study, labels=study.labels | {"target": targets})


def _above(references: list[float], tolerance: float) -> tuple[list[float], str]:
    """Return the targets for these references, and a note if there is no room for all. The widest gaps go first."""
    for count in range(len(_GAPS), 0, -1):
        costs = (reference + gap * tolerance for reference in references for gap in _GAPS[:count])
        if len(targets := list(dict.fromkeys(filter(math.isfinite, costs)))) <= MOST_TARGETS:
            break
    start = f"there are {len(references):,} different best known costs, and a store has at most {MOST_TARGETS} targets"
    if len(targets) > MOST_TARGETS:
        return targets[:MOST_TARGETS], (
            f"{start}, so only the first {MOST_TARGETS} get one. Elsewhere a run that hits is charged all its "
            "evaluations. If the cost function subtracts its best cost, all can share their targets"
        )
    return targets, f"{start}, so each gets {count} in place of {len(_GAPS)}" * (count < len(_GAPS))


def _best_costs(
    study: Study, best_cost: Callable[[Mapping[str, Any]], float | None], note: Callable[[str], None]
) -> dict[str, Any] | None:
    """Return the axes along which the best cost varies, and its values over those, with the last axis fastest."""
    axes = [axis for axis in study.axes if section(axis.parameters, "problem")]
    shape = tuple(map(len, axes))
    if math.prod(shape) > MOST_SETS:
        note(f"best_known is not used: the job has more than {MOST_SETS:,} sets of problem parameters")
        return None
    is_wanted = np.ones(shape, bool)
    if study.skips:  # The function may well be undefined at skipped points.
        is_kept = np.unpackbits(~np.frombuffer(study.skips, np.uint8), count=study.points).reshape(study.shape)
        is_wanted = np.asarray(is_kept.any(axis=tuple(at for at, one in enumerate(study.axes) if one not in axes)))
    fixed, columns = section(study.fixed, "problem"), [section(axis.parameters, "problem") for axis in axes]
    costs, found = np.full(shape, np.nan), dict[tuple[Any, ...], float | None]()
    for places in np.argwhere(is_wanted).tolist():
        swept = {name: one[at] for at, along in zip(places, columns, strict=True) for name, one in along.items()}
        if (key := tuple(map(token, swept.values()))) not in found:
            try:
                found[key] = best_cost(fixed | swept)
            except InputError as error:
                where = ", ".join(f"{name}={value!r}" for name, value in swept.items())
                raise InputError(f"at {where}: {error}" if where else str(error)) from None
        costs[tuple(places)] = found[key]
    for at in reversed(range(len(axes))):
        if np.array_equal(costs, np.broadcast_to(costs.take([0], at), costs.shape), equal_nan=True):
            costs = np.asarray(costs.take(0, at))
            del axes[at]
    listed = [None if math.isnan(cost) else cost for cost in costs.ravel().tolist()]
    return {"axes": [axis.name for axis in axes], "costs": listed}
