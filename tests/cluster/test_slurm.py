"""On a real one-node Slurm cluster."""

import re

import numpy as np
import pytest
from cluster.slurm_rig import log_of
from commands import HPCOPT, ROOT, assert_same_results, hpcopt_in
from faults.rig import done, function_job, held, kernel_job, release, wait_until

import hpcopt
from hpcopt.job import load_job
from hpcopt.solvers.run import Run
from hpcopt.store import Store
from hpcopt.store.codec import decode_checkpoint

pytestmark = [pytest.mark.long, pytest.mark.waits]
SUBMIT = [*HPCOPT, "submit", "job.toml", "--tasks", "2", "--time", "20"]
COMPLETE = ("COMPLETED", 0, 0)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    hpcopt_in(folder, "run", function_job(folder), "-q")
    return folder / "results" / "job.h5"


def await_hold(folder):
    wait_until(lambda: held(folder), "a run to reach the hold")
    for path in folder.glob("held-*"):
        path.unlink()


@pytest.mark.parametrize("launcher", ["srun", "mpiexec"])
def test_a_submitted_job_completes_with_the_numbers_of_a_local_run(slurm, tmp_path, launcher):
    kernel_job(tmp_path)
    hpcopt_in(tmp_path, "run", "job.toml", "-o", "local.h5", "--set", "runs.seed=7", "-q")
    job = slurm.queue(tmp_path, *SUBMIT, "--launcher", launcher, "--set", "runs.seed=7", "--setup", "echo set up")
    assert slurm.wait(job) == [COMPLETE], log_of(tmp_path)
    log = (tmp_path / "results" / f"job-{job}.out").read_text()
    assert log.startswith("set up\n")
    assert log.count("on 2 cores") == 1
    assert_same_results(tmp_path / "results" / "job.h5", tmp_path / "local.h5")


@pytest.mark.parametrize("launcher", ["srun", "mpiexec"])
def test_a_signalled_job_saves_requeues_and_completes(slurm, tmp_path, undisturbed, launcher):
    function_job(tmp_path, hold=True)
    job = slurm.queue(tmp_path, *SUBMIT, "--launcher", launcher)
    await_hold(tmp_path)
    assert slurm.step_daemons(job)
    wait_until(lambda: done(tmp_path / "results" / "job.h5"), "a result")
    slurm.call("/", "scancel", "--batch", "--signal=USR1", job)
    slurm.await_requeue(job)
    assert "Stopped by SIGUSR1" in log_of(tmp_path)
    assert 0 < done(tmp_path / "results" / "job.h5") < 16
    release(tmp_path)
    slurm.start_now(job)
    assert slurm.wait(job) == [("COMPLETED", 0, 1)], log_of(tmp_path)
    assert "Stopped by SIGUSR1" in log_of(tmp_path)
    assert_same_results(tmp_path / "results" / "job.h5", undisturbed)


def test_a_dead_rank_is_requeued_but_only_as_often_as_allowed(slurm, tmp_path):
    function_job(tmp_path, hold=True)
    job = slurm.queue(tmp_path, *SUBMIT, "--requeues", "1")
    await_hold(tmp_path)
    claim = (tmp_path / "results" / "job.h5.claim").read_text()
    slurm.call("/", "bash", "-c", "kill -KILL " + re.search(r'"pid": (\d+)', claim)[1])
    slurm.await_requeue(job)
    for path in tmp_path.glob("held-*"):
        path.unlink()
    slurm.start_now(job)
    await_hold(tmp_path)
    slurm.call("/", "scancel", "--signal=USR1", job)
    assert slurm.wait(job) == [("FAILED", 75, 1)], log_of(tmp_path)
    assert "Submit the job again" in log_of(tmp_path)


def test_a_cancelled_job_saves_and_stays_cancelled(slurm, tmp_path):
    function_job(tmp_path, hold=True)
    job = slurm.queue(tmp_path, *SUBMIT)
    await_hold(tmp_path)
    assert "in use by a running job" in slurm.call(tmp_path, *SUBMIT, expect=2).stderr
    slurm.call("/", "scancel", job)
    ((state, _, restarts),) = slurm.wait(job)
    assert (state, restarts) == ("CANCELLED", 0)
    assert "Stopped by SIGTERM" in log_of(tmp_path)


def test_failed_runs_are_not_requeued(slurm, tmp_path):
    function_job(tmp_path)
    job = slurm.queue(tmp_path, *SUBMIT, "--setup", "export TROUBLE=raise", "--sbatch=--export=NONE")
    assert slurm.wait(job) == [("FAILED", 1, 0)], log_of(tmp_path)
    assert "five is unlucky" in log_of(tmp_path)


def test_shards_requeue_alone_and_merge_by_the_command_shown(slurm, tmp_path, undisturbed):
    function_job(tmp_path, hold=True)
    said = slurm.call(tmp_path, *HPCOPT, "submit", "job.toml", "--tasks", "1", "--array", "3").stdout
    job = re.search(r"batch job (\d+)", said)[1]
    # The two held runs fall to the second and the third shard, whose job id is also that of the array.
    wait_until(lambda: len(held(tmp_path)) == 2 and slurm.states(f"{job}_1") == ["COMPLETED"], "the shards")
    slurm.call("/", "scancel", "--batch", "--signal=USR1", f"{job}_3")
    slurm.await_requeue(f"{job}_3")
    release(tmp_path)
    slurm.start_now(f"{job}_3")
    assert sorted(slurm.wait(job)) == [COMPLETE, COMPLETE, ("COMPLETED", 0, 1)], log_of(tmp_path)
    slurm.call(tmp_path, "bash", "-c", said.partition("have ended: ")[2])
    assert_same_results(tmp_path / "results" / "job.h5", undisturbed)


def test_ranks_that_form_no_world_stop_with_advice(slurm, tmp_path):
    function_job(tmp_path)
    job = slurm.queue(tmp_path, *SUBMIT, "--mpi", "none")
    assert slurm.wait(job) == [("FAILED", 2, 0)], log_of(tmp_path)
    assert log_of(tmp_path).count("such as --mpi=pmi2") == 1
    assert not list(tmp_path.rglob("*.h5*"))


def test_one_process_in_a_larger_allocation_is_fine(slurm, tmp_path, undisturbed):
    function_job(tmp_path)
    job = slurm.queue(tmp_path, "sbatch", "--ntasks=3", "--wrap", "hpcopt run job.toml")
    assert slurm.wait(job) == [COMPLETE], log_of(tmp_path)
    assert_same_results(tmp_path / "results" / "job.h5", undisturbed)


@pytest.mark.parametrize("text", ['it\'s a "hetjob" 5%j #1 $(touch oops) `touch oops` é', "two\nlines\r\n\\ %x"])
def test_odd_names_stay_text(slurm, tmp_path, undisturbed, text):
    folder = tmp_path / text
    function_job(folder, name=f"{text}.toml")
    job = slurm.queue(folder, *HPCOPT, "submit", f"{text}.toml", "--tasks", "2", '--sbatch=--comment=a \\ "b" #c')
    assert slurm.wait(job) == [COMPLETE], log_of(tmp_path)
    assert "JobName=" + re.sub("[\r\n]", " ", text) + "\n" in slurm.show(job)
    assert 'Comment=a \\ "b" #c' in slurm.show(job)
    assert "16 of 16 runs done" in (folder / "results" / f"{text}-{job}.out").read_text()
    assert_same_results(folder / "results" / f"{text}.h5", undisturbed)
    assert not list(tmp_path.rglob("oops"))


def test_what_sbatch_refuses_is_passed_on(slurm, tmp_path):
    function_job(tmp_path)
    assert "invalid partition" in slurm.call(tmp_path, *SUBMIT, "--partition", "nowhere", expect=2).stderr


def test_the_sweep_script_requeues_and_completes(slurm, tmp_path, undisturbed):
    function_job(tmp_path, hold=True)
    job = slurm.queue(tmp_path, "sbatch", "--ntasks=2", ROOT / "slurm" / "sweep.sbatch", "job.toml", "-o", "my own.h5")
    await_hold(tmp_path)
    slurm.call("/", "scancel", "--batch", "--signal=USR1", job)
    slurm.await_requeue(job)
    release(tmp_path)
    slurm.start_now(job)
    assert slurm.wait(job) == [("COMPLETED", 0, 1)], log_of(tmp_path)
    assert_same_results(tmp_path / "my own.h5", undisturbed)


def test_the_calibration_script_requeues_and_goes_on_as_one_process_would(slurm, tmp_path):
    endless = {"runs.count": 1, "solver.generations": 10**8, "solver.spread": "population"}
    path, store = hpcopt.example("calibration", tmp_path), tmp_path / "results" / "calibration.h5"

    def saved():
        if not store.exists():
            return {"generation": 0}
        with Store(store) as opened:
            return next((decode_checkpoint(one)[0].state for one in opened.checkpoints().values()), {"generation": 0})

    options = [f"--set={name}={value}" for name, value in endless.items()]
    job = slurm.queue(tmp_path, "sbatch", "--ntasks=2", ROOT / "slurm" / "calibration.sbatch", path, *options)
    wait_until(lambda: saved()["generation"], "a generation to be saved")
    slurm.call("/", "scancel", "--signal=USR1", job)
    slurm.await_requeue(job)
    before = saved()["generation"]
    slurm.start_now(job)
    wait_until(lambda: saved()["generation"] > before, "a later generation to be saved")
    later = saved()
    slurm.call("/", "scancel", job)
    slurm.wait(job)

    alone = load_job(path, endless)
    task, point, key = alone.task, alone.study.values(0), alone.key(0)
    run, search = Run(task.assignment(point), key), task.solver.search
    state = search.begin(run)
    for _ in range(later["generation"]):
        state = search.advance(run, state, run.cost(search.candidates(run, state)))
    np.testing.assert_equal(later, state | run.state())


def test_the_array_script_completes_and_merges(slurm, tmp_path, undisturbed):
    function_job(tmp_path)
    script = ROOT / "slurm" / "array.sbatch"
    job = slurm.queue(tmp_path, "SHARDS=2", "sbatch", "--array=1-2", "--ntasks=2", script, "job.toml")
    assert slurm.wait(job) == [COMPLETE, COMPLETE], log_of(tmp_path)
    hpcopt_in(tmp_path, "merge", *tmp_path.glob("results/job.shard-*-of-2.h5"), "-o", "job.h5")
    assert_same_results(tmp_path / "job.h5", undisturbed)
