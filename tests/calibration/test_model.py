"""Be-CoDiS against the whole system of equations, written plainly and solved by scipy. All data here is synthetic."""

import re

import numba
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hpcopt.becodis import lanes
from hpcopt.becodis.model import Disease
from hpcopt.becodis.objectives import make_targets, score
from hpcopt.becodis.parameters import SearchSpace, steps_per_day
from hpcopt.becodis.simulation import curves, simulate
from hpcopt.becodis.travel import link
from hpcopt.compiler.values import FLOAT, FLOATS, INT

EBOLA = Disease(0.19, 0.002, 140, 0.41, 0.57, 30, 0.04, 1, 0, 0, 11.4, 5, 11.8, 4.2, 2, 3, 0)
GUINEA = link(1, [11.19e6], [0], [0], [[86, 59]])


def row(*diseases, mobility=0.0):
    return np.array([[*np.ravel(diseases), mobility]], float)


def plain(countries, values, days):
    """(compartment, country, day) for S, E, I, H, R, D, B, cumulative cases and deaths."""
    size = countries.size
    p = Disease(*values[:-1].reshape(countries.sets, -1)[np.minimum(np.arange(size), countries.own)].T)
    tau = values[-1] * countries.travel[:, :size] if countries.busiest else np.zeros((size, size))
    born, mu = countries.births, countries.mortality

    def slope(t, y):
        s, e, i, h, r, d, *_ = y.reshape(9, size)
        m = np.exp(-p.kappa * np.maximum(t - p.control_day, 0))
        g, omega = p.days_saved * (1 - m), m * p.fatality_early + (1 - m) * p.fatality_late
        g_i, g_hr, g_hd = 1 / (p.infectious_days - g), 1 / (p.recovery_days + g), 1 / (p.death_days + g)
        chi = np.where(e >= p.exposed_filter, e, np.where(e >= p.exposed_filter / 2, 2 * e - p.exposed_filter, 0))
        alive, moving = s + e + i + h + r, np.outer(m, m) * tau
        new = s * m * p.beta_i * (i + p.hospital_ratio * h + p.funeral_ratio * d) / alive
        return np.concatenate(
            [
                -new - mu * s + born * alive + s @ moving - s * moving.sum(axis=1),
                new - mu * e + chi @ moving - chi * moving.sum(axis=1) - chi / p.incubation_days,
                chi / p.incubation_days - (mu + g_i) * i,
                g_i * i - (mu + (1 - omega) * g_hr + omega * g_hd) * h,
                (1 - omega) * g_hr * h - mu * r,
                omega * g_hd * h - d / p.burial_days,
                d / p.burial_days,
                g_i * i,
                omega * g_hd * h,
            ]
        )

    healthy = countries.inhabitants - p.exposed0 - p.infectious0 - p.hospitalised0
    first = np.concatenate(
        [healthy, p.exposed0, p.infectious0, p.hospitalised0, np.zeros(3 * size), *countries.counts.T]
    )
    solved = solve_ivp(slope, (0, days[-1]), first, "DOP853", t_eval=days, rtol=1e-11, atol=1e-10)
    return solved.y.reshape(9, size, -1)


def plain_curves(countries, values, days):
    return plain(countries, values[0], days)[7:].transpose(1, 0, 2)


def network(vital, size=40):
    rng = np.random.default_rng(5)
    travellers = rng.lognormal(0, 2, (size, size)) * (rng.random((size, size)) < 0.15)
    births, mortality = vital * rng.uniform(2e-5, 1e-4, (2, size))
    return link(2, rng.uniform(1e6, 2e7, size), births, mortality, np.zeros((size, 2)), travellers)


def outbreak(mobility, beta_i=0.24):
    first = EBOLA._replace(beta_i=beta_i, exposed_filter=1, infectious0=4, hospitalised0=2)
    others = first._replace(beta_i=0.15, kappa=0.01, control_day=200.5, exposed0=0, infectious0=0, hospitalised0=0)
    return row(first, first._replace(exposed0=5, control_day=170.3), others, mobility=mobility)


def test_the_reference_curves_for_guinea():
    found = curves(GUINEA, simulate(GUINEA, row(EBOLA), np.array([100, 300, 659])))[0, 0]
    expected = [[390.16896, 2895.66512, 3519.12361], [237.54580, 1877.98026, 2359.93599]]
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_the_integrator_is_of_fourth_order():
    values, days = row(EBOLA._replace(beta_i=0.6, kappa=0.05, control_day=40)), np.array([60])
    exact = plain_curves(GUINEA, values, days)
    errors = [np.abs(curves(GUINEA, simulate(GUINEA, values, days, steps))[0] / exact - 1).max() for steps in (1, 2, 4)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.5)
    assert np.log2(errors[1] / errors[2]) == pytest.approx(4, abs=0.5)


@pytest.mark.parametrize(
    "changes",
    [
        {"beta_i": 0.6, "kappa": 0.1, "control_day": 33.5, "funeral_ratio": 3, "hospital_ratio": 1},
        {"beta_i": 0.6, "kappa": 0, "exposed0": 300},
        {"beta_i": 0.02, "control_day": -20, "infectious0": 300, "hospitalised0": 300, "exposed_filter": 1},
        {"beta_i": 2.5, "incubation_days": 0.7, "infectious_days": 1, "days_saved": 0.8, "burial_days": 0.3},
    ],
)
def test_the_chosen_step_is_accurate_to_a_thousandth_at_the_extremes(changes):
    country, values = link(1, [1e6], [1e-4], [3e-5], [[0, 0]]), row(EBOLA._replace(**changes))
    steps, days = steps_per_day(SearchSpace(values[0], values[0], None, None), country), np.arange(20, 400, 20)
    found = curves(country, simulate(country, values, days, steps))[0]
    np.testing.assert_allclose(found, plain_curves(country, values, days), rtol=1e-3)


@pytest.mark.parametrize(("mobility", "beta_i", "awake"), [(3, 0.24, 2), (60, 0.24, 4), (100, 0.5, 30)])
def test_the_shortcuts_for_the_world_agree_with_the_full_system(mobility, beta_i, awake):
    world, values, days = network(vital=1), outbreak(mobility, beta_i), np.arange(0, 501, 20)
    course = simulate(world, values, days)
    assert awake <= course.awake_count[0] < world.size
    np.testing.assert_allclose(curves(world, course)[0], plain_curves(world, values, days), rtol=2e-3, atol=0.02)


def people(world, course):
    """Per country, the living and those whom the disease killed."""
    total = (course.susceptible + course.exposed)[0, : world.size]
    for country in np.flatnonzero(course.slots[0] >= 0):
        first = lanes.lane_start(course.slots[0, country])
        state = course.blocks[first : first + 8 * lanes.LANES : lanes.LANES]
        total[country] = state[:5].sum() + state[7]
    return total


@pytest.mark.parametrize(("mobility", "beta_i"), [(10, 0.24), (100, 0.5)])
def test_travel_conserves_people(mobility, beta_i):
    world = network(vital=0)
    after = people(world, simulate(world, outbreak(mobility, beta_i), np.array([500])))
    assert np.abs(after / world.inhabitants - 1).max() > 0.01
    assert after.sum() == pytest.approx(world.inhabitants.sum(), rel=1e-12)


def test_births_deaths_and_travel_move_populations_as_in_the_full_system():
    world, values = network(vital=1), outbreak(10)
    s, e, i, h, r, d, b, _, _ = plain(world, values[0], [500])[:, :, 0]
    after = people(world, simulate(world, values, np.array([500])))
    np.testing.assert_allclose(after, s + e + i + h + r + d + b, rtol=1e-3)


@pytest.fixture(scope="module")
def reports():
    """Two own countries, and others of which only some have reports, each on days of its own."""
    rng, reported = np.random.default_rng(2), np.full((40, 2, 401), np.nan)
    for country in range(12):
        days = np.sort(rng.choice(401, 15, replace=False))
        reported[country][:, days] = rng.integers(0, 500 if country < 2 else 3, (2, 15)).cumsum(axis=1)
    reported[0, :, [0, 400]] = [[0, 0], [4000, 4000]]
    return reported


def test_the_objectives_follow_their_definitions(reports):
    world, values = network(vital=1), outbreak(30)
    modelled = curves(world, simulate(world, values, np.arange(401)))[0]
    errors = np.empty((40, 2))
    for country, measure in np.ndindex(40, 2):
        days = np.flatnonzero(~np.isnan(reports[country, measure] if country < 12 else np.fmax.reduce(reports)[0]))
        seen = np.nan_to_num(reports[country, measure, days])
        gap = modelled[country, measure, days] - seen
        relative = np.sqrt(np.trapezoid(gap**2, days) / np.trapezoid(seen**2, days)) if country < 2 else None
        errors[country, measure] = relative or np.trapezoid(np.abs(gap), days) / np.ptp(days)
    infected, predicted = np.arange(40) < 12, modelled[:, 0, -1] >= 1
    counts = [np.sum(infected & ~predicted), np.sum(predicted & ~infected)]
    assert min(counts) > 0
    expected = [*errors[:2].ravel(), *errors[2:].mean(axis=0), *counts]
    np.testing.assert_allclose(score(world, make_targets(world, reports), values, 1)[0], expected, rtol=1e-12)


def test_a_score_does_not_depend_on_its_lane_or_its_neighbours(reports):
    world, rng = network(vital=1), np.random.default_rng(3)
    values = np.vstack([outbreak(*pair) for pair in rng.uniform([0, 0.1], [100, 0.5], (70, 2))])
    alone = np.vstack([row(EBOLA._replace(beta_i=beta)) for beta in rng.uniform(0.1, 0.5, 70)])
    for countries, rows in ((world, values), (GUINEA, alone)):
        targets = make_targets(countries, reports[: countries.size])
        together = score(countries, targets, rows, 1)
        for shares in (3, 70):
            for share in range(shares):
                assert np.array_equal(score(countries, targets, rows[share::shares], 1), together[share::shares])


@pytest.mark.skipif("+avx2" not in numba.core.codegen.get_host_cpu_features(), reason="reads x86 assembly")
def test_the_lane_loops_are_vectorised():
    assembly = lanes.advance.assembly(FLOATS, INT, FLOAT, FLOAT)
    assert len(re.findall(r"vdivpd.*[yz]mm", assembly)) >= 10
    assert assembly.count("vdivsd") <= 1  # step / 6, ahead of the loops
