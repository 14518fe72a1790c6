"""What a job must keep from the release that began its store, so that old and new runs belong together."""

import os
from typing import Any, NamedTuple

from hpcopt.errors import InputError
from hpcopt.store.reader import Store


class Origin(NamedTuple):
    format_version: int
    fixed: dict[str, Any]  # the values that the store's runs had, defaults included


def origin_of(path: str | os.PathLike[str]) -> Origin | None:
    """None unless the store has results, and was begun in format version 1."""
    try:
        with Store(path) as store:
            version = store.study.details.get("begun_in_format", 1)
            if version == 1 and (store.tally()[0] or store.set_aside() or store.checkpoints()):
                return Origin(version, store.study.fixed)
    except InputError:
        pass  # there is no store yet, or its writer will say what is wrong with it
    return None
