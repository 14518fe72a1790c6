import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    """The public outbreak, population and migration tables, which the project does not ship."""
    folder = os.environ.get("HPCOPT_DATA")
    if not folder:
        pytest.skip("HPCOPT_DATA is not set (see CONTRIBUTING.md)")
    return Path(folder).resolve()
