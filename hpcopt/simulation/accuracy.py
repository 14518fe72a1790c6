"""Measures a continuous model's fixed steps against the adaptive integrator, and finds how many substeps would do."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcopt.models.base import MOST_STEPS, Model
from hpcopt.simulation.controlled import ControlledSimulator
from hpcopt.stepping import layout
from hpcopt.stepping.adaptive import AdaptiveSolves
from hpcopt.stepping.blocks import BlockKernels, Equations
from hpcopt.system.graph import ARRAYS, CONTROLS, TIME, Graph, apply, where
from hpcopt.usercode.arguments import Values, array_entries, flatten

TOLERATED, AIM = 1e-4, 1e-6  # The first relative error passes in silence, and chosen substeps reach the second.
_MARGIN = 4  # Substeps are chosen on other controls than those that they will be used for.
_RTOL, _STEP_LIMIT = 1e-9, 1_000_000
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
        model, values, states = self._model, self._values, self._compiled.system.sizes.states
        grid, p = model.time_grid(values), model.arguments(values)
        kernels: BlockKernels = model.by_shapes("accuracy", values, self._kernels)
        knots, arrays = model.times(values, grid.intervals + 1), np.append(array_entries(p), candidates)
        options, start = kernels.options(arrays, knots, False, 0.0, _STEP_LIMIT), model.initial_state(values)
        schedules = (
            (knots[1], grid.intervals, grid.is_linear, row * candidates.shape[1]) for row in range(len(candidates))
        )
        records = np.array([kernels.record(schedule, flatten(p), start, _RTOL) for schedule in schedules])
        records[:, kernels.rows.marks + states - layout.FIRST] = layout.SIGNED
        with np.errstate(all="ignore"):
            try:
                history, p = AdaptiveSolves(options, records).advance(), model.numpy_arguments(values)
                final = model.flat_functions().final
                ends = [np.nan if np.isnan(last).any() else final(last[:states], p) for last in history[:, -1]]
            except Exception:  # The user's code has raised at a state or a time that the fixed steps do not meet.
                if len(candidates) > 1:
                    return Exact(*map(np.concatenate, zip(*map(self._exact, candidates[:, None]), strict=True)))
                history, ends = np.full((1, len(knots), states + 1), np.nan), [np.nan]
        return Exact(history[:, :, states].sum(axis=1) + ends, history[:, :, :states].transpose(0, 2, 1))

    def _kernels(self) -> BlockKernels:
        """The running cost is a rise. The controls become terms of the time, so the solve stops at each knot.

        Their values follow the model's arrays. A solve gets the spacing and the number of the intervals, whether the
        controls are linear, and where its candidate begins.
        """
        graph, system = Graph(), self._compiled.system
        spacing, intervals, is_linear, first = (graph.input(CONTROLS, place) for place in range(4))
        passed, controls = graph.input(TIME, 0) / spacing, system.sizes.controls
        interval = where((whole := apply("floor", passed)) < intervals, whole, intervals - 1)
        table = ARRAYS, len(array_entries(self._model.arguments(self._values))), 1, 2**30
        inputs = {}
        for control in range(controls):
            places = (first + knot * controls + control for knot in (interval, interval + is_linear))
            left, right = (apply("element", place, detail=table) for place in places)
            inputs[CONTROLS, control] = left + (passed - interval) * (right - left)
        rates, nothing = graph.program(system.rates.called(graph, inputs)), graph.program([0.0])
        return BlockKernels(Equations(nothing, rates, nothing, system.events, True, 4, system.sizes.parameters, 1))
