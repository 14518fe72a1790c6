"""The changes since earlier releases that concern the stores which they began.

To have such a store warn when it is resumed, add an entry to `CORRECTIONS`. Conditions put off their imports,
since a function sweep never loads the compiler.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from hpcopt.store import compromise
from hpcopt.store import study as stored
from hpcopt.store.netcdf import FORMAT_VERSION
from hpcopt.store.origin import Origin
from hpcopt.tasks.base import Task
from hpcopt.tasks.call import Call
from hpcopt.tasks.chunk import Point
from hpcopt.tasks.command.task import Command
from hpcopt.tasks.several_solvers import SeveralSolvers

TABLE_RULES = 2  # This rises with each release that understands some table differently.


class Circumstances(NamedTuple):
    """The parts of a job that a correction's conditions may look at."""

    task: Any  # If a job has several solvers, this is the task of one.
    study: stored.Study
    values: Point  # The job sets these or, for `SINCE_FORMAT_1`, they are those of the point that was tried.

    @property
    def model(self) -> Any:
        return getattr(getattr(self.task, "problem", None), "model", None)


class Correction(NamedTuple):
    name: str  # Stores keep it, so it must never change.
    text: str
    applies: Callable[[Circumstances], bool]
    matters: Callable[[Circumstances], bool] = lambda job: True  # If not, a store counts as corrected, and is not told.


def _may_read_differently(job: Circumstances) -> bool:
    """Tell from the bytecode whether a user's model could have had other results when numba compiled it."""
    if not job.model:
        return False
    from hpcopt.problems.interfaces import is_users_code
    from hpcopt.usercode.bytecode import may_differ_in_numba, may_draw, may_round_differently

    model, tests = job.model, (may_differ_in_numba, may_draw, may_round_differently)
    is_suspect = any(test(function) for function in model.compiled_functions() for test in tests)
    return is_users_code(model.code) and bool(model.needs_tracing or model.array_names or is_suspect)


def _has_other_last_bits(job: Circumstances) -> bool:
    if not (job.model and job.model.control_names and job.study.declares(stored.TRAJECTORIES)):
        return False
    from hpcopt.usercode.bytecode import may_round_differently

    return not job.model.needs_tracing and any(map(may_round_differently, job.model.compiled_functions()))


def _solves_adaptively(job: Circumstances) -> bool:
    is_adaptive = job.model and job.model.is_continuous and not job.model.control_names
    return bool(is_adaptive) and any(map(job.study.declares, (stored.TRAJECTORIES, stored.ESTIMATES)))


def _uses_lbfgs(job: Circumstances) -> bool:
    if not job.study.declares(stored.SEARCHES):
        return False
    from hpcopt.solvers import lbfgs

    return job.task.solver is lbfgs.solver or job.values.get("solver.polish") == "lbfgs"


def _scales_compromise(job: Circumstances) -> bool:
    """A store of format version 1 goes on with its own compromise; see `front_outputs` in tasks/optimise.py."""
    if not job.study.declares(stored.FRONTS) or job.study.details["begun_in_format"] == 1:
        return False
    from hpcopt.problems.multiobjective import Objectives

    return isinstance(job.task.problem, Objectives)


def _is_command(job: Circumstances) -> bool:
    return isinstance(job.task, Command)


def _sweeps_whole_floats(job: Circumstances) -> bool:
    swept = (value for axis in job.study.axes for column in axis.parameters.values() for value in column)
    return any(isinstance(value, float) and value.is_integer() for value in swept)


# A store lists those that all its runs have had, and warns of the others whenever it is resumed.
CORRECTIONS = [
    Correction(
        "tracing",
        "compiled models have come to follow Python and numpy in powers, sums of masks, arrays of whole numbers, `try` "
        "and rare random draws. If the model has any of these, the stored runs may differ or be wrong: use a new "
        "store. Functions such as sin may also differ in their last bits",
        _may_read_differently,
    ),
    Correction(
        "switches",
        "solves have come to stop at the switches in the rates, and to follow states that come close to 0. If the "
        "model has a short pulse or a deep trough, the stored runs may be wrong: use a new store. Otherwise new runs "
        "differ from them within the tolerance",
        _solves_adaptively,
    ),
    Correction(
        "minima",
        "lbfgs has come to test that it ends at a minimum. New runs count more evaluations, and go on from a saddle or "
        "from a kink on a bound, where stored runs may have stopped",
        _uses_lbfgs,
    ),
    Correction(
        "fit units",
        "a fit's steps have ceased to depend on its units. New starts may differ from the stored ones, mostly in their "
        "last digits, and estimates and intervals are computed afresh from the best start",
        lambda job: job.study.declares(stored.ESTIMATES),
    ),
    Correction(
        compromise.CORRECTION,
        "a run's compromise no longer depends on the objectives' units. So the stored `cost`, and the compromise in "
        "`pick_*`, mean one thing in its earlier runs and another in new ones. Summaries, figures and "
        "calibration.picks pick anew from the stored fronts, and are not affected",
        _scales_compromise,
    ),
    Correction(  # A store does not keep what its program printed, so this may matter to any command.
        "quoted texts",
        'a text in quotes, such as "007", is no longer read as a number. If the program prints one, use a new store',
        _is_command,
    ),
    Correction(
        "named files",
        "a file that a placeholder names is watched for changes. If one was edited after the stored runs, use a new "
        "store",
        _is_command,
        matters=lambda job: stored.FURTHER in job.task.description.identity,
    ),
    Correction(
        "whole numbers",
        "2 no longer becomes 2.0 when its axis gains a fraction. If an axis began with whole numbers alone, use a new "
        "store",
        _is_command,
        matters=_sweeps_whole_floats,
    ),
]
# These came before stores listed corrections. Every store of format version 1 is told of them.
SINCE_FORMAT_1 = [
    Correction(
        "last bits",
        "the model's sin, cos, tanh, fractional powers and np.interp may change in their last bits",
        _has_other_last_bits,
    ),
    Correction(
        "gradients",
        "lbfgs now takes other steps, and counts far fewer evaluations where it has exact gradients",
        _uses_lbfgs,
    ),
]


def continue_from(origin: Origin | None, task: Task) -> dict[str, Any]:
    """Have the task go on as its store began, and return the details that say which release's rules hold."""
    for about in (one.description for one in _by_solver(task).values()):
        if stored.FRONTS in about.details.get("declares", ()):
            about.former_defaults = {"solver.reference_point": [0.0] * len(about.labels["objective"])}
    about = task.description
    if origin and origin.format_version == 1:
        for key, former in about.former_defaults.items():
            if key not in about.given and origin.fixed.get(key) == former != about.parameters[key].default:
                about.parameters[key] = replace(about.parameters[key], default=former)
                task.note(f"the store began with {key} = {former}, the default of its release, and keeps it")
        if isinstance(task, Call):
            task.interpreter.keeps_labels = False
    return {stored.TABLE_RULES: TABLE_RULES, "begun_in_format": origin.format_version if origin else FORMAT_VERSION}


def with_corrections(study: stored.Study, task: Task) -> stored.Study:
    """Tell the task which corrections apply, once it has surveyed the grid, and return the study with them."""
    details = dict(study.details)
    for name, one in _by_solver(task).items():
        job = Circumstances(one, study, one.description.given)
        found = {entry.name: entry.text * entry.matters(job) for entry in CORRECTIONS if entry.applies(job)}
        one.description.corrections = found
        if found:
            details[stored.CORRECTIONS] = details.get(stored.CORRECTIONS, {}) | found
        if name:
            details[stored.SOLVERS][name][stored.CORRECTIONS] = list(found)
    return replace(study, details=details)


def note_changes(study: stored.Study, task: Task, point: Point) -> None:
    """Say how new runs differ from those of a store of format version 1. The task must be prepared at the point."""
    if study.details.get("begun_in_format") == 1:
        one = task.task_at(point) if isinstance(task, SeveralSolvers) else task
        for entry in SINCE_FORMAT_1:
            if entry.applies(Circumstances(one, study, point)):
                task.note(f"an earlier release began this store, and new runs differ from its own: {entry.text}")


def _by_solver(task: Task) -> Mapping[str, Task]:
    return task.tasks if isinstance(task, SeveralSolvers) else {"": task}
