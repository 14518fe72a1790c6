"""`plan`: what a job will take, from a short timed sample of its own runs."""

import math
import time
import zlib
from collections.abc import Iterator, Mapping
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
from hpcopt.store.records import Batch, Checkpoint, Failure, Labelled, State
from hpcopt.store.schema import join
from hpcopt.store.searches import planned_runs

_MOST_SAMPLES = 400
_EMPTY_STORE_BYTES = 30_000


class _PlanFields(NamedTuple):
    points: int
    runs: int
    core_hours: float
    store_bytes: int | None  # This is None if no sampled run finished, and core_hours is then a lower bound.
    memory_bytes: int  # The largest rank needs this much.
    sampled_runs: int


class Plan(_PlanFields):
    """What a job will take. Two further attributes are left out in unpacking.

    `further_runs` are those for a fit's intervals or posterior, whose time is in `core_hours`. Unless the sample
    `is_whole`, they did not finish in time, and both figures are lower bounds.
    """

    further_runs, is_whole = 0, True

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {"further_runs": self.further_runs, "is_whole": self.is_whole}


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
            loaded, began = _brief(runner), time.monotonic()
            sample = _Sample(loaded, runner)
            sample.take(seconds / (4 if loaded.follow_up else 1), 2 * seconds)
            further = sample.follow_up(max(began + seconds, time.monotonic() + seconds / 2))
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
    core_hours = (effort * sample.seconds / sample.effort + further.seconds) / 3600
    found = Plan(study.kept_points, planned_runs(study), core_hours, size and size + further.stored_bytes, memory, runs)
    found.further_runs, found.is_whole = further.runs, further.is_whole and size is not None
    return found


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


class _Further(NamedTuple):
    """The further runs of a whole job."""

    runs: int = 0
    seconds: float = 0.0
    stored_bytes: int = 0
    is_whole: bool = True


class _Sample:
    def __init__(self, job: Brief, runner: Runner) -> None:
        self._job, self._efforts, self._runner = job, job.efforts, runner
        self.seconds = self.effort = 0.0
        self.memory, self._is_busy = 0, False
        self.batches: list[Batch] = []
        self.failure: Failure | None = None

    def take(self, seconds: float, patience: float) -> None:
        """Time runs for so many seconds. One that is under way then is awaited for `patience` more."""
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
            if (
                took := self._time(cells, deadline + (patience if self._job.follow_up or not self.batches else 0))
            ) is None:
                break
            if took < 0.005 and size < 10_000:
                size *= 4

    def _time(self, cells: np.ndarray, deadline: float) -> float | None:
        began = time.monotonic()
        weight = 1.0 if self._efforts is None else float(self._efforts[cells[0] // self._job.study.count])
        for report in self._reports(Order(cells, 0.5, {}), deadline):
            if report.done:
                self._keep(report.payload)
            if report.seconds is not None:
                self.seconds += report.seconds
                self.effort += weight * (len(cells) - (0 if report.returned is None else len(report.returned)))
                return report.seconds
        self._is_busy = True
        if not self.effort:
            self.seconds, self.effort = time.monotonic() - began, weight * len(cells)
        return None

    def _reports(self, order: Order, deadline: float) -> Iterator[Report]:
        """Have an order computed, and yield its reports up to the last one or the deadline."""
        runner = self._runner
        runner.submit(order)
        while time.monotonic() < deadline:
            wait_for([runner], 0.05)
            for message in runner.collect():
                if isinstance(message, Fatal | Stopping):
                    raise InputError(f"the sample could not be computed: {message[0]}")
                assert isinstance(message, Report)
                self.failure = self.failure or message.example
                if message.seconds is not None and runner.process and runner.process.pid:
                    self.memory = max(self.memory, _memory_with_parent(runner.process.pid))
                yield message
                if message.seconds is not None:
                    return

    def follow_up(self, deadline: float) -> _Further:
        """Make the further runs that follow from one sampled point, and scale them up to the job."""
        study, follow_up = self._job.study, self._job.follow_up
        if not follow_up:
            return _Further()
        trial = follow_up.trial(study, join(self.batches, study.count)) if self.batches and not self._is_busy else None
        if not trial:
            return _Further(is_whole=False)
        (steps, count), runs, began = trial, 0, time.monotonic()
        try:
            inputs = next(steps)
            while True:
                runs, outputs = runs + len(inputs), dict[int, State]()
                encoded = {cell: codec.encode(Checkpoint(0, one)) for cell, one in enumerate(inputs)}
                order = Order(np.arange(len(inputs)), math.inf, encoded, is_further=True)
                for report in self._reports(order, deadline) if inputs else ():
                    outputs |= {cell: codec.decode_checkpoint(payload)[0].state for cell, payload in report.outputs}
                if len(outputs) < len(inputs):
                    return _Further(count * runs, count * (time.monotonic() - began), 0, False)
                inputs = steps.send([outputs[cell] for cell in range(len(inputs))])
        except StopIteration as end:
            stored = sum(_bytes_per_row(array) * len(array.data) for array in end.value.best.values())
            return _Further(count * runs, count * (time.monotonic() - began), math.ceil(count * stored))

    def _keep(self, payload: bytes) -> None:
        if sum(array.data.nbytes for kept in self.batches for array in kept.values.values()) < 20_000_000:
            self.batches.append(codec.decode_batch(payload))


def _bytes_per_row(array: Labelled) -> float:
    planes = np.ascontiguousarray(array.data, float).reshape(-1).view(np.uint8).reshape(-1, 8).T
    return max(0, len(zlib.compress(planes.tobytes(), 1)) - 20) / max(1, len(array.data))


def _store_bytes(sample: Batch, job: Brief) -> int:
    """Estimate the store's size by compressing the sample as the store would, and scaling that up."""
    per_run, per_point = (sum(map(_bytes_per_row, values.values())) for values in (sample.values, sample.best))
    coordinates = 8 * sum(len(axis) * len(axis.keys) for axis in job.study.axes)
    results = per_run * planned_runs(job.study) + per_point * job.study.kept_points
    return math.ceil(_EMPTY_STORE_BYTES + coordinates + results)
