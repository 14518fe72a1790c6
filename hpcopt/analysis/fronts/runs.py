"""Reading the fronts, and the solutions that were picked from them, from a store."""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpcopt.analysis.access import Block
from hpcopt.analysis.cautions import is_all_infeasible
from hpcopt.analysis.findings import Finding
from hpcopt.analysis.fronts.hypervolumes import Hypervolumes
from hpcopt.analysis.statistics.reductions import reduce
from hpcopt.catalogue import VIEWS
from hpcopt.errors import InputError
from hpcopt.store import Store, compromise
from hpcopt.store.study import CORRECTIONS, FRONTS

if TYPE_CHECKING:
    import xarray as xr

NOTHING_YET = "No run has finished yet."
OLDER_PICKS = (
    "an earlier release began this store, and its stored `cost` and compromise depend on the objectives' units. "
    "Summaries, figures and calibration.picks pick the compromise anew from the stored fronts"
)

Panel = Callable[[Any, "Runs"], None]  # A panel draws on a part of a figure.
Sheet = tuple[list[str], list[Any]]  # A sheet is the columns and the rows of a table.


class ByPick(NamedTuple):
    """Named numbers of each pick, for the summary under `heading` and for a table under `title`."""

    heading: str
    title: str
    noun: str
    names: list[str]
    values: np.ndarray  # The values are shaped (run, pick, name).


class ProblemView:
    """The additions of one problem to the summary and figures of its front. `catalogue.VIEWS` lists them."""

    objective_prefix = ""
    pick_variables: tuple[str, ...] = ()

    def warnings(self, runs: "Runs") -> list[Finding]:
        """Return the reasons not to use the result. They head the summary and every figure."""
        return []

    def shown(self, runs: "Runs", parameter: str, value: float) -> str:
        return f"{value:.4g}"

    def meaning(self, parameter: str) -> str:
        return ""

    def findings(self, runs: "Runs") -> list[str]:
        """Return the lines that precede the summary's table of the picks."""
        return []

    def assumptions(self, runs: "Runs") -> list[str]:
        """Return the lines that follow the summary's table of the picks."""
        return []

    def panels(self, runs: "Runs") -> dict[str, list[Panel]]:
        return {}

    def by_pick(self, runs: "Runs") -> list[ByPick]:
        return []

    def lines(self, runs: "Runs") -> list[str]:
        return []

    def tables(self, runs: "Runs") -> dict[str, Sheet]:
        return {}


def problem_view(store: Store) -> ProblemView:
    module = VIEWS.get(store.study.identity.get("problem", ""))
    return importlib.import_module(module).view if module else ProblemView()


def has_own_norm(store: Store) -> bool:
    """Whether the problem says how good a compromise is, as a fit's likelihood does. Then that ranks its runs."""
    return "fit" in store.study.job or store.study.identity.get("problem") in VIEWS


def has_older_picks(store: Store) -> bool:
    """Whether some of the stored compromises may have been picked in the objectives' own units."""
    return not has_own_norm(store) and compromise.CORRECTION not in store.study.details.get(CORRECTIONS, {})


def _picked_anew(objectives: np.ndarray, parameters: np.ndarray) -> dict[str, np.ndarray]:
    """The `pick_` variables of fronts that are shaped (run, solution, ...)."""
    shape = len(objectives), objectives.shape[2] + 1
    scores, named, least = (np.full((*shape, *own), np.nan) for own in (objectives.shape[2:], parameters.shape[2:], ()))
    for run, is_solution in enumerate(~np.isnan(parameters).all(axis=2)):
        if is_solution.any():
            norms = compromise.scaled_norms(objectives[run, is_solution])
            places = compromise.picked(norms)
            rows, least[run] = np.flatnonzero(is_solution)[places], np.diag(norms[places])
            scores[run], named[run] = objectives[run, rows], parameters[run, rows]
    return {"pick_objectives": scores, "pick_parameters": named, "pick_norm": least}


def picks(store: Store) -> "xr.Dataset":
    """The `objectives`, `parameters` and `norm` of each run's picks, and what else the problem stores of them.

    Args:
        store: An open `Store` of a job that finds fronts.

    Example:
        >>> path = hpcopt.run(hpcopt.example("two_objectives"), quiet=True).store
        >>> with hpcopt.store.Store(path) as store:
        ...     str(hpcopt.analysis.fronts.picks(store).pick.values[-1])
        'compromise'
    """
    import xarray as xr

    require_fronts(store)
    study = store.study
    if "pick_norm" in store.variables:
        names = {"pick_objectives": "objectives", "pick_parameters": "parameters", "pick_norm": "norm"}
        found = store.dataset([*names, *(set(problem_view(store).pick_variables) & store.variables.keys())])
        if has_older_picks(store):
            for name, rows in _picked_anew(store.read("objectives"), store.read("parameters")).items():
                found[name].values = rows.reshape(found[name].shape)
        return found.rename(names)
    grid = (*study.dims, "run")
    coords = store.coordinates(grid) | {dim: study.labels[dim] for dim in ("pick", "objective", "parameter")}
    own = {"objectives": ("pick", "objective"), "parameters": ("pick", "parameter"), "norm": ("pick",)}
    shapes = {name: (*study.shape, study.count, *(len(coords[dim]) for dim in dims)) for name, dims in own.items()}
    return xr.Dataset({name: (grid + dims, np.full(shapes[name], np.nan)) for name, dims in own.items()}, coords)


def require_fronts(store: Store) -> None:
    if not store.study.declares(FRONTS):
        raise InputError(f"{store.path} holds a {store.study.kind} job, not a calibration")


def _norms(store: Store, start: int, stop: int) -> np.ndarray:
    """Return the norm of each run's compromise. Runs that are not feasible are left out, unless there are no others."""
    block = Block(store, np.arange(start, stop), slice(start, stop))
    return block.as_stored("cost") if is_all_infeasible(store) else block.read("cost")


def norms_by_point(store: Store) -> np.ndarray:
    """Return a row for each point: its finished runs, and the least, mean and greatest norm of their compromises."""
    parts = (_norms(store, start, stop) for start, stop in store.point_blocks("cost"))
    statistics = ("count", "min", "mean", "max")
    return np.vstack([np.column_stack([reduce(norms, name) for name in statistics]) for norms in parts])


def describe_point(store: Store, point: int) -> str:
    return ", ".join(f"{name} = {value}" for name, value in store.study.coordinates(point).items())


class Runs:
    """The finished runs of the best point. Indexing by a variable gives one row per run.

    Points and runs are ranked by `volumes`, or by the norms in `by_point` if the problem has its own. `shortfalls`
    has the figure of each run, with its sign such that the least is best.
    """

    def __init__(self, store: Store) -> None:
        self.store, self.study, self.labels = store, store.study, store.study.labels
        self.view = problem_view(store)
        self.volumes = None if has_own_norm(store) else Hypervolumes(store)
        if self.volumes is None:
            self.by_point = norms_by_point(store)
            self.point = int(np.nanargmin(self.by_point[:, 2]))
            shortfalls = _norms(store, self.point, self.point + 1)[0]
        elif groups := self.volumes.solved_groups():
            self.point = int(self.volumes.ranked(groups[0])[0])
            is_feasible = ~np.isnan(_norms(store, self.point, self.point + 1)[0])
            shortfalls = np.where(is_feasible, -self.volumes.of_run[self.point], np.nan)
        else:
            violations = store.read("violation").reshape(self.study.points, -1)
            self.point = int(np.nanargmin(violations)) // self.study.count
            shortfalls = violations[self.point]
        self.numbers = np.flatnonzero(~np.isnan(shortfalls))
        self.shortfalls = shortfalls[self.numbers]
        self.best = int(np.argmin(self.shortfalls))
        self._read: dict[str, np.ndarray] = {}
        if has_older_picks(store):
            self._read |= _picked_anew(self["objectives"], self["parameters"])

    @classmethod
    def of(cls, store: Store) -> "Runs | None":
        require_fronts(store)
        return cls(store) if "pick_norm" in store.variables else None

    def __len__(self) -> int:
        return len(self.numbers)

    def __contains__(self, name: str) -> bool:
        return name in self.store.variables

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._read:
            self._read[name] = self.store.read_points(name, self.point, self.point + 1)[0][self.numbers]
        return self._read[name]

    @property
    def pick_shortfalls(self) -> np.ndarray:
        """The shortfall of each pick, shaped (run, pick). That of a compromise is the shortfall of its run."""
        return np.column_stack([self["pick_norm"][:, :-1], self.shortfalls])

    @property
    def why_this_point(self) -> str:
        if self.volumes is None:
            return "the point with the least mean norm"
        if not (groups := self.volumes.solved_groups()):
            return "the point that comes nearest to being feasible"
        if len(groups) > 1 and self.volumes.groups.sizes[groups[0]] == 1:
            return "the first set of problem parameters"
        within = " for the first set of problem parameters" * (len(groups) > 1)
        return f"the point with the greatest mean hypervolume{within}"

    @property
    def pick_titles(self) -> list[str]:
        *single, compromise = self.labels["pick"]
        return [f"best for {name}" for name in single] + [compromise]
