"""Stored controls and trajectories: their times, and whether they make sense."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcopt.analysis.wording import printable
from hpcopt.store import Store, Study

TRAJECTORIES = {
    "trajectory": "the trajectory",
    "best_trajectory": "the best trajectory",
    "baseline_trajectory": "the trajectory with no control",
}


def is_trajectory(store: Store, name: str) -> bool:
    return name in TRAJECTORIES and name in store.variables and store.study.kind in ("multistart", "simulation")


def labels(store: Store, dim: str) -> np.ndarray:
    return np.asarray(store.coordinates([dim])[dim])


def length(series: np.ndarray) -> int:
    """How much of the last axis is not padding."""
    filled = np.flatnonzero(~np.isnan(series).reshape(-1, series.shape[-1]).all(axis=0))
    return int(filled[-1]) + 1 if len(filled) else 0


def times(study: Study, point: int, samples: int) -> np.ndarray:
    if study.details.get("continuous"):
        return np.linspace(0, study.values(point)["problem.duration"], samples)
    return np.arange(samples)


def negative_states(trajectory: np.ndarray) -> np.ndarray:
    """For an array shaped (..., state, time), whether each state ever goes below zero by more than rounding."""
    scale = np.fmax.reduce(np.abs(trajectory[..., :1]), axis=-2, keepdims=True)
    return (trajectory < -1e-12 * scale).any(axis=-1).reshape(-1, trajectory.shape[-2]).any(axis=0)


def negative_warning(name: str, negative: np.ndarray, states: Sequence[Any] | np.ndarray, where: str = "") -> list[str]:
    """One line, or none."""
    if not negative.any():
        return []
    names = ", ".join(printable(state) for state, below in zip(states, negative, strict=True) if below)
    return [
        f"Warning: {TRAJECTORIES[name]}{where} has a negative compartment ({names}), so it is not a real population."
    ]
