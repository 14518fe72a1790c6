"""From the runs of one or several points to one call of the compiled descents, and back."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcopt.problems.objective import CompiledObjective
from hpcopt.solvers.lbfgs.descent import descend
from hpcopt.solvers.lbfgs.gradients import DIFFERENCE
from hpcopt.solvers.lbfgs.multipliers import usual_sizes
from hpcopt.solvers.lbfgs.state import NO_GRADIENT, RULES, SLOT, PerPoint, PerRun, lay_out
from hpcopt.solvers.run import BUDGET, Assignment, Outcome
from hpcopt.stepping.adjoint import Sweeps

# In pairs. A long memory pays where gradients are dear, and where each limit that binds adds a stiff direction.
_SHORT_MEMORY, _LONG_MEMORY = 11, 51
_MOST_TAPE_ROWS = 4_000_000  # So many rows take 256 MB.


class Launch(NamedTuple):
    """The descents of one point. Each array has a row for each run."""

    assignment: Assignment
    keys: np.ndarray
    starts: np.ndarray  # A start of NaN is drawn at random.
    budgets: np.ndarray  # Each is at least 1.
    margin: float = 0.0  # The descents keep this far from the limits; see PerRun.
    difference: float = DIFFERENCE  # The step of a difference is this share of a variable's scale.

    @property
    def objective(self) -> CompiledObjective:
        assert isinstance(self.assignment.objective, CompiledObjective)
        return self.assignment.objective

    @property
    def sweeps(self) -> Sweeps | None:
        sweeps = self.objective.sweeps()
        return sweeps if sweeps and sweeps.tape_rows <= _MOST_TAPE_ROWS else None


def descend_all(parts: Sequence[Launch]) -> list[Outcome]:
    """Run all descents. A result may lie between the points of a lattice, and does not depend on the other lanes."""
    companies: dict[object, list[int]] = {}
    for number, part in enumerate(parts):
        shared = (part.sweeps.shared, part.assignment.targets.tobytes()) if part.sweeps else number
        companies.setdefault(shared, []).append(number)
    found: dict[int, Outcome] = {}
    for numbers in companies.values():
        together = [parts[number] for number in numbers]
        found |= zip(numbers, _side_by_side(together, together[0].sweeps), strict=True)
    return [_mended(part, found[number]) if part.sweeps else found[number] for number, part in enumerate(parts)]


def _side_by_side(parts: Sequence[Launch], sweeps: Sweeps | None) -> list[Outcome]:
    objective, targets, counts = parts[0].objective, parts[0].assignment.targets, [len(part.keys) for part in parts]
    spreads, sizes, stiffness = zip(*(usual_sizes(part.objective) for part in parts), strict=True)
    rules = np.zeros(len(parts), RULES)
    for rule, part, spread in zip(rules, parts, spreads, strict=True):
        settings, feasibility = part.assignment.settings, part.objective.constraints.feasibility
        rule["iterations"], rule["tolerance"], rule["feasibility"] = (
            settings["iterations"],
            settings["tolerance"],
            feasibility,
        )
        rule["spread"], rule["difference"], rule["is_relaxed"] = spread, part.difference, is_relaxed(part.assignment)
    own = [part.sweeps.own if sweeps and part.sweeps else np.empty(0) for part in parts]
    tables = [part.objective.variables.table.ravel() for part in parts]
    points = PerPoint(rules, *map(np.array, (tables, own, sizes, stiffness)))
    keys, budgets, x = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("keys", "budgets", "starts")
    )
    numbers = np.repeat(np.arange(len(parts)), counts)
    starts = PerRun(numbers, keys, budgets, x, np.array([part.margin for part in parts], float)[numbers])
    memory = _SHORT_MEMORY if sweeps and not objective.is_constrained else _LONG_MEMORY
    slots = np.zeros(sweeps.runs if sweeps else 1, SLOT)
    slots["lane"], slots["run"] = np.arange(len(slots)), -1
    outcome = Outcome.blank(sum(counts), objective.variables.size, len(targets))
    try:
        descend(lay_out(objective.measured, sweeps, points, memory), points, starts, slots, targets, outcome)
    except Exception as error:
        raise objective.explained(error) from None
    return [outcome.part(slice(*ends)) for ends in itertools.pairwise(np.cumsum([0, *counts]))]


def is_relaxed(assignment: Assignment) -> bool:
    return bool(assignment.objective.variables.on_lattice.any())


def _mended(part: Launch, outcome: Outcome) -> Outcome:
    """Go on by differences where the adjoint sweep failed, and give all runs the very cost that the objective gives."""
    if len(rows := np.flatnonzero(outcome.status == NO_GRADIENT)):
        outcome.status[rows] = BUDGET
        rows = rows[outcome.evaluations[rows] < part.budgets[rows]]
        budgets = part.budgets[rows] - outcome.evaluations[rows].astype(np.int64)
        (later,) = _side_by_side(
            [part._replace(keys=part.keys[rows], starts=outcome.solution[rows], budgets=budgets)], None
        )
        outcome.go_on(rows, later)
    outcome.cost[:] = part.objective.costs(outcome.solution)
    is_reached = outcome.cost[:, None] <= part.assignment.targets
    outcome.reached[:] = np.where(is_reached, np.fmin(outcome.reached, outcome.evaluations[:, None]), np.nan)
    return outcome
