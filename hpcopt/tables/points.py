"""A table of sweep points: one column per parameter, one row per point."""

from typing import Any

from hpcopt.tables.options import TableSource


def read_points(source: TableSource) -> dict[str, list[Any]]:
    """Each column under its heading, as a list of int, of float, of bool or of str."""
    raise NotImplementedError
