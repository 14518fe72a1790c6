"""`[problem] from` with `draws`: the draws of a fit or of a table, checked against the problem's parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.parameters import Parameter, whole
from hpcopt.parameters.arrays import ArrayParameter, entry_names, same_limits
from hpcopt.parameters.draws import ParameterDraws
from hpcopt.store.intervals import BAD_R_HAT, GOOD_R_HAT
from hpcopt.tasks.seeds import run_keys

KEY = "problem.from"
_WANTED = whole(1, 2, 10**6)
# These set the times or the accuracy, which all draws must share.
_SHARED = {"duration", "horizon", "knots", "samples", "resolution", "feasibility", "dt", "rtol", "atol"}


def drawable(known: Mapping[str, Parameter], values: Mapping[str, Any]) -> dict[str, Parameter]:
    """Return the limits of each number that can be drawn. `values` may have arrays of other sizes than the defaults."""
    found = dict[str, Parameter]()
    for name, one in known.items():
        if isinstance(one, ArrayParameter):
            shape = one.check(f"problem.{name}", values.get(name, one.default)).array.shape
            found |= dict.fromkeys(entry_names(name, shape), same_limits(Parameter, one))
        elif type(one) is Parameter:
            found[name] = one
    return found


def shuffled(rows: np.ndarray) -> np.ndarray:
    """Return the rows in a fixed order that has nothing to do with theirs."""
    return rows[np.argsort(run_keys(0, np.arange(len(rows))), kind="stable")]


def is_ordered(rows: np.ndarray) -> bool:
    """Tell whether neighbouring rows are alike, as in a chain or a sorted table. The first are then no fair sample."""
    gaps = rows - rows.mean(axis=0)
    return bool(((gaps[1:] * gaps[:-1]).sum(axis=0) > 4 / np.sqrt(len(rows)) * (gaps**2).sum(axis=0)).any())


def convergence_notes(names: Sequence[str], r_hats: np.ndarray, file: object) -> list[str]:
    """Refuse a posterior whose chains disagree, and note one whose chains nearly agree."""
    worst = int(np.nan_to_num(r_hats, nan=np.inf).argmax())
    fault = f"the posterior in {file} has not converged: {names[worst]} has an R-hat of {r_hats[worst]:.3f}"
    advice = "Raise fit.chain_steps in its job, and run that again"
    if not r_hats[worst] <= BAD_R_HAT:
        raise InputError(f"{KEY}: {fault}, so its draws would mislead. {advice}")
    return [f"{fault}, so its tails are rough. {advice}"] if r_hats[worst] > GOOD_R_HAT else []


def check_limits(limits: Mapping[str, Parameter], rows: np.ndarray, places: Sequence[str], file: object) -> None:
    """`places` name the rows in a message."""
    for (name, parameter), column in zip(limits.items(), rows.T, strict=True):
        if name in _SHARED:
            raise InputError(f"{KEY}: {file} has draws of {name}, which must be the same for all. Set problem.{name}")
        for row in (column.argmin(), column.argmax(), (column % 1).argmax()):
            parameter.check(f"{KEY}: in {places[row]} of {file}, {name}", float(column[row]))


def taken_from(
    limits: Mapping[str, Parameter], rows: np.ndarray, wanted: Any, centre: np.ndarray, file: object
) -> ParameterDraws:
    """If nothing is `wanted`, all rows are taken."""
    wanted = _WANTED.check(f"{KEY}.draws", len(rows) if wanted is None else wanted)
    if wanted > len(rows):
        raise InputError(f"{KEY}.draws = {wanted:,}, but {file} has only {len(rows):,}")
    return ParameterDraws(list(limits), rows, wanted, centre, [one.integer for one in limits.values()])
