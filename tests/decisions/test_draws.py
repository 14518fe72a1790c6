"""Draws from fits and tables, simulations over them, and differences between scenarios. All data is synthetic."""

import contextlib

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import hpcopt_in
from in_process import fill

import hpcopt
from hpcopt import analysis
from hpcopt.job import load_job

DECAY = hpcopt.ContinuousModel(
    lambda y, u, p: ((-(p.rate + p.effect * u[0]) * y[0],), y[0] + u[0] ** 2),
    states={"y": "start"},
    controls={"u": (0, 1)},
    parameters={"rate": 1, "effect": 1, "start": 1, "duration": 1, "knots": 3, "substeps": 40},
    final_constraints=lambda y, p: y[0] - 0.35,
)
RNG = np.random.default_rng(0)
DRAWS = pd.DataFrame({"rate": RNG.uniform(0.5, 1.5, 120), "effect": RNG.normal(0.5, 0.5, 120)})
POLICIES = {"policy": {"none": {"u": 0}, "half": {"u": 0.5}, "full": {"u": 1}}}


def job_of(folder, model=DECAY, draws=80, **tables):
    DRAWS.to_csv(folder / "draws.csv", index=False)
    problem = {"name": model, "from": {"file": str(folder / "draws.csv"), "draws": draws}}
    return {"problem": problem, "simulate": {}} | tables


def simulated(tables, store):
    assert not fill(tables, store).failed
    return xr.load_dataset(store, engine="h5netcdf")


def test_run_k_takes_draw_k_and_differences_are_those_of_the_draws(tmp_path):
    found = simulated(job_of(tmp_path, scenarios=POLICIES), store := tmp_path / "a.h5")
    u, (rate, effect) = np.array([[0], [0.5], [1]]), DRAWS[:80].to_numpy().T
    exact = np.exp(-(rate + effect * u))
    assert found.trajectory.values[:, :, 0, -1] == pytest.approx(exact, rel=1e-5)
    assert (found.drawn.values == DRAWS[:80].to_numpy()).all()
    hpcopt_in(tmp_path, "export", "a.h5", "--baseline", "policy=half")
    table = pd.read_csv(tmp_path / "a.csv").set_index("quantity")
    ends, gaps = table.loc["final[y]"], exact - exact[1]
    expected = [exact.mean(axis=1), gaps.mean(axis=1), *np.quantile(gaps, [0.025, 0.975], axis=1)]
    assert pytest.approx(np.array(expected), abs=1e-5) == ends[["value", "difference", "lower", "upper"]].to_numpy().T
    assert ends.chance_lowest.tolist() == pytest.approx([np.mean(effect < 0), 0, np.mean(effect > 0)])
    assert ends["simulate.u"].tolist() == [0, 0.5, 1]
    assert table.loc["max[y]"].chance_highest.sum() == pytest.approx(1)
    # Draws that break the constraint count in the mean cost.
    costs = (1 - exact) / (rate + effect * u) + u**2
    assert table.loc["cost"].value.to_numpy() == pytest.approx(costs.mean(axis=1), rel=1e-5)
    lines = analysis.summary(store)
    assert f"break a constraint: {100 * np.mean(exact[0] > 0.35):.3g} % at policy=none" in "\n".join(lines)
    assert "Each run less the same run at policy=none:" in lines
    assert "Differences" in hpcopt.report(store).read_text("utf-8")
    dots = analysis.figure(store, variable="final[y]", baseline={"policy": "half"}).axes[0].lines[-1]
    assert dots.get_xdata() == pytest.approx(gaps.mean(axis=1), abs=1e-5)


def test_what_a_scenario_or_a_sweep_sets_is_not_drawn(tmp_path):
    scenarios = {"case": {"drawn": {}, "slow": {"rate": 0.1}}}
    found = simulated(job_of(tmp_path, scenarios=scenarios, sweep={"effect": [1, 2]}), tmp_path / "a.h5")
    assert found.drawn_parameter.values.tolist() == ["rate"]
    ends = found.trajectory.isel(effect=0, state=0, time=-1)
    assert ends.sel(case="drawn").values == pytest.approx(np.exp(-DRAWS.rate[:80].to_numpy()), rel=1e-5)
    assert ends.sel(case="slow").values == pytest.approx(np.exp(-0.1))


def test_a_random_model_is_paired_and_goes_through_its_draws_in_turn(tmp_path):
    model = hpcopt.CompartmentModel(
        {"death": ("X", None, lambda x, p: p.rate * x.X)},
        states={"X": lambda p: 200 + p.effect},
        parameters={"rate": 1, "effect": 0, "idle": 0, "duration": 1, "method": "gillespie"},
    )
    tables = job_of(tmp_path, model, 4, sweep={"idle": [0, 1]}, runs={"count": 1600, "keep": ["final"]})
    finals = simulated(tables, tmp_path / "a.h5").final.sel(state="X").values
    assert (finals[0] == finals[1]).all()
    means = (200 + DRAWS.effect[:4]) * np.exp(-DRAWS.rate[:4])
    assert finals[0].reshape(-1, 4).mean(axis=0) == pytest.approx(means.to_numpy(), abs=1.2)
    with pytest.raises(hpcopt.InputError, match="would repeat the 4 draws"):
        load_job(tables, {"problem.method": "ode"})


def test_a_table_as_stan_writes_it_is_read_and_a_sorted_one_is_shuffled(tmp_path):
    rows = [f"-7,0.9,{rate!r},3\n" for rate in DRAWS.rate]
    top = "# model = decay\n# method = sample (Default)\nlp__,accept_stat__,rate,sigma\n"
    adapted, end = (
        "# Adaptation terminated\n# Step size = 0.8\n# Diagonal elements of inverse mass matrix:\n# 0.01, 0.2\n",
        "# \n#  Elapsed Time: 0.1 seconds (Warm-up)\n# \n",
    )
    (tmp_path / "stan.csv").write_text(top + adapted + "".join(rows) + end)
    tables = {"problem": {"name": DECAY, "from": str(tmp_path / "stan.csv")}, "simulate": {}}
    assert simulated(tables, tmp_path / "a.h5").drawn.values.ravel().tolist() == DRAWS.rate.tolist()
    assert any("left out 'sigma'" in note for note in load_job(tables).notes)
    DRAWS.sort_values("rate").to_csv(tmp_path / "stan.csv", sep=";", decimal=",")
    rates = simulated(tables, tmp_path / "b.h5").drawn.values[:, 0]
    assert sorted(rates) == sorted(DRAWS.rate)
    # In their sorted order, the halves would differ by nine standard errors.
    assert rates[:60].mean() == pytest.approx(rates[60:].mean(), abs=3 * rates.std() * np.sqrt(2 / 60))


def test_a_stored_policy_is_applied_only_where_it_is_clear_and_fits(tmp_path):
    search = job_of(tmp_path, solver={"name": "lbfgs"}, sweep={"assurance": [0.5, 0.6]})
    del search["simulate"]
    best = simulated(search, store := tmp_path / "control.h5").sel(assurance=0.6)
    tables = job_of(tmp_path, simulate={"u": {"file": str(store), "assurance": 0.6}})
    found = simulated(tables, tmp_path / "a.h5")
    assert found.cost.mean() == pytest.approx(best.best_cost.item(), rel=1e-12)
    assert found.feasible.mean() >= 0.6
    with pytest.raises(hpcopt.InputError, match=r"several policies. Say which"):
        load_job(tables | {"simulate": {"u": str(store)}})
    with pytest.raises(hpcopt.InputError, match="that policy is for duration = 1"):
        load_job(tables, {"problem.duration": 2})


@pytest.mark.parametrize("intervals", ["posterior", "profile"])
def test_draws_come_from_a_posterior_or_a_bootstrap(tmp_path, intervals):
    with contextlib.chdir(tmp_path):
        store = hpcopt.run(hpcopt.example("beds_fit"), overrides={"fit.intervals": intervals}, quiet=True).store
        tables = {"problem": {"name": "beds.py:model", "from": {"file": str(store), "draws": 150}}, "simulate": {}}
        drawn, source = simulated(tables, tmp_path / "a.h5").drawn, analysis.draws(store)
        rows = np.column_stack([source[name].values.ravel() for name in drawn.drawn_parameter.values])
        assert {*map(tuple, drawn.values)} <= {*map(tuple, rows)}
        assert drawn.std("run").values == pytest.approx(rows.std(axis=0), rel=0.2)
        assert not any("best fit alone" in note for note in load_job(tables).notes)
        assert any("best fit alone" in note for note in load_job(tables, {"problem.from": str(store)}).notes)
        with h5py.File(store, "r+") as file:
            if intervals == "posterior":
                file["estimate_r_hat"][1] = 1.3
        if intervals == "posterior":
            with pytest.raises(hpcopt.InputError, match=r"has not converged: gamma has an R-hat of 1.300"):
                load_job(tables)
