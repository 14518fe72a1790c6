"""Every way of starting ranks, with each MPI library."""

import os
import signal
import subprocess
import sys

import psutil
import pytest
from cluster.slurm_rig import AS_ROOT, log_of
from commands import ROOT, assert_same_results, write
from faults.rig import done, environment, function_job, held, lives, release, wait_until

pytestmark = [pytest.mark.long, pytest.mark.waits]
WRONG = {"pmi2": "pmix", "pmix": "pmi2"}
# Types lines into an interactive shell, on a terminal of its own.
TYPIST = """
import os, pty, sys
lines, pid, terminal = sys.argv[1], *pty.fork()
if not pid:
    os.execvp(sys.argv[2], sys.argv[2:])
seen = b""
try:
    while True:
        seen += os.read(terminal, 4096)
        if lines and seen.endswith((b"$ ", b"# ")):
            lines = os.write(terminal, lines.encode()) and ""
except OSError:
    print(seen.decode())
"""


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_run_n_pins_no_rank_and_stops_alike_with_every_library(tmp_path, library, name):
    function_job(tmp_path, hold="all")
    command, store = [*library.hpcopt, "run", "job.toml", "-n", "2"], tmp_path / "results" / "job.h5"
    options = {"cwd": tmp_path, "env": environment(**AS_ROOT), "stderr": subprocess.PIPE, "text": True}
    with psutil.Popen(command, start_new_session=True, **options) as job:
        try:
            wait_until(lambda: len(held(tmp_path)) == 2 and done(store), "both ranks to be held")
            family = job.children(recursive=True)
            assert [os.sched_getaffinity(pid) for pid in held(tmp_path)] == [os.sched_getaffinity(0)] * 2
            os.killpg(job.pid, getattr(signal, name))  # as a terminal does
            said = job.communicate(timeout=60)[1]
            wait_until(lambda: not any(map(lives, family)), "all processes to end", patience=20)
        finally:
            release(tmp_path)
    if name != "SIGKILL":
        assert job.returncode == 75
        assert f"Stopped by {name}: results/job.h5 has {done(store)} of 16 runs done. Repeat the same" in said
        assert [path.name for path in store.parent.iterdir()] == ["job.h5"]
    assert subprocess.run(command, timeout=120, check=False, **options).returncode == 0
    assert done(store) == 16


@pytest.mark.parametrize("shell", ["--mpi=pmi2 --ntasks=2", "--mpi=pmix --ntasks=1 --cpus-per-task=2"])
def test_in_an_interactive_shell_the_launcher_of_the_shell_is_not_ours(slurm, tmp_path, library, shell):
    function_job(tmp_path)
    run = f"{library.python} -m hpcopt run job.toml"
    typed = f"{run} -o 1.h5; {run} -o 2.h5 -n 2; exit\n"
    typist = [sys.executable, "-c", TYPIST, typed, "srun", *shell.split(), "--pty", "bash", "--norc"]
    said = slurm.call(tmp_path, "timeout", "120", *typist).stdout
    assert "on 1 core" in said
    assert "on 2 cores" in said
    assert_same_results(tmp_path / "1.h5", tmp_path / "2.h5")


def test_a_process_manager_that_does_not_suit_the_library_is_refused(slurm, tmp_path, library):
    function_job(tmp_path)
    submit = [*library.hpcopt, "submit", "job.toml", "--tasks=2", f"--mpi={WRONG[library.mpi]}"]
    assert f"use --mpi {library.mpi}" in slurm.call(tmp_path, *submit, expect=2).stderr
    job = slurm.queue(tmp_path, *submit, "--setup=true")
    assert slurm.wait(job) == [("FAILED", 2, 0)], log_of(tmp_path)
    assert log_of(tmp_path).count(f"such as --mpi={library.mpi}") == 1
    assert not list(tmp_path.rglob("*.h5*"))


@pytest.mark.parametrize("name", ["sweep", "calibration"])
def test_a_shipped_script_requeues_when_a_rank_is_killed(slurm, tmp_path, library, name):
    function_job(tmp_path, hold="all")
    write(tmp_path / "bin" / "hpcopt", f'#!/bin/sh\nexec {library.python} -m hpcopt "$@"\n').chmod(0o755)
    submit = f"PATH=$PWD/bin:$PATH SLURM_MPI_TYPE={library.mpi} sbatch --ntasks=2 {ROOT}/slurm/{name}.sbatch job.toml"
    job = slurm.queue(tmp_path, "bash", "-c", submit)
    wait_until(lambda: len(held(tmp_path)) == 2, "both ranks to be held")
    ranks = [one for one in slurm.processes(str(library.python)) if one.parent().name() == "slurmstepd"]
    next(rank for rank in ranks if rank.environ()["SLURM_PROCID"] == "1").kill()
    slurm.await_requeue(job)
    release(tmp_path)
    slurm.start_now(job)
    assert slurm.wait(job) == [("COMPLETED", 0, 1)], log_of(tmp_path)
