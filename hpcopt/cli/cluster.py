"""The commands for clusters: doctor, submit and merge."""

import sys
from pathlib import Path
from typing import Any

import click

from hpcopt.cli.options import PATH, failure_options, output_option, overrides_option, store_option
from hpcopt.cluster.quoting import shell


@click.command()
@click.argument("store", type=PATH, default="results")
@click.option("--launcher", type=click.Choice(["srun", "mpiexec"]), help="[default: srun in an allocation]")
@click.option("--mpi", metavar="TYPE", help="For srun.  [default: as for submit]")
@click.option("-n", "ranks", type=click.IntRange(2), metavar="N", help="Ranks to start.  [default: one a node, or 2]")
def doctor(store: Path, **options: Any) -> int:
    """Check MPI, the launcher and the nodes.

    Inside an allocation it tries every node, and whether each can use the folder of STORE (results, by default) and
    the compile cache. For anything wrong it gives a line to type, and exits with 1.
    """
    from hpcopt.api.doctor import examine

    is_well = True
    for check in examine(store, **options):
        print(f"{check.verdict:<8}{check.text}", flush=True)
        if check.remedy:
            print(f"{'':<8}    {check.remedy}", flush=True)
        is_well &= check.verdict != "problem"
    return int(not is_well)


@click.command()
@click.argument("job", type=PATH)
@store_option
@overrides_option
@click.option("-N", "--nodes", type=int, metavar="N", help="Nodes to ask for.")
@click.option("-n", "--tasks", "--ntasks", type=int, metavar="N", help="Ranks in all, one core each.")
@click.option("--tasks-per-node", "--ntasks-per-node", type=int, metavar="N", help="Ranks on each node.")
@click.option("-t", "--time", metavar="TIME", help="Of one allocation: 45m, 12h, 1:30:00. A bare number is minutes.")
@click.option("-p", "--partition", metavar="NAME", help="The partition to queue in.")
@click.option("-A", "--account", metavar="NAME", help="The account to charge.")
@click.option("-J", "--name", "--job-name", metavar="NAME", help="The name in the queue.  [default: the job's]")
@click.option("--setup", multiple=True, metavar="LINE", help="Shell to run first, such as 'module load x'. Repeatable.")
@click.option("--sbatch", multiple=True, metavar="OPTION", help="Any other, such as --sbatch=--mem=4G. Repeatable.")
@click.option("--launcher", type=click.Choice(["srun", "mpiexec"]), default="srun", show_default=True)
@click.option("--mpi", metavar="TYPE", help="For srun.  [default: what the MPI library needs, else the site's]")
@click.option("--array", type=int, metavar="K", help="Split into K jobs of this size, with a store each.")
@click.option("--requeues", default=10, metavar="N", show_default=True, help="How often the job may requeue itself.")
@click.option("--signal-ahead", type=int, metavar="SECONDS", help="Save this long before the limit.  [default: 120]")
@failure_options
@click.option("--dry-run", is_flag=True, help="Check the job and print the script. Queue nothing.")
def submit(**options: Any) -> None:
    """Check JOB, and queue it with Slurm.

    It saves ahead of its time limit, and requeues itself until it is complete.
    """
    from hpcopt.api import submitting
    from hpcopt.api.process_managers import Caution
    from hpcopt.engine.progress import watch_own_compiling

    watch_own_compiling()
    queued = submitting.submit(**options)
    for note in queued.notes:
        print(f"{'warning' if isinstance(note, Caution) else 'note'}: {note}", file=sys.stderr)
    if queued.job_id:
        print(f"Submitted batch job {queued.job_id}\nScript: {queued.script_file}")
        print(f"Log:    {queued.log or 'as given to sbatch'}")
        if not queued.merge_command:
            print(f"Follow it with: hpcopt status {shell(queued.store)}")
    else:
        print(queued.script, end="")
    if queued.merge_command:
        print(f"When all shards have ended: {queued.merge_command}", file=sys.stdout if queued.job_id else sys.stderr)


@click.command()
@click.argument("stores", type=PATH, nargs=-1, required=True)
@output_option(metavar="STORE", required=True, help="The store to write or add to.")
def merge(stores: tuple[Path, ...], output: Path) -> int:
    """Join the STORES of a job's shards.

    The result is the store that one run would have written.
    """
    from hpcopt.api import shards
    from hpcopt.api.inspecting import interval_lines

    now = shards.merge(stores, output)
    print(f"{output} has {now.done:,} of {now.total:,} runs done{f' and {now.failed:,} failed' if now.failed else ''}.")
    if now.missing:
        print(f"{now.missing:,} are missing: merge the other shards into it, or finish it with `hpcopt run -o`.")
    for line in interval_lines(now):
        print(f"{line} Compute them with: hpcopt run JOB -o {shell(output)}")
    return 75 if now.missing or now.fits_without_intervals else int(now.failed > 0)
