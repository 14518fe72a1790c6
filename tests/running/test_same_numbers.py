import numpy as np
import pytest
import xarray as xr
from commands import assert_same_results, hpcopt_in, needs_mpi, opened, write

import hpcopt

JOBS = {
    "ga": ('name = "ga"\npopulation = 6\nstall = 5', "p_c = [0.2, 0.5, 0.9]"),
    "sa": ('name = "sa"\nchain = 20', "alpha = [0.7, 0.8, 0.9]"),
}


@pytest.fixture(scope="module", params=JOBS)
def alone(request, tmp_path_factory):
    folder, (solver, axis) = tmp_path_factory.mktemp(request.param), JOBS[request.param]
    write(
        folder / "job.toml",
        f'[problem]\nname = "sir1p"\n[solver]\n{solver}\n[sweep]\n{axis}\nhorizon = [8, 15]\n[runs]\ncount = 150',
    )
    hpcopt_in(folder, "run", "job.toml")
    return folder


@needs_mpi
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_any_number_of_ranks(alone, ranks):
    finished = hpcopt_in(alone, "run", "job.toml", "-o", f"{ranks}.h5", ranks=ranks)
    assert f"on {ranks} core" in finished.stdout
    assert_same_results(alone / f"{ranks}.h5", alone / "results/job.h5")


@needs_mpi
def test_a_sub_grid_with_a_value_fixed(alone):
    whole = opened(alone / "results/job.h5")
    axis = whole.cost.dims[0]
    values = whole[axis].values[[2, 0]].tolist()
    changes = ["--set", f"sweep.{axis}={values}", "--set", "problem.horizon=15", "--set", "runs.count=37"]
    hpcopt_in(alone, "run", "job.toml", "-n", "2", "-o", "part.h5", *changes)
    per_run = ["cost", "evaluations", "evaluations_to_target", "status"]
    expected = whole[per_run].sel({axis: values, "horizon": 15, "run": slice(36)}, drop=True)
    xr.testing.assert_equal(opened(alone / "part.h5")[per_run], expected)


def test_processes_without_mpi_and_a_second_call(alone):
    first, second = (hpcopt.run(alone / "job.toml", alone / "local.h5", processes=3, quiet=True) for _ in range(2))
    assert (first.computed, second.computed, second.done, second.exit_status) == (900, 0, 900, 0)
    assert_same_results(alone / "local.h5", alone / "results/job.h5")


def test_best_controls_are_those_of_the_first_best_run(alone):
    store = opened(alone / "results/job.h5")
    assert store.best_controls.dims[2:] == ("control", "step")
    np.testing.assert_array_equal(store.best_run, store.cost.argmin("run"))
    short = store.isel({store.cost.dims[0]: 1}).sel(horizon=8)
    assert np.isnan(short.best_controls[0]).values.tolist() == [False] * 7 + [True] * 7
    assert hpcopt.cost("sir1p", short.best_controls.values[:, :7], horizon=8) == short.cost.min()


def test_replay_and_solve_give_the_stored_run(alone):
    store = opened(alone / "results/job.h5")
    axis = store.cost.dims[0]
    at = {axis: store[axis].values[1].item(), "horizon": 8}
    stored = store.sel(at).sel(run=77)
    replayed = hpcopt.replay(alone / "job.toml", at, 77, store=alone / "results/job.h5")
    assert (replayed.attrs["stored"], replayed.cost, replayed.evaluations) == (
        "identical",
        stored.cost,
        stored.evaluations,
    )
    assert (np.diff(replayed.convergence) <= 0).all()
    assert replayed.convergence[0] > replayed.convergence[-1] == stored.cost
    solver, settings = ("ga", {"population": 6, "stall": 5}) if axis == "p_c" else ("sa", {"chain": 20})
    solution = hpcopt.solve("sir1p", solver, run=77, **at, **settings)
    assert solution.cost == stored.cost
    np.testing.assert_array_equal(solution.controls, replayed.controls)
    finished = hpcopt_in(
        alone, "replay", "job.toml", "--at", *(f"{k}={v}" for k, v in at.items()), "--run", 77, "-o", "run.png"
    )
    assert f"cost: {solution.cost!r}" in finished.stdout
    assert "bit for bit" in finished.stdout
    assert (alone / "run.png").read_bytes().startswith(b"\x89PNG")


def test_changing_success_recomputes_nothing(alone, capsys):
    hpcopt.run(alone / "job.toml", alone / "success.h5", quiet=True)
    result = hpcopt.run(alone / "job.toml", alone / "success.h5", overrides={"success.reference": 1e6})
    assert result.computed == 0
    assert hpcopt.analysis.hit_rate(alone / "success.h5")["hit_rate"].min() == 1


RACE = {
    "problem": {"name": "sir1p", "horizon": 8},
    "solver": {"name": "sa", "chain": 10},
    "sweep": {"alpha": [0.5, 0.7, 0.9, 0.96, 0.97, 0.98]},
    "runs": {"count": 200},
}


@needs_mpi
def test_a_race_is_the_same_however_it_is_run_and_can_be_filled(tmp_path):
    hpcopt.run(RACE | {"racing": {}}, tmp_path / "one.h5", quiet=True)
    runs = opened(tmp_path / "one.h5").status.sum("run").values.tolist()
    assert (runs[0], runs[-1]) == (16, 200)

    text = '[problem]\nname = "sir1p"\nhorizon = 8\n[solver]\nname = "sa"\nchain = 10\n[runs]\ncount = 200\n[racing]\n'
    write(tmp_path / "race.toml", f"{text}[sweep]\nalpha = {RACE['sweep']['alpha']}")
    hpcopt.run(RACE, tmp_path / "three.h5", overrides={"runs.count": 11}, quiet=True)  # as if stopped in round one
    hpcopt_in(tmp_path, "run", "race.toml", "-o", "three.h5", ranks=3)
    assert_same_results(tmp_path / "one.h5", tmp_path / "three.h5")
    assert "race is over" in hpcopt_in(tmp_path, "status", "three.h5").stdout

    assert hpcopt.run(RACE, tmp_path / "one.h5", quiet=True).computed == 1200 - sum(runs)
    hpcopt.run(RACE, tmp_path / "full.h5", quiet=True)
    assert_same_results(tmp_path / "one.h5", tmp_path / "full.h5")
