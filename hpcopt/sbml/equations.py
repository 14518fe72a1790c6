"""Chooses the states of a network, and computes its formulas from those, the parameters and the time."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.sbml.formulas import INITIAL, OPERATIONS, PARAMETER, RATE, STATE, TIME, Formula, parts_of
from hpcopt.sbml.network import SbmlNetwork
from hpcopt.system.tracing.symbols import untyped_number


class NetworkEquations:
    """A species is held as an amount if its compartment can change in size, or if the model `counts` molecules."""

    def __init__(self, network: SbmlNetwork, counts: bool) -> None:
        self.network, self.changes = network, dict[str, list[tuple[float, Formula]]]()
        for name, reaction in network.reactions.items():
            for sign, side in ((-1.0, reaction.reactants), (1.0, reaction.products)):
                for species, count in (one for one in side if not network.species[one[0]].is_fixed):
                    self.changes.setdefault(species, []).append((sign, ("multiply", count, name)))
        jumping = {name for event in network.events.values() for name in event.assignments}
        moving = {*self.changes, *network.rate_rules, *jumping}
        self.ids = [name for name in dict.fromkeys([*network.shown, *network.initial]) if name in moving]
        self.resized = {  # Each of these species is a concentration, in a compartment whose size may change.
            name: home
            for name, (home, _, _) in network.species.items()
            if home and (home in moving or home in network.assigned) and name not in network.assigned
        }
        self.homes = {  # Each of these is held as an amount.
            name: home
            for name, (home, _, _) in network.species.items()
            if home and name not in network.rate_rules and (name in self.resized or (counts and name in moving))
        }
        self.names = [self._free(f"{name}_amount") if name in self.homes else name for name in self.ids]
        self.at_start = {**network.initial, **network.assigned}
        held: dict[str, Formula] = {name: (INITIAL, self.held(name, name)) for name in network.initial}
        held |= {name: (STATE, place) for place, name in enumerate(self.ids)}
        self.later = held | {name: ("divide", held[name], home) for name, home in self.homes.items()} | network.assigned

    def _free(self, name: str) -> str:
        return self._free(f"{name}_") if name in self.network.ids else name

    def held(self, name: str, value: Formula) -> Formula:
        """Return what is held of a quantity that has this value."""
        return ("multiply", value, self.homes[name]) if name in self.homes else value

    def slope(self, name: str) -> Formula:
        """Return the rate of change of what is held of a quantity."""
        if name in self.network.rate_rules:
            return self.network.rate_rules[name]
        if name not in self.changes:
            return 0.0
        gains, losses = (("add", *(term for sign, term in self.changes[name] if sign == side)) for side in (1, -1))
        home, _, factor = self.network.species[name]
        total = ("multiply", ("subtract", gains, losses), factor)
        return ("divide", total, home) if home and name not in self.homes else total

    def rate_of(self, name: str) -> Formula:
        """Return the rate of change of what an id means."""
        if name in self.network.assigned or name not in self.later:
            raise InputError(f"{self.network.path}: the model has rateOf({name}), which no reaction or rate rule gives")
        if home := self.homes.get(name):
            return "divide", ("subtract", self.slope(name), ("multiply", name, (RATE, home))), home
        return self.slope(name)

    def reads(self, formulas: Iterable[Formula]) -> set[Formula]:
        """Return the ids, the parameters and the time that some formulas depend on, at the start or later."""
        found, waiting = set[Formula](), list(formulas)
        while waiting:
            for part in parts_of(waiting.pop()):
                is_leaf = isinstance(part, str) or (isinstance(part, tuple) and part[0] in (PARAMETER, RATE, "time"))
                if is_leaf and part not in found:
                    found.add(part)
                    waiting += [some[part] for some in (self.at_start, self.later) if part in some]
                    waiting += [self.rate_of(part[1])] if isinstance(part, tuple) and part[0] == RATE else []
        return found


class Scope:
    """The value of every id at one time. `state` is None at the start, where all follows from the parameters."""

    def __init__(self, equations: NetworkEquations, state: Sequence[Any] | None, p: Any, t: Any) -> None:
        self._equations, self._state, self._p, self._t = equations, state, p, untyped_number(t)
        self._meanings: Mapping[str, Formula] = equations.at_start if state is None else equations.later
        self._known = dict[str, Any]()

    @functools.cached_property
    def _start(self) -> "Scope":
        return self if self._state is None else Scope(self._equations, None, self._p, 0.0)

    @np.errstate(all="ignore")
    def values(self, formulas: Iterable[Formula]) -> tuple[Any, ...]:
        return tuple(map(self._value, formulas))

    def _value(self, formula: Formula) -> Any:
        if isinstance(formula, str):
            return self._named(formula)
        if not isinstance(formula, tuple):
            return formula
        operation, *operands = formula
        if operation == PARAMETER:
            return untyped_number(getattr(self._p, operands[0]))
        if operation == STATE:
            assert self._state is not None
            return untyped_number(self._state[operands[0]])
        if operation == RATE:
            return self._value(self._equations.rate_of(operands[0]))
        if operation == INITIAL:
            return self._start._value(operands[0])
        return self._t if formula == TIME else OPERATIONS[operation](*map(self._value, operands))

    def _named(self, name: str) -> Any:
        if name not in self._known:
            if name not in self._meanings:
                raise InputError(
                    f"{self._equations.network.path}: a formula has {name}, which the model does not define"
                )
            self._known[name] = None
            self._known[name] = self._value(self._meanings[name])
        if self._known[name] is None:
            raise InputError(f"{self._equations.network.path}: the formula for {name} depends on {name} itself")
        return self._known[name]
