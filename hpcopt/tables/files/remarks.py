"""Telling the rows of data from the remarks, tags and units that stand among them."""

import re
from collections.abc import Sequence

from hpcopt.tables.files.grids import Row, Unsaved
from hpcopt.tables.numbers import is_blank
from hpcopt.tables.words import month_number

_SAMPLE = 200  # So many rows tell what each column holds.

_RULE = re.compile(r":?[-=_]{3,}:?$|```")
_COMMENT = re.compile(r"(#+|//)\s")
_LABEL = re.compile(r"(data )?(sources?|notes?|quelle|fuente|fonte)\s*:", re.IGNORECASE)
_PHRASE = (
    r"(\*+|[†‡©])\s|\*+[^\W\d]+ |(last updated|generated|exported|downloaded|printed|retrieved|data (from|as of)"
    r"|copyright)[ :]"
)
_REMARK = re.compile("|".join([_RULE.pattern, _COMMENT.pattern, _LABEL.pattern, _PHRASE]), re.IGNORECASE)
_WORD = re.compile(r"[^\W\d_]+")
_IN_FIGURES = {"e", "t", "z", "w", "m", "q", "am", "pm", "utc", "gmt", "day", "days", "week", "st", "nd", "rd", "th"}
_UNIT = (
    r"[pnuµμmcdk]?(g|l|m|s|mol|pa|hz|v|w|j|bq|iu|u|a)|°\s?[cf]?|deg(rees?|c)?|k|%|percent|pp[mb]|bar|rpm"
    r"|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?|months?|y|yrs?|years?"
    r"|od\d*|[ar]f?u|a\.u\.|cfu|cells|copies|counts?|people|persons|thousands?|millions?|units?|dimensionless"
    r"|(h+:)?mm?(:ss)?|[dmy]{1,4}[-/.][-/.dmyhs: ]+"
)
_POWER = r"(\^?-?\d|[⁻²³¹]+)?"
_UNITS = re.compile(
    rf"[(\[].*[)\]]|((in|per) |1?/|[x×]?10\^-?\d+ ?/?)?({_UNIT}){_POWER}"
    rf"(( per | ?[/*·. ] ?)(\d+ ?)?({_UNIT}){_POWER})*",
    re.IGNORECASE,
)


def is_figure(cell: str) -> bool:
    """Tell whether the cell is written like a number, a date or a time, be it valid or not."""
    if not re.match(r"[-+−'<>.,]?\d|[^\W\d]+\W{0,2}\d", cell):
        return isinstance(cell, Unsaved)
    return all(word in _IN_FIGURES or month_number(word) for word in _WORD.findall(cell[:60].lower()))


def is_unit(cell: str) -> bool:
    return len(cell) <= 40 and _UNITS.fullmatch(cell) is not None


def begins_like_remark(row: Row, width: int) -> bool:
    first = _first(row)
    if first.startswith("#") and width > 1 and all(cell[:1] in "#" for cell in row.cells):
        return True
    return _REMARK.match(first) is not None


class ColumnKinds:
    """The columns that hold figures and those that are usually filled, going by rows that are surely data."""

    def __init__(self, rows: Sequence[Row], width: int) -> None:
        self.width, sample = width, rows[:_SAMPLE]
        columns = [[row.cells[at] for row in sample if at < len(row.cells)] for at in range(width)]
        values = [[cell for cell in cells if not is_blank(cell)] for cells in columns]
        self.figures = {at for at, cells in enumerate(values) if 2 * sum(map(is_figure, cells)) >= len(cells) > 0}
        self.usual = {at for at, cells in enumerate(columns) if 2 * sum(map(bool, cells)) > len(sample)}

    def is_data(self, row: Row, is_set_off: bool = False) -> bool:
        """Tell whether a row that begins like a remark holds data. A row that `is_set_off` follows a blank one."""
        first, filled = _first(row), {at for at, cell in enumerate(row.cells) if cell or isinstance(cell, Unsaved)}
        is_label = _LABEL.match(first) is not None
        is_marked = is_label or first.startswith(("#", "//"))
        if max(filled) >= self.width or (len(filled) == 1 < self.width) or (is_label and is_set_off):
            return False
        if first.endswith(":") or first in ("#", "//") or all(_RULE.match(row.cells[at]) for at in filled):
            return False
        values = [cell for at in filled & self.figures if not is_blank(cell := row.cells[at])]
        # A mistyped number is no remark: its row is kept, so that the reader refuses it.
        if any(not is_figure(cell) and (is_marked or re.search(r"[^\W\d_]{3}", cell)) for cell in values):
            return False
        if is_marked:
            return self.usual <= filled and bool(values or re.match(r"#[^#\s]", first)) and self._is_no_tag(row)
        return self.usual <= filled or len(values) > 1

    def _is_no_tag(self, row: Row) -> bool:
        """Tell data from a row of tags such as #date and #affected+killed. #1 and the colour #00ff00 are no tags."""
        return not all(re.fullmatch(r"(#(?![0-9a-f]{6}$)[a-z_]+.*)?", cell, re.IGNORECASE) for cell in row.cells)

    def are_units(self, row: Row) -> bool:
        """Tell whether a row has no value, but words such as mg/L over the columns of figures."""
        if set(row.cells) == {"", "-"}:  # A dash says that a column has no unit.
            return True
        said = {at: cell for at, cell in enumerate(row.cells) if not is_blank(cell)}
        over = [cell for at, cell in said.items() if at in self.figures]
        known = sum(map(is_unit, over))
        has_name = not all(is_unit(cell) for at, cell in said.items() if at not in self.figures)
        if not over or (has_name and known < 1 + (len(over) == len(self.figures))):
            return False
        if any((is_figure(cell) and not is_unit(cell)) or re.match(r"(?i)[#<>]|.?inf", cell) for cell in over):
            return False
        # One unknown word over the only column of figures may be a mistyped value.
        return bool(known) or (len(self.figures) > 1 and not any(re.search(r"\d", cell) for cell in over))


def _first(row: Row) -> str:
    return row.cells[0] or next(filter(None, row.cells), "")
