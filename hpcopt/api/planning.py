"""`plan`: what a job will take, from a short timed sample of its own runs."""

import math
import time
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import psutil

from hpcopt.engine.messages import Fatal, Load, Order, Report, Start, Stopping
from hpcopt.engine.parent import CleanParent
from hpcopt.engine.progress import say_compiling
from hpcopt.engine.runner import Runner, wait_for
from hpcopt.engine.work import Brief
from hpcopt.errors import InputError
from hpcopt.job.recipe import JobRecipe, JobSource
from hpcopt.parameters import Parameter
from hpcopt.store import codec
from hpcopt.store.records import Batch, Failure, Labelled
from hpcopt.store.schema import join
from hpcopt.store.searches import planned_runs

_MOST_SAMPLES = 400
_EMPTY_STORE_BYTES = 30_000


class Plan(NamedTuple):
    points: int
    runs: int
    core_hours: float
    store_bytes: int | None  # This is None if no sampled run finished, and core_hours is then a lower bound.
    memory_bytes: int  # The largest rank needs this much.
    sampled_runs: int


def plan(job: JobSource, *, overrides: Mapping[str, Any] | None = None, seconds: float = 10.0) -> Plan:
    """Check a job, and estimate its computing time, memory and size by timing runs from all over its grid.

    Args:
        job: A job file, or its tables as a dict.
        overrides: Values that replace the job's, such as {"runs.count": 100}.
        seconds: About how long to spend on that.

    Example:
        >>> found = hpcopt.plan(hpcopt.example("sir1p_sa"), seconds=0.5)
        >>> found.points, found.runs
        (99, 49500)
    """
    seconds = Parameter(0, above=0).check("seconds", seconds)
    with CleanParent(JobRecipe(job, overrides), is_own_command=False) as parent:
        runner = Runner(parent, 0, Load(None), say_compiling)
        try:
            loaded = _brief(runner)
            sample = _Sample(loaded, runner)
            sample.take(seconds)
        finally:
            runner.close()
    study, efforts = loaded.study, loaded.efforts
    if sample.failure and not any(len(batch.cells) for batch in sample.batches):
        cause = sample.failure.traceback or sample.failure.message
        raise InputError(f"every sampled run failed, first at {study.describe(sample.failure.cell)}:\n{cause}")
    effort = study.kept_runs if efforts is None else float(efforts.sum()) * study.count
    effort *= planned_runs(study) / study.kept_runs
    memory = psutil.Process().memory_info().rss + sample.memory + study.total
    size = _store_bytes(join(sample.batches, study.count), loaded) if sample.batches else None
    runs = sum(len(batch.cells) for batch in sample.batches)
    core_hours = effort * sample.seconds / sample.effort / 3600
    return Plan(study.kept_points, planned_runs(study), core_hours, size, memory, runs)


def _brief(runner: Runner) -> Brief:
    runner.start(Start(wants_brief=True))
    while not (messages := runner.collect()):
        wait_for([runner], 0.05)
    if isinstance(message := messages[0], Fatal | Stopping):
        raise getattr(message, "error", None) or InputError(f"the job could not be loaded: {message[0]}")
    return message.brief


def _memory_with_parent(pid: int) -> int:
    """Sum the memory of a computing process and its parent. Shared pages count twice, as Slurm may count them."""
    computing = psutil.Process(pid)
    return sum(int(one.memory_info().rss) for one in (computing, computing.parent()) if one)


class _Sample:
    def __init__(self, job: Brief, runner: Runner) -> None:
        self._job, self._efforts, self._runner = job, job.efforts, runner
        self.seconds = self.effort = 0.0
        self.memory = 0
        self.batches: list[Batch] = []
        self.failure: Failure | None = None

    def take(self, seconds: float) -> None:
        study = self._job.study
        deadline, size = time.monotonic() + seconds, self._job.width
        kept = study.kept_points
        shuffled = study.kept(np.random.default_rng(0).choice(kept, min(kept, _MOST_SAMPLES), replace=False))
        taken = dict.fromkeys(shuffled, 0)
        for index in range(_MOST_SAMPLES):
            point = shuffled[index % len(shuffled)]
            start, stop = point * study.count + taken[point], (point + 1) * study.count
            # Quick runs are timed many at once, across points if need be, as they will be dealt.
            end = study.total if self._efforts is None and size > study.count else stop
            cells = np.arange(start, min(start + size, end))
            cells = cells[~study.is_skipped(cells // study.count)]
            if not len(cells) or time.monotonic() > deadline or start >= stop:
                break
            taken[point] += len(cells)
            if (took := self._time(cells, deadline + (0 if self.batches else 2 * seconds))) is None:
                break
            if took < 0.005 and size < 10_000:
                size *= 4

    def _time(self, cells: np.ndarray, deadline: float) -> float | None:
        runner, began = self._runner, time.monotonic()
        weight = 1.0 if self._efforts is None else float(self._efforts[cells[0] // self._job.study.count])
        runner.submit(Order(cells, 0.5, {}))
        while time.monotonic() < deadline:
            wait_for([runner], 0.05)
            for message in runner.collect():
                if isinstance(message, Fatal | Stopping):
                    raise InputError(f"the sample could not be computed: {message[0]}")
                assert isinstance(message, Report)
                self.failure = self.failure or message.example
                if message.done:
                    self._keep(message.payload)
                if message.seconds is not None:
                    self.seconds += message.seconds
                    self.effort += weight * (len(cells) - (0 if message.returned is None else len(message.returned)))
                    if runner.process and runner.process.pid:
                        self.memory = max(self.memory, _memory_with_parent(runner.process.pid))
                    return message.seconds
        if not self.effort:
            self.seconds, self.effort = time.monotonic() - began, weight * len(cells)
        return None

    def _keep(self, payload: bytes) -> None:
        if sum(array.data.nbytes for kept in self.batches for array in kept.values.values()) < 20_000_000:
            self.batches.append(codec.decode_batch(payload))


def _store_bytes(sample: Batch, job: Brief) -> int:
    """Estimate the store's size by compressing the sample as the store would, and scaling that up."""

    def bytes_per_row(array: Labelled) -> float:
        planes = np.ascontiguousarray(array.data, float).reshape(-1).view(np.uint8).reshape(-1, 8).T
        return max(0, len(zlib.compress(planes.tobytes(), 1)) - 20) / max(1, len(array.data))

    per_run, per_point = (sum(map(bytes_per_row, values.values())) for values in (sample.values, sample.best))
    coordinates = 8 * sum(len(axis) * len(axis.keys) for axis in job.study.axes)
    results = per_run * planned_runs(job.study) + per_point * job.study.kept_points
    return math.ceil(_EMPTY_STORE_BYTES + coordinates + results)
