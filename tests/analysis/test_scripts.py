import subprocess
import sys
from pathlib import Path

from analysis.synthetic_stores import axis, exact

SCRIPTS = Path(__file__).parents[2] / "analysis"


def run(script, *arguments):
    return subprocess.run([sys.executable, SCRIPTS / script, *arguments], capture_output=True, text=True)


def test_sweeps_asks_for_missing_stores_and_then_draws_them(tmp_path):
    folders = ("--results", tmp_path, "--figures", tmp_path / "figures")
    names = [f"{problem}_{solver}" for problem in ("sir1p", "sir2p", "sis2p") for solver in ("ga", "sa")]
    for name in names[1:]:
        exact(tmp_path / f"{name}.h5", [0, 60], 60, [axis("solver.alpha", [0.9, 0.99])])
    refused = run("sweeps.py", *folders)
    assert refused.returncode == 2
    assert [line.split()[:3] for line in refused.stderr.splitlines()[1:]] == [["hpcopt", "run", "jobs/sir1p_ga.toml"]]
    exact(tmp_path / "sir1p_ga.h5", [0, 30], 60)
    assert "| sir1p_ga | 60 | x=1 | 50 % | 1,000 | none |" in run("sweeps.py", *folders).stdout
    assert sorted(file.stem for file in (tmp_path / "figures").iterdir()) == sorted(names)
