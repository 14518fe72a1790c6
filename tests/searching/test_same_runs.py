"""A search makes the same runs however it is started, stopped, and given its budget."""

import numpy as np
import pytest
from commands import assert_same_results, hpcopt_in, needs_mpi, opened, write
from faults.rig import Running, done, held, kill
from searching.toys import MODEL

import hpcopt

JOB = """
    [function]
    call = "model.py:heuristic"
    [sweep]
    a = { start = 0, stop = 1, step = 0.1 }
    b = { start = 0, stop = 1, step = 0.25 }
    [success]
    reference = 0
    [search]
    goal = "cheapest"
    level = 0.6
    budget = 1000
"""
RUN = ("run", "job.toml", "-o", "s.h5")


def prepare(folder):
    write(folder / "model.py", MODEL)
    write(folder / "job.toml", JOB)
    return folder / "s.h5"


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    store = prepare(tmp_path_factory.mktemp("undisturbed"))
    hpcopt_in(store.parent, *RUN)
    return store


@needs_mpi
def test_three_ranks_give_the_same(tmp_path, undisturbed):
    store = prepare(tmp_path)
    hpcopt_in(tmp_path, *RUN, ranks=3)
    assert_same_results(store, undisturbed)
    assert hpcopt.analysis.summary(store) == hpcopt.analysis.summary(undisturbed)


def test_kills_while_exploring_and_while_confirming_change_nothing(tmp_path, undisturbed):
    store = prepare(tmp_path)
    (tmp_path / "calls").mkdir()
    for runs, saved in ((400, 256), (850, 800)):
        (tmp_path / "hold").write_text(str(runs))
        with Running(tmp_path, *RUN) as job:
            job.until(lambda saved=saved: held(tmp_path) and done(store) >= saved, "a run was held")
            kill(job.family())
        next(tmp_path.glob("held-*")).unlink()
        found = hpcopt.analysis.recommend(store)
        assert found.text.startswith("Unfinished: the search")
        assert found.choices[0].pick is None
    (tmp_path / "hold").unlink()
    hpcopt_in(tmp_path, *RUN)
    assert_same_results(store, undisturbed)
    assert "Computed 0 runs" in hpcopt_in(tmp_path, *RUN).stdout


def test_a_raised_budget_ends_as_if_it_had_been_given_at_first(tmp_path, undisturbed):
    store = prepare(tmp_path)
    hpcopt_in(tmp_path, *RUN, "--set", "search.budget=500")
    before = opened(store).cost.values
    hpcopt_in(tmp_path, *RUN)
    raised, whole = opened(store).cost.values, opened(undisturbed).cost.values
    for other in (before, whole):
        assert (raised[..., : other.shape[-1]] == other)[~np.isnan(other)].all()
    first, second = (hpcopt.analysis.recommend(one).choices[0] for one in (store, undisturbed))
    assert (first.pick, first.lower) == (second.pick, second.lower)


def test_more_fresh_runs_narrow_the_interval(tmp_path):
    store, widths = prepare(tmp_path), []
    for budget, confirm in ((1000, 100), (1600, 400)):
        hpcopt_in(tmp_path, *RUN, "--set", f"search.budget={budget}", "--set", f"search.confirm={confirm}")
        (choice,) = hpcopt.analysis.recommend(store).choices
        widths.append(choice.upper - choice.lower)
    assert widths[1] < 0.75 * widths[0]


def test_removing_the_search_fills_in_the_grid(tmp_path):
    store = prepare(tmp_path)
    hpcopt_in(tmp_path, *RUN, "--set", "search.budget=400", "--set", "runs.count=100")
    write(tmp_path / "job.toml", JOB.split("[search]")[0] + "[runs]\n    count = 100")
    hpcopt_in(tmp_path, *RUN)
    hpcopt_in(tmp_path, "run", "job.toml", "-o", "grid.h5")
    assert_same_results(store, tmp_path / "grid.h5")
    assert hpcopt.analysis.summary(store) == hpcopt.analysis.summary(tmp_path / "grid.h5")
