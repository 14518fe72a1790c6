"""Models that are written as flows between compartments, and run as differential equations or as random processes."""

import copy
import functools
import math
import types
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from hpcopt.errors import InputError, shorten
from hpcopt.models.base import Quantity
from hpcopt.models.building import Arguments, ModelSystem, Prepare
from hpcopt.models.continuous import ContinuousModel
from hpcopt.models.events import Event, ModelEvent
from hpcopt.models.flows import Balance, Flow, Naming, Side
from hpcopt.models.grouping import Grouping
from hpcopt.parameters import OneOf, Parameter, whole
from hpcopt.system.chance.flows import Transition
from hpcopt.system.graph import STATES, Program
from hpcopt.usercode.arguments import Values, readable
from hpcopt.usercode.best_known import BestKnown
from hpcopt.usercode.bytecode import codes_of
from hpcopt.usercode.callables import Adapted, adapt

ODE, BINOMIAL, GILLESPIE = METHODS = ("ode", "binomial", "gillespie")
MOST_FLOWS = 500  # Each entry of a flow between vectors counts.
_OWN = {
    "method": OneOf(ODE, METHODS),
    "dt": Parameter(0.1, above=0),
    "event_limit": whole(10_000_000, 1, 10**11),
}


class FlowModel(ContinuousModel):
    """All of `hpcopt.CompartmentModel` but its figure. Its states are the user's, and then a counter for each flow."""

    _standard: ClassVar = ContinuousModel._standard | _OWN
    _without_controls: ClassVar = ContinuousModel._without_controls | _OWN
    may_be_random = True

    def __init__(
        self,
        flows: Mapping[str, tuple[Side, Side, Callable[..., Any]]],
        *,
        states: Mapping[str, Quantity],
        parameters: Mapping[str, ArrayLike | str | Parameter] | None = None,
        outputs: Mapping[str, Callable[..., float]] | None = None,
        derived: Mapping[str, Callable[..., float]] | None = None,
        events: Sequence[Event] = (),
        controls: Mapping[str, tuple[Quantity, Quantity]] | None = None,
        cost: Callable[..., float] | None = None,
        final: Callable[..., float] | None = None,
        no_control: Mapping[str, Quantity] | None = None,
        best_known: BestKnown = None,
        path_constraints: Callable[..., Any] | None = None,
        final_constraints: Callable[..., Any] | None = None,
    ) -> None:
        if not isinstance(flows, Mapping) or not flows:
            raise InputError("flows must be a dict from each flow's name to its (from, to, rate)")
        if controls is None and cost:
            raise InputError("cost belongs to a model with controls, and this one has none")
        super().__init__(
            _placeholder, states=states, controls=controls, parameters=parameters, no_control=no_control, events=events,
            best_known=best_known, outputs=outputs, derived=derived, final=final and _placeholder,
            path_constraints=path_constraints and _placeholder, final_constraints=final_constraints and _placeholder,
        )  # fmt: skip
        names, taken = readable(self.parameters), [*states, *self.state_names, *(controls or ()), *self.outputs]
        for name in flows:
            if not isinstance(name, str) or not name.strip() or not name.isprintable() or name in taken:
                raise InputError(f"flows has the key {shorten(name)}: expected a name of no state, control or output")
        for name in states.keys() & (controls or {}).keys():
            raise InputError(f"{name!r} is both a state and a control, and x can hold only one of that name")
        self.flows = [Flow(name, given, self.states, names) for name, given in flows.items()]
        if (count := sum(len(flow.entries) for flow in self.flows)) > MOST_FLOWS:
            raise InputError(f"the flows have {count:,} entries; the limit is {MOST_FLOWS}")
        roles = {
            "cost": cost,
            "final": final,
            "path_constraints": path_constraints,
            "final_constraints": final_constraints,
        }
        self._cost, self._final, self._path, self._ends = (
            None if given is None else adapt(given, role, ("x", "p", "t"), 1, names) for role, given in roles.items()
        )
        self._plain = copy.copy(self)
        self._assemble(flows)

    def _assemble(self, counted: Collection[str]) -> None:
        """Write the functions of a plain model, whose states include the counters of these flows."""
        plain, counters = self._plain, [flow for flow in self.flows if flow.name in counted]
        self._start = [*plain._start, *(np.zeros(flow.shape) if flow.shape else 0 for flow in counters)]
        self.states = Grouping("states and flows", plain.states.shapes | {f.name: f.shape for f in counters})
        self.state_names, self.transitions = self.states.names, list[Transition]()
        for flow in self.flows:
            for entry, (needs, changes) in zip(flow.entries, flow.transitions, strict=True):
                counting = [(self.state_names.index(entry), 1)] if flow in counters else []
                self.transitions.append(Transition(needs, (*changes, *counting)))
        self._naming = naming = Naming(plain.states.shapes, [flow.name for flow in counters], self.controls.shapes)
        self._balance, rates = Balance(self.flows, self.transitions, self.states), [f.rate.call for f in self.flows]
        call = _rates(
            rates, self._cost.call if self._cost else _no_cost, naming, self._balance, bool(self.controls.size)
        )
        first = self.flows[0].rate.source
        source = types.SimpleNamespace(__qualname__="a flow", __module__="", __code__=getattr(first, "__code__", None))
        self.code = Adapted(call, source, [], self.flows[0].rate.given)
        self.final = _at_the_end(self._final, naming) if self._final else plain.final
        self.ends = self._ends and _at_the_end(self._ends, naming)
        self.path = self._path and self._path._replace(call=_with_controls(self._path.call, naming))
        self.outputs = {name: _at_no_control(one, naming, self._idle) for name, one in plain.outputs.items()}
        self.events = [_with_counters(event, naming, len(plain.states.shapes)) for event in plain.events]

    @property
    def needs_tracing(self) -> bool:
        return True

    def is_random(self, values: Values) -> bool:
        return bool(values["method"] != ODE)

    def observing(self, names: Collection[str]) -> Self:
        """Each counter costs as much as a state, so only those are kept that are named or that the model reads."""
        system, read = ModelSystem(self, self.defaults()), set(names)
        try:
            programs = [system.rates, system.outputs, system.path, system.final]
            programs += [event.trigger for event in system.events]
            programs += [event.effect.with_values(self._plain.states.size) for event in system.events]
        except InputError:  # The error is reported once a job's values are known.
            return self
        inputs = {node.detail for program in programs for node in program.nodes if node.operation == "input"}
        read |= {self.state_names[place] for group, place in inputs if group == STATES}
        lean = copy.copy(self)
        lean._assemble([flow.name for flow in self.flows if read.intersection(flow.entries) or self._mentions(flow)])
        return lean

    def _mentions(self, flow: Flow) -> bool:
        """Code may read a counter and then make no use of it, which leaves no trace in a graph."""
        return any(flow.name in code.co_names for one in self.compiled_functions() for code in codes_of(one))

    def facts(self) -> dict[str, Any]:
        flows, entries = [[flow.name, *flow.sides] for flow in self.flows], [name for _, name in self.flow_entries]
        return super().facts() | {
            "compartments": list(self._plain.states.shapes),
            "flows": flows,
            "flow_entries": entries,
        }

    def functions(self) -> list[Callable[..., Any]]:
        own = [*(flow.rate for flow in self.flows[1:]), self._cost]
        return [*super().functions(), *(one.given for one in own if one)]

    def structure(self) -> object:
        return super().structure(), [(flow.name, flow.sides) for flow in self.flows]

    def flow_program(self, system: ModelSystem) -> Program:
        """Trace the rate of each transition, and then the running cost."""

        def part(model: Any, prepare: Prepare, array: Any, given: Arguments) -> list[Any]:
            x = self._naming.x(self.states.grouped(given.state, array), self.controls.grouped(given.control, array))
            rates = [prepare(flow.rate.call)(x, given.p, given.t) for flow in self.flows]
            return [*self._balance.flat(rates), prepare(self._cost.call)(x, given.p, given.t) if self._cost else 0.0]

        return system.program(self.code, part)

    def flow_rates(self, state: np.ndarray, control: np.ndarray, p: Any, t: float) -> np.ndarray:
        """Return the rate of each transition, from the interpreter."""
        x = self._naming.x(self.states.grouped(state), self.controls.grouped(control))
        with np.errstate(all="ignore"):
            return np.array(self._balance.flat([flow.rate.call(x, p, np.float64(t)) for flow in self.flows]), float)

    def flow_fault(self, rates: np.ndarray, state: np.ndarray, t: float, least: float | None = None) -> str:
        """Say which rate is impossible, if any. A state counts as empty under `least`, or else if it has too few."""
        rows = list(zip(self.flow_entries, self.transitions, rates.tolist(), strict=True))
        for (flow, entry), (needs, _), rate in rows:
            for place, count in needs:
                if rate > 0 and state[place] < (count if least is None else least):
                    name, said = self.state_names[place], f"at t = {t:.6g}, the rate of {entry} is {rate:.6g}"
                    fault = f"{name} is empty" if count == 1 else f"it takes {count} of {name}, which has fewer"
                    test = f"x.{name} > 0" if count == 1 else f"x.{name} >= {count}"
                    return f"{said}, but {fault}. Make the rate 0 there, as by a factor ({test})\n{flow.rate.place}"
        for (flow, entry), _, rate in rows:
            if not 0 <= rate < math.inf:
                said = f"at t = {t:.6g}, the rate of {entry} is {rate:.6g}"
                return f"{said}: expected a finite number, 0 or more\n{flow.rate.place}"
        return ""

    @functools.cached_property
    def flow_entries(self) -> list[tuple[Flow, str]]:
        """The flow and the name of each transition."""
        return [(flow, entry) for flow in self.flows for entry in flow.entries]


def _placeholder(state: Any, control: Any = None, p: Any = None) -> float:
    return 0.0


def _no_cost(x: Any, p: Any, t: Any) -> float:
    return 0.0


def _rates(rates: list[Any], cost: Any, naming: Naming, balance: Balance, has_controls: bool) -> Callable[..., Any]:
    def controlled(state: Any, control: Any, p: Any, t: Any) -> Any:
        x = naming.x(state, control)
        return balance.changes([rate(x, p, t) for rate in rates]), cost(x, p, t)

    return controlled if has_controls else lambda state, p, t: controlled(state, (), p, t)[0]


def _at_the_end(function: Adapted, naming: Naming) -> Adapted:
    call = function.call
    return function._replace(call=lambda state, p: call(naming.x(state), p, p.duration))


def _with_controls(call: Any, naming: Naming) -> Callable[..., Any]:
    return lambda state, control, p, t: call(naming.x(state, control), p, t)


def _at_no_control(output: Adapted, naming: Naming, idle: list[Any]) -> Adapted:
    """Outputs are computed only for models without controls and for fits, in which the controls are idle."""
    call = output.call

    def observed(state: Any, p: Any, t: Any) -> Any:
        control = [getattr(p, one) if isinstance(one, str) else one(p) if callable(one) else one for one in idle]
        return call(naming.x(state, control), p, t)

    return output._replace(call=observed)


def _with_counters(event: ModelEvent, naming: Naming, states: int) -> ModelEvent:
    """An effect returns the user's states, and leaves the counters as they are."""
    changed, call = copy.copy(event), event.effect.call

    def effect(state: Any, p: Any, k: Any, t: Any) -> Any:
        after = call(naming.x(state), p, k, t)
        if not isinstance(after, tuple) or len(after) != states:
            raise InputError(f"an effect must return a tuple with a value for each of the {states} states\n{place}")
        return (*after, *state[states:])

    changed.effect, place = event.effect._replace(call=effect), event.effect.place
    if event.when:
        level = event.when.call
        changed.when = event.when._replace(call=lambda state, p, t: level(naming.x(state), p, t))
    return changed
