"""The further runs that each point's best result calls for, such as a fit's profiles."""

import itertools
from pathlib import Path

from hpcopt.engine.work import FollowUp, Round, Rounds
from hpcopt.planning.lockstep import Lockstep
from hpcopt.store import Store

_POINTS_AT_ONCE = 1024


def further_rounds(path: Path, follow_up: FollowUp) -> Rounds:
    with Store(path) as store:
        plans = follow_up.pending(store)
    for first in range(0, len(plans), _POINTS_AT_ONCE):
        points = Lockstep(plans[first : first + _POINTS_AT_ONCE])
        while points.asking:
            outputs = iter((yield Round(inputs=list(itertools.chain(*points.asking.values())))))
            answers = {number: list(itertools.islice(outputs, len(some))) for number, some in points.asking.items()}
            points.answer({number: some for number, some in answers.items() if None not in some})
            yield Round(results=list(points.found.values()))
            points.found.clear()
