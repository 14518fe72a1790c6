"""The text of the batch script that `submit` queues."""

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcopt.cluster.allocation import Allocation, Option
from hpcopt.cluster.quoting import directive, file_pattern, shell
from hpcopt.cluster.supervision import JOB_ID, SHARD_ID, SRUN_OPTIONS, supervised
from hpcopt.errors import InputError, shorten


@dataclass(frozen=True)
class Script:
    name: str
    job: Path
    store: Path  # This is the whole job's store, and not a shard's.
    options: Sequence[str]  # These are passed to `hpcopt run`.
    allocation: Allocation
    setup: Sequence[str]
    launcher: str
    mpi_option: str  # This is srun's --mpi option, written for bash.
    requeues: int
    shards: int | None

    def text(self) -> str:
        job_id = SHARD_ID if self.shards else JOB_ID
        run = [f"{shell(sys.executable)} -P -m hpcopt run {shell(self.job)}", *self._store_options()]
        lines = ["#!/bin/bash", *(directive(*option) for option in self._options()), ""]
        if self.has_own_log and not self._log_pattern():
            lines.append(f'exec >> {shell(self._log_stem())}"{job_id}".out 2>&1')
        lines += [f"cd {shell(Path.cwd())} || exit 2", *map(_guarded, self.setup), ""]
        launch = " \\\n    ".join([self._launch(), *run, *map(shell, self.options)])
        return "\n".join([*lines, supervised(launch, self.requeues, bool(self.shards))])

    @property
    def has_own_log(self) -> bool:
        return not self.allocation.names("--output", "-o")

    def log(self, job_id: str) -> Path:
        return Path(f"{self._log_stem()}{job_id}{'_*' if self.shards else ''}.out")

    def merge_command(self) -> str:
        before, after = self._around_shard_number()
        return f"hpcopt merge {before}*{after} -o {shell(self.store)}"

    def sbatch_arguments(self) -> list[str]:
        """Repeat the #SBATCH lines for sbatch's command line, which SBATCH_* variables cannot override."""
        options = self._options()
        return [name if value is None else f"{name}{'=' * name.startswith('--')}{value}" for name, value in options]

    def _options(self) -> list[Option]:
        name = "".join(letter if letter.isprintable() else " " for letter in self.name)
        options: list[Option] = [("--job-name", name), *self.allocation.resources()]
        if self.shards:
            options.append(("--array", f"1-{self.shards}"))
        if self.has_own_log:
            options.append(("--output", self._log_pattern() or "/dev/null"))
        options += [("--open-mode", "append"), ("--requeue" if self.requeues else "--no-requeue", None)]
        return options + self.allocation.further()

    def _log_stem(self) -> str:
        return str(self.store.with_name(f"{self.store.stem}-"))

    def _log_pattern(self) -> str | None:
        stem = file_pattern(self._log_stem())
        return stem and f"{stem}{'%A_%a' if self.shards else '%j'}.out"

    def _around_shard_number(self) -> tuple[str, str]:
        before = self.store.with_name(f"{self.store.stem}.shard-")
        return shell(before), shell(f"-of-{self.shards}{self.store.suffix}")

    def _store_options(self) -> list[str]:
        if not self.shards:
            return [f"--output {shell(self.store)}"]
        before, after = self._around_shard_number()
        return [f'--output {before}"$SLURM_ARRAY_TASK_ID"{after}', f'--shard "$SLURM_ARRAY_TASK_ID/{self.shards}"']

    def _launch(self) -> str:
        if self.launcher == "mpiexec":
            own = Path(sys.executable).with_name("mpiexec")  # If there is none, the set-up lines decide which is used.
            return f'{shell(own) if own.exists() else "mpiexec"} -n "${{SLURM_NTASKS:-$SLURM_JOB_NUM_NODES}}"'
        if self.launcher != "srun":
            raise InputError(f"--launcher = {shorten(self.launcher)}: expected srun or mpiexec")
        return " ".join(filter(None, ["srun", self.mpi_option, SRUN_OPTIONS]))


def _guarded(line: str) -> str:
    """Make a set-up line end the job if it fails. These lines are the only shell that the user writes."""
    line = line.replace("\r\n", "\n").strip()
    if not line or line.startswith("#") or "\0" in line:
        raise InputError(f"--setup {shorten(line)}: expected a shell command. Give options of sbatch with --sbatch")
    return f"{{\n{line}\n}} || exit 2" if re.search(r"[#\n]|[;&]$", line) else f"{line} || exit 2"
