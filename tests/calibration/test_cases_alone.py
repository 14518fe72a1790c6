"""Calibration to synthetic reports that have no deaths."""

import numpy as np
import pytest
from commands import opened, write

import hpcopt
from hpcopt.errors import InputError
from hpcopt.job.job import load_job

CASES = [12, 25, 52, 98, 160, 215, 251, 270, 279, 283]
DATES = np.datetime64("2031-03-03") + np.timedelta64(7, "D") * np.arange(len(CASES))


def job(folder, deaths, solver=None, **problem):
    """Without `deaths`, the table has no such column."""
    columns = [DATES, CASES] + ([] if deaths is None else [deaths])
    rows = [",".join(map(str, row)) for row in zip(*columns, strict=True)]
    table = write(folder / "reports.csv", "\n".join(["date,cases" + ",deaths" * (deaths is not None), *rows]))
    return {
        "problem": {"name": "becodis", "reports": str(table), "countries": ["Synthetica"], "inhabitants": 1e6}
        | problem,
        "solver": solver or {"name": "wasfga"},
    }


@pytest.mark.parametrize(("deaths", "fatality"), [(None, 0.5), ([0] * len(CASES), 0)])
def test_cases_are_fitted_and_the_fatalities_are_not(tmp_path, deaths, fatality):
    loaded = load_job(tables := job(tmp_path, deaths))
    assert any("cases alone" in note and f"they are {fatality:g} unless" in note for note in loaded.notes)
    assert loaded.study.fixed["problem.fatality_early"] == loaded.study.fixed["problem.fatality_late"] == fatality
    hpcopt.run(tables, tmp_path / "fit.h5", quiet=True)
    found = opened(tmp_path / "fit.h5").isel(run=0)
    assert list(found.objective) == ["cases"]
    assert list(found.pick) == ["cases", "compromise"]
    assert list(found.measure) == ["cases", "deaths"]
    assert list(found.parameter) == ["beta_i", "kappa", "control_day", "exposed0"]
    cases, dead = found.fitted.values[-1, 0, :, ::7]
    error = np.sqrt(np.trapezoid((cases - CASES) ** 2) / np.trapezoid(np.square(CASES)))
    assert error == pytest.approx(float(found.cost))
    assert error < 0.01  # the least that scipy finds with an assumed fatality is 0.00835
    assert dead.any() == bool(fatality)


def test_deaths_after_the_end_are_not_seen(tmp_path):
    loaded = load_job(job(tmp_path, [0] * 8 + [1, 2], end=str(DATES[7])))
    assert loaded.study.labels["objective"] == ["cases"]


@pytest.mark.parametrize("solver", ["wasfga", "lm"])
@pytest.mark.parametrize(
    ("deaths", "name", "cause"),
    [(None, "fatality_late", "cannot determine it"), ([0] * len(CASES), "funeral_ratio", "when nobody dies")],
)
def test_what_cases_say_nothing_about_cannot_be_freed(tmp_path, solver, deaths, name, cause):
    with pytest.raises(InputError, match=f"{name} is free.*{cause}"):
        load_job(job(tmp_path, deaths, {"name": solver}, parameters={name: [0.1, 0.9]}))


def test_a_likelihood_of_cases_alone_gives_no_share_who_die(tmp_path):
    labels = load_job(job(tmp_path, None, {"name": "lm"})).study.labels
    assert labels["quantity"] == ["beta_i", "kappa", "control_day", "exposed0", "size", "R0"]


def test_one_of_several_countries_without_deaths_is_named(tmp_path):
    rows = [
        f"{date},{name},{n},{n // 2 * dies}"
        for date, n in zip(DATES, CASES, strict=True)
        for name, dies in (("Mali", 1), ("Togo", 0))
    ]
    table = write(tmp_path / "two.csv", "\n".join(["date,country,cases,deaths", *rows]))
    tables = job(tmp_path, None, reports=str(table), countries=["Mali", "Togo"], inhabitants={"Mali": 1e6, "Togo": 1e6})
    with pytest.raises(InputError, match=r"has no death from .* in Togo\. A fit to cases alone takes one country"):
        load_job(tables)
