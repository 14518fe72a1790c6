"""Which parameters matter, as the summary, `plot` and `report` show it."""

from typing import Any

from hpcopt.store import Store


def summary_lines(store: Store) -> list[str]:
    return []


def summary_tables(store: Store) -> dict[str, Any]:
    return {}


def figures(store: Store) -> dict[str, Any]:
    return {}


def is_chief_result(store: Store) -> bool:
    """Whether `plot` draws the sensitivities unless it is asked for something else."""
    return False


def figure(store: Store, variable: str | None, select: Any) -> Any:
    raise NotImplementedError
