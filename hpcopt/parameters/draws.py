"""Draws of uncertain parameters, such as those from a posterior."""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hpcopt.parameters.arrays import with_entries


class ParameterDraws(NamedTuple):
    names: list[str]  # Each is a parameter, or an entry of one such as `beta[2]`.
    rows: np.ndarray  # These are all the draws that the source has, in the order in which they are taken.
    wanted: int  # The job has asked for the first so many.
    centre: np.ndarray  # These are the fit's estimates, or a table's medians.
    is_whole: list[bool]

    @property
    def digest(self) -> str:
        numbers = np.ascontiguousarray(self.rows, "<f8").tobytes()
        return hashlib.sha256(repr((self.names, self.wanted)).encode() + numbers).hexdigest()[:16]

    def columns(self, values: Mapping[str, Any], rows: np.ndarray) -> np.ndarray:
        """Return these rows as they apply at a point. A value that the point's scenario sets stays as it is."""
        own = np.array([_value_of(name, values) for name in self.names])
        return np.where(own == self.centre, rows, own)

    def at(self, values: Mapping[str, Any], row: np.ndarray) -> dict[str, Any]:
        """Return the values with those of one of the `columns`."""
        numbers = (int(one) if is_whole else one for one, is_whole in zip(row.tolist(), self.is_whole, strict=True))
        return with_entries(values, dict(zip(self.names, numbers, strict=True)))


def _value_of(key: str, values: Mapping[str, Any]) -> float:
    name, _, place = key.removesuffix("]").partition("[")
    return float(values[name].array[tuple(map(int, place.split(",")))] if place else values[name])
