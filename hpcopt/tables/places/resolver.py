"""The places that a table names: countries, the job's own places, totals, and names that are none of these."""

import difflib
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

from hpcopt.errors import InputError, shorten
from hpcopt.tables.files.grids import Row
from hpcopt.tables.numbers import is_number
from hpcopt.tables.places.countries import country_names, find_country, place_key, place_name
from hpcopt.tables.places.spellings import AGGREGATE_CODES, AGGREGATE_NAMES
from hpcopt.tables.table import Table, listed
from hpcopt.tables.words import fold, words

# These are patterns for folded headings.
COUNTRY = (
    r"country(name|region|ordependency|orarea|territory|area)?|countries(andterritories)?|nation|pays|pais|land|location|entity"
    r"|region(subregion)?country(or)?area|economy|place|admin0|adm0name"
)
CODE = r"(country)?(iso(alpha|a)?[23]?(code|c)?|alpha[23](code)?)|country(code|id)|code"
PROVINCE = r"province(state)?|state|district|county|prefecture|admin[12]|adm[12]name"
# Columns headed like this split a count into parts that add up. They are read only if the job names them.
PARTS = (
    r"province|state|district|county|region|zone|area|governorate|depart|municip|commune|canton|chiefdom|city|town"
    r"|village|ward|parish|prefecture|admin|adm\d|^age(s|group|band|class)?$|^sex|^gender"
)
REGION = r"region|area|name|city|town"
ANY_PLACE = f"{COUNTRY}|{CODE}|{PROVINCE}|{REGION}"
INDICATOR = r"(indicator|series)(name)?|variable|measure|metric"

_MOST_LEFT_OUT = 50


def is_aggregate(name: str) -> bool:
    return bool(AGGREGATE_CODES.fullmatch(name.upper()) or AGGREGATE_NAMES.fullmatch(" ".join(words(name[:200]))))


def nearest(name: str, choices: Iterable[str], cutoff: float = 0.75) -> str | None:
    by_folded = {fold(choice): choice for choice in choices}
    found = difflib.get_close_matches(fold(name)[:100], by_folded, n=1, cutoff=cutoff)
    return by_folded[found[0]] if found else None


def did_you_mean(likely: str | None) -> str:
    return f" Did you mean {likely!r}?" if likely else ""


class Places:
    """A resolver of one table's names of places. It keeps the first row of each name that it does not know."""

    def __init__(self, table: Table, own: Sequence[str]) -> None:
        self.table = table
        self.own = {fold(name) or name: place_key(name) for name in own}
        self.unknown: dict[str, int] = {}
        self._aggregates: dict[str, int] = {}
        self._renamed = {fold(name): meant for name, meant in table.source.options.rename.items()}
        self._keys: dict[tuple[str, str], str | None] = {}

    def find(self, name: str) -> str | None:
        """Return the key of a name, "" if the job leaves it out, or None if it is not known."""
        meant = self._renamed.get(fold(name), name)
        if name and not meant:
            return ""
        key = self.own.get(fold(meant) or meant) or find_country(meant)
        if key is None and meant != name:
            message = f"rename gives {shorten(meant)}, which is neither a country nor one of the job's `countries`."
            raise self.table.error(None, message)
        return key

    def knows(self, name: str) -> bool:
        return self.find(name) is not None

    def key(self, row: int, name: str, code: str = "") -> str | None:
        """Return the key of a row's place, or None if the row is to be left out or its name is unknown."""
        if (name, code) not in self._keys:
            self._keys[name, code] = self._resolve(row, name, code)
        return self._keys[name, code]

    def _resolve(self, row: int, name: str, code: str) -> str | None:
        if not name and not code:
            raise self.table.error(row, "the country is blank. Name it in every row, or remove the row.")
        by_name, by_code = self.find(name or code), find_country(code)
        settled = fold(name) in self._renamed or by_name != find_country(name)
        if by_name and by_code and by_name != by_code and not settled:
            raise self.table.refusal(
                row,
                f"{shorten(name)} has the code {code!r}, which is that of {place_name(by_code)}. "
                "Correct it, or say which is meant.",
                *({"rename": {name: place_name(meant)}} for meant in (by_name, by_code)),
            )
        if by_name is not None or by_code:
            return by_code if by_name is None else by_name or None
        aggregate = is_aggregate(name) or is_aggregate(code)
        (self._aggregates if aggregate else self.unknown).setdefault(name or code, row)
        return None

    def may_be_own(self, name: str, code: str = "") -> bool:
        """Tell whether a row with this name and code can matter to the job's own places."""
        return not {self.find(name or code), find_country(code)}.isdisjoint(self.own.values())

    def headings_over(self, key: str) -> list[str]:
        """Return the headings of the columns in which a place is named."""
        columns = zip(self.table.headings, zip(*(row.cells for row in self.table.rows), strict=True), strict=True)
        return [name for name, cells in columns if name and fold(place_name(key)) in map(fold, set(cells))]

    def skip_misaligned(
        self, is_outside: Callable[[Row], bool] = lambda row: False, all_matter: bool = False
    ) -> list[int]:
        """Return the misaligned rows' numbers. Refuse a row that may be of a wanted place, unless it `is_outside`."""
        rows = self.table.rows if self.table.misaligned else []
        all_matter = all_matter or not any(self.may_be_own(cell) for row in rows for cell in row.cells)
        for row, error in self.table.misaligned:
            joined = [", ".join(pair) for pair in pairwise(row.cells)]  # A name may hold a comma and lack its quotes.
            if (all_matter or any(map(self.may_be_own, row.cells + joined))) and not is_outside(row):
                raise error
        return [row.number for row, _ in self.table.misaligned]

    def unknown_error(self, name: str, may_leave_out: bool = False) -> InputError:
        """Make the error for an unknown name. `may_leave_out` advises dropping all that resemble no country's."""
        known = [*country_names().values(), *map(place_name, self.own.values())]
        likely = nearest(name, known)
        strays = list(self.unknown)[:_MOST_LEFT_OUT] if may_leave_out and not likely else []
        rename = {name: likely} if likely else {stray: "" for stray in strays if not nearest(stray, known)}
        return self.table.refusal(
            self.unknown[name],
            f"unknown country {shorten(name)}.{did_you_mean(likely)} Correct it, list it in "
            'the job\'s `countries` if it is a place of your own, or give its meaning under `rename` ("" for none).',
            *[{"rename": rename}] * bool(rename),
        )

    def note_left_out(self) -> None:
        if self._aggregates:
            self.table.note(f"left out totals and groups of countries: {listed(map(shorten, self._aggregates), 4)}")
        if self.unknown:
            names = listed(f"{shorten(name)} (row {row})" for name, row in self.unknown.items())
            self.table.note(f"left out unknown countries: {names}. To keep one, say under `rename` what it means")


def place_columns(table: Table) -> tuple[int | None, int | None]:
    """Return the column of names, and the column of codes if there is one besides."""
    name = table.column("country", COUNTRY)
    codes = table.matching(CODE)
    if name is None:
        return (codes[0] if codes else None), None
    if _is_numeric(table, name):  # The UN's yearbook heads its codes, and not the names beside them.
        unheaded = [at for at, heading in enumerate(table.headings) if not heading and not _is_numeric(table, at)]
        name = next((at for at in unheaded if table.rows[-1].cells[at]), name)
    return name, next((index for index in codes if index != name), None)


def _is_numeric(table: Table, column: int) -> bool:
    return 2 * sum(is_number(row.cells[column]) for row in table.rows[:50]) > len(table.rows[:50])


def named_indicator(table: Table, role: str, indicators: Iterable[str]) -> str | None:
    """Return the indicator that the job names for a role, as the file spells it."""
    wanted = table.source.options.indicators.get(role)
    if wanted is None:
        return None
    choices = list(indicators)
    found = [name for name in choices if name == wanted] or [name for name in choices if fold(name) == fold(wanted)]
    if not found:
        likely = nearest(wanted, choices, 0.5)
        hint = f"Did you mean {likely!r}?" if likely else f"It has {listed(map(shorten, choices))}."
        raise table.error(None, f"indicators.{role} = {shorten(wanted)} is not in the file. {hint}")
    return found[0]
