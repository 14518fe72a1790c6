"""`[problem] from`: the values that another job has fitted, or that a table of draws holds."""

import itertools
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.job.draws import KEY, check_limits, convergence_notes, drawable, is_ordered, shuffled, taken_from
from hpcopt.parameters import Parameter
from hpcopt.parameters.arrays import ArrayParameter, ArrayValue, with_entries
from hpcopt.parameters.draws import ParameterDraws
from hpcopt.store import Store
from hpcopt.store.intervals import ABSENT, groups_of, interval_states
from hpcopt.store.study import ESTIMATES
from hpcopt.tasks.base import section

_MOST_NAMED = 12
_TABLES = {".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods"}


class Carried(NamedTuple):
    values: dict[str, Any]  # Beside draws, these are the best fit.
    notes: list[str]
    draws: ParameterDraws | None = None


def carried(
    given: Any, folder: Path, known: Mapping[str, Parameter], own: Mapping[str, Any], taken: Collection[str]
) -> Carried:
    """Return values for the `known` parameters, except those that this job has `taken` for itself.

    `own` are the values that it sets, which are among those.
    """
    if given is None:
        return Carried({}, [])
    where = dict(given) if isinstance(given, Mapping) else {"file": given}
    if not isinstance(file := where.pop("file", None), str | os.PathLike):
        expected = 'expected the path of a store, or { file = "...", axis = value }'
        raise InputError(f"{KEY} = {shorten(given)}: {expected}")
    if Path(file).suffix.lower() in _TABLES:
        return _of_table(where | {"file": str(file)}, folder, known, own, taken)
    return _of_fit(file, where, folder, known, taken)


def _of_table(
    entry: dict[str, Any], folder: Path, known: Mapping[str, Parameter], own: Mapping[str, Any], taken: Collection[str]
) -> Carried:
    from hpcopt.tables.draws import read_draws  # Most jobs need not load the table readers.
    from hpcopt.tables.options import TableSource

    wanted, file, limits = entry.pop("draws", None), entry["file"], drawable(known, own)
    names, rows, numbers, notes = read_draws(TableSource.from_job(entry, folder, KEY), limits)
    is_used = [name.partition("[")[0] not in taken for name in names]
    limits, rows = {name: limits[name] for name in itertools.compress(names, is_used)}, rows[:, is_used]
    check_limits(limits, rows, [f"row {number}" for number in numbers], file)
    centre = np.quantile(rows, 0.5, axis=0, method="lower") if limits else np.empty(0)
    if is_ordered(rows):
        rows, notes = shuffled(rows), [*notes, f"shuffled the rows of {file}, since neighbouring ones are alike"]
    draws = taken_from(limits, rows, wanted, centre, file)
    values = draws.at({name: known[name].default for name in (name.partition("[")[0] for name in limits)}, centre)
    return Carried(values, [*notes, _took(draws, [name for name in names if name not in limits], file)], draws)


def _took(draws: ParameterDraws, unused: list[str], file: object) -> str:
    if not draws.names:
        raise InputError(f"{KEY}: this job sets or sweeps all that {file} has draws of: {', '.join(unused)}")
    said = f"took {draws.wanted:,} of the {len(draws.rows):,} draws of {_some_of(draws.names)} from {file}"
    return said + f", but not those of {_some_of(unused)}" * bool(unused)


def _some_of(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)


def _of_fit(
    file: Any, where: dict[str, Any], folder: Path, known: Mapping[str, Parameter], taken: Collection[str]
) -> Carried:
    with Store(folder / Path(file).expanduser()) as store:
        study = store.study
        if not study.declares(ESTIMATES):
            raise InputError(f"{KEY}: {file} does not hold a fit with one cost")
        # A fit may have swept a parameter of this name.
        wanted = where.pop("draws", None) if "draws" not in study.coordinates(0) else None
        point = _point(store, where)

        def read(name: str) -> Any:
            return store.read(name, point, point + 1)[0] if name in store.variables else None

        if interval_states(study, read) == ABSENT:
            raise InputError(f"{KEY}: the fit in {file} is not finished. Run its job again")
        estimates = dict(zip(study.labels["quantity"], read("estimate").tolist(), strict=True))
        sample, r_hats = (read(name) if wanted is not None else None for name in ("estimate_draws", "estimate_r_hat"))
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
        raise InputError(f"{KEY}: {file} fitted {', '.join(fitted)}, and this problem has none of those parameters")
    values = {name: value for name, value in (values | fitted).items() if name in known and name not in taken}
    if wanted is not None:
        free, limits = study.details["fit"]["free"], drawable(known, values)
        limits = {name: limits[name] for name in free if name in limits and name.partition("[")[0] in values}
        places, notes = [study.labels["quantity"].index(name) for name in limits], []
        rows = np.empty((0, len(estimates))) if sample is None else sample.reshape(len(sample), -1).T
        if not len(rows := rows[~np.isnan(rows[:, 0])][:, places]):
            raise InputError(f'{KEY}: {file} has no draws. Fit it with intervals = "posterior", or with a bootstrap')
        if r_hats is not None and not np.isnan(r_hats).all():
            notes = convergence_notes(free, r_hats[: len(free)], file)
        check_limits(limits, rows, ["a draw"] * len(rows), file)
        draws = taken_from(limits, shuffled(rows), wanted, np.array([estimates[name] for name in limits]), file)
        return Carried(values, [*notes, _took(draws, [name for name in free if name not in limits], file)], draws)
    said = ", ".join(
        f"{name} = {value:.7g}" if isinstance(value, float) else f"{name} = {value}" for name, value in values.items()
    )
    unused = [name for name in fitted if name not in values]
    return Carried(values, [f"took {said or 'nothing'} from {file}" + f", but not {', '.join(unused)}" * bool(unused)])


def _point(store: Store, where: dict[str, Any]) -> int:
    study, known = store.study, store.study.coordinates(0)
    for name in where.keys() - known.keys():
        raise InputError(f"{KEY}: {name!r} is not an axis of {store.path.name}. {suggest(name, known)}")
    found = [point for point in range(study.points) if where.items() <= study.coordinates(point).items()]
    if not found:
        raise InputError(f"{KEY}: {store.path.name} has no fit with {shorten(where)}")
    if len(found) > 1:
        example = ", ".join(f"{name} = {value!r}" for name, value in study.coordinates(found[0]).items())
        advice = f'Say which, as in from = {{ file = "...", {example} }}'
        raise InputError(f"{KEY}: {store.path.name} has {len(found):,} fits. {advice}")
    return found[0]
