"""The stored form of a front: all its solutions, and a few picks from them."""

import numpy as np

from hpcopt.errors import InputError
from hpcopt.problems.base import FrontProblem, Outputs
from hpcopt.problems.multiobjective import Objectives
from hpcopt.store import compromise
from hpcopt.tasks.guarded import GuardedProblem
from hpcopt.usercode.arguments import Values


def front_outputs(
    guarded: GuardedProblem, values: Values, scores: np.ndarray, rows: np.ndarray, room: int, is_corrected: bool = True
) -> Outputs:
    """Return what is stored of one run. `room` is how many solutions a front can have."""
    if not len(scores):
        raise InputError("every candidate had an objective that is NaN or infinite: check the function and bounds")
    problem, objective = guarded.problem, guarded.objective(values)
    assert isinstance(problem, FrontProblem)
    limited: Outputs = {}
    if objective.is_constrained:
        is_feasible, measured = (scores < objective.ceiling).all(), objective.measure(rows)
        limited = {"violation": ((), measured.violations.max()), "feasible": ((), float(is_feasible))}
        scores = scores if is_feasible else measured.costs
    (named, bounds), norms = problem.named(values, objective, rows), problem.norms(scores)
    if not is_corrected and isinstance(problem, Objectives):  # A store of format version 1 keeps its unscaled norm.
        norms[:, -1] = np.hypot.reduce(np.abs(scores), axis=1)
    picked = compromise.picked(norms)
    guarded.verify(values, rows[picked[-1]])
    padding = ((0, max(0, room - len(scores))), (0, 0))
    outputs: Outputs = {
        "cost": ((), norms[picked[-1], -1]),
        "objectives": (("solution", "objective"), np.pad(scores, padding, constant_values=np.nan)),
        "parameters": (("solution", "parameter"), np.pad(named, padding, constant_values=np.nan)),
        "pick_objectives": (("pick", "objective"), scores[picked]),
        "pick_parameters": (("pick", "parameter"), named[picked]),
        "pick_norm": (("pick",), norms[picked, np.arange(len(picked))]),
        "bounds": (("parameter", "side"), bounds),
    }
    return outputs | limited | problem.outputs(values, objective, rows[picked])
