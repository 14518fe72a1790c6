"""Posteriors of models that draw, against those from their exact likelihoods. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from chance.outbreaks import FLOWS, PARAMETERS, SIR, STATES, assert_mean, sir_chain
from fitting.quick_fits import quick_fit
from fitting.shapes import table, warnings_of
from scipy import stats

import hpcopt

COUNTS = pd.DataFrame({"t": range(1, 11), "y": [2, 3, 6, 7, 5, 5, 3, 2, 1, 0]})
SEEN, SMALL = {"y": {"of": "seen", "noise": "poisson"}}, {"N": 30, "I0": 2, "method": "binomial"}


def exact(weights, beta, gamma):
    """Return the likelihood by the forward algorithm. `weights(row, infectious)` are the chances of each row."""
    states, chain = sir_chain(30, beta, gamma, 0.25)
    law = np.eye(len(states))[states.index((28, 2))]
    for row in range(len(COUNTS)):
        law = law @ chain * weights(row, np.array(states)[:, 1])
    return law.sum()


def poisson(row, infectious):
    return stats.poisson.pmf(COUNTS.y[row], 0.8 * infectious)


def assert_matches(draws, size, grid, density):
    mean = grid @ density / density.sum()
    sd = np.sqrt((grid - mean) ** 2 @ density / density.sum())
    assert draws.mean() == pytest.approx(mean, abs=3.5 * sd / size**0.5)
    assert draws.std() == pytest.approx(sd, rel=0.08)


@pytest.mark.parametrize("particles", [{}, {"particles": 16}])
def test_particle_chains_have_the_exact_posterior_however_few_the_particles(particles):
    keys = {"priors": {"beta": {"gamma": [4, 3]}}, "intervals": "posterior", "forecast": 2, "predict": ["S"]}
    found = quick_fit(SIR, COUNTS, {"beta": (0, 9)}, SEEN, parameters=SMALL | {"gamma": 0.4} | particles, **keys)
    grid = np.linspace(0.15, 3, 20)
    density = [exact(poisson, beta, 0.4) for beta in grid] * stats.gamma.pdf(grid, 4, scale=1 / 3)
    assert_matches(found.draws.beta, found.estimates.ess.item(), grid, density)
    assert not warnings_of(found)
    assert (np.diff(found.forecast["mean"].sel(column="S")) <= 0.5).all()
    assert found.forecast.sizes["time"] == 12


@pytest.mark.long
def test_the_posterior_of_both_rates():
    priors = {"beta": {"gamma": [4, 3]}, "gamma": {"lognormal": [0.4, 0.4]}}
    found = quick_fit(
        SIR, COUNTS, {"beta": (0, 9), "gamma": (0, 5)}, SEEN, parameters=SMALL, priors=priors, intervals="posterior"
    )
    betas, gammas = np.linspace(0.2, 2.8, 14), np.linspace(0.1, 1.1, 12)
    density = [[exact(poisson, beta, gamma) for gamma in gammas] for beta in betas]
    density *= np.outer(stats.gamma.pdf(betas, 4, scale=1 / 3), stats.lognorm.pdf(gammas, 0.4, scale=0.4))
    assert_matches(found.draws.beta, found.estimates.ess[0].item(), betas, density.sum(axis=1))
    assert_matches(found.draws.gamma, found.estimates.ess[1].item(), gammas, density.sum(axis=0))


def test_two_outbreaks_that_share_their_rate():
    data = pd.concat([COUNTS.assign(g="a"), COUNTS.assign(g="b")])
    keys = {"parameters": SMALL | {"gamma": 0.4}, "by": "g", "shared": ["beta"]}
    found = quick_fit(SIR, data, {"beta": (0, 9)}, SEEN, intervals="posterior", **keys)
    grid = np.linspace(0.2, 2.4, 20)
    density = np.square([exact(poisson, beta, 0.4) for beta in grid])
    assert_matches(found.draws.beta.sel(g="a"), found.estimates.ess[0].item(), grid, density)
    with pytest.raises(hpcopt.InputError, match='only with intervals = "posterior"'):
        quick_fit(SIR, data, {"beta": (0, 9)}, SEEN, **keys)


MODEL = hpcopt.CompartmentModel(
    FLOWS,
    states=STATES,
    parameters=PARAMETERS | {"rho": 0.8},
    outputs={"error": lambda x: 0.5 + 0.2 * x.I, "share": lambda x: x.I / 30},
    derived={"R0": lambda p: p.beta / p.gamma},
)


@pytest.mark.parametrize(
    ("observe", "weights"),
    [
        ({"of": "rho", "noise": "binomial", "trials": "I"}, lambda y, i: stats.binom.pmf(y, i, 0.8)),
        ({"of": "share", "noise": "binomial", "trials": 25}, lambda y, i: stats.binom.pmf(y, 25, i / 30)),
        ({"of": "I", "sd": "error"}, lambda y, i: stats.norm.pdf(y, i, 0.5 + 0.2 * i)),
        ({"of": "I", "noise": "student_t", "sd": 1.5}, lambda y, i: stats.t.pdf(y, 4, i, 1.5)),
    ],
)
def test_the_filter_weighs_by_any_noise(observe, weights):
    function = hpcopt.likelihood(MODEL, COUNTS, time="t", observe={"y": observe}, parameters=SMALL | {"gamma": 0.4})
    assert_mean(
        np.exp(function({"beta": np.full(100, 1.2)})) / exact(lambda row, i: weights(COUNTS.y[row], i), 1.2, 0.4), 1
    )


def test_the_filter_weighs_censored_cells():
    data, given = COUNTS.assign(y=[y if y > 2 else "<3" for y in COUNTS.y]), SMALL | {"gamma": 0.4}
    wanted = exact(lambda row, i: poisson(row, i) if COUNTS.y[row] > 2 else stats.poisson.cdf(2, 0.8 * i), 1.2, 0.4)
    function = hpcopt.likelihood(SIR, data, time="t", observe=SEEN, parameters=given)
    assert_mean(np.exp(function({"beta": np.full(100, 1.2)})) / wanted, 1)


@pytest.mark.long
def test_a_derived_quantity_of_a_filtered_fit_has_a_profile():
    seen = {"y": {"of": "I", "noise": "poisson"}}
    found = quick_fit(MODEL, COUNTS, {"beta": (0.1, 9), "gamma": (0.05, 5)}, seen, parameters=SMALL)

    def cost(beta, gamma):
        return -np.log(exact(lambda row, i: stats.poisson.pmf(COUNTS.y[row], i), beta, gamma))

    for end in table(found)[1:3, 2]:
        rise = min(cost(end * gamma, gamma) for gamma in np.geomspace(0.22, 0.9, 13)) - cost(*table(found)[0, :2])
        assert rise == pytest.approx(2.05, abs=0.25)
