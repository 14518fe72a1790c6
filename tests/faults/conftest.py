import pytest
from commands import hpcopt_in
from faults.rig import function_job


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The store of the function job, from one process to which nothing happened."""
    folder = tmp_path_factory.mktemp("undisturbed")
    hpcopt_in(folder, "run", function_job(folder), "-q")
    return folder / "results" / "job.h5"


@pytest.fixture
def store(tmp_path):
    return tmp_path / "results" / "job.h5"
