"""One store, and a job that has changed: widening computes only what is new, and all else is refused."""

import re
import shutil

import pytest
import xarray as xr
from commands import assert_same_results, hpcopt_in, needs_mpi, opened, write
from faults.rig import MODEL, Running, calls, done, files_in, function_job, held, kernel_job, release

import hpcopt

RUN = ("run", "job.toml", "-q")


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(overrides=None, store=None):
    return hpcopt.run("job.toml", store, overrides=overrides, quiet=True)


FUNCTION_GROWTH = {
    "more runs": ({}, {"runs.count": 3}, 8),
    "wider": ({}, {"sweep.x": list(range(-1, 9))}, 4),
    "finer": ({}, {"sweep.x": {"start": 0, "stop": 7, "step": 0.5}}, 14),
    "reordered": ({}, {"sweep.x": list(range(7, -1, -1))}, 0),
    "fixed value to axis": ({"function.y": 2}, {"sweep.y": [1, 2, 3]}, 32),
    "default to axis": ({}, {"sweep.y": [0.5, 1]}, 16),
    "default spelt out": ({}, {"function.y": 1}, 0),
    "all at once": ({}, {"runs.count": 3, "sweep.y": [1, 2], "sweep.x": list(range(9))}, 38),
    "analysis only": ({}, {"success.reference": 3.0}, 0),
}
KERNEL_GROWTH = {
    "more runs": ({"runs.count": 70}, 90),
    "wider and finer": ({"sweep.alpha": [0.4, 0.5, 0.6, 0.7, 0.9]}, 80),
    "default to axis": ({"sweep.horizon": [10, 15, 20]}, 240),
}


@pytest.mark.parametrize("way", FUNCTION_GROWTH)
def test_growing_a_function_job_calls_it_only_for_new_cells(tmp_path, store, way):
    before, after, new = FUNCTION_GROWTH[way]
    function_job(tmp_path)
    run(before)
    calls(tmp_path)
    assert run(after).computed == calls(tmp_path) == new
    run(after, "at once.h5")
    assert_same_results(store, "at once.h5")


@pytest.mark.parametrize("way", KERNEL_GROWTH)
def test_growing_a_kernel_job_gives_the_store_of_one_run(tmp_path, store, way):
    after, new = KERNEL_GROWTH[way]
    kernel_job(tmp_path)
    run()
    assert run(after).computed == new
    run(after, "at once.h5")
    assert_same_results(store, "at once.h5")


def test_old_results_are_carried_over_and_not_computed_again(tmp_path, store):
    function_job(tmp_path)
    write(tmp_path / "model.py", "import time\ndef measure(x, y=1): return time.monotonic()\n")
    run()
    old = opened(store).value
    run({"runs.count": 3, "sweep.y": [0, 1], "sweep.x": [9, *range(8)]})
    xr.testing.assert_equal(opened(store).value.sel(y=1, x=old.x, run=old.run, drop=True), old)


@needs_mpi
def test_growing_a_killed_job_keeps_what_is_still_in_its_journal(tmp_path, store):
    function_job(tmp_path, hold=True)
    with Running(tmp_path, *RUN) as job:
        job.until(lambda: held(tmp_path) and done(store), "a run was held")
    saved = done(store)
    release(tmp_path)
    calls(tmp_path)
    hpcopt_in(tmp_path, *RUN, "--set", "runs.count=3", ranks=2)
    assert calls(tmp_path) == 24 - saved
    run({"runs.count": 3}, "at once.h5")
    assert_same_results(store, "at once.h5")


@pytest.mark.parametrize(
    ("make", "overrides", "named"),
    [
        (function_job, {"runs.seed": 2}, "runs.seed is 2, but the store has 1"),
        (function_job, {"runs.count": 1}, "runs.count is 1, but the store has 2"),
        (function_job, {"sweep.x": [0, 1, 2, 3, 4, 5, 6, 8]}, "function.x lacks the stored [7]"),
        (function_job, {"function.x": 3}, "function.x lacks"),
        (function_job, {"function.y": 2}, "function.y is 2"),
        (function_job, {"sweep.y": [2, 3]}, "function.y lacks the stored [1"),
        (kernel_job, {"problem.horizon": 10}, "problem.horizon is 10, but the store has 15"),
        (kernel_job, {"solver.acceptance": 0.5}, "solver.acceptance is 0.5"),
    ],
)
def test_any_other_change_is_refused_by_name(tmp_path, store, make, overrides, named):
    make(tmp_path)
    run()
    before = files_in(store.parent)
    with pytest.raises(hpcopt.InputError, match=re.escape(named)):
        run(overrides)
    assert files_in(store.parent) == before


@pytest.mark.parametrize(
    ("file", "text", "named"),
    [
        ("model.py", MODEL.replace("x * y", "x + y") + "    import helper\n", "the code in function.call's file"),
        ("helper.py", "SCALE = 2\n", "the code in helper.py"),
        ("data.csv", "1,3\n", "the data in runs.inputs"),
    ],
    ids=["model", "imported module", "data"],
)
def test_changed_code_or_data_is_refused(tmp_path, store, file, text, named):
    function_job(tmp_path)
    write(tmp_path / "model.py", MODEL + "    import helper\n")
    write(tmp_path / "helper.py", "SCALE = 1\n")
    write(tmp_path / "data.csv", "1,2\n")
    run({"runs.inputs": ["data.csv"]})
    before = files_in(store.parent)
    write(tmp_path / file, text)
    assert named in hpcopt_in(tmp_path, *RUN, "--set", "runs.inputs=data.csv", expect=2).stderr
    assert files_in(store.parent) == before


def test_a_new_comment_or_another_folder_is_no_change(tmp_path, store):
    function_job(tmp_path / "first")
    hpcopt.run("first/job.toml", quiet=True)
    write(tmp_path / "model.py", "\n    # a remark" + MODEL)
    shutil.copy("first/job.toml", tmp_path)
    assert run().computed == 0
