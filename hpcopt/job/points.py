"""[points]: one axis that sets several parameters, sampled or read from a table, for spaces too large for a grid."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt import saltelli
from hpcopt.errors import InputError, shorten, suggest
from hpcopt.job.file import flatten_axes
from hpcopt.job.log_scale import as_stored, log_spaced
from hpcopt.job.ranges import MOST_VALUES, SCALE
from hpcopt.parameters import Flag, OneOf, Parameter, Parsed, resolve, whole
from hpcopt.store.origin import Origin

_MOST_NUMBERS = 10_000_000


def _table(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError
    return flatten_axes(value)


_RANGE = {
    "start": Parameter(None),
    "stop": Parameter(None),
    "scale": SCALE,
    "integer": Flag(False),
}
_SAMPLING = {
    "method": OneOf("sobol", ("sobol", "lhs", "saltelli")),
    "count": whole(0, at_most=MOST_VALUES),
    "ranges": Parsed({}, _table, "a table"),
    "file": Parsed(None),
}


class Points:
    """Named before its values are made, since the task must be built to say which parameters are whole numbers."""

    def __init__(self, table: dict[str, Any], folder: Path, origin: Origin | None = None) -> None:
        self._stored = origin.points if origin else {}
        self.file: Path | None = None
        self._remarks: list[str] = []
        self._notes: list[str] = []
        if "file" in table:
            from hpcopt.tables.options import TableSource
            from hpcopt.tables.points import read_points

            given = table | table["file"] if isinstance(table["file"], dict) else table
            self._source = source = TableSource.from_job(given, folder, "points.file")
            self.file, (self._listed, self._remarks, self._notes) = source.path, read_points(source)
            self.names = [*self._listed, *filter(str.isidentifier, self._remarks)]
            if not 0 < (rows := len(next(iter(self._listed.values()), []))) <= MOST_VALUES:
                raise InputError(f"{source.path} lists {rows:,} points: expected 1 to {MOST_VALUES:,}")
            return
        self._spec = resolve(_SAMPLING, table, "points")
        if not self._spec["count"] or not self._spec["ranges"]:
            raise InputError("[points] needs either a file, or a count and a table of ranges, [points.ranges]")
        self.names = list(self._spec["ranges"])
        if self._spec["method"] == "saltelli":
            rows = len(self.names) + 2
            if self._spec["count"] > (most := min(MOST_VALUES, _MOST_NUMBERS // len(self.names)) // rows):
                raise InputError(
                    f"points.count may be at most {most:,} here: 'saltelli' makes {rows} points of each base point"
                )
        if self._spec["count"] * len(self.names) > _MOST_NUMBERS:
            raise InputError(f"points.count times the number of ranges may be at most {_MOST_NUMBERS:,}")

    def leave_out_remarks(self, full_names: Iterable[str]) -> list[str]:
        """Columns headed like remarks, unless a parameter is called so. Returns the notes on the table."""
        if not self._remarks:
            return self._notes
        from hpcopt.tables.points import read_points

        short = {full.partition(".")[2].casefold() for full in full_names}
        if kept := [name for name in self._remarks if name.casefold() in short]:
            self._listed, self._remarks, self._notes = read_points(self._source, kept)
        self.names = list(self._listed)
        left_out = [f"{self._source.path.name}: left out the remarks under {name!r}" for name in self._remarks]
        return self._notes + left_out

    def spelling(self, name: str, full_names: list[str]) -> str:
        """A spreadsheet's heading may differ from its parameter in letter case."""
        valid = [form for full in full_names for form in (full, full.partition(".")[2])]
        alike = {form for form in valid if form.casefold() == name.casefold()}
        if self.file and name not in valid and len(alike) != 1:
            raise InputError(f"{self.file}: the column {name!r} is not a parameter. {suggest(name, valid[1::2])}")
        return alike.pop() if self.file and name not in valid else name

    def columns(self, seed: int, parameters: Mapping[str, Parameter]) -> dict[str, list[Any]]:
        if self.file:
            return self._listed
        names = sorted(self.names)  # so that the order of the lines does not matter
        shares = _shares(self._spec["method"], len(names), self._spec["count"], seed)
        columns = [
            _scaled(
                name, self._spec["ranges"][name], shares[:, names.index(name)], parameters[name].integer, self._stored
            )
            for name in self.names
        ]
        rows = dict.fromkeys(zip(*columns, strict=True))  # whole numbers may repeat
        return dict(zip(self.names, map(list, zip(*rows, strict=True)), strict=True))


def _shares(method: str, parameters: int, count: int, seed: int) -> np.ndarray:
    """How far along each range each point lies."""
    if method == "saltelli":
        return saltelli.rows(saltelli.base_points(parameters, count, seed))
    from scipy.stats import qmc

    engine = {"sobol": qmc.Sobol, "lhs": qmc.LatinHypercube}[method]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # best at powers of two, and valid at any count
        return np.asarray(engine(parameters, rng=np.random.default_rng(seed)).random(count))


def _scaled(name: str, given: Any, shares: np.ndarray, integer: bool, stored: Mapping[str, np.ndarray]) -> list[Any]:
    key = f"points.ranges.{name}"
    table = dict(zip(("start", "stop"), given, strict=True)) if isinstance(given, list) and len(given) == 2 else given
    spec = resolve(_RANGE, table, key) if isinstance(table, dict) else {}
    start, stop, log = spec.get("start"), spec.get("stop"), spec.get("scale") == "log"
    if start is None or stop is None or start >= stop or (log and start <= 0):
        raise InputError(
            f"{key} = {shorten(given)}: expected [low, high] or {{ start = low, stop = high }}, "
            "with low under high, and above 0 on a log scale"
        )
    if integer := integer or spec["integer"]:
        start, stop = np.ceil(start), np.floor(stop) + 1
    values = log_spaced(start, stop, shares) if log else start + (stop - start) * shares
    if log and name in stored:
        values = as_stored(values, stored[name])
    return list((np.floor(values).astype(int) if integer else values).tolist())
