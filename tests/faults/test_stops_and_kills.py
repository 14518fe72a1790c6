"""Signals, time limits and kill -9: the same command then gives the numbers of an undisturbed run."""

import signal

import pytest
from commands import assert_same_results, hpcopt_in, needs_mpi, write
from faults.rig import LAUNCHES, Running, calls, done, environment, function_job, held, kernel_job, release

import hpcopt

RUN = ("run", "job.toml", "-q")
# Long enough to be caught half-way, twice.
LONGER = ("--set", "runs.count=50000")


def await_results_and_hold(job, folder, store):
    job.until(lambda: held(folder) and done(store), "some runs were saved and one was held")


def assert_resumes(folder, store, undisturbed):
    saved = done(store)
    assert 0 < saved < 16
    release(folder)
    calls(folder)
    hpcopt_in(folder, *RUN)
    assert calls(folder) == 16 - saved
    assert_same_results(store, undisturbed)
    assert [path.name for path in store.parent.iterdir()] == ["job.h5"]


@pytest.mark.parametrize("ranks", LAUNCHES)
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGUSR1"])
def test_a_signal_saves_and_says_how_to_go_on(tmp_path, store, undisturbed, ranks, name):
    function_job(tmp_path, hold=True)
    with Running(tmp_path, *RUN, ranks=ranks) as job:
        await_results_and_hold(job, tmp_path, store)
        job.process.send_signal(getattr(signal, name))
        assert job.finish() == 75
        assert job.output().count(f"Stopped by {name}") == 1
        assert "Repeat the same command" in job.output()
    assert_resumes(tmp_path, store, undisturbed)


@needs_mpi
@pytest.mark.parametrize("victim", ["worker", "clean parent", "computing"])
def test_a_signal_to_any_one_process_stops_all(tmp_path, store, victim):
    function_job(tmp_path, hold=True)
    with Running(tmp_path, *RUN, ranks=2) as job:
        job.until(lambda: held(tmp_path) and victim in job.roles(), "a run was held")
        job.roles()[victim][0].terminate()
        assert job.finish() == 75
        assert job.output().count("Stopped by SIGTERM") == 1


@pytest.mark.parametrize("ranks", LAUNCHES)
@pytest.mark.processes
def test_the_time_limit_stops_a_run_that_never_ends(tmp_path, store, undisturbed, ranks):
    function_job(tmp_path, hold=True)
    assert "Stopped by the time limit" in hpcopt_in(tmp_path, *RUN, "--time-limit", "2", ranks=ranks, expect=75).stderr
    release(tmp_path)
    hpcopt_in(tmp_path, *RUN)
    assert_same_results(store, undisturbed)


STUCK = {
    "in Python": "import time; time.sleep(1000)",
    "swallowing exceptions": "import time\nwhile True:\n try: time.sleep(1000)\n except BaseException: pass",
    "in native code": "import hashlib; hashlib.pbkdf2_hmac('sha512', b'a', b'b', 2**31 - 1)",
}


@pytest.mark.parametrize(
    ("where", "ranks"), [*((where, None) for where in STUCK), pytest.param("in native code", 2, marks=needs_mpi)]
)
def test_a_signal_stops_a_job_that_is_stuck_loading(tmp_path, where, ranks):
    function_job(tmp_path)
    write(tmp_path / "model.py", f"import os; open(f'held-{{os.getpid()}}', 'w').close()\n{STUCK[where]}\n")
    with Running(tmp_path, *RUN, ranks=ranks) as job:
        job.until(lambda: len(held(tmp_path)) == (ranks or 1), "loading began")
        job.process.terminate()
        assert job.finish() == 75
        assert "Stopped by SIGTERM before any run began" in job.output()
        assert "Traceback" not in job.output()


SLOW_TO_COMPILE = """
import math, hpcopt
step = lambda x, u, p: (x, sum(math.exp(-k * u[0]) for k in range(3000)))
problem = hpcopt.DiscreteModel(step, states={"x": 1}, controls={"u": (0, 1)})
"""


def test_the_time_limit_stops_compiling(tmp_path, store):
    (tmp_path / "slow.py").write_text(SLOW_TO_COMPILE)
    (tmp_path / "job.toml").write_text('[problem]\nname = "slow.py"\n[solver]\nname = "sa"\n')
    cold = environment(HPCOPT_CACHE=tmp_path / "cache")
    said = hpcopt_in(tmp_path, *RUN, "--time-limit", "2", expect=75, env=cold).stderr
    assert said == "Stopped by the time limit before any run began. Repeat the same command to go on.\n"
    assert not store.exists()


@pytest.mark.parametrize("ranks", LAUNCHES)
def test_ctrl_c_stops_a_kernel_that_would_run_for_days(tmp_path, ranks):
    kernel_job(tmp_path)
    with Running(tmp_path, *RUN, "--set", "solver.chain=1000000000", ranks=ranks) as job:
        job.until(lambda: any(p.cpu_times().user > 0.2 for p in job.roles().get("computing", [])), "the kernel ran")
        job.process.send_signal(signal.SIGINT)
        assert job.finish() == 75


@pytest.mark.parametrize(
    ("victim", "ranks"),
    [("rank 0", None), *(pytest.param(role, 2, marks=needs_mpi) for role in ("launcher", "rank 0", "worker"))],
)
def test_kill_9_loses_nothing_that_was_saved(tmp_path, store, undisturbed, victim, ranks):
    function_job(tmp_path, hold=True)
    with Running(tmp_path, *RUN, ranks=ranks) as job:
        await_results_and_hold(job, tmp_path, store)
        saved = done(store)
        job.roles()[victim][0].kill()
        assert job.finish() not in (0, 1, 2)
    assert done(store) >= saved
    assert_resumes(tmp_path, store, undisturbed)


@pytest.mark.parametrize("ranks", LAUNCHES)
def test_a_killed_computing_process_is_replaced(tmp_path, store, undisturbed, ranks):
    function_job(tmp_path, hold=True)
    with Running(tmp_path, *RUN, ranks=ranks) as job:
        await_results_and_hold(job, tmp_path, store)
        next(process for process in job.family() if process.pid in held(tmp_path)).kill()
        release(tmp_path)
        assert job.finish() == 0
    assert_same_results(store, undisturbed)


def test_a_stop_ends_the_programs_that_a_run_started(tmp_path):
    function_job(tmp_path)
    write(tmp_path / "model.py", "import subprocess\ndef measure(x): subprocess.run(['sleep', '1000'])\n")
    with Running(tmp_path, *RUN) as job:
        job.until(lambda: job.count("sleep") == 1, "the program started")
        job.process.terminate()
        assert job.finish() == 75


@pytest.mark.parametrize("ranks", LAUNCHES)
def test_kill_9_ends_the_programs_that_a_run_started(tmp_path, ranks):
    function_job(tmp_path)
    write(tmp_path / "model.py", "import subprocess\ndef measure(x): subprocess.run(['sleep', '1000'])\n")
    with Running(tmp_path, *RUN, ranks=ranks) as job:
        job.until(lambda: job.count("sleep") == (ranks or 1), "the programs started")
        job.roles()["rank 0"][0].kill()
        assert job.finish() not in (0, 1, 2)


@pytest.mark.long
@needs_mpi
def test_a_kernel_job_survives_a_kill_then_a_signal_then_a_change_of_ranks(tmp_path, store):
    kernel_job(tmp_path)
    hpcopt_in(tmp_path, *RUN, *LONGER, "-o", "undisturbed.h5")
    for ranks, number in ((2, signal.SIGKILL), (None, signal.SIGUSR1)):
        before = done(store)
        with Running(tmp_path, *RUN, *LONGER, ranks=ranks) as job:
            job.until(lambda before=before: done(store) > before, "more runs were saved")
            job.roles()["rank 0"][0].send_signal(number)
            assert job.finish() != 0
    assert hpcopt.status(store).missing
    hpcopt_in(tmp_path, *RUN, *LONGER, ranks=3)
    assert_same_results(store, tmp_path / "undisturbed.h5")


@pytest.mark.parametrize("when", ["while runs go on", "after the last run"])
def test_kill_9_during_a_rebuild(tmp_path, store, when):
    """A large journal starts the rebuild early. Many small results make it late, and slow."""
    result = "rng.random(100_000)" if when == "while runs go on" else "{f'v{n}': rng.random() for n in range(200)}"
    function_job(tmp_path)
    write(tmp_path / "model.py", f"def measure(x, rng): return {result}\n")
    hpcopt_in(tmp_path, *RUN, "-o", "undisturbed.h5")
    with Running(tmp_path, *RUN) as job:
        job.until(lambda: store.exists() and list(store.parent.glob("*.rebuilding")), "the rebuild began")
        job.process.kill()
        job.finish()
    assert list(store.parent.glob("*.rebuilding"))
    saved = done(store)
    assert saved > 0 if when == "while runs go on" else saved == 16
    assert hpcopt.run(tmp_path / "job.toml", store, quiet=True).computed == 16 - saved
    assert_same_results(store, tmp_path / "undisturbed.h5")
    assert [path.name for path in store.parent.iterdir()] == ["job.h5"]


@pytest.mark.parametrize("damage", ["cut", "flipped"])
def test_a_damaged_journal_is_recomputed_with_a_warning(tmp_path, store, undisturbed, damage):
    function_job(tmp_path, hold=True)
    with Running(tmp_path, *RUN) as job:
        await_results_and_hold(job, tmp_path, store)
    saved, journal = done(store), store.with_name("job.h5.journal")
    content = journal.read_bytes()
    journal.write_bytes(content[:-1] + (bytes([content[-1] ^ 1]) if damage == "flipped" else b""))
    assert done(store) < saved
    release(tmp_path)
    assert "cut short or damaged" in hpcopt_in(tmp_path, *RUN).stderr
    assert_same_results(store, undisturbed)
