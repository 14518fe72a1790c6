"""The results in a program's output: one number, `name = value` lines, a JSON object or a table.

Lines of any other form are its log. What could be read in two ways is refused.
"""

import json
import re
from collections.abc import Callable
from typing import Any

from hpcopt.errors import InputError, shorten
from hpcopt.tables.program_numbers import number
from hpcopt.tables.program_table import MOST_NAMES, Line, ProgramTable, unreadable
from hpcopt.tables.text import decode

MOST_LINES = 1_000_000

_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_R_PREFIX = re.compile(r'^ *\[1\] +(?:"([^"\n]*)" *$)?', re.MULTILINE)
_NAME = r"[^\W\d][\w.%\[\]()-]*+"
_ASSIGNMENT = re.compile(rf"\s*({_NAME})\s*=(?!=)(.*)")
_NEXT_ASSIGNMENT = re.compile(rf"(?<=[\s,;])(?={_NAME}\s*=)")
_SPACED_NAME = re.compile(rf"\s*{_NAME}(?: {_NAME})+\s*=\s*(\S+)\s*")
_QUOTED = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)')[\s,;]*""")
_JSON_START = re.compile(r'\s*\{\s*(["\']|$)')
_BETWEEN_NUMBERS = re.compile(r"[\s,;\"\[\]()]+")
_FORMS = "one number, `name = number` lines, a JSON object, or a CSV table with headings"


def read_output(data: bytes, file: str | None, warn: Callable[[str], None]) -> float | dict[str, Any]:
    """`file` is None for what the program printed."""
    where = file or "the program's output"
    text = _R_PREFIX.sub(r"\1", _COLOUR.sub("", decode(data, where)[0]))
    try:
        if text.count("\n") > MOST_LINES:
            raise InputError(f"there are more than {MOST_LINES:,} lines")
        return _Output(text, where.lower().endswith((".csv", ".tsv")), warn).results()
    except InputError as error:
        raise InputError(f"cannot read {where}: {error}") from None


class _Output:
    def __init__(self, text: str, is_csv: bool, warn: Callable[[str], None]) -> None:
        self._lines = [line for line in enumerate(text.split("\n"), 1) if line[1].strip()]
        self._is_csv, self._warn = is_csv, warn
        self._named: dict[str, Any] = {}
        self._bare: Line | None = None
        self._table: ProgramTable | None = None
        self._has_json = False
        self._logged: int | None = None  # the latest line that was passed over

    def results(self) -> float | dict[str, Any]:
        index = 0
        while index < len(self._lines):
            index += self._json(index) or self._assignments(index) or self._rows(index) or self._other(index)
        if self._bare and self._named:
            raise unreadable(self._bare, f"has no name, unlike {shorten(next(iter(self._named)))}. Name every result")
        if self._bare and (value := number(self._bare[1].strip())) is not None:
            return value
        if not self._named:
            raise InputError(f"it {'holds no result' if self._lines else 'is empty'}. Expected {_FORMS}")
        return self._named

    # Each of these reads from a line on, and returns how many lines it took.

    def _json(self, index: int) -> int:
        if not _JSON_START.match((line := self._lines[index])[1]):
            return 0
        if self._has_json:
            raise unreadable(line, "starts a second JSON object. Print only one")
        self._has_json, text = True, "\n".join(text for _, text in self._lines[index:]).lstrip()
        try:
            found, end = json.JSONDecoder(object_pairs_hook=_distinct, parse_int=float).raw_decode(text)
        except (ValueError, RecursionError) as error:
            raise unreadable(line, f"starts no valid JSON object: {getattr(error, 'msg', error)}") from None
        if text[end:].partition("\n")[0].strip():
            raise unreadable(line, "has more after its JSON object. Print one object, on lines of its own")
        for name, value in found.items():
            self._add(line, name, value)
        return text.count("\n", 0, end) + 1

    def _assignments(self, index: int) -> int:
        if not (match := _ASSIGNMENT.fullmatch((line := self._lines[index])[1])):
            return 0
        if quoted := _QUOTED.fullmatch(match[2]):
            self._add(line, match[1], _value(line, (quoted[1] or quoted[2] or "").strip(), is_quoted=True))
            return 1
        for part in filter(str.strip, _NEXT_ASSIGNMENT.split(line[1].partition(" #")[0])):
            name, _, value = part.partition("=")
            self._add(line, name.strip(), _value(line, value.strip().rstrip(",;").strip(" \"'")))
        return 1

    def _rows(self, index: int) -> int:
        header, end = self._lines[index], index + 1
        if end == len(self._lines) or not (table := ProgramTable.starting(header, self._lines[end], self._is_csv)):
            return 0
        if self._table:
            raise unreadable(header, "starts a second table, or breaks into the first. Write only one")
        while end < len(self._lines) and table.add(self._lines[end]):
            end += 1
        if end == index + 1:
            return 0
        if self._logged == index - 1:
            table.refuse_rival(self._lines[index - 1])
        self._table = table
        for name, column in table.results():
            self._add(header, name, column)
        return end - index

    def _other(self, index: int) -> int:
        line = self._lines[index]
        if (text := line[1].strip()).startswith("#"):
            return 1
        self._logged = index
        if self._table:
            self._table.refuse_stray(line)
        if number(text) is not None:
            if self._bare:
                raise unreadable(line, f"is a second number, after line {self._bare[0]}. Expected {_FORMS}")
            self._bare = line
        elif _is_only_numbers(text):
            raise unreadable(line, f"is not one plain number, and has no headings that fit it. Expected {_FORMS}")
        elif (spaced := _SPACED_NAME.fullmatch(text)) and number(spaced[1]) is not None:
            self._warn("lines such as `peak day = 3` are not stored, since a result's name must be one word")
        return 1

    def _add(self, line: Line, name: str, value: Any) -> None:
        if name in self._named:
            raise unreadable(line, f"gives {shorten(name)} a second time. Print each result once")
        if len(self._named) == MOST_NAMES:
            raise unreadable(line, f"is past the limit of {MOST_NAMES:,} names. Use a table for a series")
        self._named[name] = value


def _is_only_numbers(text: str) -> bool:
    words = [word for word in _BETWEEN_NUMBERS.split(text, 50)[:50] if word]
    return bool(words) and all(number(word) is not None for word in words)


def _value(line: Line, text: str, is_quoted: bool = False) -> float | str:
    """Text must begin with a letter, so that a damaged number is not taken for it."""
    if (found := number(text)) is not None:
        return found
    if not text[:1].isalpha() and not is_quoted:
        raise unreadable(line, f"has {shorten(text, 30)}: expected one number, with a decimal point and no unit")
    return text


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := {key: _unquoted(value) for key, value in pairs}) < len(pairs):
        raise ValueError("it has a key twice")
    return found


def _unquoted(value: Any) -> Any:
    """Shell scripts quote their numbers, and R quotes NA and Inf."""
    if isinstance(value, list):
        return list(map(_unquoted, value))
    return found if isinstance(value, str) and (found := number(value)) is not None else value
