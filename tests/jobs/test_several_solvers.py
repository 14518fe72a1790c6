"""`solver.name` along an axis: each solver makes the runs that it makes alone."""

import re

import numpy as np
import pytest
import xarray as xr
from commands import assert_same_results, hpcopt_in, needs_mpi, opened, write

import hpcopt
from hpcopt.errors import InputError
from hpcopt.job.job import load_job

OWN = """
    def search(cost, low, high, rng, population=3):
        while True:
            cost(rng.uniform(low, high, (population, len(low))))


    def anything(cost, low, high, rng, **settings):
        cost(low + (high - low) * rng.random() / (1 + len(settings)))
"""
MINE = "my.py:search"
START = '[problem]\nname = "sir1p"\n[runs]\ncount = 3\n[solver]\nmax_evaluations = 150\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "my.py", OWN)
    return tmp_path


def tables(solver=None, **sections):
    settings = {"max_evaluations": 150} | (solver or {})
    return {"problem": {"name": "sir1p"}, "solver": settings, "runs": {"count": 3}} | sections


def run(job, store="s.h5"):
    return hpcopt.run(job, store, quiet=True)


def assert_as_alone(part, name, **settings):
    alone = opened(run(tables({"name": name, **settings}), f"{name[:2]}{list(settings.values())}.h5").store)
    xr.testing.assert_equal(part.reset_coords(drop=True), alone)


def test_each_solver_has_its_own_defaults_and_only_its_own_settings(folder):
    names = ["de", "cmaes", "ga", "lbfgs", MINE]
    write(folder / "job.toml", f'{START}sigma = 0.1\nspread = "runs"\n[sweep]\nsolver.name = {names}')
    assert "de, cmaes, ga, lbfgs and search on sir1p" in hpcopt_in(folder, "run", "job.toml").stdout
    store = opened("results/job.h5")
    for name in names:
        assert_as_alone(store.sel({"solver.name": name}), name, **({"sigma": 0.1} if name == "cmaes" else {}))
    for name in ("ga", MINE):
        replayed = hpcopt_in(folder, "replay", "job.toml", "--at", f"solver.name={name}", "--run", "2")
        assert "Identical to the stored run" in replayed.stdout
    hpcopt_in(folder, "status", "results/job.h5")


@needs_mpi
def test_scenarios_under_mpi(folder):
    scenarios = f"""
        [scenarios.solver]
        small = {{ "solver.name" = "de", population = 10 }}
        cma = {{ solver.name = "cmaes" }}
        mine = {{ "solver.name" = "{MINE}" }}
    """
    write(folder / "job.toml", START + scenarios)
    hpcopt_in(folder, "run", "job.toml", ranks=2)
    store = opened("results/job.h5")
    assert_as_alone(store.sel(solver="small"), "de", population=10)
    assert_as_alone(store.sel(solver="cma"), "cmaes")
    assert_as_alone(store.sel(solver="mine"), MINE)
    assert hpcopt.replay("job.toml", {"solver": "small"}, 1).attrs["stored"] == "identical"


@pytest.mark.parametrize("paired", [False, True])
def test_every_kind_of_axis_gives_the_keys_of_the_solver_alone(folder, paired):
    def keys(job, overrides=None):
        loaded = load_job(job, {"runs.count": 1, "runs.paired": paired} | (overrides or {}))
        return [loaded.key(cell) for cell in range(loaded.study.total)]

    expected = [*keys(tables({"name": "de", "population": 10})), *keys(tables({"name": "ga", "population": 10}))]
    write(folder / "points.csv", "solver.name,population\nde,10\nga,10")
    labelled = {"solver.name": {"a": "de", "b": "ga"}}
    assert keys(tables(together={"pair": {"solver.name": ["de", "ga"], "population": [10, 10]}})) == expected
    assert keys(tables(points={"file": "points.csv"})) == expected
    assert keys(tables({"population": 10}, sweep=labelled)) == expected
    assert keys(tables({"name": "sa"}), {"sweep.solver.name": ["de", "ga"], "sweep.population": [10]}) == expected
    scenarios = {"solver": {"usual": {}, "other": {"solver.name": "ga"}}}
    assert keys(tables({"name": "de", "population": 10}, scenarios=scenarios)) == expected


def test_a_solver_that_takes_any_keyword_gets_none_from_the_scenarios_of_others():
    scenarios = {"a": {"solver.name": "de", "population": 10}, "b": {"solver.name": "my.py:anything", "depth": 2}}
    store = opened(run(tables(scenarios={"solver": scenarios})).store)
    assert_as_alone(store.sel(solver="b"), "my.py:anything", depth=2)
    with pytest.raises(InputError, match=r"solver\.sigma"):
        run(tables({"sigma": 0.1}, scenarios={"solver": scenarios | {"c": {"solver.name": "cmaes"}}}))


def test_a_store_grows_by_solvers_and_notices_changes(folder, capsys):
    def swept(*names, **settings):
        return tables(settings, sweep={"solver.name": list(names)})

    assert run(tables({"name": MINE})).computed == 3
    assert run(swept(MINE, "de")).computed == 3
    whole = swept("lbfgs", "cmaes", "de", MINE, sigma=0.1)
    assert run(whole).computed == 6
    assert "warning" not in capsys.readouterr().err
    assert_same_results("s.h5", run(whole, "fresh.h5").store)
    for job, cause in (
        (swept("lbfgs", "cmaes", "de", sigma=0.1), "solver.name lacks the stored"),
        (swept("lbfgs", "cmaes", "de", MINE, sigma=0.2), "solver.sigma is 0.2, but the store has 0.1"),
        (swept("lbfgs", "cmaes", "de", MINE, sigma=0.1, population=10), "solver.population is 10"),
        (tables({"name": "de"}), "solver.name is not swept"),
    ):
        with pytest.raises(InputError, match=cause):
            run(job)
    write(folder / "my.py", OWN.replace("rng.uniform(low, high,", "rng.uniform(low, high / 2,"))
    with pytest.raises(InputError, match=r"for my\.py:search, the code in solver\.name's file is"):
        run(whole)


def test_scenarios_grow_by_a_solver_with_other_defaults():
    scenarios = {"small": {"population": 10}, "usual": {}}
    assert run(tables({"name": "de"}, scenarios={"solver": scenarios})).computed == 6
    for label, more in {"ga": {"solver.name": "ga"}, "cma": {"solver.name": "cmaes", "sigma": 0.1}}.items():
        scenarios = {label: more} | scenarios
        job = tables({"name": "de"}, scenarios={"solver": scenarios})
        assert run(job).computed == 3
    assert_same_results("s.h5", run(job, "fresh.h5").store)
    with pytest.raises(InputError, match=re.escape("under solver = 'usual', solver.population is 12")):
        run(tables({"name": "de"}, scenarios={"solver": scenarios | {"usual": {"population": 12}}}))


@pytest.mark.parametrize(
    ("settings", "sweep", "cause"),
    [
        ({"alpha": 0.9}, {"solver.name": ["de", "cmaes"]}, "unknown key solver.alpha"),
        ({}, {"solver.name": ["de", "cmaes"], "alpha": [0.9]}, "'alpha' is not a parameter"),
        ({"population": 1}, {"solver.name": [MINE, "de"]}, "at solver.name='de': solver.population = 1: expected"),
        ({}, {"solver.name": ["de", "dee"]}, "'dee': unknown solver"),
        ({}, {"solver.name": ["de", "wasfga"]}, "'wasfga': sir1p has one objective"),
        ({}, {"solver.name": ["de", print]}, "each solver needs a name"),
        ({}, {"name": ["de", "cmaes"]}, 'write "solver.name" in full'),
        ({"name": "de"}, {"solver.name": ["de", "cmaes"]}, "also set by solver.name"),
    ],
)
def test_mistakes(settings, sweep, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        load_job(tables(settings, sweep=sweep))


def test_a_scenario_cannot_set_what_its_own_solver_lacks():
    scenarios = {"a": {"solver.name": "de", "sigma": 0.1}, "b": {"solver.name": "cmaes"}}
    with pytest.raises(InputError, match=re.escape("scenarios.solver.a.sigma: de has no such setting")):
        load_job(tables(scenarios={"solver": scenarios}))


def test_a_value_is_checked_where_the_sample_of_a_large_grid_misses_it(monkeypatch):
    monkeypatch.setattr("hpcopt.job.job.MOST_POINTS_VISITED", 0)
    job = tables(sweep={"solver.name": ["de", MINE], "population": [10, 11, 1, 12, 13]})
    with pytest.raises(InputError, match=re.escape("with solver.name = 'de': solver.population = 1")):
        load_job(job)
    load_job(job, {"runs.skip": 'solver.name == "de" and population < 4'})


def test_repeated_runs_are_pointed_out():
    (note,) = load_job(tables(sweep={"solver.name": ["de", "cmaes"], "sigma": [0.1, 0.2]})).notes
    assert note.startswith("de has no setting sigma")


def test_fits(folder):
    job, less = hpcopt.example("fit_districts", folder), {"runs.count": 2, "fit.bootstrap": 0}
    less |= {"fit.intervals": "none", "solver.max_evaluations": 300}
    both = opened(hpcopt.run(job, "both.h5", overrides=less | {"sweep.solver.name": ["de", "lm"]}, quiet=True).store)
    alone = opened(hpcopt.run(job, "alone.h5", overrides=less, quiet=True).store)
    xr.testing.assert_equal(both.sel({"solver.name": "lm"}, drop=True), alone)
    assert np.isfinite(both.cost).all()
    with pytest.raises(InputError, match="'lm' and 'wasfga' cannot share a job"):
        load_job(job, {"sweep.solver.name": ["lm", "wasfga"]})
