"""The subject of a sensitivity: a stored variable, narrowed or reduced along some of its own dimensions."""

from dataclasses import dataclass, field, replace

from hpcopt.analysis import trajectories
from hpcopt.analysis.access import measures
from hpcopt.analysis.selection import Dimension, Select, dimensions
from hpcopt.analysis.sensitivities.design import sampled_axis
from hpcopt.analysis.wording import printable
from hpcopt.errors import InputError
from hpcopt.store import Store
from hpcopt.store.study import ESTIMATES, FRONTS, SEARCHES

REDUCTIONS = ("max", "min", "mean", "last")
_CLOCKS = {"problem.duration", "problem.samples", "problem.knots", "problem.substeps"}  # These set the times.


@dataclass(frozen=True)
class Subject:
    variable: str
    dims: list[Dimension]  # These are the grid's other axes, and then the variable's dimensions that are not reduced.
    reductions: dict[str, str] = field(default_factory=dict)  # This gives each reduced dimension's statistic.

    @property
    def name(self) -> str:
        name = printable(self.variable)
        for dim, reduction in self.reductions.items():
            name = f"the {reduction} of {name} over {printable(dim)}"
        return name

    def describe(self, index: tuple[int, ...]) -> str:
        """Name one position, as in 'peak at strategy=none'."""
        where = ", ".join(dim.describe(position) for dim, position in zip(self.dims, index, strict=True))
        return f"{self.name} at {where}" if where else self.name


def subject_of(store: Store, variable: str | None, select: Select) -> Subject:
    study, axis = store.study, sampled_axis(store.study)
    if not (variable := variable or chief_variable(store)):
        raise InputError(f"{store.path} has no chief result to find the sensitivities of. Name a variable")
    own = store.variable(variable).dims
    if variable in study.flags:
        raise InputError(f"{variable!r} stands for words, which have no sensitivity. Store a number, such as 0 or 1")
    if 0 in store.row_shape(variable):
        raise InputError(f"{variable!r} in {store.path} is an empty array, so it has no sensitivity")
    given = dict(select or {})
    if narrowed := sorted({"run", axis.name, *axis.names, *axis.keys} & given.keys()):
        raise InputError(f"cannot select {narrowed[0]!r}: a sensitivity rests on all the sampled points and their runs")
    reductions = {dim: given.pop(dim) for dim in own if _is_reduction(store, dim, given.get(dim))}
    dims = [dim for dim in dimensions(store, own, given, axis.name) if dim.name not in reductions]
    if trajectories.is_timed(study, own) and own[-1] not in reductions:
        dims[-1] = _in_model_time(store, dims[-1])
    return Subject(variable, dims, reductions)


def _in_model_time(store: Store, dim: Dimension) -> Dimension:
    """Label a dimension with the model's times, where the store only numbers its samples."""
    study = store.study
    varying = _CLOCKS & set(sampled_axis(study).keys)
    if dim.name == "time" and study.values(0).get("problem.substeps") == "auto":
        varying.add("problem.substeps")
    if varying:
        advice = f"Select {dim.name} = max, min, mean or last"
        raise InputError(f"{min(varying)} varies, so the points have their results at different times. {advice}")
    if dim.name != "time":
        return dim
    if any(study.values(0).get(key) != study.fixed.get(key) for key in _CLOCKS):  # Another axis sets the times.
        return replace(dim, columns={"sample": dim.indices})
    return replace(dim, columns={"time": trajectories.times(study, 0, store.sizes["time"], "time")[dim.indices]})


def _is_reduction(store: Store, dim: str, wanted: object) -> bool:
    """Whether a selection such as "max" asks for a reduction. A user's label of that name comes first."""
    return isinstance(wanted, str) and wanted in REDUCTIONS and wanted not in store.labels.get(dim, [])


def numeric_results(store: Store) -> list[str]:
    """Return the results that have sensitivities, the chief one first. An optimisation has only its cost."""
    study = store.study
    if study.declares(FRONTS):  # The solutions of two fronts do not correspond.
        return []
    if study.declares(SEARCHES) or study.declares(ESTIMATES):
        is_optimum = all(key.startswith("problem.") for key in sampled_axis(study).keys) or study.declares(ESTIMATES)
        return [name for name in ["best_cost" if is_optimum else "cost"] if name in store.variables]
    return [name for name in measures(store) if name not in study.flags and 0 not in store.row_shape(name)]


def chief_variable(store: Store) -> str | None:
    if trajectories.is_trajectory(store, "trajectory") and "cost" not in store.variables:
        return "trajectory"
    return next(iter(numeric_results(store)), None)


def headline_subjects(store: Store) -> list[Subject]:
    """Return the subjects that are shown unasked: each result that is one number, and a simulation's peaks."""
    found = [subject_of(store, name, None) for name in numeric_results(store) if not store.variables[name].dims]
    if trajectories.is_trajectory(store, "trajectory") and "time" in store.variables["trajectory"].dims:
        found.append(subject_of(store, "trajectory", {"time": "max"}))
    return found
