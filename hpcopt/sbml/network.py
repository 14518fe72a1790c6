"""What an SBML file says, in formulas. An id in a formula means just what it means in the file."""

import hashlib
import keyword
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from hpcopt.sbml.formulas import PARAMETER, Formula

# A job gives these names a meaning of its own.
_RESERVED = {"name", "duration", "samples", "method", "dt", "event_limit", "particles", "seed"}
_RESERVED |= {"rtol", "atol", "step_limit", "max_step"}


class Species(NamedTuple):
    compartment: str | None  # The id means the concentration in this compartment, or the amount if this is None.
    is_fixed: bool  # Reactions do not change a species that is constant or on the boundary.
    factor: Formula  # This converts the extent of a reaction to an amount.


class Reaction(NamedTuple):
    reactants: list[tuple[str, Formula]]  # Each species comes with its stoichiometry.
    products: list[tuple[str, Formula]]
    is_reversible: bool


class SbmlEvent(NamedTuple):
    trigger: Formula
    assignments: dict[str, Formula]
    was_true: bool  # This is the trigger's value before the start.
    persists: bool
    uses_trigger_values: bool


@dataclass
class SbmlNetwork:
    path: Path
    ids: set[str]
    parameters: dict[str, float | None] = field(default_factory=dict)  # A value that the file lacks is None.
    initial: dict[str, Formula] = field(default_factory=dict)
    assigned: dict[str, Formula] = field(default_factory=dict)  # These hold at all times. A reaction's id is its rate.
    rate_rules: dict[str, Formula] = field(default_factory=dict)
    species: dict[str, Species] = field(default_factory=dict)
    reactions: dict[str, Reaction] = field(default_factory=dict)
    events: dict[str, SbmlEvent] = field(default_factory=dict)
    shown: list[str] = field(default_factory=list)  # A trajectory has these ids, as states or else as outputs.
    lines: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def new_name(self, wanted: str, is_own: bool = False) -> str:
        """Return a name that a parameter can have. It is no id of the file, unless it `is_own`."""
        name = f"p{wanted}" if wanted.startswith("_") else wanted
        while (
            keyword.iskeyword(name)
            or name in _RESERVED
            or name in self.parameters
            or (name in self.ids and not (is_own and name == wanted))
        ):
            name += "_"
        if is_own and name != wanted:
            self.notes.append(f"{self.path.name}: {wanted} is called {name} here, since a job cannot use its own name")
        return name

    def new_parameter(self, wanted: str, value: float | None, is_own: bool = False) -> tuple[str, str]:
        self.parameters[name := self.new_name(wanted, is_own)] = value
        return PARAMETER, name

    def parameter_of(self, name: str) -> str | None:
        """Return the parameter that is the initial value of an id, if that is not computed."""
        formula = self.initial.get(name)
        return formula[1] if isinstance(formula, tuple) and formula[0] == PARAMETER else None

    def digest(self) -> str:
        """Return a hash of all that decides results. Notes, annotations and the layout of the file do not."""
        parts = self.parameters, self.initial, self.assigned, self.rate_rules, self.species, self.reactions, self.events
        return hashlib.sha256(repr((parts, self.shown)).encode()).hexdigest()[:16]
