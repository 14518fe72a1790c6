import compileall
import gc
import os
from pathlib import Path

import pytest
import same_process
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")
same_process.install()


def pytest_sessionstart():
    """The tests start hundreds of commands, which must not each compile the package where Python keeps no bytecode."""
    if "PYTEST_XDIST_WORKER" not in os.environ:
        compileall.compile_dir(Path(__file__).parent.parent / "hpcopt", quiet=2)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    same_process.is_allowed = not item.get_closest_marker("processes")
    # Compiled code keeps millions of objects alive, which every collection and every fork would walk through.
    gc.freeze()


@pytest.fixture(scope="session")
def data_folder():
    """The public outbreak, population and migration tables, which the project does not ship."""
    folder = os.environ.get("HPCOPT_DATA")
    if not folder:
        pytest.skip("HPCOPT_DATA is not set (see CONTRIBUTING.md)")
    return Path(folder).resolve()
