"""Real programs under mpiexec, killed while they run, and resumed. The programs are synthetic."""

import contextlib
import shutil
import subprocess
from pathlib import Path

import psutil
import pytest
from commands import assert_same_results, hpcopt_in, needs_mpi, write
from faults.rig import Running, done, kill, wait_until

import hpcopt

pytestmark = [pytest.mark.processes, pytest.mark.long, needs_mpi]

# At x = 5, while $HOLD exists, each starts a process that leaves its group, and waits.
SOURCE = r"""
    #include <stdio.h>
    #include <stdlib.h>
    #include <unistd.h>

    int main(int count, char **arguments) {
        double x;
        if (fscanf(fopen("input.txt", "r"), "%lf", &x) != 1) return 1;
        if (x == 5 && access(getenv("HOLD"), F_OK) == 0) {
            if (fork() == 0) setsid();
            execlp("sleep", "sleep", "1000", NULL);
        }
        srand(atoi(arguments[1]));
        printf("step,position\n");
        for (int step = 0; step < 3; step++) printf("%d,%.17g\n", step, x += rand() / (double)RAND_MAX);
    }
"""
SCRIPT = """
    #!/bin/sh
    read x < input.txt
    if [ $x = 5 ] && [ -e "$HOLD" ]; then setsid sleep 1000 & sleep 1000; fi
    echo "position = $((x + $1))"
"""
JOB = """
    [command]
    run = ["./sim", "{{ seed }}"]
    templates = ["input.txt"]
    [sweep]
    x = [0, 1, 2, 3, 4, 5, 6, 7]
    [runs]
    count = 2
"""


def build(language):
    write(Path("job.toml"), JOB)
    write(Path("input.txt"), "{{ x }}\n")
    if language == "shell":
        write(Path("sim"), SCRIPT).chmod(0o755)
    elif shutil.which("cc"):
        subprocess.run(["cc", "-o", "sim", write(Path("sim.c"), SOURCE)], check=True)
    else:
        pytest.skip("there is no C compiler, cc")


def processes_in(scratch):
    """The names of programs, and of the processes that clean up after them."""
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            if str(scratch.resolve()) in " ".join([process.cwd(), *process.cmdline()]):
                found.append(process.name())
    return found


@pytest.mark.parametrize(("language", "victim"), [("C", "launcher"), ("shell", "worker"), ("shell", "all of hpcopt")])
def test_a_killed_job_resumes_with_the_same_numbers_and_leaves_nothing(scratch, monkeypatch, language, victim):
    build(language)
    monkeypatch.setenv("HOLD", str(hold := Path("hold").absolute()))
    hpcopt.run("job.toml", "undisturbed.h5", quiet=True)
    hold.touch()
    with Running(".", "run", "job.toml", "-o", "store.h5", ranks=2) as job:
        job.until(lambda: job.count("sleep") >= 2 and done(Path("store.h5")), "a run was held")
        if victim in job.roles():
            kill(job.roles()[victim])
            job.finish()
            wait_until(lambda: not any(scratch.iterdir()), "the folders to be removed")
        else:
            ours = [member for member, name in job.names().items() if name not in ("sleep", "sim")]
            for member in ours:
                member.suspend()
            kill(ours)
            wait_until(lambda: "sim" not in processes_in(scratch), "the program to end")
            assert any(scratch.iterdir())
        hold.unlink()
        assert 0 < done(Path("store.h5")) < 16
        hpcopt_in(".", "run", "job.toml", "-o", "store.h5", ranks=2)
        assert processes_in(scratch) == []
    assert list(scratch.iterdir()) == []
    assert not Path("store.failed").exists()
    assert_same_results("store.h5", "undisturbed.h5")
