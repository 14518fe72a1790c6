"""Calibration jobs on synthetic tables."""

import datetime
import io
import os
import shutil
import subprocess
import time
import tomllib

import numpy as np
import psutil
import pytest
from calibration.truth import TRUTH
from commands import JOBS, assert_same_results, command, hpcopt_in, needs_mpi, opened, write
from faults.rig import kill

import hpcopt
from hpcopt.analysis import fronts
from hpcopt.errors import InputError
from hpcopt.job.job import load_job
from hpcopt.store import Store

SMALL = {"population": 20, "generations": 10}


def job(problem=None, solver=None, **tables):
    base = tomllib.loads((JOBS / "calibration.toml").read_text())
    base["problem"] |= {"reports": str(JOBS / "synthetic_outbreak.csv")} | (problem or {})
    base["problem"] = {key: value for key, value in base["problem"].items() if value is not None}
    base["solver"] |= solver or {}
    return base | {"runs": {"count": 2}} | tables


def computed(tables, path):
    hpcopt.run(tables, path, quiet=True)
    return opened(path)


def drawn_text(store):
    """Renders every figure, and returns the overview's text."""
    for figure in (*fronts.figures(store).values(), overview := fronts.overview(store)):
        figure.savefig(io.BytesIO(), dpi=30)
    return [text.get_text() for text in overview.findobj(lambda artist: hasattr(artist, "get_text"))]


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    path = tmp_path_factory.mktemp("example") / "example.h5"
    hpcopt.run(job(), path, quiet=True)
    return path


def test_the_example_comes_close_to_the_parameters_behind_its_noisy_table(example):
    found = opened(example).pick_parameters.sel(pick="compromise", parameter=list(TRUTH))
    np.testing.assert_allclose(found, [list(TRUTH.values())] * 2, rtol=0.25)


def test_known_parameters_are_recovered_from_exact_reports(tmp_path):
    source = job({"parameters": TRUTH | {"beta_i": [0.24, 0.24 + 1e-12]}}, SMALL)
    exact = computed(source, tmp_path / "source.h5").fitted[0, 0, 0].values[:, ::7]
    dates = np.datetime64("2030-01-07") + np.timedelta64(7, "D") * np.arange(exact.shape[1])
    rows = [f"{date},Synthetica,{cases:.6f},{deaths:.6f}" for date, cases, deaths in zip(dates, *exact, strict=True)]
    table = write(tmp_path / "exact.csv", "\n".join(["date,country,cases,deaths", *rows]))
    found = computed(job({"reports": str(table), "parameters": {}}), tmp_path / "fit.h5").sel(pick="compromise")
    np.testing.assert_allclose(found.pick_parameters.sel(parameter=list(TRUTH)), [list(TRUTH.values())] * 2, rtol=1e-3)
    assert found.forecast_error.max() < 1e-4


def test_picks_errors_and_curves_agree_with_each_other(example):
    run = opened(example).isel(run=0, country=0)
    front = run.objectives.dropna("solution").values
    best = [front[:, 0].argmin(), front[:, 1].argmin(), np.hypot(*front.T).argmin()]
    assert np.array_equal(run.pick_objectives, front[best])
    assert np.array_equal(run.pick_parameters, run.parameters[best])
    assert (run.cost, run.evaluations) == (np.hypot(*front[best[2]]), 100 * 301)
    for days, errors in ((slice(0, 266), run.pick_objectives), (slice(267, None), run.forecast_error)):
        seen = run.sel(day=days).dropna("day", subset=["reported"])
        expected = np.sqrt(((seen.fitted - seen.reported) ** 2).integrate("day") / (seen.reported**2).integrate("day"))
        np.testing.assert_allclose(errors, expected, rtol=1e-10)


def test_reports_after_the_end_do_not_touch_the_fit(example, tmp_path):
    lines = (JOBS / "synthetic_outbreak.csv").read_text().splitlines()
    table = write(tmp_path / "short.csv", "\n".join(lines[:41]))
    short = computed(job({"reports": str(table)}), tmp_path / "short.h5")
    assert short.parameters.equals(opened(example).parameters)
    assert "forecast_error" not in short


def test_the_summary_tables_and_figures(example):
    data = opened(example)
    with Store(example) as store:
        lines, tables, text = fronts.summary_lines(store), fronts.summary_tables(store), drawn_text(store)
        assert np.array_equal(fronts.picks(store).norm.sel(pick="compromise"), data.cost)
    assert lines[0].startswith(f"Best compromise: norm {data.cost.min():.4g}")
    assert any(line.startswith("Forecast error, on the reports after 2030-09-30") for line in lines)
    beta = tables["Parameters of the picks"].query("pick == 'best for cases' and parameter == 'beta_i'").iloc[0]
    stored = data.pick_parameters.sel(pick="cases", parameter="beta_i").values
    worst = stored[data.pick_objectives.values[:, 0, 0].argmax()]
    assert beta.tolist()[2:] == [stored.mean(), stored.std(ddof=1), worst]
    assert sum(line.startswith("forecast, error") for line in set(text)) == 2


def test_a_parameter_on_its_bound_is_noted(tmp_path):
    computed(job({"parameters": TRUTH | {"beta_i": [0.1, 0.2]}}, {"generations": 40}), tmp_path / "bound.h5")
    with Store(tmp_path / "bound.h5") as store:
        assert fronts.summary_lines(store)[-1].startswith("beta_i sits on its upper bound, 0.2 (best for cases, ")


def test_a_swept_value_gives_the_same_runs_as_a_fixed_one(tmp_path):
    sweep = {"kappa": [0.005, 0.05], "population": [20, 30]}
    swept = computed(job(solver={"generations": 30}, sweep=sweep), tmp_path / "swept.h5")
    fixed = job({"parameters": {"control_day": [0, 250], "kappa": 0.05}}, {"population": 20, "generations": 30})
    alone = computed(fixed, tmp_path / "fixed.h5")
    point = swept.sel(kappa=0.05, population=20, parameter=alone.parameter, solution=alone.solution)
    assert np.array_equal(point.parameters, alone.parameters, equal_nan=True)
    with Store(tmp_path / "swept.h5") as store:
        lines = fronts.summary_lines(store)
        assert "Sweep" in drawn_text(store)
        assert len(fronts.summary_tables(store)["Compromise by point"]) == 4
    assert "kappa = 0.005" in lines[2]
    assert not any(line.startswith("kappa sits") for line in lines)


def test_a_moved_or_resaved_table_is_accepted_and_a_changed_one_is_refused(example, tmp_path):
    text, store = (JOBS / "synthetic_outbreak.csv").read_text(), shutil.copy(example, tmp_path)
    moved = write(tmp_path / "moved.csv", text.replace(",", ";"))
    hpcopt.run(job({"reports": str(moved), "end": "2030-09-30"}), store, quiet=True)
    moved.write_text(text.replace("Synthetica,25,", "Synthetica,26,"))
    with pytest.raises(InputError, match="reports"):
        hpcopt.run(job({"reports": str(moved)}), store, quiet=True)


def test_a_start_between_reports_is_interpolated_and_said():
    loaded = load_job(job({"start": datetime.date(2030, 1, 10)}))
    second = float((JOBS / "synthetic_outbreak.csv").read_text().splitlines()[3].split(",")[2])
    assert loaded.task.problem.countries.counts[0, 0] == pytest.approx(25 + 3 / 7 * (second - 25))
    assert any("no report of cases on 2030-01-10" in note for note in loaded.notes)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"inhabitants": None, "inhabitans": 5}, "Did you mean 'inhabitants'"),
        ({"inhabitants": None}, "problem.inhabitants is missing"),
        ({"inhabitants": 5.2}, "not of thousands or millions"),
        ({"inhabitants": {"Guinea": 1e6}}, "no value for Synthetica"),
        ({"births": -1}, "problem.births = -1"),
        ({"countries": 7}, "expected a list of names"),
        ({"countries": ["Synthetica", "Synthetica"]}, "twice"),
        ({"start": "7/1/2030"}, "year-month-day"),
        ({"start": "2031-01-01"}, "is not after problem.start"),
        ({"end": "2030-01-09"}, "needs at least two"),
        ({"start": "1030-01-07"}, "the limit is 20000"),
        ({"parameters": 3}, "expected a table"),
        ({"parameters": {"kapa": 1}}, "Did you mean 'kappa'"),
        ({"parameters": {"kappa": [0.2, 0.1]}}, "rising pair"),
        ({"parameters": {"fatality_late": 57}}, "at most 1"),
        ({"parameters": {"mobility": 3}}, "no problem.flows"),
        ({"parameters": {"infectious_days": [2, 6]}}, "Lower days_saved"),
        ({"parameters": {"burial_days": 1e-6}}, "burial_days makes the model so fast"),
        ({"parameters": {"exposed0": [0, 1e7]}}, "only 5e\\+06 inhabitants"),
        ({"parameters": TRUTH}, "nothing to fit"),
        ({"control_day": 5}, "both problem.control_day and problem.parameters.control_day"),
    ],
)
def test_mistakes_are_named(problem, message):
    with pytest.raises(InputError, match=message):
        load_job(job(problem))


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """Synthetic: Guinea's outbreak must reach Ghana, which reported none, and cannot reach Mali, which did."""
    folder = tmp_path_factory.mktemp("world")
    reports = (JOBS / "synthetic_outbreak.csv").read_text().replace("Synthetica", "Guinea")
    write(folder / "reports.csv", reports + "2030-06-03,Mali,2,1\n2030-07-01,Mali,3,1\n")
    write(folder / "flows.csv", "origin,destination,flow\nGuinea,Ghana,90000\nMali,Peru,50\nGhana,Peru,1\n")
    write(
        folder / "world.toml",
        """
        [problem]
        name = "becodis"
        reports = "reports.csv"
        countries = ["Guinea"]
        inhabitants = { Guinea = 5e6, Ghana = 3e7, Mali = 2e7, Peru = 3e7 }
        births = 30
        deaths = 10
        flows = "flows.csv"
        [problem.parameters]
        mobility = [20, 50]
        beta_i_others = 0.02
        [solver]
        name = "wasfga"
        population = 31
        generations = 40
        [runs]
        count = 4
        """,
    )
    hpcopt.run(folder / "world.toml", folder / "alone.h5", quiet=True)
    return folder


def test_missed_and_false_countries_are_named(world):
    with Store(world / "alone.h5") as store:
        lines, labels = fronts.summary_lines(store), store.study.labels
        assert any("one line per solution" in text for text in drawn_text(store))
    assert labels["objective"] == ["cases_guinea", "deaths_guinea", "cases_others", "deaths_others", "missed", "false"]
    assert {"beta_i_guinea", "kappa_others", "mobility"} < set(labels["parameter"])
    assert {"beta_i_others", "exposed0_others"}.isdisjoint(labels["parameter"])
    assert [line.rpartition(": ")[2] for line in lines[-2:]] == ["Mali.", "Ghana."]


@needs_mpi
@pytest.mark.parametrize("spread", ["population", "runs"])
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_fronts_are_the_same_however_the_work_is_spread(world, ranks, spread):
    store = f"{spread}{ranks}.h5"
    hpcopt_in(world, "run", "world.toml", "-o", store, "--set", f"solver.spread={spread}", ranks=ranks)
    assert_same_results(world / store, world / "alone.h5")


@needs_mpi
def test_a_killed_run_resumes_from_its_generation_to_the_same_result(tmp_path):
    write(
        tmp_path / "slow.py",
        """
        import os
        import time

        import hpcopt

        def bowls(x):
            time.sleep(float(os.environ.get("PAUSE", 0)))
            with open(os.environ.get("CALLS", os.devnull), "a") as calls:
                calls.write(".")
            return x[0] ** 2 + x[1] ** 2, (x[0] - 1) ** 2 + x[1] ** 2

        problem = hpcopt.Objectives(bowls, [(-2, 2)] * 2)
        """,
    )
    solver = 'name = "wasfga"\nvariation = "guided"\nspread = "population"\npopulation = 10\ngenerations = 100'
    write(tmp_path / "job.toml", f'[problem]\nname = "slow.py:problem"\n[solver]\n{solver}\n')
    slowly, killed = command("run", "job.toml", "-o", "killed.h5", ranks=2), tmp_path / "killed.h5"
    process = psutil.Popen(slowly, cwd=tmp_path, stdin=subprocess.DEVNULL, env=os.environ | {"PAUSE": "0.02"})
    saved = {}
    while not saved and process.poll() is None:
        time.sleep(0.05)
        if killed.exists():
            with Store(killed) as store:
                saved = store.checkpoints()
    assert saved, "the run ended before its first checkpoint"
    family = [process, *process.children(recursive=True)]
    kill(family)
    psutil.wait_procs(family, timeout=2)

    with Store(killed) as store:
        assert fronts.summary_lines(store) == drawn_text(store) == ["No run has finished yet."]
        assert fronts.picks(store).norm.isnull().all()
        assert fronts.summary_tables(store) == {}
    for name in ("killed", "undisturbed"):
        hpcopt_in(tmp_path, "run", "job.toml", "-o", f"{name}.h5", env=os.environ | {"CALLS": f"{name}.calls"})
    assert_same_results(killed, tmp_path / "undisturbed.h5")
    assert (tmp_path / "killed.calls").stat().st_size < (tmp_path / "undisturbed.calls").stat().st_size


@pytest.mark.parametrize("count", [1, 3, 8])
def test_own_objectives_of_any_number_and_any_name_are_drawn(count, tmp_path):
    def bowls(x):
        return (x[0] - np.arange(count)) ** 2

    names = [rf"$\cost{k}$" for k in range(count)]
    problem = hpcopt.Objectives(bowls, [(0, 9)], names)
    tables = {"problem": {"name": problem}, "solver": {"name": "wasfga", **SMALL}, "runs": {"count": 2, "seed": 7}}
    stored = computed(tables, tmp_path / "own.h5").objectives[1].dropna("solution")
    assert np.array_equal(hpcopt.solve(problem, "wasfga", seed=7, run=1, **SMALL).objectives, stored)
    with Store(tmp_path / "own.h5") as store:
        assert names[-1] in drawn_text(store)
        assert f"best for {names[0]}" in "".join(fronts.summary_lines(store))
