"""Stored controls and trajectories: their times, and whether they make sense."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcopt.analysis.findings import Finding, warning
from hpcopt.analysis.wording import printable
from hpcopt.store import Store, Study
from hpcopt.store.study import TRAJECTORIES as HAS_TRAJECTORIES

TRAJECTORIES = {
    "trajectory": "the trajectory",
    "best_trajectory": "the best trajectory",
    "baseline_trajectory": "the trajectory with no control",
}


def is_trajectory(store: Store, name: str) -> bool:
    return name in TRAJECTORIES and name in store.variables and store.study.declares(HAS_TRAJECTORIES)


def labels(store: Store, dim: str) -> np.ndarray:
    return np.asarray(store.coordinates([dim])[dim])


def length(series: np.ndarray) -> int:
    """Return the length of the last axis without its padding."""
    filled = np.flatnonzero(~np.isnan(series).reshape(-1, series.shape[-1]).all(axis=0))
    return int(filled[-1]) + 1 if len(filled) else 0


def is_held(study: Study, point: int) -> bool:
    """Whether a control keeps its value from one step or knot to the next."""
    return not study.details.get("continuous") or study.values(point).get("problem.interpolation") == "constant"


def timing(study: Study, point: int) -> dict[str, bool]:
    """The attributes that a figure of one run needs."""
    return {"continuous": bool(study.details.get("continuous")), "linear": not is_held(study, point)}


def times(study: Study, point: int, samples: int, dim: str) -> np.ndarray:
    """Return the times along "time" or "step". A control that is held has no value at the end."""
    if study.details.get("continuous"):
        has_end = dim == "time" or not is_held(study, point)
        return np.linspace(0, study.values(point)["problem.duration"], samples, endpoint=has_end)
    return np.arange(samples)


def is_timed(study: Study, dims: tuple[str, ...]) -> bool:
    """Whether the last of a variable's own dimensions stands for continuous time."""
    return bool(study.details.get("continuous")) and dims[-1:] in (("time",), ("step",))


def padded_times(study: Study, points: np.ndarray, series: np.ndarray, dim: str) -> np.ndarray:
    """The time of every element of `series`, which has a row for each of `points`."""
    moments = np.full(series.shape, np.nan)
    for row, point in enumerate(points.tolist()):
        samples = length(series[row])
        moments[row, ..., :samples] = times(study, point, samples, dim)
    return moments


def negative_warning(
    name: str, negative: np.ndarray, states: Sequence[Any] | np.ndarray, where: str = ""
) -> list[Finding]:
    if not negative.any():
        return []
    names = ", ".join(printable(state) for state, below in zip(states, negative, strict=True) if below)
    text = f"{TRAJECTORIES[name]}{where} has a negative compartment ({names}), so it is not a real population."
    return [warning(text)]
