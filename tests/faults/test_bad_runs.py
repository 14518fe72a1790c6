"""Runs that raise, return NaN, hang or crash, and more ranks than there is work for."""

import re
import socket

import pytest
from commands import assert_same_results, hpcopt_in, needs_mpi, opened, write
from faults.rig import LAUNCHES, calls, environment, function_job, kernel_job

import hpcopt

RUN = ("run", "job.toml", "-q")
TROUBLES = {
    "raise": 'model.py", line 15, in measure\n    raise ValueError("five is unlucky")',
    "nan": "returned NaN",
    "hang": "exceeded runs.time_limit = 1 s",
    "segfault": "crashed its process twice (signal 11",
    "exit": "crashed its process twice (exit status 3)",
}


@pytest.mark.parametrize("ranks", LAUNCHES)
@pytest.mark.parametrize("trouble", TROUBLES)
def test_a_bad_run_is_named_and_the_rest_go_on(tmp_path, store, undisturbed, trouble, ranks):
    job = function_job(tmp_path)
    limit = ("--set", "runs.time_limit=1") if trouble == "hang" else ()
    said = hpcopt_in(tmp_path, *RUN, *limit, ranks=ranks, expect=1, env=environment(TROUBLE=trouble)).stderr
    assert re.search(rf"Failed at x=5, run 0 \(rank [01] on {re.escape(socket.gethostname())}\)", said)
    assert said.count(TROUBLES[trouble]) == 1
    results = opened(store)
    assert results.status.values.tolist() == [[2, 2] if x == 5 else [1, 1] for x in range(8)]
    assert results.value.sel(x=5).isnull().all()
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        calls(tmp_path)
        assert hpcopt.run(job, quiet=True).exit_status == 1
        assert calls(tmp_path) == 0
        assert hpcopt.run(job, retry_failed=True, quiet=True).exit_status == 0
        assert calls(tmp_path) == 2
    assert_same_results(store, undisturbed)


@pytest.mark.parametrize("ranks", LAUNCHES)
@pytest.mark.processes
def test_a_typo_stops_the_job_with_one_traceback_and_mending_it_is_enough(tmp_path, store, undisturbed, ranks):
    function_job(tmp_path)
    write(tmp_path / "model.py", "def measure(x): return xx\n")
    said = hpcopt_in(tmp_path, *RUN, "--set", "runs.count=1000000", ranks=ranks, expect=1).stderr
    assert said.count("Traceback") == 1
    assert "Every run tried failed" in said
    assert 0 < hpcopt.status(store).failed < 1000
    function_job(tmp_path)
    hpcopt_in(tmp_path, *RUN)
    assert_same_results(store, undisturbed)


@pytest.mark.processes
def test_a_job_whose_every_run_crashes_stops_too(tmp_path, store):
    function_job(tmp_path)
    write(tmp_path / "model.py", "import os\ndef measure(x): os.abort()\n")
    assert "Every run tried failed" in hpcopt_in(tmp_path, *RUN, "--set", "runs.count=1000000", expect=1).stderr


def test_a_bad_start_of_the_grid_is_not_taken_for_a_typo(tmp_path, store):
    function_job(tmp_path)
    write(tmp_path / "model.py", "def measure(x): return 1 / (x // 6)\n")
    hpcopt_in(tmp_path, *RUN, "--set", "runs.count=500", expect=1)
    assert hpcopt.status(store)[:3] == (1000, 3000, 0)


BRITTLE = """
    import math
    import hpcopt

    def cost(x, p):
        if p.mode == 1:
            raise ValueError("mode one")
        if p.mode == 2:
            return math.nan
        total = x[0] ** 2
        while p.mode == 3 and total >= 0:
            total = abs(math.sin(total + 1))
        return total

    problem = hpcopt.CostFunction(cost, [(0, 1)], parameters={"mode": 0})
"""


@pytest.mark.parametrize("ranks", LAUNCHES)
@pytest.mark.processes
def test_compiled_runs_that_raise_give_nan_or_hang_fail_alone(tmp_path, store, ranks):
    write(tmp_path / "own.py", BRITTLE)
    job = '[problem]\nname = "own.py"\n[solver]\nname = "sa"\nalpha = 0.5\n[sweep]\nmode = [0, 1, 2, 3, 4]\n'
    write(tmp_path / "job.toml", job + "[runs]\ncount = 2\ntime_limit = 0.7\n")
    said = hpcopt_in(tmp_path, *RUN, ranks=ranks, expect=1).stderr
    assert opened(store).status.values.tolist() == [[1, 1], [2, 2], [2, 2], [2, 2], [1, 1]]
    assert "mode one" in said
    assert re.search(r"mode=2.*not finite", said)
    assert re.search(r"mode=3.*exceeded runs.time_limit", said)


STIFF_IF_FAST = """
import math, hpcopt
def rates(state, p):
    return tuple(-p.rate * (x - 1) + 0.01 * sum(math.sin(x - k * y) for y in state) for k, x in enumerate(state))
model = hpcopt.ContinuousModel(rates, states={f"x{k}": 0 for k in range(14)}, parameters={"rate": 1, "samples": 2})
"""


@pytest.mark.long
def test_compiling_the_stiff_method_does_not_count_towards_a_runs_time_limit(tmp_path, store):
    write(tmp_path / "own.py", STIFF_IF_FAST)
    job = '[problem]\nname = "own.py:model"\n[simulate]\n[sweep]\nrate = [1, 2, 1e7, 3, 4]\n[runs]\ntime_limit = 1\n'
    write(tmp_path / "job.toml", job)
    hpcopt_in(tmp_path, *RUN, env=environment(HPCOPT_CACHE=tmp_path / "cache"))
    assert opened(store).trajectory.values[2, 0, :, -1] == pytest.approx(1, abs=1e-6)


@needs_mpi
@pytest.mark.parametrize(("make", "point"), [(function_job, "function.x=1"), (kernel_job, "solver.alpha=0.5")])
def test_one_rank_and_more_ranks_than_runs(tmp_path, make, point):
    make(tmp_path)
    for ranks in (1, 3):
        hpcopt_in(tmp_path, *RUN, "--set", point, "--set", "runs.count=1", "-o", f"{ranks}.h5", ranks=ranks)
    assert hpcopt.status(tmp_path / "3.h5").done == 1
    assert_same_results(tmp_path / "1.h5", tmp_path / "3.h5")
