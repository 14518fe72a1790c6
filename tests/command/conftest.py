import pytest


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The node's scratch space. The test works in the folder beside it."""
    (tmp_path / "work").mkdir()
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setenv("SLURM_TMPDIR", str(folder))
    return folder
