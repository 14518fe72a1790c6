"""Numbers as people write them. The decimal mark is decided once for all the cells read from a table."""

import math
import re
from collections.abc import Iterable

from hpcopt.errors import shorten
from hpcopt.tables.files.grids import Typed, Unsaved
from hpcopt.tables.table import Table

_BLANKS = {"", "-", "--", "–", "—", ".", "..", "...", "…", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"}
_OTHER_MARK = {".": ",", ",": "."}
_SIGNS = {"<=": -2, "≤": -2, "⩽": -2, ">=": 2, "≥": 2, "⩾": 2, "<": -1, "＜": -1, ">": 1, "＞": 1}
_SIGN_STARTS, _CENSORED = {sign[0] for sign in _SIGNS}, re.compile(rf"({'|'.join(_SIGNS)})\s*(.+)")


def _pattern(decimal: str) -> re.Pattern[str]:
    group = rf"[{_OTHER_MARK[decimal]}\s'’]"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"  # 1,234,567 or 12,34,567
    return re.compile(rf"'?[-+−]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+−]?\d+)?")


_NUMBER = {decimal: _pattern(decimal) for decimal in ".,"}
_PLAIN = {
    decimal: str.maketrans({decimal: ".", "−": "-"} | dict.fromkeys(_OTHER_MARK[decimal] + "'’")) for decimal in ".,"
}


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS and not isinstance(cell, Unsaved)


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def censored(cell: str) -> tuple[int, str]:
    """Split a cell such as <3 into the code of its sign and its number. Any other cell has the code 0."""
    if cell[:1] in _SIGN_STARTS and (found := _CENSORED.fullmatch(cell)) and is_number(found[2]):
        return _SIGNS[found[1]], found[2]
    return 0, cell


def stands_for_number(cell: str) -> bool:
    """Accept a number, or a formula without a result, so that the formula is refused where it stands."""
    return is_number(cell) or isinstance(cell, Unsaved)


def as_whole(cell: str) -> str:
    """Turn the 201,552 or 2.01552E+05 of a sheet that formats all its numbers alike into 201552. Keep other texts."""
    if re.fullmatch(r"[1-9]\d\d?[,.'’\s]\d{3}", cell):
        return cell[:-4] + cell[-3:]
    is_whole = re.fullmatch(r"\d\.\d+[eE]\+0?[45]", cell) and float(cell).is_integer()
    return f"{float(cell):.0f}" if is_whole else cell


def possible_numbers(cell: str) -> list[float]:
    """Return the numbers that the text could mean, with either decimal mark."""
    if cell.isdecimal():
        return [float(cell)]
    marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
    return [float("".join(cell.translate(_PLAIN[mark]).split())) for mark in marks]


class Numbers:
    """A reader of one table's numbers. `cells` are the (row number, text) of all that it will read."""

    def __init__(self, table: Table, cells: Iterable[tuple[int, str]], *, counts: bool = False) -> None:
        self.table = table
        self.decimal = table.source.options.decimal or self._decide(cells, counts)

    def spelling(self, row: int, cell: str, column: int) -> str:
        """Return the number as Python writes it."""
        if isinstance(cell, Typed) and is_number(cell):
            return cell
        if not _NUMBER[self.decimal].fullmatch(cell):
            self.table.refuse_unsaved(row, cell)
            mark = f" with {self.decimal!r} as its decimal mark" if is_number(cell) else ""
            advice = "Correct the cell."
            if cell[:1] in _SIGN_STARTS or re.fullmatch(r"(?i)b?l?lo[dq]|b[lq][lq]", cell):
                advice += " Only a value that a fit observes can be censored, by a sign and its limit, as in <0.5."
            raise self.table.error(row, f"{self._quote(cell, column)} is not a number{mark}. {advice}")
        return "".join(cell.translate(_PLAIN[self.decimal]).split())

    def number(self, row: int, cell: str, column: int) -> float:
        value = float(cell if cell.isdecimal() else self.spelling(row, cell, column))
        if not math.isfinite(value):
            raise self.table.error(row, f"{self._quote(cell, column)} is too large. Correct the cell.")
        return value

    def non_negative(self, row: int, cell: str, column: int) -> float:
        if (value := self.number(row, cell, column)) < 0:
            raise self.table.error(row, f"{self._quote(cell, column)} is negative. Correct the cell or leave it blank.")
        return value

    def _quote(self, cell: str, column: int) -> str:
        return f"{shorten(str(cell))} under {shorten(str(self.table.headings[column]))}"

    def _decide(self, cells: Iterable[tuple[int, str]], counts: bool) -> str:
        proofs: dict[str, tuple[int, str]] = {}  # This has a cell for each decimal mark that allows no other.
        doubts: dict[str, tuple[int, str]] = {}  # This has a cell such as 1.234 for each mark, which allows both.
        digits = set()  # These are the lengths of the numbers without any mark.
        for row, cell in cells:
            if cell.isdecimal():
                digits.add(len(cell))
            elif ("." in cell or "," in cell) and not isinstance(cell, Typed):
                fits = [decimal for decimal, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
                if len(fits) == 1:
                    proofs.setdefault(fits[0], (row, cell))
                elif fits:
                    doubts.setdefault("." if "." in cell else ",", (row, cell))
        if len(proofs) == 2:
            (first_row, first), (row, cell) = proofs.values()
            both = f"{shorten(cell)} and {shorten(first)} in row {first_row}"
            raise self.table.error(row, f"{both} cannot have the same decimal mark. Write all numbers one way.")
        if proofs or not doubts:
            return next(iter(proofs), ".")
        mark, (row, cell) = next(iter(doubts.items()))
        commas_separate = self.table.separator == "," or not (self.table.separator or self.table.sheet)
        if len(doubts) == 1:
            marks_start_at_1000 = bool(digits) and max(digits) <= 3
            if counts and (marks_start_at_1000 or (mark == "," and commas_separate)):
                self.table.note(f"read {mark!r} as a thousands mark, as in {cell} (row {row}): people are whole")
                return _OTHER_MARK[mark]
            if not counts and mark == "." and commas_separate:
                return "."
        message = f"{cell!r} could be {cell.replace(mark, '')} or a number with three decimals. Give the decimal mark."
        raise self.table.refusal(row, message, {"decimal": _OTHER_MARK[mark]}, {"decimal": mark})
