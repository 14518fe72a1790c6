"""Reading a job's tables, and laying overrides on them."""

import os
import re
import sys
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.tables.text import read_source

_SWEEPABLE = ("problem", "solver", "simulate", "function", "command")
SECTIONS = (*_SWEEPABLE, "fit", "sweep", "scenarios", "together", "points", "runs", "success", "racing", "search")
MOST_BYTES = 2_000_000


def read_tables(path: Path) -> dict[str, Any]:
    if path.is_file() and path.stat().st_size > MOST_BYTES:
        raise InputError(f"{path}: a job file may have at most {MOST_BYTES:,} bytes. Is this the right file?")
    text = read_source(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: it is nested too deeply") from None
    except ValueError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip(" \t") if number else ""
        raise InputError(f"{path}: not valid TOML: {error}{_hint(line)}") from None


def _hint(line: str) -> str:
    hints = {
        "[“”‘’]": "Use straight quotes.",
        "[\xa0\u2000-\u200b\u202f]": "It has a no-break or invisible space, as from a web page. Type it again.",
        r"=\s*-?\d+,\d+\s*(#.*)?$": "Write decimals with a point.",
        r"[=\[,]\s*-?\.\d": "Write 0.5, not .5.",
        r'=\s*"[^"]*\\': "Write paths with / or in 'single quotes'.",
        r"\b(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
        r"=\s*[A-Za-z]": "Put text in quotes.",
    }
    hint = next((text for pattern, text in hints.items() if re.search(pattern, line)), "")
    return f"\n    {line[:200]}\n{hint}".rstrip()


def with_overrides(tables: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return a changed copy. Fixing a swept parameter takes it out of the sweep, and sweeping a fixed one frees it."""
    result = copied(tables)
    for name, table in result.items():
        if name not in SECTIONS:
            stray = f"{name} = {shorten(table)} is outside any section"
            what = f"unknown section [{name}]" if isinstance(table, dict) else stray
            raise InputError(f"{what}. {suggest(str(name), SECTIONS)}")
        if not isinstance(table, dict):
            raise InputError(f"{name} = {shorten(table)}: expected a section, [{name}]")
    if "sweep" in result:
        result["sweep"] = flatten_axes(result["sweep"])
    for axis, lists in result.get("together", {}).items():
        result["together"][axis] = flatten_axes(lists) if isinstance(lists, dict) else lists
    for key, value in overrides.items():
        _override(result, key, copied(value))
    return result


def flatten_axes(table: dict[str, Any]) -> dict[str, Any]:
    """Undo the nesting that TOML gives to an unquoted `solver.x = ...`."""
    axes: dict[str, Any] = {}
    for name, value in table.items():
        if name in _SWEEPABLE and isinstance(value, dict) and not {"start", "stop"} <= value.keys():
            axes |= {f"{name}.{key}": inner for key, inner in value.items()}
        else:
            axes[name] = value
    return axes


def _override(tables: dict[str, Any], key: str, value: Any) -> None:
    name, *path = key.replace('"', "").split(".")
    if name not in SECTIONS or not path:
        raise InputError(f"cannot set {key!r}: expected section.key, such as runs.count. {suggest(name, SECTIONS)}")
    if (at := {"sweep": 0, "together": 1}.get(name, len(path))) < len(path):  # The parameter's name begins at `at`.
        if path[at] in _SWEEPABLE and len(path) > at + 1:
            path[at : at + 2] = [".".join(path[at : at + 2])]
        owner, _, short = path[at].rpartition(".")
        for section in [owner] if owner else _SWEEPABLE:
            tables.get(section, {}).pop(short, None)
        if isinstance(nested := tables.get("problem", {}).get("parameters"), dict):
            nested.pop(short, None)
    elif name in _SWEEPABLE:
        for axis in (path[-1], f"{name}.{path[-1]}"):
            tables.get("sweep", {}).pop(axis, None)
            for shared, lists in list(tables.get("together", {}).items()):
                if isinstance(lists, dict) and lists.pop(axis, None) and not lists:
                    del tables["together"][shared]
    table = tables.setdefault(name, {})
    for part in path[:-1]:
        table = table.setdefault(part, {})
        if not isinstance(table, dict):
            raise InputError(f"cannot set {key!r}: {part} = {shorten(table)} is not a table")
    table[path[-1]] = value


def copied(value: Any, is_table: bool = False) -> Any:
    """Copy a job's tables into plain values. Those given from Python may hold tuples, ranges, paths and arrays."""
    if isinstance(value, Mapping):
        return {str(key): copied(part, key == "data" and "observe" in value) for key, part in value.items()}
    if isinstance(value, list | tuple | range):
        return [copied(part) for part in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if (pandas := sys.modules.get("pandas")) and isinstance(value, pandas.DataFrame) and is_table:
        return {"DataFrame": _as_text(value)}
    if type(value).__module__.partition(".")[0] in ("xarray", "pandas") and hasattr(value, "to_numpy"):
        return copied(_by_label(value))
    return value.tolist() if type(value).__module__ == "numpy" and not callable(value) else value


def _as_text(frame: Any) -> list[list[str]]:
    """Return a DataFrame's header and rows. The index becomes a column, unless it is unnamed and only numbers rows."""
    if frame.index.names == [None] and type(frame.index).__name__ != "RangeIndex" and "" not in frame.columns:
        frame = frame.assign(**{"": frame.index})
    frame = frame.reset_index() if any(frame.index.names) and not set(frame.index.names) & set(frame.columns) else frame

    def text(cell: Any) -> str:
        if hasattr(cell, "end_time"):  # A period of a day or more stands for its last day, a shorter one for its start.
            is_short = (cell.end_time - cell.start_time).total_seconds() < 23 * 3600
            cell = cell.start_time if is_short else cell.end_time.date()
        return cell.isoformat() if hasattr(cell, "isoformat") else str(cell).removesuffix(".0").strip()

    rows = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    return [list(map(text, row)) for row in (frame.columns, *rows)]


def _by_label(value: Any) -> Any:
    """Convert a Series, or an array from a store, to a dict by name if its first dimension has names."""
    index = next(iter(value.indexes.values()), []) if hasattr(value, "indexes") else getattr(value, "index", [])
    is_named = len(value.shape) and getattr(index, "name", None) in ("parameter", "control") and list(index) != ["x"]
    rows = value.to_numpy()
    return dict(zip(index, rows, strict=True)) if is_named and len(index) == len(rows) else rows
