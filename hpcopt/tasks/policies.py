"""`[simulate] u = "results/control.h5"`: the best control that another job has found."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.problems.schedules import names_a_store
from hpcopt.store import Store, ranking
from hpcopt.store.study import SEARCHES
from hpcopt.tasks.base import section
from hpcopt.usercode.arguments import Values

_TIMING = ("duration", "horizon", "knots", "interpolation")  # A schedule means the same only if these are the same.


class _Policies:
    """The best control of each point of a store, read once."""

    def __init__(self, path: Path) -> None:
        with Store(path) as store:
            study = self.study = store.study
            if not study.declares(SEARCHES) or "best_controls" not in store.variables or "parameter" in study.labels:
                raise InputError(f"{path} holds no finished search for the controls of a model")
            self.controls, (done, failed) = store.read("best_controls"), store.tally()
            read = lambda name: store.read(name) if name in store.variables else None  # noqa: E731
            self.excess, self.costs, _ = ranking.standing(read, store.read("best_run"))
        self.is_finished = done + failed >= study.kept_points * study.count or "search" in study.job
        self.digest = hashlib.sha256(np.nan_to_num(self.controls).tobytes()).hexdigest()[:16]

    def point_for(self, where: Mapping[str, Any], values: Values, said: str) -> int:
        """Choose by `where`, and then by the parameters that the store has swept and that this job has too."""
        study, known = self.study, self.study.coordinates(0)
        for name in where.keys() - known.keys():
            raise InputError(f"{said}: {name!r} is not an axis of that store. {suggest(name, known)}")
        points = [one for one in range(study.points) if where.items() <= study.coordinates(one).items()]
        if not (problems := {one: section(study.swept(one), "problem") for one in points}):
            raise InputError(f"{said}: that store has no such point")
        agreement = {one: sum(value == values.get(key) for key, value in own.items()) for one, own in problems.items()}
        most = max(agreement.values())
        points = [one for one in points if agreement[one] == most]
        if any(problems[one] != problems[points[0]] for one in points):
            example = ", ".join(f"{name} = {value!r}" for name, value in study.coordinates(points[0]).items())
            raise InputError(f'{said}: that store has several policies. Say which, as in {{ file = "...", {example} }}')
        best = points[np.lexsort((self.costs[points], self.excess[points], np.isnan(self.costs[points])))[0]]
        if np.isnan(self.costs[best]):
            raise InputError(f"{said}: that store has no result there yet. Run its job again")
        return int(best)


class StoredPolicies:
    def __init__(self, folder: Path, note: Callable[[str], None]) -> None:
        self._folder, self._note, self._stores = folder, note, dict[str, _Policies]()

    def digests(self) -> dict[str, str]:
        return {f"the best of {name}": store.digest for name, store in self._stores.items()}

    def filled_in(self, inputs: Mapping[str, Any], values: Values, entries: Mapping[str, Sequence[str]]) -> Values:
        """Put the numbers in place of each store. `entries` are those of each control that may be a vector."""
        filled = dict(inputs)
        for name in [name for name, given in inputs.items() if names_a_store(given)]:
            where = dict(inputs[name]) if isinstance(inputs[name], Mapping) else {"file": inputs[name]}
            file, said, filled[name] = where.pop("file"), f"simulate.{name} = {shorten(inputs[name], 200)}", "none"
            if file not in self._stores:
                self._stores[file] = _Policies(self._folder / Path(file).expanduser())
            store = self._stores[file]
            point, controls = store.point_for(where, values, said), store.study.labels["control"]
            theirs = section(store.study.values(point), "problem")
            for key in (key for key in _TIMING if theirs.get(key) != values.get(key)):
                raise InputError(f"{said}: that policy is for {key} = {theirs.get(key)!r}, not {values.get(key)!r}")
            for entry in entries.get(name, [name]):
                if entry not in controls:
                    raise InputError(f"{said}: that store has no control {entry!r}. {suggest(entry, controls)}")
                if entry == name or inputs.get(entry, "none") == "none":
                    row = store.controls[point, controls.index(entry)]
                    filled[entry] = row[~np.isnan(row)].tolist()
            if store.excess[point] > 0:
                self._note(f"the policy in {file} is not feasible: its search found nothing that meets the constraints")
            if not store.is_finished:
                self._note(f"the search in {file} is not finished, so its best policy may still change")
        return filled
