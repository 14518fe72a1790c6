"""Stores of every kind that a release wrote from job files must resume, to the numbers that it gave."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import hpcopt

FOLDER = Path(__file__).with_name("released")
JOBS = sorted(job.stem for job in FOLDER.glob("*.toml"))
# The others go through numpy's or scipy's own arithmetic, whose last bits depend on the CPU.
EXACT = ("sa", "sa_own", "ga", "ga_own", "simulation", "function", "sampled")


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FOLDER, tmp_path / "released")


def assert_as_released(store, name):
    found, released = hpcopt.load(store), hpcopt.load(FOLDER / f"{name}.finished.h5")
    for variable in ["cost"] if name == "lbfgs" else released.data_vars:
        assert found[variable].dims == released[variable].dims
        np.testing.assert_allclose(found[variable], released[variable], rtol=0 if name in EXACT else 1e-7)


@pytest.mark.parametrize("name", JOBS)
def test_a_stopped_job_goes_on(folder, name):
    store = folder / f"{name}.h5"
    before = hpcopt.status(store)
    assert 0 < before.done < before.total
    result = hpcopt.run(folder / f"{name}.toml", store)
    assert (result.computed, result.done, result.exit_status) == (before.missing, before.total, 0)
    assert_as_released(store, name)
    assert hpcopt.run(folder / f"{name}.toml", store, quiet=True).computed == 0


def test_resuming_says_where_new_runs_differ_from_those_of_the_release(folder, capsys):
    for name in ("sa_own", "lbfgs", "seasonal"):
        hpcopt.run(folder / f"{name}.toml", folder / f"{name}.h5", quiet=True)
        said = capsys.readouterr().err
        assert ("other steps" in said, "last bits" in said) == (name == "lbfgs", name == "seasonal")


@pytest.mark.parametrize("name", ["sa", "sa_own", "ga", "ga_own"])
def test_a_new_store_has_the_bits_of_the_release(folder, name):
    hpcopt.run(folder / f"{name}.toml", folder / "new.h5", quiet=True)
    assert_as_released(folder / "new.h5", name)


@pytest.mark.parametrize("name", JOBS)
def test_a_finished_store_is_reported(folder, name):
    page = hpcopt.report(folder / f"{name}.finished.h5").read_text("utf-8")
    assert "<img" in page


def test_a_store_keeps_its_log_scaled_points_as_it_grows(folder):
    store, more = folder / "sampled.finished.h5", {"points.count": 32}
    before = hpcopt.load(store).rate.values
    assert hpcopt.run(folder / "sampled.toml", store, overrides=more, quiet=True).computed == 32
    fresh = hpcopt.load(hpcopt.run(folder / "sampled.toml", folder / "new.h5", overrides=more, quiet=True).store).rate
    np.testing.assert_array_equal(hpcopt.load(store).rate, [*before, *fresh[16:]])
    assert (before != fresh[:16]).any()
    np.testing.assert_allclose(before, fresh[:16], rtol=1e-14)
