"""A plain function `f(x, a, b)` as a model, so that it can be fitted."""

from collections.abc import Callable
from typing import Any

from hpcopt.errors import InputError
from hpcopt.models.continuous import ContinuousModel
from hpcopt.parameters import Parameter
from hpcopt.usercode import diagnosis
from hpcopt.usercode.callables import by_name, later_arguments


def _still(state: Any, p: Any) -> tuple[float]:
    return (0.0,)


class CurveModel(ContinuousModel):
    """A model in which nothing moves, and whose one output is the function of the time.

    Solves begin at 0, where the function may have no value. So the parameter that is named by `origin` is added to
    the time, and a fit sets it to the least x of its data.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        arguments = later_arguments(function)
        if not arguments:
            raise InputError("a function that stands for a model must name its parameters, as in f(x, a, b)")
        defaults = {one.name: one.default for one in arguments if diagnosis.is_number(one.default)}
        self.required = tuple(one.name for one in arguments if one.default is one.empty)
        self.origin = "first_x"
        while self.origin in [one.name for one in arguments]:
            self.origin += "_"
        numbers = dict.fromkeys(self.required, 1.0) | defaults
        parameters = {name: Parameter(float(value)) for name, value in (numbers | {self.origin: 0}).items()}
        super().__init__(_still, states={"(none)": 1}, parameters=parameters)
        self.outputs = {"value": by_name(function, ("state", "p", "t"), f"t + p.{self.origin}", numbers)}
        self.code = self.code._replace(source=self.outputs["value"].source)  # Messages then name the user's function.
