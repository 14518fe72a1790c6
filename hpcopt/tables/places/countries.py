"""Telling which country a name or code means. A mere resemblance is never taken for a match.

Tables are keyed by *place key*: a country's ISO 3166 three-letter code, or the job's own name for any other place.
"""

import re
from functools import cache

from hpcopt.tables.places.spellings import NOT_IN_ISO, SHORT_NAMES, SPELLINGS
from hpcopt.tables.words import fold, words

_FOOTNOTE = re.compile(r"\[\w\w?\]\s*$|[⁰¹²³⁴-⁹]+\s*$")
_FILLERS = {"the", "of", "and"}
_ABBREVIATIONS = {"st": "saint", "rep": "republic", "dem": "democratic", "is": "islands"}


def place_key(name: str) -> str:
    """Return "GIN" for "Guinea", "guinée" or "GN", and the name itself if it is no country's."""
    return find_country(name) or name.strip()


def place_name(key: str) -> str:
    """Return the name to show for a key: "Guinea" for "GIN"."""
    return country_names().get(key, key)


def is_country(key: str) -> bool:
    return key in country_names()


def find_country(name: str) -> str | None:
    """Return the three-letter code for a country's name or code, or None."""
    if re.fullmatch(r"[A-Z][a-z]", name.strip()) and name.strip() not in ("Us", "Uk"):
        return None  # Bo is a district of Sierra Leone; BO is Bolivia
    name = _FOOTNOTE.sub("", name[:200])
    return _index().get(_spelling(name)) or _translated_index().get(_spelling(name))


def _spelling(name: str) -> str:
    parts = words(name)
    if len(parts) < 2:  # A lone word is kept: AND is Andorra, and ST is São Tomé.
        return fold(name)
    return "".join(_ABBREVIATIONS.get(word, word) for word in parts if word not in _FILLERS)


@cache
def country_names() -> dict[str, str]:
    import pycountry

    names = {country.alpha_3: getattr(country, "common_name", country.name) for country in pycountry.countries}
    return names | SHORT_NAMES | NOT_IN_ISO


@cache
def _index() -> dict[str, str]:
    import pycountry

    pairs = [(name, code) for code, name in country_names().items()] + [(code, code) for code in country_names()]
    for country in pycountry.countries:
        pairs += [(getattr(country, kind, ""), country.alpha_3) for kind in ("alpha_2", "name", "official_name")]
    pairs += [(name, code) for code, names in SPELLINGS.items() for name in names.split("|")]
    return {spelling: code for name, code in pairs if name for spelling in (_spelling(name), fold(name))}


@cache
def _translated_index() -> dict[str, str]:
    """Index the names in other common languages of outbreak tables, where they mean one country only."""
    import gettext

    import pycountry

    meanings: dict[str, set[str]] = {}
    for language in ("fr", "es", "pt", "de", "it"):
        translate = gettext.translation("iso3166-1", pycountry.LOCALES_DIR, [language], fallback=True).gettext
        for country in pycountry.countries:
            for kind in ("name", "common_name", "official_name"):
                if name := getattr(country, kind, ""):
                    meanings.setdefault(_spelling(translate(name)), set()).add(country.alpha_3)
    return {spelling: codes.pop() for spelling, codes in meanings.items() if len(codes) == 1}
