"""Comparing the words of headings and names, whatever their letter case, accents and punctuation."""

import re
import unicodedata
from functools import lru_cache

# English, French, Spanish, Portuguese and German. Any start of three letters or more that fits one month will do.
_MONTHS = (
    "january janvier enero janeiro januar",
    "february fevrier febrero fevereiro februar",
    "march mars marzo marco marz mrz",
    "april avril abril",
    "may mai mayo maio",
    "june juin junio junho juni",
    "july juillet julio julho juli",
    "august aout agosto",
    "september septembre septiembre setembro",
    "october octobre octubre outubro oktober",
    "november novembre noviembre novembro",
    "december decembre diciembre dezembro dezember",
)


@lru_cache(maxsize=4096)
def words(text: str) -> tuple[str, ...]:
    """Split a text into words and numbers, in lower case and without accents. "SierraLeone" is two words."""
    plain = "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return tuple(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", plain).casefold()))


@lru_cache(maxsize=4096)
def fold(text: str) -> str:
    """Strip a text of what people vary: letter case, accents, spaces and punctuation."""
    return "".join(words(text))


def month_number(name: str) -> int | None:
    """Return the month, from 1, that a name in lower case and without accents stands for."""
    fits = [number for number, names in enumerate(_MONTHS, start=1) if f" {name}" in f" {names}"]
    return fits[0] if len(fits) == 1 and len(name) >= 3 else None
