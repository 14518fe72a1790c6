"""Restating a stored study in the terms of a job that sweeps `solver.name`, so that the two can be compared.

Such a job has the settings of all its solvers. So the same run may be written in several ways: a solver ignores the
settings that it lacks, and takes None as its own default.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from hpcopt.store.study import CORRECTIONS, SOLVER_NAME, SOLVERS, Axis, Study, describe_change, token

_Defaults = Mapping[str, Mapping[str, Any]]  # Each solver has a default for each of its settings.


def restated(old: Study, new: Study) -> Study:
    """Rewrite the solvers and settings of `old` as `new` writes them, wherever that means the same runs."""
    if SOLVERS not in new.details or not (stored := _as_swept(old)):
        return old
    had, has = _defaults(stored), _defaults(new)

    def written(key: str, value: Any, solvers: list[str], offered: list[Any]) -> Any:
        """Return the first of `offered` that means to these solvers what `value` meant, or else `value` itself."""
        now = {name: has[name] for name in solvers if key in has.get(name, ())}
        # A solver that has gained the setting since then ran with its default.
        meant = [_taken(had[name], key, value) if key in had[name] else token(now[name][key]) for name in now]
        return next((one for one in offered if [_taken(own, key, one) for own in now.values()] == meant), value)

    def restated_axis(axis: Axis) -> Axis:
        now = next((one for one in new.axes if one.name == axis.name and one.labelled and one.is_plain), None)
        if not (axis.labelled and axis.is_plain and now):
            return axis
        places, columns = {label: place for place, label in enumerate(now.columns[0])}, dict(axis.labelled)
        names = columns.get(SOLVER_NAME)
        for key in filter(_is_setting, columns.keys() & now.parameters.keys()):
            offered = [[now.parameters[key][places[label]]] if label in places else [] for label in axis.columns[0]]
            columns[key] = [
                written(key, value, [names[place]] if names else list(had), offered[place])
                for place, value in enumerate(columns[key])
            ]
        return replace(axis, labelled=columns)

    swept = {key for axis in stored.axes for key in axis.parameters}
    unswept = {key for own in has.values() for key in own} - swept
    fixed = {key: written(key, stored.fixed.get(key), list(had), _offered(new, key, had)) for key in unswept}
    identity = stored.identity | {SOLVERS: new.identity[SOLVERS]}  # `changed_solvers` compares the solvers.
    return replace(stored, axes=tuple(map(restated_axis, stored.axes)), fixed=stored.fixed | fixed, identity=identity)


def changed_solvers(old: Study, new: Study) -> Iterator[str]:
    """Describe how the solvers that both studies have differ in their code, or in a default that stored runs had."""
    if SOLVERS not in new.details or not (stored := _as_swept(old)):
        return
    had, has = _defaults(stored), _defaults(new)
    for name in (name for name in had if name in has):
        before, after = stored.identity[SOLVERS][name], new.identity[SOLVERS][name]
        for key in (key for key in before | after if before.get(key) != after.get(key)):
            yield f"for {name}, {describe_change(key, before.get(key), after.get(key))}"
        for key, default in had[name].items():
            was = stored.fixed[key] if stored.fixed.get(key) is not None else default
            is_left = key in stored.fixed or None in _offered(stored, key, had)
            if is_left and _offered(new, key, had) == [None] and token(now := has[name].get(key)) != token(was):
                yield f"for {name}, {describe_change(key, was, now)}"


def corrections_had(old: Study, new: Study) -> dict[str, str]:
    """Return the corrections of `old`, and those of `new` that concern only solvers which `old` has never run."""
    had: dict[str, str] = old.details.get(CORRECTIONS, {})
    if SOLVERS not in new.details or not (stored := _as_swept(old)):
        return had
    solvers = new.details[SOLVERS]
    old_ones = {one for name in stored.details[SOLVERS] if name in solvers for one in solvers[name][CORRECTIONS]}
    new_ones = {one for solver in solvers.values() for one in solver[CORRECTIONS]} - old_ones
    return had | {name: text for name, text in new.details.get(CORRECTIONS, {}).items() if name in new_ones}


def _as_swept(study: Study) -> Study | None:
    """Restate a study of one solver as if it swept `solver.name`. Return None if it has no solver with a name."""
    if SOLVERS in study.details:
        return study
    kind = study.identity.get("solver")
    if not (name := study.job.get("solver", {}).get("name") if kind == "own" else kind):
        return None
    own = {key: value for key, value in study.identity.items() if is_of_the_solver(key)}
    keys = filter(_is_setting, [*study.fixed, *(key for axis in study.axes for key in axis.parameters)])
    return replace(
        study,
        fixed=study.fixed | {SOLVER_NAME: name},
        identity={key: value for key, value in study.identity.items() if key not in own} | {SOLVERS: {name: own}},
        details=study.details | {SOLVERS: {name: {"defaults": dict.fromkeys(keys)}}},
    )


def is_of_the_solver(key: str) -> bool:
    """Return whether a key of a study's identity names the solver, or a hash of the solver's code or data."""
    return key in ("solver", SOLVER_NAME) or key.startswith(("the solver's ", f"the code in {SOLVER_NAME}"))


def _taken(defaults: Mapping[str, Any], key: str, value: Any) -> Any:
    return token(defaults[key] if value is None else value)


def _is_setting(key: str) -> bool:
    return key.startswith("solver.") and key != SOLVER_NAME


def _defaults(study: Study) -> _Defaults:
    return {name: solver["defaults"] for name, solver in study.details[SOLVERS].items()}


def _offered(study: Study, key: str, solvers: _Defaults) -> list[Any]:
    """Return the values that a study gives to a setting at the points of these solvers."""
    for axis in study.axes:
        if key in axis.parameters:
            names = axis.parameters.get(SOLVER_NAME)
            return [value for place, value in enumerate(axis.parameters[key]) if not names or names[place] in solvers]
    return [study.fixed.get(key)]
