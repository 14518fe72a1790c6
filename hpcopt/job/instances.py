"""`[success] across` and `held_out`: which axes are instances, and which instances take no part in a choice."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.job.rules import holds_at
from hpcopt.store.study import Study


def read_instances(across: list[str], held_out: list[str], study: Study, note: Callable[[str], None]) -> dict[str, Any]:
    """Return the names of the axes, and the numbers of the held-out instances on the grid of those axes alone."""
    if not across:
        raise InputError('success.held_out needs to know which axes are instances, as in across = ["instance"]')
    named = {_axis_called(name, study) for name in across}
    grid = replace(study, axes=tuple(axis for axis in study.axes if axis.name in named), skips=b"")
    is_held_out = np.zeros(grid.points, bool)
    if held_out:
        try:
            is_held_out = holds_at(held_out, grid, "success.held_out", note)
        except InputError:
            holds_at(held_out, study, "success.held_out", note)  # A fault of any other kind is raised here.
            raise InputError(
                f"success.held_out = {shorten(' or '.join(held_out))} depends on a setting. It may name only the axes "
                f"of success.across: {', '.join(grid.dims)}"
            ) from None
        is_kept = ~study.is_skipped(np.arange(study.points)).reshape(study.shape)
        is_used = is_kept.any(axis=tuple(at for at, name in enumerate(study.dims) if name not in named)).ravel()
        if is_held_out[is_used].all() or not is_held_out[is_used].any():
            which = "every instance, so none is left to choose by" if is_held_out[is_used].any() else "no instance"
            raise InputError(f"success.held_out = {shorten(' or '.join(held_out))} holds for {which}")
    return {"axes": list(grid.dims), "held_out": np.flatnonzero(is_held_out).tolist()}


def _axis_called(name: str, study: Study) -> str:
    for axis in study.axes:
        if name == axis.name or (len(axis.keys) == 1 and name in (*axis.keys, *axis.names)):
            return axis.name
    for axis in study.axes:
        if name in (*axis.names, *axis.parameters, *(key.partition(".")[2] for key in axis.parameters)):
            raise InputError(
                f"success.across names {name!r}, which is set by the axis {axis.name!r}. Name that axis if all that "
                f"it sets belongs to the instance, or else move {name!r} to [sweep]"
            )
    raise InputError(f"success.across names {shorten(name)}, which is not an axis. {suggest(name, study.dims)}".strip())
