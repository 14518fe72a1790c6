"""Events: jumps of a model's state, at given times or when a condition is met."""

import inspect
import numbers
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.introspection.tracebacks import caller, quote
from hpcopt.parameters.arrays import is_array
from hpcopt.system.events import MOST_EVENTS, EventRules
from hpcopt.usercode import diagnosis
from hpcopt.usercode.callables import Adapted, adapt, source_of

MOST_KINDS = 500  # A model may list so many events.


class Event:
    """A jump of a model's state, such as a dose, a harvest or the start of a lockdown. Give either `at` or `when`.

    A value that is sampled or observed at the time of an event is the one after it.

    Args:
        effect: `effect(state, p)` or `effect(state, p, k)` returns the new state, as a tuple. `k` counts this event's
            earlier occurrences. An argument named `t` receives the time.
        at: The times: a number, a rising list, the name of a parameter, or a function of `p`.
        when: `when(state, p)` or `when(state, p, t)` returns a number. The event happens each time that this rises
            through 0, but not if it begins above 0.

    Example:
        >>> dose = hpcopt.Event(lambda state, p: (state[0] + 100,), at=[0, 24, 48])
        >>> model = hpcopt.ContinuousModel(lambda state, p: (0,), states={"given": 0}, events=[dose])
        >>> hpcopt.trajectory(model, duration=48, samples=5).values.tolist()
        [[100.0, 100.0, 200.0, 200.0, 300.0]]
    """

    _rules = EventRules()

    def __init__(
        self,
        effect: Callable[..., Any],
        *,
        at: ArrayLike | str | Callable[[Any], ArrayLike] | None = None,
        when: Callable[..., float] | None = None,
    ) -> None:
        self.effect, self.at, self.when, self.place = effect, at, when, caller()
        if (at is None) == (when is None):
            raise InputError(
                f"an Event needs either at= with its times, or when= with its condition\n{quote(*self.place)}"
            )
        if not (at is None or isinstance(at, str) or callable(at)):
            self.at = _as_times(at, quote(*self.place))


class ModelEvent:
    """An Event as one model calls it. `effect` takes (state, p, k, t), and `when` takes (state, p, t)."""

    def __init__(self, event: Any, names: Collection[str]) -> None:
        """`names` are the model's parameters."""
        if not isinstance(event, Event):
            raise InputError(f"events has {shorten(event)}: expected a list of hpcopt.Event\n{quote(*caller())}")
        self.place, self.at, self.rules = event.place, event.at, event._rules
        try:
            self.effect = _adapted_effect(event.effect, names)
            self.when = None if event.when is None else adapt(event.when, "when", ("state", "p", "t"), 1, names)
            self.times = adapt(event.at, "at", ("p",), 1, names) if callable(event.at) else None
            if isinstance(event.at, str) and event.at not in names:
                raise InputError(f"at = {event.at!r}: expected numbers, or a parameter. {suggest(event.at, names)}")
        except InputError as error:
            raise InputError(f"{error}" + f"\n{quote(*self.place)}" * ("\n" not in str(error))) from None

    @property
    def code(self) -> list[Adapted]:
        return [one for one in (self.effect, self.when, self.times) if one]

    def checked_times(self, p: Any) -> np.ndarray:
        """Return the times at these parameters, which are none if the event has a condition."""
        if self.times:
            return _as_times(*diagnosis.call(self.times, p))
        if isinstance(self.at, str):
            return _as_times(getattr(p, self.at, self.at), quote(*self.place), f"problem.{self.at}")
        return np.empty(0) if self.at is None else np.asarray(self.at)


def _adapted_effect(effect: Any, names: Collection[str]) -> Adapted:
    """A third argument that is named for the time must not get the count."""
    try:
        third = list(inspect.signature(effect).parameters)[2:3]
    except (TypeError, ValueError):
        third = []
    if third not in (["t"], ["time"]):
        return adapt(effect, "effect", ("state", "p", "k", "t"), 1, names)
    timed = adapt(effect, "effect", ("state", "p", "t", "k"), 1, names)
    call = timed.call
    return Adapted(lambda state, p, k, t: call(state, p, t, k), source_of(effect), timed.doubts, effect)


def _as_times(given: Any, place: str, source: str = "at") -> np.ndarray:
    entries = given if isinstance(given, range) or is_array(given) else [given]
    if _length(entries) > MOST_EVENTS:
        raise InputError(f"{source} has {_length(entries):,} times; the limit is {MOST_EVENTS:,} events\n{place}")
    if not (isinstance(entries, np.ndarray) and entries.dtype.kind in "fiu" and entries.ndim <= 1):
        for entry in np.atleast_1d(entries) if isinstance(entries, np.ndarray) else entries:
            if isinstance(entry, bool) or not isinstance(entry, numbers.Real):
                raise InputError(
                    f"{source} has {shorten(entry)}: expected times as plain numbers, counted from t = 0\n{place}"
                )
    times = np.atleast_1d(np.array(entries, float))
    if not (times >= 0).all():
        raise InputError(f"{source} has the time {times[~(times >= 0)][0]:g}: expected a number, 0 or more\n{place}")
    if len(falls := np.flatnonzero(times[1:] < times[:-1])):
        raise InputError(
            f"{source} has {times[falls[0] + 1]:g} after {times[falls[0]]:g}: expected rising times. Sort them, and "
            f"anything that the effect looks up by k\n{place}"
        )
    return times


def _length(entries: Any) -> int:
    return entries.size if isinstance(entries, np.ndarray) else len(entries)
