"""Ranks that are frozen, under a real mpiexec. Nodes that are cut off are in tests/cluster."""

import time

import pytest
from commands import assert_same_results, hpcopt_in, needs_mpi, write
from faults.rig import Running, calls, function_job, held, release

import hpcopt

pytestmark = [pytest.mark.processes, needs_mpi, pytest.mark.long, pytest.mark.waits]
RUN = ("run", "job.toml", "--silence-limit", "3")


def await_both_held(job, folder):
    job.until(lambda: len(held(folder)) == 2 and "worker" in job.roles(), "both ranks were held")


def freeze(rank):
    family = [rank, *rank.children(recursive=True)]
    for process in family:
        process.suspend()
    return family


def test_a_frozen_rank_loses_its_work_to_the_others(tmp_path, store, undisturbed):
    function_job(tmp_path, hold="all")
    with Running(tmp_path, *RUN, "-n", "2") as job:
        await_both_held(job, tmp_path)
        freeze(job.roles()["worker"][0])
        release(tmp_path)
        assert job.finish() == 0
        assert "has been silent for 3 s" in job.output()
        assert "Computed 16 runs" in job.output()
    assert_same_results(store, undisturbed)
    assert [path.name for path in store.parent.iterdir()] == ["job.h5"]


def test_a_rank_that_speaks_again_is_taken_back(tmp_path, store, undisturbed):
    function_job(tmp_path, hold="all")
    with Running(tmp_path, *RUN, "-n", "2") as job:
        await_both_held(job, tmp_path)
        family = freeze(job.roles()["worker"][0])
        job.until(lambda: "has been silent" in job.output(), "the rank was missed")
        for process in family:
            process.resume()
        job.until(lambda: len(held(tmp_path)) == 3, "it took up its run again, in a new process")
        release(tmp_path)
        assert job.finish() == 0
        assert "no longer answer" not in job.output()
        assert "Computed 16 runs" in job.output()
    assert_same_results(store, undisturbed)


def test_neither_long_runs_nor_a_suspended_job_are_silence(tmp_path, store, undisturbed):
    function_job(tmp_path, hold="all")
    with Running(tmp_path, *RUN, "-n", "2") as job:
        await_both_held(job, tmp_path)
        time.sleep(5)
        family = freeze(job.process)
        time.sleep(5)
        for process in family:
            process.resume()
        time.sleep(1)
        release(tmp_path)
        assert job.finish() == 0
        assert "silent" not in job.output()
    assert calls(tmp_path) == 16
    assert_same_results(store, undisturbed)


def test_workers_that_lose_rank_0_end_the_job(tmp_path, store, undisturbed):
    function_job(tmp_path, hold="all")
    with Running(tmp_path, *RUN, "-n", "2") as job:
        await_both_held(job, tmp_path)
        freeze(job.roles()["rank 0"][0])
        assert job.finish() not in (0, 1, 2)
        assert "has not heard from rank 0 for 4 s" in job.output()
    release(tmp_path)
    hpcopt_in(tmp_path, *RUN)
    assert_same_results(store, undisturbed)


def test_a_lost_run_goes_on_from_its_checkpoint(tmp_path, store):
    model = """
        import os, time
        import hpcopt

        def cost(x):
            with open(f"calls-{os.getpid()}", "a") as calls:
                calls.write(".")
            time.sleep(0.02 * os.path.exists("slow"))
            return float(x[0] ** 2 + x[1] ** 2)

        problem = hpcopt.CostFunction(cost, [(-1, 1), (-1, 1)])
    """
    write(tmp_path / "model.py", model)
    solver = 'name = "de"\npopulation = 8\nmax_evaluations = 600\nspread = "runs"'
    write(tmp_path / "job.toml", f'[problem]\nname = "model.py"\n[solver]\n{solver}\n[runs]\ncount = 2\n')

    def evaluations():
        return sum(path.stat().st_size for path in tmp_path.glob("calls-*"))

    def checkpoints():
        with hpcopt.store.Store(store) as opened:
            return len(opened.checkpoints())

    hpcopt_in(tmp_path, *RUN, "-o", "undisturbed.h5")
    whole = evaluations()
    (tmp_path / "slow").touch()
    with Running(tmp_path, *RUN, "-n", "2") as job:
        job.until(lambda: store.exists() and checkpoints() == 2, "both runs were checkpointed")
        family = freeze(job.roles()["worker"][0])
        (tmp_path / "slow").unlink()
        assert job.finish() == 0
    lost = (tmp_path / f"calls-{family[-1].pid}").stat().st_size
    assert evaluations() - 2 * whole < lost
    assert_same_results(store, tmp_path / "undisturbed.h5")
