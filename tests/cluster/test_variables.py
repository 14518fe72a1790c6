"""`submit` against the SBATCH_* variables, and a dry run for another machine."""

import os
import re

import pytest
from click.testing import CliRunner
from commands import write
from faults.rig import function_job

import hpcopt
from hpcopt.api import process_managers
from hpcopt.cli import hpcopt as command_line
from hpcopt.engine.mpi_library import MpiLibrary

VARIABLES = {
    "ACCOUNT": "other", "PARTITION": "absent", "TIMELIMIT": "1", "JOB_NAME": "other", "OUTPUT": "/dev/null",
    "SIGNAL": "USR2@5", "ARRAY_INX": "1-5", "NO_REQUEUE": "", "OPEN_MODE": "truncate", "MEM_PER_CPU": "9999999",
    "CONSTRAINT": "absent",
}  # fmt: skip


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(process_managers, "find_library", lambda: MpiLibrary("MPICH", "5.0", "", "MPICH Version: 5.0"))
    return function_job(tmp_path)


def test_sbatch_gets_every_option_on_its_command_line(job, tmp_path, monkeypatch):
    write(
        tmp_path / "bin/sbatch", '#!/bin/sh\nprintf "%s\\n" "$@" $SBATCH_ARRAY_INX $SBATCH_QOS > given; echo 7'
    ).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")
    for name, value in (VARIABLES | {"QOS": "low"}).items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    queued = hpcopt.submit(job, account="my lab", time="1h", mpi="pmi2", sbatch=["-C a&b", "--exclusive"])
    assert (tmp_path / "given").read_text().splitlines() == [
        "--parsable", "--job-name=other", "--time=1:00:00", "--account=my lab", "--signal=B:USR1@120",
        f"--output={tmp_path}/results/job-%j.out", "--open-mode=append", "--requeue", "-Ca&b", "--exclusive",
        str(queued.script_file), "low",
    ]  # fmt: skip
    assert "SBATCH_ACCOUNT" in hpcopt.submit(job, mpi="pmi2", dry_run=True).notes[-1]


def test_a_dry_run_only_warns_of_a_process_manager_that_would_fail_here(job, monkeypatch):
    ended = CliRunner().invoke(command_line, ["submit", str(job), "--mpi=pmix", "--dry-run"])
    assert "srun --mpi=pmix" in ended.output
    assert "warning: mpi4py loads MPICH 5.0 here, which does not work with --mpi pmix" in ended.output
    with pytest.raises(hpcopt.InputError, match="use --mpi pmi2"):
        hpcopt.submit(job, mpi="pmix")
    monkeypatch.setattr(process_managers, "offered_by_srun", lambda: ["pmix"])
    assert "which this Slurm lacks" in hpcopt.submit(job, dry_run=True).notes[0]


@pytest.mark.long
@pytest.mark.waits
@pytest.mark.parametrize("array", [[], ["--array=2"]])
def test_slurm_takes_the_options_over_the_variables(slurm, tmp_path, array):
    function_job(tmp_path)
    options = [
        "-A",
        "mine",
        "-p",
        "test",
        "-t",
        "30m",
        "-J",
        "a hetjob",
        "--sbatch=--mem=1",
        "--sbatch=--begin=now+1hour",
    ]
    variables = [f"SBATCH_{name}={value}" for name, value in VARIABLES.items() if name != "CONSTRAINT"]
    job = slurm.queue(tmp_path, "env", *variables, "hpcopt", "submit", "job.toml", *options, *array)
    shown = slurm.show(job)
    for part in (
        "Account=mine",
        "Partition=test",
        "TimeLimit=00:30:00",
        "JobName=a hetjob",
        "Requeue=1",
        "MinMemoryNode=1M",
    ):
        assert part in shown
    assert f"StdOut={tmp_path}/results/job-" in shown
    assert re.findall(r"ArrayTaskId=(\S+)", shown) == ["1-2"] * len(array)
