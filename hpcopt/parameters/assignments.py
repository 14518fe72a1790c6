"""Parses `key=value` on a command line."""

import tomllib
from typing import Any

from hpcopt.errors import InputError, shorten


def parse_assignments(assignments: list[str], option: str) -> dict[str, Any]:
    """Parse each value as TOML if it is valid TOML, and otherwise keep it as text."""
    parsed = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{option} {shorten(assignment)}: expected key=value")
        try:
            parsed[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            parsed[key.strip()] = text.strip()
    return parsed
