"""The interface through which a job computes its runs."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcopt.errors import Halt
from hpcopt.parameters import UNSET, Parameter
from hpcopt.store.records import Batch, Labelled, State
from hpcopt.store.study import Study
from hpcopt.tasks.chunk import Chunk, Group, Point, failure
from hpcopt.tasks.seeds import Seeds


def section(point: Point, name: str) -> dict[str, Any]:
    """Return the values of one section, by short name."""
    return {key[len(name) + 1 :]: value for key, value in point.items() if key.startswith(name + ".")}


def qualified(name: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """Prefix each key with the name of its section."""
    return {f"{name}.{key}": value for key, value in values.items()}


@dataclass
class Description:
    """A task's account of itself, for the job and the store. All but `constants` and `best_cost` is JSON-ready."""

    kind: str  # This only identifies a store. details["declares"] says what the store holds.
    title: str
    parameters: dict[str, Parameter]  # These may be set or swept, by their full names. Defaults are in canonical form.
    given: dict[str, Any]  # The job gives the parameters these values. It checks them, and refuses unknown names.
    identity: dict[str, Any]  # This holds all else that decides results, such as hashes of code, but never a file name.
    # These are the coordinates of the task's own dimensions.
    labels: dict[str, list[Any]] = field(default_factory=dict)
    constants: dict[str, Labelled] = field(default_factory=dict)  # These arrays are stored once for the whole study.
    details: dict[str, Any] = field(default_factory=dict)  # Analysis reads these facts.
    notes: list[str] = field(default_factory=list)  # The user is told these before work starts.
    reserved: frozenset[str] = frozenset()  # An axis whose name matches one of these stored names keeps its section.
    yielding: set[str] = field(default_factory=set)  # These parameters give up their short name to any namesake.
    seedless: set[str] = field(default_factory=set)  # These parameters have no part in a run's key.
    axes: dict[str, list[Any]] = field(default_factory=dict)  # The task itself adds these to the sweep.
    # This quotes the user's code that declares each section's parameters.
    places: dict[str, str] = field(default_factory=dict)
    # This gives the best known cost at the problem's values.
    best_cost: Callable[[Mapping[str, Any]], float | None] | None = None
    usual_count: int = 1  # Each point gets so many runs, unless the job sets runs.count.
    is_paired: bool = False  # This is the default of runs.paired.
    # These two concern stores that earlier releases began, and job/history.py fills them in.
    former_defaults: dict[str, Any] = field(default_factory=dict)
    corrections: dict[str, str] = field(default_factory=dict)

    def defaults(self) -> dict[str, Any]:
        return {key: one.default for key, one in self.parameters.items() if one.default is not UNSET}


class Task(ABC):
    """A task computes runs. Its constructor, `check` and `prepare` report bad input by raising InputError."""

    description: Description
    width = 1  # It takes so many runs to fill the lanes.
    spread = "runs"  # Ranks share out "runs" or a "population", or "auto" chooses. No result depends on it.
    follow_up: Any = None  # This plans further runs, such as a fit's profiles.

    def note(self, text: str) -> None:
        """Tell the user, unless the same has been said before."""
        if text not in self.description.notes:
            self.description.notes.append(text)

    def seeds(self, seed: int, fixed: Point, is_paired: bool) -> Seeds:
        about = self.description
        seedless = about.parameters if is_paired else about.seedless
        return Seeds(seed, [*about.defaults().items(), *about.former_defaults.items()], fixed, seedless)

    def trials(self, study: Study) -> list[list[int]]:
        """Return lists of points to `prepare` at. Within a list, a point is tried only if those before it fail."""
        return [list(dict.fromkeys(study.kept([0, study.kept_points // 2, study.kept_points - 1])))]

    def aim_at(self, targets: list[float]) -> None:
        """Have runs note when they reach these falling costs. It is called only if the identity has TARGETS."""
        raise NotImplementedError

    def survey(self, study: Study) -> None:  # noqa: B027
        """Look over the whole grid, once its points are checked. The identity may still grow."""

    def check(self, point: Point) -> None:  # noqa: B027
        """Refuse values that are valid alone but not together. Called for every point, so it must be quick."""

    def prepare(self, point: Point) -> None:  # noqa: B027
        """Compile or load kernels, and try the user's code, before any rank starts work."""

    def effort(self, point: Point) -> float | None:
        """Guess the cost of one run in any unit, so that long runs go first."""
        return None

    def score(self, point: Point, key: int, candidates: np.ndarray) -> np.ndarray:
        """Score part of a generation that another process bred. No row's bits may depend on the other rows."""
        raise NotImplementedError

    def further(self, point: Point, key: int, inputs: list[State]) -> list[State]:
        """Compute further runs, such as profiles. No run's bits may depend on the others. `key` is the point's."""
        raise NotImplementedError

    def details_of(self, point: Point, key: int, arrays: dict[str, Labelled]) -> dict[str, Any]:
        """Add to a replayed run's arrays what a store does not keep, and return their coordinates."""
        return {}

    @abstractmethod
    def compute(self, chunk: Chunk) -> Iterator[Batch]:
        """Compute the chunk's runs, or only the first of them if it becomes overdue."""


class GroupTask(Task):
    """A task that computes the runs of one point at a time."""

    shares_lanes = False  # If this is set, the runs of several points should go together.
    at_once = 0  # So many runs are computed in one call. By default they fill the lanes eight times.

    @abstractmethod
    def run(self, group: Group) -> Iterator[Batch]:
        """Compute the group's runs. If this raises, each run not yet yielded is tried alone, to see which fail."""

    def run_together(self, groups: list[Group]) -> list[Batch]:
        """Return the same batches as `run` does, if `shares_lanes`. If this raises, each group is run by itself."""
        raise NotImplementedError

    def compute(self, chunk: Chunk) -> Iterator[Batch]:
        most = self.at_once or 8 * self.width
        for groups in _gathered(chunk.groups(most), most if self.shares_lanes else 0):
            yield from self._together(groups, chunk)
            if chunk.is_overdue():
                return

    def _together(self, groups: list[Group], chunk: Chunk) -> Iterable[Batch]:
        if len(groups) > 1:
            chunk.mark(int(groups[0].cells[0]), sum(len(group.cells) for group in groups))
            with contextlib.suppress(Exception, SystemExit):
                return self.run_together(groups)
        return (batch for group in groups for batch in self._guarded(group, chunk))

    def _guarded(self, group: Group, chunk: Chunk) -> Iterator[Batch]:
        settled = [group.cells[:0]]
        chunk.mark(int(group.cells[0]), len(group.cells))
        try:
            for item in self.run(group):
                settled += [item.cells, item.failed_cells]
                yield item
        except (Exception, SystemExit) as error:
            if len(group.cells) == 1 or isinstance(error, Halt):
                yield Batch(failures=[failure(cell, error) for cell in _others(group.cells, settled)])
                return
        for cell in _others(group.cells, settled):
            yield from self._guarded(group.part(group.cells == cell), chunk)


def _others(cells: np.ndarray, settled: list[np.ndarray]) -> list[int]:
    return [] if sum(map(len, settled)) == len(cells) else cells[~np.isin(cells, np.concatenate(settled))].tolist()


def _gathered(groups: Iterable[Group], most: int) -> Iterator[list[Group]]:
    """Gather groups into lists of at most `most` runs. A larger group makes a list of its own."""
    gathered, runs = list[Group](), 0
    for group in groups:
        if gathered and runs + len(group.cells) > most:
            yield gathered
            gathered, runs = [], 0
        gathered.append(group)
        runs += len(group.cells)
    if gathered:
        yield gathered
