"""The places that a table names: countries, the job's own places, totals, and names that are none of these."""

import difflib
import re
from collections.abc import Iterable, Sequence

from hpcopt.errors import InputError, shorten
from hpcopt.tables.countries import country_names, find_country, fold, place_key, place_name, words
from hpcopt.tables.spellings import AGGREGATE_CODES, AGGREGATE_NAMES
from hpcopt.tables.table import Table, listed, quoted

# Patterns for folded headings.
COUNTRY = (
    r"country(name|region|orarea|territory|area)?|countries(andterritories)?|nation|pays|pais|land|location|entity"
    r"|economy|place|admin0|adm0name"
)
CODE = r"(country)?(iso(alpha|a)?[23]?(code|c)?|alpha[23](code)?)|country(code|id)|code"
PROVINCE = r"province(state)?|state|district|county|prefecture|admin1|adm1name"
REGION = r"region|area|name|city|town"
INDICATOR = r"(indicator|series)(name)?|variable|measure|metric"


def is_aggregate(name: str) -> bool:
    return name.upper() in AGGREGATE_CODES or re.fullmatch(AGGREGATE_NAMES, " ".join(words(name[:200]))) is not None


def nearest(name: str, choices: Iterable[str], cutoff: float = 0.75) -> str | None:
    by_folded = {fold(choice): choice for choice in choices}
    found = difflib.get_close_matches(fold(name)[:100], by_folded, n=1, cutoff=cutoff)
    return by_folded[found[0]] if found else None


class Places:
    """Resolves the names of one table, and keeps the first row of each that it could not."""

    def __init__(self, table: Table, own: Sequence[str]) -> None:
        self.table = table
        self.own = {fold(name) or name: place_key(name) for name in own}
        self.unknown: dict[str, int] = {}
        self._aggregates: dict[str, int] = {}
        self._renamed = {fold(name): meant for name, meant in table.source.options.rename.items()}
        self._keys: dict[tuple[str, str], str | None] = {}

    def find(self, name: str) -> str | None:
        """The key of a name; "" if the job leaves it out; None if it is not known."""
        meant = self._renamed.get(fold(name), name)
        if name and not meant:
            return ""
        key = self.own.get(fold(meant) or meant) or find_country(meant)
        if key is None and meant != name:
            raise self.table.error(
                None, f"rename gives {shorten(meant)}, which is neither a country nor one of the job's `countries`."
            )
        return key

    def key(self, row: int, name: str, code: str = "") -> str | None:
        """The key of a row's place, or None if the row is to be left out or its name is unknown."""
        if (name, code) not in self._keys:
            self._keys[name, code] = self._resolve(row, name, code)
        return self._keys[name, code]

    def _resolve(self, row: int, name: str, code: str) -> str | None:
        if not name and not code:
            raise self.table.error(row, "the country is blank. Name it in every row, or remove the row.")
        by_name, by_code = self.find(name or code), find_country(code)
        settled = fold(name) in self._renamed or by_name != find_country(name)
        if by_name and by_code and by_name != by_code and not settled:
            raise self.table.error(
                row,
                f"{shorten(name)} has the code {code!r}, which is that of {place_name(by_code)}. "
                "Correct it, or say which is meant:",
                f'rename = {{ {quoted(name)} = "{place_name(by_code)}" }}',
            )
        if by_name is not None or by_code:
            return by_code if by_name is None else by_name or None
        aggregate = is_aggregate(name) or is_aggregate(code)
        (self._aggregates if aggregate else self.unknown).setdefault(name or code, row)
        return None

    def unknown_error(self, name: str) -> InputError:
        likely = nearest(name, [*country_names(), *map(place_name, self.own.values())])
        return self.table.error(
            self.unknown[name],
            f"unknown country {shorten(name)}.{f' Did you mean {likely!r}?' if likely else ''} Correct it, list it in "
            'the job\'s `countries` if it is a place of your own, or say what it means ("" leaves it out):',
            f"rename = {{ {quoted(name)} = {quoted(likely or '')} }}",
        )

    def note_left_out(self) -> None:
        if self._aggregates:
            self.table.note(f"left out totals and groups of countries: {listed(map(shorten, self._aggregates), 4)}")
        if self.unknown:
            names = listed(f"{shorten(name)} (row {row})" for name, row in self.unknown.items())
            self.table.note(f'left out unknown countries: {names}. To keep one, give rename = {{ "NAME" = "COUNTRY" }}')


def place_columns(table: Table) -> tuple[int | None, int | None]:
    """The column of names, and that of codes if there is one besides."""
    name = table.column("country", COUNTRY)
    codes = [index for index, heading in enumerate(table.headings) if re.fullmatch(CODE, fold(heading))]
    if name is None:
        return (codes[0] if codes else None), None
    return name, next((index for index in codes if index != name), None)


def named_indicator(table: Table, role: str, indicators: Iterable[str]) -> str | None:
    """The indicator that the job names for a role."""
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
