"""One call of `run` on rank 0, which carries out the job's plan and reports how it ended."""

import os
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from hpcopt.api.inspecting import failure_lines
from hpcopt.api.shards import Shard, check_splittable, merged_before, origin_among_shards
from hpcopt.cluster.quoting import shell
from hpcopt.engine.dealer import Dealer, FurtherMaster
from hpcopt.engine.master import Master
from hpcopt.engine.messages import Load
from hpcopt.engine.parent import CleanParent
from hpcopt.engine.progress import Meter, clock
from hpcopt.engine.stopping import RESUMABLE, StopFlag
from hpcopt.engine.team import LARGEST_SMALL_WORLD, Team
from hpcopt.errors import Interrupted
from hpcopt.job.recipe import JobSource
from hpcopt.planning.grid import Gaps
from hpcopt.planning.sequence import all_rounds
from hpcopt.store import Store, Study
from hpcopt.store.origin import origin_of
from hpcopt.store.searches import allowance_of, chooses_runs, is_searched, planned_runs
from hpcopt.store.writer import Writer

_MOST_SUMMARISED = 10_000_000  # A large world does not wait for the summary of more runs than this.


class Result(NamedTuple):
    store: Path
    done: int  # The store holds so many runs.
    failed: int
    total: int  # The whole grid has so many runs, without those that runs.skip leaves out.
    computed: int  # This call finished so many runs.
    exit_status: int  # The status is 0 if all is done, 1 if some runs failed, and 75 after an early stop.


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

    def say(self, *lines: str) -> None:
        if lines and not self.quiet:
            print(*lines, sep="\n", flush=True)


def warn(*lines: str) -> None:
    if lines:
        print(*lines, sep="\n", file=sys.stderr, flush=True)


class Invocation:
    def __init__(self, request: Request, path: Path, team: Team, stop: StopFlag) -> None:
        self._request, self._path, self._team, self._stop, self._began = request, path, team, stop, time.monotonic()

    def run(self, parent: CleanParent) -> Result:
        request = self._request
        self._whole = request.shard.whole(self._path) if request.shard else None
        origin = origin_among_shards(self._path) if request.shard else origin_of(self._path)
        self._job = job = self._team.start(parent, Load(origin), request.processes, self._stop)
        study = job.study
        if request.shard:
            check_splittable(study)
            study = replace(study, details=study.details | {"shard": list(request.shard)})
        if is_searched(study):
            from hpcopt.planning.search import with_stored_findings

            study = with_stored_findings(study, self._path, request.retry_failed)
        meter = Meter(visible=not request.quiet, already_said=job.notes)
        with Writer(self._path, study, job.defaults, self._stop.is_out_of_grace) as writer:
            cores = f"{self._team.size} core{'s' * (self._team.size > 1)}"
            request.say(f"{study.name}: {study.title}, {_extent(study)}, on {cores}")
            warn(*(f"note: {note}" for note in (*job.notes, *_idle_ranks(study, self._team.size))))
            warn(*(f"warning: {text}" for text in writer.warnings))
            master = Master(job, writer, self._team, self._stop, meter)
            further = FurtherMaster(job, writer, self._team, self._stop, meter)
            announcement = "Spreading each generation's population over the ranks."
            dealer = Dealer(master, further, lambda: request.say(announcement))
            try:
                finished = self._compute(dealer, master, writer)
            finally:
                meter.clear()
            master.wind_up()
            try:
                if dealer.details:
                    writer.restate(replace(writer.study, details=writer.study.details | dealer.details))
                writer.fold()
            except Interrupted:
                finished = False
        return self._conclude(master, further, finished)

    def _compute(self, dealer: Dealer, master: Master, writer: Writer) -> bool:
        """Carry out the job's plans, and return whether every wanted run has been tried."""
        request, job, study = self._request, self._job, writer.study
        status, master.checkpoints = writer.progress()
        self._gaps = gaps = Gaps(study, status, request.retry_failed)
        master.trusted = request.keep_going or gaps.done > 0
        with merged_before(self._whole, study, job.defaults) as whole:
            first = gaps.round(job.width, not chooses_runs(study), request.shard and request.shard.owns, whole)
        if gaps.merged:
            left_out = f"Left out: {gaps.merged:,} of this shard's runs, which {self._whole} has."
            request.say(f"{left_out} Merge into that store.")
        # A shard has too few of a point's runs to know its best.
        return dealer.carry_out(all_rounds(first, writer.path, study, None if request.shard else job.follow_up))

    def _conclude(self, master: Master, further: FurtherMaster, finished: bool) -> Result:
        request, total, follow_up = self._request, planned_runs(self._job.study), self._job.follow_up
        done, failed = self._gaps.done + master.done, self._gaps.failed + master.failed
        status = RESUMABLE if not finished and not master.gave_up else 1 if failed or further.example else 0
        result = Result(self._path, done, failed, total, master.tried, status)
        share = f"{done:,}" if is_searched(self._job.study) else f"{done:,} of {total:,}"
        contents = f"{self._path} has {share} runs done{f' and {failed:,} failed' if failed else ''}"
        if status == RESUMABLE:
            warn(f"Stopped by {self._stop.reason}: {contents}. Repeat the same command to go on.")
            return result
        seconds = time.monotonic() - self._began
        took = f"{seconds:.1f} s" if seconds < 100 else clock(seconds)
        more = f", and {further.tried:,} more for {follow_up.title}," if follow_up and further.tried else ""
        request.say(f"Computed {master.tried:,} run{'s' * (master.tried != 1)}{more} in {took}. {contents}.")
        if follow_up and (failure := further.example):
            cause = failure.traceback.rstrip() or failure.message
            warn(f"{further.failed:,} of the runs for {follow_up.title} failed, one with:\n{cause}")
        self._summarise(result)
        if master.gave_up:
            warn(
                "Every run tried failed, all over the grid, so the job stopped. Mend the cause and repeat the command, "
                "or add --keep-going to try all runs."
            )
        elif failed:
            warn("To try the failed runs again, add --retry-failed.")
        return result

    def _summarise(self, result: Result) -> None:
        request = self._request
        with Store(self._path) as store:
            if self._team.size > LARGEST_SMALL_WORLD and result.total > _MOST_SUMMARISED:
                request.say(f"The summary would keep all ranks waiting. See it with: hpcopt report {shell(self._path)}")
            elif result.done and not request.shard and not self._stop.reason:
                from hpcopt.analysis.reports.summary import closing_lines, warnings_of

                if request.quiet:
                    warn(*map(str, warnings_of(store)))
                else:
                    request.say(*closing_lines(store))
            if result.failed:
                warn(*failure_lines(store))


def _extent(study: Study) -> str:
    points = f"{study.kept_points:,} point{'s' * (study.kept_points > 1)}"
    points += f" ({study.points - study.kept_points:,} more skipped)" * bool(study.skips)
    if is_searched(study):
        return f"a search among {points}, with a budget of {planned_runs(study):,} runs"
    return f"{points} × {study.count:,} run{'s' * (study.count > 1)}"


def _idle_ranks(study: Study, cores: int) -> list[str]:
    if not is_searched(study) or (runs := allowance_of(study).first_round) >= cores:
        return []
    return [
        f"the search's first rounds have {runs} runs for each set of problem parameters, which may leave some of the "
        f"{cores:,} cores idle. In a new store, search.first_round = {cores} would use them all"
    ]
