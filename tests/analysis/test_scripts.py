import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from analysis.synthetic_stores import axis, coin_runs, exact, study, write
from commands import JOBS

import hpcopt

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


@pytest.fixture
def printed(tmp_path, monkeypatch, capsys):
    """Runs shipped jobs with overrides, then a script in this process. Gives its table rows and its figures' names."""

    def run_here(script, **jobs):
        for job, overrides in jobs.items():
            hpcopt.run(JOBS / f"{job}.toml", tmp_path / f"{job}.h5", overrides=overrides, quiet=True)
        monkeypatch.syspath_prepend(SCRIPTS)
        monkeypatch.setattr(sys, "argv", [script, "--results", str(tmp_path), "--figures", str(tmp_path)])
        runpy.run_path(str(SCRIPTS / script))
        rows = [line[2:-2].split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
        return rows, sorted(file.stem for file in tmp_path.glob("*.png"))

    return run_here


SHORT_ANNEALING = {"solver.alpha": 0.9, "solver.max_steps": 10, "runs.count": 1}


def test_the_scenarios_cost_what_the_report_prints(printed):
    rows, figures = printed("scenarios.py", sir1p_constant={}, sir2p_closed={}, compare_sir2p_sa=SHORT_ANNEALING)
    fixed = rows[2:-1]
    assert [float(row[1]) for row in fixed] == pytest.approx([float(row[2]) for row in fixed], rel=1e-12)
    assert [row[3] for row in fixed] == ["17.9 on day 5", "48.1 on day 5", "693.5 on day 13", "511.9 on day 11"]
    assert figures == ["sir1p_constant", "sir2p_closed"]


def test_the_strategy_for_sis2p_starts_from_100_infected_and_spares_patch_y(printed):
    rows, figures = printed("sis2p_strategy.py", sis2p_strategy=SHORT_ANNEALING)
    last_day = {(row[0], row[1]): int(row[-1]) for row in rows[2:]}
    assert last_day["infected in both patches", "no control"] == 2634
    assert last_day["infected in y", "best controls"] < last_day["infected in y", "no control"] == 1315
    assert figures == ["sis2p_strategy"]


def test_sirc_sets_each_method_beside_its_published_ratio(printed):
    once = {"runs.count": 1}
    rows, figures = printed("sirc.py", sirc_ce=once | {"solver.iterations": 1}, sirc_lbfgs=once)
    assert [row[7] for row in rows[2:]] == ["0.381", "0.386", "0.414", "0.818", "0.817", "0.822"]
    assert [(row[0], row[6]) for row in rows if row[1] == "lbfgs"] == [("start", "0.350"), ("developed", "0.785")]
    assert figures == ["sirc", "sirc_states"]


def test_the_comparison_scores_sir2p_by_the_reference_of_the_report(printed, tmp_path):
    costs = [[4.52405, 4.52445, 4.52485]]  # the second hits by that reference, and not by the best known cost
    for name in (f"{problem}_{solver}" for problem in ("sir1p", "sir2p", "sis2p") for solver in ("ga", "sa")):
        write(tmp_path / f"compare_{name}.h5", study(count=3), coin_runs([1], 3) | {"cost": costs})
    rows, _ = printed("ga_against_sa.py")
    assert ["sir2p", "ga", "3", "4.52445", "4.52412", "4.0e-04", "7.1e-04", "66.7 %", "78.1 %"] in rows
