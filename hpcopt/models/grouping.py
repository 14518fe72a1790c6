"""States and controls that may be vectors. The user's functions see them whole, and all else sees their entries."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.parameters.arrays import entry_names, in_words
from hpcopt.system.graph import Expression
from hpcopt.usercode import diagnosis

MOST_STATES = 500  # The same limit holds for controls. Each entry of a vector counts.


class Grouping:
    def __init__(self, role: str, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes, self.size = dict(shapes), sum(map(math.prod, shapes.values()))
        self.has_arrays = any(shapes.values())
        if self.size > MOST_STATES:
            raise InputError(f"the {role} have {self.size:,} entries; the limit is {MOST_STATES}")
        for name, shape in shapes.items():
            if len(shape) > 2 or 0 in shape:
                raise InputError(f"{role}[{name!r}] has {in_words(shape)}: expected a number, a vector or a matrix")
        self.entries = {name: entry_names(name, shape) for name, shape in shapes.items()}
        self.names = [entry for entries in self.entries.values() for entry in entries]
        if len(set(self.names)) < self.size:
            raise InputError(f"two {role} are called {max(self.names, key=self.names.count)}")

    def grouped(self, flat: Sequence[Any] | np.ndarray, array: Callable[[Any], Any] = np.array) -> tuple[Any, ...]:
        if not self.has_arrays:
            return tuple(flat)
        parts, first = [], 0
        for shape in self.shapes.values():
            size = math.prod(shape)
            parts.append(array(flat[first : first + size]).reshape(shape) if shape else flat[first])
            first += size
        return tuple(parts)

    def flat(self, parts: Sequence[Any]) -> Sequence[Any]:
        """Undo `grouped`."""
        if not self.has_arrays:
            return parts
        if mismatch := self.mismatch(parts, whole=False):
            raise ValueError(f"the model returns {mismatch}")
        return [entry for part in parts for entry in np.asarray(part).flat]

    def mismatch(self, parts: Any, whole: bool = True) -> str:
        """Say what is wrong, if anything, with a tuple of a value for each name. If `whole`, check every entry too."""
        if not isinstance(parts, tuple):
            return diagnosis.describe(parts)
        if len(parts) != len(self.shapes):
            return f"a tuple of {len(parts)} for the {len(self.shapes)} states"
        for (name, shape), part in zip(self.shapes.items(), parts, strict=True):
            is_sequence = isinstance(part, np.ndarray) or (bool(shape) and isinstance(part, list | tuple))
            array = np.asarray(part, object if whole else None) if is_sequence else None
            if (found := () if array is None else array.shape) != shape:
                return f"{in_words(found)} for {name}, which has {in_words(shape)}"
            for entry in () if not whole else [part] if array is None else array.flat:
                if not (diagnosis.is_number(entry) or isinstance(entry, Expression)):
                    return f"{diagnosis.describe(entry)} where a number belongs"
        return ""
