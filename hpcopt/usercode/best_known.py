"""A user's `best_known`: a number for the default parameters, or a function that gives one for any parameters."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from hpcopt.errors import InputError
from hpcopt.parameters import Parameter
from hpcopt.usercode import diagnosis
from hpcopt.usercode.arguments import readable
from hpcopt.usercode.callables import Adapted, adapt

BestKnown = float | Callable[..., float | None] | None


def read_best_known(
    given: BestKnown, parameters: Mapping[str, Parameter]
) -> tuple[list[tuple[dict[str, Any], float]], Adapted | None]:
    """Return a problem's `best_known` and its `best_known_code`."""
    if callable(given):
        return [], adapt(given, "best_known", ("p",), 1, readable(parameters))
    return [] if given is None else [({}, Parameter(0).check("best_known", given))], None


def best_cost_at(code: Adapted, p: Any) -> float | None:
    try:
        cost, place = diagnosis.call(code, p)
    except InputError as error:
        raise InputError(f"best_known: {error}") from None
    if cost is not None and not (diagnosis.is_number(cost) and math.isfinite(cost)):
        raise InputError(
            f"best_known must return a finite number, or None where it is unknown, but returns "
            f"{cost if diagnosis.is_number(cost) else diagnosis.describe(cost)}\n{place}".rstrip()
        )
    return None if cost is None else float(cost) + 0.0
