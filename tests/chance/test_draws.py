"""The draws of a step's `rng`, against scipy's distributions."""

import math

import numpy as np
import pytest
from chance.outbreaks import assert_follows, assert_mean, assert_moments, runs
from scipy import stats

import hpcopt
from hpcopt.compiler.kernel import kernel
from hpcopt.kernels import maths

COUNT = 300_000


def drawing(step, states=("x",), **parameters):
    return hpcopt.DiscreteModel(step, states=dict.fromkeys(states, 0), parameters={"horizon": 2} | parameters)


BINOMIAL = drawing(lambda state, p, rng: (rng.binomial(p.n, p.p),), n=10, p=0.5)
POISSON = drawing(lambda state, p, rng: (rng.poisson(p.mean),), mean=1)
GAMMA = drawing(lambda state, p, rng: (rng.gamma(p.shape, 2.0),), shape=1)


# The method changes at a mean of 40, counted from the nearer end.
@pytest.mark.parametrize("mean", [0.01, 0.5, 7, 39.9, 40.1, 45])
@pytest.mark.parametrize("n", [90, 1000, 10**10])
@pytest.mark.parametrize("is_flipped", [False, True])
def test_binomial_draws_on_both_sides_of_the_switch(n, mean, is_flipped):
    p = 1 - mean / n if is_flipped else mean / n
    drawn = runs(BINOMIAL, COUNT, n=n, p=p)["x"]
    assert_follows(n - drawn if is_flipped else drawn, stats.binom(n, 1 - p if is_flipped else p))


@pytest.mark.parametrize(("n", "p"), [(1, 0.3), (80, 0.5), (500, 0.3), (10**6, 0.001), (10**10, 0.5), (10**10, 0.93)])
def test_binomial_draws_are_exact_where_a_normal_one_would_nearly_do(n, p):
    drawn, (mean, variance, skew) = runs(BINOMIAL, 3 * COUNT, n=n, p=p)["x"], stats.binom.stats(n, p, moments="mvs")
    assert_follows(drawn, stats.binom(n, p))
    assert_mean(((drawn - mean) / math.sqrt(variance)) ** 3, skew)


@pytest.mark.parametrize("mean", [0.003, 1, 12, 39.9, 40.1, 300, 1e10])
def test_poisson_draws(mean):
    assert_follows(runs(POISSON, 3 * COUNT, mean=mean)["x"], stats.poisson(mean))


@pytest.mark.parametrize("shape", [0.05, 0.99, 1, 7.5, 1e10])
def test_gamma_draws(shape):
    assert_follows(runs(GAMMA, COUNT, shape=shape)["x"], stats.gamma(shape, scale=2))


def test_draws_that_are_certain():
    for n, p in ((0, 0.3), (7, 0), (7, 1)):
        assert set(runs(BINOMIAL, 100, n=n, p=p)["x"]) == {n * p}
    assert set(runs(POISSON, 100, mean=0)["x"]) == set(runs(GAMMA, 100, shape=0)["x"]) == {0}


def test_uniform_and_normal_draws_are_independent_between_calls_and_steps():
    def step(state, p, rng):
        return rng.random(), rng.random(), rng.normal(3, 2), state[2]

    found = runs(drawing(step, "uvzw", horizon=3), COUNT)
    assert_follows(found["u"], stats.uniform())
    assert_follows(found["z"], stats.norm(3, 2))
    assert np.abs(np.corrcoef(list(found.values())) - np.eye(4)).max() < 4 / math.sqrt(COUNT)


def test_draws_for_vectors_in_branches_and_of_earlier_draws():
    def step(state, p, rng, t):
        total = rng.poisson(p.means).sum() if rng.random() < 0.25 else rng.binomial(10, rng.random(2)[1])
        return state[0] + rng.normal(size=2) * [1, 2], total, p.means[rng.binomial(1, 0.1)] + t

    states = {"walk": [0, 0], "total": 0, "picked": 0}
    found = runs(hpcopt.DiscreteModel(step, states=states, parameters={"means": [1, 50], "horizon": 5}), COUNT)
    assert_moments(found["walk[1]"], 0, 4)
    assert_mean(found["walk[0]"] * found["walk[1]"], 0)
    assert_mean(found["total"], 0.25 * 51 + 0.75 * 5)
    assert_mean(found["total"] == 0, 0.75 / 11)
    assert_mean(found["picked"], 0.9 + 5 + 3)


def test_a_draw_under_a_condition_shifts_no_other():
    def step(state, p, rng):
        return rng.random() if p.extra else 0.0, rng.random()

    model = drawing(step, "ab", extra=0)
    np.testing.assert_array_equal(runs(model, 50)["b"], runs(model, 50, extra=1)["b"])


@pytest.mark.parametrize(
    ("model", "given", "message"),
    [
        (BINOMIAL, {"n": 2.5}, r"at t = 0, rng.binomial needs a whole n.*\n.*line \d+\n.*rng.binomial\(p.n"),
        (BINOMIAL, {"p": 1.5}, "a p from 0 to 1"),
        (POISSON, {"mean": -1}, "rng.poisson needs a lam from 0"),
        (GAMMA, {"shape": -1}, "rng.gamma needs"),
        (drawing(lambda state, p, t, rng: (rng.normal(0, 2 - t),), horizon=9), {}, "at t = 3, rng.normal needs"),
        (drawing(lambda state, p, rng: (1 / rng.binomial(1, 0.01),)), {}, "at t = 0, .* gives NaN or infinity"),
        (drawing(lambda state, p, rng: (rng.choice(3),)), {}, "rng has no choice. It has random, normal"),
        (drawing(lambda state, p, rng: (math.gamma(1 + rng.random()),)), {}, "cannot be traced, as a model with"),
    ],
)
def test_mistakes_in_a_step_are_named(model, given, message):
    with pytest.raises(hpcopt.InputError, match=message):
        hpcopt.trajectory(model, **given)


def test_an_rng_with_a_default_or_among_the_parameters_stays_the_users_own():
    assert hpcopt.trajectory(drawing(lambda state, p, rng=5: (rng,)))[0, 1] == 5
    assert hpcopt.trajectory(drawing(lambda state, p, *, rng: (rng,), rng=6))[0, 1] == 6


@pytest.mark.parametrize(
    ("ours", "exact", "given"),
    [
        (maths.quick_log, np.log, np.geomspace(1e-299, 1e299, 5001) * 1.1),
        (maths.log1p, np.log1p, np.outer([-0.999, 1, 1e9], np.geomspace(1e-30, 1, 3000))),
        (maths.exp_minus_one, np.expm1, np.outer([-90, 600], np.geomspace(1e-30, 1, 3000))),
    ],
)
def test_the_functions_that_draws_use_have_15_digits(ours, exact, given):
    def each(x):
        for at in range(len(x)):
            x[at] = ours(x[at])

    kernel(each, ours.__name__)(found := given.flatten())
    np.testing.assert_allclose(found, exact(given.ravel()), rtol=2e-15)
