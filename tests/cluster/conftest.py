import os

import pytest
from cluster.slurm_rig import library_named, slurm_cluster

OTHER = os.environ.get("HPCOPT_TEST_MPI", "").partition(":")[0]


@pytest.fixture(scope="session")
def cluster():
    with slurm_cluster() as started:
        yield started


@pytest.fixture
def slurm(cluster):
    yield cluster
    cluster.call("/", "scancel", "--partition=test")


@pytest.fixture(scope="session", params=[OTHER] if OTHER else ["MPICH", "Open MPI"])
def library(request, tmp_path_factory):
    return library_named(request.param, tmp_path_factory.mktemp("mpi"))
