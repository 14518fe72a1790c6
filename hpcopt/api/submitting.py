"""`submit`: check a job, write its batch script, and queue it with Slurm."""

import itertools
import os
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hpcopt.api.process_managers import choose_process_manager
from hpcopt.api.shards import MOST_SHARDS, Shard, check_splittable, default_store, origin_among_shards
from hpcopt.cluster import quoting
from hpcopt.cluster.allocation import Allocation
from hpcopt.cluster.script import Script
from hpcopt.engine.world import SILENCE_LIMIT
from hpcopt.errors import InputError
from hpcopt.job.job import load_job
from hpcopt.parameters import Parameter, parse_assignments, whole
from hpcopt.store.admission import check_store
from hpcopt.store.origin import origin_of


class Submission(NamedTuple):
    script: str
    store: Path  # For a job array, this is the store that merging writes.
    merge_command: str | None  # None unless the job is an array
    notes: list[str]
    job_id: str | None = None  # This and the fields after it are None after a dry run.
    script_file: Path | None = None
    log: Path | None = None


def submit(
    job: str | os.PathLike[str],
    store: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    nodes: int | None = None,
    tasks: int | None = None,
    tasks_per_node: int | None = None,
    time: str | int | None = None,
    partition: str | None = None,
    account: str | None = None,
    name: str | None = None,
    setup: Sequence[str] = (),
    sbatch: Sequence[str] = (),
    launcher: str = "srun",
    mpi: str | None = None,
    array: int | None = None,
    requeues: int = 10,
    signal_ahead: int | None = None,
    retry_failed: bool = False,
    keep_going: bool = False,
    dry_run: bool = False,
    silence_limit: float = SILENCE_LIMIT,
) -> Submission:
    """Queue a job with Slurm. It saves ahead of its time limit, and requeues itself until it is complete.

    Args:
        job: A job file.
        store, overrides, retry_failed, keep_going, silence_limit: As for `run`.
        nodes, tasks, tasks_per_node: How many nodes and ranks to ask for.
        time: The limit of one allocation, such as "12h" or "1:30:00". A number is minutes.
        partition, account, name: As Slurm knows them.
        setup: Lines of shell to run first, such as "module load python".
        sbatch: Any other options, such as "--mem=4G".
        launcher: "srun" or "mpiexec".
        mpi: The value of srun's --mpi. By default it is the one that the MPI library needs, or else the site's.
        array: Split the job into this many of that size, with a store each.
        requeues: How often the job may requeue itself.
        signal_ahead: How many seconds before the limit to save; 120 by default.
        dry_run: Check everything and return the script, but write and queue nothing.

    Example:
        >>> queued = hpcopt.submit(hpcopt.example("sir1p_ga"), tasks=64, time="2h", dry_run=True)
        >>> "#SBATCH --ntasks=64" in queued.script
        True
    """
    if not isinstance(job, str | os.PathLike):
        raise InputError("submit needs a job file, which the cluster's nodes can read")
    setup, sbatch = ([lines] if isinstance(lines, str) else list(lines) for lines in (setup, sbatch))
    whole_store = Path(store or default_store(job)).absolute()
    if whole_store.is_dir():
        raise InputError(f"cannot write the store {whole_store}: it is a folder")
    assignments = [f"{key}={quoting.toml(value)}" for key, value in (overrides or {}).items()]
    options = [f"--set={text}" for text in assignments]
    options += ["--retry-failed"] * bool(retry_failed) + ["--keep-going"] * bool(keep_going)
    if Parameter(0, at_least=1).check("--silence-limit", silence_limit) != SILENCE_LIMIT:
        options.append(f"--silence-limit={silence_limit:f}")
    if launcher == "mpiexec" and mpi is not None:
        raise InputError("--mpi is an option of srun: leave it out with --launcher mpiexec")
    mpi_option, notes = choose_process_manager(mpi, bool(setup), dry_run) if launcher == "srun" else ("", [])
    shards = None if array is None else whole(1, at_most=MOST_SHARDS).check("--array", array)
    allocation = Allocation(nodes, tasks, tasks_per_node, time, partition, account, signal_ahead, sbatch)
    name = name or os.environ.get("SBATCH_JOB_NAME") or Path(job).stem
    script = Script(
        name, Path(job).absolute(), whole_store, options, allocation, setup, launcher, mpi_option,
        whole(0, 0, 1000).check("--requeues", requeues), shards,
    )  # fmt: skip
    text = script.text()
    _check_syntax(text)
    notes += allocation.notes() + _check_job(job, assignments, whole_store, shards)
    submission = Submission(text, whole_store, script.merge_command() if shards else None, notes)
    if dry_run:
        return submission._replace(notes=notes + _notes_on_variables())
    if not shutil.which("sbatch"):
        raise InputError("there is no sbatch here: submit from a login node of the cluster. --dry-run shows the script")
    file = _write(text, whole_store)
    job_id = _queue(file, script.sbatch_arguments())
    return submission._replace(job_id=job_id, script_file=file, log=script.log(job_id) if script.has_own_log else None)


def _check_job(source: str | os.PathLike[str], assignments: list[str], store: Path, shards: int | None) -> list[str]:
    """Raise what `run` would raise, before hours are spent in the queue. Return notes for the user."""
    origin = origin_among_shards(store) if shards else origin_of(store)
    job = load_job(source, parse_assignments(assignments, "--set"), origin)
    if shards:
        check_splittable(job.study)
        if shards > job.study.total:
            raise InputError(f"--array {shards}: the job has only {job.study.total:,} runs")
        for number in range(1, shards + 1):
            check_store(Shard(number, shards).store(store), job.study, job.defaults)
    check_store(store, job.study, job.defaults)
    job.prepare()
    return job.notes


def _notes_on_variables() -> list[str]:
    names = ", ".join(sorted(name for name in os.environ if name.startswith("SBATCH_")))
    note = f"if you give this script to sbatch yourself, these variables override its #SBATCH lines: {names}"
    return [note] * bool(names)


def _check_syntax(script: str) -> None:
    if bash := shutil.which("bash"):
        parsed = subprocess.run([bash, "-n"], input=os.fsencode(script), capture_output=True, check=False)
        if parsed.returncode:
            raise InputError(f"a --setup line is not valid bash: {parsed.stderr.decode(errors='replace').strip()}")


def _write(script: str, store: Path) -> Path:
    """Write the script beside the store, but never over a different one, which may have been adapted by hand."""
    content = os.fsencode(script)
    names = (f"{store.stem}{f'-{number}' if number > 1 else ''}.sbatch" for number in itertools.count(1))
    try:
        store.parent.mkdir(parents=True, exist_ok=True)
        files = (store.with_name(name) for name in names if name != store.name)
        file = next(file for file in files if not file.exists() or file.read_bytes() == content)
        file.write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write the batch script beside {store}: {error.strerror}") from None
    return file


def _queue(script: Path, options: list[str]) -> str:
    command = ["sbatch", "--parsable", *options, str(script)]
    # No option undoes this variable, under which several jobs would write one store.
    environment = {name: value for name, value in os.environ.items() if name != "SBATCH_ARRAY_INX"}
    answer = subprocess.run(
        command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", check=False
    )
    # Some sites print a banner first. A federation adds ";cluster".
    job_id = (answer.stdout.split() or [""])[-1].partition(";")[0]
    if not job_id.isdigit():
        raise InputError(f"sbatch did not queue {script}:\n{(answer.stderr + answer.stdout).strip()}")
    return job_id
