"""`likelihood`: a model's log-likelihood for a table, as a function to give to other tools."""

import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hpcopt.api.evaluating import in_this_process, loaded_problem
from hpcopt.api.fitting import Moment
from hpcopt.errors import InputError, shorten, suggest
from hpcopt.job.file import copied
from hpcopt.models.base import Model
from hpcopt.parameters import Parameter, resolve, whole
from hpcopt.problems.fit.particles import repeats
from hpcopt.problems.fit.problem import FitProblem
from hpcopt.problems.simulation import Simulation
from hpcopt.problems.variables import Range
from hpcopt.tasks.guarded import GuardedProblem
from hpcopt.tasks.seeds import Seeds, run_keys

if TYPE_CHECKING:
    import pandas as pd

_PARTICLES = 1000


def likelihood(
    model: "str | Model | Callable[..., Any]",
    data: "str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any] | None" = None,
    *,
    time: str | None = None,
    observe: Mapping[str, str | Mapping[str, Any]] | None = None,
    conditions: Mapping[str, Mapping[str, float | str]] | None = None,
    parameters: Mapping[str, Any] | None = None,
    start: Moment = None,
    lead: float | str | None = None,
    end: Moment = None,
) -> Callable[..., Any]:
    """Return a function `f(values, seed=1)` that gives the log-likelihood of the data.

    `values` is a dict of numbers by parameter, or of equally long arrays, for which the result is an array too. It also
    has any `sd` or `size` that `observe` leaves out, under the name that a fit would give it. For a model that draws
    random numbers, each result is a particle filter's estimate, and has its own stream from `seed`.

    Args:
        model, data, time, observe, conditions, start, lead, end: As for `fit`. A PEtab problem needs only its YAML
            file. Its parameters are then on their natural scale, those left out are nominal, and no prior counts.
        parameters: Values for other parameters. A filter has 1,000 particles, unless this has `particles`.

    Example:
        >>> decay = hpcopt.ContinuousModel(lambda y, p: (-p.k * y[0],), states={"y": 8}, parameters={"k": 1})
        >>> data = pandas.DataFrame({"t": [1, 2, 3], "y": [4, 2, 1]})
        >>> f = hpcopt.likelihood(decay, data, time="t", observe={"y": {"of": "y", "noise": "poisson"}})
        >>> f({"k": [0.5, 0.7]}).round(2).tolist()
        [-4.4, -3.94]
    """
    name, problem, table = loaded_problem(model, parameters or {}, is_fitted=True)
    if not isinstance(problem, Simulation):
        raise InputError(f"a likelihood needs a model that moves through time, and {name} is not one")
    keys = {"data": data, "time": time, "observe": observe, "start": start, "lead": lead, "end": end}
    keys = copied({key: one for key, one in (keys | {"conditions": conditions}).items() if one is not None})
    return _Likelihood(problem.model, problem.with_own_data(keys), table)


class _Likelihood:
    def __init__(self, model: Model, keys: dict[str, Any], table: dict[str, Any]) -> None:
        self._model, self._keys, self._table, self._folder = model, keys, table, Path().absolute()
        self._posed: dict[tuple[str, ...], _Posed] = {}

    def __call__(self, values: Mapping[str, ArrayLike], seed: int = 1) -> Any:
        if not isinstance(values, Mapping):
            raise InputError(f"values = {shorten(values)}: expected a dict of numbers by parameter")
        try:
            columns = np.broadcast_arrays(*(np.asarray(one, float) for one in values.values()), 0.0)
        except (TypeError, ValueError):
            raise InputError(f"values = {shorten(values)}: expected numbers, or arrays that are equally long") from None
        rows, key = np.stack(columns, -1).reshape(-1, len(columns))[:, :-1], whole(1, 0, 2**64).check("seed", seed)
        if not len(rows):
            return np.empty(columns[0].shape)
        if (names := tuple(values)) not in self._posed:
            with in_this_process():
                first = dict(zip(names, rows[0].tolist(), strict=True))
                self._posed[names] = _Posed(self._model, self._keys, self._table, self._folder, first)
        costs = self._posed[names].costs(rows, key).reshape(columns[0].shape)
        return -costs if costs.ndim else -float(costs)


class _Posed:
    """The likelihood as a function of one list of names. It is posed as a fit whose bounds are their first values."""

    def __init__(
        self, model: Model, keys: dict[str, Any], table: dict[str, Any], folder: Path, first: dict[str, float]
    ) -> None:
        observed = [one for one in keys.get("observe", {}).values() if isinstance(one, Mapping)]
        mentioned = [keys.get("lead"), *(one.get(name) for one in observed for name in ("sd", "size", "trials", "df"))]
        mentioned += [one.get("of") for one in observed if one.get("noise") == "binomial"]
        mentioned += [
            value for one in keys.get("conditions", {}).values() if isinstance(one, Mapping) for value in one.values()
        ]
        free = {
            name: value
            for name, value in first.items()
            if name.partition("[")[0] in model.parameters or name in mentioned
        }
        for name, value in free.items():
            Parameter(0).check(f"values[{name!r}]", value)
        spare = "duration" if model.is_continuous else "horizon"  # A fit needs a variable, and no fit reads this one.
        bounds = {name: Range(value, value) for name, value in (free or {spare: model.defaults()[spare]}).items()}
        self._problem = problem = FitProblem(model, keys | {"free": bounds}, folder, is_searched=False)
        self._names = problem.request.unknowns
        for name in first.keys() - set(self._names):
            hint = suggest(name, [*model.parameters, *self._names])
            raise InputError(f"values has {name!r}, which is no parameter of the model or of its noise. {hint}")
        self._values = resolve(problem.parameters, {k: v for k, v in table.items() if k not in bounds}, "parameters")
        self._is_random, self._places = problem.model.is_random(self._values), list(map(self._names.index, first))
        for name in self._names[len(bounds) : len(self._names) if self._is_random else problem.variables.size]:
            if name not in first:
                raise InputError(f"values has no {name!r}. Give it there, or give the column's sd or size in observe")
        self._row = np.append(problem.variables.low, np.full(len(problem.request.sds), np.nan))
        problem.check(self._values)
        GuardedProblem(problem, warnings.warn).try_out(self._values)
        self._objective = None if self._is_random else problem.likelihood(self._values)
        self._filter = problem.particle_filter(self._values) if self._is_random else None

    def costs(self, given: np.ndarray, seed: int) -> np.ndarray:
        problem, rows = self._problem, np.tile(self._row, (len(given), 1))
        rows[:, self._places] = given
        for place, column in zip(self._places, given.T, strict=True):
            for limits in problem.request.limits(self._names[place]):
                for value in np.unique(column) if limits.integer else {column.min(), column.max()}:
                    limits.check(f"values[{self._names[place]!r}]", float(value))
        if self._objective:
            is_log = problem.logarithmic_entries
            rows[:, is_log] = np.log(rows[:, is_log])
            return np.asarray(problem.layout.by_column(self._objective, rows)[0].sum(axis=1))
        assert self._filter
        keys, costs = run_keys(Seeds(seed, (), {}).point_key({}), np.arange(len(rows))), np.empty(len(rows))
        collapses = set[str]()
        for some in repeats(rows):
            values = problem.with_natural(self._values, row := rows[some[0]])
            found = self._filter.run(values, row, values["particles"] or _PARTICLES, keys[some])
            if found.failure:
                raise InputError(found.failure)
            costs[some], collapses = found.costs, collapses | {found.collapse} - {""}
        if collapses:
            warnings.warn(f"a filter has collapsed, so its log-likelihood is -inf: {min(collapses)}", stacklevel=3)
        return costs
