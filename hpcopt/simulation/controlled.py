"""Runs a model with controls along its fixed steps. One simulator serves one set of shapes of the array parameters."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.models.base import Model
from hpcopt.models.building import ModelSystem, places_of
from hpcopt.simulation import interpreter
from hpcopt.stepping import fixed
from hpcopt.stepping.adjoint import Sweeps, adjoint_address
from hpcopt.stepping.schedule import HEADER
from hpcopt.system.graph import CONTROLS, PARAMETERS, STATES
from hpcopt.usercode import diagnosis
from hpcopt.usercode.arguments import Values, array_entries, flatten
from hpcopt.usercode.copying import uncompiled


class Trajectory(NamedTuple):
    cost: float
    states: np.ndarray  # These are shaped (state, time).


class ControlledSimulator:
    @classmethod
    def of(cls, model: Model, values: Values, free: Sequence[str] = ()) -> "ControlledSimulator":
        """`free` are entries of arrays, such as `beta[2]`, in which lanes may differ."""
        found: ControlledSimulator = model.by_shapes(f"controls {list(free)}", values, lambda: cls(model, values, free))
        return found

    def __init__(self, model: Model, values: Values, free: Sequence[str]) -> None:
        """Run and trace the user's code, but compile nothing yet."""
        low, high, _ = np.array(model.bounds(values))
        self._model, (self.paths, self.ends) = model, interpreter.first_step(model, values, (low + high) / 2)
        self.system = system = ModelSystem(model, values, free, (self.paths, self.ends))
        self._free = free
        self._programs = system.rates, system.path, system.final
        self.is_traced = not any(program.opaque_calls for program in self._programs)
        self.is_traced &= all(event.is_traced for event in system.events)

    def constraints(self, values: Values) -> np.ndarray:
        """Return the number of the constraint that each value belongs to."""
        paths = np.tile(np.arange(self.paths), self._model.time_grid(values).steps + 1)
        return np.append(paths, self.paths + np.arange(self.ends))

    def numbers(self, values: Values) -> np.ndarray:
        model, p = self._model, self._model.arguments(values)
        entries, first = array_entries(p), [*model.time_grid(values), *model.initial_state(values), *flatten(p)]
        return np.concatenate([first, entries[places_of(p, self._free)], entries])

    def places_of(self, values: Values, names: Sequence[str]) -> list[int]:
        """Return where these parameters and free entries lie among a lane's own numbers."""
        fields = self._model.arguments(values)._asdict().items()
        own = [*self._model.state_names, *(name for name, value in fields for _ in flatten(value)), *self._free]
        return [own.index(name, self._model.states.size) for name in names]

    @functools.cached_property
    def has_plain_cost(self) -> bool:
        """Whether the cost depends on nothing in which lanes may differ but the controls."""
        sources = self.system.rates.sources(self.system.sizes.states) | self.system.final.sources(0)
        return self.is_traced and not self.system.events and not {group for group, _ in sources} & {STATES, PARAMETERS}

    @functools.cached_property
    def cost_address(self) -> int:
        return fixed.cost_address(self.system)

    def sweeps(self, values: Values) -> Sweeps | None:
        """Return None if the model has no exact gradient, because some of its code could not be traced."""
        return self.any_sweeps(values) if self.is_traced else None

    def any_sweeps(self, values: Values) -> Sweeps:
        """The address of the adjoint sweep is 0 if there is none."""
        numbers, (states, _, parameters) = self.numbers(values), self.system.sizes
        own, rows = numbers[HEADER:][: states + parameters], fixed.tape_rows(self.system, self._model.time_grid(values))
        return Sweeps(self._forward, self._adjoint if self.is_traced else 0, numbers, own, rows, self._has_kinks)

    def solve(self, values: Values, candidate: np.ndarray) -> fixed.FixedSolve:
        """Return a candidate's solve, which has not yet advanced."""
        return fixed.FixedSolve(self.system, self._forward, self.numbers(values), candidate)

    def trajectory(self, values: Values, candidate: np.ndarray) -> Trajectory:
        solve = self.solve(values, candidate)
        try:
            states = solve.advance()[0].T.copy()
            if solve.cost == -np.inf or (self.system.events and np.isnan(solve.cost)):
                return Trajectory(self.retrace(values, candidate)[0], np.full(states.shape, np.nan))
        except InputError:
            raise
        except Exception as error:
            raise diagnosis.retraced(error, functools.partial(self.retrace, values), candidate[None]) from None
        return Trajectory(solve.cost, states)

    def retrace(self, values: Values, candidate: np.ndarray) -> np.ndarray:
        return interpreter.follow(self._model, self._model.flat_functions(uncompiled), values, candidate)

    @functools.cached_property
    def _has_kinks(self) -> bool:
        programs = *self._programs, *(event.effect for event in self.system.events)
        has_conditions = not all(event.is_timed for event in self.system.events)
        return has_conditions or any(program.has_kinks((STATES, CONTROLS)) for program in programs)

    @functools.cached_property
    def _forward(self) -> int:
        return fixed.forward_address(self.system)

    @functools.cached_property
    def _adjoint(self) -> int:
        return adjoint_address(self.system)
