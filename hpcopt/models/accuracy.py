"""How far a continuous model's fixed steps are from the adaptive integrator, and how many substeps would do."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hpcopt.kernels import adaptive, flow
from hpcopt.kernels.cache import digest, once
from hpcopt.kernels.memory import LANES, aligned
from hpcopt.kernels.space import address_of
from hpcopt.kernels.user_code import translate_model
from hpcopt.models.base import MOST_TICKS, Model
from hpcopt.models.compiled import CompiledModel
from hpcopt.models.flow import compiled_from_source
from hpcopt.models.programs import Symbols
from hpcopt.usercode.arguments import Values, array_entries, flatten

TOLERATED, AIM = 1e-4, 1e-6  # relative errors: the most that passes in silence, and what chosen substeps reach
_MARGIN = 4  # substeps are chosen on other controls than those that they will be used for
_RTOL, _STEP_LIMIT = 1e-9, 100_000
_NEGLIGIBLE = 1e-6  # of the cost of other controls: a cost that is nearer to 0 has no relative error to speak of
_MOST_CHOSEN_TICKS = 100_000


class Exact(NamedTuple):
    """By the adaptive integrator, for each candidate. NaN where it failed."""

    costs: np.ndarray
    states: np.ndarray  # (candidate, state, knot)


class Accuracy:
    def __init__(self, model: Model, values: Values) -> None:
        self._model, self._values, self._compiled = model, values, CompiledModel.of(model, values)

    def judge(self, candidate: np.ndarray, others: np.ndarray, is_auto: bool) -> tuple[float, float]:
        """Its relative error and, if that is too large, the substeps that would do; else NaN.

        Both are infinite if the adaptive integrator fails where the fixed steps do not. `others` give a scale.
        """
        exact, substeps = self._exact(np.vstack([candidate, others])), self._values["substeps"]
        if np.isnan(exact.costs[0]):
            is_lost = not np.isfinite(self._compiled.trajectory(self._values, candidate).cost)
            return (np.nan, np.nan) if is_lost else (np.inf, np.inf)
        if (error := self._error(substeps, candidate, exact, 0)) <= (AIM if is_auto else TOLERATED):
            return error, np.nan
        enough = substeps
        for enough in (one for one in self._ladder(min(MOST_TICKS, 1000 * self._ticks(substeps))) if one > substeps):
            if self._error(enough, candidate, exact, 0) <= AIM / _MARGIN:
                break
        return error, enough

    def substeps_for(self, candidates: np.ndarray) -> int:
        """The fewest that reach the aim for all of these, with a margin."""
        exact = self._exact(candidates)
        rows, substeps = np.flatnonzero(~np.isnan(exact.costs)).tolist(), 1
        for substeps in self._ladder(_MOST_CHOSEN_TICKS):
            if all(self._error(substeps, candidates[row], exact, row) <= AIM / _MARGIN for row in rows):
                break
        return substeps

    def _ticks(self, substeps: int) -> int:
        return self._model.clock(self._values).intervals * substeps

    def _ladder(self, most_ticks: int) -> Iterator[int]:
        for power in range(7):
            for mantissa in (1, 1.5, 2, 3, 4, 5, 7):
                if not (substeps := mantissa * 10**power) % 1 and self._ticks(int(substeps)) <= most_ticks:
                    yield int(substeps)

    def _error(self, substeps: int, candidate: np.ndarray, exact: Exact, row: int) -> float:
        """Of the cost. Constraints rest on the states, so with those it is of the states too."""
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
        """One interval at a time, since the controls have a corner or a jump at each knot."""
        model, values, (states, controls, parameters, _) = self._model, self._values, self._compiled.shape
        clock, p, rows = model.clock(values), model.arguments(values), self._rows
        length, knots = clock.substeps * clock.tick, candidates.reshape(len(candidates), clock.rows, controls)
        course = flow.Course(
            model.by_shapes("accuracy", values, self._address), rows, aligned(rows.total * LANES), array_entries(p),
            np.array([length]), 1, False, False, 0.0, _STEP_LIMIT, np.zeros(2, np.int64),
        )  # fmt: skip
        rises = (knots[:, clock.reach :] - knots[:, : clock.intervals]) / length
        starts = np.broadcast_to(length * np.arange(clock.intervals)[:, None], (*rises.shape[:2], 1))
        forcing = np.concatenate([knots[:, : clock.intervals], rises, starts], axis=2)
        records, y = np.zeros((len(candidates), rows.record_size)), rows.y - rows.controls
        records[:, y - parameters : y], records[:, rows.scalars - rows.controls + flow.RTOL] = flatten(p), _RTOL
        history = np.zeros((len(candidates), clock.intervals + 1, states + 1))
        history[:, 0, :states] = model.initial_state(values)
        with np.errstate(all="ignore"):
            try:
                for interval in range(clock.intervals):
                    records[:, : y - parameters] = forcing[:, interval]
                    records[:, y : y + states], records[:, y + states] = history[:, interval, :states], 0
                    history[:, interval + 1] = adaptive.solve_records(course, records)[:, 0]
                final, p = model.flat_functions().final, model.numpy_arguments(values)
                ends = [np.nan if np.isnan(last).any() else final(last[:states], p) for last in history[:, -1]]
            except Exception:  # the user's code, at a state or a time that the fixed steps do not meet
                if len(candidates) > 1:
                    return Exact(*map(np.concatenate, zip(*map(self._exact, candidates[:, None]), strict=True)))
                ends = [np.nan]
        return Exact(history[:, :, states].sum(axis=1) + ends, history[:, :, :states].transpose(0, 2, 1))

    @property
    def _rows(self) -> flow.Rows:
        """The cost is one more state. The controls are their values, their slopes, and the interval's first time."""
        states, controls, parameters, _ = self._compiled.shape
        return flow.Rows.of(states + 1, 0, 2 * controls + 1, parameters)

    def _address(self) -> int:
        model, tracer, (states, controls, _, _) = self._model, self._compiled.tracer, self._compiled.shape
        if not self._compiled.programs:
            law, key = translate_model(model.code.call)
            state, slopes = ("".join(f"{name}[{k}], " for k in range(states)) for name in ("state", "slopes"))
            control = "".join(f"control[{k}] + t * control[{controls + k}], " for k in range(controls))
            call = f"slopes, cost = law(({state}), ({control}), p, control[{2 * controls}] + t); return {slopes}cost"
            bodies = "return 0.0,", call, "return 0.0,"
            return compiled_from_source(model, self._values, self._rows, bodies, {"law": law}, key)

        def rates(symbols: Symbols) -> list[Any]:
            state, forcing, p, t = symbols
            control = [forcing[k] + t * forcing[controls + k] for k in range(controls)]
            slopes, cost = tracer.functions.law(state[:states], control, p, forcing[-1] + t)
            return [*slopes, cost]

        nothing = tracer.program(model.code, lambda symbols: ())
        programs = nothing, tracer.program(model.code, rates, 1, controls + 1), nothing
        key = digest(programs, self._rows)
        return address_of(once(key, lambda: flow.build_traced_flow(programs, self._rows, key)), flow.FLOW_ARGUMENTS)
