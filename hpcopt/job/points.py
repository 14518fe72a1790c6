"""[points]: one axis that sets several parameters, sampled or read from a table, for spaces too large for a grid."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcopt.errors import InputError, suggest
from hpcopt.job.conditions import where_conditions_hold
from hpcopt.job.point_axis import without_repeats
from hpcopt.job.ranges import MOST_VALUES
from hpcopt.job.sampling import SampledRange, by_parameter, shares_of
from hpcopt.parameters import OneOf, Parameter, Parsed, resolve, whole
from hpcopt.store.origin import Origin
from hpcopt.store.study import Axis, Study

_MOST_NUMBERS = 10_000_000
_SAMPLING = {
    "method": OneOf("sobol", ("sobol", "lhs", "saltelli")),
    "count": whole(0, at_most=MOST_VALUES),
    "ranges": Parsed({}, by_parameter, "a table"),
    "file": Parsed(None),
}


class Points:
    """Sampled or listed points. Their values must wait for the task, which says which parameters are whole numbers."""

    def __init__(self, table: dict[str, Any], folder: Path, origin: Origin | None = None) -> None:
        self._stored = origin.points if origin else {}
        self.file: Path | None = None
        self._remarks: list[str] = []
        self._notes: list[str] = []
        if "file" in table:
            from hpcopt.tables.options import TableSource
            from hpcopt.tables.points import read_points

            given = table | table["file"] if isinstance(table["file"], dict) else table
            source = TableSource.from_job(given, folder, "points.file")
            self.file, (self._listed, self._remarks, self._notes, self._table) = source.path, read_points(source)
            self.names = [*self._listed, *filter(str.isidentifier, self._remarks)]
            if not 0 < (rows := len(next(iter(self._listed.values()), []))) <= MOST_VALUES:
                raise InputError(f"{source.path} lists {rows:,} points: expected 1 to {MOST_VALUES:,}")
            return
        self._spec = resolve(_SAMPLING, table, "points")
        if not self._spec["count"] or not self._spec["ranges"]:
            raise InputError("[points] needs either a file, or a count and a table of ranges, [points.ranges]")
        self.names = list(self._spec["ranges"])
        self._ranges = {name: SampledRange(name, given) for name, given in self._spec["ranges"].items()}
        if self._spec["method"] == "saltelli":
            for name in filter(self.has_gaps, self.names):
                raise InputError(
                    f"points.ranges.{name} has a `when`, but Sobol indices need parameters that vary independently. "
                    "Remove it, or use another method than 'saltelli'"
                )
            rows = len(self.names) + 2
            if self._spec["count"] > (most := min(MOST_VALUES, _MOST_NUMBERS // len(self.names)) // rows):
                reason = f"'saltelli' makes {rows} points of each base point"
                raise InputError(f"points.count may be at most {most:,} here: {reason}")
        if self._spec["count"] * len(self.names) > _MOST_NUMBERS:
            raise InputError(f"points.count times the number of ranges may be at most {_MOST_NUMBERS:,}")

    def leave_out_remarks(self, full_names: Iterable[str]) -> list[str]:
        """Leave out columns headed like remarks, unless a parameter is called so. Return the notes on the table."""
        if not self._remarks:
            return self._notes
        from hpcopt.tables.points import read_points

        short = {full.partition(".")[2].casefold() for full in full_names}
        if kept := [name for name in self._remarks if name.casefold() in short]:
            self._listed, self._remarks, self._notes, _ = read_points(self._table.source, kept, self._table)
        self.names = list(self._listed)
        left_out = [f"{self._table.source.path.name}: left out the remarks under {name!r}" for name in self._remarks]
        return self._notes + left_out

    def spelling(self, name: str, full_names: list[str]) -> str:
        """Return the parameter that a name stands for. A spreadsheet's heading may differ in letter case."""
        valid = [form for full in full_names for form in (full, full.partition(".")[2])]
        alike = {form for form in valid if form.casefold() == name.casefold()}
        if self.file and name not in valid and len(alike) != 1:
            raise InputError(f"{self.file}: the column {name!r} is not a parameter. {suggest(name, valid[1::2])}")
        return alike.pop() if self.file and name not in valid else name

    def has_gaps(self, name: str) -> bool:
        """Tell whether some points may leave this parameter at its default."""
        return None in self._listed.get(name, ()) if self.file else self._ranges[name].when is not None

    def columns(self, seed: int, parameters: Mapping[str, Parameter]) -> dict[str, list[Any]]:
        """Return the values as listed, or as sampled before any condition is applied."""
        if self.file:
            return self._listed
        names = sorted(self.names)  # The order of the lines must not matter.
        shares, columns = shares_of(self._spec["method"], len(names), self._spec["count"], seed), {}
        for name, one in self._ranges.items():
            for choice in one.choices:  # A small sample may lack some of them.
                parameters[name].check(one.key, choice)
            columns[name] = one.values(shares[:, names.index(name)], parameters[name].integer, self._stored)
        return without_repeats(columns)[0]  # Whole numbers and choices may repeat.

    def with_gaps(self, axis: Axis, usual: Mapping[str, Any], rest: Study, note: Callable[[str], None]) -> Axis:
        """Take an axis with the `columns`, and put None wherever a parameter keeps its `usual` value.

        `rest` has the job's fixed values and its other axes.
        """
        keys = dict(zip(self.names, axis.keys, strict=True))
        for name, key in keys.items():
            if key not in usual and self.has_gaps(name):
                cause = f"{self.file} has blanks under {name!r}" if self.file else f"points.ranges.{name} has a `when`"
                raise InputError(
                    f"{cause}, but {key} has no default that a store can hold. Set the value that it has at the "
                    f"other points under [{key.partition('.')[0]}]"
                )
        if self.file:
            return axis
        ranges = {key: self._ranges[name] for name, key in keys.items()}
        return replace(axis, columns=tuple(where_conditions_hold(axis, ranges, usual, rest, note)))
