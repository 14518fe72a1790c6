import math

import numpy as np
import pytest
from many_runs import Case

from hpcopt.compiler.kernel import kernel
from hpcopt.kernels import maths

PROBLEMS = [
    ("sir1p", {}),
    ("sir2p", {}),
    ("sis2p", {}),
    ("sirc", {}),
    ("sirnp", {"patches": 3}),
    ("sisnp", {"patches": 3}),
]


@pytest.mark.parametrize(("name", "parameters"), PROBLEMS)
def test_lanes_equal_the_scalar_path_for_any_number_of_candidates(name, parameters):
    case = Case(name, **parameters)
    objective, variables = case.objective, case.objective.variables
    rows = np.random.default_rng(1).uniform(variables.low, variables.high, (131, variables.size))
    scalar = [case.cost(row) for row in rows]
    for count in [*range(1, 70), 127, 128, 131]:
        assert objective.costs(rows[:count]).tolist() == scalar[:count]


@kernel
def exp_and_log(x):
    found = np.empty((2, len(x)))
    for at in range(len(x)):
        found[0, at], found[1, at] = maths.exp(x[at]), maths.log(x[at])
    return found


def test_exp_and_log_are_within_two_ulps():
    rng = np.random.default_rng(2)
    x = np.concatenate([rng.uniform(-745, 709.7, 50_000), rng.normal(0, 1, 50_000)])
    np.testing.assert_array_max_ulp(exp_and_log(x)[0], np.array([math.exp(value) for value in x]), 2)
    positive = np.concatenate([np.exp(x), 1 + rng.normal(0, 1e-6, 1000)])
    positive = positive[positive > 0]
    np.testing.assert_array_max_ulp(exp_and_log(positive)[1], np.array([math.log(value) for value in positive]), 2)


def test_exp_and_log_at_the_edges():
    x = np.array([0, -0.0, 1, np.inf, -np.inf, np.nan, 710, -750, 1e300, -1e300, 5e-324])
    with np.errstate(all="ignore"):
        for ours, theirs in zip(exp_and_log(x), (np.exp(x), np.log(x)), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=3e-16, atol=0)
