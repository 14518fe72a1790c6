"""SBML's events as hpcopt's."""

import functools
from collections.abc import Sequence
from typing import Any

from hpcopt.errors import InputError
from hpcopt.models.events import Event
from hpcopt.sbml.equations import NetworkEquations, Scope
from hpcopt.sbml.formulas import RELATIONS, TIME, Formula, parts_of
from hpcopt.sbml.network import SbmlEvent
from hpcopt.system.events import EventRules
from hpcopt.system.graph import both, divide, either, where

_LATER = 1 + 1e-11  # The solver takes times that are closer together than this for the same.


def events_of(equations: NetworkEquations) -> list[Event]:
    network, events = equations.network, []
    for name, one in network.events.items():
        for part in parts_of(one.trigger):
            if isinstance(part, tuple) and part[0] in RELATIONS[-2:] and TIME in part:
                fault = "an event whose trigger tests the time for equality. Write it with >= instead"
                raise InputError(f"{network.path}, line {network.lines[name]}: the model has {fault}")
        trigger = functools.partial(_trigger, _Bound(equations, [one]))
        events.append(event := Event(functools.partial(_effect, _Bound(equations, [one])), when=trigger))
        event.place = str(network.path), network.lines[name]
        event._rules = EventRules(not one.uses_trigger_values, one.persists, may_accumulate=True)
    # An Event waits for its condition to rise, so another makes those happen whose triggers turn true at the start.
    early = [one for one in network.events.values() if not one.was_true or TIME in equations.reads([one.trigger])]
    if early:
        events.insert(0, Event(functools.partial(_at_the_start, _Bound(equations, early)), at=0))
        events[0].place = events[1].place
    return events


class _Bound:
    def __init__(self, equations: NetworkEquations, events: list[SbmlEvent]) -> None:
        self.equations = equations
        self.events = [one._replace(trigger=_strict(one.trigger)) for one in events]

    def holds(self, event: SbmlEvent, state: Sequence[Any], p: Any, t: Any) -> Any:
        return Scope(self.equations, state, p, t).values([("logical_or", event.trigger)])[0]

    def after(self, event: SbmlEvent, seen: Sequence[Any], state: Sequence[Any], p: Any, t: Any) -> tuple[Any, ...]:
        """Apply the assignments to a state. They are computed from the one that was `seen`."""
        equations, ids = self.equations, self.equations.ids
        formulas = [equations.held(name, value) for name, value in event.assignments.items()]
        new = dict(zip(event.assignments, Scope(equations, seen, p, t).values(formulas), strict=True))
        before = Scope(equations, state, p, t)
        following = [new.get(name, old) for name, old in zip(ids, before.values(_states(ids)), strict=True)]
        # A concentration that has a rate rule keeps its amount when its compartment jumps in size.
        for name in (name for name in ids if name in equations.resized and name not in (*equations.homes, *new)):
            home = [equations.resized[name]]
            if equations.reads(home) & new.keys():
                sizes = (scope.values(home)[0] for scope in (before, Scope(equations, following, p, t)))
                following[ids.index(name)] = following[ids.index(name)] * divide(*sizes)
        return tuple(following) or tuple(state)


def _states(ids: Sequence[str]) -> list[Formula]:
    return [("state", place) for place in range(len(ids))]


def _strict(formula: Formula) -> Formula:
    """A sample at the time of an event comes after it, so `time > 5` must turn true a little later than 5."""
    if not isinstance(formula, tuple) or not formula[0].startswith(("logical", "less", "greater")):
        return formula
    if len(formula) == 3 and formula[0] in ("greater", "less_equal") and formula[1] == TIME:
        return formula[0], TIME, ("multiply", formula[2], _LATER)
    if len(formula) == 3 and formula[0] in ("less", "greater_equal") and formula[2] == TIME:
        return formula[0], ("multiply", formula[1], _LATER), TIME
    return formula[0], *map(_strict, formula[1:])


def _trigger(bound: _Bound, state: Any, p: Any, t: Any, /) -> Any:
    return bound.holds(bound.events[0], state, p, t)


def _effect(bound: _Bound, state: Any, p: Any, k: Any, t: Any, /) -> tuple[Any, ...]:
    return bound.after(bound.events[0], state, state, p, t)


def _at_the_start(bound: _Bound, state: Any, p: Any, k: Any, t: Any, /) -> tuple[Any, ...]:
    """The time `t` is a moment after 0."""
    following = tuple(state)
    for event in bound.events:
        was_true = both(float(event.was_true), bound.holds(event, state, p, 0.0))
        is_due = where(was_true, 0.0, either(bound.holds(event, state, p, 0.0), bound.holds(event, state, p, t)))
        is_due = is_due if event.persists else both(is_due, bound.holds(event, following, p, t))
        after = bound.after(event, state if event.uses_trigger_values else following, following, p, t)
        following = tuple(where(is_due, new, old) for new, old in zip(after, following, strict=True))
    return following
