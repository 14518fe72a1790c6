"""One number per country: populations, and birth and death rates."""

from collections.abc import Sequence
from dataclasses import dataclass

from hpcopt.tables.options import TableSource


@dataclass(frozen=True)
class CountryValues:
    """Values by place key, in the file's own unit. Places without a value are not in `values`."""

    values: dict[str, float]
    notes: list[str]

    def lookup(self, place: str) -> float:
        """The value of a place, by name or key. Raises InputError naming file, row and remedy if it has none."""
        raise NotImplementedError


def read_country_values(source: TableSource, year: int, places: Sequence[str] = ()) -> CountryValues:
    """Each country's value for `year`, or the nearest year that has one. `places` are the job's own names."""
    raise NotImplementedError
