import subprocess
import sys

import numpy as np
import pytest
from analysis.synthetic_stores import axis, coins, controlled, exact, replicated, replicated_flips, study, write
from matplotlib.text import Text
from scipy import stats

from hpcopt import analysis


def test_the_cheapest_reliable_setting_is_not_the_cheapest_that_looks_good(tmp_path):
    path = exact(tmp_path / "s.h5", [100, 460, 485, 500], 500, effort=[1, 2, 3, 4])
    found = analysis.recommend(path)
    (choice,) = found.choices
    assert (choice.cheapest, choice.best) == ({"x": 2}, {"x": 3})
    assert found.points.reliable.values.tolist() == [False, False, True, True]
    assert found.points.at_least[2] == pytest.approx(stats.beta.ppf(0.025 / 4, 485, 16))
    assert str(found).startswith("Use x=2: the cheapest of 2 settings whose hit rate is reliably above 90 %.")
    assert analysis.recommend(path, level=0.8).choices[0].cheapest == {"x": 1}


def test_too_few_runs_are_said_to_be_too_few(tmp_path):
    assert "at least 46 runs a point" in analysis.recommend(exact(tmp_path / "a.h5", [45, 0, 0], 45)).text
    assert analysis.recommend(exact(tmp_path / "b.h5", [46, 0, 0], 46)).choices[0].cheapest == {"x": 0}


def test_a_setting_at_the_level_is_seldom_recommended_though_the_best_of_many_looks_better(tmp_path):
    found = analysis.recommend(replicated_flips(tmp_path / "s.h5", [0.9] * 40, 300, 200))
    assert (found.points.hit_rate.max("x") > 0.92).mean() > 0.95
    assert np.mean([choice.cheapest is not None for choice in found.choices]) <= 0.05
    assert np.mean([choice.best_at_least > 0.9 for choice in found.choices]) <= 0.05


def test_the_region_holds_the_true_best_and_sheds_the_poor(tmp_path):
    path = replicated_flips(tmp_path / "s.h5", [0.701] + [0.7] * 30 + [0.3] * 5, 300, 150)
    region = analysis.recommend(path).points.contender
    assert region.isel(x=0).mean() >= 0.95
    assert region.isel(x=slice(31, None)).mean() < 0.05


def test_a_lucky_point_with_few_runs_is_not_the_best(tmp_path):
    path = exact(tmp_path / "s.h5", [2, 95, 0], 100, done=np.arange(100) < [[2], [100], [0]])
    found = analysis.recommend(path)
    assert found.choices[0].best == {"x": 1}
    assert found.points.contender.values.tolist() == [True, True, False]
    assert analysis.summary(path)[-1] == "Unfinished: this rests on 102 of 300 runs, with none at 1 point."


def test_each_problem_gets_its_own_answer(tmp_path):
    _, axes, job = replicated([0, 0], 6)
    path = exact(tmp_path / "s.h5", [200, 0, 0, 200] * 3, 200, axes, job=job)
    choices = analysis.recommend(path).choices
    assert [(choice.problem["copy"], choice.cheapest["x"]) for choice in choices] == [(n, n % 2) for n in range(6)]
    lines = analysis.summary(path)
    assert lines[0] == "For copy=0:"
    assert any(line.startswith("In all, 6 of 6 sets") for line in lines)


def test_a_sweep_of_the_problem_alone_gives_ranges(tmp_path):
    _, axes, job = replicated([0], 3)
    assert analysis.summary(exact(tmp_path / "s.h5", [10, 0, 40], 40, axes[:1], job=job)) == [
        "Hit rate: lowest 0 % at copy=1; highest 100 % at copy=2.",
        "It is reliably above 90 % at 1 of 3 points (95 % confidence for each).",
        "A hit is a cost within 0.001 of the given reference, 10.",
        "Best cost of each problem: lowest 10 at copy=0; highest 11 at copy=1.",
    ]


def test_summary_gives_the_lowest_cost_and_warns_of_a_negative_compartment(tmp_path):
    lines = analysis.summary(controlled(tmp_path / "s.h5", [4]))
    assert "Lowest cost: 10.0005; with no control, 99." in lines
    assert [line for line in lines if line.startswith("Warning")] == [
        "Warning: the trajectory with no control has a negative compartment (S), so it is not a real population."
    ]


def test_summary_of_a_function_gives_ranges_and_no_control_characters(tmp_path):
    grid = study([axis("function.name", ["a\x1b[2J", "b", "c"])], 2, "function")
    values = {"value": [[1, 3], [5, 7], [0, 0]], "curve": (("day",), np.zeros((3, 2, 4)))}
    assert analysis.summary(write(tmp_path / "s.h5", grid, values, failed=[[False], [False], [True]])) == [
        "Mean value: lowest 2 at name=a [2J; highest 6 at name=b.",
        "curve: for each run, an array over day (4).",
        "Failed, and left out: 2 runs.",
    ]


@pytest.mark.parametrize("kind", ["multistart", "simulation", "function"])
@pytest.mark.parametrize(("failed", "first"), [(False, "No run has finished yet."), (True, "No run has succeeded.")])
def test_stores_without_a_result(tmp_path, kind, failed, first):
    path = write(tmp_path / "s.h5", study([axis("solver.x", [1, 2])], 2, kind), {}, done=False, failed=failed)
    assert analysis.summary(path)[0] == first
    assert analysis.plot(path).read_bytes().startswith(b"\x89PNG")
    figure = analysis.figure(path)
    label, value = {
        "multistart": ("hit rate (%)", 0 if failed else np.nan),  # A failed run is a miss.
        "simulation": ("mean cost", np.nan),
        "function": ("finished runs", 2 * failed),
    }[kind]
    (axes,) = figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x", label)
    np.testing.assert_array_equal(axes.lines[0].get_xydata(), [[1, value], [2, value]])
    assert ("missing" in [text.get_text() for text in figure.findobj(Text)]) == np.isnan(value)
    np.testing.assert_array_equal(analysis.hit_rate(path).hit_rate, 0 if failed else np.nan)
    assert first in analysis.report(path).read_text()
    for per, rows in (("run", 4), ("point", 2)):
        assert len(analysis.export(path, tmp_path / "s.csv", per=per).read_text().splitlines()) == 1 + rows


def test_summary_and_racing_import_no_heavy_library(tmp_path):
    code = (
        "import sys; from hpcopt.analysis import summary; from hpcopt.analysis.statistics import rounds;"
        "summary(sys.argv[1]); rounds.next_round(sys.argv[1]);"
        "print([name for name in ('matplotlib', 'xarray', 'pandas', 'scipy.stats', 'jinja2') if name in sys.modules])"
    )
    command = [sys.executable, "-c", code, coins(tmp_path / "s.h5", np.linspace(0.5, 1, 30), 40)]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "[]\n"


def test_too_few_runs_to_show_reliability_is_said_when_only_the_problem_is_swept(tmp_path):
    _, axes, job = replicated([0], 2)
    lines = analysis.summary(exact(tmp_path / "s.h5", [4, 4], 4, axes[:1], job=job))
    assert lines[1] == "It is reliably above 90 % at 0 of 2 points; showing that takes at least 36 runs a point."
