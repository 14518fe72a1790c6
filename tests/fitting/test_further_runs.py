"""Profiles and the bootstrap as runs of the job: the same bits however they are run, and never lost."""

import signal
import subprocess
import time

import numpy as np
import pytest
import xarray as xr
from commands import assert_same_results, command, hpcopt_in, needs_mpi, opened, write
from fitting.synthetic_fits import line_data, line_job

import hpcopt

# The derived quantity is computed in Python. So it can hold the last run of one fit, or fail it.
MODEL = """
import os, sys, time
import hpcopt

def ratio(p):
    frame = sys._getframe()
    while frame and frame.f_code.co_name != "conclude":
        frame = frame.f_back
    if frame and p.beta > 0.55:
        while os.path.exists("hold"):
            open("held", "w").close()
            time.sleep(0.02)
        if os.path.exists("fail"):
            raise ValueError("no ratio")
    return p.beta * p.infectious_days
"""


@pytest.fixture
def job(tmp_path):
    path = hpcopt.example("fit_districts", tmp_path)
    model = (tmp_path / "seir_fit.py").read_text().replace("lambda p: p.beta * p.infectious_days", "ratio")
    write(tmp_path / "seir_fit.py", MODEL + model)
    hpcopt_in(tmp_path, "run", path, "-o", "alone.h5")
    return path


@needs_mpi
def test_ranks_shards_and_growth_give_the_same_bits(job, tmp_path):
    hpcopt_in(tmp_path, "run", job, "-o", "ranks.h5", ranks=3)
    assert_same_results(tmp_path / "ranks.h5", tmp_path / "alone.h5")

    hpcopt.run(job, tmp_path / "grown.h5", overrides={"runs.count": 1, "fit.bootstrap": 0}, quiet=True)
    hpcopt.run(job, tmp_path / "grown.h5", overrides={"runs.count": 2}, quiet=True)
    hpcopt.run(job, tmp_path / "grown.h5", quiet=True)
    grown, alone = (opened(tmp_path / name).dropna("profile_step", how="all") for name in ("grown.h5", "alone.h5"))
    xr.testing.assert_equal(grown, alone)

    shards = [hpcopt.run(job, tmp_path / f"{n}.h5", shard=(n, 2), quiet=True).store for n in (1, 2)]
    hpcopt.merge(shards, tmp_path / "merged.h5")
    assert "4 of the fits lack intervals" in hpcopt_in(tmp_path, "status", "merged.h5").stdout
    with pytest.warns(UserWarning, match="lack intervals"):
        assert hpcopt.analysis.estimates(tmp_path / "merged.h5").lower.isnull().all()
    assert "<img" in hpcopt.report(tmp_path / "merged.h5").read_text("utf-8")
    hpcopt.run(job, tmp_path / "merged.h5", quiet=True)
    assert_same_results(tmp_path / "merged.h5", tmp_path / "alone.h5")
    assert "more for intervals" not in hpcopt_in(tmp_path, "run", job, "-o", "merged.h5").stdout


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_a_stopped_job_keeps_its_further_runs(job, tmp_path, stop):
    (tmp_path / "hold").touch()
    with subprocess.Popen(command("run", job, "-o", "out.h5"), cwd=tmp_path) as process:
        while process.poll() is None and not (tmp_path / "held").exists():
            time.sleep(0.05)
        process.send_signal(stop)
    assert process.returncode == (75 if stop == signal.SIGTERM else -stop)
    (tmp_path / "hold").unlink()
    said = hpcopt_in(tmp_path, "run", job, "-o", "out.h5").stdout
    assert any(f"Computed 0 runs, and {left} more" in said for left in range(1, 5))  # of 48
    assert_same_results(tmp_path / "out.h5", tmp_path / "alone.h5")
    assert [file.name for file in tmp_path.glob("out.h5*")] == ["out.h5"]


def test_a_further_run_that_fails_costs_only_its_own_fit(job, tmp_path):
    (tmp_path / "fail").touch()
    finished = hpcopt_in(tmp_path, "run", job, "-o", "out.h5", expect=1)
    assert "no ratio" in finished.stderr
    assert "Unfinished: 1 fit without intervals" in finished.stdout
    (tmp_path / "fail").unlink()
    assert "and 1 more" in hpcopt_in(tmp_path, "run", job, "-o", "out.h5").stdout
    assert_same_results(tmp_path / "out.h5", tmp_path / "alone.h5")


def test_intervals_of_a_start_that_has_been_beaten_are_not_shown(tmp_path):
    job, store = line_job(line_data()) | {"solver": {"max_evaluations": 2}}, tmp_path / "line.h5"
    hpcopt.run(job | {"runs": {"count": 1}}, store, quiet=True)
    hpcopt.run(job | {"runs": {"count": 200}}, store, shard=(1, 2), quiet=True)
    assert np.isnan(hpcopt.load(store).estimate_lower).all()


def test_other_data_or_bounds_are_refused_but_not_another_order_of_rows(tmp_path):
    store = hpcopt.run(line_job(line_data()), tmp_path / "line.h5", quiet=True).store
    assert hpcopt.run(line_job(line_data()[::-1]), store, quiet=True).computed == 0
    for other in (
        line_job(line_data(seed=2)),
        line_job(line_data(), end=15),
        line_job(line_data(), free={"slope": (0, 9)}),
    ):
        with pytest.raises(hpcopt.InputError, match="holds a different job"):
            hpcopt.run(other, store, quiet=True)
