"""A model with controls, compiled for one set of shapes of its parameters.

numba compiles a plain model's own code. Any other is traced, and so is every model whose gradient is wanted.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from hpcopt.kernels import dynamics, passes
from hpcopt.kernels.cache import digest, once
from hpcopt.kernels.memory import LANES
from hpcopt.kernels.passes import PASS_ARGUMENTS, Passes, Programs
from hpcopt.kernels.space import address_of
from hpcopt.kernels.user_code import translate_model, uncompiled
from hpcopt.models import interpreter
from hpcopt.models.base import Model
from hpcopt.models.programs import Tracer, Untraced, may_be_traced
from hpcopt.usercode import diagnosis
from hpcopt.usercode.arguments import Values, array_entries, flatten


class Trajectory(NamedTuple):
    cost: float
    states: np.ndarray  # (state, time)


class CompiledModel:
    @classmethod
    def of(cls, model: Model, values: Values) -> "CompiledModel":
        found: CompiledModel = model.by_shapes("controls", values, lambda: cls(model, values))
        return found

    def __init__(self, model: Model, values: Values) -> None:
        """Runs the user's code, and compiles nothing yet."""
        self._model, self._values, self.tracer = model, values, Tracer(model, values)
        self.shape = dynamics.Shape(
            model.states.size, model.controls.size, len(flatten(model.arguments(values))), model.is_continuous
        )
        low, high, _ = np.array(model.bounds(values))
        self.paths, self.ends = interpreter.first_step(model, values, (low + high) / 2)
        is_wanted = model.needs_tracing or model.is_constrained
        programs = self.programs if is_wanted or may_be_traced(model) else None
        self.is_traced = bool(programs and (is_wanted or self.tracer.is_worth_it(programs[:3])))

    @functools.cached_property
    def programs(self) -> Programs | None:
        """None if the model cannot be traced, and need not be."""
        try:
            return self._traced()
        except Untraced:
            if self._model.needs_tracing:
                raise
            return None

    def constraints(self, values: Values) -> np.ndarray:
        """For each value of a constraint, the number of that constraint."""
        paths = np.tile(np.arange(self.paths), self._model.clock(values).ticks + 1)
        return np.append(paths, self.paths + np.arange(self.ends))

    def numbers(self, values: Values) -> np.ndarray:
        model, p = self._model, self._model.arguments(values)
        header = [*model.clock(values), self.paths, self.ends]
        return np.concatenate([[*header, *model.initial_state(values), *flatten(p)], array_entries(p)])

    @functools.cached_property
    def cost(self) -> Any:
        """The kernel that takes COST_ARGUMENTS."""
        return self._from_programs(passes.build_cost) if self.is_traced else self._from_code(dynamics.build_cost)

    @functools.cached_property
    def address(self) -> int:
        return address_of(self.cost)

    def passes(self, values: Values, is_backward: bool = True) -> Passes | None:
        """None if the model cannot be traced."""
        if not self.programs:
            return None
        numbers, (states, _, parameters, _) = self.numbers(values), self.shape
        own = numbers[dynamics.HEADER : dynamics.HEADER + states + parameters]
        tape_rows = (self._model.clock(values).ticks * self.programs.stages + 1) * states
        return Passes(self._forward, self._backward if is_backward else 0, numbers, own, tape_rows, self._has_kinks)

    def trajectory(self, values: Values, candidate: np.ndarray) -> Trajectory:
        states, ticks = self.shape.states, self._model.clock(values).ticks
        try:
            if self.is_traced and self.programs and (forward := self.passes(values, is_backward=False)):
                found, tape, _ = passes.one_candidate(forward, candidate, (ticks + 1) * self.paths + self.ends)
                if found[0] == -np.inf:
                    return Trajectory(self.retrace(values, candidate)[0], np.full((states, ticks + 1), np.nan))
                return Trajectory(float(found[0]), tape.reshape(-1, states)[:: self.programs.stages].T.copy())
            block, history = np.empty(len(candidate) * LANES), np.empty((ticks + 1, states))
            block[::LANES] = candidate
            return Trajectory(self._trace(block, self.numbers(values), history), history.T)
        except diagnosis.COMPILE_ERRORS:
            raise
        except Exception as error:
            raise diagnosis.retraced(error, functools.partial(self.retrace, values), candidate[None]) from None

    def retrace(self, values: Values, candidate: np.ndarray) -> np.ndarray:
        return interpreter.follow(self._model, self._model.flat_functions(uncompiled), values, candidate)

    def _traced(self) -> Programs:
        model, program, (law, final, path, ends) = self._model, self.tracer.program, self.tracer.functions

        def step(symbols: Any) -> list[Any]:
            following, cost = law(*symbols)
            return [*following, cost]

        def last(symbols: Any) -> list[Any]:
            return [final(symbols.state, symbols.p), *(ends(symbols.state, symbols.p) if ends else ())]

        if model.ends:  # by itself first, so that a message names it
            program(model.ends, lambda symbols: ends(symbols.state, symbols.p))
        constraints = program(model.path or model.code, lambda symbols: path(*symbols) if path else ())
        return Programs(program(model.code, step), constraints, program(model.final, last), *self.shape)

    def _from_programs(self, build: Any) -> Any:
        key = self._programs_key + build.__name__
        return once(key, lambda: build(self.programs, key))

    def _from_code(self, build: Any) -> Any:
        (reader, reader_key), translated = self._model.reader(self._values, 1), self._translated
        key = digest([one and one.key for one in translated], self.shape, reader_key, build.__name__)
        functions = dynamics.Functions(*(one and one.function for one in translated))
        return once(key, lambda: build(functions, self.shape, reader, key))

    @functools.cached_property
    def _translated(self) -> list[Any]:
        model = self._model
        return [one and translate_model(one.call) for one in (model.code, model.final, model.path, model.ends)]

    @functools.cached_property
    def _has_kinks(self) -> bool:
        return bool(self.programs and self.programs.has_kinks)

    @functools.cached_property
    def _programs_key(self) -> str:
        return digest(self.programs)

    @functools.cached_property
    def _trace(self) -> Any:
        return self._from_code(dynamics.build_trace)

    @functools.cached_property
    def _forward(self) -> int:
        return address_of(self._from_programs(passes.build_forward), PASS_ARGUMENTS)

    @functools.cached_property
    def _backward(self) -> int:
        return address_of(self._from_programs(passes.build_backward), PASS_ARGUMENTS)
