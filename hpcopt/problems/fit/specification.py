"""A fit that is specified by a problem that holds its own data, and not by the job's [fit] section."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hpcopt.errors import InputError
from hpcopt.models.base import Quantity
from hpcopt.models.continuous import ContinuousModel
from hpcopt.parameters import Parameter
from hpcopt.problems.base import Facts
from hpcopt.problems.fit.problem import FitProblem
from hpcopt.usercode.arguments import Values

_OPEN_KEYS = ("priors", "intervals", "bootstrap", "chain_steps", "forecast", "predict")


@dataclass
class FitSpecification:
    """All that a user would otherwise write: the arguments of a ContinuousModel, and the sections of a job."""

    rates: Callable[..., Any]
    states: Mapping[str, Quantity]
    parameters: Mapping[str, Parameter]
    derived: Mapping[str, Callable[..., float]]
    problem_table: dict[str, Any]
    fit_table: dict[str, Any]
    check: Callable[[Values], None]  # This refuses impossible values of the parameters that are not free.
    identity: dict[str, Any]
    notes: list[str]
    origins: dict[str, str]  # This gives the date of day 0 for each parameter that counts days.
    if_failed: str  # This advice is given when the fitted counts are far from the observed ones.


def check_open_keys(table: Mapping[str, Any], reason: str) -> None:
    for key in (key for key in table if key not in _OPEN_KEYS):
        raise InputError(f"fit.{key} cannot be set: {reason}. [fit] may have only {', '.join(_OPEN_KEYS)}")


class SpecifiedFit(FitProblem):
    def __init__(self, spec: FitSpecification, table: Mapping[str, Any]) -> None:
        """Build the fit. `table` is the job's own [fit] section, if it has one."""
        check_open_keys(table, "this problem takes its data and free parameters from [problem]")
        model = ContinuousModel(spec.rates, states=spec.states, parameters=spec.parameters, derived=spec.derived)
        super().__init__(model, {**spec.fit_table, **table}, Path())
        self._spec = spec

    def facts(self) -> Facts:
        """Replace the notes on the table, which name rows that the user has never seen, with the specification's."""
        facts, spec = super().facts(), self._spec
        facts.details["fit"] |= {"origins": spec.origins, "if_failed": spec.if_failed}
        return replace(facts, identity=spec.identity | facts.identity, notes=list(spec.notes))

    def check(self, values: Values) -> None:
        self._spec.check(values)
        super().check(values)
