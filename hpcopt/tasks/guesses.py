"""Turns a job's `guess` into a candidate. It is given as it is, or is the best that another store holds."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.problems.base import Problem
from hpcopt.problems.interfaces import Bounded
from hpcopt.problems.variables import Variables
from hpcopt.store import Store
from hpcopt.store.study import SEARCHES
from hpcopt.usercode.arguments import Values

_KEY = "solver.guess"


class StoredGuesses:
    """The best solution of each point of a store, read once."""

    def __init__(self, path: Path) -> None:
        with Store(path) as store:
            if not store.study.declares(SEARCHES) or "best_controls" not in store.variables:
                raise InputError(f"{_KEY}: {path} holds no finished run of a solver with one objective")
            self._study, self._costs, self._best = store.study, store.read("best_cost"), store.read("best_controls")
        self.digest = hashlib.sha256(np.nan_to_num(self._best).tobytes()).hexdigest()[:16]

    def best_for(self, values: Values, by_name: bool) -> Any:
        """Return the best solution of those points that share the most problem parameters with `values`."""
        study, agreement = self._study, np.zeros(1)
        for axis in study.axes:
            along = np.zeros(len(axis))
            for key, column in axis.parameters.items():
                if key.startswith("problem."):
                    along += [value == values.get(key.removeprefix("problem.")) for value in column]
            agreement = (agreement[:, None] + along).ravel()
        best = self._best[np.lexsort((self._costs, -agreement, np.isnan(self._costs)))[0]]
        rows = [row[~np.isnan(row)].tolist() for row in best]
        if "parameter" not in study.labels:
            return dict(zip(study.labels["control"], rows, strict=False)) if not by_name else rows[0]
        return dict(zip(study.labels["parameter"], rows[0], strict=True)) if study.details.get("named") else rows[0]


class Guesses:
    def __init__(self, problem: Problem, folder: Path) -> None:
        self._problem, self._folder = problem, folder
        self.stores: dict[str, StoredGuesses] = {}

    def natural(self, given: Any, values: Values) -> np.ndarray:
        if isinstance(given, str):
            if given not in self.stores:
                self.stores[given] = StoredGuesses(self._folder / Path(given).expanduser())
            given = self.stores[given].best_for(values, by_name="parameter" in self._problem.facts().labels)
        assert isinstance(self._problem, Bounded)  # Other problems have no setting `guess`.
        return self._problem.candidate(values, given, _KEY, is_guess=True)

    def candidate(self, given: Any, values: Values, variables: Variables) -> np.ndarray | None:
        """Return the guess in search coordinates. A store's is moved inside the bounds, as it may have had others."""
        if given is None:
            return None
        guess, slack = self.natural(given, values), 1e-9 * (variables.high - variables.low)
        is_inside = (variables.low - slack <= guess) & (guess <= variables.high + slack)
        if not isinstance(given, str) and not is_inside.all():
            entry = int(np.argmin(is_inside))
            name = f" for {variables.names[entry]}" if variables.names else ""
            raise InputError(
                f"{_KEY} = {shorten(given)} has {guess[entry]:g}{name}: expected a value from "
                f"{variables.low[entry]:g} to {variables.high[entry]:g}, its bounds"
            )
        return variables.nearest(variables.searched(np.clip(guess, variables.low, variables.high)))
