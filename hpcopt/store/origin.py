"""What a job must keep from the release that began its store, so that old and new runs belong together."""

import os
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.store.reader import Store
from hpcopt.store.study import Study


class Origin(NamedTuple):
    format_version: int
    fixed: dict[str, Any]  # the values that the store's runs had, defaults included
    points: dict[str, np.ndarray]  # the sorted values of each sampled parameter, by its full and its short name


def origin_of(path: str | os.PathLike[str]) -> Origin | None:
    """None unless the store has results, and was begun in format version 1."""
    try:
        with Store(path) as store:
            version = store.study.details.get("begun_in_format", 1)
            if version == 1 and (store.tally()[0] or store.set_aside() or store.checkpoints()):
                return Origin(version, store.study.fixed, _sampled_values(store.study))
    except InputError:
        pass  # there is no store yet, or its writer will say what is wrong with it
    return None


def _sampled_values(study: Study) -> dict[str, np.ndarray]:
    columns = {key: column for axis in study.axes if not axis.is_plain for key, column in axis.parameters.items()}
    values = {key: np.sort(column) for key, column in columns.items() if isinstance(column[0], float)}
    return {key.partition(".")[2]: one for key, one in values.items()} | values
