"""`run`: compute what a store lacks."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpcopt.api.invocation import Invocation, Request, Result, warn
from hpcopt.api.shards import Shard, default_store
from hpcopt.engine import launcher, worker
from hpcopt.engine.mpi_library import join_world
from hpcopt.engine.parent import CleanParent
from hpcopt.engine.progress import say_compiling
from hpcopt.engine.stopping import RESUMABLE, StopFlag, dying_if_stuck
from hpcopt.engine.team import Team
from hpcopt.engine.world import SILENCE_LIMIT, World
from hpcopt.errors import HpcoptError, Interrupted
from hpcopt.job.recipe import JobRecipe, JobSource
from hpcopt.parameters import Parameter, whole

# Ranks get this many silence limits to meet, since thousands may take minutes to import from one file system.
_MEETING_PATIENCE = 20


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
        store: The store's path. By default it is results/<job name>.h5.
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


def carry_out(request: Request, stop: StopFlag, is_own_command: bool = False) -> Result:
    """Run a job. Every rank calls this and gets the same result or error, but only rank 0 prints."""
    path = Path(request.store or default_store(request.job, request.shard))
    with contextlib.ExitStack() as stack:
        parent: CleanParent | HpcoptError
        try:
            parent = stack.enter_context(CleanParent(JobRecipe(request.job, request.overrides, path), is_own_command))
        except HpcoptError as error:
            parent = error  # It is raised after the ranks have met, as leaving earlier would strand the others.
        # Only our own command knows that the other ranks have nothing to do first.
        is_bounded = is_own_command and launcher.launched_size() != 1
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
    team = Team(world, None if request.quiet else say_compiling)
    outcome: Result | BaseException
    try:
        if isinstance(parent, HpcoptError):
            raise parent
        outcome = Invocation(request, path, team, stop).run(parent)
    except Interrupted:
        warn(f"Stopped by {stop.reason} before any run began. Repeat the same command to go on.")
        outcome = Result(path, 0, 0, 0, 0, RESUMABLE)
    except BaseException as error:
        outcome = error
    shared = outcome if isinstance(outcome, Result | HpcoptError) else HpcoptError("rank 0 failed")
    # MPI cannot end in the usual way without all its ranks.
    if not team.dismiss(shared, patience=3 if stop.reason else 600):
        if isinstance(outcome, BaseException):
            warn(f"hpcopt: error: {outcome}")
        warn("Some ranks no longer answer, so the job ends by aborting MPI. That harms no result.")
        world.abort(getattr(outcome, "exit_status", 1))
    return outcome
