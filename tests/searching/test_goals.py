"""What a search finds, and what it says when there is nothing to find."""

import re
import sys

import numpy as np
import pytest
from commands import write
from scipy import stats
from scipy.special import expit
from searching.toys import SIDE, job, searched

import hpcopt
from hpcopt import analysis
from hpcopt.errors import InputError

CHEAPEST = {"goal": "cheapest", "level": 0.6, "budget": 1200}
LOWEST = {"goal": "lowest", "variable": "value", "budget": 200}


def chance(a, b):
    return expit(9 * a + 3 * b - 6)


def test_the_cheapest_pick_is_cheap_and_its_figures_are_those_of_its_last_runs(tmp_path):
    store, found = searched(tmp_path, "heuristic", CHEAPEST)
    (choice,) = found.choices
    assert choice.pick in ({"a": 0.8, "b": 0}, {"a": 0.9, "b": 0})  # The first is the cheapest above 60 %.
    assert hpcopt.status(store).done <= 1200
    fresh = hpcopt.load(store, "cost").cost.sel(choice.pick).dropna("run").values[-120:]
    exact = stats.binomtest(int((fresh == 0).sum()), 120).proportion_ci()
    assert (choice.estimate, choice.lower, choice.upper) == pytest.approx(((fresh == 0).mean(), *exact))
    assert f"There, {100 * choice.estimate:.3g} % of 120 fresh runs hit" in analysis.summary(store)[1]
    assert "estimates from a smooth surface" in analysis.recommend(store, level=0.9).text
    legend = [text.get_text() for text in analysis.figure(store).subfigs[1].legends[0].texts]
    assert [name.split(",")[0] for name in legend] == ["60 %", "its 95 % interval", "runs", "recommended"]
    assert len(analysis.export(store, tmp_path / "s.csv").read_text().splitlines()) == 1 + hpcopt.status(store).done
    assert "where the search made its runs" in analysis.report(store).read_text()


def test_the_fastest_weighs_cost_against_hit_rate(tmp_path):
    (choice,) = searched(tmp_path, "heuristic", {"goal": "fastest", "budget": 1200})[1].choices
    a, b = choice.pick.values()
    truth = 100 * (1 + a + 2 * b) / chance(a, b)
    assert truth < 1.05 * 200 / chance(1, 0)
    assert choice.lower < truth < choice.upper


def test_the_lowest_mean_is_found_for_each_seed_and_its_interval_holds(tmp_path):
    held = 0
    for seed in range(10):
        (choice,) = searched(tmp_path, "bowl", LOWEST, f"{seed}.h5", runs={"seed": seed})[1].choices
        truth = (choice.pick["a"] - 0.3) ** 2 + (choice.pick["b"] - 0.6) ** 2
        assert truth < 0.011
        held += choice.lower < truth < choice.upper
    assert held >= 9


def test_a_function_without_chance_is_not_run_again_and_again(tmp_path):
    store, found = searched(tmp_path, "bowl", LOWEST | {"budget": 80}, function={"noise": 0})
    assert found.choices[0].pick == pytest.approx({"a": 0.3, "b": 0.6})
    assert "all gave the same" in found.text
    assert hpcopt.load(store, "value").value.count("run").max() <= 4


def test_a_contour_gets_the_runs(tmp_path):
    store, found = searched(tmp_path, "heuristic", {"goal": "contour", "level": 0.5, "budget": 1500})
    assert found.text.startswith("The hit rate crosses 50 %")
    assert found.choices[0].pick is None
    crossing, surface = analysis.crossing(store, "a", 0.5), analysis.surface(store)
    assert np.abs(crossing.crossing - (6 - 3 * crossing.b) / 9).max() < 0.06
    is_near = np.abs(chance(surface.a, surface.b) - 0.5) < 0.2
    assert surface.runs.where(is_near).mean() > 4 * surface.runs.where(~is_near).mean()


def test_along_one_axis_the_summary_gives_the_crossing(tmp_path):
    search = {"goal": "contour", "level": 0.5, "budget": 800}
    found = searched(tmp_path, "heuristic", search, sweep={"a": SIDE | {"step": 0.05}}, function={"b": 0.5})[1]
    place, lower, upper = map(float, re.search(r"at a=(\S+) \(95 % interval (\S+) to (\S+)\)", found.text).groups())
    assert place - 0.1 < lower < 0.5 < upper < place + 0.1


def test_plan_and_status_count_the_budget_and_not_the_grid(tmp_path):
    assert hpcopt.plan(job(tmp_path, "bowl", LOWEST), seconds=0.1).runs == 200
    assert hpcopt.status(searched(tmp_path, "bowl", LOWEST)[0])[:4] == (200, 0, 0, 200)


def test_held_out_instances_take_no_part_and_the_pick_is_reported_on_them(tmp_path):
    sweep, success = {"instance": [1, 2, 3, 4, 5], "step": SIDE}, {"across": ["instance"], "held_out": "instance > 3"}
    store, found = searched(tmp_path, "tuned", {"goal": "highest", "budget": 900}, sweep=sweep, success=success)
    assert found.choices[0].pick == pytest.approx({"step": 0.3})
    assert "On the 2 held-out instances, 0 % of 90 runs hit" in found.text
    runs = hpcopt.load(store, "cost").cost.count("run")
    assert np.count_nonzero(runs.sel(instance=[4, 5])) == 2
    assert (runs.sel(instance=1) == runs.sel(instance=3)).all()
    assert analysis.surface(store).estimate.dims == ("step",)
    assert "Pooled over 3 instances" in analysis.figure(store).get_supxlabel()
    assert "Pooled" not in analysis.figure(store, select={"instance": 2}).get_supxlabel()


def test_a_mean_is_searched_over_more_instances_than_one_batch_holds(tmp_path):
    sweep = {"centre": [*np.linspace(0.1, 0.5, 21).tolist(), 0.9], "a": SIDE}
    success, search = {"across": ["centre"], "held_out": "centre > 0.8"}, LOWEST | {"budget": 1000}
    found = searched(tmp_path, "bowl", search, sweep=sweep, success=success, function={"b": 0.6, "noise": 0.002})[1]
    (choice,) = found.choices
    assert choice.pick == pytest.approx({"a": 0.3})
    error = 0.002 / np.sqrt(84)  # The differences between instances are six times the noise, and are no error.
    assert choice.estimate == pytest.approx(np.var(np.linspace(0.1, 0.5, 21)), abs=3 * error)
    assert choice.upper - choice.lower == pytest.approx(4 * error, rel=0.25)
    held_out = re.search(r"On the 1 held-out instance, the mean value of 84 runs is (\S+)", found.text)
    assert float(held_out[1]) == pytest.approx(0.6**2, abs=0.01)


def test_runs_that_fail_in_one_region_keep_the_search_out_of_it(tmp_path):
    found = searched(tmp_path, "fenced", LOWEST | {"goal": "highest", "budget": 400})[1]
    assert found.choices[0].pick == pytest.approx({"a": 0.6, "b": 1})


@pytest.mark.parametrize(
    ("function", "search", "said"),
    [
        ("flat", LOWEST, "The surface is flat"),
        ("flat", {"goal": "highest", "budget": 600}, "The surface is flat"),
        ("flat", CHEAPEST | {"level": 0.8}, "No setting's hit rate reaches 80 %"),
        ("flat", {"goal": "contour", "level": 0.8, "budget": 600}, "so there is no contour"),
        ("bowl", LOWEST | {"goal": "contour", "level": 5}, "The mean value never crosses 5"),
        ("fragile", LOWEST, "Most runs failed"),
    ],
)
def test_no_answer_is_said_plainly(tmp_path, function, search, said):
    store, found = searched(tmp_path, function, search)
    assert found.choices[0].pick is None
    assert said in found.choices[0].text
    assert any(said in line for line in analysis.summary(store))
    assert not any(line.startswith("Use") for line in analysis.summary(store))
    assert "Recommended" not in analysis.figure(store).get_supxlabel()


def test_a_budget_that_is_too_small_names_one_that_works(tmp_path):
    with pytest.raises(InputError, match=r"budget = 100 is too small.*Give at least") as refusal:
        searched(tmp_path, "heuristic", CHEAPEST | {"budget": 100, "level": 0.95})
    assert not (tmp_path / "s.h5").exists()
    enough = int(str(refusal.value).split()[-1].strip(".").replace(",", ""))
    assert searched(tmp_path, "heuristic", CHEAPEST | {"budget": enough, "level": 0.95})[1].choices


@pytest.mark.parametrize(
    ("search", "sections", "message"),
    [
        ({"goal": "best", "budget": 500}, {}, "search.goal"),
        ({"goal": "highest"}, {}, "needs a budget"),
        (LOWEST | {"variable": "valeu"}, {}, "named 'valeu'.*value"),
        (LOWEST | {"goal": "contour"}, {}, "needs search.level"),
        (LOWEST | {"level": 1}, {}, "no use for search.level"),
        (CHEAPEST | {"level": 60}, {}, "above 0 and below 1"),
        (CHEAPEST, {"racing": {}}, "Remove one of them"),
        (LOWEST, {"runs": {"paired": True}}, "paired"),
        (LOWEST, {"sweep": {"a": [1], "b": [1]}}, "only one setting"),
    ],
)
def test_a_search_that_makes_no_sense_is_refused(tmp_path, search, sections, message):
    with pytest.raises(InputError, match=message):
        hpcopt.run(job(tmp_path, "bowl", search, **sections), tmp_path / "s.h5", quiet=True)


def test_a_solver_is_tuned_for_each_problem(tmp_path):
    tuning = {
        "problem": {"name": "sir1p"},
        "solver": {"name": "sa"},
        "sweep": {"problem.beta": [0.0006, 0.0008], "alpha": [0.3, 0.4, 0.5, 0.6, 0.8]},
        "search": {"goal": "lowest", "variable": "cost", "budget": 100},
    }
    found = analysis.recommend(hpcopt.run(tuning, tmp_path / "s.h5", quiet=True).store)
    assert [(one.problem, one.pick) for one in found.choices] == [({"beta": b}, {"alpha": 0.8}) for b in (6e-4, 8e-4)]


def test_a_program_is_searched(tmp_path):
    program = write(tmp_path / "bowl.py", "import sys; print('value =', (float(sys.argv[1]) - 0.3) ** 2)")
    searching = {
        "command": {"run": [sys.executable, "-S", str(program), "{{ a }}"]},
        "sweep": {"a": SIDE},
        "search": LOWEST | {"budget": 40},
    }
    found = analysis.recommend(hpcopt.run(searching, tmp_path / "s.h5", quiet=True).store)
    assert found.choices[0].pick == pytest.approx({"a": 0.3})
