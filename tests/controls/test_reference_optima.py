"""The problems of benchmarks/models/controls.py, whose optima another method has found, with default settings."""

import re
import warnings

import numpy as np
import pytest
from many_runs import Case, keys
from scipy.integrate import solve_ivp

import hpcopt
from benchmarks.models import controls


@pytest.mark.parametrize("name", controls.OPTIMA)
@pytest.mark.long
def test_each_optimum_is_reached_feasibly(name):
    case, optimum = Case(getattr(controls, name)), controls.OPTIMA[name]
    for solver in ("lbfgs", "de") if name == "g06" else ("lbfgs",):
        found = case.objective.measure(case.solve(solver, keys(10)).solution)
        assert found.violations.max() <= 1e-5
        np.testing.assert_allclose(found.costs, optimum, rtol=1e-5)


def test_a_result_holds_no_penalty_and_says_how_far_it_breaks_its_limit():
    found = hpcopt.solve(controls.hospital_cap, "lbfgs")
    path = hpcopt.trajectory(controls.hospital_cap, found.controls)
    assert found.cost == pytest.approx(np.trapezoid(found.controls[0], dx=2), rel=1e-12)
    assert found.violation == path.attrs["violation"] == pytest.approx(max(0, path.sel(state="I").max() / 0.05 - 1))
    assert hpcopt.cost(controls.hospital_cap) == 0
    assert hpcopt.trajectory(controls.hospital_cap).attrs["violation"] > 3


def test_annealing_switches_the_fishing_on_and_off():
    found = Case(controls.fishing).solve("sa", keys(8))
    assert set(found.solution.ravel()) == {0, 1}
    assert found.solution.shape == (8, 60)
    assert 1.34408 < found.cost.min() < np.median(found.cost) < 1.36


def test_a_held_control_jumps_at_its_knots():
    model = hpcopt.ContinuousModel(lambda x, u, p: ((u[0],), x[0]), states={"x": 0}, controls={"u": (0, 5)})
    given = {"duration": 3, "knots": 4, "substeps": 2}
    path = hpcopt.trajectory(model, [1, 0, 4], interpolation="constant", **given)
    np.testing.assert_allclose(path[0], [0, 0.5, 1, 1, 1, 3, 5])
    assert path.attrs["cost"] == pytest.approx(0.5 + 1 + 3)
    with pytest.raises(hpcopt.InputError, match="one number or 3 of them, not 4"):
        hpcopt.cost(model, [1, 0, 4, 4], interpolation="constant", **given)


def measles_by_scipy(knots):
    def rates(t, y):
        slopes, cost = controls.seasonal(y[:3], [np.interp(t, np.linspace(0, 10, 13), knots)], None, t)
        return *slopes, cost

    return solve_ivp(
        rates, (0, 10), [0.06, 0.001, 0.001, 0], "LSODA", rtol=1e-10, atol=1e-30 + np.array([0, 0, 0, 1e-12])
    ).y[3, -1]


def test_steps_that_are_too_long_are_warned_of_with_substeps_that_do():
    with pytest.warns(UserWarning, match="steps in time are too long") as said:
        hpcopt.solve(controls.measles, "lbfgs")
    advised = int(re.search(r"substeps = (\d+)", str(said[0].message))[1])
    with pytest.warns(UserWarning, match="steps in time are too long"):
        hpcopt.cost(controls.measles)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert hpcopt.cost(controls.measles, substeps="auto") == pytest.approx(2.547867, rel=1e-6)  # by LSODA
        for substeps in (advised, "auto"):
            found = hpcopt.solve(controls.measles, "lbfgs", substeps=substeps)
            assert 2.35 > found.cost == pytest.approx(measles_by_scipy(found.controls[0]), rel=1e-4)


def test_a_summary_gives_the_substeps_even_when_quiet(tmp_path, capsys):
    job = {"problem": {"name": controls.measles}, "solver": {"name": "lbfgs"}, "sweep": {"substeps": [30, 200]}}
    stored = hpcopt.load(hpcopt.run(job, tmp_path / "out.h5", quiet=True).store)
    assert re.search(r"Warning: .* at substeps=30 is off by .* Set substeps = \d+", capsys.readouterr().err)
    assert stored.best_integration_error[1] < 1e-6 < 1e-2 < stored.best_integration_error[0]
    del job["solver"]
    hpcopt.run(job | {"simulate": {"u": 0.1}}, tmp_path / "simulated.h5", quiet=True)
    assert "at substeps=30" in capsys.readouterr().err


def test_a_model_that_blows_up_between_the_steps_is_not_trusted():
    model = hpcopt.ContinuousModel(lambda x, u, p: ((x[0] ** 2,), u[0]), states={"x": 1}, controls={"u": (0, 1)})
    with pytest.warns(UserWarning, match="cannot be trusted"):
        hpcopt.cost(model, duration=1.2, knots=2, substeps=2)
