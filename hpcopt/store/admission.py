"""Checks whether a job may use a store. Nothing here changes a file."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpcopt.errors import InputError
from hpcopt.store import growth, journal
from hpcopt.store.claim import refuse_if_claimed
from hpcopt.store.reader import Store
from hpcopt.store.study import TABLE_RULES, Study


def check_store(path: Path, study: Study, defaults: Mapping[str, Any]) -> None:
    """Raise the error that a Writer would raise for this study, without claiming the store."""
    path = Path(os.path.realpath(path))
    refuse_if_claimed(path)
    if not os.path.exists(path):
        refuse_foreign_journal(path, study)
        return
    with Store(path) as store:
        continues(store, study, defaults)


def continues(store: Store, study: Study, defaults: Mapping[str, Any]) -> bool:
    """Return whether `study` is the store's own or a wider one. Refuse any other, unless the store has no results."""
    if store.journal.foreign_records:
        refuse_foreign_journal(store.path, store.study)
    found = growth.differences(store.study, study, defaults)
    if not found and store.study.layout == study.layout:
        return True
    if not store.tally()[0] and not store.set_aside() and not store.checkpoints():
        return False
    if found:
        advice = "undo the change, or choose another store with -o"
        if store.study.details.get(TABLE_RULES) != study.details.get(TABLE_RULES):
            advice = (
                "if you changed the job or its files, undo the change. If not, the release that began the store read "
                "them differently, and its runs do not belong to this job: choose another store with -o"
            )
        raise InputError(
            f"{store.path} holds a different job: {'; '.join(found[:8])}. A store can only be given more "
            f"runs or more points. It was left untouched: {advice}"
        )
    return True


def refuse_foreign_journal(store: Path, study: Study) -> None:
    path = journal.journal_path(store)
    with contextlib.suppress(FileNotFoundError, NotADirectoryError), path.open("rb") as file:
        if any(not isinstance(record, int) and record.layout != study.layout for record in journal.scan(file)):
            raise InputError(
                f"{path} holds results of a different job. Put its own store back beside it, "
                "delete it, or choose another store with -o"
            )
