"""`[problem] from`: the values that another job has fitted."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.parameters import Parameter
from hpcopt.parameters.arrays import ArrayParameter, ArrayValue, with_entries
from hpcopt.store import Store
from hpcopt.store.intervals import ABSENT, groups_of, interval_states
from hpcopt.store.study import ESTIMATES
from hpcopt.tasks.base import section

_KEY = "problem.from"


def fitted_values(
    given: Any, folder: Path, known: Mapping[str, Parameter], taken: Collection[str]
) -> tuple[dict[str, Any], list[str]]:
    """Return values for the `known` parameters, except those that this job has `taken` for itself, and a note.

    What the fit's job set or swept comes too, since the estimates hold only together with that.
    """
    if given is None:
        return {}, []
    where = dict(given) if isinstance(given, Mapping) else {"file": given}
    if not isinstance(file := where.pop("file", None), str | os.PathLike):
        expected = 'expected the path of a store, or { file = "...", axis = value }'
        raise InputError(f"{_KEY} = {shorten(given)}: {expected}")
    with Store(folder / Path(file).expanduser()) as store:
        study = store.study
        if not study.declares(ESTIMATES):
            raise InputError(f"{_KEY}: {file} does not hold a fit with one cost")
        point = _point(store, where)

        def read(name: str) -> Any:
            return store.read(name, point, point + 1)[0] if name in store.variables else None

        if interval_states(study, read) == ABSENT:
            raise InputError(f"{_KEY}: the fit in {file} is not finished. Run its job again")
        estimates = dict(zip(study.labels["quantity"], read("estimate").tolist(), strict=True))
    chosen = {*study.swept(point), *(f"problem.{name}" for name in study.details["fit"]["given"])}
    values = section({key: value for key, value in study.values(point).items() if key in chosen}, "problem")
    if by_group := study.details["fit"].get("by_group"):
        by = study.details["fit"]["by"]
        values.pop(by, None)
        values |= {name: column[np.nonzero(groups_of(study) == point)[1][0]] for name, column in by_group.items()}
    arrays = section(study.details.get("arrays", {}), "problem")
    values |= {name: ArrayValue.of(arrays[name][values[name]]) for name in values.keys() & arrays.keys()}
    fitted = {name: estimates[name] for name in study.details["fit"]["free"]}
    # Fitted entries go into the array that the fit had.
    wholes = {name.partition("[")[0] for name in fitted}
    wholes = {name for name in wholes if isinstance(known.get(name), ArrayParameter)}
    fitted = with_entries({name: values.get(name, known[name].default) for name in sorted(wholes)}, fitted)
    if not any(name in known or name in taken for name in fitted):
        raise InputError(f"{_KEY}: {file} fitted {', '.join(fitted)}, and this problem has none of those parameters")
    values = {name: value for name, value in (values | fitted).items() if name in known and name not in taken}
    said = ", ".join(
        f"{name} = {value:.7g}" if isinstance(value, float) else f"{name} = {value}" for name, value in values.items()
    )
    unused = [name for name in fitted if name not in values]
    return values, [f"took {said or 'nothing'} from {file}" + f", but not {', '.join(unused)}" * bool(unused)]


def _point(store: Store, where: dict[str, Any]) -> int:
    study, known = store.study, store.study.coordinates(0)
    for name in where.keys() - known.keys():
        raise InputError(f"{_KEY}: {name!r} is not an axis of {store.path.name}. {suggest(name, known)}")
    found = [point for point in range(study.points) if where.items() <= study.coordinates(point).items()]
    if not found:
        raise InputError(f"{_KEY}: {store.path.name} has no fit with {shorten(where)}")
    if len(found) > 1:
        example = ", ".join(f"{name} = {value!r}" for name, value in study.coordinates(found[0]).items())
        advice = f'Say which, as in from = {{ file = "...", {example} }}'
        raise InputError(f"{_KEY}: {store.path.name} has {len(found):,} fits. {advice}")
    return found[0]
