"""A problem that holds its own data, and so can pose itself as a fit."""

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

_OPEN_KEYS = ("intervals", "bootstrap")


@dataclass
class FitOffer:
    """What a user would otherwise write: the arguments of a ContinuousModel, and the sections of a job."""

    rates: Callable[..., Any]
    states: Mapping[str, Quantity]
    parameters: Mapping[str, Parameter]
    derived: Mapping[str, Callable[..., float]]
    problem_table: dict[str, Any]
    fit_table: dict[str, Any]
    check: Callable[[Values], None]  # of the parameters that are not free
    identity: dict[str, Any]
    notes: list[str]
    origins: dict[str, str]  # for each parameter that counts days, the date of its day 0
    if_failed: str  # advice, for when the fitted counts are far from the observed


class OfferedFit(FitProblem):
    def __init__(self, offer: FitOffer, table: Mapping[str, Any]) -> None:
        """`table` is the job's own [fit] section, if it has one."""
        for key in (key for key in table if key not in _OPEN_KEYS):
            raise InputError(
                f"fit.{key} cannot be set: this problem takes its data and free parameters from [problem]. "
                f"[fit] may have only {' and '.join(_OPEN_KEYS)}"
            )
        model = ContinuousModel(offer.rates, states=offer.states, parameters=offer.parameters, derived=offer.derived)
        super().__init__(model, {**offer.fit_table, **table}, Path())
        self._offer = offer

    def facts(self) -> Facts:
        """The notes on the table are left out: they name rows that the user has never seen."""
        facts, offer = super().facts(), self._offer
        facts.details["fit"] |= {"origins": offer.origins, "if_failed": offer.if_failed}
        return replace(facts, identity=offer.identity | facts.identity, notes=list(offer.notes))

    def check(self, values: Values) -> None:
        self._offer.check(values)
        super().check(values)
