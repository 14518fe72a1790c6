"""Jobs on random models: what they keep, what they say and draw, and that they give the same bits however run."""

import numpy as np
import pandas as pd
import pytest
from chance.outbreaks import SIR
from commands import assert_same_results, hpcopt_in, needs_mpi
from faults.rig import Running, done, kill

import hpcopt
from hpcopt import analysis

TOWN = {"name": SIR, "method": "gillespie", "N": 1000, "beta": 1.25}


def run(store, problem=TOWN, sweep=None, **runs):
    return hpcopt.run({"problem": problem, "simulate": {}, "sweep": sweep or {}, "runs": runs}, store, quiet=True).store


def test_keep_stores_only_what_is_asked_for_by_every_method(tmp_path):
    sweep, problem = {"method": ["ode", "binomial", "gillespie"]}, {"name": SIR, "duration": 25}
    paths = hpcopt.load(run(tmp_path / "paths.h5", problem, sweep, count=70)).trajectory
    kept = hpcopt.load(run(tmp_path / "kept.h5", problem, sweep, count=70, keep=["final", "max", "time_of_max[I]"]))
    assert set(kept) == {"status", "final", "max", "time_of_max[I]"}
    assert kept.state.values.tolist() == ["S", "I", "R", "infection", "recovery", "seen"]
    np.testing.assert_array_equal(kept.final, paths[..., -1])
    np.testing.assert_array_equal(kept["max"][:2], paths[:2].max("time"))
    np.testing.assert_array_equal(kept["time_of_max[I]"][:2], paths[:2].sel(state="I").argmax("time") / 4)
    with pytest.raises(hpcopt.InputError, match=r"runs\.keep"):
        run(tmp_path / "kept.h5", problem, sweep, count=70, keep=["final"])


def test_a_wrong_keep_is_named(tmp_path):
    with pytest.raises(hpcopt.InputError, match=r"runs.keep has 'I': .*Did you mean 'final\[I\]'"):
        run(tmp_path / "a.h5", keep="I")
    with pytest.raises(hpcopt.InputError, match=r"runs.keep applies only to \[simulate\]"):
        hpcopt.run({"problem": {"name": "sir1p"}, "solver": {"name": "sa"}, "runs": {"keep": "max"}}, tmp_path / "a.h5")


def test_points_that_share_the_lanes_get_the_runs_that_they_get_alone_and_replay_them(tmp_path):
    problem, sweep = {"name": SIR, "method": "gillespie"}, {"beta": np.linspace(0.1, 3, 30).tolist(), "N": [20, 200]}
    together = hpcopt.load(store := run(tmp_path / "all.h5", problem, sweep, count=5, keep="final")).final
    alone = hpcopt.load(run(tmp_path / "one.h5", problem | {"beta": 3, "N": 200}, count=9, keep="final")).final
    np.testing.assert_array_equal(together[-1, -1], alone[:5])
    job = {"problem": problem, "simulate": {}, "sweep": sweep, "runs": {"count": 5, "keep": "final"}}
    replayed = hpcopt.replay(job, {"beta": 3, "N": 200}, 4, store=store)
    assert replayed.attrs["stored"] == "identical"
    np.testing.assert_array_equal(replayed.trajectory[:, -1], alone[4])


def test_the_command_replays_a_run_of_which_little_was_kept_and_draws_all_of_it(tmp_path):
    job, store = hpcopt.example("outbreaks", tmp_path), tmp_path / "results/outbreaks.h5"
    job.write_text(job.read_text().replace("10000", "3\nkeep = ['final', 'max[I]']"))
    stored = hpcopt.load(hpcopt.run(job, store, quiet=True).store).isel(run=2)
    said = hpcopt_in(tmp_path, "replay", job.name, "--run", "2").stdout.splitlines()
    assert f"final[S]: {stored.final.sel(state='S').item()}" in said
    assert f"max[I]: {stored['max[I]'].item()}" in said
    assert "Identical to the stored run, bit for bit." in said
    assert (tmp_path / "results/outbreaks-replay.png").stat().st_size > 10_000


def test_a_single_run_is_not_presented_as_a_distribution(tmp_path):
    store = run(tmp_path / "a.h5", keep="final")
    lines = analysis.summary(store)
    assert lines[1].split() == ["final", "S", f"{hpcopt.load(store).final.sel(state='S').item():.0f}"]
    assert "Another run would differ by chance. Raise runs.count to see how far." in lines


def test_the_summary_gives_what_is_kept_of_differential_equations(tmp_path):
    store = run(tmp_path / "a.h5", TOWN | {"method": "ode"}, keep="max")
    peak = hpcopt.load(store)["max"].sel(state="I").item()
    assert analysis.summary(store)[2].split() == ["highest", "I", f"{peak:.6g}"]


def test_a_negative_state_is_noted_although_its_trajectory_is_not_kept(tmp_path, capfd):
    hpcopt.run({"problem": {"name": "sir1p"}, "simulate": {}, "runs": {"keep": "max"}}, tmp_path / "a.h5")
    said = "".join(capfd.readouterr())
    assert "S goes negative in a trajectory" in said
    assert "I goes negative" not in said


def test_one_fault_at_many_times_is_reported_as_one_cause(tmp_path, capfd):
    model = hpcopt.CompartmentModel({"loss": ("X", None, lambda x, p: 3)}, states={"X": 2}, parameters={"duration": 50})
    run(tmp_path / "a.h5", {"name": model, "method": "gillespie"}, count=20)
    assert "Also at run 1 and 18 more: the same" in capfd.readouterr().err


def test_the_summary_gives_the_chance_of_extinction_and_the_final_size(tmp_path):
    store = run(tmp_path / "a.h5", count=20_000, keep=["final", "max"])
    sizes, text = hpcopt.load(store).final.sel(state="infection").values, "\n".join(analysis.summary(store))
    assert f"Early extinction: {100 * np.mean(sizes < 400):.1f} % (" in text
    assert f"its median is {np.median(sizes[sizes > 400]):.0f}," in text
    assert "I ends at 0 in 100 %" in text
    assert f"{sizes.mean():.5g}" in next(line for line in text.splitlines() if "final infection" in line)
    panel = analysis.figure(store, select={"state": "infection"}).axes[0]
    assert (panel.get_title(), panel.patches[0].get_data().values.sum()) == ("infection", pytest.approx(100))
    assert "Early" not in "".join(
        analysis.summary(run(tmp_path / "b.h5", TOWN | {"beta": 0.3}, count=5000, keep="final"))
    )


def test_many_points_give_the_range_of_each_chance_and_its_curve(tmp_path):
    store = run(tmp_path / "a.h5", TOWN | {"duration": 5}, {"I0": [1, 2, 3, 4, 5]}, count=3000, keep="final")
    shares = (hpcopt.load(store).final.sel(state="I") == 0).mean("run").values
    line = f"Chance that I ends at 0: lowest {round(100 * shares[-1], 1):g} % at I0=5; highest {100 * shares[0]:.1f} %"
    assert any(one.startswith(line) for one in analysis.summary(store))
    curve = analysis.figure(store, statistic="extinct", select={"state": "I"}).axes[0].lines[0]
    np.testing.assert_allclose(curve.get_ydata(), shares)


def test_the_fan_chart_has_the_runs_quantiles_at_the_real_times(tmp_path):
    store = run(tmp_path / "a.h5", TOWN | {"duration": 30, "I0": 5}, {"gamma": [0.5, 0.7]}, count=401)
    paths, panel = hpcopt.load(store).trajectory.sel(state="I"), analysis.figure(store).axes[1]
    np.testing.assert_array_equal(panel.lines[1].get_data(), [np.linspace(0, 30, 101), paths[1].median("run")])
    assert panel.collections[0].get_paths()[0].vertices[:, 1].max() == paths[0].quantile(0.975, "run").max()
    page = hpcopt.report(store).read_text("utf-8")
    assert all(heading in page for heading in ("Over time", "At the end", "Compartments and flows"))
    assert pd.read_csv(hpcopt.export(store, tmp_path / "a.csv", variable="trajectory")).time.max() == 30


def test_pairing_narrows_the_difference_between_scenarios(tmp_path):
    errors = []
    for paired in (False, True):
        store = run(tmp_path / f"{paired}.h5", TOWN, {"gamma": [0.5, 0.51]}, count=2000, keep="final[R]", paired=paired)
        errors.append(analysis.difference(store, {"gamma": 0.5}).standard_error[1])
    assert errors[1] < errors[0] / 4


def test_a_search_finds_where_half_of_the_outbreaks_take_off(tmp_path):
    hpcopt.example("major_outbreak", tmp_path)
    job = {
        "problem": {"name": f"{tmp_path}/sir.py:model", "method": "gillespie"},
        "simulate": {},
        "sweep": {"R0": {"start": 1.2, "stop": 4, "step": 0.1}},
        "runs": {"keep": "max"},
        "search": {"goal": "contour", "variable": "final[major]", "level": 0.5, "budget": 30_000},
    }
    found = analysis.crossing(hpcopt.run(job, tmp_path / "a.h5", quiet=True).store, "R0", 0.5)
    assert found.lower < 2.005 < found.upper < found.lower + 0.3


def test_only_the_runs_that_meet_a_wrong_rate_fail(tmp_path):
    flows = {"birth": (None, "X", lambda x, p: 1 - 2 * (p.bad == x.X))}
    model = hpcopt.CompartmentModel(flows, states={"X": 0}, parameters={"bad": 2, "method": "gillespie"})
    store = run(tmp_path / "a.h5", {"name": model}, {"bad": [2, 50]}, count=2000, keep="final")
    assert (hpcopt.load(store).status == 2).mean("run").values == pytest.approx([1 - 2 / np.e, 0], abs=0.03)
    assert hpcopt.load(store).final[0, :, 0].max() == 1
    assert any("Failed" in line and "left out" in line for line in analysis.summary(store))


def test_a_sweep_warns_of_the_points_whose_steps_are_coarse(tmp_path, capfd):
    store = run(tmp_path / "a.h5", TOWN | {"method": "binomial"}, {"dt": [0.25, 1, 4]}, count=100, keep="final")
    assert "dt is too coarse at dt=4: " in analysis.summary(store)[0]
    assert "This concerns 2 points" in capfd.readouterr().err


@needs_mpi
@pytest.mark.long
def test_the_map_of_major_outbreaks_has_the_same_bits_on_two_ranks_after_a_kill(tmp_path):
    hpcopt_in(tmp_path, "example", "major_outbreak")
    hpcopt_in(tmp_path, "run", "major_outbreak.toml")
    with Running(tmp_path, "run", "major_outbreak.toml", "-o", "killed.h5", ranks=2) as job:
        job.until(lambda: done(tmp_path / "killed.h5"), "some runs were saved")
        kill(job.family())
    assert done(tmp_path / "killed.h5") < 441 * 5000
    hpcopt_in(tmp_path, "run", "major_outbreak.toml", "-o", "killed.h5", ranks=3)
    assert_same_results(tmp_path / "killed.h5", store := tmp_path / "results/major_outbreak.h5")
    assert hpcopt.load(store)["final[major]"].sel(R0=4, vaccinated=0).mean() == pytest.approx(0.75, abs=0.025)
