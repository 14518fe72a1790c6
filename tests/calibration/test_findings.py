"""What the summary, report and figures of a Be-CoDiS fit tell their reader. All data here is synthetic."""

import io
import re

import numpy as np
import pytest
from commands import JOBS, ROOT, opened, write
from scipy.integrate import solve_ivp

import hpcopt
from hpcopt.analysis import fronts
from hpcopt.analysis.fronts.runs import Runs
from hpcopt.becodis import indicators
from hpcopt.becodis.meanings import MEANINGS
from hpcopt.becodis.model import Disease
from hpcopt.becodis.parameters import declare
from hpcopt.store import Store

START, DAYS = np.datetime64("2032-05-03"), np.arange(0, 211, 7)
DAY = np.timedelta64(1, "D")
EBOLA = Disease(0.3, 0.02, 60, 0.5, 0.5, 40, 0.04, 1, 0, 0, 11.4, 5, 11.8, 4.2, 2, 3, 0)
OTHER = Disease(0.5, 0.01, 20, 0.7, 0.2, 40, 0.3, 2.5, 6, 9, 4, 6, 14, 5, 3, 2, 0)
FAILED = "Warning: the fit failed"


def rates(p, t):
    """m, γ_I, (1 − ω) γ_HR and ω γ_HD."""
    m = np.exp(-p.kappa * max(t - p.control_day, 0))
    g, omega = p.days_saved * (1 - m), m * p.fatality_early + (1 - m) * p.fatality_late
    return m, 1 / (p.infectious_days - g), (1 - omega) / (p.recovery_days + g), omega / (p.death_days + g)


def course(p, days, people=1e6):
    """S, E, I, H, R, D, cases and deaths, by scipy."""

    def slope(t, y):
        (s, e, i, h, r, d, _, _), (m, admit, recover, die) = y, rates(p, t)
        new = m * p.beta_i * (i + p.hospital_ratio * h + p.funeral_ratio * d) * s / (s + e + i + h + r)
        ill, left = e / p.incubation_days, (recover + die) * h
        flows = [-new, new - ill, ill - admit * i, admit * i - left, recover * h, die * h - d / p.burial_days]
        return [*flows, admit * i, die * h]

    first = [p.exposed0, p.infectious0, p.hospitalised0]
    return solve_ivp(slope, (0, days[-1]), [people - sum(first), *first, 0, 0, 0, 0], t_eval=days, rtol=1e-9).y


def next_generation(p, t):
    """The spectral radius of F V⁻¹ over E, I, H and D."""
    m, admit, recover, die = rates(p, t)
    births = np.zeros((4, 4))
    births[0, 1:] = m * p.beta_i * np.array([1, p.hospital_ratio, p.funeral_ratio])
    moves = np.diag([1 / p.incubation_days, admit, recover + die, 1 / p.burial_days])
    moves -= np.diag([1 / p.incubation_days, admit, die], -1)
    return np.abs(np.linalg.eigvals(births @ np.linalg.inv(moves))).max()


def fitted(folder, counts, parameters, generations=0, tables=None, **problem):
    """`counts` are the weekly cases and deaths of each country."""
    rows = [
        f"{date},{name},{cases:.4f},{deaths:.4f}"
        for name, series in counts.items()
        for date, cases, deaths in zip(START + DAY * DAYS, *series, strict=True)
    ]
    reports = write(folder / "reports.csv", "\n".join(["date,country,cases,deaths", *rows]))
    given = {"reports": str(reports), "countries": list(counts), "inhabitants": 1e6, "parameters": parameters}
    solver = {"name": "wasfga", "population": 100 if generations else 30, "generations": generations}
    job = {"problem": {"name": "becodis"} | given | problem, "solver": solver} | (tables or {})
    return hpcopt.run(job, folder / "fit.h5", quiet=True).store


def pinned(p, ending=""):
    return {name + ending: value for name, value in (p._asdict() | {"beta_i": [p.beta_i, p.beta_i + 1e-12]}).items()}


def reports_of(p, people=1e6):
    return course(p, DAYS, people)[6:] + np.array([[10], [4]])


def tables_of(path):
    with Store(path) as store:
        return fronts.summary_tables(store)


def quantities(path, country="Synthetica"):
    table = tables_of(path)["The outbreak in the best compromise"]
    return table[table.country == country].set_index("quantity")


def texts(figure):
    return [text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text"))]


@pytest.fixture(scope="module")
def other(tmp_path_factory):
    """Exact reports but one, of an outbreak that infects most of the people."""
    counts = reports_of(OTHER)
    counts[0, 20] += 500
    tables = {"runs": {"count": 2}}
    return fitted(tmp_path_factory.mktemp("other"), {"Synthetica": counts}, pinned(OTHER), tables=tables)


def test_a_hopeless_fit_says_so_first(tmp_path, capsys):
    cases = 2e4 + 4e5 / (1 + np.exp(-(DAYS - 70) / 12))
    path = fitted(tmp_path, {"Synthetica": [cases, cases / 800]}, {}, generations=30)
    first = hpcopt.analysis.summary(path)[0]
    assert first.startswith(FAILED)
    assert "are for Ebola" in first
    assert first in capsys.readouterr().err  # though the job was quiet
    assert set(quantities(path).warning) == {"the fit failed"}
    assert re.search(f'<p class="first">{FAILED}', hpcopt.report(path).read_text("utf-8"))
    with Store(path) as store:
        for figure in (fronts.overview(store), *fronts.figures(store).values()):
            assert figure.get_suptitle().startswith(FAILED)


def test_high_counts_at_the_start_do_not_hide_a_failure(tmp_path):
    path = fitted(tmp_path, {"Synthetica": 2 * reports_of(EBOLA) + 1e5}, pinned(EBOLA))
    assert opened(path).cost.max() < 0.05
    assert "the cases in Synthetica by 50 % and the deaths in Synthetica by 50 %" in hpcopt.analysis.summary(path)[0]


def test_a_handful_of_deaths_does_not_fail_a_fit(tmp_path):
    mild = EBOLA._replace(fatality_early=5e-4, fatality_late=5e-4)
    path = fitted(tmp_path, {"Synthetica": [reports_of(mild)[0], 2.0 * (DAYS > 90)]}, pinned(mild))
    assert opened(path).cost.min() > 0.3
    assert hpcopt.analysis.summary(path)[0].startswith("Best compromise")


def test_a_fatality_of_one_half_is_shown_to_kill_three_quarters(tmp_path):
    p = EBOLA._replace(days_saved=0)
    lines = hpcopt.analysis.summary(fitted(tmp_path, {"Synthetica": reports_of(p)}, pinned(p)))
    cases, deaths = course(p, [0, 2000])[6:, -1]
    shares = [float(re.search(r"([\d.]+) %", line)[1]) for line in lines if "share of cases who die" in line]
    assert 100 * deaths / cases == pytest.approx(73.75)
    assert shares == pytest.approx([73.75] * 3, abs=0.051)  # shown to one decimal
    assert any(re.match(r" +fatality_early +0.5 .*not a share", line) for line in lines)
    assert any(re.match(r" +control_day +2032-07-02 ", line) for line in lines)


def test_a_free_fit_finds_the_share_who_die_and_r0(tmp_path):
    p = EBOLA._replace(fatality_late=0.3)
    found = quantities(fitted(tmp_path, {"Synthetica": reports_of(p)}, {}, generations=300)).value
    cases, deaths = course(p, [0, 2000])[6:, -1]
    assert found["share of cases who die, over the whole fit"] == pytest.approx(deaths / cases, abs=0.005)
    assert found["R0, with no control or immunity"] == pytest.approx(next_generation(p, 0), rel=0.02)


def test_the_share_who_die_under_changing_control_is_that_of_a_long_simulation():
    p = OTHER._replace(hospitalised0=0, kappa=0.05)
    cases, deaths = course(p, np.arange(600))[6:]
    assert indicators.overall_share_dying(p, cases) == pytest.approx(deaths[-1] / cases[-1], rel=1e-3)


def test_reproduction_numbers_are_those_of_the_next_generation_matrix(other):
    states = course(OTHER, DAYS)
    susceptible = states[0] / states[:5].sum(axis=0)
    expected = [next_generation(OTHER, day) for day in DAYS] * susceptible
    assert susceptible[-1] < 0.3
    found = quantities(other)
    assert found.value["R0, with no control or immunity"] == pytest.approx(next_generation(OTHER, 0), rel=1e-9)
    weeks = tables_of(other)["Week by week in Synthetica"]
    np.testing.assert_allclose(weeks["reproduction number"], expected[1:], rtol=5e-3)
    day = DAYS[np.argmax(expected < 1)]
    assert START + DAY * (day - 7) < np.datetime64(found.date["reproduction number under 1 from"]) <= START + DAY * day


def test_weekly_counts_and_residuals(other):
    tables, data = tables_of(other), opened(other).isel(run=0, country=0).sel(pick="compromise", day=DAYS)
    weeks, residuals = tables["Week by week in Synthetica"], tables["Residuals in Synthetica"]
    assert list(weeks["week to"]) == list(residuals.date[1:]) == list((START + DAY * DAYS[1:]).astype(str))
    for measure in ("cases", "deaths"):
        series = data.sel(measure=measure)
        np.testing.assert_allclose(weeks[f"new {measure} reported"], np.diff(series.reported), atol=1e-3)
        np.testing.assert_allclose(weeks[f"new {measure} fitted"], np.diff(series.fitted), atol=1e-3)
        np.testing.assert_allclose(residuals[f"{measure} residual"], series.reported - series.fitted, atol=1e-3)
    largest = quantities(other).loc["largest residual of cases, reported less fitted"]
    assert (largest.value, largest.date) == (pytest.approx(500, abs=2), str(START + DAY * 140))


def test_the_spread_over_runs_is_not_shown_as_an_interval(other):
    text = "\n".join(hpcopt.analysis.summary(other))
    assert "±" not in text
    assert "their spread is not the uncertainty" in text
    with Store(other) as store:
        assert not any(axes.collections for axes in fronts.overview(store).axes)
    columns = ["pick", "parameter", "mean", "deviation", "in the worst fit"]
    assert list(tables_of(other)["Parameters of the picks"].columns) == columns


def test_what_the_reports_cannot_determine_is_named(tmp_path):
    p = EBOLA._replace(beta_i=0.2, control_day=300)
    parameters = p._asdict() | {"control_day": [250, 350]}
    path = fitted(tmp_path, {"Synthetica": reports_of(p)}, parameters, tables={"runs": {"count": 6}})
    text = "\n".join(hpcopt.analysis.summary(path))
    assert "Control begins after the last fitted report" in text
    assert "Equally good runs differ widely in control_day" in text


def test_each_country_has_its_own_values_at_the_best_point_of_a_sweep(tmp_path):
    counts = {"Sierra Leone": reports_of(OTHER, 2e6), "Guinea": reports_of(EBOLA)}
    parameters = pinned(EBOLA) | pinned(OTHER, "_sierra_leone")
    del parameters["funeral_ratio_sierra_leone"]
    sweep = {"sweep": {"funeral_ratio_sierra_leone": [1.5, 2.5, 3.5]}}
    people = {"GIN": 1e6, "Sierra Leone": 2e6}
    path = fitted(tmp_path, counts, parameters, tables=sweep, inhabitants=people, end=str(START + DAY * 140))
    for name, p, size in (("Sierra Leone", OTHER, 2e6), ("Guinea", EBOLA, 1e6)):
        found, state = quantities(path, name), course(p, [0, 140], size)[:, -1]
        assert set(found.warning) == {""}
        assert found.value["R0, with no control or immunity"] == pytest.approx(next_generation(p, 0))
        expected = next_generation(p, 140) * state[0] / state[:5].sum()
        assert found.value["reproduction number at the end"] == pytest.approx(expected, rel=5e-3)
    values = tables_of(path)["Parameters of the best compromise"].set_index("parameter").value
    assert list(values[["kappa_guinea", "kappa_sierra_leone", "exposed_filter"]]) == [0.02, 0.01, 0]


def test_immunity_is_said_to_be_left_out_only_if_the_store_lacks_the_inhabitants(tmp_path):
    people = write(tmp_path / "people.csv", "country,population\nGuinea,1000000\n")
    path = fitted(tmp_path, {"Guinea": reports_of(OTHER)}, pinned(OTHER), inhabitants=str(people))
    found = quantities(path, "Guinea").value["reproduction number at the end"]
    assert found < next_generation(OTHER, DAYS[-1])
    with Store(path) as store:
        assert store.study.details.pop("inhabitants") == [1e6]
        table = fronts.summary_tables(store)
    rows = [row for sheet in table.values() for row in sheet.itertuples() if "without immunity at the end" in str(row)]
    assert [row.value for row in rows] == [pytest.approx(next_generation(OTHER, DAYS[-1]))]


def test_deaths_that_were_not_fitted_are_not_shown(other, monkeypatch):
    read = Runs.__getitem__

    def without_deaths(runs, name):
        values = read(runs, name)[:, [0, 2]] if name.startswith(("pick_", "fitted")) else read(runs, name)
        return values[..., :1] if name.endswith("objectives") else values

    monkeypatch.setattr(Runs, "__getitem__", without_deaths)
    with Store(other) as store:
        store.study.labels.update(objective=["cases"], pick=["cases", "compromise"])
        text, tables = "\n".join(fronts.summary_lines(store)), fronts.summary_tables(store)
        (figure := fronts.overview(store)).savefig(io.BytesIO(), dpi=30)
    assert "Deaths were not fitted" in text
    assert "who die" not in text
    assert not any("deaths" in word for word in [*texts(figure), *(name for one in tables.values() for name in one)])


def test_a_store_of_the_release_gets_the_findings():
    assert "R0, with no control or immunity" in quantities(ROOT / "tests/store/released/becodis.finished.h5").index


def test_every_parameter_has_a_meaning():
    assert MEANINGS.keys() == declare([], travel=True).keys()


def test_the_example_of_another_disease_finds_what_made_its_table(tmp_path):
    path = hpcopt.run(hpcopt.example("calibration_sars", tmp_path), overrides={"runs.count": 1}, quiet=True).store
    truth = Disease(0.4, 0.04, 45, 0.12, 0.08, 40, 0.1, 0, 0, 0, 5, 4, 25, 20, 2, 2, 0)
    assert f"R0 = {next_generation(truth, 0):.3g}," in (JOBS / "calibration_sars.toml").read_text()
    assert hpcopt.analysis.summary(path)[0].startswith("Best compromise")
    found, (cases, deaths) = quantities(path).value, course(truth, [0, 2000], 7e6)[6:, -1]
    assert found["R0, with no control or immunity"] == pytest.approx(next_generation(truth, 0), rel=0.05)
    assert found["share of cases who die, over the whole fit"] == pytest.approx(deaths / cases, abs=0.01)
