"""The package as it is installed, away from the checkout."""

import os
import subprocess
import sys
import zipfile

import pytest
from commands import HPCOPT, JOBS, ROOT, hpcopt_in, opened, write

import hpcopt
from hpcopt.job import load_job


def test_a_wheel_runs_and_plots_the_quickstart(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    (folder := tmp_path / "work").mkdir()
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "PYTHONDONTWRITEBYTECODE": ""}
    where = subprocess.check_output(
        [sys.executable, "-c", "import hpcopt; print(hpcopt.__file__)"], cwd=folder, env=environment, text=True
    )
    assert where.startswith(str(tmp_path / "site"))
    hpcopt_in(folder, "example", "quickstart", env=environment)
    hpcopt_in(folder, "run", "quickstart.toml", "--set", "runs.count=2", env=environment)
    hpcopt_in(folder, "plot", "results/quickstart.h5", env=environment)
    hpcopt_in(folder, "report", "results/quickstart.h5", "-o", "page.html", env=environment)
    assert opened(folder / "results/quickstart.h5").cost.shape == (21, 21, 2)
    assert (folder / "results/quickstart.png").read_bytes().startswith(b"\x89PNG")


NEED_MORE = ("ebola", "sirc_control", "beds_policy", "beds_scenarios")  # public data, or another job's store


@pytest.mark.parametrize(
    "name", [job.stem for job in sorted(JOBS.glob("*.toml")) if not job.stem.startswith(NEED_MORE)]
)
def test_every_example_is_valid_where_it_is_copied(tmp_path, name):
    assert load_job(hpcopt.example(name, tmp_path)).study.total > 0


def test_an_example_never_overwrites_an_edit(tmp_path):
    write(tmp_path / "seir.py", "mine")
    with pytest.raises(hpcopt.InputError, match=r"seir\.py exists"):
        hpcopt.example("own_model", tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_one_process_needs_no_mpi_library(tmp_path):
    without = os.environ | {"MPI4PY_LIBMPI": str(tmp_path / "no-such-library.so")}
    assert subprocess.run([sys.executable, "-c", "from mpi4py import MPI"], env=without, capture_output=True).returncode
    hpcopt.example("function", tmp_path)
    hpcopt_in(tmp_path, "run", "function.toml", "--set", "runs.count=2", env=without)
    assert hpcopt.status(tmp_path / "results/function.h5").done == 468


def test_help_loads_no_heavy_library():
    loaded = subprocess.run(
        [sys.executable, "-X", "importtime", *HPCOPT[1:], "--help"], capture_output=True, text=True, check=True
    )
    assert "click" in loaded.stderr
    assert "numpy" not in loaded.stderr


def test_plan_counts_the_job_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = hpcopt.plan(JOBS / "sir1p_ga.toml", seconds=0.5)
    assert (found.points, found.runs) == (441, 220_500)
    assert min(found.core_hours, found.store_bytes, found.sampled_runs) > 0
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(hpcopt.InputError, match="ZeroDivisionError"):
        hpcopt.plan({"function": {"call": lambda: 1 / 0}})
