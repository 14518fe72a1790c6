"""Reading a calibration from its store."""

import importlib
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpcopt.analysis.access import Block
from hpcopt.analysis.cautions import is_all_infeasible
from hpcopt.catalogue import VIEWS
from hpcopt.errors import InputError
from hpcopt.store import Store
from hpcopt.store.study import FRONTS

if TYPE_CHECKING:
    import xarray as xr

NOTHING_YET = "No run has finished yet."

Panel = Callable[[Any, "Runs"], None]  # draws on a part of a figure
Sheet = tuple[list[str], list[Any]]  # the columns and rows of a table


class ByPick(NamedTuple):
    """Named numbers of each pick, for the summary under `heading` and for a table under `title`."""

    heading: str
    title: str
    noun: str
    names: list[str]
    values: np.ndarray  # (run, pick, name)


class View:
    """What a problem adds to the summary and figures of its front. See catalogue.py."""

    objective_prefix = ""
    pick_variables: tuple[str, ...] = ()

    def warnings(self, runs: "Runs") -> list[str]:
        """Why the result must not be used. Each begins with "Warning", and heads the summary and every figure."""
        return []

    def shown(self, runs: "Runs", parameter: str, value: float) -> str:
        return f"{value:.4g}"

    def meaning(self, parameter: str) -> str:
        return ""

    def findings(self, runs: "Runs") -> list[str]:
        """Lines for the summary, before its table of the picks."""
        return []

    def assumptions(self, runs: "Runs") -> list[str]:
        """Lines for the summary, after its table of the picks."""
        return []

    def panels(self, runs: "Runs") -> dict[str, list[Panel]]:
        return {}

    def by_pick(self, runs: "Runs") -> list[ByPick]:
        return []

    def lines(self, runs: "Runs") -> list[str]:
        return []

    def tables(self, runs: "Runs") -> dict[str, Sheet]:
        return {}


def in_columns(grid: list[list[str]]) -> list[str]:
    """A row of one cell is a heading, and sets no width."""
    rows = [row for row in grid if len(row) > 1]
    widths = [max(map(len, column)) for column in itertools.zip_longest(*rows, fillvalue="")]
    return ["   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=False)).rstrip() for row in grid]


def view_of(store: Store) -> View:
    module = VIEWS.get(store.study.identity.get("problem", ""))
    return importlib.import_module(module).view if module else View()


def picks(store: Store) -> "xr.Dataset":
    """The `objectives`, `parameters` and `norm` of each run's picks, and what else the problem stores of them.

    Args:
        store: An open `Store` of a job that finds fronts.

    Example:
        >>> from hpcopt.analysis import calibration
        >>> path = hpcopt.run(hpcopt.example("two_objectives"), quiet=True).store
        >>> with hpcopt.store.Store(path) as store:
        ...     str(calibration.picks(store).pick.values[-1])
        'compromise'
    """
    import xarray as xr

    _require_fronts(store)
    study = store.study
    if "pick_norm" in store.variables:
        names = {"pick_objectives": "objectives", "pick_parameters": "parameters", "pick_norm": "norm"}
        return store.dataset([*names, *(set(view_of(store).pick_variables) & store.variables.keys())]).rename(names)
    grid = (*study.dims, "run")
    coords = store.coordinates(grid) | {dim: study.labels[dim] for dim in ("pick", "objective", "parameter")}
    own = {"objectives": ("pick", "objective"), "parameters": ("pick", "parameter"), "norm": ("pick",)}
    shapes = {name: (*study.shape, study.count, *(len(coords[dim]) for dim in dims)) for name, dims in own.items()}
    return xr.Dataset({name: (grid + dims, np.full(shapes[name], np.nan)) for name, dims in own.items()}, coords)


def _require_fronts(store: Store) -> None:
    if not store.study.declares(FRONTS):
        raise InputError(f"{store.path} holds a {store.study.kind} job, not a calibration")


def _norms(store: Store, start: int, stop: int) -> np.ndarray:
    """Of each run's compromise. Runs that are not feasible are left out, unless there are no others."""
    block = Block(store, np.arange(start, stop), slice(start, stop))
    return block.as_stored("cost") if is_all_infeasible(store) else block.read("cost")


def norms_by_point(store: Store) -> np.ndarray:
    """Per point: its finished runs, then the least, mean and greatest norm of their compromises."""
    rows = np.full((store.study.points, 4), np.nan)
    for start, stop in store.point_blocks("cost"):
        cost = _norms(store, start, stop)
        done = np.sum(~np.isnan(cost), axis=1)
        mean = np.nansum(cost, axis=1) / np.where(done, done, np.nan)
        rows[start:stop] = np.column_stack([done, np.fmin.reduce(cost, axis=1), mean, np.fmax.reduce(cost, axis=1)])
    return rows


def describe_point(store: Store, point: int) -> str:
    return ", ".join(f"{name} = {value}" for name, value in store.study.coordinates(point).items())


class Runs:
    """The finished runs of the point with the least mean norm. Indexing by a variable gives one row per run."""

    def __init__(self, store: Store) -> None:
        self.store, self.study, self.labels = store, store.study, store.study.labels
        self.view = view_of(store)
        self.by_point = norms_by_point(store)
        self.point = int(np.nanargmin(self.by_point[:, 2]))
        cost = _norms(store, self.point, self.point + 1)[0]
        self.numbers = np.flatnonzero(~np.isnan(cost))
        self.best = int(np.argmin(cost[self.numbers]))
        self._read: dict[str, np.ndarray] = {}

    @classmethod
    def of(cls, store: Store) -> "Runs | None":
        _require_fronts(store)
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
    def pick_titles(self) -> list[str]:
        *single, compromise = self.labels["pick"]
        return [f"best for {name}" for name in single] + [compromise]
