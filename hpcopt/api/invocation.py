"""One call of `run`, as rank 0 sees it: which cells are wanted, and what is said at the end."""

import os
import sys
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcopt.api.inspecting import failure_lines
from hpcopt.api.shards import Shard, check_splittable, merged_before, origin_among_shards
from hpcopt.cluster.quoting import shell
from hpcopt.engine.following import Follower
from hpcopt.engine.master import Master
from hpcopt.engine.parent import CleanParent
from hpcopt.engine.progress import Meter, clock
from hpcopt.engine.spreading import Spreader
from hpcopt.engine.stopping import RESUMABLE, StopFlag
from hpcopt.engine.team import LARGEST_SMALL_WORLD, Team
from hpcopt.engine.work import Load
from hpcopt.job.recipe import JobSource
from hpcopt.store import DONE, FAILED, MISSING, SKIPPED, Store
from hpcopt.store.origin import origin_of
from hpcopt.store.writer import Interrupted, Writer

_MOST_SUMMARISED = 10_000_000  # runs, in a large world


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


def say(request: Request, *lines: str, to_stderr: bool = False) -> None:
    if lines and (to_stderr or not request.quiet):
        print(*lines, sep="\n", file=sys.stderr if to_stderr else sys.stdout, flush=True)


class Invocation:
    def __init__(self, request: Request, path: Path, team: Team, stop: StopFlag) -> None:
        self._request, self._path, self._team, self._stop, self._began = request, path, team, stop, time.monotonic()
        self._further, self._further_failure = 0, ""

    def run(self, parent: CleanParent) -> Result:
        request = self._request
        self._whole = request.shard.whole(self._path) if request.shard else None
        origin = origin_among_shards(self._path) if request.shard else origin_of(self._path)
        self._job = job = self._team.start(parent, Load(origin), request.processes, self._stop)
        study = job.study
        if request.shard:
            check_splittable(study)
            study = replace(study, details=study.details | {"shard": list(request.shard)})
        meter = Meter(visible=not request.quiet)
        with Writer(self._path, study, job.defaults, self._stop.is_out_of_grace) as writer:
            points = f"{study.kept_points:,} point{'s' * (study.kept_points > 1)}"
            points += f" ({study.points - study.kept_points:,} more skipped)" * bool(study.skips)
            points += f" × {study.count:,} run{'s' * (study.count > 1)}"
            say(
                request,
                f"{study.name}: {study.title}, {points}, on {self._team.size} core{'s' * (self._team.size > 1)}",
            )
            say(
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
            master, lambda: say(self._request, "Spreading each generation's population over the ranks.")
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
        wanted, owned, merged = status.view(bool), 0, 0
        with merged_before(self._whole, study, self._job.defaults) as whole:
            for start in range(0, study.total, 1 << 20):
                block = status[start : start + (1 << 20)]
                mine = request.shard.owns(start, len(block), study) if request.shard else np.ones(len(block), bool)
                mine &= block != SKIPPED
                if whole:
                    there = whole.read("status", start, start + len(block))
                    is_there = (
                        mine & (block != DONE) & ((there == DONE) | ((there == FAILED) & (not request.retry_failed)))
                    )
                    mine, merged = mine & ~is_there, merged + int(is_there.sum())
                    self._failed -= int(np.count_nonzero(is_there & (block == FAILED)))
                retried = (block == FAILED) & request.retry_failed & mine
                self._failed, owned = self._failed - int(retried.sum()), owned + int(mine.sum())
                wanted[start : start + len(block)] = retried | ((block == MISSING) & mine & (not racing))
        if merged:
            say(request, f"Left out: {merged:,} of this shard's runs, which {self._whole} has. Merge into that store.")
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
            say(
                request,
                f"Stopped by {self._stop.reason}: {standing}. Repeat the same command to go on.",
                to_stderr=True,
            )
            return Result(self._path, done, failed, total, computed, status)
        follow_up = self._job.follow_up
        further = f", and {self._further:,} more for {follow_up.title}," if follow_up and self._further else ""
        say(request, f"Computed {computed:,} run{'s' * (computed != 1)}{further} in {took_text}. {standing}.")
        say(request, *filter(None, [self._further_failure]), to_stderr=True)
        with Store(self._path) as store:
            if self._team.size > LARGEST_SMALL_WORLD and total > _MOST_SUMMARISED:
                say(
                    request, f"The summary would keep all ranks waiting. See it with: hpcopt report {shell(self._path)}"
                )
            elif done and not request.shard and not self._stop.reason:
                from hpcopt.analysis.summaries import closing_lines, warnings_of

                say(request, *(warnings_of if request.quiet else closing_lines)(store), to_stderr=request.quiet)
            if failed:
                say(request, *failure_lines(store), to_stderr=True)
        if master.gave_up:
            advice = (
                "Every run tried failed, all over the grid, so the job stopped. Mend the cause and repeat the command"
            )
            say(request, f"{advice}, or add --keep-going to try all runs.", to_stderr=True)
        elif failed:
            say(request, "To try the failed runs again, add --retry-failed.", to_stderr=True)
        return Result(self._path, done, failed, total, computed, status)


def _count(status: np.ndarray, code: int) -> int:
    return sum(
        int(np.count_nonzero(status[start : start + (1 << 20)] == code)) for start in range(0, len(status), 1 << 20)
    )
