"""A grid seen as settings times instances, where `[success] across` names the axes that are instances."""

import math
from dataclasses import replace

import numpy as np

from hpcopt.store import Study
from hpcopt.store.study import INSTANCES


class Instances:
    """The settings and instances of a study. Without `across`, or unless `pooled`, each point is a setting.

    `settings` and `grid` are the study cut down to the axes of the settings and to those of the instances, so that
    their `coordinates` name one of each.
    """

    def __init__(self, study: Study, pooled: bool = True) -> None:
        stated = study.details.get(INSTANCES, {}) if pooled else {}
        across = [at for at, axis in enumerate(study.axes) if axis.name in stated.get("axes", ())]
        others = [at for at in range(len(study.axes)) if at not in across]
        self.study, self.is_pooled = study, bool(across)
        self.grid = replace(study, axes=tuple(study.axes[at] for at in across), skips=b"")
        # The number of the point at which each setting meets each instance.
        self.points = np.arange(study.points).reshape(study.shape).transpose(others + across)
        self.points = self.points.reshape(-1, math.prod(study.shape[at] for at in across))
        is_skipped = study.is_skipped(self.points)
        is_used, is_held_out = ~is_skipped.all(axis=0), np.isin(np.arange(self.grid.points), stated.get("held_out", []))
        self.training, self.held_out = np.flatnonzero(is_used & ~is_held_out), np.flatnonzero(is_used & is_held_out)
        # A setting that skips an instance would be judged on other problems than its rivals, so it is left out.
        is_left_out = is_skipped[:, is_used].any(axis=1)
        skips = np.packbits(is_left_out).tobytes() if is_left_out.any() else b""
        self.settings = replace(study, axes=tuple(study.axes[at] for at in others), skips=skips) if across else study

    @property
    def is_kept(self) -> np.ndarray:
        """A flag for each setting that is not skipped."""
        return ~self.settings.is_skipped(np.arange(self.settings.points))

    def training_points(self, settings: np.ndarray | slice | int = slice(None)) -> np.ndarray:
        """Return the points at which the settings meet the instances that are not held out, along the last axis."""
        return self.points[settings][..., self.training]

    def setting_of(self, points: np.ndarray) -> np.ndarray:
        if not self.is_pooled:
            return points
        return np.asarray(np.argsort(self.points, axis=None)[points] // self.points.shape[1])
