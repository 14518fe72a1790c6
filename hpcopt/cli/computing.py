"""The commands that compute: run, plan and replay."""

import json
import os
import re
import sys
from pathlib import Path
from typing import Any

import click

from hpcopt.cli.options import PATH, assignments_option, duration, failure_options, overrides_option, store_option
from hpcopt.engine import launcher
from hpcopt.engine.stopping import StopFlag


def _ranks(_: click.Context, __: click.Parameter, text: str | None) -> int | None:
    if text == "auto":
        return launcher.available_cores()
    if text is not None and not (text.isdecimal() and 1 <= int(text) <= 100_000):
        raise click.BadParameter(f"{text!r}: expected a whole number from 1, or auto")
    return None if text is None else int(text)


def _shard(_: click.Context, __: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is not None and not re.fullmatch(r"\d{1,9}/\d{1,9}", text):
        raise click.BadParameter(f"{text!r}: expected I/K, such as 2/8")
    return None if text is None else (int(text.split("/")[0]), int(text.split("/")[1]))


@click.command()
@click.argument("job", type=PATH)
@store_option
@click.option("-n", "ranks", metavar="N|auto", callback=_ranks, help="Start this many ranks with mpiexec.")
@overrides_option
@click.option("--time-limit", metavar="TIME", callback=duration, help="Save and stop after 90s, 45m, 12h, 1:30:00...")
@failure_options
@click.option("--shard", metavar="I/K", callback=_shard, help="Compute only part I of K, for `hpcopt merge`.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def run(ranks: int | None, time_limit: float | None, shard: tuple[int, int] | None, **options: Any) -> int:
    """Compute the runs of JOB that its store lacks.

    Alone it uses one core; under mpiexec or srun, all ranks. Whatever stops it, repeat the command to go on.
    """
    processes = 1 if launcher.SUPERVISED in os.environ else ranks or 1
    if processes > 1:
        if launcher.launched_size() != 1:
            raise click.UsageError("-n starts mpiexec itself: leave it out under mpiexec or srun")
        if mpiexec := launcher.find_mpiexec():
            from hpcopt.engine.supervisor import mpiexec_environment, supervise

            command = [mpiexec, "-n", str(processes), sys.executable, "-P", "-m", "hpcopt", *sys.argv[1:]]
            return supervise(command, mpiexec_environment())
        note = f"note: there is no mpiexec here, so {processes} processes of this machine will compute without MPI"
        print(note, file=sys.stderr)
    with StopFlag(time_limit, restore_handlers=False) as stop:
        from hpcopt.api.invocation import Request
        from hpcopt.api.running import carry_out
        from hpcopt.api.shards import Shard

        request = Request(processes=processes, shard=shard and Shard.checked(*shard), **options)
        return carry_out(request, stop, is_own_command=True).exit_status


@click.command()
@click.argument("job", type=PATH)
@overrides_option
@click.option(
    "--sample-time", default="10s", metavar="TIME", callback=duration, show_default=True, help="How long to time runs."
)
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
def plan(job: Path, overrides: dict[str, Any], sample_time: float, as_json: bool) -> None:
    """Check JOB, and estimate its time, memory and store size."""
    from hpcopt.api import planning
    from hpcopt.engine.progress import clock

    found = planning.plan(job, overrides=overrides, seconds=sample_time)
    if as_json:
        print(json.dumps(found._asdict()))
        return
    print(f"Points:      {found.points:,}\nRuns:        {found.runs:,}")
    bound = "about" if found.is_whole else "more than"
    if found.further_runs:
        advice = "" if found.is_whole else ". They did not finish in time: give them longer with --sample-time"
        print(f"Further:     {bound} {found.further_runs:,} runs for intervals and bands{advice}")
    print(f"Core-hours:  {bound} {found.core_hours:.3g} ({clock(found.core_hours * 3600)} on one core like this one)")
    print(f"Memory:      about {found.memory_bytes / 1e6:,.0f} MB a rank")
    if found.store_bytes is None:
        print("Store:       unknown, as no run finished in time. Give it longer with --sample-time")
    else:
        print(f"Store:       about {found.store_bytes / 1e6:,.2f} MB\nFrom a sample of {found.sampled_runs:,} runs.")


@click.command()
@click.argument("job", type=PATH)
@assignments_option("--at", "at", "AXIS=VALUE", "The point: one value for each axis. Repeatable.")
@click.argument("more", nargs=-1, metavar="[AXIS=VALUE]...")
@click.option("--run", default=0, show_default=True, help="The run's number.")
@click.option("--store", type=PATH, help="The store to compare with.  [default: results/<job name>.h5]")
@click.option("-o", "--output", type=PATH, metavar="FILE", help="The figure.  [default: results/<job name>-replay.png]")
@overrides_option
def replay(job: Path, at: dict[str, Any], more: tuple[str, ...], output: Path | None, **options: Any) -> int:
    """Recompute one run of JOB, and draw it.

    The figure has its controls, its trajectory against no control, and its convergence. A run of a [command] leaves
    its folder beside the store instead.
    """
    from hpcopt.api import replaying
    from hpcopt.api.shards import default_store
    from hpcopt.engine.progress import watch_own_compiling
    from hpcopt.parameters import parse_assignments

    watch_own_compiling()
    point = at | parse_assignments(list(more), "--at")
    dataset = replaying.replay(job, point, **options)
    print(*replaying.lines(dataset), sep="\n")
    if "controls" in dataset or ("trajectory" in dataset and dataset["trajectory"].dims == ("state", "time")):
        from hpcopt.analysis.figures.replay import replay_figure
        from hpcopt.analysis.figures.style import save

        beside, figure = options["store"] or default_store(job), replay_figure(dataset, dataset.attrs["title"])
        print(save(figure, output or beside.with_name(f"{beside.stem}-replay.png")))
    elif output:
        print("note: this kind of run has no controls or trajectory to draw; see `hpcopt plot`", file=sys.stderr)
    return int(dataset.attrs["stored"] == "different")
