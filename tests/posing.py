"""Reaching below the public functions, to test kernels on many runs at once."""

import numpy as np

from hpcopt.parameters import resolve
from hpcopt.problems.registry import built_in
from hpcopt.solvers.registry import solver_named
from hpcopt.tasks.seeds import run_keys


def posed(problem, **given):
    model = built_in(problem, given) if isinstance(problem, str) else problem
    values = resolve(model.parameters, given, "problem")
    return model, values, model.landscape(values)


def keys(count, seed=1):
    return run_keys(seed, np.arange(count))


def solved(landscape, solver, run_keys, targets=(), **settings):
    chosen = solver_named(solver)
    return chosen.solve(landscape, resolve(chosen.settings, settings, "solver"), run_keys, np.array(targets, float))
