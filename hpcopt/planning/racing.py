"""A race: runs are dealt in growing rounds, and settings that are reliably worse than the best get no more."""

from pathlib import Path

import numpy as np

from hpcopt.analysis.access import blocks
from hpcopt.analysis.statistics.rounds import next_round
from hpcopt.engine.work import Round, Rounds
from hpcopt.store import MISSING, Store


def race_rounds(path: Path) -> Rounds:
    while True:
        with Store(path) as store:
            if (current := next_round(store)) is None:
                return
            wanted, finished = np.zeros((store.study.points, store.study.count), bool), sum(store.tally())
            for block in blocks(store, current.points):
                wanted[block.points, : current.runs] = block.read("status")[:, : current.runs] == MISSING
        yield Round(wanted.ravel(), finished + int(np.count_nonzero(wanted)))
