"""Recommendations from plain grids and races: ties, instances, references and unfinished stores."""

import numpy as np
import pytest
from analysis.synthetic_stores import BEST, axis, coin_runs, exact, study, write
from searching.toys import SIDE, job

import hpcopt
from hpcopt import analysis

INSTANCES = {"across": ["instance"], "held_out": "instance > 3", "level": 0.7}


def test_a_tie_in_cost_goes_to_the_setting_that_hits_soonest(tmp_path):
    runs = coin_runs([1, 1, 1], 60)
    runs["evaluations"] = np.repeat([[8000.0], [8010.0], [9000.0]], 60, axis=1)
    runs["evaluations_to_target"][1][:] = np.reshape([4000, 500, 100], (3, 1, 1))
    store = write(tmp_path / "s.h5", study([axis("solver.x", [0, 1, 2])], 60), runs)
    assert analysis.recommend(store).choices[0].pick == {"x": 1}


def test_instances_have_equal_weight_whatever_their_runs(tmp_path):
    axes = [axis("function.instance", ["easy", "hard"]), axis("function.step", [1, 2])]
    described = study(axes, 400, "function", job={"success": {"reference": BEST}}, instances={"axes": ["instance"]})
    costs = BEST + 1.0 * (np.arange(400) % 20 >= np.reshape([20, 17, 1, 16], (4, 1)))
    store = write(tmp_path / "s.h5", described, {"cost": costs}, done=np.arange(400) < [[400], [400], [40], [400]])
    found = analysis.recommend(store, level=0.7)
    assert found.points.hit_rate.values == pytest.approx([0.525, 0.825], abs=0.004)
    assert found.choices[0].pick == {"step": 2}
    assert found.text.startswith("Unfinished: this rests on 1,240 of 1,600 runs.")
    assert found.choices[0].text.startswith("Unfinished")


@pytest.mark.parametrize("plan", [{}, {"racing": {}}])
def test_a_grid_and_a_race_report_the_pick_on_held_out_instances(tmp_path, plan):
    sweep = {"instance": [1, 2, 3, 4, 5], "step": SIDE}
    tuning = job(tmp_path, "tuned", {}, sweep=sweep, success=INSTANCES, runs={"count": 64}, **plan)
    del tuning["search"]
    store = hpcopt.run(tuning, tmp_path / "s.h5", quiet=True).store
    found = analysis.recommend(store)
    assert found.choices[0].pick == pytest.approx({"step": 0.3})
    assert "On the 2 held-out instances, 0 % of 128 runs hit" in found.text
    assert "which is below 70 %" in found.text
    assert "Unfinished" not in found.text
    assert (hpcopt.status(store).done < 55 * 64 / 3) == bool(plan)
    assert "Leading settings" in analysis.report(store).read_text()


def test_a_race_that_is_not_over_says_so(tmp_path):
    store = exact(tmp_path / "s.h5", [64, 0], 64, job={"racing": {}}, done=np.arange(64) < 16)
    assert analysis.recommend(store).text.startswith("Unfinished: the race is not over.")


@pytest.mark.parametrize("key", ["solver.x", "problem.x"])
def test_a_reference_from_the_same_runs_is_named_before_any_claim(tmp_path, key):
    store = write(tmp_path / "s.h5", study([axis(key, [0, 1])], 80, best_known=[]), {"cost": np.full((2, 80), 108.0)})
    found = analysis.recommend(store)
    for text in (found.text, found.choices[0].text, analysis.summary(store)[0]):
        assert text.startswith("No best cost is known, so hits are counted against the lowest that these very runs")
    assert ("reliably" in " ".join(analysis.summary(store))) == (key == "solver.x")
    assert "No best cost" not in analysis.recommend(store, reference=108).text
