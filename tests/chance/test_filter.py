"""The particle filter and the fits that rest on it, against exact likelihoods. Data are synthetic unless named."""

import math

import numpy as np
import pandas as pd
import pytest
from chance.outbreaks import FLOWS, SIR, assert_mean, sir_chain
from commands import assert_same_results, hpcopt_in, needs_mpi
from faults.rig import Running, kill
from fitting.quick_fits import job_of, quick_fit
from fitting.shapes import table, warnings_of
from scipy import optimize, stats

import hpcopt

COUNTS = pd.DataFrame({"t": range(1, 11), "y": [2, 3, 6, 7, 5, 5, 3, 2, 1, 0]})
SEEN, SMALL = {"y": {"of": "seen", "noise": "poisson"}}, {"N": 30, "I0": 2, "beta": 1.2, "gamma": 0.4}


def assert_unbiased(function, values, exact, filters=400):
    """The logarithm of an estimate is biased, but the estimate itself is not."""
    estimates = function({name: np.full(filters, value) for name, value in values.items()})
    assert_mean(np.exp(estimates - exact), 1)
    assert np.std(estimates) / math.sqrt(filters) < 0.015
    return estimates


def forward(counts, beta, gamma, dt):
    """Return the exact log-likelihood of the population of 30, and the law of its last state."""
    states, chain = sir_chain(30, beta, gamma, dt)
    law, total = np.eye(len(states))[states.index((28, 2))], 0.0
    for count in counts:
        law = law @ chain * (1 if np.isnan(count) else stats.poisson.pmf(count, 0.8 * np.array(states)[:, 1]))
        law, total = law / law.sum(), total + math.log(law.sum())
    return total, law @ np.array(states)[:, 1]


@pytest.mark.parametrize(
    ("method", "blank", "exact"),
    [("binomial", 0, -19.2318831683), ("binomial", 4, -17.0483442050), ("gillespie", 0, -19.1028573734)],
)
def test_the_filter_of_a_small_outbreak(method, blank, exact):
    data = COUNTS.assign(y=COUNTS.y.where(COUNTS.t != blank))
    assert forward(data.y, 1.2, 0.4, 0.25 * (method == "binomial"))[0] == pytest.approx(exact, abs=1e-9)
    for particles in (1000, 50):
        given = SMALL | {"method": method, "particles": particles}
        function = hpcopt.likelihood(SIR, data, time="t", observe=SEEN, parameters=given)
        assert_unbiased(function, {"beta": 1.2}, exact, 400_000 // particles)


def test_the_school_influenza(data_folder):
    observe = {"in_bed": {"of": "I", "noise": "negative_binomial", "size": 10}}
    given = {"N": 763, "method": "binomial"}
    function = hpcopt.likelihood(SIR, data_folder / "flu1978.csv", time="day", observe=observe, parameters=given)
    assert assert_unbiased(function, {"beta": 1.8}, -61.688357).std() == pytest.approx(0.097, rel=0.15)


def test_measles_in_consett(data_folder):
    model = hpcopt.CompartmentModel(
        FLOWS,
        states={"S": 22362, "I": 1, "R": 0},
        parameters={"beta": 3.788053, "gamma": 2, "N": 38000, "dt": 1 / 7, "method": "binomial"},
        outputs={"reports": lambda x: 0.05785164 * x.recovery},
    )
    observe = {"cases": {"of": "reports", "change": True, "noise": "negative_binomial"}}
    function = hpcopt.likelihood(model, data_folder / "consett1948.csv", time="week", observe=observe, end=42)
    assert_unbiased(function, {"size": 10}, -104.352, 300)


def wander(state, p, t, rng):
    return (rng.normal(0, 1) if t == 0 else p.a * state[0] + rng.normal(0, p.q),)


WANDER = hpcopt.DiscreteModel(
    wander, states={"x": 0}, parameters={"a": 0.8, "q": 0.7}, outputs={"level": lambda state: math.exp(state[0])}
)
WANDERED = np.array([0.5, -0.3, 1.2, 2.0, 1.1, -0.4, -1.5, -0.7, 0.3, 0.9])


def covariance(count, a=0.8, q=0.7):
    """That of x at t = 1 to `count`."""
    weights = np.tril(a ** np.abs(np.subtract.outer(range(count), range(count)))) * [1, *[q] * (count - 1)]
    return weights @ weights.T


@pytest.mark.parametrize("noise", ["normal", "lognormal"])
def test_the_filter_of_a_linear_gaussian_model(noise):
    exact = stats.multivariate_normal(cov=covariance(11)[1:, 1:] + 0.25 * np.eye(10)).logpdf(WANDERED)
    assert exact == pytest.approx(-14.2788071920)
    data = pd.DataFrame({"t": range(2, 12), "y": WANDERED if noise == "normal" else np.exp(WANDERED)})
    observe = {"y": {"of": "x" if noise == "normal" else "level", "noise": noise}}
    function = hpcopt.likelihood(WANDER, data, time="t", observe=observe)
    assert_unbiased(function, {"sd": 0.5}, exact - (noise == "lognormal") * WANDERED.sum())


def test_changes_over_spans_that_overlap_follow_each_particles_own_past():
    data = pd.DataFrame({"t": range(4, 9), "d": WANDERED[:5], "x": WANDERED[5:], "error": [0.6, 0.7, 0.8, 0.9, 1]})
    observe = {"d": {"of": "x", "change": True, "span": 3, "sd": 1}, "x": {"of": "x", "sd": "error"}}
    reading = np.vstack([np.eye(8)[3:] - np.eye(8)[:5], np.eye(8)[3:]])
    law = stats.multivariate_normal(cov=reading @ covariance(8) @ reading.T + np.diag([1] * 5 + [*data.error**2]))
    assert_unbiased(hpcopt.likelihood(WANDER, data, time="t", observe=observe), {"a": 0.8}, law.logpdf(WANDERED))


def test_the_likelihood_of_a_deterministic_model_is_exact_and_goes_by_arrays():
    function = hpcopt.likelihood(SIR, COUNTS, time="t", observe={"y": "I"}, parameters=SMALL)
    paths = [hpcopt.trajectory(SIR, **SMALL | {"beta": beta}, duration=10, samples=11)[1, 1:] for beta in (1, 2)]
    expected = stats.norm.logpdf(COUNTS.y, paths, [[2], [3]]).sum(axis=1)
    np.testing.assert_allclose(function({"beta": [1, 2], "sd": [2, 3]}), expected, rtol=1e-6)
    assert function({"sd": 2, "beta": 1}) == pytest.approx(expected[0], rel=1e-6)


def test_an_estimate_depends_on_its_seed_and_its_place_alone():
    function = hpcopt.likelihood(SIR, COUNTS, time="t", observe=SEEN, parameters=SMALL | {"method": "gillespie"})
    first = function({"beta": [1, 1, 2]}, seed=5)
    assert first[0] == function({"beta": 1}, seed=5) != first[1]
    assert first[2] == function({"beta": [3, 4, 2]}, seed=5)[2] != function({"beta": [3, 4, 2]})[2]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"bta": 1}, "values has 'bta', which is no parameter.*Did you mean 'beta'"),
        ({"beta": [1, 2], "gamma": [1, 2, 3]}, "arrays that are equally long"),
        ({"beta": [1, np.nan]}, r"values\['beta'\] = nan"),
        ({"gamma": -1}, "at t = 0, the rate of recovery is -2"),
        ({"I0": 1.5}, "S begins at 28.5"),
    ],
)
def test_mistakes_in_values_are_named(values, message):
    function = hpcopt.likelihood(SIR, COUNTS, time="t", observe=SEEN, parameters=SMALL | {"method": "binomial"})
    with pytest.raises(hpcopt.InputError, match=message):
        function(values)


def test_a_filter_that_collapses_names_the_row(tmp_path):
    (file := tmp_path / "late.csv").write_text("t,y\n1,2\n2,3\n300,1\n")
    function = hpcopt.likelihood(SIR, file, time="t", observe=SEEN, parameters=SMALL | {"method": "gillespie"})
    with pytest.warns(UserWarning, match="none of 1,000 particles can explain row 4, which has 1 under 'y'"):
        assert function({}) == -np.inf


def test_a_fit_whose_filter_collapses_fails_with_the_row_and_gives_no_estimate(capfd):
    data = pd.DataFrame({"t": [1, 2, 300], "y": [2, 3, 1]})
    found = quick_fit(SIR, data, {"beta": (1, 2)}, SEEN, parameters={"N": 30, "method": "gillespie", "particles": 64})
    assert "collapses at all parameters that were tried: none of 64 particles can explain row" in capfd.readouterr().err
    with pytest.warns(UserWarning, match="did not finish"):
        assert np.isnan([found.values["beta"], found.cost]).all()


def test_a_fit_matches_the_exact_maximum_and_profile_and_forecasts_from_the_filtered_state():
    def cost(beta):
        return -forward(COUNTS.y[:6], beta, 0.4, None)[0]

    given = {"N": 30, "I0": 2, "gamma": 0.4, "method": "gillespie"}
    found = quick_fit(SIR, COUNTS, {"beta": (0.1, 10)}, SEEN, parameters=given, end=6, bootstrap=200)
    best, ((estimate, lower, upper, _),) = optimize.minimize_scalar(cost, (0.5, 1.5), tol=1e-3), table(found).T
    stored = hpcopt.load(found.store)
    assert abs(estimate - best.x) < 4 * stored.estimate_monte_carlo_error.item() < 0.1
    assert abs(found.cost - best.fun) < 4 * stored.fit_monte_carlo_error.item() < 0.1
    assert [cost(lower) - best.fun, cost(upper) - best.fun] == pytest.approx([2, 2], abs=0.12)
    forecast = [0.8 * forward([*COUNTS.y[:6], *[np.nan] * ahead], estimate, 0.4, None)[1] for ahead in range(5)]
    np.testing.assert_allclose(stored.curve[0, 5:], forecast, rtol=0.1)
    assert "with a Monte Carlo error of 0.0" in str(found)
    assert "4 of 4 held-out values" in str(found)
    assert warnings_of(found) == []


def test_a_fit_finds_the_size_of_the_steps_noise_which_the_deterministic_start_cannot_see():
    def cost(a, q):
        return -stats.multivariate_normal(cov=covariance(40, a, q) + 0.49 * np.eye(40)).logpdf(observed)

    observed = np.random.default_rng(0).multivariate_normal(np.zeros(40), covariance(40) + 0.49 * np.eye(40))
    data, free = pd.DataFrame({"t": range(1, 41), "y": observed}), {"a": (-1, 1.3), "q": (0.05, 5)}
    found = quick_fit(WANDER, data, free, {"y": {"of": "x", "sd": 0.7}})
    best, (estimates, *ends, _) = optimize.minimize(lambda x: cost(*x), [0.8, 0.7]), table(found)
    assert cost(*estimates) - best.fun < 0.02
    rises = [optimize.minimize_scalar(lambda q, a=a: cost(a, q), bounds=free["q"]).fun for a, _ in ends]
    rises += [optimize.minimize_scalar(lambda a, q=q: cost(a, q), bounds=free["a"]).fun for _, q in ends]
    assert np.subtract(rises, best.fun) == pytest.approx([2.05] * 4, abs=0.22)
    assert 0.15 < hpcopt.load(found.store).fit_filter_sd < 0.7


def test_too_few_particles_and_a_coarse_step_are_warned_of():
    data, given = COUNTS.assign(y=COUNTS.y.where(COUNTS.t != 2, 19)), SMALL | {"method": "binomial", "dt": 1}
    del given["beta"]
    found = quick_fit(SIR, data, {"beta": (1, 4)}, SEEN, parameters=given | {"particles": 8}, intervals="none")
    assert "the particle filter is unreliable, most of all at row" in str(found)
    assert "dt is too coarse" in str(found)


def test_a_free_initial_count_is_rounded_at_random_so_that_the_total_stays():
    model = hpcopt.CompartmentModel(
        {"none": ("A", "B", lambda x: 0)},
        states={"A": lambda p: 10 - p.n, "B": "n"},
        parameters={"n": 1, "method": "binomial"},
        outputs={"total": lambda x: x.A + x.B},
    )
    data = pd.DataFrame({"t": [1], "total": [10], "B": [3.2]})
    observe = {"total": {"of": "total", "sd": 0.001}, "B": {"of": "B", "sd": 2}}
    found = quick_fit(model, data, {"n": (0, 10)}, observe, intervals="none")
    assert found.values["n"] == pytest.approx(3.2, abs=0.25)
    assert found.cost == pytest.approx(-stats.norm.logpdf([0, 0.2], 0, [0.001, 2]).sum(), abs=0.03)


@pytest.mark.parametrize(
    ("free", "keys", "message"),
    [
        ({"I0": {"start": 1, "stop": 5, "integer": True}}, {"solver": {"name": "de"}}, "cannot search whole numbers"),
        ({"dt": (0.1, 1)}, {}, "needs fixed times"),
        ({"beta": (1, 2)}, {"solver": {"name": "wasfga"}}, "cannot be a front"),
        ({"beta": (1, 2)}, {"problem": {"name": SIR, "method": "binomial", "I0": 0.5}}, "S begins at 19.5"),
    ],
)
def test_fits_that_a_filter_cannot_make_are_refused(tmp_path, free, keys, message):
    with pytest.raises(hpcopt.InputError, match=message):
        hpcopt.run(job_of(SIR, COUNTS, free, SEEN, parameters={"method": "binomial"}) | keys, tmp_path / "a.h5")


def test_rows_between_the_steps_are_warned_of():
    with pytest.warns(UserWarning, match="t = 1 lies between two steps of dt = 0.3"):
        hpcopt.likelihood(SIR, COUNTS, time="t", observe=SEEN, parameters={"method": "binomial", "dt": 0.3})({})


@needs_mpi
@pytest.mark.long
def test_the_example_fit_has_the_same_bits_on_two_ranks_after_a_kill(tmp_path):
    hpcopt_in(tmp_path, "example", "stochastic_fit")
    told = hpcopt_in(tmp_path, "run", "stochastic_fit.toml").stdout
    further = tmp_path / "killed.h5.further"
    with Running(tmp_path, "run", "stochastic_fit.toml", "-o", "killed.h5", ranks=2) as job:
        job.until(lambda: further.exists() and further.stat().st_size > 20_000, "some filters were saved")
        kill(job.family())
    assert hpcopt.status(tmp_path / "killed.h5").fits_without_intervals == 1
    hpcopt_in(tmp_path, "run", "stochastic_fit.toml", "-o", "killed.h5", ranks=3)
    assert_same_results(tmp_path / "killed.h5", store := tmp_path / "results/stochastic_fit.h5")
    found = hpcopt.analysis.estimates(store)
    assert ((found.lower < [2.5, 0.5]) & (found.upper > [2.5, 0.5])).all()
    assert "Monte Carlo error" in told
    assert "Compartments and flows" in hpcopt.report(store).read_text("utf-8")
