"""Be-CoDiS for one country with the solvers that take one cost. All reports are synthetic."""

import itertools

import numpy as np
import pytest
from calibration.truth import TRUTH
from commands import write
from scipy.stats import nbinom

import hpcopt
from hpcopt.analysis import summary
from hpcopt.becodis import equations, parameters
from hpcopt.becodis.periods import _never_falling
from hpcopt.becodis.simulation import curves, simulate
from hpcopt.becodis.travel import link
from hpcopt.errors import InputError
from hpcopt.job.job import load_job
from hpcopt.store import Store
from hpcopt.tasks.base import section

START, PEOPLE, SIZE = np.datetime64("2030-01-07"), 5e6, 15
DAY = np.timedelta64(1, "D")
DEFAULTS = {name: one.default for name, one in parameters.declare([], travel=False).items()}
WEEKS = 7 * np.arange(50)


def compiled(values, days, people=PEOPLE, births=0.0, mortality=0.0):
    """Cases and deaths since day 0, by the model that WASF-GA uses."""
    country = link(1, [people], np.array([births]), np.array([mortality]), np.zeros((1, 2)), None)
    row = parameters.search_space(["own"], DEFAULTS | values).low
    return curves(country, simulate(country, row[None], np.array(days), 20))[0, 0]


def job(folder, days, counts, solver="lm", problem=None, **tables):
    rows = [f"{START + DAY * day},{cases},{deaths}" for day, cases, deaths in zip(days, *counts, strict=True)]
    table = write(folder / "reports.csv", "\n".join(["date,cases,deaths", *rows]))
    base = {"name": "becodis", "reports": str(table), "countries": ["Synthetica"], "inhabitants": PEOPLE}
    return {"problem": base | (problem or {}), "solver": {"name": solver}} | tables


def noisy(seed, shared=0.0):
    """Cumulative weekly reports. `shared` is the deviation of a factor that both measures have in common."""
    rng = np.random.default_rng(seed)
    means = np.diff(compiled(TRUTH, WEEKS)) * np.exp(shared * rng.standard_normal(len(WEEKS) - 1))
    return np.cumsum(np.column_stack([[20, 10], rng.negative_binomial(SIZE, SIZE / (SIZE + means))]), axis=1)


def posed(tables):
    loaded = load_job(tables)
    return loaded.task.problem, section(loaded.study.values(0), "problem")


def observed(tables):
    """For each measure, its periods as (first day, last day, count, whether held out)."""
    problem, values = posed(tables)
    series = problem.series(values)
    rows = np.column_stack([series.earlier[series.time], series.times[series.time], series.value, series.is_held_out])
    return [list(map(tuple, rows[series.column == column].tolist())) for column in (0, 1)]


def solved(tables, days, values):
    problem, fixed = posed(tables)
    values = fixed | values
    return problem.simulator.solve(
        problem.simulator.options(values, np.array(days)), problem.simulator.record(values)[None]
    )[0, :, 6:8].T


def with_derived(values):
    dying = values["fatality_early"] / 4.2
    leaving, late = (1 - values["fatality_early"]) / 11.8 + dying, values["fatality_late"] / 7.2
    return values | {
        "R0": values["beta_i"] * (5 + 0.04 / leaving + 2 * dying / leaving),
        "share_dying_early": dying / leaving,
        "share_dying_late": late / (late + (1 - values["fatality_late"]) / 14.8),
    }


def test_the_equations_give_the_reference_values(tmp_path):
    values = dict(zip(TRUTH, [0.19, 0.002, 140, 0.41, 0.57, 30], strict=True))
    found = solved(job(tmp_path, WEEKS, noisy(0), problem={"inhabitants": 11.19e6}), [100, 300, 659], values)
    expected = [[390.16896, 2895.66512, 3519.12361], [237.54580, 1877.98026, 2359.93599]]
    np.testing.assert_allclose(found + np.array([[86], [59]]), expected, rtol=1e-5)


def test_every_parameter_acts_as_in_the_compiled_model(tmp_path):
    others = {"hospital_ratio": 0.3, "funeral_ratio": 1.7, "infectious0": 9, "hospitalised0": 14, "incubation_days": 8}
    others |= {"infectious_days": 6, "recovery_days": 9, "death_days": 3, "burial_days": 1.5, "days_saved": 2}
    others |= {"exposed_filter": 80}
    assert {*TRUTH, *others} == DEFAULTS.keys()
    problem = {"parameters": others, "inhabitants": 40_000, "births": 300, "deaths": 200}
    found = solved(job(tmp_path, WEEKS, noisy(0), problem=problem), WEEKS[1:], TRUTH)
    np.testing.assert_allclose(
        found, compiled(TRUTH | others, WEEKS[1:], 40_000, 0.3 / 365.25, 0.2 / 365.25), rtol=1e-4
    )


def test_r0_is_1_where_an_outbreak_neither_grows_nor_fades():
    values = DEFAULTS | TRUTH | {"kappa": 0, "hospital_ratio": 0.5, "funeral_ratio": 2}
    p = type("Values", (), values)
    values["beta_i"] /= equations.DERIVED["R0"][0](p)
    cases, deaths = np.diff(compiled(values, [200, 300, 400], people=1e12))
    assert cases[1] == pytest.approx(cases[0], rel=1e-6)
    assert deaths[1] / cases[1] == pytest.approx(equations.DERIVED["share_dying_early"][0](p))


@pytest.mark.parametrize("seed", range(20))
def test_the_fewest_reports_are_passed_over(seed):
    totals = np.random.default_rng(seed).integers(0, 4, (7, 2)) + np.arange(7.0)[:, None] // 2
    subsets = (list(days) for count in range(1, 8) for days in itertools.combinations(range(7), count))
    rising = [days for days in subsets if (np.diff(totals[days], axis=0) >= 0).all()]
    kept = _never_falling(totals, np.arange(7)).tolist()
    assert kept in rising
    assert len(kept) == len(rising[-1])


def test_a_slip_up_or_down_only_joins_two_periods(tmp_path):
    tables = job(
        tmp_path, WEEKS[:9], [[10, 20, 300, 40, 50, 6, 70, 80, 90], range(9)], problem={"counts": "cumulative"}
    )
    cases, deaths = observed(tables)
    assert [row[:3] for row in cases] == [
        (0, 7, 10),
        (7, 21, 20),
        (21, 28, 10),
        (28, 42, 20),
        (42, 49, 10),
        (49, 56, 10),
    ]
    assert [row[2] for row in deaths] == [1, 2, 1, 2, 1, 1]
    assert any("revised downwards" in note and "2030-01-21, 2030-02-11" in note for note in load_job(tables).notes)


def test_a_change_never_covers_a_blank_report(tmp_path):
    cases, deaths = observed(job(tmp_path, WEEKS[:9], [range(10, 100, 10), ["", "", 1, 2, "", 5, 7, 8, ""]]))
    assert [row[:3] for row in deaths] == [(14, 21, 1), (21, 35, 3), (35, 42, 2), (42, 49, 1)]
    assert [row[2] for row in cases] == [10, 10, 10, 20, 10, 10, 10]


def test_daily_reports_are_joined_and_later_ones_change_nothing_that_is_fitted(tmp_path):
    days, problem = np.arange(200), {"end": str(START + DAY * 150)}
    counts = np.array([5 + 3 * days, days])
    cases = observed(job(tmp_path, days, counts, problem=problem))[0]
    assert all(7 <= last - first < 14 and count == 3 * (last - first) for first, last, count, _ in cases)
    assert [is_held_out for *_, is_held_out in cases] == [last > 150 for _, last, *_ in cases]
    counts[:, 151:] -= 100
    revised = observed(job(tmp_path, days, counts, problem=problem))[0]
    assert [row for row in revised if not row[3]] == [row for row in cases if not row[3]]


@pytest.mark.parametrize(
    ("problem", "tables", "message"),
    [
        ({"parameters": TRUTH}, {}, "nothing to fit"),
        ({"end": str(START + DAY * 14)}, {}, "4 counts of new cases or deaths in Synthetica, too few for 8 unknowns"),
        ({"days_saved": 5}, {}, "control cannot save all"),
        ({}, {"fit": {"free": {"kappa": [0, 1]}}}, "fit.free cannot be set"),
        ({}, {"sweep": {"inhabitants": [1e6, 2e6]}}, "cannot be swept"),
        ({"kappa": [0, 1]}, {"sweep": {"kappa": [0.1, 0.2]}}, "remove one"),
        ({"rtol": 1e-9}, {"solver": {"name": "wasfga"}}, "unknown key problem.rtol"),
    ],
)
def test_refusals(tmp_path, problem, tables, message):
    with pytest.raises(InputError, match=message):
        load_job(job(tmp_path, WEEKS, noisy(0), problem=problem) | tables)


def test_several_countries_need_a_front(tmp_path):
    rows = [f"{START + DAY * day},{name},{9 + day},{day}" for day in WEEKS for name in ("Mali", "Togo")]
    problem = {"reports": str(write(tmp_path / "two.csv", "\n".join(["date,country,cases,deaths", *rows])))}
    problem |= {"countries": ["Mali", "Togo"], "inhabitants": {"Mali": 1e6, "Togo": 1e6}}
    with pytest.raises(InputError, match=r"to one country.*wasfga"):
        load_job(job(tmp_path, WEEKS, noisy(0), problem=problem))


def test_a_swept_parameter_is_not_free(tmp_path):
    tables = job(tmp_path, WEEKS, noisy(0), problem={"rtol": 1e-8}, sweep={"fatality_late": [0.3, 0.4]})
    study = load_job(tables).study
    assert (study.points, study.count, study.fixed["problem.rtol"]) == (2, 32, 1e-8)
    assert not {"fatality_late", "share_dying_late"} & set(study.labels["quantity"])


def test_a_start_without_patients_is_pointed_out(tmp_path):
    for problem, is_noted in (({}, True), ({"infectious0": [0, 50]}, False)):
        notes = load_job(job(tmp_path, WEEKS, noisy(0), problem=problem)).notes
        assert any("nobody infectious" in note for note in notes) == is_noted


def fitted(tables, path):
    hpcopt.run(tables, path, quiet=True)
    with Store(path) as store:
        names = store.study.labels["quantity"]
        rows = np.array([store.read(f"estimate{part}", 0, 1)[0] for part in ("", "_lower", "_upper")]).T
        return dict(zip(names, rows, strict=True)), float(store.read("fit_cost", 0, 1)[0]), summary(store)


def test_a_fit_finds_the_truth_within_its_intervals(tmp_path):
    counts = noisy(0)  # one seed in three has some miss among the nine; the last test counts them
    found, cost, lines = fitted(job(tmp_path, WEEKS, counts, runs={"count": 8}), tmp_path / "fit.h5")
    for name, value in with_derived(TRUTH).items():
        assert found[name][1] < value < found[name][2], name
    assert np.ptp(found["R0"]) < 0.2
    best = with_derived({name: found[name][0] for name in TRUTH})
    assert best == pytest.approx({name: found[name][0] for name in best})
    means = np.diff(compiled({name: best[name] for name in TRUTH}, WEEKS))
    sizes = np.array([[found["size_cases"][0]], [found["size_deaths"][0]]])
    assert cost == pytest.approx(-nbinom.logpmf(np.diff(counts), sizes, sizes / (sizes + means)).sum(), abs=0.01)
    dates = START + DAY * np.round(found["control_day"]).astype(int)
    assert "As a date, control_day is {} (95 % interval: {} to {}).".format(*dates) in lines
    assert not any("together" in line or "failed" in line for line in lines)


def test_a_hopeless_fit_says_so_first(tmp_path):
    cases = np.round(4e5 / (1 + np.exp(-(WEEKS - 70) / 12)))
    tables = job(tmp_path, WEEKS, [cases, cases // 800], runs={"count": 4}, fit={"intervals": "none", "bootstrap": 0})
    first = fitted(tables, tmp_path / "fit.h5")[2][0]
    assert first.startswith("Warning: the fit failed")
    assert "are for Ebola" in first


def test_errors_that_cases_and_deaths_share_are_warned_of(tmp_path):
    tables = job(tmp_path, WEEKS, noisy(1, shared=0.6), runs={"count": 8}, fit={"intervals": "none", "bootstrap": 0})
    assert any("cases and deaths rise and fall together" in line for line in fitted(tables, tmp_path / "fit.h5")[2])


@pytest.mark.long
@pytest.mark.parametrize("solver", ["lbfgs", "cmaes", "de", "sa", "ga"])
def test_other_solvers_reach_the_same_fit(tmp_path, solver):
    tables = job(tmp_path, WEEKS, noisy(1), runs={"count": 4}, fit={"intervals": "none", "bootstrap": 0})
    expected = fitted(tables, tmp_path / "lm.h5")[1]
    tables["solver"] = {"name": solver, "max_evaluations": 4000}
    assert fitted(tables, tmp_path / "other.h5")[1] == pytest.approx(expected, abs=0.01)


@pytest.mark.long
def test_intervals_hold_the_truth_about_as_often_as_they_say(tmp_path):
    truth, inside = with_derived(TRUTH), []
    for seed in range(30):
        found = fitted(job(tmp_path, WEEKS, noisy(seed), runs={"count": 8}), tmp_path / f"{seed}.h5")[0]
        inside.append([found[name][1] <= value <= found[name][2] for name, value in truth.items()])
    assert np.sum(inside, axis=0).min() >= 25
    assert 0.9 <= np.mean(inside) < 0.995


@pytest.mark.long
def test_the_posterior_holds_the_truth_and_heeds_a_prior(tmp_path):
    fit = {
        "intervals": "posterior",
        "priors": {"exposed0": {"normal": [TRUTH["exposed0"], 0.1]}},
        "predict": ["infectious"],
    }
    found, _, lines = fitted(job(tmp_path, WEEKS, noisy(0), runs={"count": 8}, fit=fit), tmp_path / "fit.h5")
    for name, value in with_derived(TRUTH).items():
        assert found[name][1] < value < found[name][2], name
    assert np.ptp(found["exposed0"]) == pytest.approx(0.392, rel=0.05)
    assert not any("not converged" in line for line in lines)
