"""The names of a benchmark's settings, and which only repeat another. Each `study` here is `Instances.settings`."""

from typing import Any

import numpy as np

from hpcopt.analysis.wording import setting, settings
from hpcopt.store import Study
from hpcopt.store.study import SOLVER_NAME, SOLVERS, token


def label(coordinates: dict[str, Any]) -> str:
    """Name a setting. Its solver comes first, without "solver.name="."""
    solver = [setting(coordinates[SOLVER_NAME])] if SOLVER_NAME in coordinates else []
    others = settings({name: value for name, value in coordinates.items() if name != SOLVER_NAME})
    return ", ".join(filter(None, [*solver, others]))


def foreign_coordinates(study: Study, point: int) -> set[str]:
    """The coordinates that stand for settings which the point's solver does not have."""
    own = _effective(study, point)
    pairs = (pair for axis in study.axes for pair in zip(axis.keys, axis.names, strict=True))
    return {name for key, name in pairs if key.startswith("solver.") and key not in own}


def is_repeat(study: Study, is_entered: np.ndarray) -> np.ndarray:
    """Flag the settings that repeat an earlier one's runs, as where only another solver's setting differs."""
    found, seen = np.zeros(len(is_entered), bool), set()
    for point in np.flatnonzero(is_entered).tolist() if SOLVERS in study.details else ():
        values = frozenset((key, token(value)) for key, value in _effective(study, point).items())
        found[point] = values in seen
        seen.add(values)
    return found


def _effective(study: Study, point: int) -> dict[str, Any]:
    """The swept values that the point's solver reads, with its own defaults filled in."""
    values = study.swept(point)
    if not (solver := study.details.get(SOLVERS, {}).get(values.get(SOLVER_NAME))):
        return values
    defaults = solver["defaults"]
    return {
        key: defaults.get(key) if value is None else value
        for key, value in values.items()
        if key in defaults or key == SOLVER_NAME or not key.startswith("solver.")
    }
