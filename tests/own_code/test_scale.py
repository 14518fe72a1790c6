"""Neither stopping rules nor hits assume that variables or costs are near 1."""

import re

import numpy as np
import pytest

import hpcopt

DAYS = np.arange(30.0)
CASES = 2 * np.exp(0.2 * DAYS)


def scaled_bowl(x, p):
    return p.height * np.sum((x / p.width - np.array([0.3, 0.7, 0.2])) ** 2)


@pytest.mark.parametrize("solver", ["ce", "lbfgs"])
@pytest.mark.parametrize(("width", "height"), [(1e-8, 1), (1e12, 1), (1, 1e-15), (1, 1e15)])
def test_a_bowl_of_any_size(solver, width, height):
    problem = hpcopt.CostFunction(scaled_bowl, [(0, width)] * 3, parameters={"width": width, "height": height})
    found = hpcopt.solve(problem, solver)
    assert found.cost < 1e-10 * height
    assert found.evaluations < 50_000


@pytest.mark.parametrize(
    ("cost", "bounds"),
    [
        (lambda x: ((x[0] * np.exp(x[1] * DAYS) - CASES) ** 2).sum(), [(0, 10), (0, 2)]),
        (lambda x: (np.log(x[0] + 1) - 1.3) ** 2 + (x[1] - 0.3) ** 2, [(0, 1e9), (0, 1)]),
    ],
)
def test_lbfgs_goes_on_from_a_corner_that_is_no_minimum(cost, bounds):
    problem = hpcopt.CostFunction(cost, bounds)
    assert max(hpcopt.solve(problem, "lbfgs", run=run).cost for run in range(40)) < 1e-6


RASTRIGIN = """
    import numpy as np, hpcopt
    def cost(x, p):
        return p.scale * np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x))
    problem = hpcopt.CostFunction(cost, [(-5, 4)] * 10, parameters={"scale": 1e-8}, best_known=0)
"""
JOB = '[problem]\nname = "model.py"\n[solver]\nname = "ga"\nstall = 20\n[runs]\ncount = 40\n'


def test_a_tolerance_wider_than_the_costs_is_warned_of_with_one_that_would_do(sweep):
    sweep(RASTRIGIN, JOB)
    advice = re.search(r"exceeds the whole spread of the costs.*(\[success\]) (tolerance = \S+)", sweep.said)
    with pytest.warns(UserWarning, match="whole spread"):
        hpcopt.analysis.hit_rate("out.h5")
    sweep(None, JOB + "\n".join(advice.groups()))
    assert "0 of 40 runs hit" in sweep.said
    assert "Warning" not in sweep.said


@pytest.mark.parametrize(("scale", "is_warned"), [(1e-5, True), (1, False), (1e12, True)])
def test_it_is_said_even_by_a_quiet_job_and_only_when_it_is_so(tmp_path, capsys, scale, is_warned):
    problem = hpcopt.CostFunction(lambda x: scale * (1 + 100 * x[0] ** 2), [(-1, 1)])
    hpcopt.run({"problem": {"name": problem}, "solver": {"name": "lbfgs"}}, tmp_path / "out.h5", quiet=True)
    assert ("Warning: the tolerance" in capsys.readouterr().err) == is_warned
