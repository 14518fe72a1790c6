"""The flows of a compartment model: between which entries of the states each goes, and the `x` that its rate reads."""

import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.models.grouping import Grouping
from hpcopt.parameters.arrays import entry_names, in_words
from hpcopt.system.chance.flows import Transition
from hpcopt.system.graph import Expression
from hpcopt.usercode import diagnosis
from hpcopt.usercode.callables import adapt

Side = str | Mapping[str, int] | None
_FORM = "expected (from, to, rate), as in ('S', 'I', lambda x, p: p.beta * x.S * x.I)"


class Named(tuple[Any, ...]):
    """The states, which unpack as in any model. They can also be read by name, as can the counters and controls."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"x has no {name} here. {suggest(name, vars(self))}")


class Naming:
    def __init__(self, states: Collection[str], counters: Collection[str], controls: Collection[str]) -> None:
        self._names, self._states = [*states, *counters, *controls], len(states)

    def x(self, state: Sequence[Any], control: Sequence[Any] = ()) -> Named:
        """`state` has the counters after the states."""
        x = Named(state[: self._states])
        vars(x).update(zip(self._names, (*state, *control), strict=False))
        return x


class Flow:
    """A flow has a transition for each entry of its states. One between a vector and a number is broadcast."""

    def __init__(self, name: Any, given: Any, states: Grouping, parameters: Collection[str]) -> None:
        self.name, key = name, f"flows[{shorten(name)}]"
        if not isinstance(given, list | tuple) or len(given) != 3:
            raise InputError(f"{key} = {shorten(given)}: {_FORM}")
        self.sides = source, target = _side(given[0], key), _side(given[1], key)
        if source == target:
            raise InputError(f"{key} has the same from and to, so it changes nothing")
        self.rate = adapt(given[2], f"the rate of {key}", ("x", "p", "t"), 1, parameters)
        places = {one: _places(one, states, key) for one in (*source, *target)}
        try:
            self.shape = np.broadcast_shapes(*(one.shape for one in places.values()))
        except ValueError:
            found = " and ".join(f"{one} has {in_words(place.shape)}" for one, place in places.items())
            raise InputError(f"{key} joins states of different sizes: {found}") from None
        self.entries, self.transitions = entry_names(name, self.shape), []
        for entry in np.ndindex(self.shape):
            at = {one: int(np.broadcast_to(place, self.shape)[entry]) for one, place in places.items()}
            changes = dict.fromkeys(at.values(), 0)
            for one in places:
                changes[at[one]] += target.get(one, 0) - source.get(one, 0)
            needs = tuple((at[one], count) for one, count in source.items())
            self.transitions.append(Transition(needs, tuple(pair for pair in changes.items() if pair[1])))

    def flat(self, rate: Any) -> list[Any]:
        """Return the rate of each transition, from what the user's function has returned."""
        entries = np.asarray(rate, object)
        if entries.shape not in ((), self.shape):
            found = in_words(entries.shape)
        elif odd := [one for one in entries.flat if not (isinstance(one, Expression) or diagnosis.is_number(one))]:
            found = diagnosis.describe(odd[0])
        else:
            return list(np.broadcast_to(entries, self.shape).flat)
        raise InputError(f"the rate of {self.name} must be {in_words(self.shape)}, but is {found}\n{self.rate.place}")


class Balance:
    """Adds up the flows into the rate of change of each state."""

    def __init__(self, flows: Sequence[Flow], transitions: Sequence[Transition], states: Grouping) -> None:
        self._flows, self._transitions, self._states = flows, transitions, states

    def flat(self, rates: Sequence[Any]) -> list[Any]:
        return [entry for flow, rate in zip(self._flows, rates, strict=True) for entry in flow.flat(rate)]

    def changes(self, rates: Sequence[Any]) -> tuple[Any, ...]:
        totals: dict[int, Any] = {}
        for transition, rate in zip(self._transitions, self.flat(rates), strict=True):
            for state, change in transition.changes:
                term = 1.0 * rate if abs(change) == 1 else float(abs(change)) * rate
                if state in totals:
                    totals[state] = totals[state] + term if change > 0 else totals[state] - term
                else:
                    totals[state] = term if change > 0 else -term
        parts = self._states.grouped([totals.get(state, 0.0) for state in range(self._states.size)], _objects)
        return tuple(part.tolist() if isinstance(part, np.ndarray) else part for part in parts)


def _objects(entries: Sequence[Any]) -> np.ndarray:
    return np.array(entries, object)


def _side(given: Any, key: str) -> dict[str, int]:
    counts = {} if given is None else {given: 1} if isinstance(given, str) else given
    if not isinstance(counts, Mapping):
        raise InputError(f'{key} has {shorten(given)}: expected a state, None, or a dict of counts such as {{"P": 2}}')
    for name, count in counts.items():
        if isinstance(count, bool) or not isinstance(count, numbers.Real) or float(count) < 1 or float(count) % 1 != 0:
            raise InputError(f"{key} has {shorten(count)} of {name}: expected a whole number, 1 or more")
    return {name: int(count) for name, count in counts.items()}


def _places(name: str, states: Grouping, key: str) -> np.ndarray:
    """Return where a state, or one entry such as `S[2]`, lies among all the entries."""
    if name not in states.shapes and name not in states.names:
        raise InputError(f"{key} names the unknown state {shorten(name)}. {suggest(str(name), states.shapes)}")
    entries = states.entries.get(name, [name])
    return np.reshape([states.names.index(one) for one in entries], states.shapes.get(name, ()))
