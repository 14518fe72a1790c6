"""The facts that a job must keep from the store that it continues, so that old and new runs belong together."""

import contextlib
import os
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.store import slabs
from hpcopt.store.reader import Store
from hpcopt.store.records import DONE
from hpcopt.store.study import TARGETS, Study


class Origin(NamedTuple):
    format_version: int  # The store was begun in this format.
    fixed: dict[str, Any]  # The store's runs had these values, defaults included.
    points: dict[str, np.ndarray]  # In format version 1, each sampled parameter has its sorted values under both names.
    count: int  # type: ignore[assignment]  # the store's number of runs for each point
    details: dict[str, Any]
    targets: list[float] | None  # Runs note their evaluations at these costs, if there are any.


def origin_of(path: str | os.PathLike[str]) -> Origin | None:
    """Read a store's origin, or return None if the store has no results."""
    # After an InputError there is no store yet, or its writer will say what is wrong with it.
    with contextlib.suppress(InputError), Store(path) as store:
        if _has_results(store):
            study = store.study
            version, targets = study.details.get("begun_in_format", 1), study.identity.get(TARGETS)
            points = _sampled_values(study) if version == 1 else {}
            return Origin(version, study.fixed, points, study.count, study.details, targets)
    return None


def _has_results(store: Store) -> bool:
    """Look only for the first result, so that a large store is not read through before its job can start."""
    blocks = slabs.blocks(store.grid_shape("status"), 1)
    return any((store.held("status", *block) == DONE).any() for block in blocks) or bool(store.checkpoints())


def _sampled_values(study: Study) -> dict[str, np.ndarray]:
    columns = {key: column for axis in study.axes if not axis.is_plain for key, column in axis.parameters.items()}
    values = {key: np.sort(column) for key, column in columns.items() if isinstance(column[0], float)}
    return {key.partition(".")[2]: one for key, one in values.items()} | values
