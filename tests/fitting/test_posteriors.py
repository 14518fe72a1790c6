"""Priors and posteriors, against exact values, quadrature and ArviZ. Data are synthetic unless they are named."""

import signal
import subprocess
import time

import numpy as np
import pandas as pd
import pytest
from commands import assert_same_results, command, hpcopt_in, needs_mpi
from fitting.independent import assert_fit_of
from fitting.quick_fits import job_of, quick_fit
from fitting.shapes import table, warnings_of
from scipy import stats

import hpcopt
from benchmarks.models.posteriors import REFERENCES
from benchmarks.models.posteriors import job_of as published_job
from hpcopt.sampling.convergence import mixing

pytestmark = pytest.mark.filterwarnings("ignore:the posterior")
T = np.arange(1.0, 9)
COUNTS = pd.DataFrame({"t": T, "y": [3, 1, 4, 1, 5, 2, 2, 3]})
LAWS = [
    ({"normal": [2, 0.5]}, stats.norm(2, 0.5)),
    ({"lognormal": [2, 0.3]}, stats.lognorm(0.3, scale=2)),
    ({"gamma": [6, 2.5]}, stats.gamma(6, scale=0.4)),
    ({"exponential": 3}, stats.expon(scale=1 / 3)),
    ({"beta": [2, 5]}, stats.beta(2, 5)),
    ({"cauchy": [2, 0.5]}, stats.cauchy(2, 0.5)),
    ({"laplace": [1, 0.5]}, stats.laplace(1, 0.5)),
]


def level(x, a, b=1.0):
    return a * b + 0 * x


def square(x, a):
    return a * a + 0 * x


def decay(x, a, k):
    return a * np.exp(-k * x)


def noisy(noise, **more):
    return {"y": {"of": "value", "noise": noise, **more}}


def posterior(*arguments, **keys):
    return quick_fit(*arguments, intervals="posterior", **keys)


def assert_distributed(draws, grid, density):
    """With an effective size of 6,000, a distance of 0.025 arises by chance once in a thousand times."""
    below = np.cumsum(density) / density.sum()
    assert stats.kstest(np.ravel(draws), lambda x: np.interp(x, grid, below)).statistic < 0.025


@pytest.mark.parametrize("scale", ["linear", "log"])
@pytest.mark.parametrize(("prior", "law"), LAWS)
def test_each_prior_in_the_cost_and_in_the_posterior(prior, law, scale):
    free, priors = {"a": hpcopt.Range(0.05, 9, scale=scale)}, {"a": prior}
    data = COUNTS[:1] if "beta" in prior else COUNTS

    def cost(x):
        return (
            -stats.poisson.logpmf(data.y.to_numpy()[:, None], x).sum(0)
            - law.logpdf(x)
            + np.log(law.cdf(9) - law.cdf(0.05))
        )

    found = quick_fit(level, data, free, noisy("poisson"), priors=priors)
    assert_fit_of(lambda x: cost(x)[0], table(found), found.cost)
    assert found.estimates.aic == pytest.approx(2 - 2 * stats.poisson.logpmf(data.y, found.values["a"]).sum())
    grid = np.linspace(0.05, 9, 20_000)
    assert_distributed(posterior(level, data, free, noisy("poisson"), priors=priors).draws.a, grid, np.exp(-cost(grid)))


def test_the_bootstrap_allows_for_what_a_prior_leaves_open():
    found = quick_fit(
        level, COUNTS, {"a": (-9, 9)}, noisy("normal", sd=4), priors={"a": {"normal": [0, 1]}}, bootstrap=2000
    )
    assert [found.draws.a.mean(), found.draws.a.std()] == pytest.approx([COUNTS.y.mean() / 3, (2 / 3) ** 0.5], abs=0.05)


def test_without_a_prior_a_parameter_is_flat_on_the_scale_that_is_searched():
    grid = np.linspace(0.01, 30, 20_000)
    for scale, shape in (("linear", 5), ("log", 4)):
        found = posterior(level, COUNTS[:2], {"a": hpcopt.Range(0.01, 30, scale=scale)}, noisy("poisson"))
        assert_distributed(found.draws.a, grid, stats.gamma.pdf(grid, shape, scale=0.5))
        exact = stats.gamma(shape, scale=0.5)
        np.testing.assert_allclose(table(found)[:, 0], [*exact.ppf([0.5, 0.025, 0.975]), exact.std()], rtol=0.04)
        assert not warnings_of(found)


def test_an_sd_that_is_left_out_is_sampled_and_the_bands_are_the_predictive_ones():
    found = posterior(level, COUNTS, {"a": (-50, 50)}, noisy("normal"), forecast=2)
    mean, sd, grid = COUNTS.y.mean(), COUNTS.y.std(), np.linspace(-20, 20, 40_000)
    assert_distributed(found.draws.a, grid, stats.t.pdf(grid, 7, mean, sd / 8**0.5))
    assert_distributed(7 * sd**2 / found.draws.sd**2, grid + 20, stats.chi2.pdf(grid + 20, 7))
    last = found.forecast.sel(column="y", time=10)
    np.testing.assert_allclose([last.lower, last.upper], stats.t.interval(0.95, 7, mean, sd / 8**0.5), atol=0.25)
    np.testing.assert_allclose(
        [last.new_lower, last.new_upper], stats.t.interval(0.95, 7, mean, sd * 1.125**0.5), atol=0.6
    )


@pytest.mark.parametrize("name", REFERENCES)
def test_the_published_posteriors(data_folder, tmp_path, name):
    store = hpcopt.run(published_job(name), tmp_path / "out.h5", quiet=True).store
    draws = hpcopt.analysis.draws(store)
    for quantity, (mean, sd) in REFERENCES[name].items():
        assert draws[quantity].mean() == pytest.approx(mean, abs=0.05 * sd)
        assert draws[quantity].std() == pytest.approx(sd, rel=0.05)
    assert not any(line.startswith("Warning") for line in hpcopt.analysis.summary(store))


@pytest.mark.long
def test_simulation_based_calibration_gives_uniform_ranks():
    rng, count = np.random.default_rng(1), 300
    truths = {
        "a": rng.lognormal(np.log(20), 0.5, count),
        "k": rng.gamma(4, 0.05, count),
        "size": rng.gamma(5, 2, count),
    }
    means, sizes = decay(T, truths["a"][:, None], truths["k"][:, None]), truths["size"][:, None]
    y = rng.negative_binomial(sizes, sizes / (sizes + means))
    data = pd.DataFrame({"g": np.repeat(range(count), len(T)), "t": np.tile(T, count), "y": y.ravel()})
    priors = {"a": {"lognormal": [20, 0.5]}, "k": {"gamma": [4, 20]}, "size": {"gamma": [5, 0.5]}}
    free = {"a": (0, 500), "k": hpcopt.Range(1e-4, 5, scale="log")}
    draws = posterior(decay, data, free, noisy("negative_binomial"), by="g", priors=priors, starts=4).draws
    for name, truth in truths.items():
        ranks = (draws[name] < truth).mean(["chain", "draw"])
        assert stats.kstest(ranks, "uniform").pvalue > 0.005
        assert ranks.var() == pytest.approx(1 / 12, rel=0.15)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
def test_arviz_reads_the_draws_and_agrees_on_how_they_have_mixed():
    import arviz

    for steps in (100, 20_000):
        found = posterior(decay, COUNTS, {"a": (0, 50), "k": (-1, 1)}, noisy("negative_binomial"), chain_steps=steps)
        for name, theirs in (("r_hat", arviz.rhat(found.draws)), ("ess", arviz.ess(found.draws))):
            np.testing.assert_allclose(found.estimates[name], theirs.to_dataarray(), rtol=1e-9)
    assert list(arviz.summary(found.draws).index) == ["a", "k", "size"]
    rng = np.random.default_rng(1)
    for draws in (rng.normal(size=(4, 101)).cumsum(1), rng.poisson(2, (8, 50)), np.diff(rng.normal(size=(2, 400)))):
        np.testing.assert_allclose(mixing(draws), [arviz.rhat(draws), arviz.ess(draws)], rtol=1e-9)


def test_two_modes_get_their_right_shares_and_are_said_first():
    found = posterior(square, COUNTS, {"a": (-5, 5)}, noisy("poisson"), priors={"a": {"normal": [1, 2]}}, starts=16)
    grid = np.linspace(-5, 5, 20_000)
    assert_distributed(found.draws.a, grid, np.exp(21 * np.log(grid**2) - 8 * grid**2) * stats.norm.pdf(grid, 1, 2))
    assert str(found).startswith("Warning: the posterior has several modes: 3")
    assert found.estimates.r_hat < 1.01


def test_a_curved_ridge_is_sampled_whole():
    found = posterior(level, COUNTS, {"a": (0.1, 20), "b": (0.1, 5)}, noisy("normal", sd=0.3))
    grid = np.linspace(0.1, 20, 20_000)
    inside = np.diff(stats.norm.cdf(np.outer([0.1, 5], grid), COUNTS.y.mean(), 0.3 / 8**0.5), axis=0)[0]
    assert_distributed(found.draws.a, grid, inside / grid)
    assert "have not converged" not in str(found)


def test_a_posterior_that_is_only_the_prior_or_rests_on_a_bound_is_said_first():
    def idle(x, a, unused):
        return a + 0 * x

    found = posterior(
        idle, COUNTS, {"a": (0, 2.5), "unused": (0, 9)}, noisy("poisson"), priors={"unused": {"gamma": [2, 1]}}
    )
    first, second, third, *_ = str(found).splitlines()
    assert first.startswith("Warning: the data say next to nothing about unused")
    assert second.startswith("Warning: the posterior of a rests on its upper bound, 2.5")
    assert third.startswith("Fit: the posterior")
    for statistic, panels in ((None, 5), ("pairs", 3), ("traces", 2)):
        assert len(hpcopt.analysis.figure(found.store, statistic=statistic).axes) == panels


def test_chains_that_run_out_of_steps_say_so_first_and_go_on_with_more(tmp_path):
    job = job_of(level, COUNTS, {"a": (0.1, 20), "b": (0.1, 5)}, noisy("normal", sd=0.3), intervals="posterior")
    store = hpcopt.run(job, tmp_path / "out.h5", overrides={"fit.chain_steps": 100}, quiet=True).store
    assert hpcopt.analysis.summary(store)[0].startswith(
        "Warning: the chains have not converged in 100 steps, so do not use"
    )
    with pytest.warns(UserWarning, match="have not converged"):
        hpcopt.analysis.draws(store)
    assert hpcopt.run(job, store, quiet=True).computed == 0
    assert hpcopt.analysis.estimates(store).r_hat.max() <= 1.01
    hpcopt.run(job, store, overrides={"fit.intervals": "profile", "fit.bootstrap": 40}, quiet=True)
    assert "r_hat" not in hpcopt.analysis.estimates(store)
    assert dict(hpcopt.analysis.draws(store).sizes) == {"chain": 1, "draw": 40}


def test_the_joint_posterior_of_groups():
    y = np.random.default_rng(1).poisson(decay(T, np.array([[4], [9], [30]]), 0.3))
    data = pd.DataFrame({"g": np.repeat(range(3), len(T)), "t": np.tile(T, 3), "y": y.ravel()})
    priors = {"k": {"normal": [0.2, 0.05]}, "a": {"gamma": [2, 0.1]}}
    draws = posterior(
        decay, data, {"a": (0, 300), "k": (0, 1)}, noisy("poisson"), by="g", shared=["k"], priors=priors
    ).draws
    k, a = np.linspace(0, 1, 4000), np.linspace(0, 40, 4000)
    rates, shapes = 0.1 + np.exp(-np.outer(k, T)).sum(axis=1), 2 + y.sum(axis=1)
    logarithms = stats.norm.logpdf(k, 0.2, 0.05) - k * (y @ T).sum() - shapes.sum() * np.log(rates)
    density = np.exp(logarithms - logarithms.max())
    assert (draws.k == draws.k.isel(g=0)).all()
    assert_distributed(draws.k.isel(g=0), k, density)
    assert_distributed(
        draws.a.isel(g=1), a, stats.gamma.pdf(a[:, None], shapes[1], scale=1 / rates[::10]) @ density[::10]
    )


@pytest.mark.parametrize(
    ("priors", "said"),
    [
        (
            {"a": {"normal": [100, 1]}},
            "fit.priors.a has no mass inside the bounds, from 2 to 9: nearly all of it lies above",
        ),
        ({"a": {"beta": [2, 2]}}, "no mass inside the bounds, from 2 to 9: nearly all of it lies below"),
        ({"a": {"normal": [1, 0]}}, r"expected \[mean, sd\], the second above 0"),
        ({"a": {"gamma": 3}}, r"expected \[shape, rate\], both above 0"),
        ({"a": {"gaussian": [1, 1]}}, "'gaussian' is no kind of prior"),
        ({"a": [1, 1]}, "expected one density"),
        ({"b": {"normal": [1, 1]}}, "fit.priors names 'b', which is not in fit.free"),
    ],
)
def test_priors_that_cannot_be(priors, said):
    with pytest.raises(hpcopt.InputError, match=said):
        quick_fit(level, COUNTS, {"a": (2, 9)}, noisy("poisson"), priors=priors)


def test_a_very_wide_prior_and_one_with_a_pole_are_taken():
    found = quick_fit(level, COUNTS, {"a": (2, 9)}, noisy("poisson"), priors={"a": {"normal": [0, 1e9]}})
    assert found.values["a"] == pytest.approx(COUNTS.y.mean(), rel=1e-4)
    found = posterior(level, COUNTS, {"a": (-1, 2)}, noisy("binomial", trials=10), priors={"a": {"beta": [0.5, 0.5]}})
    grid = np.linspace(0.001, 0.999, 5000)
    assert_distributed(found.draws.a, grid, stats.beta.pdf(grid, 21.5, 59.5))


@needs_mpi
def test_chains_have_the_same_bits_on_ranks_and_after_a_kill(tmp_path):
    job, kept = hpcopt.example("posterior", tmp_path), tmp_path / "killed.h5.further"
    whole = int(hpcopt_in(tmp_path, "run", job, "-o", "alone.h5").stdout.split(" more for")[0].split()[-1])
    hpcopt_in(tmp_path, "run", job, "-o", "ranks.h5", ranks=3)
    assert_same_results(tmp_path / "ranks.h5", tmp_path / "alone.h5")
    with subprocess.Popen(command("run", job, "-o", "killed.h5"), cwd=tmp_path) as process:
        while process.poll() is None and not (kept.exists() and kept.stat().st_size > 100_000):
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    assert process.returncode == -signal.SIGKILL
    left = int(hpcopt_in(tmp_path, "run", job, "-o", "killed.h5").stdout.split(" more for")[0].split()[-1])
    assert 0 < left < whole - 10
    assert_same_results(tmp_path / "killed.h5", tmp_path / "alone.h5")
    planned = hpcopt.plan(job, seconds=60)
    assert planned.is_whole
    assert planned.further_runs == pytest.approx(whole, rel=0.4)
    assert len(planned) == 6
