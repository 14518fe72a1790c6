"""What is stored of a front: all its solutions, and a few picks from them."""

import numpy as np

from hpcopt.errors import InputError
from hpcopt.problems.base import Outputs
from hpcopt.tasks.guarded import GuardedProblem
from hpcopt.usercode.arguments import Values


def front_outputs(guarded: GuardedProblem, values: Values, scores: np.ndarray, rows: np.ndarray, room: int) -> Outputs:
    """`room` is how many solutions a front can have."""
    if not len(scores):
        raise InputError("every candidate had an objective that is NaN or infinite: check the function and bounds")
    problem, landscape = guarded.problem, guarded.landscape(values)
    limited: Outputs = {}
    if landscape.is_constrained:
        is_feasible, measured = (scores < landscape.ceiling).all(), landscape.measure(rows)
        limited = {"violation": ((), measured.violations.max()), "feasible": ((), float(is_feasible))}
        scores = scores if is_feasible else measured.costs
    (named, bounds), norms = problem.named(values, landscape, rows), problem.norms(scores)
    # The compromise's norm settles ties, as where an objective is a count.
    picked = np.array([np.lexsort((norms[:, -1], column))[0] for column in norms.T])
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
    return outputs | limited | problem.outputs(values, landscape, rows[picked])
