"""Makes many runs of a model that draws random numbers, for several sets of parameters at once."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.introspection.tracebacks import describe_error, locate, quote
from hpcopt.kernels.distributions import MOST_COUNT
from hpcopt.models.base import MOST_STEPS, Model
from hpcopt.models.chance import process_of
from hpcopt.models.compartments import BINOMIAL, GILLESPIE, FlowModel
from hpcopt.simulation import interpreter
from hpcopt.stepping.replicates import Machine, Replicates, simulate
from hpcopt.system.chance import process
from hpcopt.system.chance.flows import JUST_AFTER
from hpcopt.system.chance.process import Needs
from hpcopt.system.events import MOST_EVENTS
from hpcopt.usercode.arguments import Values, array_entries, flatten

_MOST_BINOMIAL_STEPS = 100 * MOST_STEPS
# A binomial step is too coarse above this share of the mean stay in a state. That stay is then over 21 % too long.
_COARSE, _FINE = 0.4, 0.2
NO_CONTROLS = np.empty(0)


class Scenario(NamedTuple):
    """All that the runs at one set of parameters start from. Those with an equal `kind` can share the lanes."""

    values: Values
    candidate: np.ndarray  # This has the controls at all steps, or none if they are idle.
    machine: Machine
    arrays: np.ndarray
    column: np.ndarray
    draws: list[str]  # Each of a step's draws has a message for wrong arguments.

    @property
    def kind(self) -> tuple[int, bytes]:
        return self.machine.address, self.arrays.tobytes()


class Coarseness(NamedTuple):
    flow: int  # This transition is the worst.
    turnover: float  # A step lasts so many times the mean stay in its source.
    needed: float  # This dt has been tried and is fine. It is NaN if none was found.


def _simulated(
    machine: Machine, arrays: np.ndarray, columns: np.ndarray, points: np.ndarray, keys: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    reports, ends = np.empty((len(keys), machine.values, len(times))), np.zeros((len(keys), machine.moving))
    simulate(machine, Replicates(arrays, columns, points, keys, len(keys), times, len(times), reports, ends))
    return reports, ends


class Replicator:
    def __init__(self, model: Model) -> None:
        self.model = model

    def scenario(
        self, values: Values, needs: Needs, candidate: np.ndarray = NO_CONTROLS, finish: float | None = None
    ) -> Scenario:
        """`finish` is the last time that is wanted, which by default is the model's own."""
        model, p = self.model, self.model.arguments(values)
        start, arrays = self.initial_values(values, needs.rounds or needs.expected), array_entries(p)
        controls, grid = start[model.states.size :], model.time_grid(values) if needs.cost else None
        if len(candidate):
            assert grid
            controls, rows = candidate[: len(controls)], candidate.reshape(grid.control_rows, -1)
            if (rows != controls).any():
                needs = needs._replace(knots=(len(arrays), len(rows), grid.is_linear))
                arrays = np.append(arrays, candidate)
        purpose = f"process {values['method'] if model.is_continuous else ''} {needs}"
        machine, draws = model.by_shapes(purpose, values, lambda: self._compiled(values, needs))
        finish = finish if finish is not None else values["duration"] if model.is_continuous else values["horizon"] - 1
        settings = [values["dt"], values["event_limit"]] if model.is_continuous else [1, math.inf]
        settings += [finish or 1, *((grid.substeps * grid.step_length, grid.step_length) if grid else (1, 1))]
        column = np.zeros(machine.given)
        column[process.FIRST :][: model.states.size] = start[: model.states.size]
        column[machine.moving :] = [*flatten(p), *settings, *controls]
        return Scenario(values, candidate, machine, arrays, column, draws)

    def _compiled(self, values: Values, needs: Needs) -> tuple[Machine, list[str]]:
        built, draws = process_of(self.model, values, needs)
        return Machine.of(built), draws

    def initial_values(self, values: Values, may_have_fractions: bool = False) -> np.ndarray:
        """Return the initial state and the idle controls."""
        start = np.array(self.model.start_values(values))
        counts = start[: self.model.states.size if self.model.is_continuous else 0]
        counts[:] = self.check_counts(values, counts, may_have_fractions)
        return start

    def check_counts(self, values: Values, counts: np.ndarray, may_have_fractions: bool = False) -> list[float]:
        """Refuse initial counts of compartments that cannot be. Return them without their errors of rounding."""
        found = counts.tolist() if self.model.is_continuous else []
        for place, count in enumerate(found):
            if 0 <= count <= MOST_COUNT and abs(count - round(count)) <= 1e-13 * count + 1e-9:
                found[place] = round(count)
            elif not (0 <= count <= MOST_COUNT and may_have_fractions):
                raise InputError(
                    f"{self.model.state_names[place]} begins at {count:.12g}, and method = {values['method']!r} counts "
                    "individuals: expected a whole number from 0 to 1e15. A function of p can use round(...)"
                )
        return found

    def check(self, values: Values, finish: float | None = None) -> None:
        if self.model.is_continuous and values["method"] == BINOMIAL:
            finish = values["duration"] if finish is None else finish
            if not 0.999 <= (steps := finish / values["dt"]) <= _MOST_BINOMIAL_STEPS:
                raise InputError(
                    f"problem.dt = {values['dt']:g} makes {steps:.3g} steps up to t = {finish:g}: expected from 1 to "
                    f"{_MOST_BINOMIAL_STEPS:,}"
                )

    def run(
        self, scenarios: Sequence[Scenario], points: np.ndarray, keys: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, dict[int, str]]:
        """Make a run for each key, of the scenario that `points` numbers. All must be of one kind.

        Return the reports, shaped (run, value, time), and the cause of each run that has failed.
        """
        machine, arrays, columns = scenarios[0].machine, scenarios[0].arrays, [one.column for one in scenarios]
        times, points = np.array(times, float), np.asarray(points, np.int64)
        reports, ends = _simulated(machine, arrays, np.array(columns), points, keys, times)
        failed = np.flatnonzero(ends[:, process.FAULT]).tolist()
        return reports, {run: self.failure(scenarios[points[run]], ends[run]) for run in failed}

    def under_controls(
        self, scenarios: Sequence[Scenario], keys: np.ndarray, times: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that gives the reports of these runs under any candidate. A run that fails has NaNs.

        The scenarios are of one kind, and were made with varying controls. There is one for each key, or one for all.
        """
        machine, arrays, columns = (
            scenarios[0].machine,
            scenarios[0].arrays,
            np.array([one.column for one in scenarios]),
        )
        points, is_varying = (
            np.arange(len(keys)) % len(scenarios),
            len(scenarios[0].candidate) > self.model.controls.size,
        )

        def run(candidate: np.ndarray) -> np.ndarray:
            (arrays[-len(candidate) :] if is_varying else columns[:, -len(candidate) :])[:] = candidate
            reports, ends = _simulated(machine, arrays, columns, points, keys, times)
            reports[ends[:, process.FAULT] != 0] = np.nan
            return reports

        return run

    def failure(self, scenario: Scenario, rows: np.ndarray) -> str:
        """Say why a run has failed, given its last rows."""
        model, fault, now = self.model, int(rows[process.FAULT]), float(rows[process.NOW])
        if fault < 0:
            return f"at t = {now:g}, {scenario.draws[-fault - 1]}"
        if fault >= process.EVENT_FAULTS:
            event, kind = divmod(fault - process.EVENT_FAULTS, 2)
            wanted = "a whole number, 0 or more. Use round(...) and min(...)" if model.is_continuous else "finite"
            cause = f"an event looks beyond an array, or gives a state a value that is not {wanted}"
            cause = f"{MOST_EVENTS:,} events have happened, which is the limit" if kind == process.ENDLESS else cause
            return f"at t = {now:.6g}, {cause}\n{quote(*model.events[event].place)}"
        try:
            with np.errstate(all="ignore"):
                return self._interpreted(scenario, rows)
        except Exception as error:
            return f"at t = {now:.6g}, the model raised {describe_error(error)[0]}\n{locate(error)}"

    def _interpreted(self, scenario: Scenario, rows: np.ndarray) -> str:
        model, values, now = self.model, scenario.values, float(rows[process.NOW])
        state, p = rows[process.FIRST :][: model.states.size], model.numpy_arguments(values)
        if rows[process.FAULT] == process.IN_REPORT:
            for output in model.outputs.values():
                output.call(model.states.grouped(state), p, rows[process.DUE] if model.is_continuous else int(now))
            return f"at t = {rows[process.DUE]:.6g}, an output looks beyond an array"
        if not isinstance(model, FlowModel):
            model.flat_functions().rates(state, self._controls(scenario, now), p, int(now))
            return (
                f"at t = {now:g}, {model.code.name} gives NaN or infinity, or looks beyond an array\n{model.code.place}"
            )
        now *= JUST_AFTER if values["method"] == BINOMIAL else 1
        rates = model.flow_rates(state, self._controls(scenario, now), p, now)
        flow, busiest = model.flow_entries[int(np.argmax(rates))]
        if found := model.flow_fault(rates, state, now):
            return found
        if values["method"] == GILLESPIE and rows[process.COUNT] >= values["event_limit"]:
            cause = f"the run has had {values['event_limit']:,} events by t = {now:.6g}, now mostly of {busiest}"
            return f'{cause}. Raise problem.event_limit, or take method = "binomial"\n{flow.rate.place}'
        if max(state.sum(), rates.max() * values["dt"]) > 0.1 * MOST_COUNT:
            return f"at t = {now:.6g}, {busiest} takes a count beyond 1e15, which is the limit\n{flow.rate.place}"
        flow, slowest = model.flow_entries[int(np.argmin(rates))]
        return f"at t = {now:.6g}, rounding takes the rate of {slowest} below 0. Use max(0, ...)\n{flow.rate.place}"

    def _controls(self, scenario: Scenario, t: float) -> np.ndarray:
        if not len(scenario.candidate):
            return scenario.column[len(scenario.column) - self.model.controls.size :]
        steps = t / self.model.time_grid(scenario.values).step_length
        return interpreter.inputs_of(self.model, scenario.values, scenario.candidate)(int(steps), steps % 1)[0]

    def coarseness(self, scenarios: Sequence[Scenario], finish: float) -> list[Coarseness | None]:
        """Judge the binomial steps of scenarios of one kind by their means, and try out a dt where they are coarse."""
        found: list[Coarseness | None] = [None] * len(scenarios)
        if not self.model.is_continuous or scenarios[0].values["method"] != BINOMIAL:
            return found
        steps = {number: one.values["dt"] for number, one in enumerate(scenarios)}
        while steps:
            rows, tried, steps = self._turnovers([scenarios[one] for one in steps], steps.values(), finish), steps, {}
            for (number, dt), row in zip(tried.items(), rows, strict=True):
                if row.max() > _COARSE:
                    found[number] = found[number] or Coarseness(int(row.argmax()), row.max(), np.nan)
                    # The shorter steps are to end wherever the present ones do.
                    if finish / (dt := dt / 2 ** math.ceil(math.log2(row.max() / _FINE))) <= MOST_STEPS:
                        steps[number] = dt
                elif coarse := found[number]:
                    found[number] = coarse._replace(needed=dt)
        return found

    def _turnovers(self, scenarios: Sequence[Scenario], steps: Iterable[float], finish: float) -> np.ndarray:
        """Return the mean turnover of each transition, when each scenario takes steps of its given length."""
        assert isinstance(self.model, FlowModel)
        means = [
            self.scenario(
                {**one.values, "dt": dt},
                Needs(cost=bool(len(one.candidate)), expected=True),
                one.candidate,
                finish,
            )
            for one, dt in zip(scenarios, steps, strict=True)
        ]
        reports, _ = self.run(means, np.arange(len(means)), np.zeros(len(means), np.uint64), np.array([finish]))
        sums = reports[:, -2 * len(self.model.transitions) :, 0]
        with np.errstate(all="ignore"):  # A flow that is unlikely to move anyone does no harm.
            return np.nan_to_num(np.where(sums[:, ::2] > 0.1, sums[:, 1::2] / sums[:, ::2], 0), posinf=0)
