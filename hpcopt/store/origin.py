"""The facts that a job must keep from the store that it continues, so that old and new runs belong together."""

import os
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.store import slabs
from hpcopt.store.reader import Store
from hpcopt.store.records import DONE
from hpcopt.store.study import TARGETS, Study


class Origin(NamedTuple):
    format_version: int  # the format in which the store was begun
    fixed: dict[str, Any]  # the values that the store's runs had, defaults included
    points: dict[str, np.ndarray]  # format version 1 only: each sampled parameter's sorted values, by both its names
    count: int  # type: ignore[assignment]  # the store's number of runs for each point
    details: dict[str, Any]
    targets: list[float] | None  # the costs at which runs note their evaluations, if they do


def origin_of(path: str | os.PathLike[str]) -> Origin | None:
    """Read a store's origin, or return None if the store has no results."""
    try:
        with Store(path) as store:
            if _has_results(store):
                study = store.study
                version, targets = study.details.get("begun_in_format", 1), study.identity.get(TARGETS)
                points = _sampled_values(study) if version == 1 else {}
                return Origin(version, study.fixed, points, study.count, study.details, targets)
    except InputError:
        pass  # There is no store yet, or its writer will say what is wrong with it.
    return None


def is_of_format_1(origin: Origin | None) -> bool:
    return origin is not None and origin.format_version == 1


def _has_results(store: Store) -> bool:
    """Look only for the first result, so that a large store is not read through before its job can start."""
    blocks = slabs.blocks(store.grid_shape("status"), 1)
    return any((store.held("status", *block) == DONE).any() for block in blocks) or bool(store.checkpoints())


def _sampled_values(study: Study) -> dict[str, np.ndarray]:
    columns = {key: column for axis in study.axes if not axis.is_plain for key, column in axis.parameters.items()}
    values = {key: np.sort(column) for key, column in columns.items() if isinstance(column[0], float)}
    return {key.partition(".")[2]: one for key, one in values.items()} | values
