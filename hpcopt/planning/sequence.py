"""The plans of a job, one after another."""

from collections.abc import Generator
from pathlib import Path
from typing import Any

from hpcopt.engine.work import FollowUp, Round
from hpcopt.planning.further import further_rounds
from hpcopt.store import Study
from hpcopt.store.searches import findings_of, is_searched


def all_rounds(
    first: Round, path: Path, study: Study, follow_up: FollowUp | None
) -> Generator[Round, Any, dict[str, Any]]:
    """Yield `first`, which fills the grid's gaps, and then each plan's rounds. Return the details to be stored."""
    details: dict[str, Any] = {}
    yield first
    if "racing" in study.job:  # Plans that need statistics are imported late, since most jobs have none.
        from hpcopt.planning.racing import race_rounds

        yield from race_rounds(path)
    if is_searched(study) and findings_of(study) is None:
        from hpcopt.planning.search import search_rounds

        details |= yield from search_rounds(path, study, first.total)
    if follow_up:
        yield from further_rounds(path, follow_up)
    return details
