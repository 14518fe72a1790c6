"""The plans of a job, one after another."""

import itertools
from collections.abc import Generator
from pathlib import Path
from typing import Any

from hpcopt.engine.work import FollowUp, Round, Rounds
from hpcopt.planning.lockstep import Lockstep
from hpcopt.store import Store, Study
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
        yield from _further_rounds(path, follow_up)
    return details


def _further_rounds(path: Path, follow_up: FollowUp) -> Rounds:
    """Yield the further runs that each point's best result calls for, such as a fit's profiles."""
    with Store(path) as store:
        plans = follow_up.pending(store)
    for first in range(0, len(plans), follow_up.at_once):
        points = Lockstep(plans[first : first + follow_up.at_once])
        while points.asking:
            outputs = iter((yield Round(inputs=list(itertools.chain(*points.asking.values())))))
            answers = {number: list(itertools.islice(outputs, len(some))) for number, some in points.asking.items()}
            points.answer({number: some for number, some in answers.items() if None not in some})
            yield Round(results=list(points.found.values()))
            points.found.clear()
