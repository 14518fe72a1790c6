"""A job's entry for a table: its file, and the options for where guessing fails."""

import codecs
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

from hpcopt.errors import InputError, shorten
from hpcopt.parameters import refuse_unknown

MEASURES = ("cases", "deaths")
_ROLES = ("date", "country", "province", *MEASURES, "indicator", "value", "year", "origin", "destination", "flow")
UNITS = {"ones": 1, "thousands": 1000, "millions": 1_000_000}
_CHOICES = {
    "decimal": (".", ","),
    "measure": MEASURES,
    "counts": ("cumulative", "daily", "rows"),
    "provinces": ("replaced", "carried"),
    "unit": tuple(UNITS),
    "weeks": ("iso", "mmwr"),
}


@dataclass(frozen=True)
class TableOptions:
    """A job's options for one table. What is left out is worked out from the file."""

    encoding: str | None = None
    sheet: str | None = None
    decimal: str | None = None  # "." or ","
    date_format: str | None = None  # The format is written as for strptime.
    weeks: str | None = None  # "iso" or "mmwr"
    columns: Mapping[str, str] = field(default_factory=dict)  # This gives the heading of each role.
    indicators: Mapping[str, str] = field(default_factory=dict)  # "cases", "deaths" or "value" -> indicator's text
    country: str | None = None  # A file that names no country is about this one.
    measure: str | None = None  # "cases" or "deaths", of a file that holds one and does not say which
    counts: str | None = None  # "cumulative", "daily", or "rows" for a line list
    provinces: str | None = None  # "replaced" or "carried", for provinces that stop reporting as others begin
    unit: str | None = None  # Numbers of people are in this unit.
    # This gives the country that a name means, or "" to leave it out.
    rename: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def from_job(cls, table: Mapping[str, Any], key: str) -> "TableOptions":
        """Check a TOML table of options. `key` is where it stands in the job, such as "problem.reports"."""
        refuse_unknown(table, ["file", *(option.name for option in fields(cls))], key)
        return cls(**{name: _checked(name, value, f"{key}.{name}") for name, value in table.items()})

    def over(self, defaults: "TableOptions") -> "TableOptions":
        """Return these options, with `defaults` wherever they say nothing."""
        return replace(defaults, **{name: value for name, value in vars(self).items() if value})


@dataclass(frozen=True)
class TableSource:
    """A file, its options, and the job key that names it, which messages quote in their advice."""

    path: Path
    options: TableOptions = field(default_factory=TableOptions)
    key: str = "table"
    written: Mapping[str, Any] = field(default_factory=dict)  # This is the entry as the job has it.

    @classmethod
    def from_job(cls, value: Any, folder: Path, key: str, defaults: TableOptions | None = None) -> "TableSource":
        """Check a file name or `{ file = "...", option = ... }`. The file is relative to `folder`, and not opened."""
        table = dict(value) if isinstance(value, Mapping) else {"file": value}
        written, file = dict(table), table.pop("file", None)
        options = TableOptions.from_job(table, key).over(defaults or TableOptions())
        if not isinstance(file, str | Path) or not str(file).strip():
            raise InputError(f'{key} = {shorten(value)}: expected a file name or {{ file = "...", ... }}')
        path = Path(folder, Path(file).expanduser() if str(file).startswith("~/") else file)
        return cls(path, options, key, written)

    @classmethod
    def list_from_job(
        cls, value: Any, folder: Path, key: str, defaults: TableOptions | None = None
    ) -> list["TableSource"]:
        """Do as `from_job` does, for a key that also takes a list of tables."""
        values = value if isinstance(value, list | tuple) and value else [value]
        return [cls.from_job(item, folder, key, defaults) for item in values]

    @property
    def entry(self) -> dict[str, Any]:
        return {"file": self.path.name, **self.written}

    def amended(self, remedy: Mapping[str, Any]) -> "TableSource":
        """Return a copy with further options. Tables of options, such as `columns`, keep what they have."""
        now = vars(self.options)
        changes: dict[str, Any] = {
            name: {**now[name], **new} if isinstance(new, Mapping) else new for name, new in remedy.items()
        }
        options = TableOptions(**{name: changes.get(name, value) for name, value in now.items()})
        return replace(self, options=options, written={**self.written, **changes})


def _checked(name: str, value: Any, key: str) -> Any:
    def refuse(expected: str) -> InputError:
        return InputError(f"{key} = {shorten(value)}: expected {expected}")

    if name in ("columns", "indicators", "rename"):
        if not isinstance(value, Mapping) or not all(isinstance(text, str) for text in value.values()):
            example = {"columns": 'date = "Day"', "indicators": 'cases = "All cases"', "rename": 'Guinae = "Guinea"'}
            raise refuse(f"a table of texts, such as {{ {example[name]} }}")
        if name != "rename":
            refuse_unknown(value, list(_ROLES) if name == "columns" else [*MEASURES, "value"], key)
        return dict(value)
    if not isinstance(value, str) or not value.strip():
        raise refuse("text in quotes")
    if name in _CHOICES and value not in _CHOICES[name]:
        raise refuse(" or ".join(map(repr, _CHOICES[name])))
    if name == "date_format" and not _is_whole_date(value):
        raise refuse('a format with a day, a month and a year, such as "%d/%m/%Y", or of a week, such as "%G-%V"')
    if name == "encoding":
        try:
            codecs.lookup(value)
        except (LookupError, ValueError):
            raise refuse('the name of an encoding, such as "utf-8" or "cp1252"') from None
    return value


def is_weekly(date_format: str) -> bool:
    return "".join(sorted(re.findall("%(.)", date_format))) in ("GV", "WY", "UY")


def by_format(text: str, date_format: str) -> date:
    """Read a date by a format of strptime. A week stands for its last day."""
    if is_weekly(date_format):
        text, date_format = f"{text}|{6 if '%U' in date_format else 0}", f"{date_format}|%w"
    return datetime.strptime(text, date_format).date()


def _is_whole_date(date_format: str) -> bool:
    probe = datetime(2014, 3, 25, tzinfo=UTC)
    try:
        return by_format(probe.strftime(date_format), date_format) == probe.date() or is_weekly(date_format)
    except (ValueError, re.error):
        return False
