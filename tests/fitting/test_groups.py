"""Groups that take parameters from columns, and joint fits in which they share some. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from commands import assert_same_results, hpcopt_in, needs_mpi
from fitting.independent import THRESHOLD, assert_fit_of, minimum, rise_at
from fitting.quick_fits import job_of, quick_fit
from fitting.shapes import warnings_of
from scipy import integrate, stats

import hpcopt

T = np.arange(1.0, 9)
DECAY = hpcopt.ContinuousModel(
    lambda y, p: (-p.k * y[0],),
    states={"y": lambda p: p.a * p.dose},
    parameters={"a": 1, "k": 0.1, "dose": 1},
    derived={"half_life": lambda p: np.log(2) / p.k, "area": lambda p: p.a * p.dose / p.k},
)
FREE, POISSON = {"k": (0.001, 2), "a": (0.01, 30)}, {"y": {"of": "y", "noise": "poisson"}}


def decays(count, seed=1):
    rng = np.random.default_rng(seed)
    doses = 10.0 * (1 + np.arange(count) % 3)
    y = rng.poisson((doses * rng.uniform(1, 4, count))[:, None] * np.exp(-0.3 * T))
    groups = np.repeat(np.arange(count), len(T))
    return pd.DataFrame({"g": groups, "mg": doses[groups], "t": np.tile(T, count), "y": y.ravel()})


def joint(data, observe=POISSON, shared=("k",), **keys):
    return quick_fit(DECAY, data, FREE, observe, by="g", given={"dose": "mg"}, shared=list(shared), **keys)


def rows_of(found, shared, own):
    """Return the rows that `assert_fit_of` takes: the shared parameters, and then each group's own by name."""
    table = found.estimates[["estimate", "lower", "upper", "standard_error"]].to_dataarray()
    common = table.sel(parameter=shared)
    assert (common == common[:, :1]).all()
    return np.hstack([common[:, 0], *(table.sel(parameter=name) for name in own)])


def poisson_cost(data):
    g, dose, t, y = data.to_numpy().T
    return lambda x: -stats.poisson.logpmf(y, x[1:][g.astype(int)] * dose * np.exp(-x[0] * t)).sum()


@pytest.mark.parametrize("count", [1, 2, 6])
def test_a_joint_fit_has_the_optimum_errors_and_profiles_of_one_large_fit(count):
    found, cost = joint(data := decays(count)), poisson_cost(decays(count))
    assert_fit_of(cost, rows := rows_of(found, ["k"], ["a"]), found.cost)
    parts = [poisson_cost(data[data.g == group])(rows[0]) for group in range(count)]
    np.testing.assert_allclose(found.estimates.cost, parts, atol=1e-4)
    assert found.estimates.aic.sum() == pytest.approx(2 * found.cost + 2 * (count + 1))
    np.testing.assert_allclose(rows_of(found, ["half_life"], [])[:3, 0], np.log(2) / rows[[0, 2, 1], 0], rtol=1e-3)
    area = found.estimates.sel(parameter="area", g=0)

    def by_area(x):
        return cost(np.concatenate([x[:1], [x[1] * x[0] / 10], x[2:]]))

    best = np.concatenate([rows[0, :1], [area.estimate], rows[0, 2:]])
    np.testing.assert_allclose(
        [rise_at(by_area, best, 1, area[end].item()) for end in ("lower", "upper")], THRESHOLD, atol=0.02
    )
    assert not warnings_of(found)


def test_many_groups_have_the_same_intervals_and_a_joint_bootstrap():
    found, cost = joint(decays(40), bootstrap=400), poisson_cost(decays(40))
    estimate, lower, upper, error = rows_of(found, ["k"], ["a"])
    np.testing.assert_allclose(
        [rise_at(cost, estimate, at, end[at]) for at in (0, 7) for end in (lower, upper)], THRESHOLD, atol=0.02
    )
    draws = found.draws
    assert (draws.k == draws.k.isel(g=0)).all()
    np.testing.assert_allclose([draws.k.std(), *draws.a.std(["chain", "draw"])], error, rtol=0.15)
    assert "Joint fit of 40 groups" in str(found)


def test_a_shared_sd_and_a_prior_that_counts_once():
    data = decays(3).assign(y=lambda table: table.y + 0.5)
    g, dose, t, y = data.to_numpy().T
    found = joint(
        data,
        {"y": {"of": "y", "noise": "lognormal"}},
        ["k", "sd"],
        priors={"k": {"normal": [0.2, 0.03]}},
        bootstrap=400,
    )

    def cost(x):
        means = x[2:][g.astype(int)] * dose * np.exp(-x[0] * t)
        return -stats.lognorm.logpdf(y, x[1], scale=means).sum() - stats.norm.logpdf(x[0], 0.2, 0.03)

    assert_fit_of(cost, rows := rows_of(found, ["k", "sd"], ["a"]), found.cost)
    assert found.draws.k.std() == pytest.approx(rows[3, 0], rel=0.15)


def test_groups_may_share_everything_or_have_fewer_rows_than_parameters():
    data = decays(5).groupby("g").nth([1]).assign(t=[1, 2, 4, 6, 8], y=[19, 30, 25, 4, 5])
    found, cost = joint(data, shared=["k", "a"]), poisson_cost(data)
    assert_fit_of(lambda x: cost(np.repeat(x, [1, 5])), rows_of(found, ["k", "a"], []), found.cost)


def test_a_group_may_lack_a_column_whose_noise_is_shared():
    data = decays(3).assign(
        z=lambda table: (table.y + 0.5).where(table.g > 0), y=lambda table: table.y.where(table.g < 2)
    )
    (g, dose, t, y, z), observe = data.to_numpy().T, POISSON | {"z": "y"}

    def cost(x):
        means = x[2:][g.astype(int)] * dose * np.exp(-x[0] * t)
        return -np.nansum(stats.poisson.logpmf(y, means)) - np.nansum(stats.norm.logpdf(z, means, x[1]))

    found = joint(data, observe, ["k", "sd_z"], bootstrap=40)
    assert_fit_of(cost, rows_of(found, ["k", "sd_z"], ["a"]), found.cost)
    assert found.forecast.upper.notnull().all()
    assert found.figure(g=0).axes[1].get_title() == "z"
    with pytest.raises(hpcopt.InputError, match="To fit the group without it, put sd_z in fit"):
        joint(data, observe)


def test_groups_find_their_own_best_optimum_at_the_shared_values():
    def wave(x, pace, phase):
        return np.sin(pace * x + phase) + 0.8 * np.sin(2 * (pace * x + phase))

    rng, phases = np.random.default_rng(1), np.linspace(0.4, 5.8, 12)
    x = np.sort(rng.uniform(0, 12, (12, 5)))
    y = wave(x, 1.3, phases[:, None]) + rng.normal(0, 0.05, x.shape)
    data = pd.DataFrame({"g": np.repeat(range(12), 5), "t": x.ravel(), "y": y.ravel()})
    free, observe = {"pace": (0.3, 3), "phase": (0, 6.28)}, {"y": {"of": "value", "sd": 0.05}}
    found = quick_fit(wave, data, free, observe, by="g", shared=["pace"], starts=32)
    best = minimum(lambda z: -stats.norm.logpdf(y, wave(x, z[0], z[1:, None]), 0.05).sum(), [1.3, *phases])
    assert found.cost == pytest.approx(best[1], abs=1e-4)


@pytest.mark.long
def test_districts_with_two_shared_parameters_match_scipy(tmp_path):
    job = hpcopt.example("joint", tmp_path)
    found = hpcopt.analysis.estimates(hpcopt.run(job, tmp_path / "joint.h5", quiet=True).store)
    data = pd.read_csv(tmp_path / "synthetic_regions.csv", comment="#")
    people, y = data.groupby("region").inhabitants.first().to_numpy(), data.cases.to_numpy().reshape(5, -1)

    def cost(logs):
        (r0, size), reported, seeds = np.split(np.exp(logs), [2, 7])

        def rates(state, _):
            s, e, i, _ = state.reshape(4, 5)
            return np.concatenate([-(new := r0 / 5 * s * i / people), new - e / 4, e / 4 - i / 5, reported * e / 4])

        start = np.concatenate([people - seeds, 0 * seeds, seeds, 0 * seeds])
        means = np.diff(integrate.odeint(rates, start, 7.0 * np.arange(23), rtol=1e-11, atol=1e-9)[:, 15:].T)
        return -stats.nbinom.logpmf(y, size, size / (size + means)).sum()

    ours = np.log(
        [
            *found.estimate.sel(parameter=["R0", "size"])[0],
            *found.estimate.sel(parameter=["reported", "seeds"]).values.T.flat,
        ]
    )
    best, least = minimum(cost, np.log([2.2, 25, 0.08, 0.15, 0.1, 0.05, 0.2, 40, 3, 25, 5, 10]))
    assert found.cost.sum() == pytest.approx(least, abs=1e-4)
    np.testing.assert_allclose(ours, best, atol=2e-3)


def test_given_values_without_a_joint_fit_and_in_another_job(tmp_path):
    data = decays(3).assign(mg=lambda table: table.mg.where(table.t == 3))
    found = quick_fit(DECAY, data, FREE, POISSON, by="g", given={"dose": "mg"})
    alone = quick_fit(DECAY, data[data.g == 2], FREE, POISSON, parameters={"dose": 30})
    np.testing.assert_allclose(found.estimates.estimate.sel(g=2), alone.estimates.estimate, rtol=1e-4)
    carried = hpcopt.trajectory(DECAY, **{"from": {"file": str(found.store), "g": 2}})
    assert carried.sel(state="y")[0] == pytest.approx(30 * found.values["a"][2])
    by_itself = quick_fit(
        DECAY, decays(3).rename(columns={"mg": "dose"}), FREE, POISSON, by="dose", given={"dose": "dose"}
    )
    np.testing.assert_allclose(by_itself.estimates.estimate, found.estimates.estimate, rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "keys", "said"),
    [
        ({"mg": lambda d: d.mg + (d.index == 11)}, {}, "row 12: 'mg' varies for 1: it is 21 here, and 20 in row 9"),
        ({"mg": lambda d: d.mg.where(d.g != 1)}, {}, "needs a number under 'mg', and there is none for 1"),
        ({}, {"given": {"dose": "gram"}}, "fit.given.dose names 'gram', but no column"),
        ({}, {"given": {"does": "mg"}}, "fit.given.does: the model has no such parameter. Did you mean 'dose'"),
        ({}, {"given": {"a": "mg"}}, "fit.given.a is also in fit.free"),
        ({}, {"parameters": {"dose": 2}}, "problem.dose is also in fit.given"),
        ({}, {"shared": ["dose"]}, "fit.shared names 'dose', which is not in fit.free"),
        ({}, {"by": None, "given": None}, "fit.shared needs fit.by"),
        ({}, {"free": FREE | {"a": hpcopt.Range(1, 9, integer=True)}}, "whole number, which a joint fit cannot search"),
    ],
)
def test_groups_that_cannot_be(change, keys, said):
    usual = {"time": "t", "free": FREE, "observe": POISSON, "by": "g", "given": {"dose": "mg"}, "shared": ["k"]}
    with pytest.raises(hpcopt.InputError, match=said):
        hpcopt.fit(DECAY, decays(3).assign(**change), **usual | keys)


def test_a_sweep_has_a_joint_fit_at_each_setting_and_may_not_skip_groups(tmp_path):
    job = job_of(DECAY, decays(3), FREE, POISSON, by="g", shared=["k"]) | {"sweep": {"dose": [10, 20]}}
    found = hpcopt.analysis.estimates(hpcopt.run(job, tmp_path / "swept.h5", quiet=True).store).estimate
    np.testing.assert_allclose(found.sel(parameter="a", dose=10), 2 * found.sel(parameter="a", dose=20), rtol=1e-4)
    assert "Joint fit of 3 groups at dose=20" in "\n".join(hpcopt.analysis.summary(tmp_path / "swept.h5"))
    with pytest.raises(hpcopt.InputError, match="cannot leave out some groups"):
        hpcopt.run(job, tmp_path / "skipped.h5", overrides={"runs.skip": "g == 1"}, quiet=True)


def test_the_limit_on_free_parameters_is_that_of_one_group():
    found = joint(decays(120), starts=2, intervals="none")
    assert found.estimates.estimate.sel(parameter="k")[0] == pytest.approx(0.3, abs=0.01)


def test_joint_separate_and_pooled_fits_are_compared_as_wholes(tmp_path):
    data = decays(4)
    fits = (
        joint(data),
        quick_fit(DECAY, data, FREE, POISSON, by="g", given={"dose": "mg"}),
        quick_fit(DECAY, data, FREE | {"a": (1, 99)}, POISSON),
    )
    found = hpcopt.analysis.compare(*(one.store for one in fits))
    assert found.parameters.values.tolist() == [5, 8, 2]
    np.testing.assert_allclose(found.aic, [2 * (one.cost + count) for one, count in zip(fits, (5, 8, 2), strict=True)])
    assert found.aic.argmin("fit") == 0
    page = hpcopt.report([one.store for one in fits], tmp_path / "all.html").read_text("utf-8")
    assert page.index("Models fitted to the same data") < page.index("Joint fit of 4 groups")


@needs_mpi
@pytest.mark.parametrize("intervals", ["profile", "posterior"])
def test_a_joint_fit_has_the_same_bits_on_ranks(tmp_path, intervals):
    job, more = (
        hpcopt.example("joint", tmp_path),
        ("--set", f"fit.intervals={intervals}", "--set", "fit.chain_steps=100"),
    )
    hpcopt_in(tmp_path, "run", job, "-o", "alone.h5", *more)
    hpcopt_in(tmp_path, "run", job, "-o", "ranks.h5", *more, ranks=3)
    assert_same_results(tmp_path / "ranks.h5", tmp_path / "alone.h5")
