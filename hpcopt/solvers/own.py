"""A user's own solver: a plain function `search(cost, low, high, rng, **settings)`."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from hpcopt.errors import HpcoptError, InputError, shorten
from hpcopt.introspection.tracebacks import is_exhaustion, locate, quote, wants_whole_number
from hpcopt.parameters import UNSET, argument, is_same, keyword_defaults, plain
from hpcopt.solvers.base import OwnSolver, Solver
from hpcopt.solvers.run import CONVERGED, Run, Settings
from hpcopt.usercode.callables import source_of

_FORM = "(cost, low, high, rng), and then its settings as keywords"


def own_solver(function: Callable[..., Any], name: str, mentioned: Collection[str]) -> Solver:
    """`mentioned` are the settings that the job names, which a function with **keywords takes as they come."""
    code = getattr(source_of(function), "__code__", None)
    place = quote(code.co_filename, code.co_firstlineno) if code else ""
    try:
        signature = inspect.signature(function)
        taken = signature.bind_partial(*range(4)).arguments
    except (TypeError, ValueError):
        raise InputError(f"a solver must take {_FORM}, and {name} does not\n{place}".rstrip()) from None
    rest = [one for one in signature.parameters.values() if one.name not in taken]
    defaults = keyword_defaults(rest, mentioned)
    takes_guess = defaults.get("guess", UNSET) is None
    settings = {key: argument(default) for key, default in defaults.items() if key != "guess" or not takes_guess}

    def check(values: Settings) -> None:
        for key in (key for key in settings if defaults[key] is inspect.Parameter.empty and key not in values):
            raise InputError(f"{name} needs a value for {key!r}: set it under [solver] or [sweep]\n{place}".rstrip())

    def search(run: Run) -> int:
        # A default reaches the function as it was written, and not as a store would give it back.
        given = {key: run.settings[key] for key in settings if key in run.settings}
        keywords = {key: plain(value) for key, value in given.items() if not is_same(value, settings[key].default)}
        if takes_guess and run.guess is not None:
            keywords["guess"] = run.guess.copy()
        cost = _Cost(run)
        try:
            function(cost, run.variables.lower.copy(), run.variables.upper.copy(), run.rng, **keywords)
        except Exception as error:
            if error is cost.error or is_exhaustion(error):
                raise
            cause = str(error) if isinstance(error, HpcoptError) else f"{type(error).__name__}: {error}"
            advice = "\nFor whole numbers, add `integer = true` to a range of the sweep" * wants_whole_number(error)
            raise InputError(f"the solver {name} raised {cause}\n{locate(error)}{advice}") from error
        if cost.error:  # The solver caught it, and would otherwise hide a fault of the model.
            raise cost.error
        if not run.evaluations:
            raise InputError(f"the solver {name} returned without calling cost\n{place}".rstrip())
        return CONVERGED

    return OwnSolver(settings, search, check=check, function=function, place=place)


class _Cost:
    """The cost of one vector as a number, or of each row of a matrix."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.error: Exception | None = None

    def __call__(self, x: Any) -> Any:
        rows, size = np.asarray(x, float), self._run.variables.size
        if not rows.ndim and size == 1:
            rows = rows.reshape(1)
        if not 0 < rows.ndim <= 2 or rows.shape[-1] != size:
            raise InputError(
                f"an error in cost({shorten(x, 40)}): it has the shape {rows.shape}. Expected a vector of {size} "
                "numbers, or a matrix with such a vector in each row"
            )
        if not len(rows):
            return np.empty(0)
        try:
            return float(self._run.cost(rows[None])[0]) if rows.ndim == 1 else self._run.cost(rows, in_turn=True)
        except Exception as error:
            self.error = error
            raise

    def __reduce__(self) -> Any:
        raise TypeError("cost counts the evaluations of one run, so it cannot be sent to another process")

    def __deepcopy__(self, _: object) -> "_Cost":
        return self
