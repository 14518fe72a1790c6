"""`run`: compute what a store lacks."""

import contextlib
import os
import sys
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcopt.api.inspecting import failure_lines
from hpcopt.api.shards import Shard, check_splittable, default_store
from hpcopt.engine import launcher, worker
from hpcopt.engine.following import Follower
from hpcopt.engine.joining import join_world
from hpcopt.engine.master import Master
from hpcopt.engine.parent import CleanParent
from hpcopt.engine.progress import Meter, clock
from hpcopt.engine.silence import SILENCE_LIMIT
from hpcopt.engine.spreading import Spreader
from hpcopt.engine.stopping import RESUMABLE, StopFlag, Stopped, dying_if_stuck
from hpcopt.engine.team import Team
from hpcopt.engine.work import Load
from hpcopt.engine.world import World
from hpcopt.errors import HpcoptError
from hpcopt.job.recipe import JobRecipe, JobSource
from hpcopt.parameters import Parameter, whole
from hpcopt.store import DONE, FAILED, MISSING, SKIPPED, Store
from hpcopt.store.origin import origin_of
from hpcopt.store.writer import Interrupted, Writer

_MEETING_PATIENCE = 20  # times the silence limit. Thousands of ranks may take minutes to import from one file system


class Result(NamedTuple):
    store: Path
    done: int  # runs in the store
    failed: int
    total: int  # runs in the whole grid, but for those that runs.skip leaves out
    computed: int  # runs that this call finished
    exit_status: int  # 0 complete, 1 some runs failed, 75 stopped early


@dataclass(frozen=True)
class Request:
    job: JobSource
    store: str | os.PathLike[str] | None
    overrides: Mapping[str, Any] | None
    processes: int
    retry_failed: bool
    keep_going: bool
    shard: Shard | None
    quiet: bool
    silence_limit: float


def run(
    job: JobSource,
    store: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    processes: int | str = 1,
    time_limit: float | None = None,
    retry_failed: bool = False,
    keep_going: bool = False,
    shard: tuple[int, int] | None = None,
    quiet: bool = False,
    silence_limit: float = SILENCE_LIMIT,
) -> Result:
    """Compute the runs that the store lacks. After Ctrl-C, results are saved and KeyboardInterrupt is raised.

    Under mpiexec or srun, every rank calls this, and all get the same result.

    Args:
        job: A job file, or its tables as a dict, in which problems, solvers and functions may be given as objects.
        store: By default it is results/<job name>.h5.
        overrides: Values that replace the job's, such as {"runs.count": 100}.
        processes: How many cores of this machine to use without MPI, or "auto" for all.
        time_limit: Seconds after which to save and stop.
        retry_failed: Whether to compute the runs that failed before, too.
        keep_going: Whether to go on when every run tried so far has failed.
        shard: (I, K) computes only part I of K, for `merge`.
        quiet: Whether to print only warnings.
        silence_limit: Seconds after which a rank that gives no sign of life is taken for lost.

    Example:
        >>> job = {"function": {"call": lambda x: x**2}, "sweep": {"x": [1, 2, 3]}}
        >>> result = hpcopt.run(job, "squares.h5", quiet=True)
        >>> result.exit_status, hpcopt.load(result.store)["value"].sel(x=3).item()
        (0, 9.0)
    """
    count = launcher.available_cores() if processes == "auto" else whole(1, at_most=4096).check("processes", processes)
    limit = None if time_limit is None else Parameter(0, above=0).check("time_limit", time_limit)
    part, silence = shard and Shard.checked(*shard), Parameter(0, at_least=1).check("silence_limit", silence_limit)
    request = Request(job, store, overrides, count, retry_failed, keep_going, part, quiet, silence)
    with StopFlag(limit) as stop:
        result = carry_out(request, stop)
        if stop.reason == "SIGINT":
            raise KeyboardInterrupt
    return result


def carry_out(request: Request, stop: StopFlag, is_pristine: bool = False) -> Result:
    """Every rank calls this, and gets the same result or error. Only rank 0 prints."""
    path = Path(request.store or default_store(request.job, request.shard))
    with contextlib.ExitStack() as stack:
        parent: CleanParent | HpcoptError
        try:
            parent = stack.enter_context(CleanParent(JobRecipe(request.job, request.overrides, path), is_pristine))
        except HpcoptError as error:
            parent = error  # kept until the ranks have met, since one that left now would strand the others
        # Only our own command knows that the other ranks have nothing to do first.
        is_bounded = is_pristine and launcher.launched_size() != 1
        patience = request.silence_limit * (1 if stop.reason else _MEETING_PATIENCE)
        with dying_if_stuck(patience) if is_bounded else contextlib.nullcontext():
            world = join_world(request.silence_limit)
        outcome = worker.serve(world, parent, stop) if world.rank else _lead(world, parent, request, path, stop)
        world.close()
    if isinstance(outcome, BaseException):
        raise outcome
    return Result(*outcome)


def _lead(
    world: World, parent: CleanParent | HpcoptError, request: Request, path: Path, stop: StopFlag
) -> Result | BaseException:
    team = Team(world)
    outcome: Result | BaseException
    try:
        if isinstance(parent, HpcoptError):
            raise parent
        outcome = _Invocation(request, path, team, stop).run(parent)
    except (Stopped, Interrupted):
        early = f"Stopped by {stop.reason} before any run began. Repeat the same command to go on."
        _say(request, early, to_stderr=True)
        outcome = Result(path, 0, 0, 0, 0, RESUMABLE)
    except BaseException as error:
        outcome = error
    shared = outcome if isinstance(outcome, Result | HpcoptError) else HpcoptError("rank 0 failed")
    # MPI cannot end in the usual way without all its ranks.
    if not team.dismiss(shared, patience=3 if stop.reason else 600):
        if isinstance(outcome, BaseException):
            print(f"hpcopt: error: {outcome}", file=sys.stderr)
        print("Some ranks no longer answer, so the job ends by aborting MPI. That harms no result.", file=sys.stderr)
        world.abort(getattr(outcome, "exit_status", 1))
    return outcome


def _say(request: Request, *lines: str, to_stderr: bool = False) -> None:
    if lines and (to_stderr or not request.quiet):
        print(*lines, sep="\n", file=sys.stderr if to_stderr else sys.stdout, flush=True)


class _Invocation:
    """One call of `run`, as rank 0 sees it."""

    def __init__(self, request: Request, path: Path, team: Team, stop: StopFlag) -> None:
        self._request, self._path, self._team, self._stop, self._began = request, path, team, stop, time.monotonic()
        self._further, self._further_failure = 0, ""

    def run(self, parent: CleanParent) -> Result:
        request = self._request
        self._job = job = self._team.start(parent, Load(origin_of(self._path)), request.processes, self._stop)
        study = job.study
        if request.shard:
            check_splittable(study)
            study = replace(study, details=study.details | {"shard": list(request.shard)})
        meter = Meter(visible=not request.quiet)
        with Writer(self._path, study, job.defaults, self._stop.is_out_of_grace) as writer:
            points = f"{study.kept_points:,} point{'s' * (study.kept_points > 1)}"
            points += f" ({study.points - study.kept_points:,} more skipped)" * bool(study.skips)
            points += f" × {study.count:,} run{'s' * (study.count > 1)}"
            _say(
                request,
                f"{study.name}: {study.title}, {points}, on {self._team.size} core{'s' * (self._team.size > 1)}",
            )
            _say(
                request,
                *(f"note: {note}" for note in job.notes),
                *(f"warning: {w}" for w in writer.warnings),
                to_stderr=True,
            )
            master = Master(job, writer, self._team, self._stop, meter)
            try:
                finished = self._compute(master, writer) and self._follow_up(master, writer)
            finally:
                meter.clear()
            master.wind_up()
            try:
                writer.fold()
            except Interrupted:
                finished = False
        return self._conclude(master, finished)

    def _compute(self, master: Master, writer: Writer) -> bool:
        """Returns whether all that was wanted has been tried."""
        spreader = Spreader(
            master, lambda: _say(self._request, "Spreading each generation's population over the ranks.")
        )
        for wanted in self._rounds(master, writer):
            runs, settled = int(np.count_nonzero(wanted)), master.done + master.failed
            spreader.sweep(wanted)
            master.sweep(wanted)
            if master.done + master.failed - settled < runs:
                return False
        return True

    def _follow_up(self, master: Master, writer: Writer) -> bool:
        """A shard has too few of a point's runs to know its best."""
        if not (follow_up := self._job.follow_up) or self._request.shard:
            return True
        with Store(writer.path) as store:
            plans = follow_up.pending(store)
        if not plans:
            return True
        follower = Follower(master)
        is_finished = follower.follow(plans)
        self._further = follower.done + follower.failed
        if failure := follower.example:
            cause = failure.traceback.rstrip() or failure.message
            self._further_failure = f"{follower.failed:,} of the runs for {follow_up.title} failed, one with:\n{cause}"
        return is_finished

    def _rounds(self, master: Master, writer: Writer) -> Iterator[np.ndarray]:
        """Flags for the cells to compute: once, or for each round of a race."""
        request, study = self._request, self._job.study
        racing = "racing" in study.job
        status, master.checkpoints = writer.progress()
        self._done, self._failed = _count(status, DONE), _count(status, FAILED)
        master.trusted = request.keep_going or self._done > 0
        # The flags take the place of the statuses, so that a run costs rank 0 one byte.
        wanted, owned = status.view(bool), 0
        for start in range(0, study.total, 1 << 20):
            block = status[start : start + (1 << 20)]
            mine = request.shard.owns(start, len(block), study) if request.shard else np.ones(len(block), bool)
            mine &= block != SKIPPED
            retried = (block == FAILED) & request.retry_failed & mine
            self._failed, owned = self._failed - int(retried.sum()), owned + int(mine.sum())
            wanted[start : start + len(block)] = retried | ((block == MISSING) & mine & (not racing))
        master.expect(int(np.count_nonzero(wanted)), owned)
        yield wanted
        while racing:
            from hpcopt.analysis.racing import next_round

            if (dealt := next_round(writer.path)) is None:
                return
            status = writer.progress()[0].reshape(study.points, study.count)
            wanted = np.zeros(status.shape, bool)
            wanted[dealt.points, : dealt.runs] = status[dealt.points, : dealt.runs] == MISSING
            runs = int(np.count_nonzero(wanted))
            master.expect(runs, runs + int(np.count_nonzero(status)) - (study.total - study.kept_runs))
            yield wanted.ravel()

    def _conclude(self, master: Master, finished: bool) -> Result:
        request, total = self._request, self._job.study.kept_runs
        done, failed, computed = self._done + master.done, self._failed + master.failed, master.done + master.failed
        status = RESUMABLE if not finished and not master.gave_up else 1 if failed or self._further_failure else 0
        standing = f"{self._path} has {done:,} of {total:,} runs done{f' and {failed:,} failed' if failed else ''}"
        took = time.monotonic() - self._began
        took_text = f"{took:.1f} s" if took < 100 else clock(took)
        if status == RESUMABLE:
            _say(
                request,
                f"Stopped by {self._stop.reason}: {standing}. Repeat the same command to go on.",
                to_stderr=True,
            )
            return Result(self._path, done, failed, total, computed, status)
        follow_up = self._job.follow_up
        further = f", and {self._further:,} more for {follow_up.title}," if follow_up and self._further else ""
        _say(request, f"Computed {computed:,} run{'s' * (computed != 1)}{further} in {took_text}. {standing}.")
        _say(request, *filter(None, [self._further_failure]), to_stderr=True)
        with Store(self._path) as store:
            if done and not request.shard and not self._stop.reason:
                from hpcopt.analysis.summaries import summary, warnings_of

                _say(request, *(warnings_of if request.quiet else summary)(store), to_stderr=request.quiet)
            if failed:
                _say(request, *failure_lines(store), to_stderr=True)
        if master.gave_up:
            advice = (
                "Every run tried failed, all over the grid, so the job stopped. Mend the cause and repeat the command"
            )
            _say(request, f"{advice}, or add --keep-going to try all runs.", to_stderr=True)
        elif failed:
            _say(request, "To try the failed runs again, add --retry-failed.", to_stderr=True)
        return Result(self._path, done, failed, total, computed, status)


def _count(status: np.ndarray, code: int) -> int:
    return sum(
        int(np.count_nonzero(status[start : start + (1 << 20)] == code)) for start in range(0, len(status), 1 << 20)
    )
