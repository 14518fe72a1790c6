"""Reads an SBML file through libSBML, and refuses by name whatever hpcopt cannot simulate."""

import math
import re
from pathlib import Path
from typing import Any

import libsbml

from hpcopt.errors import InputError
from hpcopt.sbml.formulas import Formula, substituted
from hpcopt.sbml.mathml import formula_of
from hpcopt.sbml.network import Reaction, SbmlEvent, SbmlNetwork, Species
from hpcopt.tables.text import decode, read_bytes

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d/(\w+)/version\d")
_DECLARATION = re.compile(r"\A<\?xml[^>]*>")
_WITHOUT_EFFECT = ("layout", "render", "groups")  # These packages only draw or label a model.


def read_network(path: Path) -> SbmlNetwork:
    # The text is handed over as UTF-8, whatever its first line says of the file.
    text = _DECLARATION.sub("", decode(read_bytes(path), path)[0].lstrip(), count=1)
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not _packages(document):
            detail = error.getMessage().strip().splitlines()[-1].strip()
            raise InputError(f"{path}, line {error.getLine()}: this is not valid SBML. {detail}")
    return network_of(document, path)


def network_of(document: Any, path: Path) -> SbmlNetwork:
    for package in _packages(document):
        advice = ". libSBML can flatten such a model into one without it" * (package == "comp")
        raise InputError(f"{path} needs the SBML package {package}, which hpcopt does not read{advice}")
    if document.getModel() is None:
        raise InputError(f"{path} holds no SBML model")
    return _Reader(document.getModel(), path).network


def _packages(document: Any) -> list[str]:
    spaces = document.getNamespaces()
    found = (_PACKAGE.match(spaces.getURI(at)) for at in range(spaces.getLength() if spaces else 0))
    return [one[1] for one in found if one and one[1] not in _WITHOUT_EFFECT]


class _Reader:
    def __init__(self, model: Any, path: Path) -> None:
        self._model, self._functions = model, {one.getId(): one for one in model.getListOfFunctionDefinitions()}
        reactions = list(model.getListOfReactions())
        references = [one for own in reactions for one in (*own.getListOfReactants(), *own.getListOfProducts())]
        quantities = [*model.getListOfCompartments(), *model.getListOfSpecies(), *model.getListOfParameters()]
        quantities += [one for one in references if one.isSetId() and model.getLevel() > 2]
        self.network = network = SbmlNetwork(path, set())
        for one in (*quantities, *reactions):
            if one.getId() in network.ids:
                raise self._refusal(one, f"the id {one.getId()} a second time")
            network.ids.add(one.getId())
            network.lines[one.getId()] = one.getLine()
        for one in model.getListOfConstraints():
            if one.isSetMath():
                raise self._refusal(one, "a constraint, which hpcopt would not check. Remove it to run without")
        self._read_rules()
        for one in quantities:
            self._read_quantity(one)
        for one in reactions:
            self._read_reaction(one)
        for number, one in enumerate(model.getListOfEvents(), 1):
            self._read_event(one, f"event {number}")

    def _refusal(self, element: Any, what: str) -> InputError:
        return InputError(f"{self.network.path}, line {element.getLine()}: the model has {what}")

    def _formula(self, element: Any) -> Formula:
        try:
            return formula_of(element.getMath(), self._functions)
        except InputError as error:
            raise self._refusal(element, str(error)) from None

    def _target(self, element: Any, name: str, *taken: dict[str, Formula]) -> str:
        if name not in self.network.ids or self._model.getReaction(name):
            raise self._refusal(element, f"a formula for {name}, which is no species, compartment or parameter")
        if any(name in some for some in taken):
            raise self._refusal(element, f"two formulas for {name}")
        return name

    def _read_rules(self) -> None:
        """A rule or an assignment without a formula has no effect."""
        network = self.network
        for rule in (one for one in self._model.getListOfRules() if one.isSetMath()):
            if rule.isAlgebraic():
                raise self._refusal(rule, "an algebraic rule, which hpcopt cannot simulate")
            name = self._target(rule, rule.getVariable(), network.assigned, network.rate_rules)
            (network.rate_rules if rule.isRate() else network.assigned)[name] = self._formula(rule)
        for one in (one for one in self._model.getListOfInitialAssignments() if one.isSetMath()):
            network.initial[self._target(one, one.getSymbol(), network.assigned, network.initial)] = self._formula(one)

    def _read_quantity(self, one: Any) -> None:
        network, name = self.network, one.getId()
        is_computed, is_species = name in network.assigned or name in network.initial, isinstance(one, libsbml.Species)
        if is_computed or isinstance(one, libsbml.Species | libsbml.Compartment) or not one.getConstant():
            network.shown.append(name)
        if is_species:
            if (home := self._model.getCompartment(one.getCompartment())) is None:
                raise self._refusal(one, f"{name} in {one.getCompartment()}, which is no compartment")
            is_amount = one.getHasOnlySubstanceUnits() or home.getSpatialDimensionsAsDouble() == 0
            factor = one.getConversionFactor() or self._model.getConversionFactor() or 1.0
            is_fixed = one.getBoundaryCondition() or one.getConstant()
            network.species[name] = Species(None if is_amount else home.getId(), is_fixed, factor)
        if not is_computed:
            network.initial[name] = self._initial_amount(one) if is_species else self._value(one, name, is_own=True)

    def _value(self, one: Any, name: str, is_own: bool = False) -> Formula:
        if isinstance(one, libsbml.SpeciesReference):
            value = one.getStoichiometry()
        elif isinstance(one, libsbml.Compartment):
            value = one.getSize() if one.isSetSize() else None
        else:
            value = one.getValue() if one.isSetValue() else None
        # A job's parameters are finite, so any other value is written into the formulas.
        is_finite = value is None or math.isfinite(value)
        return self.network.new_parameter(name, value, is_own) if is_finite else float(value)

    def _initial_amount(self, one: Any) -> Formula:
        """The parameter is what the file declares, and so keeps its meaning if the compartment's size is changed."""
        network, name, is_amount = self.network, one.getId(), one.isSetInitialAmount()
        if not (is_amount or one.isSetInitialConcentration()):
            return network.new_parameter(name, None, is_own=True)
        value = one.getInitialAmount() if is_amount else one.getInitialConcentration()
        if not math.isfinite(value):
            raise self._refusal(one, f"{name} at an initial value of {value}")
        if is_amount == (network.species[name].compartment is None):
            return network.new_parameter(name, value, is_own=True)
        declared = network.new_parameter(f"{name}_{'amount' if is_amount else 'concentration'}", value)
        return "divide" if is_amount else "multiply", declared, one.getCompartment()

    def _read_reaction(self, reaction: Any) -> None:
        name, law = reaction.getId(), reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise self._refusal(reaction, f"the fast reaction {name}, which hpcopt cannot simulate")
        if law is None or not law.isSetMath():
            raise self._refusal(reaction, f"no kinetic law for the reaction {name}")
        own = law.getListOfLocalParameters() if self._model.getLevel() > 2 else law.getListOfParameters()
        local = {one.getId(): self._value(one, f"{name}_{one.getId()}") for one in own}
        self.network.assigned[name] = substituted(self._formula(law), local)
        sides = (
            list(map(self._participant, some)) for some in (reaction.getListOfReactants(), reaction.getListOfProducts())
        )
        self.network.reactions[name] = Reaction(next(sides), next(sides), reaction.getReversible())

    def _participant(self, one: Any) -> tuple[str, Formula]:
        if (name := one.getSpecies()) not in self.network.species:
            raise self._refusal(one, f"a reaction of {name}, which is no species")
        if not self.network.species[name].is_fixed and (
            name in self.network.assigned or name in self.network.rate_rules
        ):
            raise self._refusal(one, f"both a rule and a reaction that change {name}")
        if one.isSetStoichiometryMath():
            return name, self._formula(one.getStoichiometryMath())
        if one.getId() in self.network.ids:
            return name, one.getId()
        if math.isnan(one.getStoichiometry()):
            raise self._refusal(one, f"no stoichiometry for {name}")
        return name, one.getStoichiometry() / one.getDenominator()

    def _read_event(self, event: Any, name: str) -> None:
        trigger, network = event.getTrigger(), self.network
        if trigger is None or not trigger.isSetMath():
            return
        if event.isSetDelay() and event.getDelay().isSetMath() and self._formula(event.getDelay()) != 0:
            raise self._refusal(event, "an event with a delay, which hpcopt cannot simulate")
        if event.isSetPriority() and event.getPriority().isSetMath() and self._model.getNumEvents() > 1:
            raise self._refusal(event, "an event with a priority, which hpcopt cannot simulate")
        assignments = dict[str, Formula]()
        for one in (one for one in event.getListOfEventAssignments() if one.isSetMath()):
            assignments[self._target(one, one.getVariable(), network.assigned, assignments)] = self._formula(one)
        for species in assignments.keys() & network.species.keys():
            if (home := network.species[species].compartment) in assignments:
                raise self._refusal(
                    event, f"an event that sets both the concentration of {species} and the size of {home}"
                )
        flags = trigger.getInitialValue(), trigger.getPersistent(), event.getUseValuesFromTriggerTime()
        network.events[name], network.lines[name] = (
            SbmlEvent(self._formula(trigger), assignments, *flags),
            event.getLine(),
        )
