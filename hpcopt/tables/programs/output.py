"""The results in a program's output: one number, `name = value` lines, a JSON object or a table.

Lines of any other form are its log. What could be read in two ways is refused.
"""

import json
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

from hpcopt.errors import InputError, shorten
from hpcopt.tables.programs.numbers import is_number_or_word, is_plain_number, number, quoted_number_warning
from hpcopt.tables.programs.table import MOST_NAMES, Line, ProgramTable, unreadable
from hpcopt.tables.text import decode

MOST_LINES = 1_000_000
_MOST_LISTED = 8
_FIRST_ROWS = 100  # A table must have a number within so many rows.

_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_R_PREFIX = re.compile(r'^ *\[1\] +(?:"((?:[^"\\\n]|\\.)*+)" *\r?$)?', re.MULTILINE)
_NAME = r"[^\W\d][\w.%\[\]()-]*+"
_NAME_AND_EQUALS = re.compile(rf"\s*({_NAME})\s*=(?!=)")
_AFTER_VALUE = re.compile(rf"(?<=[\s,;])(?={_NAME}\s*=(?!=))| #|$")
_QUOTED = re.compile(rf"""\s*(?:"([^"]*)"|'([^']*)')[\s,;]*+(?={_NAME}\s*=(?!=)|#|$)""")
_EQUALS = re.compile(r"(?<![=<>!])=(?![=>])(?=\s*\S)")
_JSON_START = re.compile(r'\s*\{\s*(["\']|$)')
_BETWEEN_NUMBERS = re.compile(r"[\s,;\"\[\]()]+")
_FORMS = "one number, `name = number` lines, a JSON object, or a CSV table with headings"


def read_output(data: bytes, file: str | None, warn: Callable[[str], None]) -> float | dict[str, Any]:
    """Read the results in a `file`, or, if that is None, in what the program printed."""
    where = file or "the program's output"
    text = _R_PREFIX.sub(_printed_by_r, _COLOUR.sub("", decode(data, where)[0]))
    try:
        if text.count("\n") > MOST_LINES:
            raise InputError(f"there are more than {MOST_LINES:,} lines")
        return _Output(text, where.lower().endswith((".csv", ".tsv")), warn).results()
    except RecursionError:
        raise InputError(f"cannot read {where}: its JSON object is nested too deeply") from None
    except InputError as error:
        raise InputError(f"cannot read {where}: {error}") from None


def _printed_by_r(match: re.Match[str]) -> str:
    """Undo the [1] and the quotes of R's print. A code such as "007" keeps its quotes, and so stays a text."""
    text = re.sub(r'\\(["\\])', r"\1", match[1] or "")
    return f'"{text}"' if number(text) is not None and not is_plain_number(text) else text


class _Output:
    def __init__(self, text: str, is_csv: bool, warn: Callable[[str], None]) -> None:
        self._lines = [line for line in enumerate(text.split("\n"), 1) if line[1].strip()]
        self._is_csv, self._warn = is_csv, warn
        self._named: dict[str, Any] = {}
        self._bare: Line | None = None
        self._table: ProgramTable | None = None
        self._has_json = False
        self._unstored: list[str] = []  # These stood before "=" in lines that were passed over.
        self._logged: int | None = None  # This is the latest line that was passed over.

    def results(self) -> float | dict[str, Any]:
        index = 0
        while index < len(self._lines):
            index += self._json(index) or self._assignments(index) or self._rows(index) or self._other(index)
        if self._unstored:
            names = ", ".join(shorten(name, 40) for name in self._unstored[:_MOST_LISTED])
            self._warn(
                f"nothing is stored for {names}{' and others' * (len(self._unstored) > _MOST_LISTED)}: a result's name "
                "must be one word that starts with a letter, without / or a comma. Rename such results, and print a "
                "log to standard error"
            )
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
        quotes_count = _has_bare_number(found)
        for name, value in found.items():
            self._add(line, name, self._unquoted(name, value, quotes_count))
        return text.count("\n", 0, end) + 1

    def _assignments(self, index: int) -> int:
        if not _NAME_AND_EQUALS.match((line := self._lines[index])[1]):
            return 0
        for name, text, is_quoted in _pairs(line[1]):
            self._add(line, name, text if is_quoted else _value(line, text))
            if is_quoted and is_plain_number(text):
                self._warn(quoted_number_warning(name))
            elif not is_quoted and re.search(r"[\s,;]", before := _before_equals(text)):
                self._unstored.append(re.split(r"[\s,;]+", before, maxsplit=1)[1])
        return 1

    def _rows(self, index: int) -> int:
        header, end = self._lines[index], index + 1
        rows = self._lines[end : end + _FIRST_ROWS]
        if not rows or not (table := ProgramTable.starting(header, rows, self._is_csv)):
            return 0
        if self._table:
            raise unreadable(header, "starts a second table, or breaks into the first. Write only one")
        while end < len(self._lines) and table.add(self._lines[end]):
            end += 1
        if end == index + 1:
            return 0
        if self._logged == index - 1:
            table.refuse_earlier_header(self._lines[index - 1])
        self._table = table
        for name, column in table.results(self._warn):
            self._add(header, name, column)
        return end - index

    def _other(self, index: int) -> int:
        line = self._lines[index]
        if (text := line[1].strip()).startswith("#"):
            return 1
        self._logged = index
        if self._table:
            self._table.refuse_damaged_row(line)
        if number(text) is not None:
            if self._bare:
                raise unreadable(line, f"is a second number, after line {self._bare[0]}. Expected {_FORMS}")
            self._bare = line
        elif _is_only_numbers(text):
            raise unreadable(line, f"is not one plain number, and has no headings that fit it. Expected {_FORMS}")
        elif len(self._unstored) <= _MOST_LISTED and (name := _before_equals(text)) and name not in self._unstored:
            self._unstored.append(name)
        return 1

    def _unquoted(self, name: str, value: Any, quotes_count: bool) -> Any:
        """Turn strings of JSON into numbers where a program has no other way to give a number.

        A script may put all its numbers in quotes, a list cannot hold texts, and JSON has no word for infinity.
        """
        if isinstance(value, dict):
            return {key: self._unquoted(f"{name}.{key}", part, quotes_count) for key, part in value.items()}
        if isinstance(value, list):
            return _listed_numbers(value)
        if not isinstance(value, str) or not is_plain_number(value) or (found := number(value)) is None:
            return value
        if not quotes_count or not math.isfinite(found):
            return found
        self._warn(quoted_number_warning(name))
        return value

    def _add(self, line: Line, name: str, value: Any) -> None:
        if name in self._named:
            raise unreadable(line, f"gives {shorten(name)} a second time. Print each result once")
        if len(self._named) == MOST_NAMES:
            raise unreadable(line, f"is past the limit of {MOST_NAMES:,} names. Use a table for a series")
        self._named[name] = value


def _is_only_numbers(text: str) -> bool:
    words = [word for word in _BETWEEN_NUMBERS.split(text, 50)[:50] if word]
    return bool(words) and all(number(word) is not None for word in words)


def _pairs(text: str) -> Iterator[tuple[str, str, bool]]:
    """Yield each name in a line, the text of its value, and whether that stands in quotes."""
    at = 0
    while start := _NAME_AND_EQUALS.match(text, at):
        if quoted := _QUOTED.match(text, start.end()):
            yield start[1], (quoted[1] or quoted[2] or "").strip(), True
            at = quoted.end()
        else:
            at = next(_AFTER_VALUE.finditer(text, start.end())).start()
            yield start[1], text[start.end() : at].strip().rstrip(",;").strip(), False


def _before_equals(text: str) -> str:
    """Return what stands before an = that has a value after it, or "" if there is none."""
    found = _EQUALS.search(text)
    return text[: found.start()].strip() if found else ""


def _value(line: Line, text: str) -> float | str:
    """Read a number or a text. A text must begin with a letter, so that a damaged number is not taken for one."""
    if (found := number(text)) is not None:
        return found
    if not text[:1].isalpha():
        raise unreadable(line, f"has {shorten(text, 30)}: expected one number, with a decimal point and no unit")
    return text


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("it has a key twice")
    return found


def _has_bare_number(found: dict[str, Any]) -> bool:
    return any(isinstance(one, float) or (isinstance(one, dict) and _has_bare_number(one)) for one in found.values())


def _listed_numbers(value: Any) -> Any:
    """Turn the quoted numbers of a list into numbers, since R puts NA and Inf in quotes."""
    if isinstance(value, list):
        return list(map(_listed_numbers, value))
    return number(value) if isinstance(value, str) and is_number_or_word(value) else value
