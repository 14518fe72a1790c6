"""Lays out the several solves that one candidate of a fit needs, as records that follow one another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcopt.problems.fit.conditions import OF_THE_MODEL, Condition, Experiment
from hpcopt.problems.fit.request import FitRequest
from hpcopt.simulation.simulator import Simulator
from hpcopt.stepping import layout
from hpcopt.usercode.arguments import Values


class CandidateSolves(NamedTuple):
    """The records of one candidate. Those of the steady states from which others begin come first."""

    record: np.ndarray
    slots: list[tuple[int, int]]  # Each pair is a place in the record and the variable that goes there.
    times: np.ndarray  # Each solve has a row, which is padded with its last time.
    is_moved: np.ndarray  # This flags, for each variable, the solves whose states may depend on it.


class ExperimentLayout:
    def __init__(self, request: FitRequest, simulator: Simulator, columns: Sequence[Experiment]) -> None:
        self._request, self._simulator = request, simulator
        sources = [self._source(one) for one in columns if one.after]
        self._experiments = list(dict.fromkeys([*sources, *columns]))
        self.of_column = np.array(list(map(self._experiments.index, columns)))
        self.is_steady = np.array([one.is_steady for one in self._experiments])

    def _source(self, experiment: Experiment) -> Experiment:
        # A model's own steady state is reached under the rest of the experiment's condition.
        if experiment.after == OF_THE_MODEL and isinstance(experiment.condition, str):
            return Experiment((experiment.condition, OF_THE_MODEL), None, True)
        return Experiment(experiment.after, None, True)

    def _condition(self, experiment: Experiment) -> Condition:
        names = experiment.condition if isinstance(experiment.condition, tuple) else [experiment.condition]
        return {key: value for name in names if name for key, value in self._request.conditions[name].items()}

    def solves(
        self, whole: Values, variables: Sequence[str], wanted: Sequence[np.ndarray], span: float
    ) -> CandidateSolves:
        """Each solve gives its `wanted` times. A steady state is first looked for after the `span` of time."""
        simulator, request, scalar = self._simulator, self._request, self._simulator.scalar
        wanted = [np.array([span or 1.0]) if is_so else own for own, is_so in zip(wanted, self.is_steady, strict=True)]
        wanted = [own if len(own) else np.zeros(1) for own in wanted]
        width, entries = max(map(len, wanted)), {name: entry for entry, name in enumerate(variables)}
        records, slots = [], list[tuple[int, int]]()
        # A fit without conditions repeats every solve, so that its results keep their last bits.
        is_moved = np.full((len(variables), len(wanted)), int(not request.conditions))
        moving = simulator.moving(whole) if request.conditions else set()
        for number, experiment in enumerate(self._experiments):
            condition = self._condition(experiment)
            changed = {name: whole[one] if isinstance(one, str) else one for name, one in condition.items()}
            records.append(record := simulator.fresh_record({**whole, **changed}))
            record[scalar(layout.TIMES)] = number * width
            record[scalar(layout.GOAL)] = layout.STEADY if experiment.is_steady else layout.TIMED
            lead = whole[request.lead] if isinstance(request.lead, str) else request.lead
            record[scalar(layout.LEAD)] = lead or 0
            for name, slot in simulator.slots.items():
                if (entry := entries.get(str(condition.get(name, name)))) is not None:
                    slots.append((number * len(record) + slot, entry))
                    is_moved[entry, number] |= name in moving
            if request.lead in entries:
                slots.append((number * len(record) + scalar(layout.LEAD), entries[request.lead]))
                is_moved[entries[request.lead], number] = 1
            if experiment.after:
                source = self._experiments.index(self._source(experiment))
                is_moved[:, number] |= is_moved[:, source]
                simulator.begin_after(whole, record, number - source, condition.keys())
        times = np.array([np.pad(own, (0, width - len(own)), "edge") for own in wanted])
        return CandidateSolves(np.concatenate(records), slots, times, is_moved)

    def __len__(self) -> int:
        return len(self._experiments)
