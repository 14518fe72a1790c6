"""The limit on the size of a simulation. The models are synthetic."""

import numpy as np
import pytest
from in_process import fill

import hpcopt
from hpcopt.job import load_job
from hpcopt.tasks import simulate

STATES = {"y": np.ones(300)}


@pytest.mark.parametrize(
    ("model", "key"),
    [
        (hpcopt.ContinuousModel(lambda y, p: (-y[0],), states=STATES), "samples"),
        (hpcopt.DiscreteModel(lambda y, p: (y[0] / 2,), states=STATES), "horizon"),
        (hpcopt.DiscreteModel(lambda y, u, p: ((y[0] * u[0],), 0.0), states=STATES, controls={"u": (0, 1)}), "horizon"),
    ],
)
def test_too_large_a_trajectory_is_refused_before_it_is_computed(model, key):
    message = rf"300,000,000 numbers.*Lower problem\.{key}.*at most 333,333 times"
    with pytest.raises(hpcopt.InputError, match=message):
        load_job({"problem": {"name": model}, "simulate": {}, "sweep": {key: [1_000_000, 10]}})
    with pytest.raises(hpcopt.InputError, match=message):
        hpcopt.trajectory(model, **{key: 1_000_000})


def test_the_size_that_the_message_advises_is_accepted():
    model = hpcopt.ContinuousModel(lambda y, p: (-y[0],), states=STATES)
    assert load_job({"problem": {"name": model, "samples": 333_333}, "simulate": {}}).study.total == 1


def test_large_runs_are_passed_on_a_few_at_a_time(tmp_path, monkeypatch):
    job = {"problem": {"name": "sir1p"}, "simulate": {"u": 0.5}, "runs": {"count": 5}}
    whole = hpcopt.load(fill(job, tmp_path / "whole.h5").store)
    monkeypatch.setattr(simulate, "_NUMBERS_AT_ONCE", 2 * whole["trajectory"].isel(run=0).size)
    batches = load_job(job).compute(np.arange(5), {}, lambda *_: None, np.inf)
    assert [len(batch.cells) for batch in batches] == [2, 2, 1]
    assert hpcopt.load(fill(job, tmp_path / "parts.h5").store).equals(whole)
