"""Run by test_instruction_sets.py, with the compiler told which CPU to compile for. Prints what it finds as JSON."""

import json
import math
import re
import sys

import numpy as np

import hpcopt
from hpcopt.kernels.space import COST_ARGUMENTS
from hpcopt.problems.registry import built_in
from hpcopt.simulation.controlled import ControlledSimulator
from hpcopt.stepping.fixed import cost_kernel


def own_step(state, control, p):
    shrunk = state[0] * math.exp(-control[0]) * np.exp(-p.rate)
    return (max(shrunk, 0.01) if control[0] > 0.5 else shrunk,), math.log(1 + shrunk) + np.sqrt(control[0])


SEASONAL = hpcopt.DiscreteModel(
    lambda x, u, p, t: ((np.tanh(x[0] + np.sin(t * u[0])),), (2 + x[0]) ** 1.5 * math.cos(t)),
    states={"x": 1},
    controls={"u": (0, 1)},
    path_constraints=lambda x, u, p: x[0] - u[0] - 0.5,
)


def lane_loop(model):
    """Count the instructions in that block of the cost function's assembly which has the most packed arithmetic."""
    assembly = cost_kernel(ControlledSimulator.of(model, model.defaults()).system).assembly(*COST_ARGUMENTS)
    body = max(re.split(r"^\.LBB\w+:", assembly, flags=re.MULTILINE), key=lambda body: len(re.findall(r"mulpd", body)))
    return {
        "packed": {width: len(re.findall(rf"mulpd[^\n]*%{width}", body)) for width in ("ymm", "zmm")},
        "scalar": len(re.findall(r"mulsd|\bcall", body)),
    }


found = {}
for name in sys.argv[2:]:
    if sys.argv[1] == "solve":
        runs = [hpcopt.solve(name, "sa", alpha=0.8, chain=20), hpcopt.solve(name, "ga", stall=3, horizon=20)]
        runs += [hpcopt.solve(SEASONAL, solver, max_evaluations=300) for solver in ("sa", "ga")]
        found[name] = [(run.cost, run.evaluations) for run in runs]
    elif name == "own":
        found[name] = lane_loop(
            hpcopt.DiscreteModel(own_step, states={"x": 1}, controls={"u": (0, 1)}, parameters={"rate": 1})
        )
    else:
        found[name] = lane_loop(built_in(name, {"patches": 3}).model)
print(json.dumps(found))
