"""A job's [search]: one search for each set of problem parameters, all reading their results from the store."""

from collections.abc import Generator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.analysis.access import Block, blocks, is_number
from hpcopt.analysis.instances import Instances
from hpcopt.analysis.statistics.goals import Goal, values_of
from hpcopt.analysis.statistics.success import LOWEST, rivals, stated_success
from hpcopt.analysis.surfaces.embedding import embed
from hpcopt.engine.work import Round
from hpcopt.errors import InputError
from hpcopt.planning.lockstep import Lockstep
from hpcopt.planning.settings_search import SettingsSearch, Values
from hpcopt.store import DONE, MISSING, Store, Study
from hpcopt.store.searches import FINDINGS, SEARCH, allowance_of, planned_runs
from hpcopt.store.study import INSTANCES


def search_rounds(path: Path, study: Study, finished: int) -> Generator[Round, Any, dict[str, Any]]:
    """Yield the rounds, and return the details that the store is to keep. `finished` is how many runs it holds."""
    instances, goal = Instances(study), Goal.of(study)
    groups, places = rivals(instances), embed(instances.settings)
    members = [groups.members(group) for group in np.flatnonzero(groups.sizes).tolist()]
    seed, columns = study.identity["runs.seed"], np.append(instances.training, instances.held_out)
    allowance = allowance_of(study)
    searches = Lockstep([SettingsSearch(places.take(some), goal, allowance, seed).steps() for some in members])
    results, owners = _Results(study, goal), np.empty(0, np.int64)
    # A search asks for no run twice, so one look tells which of its runs the store will already have.
    was_finished = np.zeros(study.total, bool)
    if finished:
        with Store(path) as store:
            was_finished = np.concatenate([block.read("status").ravel() != MISSING for block in blocks(store)])
    while searches.asking:
        asked = [
            instances.points[members[number][runs.settings], columns[runs.instances]] * study.count + runs.numbers
            for number, runs in searches.asking.items()
        ]
        cells = np.concatenate(asked)
        if len(missing := cells[~was_finished[cells]]):
            wanted, finished = np.zeros(study.total, bool), finished + len(missing)
            wanted[missing] = True
            yield Round(wanted, finished, budget=planned_runs(study))
        results.read(path, cells)
        owners = np.append(owners, np.repeat(list(searches.asking), list(map(len, asked))))
        values, order = results.values(), np.argsort(owners, kind="stable")
        rows = np.split(order, np.cumsum(np.bincount(owners, minlength=len(members)))[:-1])
        searches.answer({at: {name: one[rows[at]] for name, one in values.items()} for at in searches.asking})
    return {FINDINGS: [searches.found[number].among(some) for number, some in enumerate(members)]}


def with_stored_findings(study: Study, path: Path, retry_failed: bool) -> Study:
    """Keep an ended search's results while its question is the same, even on a machine that rounds otherwise."""

    def question(one: Study) -> tuple[Any, ...]:
        stated = one.details.get(SEARCH), one.details.get(INSTANCES), one.job.get("success")
        return one.layout, one.skips, stated, stated_success(one).reference.tobytes()

    try:
        with Store(path) as store:
            old, is_retried = store.study, retry_failed and store.tally()[1]
    except InputError:
        return study  # There is no store yet, or its writer will say what is wrong with it.
    if FINDINGS in old.details and question(old) == question(study) and not is_retried:
        return replace(study, details=study.details | {FINDINGS: old.details[FINDINGS]})
    return study


class _Cells(Block):
    """Some runs, each in a row of its own as if it were a point's only one."""

    columns: dict[str, np.ndarray]

    def as_stored(self, name: str) -> np.ndarray:
        return self.columns[name][:, None] if name in self.columns else np.full((len(self.points), 1), np.nan)


class _Results:
    """The runs that the searches have asked for, in that order, and no others that the store may hold."""

    def __init__(self, study: Study, goal: Goal) -> None:
        self._study, self._goal = study, goal
        self._success = None if goal.variable else stated_success(study)
        self._names = {"status", "feasible", goal.variable or "cost"}
        self._names |= {"evaluations", "evaluations_to_target"} if goal.counts_evaluations else set()
        self._cells, self._columns = np.empty(0, np.int64), dict[str, np.ndarray]()
        self._store: Store | None = None

    def read(self, path: Path, cells: np.ndarray) -> None:
        """Take in these cells, which must be finished."""
        with Store(path) as store:
            if (store.take("status", cells) == DONE).any():
                self._goal.check(store, "[search]")
            for name in self._names & store.variables.keys():
                if name == "evaluations_to_target" or is_number(store, name):
                    rows = store.take(name, cells)
                    before = self._columns.get(name, np.full((len(self._cells), *rows.shape[1:]), np.nan))
                    self._columns[name] = np.concatenate([before, rows])
        self._cells, self._store = np.append(self._cells, cells), store

    def values(self) -> Values:
        assert self._store
        block, success = _Cells(self._store, self._cells // self._study.count, slice(None)), self._success
        block.columns = self._columns
        if success and (success.source == LOWEST).any():
            success = success.with_lowest(block.read("cost")[:, 0], block.points)
        return {name: values[:, 0] for name, values in values_of(block, self._goal, success).items()}
