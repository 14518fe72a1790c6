"""The targets that a job gets by itself, and best costs that depend on the parameters."""

import re

import numpy as np
import pytest
from commands import opened

import hpcopt
from hpcopt.analysis.statistics.run_lengths import whole_runs_note
from hpcopt.analysis.statistics.success import BEST_KNOWN, LOWEST, stated_success
from hpcopt.api.submitting import _check_job
from hpcopt.errors import InputError
from hpcopt.job.job import load_job
from hpcopt.store import Store

GAPS = (1000, 100, 10, 1)
JOB = {"problem": {"name": "sir1p"}, "solver": {"name": "de", "max_evaluations": 100}, "runs": {"count": 4}}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(job, store="s.h5", **options):
    return hpcopt.run(job, store, quiet=True, **options)


def bowl(x, p):
    return (x[0] - p.centre) ** 2 + p.offset


def bowls(best_known, **sweep):
    problem = hpcopt.CostFunction(bowl, [(-5, 5)], parameters={"offset": 0, "centre": 0}, best_known=best_known)
    return JOB | {"problem": {"name": problem}, "solver": {"name": "de", "max_evaluations": 400}, "sweep": sweep}


def test_success_sets_the_targets():
    def targets(**success):
        return load_job(JOB | {"success": success}).study.labels["target"]

    assert targets(reference=150) == [150 + gap * 0.001 for gap in GAPS]
    assert targets(reference=150, tolerance=0.3) == [150 + gap * 0.3 for gap in GAPS]
    assert targets(tolerance=0.3) == [144.660452399522 + gap * 0.3 for gap in GAPS]
    assert targets(reference=150, tolerance=0) == [150]
    assert load_job(JOB, {"success.reference": 150, "runs.targets": [1, 2]}).study.labels["target"] == [2, 1]


def test_a_store_keeps_its_targets():
    first = opened(run(JOB | {"success": {"reference": 900}}).store)
    assert first.evaluations_to_target.notnull().all()
    assert run(JOB).computed == 0
    changed = JOB | {"success": {"reference": 150, "tolerance": 1}}
    assert run(changed, overrides={"runs.count": 5}).computed == 1
    assert opened("s.h5").isel(run=slice(4)).evaluations_to_target.equals(first.evaluations_to_target)
    assert hpcopt.replay(changed, run=4, store="s.h5", overrides={"runs.count": 5}).attrs["stored"] == "identical"
    with pytest.raises(InputError, match=r"runs\.targets is"):
        run(changed, overrides={"runs.count": 5, "runs.targets": [1]})


def test_shards_share_their_targets():
    parts = [
        run(JOB | {"success": {"reference": 900 + number}}, f"s.shard-{number}-of-2.h5", shard=(number, 2)).store
        for number in (1, 2)
    ]
    _check_job(JOB, [], parts[0].with_name("s.h5"), 2)
    assert hpcopt.merge(parts, "s.h5").done == 4
    assert opened("s.h5").target[-1] == 901.001


def test_each_set_of_parameters_has_its_best_cost_and_its_targets():
    def best(p):
        return None if p.offset == 3 else p.offset

    sweep = {"centre": [0, 1], "population": [10, 20]}
    run(bowls(best, offset=[1, 2, 3], **sweep))
    with Store("s.h5") as store:
        success = stated_success(store.study)
        np.testing.assert_array_equal(success.reference, [1, 1, 2, 2, np.nan, np.nan])
        assert success.source.tolist() == [BEST_KNOWN] * 4 + [LOWEST] * 2
        assert store.study.details["best_costs"] == {"axes": ["offset"], "costs": [1, 2, None]}
        assert len(store.study.labels["target"]) == 8
        assert not whole_runs_note(store, success, np.arange(8))
    # Neither further instances nor another function make the stored runs stale.
    assert run(bowls(lambda p: p.offset, offset=[0, 1, 2, 3], **sweep)).computed == 16
    with Store("s.h5") as store:
        assert stated_success(store.study).reference.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]


def test_a_model_has_a_best_cost_wherever_it_is_not_skipped():
    model = hpcopt.DiscreteModel(
        lambda x, u, p: (x[0], u[0] + 1 / p.size),
        states={"x": 0},
        controls={"u": (0, 1)},
        parameters={"size": 1},
        best_known=lambda p: p.horizon / p.size,
    )
    job = JOB | {"problem": {"name": model, "horizon": 6}, "sweep": {"size": [0, 2, 3], "population": [10, 20]}}
    np.testing.assert_array_equal(
        stated_success(load_job(job, {"runs.skip": "size == 0"}).study).reference, [np.nan, 3, 2]
    )
    with pytest.raises(InputError, match=r"at size=0\.0: best_known: .* raised ZeroDivisionError"):
        load_job(job)


@pytest.mark.parametrize(
    ("sets", "targets", "note"), [(25, 100, ""), (40, 80, "each gets 2"), (3000, 100, "first 100")]
)
def test_many_best_costs(sets, targets, note):
    job = load_job(bowls(lambda p: p.offset, offset=list(range(0, 7 * sets, 7))))
    assert len(job.study.labels["target"]) == targets
    assert [note in one for one in job.notes] == [True] * bool(note)
    assert stated_success(job.study).reference.tolist() == list(range(0, 7 * sets, 7))


@pytest.mark.parametrize("returned", ["low", np.inf, [1, 2]])
def test_a_best_cost_must_be_a_number(returned):
    with pytest.raises(InputError, match=re.escape("best_known must return a finite number, or None")):
        load_job(bowls(lambda p: returned))
