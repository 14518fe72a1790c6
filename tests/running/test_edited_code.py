"""An edit must never meet stale compiled code, nor the results of the code before it."""

import os

import pytest
from commands import hpcopt_in, opened, write

import hpcopt

FILES = {
    "model.py": """
        from pathlib import Path

        import hpcopt
        import rates
        from shapes import bend

        OFFSET = float(Path(__file__).with_name("offset.txt").read_text())

        def step(state, control, p):
            return state, 1 * rates.WEIGHT * bend(control[0]) + OFFSET

        problem = hpcopt.DiscreteModel(step, states={"x": 0}, controls={"u": (0, 1)}, parameters={"horizon": 2})
        """,
    "rates.py": "WEIGHT = 1.0",
    "shapes.py": "import numba\n\n@numba.njit\ndef bend(u):\n    return 1 * u",
    "offset.txt": "1",
    "job.toml": '[problem]\nname = "model.py:problem"\n[simulate]\nu = 1',
}


def edit_unnoticeably(path):
    """The same size and time stamp, which is all that .pyc files and numba's own cache look at."""
    before = path.stat()
    path.write_text(path.read_text().replace("1", "5", 1))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.fixture
def folder(tmp_path):
    for name, text in FILES.items():
        write(tmp_path / name, text)
    return tmp_path


@pytest.mark.parametrize("edited", ["model.py", "rates.py", "shapes.py", "offset.txt"])
def test_an_edit_is_seen_in_the_same_process(folder, edited):
    hpcopt.run(folder / "job.toml", folder / "old.h5", quiet=True)
    before = (folder / "old.h5").read_bytes()
    edit_unnoticeably(folder / edited)
    with pytest.raises(hpcopt.InputError, match=r"different job: the (code|data)"):
        hpcopt.run(folder / "job.toml", folder / "old.h5", overrides={"runs.count": 2})
    hpcopt.run(folder / "job.toml", folder / "new.h5", quiet=True)
    assert (folder / "old.h5").read_bytes() == before
    assert [opened(folder / name).cost.item() for name in ("old.h5", "new.h5")] == [2, 6]


@pytest.mark.processes
def test_an_edit_is_seen_by_a_new_process(folder):
    hpcopt_in(folder, "run", "job.toml")
    edit_unnoticeably(folder / "rates.py")
    assert "rates.py" in hpcopt_in(folder, "run", "job.toml", expect=2).stderr
    hpcopt_in(folder, "run", "job.toml", "-o", "new.h5")
    assert opened(folder / "new.h5").cost.item() == 6


def test_comments_line_endings_and_a_move_are_no_edit(folder):
    hpcopt.run(folder / "job.toml", folder / "old.h5", quiet=True)
    (folder / "rates.py").write_text("# Per day\n\nWEIGHT = 1.0  # measured\n", encoding="utf-8-sig", newline="\r\n")
    moved = folder.rename(folder.with_name(folder.name + " moved"))
    assert hpcopt.run(moved / "job.toml", moved / "old.h5", overrides={"runs.count": 2}, quiet=True).computed == 1


def test_a_function_redefined_in_a_notebook_is_another_job(tmp_path):
    def run(factor):
        return hpcopt.run({"function": {"call": lambda: 2.0 * factor}}, tmp_path / "out.h5", quiet=True)

    assert [run(1).computed, run(1).computed] == [1, 0]
    with pytest.raises(hpcopt.InputError, match="the code"):
        run(2)
