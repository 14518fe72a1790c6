"""Under `mpiexec -n 2`: prints the seconds that one chunk costs a saturated master.

Rank 0 is the real master, with the real scheduler, MPI messages and journal. Rank 1 poses as many workers, and
answers each order at once with a real report on the sis2p sweep.
"""

import math
import tempfile
import time
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import JOBS
from hpcopt.engine.child import progress_of
from hpcopt.engine.joining import join_world
from hpcopt.engine.master import Master
from hpcopt.engine.progress import Meter
from hpcopt.engine.stopping import StopFlag
from hpcopt.engine.team import Team
from hpcopt.engine.work import Brief, Order
from hpcopt.engine.world import World
from hpcopt.job import load_job
from hpcopt.store.writer import Writer

WORKERS, CHUNKS = 64, 10_000  # about as many chunks as the sweep has at 1,000 ranks


class Crowd(Team):
    def __init__(self, world: World, stop: StopFlag) -> None:
        super().__init__(world)
        self.size, self.chunks, self._stop, self._waiting = WORKERS, 0, stop, deque[int]()

    def send(self, worker: int, order: Any) -> None:
        self._waiting.append(worker)
        super().send(1, order)

    def receive(self) -> list[tuple[int, Any]]:
        messages = [(self._waiting.popleft(), message) for _, message in super().receive()]
        self.chunks += len(messages)
        if self.chunks >= CHUNKS:
            self._stop.request("enough")
        return messages


def main() -> None:
    world, job = join_world(), load_job(JOBS / "sis2p_ga.toml")
    job.prepare()
    (batch,) = job.compute(np.arange(16), {}, lambda cell, runs: None, math.inf)
    report = progress_of(batch, 0.0).report._replace(seconds=1.0)
    from mpi4py.MPI import COMM_WORLD

    COMM_WORLD.Barrier()
    if world.rank:
        while not (arrived := world.receive()) or isinstance(arrived[1], Order):
            if arrived:
                world.send(0, report)
        world.send(0, arrived[1])
    else:
        stop = StopFlag()
        team = Crowd(world, stop)
        with tempfile.TemporaryDirectory() as folder, Writer(Path(folder, "store.h5"), job.study) as writer:
            master = Master(Brief.of(job), writer, team, stop, Meter(visible=False))
            master.workers, began = list(range(WORKERS)), time.perf_counter()
            master.sweep(np.ones(job.study.total, bool))
            print((time.perf_counter() - began) / team.chunks)
        team.receive = lambda: Team.receive(team)
        team.dismiss(None, patience=10)
    world.close()


if __name__ == "__main__":
    main()
