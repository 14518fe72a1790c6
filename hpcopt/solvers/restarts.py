"""Starting a search again with a larger population, until several starts agree on the best cost."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.parameters import whole
from hpcopt.solvers.generations import Generations, compiled
from hpcopt.solvers.run import CONVERGED, STALLED, Run, State

SETTINGS = {"restarts": whole(9, 0, 1000), "agreement": whole(3, 1, 1000)}
START, AGREEING, RECORD, FIRST_COST = range(4)  # These are the entries of a state's `starts`.
_SAME_COST, _OF_THE_DESCENT = 1e-8, 1e-12  # These are shares of the best cost, and of the way down to it.
_HOPELESS = 1e-4  # Costs agree if they differ by this share of the way that is left to an earlier start's best.


def is_flat(starts: np.ndarray, lowest: float, highest: float, tolerance: float) -> bool:
    """Tell whether a generation's costs agree. A start that has settled above an earlier one need not refine them."""
    return highest - lowest <= max(tolerance * abs(lowest), _HOPELESS * (lowest - starts[RECORD]))


def restarting(arrays: Any, step: Any, begin: Callable[[Run, np.ndarray], State]) -> Generations:
    """Build a `compiled` search whose state has `starts`, which `begin` is given, and its own start's `best` cost."""

    def restart(run: Run, state: State) -> State | None:
        starts, best = state["starts"].copy(), float(state["best"])
        record = min(best, starts[RECORD])
        if record < np.inf:
            # The second term serves a minimum of 0, which every start approaches to different digits.
            slack = _SAME_COST * abs(record) + _OF_THE_DESCENT * np.nan_to_num(starts[FIRST_COST] - record, posinf=0)
            is_new = best < starts[RECORD] - slack
            starts[AGREEING] = 1 if is_new else starts[AGREEING] + 1 if best <= record + slack else 0
        starts[START], starts[RECORD] = starts[START] + 1, record
        is_agreed = starts[AGREEING] >= run.settings["agreement"]
        if not is_agreed and starts[START] <= run.settings["restarts"]:
            return begin(run, starts)
        if run.settings["restarts"] and run.settings["agreement"] > 1:
            state["status"][()] = CONVERGED if is_agreed else STALLED
        return None

    return compiled(arrays, step, begin=lambda run: begin(run, np.array([0, 0, np.inf, np.inf])), restart=restart)
