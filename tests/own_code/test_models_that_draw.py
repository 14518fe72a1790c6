"""A draw is never compiled as a constant, and a model that draws is not fitted."""

import functools
import math
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from in_process import fill

import hpcopt
from hpcopt.introspection.generators import Watch
from hpcopt.job import load_job

GENERATOR, LEGACY, STANDARD = np.random.default_rng(1), np.random.RandomState(1), random.Random(1)
COMPILED = {"draw": numba.njit(lambda: np.random.random())}


@functools.cache
def kept_generator():
    return np.random.default_rng(3)


def from_a_closure():
    generator = np.random.default_rng(2)
    return lambda: generator.random() + 0


DRAWS = {
    "np.random.random()": lambda: np.random.random(),
    "random.random()": lambda: random.random(),
    "GENERATOR.random()": lambda: GENERATOR.random(),
    "LEGACY.rand()": lambda: LEGACY.rand(),
    "STANDARD.random()": lambda: STANDARD.random(),
    "generator.random() + 0": from_a_closure(),
    "uniform.rvs()": lambda: scipy.stats.uniform.rvs(),
    "default_rng().random()": lambda: np.random.default_rng().random(),
    "Random().random()": lambda: random.Random().random(),
    "kept_generator().random()": lambda: kept_generator().random(),
    "np.random.random())}": lambda: COMPILED["draw"].py_func(),
    'COMPILED["draw"]()': lambda: COMPILED["draw"](),
}


@pytest.mark.parametrize("line", DRAWS)
def test_a_rare_draw_in_vector_code_is_refused_with_its_line(line):
    draw = DRAWS[line]

    def step(state, p, t):
        return (state[0] + (t > 5 and draw() < 1e-9),)

    with pytest.raises(hpcopt.InputError, match="it draws random numbers") as raised:
        hpcopt.trajectory(hpcopt.DiscreteModel(step, states={"x": np.zeros(2)}))
    assert line in str(raised.value).splitlines()[-1]


def test_a_generator_that_each_call_seeds_anew_gives_constants():
    def step(state, p):
        return (state[0] + np.random.default_rng(4).random(2),)

    found = hpcopt.trajectory(hpcopt.DiscreteModel(step, states={"x": np.zeros(2)}), horizon=2)
    np.testing.assert_array_equal(found[:, 1], np.random.default_rng(4).random(2))


def arrivals(state, p, t):
    size = 1 + 0 * math.sin(t)
    if not p.is_random:
        return state[0] + p.chance, state[1]
    return state[0] + size * (np.random.random() < p.chance), state[1] + size * (GENERATOR.random() < p.chance)


ARRIVALS = hpcopt.DiscreteModel(
    arrivals, states={"a": 0, "b": 0}, parameters={"chance": 0.02, "is_random": 1, "horizon": 501}
)


def test_rare_draws_are_binomial_and_the_same_each_time(tmp_path):
    job = {"problem": {"name": ARRIVALS}, "simulate": {}, "runs": {"count": 200}}
    assert not any("Python" in note for note in prepared(job))
    whole = hpcopt.load(fill(job, tmp_path / "whole.h5").store).trajectory.values
    fill(job, tmp_path / "parts.h5", every=slice(1, None, 3))
    np.testing.assert_array_equal(hpcopt.load(fill(job, tmp_path / "parts.h5").store).trajectory, whole)
    counts = whole[..., -1].ravel()
    assert counts.mean() == pytest.approx(10, abs=4 * math.sqrt(9.8 / 400))
    assert counts.var() == pytest.approx(9.8, rel=0.3)


def test_a_generator_draws_whole_numbers_and_may_be_a_default_argument():
    def die(generator=GENERATOR):
        return generator.integers(1, 7)

    model = hpcopt.DiscreteModel(lambda state, p: (die(),), states={"x": 1})
    assert set(hpcopt.trajectory(model, horizon=300).values.ravel()) == {1, 2, 3, 4, 5, 6}


def test_a_method_of_a_generator_that_numba_lacks_is_named():
    model = hpcopt.DiscreteModel(lambda state, p: (GENERATOR.permuted(np.arange(3))[0],), states={"x": 1})
    with pytest.raises(hpcopt.InputError, match=r"(?s)cannot compile.*permuted.*To draw random numbers"):
        hpcopt.trajectory(model)


def halving(state, p, t):
    return state[0] + (
        2**-t if p.form == 1 else 10 ** (t + p.form) if p.form else 2.0**-t + (-1) ** -t
    ), random.random()


def test_a_power_that_numba_gets_wrong_stops_a_model_that_draws():
    model = hpcopt.DiscreteModel(
        halving, states={"x": 0, "r": 0}, parameters={"form": hpcopt.Parameter(0, integer=True)}
    )
    for form, words in ((1, r"2\*\*-\d, which compiled code makes 0"), (15, r"10\*\*\d+, which overflows")):
        with pytest.raises(hpcopt.InputError, match=rf"(?s){words}.*line \d+.*2\*\*-t"):
            hpcopt.trajectory(model, form=form)
    assert hpcopt.trajectory(model, horizon=5).values[0, -1] == 1 + 1 / 2 + 1 / 4 + 1 / 8


def test_a_search_for_generators_does_not_break_another_threads_tuples():
    watch, is_done = Watch(lambda: np.random.default_rng()), threading.Event()
    unreachable = np.random.default_rng(5)

    def build():
        while not is_done.is_set():
            tuple(time.sleep(0) for _ in range(23))

    with ThreadPoolExecutor(1) as pool:
        building = pool.submit(build)
        try:
            assert all(watch.has_drawn(unreachable.random) for _ in range(5))
        finally:
            is_done.set()
        assert building.exception() is None


def prepared(tables):
    job = load_job(tables)
    job.prepare()
    return job.task.description.notes


def fitting(free, **given):
    synthetic = pd.DataFrame({"t": [100, 200, 300], "a": [2.1, 3.9, 6.0]})
    return {
        "problem": {"name": ARRIVALS, **given},
        "fit": {"data": synthetic, "time": "t", "free": free, "observe": {"a": "a"}},
    }


def test_a_model_that_draws_is_fitted_only_with_its_draws_switched_off():
    free = {"chance": [0.001, 0.1]}
    with pytest.raises(hpcopt.InputError, match=r"(?s)draws random numbers.*line \d+.*np.random.random\(\)"):
        prepared(fitting(free))
    assert not any("draws" in note for note in prepared(fitting(free, is_random=0)))
    assert any("changed nothing" in note for note in prepared(fitting({"chance": [1e-30, 2e-30]})))


def test_random_rates_are_refused():
    model = hpcopt.ContinuousModel(lambda state, p: (np.random.normal() - state[0],), states={"x": 1})
    with pytest.raises(hpcopt.InputError, match=r"(?s)depend on the integrator's steps.*line \d+.*np.random.normal"):
        hpcopt.trajectory(model)


def test_a_control_problem_that_draws_rarely_says_so_and_has_no_exact_gradient():
    def step(state, control, p, t):
        return state, (control[0] - math.sin(t)) ** 2 + (np.random.random() < 1e-9)

    job = load_job(
        {
            "problem": {"name": hpcopt.DiscreteModel(step, states={"x": 0}, controls={"u": (0, 1)})},
            "solver": {"name": "lbfgs"},
        }
    )
    job.prepare()
    assert any("draws random numbers" in note for note in job.task.description.notes)
    assert not job.task.shares_lanes
