"""A model's events in plain Python, along fixed steps. This is written apart from the compiled form, to check that."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.introspection.tracebacks import quote
from hpcopt.models.base import Model
from hpcopt.models.building import Arguments, effect_part, level_part
from hpcopt.stepping.segments import MOST_IN_A_STEP
from hpcopt.usercode.arguments import Values
from hpcopt.usercode.copying import uncompiled

_BISECTIONS = 45
Inputs = Callable[[float], Any]  # This gives the control and the time after a share of a step.


class Jumps:
    """A memory lists each event's count and whether it is armed; see system/events.py."""

    def __init__(self, model: Model, p: Any, moment: float) -> None:
        """An event that is no more than a `moment` ahead is due."""
        self._model, self._p, self._moment, self._prepare = model, p, moment, functools.cache(uncompiled)
        self._times = [np.append(event.checked_times(p), np.inf) for event in model.events]
        if not model.is_continuous:
            self._times = [np.ceil(times * (1 - 1e-12)) for times in self._times]

    @classmethod
    def along(cls, model: Model, values: Values) -> "Jumps":
        grid = model.time_grid(values)
        return cls(model, model.numpy_arguments(values), 1e-13 * grid.steps * grid.step_length)

    def happen(self, state: Any, memory: list[float], t: Any) -> tuple[Any, list[int]]:
        """Let the events happen that are due, and update the memory. Return the state, and the events' numbers."""
        model, happened = self._model, []
        for number, is_above in enumerate(self._are_above(state, t)):
            k, given = (
                int(memory[2 * number]),
                Arguments(list(state), [], self._p, t + self._moment * model.is_continuous),
            )
            if (is_above and memory[2 * number + 1]) or self._next_time(number, memory) <= t + self._moment:
                state = np.array(
                    effect_part(model.events[number], model, self._prepare, np.array, given._replace(k=k)), float
                )
                happened.append(number)
                memory[2 * number] += 1
            memory[2 * number + 1] = not is_above
        return state, happened

    def step(self, rates: Any, state: Any, memory: list[float], inputs: Inputs, length: float) -> tuple[Any, float]:
        """Take a step, which may have no length, and return the state and the cost. The memory is updated."""
        model, start, done, total, count = self._model, inputs(0)[1], 0.0, 0.0, 0

        def reach(share: float) -> Any:
            def inner(part: float) -> Any:
                return inputs(done + part * (share - done))

            return model.advance(rates, state, inner, self._p, (share - done) * length)

        def is_met(share: float) -> bool:
            are_above = self._are_above(reach(share)[0], start + share * length)
            return any(is_above and is_armed for is_above, is_armed in zip(are_above, memory[1::2], strict=True))

        while done < 1:
            high = 1.0
            if length and model.is_continuous:
                soonest = min(self._next_time(number, memory) for number in range(len(model.events)))
                low, high = done, min(high, (soonest - start) / length)
                for _ in range(_BISECTIONS if any(event.when for event in model.events) and is_met(high) else 0):
                    low, high = (low, (low + high) / 2) if is_met((low + high) / 2) else ((low + high) / 2, high)
            state, cost = reach(high) if length else (state, 0.0)
            done, total, happened = high, total + cost, [0]
            t = start + done * length if model.is_continuous else start + int(length)
            while happened:
                state, happened = self.happen(state, memory, t)
                if (count := count + bool(happened)) > MOST_IN_A_STEP:
                    advice = ". If they do end, raise problem.substeps" * model.is_continuous
                    raise InputError(
                        f"events happen without end: over {MOST_IN_A_STEP}, which is the limit, within the step that "
                        f"ends at t = {start + length:.6g}{advice}\n{quote(*model.events[happened[0]].place)}"
                    )
        return state, total

    def _next_time(self, number: int, memory: Sequence[float]) -> float:
        return float(self._times[number][min(int(memory[2 * number]), len(self._times[number]) - 1)])

    def _are_above(self, state: Any, t: Any) -> list[bool]:
        given, model = Arguments(list(state), [], self._p, t), self._model
        return [
            bool(one.when and level_part(one, model, self._prepare, np.array, given)[0] > 0) for one in model.events
        ]
