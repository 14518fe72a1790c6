"""What the models of N patches share: per-patch parameters and a mobility matrix."""

from collections.abc import Callable, Mapping
from typing import Any

from hpcopt.errors import InputError
from hpcopt.models.discrete import DiscreteModel
from hpcopt.parameters import Parameter, Parsed, probability, whole
from hpcopt.usercode.arguments import Values

Link = tuple[int, int]


class Network:
    """The number of patches and their links, read from a job's values. They shape the code, so cannot be swept."""

    def __init__(self, given: Mapping[str, Any], most: int) -> None:
        listed = next((len(value) for value in given.values() if isinstance(value, list | tuple)), 2)
        self.size: int = whole(2, 2, most).check("problem.patches", given.get("patches", listed))
        self.patches = range(self.size)
        self.travel = Parsed(0.03, self._matrix, f"one rate, or {self.size} rows of {self.size} with a zero diagonal")
        matrix = self.spread(self.travel.check("problem.travel", given.get("travel", 0.03)), square=True)
        pairs = [(a, b) for a in self.patches for b in self.patches if a != b]
        listed_matrix = isinstance(given.get("travel"), list | tuple)
        self.links: list[Link] = [(a, b) for a, b in pairs if matrix[a][b] or matrix[b][a] or not listed_matrix]
        if not self.links:
            raise InputError("problem.travel links no patches")

    def per_patch(self, each: Parameter) -> Parameter:
        """Return a parameter that takes one number for all patches, or a list."""

        def parse(value: Any) -> Any:
            if not isinstance(value, list | tuple):
                return each.clean(value)
            if len(value) != self.size:
                raise ValueError
            return [each.clean(part) for part in value]

        return Parsed(each.default, parse, f"{each.expected()}, or a list of {self.size} such, one per patch")

    def spread(self, value: Any, square: bool = False) -> Any:
        if isinstance(value, list):
            return value
        return [[value * (a != b) for b in self.patches] for a in self.patches] if square else [value] * self.size

    def _matrix(self, value: Any) -> Any:
        rows = value if isinstance(value, list | tuple) else None
        if rows is None:
            return probability(0).clean(value)
        matrix = [[probability(0).clean(rate) for rate in row] for row in rows]
        if [len(row) for row in matrix] != [self.size] * self.size or any(matrix[a][a] for a in self.patches):
            raise ValueError
        return matrix


class PatchModel(DiscreteModel):
    """A model whose functions see every per-patch parameter as a list, and may use Python's lists and loops."""

    needs_tracing = True

    def __init__(self, network: Network, step: Callable[..., Any], parameters: dict[str, Any], **model: Any) -> None:
        self._network = network
        fixed = Parameter(network.size, at_least=network.size, at_most=network.size, integer=True)
        super().__init__(step, parameters={"patches": fixed, "travel": network.travel, **parameters}, **model)

    def arguments(self, values: Values) -> Any:
        listed = [name for name, parameter in self.parameters.items() if isinstance(parameter, Parsed)]
        return super().arguments({**values, **{n: self._network.spread(values[n], n == "travel") for n in listed}})

    def check(self, values: Values) -> None:
        for patch, row in enumerate(self.arguments(values).travel, 1):
            if sum(row) > 1:
                raise InputError(f"problem.travel moves {sum(row):g} of patch {patch} each step: expected at most 1")
        super().check(values)


def pick(name: str, patch: int) -> Callable[[Any], float]:
    """Return a function that gives one patch's value of a parameter."""
    return lambda p: getattr(p, name)[patch]


def travel_bounds(link: Link) -> tuple[Callable[[Any], float], Callable[[Any], float]]:
    a, b = link
    return lambda p: min(p.min_travel, p.travel[a][b]), lambda p: p.travel[a][b]
