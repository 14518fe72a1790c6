"""Measures a continuous model's fixed steps against the adaptive integrator, and finds how many substeps would do."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcopt.kernels.memory import LANES, aligned
from hpcopt.models.base import MOST_STEPS, Model
from hpcopt.simulation.controlled import ControlledSimulator
from hpcopt.stepping import layout
from hpcopt.stepping.adaptive import AdaptiveSolves
from hpcopt.stepping.blocks import BlockKernels
from hpcopt.system.graph import CONTROLS, TIME, Graph
from hpcopt.usercode.arguments import Values, array_entries, flatten

TOLERATED, AIM = 1e-4, 1e-6  # The first relative error passes in silence, and chosen substeps reach the second.
_MARGIN = 4  # Substeps are chosen on other controls than those that they will be used for.
_RTOL, _STEP_LIMIT = 1e-9, 100_000
_NEGLIGIBLE = 1e-6  # A cost below this share of that of other controls has no relative error to speak of.
_MOST_CHOSEN_STEPS = 100_000


class Exact(NamedTuple):
    """The adaptive integrator's results for each candidate, which are NaN where it failed."""

    costs: np.ndarray
    states: np.ndarray  # These are shaped (candidate, state, knot).


class Accuracy:
    def __init__(self, model: Model, values: Values) -> None:
        self._model, self._values, self._compiled = model, values, ControlledSimulator.of(model, values)

    def judge(self, candidate: np.ndarray, others: np.ndarray, is_auto: bool) -> tuple[float, float]:
        """Return a candidate's relative error, and the substeps that would do if that is too large, or else NaN.

        Both are infinite if the adaptive integrator fails where the fixed steps do not. `others` give a scale.
        """
        exact, substeps = self._exact(np.vstack([candidate, others])), self._values["substeps"]
        if np.isnan(exact.costs[0]):
            is_lost = not np.isfinite(self._compiled.trajectory(self._values, candidate).cost)
            return (np.nan, np.nan) if is_lost else (np.inf, np.inf)
        if (error := self._error(substeps, candidate, exact, 0)) <= (AIM if is_auto else TOLERATED):
            return error, np.nan
        enough = substeps
        for enough in (one for one in self._ladder(min(MOST_STEPS, 1000 * self._steps(substeps))) if one > substeps):
            if self._error(enough, candidate, exact, 0) <= AIM / _MARGIN:
                break
        return error, enough

    def substeps_for(self, candidates: np.ndarray) -> int:
        """Return the fewest substeps that reach the aim for all these candidates, with a margin."""
        exact = self._exact(candidates)
        rows, substeps = np.flatnonzero(~np.isnan(exact.costs)).tolist(), 1
        for substeps in self._ladder(_MOST_CHOSEN_STEPS):
            if all(self._error(substeps, candidates[row], exact, row) <= AIM / _MARGIN for row in rows):
                break
        return substeps

    def _steps(self, substeps: int) -> int:
        return self._model.time_grid(self._values).intervals * substeps

    def _ladder(self, most_steps: int) -> Iterator[int]:
        for power in range(7):
            for mantissa in (1, 1.5, 2, 3, 4, 5, 7):
                if not (substeps := mantissa * 10**power) % 1 and self._steps(int(substeps)) <= most_steps:
                    yield int(substeps)

    def _error(self, substeps: int, candidate: np.ndarray, exact: Exact, row: int) -> float:
        """Return the relative error of the cost. In a constrained model, that of the states counts too."""
        cost, states = self._compiled.trajectory({**self._values, "substeps": substeps}, candidate)
        usual = np.abs(np.delete(exact.costs, row))
        size = max(abs(exact.costs[row]), _NEGLIGIBLE * np.nan_to_num(np.fmin.reduce(usual, initial=np.nan)))
        with np.errstate(all="ignore"):
            errors = [abs(cost - exact.costs[row]) / size if cost != exact.costs[row] else 0.0]
            if self._model.is_constrained:
                gaps, sizes = np.abs(states[:, ::substeps] - exact.states[row]), np.abs(exact.states[row]).max(axis=1)
                errors += (gaps.max(axis=1) / np.where(sizes > 0, sizes, 1)).tolist()
        return float(np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf))

    def _exact(self, candidates: np.ndarray) -> Exact:
        """Solve one interval at a time, since the controls have a corner or a jump at each knot."""
        model, values, (states, controls, parameters) = self._model, self._values, self._compiled.system.sizes
        grid, p, rows = model.time_grid(values), model.arguments(values), self._rows
        length, knots = (
            grid.substeps * grid.step_length,
            candidates.reshape(len(candidates), grid.control_rows, controls),
        )
        kernels = model.by_shapes("accuracy", values, self._kernels)
        options = layout.SolveOptions(
            kernels.address, kernels.stiff, rows, aligned(rows.total * LANES), array_entries(p), np.array([length]), 1,
            False, False, 0.0, _STEP_LIMIT, np.zeros(2, np.int64),
        )  # fmt: skip
        rises = (knots[:, grid.is_linear :] - knots[:, : grid.intervals]) / length
        starts = np.broadcast_to(length * np.arange(grid.intervals)[:, None], (*rises.shape[:2], 1))
        forcing = np.concatenate([knots[:, : grid.intervals], rises, starts], axis=2)
        records, y = np.zeros((len(candidates), rows.record_size)), rows.y - rows.controls
        records[:, y - parameters : y], records[:, rows.scalars - rows.controls + layout.RTOL] = flatten(p), _RTOL
        history = np.zeros((len(candidates), grid.intervals + 1, states + 1))
        history[:, 0, :states] = model.initial_state(values)
        with np.errstate(all="ignore"):
            try:
                for interval in range(grid.intervals):
                    records[:, : y - parameters] = forcing[:, interval]
                    records[:, y : y + states], records[:, y + states] = history[:, interval, :states], 0
                    history[:, interval + 1] = AdaptiveSolves(options, records).advance()[:, 0]
                final, p = model.flat_functions().final, model.numpy_arguments(values)
                ends = [np.nan if np.isnan(last).any() else final(last[:states], p) for last in history[:, -1]]
            except Exception:  # The user's code has raised at a state or a time that the fixed steps do not meet.
                if len(candidates) > 1:
                    return Exact(*map(np.concatenate, zip(*map(self._exact, candidates[:, None]), strict=True)))
                ends = [np.nan]
        return Exact(history[:, :, states].sum(axis=1) + ends, history[:, :, :states].transpose(0, 2, 1))

    @property
    def _rows(self) -> layout.Rows:
        """The cost is one more state. The controls are their values, their slopes, and the interval's first time."""
        states, controls, parameters = self._compiled.system.sizes
        return layout.Rows.of(states + 1, 0, 2 * controls + 1, parameters)

    def _kernels(self) -> BlockKernels:
        graph, rates, controls = Graph(), self._compiled.system.rates, self._compiled.system.sizes.controls
        t, given = graph.input(TIME, 0), [graph.input(CONTROLS, place) for place in range(2 * controls + 1)]
        inputs = {(CONTROLS, k): given[k] + t * given[controls + k] for k in range(controls)} | {
            (TIME, 0): given[-1] + t
        }
        values, nothing = rates.replayed(graph, inputs), graph.program([0.0])
        return BlockKernels.of(
            nothing, graph.program([values[output] for output in rates.outputs]), nothing, self._rows
        )
