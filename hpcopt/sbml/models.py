"""A network as a model: of differential equations, or of flows that can also be run at random."""

import math
import types
from collections.abc import Collection, Mapping
from typing import Any

from hpcopt.errors import InputError
from hpcopt.models.base import Model
from hpcopt.models.compartments import FlowModel
from hpcopt.models.continuous import ContinuousModel
from hpcopt.parameters import Parameter
from hpcopt.sbml.equations import NetworkEquations, Scope
from hpcopt.sbml.events import events_of
from hpcopt.sbml.formulas import PARAMETER, Formula, parts_of
from hpcopt.sbml.network import SbmlNetwork
from hpcopt.usercode.callables import Adapted


class _Several:
    """Formulas as a function of a model."""

    def __init__(self, equations: NetworkEquations, *formulas: Formula) -> None:
        self.equations, self.formulas = equations, formulas

    def all(self, state: Any, p: Any, t: Any, /) -> tuple[Any, ...]:
        return Scope(self.equations, state, p, t).values(self.formulas)

    def one(self, state: Any, p: Any, t: Any, /) -> Any:
        return self.all(state, p, t)[0]

    def at_start(self, p: Any, /) -> Any:
        return self.all(None, p, 0.0)[0]


class _FromSbml(Model):
    def _declared(self, network: SbmlNetwork, counts: bool, outputs: Mapping[str, Formula]) -> dict[str, Any]:
        """Return the arguments that both kinds of model take."""
        self.equations = equations = NetworkEquations(network, counts)
        self.notes, self.digest = network.notes, network.digest()
        starts = [equations.held(name, name) for name in equations.ids]
        # A compartment without a size may be one that nothing needs.
        lacking = {
            name for name in network.shown if network.parameters.get(network.parameter_of(name) or "", 0) is None
        }
        outputs = {name: name for name in network.shown if name not in (*equations.names, *lacking)} | dict(outputs)
        used = [*starts, *map(equations.slope, equations.ids), *outputs.values()]
        used += [one for event in network.events.values() for one in (event.trigger, *event.assignments.values())]
        read = equations.reads(used)
        self.required = tuple(
            name for name, one in network.parameters.items() if one is None and (PARAMETER, name) in read
        )
        defaults = {name: 1.0 if value is None else value for name, value in network.parameters.items()}
        Scope(equations, None, types.SimpleNamespace(**defaults), 0.0).values(used)  # This finds undefined ids.
        states: dict[str, Any] = {
            label: (name == start and network.parameter_of(name)) or _Several(equations, start).at_start
            for label, name, start in zip(equations.names, equations.ids, starts, strict=True)
        }
        return {
            "states": states or {"(none)": 1},
            "parameters": {name: Parameter(value) for name, value in defaults.items()},
            "outputs": {name: _Several(equations, formula).one for name, formula in outputs.items()},
            "events": events_of(equations),
        }

    def _located(self, code: Adapted, name: str | None = None) -> Adapted:
        """Have messages quote the file."""
        network = self.equations.network
        place = types.SimpleNamespace(co_filename=str(network.path), co_firstlineno=network.lines.get(str(name), 1))
        return code._replace(
            source=types.SimpleNamespace(__qualname__=network.path.name, __module__=__name__, __code__=place)
        )

    def functions(self) -> list[Any]:
        """The file holds no code, so nothing in it can draw random numbers or read a global."""
        return []

    def structure(self) -> object:
        return self.digest


class SbmlModel(_FromSbml, ContinuousModel):
    def __init__(
        self, network: SbmlNetwork, outputs: Mapping[str, Formula] = {}, setters: Mapping[str, str] = {}
    ) -> None:
        """`outputs` are further ones. The `setters` are the parameters by which a condition sets an id afresh."""
        declared, self._setters = self._declared(network, False, outputs), dict(setters)
        rates = _Several(self.equations, *(list(map(self.equations.slope, self.equations.ids)) or [0.0]))
        super().__init__(rates.all, **declared)
        self.code = self._located(self.code)

    def are_set_by(self, names: Collection[str]) -> list[bool]:
        network = self.equations.network
        return [self._setters.get(name, network.parameter_of(name)) in names for name in self.equations.ids] or [False]


class CountedSbmlModel(_FromSbml, FlowModel):
    """Each kinetic law is taken for a propensity, and each amount for a number of molecules."""

    def __init__(self, network: SbmlNetwork) -> None:
        declared, self._reactions = self._declared(network, True, {}), dict[str, str]()
        for name in network.rate_rules:
            raise self._refusal(name, f"{name} has a rate rule")
        flows = {}
        for name, (reactants, products, is_reversible) in network.reactions.items():
            sides = self._side(name, reactants), self._side(name, products)
            laws = self._directions(name, network.assigned[name]) if is_reversible else [name]
            for label, law, (source, target) in zip(
                (name, f"{name} reversed"), laws, (sides, sides[::-1]), strict=False
            ):
                if source != target:
                    flows[label], self._reactions[label] = (source, target, _Several(self.equations, law).one), name
        if not flows:
            raise self._refusal("", "no reaction changes any species")
        super().__init__(flows, **declared)

    def _assemble(self, counted: Collection[str]) -> None:
        for flow in self.flows:
            flow.rate = self._located(flow.rate, self._reactions[flow.name])
        super()._assemble(counted)
        self.code = self._located(self.code)

    def _refusal(self, name: str, cause: str) -> InputError:
        network = self.equations.network
        line = f", line {network.lines[name]}" if name in network.lines else ""
        return InputError(f"{network.path}{line}: the model cannot be run at random, since {cause}. Leave out `method`")

    def _side(self, reaction: str, participants: list[tuple[str, Formula]]) -> dict[str, int]:
        equations, side = self.equations, dict[str, int]()
        for name, count in (one for one in participants if one[0] in equations.changes):
            network, label = equations.network, equations.names[equations.ids.index(name)]
            if isinstance(count, str) and count not in equations.ids and (own := network.parameter_of(count)):
                count = network.parameters.pop(own) or math.nan  # A flow's counts are fixed, so it is no parameter.
            if network.species[name].factor != 1:
                raise self._refusal(name, f"{name} has a conversion factor")
            if not isinstance(count, float) or count < 0 or count % 1 != 0:
                raise self._refusal(reaction, f"the stoichiometry of {name} in {reaction} is no fixed whole number")
            side[label] = side.get(label, 0) + int(count)
        return {label: count for label, count in side.items() if count}

    def _directions(self, reaction: str, law: Formula) -> list[Formula]:
        """Split a reversible law into its forward and its backward part. A net rate would give too little noise."""
        formulas = [
            law,
            *(
                self.equations.network.assigned.get(one, 0.0)
                for one in self.equations.reads([law])
                if isinstance(one, str)
            ),
        ]
        if not any(
            isinstance(one, tuple) and one[0] in ("subtract", "negative") for own in formulas for one in parts_of(own)
        ):
            return [law]
        if isinstance(law, tuple) and law[0] == "subtract":
            return list(law[1:])
        if isinstance(law, tuple) and law[0] in ("multiply", "divide"):
            factors = enumerate(law[1:] if law[0] == "multiply" else law[1:2], 1)
            split = {at: parts for at, factor in factors if len(parts := self._directions(reaction, factor)) == 2}
            if len(split) == 1:
                ((at, parts),) = split.items()
                return [(*law[:at], part, *law[at + 1 :]) for part in parts]
        raise self._refusal(reaction, f"the law of the reversible {reaction} is no plain difference of two directions")
