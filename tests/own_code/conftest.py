import os

import pytest
from commands import hpcopt_in, needs_mpi, write

import hpcopt


@pytest.fixture(params=["alone", "processes=2", pytest.param("mpiexec", marks=needs_mpi)])
def way(request):
    return request.param


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    """Writes model.py and a job, runs the job, and returns its store. Each of the three ways has real processes."""
    monkeypatch.chdir(tmp_path)

    def run(model, job, way=None, expect=0, store="out.h5", **options):
        if model:
            write(tmp_path / "model.py", model)
        write(tmp_path / "job.toml", job)
        if way == "processes=2":
            assert hpcopt.run("job.toml", store, processes=2).exit_status == expect
        else:
            ranks = 2 if way == "mpiexec" else None
            options = {"env": os.environ} | options if way else options
            finished = hpcopt_in(tmp_path, "run", "job.toml", "-o", store, ranks=ranks, expect=expect, **options)
            run.said = finished.stdout + finished.stderr
        return hpcopt.load(store) if (tmp_path / store).exists() else None

    return run
