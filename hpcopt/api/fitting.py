"""`fit`: a model fitted to a table, from a notebook."""

import atexit
import datetime
import inspect
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from hpcopt import analysis
from hpcopt.api.inspecting import failure_lines
from hpcopt.api.running import run
from hpcopt.errors import InputError
from hpcopt.job.user_code import UserCode, is_reference
from hpcopt.store import Store

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from hpcopt.models.base import Model
    from hpcopt.problems.variables import Range

Moment = float | str | datetime.date | None


class Fit:
    """The result of `fit`. Printing it gives the estimates and all warnings.

    Attributes:
        store: The path of its store, which every function of `hpcopt.analysis` takes.

    Example:
        >>> decay = hpcopt.ContinuousModel(lambda y, p: (-p.k * y[0],), states={"y": 8}, parameters={"k": 1})
        >>> data = pandas.DataFrame({"t": [1, 2, 3, 4], "y": [4.1, 1.9, 1.0, 0.5]})
        >>> found = hpcopt.fit(decay, data, time="t", free={"k": (0, 5)}, observe={"y": "y"})
        >>> round(found.values["k"], 2), found.figure().axes[0].get_title()
        (0.69, 'y')
    """

    def __init__(self, store: Path) -> None:
        self.store = store

    def __repr__(self) -> str:
        return "\n".join(analysis.summary(self.store))

    @property
    def estimates(self) -> "xr.Dataset":
        """The estimates with their intervals, as `analysis.estimates` gives them."""
        return analysis.estimates(self.store)

    @property
    def draws(self) -> "xr.Dataset":
        """The draws from the posterior, or the bootstrap's refits, as `analysis.draws` gives them."""
        return analysis.draws(self.store)

    @property
    def forecast(self) -> "xr.Dataset":
        """The curves with their bands, as `analysis.forecast` gives them."""
        return analysis.forecast(self.store)

    @property
    def cost(self) -> float:
        """The negative log-likelihood with the cost of any priors, summed over the fits if there are several."""
        return float(self.estimates["cost"].sum(skipna=False))

    @property
    def values(self) -> dict[str, Any]:
        """The estimates by name. Each is a number, or a list if there are several fits."""
        estimate = self.estimates["estimate"]
        return {str(name): estimate.sel(parameter=name).values.tolist() for name in estimate["parameter"].values}

    def figure(self, **select: Any) -> "Figure":
        """Draw the fit, residuals, starts and profiles. If there are several fits, select one by its `by` value."""
        return analysis.figure(self.store, select=select)


def _arguments_of(solver: str | Callable[..., object]) -> set[str]:
    if isinstance(solver, str) and is_reference(solver):
        solver = UserCode(Path(), None, "unused").get(solver if ":" in solver else f"{solver}:search", "solver")
    return set(inspect.signature(solver).parameters) if callable(solver) else set()


def fit(
    model: "str | Model | Callable[..., Any]",
    data: "str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any] | None" = None,
    *,
    time: str | None = None,
    free: "Mapping[str, tuple[float, float] | list[float] | Range | Mapping[str, Any]] | None" = None,
    observe: Mapping[str, str | Mapping[str, Any]] | None = None,
    conditions: Mapping[str, Mapping[str, float | str]] | None = None,
    start: Moment = None,
    lead: float | str | None = None,
    end: Moment = None,
    by: str | None = None,
    given: Mapping[str, str] | None = None,
    shared: Sequence[str] | None = None,
    priors: Mapping[str, Mapping[str, Any]] | None = None,
    intervals: Literal["profile", "posterior", "none"] = "profile",
    bootstrap: int = 200,
    chain_steps: int | None = None,
    forecast: float | None = None,
    predict: Sequence[str] | None = None,
    starts: int | None = None,
    seed: int = 1,
    solver: str | Callable[..., object] = "lm",
    parameters: Mapping[str, Any] | None = None,
    store: str | os.PathLike[str] | None = None,
    processes: int | str = 1,
    **settings: Any,
) -> Fit:
    """Fit a model to a table, with intervals and bands. This runs a job with `[fit]`.

    Args:
        model: A model, a plain function `f(x, a, b)` whose output is called "value", a built-in name or "file.py:name".
            It may also be an SBML file, or the YAML file of a PEtab problem, which needs none of the next five.
        data: A DataFrame, the path of a table, or a dict of `file` and the reader's options.
        time: The column of numbers, dates, weeks, months or clock times. "" is the one without a heading.
        free: The (low, high) bounds or the `Range` of each parameter to fit.
        observe: For each column, the state or output that it measures, or a dict of `of`, `change`, `span`,
            `noise`, and its `sd`, `size`, `trials` or `df`. Its `condition`, `after` and `steady` name its experiment.
        conditions: For each of several experiments, the values that some parameters had in it.
        start, lead: Where t = 0 is, or else the time from there to the first observation, which may name a parameter.
        end: Later rows are held out, and forecast.
        by: A column, each of whose values is a group with a fit of its own.
        given: The column from which each group takes a parameter.
        shared: The parameters that are the same in all groups, which makes one joint fit of them.
        priors: For some parameters, a density such as `{"normal": (2, 1)}`.
        intervals: Whether they come from the profile likelihood or from the posterior.
        bootstrap: How many refits to simulated data give the bands, unless the posterior does.
        chain_steps: How many steps each chain of the posterior may take, 20,000 by default.
        forecast: How far to go on past the last row.
        predict: States and outputs that get a band without being observed.
        starts, seed: How many searches to make, by default 32 or for PEtab 256, and their random stream.
        solver, **settings: Any solver with one objective, and its settings.
        parameters: Values for parameters that are not free.
        store: Where to keep the results, so that the fit can be resumed. By default they go when Python exits.
        processes: How many cores to use, or "auto" for all.

    Example:
        >>> job = hpcopt.example("fit")
        >>> found = hpcopt.fit(
        ...     "seir_fit.py:model", "synthetic_cases.csv", time="week", start="2030-01-06",
        ...     free={"beta": (0.1, 2), "seeds": hpcopt.Range(0.1, 1000, scale="log")},
        ...     observe={"cases": {"of": "C", "change": True, "noise": "negative_binomial"}},
        ... )
        >>> round(found.values["R0"])
        2
    """
    if solver == "wasfga":
        raise InputError("fit() gives one estimate, and wasfga a front. Use run() with a job that has [fit]")
    table = {"data": data, "time": time, "free": free, "observe": observe}
    table |= {"start": start, "lead": lead, "end": end, "by": by}
    newer: dict[str, Any] = {"given": given, "shared": shared, "priors": priors, "chain_steps": chain_steps}
    newer |= {"forecast": forecast, "predict": predict, "conditions": conditions}
    newer = {name: value for name, value in newer.items() if value is not None}
    # A user's own solver may have had a setting of the same name first.
    settings |= {name: newer.pop(name) for name in (newer.keys() & _arguments_of(solver) if newer else ())}
    table = {key: value for key, value in (table | newer).items() if value is not None}
    job = {
        "problem": {"name": model, **(parameters or {})},
        "fit": {**table, "intervals": intervals, "bootstrap": bootstrap},
        "solver": {"name": solver, **settings},
        "runs": {"seed": seed} | ({} if starts is None else {"count": starts}),
    }
    found = Fit(Path(store or Path(tempfile.mkdtemp(prefix="hpcopt-"), "fit.h5")).absolute())
    if store is None:
        atexit.register(shutil.rmtree, found.store.parent, ignore_errors=True)
    if not run(job, found.store, processes=processes, quiet=True).done:
        with Store(found.store) as opened:
            raise InputError("\n".join(failure_lines(opened)))
    return found
